"""Damped proximal Newton steps on a fixed working set, each of which lowers the objective.

A step is a weighted least-squares lasso. Its row weights are a blend, by `damping`, of the loss's
own curvature and that of a majorizer: at 1 it is a step of MM, and at 0 one of Newton's method,
with the concavity of the penalty. The damping falls while the model predicts well, and rises when
a step is cut short or the model has no minimum.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from ..backend.arrays import Coefs, Count, Flag, Rows, Scalar
from ..backend.control_flow import select, when, while_loop
from ..linalg.arithmetic import divide, epsilon, taylor
from ..linalg.hessians import Weighting
from ..linalg.quantiles import median
from ..linalg.sums import anywhere, together, total
from ..losses import CAP, Expansion, LossGap, Rowwise
from ..penalties import Sizes
from ..problem.columns import Columns
from ..problem.linear import CentredData, Problem, Start
from .certificate import PrimalDual, RelativeError, ScoreSizes, relative_error
from .newton_direction import Curvature, QuadraticModel, newton_direction
from .working_set import Goal, is_full

_SHIFT = 1e-3  # Of the coefficients at full damping, relative to the majorizer's curvature.
_SUFFICIENT = 1e-4  # Armijo's constant.
_GOOD, _POOR = 0.4, 0.2  # The gain as a part of the linear one. An exact quadratic model gives 1/2.
_MOST_TRIALS = 12
VALUE_ULPS = 8


class SmoothObjective(NamedTuple):
    """A loss given row by row, and the problem's penalty or a weighted norm in its place."""

    expand: Callable[[Rows], Expansion]
    least_score: Scalar
    tangent: Sizes
    """The weights of that norm."""
    linearized: Flag | bool


class SmoothPoint(NamedTuple):
    """Coefficients and the intercept, for centred data."""

    coef: Coefs
    level: Scalar
    residual: Rows
    damping: Scalar


class SmoothState(NamedTuple):
    """The state of the loop. When it ends, `pair` and `error` are those of `point`."""

    point: SmoothPoint
    expansion: Expansion
    pair: PrimalDual
    error: RelativeError
    travel: Scalar
    """How far the fit has moved in all. The residuals' rounding error grows with it."""
    decrease: Scalar
    """Of the objective, in the last step."""
    clean: Flag
    """The last step reached every zero and bound that it aimed for."""
    stuck: Flag
    """Not even a step of full damping lowers the objective."""
    steps: Count
    running: Flag


def _sparse_part(
    problem: Problem, objective: SmoothObjective, coef: Coefs
) -> tuple[Sizes, Sizes, Sizes]:
    """The penalty on each size, less the ridge part, and its derivatives in that size."""
    size = problem.geometry.sizes(coef)
    linear = objective.tangent * size, objective.tangent, jnp.zeros_like(size)
    if objective.linearized is True:
        return linear
    return select(
        jnp.bool_(objective.linearized), linear, taylor(problem.separable.sparse_part, size)
    )


def increase(before: tuple[Rows, ...], after: tuple[Rows, ...], move: Rows, noise: Rows) -> Rows:
    """The change in values, given with their slopes, that keeps its digits however small it is."""
    direct, trapezoid = after[0] - before[0], (after[1] + before[1]) / 2 * move
    noise = VALUE_ULPS * epsilon(move) * (jnp.abs(before[0]) + noise)
    return jnp.where(jnp.abs(direct - trapezoid) <= noise, trapezoid, direct)


