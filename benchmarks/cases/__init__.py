"""The problems on which each family is timed beside its peers."""

from . import bounded, l2e, rank, subgroups, trimmed

GROUPS = [group for own in (rank, bounded, trimmed, l2e, subgroups) for group in own.GROUPS]
