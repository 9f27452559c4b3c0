"""What the default fit assumes about the noise, for each family of y.

Each model gives the loss to minimize, which has one hyperparameter: the *level* of the noise. It
estimates that from held-out residuals, and scores a fit by them.
"""

import abc
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ...backend.arrays import Flag, Rows, Scalar
from ...backend.control_flow import while_loop
from ...backend.sharding import varying
from ...linalg.arithmetic import divide, epsilon
from ...linalg.quantiles import MAD_TO_SIGMA, median
from ...linalg.sums import dot
from ...losses import CountRows, Expansion, Huber, Loss, NoisyLogistic, Rowwise, SmoothLoss
from ...problem.linear import Problem
from ...selection.criteria import LEAST_SCALE
from ..diagnosis import robust_dispersion

MOST_LEVERAGE = 0.95  # Of one row, in the approximation of its held-out residual.
_DELTA = 1.345  # Huber's constant, in scales.
_STEPS_PER_OCTAVE = 4  # Scales are rounded to these, so that small changes in y leave them fixed.
_ORDINARY = 2.5  # In scales. Normal noise stays within it in 99 rows of 100.

_FIRST_CAP, _CAP = (
    4.0,
    10.0,
)  # In scales, in the first and later rounds. No row costs a fit more.
_NATS = 0.55  # The log of the mean loss times this moves as a log-likelihood does.

_NORMAL_TAIL = 0.02  # The share of normal rows that are not ordinary is seldom more.
_NARROWING, _NARROWEST = 3.0, 0.6  # So Cauchy noise gets about 0.7 of Huber's constant.
_RATES = np.array([0, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.125, 0.15, 0.2, 0.25, 0.3])
_SLOPES = np.array([1, 1.4, 2, 3, 5])  # A fit that ignores wrong labels is flatter than the truth.
_RATE_PRICE = 2.0  # In log-likelihood. It keeps plain logistic regression for clean labels.
_LEAST_CURVATURE = 1e-4  # It bounds a Newton step where the classes are separated.
_DEVIANCE_CAP = 5.0  # In scales of the deviance residuals.
_LEAST_WEIGHT = 1e-4  # It bounds a Newton step in a cell that has only zeros.
_ROUGH = 1e-3  # The relative step at which the variance of a prediction is taken as found.


class HeldOutScore(NamedTuple):
    """Of a fit."""

    error: Scalar
    """The mean negative log-likelihood of held-out rows, up to a constant."""
    level: Scalar
    """That which its residuals suggest."""
    exact: Flag
    """Whether they are only rounding errors."""


def expansion(problem: Problem, residual: Rows) -> Expansion:
    """Of the problem's loss, which is smooth."""
    return problem.loss_as(Rowwise).expand(jnp.where(problem.weights > 0, residual, 0))


def held_out_residuals(problem: Problem, residual: Rows, df: Scalar) -> Rows:
    """About what each residual would be, had one copy of its row been left out.

    It is one Newton step, with the fit's `df` shared among the rows by their curvature
    (Rad and Maleki 2020; Bellec and Shen 2022). For least squares that is generalized
    cross-validation. It takes no random folds, so the order of the rows does not matter.
    """
    at = expansion(problem, residual)
    curvature = jnp.maximum(at.curvature, 0)
    total = jnp.maximum(jnp.sum(problem.weights * curvature), epsilon(residual))
    reach = (df + int(problem.intercept)) / total
    shift = at.score * reach / (1 - jnp.minimum(reach * curvature, MOST_LEVERAGE))
    return residual + jnp.where(problem.weights > 0, shift, 0)


class Noise(eqx.Module):
    """A model of the noise in a standardized problem."""

    known: Scalar
    """The scale or the rate that the last round has found, and NaN in the first."""

    reweightings: ClassVar[int]
    """How many weighted least-squares fits take one fit's row weights near to another's."""
    least_precision: ClassVar[float] = 0.0
    """Of the normal prior on a standardized coefficient that a ridge penalty stands for."""
    l1_ratio: ClassVar[float] = 1.0
    """Of the sparse penalties."""

    @property
    def curvature(self) -> Scalar | float:
        """That of the loss in a standardized column, to which SCAD's concavity is matched."""
        return 1.0

    def held_out(self, problem: Problem, residual: Rows, df: Scalar) -> Rows:
        """The residuals of rows that are left out, for a fit with these degrees of freedom."""
        return held_out_residuals(problem, residual, df)

    @abc.abstractmethod
    def loss(self, level: Scalar) -> Loss:
        """The loss for this level."""

    @abc.abstractmethod
    def null_level(self) -> Scalar:
        """For a fit with no variables."""

    @abc.abstractmethod
    def unit(self, level: Scalar) -> Scalar:
        """The standard deviation of the noise in a row of working weight 1."""

    @abc.abstractmethod
    def working_weights(self, problem: Problem, residual: Rows) -> Rows:
        """For the least-squares problem that stands for the problem's loss near these residuals."""

    @abc.abstractmethod
    def score_held_out(self, problem: Problem, held_out: Rows) -> HeldOutScore:
        """Judge the fit that has these held-out residuals."""

    @abc.abstractmethod
    def updated(self, problem: Problem, held_out: Rows) -> Self:
        """The model that the held-out residuals of the chosen fit suggest."""


