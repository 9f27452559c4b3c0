"""A round: choose a working set, lower an objective on it, and read X once to check."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from ...backend.lanes import in_live_lanes
from ...backend.types import CoefMask, Coefs, Flag, Rows, Scalar
from ...core.columns import Columns, size_buckets
from ...core.problem import CentredData, Iterate, Problem, Start
from ...linalg.quantiles import median
from ...losses import Rowwise
from ...penalties import Sizes
from ..certificate import relative_error
from ..loop import Limits
from ..working_set import (
    ROUGHNESS,
    WORKING_SET_SIZES,
    Goal,
    Optimality,
    all_correlations,
    outside_violation,
    working_set,
)
from .steps import SmoothObjective, SmoothPoint, SmoothState, proximal_newton_steps

_TRAVEL = 16  # After a longer way than this many sizes of the fit, residuals are computed anew.


class RoundStart(NamedTuple):
    """What one round hands to the next."""

    coef: Coefs
    level: Scalar
    damping: Scalar
    correlation: Coefs
    """⟨X, ψ⟩ there or nearby, to choose columns by."""

    def residual(self, data: CentredData) -> Rows:
        fitted = self.level + data.design.times(self.coef)
        return jnp.where(data.design.share > 0, data.y - fitted, 0)


class RoundEnd(NamedTuple):
    """Where a round ended. The iterate's objective and error are those that the round worked on."""

    position: RoundStart
    constant: CoefMask
    """Columns found to be constant."""
    iterate: Iterate
    inner: SmoothState


def true_objective(problem: Problem) -> SmoothObjective:
    """The problem's own loss and penalty."""
    loss, zeros = problem.loss_as(Rowwise), jnp.zeros(problem.width, problem.y.dtype)
    tangent = problem.separable.thresholds(zeros)
    return SmoothObjective(loss.expand, loss.least_score(zeros), tangent, problem.penalty.convex)


def is_given(start: Start) -> Flag:
    """Whether a start holds anything. The first of a path is all zeros."""
    return jnp.any(start.coef != 0) | jnp.any(start.score != 0)


def first_position(
    problem: Problem, data: CentredData, start: Start | None, damping: Scalar
) -> RoundStart:
    """The start, or else no variables and the median of y."""
    zeros, level = jnp.zeros(problem.width, problem.y.dtype), jnp.zeros_like(data.spread)
    if start is None and not problem.convex:  # Its first stage chooses no columns.
        return RoundStart(zeros, level, damping, zeros)
    coef, score_at = zeros if start is None else start.coef, problem.loss_as(Rowwise).score
    if start is None:
        score = score_at(data.y, problem.weights)
    elif start.intercept is None:
        residual = data.y - data.design.times(coef)
        if problem.intercept and problem.loss.has_units:
            level = median(residual, problem.weights)
        score = score_at(residual - level, problem.weights)
    else:
        score = jnp.where(is_given(start), start.score, score_at(data.y, problem.weights))
        if problem.intercept:
            level = jnp.where(is_given(start), start.intercept - data.intercept(coef), 0)
    return RoundStart(coef, level, damping, data.design.correlate(problem.share * score))


def smooth_round(
    problem: Problem,
    data: CentredData,
    position: RoundStart,
    constant: CoefMask,
    thresholds: Sizes,
    limits: Limits,
    lower: Callable[[Columns, SmoothPoint, Goal], SmoothState],
) -> RoundEnd:
    """Apply `lower` on the working set for these ℓ₁ thresholds."""
    buckets = size_buckets(problem.X, WORKING_SET_SIZES, problem.copy_share)
    at = Optimality(position.coef, position.correlation, thresholds)

    def on_working_set() -> tuple[SmoothState, CoefMask, CoefMask]:
        columns, known, coef = working_set(problem, data.design, buckets, at, constant, limits.live)
        residual = jnp.where(problem.share > 0, data.y - position.level - columns.times(coef), 0)
        violation = outside_violation(problem, columns.member, position.correlation, thresholds)
        goal = Goal(jnp.maximum(limits.tol / 2, ROUGHNESS * violation), limits.steps, limits.live)
        point = SmoothPoint(coef, position.level, residual, position.damping)
        return lower(columns, point, goal), columns.member, known

    inner, member, constant = in_live_lanes(limits.live, on_working_set, problem.lane_block)

    (coef, level, residual, damping), pair, error = inner.point, inner.pair, inner.error
    if buckets.sizes[:1] != coef.shape:
        correlation = all_correlations(data.design, member | constant, pair.score, pair.correlation)
        pair = pair._replace(correlation=correlation)
        error = relative_error(problem, data.spread, pair)
    drifted = inner.travel > _TRAVEL * (error.size + jnp.abs(level))
    iterate = Iterate(
        coef=coef,
        intercept=data.intercept(coef) + level,
        residual=residual,
        score=pair.score,
        objective=pair.fit.value + problem.separable.value(coef),
        error=jnp.maximum(error.total, drifted.astype(error.total.dtype)),
        scale=data.spread,
    )
    return RoundEnd(RoundStart(coef, level, damping, pair.correlation), constant, iterate, inner)


def newton_round(
    problem: Problem, data: CentredData, position: RoundStart, limits: Limits
) -> RoundEnd:
    """A round on the problem's own objective, for a solver that changes it from round to round."""
    objective = true_objective(problem)

    def lower(columns: Columns, point: SmoothPoint, goal: Goal) -> SmoothState:
        return proximal_newton_steps(problem, data, columns, objective, point, goal)

    constant = jnp.zeros(position.coef.shape, bool)
    return smooth_round(problem, data, position, constant, objective.tangent, limits, lower)
