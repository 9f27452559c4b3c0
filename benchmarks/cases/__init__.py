"""The problems on which each family is timed beside its peers."""

from . import bounded, classical, groups, l2e, lasso, rank, subgroups, trimmed

_MODULES = rank, classical, lasso, groups, bounded, trimmed, l2e, subgroups
GROUPS = [group for module in _MODULES for group in module.GROUPS]
