"""What the default fit assumes about the noise, for each family of y.

Each model gives the loss to minimize, which depends on one *parameter* of the noise. It
estimates that from held-out residuals, and scores a fit by them.
"""

import abc
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...backend.arrays import Flag, Rows, Scalar
from ...backend.devices import varying
from ...linalg.arithmetic import Ulps, divide, epsilon, huge, to_ladder
from ...linalg.iterative import find_root
from ...linalg.quantiles import MAD_TO_SIGMA, median
from ...linalg.sums import dot
from ...losses import DispersedLoss, Huber, LogLinkLoss, NoisyLogistic
from ...losses.base import HUBER, LEAST_SCALE, Loss, ResponseFamily
from ...losses.smooth import Expansion, Rowwise, SmoothLoss
from ...problem.linear import Problem
from ..diagnosis import MOST_LEVERAGE
from ..plan import SLIGHT_RIDGE

_LEAST_CURVATURE = 1e-4
"""It bounds a Newton step where the classes are separated, or a cell has only zero counts."""


class HeldOutScore(NamedTuple):
    """What the held-out residuals say of a fit."""

    error: Scalar
    """The mean negative log-likelihood of held-out rows, up to a constant."""
    parameter: Scalar
    """The residuals suggest this parameter of the noise."""
    exact: Flag
    """Whether they are only rounding errors."""


def expansion(problem: Problem, residual: Rows) -> Expansion:
    """Expand the problem's loss, which is smooth."""
    return problem.loss_as(Rowwise).expand(jnp.where(problem.weights > 0, residual, 0))


class Noise(eqx.Module):
    """A model of the noise in a standardized problem."""

    known: Scalar
    """The scale or the rate that the last round has found, and NaN in the first."""

    reweightings: ClassVar[int]
    """How many weighted least-squares fits take one fit's row weights near to another's."""
    least_precision: ClassVar[float] = 0.0
    """Ridge stands for a normal prior on a standardized slope, of at least this precision."""
    l1_ratio: ClassVar[float] = 1.0
    """The sparse penalties have this `l1_ratio`."""

    @property
    def curvature(self) -> Scalar | float:
        """The loss's curvature in a standardized column, to which SCAD's concavity is matched."""
        return 1.0

    def held_out(self, problem: Problem, residual: Rows, df: Scalar) -> Rows:
        """Return about what each residual would be, had one copy of its row been left out.

        It is one Newton step, with the fit's `df` shared among the rows by their curvature (Rad and
        Maleki 2020; Bellec and Shen 2022). For least squares that is generalized cross-validation.
        It takes no random folds, so the order of the rows does not matter.
        """
        at = expansion(problem, residual)
        curvature = jnp.maximum(at.curvature, 0)
        total = jnp.maximum(jnp.sum(problem.weights * curvature), epsilon(residual))
        reach = (df + int(problem.intercept)) / total
        shift = at.score * reach / (1 - jnp.minimum(reach * curvature, MOST_LEVERAGE))
        return residual + jnp.where(problem.weights > 0, shift, 0)

    @abc.abstractmethod
    def loss(self, parameter: Scalar) -> Loss:
        """Return the loss for this parameter of the noise."""

    def null_parameter(self) -> Scalar:
        """Return the parameter for a fit with no variables."""
        return self.known

    def unit(self, parameter: Scalar) -> Scalar:
        """Return the standard deviation of the noise in a row of working weight 1."""
        return parameter

    @abc.abstractmethod
    def working_weights(self, problem: Problem, residual: Rows) -> Rows:
        """Return the weights of the least squares that stands for the loss near these residuals."""

    @abc.abstractmethod
    def score_held_out(self, problem: Problem, held_out: Rows) -> HeldOutScore:
        """Judge the fit that has these held-out residuals."""

    def updated(self, problem: Problem, held_out: Rows) -> Self:
        """Return the model that the held-out residuals of the chosen fit suggest."""
        return self


