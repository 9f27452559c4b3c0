"""The noise in counts: Poisson's, or wider than that by a factor."""

from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp

from ...backend.control_flow import while_loop
from ...backend.types import Rows, Scalar
from ...core.problem import Problem
from ...linalg.arithmetic import divide, epsilon
from ...losses import CountRows, Loss
from ..residuals import robust_dispersion
from .noise import MOST_LEVERAGE, HeldOutScore, Noise, expansion

_CAP = 5.0  # In scales of the deviance residuals.
_LEAST_WEIGHT = 1e-4  # It bounds a Newton step in a cell that has only zeros.
_ROUGH = 1e-3  # The relative step at which the variance of a prediction is taken as found.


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
            deviance = jnp.minimum(deviance, _CAP**2 * dispersion)
        mean = jnp.sum(problem.share * deviance)
        error = jnp.where(mean > 1, jnp.log(mean), mean - 1) / 2
        return HeldOutScore(error, jnp.sqrt(jnp.maximum(mean, 1)), mean <= epsilon(mean))

    def updated(self, problem: Problem, held_out: Rows) -> Self:
        return self
