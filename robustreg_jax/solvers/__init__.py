"""The solvers, and the loop and certificates that they share."""

from .admm import ADMM
from .loop import Limits, Solver, minimize
from .ppmm import PPMM

__all__ = ["ADMM", "PPMM", "Limits", "Solver", "minimize"]
