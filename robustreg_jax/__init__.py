"""Robust, sparse regression in JAX: certified solvers that work under jit, vmap and grad."""

from . import prox
from .losses import Rank
from .penalties import L1, MCP, SCAD
from .solution import ConvergenceWarning, Solution, Status
from .solve import solve
from .solvers import ADMM, PPMM
