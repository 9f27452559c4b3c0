"""Losses with a high breakdown point: least trimmed squares, and the M-scale."""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float

from ..backend.arrays import AnyArray, Rows, Scalar
from ..linalg.arithmetic import divide, or_one, root, slope
from ..linalg.iterative import positive_root
from ..linalg.quantiles import quantile, untied_weights
from ..prox.sorted import frequencies, kept_count, kept_weights, trimmed_prox
from ..terms import Requirement, number
from .base import HighBreakdownLoss, SubsetLoss
from .regression import Tukey
from .smooth import SmoothLoss

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)
_NORMAL_REACH = 7.0  # Beyond it the normal density adds nothing to a mean.
_LEAST_DF = 0.2
"""At least this share of the rows counts as residual degrees of freedom."""
_HELD_OUT_CAP = 2.5
"""Held-out errors are capped at this many M-scales, which makes their mean square a τ-scale."""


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
        by_weight, by_count = (self.keep * n >= 1 - 1e-9 for n in counts)
        refused_elsewhere = ~(self.keep > 0) | ~(weights > 0).any()  # Those have better messages.
        holds = by_weight | by_count | refused_elsewhere
        return [Requirement("keep", self.keep, holds, "enough to keep one row")]

    def count(self, weights: Rows) -> Scalar:
        """Return h, which is at least 1 so that a few held-out rows have a loss."""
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


def _rho(u: Float[Array, "..."]) -> Float[Array, "..."]:
    """The bisquare, which rises from 0 to 1 at |u| = 1."""
    return 6 * Tukey(jnp.ones((), u.dtype)).profile(u)


def _normal_mean(function: Callable[[Array], Array], c: Scalar) -> Scalar:
    """Integrate a function of u = z/c over a standard normal z. It is even, and zero beyond 1."""
    reach = jnp.minimum(c, _NORMAL_REACH)
    z = reach * jnp.asarray((_NODES + 1) / 2, c.dtype)
    return reach * jnp.sum(jnp.asarray(_NODE_WEIGHTS, c.dtype) * function(z / c) * norm.pdf(z))


@jax.jit
def _constant(breakdown: Scalar) -> Scalar:
    """The c at which ρ(z/c) has this mean for a standard normal z."""
    guess = jnp.sqrt(1.2 / breakdown)
    return positive_root(lambda c: _normal_mean(lambda u: 1 - _rho(u), c) - (1 - breakdown), guess)


@jax.jit
def _width(residual: Rows, share: Rows, breakdown: Scalar, first: Scalar) -> Scalar:
    """The w at which ρ(r/w) has this mean."""
    residual = jnp.where(share > 0, residual, 0)
    width = positive_root(lambda w: breakdown - jnp.sum(share * _rho(residual / w)), or_one(first))
    exact = jnp.sum(jnp.where(residual != 0, share, 0)) <= breakdown
    return jnp.where(exact, 0, width)


class Tangent(SmoothLoss):
    """The bisquare that has the scores of an M-scale at some residuals."""

    width: Scalar
    height: Scalar

    def profile(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.height * _rho(u / self.width)


class MScaleLoss(HighBreakdownLoss):
    """A smooth measure of the size of the residuals, which doubles if they do."""

    @abc.abstractmethod
    def tangent(
        self, residual: Rows, weights: Rows, near: Scalar | None = None
    ) -> tuple[Scalar, SmoothLoss]:
        """The scale, and a loss of each row that has the same scores here. `near` is a guess."""

    def score(self, residual: Rows, weights: Rows) -> Rows:
        tangent = self.tangent(residual, weights)[1]
        return tangent.of_residuals(residual, False).score(residual, weights)

    def scale(self, residual: Rows, weights: Rows) -> Scalar:
        return self.value(residual, weights)


class SScale(MScaleLoss):
    """The loss of the S-estimator: the bisquare M-scale of the residuals r.

    That is the s for which the mean of ρ(r/(c·s)) is `breakdown`. Here ρ(u) = 1 − (1 − u²)³ up to
    |u| = 1 and 1 beyond, and c makes s the σ of normal noise. It withstands outlying responses and
    bad leverage points alike, but at a breakdown point of a half it is only 29% efficient. So it
    mostly serves as the start and the scale of the MM-estimator, `fit(X, y, Tukey(), pilot="s")`.

    Args:
        breakdown: The share of the rows that may hold anything: above 0 and at most 0.5.

    Example:
        >>> X, y, truth = rr.datasets.bounded_example(1, outliers=0.1)
        >>> bool(rr.solve(X, y, rr.SScale()).converged)
        True
    """

    breakdown: Scalar
    rows_per_column: ClassVar[int] = 4

    def __init__(self, breakdown: ArrayLike = 0.5) -> None:
        self.breakdown = number(breakdown)

    def requirements(self) -> list[Requirement]:
        holds = (self.breakdown > 0) & (self.breakdown <= 0.5)
        rule = "above 0 and at most 0.5"
        return [Requirement("breakdown", self.breakdown, holds, rule, (0, 0.5))]

    @property
    def constant(self) -> Scalar:
        """The constant c, which makes the scale consistent for normal noise."""
        return _constant(jnp.asarray(self.breakdown))

    def fitted_share(self, weights: Rows) -> Scalar:
        return 1 - self.breakdown

    @property
    def normal_score(self) -> Scalar:
        c = self.constant
        square = _normal_mean(lambda u: slope(_rho, u) ** 2, c)
        return jnp.sqrt(square) / (c * _normal_mean(lambda u: u * slope(_rho, u), c))

    def for_fitted(self, used: Scalar, weights: Rows) -> "SScale":
        """Discount the rows by the degrees of freedom `used`, which a fit suits by chance."""
        return SScale(self.breakdown * jnp.maximum(1 - used / jnp.sum(weights), _LEAST_DF))

    def width(self, residual: Rows, weights: Rows, near: Scalar | None = None) -> Scalar:
        """Return c·s, the residual beyond which ρ is flat."""
        breakdown = jnp.asarray(self.breakdown, residual.dtype)
        first = quantile(jnp.abs(residual), weights, 1 - breakdown) if near is None else near
        return _width(residual, weights / jnp.sum(weights), breakdown, 2 * first)

    def value(self, residual: Rows, weights: Rows) -> Scalar:
        return self.width(residual, weights) / self.constant

    def tangent(
        self, residual: Rows, weights: Rows, near: Scalar | None = None
    ) -> tuple[Scalar, SmoothLoss]:
        width = self.width(residual, weights, near)
        scale, u = width / self.constant, jnp.where(weights > 0, residual, 0) / or_one(width)
        u = jnp.clip(u, -1, 1)
        mean = jnp.sum(weights * u * slope(_rho, u)) / jnp.sum(weights)
        return scale, Tangent(or_one(width), divide(scale, mean))

    def row_weights(self, residual: Rows, scale: Scalar, weights: Rows) -> Rows:
        u = divide(residual, self.constant * scale, jnp.sign(residual))
        return (1 - jnp.clip(u, -1, 1) ** 2) ** 2

    def held_out_error(self, y: Rows, prediction: Rows, weights: Rows) -> Scalar:
        """The τ-scale (Yohai and Zamar 1988), which is as robust as the loss and varies less."""
        size = jnp.abs(jnp.where(weights > 0, y - prediction, 0))
        size = jnp.minimum(size, _HELD_OUT_CAP * self.value(size, untied_weights(y, weights)))
        return root(jnp.sum(weights * size * size) / jnp.sum(weights))
