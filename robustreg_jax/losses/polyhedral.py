"""The piecewise linear losses: the rank loss, and the absolute and quantile losses.

Each is the largest ⟨ψ, r⟩ over a polytope of scores ψ. The rank loss is Jaeckel's dispersion with
Wilcoxon scores, whose polytope holds their permutations. The polytope of the other two is a box.
With an intercept the solvers see those already minimized over it. That is blind to shifts, like the
rank loss, and its scores have mean zero.
"""

import abc
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Bool, Float

from ..backend.arrays import Flag, RowIndex, Rows, Scalar
from ..backend.control_flow import when_on_cpu
from ..linalg.arithmetic import divide, epsilon, with_derivatives_of
from ..linalg.hessians import Ties, Weighting
from ..linalg.iterative import find_root
from ..linalg.quantiles import centre_and_spread, quantile
from ..linalg.sorting import argsort, unsort
from ..linalg.sums import deviations, dot, running_count, weighted_sums
from ..prox.sorted import rank_prox, rank_ties, sorted_scores
from ..terms import Requirement, nonnegative, number
from .base import CAP, Envelope, LossGap, PolyhedralLoss, ResidualLoss
from .smooth import SmoothLoss

_TIE_SMOOTHING = 0.5
"""`fit` smooths the rank loss by this many noise scales if much of y is tied."""


def _loss_gap(
    point: Rows, centre: Scalar, exact: Rows, score: Rows, weights: Rows, cap: Scalar, rounded: Any
) -> LossGap:
    """Return the loss and the Fenchel–Young gap of a score, in full and with outliers capped.

    `point` has had `centre` taken out, and `exact` is a subgradient of the unsmoothed loss there.
    `rounded` is what smoothing adds to each row.
    """
    terms = []
    for residual in point, jnp.clip(point, -cap, cap):
        terms += [exact * residual + rounded, (exact - score) * residual]
    return LossGap(*weighted_sums(weights / jnp.sum(weights), terms), centre=centre)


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
        centre = point[lax.argmax(sorted_scores(weights) >= 0, 0, jnp.uint32)]
        rounded = self.smoothing * score**2 / 2
        return _loss_gap(point - centre, centre, exact, score, weights, CAP * spread, rounded)


class Rank(SortedLoss):
    """Rank regression with Wilcoxon scores: h(r) = Σ_{i<j} |rᵢ − rⱼ| / (n(n − 1)).

    It is convex, needs no scale, withstands heavy tails, and is 95% efficient for normal noise. It
    is blind to the intercept, which is therefore the median residual. With `L1`, `pivotal_lambda`
    gives a λ without tuning.

    Args:
        smoothing: With s > 0 the loss is the Moreau envelope min_z h(z) + mean((z − r)²) / (2s),
            which is differentiable and lies at most s/2 below h. s is in the units of y. The
            solution then moves with λ.
    """

    needs_scale: ClassVar[bool] = False

    def __init__(self, smoothing: ArrayLike = 0.0) -> None:
        self.smoothing = number(smoothing)

    def requirements(self) -> list[Requirement]:
        return [nonnegative("smoothing", self.smoothing)]

    def for_ties(self, tied: Flag) -> Self:
        """Tied pairs make a kink that can hold the slopes at zero. Smoothing removes it."""
        smoothing = jnp.where(tied, jnp.maximum(self.smoothing, _TIE_SMOOTHING), self.smoothing)
        return self.replaced(smoothing=smoothing)

    def smoothed(self, scale: Scalar, needed: Flag) -> Self:
        return self.replaced(smoothing=jnp.where(needed, scale, self.smoothing))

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
        ordered = residual[ties.order]
        # Without smoothing the prox pools nothing, and equal residuals share their mean rank.
        equal = running_count((ordered != jnp.roll(ordered, 1)).at[0].set(False))
        ties = Ties(ties.order, jnp.where(self.smoothing > 0, ties.group, equal))
        spread = unsort(deviations(ordered, weights[ties.order], ties.group), ties.order)
        return self.face_centre(ties, weights) + divide(spread, self.smoothing)

    def face_centre(self, ties: Ties, weights: Rows) -> Rows:
        weights = weights[ties.order]
        exact = sorted_scores(weights)
        centre = exact - deviations(exact, weights, ties.group)
        return unsort(jnp.where(weights > 0, centre, 0), ties.order)


