"""Losses with a log link: their base class, and the two losses of counts.

The robust one needs a term that makes its score unbiased (Cantoni and Ronchetti 2001). For a
Poisson count Y of mean u², let a(u) be the mean of Huber's ψ at (Y − u²)/u. The term is A(u) = ∫ 2a
du, which has no closed form. But a is smooth between the u at which a count starts or stops being
clipped, so it is tabulated as one polynomial for each such piece. For large means an Edgeworth
series takes over.
"""

import abc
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
from ..linalg.arithmetic import divide, or_one, root, taylor, to_ladder
from ..linalg.quantiles import MAD_TO_SIGMA, median, quantile
from ..linalg.sorting import argsort
from ..linalg.sums import dot
from ..terms import Requirement, above, number
from .base import ResponseFamily
from .smooth import Expansion, MeanLoss, Rowwise

_COUNTS = 256  # They hold all the probability for a mean up to the end of the table.
_END = 12.0  # Of the table, in u. There the series is right to about 1e-6.
_NODES = np.polynomial.chebyshev.chebpts1(10)
_TO_INTEGRAL = np.polynomial.polynomial.polyint(
    np.linalg.inv(np.vander(_NODES, increasing=True)), lbnd=-1
)
"""It maps the values at the nodes to the coefficients of their integral from −1."""
_LEAST_WIDTH = 0.02  # A narrower piece is fitted on this width, where its formula still holds.
_STIRLING = np.array([math.lgamma(k + 1) - k * math.log(max(k, 1)) + k for k in range(_COUNTS)])
_MARGIN = 0.25  # It keeps the robust loss, whose least value is a little below zero, positive.
BULK = 0.9  # Counts beyond this quantile do not raise the typical mean.


def _chances(u: Array) -> tuple[Array, Array, Array]:
    """Return the counts, their Pearson residuals and their probabilities, along a new last axis."""
    u = u[..., None]
    k = lax.broadcast_to_rank(lax.iota(u.dtype, _COUNTS), u.ndim)
    stirling = lax.broadcast_to_rank(jnp.asarray(_STIRLING, u.dtype), u.ndim)
    excess, base = u * u - k, jnp.maximum(k, 1)
    near = jnp.abs(excess) < k / 2  # There the two large terms cancel, and need all their digits.
    ratio = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0) / base), jnp.log(u * u / base))
    return k, -excess / u, jnp.exp(k * ratio - excess - stirling)


def _piece(c: Scalar, u: Array) -> Array:
    """Return the number of the piece that holds u, which is how many knots lie below it."""
    above, below = jnp.floor(u * (u + c)), jnp.floor(u * (u - c)) + 1
    return (jnp.minimum(above, _COUNTS - 1) + jnp.where(u >= c, below, 0)).astype(jnp.int32)


@jax.jit
def correction_table(c: Scalar) -> Float[Array, "pieces 13"]:
    """Tabulate the start and the width of each piece, and the coefficients of A on it."""
    k = lax.iota(c.dtype, _COUNTS)
    upper = (jnp.hypot(c, 2 * jnp.sqrt(k)) + c) / 2
    knots = jnp.append(k / upper, upper[: int(_END**2) + 1])
    knots = jnp.minimum(knots[argsort(knots)], _END)
    start, span = knots, jnp.diff(knots, append=jnp.full(1, _END, c.dtype))
    width = lax.stop_gradient(jnp.maximum(span, _LEAST_WIDTH))
    middle = lax.stop_gradient(start + span / 2)[:, None, None]
    nodes = start[:, None] + width[:, None] * jnp.asarray(_NODES + 1, c.dtype)[None] / 2
    k, pearson, chance = _chances(nodes)
    side = (k - middle * middle) / middle
    psi = jnp.where(jnp.abs(side) > c, jnp.sign(side) * c, pearson)
    mean_psi = jnp.sum(psi * chance, axis=-1)
    coef = width[:, None] * dot(mean_psi, jnp.asarray(_TO_INTEGRAL.T, c.dtype))
    whole = polynomial(coef, 2 * span / width - 1)
    return jnp.column_stack([start, width, coef.at[:, 0].add(jnp.cumsum(whole) - whole)])