def _rounded(scale: Scalar) -> Scalar:
    return jnp.exp2(jnp.round(_STEPS_PER_OCTAVE * jnp.log2(scale)) / _STEPS_PER_OCTAVE)


class HeavyTails(Noise):
    """The level is the scale of the noise, less for heavy tails and for ties in y.

    A narrower loss is more efficient for the first, and for the second keeps the fit near the
    value that most rows have.
    """

    counted: Bool[Array, " n"]
    """The rows that the scale is taken from: all, unless much of y is one value."""
    for_ties: Scalar
    for_tails: Scalar

    reweightings: ClassVar[int] = 1

    @staticmethod
    def of(problem: Problem) -> "HeavyTails":
        """Before anything is fitted."""
        counted = problem.untied > 0
        for_ties = jnp.sqrt(1 - jnp.sum(jnp.where(counted, 0, problem.share)))
        return HeavyTails(
            jnp.full_like(for_ties, jnp.nan), counted, for_ties, jnp.ones_like(for_ties)
        )

    @property
    def level(self) -> Scalar:
        """That for the scale that is known."""
        return _rounded(self.known * self.for_ties * self.for_tails)

    def loss(self, level: Scalar) -> SmoothLoss:
        return Huber(_DELTA * level)

    def null_level(self) -> Scalar:
        return _rounded(self.for_ties)

    def unit(self, level: Scalar) -> Scalar:
        return _rounded(level / (self.for_ties * self.for_tails))

    def working_weights(self, problem: Problem, residual: Rows) -> Rows:
        return expansion(problem, residual).safe_curvature

    def _centre_and_scale(
        self, problem: Problem, residual: Rows, weights: Rows
    ) -> tuple[Scalar, Scalar]:
        """Outliers on one side move the median of the residuals less than they move the fit."""
        counted = jnp.where(self.counted, weights, 0)
        counted = jnp.where(jnp.any(counted > 0), counted, weights)

        def next_median(values: Rows, weights: Rows) -> tuple[Rows, Scalar]:
            middle = median(values, weights)
            return varying(jnp.abs(values - middle * float(problem.intercept))), middle

        centre, deviation = lax.scan(next_median, varying(residual), jnp.stack([weights, counted]))[
            1
        ]
        scale = jnp.maximum(MAD_TO_SIGMA * deviation, LEAST_SCALE)
        return centre * float(problem.intercept), scale

    def score_held_out(self, problem: Problem, held_out: Rows) -> HeldOutScore:
        """The log of the mean of Huber's loss, capped.

        Until the scale is known each fit has its own, and this is like a τ-scale (Yohai and Zamar
        1988). After that all have the same, or the chance in a median would choose among them.
        """
        centre, own = self._centre_and_scale(problem, held_out, problem.weights)
        first = jnp.isnan(self.known)
        size = jnp.abs(held_out - jnp.where(first, centre, 0))
        winsorized = jnp.sqrt(jnp.sum(problem.share * jnp.minimum(size, _ORDINARY * own) ** 2))
        scale = jnp.where(first, jnp.maximum(winsorized, own / 2), self.known)
        size = jnp.minimum(size, jnp.where(first, _FIRST_CAP * scale, _CAP * scale))
        mean = jnp.sum(problem.share * Huber(_DELTA * self.for_tails * scale).profile(size))
        level = _rounded(jnp.fmax(own, self.known) * self.for_ties * self.for_tails)
        rounding = 10 * epsilon(mean)
        return HeldOutScore(_NATS * jnp.log(jnp.maximum(mean, rounding)), level, mean <= rounding)

    def updated(self, problem: Problem, held_out: Rows) -> Self:
        centre, scale = self._centre_and_scale(problem, held_out, problem.weights)
        size = jnp.abs(held_out - centre) / scale
        tail = jnp.sum(jnp.where((size > _ORDINARY) & (size < _CAP), problem.share, 0))
        for_tails = jnp.clip(1 - _NARROWING * (tail - _NORMAL_TAIL), _NARROWEST, 1)
        return replace(self, known=scale, for_tails=for_tails)


class _Labels(Noise):
    """A likelihood of the labels. The level is the share of them that was switched."""

    reweightings: ClassVar[int] = 4
    least_precision: ClassVar[float] = 1e-2  # Separated classes would drive the slopes on and on.
    l1_ratio: ClassVar[float] = 0.999

    def null_level(self) -> Scalar:
        return jnp.nan_to_num(self.known)

    def unit(self, level: Scalar) -> Scalar:
        return jnp.ones_like(level)

    def working_weights(self, problem: Problem, residual: Rows) -> Rows:
        return jnp.maximum(expansion(problem, residual).curvature, _LEAST_CURVATURE)

    def score_held_out(self, problem: Problem, held_out: Rows) -> HeldOutScore:
        error = problem.residual_loss.value(held_out, problem.weights)
        return HeldOutScore(error, self.null_level(), jnp.bool_(False))


