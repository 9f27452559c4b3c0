"""The rank loss: Jaeckel's dispersion with Wilcoxon scores."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike

from ..linalg.products import divide
from ..linalg.sorting import argsort
from ..linalg.ties import Ties
from ..linalg.types import Flag, Rows, Scalar
from ..prox.rank import RankBlocks, rank_blocks, rank_prox, sorted_scores
from ..terms import Requirement, nonnegative, number
from .base import Envelope, Fit, PolyhedralLoss

_CAP = 5.0  # In spreads of y. A residual beyond it says nothing about the size of the problem.


def _ties(blocks: RankBlocks) -> Ties:
    position = lax.iota(jnp.int32, blocks.order.size)
    first = lax.cummax(jnp.where(blocks.starts, position, 0))
    return Ties(blocks.order, jnp.zeros_like(position).at[blocks.order].set(blocks.order[first]))


def _scores(order: jax.Array, weights: Rows) -> Rows:
    return jnp.zeros_like(weights).at[order].set(sorted_scores(weights[order]))


class Rank(PolyhedralLoss):
    """h(r) = Σ_{i<j} |rᵢ − rⱼ| / (n(n − 1)). It is blind to the intercept.

    With `smoothing` = s > 0 the loss is the Moreau envelope min_z h(z) + mean((z − r)²) / (2s).
    s is in the units of y. The envelope is differentiable and lies at most s/2 below h.
    """

    smoothing: Scalar
    shift_invariant: ClassVar[bool] = True

    def __init__(self, smoothing: ArrayLike = 0.0) -> None:
        self.smoothing = number(smoothing)

    def requirements(self) -> list[Requirement]:
        return [nonnegative("smoothing", self.smoothing)]

    @property
    def dual_curvature(self) -> Scalar:
        return self.smoothing

    def value(self, residual: Rows, weights: Rows) -> Scalar:
        residual = jnp.where(weights > 0, residual, 0)
        smoothing = jnp.asarray(self.smoothing, residual.dtype)
        fixed, share = lax.stop_gradient((residual, smoothing, weights)), weights / weights.sum()
        ties = _ties(rank_blocks(*fixed))
        score = self.face_centre(ties, weights) + divide(ties.contrast(residual, share), smoothing)
        middle = residual[ties.order[jnp.sum(weights > 0, dtype=jnp.int32) // 2]]
        return jnp.sum(share * score * (residual - middle - smoothing * score / 2))

    def prox(self, point: Rows, step: Scalar, weights: Rows) -> Rows:
        total = step + self.smoothing
        return point + divide(step, total) * (rank_prox(point, total, weights) - point)

    @eqx.filter_jit
    def envelope(self, point: Rows, step: Scalar, weights: Rows, live: Flag) -> Envelope:
        total, share = step + self.smoothing, weights / jnp.sum(weights)
        ties = _ties(rank_blocks(point, total, weights, live))
        # Not (point − prox) / total, which would lose the score of a large residual.
        score = self.face_centre(ties, weights) + ties.contrast(point, share) / total
        return Envelope(score, ties)

    def face_centre(self, ties: Ties, weights: Rows) -> Rows:
        scores = _scores(ties.order, weights)
        return jnp.where(weights > 0, scores - ties.contrast(scores, weights), 0)

    def feasible_fraction(self, score: Rows, weights: Rows) -> Scalar:
        # The lowest scores of a feasible point sum to no less than the lowest Wilcoxon scores.
        order = argsort(score)
        score, weights = score[order], weights[order]
        sums = jnp.cumsum(jnp.stack([weights * (sorted_scores(weights) - score), weights]), axis=1)
        below, total = sums[1], sums[1, -1]
        excess = sums[0] - sums[0, -1] * below / total
        return 1 / (1 + jnp.max(divide(excess * (total - 1), below * (total - below)), initial=0))

    @eqx.filter_jit
    def fit(self, residual: Rows, score: Rows, weights: Rows, spread: Scalar) -> Fit:
        # The envelope is at most h(z) + s⟨ψ, ψ⟩/2 at z = r − sψ, with equality at zero slack.
        point = jnp.where(weights > 0, residual - self.smoothing * score, 0)
        order = argsort(point)
        point, score, weights = point[order], score[order], weights[order]
        exact, share = sorted_scores(weights), weights / jnp.sum(weights)
        point -= point[lax.argmax(exact >= 0, 0, jnp.int32)]
        capped = jnp.clip(point, -_CAP * spread, _CAP * spread)
        rounded = self.smoothing * score**2 / 2
        terms = [exact * point + rounded, (exact - score) * point]
        terms += [exact * capped + rounded, (exact - score) * capped]
        return Fit(*jnp.sum(share * jnp.stack(terms), axis=1))
