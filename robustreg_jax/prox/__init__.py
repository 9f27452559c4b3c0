"""Proximal operators, each differentiable in its input and in its parameters.

The prox of a function f at x is the z that minimizes f(z) + ‖z − x‖²/2. They are the steps that the
solvers are made of, and work under `jit`, `vmap` and `grad`, for example as layers of a network.
"""

from .projections import isotonic, l1_ball, nonnegative, sparse
from .sorted import rank, trimmed
from .splines import convex, trend_filter
from .thresholding import group_threshold, mcp_threshold, scad_threshold, soft_threshold

__all__ = [
    "convex",
    "group_threshold",
    "isotonic",
    "l1_ball",
    "mcp_threshold",
    "nonnegative",
    "rank",
    "scad_threshold",
    "soft_threshold",
    "sparse",
    "trend_filter",
    "trimmed",
]
