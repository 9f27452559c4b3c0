"""Robust, sparse regression in JAX: certified solvers that work under jit, vmap and grad."""

from . import datasets, prox
from .losses import Rank
from .penalties import L1, MCP, SCAD
from .selection import FitResult, fit, pivotal_lambda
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
    "FitResult",
    "Rank",
    "Solution",
    "Status",
    "datasets",
    "fit",
    "pivotal_lambda",
    "prox",
    "solve",
]
