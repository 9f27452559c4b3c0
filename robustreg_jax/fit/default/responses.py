"""The noise in a numeric response: Huber's loss, without the rows that lie many scales off."""

from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...backend.types import Rows, Scalar
from ...core.problem import Problem
from ...linalg.arithmetic import divide, epsilon
from ...linalg.quantiles import MAD_TO_SIGMA, median
from ...losses import Huber, SmoothLoss
from ...selection.criteria import LEAST_SCALE
from .leverage import Leverage
from .noise import HeldOutScore, Noise, Prediction, expansion

_DELTA = 1.345  # Huber's constant, in scales.
_STEPS_PER_OCTAVE = 4  # Scales are rounded to these, so that small changes in y leave them fixed.
_ORDINARY = 2.5  # In scales. Normal noise stays within it in 99 rows of 100.
_ORDINARY_DEVIATION = 0.955  # Of those rows.

_FIRST_CAP, _CAP = 4.0, 10.0  # In scales, before and after screening. No row costs a fit more.
_NATS = 0.55  # The log of the mean loss times this moves as a log-likelihood does.

_NORMAL_TAIL = 0.02  # The share of normal rows that are not ordinary is seldom more.
_NARROWING, _NARROWEST = 3.0, 0.6  # So Cauchy noise gets about 0.7 of Huber's constant.

_CUTOFF = 5.0  # In scales. Normal noise never gets there, and Student's t₃ in one row of 100.
_FAR_CUTOFF = 3.5  # A row that is far in X can do more harm.
_FEW_ROWS = 10  # The cutoffs widen by this over the degrees of freedom, as the scale is uncertain.
_RELATIVE_NOISE = 0.04  # A large y may be off by this part of its size, as in real data.
_ISOLATED = 4.0  # A row with this many times the mean leverage can fix its own fitted value.
_GOOD_ODDS = 2.0  # The log of the prior odds that such a row is a good leverage point.
_COOK = 1.5  # Beyond this Cook's distance, one row moves the fit out of its confidence region.
_SMALL_SAMPLE = 50  # With more central rows, their fit is sure enough to judge all others at once.
_FEW_COLUMNS = 0.2  # The mean leverage. With more, nearly every outer row would have to wait.
_FIRST_COOK = 0.5  # With more, a row waits for the second round, whose fit has a wider base in X.
_SHRINKAGE = 2.0  # In standard errors. The first fit sees a narrow range of X, and falls short.
_WIDENING = 3.0  # Of that test, for each further variable per row: a flexible fit misses more.
_MOST_VARIANCE = 5.0  # Beyond it a prediction is mostly extrapolation, and that test too harsh.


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

    def loss(self, level: Scalar) -> SmoothLoss:
        return Huber(_DELTA * level)

    def null_level(self) -> Scalar:
        return _rounded(self.for_ties)

    def refit_level(self, level: Scalar) -> Scalar:
        return level  # A narrower loss would make the same λ shrink more.

    def unit(self, level: Scalar) -> Scalar:
        return _rounded(level / (self.for_ties * self.for_tails))

    def working_weights(self, problem: Problem, residual: Rows) -> Rows:
        return expansion(problem, residual).safe_curvature

    def _centre_and_scale(
        self, problem: Problem, residual: Rows, weights: Rows
    ) -> tuple[Scalar, Scalar]:
        """Outliers on one side move the median of the residuals less than they move the fit."""
        centre = median(residual, weights) if problem.intercept else jnp.zeros_like(self.known)
        counted = jnp.where(self.counted, weights, 0)
        counted = jnp.where(jnp.any(counted > 0), counted, weights)
        scale = MAD_TO_SIGMA * median(jnp.abs(residual - centre), counted)
        return centre, jnp.maximum(scale, LEAST_SCALE)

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

    def first_rows(self, problem: Problem, leverage: Leverage) -> Bool[Array, " n"]:
        return ~leverage.outer

    def screen(
        self, problem: Problem, far: Bool[Array, " n"], fit: Prediction
    ) -> tuple[Bool[Array, " n"], Self]:
        """Each row is measured by its own noise and by the uncertainty of its prediction.

        In a small sample the first round admits the outer rows in two steps, as a forward search
        does (Atkinson and Riani 2000). A bad cluster that came in with the good ones would mask
        itself.
        """
        kept, (variance, dense) = fit.kept, fit.variance
        trusted = jnp.where(far, kept, problem.weights)
        centre, scale = self._centre_and_scale(problem, fit.held_out, trusted)
        typical, typical_dense = (
            jnp.sum(kept * jnp.minimum(v, 1)) / jnp.sum(kept) for v in fit.variance
        )
        isolated = dense > jnp.maximum(_ISOLATED * typical_dense, 1)
        masked = isolated & (kept > 0) & (variance > typical)
        residual = jnp.where(masked, fit.residual * (1 + variance), fit.held_out) - centre

        small = (jnp.sum(kept) < _SMALL_SAMPLE) & (typical_dense < _FEW_COLUMNS)
        untried = small & jnp.isnan(self.known) & (kept == 0) & (dense < _MOST_VARIANCE)
        y = problem.y - problem.location()[0]
        bias = jnp.where(untried, _SHRINKAGE * scale * jnp.sqrt(dense) * jnp.sign(y - residual), 0)
        residual -= jnp.clip(residual, jnp.minimum(bias, 0), jnp.maximum(bias, 0))
        explained = jnp.maximum(jnp.minimum(jnp.abs(y), jnp.sign(y) * (y - residual)), 0)
        noise = jnp.hypot(scale, _RELATIVE_NOISE * explained)
        z = jnp.abs(residual) / jnp.hypot(
            noise, scale * jnp.sqrt(jnp.maximum(variance - typical, 0))
        )
        lenient = z / (1 + _FEW_ROWS / jnp.maximum(fit.df, 1))
        plausible = _is_plausible(y, lenient, jnp.hypot(noise, scale * jnp.sqrt(dense)))
        confirmed = (lenient < _FAR_CUTOFF) & (~isolated | plausible)
        agrees = jnp.where(far | isolated, confirmed, lenient < _CUTOFF)

        size = jnp.abs(residual) / scale
        agrees &= ~_is_influential(fit, z / _deviation(size, jnp.where(self.counted, kept, 0)))
        agrees &= ~(untried & (z * z * dense > _FIRST_COOK * (fit.used + 1)))
        tail = jnp.sum(jnp.where(~far & (size > _ORDINARY) & (size < _CAP), problem.share, 0))
        for_tails = jnp.clip(1 - _NARROWING * (tail - _NORMAL_TAIL), _NARROWEST, 1)
        return agrees, replace(self, known=scale, for_tails=for_tails)