class HeavyTails(Noise):
    """The noise in numbers, for Huber's loss.

    The parameter is its scale, which is lowered for heavy tails and for ties.
    A narrower loss is more efficient for heavy tails. With ties in y it keeps the fit near the
    value that most rows have.
    """

    counted: Bool[Array, " n"]
    """The rows that the scale is taken from: all, unless much of y is one value."""
    for_ties: Scalar
    for_tails: Scalar

    reweightings: ClassVar[int] = 1
    steps_per_octave: ClassVar[int] = 4
    """Scales are rounded to such steps, so that small changes in y leave them as they are."""
    ordinary: ClassVar[float] = 2.5
    """Normal noise stays within so many scales in 99 rows of 100."""
    caps: ClassVar[tuple[float, float]] = 4.0, 10.0
    """No row costs more than one at so many scales, in the first round and in later ones."""
    log_likelihood_factor: ClassVar[float] = 0.55
    """The log of the mean loss times this moves as a log-likelihood does."""
    normal_tail: ClassVar[float] = 0.02
    """The share of normal rows that are not `ordinary` is seldom more than this."""
    narrowing: ClassVar[float] = 3.0
    narrowest: ClassVar[float] = 0.6
    """Huber's constant falls by `narrowing` times the excess of that share, down to this part of
    it. So Cauchy noise gets about 0.7."""

    def _rounded(self, scale: Scalar) -> Scalar:
        return to_ladder(scale, self.steps_per_octave)

    @staticmethod
    def of(problem: Problem) -> "HeavyTails":
        """Return the model before anything is fitted."""
        counted = problem.untied > 0
        for_ties = jnp.sqrt(1 - jnp.sum(jnp.where(counted, 0, problem.share)))
        unknown = jnp.full_like(for_ties, jnp.nan)
        return HeavyTails(unknown, counted, for_ties, jnp.ones_like(for_ties))

    @property
    def parameter(self) -> Scalar:
        """The parameter for the scale that is known."""
        return self._rounded(self.known * self.for_ties * self.for_tails)

    def loss(self, parameter: Scalar) -> SmoothLoss:
        return Huber(HUBER * parameter)

    def null_parameter(self) -> Scalar:
        return self._rounded(self.for_ties)

    def unit(self, parameter: Scalar) -> Scalar:
        return self._rounded(parameter / (self.for_ties * self.for_tails))

    def working_weights(self, problem: Problem, residual: Rows) -> Rows:
        return expansion(problem, residual).safe_curvature

    def _centre_and_scale(
        self, problem: Problem, residual: Rows, weights: Rows
    ) -> tuple[Scalar, Scalar]:
        """Return the median of the residuals and their scale about it.

        Outliers on one side move that median less than they move the fit.
        """
        counted = jnp.where(self.counted, weights, 0)
        counted = jnp.where(jnp.any(counted > 0), counted, weights)

        def next_median(values: Rows, weights: Rows) -> tuple[Rows, Scalar]:
            middle = median(values, weights)
            return varying(jnp.abs(values - middle * float(problem.intercept))), middle

        both = jnp.stack([weights, counted])
        centre, deviation = lax.scan(next_median, varying(residual), both)[1]
        scale = jnp.maximum(MAD_TO_SIGMA * deviation, LEAST_SCALE)
        return centre * float(problem.intercept), scale

    def score_held_out(self, problem: Problem, held_out: Rows) -> HeldOutScore:
        """The log of the mean of Huber's loss, capped.

        Until the scale is known each fit has its own, and this is like a τ-scale (Yohai and Zamar
        1988). After that all have the same, or the chance in a median would choose among them.
        """
        centre, spread = self._centre_and_scale(problem, held_out, problem.weights)
        first = jnp.isnan(self.known)
        size = jnp.abs(held_out - jnp.where(first, centre, 0))
        clipped = jnp.minimum(size, self.ordinary * spread)
        winsorized = jnp.sqrt(jnp.sum(problem.share * clipped**2))
        scale = jnp.where(first, jnp.maximum(winsorized, spread / 2), self.known)
        size = jnp.minimum(size, jnp.where(first, self.caps[0] * scale, self.caps[1] * scale))
        mean = jnp.sum(problem.share * Huber(HUBER * self.for_tails * scale).profile(size))
        parameter = self._rounded(jnp.fmax(spread, self.known) * self.for_ties * self.for_tails)
        least = Ulps.expression * epsilon(mean)
        error = self.log_likelihood_factor * jnp.log(jnp.maximum(mean, least))
        return HeldOutScore(error, parameter, mean <= least)

    def updated(self, problem: Problem, held_out: Rows) -> Self:
        centre, scale = self._centre_and_scale(problem, held_out, problem.weights)
        size = jnp.abs(held_out - centre) / scale
        tail = jnp.sum(jnp.where((size > self.ordinary) & (size < self.caps[1]), problem.share, 0))
        for_tails = jnp.clip(1 - self.narrowing * (tail - self.normal_tail), self.narrowest, 1)
        return replace(self, known=scale, for_tails=for_tails)


