"""Losses of counts y with the mean μ = exp(f).

The solvers see the residual ln max(y, 1) − f, which keeps its digits however large y is.
"""

from functools import partial
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from ..backend.arrays import AnyArray
from ..backend.types import Flag, Rows, Scalar
from ..linalg.arithmetic import divide, or_one, root, taylor
from ..linalg.quantiles import quantile
from ..terms import Requirement, above, number
from .fisher_correction import correction, correction_table, score_moments
from .smooth import Expansion, MeanLoss, Rowwise

_MARGIN = 0.25  # It keeps the robust loss, whose least value is a little below zero, positive.
_BULK = 0.9  # Counts beyond this quantile do not raise the typical mean.


def _log(y: Rows) -> Rows:
    """To be multiplied by y."""
    return jnp.log(or_one(y))


class CountRows(Rowwise):
    """Half the Poisson deviance."""

    y: Rows
    convex: ClassVar[bool] = True

    @property
    def base(self) -> Rows:
        return lax.stop_gradient(jnp.maximum(self.y, 1))

    def means(self, residual: Rows) -> Rows:
        return self.base * jnp.exp(-residual)

    def _poisson(self, residual: Rows) -> Expansion:
        y, base = self.y, self.base
        excess, mean = base * jnp.expm1(-residual) + (base - y), self.means(residual)
        value = excess + y * (residual + _log(y / base))
        return Expansion(
            value, -excess, mean, jnp.maximum(mean, -excess / jnp.maximum(residual, 1))
        )

    def expand(
        self, residual: Rows, relaxed: Flag | None = None, scale: Scalar | None = None
    ) -> Expansion:
        return self._poisson(residual)

    def deviances(self, residual: Rows) -> Rows:
        return 2 * self._poisson(residual).value

    def least_score(self, like: Rows) -> Scalar:
        return jnp.ones((), like.dtype)


class _RobustRows(CountRows):
    c: Scalar
    table: Array
    convex: ClassVar[bool] = False

    def _within(self, residual: Rows) -> Rows:
        """The nearest residual at which the Pearson residual is at most c."""
        y, some = or_one(self.y), self.y > 0
        middle, reach = -jnp.log(y / self.base), 2 * jnp.arcsinh(self.c / (2 * jnp.sqrt(y)))
        low, high = jnp.where(some, middle - reach, -2 * jnp.log(self.c)), middle + reach
        return jnp.where(residual < low, low, jnp.where(some & (residual > high), high, residual))

    def beyond_convex_range(self, residual: Rows) -> Bool[Array, " n"]:
        return self._within(residual) < residual

    def _root_means(self, residual: Rows) -> Rows:
        return jnp.sqrt(self.base) * jnp.exp(-residual / 2)

    def _clipped(self, residual: Rows) -> Expansion:
        """Without the correction."""
        within = self._within(residual)
        at, side = self._poisson(within), jnp.sign(residual - within)
        beyond = -2 * side * self.c * self._root_means(within) * jnp.expm1((within - residual) / 2)
        score = jnp.where(side == 0, at.score, side * self.c * self._root_means(residual))
        curvature = jnp.where(side == 0, at.curvature, -score / 2)
        secant = jnp.abs(score) / jnp.where(
            side == 0, 1, jnp.clip(jnp.abs(residual), at.curvature**-0.5 / 8, 2)
        )
        return Expansion(
            at.value + beyond, score, curvature, jnp.where(side == 0, at.safe_curvature, secant)
        )

    def expand(
        self, residual: Rows, relaxed: Flag | None = None, scale: Scalar | None = None
    ) -> Expansion:
        at, term = self._clipped(residual), partial(correction, self.c, self.table)
        value, score, curvature = taylor(lambda own: term(self._root_means(own)), residual)
        value += at.value + _MARGIN - term(root(self.y))
        curvature += at.curvature
        return Expansion(
            value, at.score + score, curvature, jnp.maximum(at.safe_curvature, curvature)
        )

    def deviances(self, residual: Rows) -> Rows:
        return 2 * self._clipped(residual).value

    def row_weights(self, residual: Rows, scale: Scalar, weights: Rows) -> Rows:
        return jnp.clip(
            divide(self._clipped(residual).score, self._poisson(residual).score, 1.0), 0, 1
        )

    def information(self, residual: Rows) -> tuple[Rows, Rows]:
        slope, variance = score_moments(self.c, self._root_means(residual))
        return self.means(residual) * slope, self.means(residual) * variance


