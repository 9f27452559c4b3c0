"""The noise in a numeric response: Huber's loss, at the scale of the held-out residuals."""

from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...backend.sharding import varying
from ...backend.types import Rows, Scalar
from ...core.problem import Problem
from ...linalg.arithmetic import epsilon
from ...linalg.quantiles import MAD_TO_SIGMA, median
from ...losses import Huber, SmoothLoss
from ...selection.criteria import LEAST_SCALE
from .noise import HeldOutScore, Noise, expansion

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
