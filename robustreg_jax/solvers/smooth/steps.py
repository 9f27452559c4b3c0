"""Damped proximal Newton steps on a fixed working set, each of which lowers the objective.

A step is a weighted least-squares lasso. Its row weights are a blend, by `caution`, of the loss's
own curvature and that of a majorizer: at 1 it is a step of MM, and at 0 one of Newton's method,
with the concavity of the penalty. The caution falls while the model predicts well, and rises when
a step is cut short or the model has no minimum.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from ...linalg.columns import Columns
from ...linalg.devices import while_loop
from ...linalg.lanes import select, when
from ...linalg.products import divide, epsilon, taylor
from ...linalg.reductions import anywhere, together, total
from ...linalg.types import Coefs, Count, Flag, Rows, Scalar
from ...linalg.weighting import Weighting
from ...losses import Expansion, Fit
from ...losses.base import CAP
from ...problem import Problem
from ..certificate import Centred, Error, Evidence, Scores, relative_error
from ..direction import Curvature, newton_direction
from ..quadratic import Model, growth
from ..working_set import Goal, is_full

_DAMPING = 1e-3  # Of the coefficients at full caution, relative to the majorizer's curvature.
_SUFFICIENT = 1e-4  # Armijo's constant.
_GOOD, _POOR = 0.4, 0.2  # The gain as a part of the linear one. An exact quadratic model gives 1/2.
_MOST_TRIALS = 12
_ROUNDING = 8


class Objective(NamedTuple):
    """A loss given row by row, and the problem's penalty or a weighted ℓ₁ norm in its place."""

    expand: Callable[[Rows], Expansion]
    least_score: Scalar
    tangent: Coefs
    """The weights of that norm."""
    linearized: Flag | bool


class Point(NamedTuple):
    """Coefficients and the intercept, for centred data."""

    coef: Coefs
    level: Scalar
    residual: Rows
    caution: Scalar


class Progress(NamedTuple):
    """The state of the loop. When it ends, `evidence` and `error` are those of `point`."""

    point: Point
    expansion: Expansion
    evidence: Evidence
    error: Error
    travel: Scalar
    """How far the fit has moved in all. The residuals' rounding error grows with it."""
    decrease: Scalar
    """Of the objective, in the last step."""
    clean: Flag
    """The last step reached every zero that it aimed for."""
    stuck: Flag
    """Not even a step of full caution lowers the objective."""
    steps: Count
    running: Flag


def _sparse_part(problem: Problem, objective: Objective, coef: Coefs) -> tuple[Coefs, Coefs, Coefs]:
    """Each coefficient's penalty, less the ridge part, and its derivatives in |coef|."""
    size = jnp.abs(coef)
    linear = objective.tangent * size, objective.tangent, jnp.zeros_like(size)
    if objective.linearized is True:
        return linear
    return select(
        jnp.bool_(objective.linearized), linear, taylor(problem.separable.sparse_part, size)
    )


def increase(before: tuple[Rows, ...], after: tuple[Rows, ...], move: Rows, noise: Rows) -> Rows:
    """The change in values, given with their slopes, that keeps its digits however small it is."""
    direct, trapezoid = after[0] - before[0], (after[1] + before[1]) / 2 * move
    noise = _ROUNDING * epsilon(move) * (jnp.abs(before[0]) + noise)
    return jnp.where(jnp.abs(direct - trapezoid) <= noise, trapezoid, direct)


def examine(
    problem: Problem,
    spread: Scalar,
    objective: Objective,
    coef: Coefs,
    residual: Rows,
    at: Expansion,
    correlate: Callable[[Rows], Coefs],
    norm: Coefs,
) -> Evidence:
    """The evidence at a point, given the products with the columns and their sizes."""
    share = problem.share
    score = jnp.where(share > 0, at.score, 0)
    # A gross outlier's loss is scaled down as if it lay at the cap.
    capped = at.value * jnp.minimum(1, divide(CAP * spread, jnp.abs(residual), 1.0))
    terms = [at.value, capped, score * score, jnp.abs(at.curvature), score]
    value, capped, square, curvature, mean = jnp.sum(share[None] * jnp.stack(terms), axis=1)
    zero = jnp.zeros_like(value)
    return Evidence(
        coef=coef,
        score=score,
        fit=Fit(value, zero, capped, zero, zero),
        correlation=correlate(share * score),
        norm=norm,
        thresholds=_sparse_part(problem, objective, coef)[1],
        scores=Scores(
            jnp.sqrt(square), objective.least_score, curvature, mean * float(problem.intercept)
        ),
    )


