"""What the two solvers share."""

import jax.numpy as jnp

from ...linalg.types import Coefs, Rows
from ...problem import FusedProblem, Problem, Start
from .certificate import Setup


def fused(problem: Problem) -> FusedProblem:
    assert isinstance(problem, FusedProblem)
    return problem


def first_point(problem: Problem, setup: Setup, start: Start) -> tuple[Coefs, Rows, Rows]:
    """The slopes, y less their fit, and the intercepts, which by default are just that."""
    data, coef = setup.data, jnp.where(setup.norm > 0, start.coef, 0)
    remainder = data.y - data.design.centred_times(coef)
    if start.offset is None:
        return coef, remainder, remainder
    return coef, remainder, jnp.where(problem.share > 0, start.offset - data.offset(coef), 0)
