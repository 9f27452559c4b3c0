"""What the default fit assumes about the noise, for numbers and for labels.

Each model gives the loss to minimize, which has one hyperparameter: the *level* of the noise. It
estimates that from held-out residuals, scores a fit by them, and says which rows agree with it.
"""

import abc
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ...linalg.products import dot, epsilon
from ...linalg.sorting import MAD_TO_SIGMA, median
from ...linalg.types import Rows, Scalar
from ...losses import Expansion, Huber, NoisyLogistic, Rowwise, SmoothLoss
from ...problem import Problem
from ..criteria import LEAST_SCALE
from .leverage import Leverage

_MOST_LEVERAGE = 0.95  # Of one row, in the approximation of its held-out residual.

_DELTA = 1.345  # Huber's constant, in scales.
_FIRST_CAP, _CAP = 4.0, 10.0  # In scales, before and after screening. No row costs a fit more.
_NATS = 0.55  # The log of the mean loss times this moves as a log-likelihood does.
_STEPS_PER_OCTAVE = 4  # The scale is rounded to these, so that small changes in y leave it fixed.
_CUTOFF = 5.0  # In scales. Normal noise never gets there, and Student's t₃ in one row of 100.
_FAR_CUTOFF = 3.5  # A row that is far in X can do more harm.
_FEW_ROWS = 15  # The cutoffs widen by this over the degrees of freedom, as the scale is uncertain.
_RELATIVE_NOISE = 0.1  # A large y may be off by this part of its size, as in real data.
_ISOLATED = 4.0  # A row with this many times the mean leverage fixes its own fitted value.
_GOOD_ODDS = 2.0  # The log of the prior odds that a far row is a good leverage point.
_TAIL = 2.5, 10.0  # In scales. Rows between show a heavy tail, and those beyond are gross errors.
_NORMAL_TAIL = 0.02  # The share of normal rows in there is seldom more.
_NARROWING, _NARROWEST = 3.0, 0.6  # So Cauchy noise gets about 0.7 of Huber's constant.

_RATES = np.array([0, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.125, 0.15, 0.2, 0.25, 0.3])
_SLOPES = np.array([1, 1.4, 2, 3, 5])  # A fit that ignores wrong labels is flatter than the truth.
_RATE_PRICE = 2.0  # In log-likelihood. It keeps plain logistic regression for clean labels.
_LEAST_CURVATURE = 1e-4  # It bounds a Newton step where the classes are separated.
_WRONG_MARGIN = -3.0  # The fit gives such a label a chance of 5%.


class Appraisal(NamedTuple):
    """Of a fit."""

    error: Scalar
    """The mean negative log-likelihood of held-out rows, up to a constant."""
    level: Scalar
    """That which its residuals suggest."""


class Uncertainty(NamedTuple):
    """The variance of each row's prediction from the other rows, over that of the noise."""

    chosen: Rows
    """By the fit that was chosen."""
    dense: Rows
    """By the best ridge fit, which knows of all columns."""


class Prediction(NamedTuple):
    """How the fit of the kept rows suits every row."""

    kept: Rows
    """The weights that it had."""
    residual: Rows
    held_out: Rows
    variance: Uncertainty
    freedom: Scalar
    """The residual degrees of freedom."""


def _expansion(problem: Problem, residual: Rows) -> Expansion:
    loss = problem.residual_loss
    assert isinstance(loss, Rowwise)
    return loss.expand(jnp.where(problem.weights > 0, residual, 0))


def held_out_residuals(problem: Problem, residual: Rows, freedom: Scalar) -> Rows:
    """About what each residual would be, had one copy of its row been left out.

    It is one Newton step, with the fit's `freedom` shared among the rows by their curvature
    (Rad and Maleki 2020; Bellec and Shen 2022). For least squares that is generalized
    cross-validation. It takes no random folds, so the order of the rows does not matter.
    """
    at = _expansion(problem, residual)
    curvature = jnp.maximum(at.curvature, 0)
    total = jnp.maximum(jnp.sum(problem.weights * curvature), epsilon(residual))
    reach = (freedom + int(problem.intercept)) / total
    shift = at.score * reach / (1 - jnp.minimum(reach * curvature, _MOST_LEVERAGE))
    return residual + jnp.where(problem.weights > 0, shift, 0)


def exact_error(like: Array) -> float:
    """The `Appraisal.error` of a regression whose residuals are rounding errors."""
    return float(np.log(10 * epsilon(like)) * _NATS)