class KnownLabels(_Labels):
    """One that has nothing to estimate."""

    given: SmoothLoss

    def loss(self, level: Scalar) -> SmoothLoss:
        return self.given

    def updated(self, problem: Problem, held_out: Rows) -> Self:
        return self


class WrongLabels(_Labels):
    """Logistic regression with some switched labels."""

    def loss(self, level: Scalar) -> SmoothLoss:
        return NoisyLogistic(level)

    def updated(self, problem: Problem, held_out: Rows) -> Self:
        margin = jnp.where(problem.weights > 0, 1 - problem.y * held_out, 0)
        rates = jnp.asarray(_RATES, margin.dtype)

        def deviance(rate: Scalar) -> Scalar:
            margins = jnp.asarray(_SLOPES, margin.dtype)[:, None] * margin[None]
            losses = NoisyLogistic(rate).profile(margins) - jnp.log1p(-rate)
            return jnp.min(dot(losses, problem.weights)) + jnp.where(rate > 0, _RATE_PRICE, 0)

        return replace(self, known=rates[lax.argmin(lax.map(deviance, rates), 0, jnp.uint32)])


def _prediction_variance(curvature: Rows, weights: Rows, df: Scalar) -> Scalar:
    """The v at which the leverages v·w / (1 + v·w), for the curvatures w, add up to `df`.

    Their sum is concave in v, so Newton's steps rise to it from zero.
    """
    df = jnp.minimum(df, MOST_LEVERAGE * jnp.sum(jnp.where(curvature > 0, weights, 0)))

    def newton_step(state: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        rest = 1 / (1 + state[0] * curvature)
        mass = weights * curvature * rest
        step = divide(df - state[0] * jnp.sum(mass), jnp.sum(mass * rest))
        return state[0] + step, step

    start = jnp.zeros_like(df), jnp.ones_like(df)
    return while_loop(lambda state: state[1] > _ROUGH * state[0], newton_step, start)[0]


class Counts(Noise):
    """The level is the root of the dispersion, and at least 1. The loss does not depend on it."""

    given: Loss
    typical: Scalar

    reweightings: ClassVar[int] = 4
    least_precision: ClassVar[float] = 1e-2  # A cell of zeros would drive its slope on and on.
    l1_ratio: ClassVar[float] = 0.999

    @staticmethod
    def of(problem: Problem) -> "Counts":
        """The loss has no number to estimate, so one round is enough."""
        typical = problem.loss.typical_curvature(problem.y, problem.weights)
        return Counts(jnp.ones_like(typical), problem.loss.prepared(), typical)

    @property
    def curvature(self) -> Scalar:
        return self.typical

    def held_out(self, problem: Problem, residual: Rows, df: Scalar) -> Rows:
        """All rows are taken to be predicted from the others with the same variance.

        Curvatures are means here, which can differ a thousandfold. Leverages in proportion to them
        would reach 1 in the largest counts, and every fit would seem to predict those badly.
        """
        at, used = expansion(problem, residual), df + int(problem.intercept)
        variance = _prediction_variance(jnp.maximum(at.curvature, 0), problem.weights, used)
        return residual + jnp.where(problem.weights > 0, variance * at.score, 0)

    def loss(self, level: Scalar) -> Loss:
        return self.given

    def null_level(self) -> Scalar:
        return jnp.ones_like(self.known)

    def unit(self, level: Scalar) -> Scalar:
        return level

    def _rows(self, problem: Problem) -> CountRows:
        return replace(problem, loss=self.given).loss_as(CountRows)

    def working_weights(self, problem: Problem, residual: Rows) -> Rows:
        rows = self._rows(problem)
        weight = rows.means(residual) * rows.row_weights(residual, self.known, problem.weights)
        return jnp.maximum(weight, _LEAST_WEIGHT)

    def _deviances(self, problem: Problem, residual: Rows) -> tuple[Rows, Scalar]:
        """Of each row, and a dispersion that outliers cannot raise."""
        deviance = self._rows(problem).deviances(jnp.where(problem.weights > 0, residual, 0))
        return deviance, robust_dispersion(deviance, problem.weights)

    def score_held_out(self, problem: Problem, held_out: Rows) -> HeldOutScore:
        """Above a mean deviance of 1 the dispersion is unknown, and so its log counts."""
        deviance, dispersion = self._deviances(problem, held_out)
        if self.given.robust:
            deviance = jnp.minimum(deviance, _DEVIANCE_CAP**2 * dispersion)
        mean = jnp.sum(problem.share * deviance)
        error = jnp.where(mean > 1, jnp.log(mean), mean - 1) / 2
        return HeldOutScore(error, jnp.sqrt(jnp.maximum(mean, 1)), mean <= epsilon(mean))

    def updated(self, problem: Problem, held_out: Rows) -> Self:
        return self
