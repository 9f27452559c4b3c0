"""The noise in labels: logistic regression, with a share of them switched at random."""

from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backend.types import Rows, Scalar
from ...core.problem import Problem
from ...linalg.sums import dot
from ...losses import NoisyLogistic, SmoothLoss
from .noise import HeldOutScore, Noise, expansion

_RATES = np.array([0, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.125, 0.15, 0.2, 0.25, 0.3])
_SLOPES = np.array([1, 1.4, 2, 3, 5])  # A fit that ignores wrong labels is flatter than the truth.
_RATE_PRICE = 2.0  # In log-likelihood. It keeps plain logistic regression for clean labels.
_LEAST_CURVATURE = 1e-4  # It bounds a Newton step where the classes are separated.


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