def primal_dual(
    problem: Problem,
    spread: Scalar,
    objective: SmoothObjective,
    coef: Coefs,
    residual: Rows,
    at: Expansion,
    correlate: Callable[[Rows], Coefs],
    norm: Coefs,
) -> PrimalDual:
    """The primal-dual pair at a point, given the products with the columns and their sizes."""
    share = problem.share
    score = jnp.where(share > 0, at.score, 0)
    # A gross outlier's loss is scaled down as if it lay at the cap.
    capped = at.value * jnp.minimum(1, divide(CAP * spread, jnp.abs(residual), 1.0))
    terms = [at.value, capped, score * score, jnp.abs(at.curvature), score]
    value, capped, square, curvature, mean = jnp.sum(share[None] * jnp.stack(terms), axis=1)
    zero = jnp.zeros_like(value)
    return PrimalDual(
        coef=coef,
        score=score,
        fit=LossGap(value, zero, capped, zero, zero),
        correlation=correlate(share * score),
        norm=norm,
        thresholds=_sparse_part(problem, objective, coef)[1],
        scores=ScoreSizes(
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
    problem: Problem, columns: Columns, objective: SmoothObjective, state: SmoothState
) -> _Direction:
    (coef, _, _, damping), at, share = state.point, state.expansion, problem.share
    _, _, _, correlation, _, thresholds, scores = state.pair
    assert scores is not None
    weights = at.curvature + damping * (at.safe_curvature - at.curvature)
    weighting = Weighting(weights, problem.intercept, False)
    mass, safe_mass = together(total(share * weights), total(share * at.safe_curvature))
    ridge = jnp.broadcast_to(problem.separable.ridge, coef.shape)
    gradient = reduced = ridge * coef - correlation
    level_step = divide(scores.mean, mass)
    if problem.intercept:
        reduced = gradient + level_step * columns.correlate(share * weights)
    geometry, second = problem.geometry, _sparse_part(problem, objective, coef)[2]
    concavity, rest = geometry.hessian(coef, 0 * second, (1 - damping) * second)
    diagonal_shift = safe_mass * jnp.maximum(_SHIFT * damping, epsilon(coef))
    curvature = Curvature(
        weighting,
        jnp.ones_like(mass),
        diagonal_shift,
        ridge + concavity,
        None if objective.linearized is True else rest,
    )
    model = QuadraticModel(coef, reduced, thresholds, geometry)
    move, fitted = newton_direction(columns, model, curvature, True, state.running)
    level = level_step - weighting.level(fitted, share)
    slope = jnp.sum(gradient * move + geometry.change(coef, move, thresholds)) - scores.mean * level
    return _Direction(move, level, jnp.where(share > 0, fitted + level, 0), slope)


class _Backtracking(NamedTuple):
    length: Scalar
    expansion: Expansion
    gain: Scalar
    """The decrease as a part of that which the slope promises."""
    trials: Count
    searching: Flag


def _backtrack(
    problem: Problem,
    objective: SmoothObjective,
    state: SmoothState,
    direction: _Direction,
    live: Flag,
) -> _Backtracking:
    (coef, _, residual, _), before = state.point, state.expansion
    penalty, geometry = _sparse_part(problem, objective, coef), problem.geometry
    noise = state.pair.fit.capped_value + jnp.abs(before.score) * (
        jnp.abs(residual) + state.error.size
    )

    def trial(search: _Backtracking) -> _Backtracking:
        # The minimum of the parabola through the last trial.
        cut = jnp.clip(jnp.nan_to_num(0.5 / (1 - search.gain)), 0.1, 0.5)
        length = jnp.where(search.trials == 0, 1, cut * search.length)
        move, change = length * direction.coef, -length * direction.fitted
        after = objective.expand(residual + change)
        rise = jnp.sum(problem.share * increase(before, after, change, noise))
        growth = geometry.growth(coef, move)
        sparse = objective.tangent * growth
        if objective.linearized is not True:
            moved = _sparse_part(problem, objective, coef + move)
            sparse = increase(penalty, moved, growth, penalty[1] * geometry.sizes(coef))
        rise += jnp.sum(
            geometry.per_column(sparse) + problem.separable.ridge * move * (coef + move / 2)
        )
        gain = rise / (length * direction.slope)
        searching = ~(gain >= _SUFFICIENT) & (search.trials + 1 < _MOST_TRIALS)
        return _Backtracking(length, after, gain, search.trials + 1, searching)

    zero = jnp.zeros_like(direction.slope)
    start = _Backtracking(zero, before, zero, jnp.int32(0), live & (direction.slope < 0))
    return while_loop(lambda search: search.searching, trial, start)


def _step(
    problem: Problem, columns: Columns, objective: SmoothObjective, state: SmoothState
) -> SmoothState:
    direction, (coef, level, residual, damping) = (
        _direction(problem, columns, objective, state),
        state.point,
    )
    length, expansion, gain, _, _ = _backtrack(problem, objective, state, direction, state.running)
    moves = gain >= _SUFFICIENT
    aims_at_zero, shifts = together(
        anywhere(problem.geometry.aims_at_kink(coef, direction.coef)), anywhere(direction.coef != 0)
    )
    # Without a minimum the model leaves the coefficients alone, though the level may still move.
    failed = ~moves | (~shifts & (state.error.total > 2 * _level_error(state)))
    lowered = damping * jnp.clip(damping, 0.01, 0.25)
    raised = jnp.maximum(4 * damping, jnp.where(failed, 0.1, 1e-3 / length))
    new = jnp.where(gain > _GOOD, lowered, damping)
    new = jnp.where(failed | (length < 1) | (gain < _POOR), jnp.minimum(raised, 1), new)
    moved = SmoothPoint(
        problem.geometry.moved(coef, length * direction.coef),
        level + length * direction.level,
        residual - length * direction.fitted,
        new,
    )
    point, expansion = select(
        moves, (moved, expansion), (state.point._replace(damping=new), state.expansion)
    )
    distance = length * jnp.sum(problem.share * jnp.abs(direction.fitted))
    return state._replace(
        point=point,
        expansion=expansion,
        travel=state.travel + jnp.where(moves, distance, 0),
        decrease=jnp.where(moves, -gain * length * direction.slope, 0),
        clean=(length == 1) | ~aims_at_zero,
        stuck=~moves & (damping == 1),
        steps=state.steps + 1,
    )


def _level_error(state: SmoothState) -> Scalar:
    scores = state.pair.scores
    assert scores is not None
    return divide(jnp.abs(scores.mean), scores.size)


def is_unfinished(
    pair: PrimalDual, error: RelativeError, decrease: Scalar, spread: Scalar, tol: Scalar
) -> Flag:
    """Whether to go on, after a step that lowered the objective by `decrease`."""
    # Where large coefficients cancel, the error excuses as rounding a gradient that is real.
    blurred = VALUE_ULPS * epsilon(tol) * error.size > tol * spread
    return (error.total > tol) | (blurred & (decrease > tol * pair.fit.capped_value))


def proximal_newton_steps(
    problem: Problem,
    data: CentredData,
    columns: Columns,
    objective: SmoothObjective,
    point: SmoothPoint,
    goal: Goal,
    least_steps: int = 0,
) -> SmoothState:
    """Step until the error on the working set meets the goal, or the set is full."""

    def iterate(state: SmoothState) -> SmoothState:
        (coef, _, residual, _), at = state.point, state.expansion
        pair = primal_dual(
            problem, data.spread, objective, coef, residual, at, columns.correlate, columns.norm
        )
        error = relative_error(problem, data.spread, pair)
        wanting = is_unfinished(pair, error, state.decrease, data.spread, goal.error)
        wanting |= ~state.clean | (state.steps < least_steps)
        crowded = is_full(columns, state.point.coef) & (state.steps > 0)
        running = goal.live & wanting & ~crowded & ~state.stuck & (state.steps < goal.steps)
        state = state._replace(pair=pair, error=error, running=running)
        return when(running, lambda: _step(problem, columns, objective, state), state)

    zero, coef, no = jnp.zeros_like(point.level), point.coef, jnp.bool_(False)
    fit, scores = LossGap(zero, zero, zero, zero, zero), ScoreSizes(zero, zero, zero, zero)
    start = SmoothState(
        point=point,
        expansion=objective.expand(point.residual),
        pair=PrimalDual(coef, point.residual, fit, coef, coef, objective.tangent, scores),
        error=RelativeError(zero, zero, zero),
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
