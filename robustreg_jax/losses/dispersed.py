"""Losses with a log link and a dispersion: `Gamma`, `Tweedie` and `NegativeBinomial`.

With the mean μ = exp(f), y has the variance φ·μ²/w for the Fisher weight w(μ). The factor φ is the
dispersion of an amount. For a count it is 1, and the dispersion is a part of w.

The robust score is √(φw)·(ψ(ρ) − E ψ(ρ)), where ψ clips the Pearson residual ρ at ±c (Cantoni and
Ronchetti 2001, 2006). As ρ has the mean 0 and the variance 1, the moments of ψ follow from sums
over the two tails. Those are tabulated as cubic pieces, whose integral completes the loss.
"""

import abc
import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..backend.arrays import Count, Flag, Rows, Scalar
from ..backend.control_flow import while_loop
from ..linalg.arithmetic import Ulps, epsilon, or_one, rounding, slope, taylor, value_and_slope
from ..linalg.quantiles import quantile
from ..linalg.sums import dot
from ..terms import Requirement, above, number, number_or_unset
from .base import LEAST_SCALE, ResponseFamily
from .counts import BULK, DevianceRows, LogLinkLoss, polynomial
from .smooth import Expansion

_REACH = 20.0
"""The table covers logs from −20 to 20, and a tail is followed for so many of its scales."""
_KNOTS = np.sinh(np.linspace(-1, 1, 129) * np.arcsinh(_REACH))
"""The pieces are narrowest near zero, where single counts start or stop being clipped."""
_CUBIC_INTEGRAL = np.linalg.inv(np.vander(np.arange(4) / 3, increasing=True)).T / np.arange(1, 5)
"""It maps four values of a cubic on [0, 1] to the coefficients of t to t⁴ in its integral."""
_TAIL_STEPS = 64
_MOST_CLAIMS = 48  # They hold all the probability for a mean of up to `_REACH` claims.
_MOST_MOVE, _MOST_ROUNDS = 3.0, 40
"""The search for a dispersion takes at most so many steps, of at most this size in its log."""
T = TypeVar("T")


def _stirling_error(x: Array) -> Array:
    """Return ln Γ(x + 1) less Stirling's formula for it (Loader 2000)."""
    small, inverse = jnp.minimum(x, 8), 1 / jnp.maximum(x, 8)
    direct = lax.lgamma(small + 1) - (small + 0.5) * jnp.log(small) + small - math.log(math.tau) / 2
    return jnp.where(x < 8, direct, inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260)))


def _above_tangent(u: Array) -> Array:
    """Return exp(u) − 1 − u."""
    return jnp.expm1(u) - u


class _Search(NamedTuple, Generic[T]):
    """The state of the secant search for the log of a loss's `variation`."""

    fit: T
    last: Scalar
    excess: Scalar
    following: Scalar
    bracket: Float[Array, " 2"]
    rounds: Count
    unsettled: Flag


