"""A diagonal metric from the majorizer of a smooth loss or of L2E.

Block descent steps in that metric, and a solution is differentiated as that step's fixed point.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..backend.types import Coefs, Rows, Scalar
from ..linalg.arithmetic import divide, epsilon
from .design import CentredDesign
from .problem import Problem

_LEAST_IF_ITERATIVE = 0.03  # A wider range of the metric would slow the prox's conjugate gradients.


def centred_copy(problem: Problem, origin: Coefs) -> CentredDesign:
    """X less the origin as a copy, whose products keep their digits however large that is."""
    share = problem.share
    return CentredDesign(problem.X.rescaled(share, origin), jnp.zeros_like(origin), share)


class Metric(NamedTuple):
    """The majorizer's curvatures, once each column's weighted mean is moved into the level."""

    diagonal: Coefs
    """Positive."""
    raised: Coefs
    """The part of it that is not the majorizer's, as where a row has no weight left."""
    mean: Coefs
    mass: Scalar
    """In the level."""


def metric_of(problem: Problem, design: CentredDesign, mass: Rows) -> Metric:
    """For the rows' shares times their safe curvatures."""
    whole, least = jnp.sum(mass), epsilon(mass) ** 0.5
    if design.X.identity:
        mean, own = divide(mass, whole) * float(problem.intercept), mass
        floor = whole / problem.given_shape[0]
        floor *= _LEAST_IF_ITERATIVE if problem.penalty.iterative else least
        if problem.loss.convex and not problem.penalty.iterative:
            # A row keeps its score however far away it is, and the step has to cover that way.
            # A row of weight zero may have to move along with it.
            lightest = jnp.min(jnp.where(mass > 0, mass, floor))
            floor = jnp.minimum(floor, jnp.where(mass > 0, mass, lightest))
    else:
        sums, squares = design.X.column_sums(mass, lambda x: [x, x * x])
        mean = divide(sums, whole) * float(problem.intercept)
        own = jnp.maximum(squares - mean * sums, 0)
        floor = jnp.where(squares > 0, least * squares, jnp.mean(squares))
    diagonal = jnp.maximum(own, jnp.where(floor == 0, 1, floor))
    return Metric(diagonal, diagonal - own, mean, jnp.where(whole == 0, 1, whole))
