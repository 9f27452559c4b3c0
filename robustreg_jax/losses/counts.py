"""Losses of counts y with the mean μ = exp(f).

For a Poisson count Y of mean u², let a(u) be the mean of Huber's ψ at (Y − u²)/u. The loss needs
A(u) = ∫ 2a du, which has no closed form. But a is smooth between the u at which a count starts or
stops being clipped, so it is tabulated as one polynomial for each such piece. For large means an
Edgeworth series takes over.

The solvers see the residual ln max(y, 1) − f, which keeps its digits however large y is.
"""

import math
from functools import partial
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Bool, Float

from ..backend.arrays import AnyArray, Flag, Rows, Scalar
from ..linalg.arithmetic import divide, or_one, root, taylor
from ..linalg.quantiles import quantile
from ..linalg.sorting import argsort
from ..linalg.sums import dot
from ..terms import Requirement, above, number
from .smooth import Expansion, MeanLoss, Rowwise

_COUNTS = 256  # They hold all the probability for a mean up to the end of the table.
_END = 12.0  # Of the table, in u. There the series is right to about 1e-6.
_NODES = np.polynomial.chebyshev.chebpts1(10)
_TO_INTEGRAL = np.polynomial.polynomial.polyint(
    np.linalg.inv(np.vander(_NODES, increasing=True)), lbnd=-1
)
"""From values at the nodes to the coefficients of their integral from −1."""
_LEAST_WIDTH = 0.02  # A narrower piece is fitted on this width, where its formula still holds.
_STIRLING = np.array([math.lgamma(k + 1) - k * math.log(max(k, 1)) + k for k in range(_COUNTS)])
_MARGIN = 0.25  # It keeps the robust loss, whose least value is a little below zero, positive.
_BULK = 0.9  # Counts beyond this quantile do not raise the typical mean.


def _chances(u: Array) -> tuple[Array, Array, Array]:
    """Along a new last axis: the counts, their Pearson residuals and their probabilities."""
    u = u[..., None]
    k, stirling = (
        lax.broadcast_to_rank(jnp.asarray(own, u.dtype), u.ndim)
        for own in (np.arange(_COUNTS), _STIRLING)
    )
    excess, base = u * u - k, jnp.maximum(k, 1)
    near = jnp.abs(excess) < k / 2  # There the two large terms cancel, and need all their digits.
    ratio = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0) / base), jnp.log(u * u / base))
    return k, -excess / u, jnp.exp(k * ratio - excess - stirling)


def _piece(c: Scalar, u: Array) -> Array:
    """Its number, which is how many knots lie below u."""
    above, below = jnp.floor(u * (u + c)), jnp.floor(u * (u - c)) + 1
    return (jnp.minimum(above, _COUNTS - 1) + jnp.where(u >= c, below, 0)).astype(jnp.int32)


@jax.jit
def correction_table(c: Scalar) -> Float[Array, "pieces 13"]:
    """For each piece its start, its width, and the coefficients of A on it."""
    k = lax.iota(c.dtype, _COUNTS)
    upper = (jnp.hypot(c, 2 * jnp.sqrt(k)) + c) / 2
    knots = jnp.append(k / upper, upper[: int(_END**2) + 1])
    knots = jnp.minimum(knots[argsort(knots)], _END)
    start, own = knots, jnp.diff(knots, append=jnp.full(1, _END, c.dtype))
    width, middle = lax.stop_gradient(
        (jnp.maximum(own, _LEAST_WIDTH), (start + own / 2)[:, None, None])
    )
    k, pearson, chance = _chances(
        start[:, None] + width[:, None] * jnp.asarray(_NODES + 1, c.dtype)[None] / 2
    )
    side = (k - middle * middle) / middle
    psi = jnp.where(jnp.abs(side) > c, jnp.sign(side) * c, pearson)
    coef = width[:, None] * dot(
        jnp.sum(psi * chance, axis=-1), jnp.asarray(_TO_INTEGRAL.T, c.dtype)
    )
    whole = _polynomial(coef, 2 * own / width - 1)
    return jnp.column_stack([start, width, coef.at[:, 0].add(jnp.cumsum(whole) - whole)])


def _polynomial(
    coef: Float[Array, "*shape k"], t: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    value = coef[..., -1]
    for power in reversed(range(coef.shape[-1] - 1)):
        value = value * t + coef[..., power]
    return value


def _series(c: Scalar, u: Array) -> Array:
    """A, up to a constant. The last terms are those of the lattice, by Euler and Maclaurin."""
    c = jnp.minimum(c, _END)
    square = c * c
    skew = c * (
        (square - 3) / 120
        + ((square - 10) * square + 15) / 144
        + (((square - 21) * square + 105) * square - 105) / 1296
    )

    def lattice(side: Scalar) -> Array:
        t = u * (u + side) % 1
        return t * (t - 0.5) * (t - 1) / (3 * (2 * u + side))

    return norm.pdf(c) * ((2 * skew + lattice(c) - lattice(-c)) / (u * u) - 2 * c / 3 * jnp.log(u))


def correction(c: Scalar, table: Float[Array, "pieces 13"], u: Array) -> Array:
    """A(u)."""
    inside = u < _END
    near, far = jnp.where(inside, u, _END), jnp.where(inside, _END, u)
    own = table[jnp.minimum(_piece(c, near), len(table) - 1)]
    value = _polynomial(own[..., 2:], 2 * (near - own[..., 0]) / own[..., 1] - 1)
    return value + (_series(c, far) - _series(c, jnp.full((), _END, u.dtype)))


def score_moments(c: Scalar, u: Rows) -> tuple[Rows, Rows]:
    """The mean of ψ times the Pearson residual, and the variance of ψ."""
    _, pearson, chance = _chances(jnp.minimum(u, _END))
    psi = jnp.clip(pearson, -c, c)
    slope, mean, square = (jnp.sum(psi * own * chance, axis=-1) for own in (pearson, 1, psi))
    within = lax.erf(c / 2**0.5)
    normal = within - 2 * c * norm.pdf(c) + c * c * (1 - within)
    return jnp.where(u < _END, slope, within), jnp.where(u < _END, square - mean * mean, normal)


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
