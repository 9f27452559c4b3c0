"""What a solver may ask of a loss.

Every loss is a weighted mean, and so is every inner product here: ⟨a, b⟩ = Σ wᵢaᵢbᵢ / Σ wᵢ. A
gradient in that inner product is called a *score* (ψ). Scores are of order 1 whatever n is, and
the gradient of the loss in the coefficients is −⟨X, ψ⟩.
"""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from ..linalg.products import divide
from ..linalg.sorting import MAD_TO_SIGMA, median
from ..linalg.ties import Ties
from ..linalg.types import Flag, Rows, Scalar
from ..terms import Term

_FULL_WEIGHT_WITHIN = 1.345  # Huber's constant, in residual scales.
_HELD_OUT_CAP = 3.0  # In scales of the errors. Normal errors almost never reach it.


class Fit(NamedTuple):
    """How well a score suits a residual. The capped pair ignores the size of gross outliers."""

    value: Scalar
    slack: Scalar
    """Zero exactly if the score is a subgradient of the loss at the residual."""
    capped_value: Scalar
    capped_slack: Scalar
    centre: Scalar
    """A constant that can be taken out of the residual without changing any of this."""


class Loss(Term):
    """A nonnegative function of the residuals with a proximal operator."""

    shift_invariant: ClassVar[bool] = False
    """Whether the loss is blind to the intercept."""

    @abc.abstractmethod
    def value(self, residual: Rows, weights: Rows) -> Scalar:
        """The loss."""

    @abc.abstractmethod
    def prox(self, point: Rows, step: Scalar, weights: Rows) -> Rows:
        """Minimize `step * value(z) + ⟨z − point, z − point⟩ / 2`."""

    def score(self, residual: Rows, weights: Rows) -> Rows:
        """A subgradient that gives equal residuals equal scores."""
        return divide(jax.grad(self.value)(residual, weights), weights / jnp.sum(weights))

    def smoothed_score(self, point: Rows, step: Scalar, weights: Rows) -> Rows:
        """(point − prox) / step, a subgradient at the prox."""
        return (point - self.prox(point, step, weights)) / step

    def fit(self, residual: Rows, score: Rows, weights: Rows, spread: Scalar) -> Fit:
        """Measure the slack by the fixed point of the prox. `spread` is the scale of y."""
        moved = self.prox(residual + spread * score, spread, weights) - residual
        mean = weights / jnp.sum(weights)
        slack = jnp.sqrt(jnp.sum(mean * moved**2) * jnp.sum(mean * score**2))
        value = self.value(residual, weights)
        return Fit(value, slack, value, slack, jnp.zeros_like(value))

    def row_weights(self, residual: Rows, scale: Scalar) -> Rows:
        """From 0 to 1, low for an outlier. The residuals are centred."""
        edge = _FULL_WEIGHT_WITHIN * scale
        return divide(edge, jnp.maximum(jnp.abs(residual), edge), 1.0)

    def held_out_error(self, y: Rows, prediction: Rows, weights: Rows) -> Scalar:
        """How badly held-out rows are predicted: their mean absolute error, with outliers capped.

        The cap is a multiple of the median error, so that outliers neither choose the model nor
        swell the differences between folds.
        """
        size = jnp.abs(jnp.where(weights > 0, y - prediction, 0))
        cap = _HELD_OUT_CAP * MAD_TO_SIGMA * median(size, weights)
        return jnp.sum(weights * jnp.minimum(size, cap)) / jnp.sum(weights)


class Envelope(NamedTuple):
    """The score of a Moreau envelope at a point, and the ties that give its Hessian."""

    score: Rows
    ties: Ties


class PolyhedralLoss(Loss):
    """max ⟨ψ, r⟩ − smoothing·⟨ψ, ψ⟩/2 over a polytope of scores that contains zero.

    The slack in its `fit` is the Fenchel–Young gap, from which a duality gap follows.
    """

    @property
    @abc.abstractmethod
    def dual_curvature(self) -> Scalar:
        """The smoothing parameter; zero for a piecewise linear loss."""

    @abc.abstractmethod
    def envelope(self, point: Rows, step: Scalar, weights: Rows, live: Flag) -> Envelope:
        """Linearize the loss, smoothed by `step` more.

        The Hessian is `ties.contrast / (step + dual_curvature)`.
        """

    def smoothed_score(self, point: Rows, step: Scalar, weights: Rows) -> Rows:
        return self.envelope(point, step, weights, jnp.bool_(True)).score

    @abc.abstractmethod
    def face_centre(self, ties: Ties, weights: Rows) -> Rows:
        """The score that is constant on each group, on the face of the polytope for these ties."""