class CountLoss(MeanLoss):
    """One with a log link."""

    has_units: ClassVar[bool] = False  # pyright: ignore[reportIncompatibleMethodOverride]
    is_likelihood: ClassVar[bool] = True

    def working_response(self, y: Rows) -> Rows:
        return lax.stop_gradient(jnp.log(jnp.maximum(y, 1)))

    def response_requirements(self, y: AnyArray, weights: AnyArray) -> list[Requirement]:
        rule, count = (
            f"a count, and so not negative, for {type(self).__name__}",
            ((y > 0) & (weights > 0)).sum(),
        )
        return [
            Requirement("y", y, (y >= 0) | (weights == 0), rule),
            Requirement(
                "the number of counts above zero",
                count,
                (count > 0) | (weights <= 0).all(),
                "at least 1",
            ),
        ]

    def typical_curvature(self, y: Rows, weights: Rows) -> Scalar:
        y = jnp.clip(y, 0, quantile(y, weights, _BULK) + 1)
        return lax.stop_gradient(jnp.sum(weights * y) / jnp.sum(weights))

    def held_out_error(self, y: Rows, prediction: Rows, weights: Rows) -> Scalar:
        """The mean deviance, by the loss's own measure."""
        rows = self.of_residuals(y, False)
        assert isinstance(rows, CountRows)
        return jnp.sum(weights * rows.deviances(self.working_response(y) - prediction)) / jnp.sum(
            weights
        )


class Poisson(CountLoss):
    """Poisson regression for counts y: the mean of exp(f) − y·f.

    The prediction f is the log of the mean, so the log of an exposure goes in as the `offset`. The
    loss is convex, and is not robust: one wild count can move the fit far. `RobustPoisson` allows
    for those.
    """

    convex: ClassVar[bool] = True
    robust: ClassVar[bool] = False

    def of_residuals(self, y: Rows, intercept: bool) -> CountRows:
        return CountRows(jnp.where(y < 0, 0, y))

    def remainder(self, y: Rows, weights: Rows) -> Scalar:
        y = jnp.where(weights > 0, y, 0)
        return jnp.sum(weights * y * (1 - _log(y))) / jnp.sum(weights)


class RobustPoisson(CountLoss):
    """Poisson regression that withstands wild counts (Cantoni and Ronchetti 2001).

    With μ = exp(f), a row's score is √μ times its Pearson residual (y − μ)/√μ clipped at ±c, less
    the mean that this would have for a Poisson count. So the estimate is consistent. The loss is
    the integral of that score from μ = y: the negative robust quasi-likelihood. It is not convex.

    Args:
        c: Where the Pearson residual is clipped. The default is about 95% efficient, and a large
            one gives `Poisson`.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> x = rng.normal(size=200)
        >>> y = rng.poisson(np.exp(1 + 0.5 * x))
        >>> y[:5] = 100
        >>> round(float(rr.solve(x, y, rr.RobustPoisson()).coef[0]), 1)
        0.5
    """

    c: Scalar
    _table: Array | None = eqx.field(default=None, repr=False)

    def __init__(self, c: ArrayLike = 1.345) -> None:
        self.c, self._table = number(c), None

    def requirements(self) -> list[Requirement]:
        return [above("c", self.c, 0)]

    def prepared(self) -> Self:
        return self.replaced(_table=correction_table(self.c)) if self._table is None else self

    def of_residuals(self, y: Rows, intercept: bool) -> CountRows:
        return _RobustRows(jnp.where(y < 0, 0, y), self.c, self.prepared()._table)  # pyright: ignore[reportArgumentType]

    def remainder(self, y: Rows, weights: Rows) -> float:
        return -_MARGIN
