"""The problems on which each family is timed beside its peers."""

from . import bounded, classical, l2e, lasso, rank, subgroups, trimmed

_MODULES = rank, classical, lasso, bounded, trimmed, l2e, subgroups
GROUPS = [group for own in _MODULES for group in own.GROUPS]