class Noise(eqx.Module):
    """A model of the noise in a standardized problem."""

    known: Scalar
    """The scale or the rate that a screening of the rows has found, and NaN before the first."""

    reweightings: ClassVar[int]
    """How many weighted least-squares fits take one fit's row weights near to another's."""

    @abc.abstractmethod
    def loss(self, level: Scalar) -> SmoothLoss:
        """The loss for this level."""

    @abc.abstractmethod
    def null_level(self) -> Scalar:
        """For a fit with no variables."""

    @abc.abstractmethod
    def refit_level(self, level: Scalar) -> Scalar:
        """For a fit that was chosen at this level, once the rows have been screened again."""

    @abc.abstractmethod
    def unit(self, level: Scalar) -> Scalar:
        """The standard deviation of the noise in a row of working weight 1."""

    @abc.abstractmethod
    def working_weights(self, problem: Problem, residual: Rows) -> Rows:
        """For the least-squares problem that stands for the problem's loss near these residuals."""

    @abc.abstractmethod
    def appraise(self, problem: Problem, held_out: Rows) -> Appraisal:
        """Judge the fit that has these held-out residuals."""

    @abc.abstractmethod
    def first_rows(self, problem: Problem, leverage: Leverage) -> Bool[Array, " n"]:
        """Those that the first fit rests on."""

    @abc.abstractmethod
    def screen(
        self, problem: Problem, far: Bool[Array, " n"], fit: Prediction
    ) -> tuple[Bool[Array, " n"], Self]:
        """The rows that agree with the fit, and the model that they suggest. `problem` has all."""


class HeavyTails(Noise):
    """Huber's loss, without the rows that lie many scales off.

    The level is the scale of the noise, less for heavy tails and ties. A narrower loss is more
    efficient for the first, and for the second keeps the fit near the value that most rows have.
    """

    counted: Bool[Array, " n"]
    """The rows that the scale is taken from: all, unless much of y is one value."""
    for_ties: Scalar
    for_tails: Scalar

    reweightings: ClassVar[int] = 1

    @staticmethod
    def of(problem: Problem) -> "HeavyTails":
        counted = problem.untied > 0
        tied = jnp.sum(jnp.where(counted, 0, problem.share))
        return HeavyTails(jnp.full_like(tied, jnp.nan), counted, 1 - tied, jnp.ones_like(tied))

    def loss(self, level: Scalar) -> SmoothLoss:
        return Huber(_DELTA * level)

    def null_level(self) -> Scalar:
        return _rounded(self.for_ties)

    def refit_level(self, level: Scalar) -> Scalar:
        return level  # A narrower loss would make the same λ shrink more.

    def unit(self, level: Scalar) -> Scalar:
        return _rounded(level / (self.for_ties * self.for_tails))

    def working_weights(self, problem: Problem, residual: Rows) -> Rows:
        return _expansion(problem, residual).safe_curvature

    def _centre_and_scale(
        self, problem: Problem, residual: Rows, weights: Rows
    ) -> tuple[Scalar, Scalar]:
        """Outliers on one side move the median of the residuals less than they move the fit."""
        centre = median(residual, weights) if problem.intercept else jnp.zeros_like(self.known)
        counted = jnp.where(self.counted, weights, 0)
        counted = jnp.where(jnp.any(counted > 0), counted, weights)
        scale = MAD_TO_SIGMA * median(jnp.abs(residual - centre), counted)
        return centre, jnp.maximum(scale, LEAST_SCALE)

    def appraise(self, problem: Problem, held_out: Rows) -> Appraisal:
        """The log of the mean of Huber's loss, capped.

        Until the scale is known each fit has its own, and this is a τ-scale (Yohai and Zamar
        1988). After that all have the same, or the chance in a median would choose among them.
        """
        centre, own = self._centre_and_scale(problem, held_out, problem.weights)
        first = jnp.isnan(self.known)
        scale, cap = jnp.where(first, own, self.known), jnp.where(first, _FIRST_CAP, _CAP)
        size = jnp.minimum(jnp.abs(held_out - jnp.where(first, centre, 0)), cap * scale)
        mean = jnp.sum(problem.share * Huber(_DELTA * self.for_tails * scale).profile(size))
        level = _rounded(jnp.fmax(own, self.known) * self.for_ties * self.for_tails)
        return Appraisal(jnp.maximum(_NATS * jnp.log(mean), exact_error(mean)), level)

    def first_rows(self, problem: Problem, leverage: Leverage) -> Bool[Array, " n"]:
        return ~leverage.outer

    def screen(
        self, problem: Problem, far: Bool[Array, " n"], fit: Prediction
    ) -> tuple[Bool[Array, " n"], Self]:
        """Each row is measured by its own noise and the uncertainty of its prediction.

        Any y would agree with a prediction that is uncertain enough. So a far row with such a one
        also has to be explained better by the fit than by the spread of all y.
        """
        kept, (variance, dense) = fit.kept, fit.variance
        centre, scale = self._centre_and_scale(
            problem, fit.held_out, jnp.where(far, kept, problem.weights)
        )
        typical, typical_dense = (
            jnp.sum(kept * jnp.minimum(v, 1)) / jnp.sum(kept) for v in fit.variance
        )
        isolated = dense > jnp.maximum(_ISOLATED * typical_dense, 1)
        alone = isolated & (kept > 0) & (variance > typical)
        residual = jnp.where(alone, fit.residual * (1 + variance), fit.held_out) - centre

        y = problem.y - problem.location()[0]
        explained = jnp.maximum(jnp.minimum(jnp.abs(y), jnp.sign(y) * (y - residual)), 0)
        noise = jnp.hypot(scale, _RELATIVE_NOISE * explained)
        own = jnp.hypot(noise, scale * jnp.sqrt(jnp.maximum(variance - typical, 0)))
        z = jnp.abs(residual) / (own * (1 + _FEW_ROWS / jnp.maximum(fit.freedom, 1)))
        # The log-density of y given the fit, less that of Student's t₃ for y alone.
        odds = -z * z / 2 - jnp.log(jnp.hypot(noise, scale * jnp.sqrt(dense)))
        odds += 4 * jnp.log(jnp.hypot(1.0, y / 3**0.5))
        confirmed = (z < _FAR_CUTOFF) & (~isolated | (odds + _GOOD_ODDS > 0))
        size = jnp.abs(residual) / scale
        tail = jnp.sum(jnp.where(~far & (size > _TAIL[0]) & (size < _TAIL[1]), problem.share, 0))
        for_tails = jnp.clip(1 - _NARROWING * (tail - _NORMAL_TAIL), _NARROWEST, 1)
        rows = jnp.where(far | isolated, confirmed, z < _CUTOFF)
        return rows, replace(self, known=scale, for_tails=for_tails)


