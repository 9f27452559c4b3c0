"""Choosing what the user left open: standardizing, λ and the model."""

from .fit import FitResult, fit
from .pivotal import pivotal_lambda

__all__ = ["FitResult", "fit", "pivotal_lambda"]
