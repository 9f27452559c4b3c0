"""A smooth loss or L2E near a point: its derivatives, and a diagonal metric from its majorizer.

Block descent steps in that metric, and a solution is differentiated as that step's fixed point.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .linalg.columns import Identity, Whole
from .linalg.devices import replicated
from .linalg.products import divide, epsilon
from .linalg.reductions import together, total
from .linalg.types import Coefs, Flag, Rows, Scalar
from .losses import L2E, Expansion, Rowwise
from .problem import Problem

_LEAST_IF_ITERATIVE = 0.03  # A wider range of the metric would slow the prox's conjugate gradients.


def expand(
    problem: Problem, residual: Rows, scale: Scalar, relaxed: Flag | None = None
) -> Expansion:
    """Each row's loss and its derivatives. Only L2E has a use for the scale."""
    loss = problem.residual_loss
    if isinstance(loss, L2E):
        return loss.expand(residual, scale, relaxed)
    assert isinstance(loss, Rowwise)
    return loss.expand(residual, relaxed)


def about(problem: Problem, origin: Coefs) -> Whole:
    """A copy of X less the origin, with zeros in rows of weight zero."""
    X, share = problem.X, problem.share
    if not isinstance(X, Identity):
        X = (share > 0)[:, None].astype(X.dtype) * (X - origin[None])  # A NaN stays, to be noticed.
    return Whole(X, jnp.zeros_like(origin), share)


class Metric(NamedTuple):
    """The majorizer's curvatures, once each column's weighted mean is moved into the level."""

    diagonal: Coefs
    """Positive."""
    raised: Coefs
    """The part of it that is not the majorizer's, as where a row has no weight left."""
    mean: Coefs
    mass: Scalar
    """In the level."""


def metric_of(problem: Problem, design: Whole, mass: Rows) -> Metric:
    """For the rows' shares times their safe curvatures."""
    whole, least = jnp.sum(mass), epsilon(mass) ** 0.5
    if isinstance(design.X, Identity):
        mean, own = divide(mass, whole) * float(problem.intercept), mass
        floor = whole / problem.given_shape[0]
        floor *= _LEAST_IF_ITERATIVE if problem.penalty.iterative else least
        if problem.loss.convex and not problem.penalty.iterative:
            # Such a loss pulls however far away a row is, and the step has to cover that way.
            floor = jnp.where(mass > 0, jnp.minimum(floor, mass), floor)
    else:
        weighted = mass[:, None] * design.X
        sums, squares = replicated(together(total(weighted), total(weighted * design.X), axis=0))
        mean = divide(sums, whole) * float(problem.intercept)
        own = jnp.maximum(squares - mean * sums, 0)
        floor = jnp.where(squares > 0, least * squares, jnp.mean(squares))
    diagonal = jnp.maximum(own, jnp.where(floor == 0, 1, floor))
    return Metric(diagonal, diagonal - own, mean, jnp.where(whole == 0, 1, whole))
