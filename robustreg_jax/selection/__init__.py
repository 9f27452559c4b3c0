"""Choosing what the user left unset: standardizing, paths, cross-validation and tuning."""

from .cross_validation import CrossValidation, cross_validate
from .fit import fit
from .fit_result import FitResult
from .lambda_max import lambda_max
from .path import Path, path
from .pivotal import pivotal_lambda
from .tune import Tuning, tune