class _Labels(Noise):
    """A likelihood of the labels. The parameter is the share of them that was switched."""

    reweightings: ClassVar[int] = 4
    least_precision: ClassVar[float] = 1e-2  # Separated classes would drive the slopes on and on.
    l1_ratio: ClassVar[float] = SLIGHT_RIDGE

    def null_parameter(self) -> Scalar:
        return jnp.nan_to_num(self.known)

    def unit(self, parameter: Scalar) -> Scalar:
        return jnp.ones_like(parameter)

    def working_weights(self, problem: Problem, residual: Rows) -> Rows:
        return jnp.maximum(expansion(problem, residual).curvature, _LEAST_CURVATURE)

    def score_held_out(self, problem: Problem, held_out: Rows) -> HeldOutScore:
        error = problem.residual_loss.value(held_out, problem.weights)
        return HeldOutScore(error, self.null_parameter(), jnp.bool_(False))


class KnownLabels(_Labels):
    """A likelihood of the labels that has nothing to estimate."""

    given: SmoothLoss

    def loss(self, parameter: Scalar) -> SmoothLoss:
        return self.given


class WrongLabels(_Labels):
    """Logistic regression with some switched labels."""

    rates: ClassVar = 0, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.125, 0.15, 0.2, 0.25, 0.3
    """These shares of switched labels are compared."""
    slopes: ClassVar = 1, 1.4, 2, 3, 5
    """Each gets the best of these multiples of the fit, which wrong labels make too flat."""
    rate_price: ClassVar[float] = 2.0
    """A rate must gain so much log-likelihood, so that clean labels keep the rate 0."""

    def loss(self, parameter: Scalar) -> SmoothLoss:
        return NoisyLogistic(parameter)

    def updated(self, problem: Problem, held_out: Rows) -> Self:
        margin = jnp.where(problem.weights > 0, 1 - problem.y * held_out, 0)
        rates = jnp.asarray(self.rates, margin.dtype)

        def deviance(rate: Scalar) -> Scalar:
            margins = jnp.asarray(self.slopes, margin.dtype)[:, None] * margin[None]
            losses = NoisyLogistic(rate).profile(margins) - jnp.log1p(-rate)
            return jnp.min(dot(losses, problem.weights)) + jnp.where(rate > 0, self.rate_price, 0)

        return replace(self, known=rates[lax.argmin(lax.map(deviance, rates), 0, jnp.uint32)])


