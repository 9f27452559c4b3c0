"""The noise in counts: Poisson's, or wider than that by a factor."""

from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...backend.control_flow import while_loop
from ...backend.types import Rows, Scalar
from ...core.problem import Problem
from ...linalg.arithmetic import divide, epsilon
from ...linalg.quantiles import median
from ...losses import CountRows, Loss
from .leverage import Leverage
from .noise import MOST_LEVERAGE, HeldOutScore, Noise, Prediction, expansion

_MEDIAN_DEVIANCE = 0.455  # That of a χ² with one degree of freedom.
_CAP, _FAR_CUTOFF = 5.0, 3.5  # In scales of the deviance residuals.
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
        """A loss that keeps all rows needs no second round."""
        typical = problem.loss.typical_curvature(problem.y, problem.weights)
        return Counts(
            jnp.full_like(typical, jnp.nan if problem.loss.robust else 1),
            problem.loss.prepared(),
            typical,
        )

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

    def refit_level(self, level: Scalar) -> Scalar:
        return level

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
        return deviance, jnp.maximum(median(deviance, problem.weights) / _MEDIAN_DEVIANCE, 1)

    def score_held_out(self, problem: Problem, held_out: Rows) -> HeldOutScore:
        """Above a mean deviance of 1 the dispersion is unknown, and so its log counts."""
        deviance, dispersion = self._deviances(problem, held_out)
        if self.given.robust:
            deviance = jnp.minimum(deviance, _CAP**2 * dispersion)
        mean = jnp.sum(problem.share * deviance)
        error = jnp.where(mean > 1, jnp.log(mean), mean - 1) / 2
        return HeldOutScore(error, jnp.sqrt(jnp.maximum(mean, 1)), mean <= epsilon(mean))

    def first_rows(self, problem: Problem, leverage: Leverage) -> Bool[Array, " n"]:
        return ~leverage.far | (not self.given.robust)

    def screen(
        self, problem: Problem, far: Bool[Array, " n"], fit: Prediction
    ) -> tuple[Bool[Array, " n"], Self]:
        """With a robust loss, wild counts go too: they would blur the choice of the penalty."""
        deviance, dispersion = self._deviances(problem, fit.held_out)
        mean = jnp.minimum(self._rows(problem).means(fit.held_out), self.typical)
        spread = dispersion * (1 + mean * fit.variance.chosen)
        rows = (deviance < jnp.where(far, _FAR_CUTOFF, _CAP) ** 2 * spread) | (
            not self.given.robust
        )
        return rows, replace(self, known=jnp.ones_like(self.known))