class Kinks(Weighting):
    """The rows at the kink have curvature 1, and each of the others lies above or below it."""

    above: Bool[Array, " n"]


def _balanced(point: Rows, low: Scalar, high: Scalar, share: Rows, live: Flag) -> Rows:
    """Subtract from `point` the constant after which its clipped values have mean zero.

    That must lie between −2·high and −2·low, as it does if the quantile of `point` is zero.
    """
    mean_size = -low * high / (high - low)

    def deficit(shift: Scalar) -> tuple[Scalar, Scalar]:
        moved = point - shift
        mean = jnp.sum(share * jnp.clip(moved, low, high))
        slope = jnp.sum(jnp.where((moved > low) & (moved < high), share, 0))
        # A mean within rounding of zero is a root, even where the function is flat.
        exact = jnp.where(jnp.abs(mean) > epsilon(mean) * mean_size, mean, 0)
        return -with_derivatives_of(exact, mean), slope

    shift = find_root(deficit, jnp.zeros_like(low), (-2 * high, -2 * low), 0, live)
    return point - with_derivatives_of(shift, shift - divide(*deficit(shift)))


class Pinball(PolyhedralLoss[Kinks]):
    """The mean of a function with one slope below zero and another above."""

    off_centre: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def slopes(self) -> tuple[Scalar | float, Scalar | float]:
        """The slope below zero, which is negative, and the slope above."""

    @property
    def dual_curvature(self) -> float:
        return 0.0

    @property
    def normal_curvature(self) -> Scalar:
        low, high = self.slopes
        return (high - low) * norm.pdf(norm.ppf(high / (high - low)))

    def of_residuals(self, y: Rows, intercept: bool) -> ResidualLoss:
        return _BestIntercept(self) if intercept else self

    def smoothed(self, scale: Scalar, needed: Flag) -> "_RoundedPinball":
        low, high = self.slopes
        return _RoundedPinball(self, scale / (high - low))

    def centre(self, residual: Rows, weights: Rows) -> Scalar:
        if not self.shift_invariant:
            return jnp.zeros((), residual.dtype)
        low, high = self.slopes
        return quantile(residual, weights, lax.stop_gradient(high / (high - low)))

    def _from_centre(self, residual: Rows, weights: Rows) -> tuple[Rows, Scalar]:
        centre = self.centre(residual, weights)
        return jnp.where(weights > 0, residual - centre, 0), centre

    def _sloped(self, point: Rows) -> Rows:
        low, high = self.slopes
        return jnp.where(point > 0, high, low).astype(point.dtype)

    def _kinks(self, at: Bool[Array, " n"], point: Rows) -> Kinks:
        return Kinks(at.astype(point.dtype), self.shift_invariant, True, point > 0)

    def no_ties(self, like: Rows) -> Kinks:
        return self._kinks(jnp.zeros(like.shape, bool), jnp.zeros_like(like))

    def value(self, residual: Rows, weights: Rows) -> Scalar:
        point = self._from_centre(residual, weights)[0]
        return jnp.sum(weights * self._sloped(point) * point) / jnp.sum(weights)

    def prox(self, point: Rows, step: Scalar, weights: Rows) -> Rows:
        return point - step * self.smoothed_score(point, step, weights)

    def score(self, residual: Rows, weights: Rows) -> Rows:
        point = self._from_centre(residual, weights)[0]
        return self.face_centre(self._kinks(point == 0, point), weights)

    def envelope(self, point: Rows, step: Scalar, weights: Rows, live: Flag) -> Envelope[Kinks]:
        low, high = (jnp.asarray(slope, point.dtype) for slope in self.slopes)
        point, share = jnp.where(weights > 0, point, 0), weights / jnp.sum(weights)
        if self.shift_invariant:
            # Between Newton steps the root stays in its bracket as a rule, which saves a quantile.
            ends = point[None] / step + 2 * jnp.stack([high, low])[:, None]
            first, last = dot(jnp.clip(ends, low, high), share)
            far = live & ~((first > 0) & (last < 0))
            point = when_on_cpu(far, lambda: self._from_centre(point, weights)[0], point)
            point = _balanced(point / step, low, high, share, live)
        else:
            point /= step
        score = jnp.where(weights > 0, jnp.clip(point, low, high), 0)
        return Envelope(score, self._kinks((point > low) & (point < high), point))

    def face_centre(self, ties: Kinks, weights: Rows) -> Rows:
        low, high = self.slopes
        at = ties.curvature > 0
        score = jnp.where(at, 0, jnp.where(ties.above, high, low)).astype(weights.dtype)
        if self.shift_invariant:
            rest = divide(-jnp.sum(weights * score), jnp.sum(weights * ties.curvature))
            score = jnp.where(at, rest, score)
        return jnp.where(weights > 0, score, 0)

    def fit(self, residual: Rows, score: Rows, weights: Rows, spread: Scalar) -> LossGap:
        point, centre = self._from_centre(residual, weights)
        return _loss_gap(point, centre, self._sloped(point), score, weights, CAP * spread, 0)