class Deviances(Noise):
    """The noise in counts or amounts: that of the variance function, times a dispersion.

    The parameter is the root of that multiple. If the loss has a dispersion to estimate, each round
    renews it, and `known` is the loss's `variation`.
    """

    given: LogLinkLoss
    typical: Scalar

    reweightings: ClassVar[int] = 4
    least_precision: ClassVar[float] = 1e-2  # A cell of zeros would drive its slope on and on.
    l1_ratio: ClassVar[float] = SLIGHT_RIDGE
    cap: ClassVar[float] = 5.0
    """Under a robust loss, no row costs a fit more than one at so many scales of the deviances."""
    rough_tol: ClassVar[float] = 1e-2
    """A round finds the variation to within this part of it."""
    least_part: ClassVar[float] = 0.6
    """The last solve's own residuals may lower the variation to this part, as they can overfit."""

    @property
    def curvature(self) -> Scalar:
        return self.typical

    def held_out(self, problem: Problem, residual: Rows, df: Scalar) -> Rows:
        """Take all rows to be predicted from the others with the same variance v.

        Curvatures w are means here, which can differ a thousandfold. Leverages in proportion to
        them would reach 1 in the largest counts, and every fit would seem to predict those badly.
        So v is where the leverages v·w / (1 + v·w) add up to the degrees of freedom.
        """
        at, weights = expansion(problem, residual), problem.weights
        curvature = jnp.maximum(at.curvature, 0)
        most = MOST_LEVERAGE * jnp.sum(jnp.where(curvature > 0, weights, 0))
        used = jnp.minimum(df + int(problem.intercept), most)

        def excess(variance: Scalar) -> tuple[Scalar, Scalar]:
            rest = 1 / (1 + variance * curvature)
            mass = weights * curvature * rest
            return variance * jnp.sum(mass) - used, jnp.sum(mass * rest)

        # The sum is concave in v, so Newton's steps rise to the root from this lower bound.
        least = divide(used, jnp.sum(weights * curvature))
        variance = find_root(excess, least, (0, huge(least)), epsilon(least) ** 0.5 * least)
        return residual + jnp.where(weights > 0, variance * at.score, 0)

    def loss(self, parameter: Scalar) -> Loss:
        return self.given

    def null_parameter(self) -> Scalar:
        return jnp.sqrt(self.given.least_dispersion * jnp.ones_like(self.known))

    def updated(self, problem: Problem, held_out: Rows) -> Self:
        if not (isinstance(loss := self.given, DispersedLoss) and loss.estimates_dispersion):
            return self
        tol = jnp.full_like(self.known, self.rough_tol)
        loss = loss.settled_on(problem.y, held_out, problem.weights, tol).prepared()

        typical = loss.typical_curvature(problem.y, problem.weights)
        return replace(self, known=loss.variation, given=loss, typical=typical)

    def for_last_solve(self, loss: Loss) -> Loss:
        """Return the given loss, with any dispersion that the held-out residuals have shown."""
        if not (isinstance(loss, DispersedLoss) and loss.estimates_dispersion):
            return loss
        return loss.with_variation(self.known).at_least(self.least_part)

    def working_weights(self, problem: Problem, residual: Rows) -> Rows:
        rows = self.given.of_residuals(problem.y, problem.intercept)
        trust = rows.row_weights(residual, self.known, problem.weights)
        curvature = self.given.fisher_weights(rows.means(residual))
        return jnp.maximum(curvature * trust, _LEAST_CURVATURE)

    def score_held_out(self, problem: Problem, held_out: Rows) -> HeldOutScore:
        """Score by the mean deviance, and by its log where the dispersion is above its floor."""
        rows = self.given.of_residuals(problem.y, problem.intercept)
        floor = self.given.least_dispersion
        deviance = rows.deviances(jnp.where(problem.weights > 0, held_out, 0))
        if self.given.robust:
            dispersion = rows.robust_dispersion(held_out, problem.weights)
            deviance = jnp.minimum(deviance, self.cap**2 * dispersion)
        mean = jnp.sum(problem.share * deviance)
        error = jnp.where(mean > floor, jnp.log(mean / floor), mean / floor - 1) / 2
        return HeldOutScore(error, jnp.sqrt(jnp.maximum(mean, floor)), mean <= epsilon(mean))


def noise_for(problem: Problem, chooses_rate: bool) -> Noise:
    """Return the model of the noise for the family of y, before anything is fitted."""
    loss, one = problem.loss, jnp.ones((), problem.y.dtype)
    if loss.family is ResponseFamily.numbers:
        return HeavyTails.of(problem)
    if loss.family is ResponseFamily.labels:
        return WrongLabels(one * jnp.nan) if chooses_rate else KnownLabels(0 * one, loss)  # pyright: ignore[reportArgumentType]
    assert isinstance(loss, LogLinkLoss)
    known = loss.variation if isinstance(loss, DispersedLoss) else one
    return Deviances(known, loss.prepared(), loss.typical_curvature(problem.y, problem.weights))