def polynomial(coef: Float[Array, "*shape k"], t: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    value = coef[..., -1]
    for power in reversed(range(coef.shape[-1] - 1)):
        value = value * t + coef[..., power]
    return value


def _series(c: Scalar, u: Array) -> Array:
    """Return A up to a constant. The last terms are Euler and Maclaurin's, for the lattice."""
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
    """Return A(u)."""
    inside = u < _END
    near, far = jnp.where(inside, u, _END), jnp.where(inside, _END, u)
    piece = table[jnp.minimum(_piece(c, near), len(table) - 1)]
    value = polynomial(piece[..., 2:], 2 * (near - piece[..., 0]) / piece[..., 1] - 1)
    return value + (_series(c, far) - _series(c, jnp.full((), _END, u.dtype)))


def score_moments(c: Scalar, u: Rows) -> tuple[Rows, Rows]:
    """Return the mean of ψ times the Pearson residual, and the variance of ψ."""
    _, pearson, chance = _chances(jnp.minimum(u, _END))
    psi = jnp.clip(pearson, -c, c)
    slope, mean, square = (jnp.sum(psi * factor * chance, axis=-1) for factor in (pearson, 1, psi))
    within = lax.erf(c / 2**0.5)
    normal = within - 2 * c * norm.pdf(c) + c * c * (1 - within)
    return jnp.where(u < _END, slope, within), jnp.where(u < _END, square - mean * mean, normal)


class LogLinkLoss(MeanLoss):
    """The loss of a generalized linear model with the mean μ = exp(f), for amounts or counts.

    Its residuals are ln y − f, which keep their digits however large y is.
    """

    family: ClassVar[ResponseFamily] = ResponseFamily.amounts  # pyright: ignore[reportIncompatibleMethodOverride]
    is_likelihood: ClassVar[bool] = True
    takes_zeros: ClassVar[bool] = True

    @property
    def least_dispersion(self) -> Scalar | float:
        """The multiple of the variance function that y has under the model."""
        return 1.0

    @abc.abstractmethod
    def anchor(self, y: Rows) -> Rows:
        """Return the positive mean near y at which a row's residual is zero."""

    @abc.abstractmethod
    def fisher_weights(self, mean: Rows) -> Rows:
        """Return the expected curvature in f: μ²/V(μ) for the variance function V."""

    @abc.abstractmethod
    def unclipped(self, y: Rows) -> "DevianceRows":
        """Return the plain deviance, also for a loss that bounds the influence of a row."""

    def working_response(self, y: Rows) -> Rows:
        return jnp.log(self.anchor(y))

    def of_residuals(self, y: Rows, intercept: bool) -> "DevianceRows":
        return self.unclipped(y)

    def response_requirements(self, y: AnyArray, weights: AnyArray) -> list[Requirement]:
        name, kind, absent = type(self).__name__, self.family.name, weights <= 0
        if not self.takes_zeros:
            rule = f"positive for {name} (Tweedie takes zeros)"
            return [Requirement("y", y, (y > 0) | absent, rule)]
        rule = f"{'a count' if kind == 'counts' else 'an amount'}, and so not negative, for {name}"
        positive = ((y > 0) & ~absent).sum()
        has_mean = (positive > 0) | absent.all()  # The check of the weights names that case.
        return [
            Requirement("y", y, (y >= 0) | absent, rule),
            Requirement(f"the number of {kind} above zero", positive, has_mean, "at least 1"),
        ]

    def typical_curvature(self, y: Rows, weights: Rows) -> Scalar:
        means = jnp.clip(y, 0, quantile(y, weights, BULK) + self.anchor(jnp.zeros((), y.dtype)))
        curvature = jnp.where(means > 0, self.fisher_weights(or_one(means)), 0)
        return to_ladder(jnp.sum(weights * curvature) / jnp.sum(weights))

    def held_out_error(self, y: Rows, prediction: Rows, weights: Rows) -> Scalar:
        """Return the mean deviance, by the loss's own measure."""
        deviances = self.of_residuals(y, False).deviances(self.working_response(y) - prediction)
        return jnp.sum(weights * deviances) / jnp.sum(weights)


class DevianceRows(Rowwise):
    """A `LogLinkLoss` with its y."""

    loss: LogLinkLoss
    y: Rows

    def means(self, residual: Rows) -> Rows:
        return self.loss.anchor(self.y) * jnp.exp(-residual)

    def deviances(self, residual: Rows) -> Rows:
        return 2 * self.expand(residual).value

    def robust_dispersion(self, residual: Rows, weights: Rows) -> Scalar:
        """Return the multiple of the variance function that most of the rows have."""
        typical = median(self.deviances(jnp.where(weights > 0, residual, 0)), weights)
        return jnp.maximum(typical * MAD_TO_SIGMA**2, self.loss.least_dispersion)

    def pearson_residuals(self, residual: Rows) -> Rows:
        """Return y − μ in the standard deviations that the model gives y."""
        means = self.means(residual)
        return divide(self.y - means, means) * jnp.sqrt(self.loss.fisher_weights(means))

    def least_score(self, like: Rows) -> Scalar:
        return jnp.ones((), like.dtype)


class _CountRows(DevianceRows):
    """Half the Poisson deviance, in a form that keeps its digits for large counts."""

    @property
    def base(self) -> Rows:
        return self.loss.anchor(self.y)

    def expand(
        self, residual: Rows, relaxed: Flag | None = None, scale: Scalar | None = None
    ) -> Expansion:
        y, base, mean = self.y, self.base, self.means(residual)
        excess = base * jnp.expm1(-residual) + (base - y)
        value = excess + y * (residual + jnp.log(or_one(y / base)))
        secant = -excess / jnp.maximum(residual, 1)
        return Expansion(value, -excess, mean, jnp.maximum(mean, secant))


class _RobustCountRows(_CountRows):
    """The robust quasi-likelihood, whose `table` holds the correction for this c."""

    c: Scalar
    table: Array

    def _within(self, residual: Rows) -> Rows:
        """Return the nearest residual at which the Pearson residual is at most c."""
        y, some = or_one(self.y), self.y > 0
        middle, reach = -jnp.log(y / self.base), 2 * jnp.arcsinh(self.c / (2 * jnp.sqrt(y)))
        low, high = jnp.where(some, middle - reach, -2 * jnp.log(self.c)), middle + reach
        return jnp.where(residual < low, low, jnp.where(some & (residual > high), high, residual))

    def beyond_convex_range(self, residual: Rows) -> Bool[Array, " n"]:
        return self._within(residual) < residual

    def _root_means(self, residual: Rows) -> Rows:
        return jnp.sqrt(self.base) * jnp.exp(-residual / 2)

    def _clipped(self, residual: Rows) -> Expansion:
        """Expand the loss of the clipped score, without the correction."""
        within = self._within(residual)
        at, side = super().expand(within), jnp.sign(residual - within)
        beyond = -2 * side * self.c * self._root_means(within) * jnp.expm1((within - residual) / 2)
        score = jnp.where(side == 0, at.score, side * self.c * self._root_means(residual))
        curvature = jnp.where(side == 0, at.curvature, -score / 2)
        # Beyond the clipping, a step is at most 2 in the log of the mean, and at least an eighth of
        # the standard deviation of that log.
        secant = jnp.abs(score) / jnp.clip(jnp.abs(residual), at.curvature**-0.5 / 8, 2)
        safe = jnp.where(side == 0, at.safe_curvature, secant)
        return Expansion(at.value + beyond, score, curvature, safe)

    def expand(
        self, residual: Rows, relaxed: Flag | None = None, scale: Scalar | None = None
    ) -> Expansion:
        at, term = self._clipped(residual), partial(correction, self.c, self.table)
        value, score, curvature = taylor(lambda r: term(self._root_means(r)), residual)
        value += at.value + _MARGIN - term(root(self.y))
        curvature += at.curvature
        safe = jnp.maximum(at.safe_curvature, curvature)
        return Expansion(value, at.score + score, curvature, safe)

    def deviances(self, residual: Rows) -> Rows:
        return 2 * self._clipped(residual).value

    def row_weights(self, residual: Rows, scale: Scalar, weights: Rows) -> Rows:
        full = super().expand(residual).score
        return jnp.clip(divide(self._clipped(residual).score, full, 1.0), 0, 1)

    def information(self, residual: Rows) -> tuple[Rows, Rows]:
        slope, variance = score_moments(self.c, self._root_means(residual))
        return self.means(residual) * slope, self.means(residual) * variance


class _CountLoss(LogLinkLoss):
    """A loss of counts, with Poisson's variance function."""

    family: ClassVar[ResponseFamily] = ResponseFamily.counts

    def anchor(self, y: Rows) -> Rows:
        return lax.stop_gradient(jnp.maximum(y, 1))

    def fisher_weights(self, mean: Rows) -> Rows:
        return mean

    def unclipped(self, y: Rows) -> DevianceRows:
        return _CountRows(self, jnp.where(y < 0, 0, y))


class Poisson(_CountLoss):
    """Poisson regression for counts y: the mean of exp(f) − y·f.

    The prediction f is the log of the mean, so the log of an exposure goes in as the `offset`. The
    loss is convex, and is not robust: one wild count can move the fit far. `RobustPoisson` allows
    for those.
    """

    convex: ClassVar[bool] = True
    robust: ClassVar[bool] = False

    def remainder(self, y: Rows, weights: Rows) -> Scalar:
        y = jnp.where(weights > 0, y, 0)
        return jnp.sum(weights * y * (1 - jnp.log(or_one(y)))) / jnp.sum(weights)


class RobustPoisson(_CountLoss):
    """Poisson regression that withstands wild counts (Cantoni and Ronchetti 2001).

    With μ = exp(f), a row's score is √μ times its Pearson residual (y − μ)/√μ clipped at ±c, less
    the mean that this would have for a Poisson count. So the estimate is consistent. The loss is
    the integral of that score from μ = y: the negative robust quasi-likelihood. It is not convex.

    Real counts vary more than Poisson's, and clipping them there would lose much of their mean. So
    `fit` solves `NegativeBinomial(c=c)` in its place, which is this loss if they do not.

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

    def of_residuals(self, y: Rows, intercept: bool) -> DevianceRows:
        return _RobustCountRows(self, jnp.where(y < 0, 0, y), self.c, self.prepared()._table)  # pyright: ignore[reportArgumentType]

    def remainder(self, y: Rows, weights: Rows) -> float:
        return -_MARGIN