def _is_plausible(y: Rows, z: Rows, error: Rows) -> Bool[Array, " n"]:
    """Whether a prediction with this error explains y better than Student's t₃ for all y does.

    Otherwise any y would agree with a prediction that is uncertain enough.
    """
    return _GOOD_ODDS - z * z / 2 - jnp.log(error) > -4 * jnp.log(jnp.hypot(1.0, y / 3**0.5))


def _deviation(size: Rows, weights: Rows) -> Scalar:
    """Of the ordinary rows, in scales. It corrects a median that chance has made too large."""
    weights = jnp.where(size < _ORDINARY, weights, 0)
    square = divide(jnp.sum(weights * jnp.where(weights > 0, size, 0) ** 2), jnp.sum(weights), 1.0)
    return jnp.clip(jnp.sqrt(square) / _ORDINARY_DEVIATION, 0.5, 1)


def _is_influential(fit: Prediction, z: Rows) -> Bool[Array, " n"]:
    """Doubtful rows that would move the fit far (Cook 1977). In a large sample there are none."""
    used, variance = fit.used, fit.variance.chosen
    doubtful = z > _ORDINARY * (1 + _WIDENING * jnp.maximum(used - 1, 0) / jnp.maximum(fit.df, 1))
    return doubtful & (z * z * variance > _COOK * (used + 1)) & (variance < _MOST_VARIANCE)
