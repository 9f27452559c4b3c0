"""The solvers, and the loop and certificates that they share."""

from .admm import ADMM
from .batches import minimize
from .blocks.solver import BlockDescent
from .loop import Limits, Solver
from .ppmm.solver import PPMM
from .proximal_gradient import ModelDescent
from .smooth.mm import MM
from .smooth.proximal_newton import ProximalNewton
from .starts.solvers import ConcentrationSteps, MultiStart, ProximalGradient