def _rounded(scale: Scalar) -> Scalar:
    return jnp.exp2(jnp.round(_STEPS_PER_OCTAVE * jnp.log2(scale)) / _STEPS_PER_OCTAVE)


class _Labels(Noise):
    """A likelihood of the labels. The level is the share of them that was switched."""

    reweightings: ClassVar[int] = 4

    def null_level(self) -> Scalar:
        return jnp.nan_to_num(self.known)

    def refit_level(self, level: Scalar) -> Scalar:
        return self.null_level()

    def unit(self, level: Scalar) -> Scalar:
        return jnp.ones_like(level)

    def working_weights(self, problem: Problem, residual: Rows) -> Rows:
        return jnp.maximum(_expansion(problem, residual).curvature, _LEAST_CURVATURE)

    def appraise(self, problem: Problem, held_out: Rows) -> Appraisal:
        return Appraisal(problem.residual_loss.value(held_out, problem.weights), self.null_level())


class KnownLabels(_Labels):
    """One that has nothing to estimate, on all rows."""

    given: SmoothLoss

    def loss(self, level: Scalar) -> SmoothLoss:
        return self.given

    def first_rows(self, problem: Problem, leverage: Leverage) -> Bool[Array, " n"]:
        return problem.weights > 0

    def screen(
        self, problem: Problem, far: Bool[Array, " n"], fit: Prediction
    ) -> tuple[Bool[Array, " n"], Self]:
        return problem.weights > 0, self


class WrongLabels(_Labels):
    """Logistic regression with some switched labels, and without far rows on the wrong side."""

    def loss(self, level: Scalar) -> SmoothLoss:
        return NoisyLogistic(level)

    def first_rows(self, problem: Problem, leverage: Leverage) -> Bool[Array, " n"]:
        """A class of which a third lies far out is what there is to find, and keeps its rows."""
        classes = jnp.stack([problem.y > 0, problem.y < 0]).astype(problem.y.dtype)
        balance = dot(classes, jnp.where(leverage.far, -2 * problem.weights, problem.weights))
        return ~leverage.far | (dot(balance, classes) < 0)

    def screen(
        self, problem: Problem, far: Bool[Array, " n"], fit: Prediction
    ) -> tuple[Bool[Array, " n"], Self]:
        margin = jnp.where(problem.weights > 0, 1 - problem.y * fit.held_out, 0)
        rows = ~far | (margin > _WRONG_MARGIN)
        weights, rates = jnp.where(rows, problem.weights, 0), jnp.asarray(_RATES, margin.dtype)

        def deviance(rate: Scalar) -> Scalar:
            margins = jnp.asarray(_SLOPES, margin.dtype)[:, None] * margin[None]
            losses = NoisyLogistic(rate).profile(margins) - jnp.log1p(-rate)
            return jnp.min(dot(losses, weights)) + jnp.where(rate > 0, _RATE_PRICE, 0)

        return rows, replace(self, known=rates[lax.argmin(lax.map(deviance, rates), 0, jnp.uint32)])