class _Direction(NamedTuple):
    coef: Coefs
    level: Scalar
    fitted: Rows
    slope: Scalar
    """Of a bound on the objective along the direction. It is negative unless the model failed."""


def _direction(
    problem: Problem, columns: Columns, objective: Objective, state: Progress
) -> _Direction:
    (coef, _, _, caution), at, share = state.point, state.expansion, problem.share
    _, _, _, correlation, _, thresholds, scores = state.evidence
    assert scores is not None
    weights = at.curvature + caution * (at.safe_curvature - at.curvature)
    weighting = Weighting(weights, problem.intercept, False)
    mass, safe_mass = together(total(share * weights), total(share * at.safe_curvature))
    ridge = jnp.broadcast_to(problem.separable.ridge, coef.shape)
    gradient = reduced = ridge * coef - correlation
    lift = divide(scores.mean, mass)
    if problem.intercept:
        reduced = gradient + lift * columns.correlate(share * weights)
    bend = jnp.where(coef != 0, _sparse_part(problem, objective, coef)[2], 0)
    damping = safe_mass * jnp.maximum(_DAMPING * caution, epsilon(coef))
    curvature = Curvature(weighting, jnp.ones_like(mass), damping, ridge + (1 - caution) * bend)
    model = Model(coef, reduced, thresholds)
    move, fitted = newton_direction(columns, model, curvature, True, state.running)
    level = lift - weighting.level(fitted, share)
    slope = jnp.sum(gradient * move + thresholds * growth(coef, move)) - scores.mean * level
    return _Direction(move, level, jnp.where(share > 0, fitted + level, 0), slope)


class _Search(NamedTuple):
    length: Scalar
    expansion: Expansion
    gain: Scalar
    """The decrease as a part of that which the slope promises."""
    trials: Count
    searching: Flag


def _backtrack(
    problem: Problem, objective: Objective, state: Progress, direction: _Direction, live: Flag
) -> _Search:
    (coef, _, residual, _), before = state.point, state.expansion
    penalty = _sparse_part(problem, objective, coef)
    noise = state.evidence.fit.capped_value + jnp.abs(before.score) * (
        jnp.abs(residual) + state.error.size
    )

    def trial(search: _Search) -> _Search:
        # The minimum of the parabola through the last trial.
        cut = jnp.clip(jnp.nan_to_num(0.5 / (1 - search.gain)), 0.1, 0.5)
        length = jnp.where(search.trials == 0, 1, cut * search.length)
        move, change = length * direction.coef, -length * direction.fitted
        after = objective.expand(residual + change)
        rise = jnp.sum(problem.share * increase(before, after, change, noise))
        sparse = objective.tangent * growth(coef, move)
        if objective.linearized is not True:
            moved = _sparse_part(problem, objective, coef + move)
            sparse = increase(penalty, moved, growth(coef, move), penalty[1] * jnp.abs(coef))
        rise += jnp.sum(sparse + problem.separable.ridge * move * (coef + move / 2))
        gain = rise / (length * direction.slope)
        searching = ~(gain >= _SUFFICIENT) & (search.trials + 1 < _MOST_TRIALS)
        return _Search(length, after, gain, search.trials + 1, searching)

    zero = jnp.zeros_like(direction.slope)
    start = _Search(zero, before, zero, jnp.int32(0), live & (direction.slope < 0))
    return while_loop(lambda search: search.searching, trial, start)


