"""Robust, sparse regression in JAX: certified solvers that work under jit, vmap and grad."""

from . import datasets, prox
from .losses import Rank
from .penalties import L1, MCP, SCAD
from .selection import (
    CrossValidation,
    FitResult,
    Path,
    Tuning,
    cross_validate,
    fit,
    lambda_max,
    path,
    pivotal_lambda,
    tune,
)
from .solution import ConvergenceWarning, Solution, Status
from .solve import solve
from .solvers import ADMM, PPMM

__all__ = [
    "ADMM",
    "L1",
    "MCP",
    "PPMM",
    "SCAD",
    "ConvergenceWarning",
    "CrossValidation",
    "FitResult",
    "Path",
    "Rank",
    "Solution",
    "Status",
    "Tuning",
    "cross_validate",
    "datasets",
    "fit",
    "lambda_max",
    "path",
    "pivotal_lambda",
    "prox",
    "solve",
    "tune",
]
