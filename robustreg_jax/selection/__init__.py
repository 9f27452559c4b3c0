"""Varying a hyperparameter: grids, folds, criteria, paths, cross-validation and tuning."""

from .criteria import pivotal_lambda
from .cross_validation import CrossValidation, cross_validate
from .lambda_max import lambda_max
from .path import Path, path
from .tune import Tuning, tune
