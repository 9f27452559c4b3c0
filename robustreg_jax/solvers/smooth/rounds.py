"""A round: choose a working set, lower an objective on it, and read X once to check."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from ...linalg.columns import Columns, choose_columns, ladder
from ...linalg.sorting import median
from ...linalg.types import CoefMask, Coefs, Flag, Rows, Scalar
from ...losses import Rowwise
from ...problem import Iterate, Problem, Start
from ..certificate import Centred, relative_error
from ..loop import Limits
from ..working_set import ROUGHNESS, RUNGS, Goal, all_correlations, claims, outside_violation
from .steps import Objective, Point, Progress

_TRAVEL = 16  # After a longer way than this many sizes of the fit, residuals are computed anew.


class Position(NamedTuple):
    """What one round hands to the next."""

    coef: Coefs
    level: Scalar
    caution: Scalar
    correlation: Coefs
    """⟨X, ψ⟩ there or nearby, to choose columns by."""


class Round(NamedTuple):
    """Where a round ended. The iterate's objective and error are those that the round worked on."""

    position: Position
    constant: CoefMask
    """Columns found to be constant."""
    iterate: Iterate
    inner: Progress


def rowwise(problem: Problem) -> Rowwise:
    """The problem's loss, which is smooth."""
    loss = problem.residual_loss
    assert isinstance(loss, Rowwise)
    return loss


def true_objective(problem: Problem) -> Objective:
    """The problem's own loss and penalty."""
    loss, zeros = rowwise(problem), jnp.zeros(problem.width, problem.y.dtype)
    tangent = problem.separable.thresholds(zeros)
    return Objective(loss.expand, loss.least_score(zeros), tangent, problem.penalty.convex)


def is_given(start: Start) -> Flag:
    """Whether a start holds anything. The first of a path is all zeros."""
    return jnp.any(start.coef != 0) | jnp.any(start.score != 0)


def first_position(
    problem: Problem, data: Centred, start: Start | None, caution: Scalar
) -> Position:
    """The start, or else no variables and the median of y."""
    zeros, level = jnp.zeros(problem.width, problem.y.dtype), jnp.zeros_like(data.spread)
    if start is None:
        return Position(zeros, level, caution, zeros)
    score = start.score
    if start.offset is None:
        residual = data.y - data.design.times(start.coef)
        if problem.intercept and not problem.loss.classifies:
            level = median(residual, problem.weights)
        score = rowwise(problem).score(residual - level, problem.weights)
    elif problem.intercept:
        level = jnp.where(is_given(start), start.offset - data.offset(start.coef), 0)
    return Position(start.coef, level, caution, data.design.correlate(problem.share * score))


def one_round(
    problem: Problem,
    data: Centred,
    position: Position,
    constant: CoefMask,
    thresholds: Coefs,
    limits: Limits,
    lower: Callable[[Columns, Point, Goal], Progress],
) -> Round:
    """Apply `lower` on the columns that have the best claim, given these ℓ₁ thresholds."""
    rungs = ladder(problem.X.shape, RUNGS, problem.copy_share)
    priority, wanted = claims(position.coef, position.correlation, thresholds, rungs.sizes)
    columns = choose_columns(data.design, priority, wanted, rungs, problem.centred, limits.live)
    constant |= columns.member & (columns.norm == 0)
    coef = jnp.where(constant, 0, position.coef)
    residual: Rows = jnp.where(problem.share > 0, data.y - position.level - columns.times(coef), 0)
    violation = outside_violation(columns, position.correlation, thresholds)
    goal = Goal(jnp.maximum(limits.tol / 2, ROUGHNESS * violation), limits.steps, limits.live)
    inner = lower(columns, Point(coef, position.level, residual, position.caution), goal)

    (coef, level, residual, caution), evidence, error = inner.point, inner.evidence, inner.error
    if rungs.sizes[0] < coef.size:
        correlation = all_correlations(columns, constant, evidence.score, evidence.correlation)
        evidence = evidence._replace(correlation=correlation)
        error = relative_error(problem, data.spread, evidence)
    drifted = inner.travel > _TRAVEL * (error.size + jnp.abs(level))
    iterate = Iterate(
        coef=coef,
        offset=data.offset(coef) + level,
        residual=residual,
        score=evidence.score,
        objective=evidence.fit.value + problem.separable.value(coef),
        error=jnp.maximum(error.total, drifted.astype(error.total.dtype)),
        step=data.spread,
    )
    return Round(Position(coef, level, caution, evidence.correlation), constant, iterate, inner)
