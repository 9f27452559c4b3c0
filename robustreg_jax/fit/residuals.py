"""The residuals of a solution, and which of them mark outliers."""

import jax.numpy as jnp

from ..backend.types import Coefs, Flag, Rows, Scalar
from ..core.design import CentredDesign
from ..core.problem import Problem
from ..linalg.arithmetic import epsilon
from ..linalg.quantiles import MAD_TO_SIGMA, median
from ..losses import Huber

WITHIN, CUTOFF = 0.975, 2.241402727604945  # This share of normal noise is within that many σ.
_HUBER_BIAS = 0.25  # In scales of the pilot, which an exact fit has at their floor.


def residuals(problem: Problem, coef: Coefs, intercept: Scalar) -> Rows:
    """Of standardized data."""
    fitted = CentredDesign(problem.X, jnp.zeros_like(coef), problem.share).times(coef)
    return jnp.where(problem.share > 0, problem.response - intercept - fitted, 0)


def has_two_values(y: Rows, weights: Rows) -> Flag:
    """Whether the rows with weight have exactly two values of y."""
    present = weights > 0
    low, high = jnp.min(jnp.where(present, y, jnp.inf)), jnp.max(jnp.where(present, y, -jnp.inf))
    return (low < high) & jnp.all((y == low) | (y == high) | ~present)


def robust_dispersion(deviances: Rows, weights: Rows) -> Scalar:
    """The multiple of Poisson's variance that most of the counts have. It is at least 1."""
    return jnp.maximum(median(deviances, weights) * MAD_TO_SIGMA**2, 1)


def is_outlying(problem: Problem, residual: Rows, scale: Scalar) -> Flag:
    """Rows beyond the cutoff. In an exact fit, what the tolerance leaves marks none."""
    least = epsilon(scale) ** 0.5 * problem.location()[1]
    if isinstance(problem.loss, Huber):  # Its bias from one outlier can mark the others.
        least = jnp.maximum(least, _HUBER_BIAS)
    return (problem.weights > 0) & ~(jnp.abs(residual) <= CUTOFF * jnp.maximum(scale, least))