class DispersedLoss(LogLinkLoss):
    """A loss with a dispersion, which a solve estimates unless it is given, and robust with a c."""

    c: eqx.AbstractVar[Scalar]
    dispersion: eqx.AbstractVar[Scalar]
    _estimates: bool = eqx.field(default=True, static=True, kw_only=True, repr=False)
    """It says that any `dispersion` is an estimate, from which the next solve only starts."""
    _typical: Scalar = eqx.field(default=None, kw_only=True, repr=False)
    """It is about the mean of y, without outliers."""
    _least: Scalar = eqx.field(default=None, kw_only=True, repr=False)
    """The `variation` is estimated to be at least this."""
    _table: Array = eqx.field(default=None, kw_only=True, repr=False)

    def _set(self, c: ArrayLike | None, dispersion: ArrayLike | None) -> None:
        """Set every field, as Equinox applies no default after a custom `__init__`."""
        self._set_with_defaults({"_estimates": dispersion is None})
        self.c, self.dispersion = number_or_unset(c), number_or_unset(dispersion)

    @abc.abstractmethod
    def half_deviance(self, y: Array, residual: Array) -> Array:
        """Return each row's plain loss, which is zero if its mean is y."""

    @abc.abstractmethod
    def _log_weights(self, f: Array) -> Array:
        """Return ln w."""

    @abc.abstractmethod
    def _stabilized(self, f: Array) -> Array:
        """Return the integral of √w over f."""

    @abc.abstractmethod
    def _clipping_residual(self, y: Array, side: Array) -> Array:
        """Return the residual at which ρ is c on this side, and anything finite if it never is."""

    @abc.abstractmethod
    def _saddlepoint_error(self, y: Array) -> Array:
        """Return the log of the density of y > 0 over its saddlepoint approximation."""

    @abc.abstractmethod
    def _tabulated(self) -> Array:
        """Return the table for `_integral`."""

    @abc.abstractmethod
    def _integral(self, moment: int, f: Array) -> Array:
        """Integrate one of the `_moments` over f."""

    @property
    def robust(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.c is not None

    @property
    def convex(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.c is None

    @property
    def estimates_dispersion(self) -> bool:
        return self._estimates

    @property
    def least_dispersion(self) -> Scalar:
        """The factor φ."""
        return self.dispersion

    @property
    def variation(self) -> Scalar:
        """The variance of y over its squared mean, at the typical mean."""
        return self.least_dispersion / self.fisher_weights(self._typical)

    def _dispersion_at(self, variation: Scalar) -> Scalar:
        return variation

    def _least_variation(self) -> Scalar:
        return jnp.full_like(self._typical, LEAST_SCALE**2)

    def _claim_size(self, f: Array) -> Array:
        """Return the size of the parts that y is a sum of, in standard deviations of y."""
        return jnp.zeros_like(f)

    def requirements(self) -> list[Requirement]:
        given = {"c": self.c, "dispersion": None if self._estimates else self.dispersion}
        return [above(name, value, 0) for name, value in given.items() if value is not None]

    def for_fit(self) -> Self:
        dispersion = None if self._estimates else self.dispersion
        return self.replaced(dispersion=dispersion, _typical=None, _least=None)

    def started(self, y: Rows, weights: Rows) -> Self:
        """Return the loss with a typical mean of this y, and a first value of the dispersion."""
        if self._typical is not None:
            return self
        share = weights / jnp.sum(weights)
        y = jnp.clip(y, 0, quantile(y, jnp.where(y > 0, weights, 0), BULK))
        typical = or_one(jnp.sum(share * y))
        loss = self.replaced(_typical=typical)
        loss = loss.replaced(_least=lax.stop_gradient(loss._least_variation()))
        variation = lax.stop_gradient(jnp.sum(share * (y / typical - 1) ** 2))
        return loss.with_variation(variation) if self.dispersion is None else loss

    def with_dispersion(self, dispersion: Scalar) -> Self:
        return self.replaced(dispersion=dispersion, _table=None)

    def with_variation(self, variation: Scalar) -> Self:
        """Return the loss with the dispersion for this `variation`, or for the least one."""
        return self.with_dispersion(self._dispersion_at(jnp.maximum(variation, self._least)))

    def at_least(self, part: float) -> Self:
        """Return the loss with a bound on its estimate, at this part of its `variation`."""
        least = part * lax.stop_gradient(self.variation)
        return self.replaced(_least=jnp.maximum(self._least, least))

    def is_at_bound(self) -> Flag:
        return self.variation <= self._least + rounding(self._least, Ulps.solve)

    def prepared(self) -> Self:
        is_ready = self.c is None or self._table is not None
        return self if is_ready else self.replaced(_table=jax.jit(type(self)._tabulated)(self))

    def anchor(self, y: Rows) -> Rows:
        return lax.stop_gradient(jnp.where(y > 0, y, self._typical))

    def fisher_weights(self, mean: Array) -> Array:
        return jnp.exp(self._log_weights(jnp.log(mean)))

    def _logs(self, y: Array, residual: Array) -> tuple[Array, Array]:
        """Return f, and ln(y/μ) with all its digits. That is zero where y is."""
        anchor = self.anchor(y)
        log_ratio = jnp.where(y > 0, residual + jnp.log(or_one(y / anchor)), 0)
        return jnp.log(anchor) - residual, log_ratio

    def _log_density(self, y: Array, residual: Array) -> Array:
        """Return the log of the density of y, or of its chance if it is a count or zero."""
        positive, factor = or_one(y), self.least_dispersion
        log_y = jnp.log(positive)
        peak = (self._log_weights(log_y) - jnp.log(math.tau * factor)) / 2 - log_y
        peak = jnp.where(y > 0, peak + self._saddlepoint_error(positive), 0)
        return peak - self.half_deviance(y, residual) / factor

    def _wider_clip(self, f: Array) -> Array:
        """Where ρ is clipped for the dispersion. Rare claims would all lie beyond c, and then the
        share of zeros alone would have to give both the mean and the dispersion.
        """
        return jnp.maximum(self.c, 2 * self._claim_size(f))

    def _moments(self, mean: Scalar) -> Float[Array, " 4"]:
        """Return √(w/φ)·E ψ, E ψρ, E ψ², and the last again for the `_wider_clip`.

        Each tail is summed in steps that grow smoothly from its start, and shrink again towards its
        end. For counts they are 1 at both ends, so that the rule stands for their whole sum.
        """
        step = float(self.family is ResponseFamily.counts)
        deviation = mean * jnp.sqrt(self.least_dispersion / self.fisher_weights(mean))
        side = jnp.array([[1], [-1]], mean.dtype)
        edge = mean + side * self.c * deviation
        edge = side * (jnp.floor(side * edge) + 1) if step else edge
        reach = _REACH * deviation * (1 + deviation / mean)
        length = jnp.where(side > 0, reach, jnp.clip(edge - step * _TAIL_STEPS, 0, reach))
        t = jnp.linspace(0, 1, _TAIL_STEPS + 1, dtype=mean.dtype)[None]
        along, speed = value_and_slope(lambda t: t**4 / (t**4 + (1 - t) ** 4), t)
        y = edge + side * (step * _TAIL_STEPS * t + length * along)
        widths = jnp.where(y > step / 2, step + length * speed / _TAIL_STEPS, 0)
        y, widths = jnp.append(jnp.maximum(y, 0), 0.0), jnp.append(widths, float(self.takes_zeros))
        chance = widths * jnp.exp(self._log_density(y, jnp.log(self.anchor(y) / mean)))
        pearson = (y - mean) / deviation
        psi, wider = (jnp.clip(pearson, -c, c) for c in (self.c, self._wider_clip(jnp.log(mean))))
        changes = [psi * mean / deviation, psi * pearson, psi**2, wider**2]
        changes = jnp.stack(changes) - jnp.stack([pearson * mean / deviation, *[pearson**2] * 3])
        return jnp.array([0, 1, 1, 1], mean.dtype) + jnp.sum(chance[None] * changes, axis=1)

    def expected(self, moment: int, f: Array) -> Array:
        """Return one of the `_moments` at these logs of the mean."""
        return slope(partial(self.prepared()._integral, moment), f)

    def unclipped(self, y: Rows) -> "_DispersedRows":
        return _DispersedRows(self, jnp.where(y < 0, 0, y))

    def of_residuals(self, y: Rows, intercept: bool) -> "_DispersedRows":
        return (_DispersedRows if self.c is None else _ClippedRows)(self, jnp.where(y < 0, 0, y))

    def remainder(self, y: Rows, weights: Rows) -> Scalar | float:
        return 0.0 if self.c is None else -self.least_dispersion

    def excess(self, y: Rows, residual: Rows, weights: Rows, used: Scalar) -> Scalar:
        """Return about the log of the factor by which the residuals ask for more `variation`.

        The estimate is where that is zero. It is Pearson's for a fit with so many coefficients
        `used` or, with a c, Huber's proposal 2 as in `glmrob`.
        """
        y, residual = (jnp.where(weights > 0, part, 0) for part in (y, residual))
        size, f = jnp.abs(self.unclipped(y).pearson_residuals(residual)), self._logs(y, residual)[0]
        if self.c is None:
            expected = jnp.maximum(jnp.sum(weights) - used, 1)
        else:
            size = jnp.minimum(size, self._wider_clip(f))
            expected = dot(weights, self.expected(3, f))
        return jnp.log(dot(weights, size**2) / expected + epsilon(size))

    def settled(
        self, refit: Callable[[Self, T, Flag], tuple[T, Scalar]], fit: T, tol: Scalar
    ) -> tuple[Self, T, Flag]:
        """Search for the dispersion, by secant steps in the log of the variation within a bracket.

        `refit(loss, last_fit, live)` returns a fit and its `excess`. The result is the last loss,
        its fit, and whether the search was cut short. It has no derivatives.
        """
        loss, tol = lax.stop_gradient((self, tol + rounding(jnp.ones_like(tol), Ulps.solve)))
        loss, least = loss.prepared(), jnp.log(loss._least)

        def search(state: _Search[T]) -> _Search[T]:
            at = state.following
            tried = loss.with_variation(jnp.exp(at)).prepared()
            fit, excess = refit(tried, state.fit, state.unsettled)
            low, high = bracket = jnp.where(jnp.stack([excess > 0, excess < 0]), at, state.bracket)
            secant = jnp.nan_to_num((state.excess - excess) / (at - state.last), nan=1.0)
            move = excess / jnp.maximum(secant, jnp.abs(excess) / _MOST_MOVE)
            is_inside = (low < at + move) & (at + move < high)
            following = jnp.maximum(jnp.where(is_inside, at + move, (low + high) / 2), least)
            unsettled = (jnp.abs(following - at) > tol) & (jnp.abs(excess) > tol)
            return _Search(fit, at, excess, following, bracket, state.rounds + 1, unsettled)

        first, ends = jnp.log(loss.variation), jnp.array([-jnp.inf, jnp.inf], least.dtype)
        start = _Search(fit, first, first * jnp.nan, first, ends, jnp.int32(0), jnp.bool_(True))
        end = while_loop(lambda now: now.unsettled & (now.rounds < _MOST_ROUNDS), search, start)
        return loss.with_variation(jnp.exp(end.last)), end.fit, end.unsettled

    def settled_on(self, y: Rows, residual: Rows, weights: Rows, tol: Scalar) -> Self:
        """Return the loss with the dispersion of these residuals, which has no derivatives."""
        rows = lax.stop_gradient((y, residual, weights, 0 * tol))
        found = self.settled(lambda loss, *_: (None, loss.excess(*rows)), None, tol)[0]
        return self.with_dispersion(found.dispersion)


class _DispersedRows(DevianceRows):
    """Half the deviance of a `DispersedLoss`."""

    loss: DispersedLoss  # pyright: ignore[reportIncompatibleVariableOverride]

    def _values(self, residual: Rows) -> Rows:
        return self.loss.half_deviance(self.y, residual)

    def _weights(self, residual: Rows) -> Rows:
        return jnp.exp(self.loss._log_weights(self.loss._logs(self.y, residual)[0]))

    def _trust(self, residual: Rows) -> Rows:
        return jnp.ones_like(residual)

    def expand(
        self, residual: Rows, relaxed: Flag | None = None, scale: Scalar | None = None
    ) -> Expansion:
        value, score, curvature = taylor(self._values, residual)
        # A safe step is one of reweighted least squares, and at most 2 in the log of the mean.
        safe = jnp.maximum(self._weights(residual) * self._trust(residual), jnp.abs(score) / 2)
        return Expansion(value, score, curvature, jnp.maximum(curvature, safe))

    def value(self, residual: Rows, weights: Rows) -> Scalar:
        return dot(weights, self._values(jnp.where(weights > 0, residual, 0))) / jnp.sum(weights)

    def pearson_residuals(self, residual: Rows) -> Rows:
        log_ratio, at_zero = self.loss._logs(self.y, residual)[1], self.y / self.means(0 * residual)
        relative = jnp.where(self.y > 0, jnp.expm1(log_ratio), at_zero - 1)
        return relative * jnp.sqrt(self._weights(residual) / self.loss.least_dispersion)

    def row_weights(self, residual: Rows, scale: Scalar, weights: Rows) -> Rows:
        return self._trust(residual)

    def information(self, residual: Rows) -> tuple[Rows, Rows]:
        return self._weights(residual), self._weights(residual) * self.loss.least_dispersion

    def dispersion(self, residual: Rows, score: Rows, weights: Rows, scale: Scalar) -> Scalar:
        return jnp.exp(self.value(residual, weights) / self.loss.least_dispersion)

    def least_score(self, like: Rows) -> Scalar:
        weight = self.loss.fisher_weights(self.loss._typical)
        return jnp.minimum(weight, jnp.sqrt(weight * self.loss.least_dispersion))


class _ClippedRows(_DispersedRows):
    """The robust quasi-likelihood, which is the integral of the score from μ = y."""

    def _trust(self, residual: Rows) -> Rows:
        return self.loss.c / jnp.maximum(jnp.abs(self.pearson_residuals(residual)), self.loss.c)

    def _clipped(self, residual: Rows) -> Rows:
        """Return the loss of the clipped score, without the correction."""
        loss, y, pearson = self.loss, self.y, lax.stop_gradient(self.pearson_residuals(residual))
        side, is_beyond = jnp.where(pearson > 0, 1, -jnp.ones_like(y)), jnp.abs(pearson) > loss.c
        # The score is continuous at the edge, so to first order the loss does not depend on that.
        edge = lax.stop_gradient(loss)._clipping_residual(lax.stop_gradient(y), side)
        within = jnp.where(is_beyond, edge, residual)
        ends = [loss._stabilized(loss._logs(y, end)[0]) for end in (within, residual)]
        beyond = side * loss.c * jnp.sqrt(loss.least_dispersion) * (ends[0] - ends[1])
        return loss.half_deviance(y, within) + jnp.where(is_beyond, beyond, 0)

    def _values(self, residual: Rows) -> Rows:
        loss, y = self.loss.prepared(), self.y
        at_y = jnp.where(y > 0, loss._integral(0, jnp.log(or_one(y))), 0)
        correction = loss._integral(0, loss._logs(y, residual)[0]) - at_y
        # The least value lies a little below zero, and the solvers need it above.
        return self._clipped(residual) + loss.least_dispersion * (correction + 1)

    def deviances(self, residual: Rows) -> Rows:
        return 2 * (self._values(residual) - self.loss.least_dispersion)

    def information(self, residual: Rows) -> tuple[Rows, Rows]:
        loss, (weights, variances) = self.loss.prepared(), super().information(residual)
        bias, gain, square = (loss.expected(k, loss._logs(self.y, residual)[0]) for k in range(3))
        variances = variances * square - (loss.least_dispersion * bias) ** 2
        return weights * gain, jnp.maximum(variances, 0)


def _integral_table(moments_at: Callable[[Scalar], Array], like: Scalar) -> Array:
    """Tabulate the polynomials that integrate some functions. A last piece continues straight."""
    nodes = np.interp(np.arange(3 * len(_KNOTS) - 2) / 3, np.arange(len(_KNOTS)), _KNOTS)
    values = jax.vmap(moments_at, out_axes=1)(jnp.asarray(nodes, like.dtype))
    index = np.minimum(3 * np.arange(len(_KNOTS))[:, None] + np.arange(4), len(nodes) - 1)
    widths = jnp.asarray(np.append(np.diff(_KNOTS), 1)[None, :, None], like.dtype)
    coef = widths * dot(values[:, index], jnp.asarray(_CUBIC_INTEGRAL, like.dtype))
    coef = coef.at[:, -1, 1:].set(0)
    whole = jnp.sum(coef, axis=2, keepdims=True)
    return jnp.concatenate([jnp.cumsum(whole, axis=1) - whole, coef], axis=2)


def _looked_up(table: Float[Array, "pieces 5"], z: Array) -> Array:
    """Return the integral up to z, from its table."""
    z, last = jnp.maximum(z, -_REACH), len(_KNOTS) - 1
    position = last * (1 + jnp.arcsinh(lax.stop_gradient(z)) / math.asinh(_REACH)) / 2
    piece = jnp.clip(position, 0, last).astype(jnp.uint32)
    start, width = (jnp.asarray(v, z.dtype)[piece] for v in (_KNOTS, np.append(np.diff(_KNOTS), 1)))
    return polynomial(table[piece], (z - start) / width)


class Gamma(DispersedLoss):
    """Regression for the mean μ = exp(f) of a positive amount, whose variance is dispersion·μ².

    The plain loss is half the deviance, y/μ − 1 − ln(y/μ), and is convex. With `c` it is the robust
    quasi-likelihood of Cantoni and Ronchetti (2006), which still estimates the mean.

    Args:
        c: Where the Pearson residual is clipped. 2 is a good start, and `None` clips nothing.
        dispersion: `None` is estimated: by Pearson's χ², or with `c` by Huber's proposal 2.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> x = rng.normal(size=200)
        >>> y = rng.gamma(4, np.exp(1 + 0.5 * x) / 4)
        >>> y[:5] *= 100
        >>> round(float(rr.solve(x, y, rr.Gamma(c=2)).coef[0]), 1)
        0.5
    """

    c: Scalar
    dispersion: Scalar = eqx.field(default=None, kw_only=True)
    takes_zeros: ClassVar[bool] = False

    def __init__(self, c: ArrayLike | None = None, *, dispersion: ArrayLike | None = None) -> None:
        self._set(c, dispersion)

    def half_deviance(self, y: Array, residual: Array) -> Array:
        return _above_tangent(self._logs(y, residual)[1])

    def _log_weights(self, f: Array) -> Array:
        return jnp.zeros_like(f)

    def _stabilized(self, f: Array) -> Array:
        return f

    def _clipping_residual(self, y: Array, side: Array) -> Array:
        return jnp.log(or_one(1 + side * self.c * jnp.sqrt(self.dispersion)))

    def _saddlepoint_error(self, y: Array) -> Array:
        return -_stirling_error(1 / self.dispersion)

    def _tabulated(self) -> Array:
        return self._moments(jnp.ones_like(self.c))

    def _integral(self, moment: int, f: Array) -> Array:
        return self._table[moment] * f


class Tweedie(DispersedLoss):
    """Regression for the mean μ = exp(f) of an amount that may be zero, such as a year's claims.

    y is a sum of a Poisson number of gamma amounts, and has the variance dispersion·μ^power. The
    plain loss is half the deviance, and is convex. `c` and `dispersion` are as in `Gamma`.

    Args:
        power: Strictly between 1, which is `Poisson`, and 2, which is `Gamma`.
    """

    power: Scalar
    c: Scalar
    dispersion: Scalar = eqx.field(default=None, kw_only=True)
    _is_relative: bool = eqx.field(default=False, static=True, kw_only=True, repr=False)
    """It says that y counts in units of its typical mean, so that `fit` does not depend on units.
    """

    def __init__(
        self,
        power: ArrayLike = 1.5,
        c: ArrayLike | None = None,
        *,
        dispersion: ArrayLike | None = None,
    ) -> None:
        self.power = number(power)
        self._set(c, dispersion)

    @property
    def least_dispersion(self) -> Scalar:
        return self.dispersion / (self._dispersion_at(1.0) if self._is_relative else 1)

    def _dispersion_at(self, variation: Scalar | float) -> Scalar:
        return variation * self._typical ** (2 - self.power)

    def requirements(self) -> list[Requirement]:
        rule, holds = "strictly between 1 (Poisson) and 2 (Gamma)", abs(self.power - 1.5) < 0.5
        return [Requirement("power", self.power, holds, rule, (1, 2)), *super().requirements()]

    def for_fit(self) -> Self:
        return super().for_fit().replaced(_is_relative=True)

    def with_dispersion(self, dispersion: Scalar) -> Self:
        return self.replaced(dispersion=dispersion)  # Its table holds for all of them.

    def half_deviance(self, y: Array, residual: Array) -> Array:
        (f, u), rise, fall = self._logs(y, residual), self.power - 1, 2 - self.power
        positive = jnp.expm1(rise * u) / rise + jnp.expm1(-fall * u) / fall
        # The last term is zero, but has a derivative in y.
        f, zero = jnp.where(y > 0, 0, f), jnp.where(y > 0, 0, y)
        at_zero = jnp.exp(self._log_weights(f)) * (1 / fall + zero * jnp.exp(-f) / rise)
        return jnp.where(y > 0, self.fisher_weights(or_one(y)) * positive, at_zero)

    def _log_weights(self, f: Array) -> Array:
        return (2 - self.power) * (f - jnp.log(self._typical) if self._is_relative else f)

    def _stabilized(self, f: Array) -> Array:
        return 2 * jnp.exp(self._log_weights(f) / 2) / (2 - self.power)

    def _claim_size(self, f: Array) -> Array:
        variation = jnp.sqrt(self.least_dispersion) * jnp.exp(-self._log_weights(f) / 2)
        return (2 - self.power) * variation

    def _clipping_residual(self, y: Array, side: Array) -> Array:
        """Solve ln(exp(a₀ + a·r) + exp(b₀ + b·r)) = 0 by Newton's steps, as it is convex."""
        b0 = jnp.log(self.c * jnp.sqrt(self.least_dispersion / self.fisher_weights(self.anchor(y))))
        a0, a, b = jnp.where(y > 0, 0 * y, -jnp.inf), -side, (1 - side - self.power) / 2

        def step(r: Array, _: None) -> tuple[Array, None]:
            first, second = a0 + a * r, b0 + b * r
            rate = b + (a - b) * lax.logistic(first - second)
            return r - jnp.logaddexp(first, second) / rate, None

        start = jnp.where((y > 0) & (b0 < 0), 0, -b0 / b)
        return lax.scan(step, start, length=6)[0]

    def _saddlepoint_error(self, y: Array) -> Array:
        """Sum over the number of claims (Dunn and Smyth 2005), unless there are many."""
        power, precision = self.power, self.fisher_weights(y) / self.least_dispersion
        rate, shape = jnp.minimum(precision / (2 - power), _REACH), (2 - power) / (power - 1)
        claims = lax.iota(y.dtype, _MOST_CLAIMS)[None] + 1
        terms = claims * (jnp.log(rate) + shape * jnp.log(shape * rate))[:, None]
        terms -= lax.lgamma(claims + 1) + lax.lgamma(shape * claims)
        few = jax.nn.logsumexp(terms, 1) - (1 + shape) * rate - jnp.log(precision / math.tau) / 2
        return jnp.where(rate < _REACH, few, power * (power - 3) / 2 * _stirling_error(precision))

    def _tabulated(self) -> Array:
        """Tabulate over ln(w/φ), which alone decides the distribution of ρ."""
        one = jnp.ones_like(self.c)
        unit = self.replaced(_typical=one)
        return _integral_table(lambda z: unit.with_dispersion(jnp.exp(-z))._moments(one), one)

    def _integral(self, moment: int, f: Array) -> Array:
        z = self._log_weights(f) - jnp.log(self.least_dispersion)
        return _looked_up(self._table[moment], z) / (2 - self.power)


class NegativeBinomial(DispersedLoss):
    """Regression for the mean μ = exp(f) of a count whose variance is μ + dispersion·μ².

    The plain loss is half the deviance, and is convex. With `c` it is the robust quasi-likelihood
    of Cantoni and Ronchetti (2001), which still estimates the mean.

    Args:
        dispersion: `None` is estimated: by maximum likelihood, or with `c` by Huber's proposal 2.
            It is 1/θ for the θ of R's `glm.nb`.
        c: Where the Pearson residual is clipped. 2 is a good start, and `None` clips nothing.
    """

    dispersion: Scalar
    c: Scalar
    _for_poisson: bool = eqx.field(default=False, static=True, kw_only=True, repr=False)
    """It says that `fit` took this loss for `RobustPoisson`."""
    family: ClassVar[ResponseFamily] = ResponseFamily.counts

    def __init__(self, dispersion: ArrayLike | None = None, c: ArrayLike | None = None) -> None:
        self._set(c, dispersion)

    @property
    def least_dispersion(self) -> Scalar:
        return jnp.ones_like(self._typical)

    def _dispersion_at(self, variation: Scalar) -> Scalar:
        return variation - 1 / self._typical

    def _least_variation(self) -> Scalar:
        return (1 + epsilon(self._typical) ** 0.5) / self._typical

    def half_deviance(self, y: Array, residual: Array) -> Array:
        """The two terms for y > 0 are nonnegative, so nothing cancels for large counts."""
        (f, u), log_dispersion = self._logs(y, residual), jnp.log(self.dispersion)
        at_y = log_dispersion + jnp.log(or_one(y))
        shift = jax.nn.softplus(at_y) - jax.nn.softplus(at_y - u)  # It is ln((1 + αy)/(1 + αμ)).
        rest = jax.nn.softplus(-at_y) - jax.nn.softplus(u - at_y)  # It is that less u.
        positive = y * _above_tangent(rest) + _above_tangent(shift) / self.dispersion
        at_zero = (y + 1 / self.dispersion) * jax.nn.softplus(log_dispersion + f) - y * f
        return jnp.where(y > 0, positive, at_zero)

    def _log_weights(self, f: Array) -> Array:
        return -jnp.logaddexp(-f, jnp.log(self.dispersion))

    def _stabilized(self, f: Array) -> Array:
        root = jnp.sqrt(self.dispersion)
        return 2 * jnp.arcsinh(root * jnp.exp(f / 2)) / root

    def _claim_size(self, f: Array) -> Array:
        return jnp.exp(self._log_weights(f) / 2 - f)

    def _clipping_residual(self, y: Array, side: Array) -> Array:
        c, anchor = self.c, self.anchor(y)
        middle = y + c * (c + jnp.sqrt(c * c + 4 * y * (1 + self.dispersion * y))) / 2
        ratio = jnp.where(side > 0, (middle / anchor) ** 2, or_one(1 - c * c * self.dispersion))
        return jnp.log(anchor / middle * ratio)

    def _saddlepoint_error(self, y: Array) -> Array:
        shape = 1 / self.dispersion
        return _stirling_error(shape + y) - _stirling_error(shape) - _stirling_error(y)

    def _tabulated(self) -> Array:
        return _integral_table(lambda f: self._moments(jnp.exp(f)), self.c)

    def _integral(self, moment: int, f: Array) -> Array:
        return _looked_up(self._table[moment], f)

    def excess(self, y: Rows, residual: Rows, weights: Rows, used: Scalar) -> Scalar:
        """Without a c, it is a scoring step for the likelihood, whose information is about w²/2."""
        if self.c is not None:
            return super().excess(y, residual, weights, used)
        y, residual = (jnp.where(weights > 0, part, 0) for part in (y, residual))
        score = slope(
            lambda at: self.with_dispersion(at)._log_density(y, residual), self.dispersion
        )
        information = self.unclipped(y)._weights(residual) ** 2 / 2
        step = dot(weights, score) / dot(weights, information) / self.variation
        return jnp.log(jnp.maximum(1 + step, math.exp(-_MOST_MOVE)))
