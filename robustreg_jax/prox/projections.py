"""Projections on the nonnegative orthant, the k-sparse vectors, the ℓ₁ ball and monotone ones."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike

from ..backend.arrays import CoefMask, Coefs, Flag, RowIndex, Scalar
from ..backend.control_flow import while_loop
from ..linalg.arithmetic import divide
from ..linalg.sorting import argsort, unsort
from .active_set import (
    ActiveSet,
    DirectProjector,
    proximal_point,
    scalar_parameter,
    spoiled_by,
    vector_and_metric,
)
from .pooling import block_means, pool, without_falls


class Masking(DirectProjector):
    """A set whose projection keeps some entries and sets the others to zero."""

    def on(self, pattern: CoefMask, point: Coefs, metric: Coefs) -> Coefs:
        return jnp.where(pattern, point, 0)


class Orthant(Masking):
    def pattern(self, point: Coefs, metric: Coefs, live: Flag) -> CoefMask:
        return point > 0


class Supports(Masking):
    k: Scalar

    def pattern(self, point: Coefs, metric: Coefs, live: Flag) -> CoefMask:
        order = argsort(-jnp.sqrt(metric) * jnp.abs(point), apart=True)
        return unsort(lax.iota(point.dtype, point.size) + 1 <= self.k, order)


class _Facet(NamedTuple):
    signs: Coefs
    tight: Flag


class Ball(DirectProjector):
    radius: Scalar

    def _threshold(self, signs: Coefs, point: Coefs, metric: Coefs) -> Scalar:
        return divide(jnp.sum(signs * point) - self.radius, jnp.sum(jnp.abs(signs) / metric))

    def pattern(self, point: Coefs, metric: Coefs, live: Flag) -> _Facet:
        """Drop the entries below the threshold until there are none (Michelot 1986)."""

        def drop(state: tuple[Coefs, Flag]) -> tuple[Coefs, Flag]:
            signs, size = state[0], metric * jnp.abs(point)
            below = (size <= self._threshold(signs, point, metric)) & (signs != 0)
            below &= (size < jnp.max(size)) | (self.radius == 0)
            return jnp.where(below, 0, signs), jnp.any(below)

        tight = jnp.sum(jnp.abs(point)) > self.radius
        signs, _ = while_loop(lambda state: state[1], drop, (jnp.sign(point), live & tight))
        return _Facet(signs, tight)

    def on(self, pattern: _Facet, point: Coefs, metric: Coefs) -> Coefs:
        signs, shrunk = pattern.signs, jnp.where(pattern.signs != 0, point, 0)
        for _ in range(2):  # The second pass removes an error that is relative to the point.
            shrunk -= signs * self._threshold(signs, shrunk, metric) / metric
        return jnp.where(pattern.tight, shrunk, point)


class Monotone(DirectProjector):
    increasing: bool = eqx.field(static=True)

    def pattern(self, point: Coefs, metric: Coefs, live: Flag) -> RowIndex:
        return pool(*lax.stop_gradient((point if self.increasing else -point, metric)), live)

    def on(self, pattern: RowIndex, point: Coefs, metric: Coefs) -> Coefs:
        return block_means(point, metric, pattern)

    def project(self, point: Coefs, metric: Coefs, guess: ActiveSet, live: Flag) -> ActiveSet:
        active, sign = super().project(point, metric, guess, live), 1 if self.increasing else -1
        return active._replace(coef=sign * without_falls(sign * active.coef))


def nonnegative(x: ArrayLike) -> Coefs:
    """The projection on the vectors with no negative entry: max(x, 0).

    Args:
        x: A vector. If an entry is not finite, all of the result is NaN.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.
    """
    return proximal_point(Orthant(), *vector_and_metric(x, None))


def sparse(x: ArrayLike, k: ArrayLike, weights: ArrayLike | None = None) -> Coefs:
    """The projection on the vectors with at most k nonzeros, in the norm Σ weights·(z − x)².

    It keeps the k entries with the largest weights·x². Of tied ones it keeps the first.

    Args:
        x: A vector.
        k: How many to keep. It may be traced.
        weights: Positive, one for each entry. `None` is all ones.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.
    """
    x, weights = vector_and_metric(x, weights)
    k = scalar_parameter("k", k, x)
    return proximal_point(Supports(k), spoiled_by(x, k), weights)


def l1_ball(x: ArrayLike, radius: ArrayLike, weights: ArrayLike | None = None) -> Coefs:
    """The projection on the ball ‖z‖₁ ≤ radius, in the norm Σ weights·(z − x)².

    It is soft thresholding by just enough to meet the bound, or x itself if that does.

    Args:
        x: A vector.
        radius: The bound.
        weights: Positive, one for each entry. `None` is all ones.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.
    """
    x, weights = vector_and_metric(x, weights)
    radius = scalar_parameter("radius", radius, x)
    return proximal_point(Ball(radius), spoiled_by(x, radius), weights)
