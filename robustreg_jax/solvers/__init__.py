"""The solvers, and the loop and certificates that they share."""

from .batches import minimize
from .block_descent import BlockDescent
from .gradient_steps import ModelDescent
from .loop import Limits, Solver
from .multistart import MultiStart
from .ppmm import PPMM
from .proximal_newton import ProximalNewton
from .reference.admm import ADMM
from .reference.mm import MM
from .reference.trimmed import ConcentrationSteps, ProximalGradient
