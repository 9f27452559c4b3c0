"""The solvers, and the loop and certificates that they share."""

from .admm import ADMM
from .blocks import BlockDescent
from .fusion import PairwiseADMM, SortedFusion
from .gradient import ModelDescent
from .loop import Limits, Solver, minimize
from .ppmm import PPMM
from .smooth import MM, ProximalNewton
from .starts import ConcentrationSteps, MultiStart, ProximalGradient

__all__ = [
    "ADMM",
    "MM",
    "PPMM",
    "BlockDescent",
    "ConcentrationSteps",
    "Limits",
    "ModelDescent",
    "MultiStart",
    "PairwiseADMM",
    "ProximalGradient",
    "ProximalNewton",
    "Solver",
    "SortedFusion",
    "minimize",
]
