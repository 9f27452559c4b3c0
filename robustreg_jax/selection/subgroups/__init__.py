"""Choosing the two λ of a subgroup analysis."""

from .fit import SubgroupFit, fit_subgroups
from .grid import subgroup_lambda_max
from .path import SubgroupPath, subgroup_path

__all__ = ["SubgroupFit", "SubgroupPath", "fit_subgroups", "subgroup_lambda_max", "subgroup_path"]
