"""Least trimmed squares (Rousseeuw 1984)."""

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jaxtyping import ArrayLike

from ..backend.arrays import AnyArray
from ..backend.types import Rows, Scalar
from ..linalg.arithmetic import divide, root
from ..prox.rank import frequencies
from ..prox.trimmed import kept_count, kept_weights, trimmed_prox
from ..terms import Requirement, number
from .base import SubsetLoss


def normal_part(share: Scalar) -> Scalar:
    """The mean square of the central `share` of a standard normal distribution."""
    edge = ndtri((1 + jnp.minimum(share, 1 - 1e-6)) / 2)
    return jnp.where(share < 1, 1 - 2 * edge * norm.pdf(edge) / share, 1)


class Trimmed(SubsetLoss):
    """Least trimmed squares: the sum of the h = ⌊keep·n⌋ smallest squared residuals, over 2h.

    The other rows may hold anything, in X as well as in y, so it withstands bad leverage points.
    With `L1` it is the sparse LTS of Alfons, Croux and Gelper (2013). It has many local minima, and
    its solvers search from many starts. `fit` adds the usual reweighting step.

    Args:
        keep: The share of the rows to fit, above 0 and at most 1.
    """

    keep: Scalar

    def __init__(self, keep: ArrayLike = 0.75) -> None:
        self.keep = number(keep)

    def requirements(self) -> list[Requirement]:
        holds = (self.keep > 0) & (self.keep <= 1)
        return [Requirement("keep", self.keep, holds, "above 0 and at most 1", (0, 1))]

    def response_requirements(self, y: AnyArray, weights: AnyArray) -> list[Requirement]:
        counts = weights.sum(), (weights > 0).sum().astype(self.keep.dtype)
        holds = [self.keep * n >= 1 - 1e-9 for n in counts]
        holds = holds[0] | holds[1] | ~(self.keep > 0) | ~(weights > 0).any()  # Named elsewhere.
        return [Requirement("keep", self.keep, holds, "enough to keep one row")]

    def count(self, weights: Rows) -> Scalar:
        """h. It is at least 1, for held-out rows."""
        return jnp.maximum(kept_count(self.keep, jnp.sum(weights)), 1)

    def kept(self, residual: Rows, weights: Rows) -> Rows:
        """The part of each row's weight that counts."""
        return kept_weights(residual, weights, self.count(weights))

    def value(self, residual: Rows, weights: Rows) -> Scalar:
        kept = self.kept(residual, weights)
        return jnp.sum(kept * jnp.where(kept > 0, residual, 0) ** 2) / (2 * self.count(weights))

    def prox(self, point: Rows, step: Scalar, weights: Rows) -> Rows:
        return trimmed_prox(point, step * jnp.sum(weights), weights, self.count(weights))

    def scale(self, residual: Rows, weights: Rows) -> Scalar:
        """The root mean square of the kept residuals, scaled to estimate a normal σ."""
        part = normal_part(self.count(weights) / jnp.sum(weights))
        return root(2 * self.value(residual, weights) / part)

    def row_weights(self, residual: Rows, scale: Scalar, weights: Rows) -> Rows:
        return divide(self.kept(residual, weights), weights)

    def held_out_error(self, y: Rows, prediction: Rows, weights: Rows) -> Scalar:
        """The root trimmed mean square."""
        return root(2 * self.value(y - prediction, frequencies(weights)))