def _step(problem: Problem, columns: Columns, objective: Objective, state: Progress) -> Progress:
    direction, (coef, level, residual, caution) = (
        _direction(problem, columns, objective, state),
        state.point,
    )
    length, expansion, gain, _, _ = _backtrack(problem, objective, state, direction, state.running)
    moves = gain >= _SUFFICIENT
    aims_at_zero, shifts = together(
        anywhere((coef + direction.coef == 0) & (coef != 0)), anywhere(direction.coef != 0)
    )
    # Without a minimum the model leaves the coefficients alone, though the level may still move.
    failed = ~moves | (~shifts & (state.error.total > 2 * _level_error(state)))
    bolder = caution * jnp.clip(caution, 0.01, 0.25)
    warier = jnp.maximum(4 * caution, jnp.where(failed, 0.1, 1e-3 / length))
    new = jnp.where(gain > _GOOD, bolder, caution)
    new = jnp.where(failed | (length < 1) | (gain < _POOR), jnp.minimum(warier, 1), new)
    moved = Point(
        coef + length * direction.coef,
        level + length * direction.level,
        residual - length * direction.fitted,
        new,
    )
    point, expansion = select(
        moves, (moved, expansion), (state.point._replace(caution=new), state.expansion)
    )
    distance = length * jnp.sum(problem.share * jnp.abs(direction.fitted))
    return state._replace(
        point=point,
        expansion=expansion,
        travel=state.travel + jnp.where(moves, distance, 0),
        decrease=jnp.where(moves, -gain * length * direction.slope, 0),
        clean=(length == 1) | ~aims_at_zero,
        stuck=~moves & (caution == 1),
        steps=state.steps + 1,
    )


def _level_error(state: Progress) -> Scalar:
    scores = state.evidence.scores
    assert scores is not None
    return divide(jnp.abs(scores.mean), scores.size)


def descend(
    problem: Problem,
    data: Centred,
    columns: Columns,
    objective: Objective,
    point: Point,
    goal: Goal,
    least_steps: int = 0,
) -> Progress:
    """Step until the error on the working set meets the goal, or the set is full."""

    def iterate(state: Progress) -> Progress:
        (coef, _, residual, _), at = state.point, state.expansion
        evidence = examine(
            problem, data.spread, objective, coef, residual, at, columns.correlate, columns.norm
        )
        error = relative_error(problem, data.spread, evidence)
        wanting = (error.total > goal.error) | ~state.clean | (state.steps < least_steps)
        # Where large coefficients cancel, the error excuses as rounding a gradient that is real.
        blurred = _ROUNDING * epsilon(coef) * error.size > goal.error * data.spread
        wanting |= blurred & (state.decrease > goal.error * evidence.fit.capped_value)
        crowded = is_full(columns, state.point.coef) & (state.steps > 0)
        running = goal.live & wanting & ~crowded & ~state.stuck & (state.steps < goal.steps)
        state = state._replace(evidence=evidence, error=error, running=running)
        return when(running, lambda: _step(problem, columns, objective, state), state)

    zero, coef, no = jnp.zeros_like(point.level), point.coef, jnp.bool_(False)
    fit, scores = Fit(zero, zero, zero, zero, zero), Scores(zero, zero, zero, zero)
    start = Progress(
        point=point,
        expansion=objective.expand(point.residual),
        evidence=Evidence(coef, point.residual, fit, coef, coef, coef, scores),
        error=Error(zero, zero, zero),
        travel=zero,
        decrease=zero,
        clean=~no,
        stuck=no,
        steps=jnp.int32(0),
        running=~no,
    )
    return while_loop(lambda state: state.running, iterate, start)


def weighted_squares(
    anchor: Rows, score: Rows, weights: Rows | Scalar
) -> Callable[[Rows], Expansion]:
    """The parabolas with these curvatures that have this score at the residuals `anchor`.

    With score = weights·anchor that is weighted least squares. Weights may be zero. The parabolas
    are measured from the anchor, so a huge y costs no digits.
    """
    weights = jnp.broadcast_to(weights, anchor.shape)

    def expand(residual: Rows) -> Expansion:
        slope = score + weights * (residual - anchor)
        return Expansion(divide(slope * slope, 2 * weights), slope, weights, weights)

    return expand
