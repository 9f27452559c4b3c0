"""Least squares on whitened columns, and how well it predicts a row that it has not seen."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from ...backend.types import Matrix, Rows, Vector
from ...linalg.arithmetic import epsilon, jitter
from ...linalg.sums import dot


class Prediction(NamedTuple):
    """How a line suits each row."""

    fitted: Rows
    leverage: Rows
    """The variance of the fitted value, over that of the noise."""
    residual: Rows
    """From the line that the other rows give."""
    variance: Rows
    """That of the prediction from the other rows, over that of the noise."""

    @property
    def studentized(self) -> Rows:
        """The residuals, shrunken so that each has the variance of the noise."""
        return self.residual / jnp.sqrt(1 + self.variance)


class Line(NamedTuple):
    """A weighted least-squares fit."""

    coef: Vector
    covariance: Float[Array, "k k"]
    """In a direction in which no row varies it is huge, so any y agrees with the line there."""

    @staticmethod
    def through(whitened: Matrix, y: Rows, weights: Rows) -> "Line":
        weighted = whitened.T * weights[None]
        gram, identity = dot(weighted, whitened), jnp.eye(len(weighted), dtype=y.dtype)
        ridge = jitter(gram[0]) * (jnp.trace(gram) + 1)
        covariance = cho_solve(cho_factor(gram + ridge * identity), identity)
        return Line(dot(covariance, dot(weighted, y)), covariance)

    def predict(self, whitened: Matrix, y: Rows, held_out: Rows) -> Prediction:
        """Predict each row from the line without the weight `held_out` of that row."""
        fitted = dot(whitened, self.coef)
        leverage = jnp.abs(jnp.sum(dot(whitened, self.covariance) * whitened, axis=1))
        rest = jnp.maximum(1 - held_out * leverage, epsilon(y) ** 0.5)
        return Prediction(fitted, leverage, (y - fitted) / rest, leverage / rest)
