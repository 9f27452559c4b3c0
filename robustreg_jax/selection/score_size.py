"""How hard the rows pull under a loss, which sets the λ that noise alone would reach."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from ..backend.types import Rows, Scalar
from ..core.problem import Problem
from ..losses import ScaleLoss

_NORMAL_POINTS = 200


def _root_mean_square_score(problem: Problem, residual: Rows, weights: Rows) -> Scalar:
    squares = jnp.where(weights > 0, problem.residual_loss.score(residual, weights), 0) ** 2
    return jnp.sqrt(jnp.sum(weights * squares) / jnp.sum(weights))


def normal_score(problem: Problem, scale: Scalar | float) -> Scalar:
    """The root mean square score of normal residuals."""
    normal = ndtri((lax.iota(problem.y.dtype, _NORMAL_POINTS) + 0.5) / _NORMAL_POINTS)
    return _root_mean_square_score(problem, scale * normal, jnp.ones_like(normal))


def score_size(problem: Problem, residual: Rows) -> Scalar:
    """The root mean square score of these residuals, or of normal ones if that is more."""
    if isinstance(
        problem.loss, ScaleLoss
    ):  # Its scores grow without bound as the residuals vanish.
        return normal_score(problem, 1.0)
    own = _root_mean_square_score(problem, residual, problem.weights)
    return jnp.maximum(own, normal_score(problem, 1.0)) if problem.loss.has_units else own