class _BestIntercept(Pinball):
    """A pinball loss that is minimized over the intercept."""

    loss: Pinball
    shift_invariant: ClassVar[bool] = True

    @property
    def slopes(self) -> tuple[Scalar | float, Scalar | float]:
        return self.loss.slopes


class _RoundedPinball(SmoothLoss):
    """The Moreau envelope of a pinball loss, which judges held-out rows as that loss does."""

    loss: Pinball
    step: Scalar

    convex: ClassVar[bool] = True

    def requirements(self) -> list[Requirement]:
        return self.loss.requirements()

    def profile(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        score = jnp.clip(u / self.step, *self.loss.slopes)
        return score * (u - self.step * score / 2)

    @property
    def bound(self) -> Scalar:
        return 1 / self.step

    def held_out_error(self, y: Rows, prediction: Rows, weights: Rows) -> Scalar:
        return self.loss.held_out_error(y, prediction, weights)


class Absolute(Pinball):
    """Median regression, or least absolute deviations: the mean of |r| over the residuals r.

    It is convex, needs no scale, and withstands outlying responses, though not bad leverage points.
    For normal noise it is 64% efficient, where `Rank` is 95%.
    """

    @property
    def slopes(self) -> tuple[float, float]:
        return -1.0, 1.0

    @property
    def score_bound(self) -> float:
        return 1.0


class Quantile(Pinball):
    """Quantile regression: the mean of r·(q − [r < 0]) over the residuals r.

    A share q of the rows ends up below the fit, which thus estimates that quantile of y given X.
    The loss is convex and needs no scale. At q = 0.5 it is half of `Absolute`.

    Args:
        q: The quantile, strictly between 0 and 1. A list gives one fit for each, on a leading axis
            of the result, whose `predict` sorts them so that they never cross.
    """

    q: Scalar
    fits_tail: ClassVar[bool] = True

    def __init__(self, q: ArrayLike = 0.5) -> None:
        self.q = number(q)

    def requirements(self) -> list[Requirement]:
        holds = (self.q > 0) & (self.q < 1)
        return [Requirement("q", self.q, holds, "strictly between 0 and 1", (0, 1))]

    @property
    def several_quantiles(self) -> Array | None:
        return self.q if np.ndim(self.q) else None

    @property
    def slopes(self) -> tuple[Scalar, Scalar]:
        return self.q - 1, self.q

    def held_out_error(self, y: Rows, prediction: Rows, weights: Rows) -> Scalar:
        """The loss, less the part of an outlier's loss that no prediction could change.

        Capping the errors instead would favour a prediction of the median.
        """
        centre, spread = centre_and_spread(y, weights)
        near = jnp.clip(y, centre - CAP * spread, centre + CAP * spread)
        reached = jnp.clip(prediction, jnp.minimum(y, near), jnp.maximum(y, near))
        left, gained = reached - prediction, reached - near
        errors = self._sloped(left) * left - self._sloped(gained) * gained
        return jnp.sum(weights * errors) / jnp.sum(weights)
