"""The rank loss: Jaeckel's dispersion with Wilcoxon scores."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike

from ..backend.arrays import Flag, RowIndex, Rows, Scalar
from ..linalg.arithmetic import divide
from ..linalg.hessians import Ties
from ..linalg.scans import running_count
from ..linalg.sorting import argsort, unsort
from ..linalg.sums import deviations
from ..prox.sorted import rank_prox, rank_ties, sorted_scores
from ..terms import Requirement, nonnegative, number
from .base import CAP, Envelope, LossGap, PolyhedralLoss

_TIE_SMOOTHING = 0.5


class SortedLoss(PolyhedralLoss[Ties]):
    """The weighted mean of score × residual, with scores that follow the ranks, and smoothed."""

    smoothing: Scalar
    shift_invariant: ClassVar[bool] = True

    @abc.abstractmethod
    def ranked(self, point: Rows, weights: Rows) -> tuple[RowIndex, Rows]:
        """The rows in ascending order, and their scores in that order."""

    @abc.abstractmethod
    def pooled(self, point: Rows, total: Scalar, weights: Rows, live: Flag) -> tuple[Ties, Rows]:
        """The rows that the prox with this step ties, and the scores in their order."""

    @property
    def dual_curvature(self) -> Scalar:
        return self.smoothing

    def envelope(self, point: Rows, step: Scalar, weights: Rows, live: Flag) -> Envelope[Ties]:
        total = step + self.smoothing
        ties, exact = self.pooled(point, total, weights, live)
        point, weights = point[ties.order], weights[ties.order]
        # Not (point − prox) / total, which would lose the score of a large residual.
        score = exact + deviations(point - total * exact, weights, ties.group) / total
        return Envelope(unsort(jnp.where(weights > 0, score, 0), ties.order), ties)

    def no_ties(self, like: Rows) -> Ties:
        return Ties(*[jnp.zeros(like.shape, jnp.uint32)] * 2)

    def fit(self, residual: Rows, score: Rows, weights: Rows, spread: Scalar) -> LossGap:
        # The envelope is at most h(z) + s⟨ψ, ψ⟩/2 at z = r − sψ, with equality at zero slack.
        point = jnp.where(weights > 0, residual - self.smoothing * score, 0)
        order, exact = self.ranked(point, weights)
        point, score, weights = point[order], score[order], weights[order]
        share = weights / jnp.sum(weights)
        centre = point[lax.argmax(sorted_scores(weights) >= 0, 0, jnp.uint32)]
        point -= centre
        capped = jnp.clip(point, -CAP * spread, CAP * spread)
        rounded = self.smoothing * score**2 / 2
        terms = [exact * point + rounded, (exact - score) * point]
        terms += [exact * capped + rounded, (exact - score) * capped]
        value, slack, capped_value, capped_slack = jnp.sum(share[None] * jnp.stack(terms), axis=1)
        return LossGap(value, slack, capped_value, capped_slack, centre)


class Rank(SortedLoss):
    """Rank regression with Wilcoxon scores: h(r) = Σ_{i<j} |rᵢ − rⱼ| / (n(n − 1)).

    It is convex, needs no scale, withstands heavy tails, and is 95% efficient for normal noise. It
    is blind to the intercept, which is therefore the median residual. With `L1`, `pivotal_lambda`
    gives a λ without tuning.

    Args:
        smoothing: With s > 0 the loss is the Moreau envelope min_z h(z) + mean((z − r)²) / (2s),
            which is differentiable and lies at most s/2 below h. s is in the units of y. `tune`
            needs it.
    """

    needs_scale: ClassVar[bool] = False

    def __init__(self, smoothing: ArrayLike = 0.0) -> None:
        self.smoothing = number(smoothing)

    def requirements(self) -> list[Requirement]:
        return [nonnegative("smoothing", self.smoothing)]

    def for_ties(self, tied: Flag) -> Self:
        """Tied pairs make a kink that can hold the slopes at zero. Smoothing removes it."""
        smoothing = jnp.where(tied, jnp.maximum(self.smoothing, _TIE_SMOOTHING), self.smoothing)
        return eqx.tree_at(lambda loss: loss.smoothing, self, smoothing)

    def ranked(self, point: Rows, weights: Rows) -> tuple[RowIndex, Rows]:
        order = argsort(point, apart=True)
        return order, sorted_scores(weights[order])

    def pooled(self, point: Rows, total: Scalar, weights: Rows, live: Flag) -> tuple[Ties, Rows]:
        ties = rank_ties(point, total, weights, live)
        return ties, sorted_scores(weights[ties.order])

    def value(self, residual: Rows, weights: Rows) -> Scalar:
        residual = jnp.where(weights > 0, residual, 0)
        smoothing = jnp.asarray(self.smoothing, residual.dtype)
        fixed, share = lax.stop_gradient((residual, smoothing, weights)), weights / weights.sum()
        ties = rank_ties(*fixed)
        score = self.face_centre(ties, weights) + divide(ties.contrast(residual, share), smoothing)
        middle = residual[ties.order[jnp.sum(weights > 0, dtype=jnp.int32) // 2]]
        return jnp.sum(share * score * (residual - middle - smoothing * score / 2))

    def prox(self, point: Rows, step: Scalar, weights: Rows) -> Rows:
        total = step + self.smoothing
        return point + divide(step, total) * (rank_prox(point, total, weights) - point)

    def score(self, residual: Rows, weights: Rows) -> Rows:
        ties = rank_ties(residual, self.smoothing, weights)
        ordered, own = residual[ties.order], weights[ties.order]
        # Without smoothing the prox pools nothing, and equal residuals share their mean rank.
        equal = running_count((ordered != jnp.roll(ordered, 1)).at[0].set(False))
        ties = Ties(ties.order, jnp.where(self.smoothing > 0, ties.group, equal))
        spread = unsort(deviations(ordered, own, ties.group), ties.order)
        return self.face_centre(ties, weights) + divide(spread, self.smoothing)

    def face_centre(self, ties: Ties, weights: Rows) -> Rows:
        weights = weights[ties.order]
        exact = sorted_scores(weights)
        centre = exact - deviations(exact, weights, ties.group)
        return unsort(jnp.where(weights > 0, centre, 0), ties.order)
