"""Choosing what the user left open: standardizing, paths, cross-validation and tuning."""

from .cross_validation import CrossValidation, cross_validate
from .fit import fit
from .fit_result import FitResult
from .lambda_max import lambda_max
from .path import Path, path
from .pivotal import pivotal_lambda
from .subgroups import SubgroupFit, SubgroupPath, fit_subgroups, subgroup_lambda_max, subgroup_path
from .tune import Tuning, tune

__all__ = [
    "CrossValidation",
    "FitResult",
    "Path",
    "SubgroupFit",
    "SubgroupPath",
    "Tuning",
    "cross_validate",
    "fit",
    "fit_subgroups",
    "lambda_max",
    "path",
    "pivotal_lambda",
    "subgroup_lambda_max",
    "subgroup_path",
    "tune",
]
