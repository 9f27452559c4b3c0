"""Damped proximal Newton steps for the smooth losses, and the round that takes them.

A step is a weighted least-squares lasso. Its row weights are a blend, by `damping`, of the loss's
curvature and that of a majorizer: at 1 it is a step of MM, and at 0 one of Newton's method, with
the concavity of the penalty. The damping falls while the model predicts well, and rises when a step
is cut short or the model has no minimum. Each step lowers the objective.

The data are centred here, and every intercept but that of an `Iterate` is that of the centred data.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..backend.arrays import Coefs, Count, Flag, LinearMap, Rows, Scalar
from ..backend.control_flow import largest_over_lanes, select, when, while_loop
from ..backend.devices import by_platform, on_cpu
from ..data.buckets import bucket
from ..linalg.arithmetic import divide, epsilon, rounding, taylor
from ..linalg.hessians import Weighting, sampled_rows
from ..linalg.iterative import LineStep, search_lengths
from ..linalg.quantiles import median
from ..linalg.sums import anywhere, together, total, weighted_sums
from ..losses import CAP, Expansion, LossGap, Rowwise
from ..penalties import Sizes
from ..problem.columns import Columns, size_buckets
from ..problem.linear import CentredData, Iterate, Problem, Start
from .certificate import PrimalDual, RelativeError, ScoreSizes, relative_error
from .loop import Limits
from .newton_direction import Curvature, QuadraticModel, newton_direction
from .working_set import (
    WORKING_SET_SIZES,
    Candidates,
    Goal,
    WorkingRound,
    goal_error,
    outside_violation,
)


def increase(before: tuple[Rows, ...], after: tuple[Rows, ...], move: Rows, noise: Rows) -> Rows:
    """Return the change in values that are given with their slopes, to its last digits.

    Where the difference of the values is within rounding of the trapezoid rule, that rule is used.
    """
    direct, trapezoid = after[0] - before[0], (after[1] + before[1]) / 2 * move
    agree = jnp.abs(direct - trapezoid) <= rounding(jnp.abs(before[0]) + noise)
    return jnp.where(agree, trapezoid, direct)


class SmoothObjective(NamedTuple):
    """This is a loss given row by row, plus the penalty or a weighted norm in its place."""

    problem: Problem
    spread: Scalar
    expand: Callable[[Rows], Expansion]
    least_score: Scalar
    tangent: Sizes
    """These are the weights of that norm."""
    linearized: Flag | bool
    """Whether the norm stands for the penalty. It is traced if that changes from stage to stage."""

    @staticmethod
    def of(problem: Problem, spread: Scalar) -> "SmoothObjective":
        """Return the problem's true loss and penalty."""
        loss, zeros = problem.loss_as(Rowwise), jnp.zeros(problem.width, problem.y.dtype)
        least, tangent = loss.least_score(zeros), problem.separable.thresholds(zeros)
        return SmoothObjective(problem, spread, loss.expand, least, tangent, problem.penalty.convex)

    def sparse_part(self, coef: Coefs) -> tuple[Sizes, Sizes, Sizes]:
        """Return the penalty on each size, less the ridge part, and two derivatives of it."""
        size = self.problem.geometry.sizes(coef)
        linear = self.tangent * size, self.tangent, jnp.zeros_like(size)
        if self.linearized is True:
            return linear
        curved = taylor(self.problem.separable.sparse_part, size)
        return select(jnp.bool_(self.linearized), linear, curved)

    def examine(
        self, coef: Coefs, residual: Rows, at: Expansion, correlate: LinearMap, norm: Coefs
    ) -> tuple[PrimalDual, RelativeError]:
        """Return the pair at a point and its error, given the columns' products and sizes."""
        problem, share = self.problem, self.problem.share
        score = jnp.where(share > 0, at.score, 0)
        # A gross outlier's loss is scaled down as if it lay at the cap.
        capped = at.value * jnp.minimum(1, divide(CAP * self.spread, jnp.abs(residual), 1.0))
        curvature, least = at.curvature, epsilon(score) * self.spread
        if problem.loss.has_units:  # It may have a pole at zero, which rounding does not resolve.
            curvature = self.expand(jnp.where(jnp.abs(residual) < least, least, residual)).curvature
        terms = at.value, capped, score * score, jnp.abs(curvature), score
        value, capped, square, curvature, mean = weighted_sums(share, terms)
        zero, mean = jnp.zeros_like(value), mean * float(problem.intercept)
        fit = LossGap(value=value, slack=zero, capped_value=capped, capped_slack=zero, centre=zero)
        scores = ScoreSizes(jnp.sqrt(square), self.least_score, curvature, mean)
        correlation, thresholds = correlate(share * score), self.sparse_part(coef)[1]
        pair = PrimalDual(coef, score, fit, correlation, norm, thresholds, scores)
        return pair, relative_error(problem, self.spread, pair)

    def is_unfinished(
        self, pair: PrimalDual, error: RelativeError, decrease: Scalar, tol: Scalar
    ) -> Flag:
        """Whether error > tol, after a step that lowered the objective by `decrease`.

        Where large coefficients cancel, the error excuses as rounding a gradient that is real. The
        steps then also go on while decrease > tol·loss.
        """
        blurred = rounding(error.size) > tol * self.spread
        return (error.total > tol) | (blurred & (decrease > tol * pair.fit.capped_value))


class SmoothPoint(NamedTuple):
    """This is a fit, with the damping of the next step from it."""

    coef: Coefs
    intercept: Scalar
    residual: Rows
    damping: Scalar


class SmoothState(NamedTuple):
    """This is the state of the steps. When they end, `pair` and `error` are those of `point`."""

    point: SmoothPoint
    expansion: Expansion
    pair: PrimalDual
    error: RelativeError
    travel: Scalar
    """The fit has moved this far in all. The residuals' rounding error grows with it."""
    decrease: Scalar
    """The last step lowered the objective by this."""
    clean: Flag
    """The last step reached every zero and bound that it aimed for."""
    stuck: Flag
    """Not even a step of full damping lowers the objective."""
    trusts_sample: Flag
    """No step has gone badly, so a tall X may have its Hessian taken from a sample of the rows."""
    steps: Count
    running: Flag


class _Direction(NamedTuple):
    coef: Coefs
    intercept: Scalar
    fitted: Rows
    slope: Scalar
    """A bound on the objective has this slope, which is negative unless the model failed."""


class HessianSample(NamedTuple):
    """On a CPU, the Hessian of a tall X may come from a sample of the rows.

    The gradient stays exact, and so does the minimum. A step then gains about one digit.
    """

    stride: int = 8
    """The sample has one in so many chunks of the rows."""
    rows_per_column: int = 50
    """It needs so many rows for each column."""
    few_columns: int = 32
    """With at most so many, the further steps cost more than the sample saves."""
    most_steps: int = 12
    """If so many steps have not been enough, the sample is a poor one."""
    least_length: float = 0.05
    """So it is after a shorter step, as it then lacks some direction, like that of a rare dummy."""

    def thinned(
        self, curvature: Rows, columns: Columns, state: SmoothState
    ) -> tuple[Rows, Count | None]:
        """Return the curvatures to use, and their stride if X is of a size to have one."""
        (n, p), share = bucket(*columns.design.X.shape), columns.design.share
        rows_each, size = self.stride * self.rows_per_column, columns.size.astype(jnp.int32)
        if not columns.sizes or p <= self.few_columns or n < rows_each * self.few_columns:
            return curvature, None
        is_ample = jnp.sum(share > 0, dtype=jnp.int32) >= rows_each * size
        pays = is_ample & (size > self.few_columns) & on_cpu()
        is_trusted = state.trusts_sample & (state.steps < self.most_steps)
        stride = jnp.where(largest_over_lanes(~(pays & is_trusted)), 1, jnp.int32(self.stride))
        sampled = sampled_rows(share.size, stride).astype(share.dtype)
        return curvature * divide(sampled, jnp.sum(share * sampled)), stride


class NewtonDescent(NamedTuple):
    """This takes the steps for one objective on one working set."""

    objective: SmoothObjective
    columns: Columns
    shift: float = 1e-3
    """At full damping, this part of the majorizer's curvature is added to the diagonal."""
    good_gain: float = 0.4
    """The damping falls after a step that gains this part of what its slope predicts. An exact
    quadratic model gains 1/2."""
    poor_gain: float = 0.2
    """The damping rises after a step that gains less than this part."""
    max_trials: int = 12
    """The line search gives up after this many, and the damping rises instead."""
    max_travel: float = 16
    """After a way of so many sizes of the fit, another round must renew the residuals."""

    def _direction(self, state: SmoothState) -> _Direction:
        objective, columns, problem = self.objective, self.columns, self.objective.problem
        (coef, _, _, damping), at, pair = state.point, state.expansion, state.pair
        share, geometry = problem.share, problem.geometry
        assert pair.scores is not None
        blend = at.curvature + damping * (at.safe_curvature - at.curvature)
        weights, stride = HessianSample().thinned(blend, columns, state)
        weighting = Weighting(weights, problem.intercept, False)
        mass, safe_mass = together(total(share * weights), total(share * at.safe_curvature))
        ridge = jnp.broadcast_to(problem.separable.ridge, coef.shape)
        gradient = reduced = ridge * coef - pair.correlation
        # The intercept is minimized out of the model. If nothing else moved, it would go this far.
        alone = divide(pair.scores.mean, mass)
        if problem.intercept:
            reduced = gradient + alone * columns.correlate(share * weights)
        second = objective.sparse_part(coef)[2]
        concavity, of_groups = geometry.hessian(coef, 0 * second, (1 - damping) * second)
        of_groups = None if objective.linearized is True else of_groups
        shift = safe_mass * jnp.maximum(self.shift * damping, epsilon(coef))
        diagonal = ridge + concavity
        hessian = Curvature(weighting, jnp.ones_like(mass), shift, diagonal, of_groups, stride)
        model = QuadraticModel(coef, reduced, pair.thresholds, geometry)
        move, fitted = newton_direction(columns, model, hessian, True, state.running)
        intercept = alone - weighting.best_constant(fitted, share)
        slope = jnp.sum(gradient * move + geometry.change(coef, move, pair.thresholds))
        slope -= pair.scores.mean * intercept
        return _Direction(move, intercept, jnp.where(share > 0, fitted + intercept, 0), slope)

    def _line_search(self, state: SmoothState, direction: _Direction) -> LineStep[Expansion]:
        objective, problem = self.objective, self.objective.problem
        (coef, _, residual, _), before, geometry = state.point, state.expansion, problem.geometry
        penalty, size = objective.sparse_part(coef), jnp.abs(residual) + state.error.size
        noise = state.pair.fit.capped_value + jnp.abs(before.score) * size

        def attempt(length: Scalar) -> tuple[Expansion, Scalar]:
            move, change = length * direction.coef, -length * direction.fitted
            after, growth = objective.expand(residual + change), geometry.growth(coef, move)
            sparse = objective.tangent * growth
            if objective.linearized is not True:
                moved = objective.sparse_part(coef + move)
                sparse = increase(penalty, moved, growth, penalty[1] * geometry.sizes(coef))
            ridge = problem.separable.ridge * move * (coef + move / 2)
            rise = jnp.sum(problem.share * increase(before, after, change, noise))
            rise += jnp.sum(geometry.per_column(sparse) + ridge)
            return after, rise / (length * direction.slope)

        zero, descends = jnp.zeros_like(direction.slope), state.running & (direction.slope < 0)
        start = LineStep(zero, before, zero, jnp.int32(0))
        return search_lengths(attempt, start, descends, self.max_trials)

    def _next_damping(self, damping: Scalar, step: LineStep[Expansion], failed: Flag) -> Scalar:
        """Follow Levenberg and Marquardt. A small damping is squared, for Newton's rate."""
        lowered = jnp.where(step.gain > self.good_gain, jnp.clip(damping, 0.01, 0.25), 1) * damping
        raised = jnp.maximum(4 * damping, jnp.where(failed, 0.1, 1e-3 / step.length))
        poor = failed | (step.length < 1) | (step.gain < self.poor_gain)
        return jnp.where(poor, jnp.minimum(raised, 1), lowered)

    def _step(self, state: SmoothState) -> SmoothState:
        problem, point, scores = self.objective.problem, state.point, state.pair.scores
        assert scores is not None
        step = self._line_search(state, direction := self._direction(state))
        length, kinks = step.length, problem.geometry.aims_at_kink(point.coef, direction.coef)
        aims_at_kink, coef_moves = together(anywhere(kinks), anywhere(direction.coef != 0))
        # A model with no minimum leaves the coefficients alone, though they cause the error.
        coef_at_fault = state.error.total > 2 * divide(jnp.abs(scores.mean), scores.size)
        failed = ~step.accepted | (coef_at_fault & ~coef_moves)
        moved = point._replace(
            coef=problem.geometry.moved(point.coef, length * direction.coef),
            intercept=point.intercept + length * direction.intercept,
            residual=point.residual - length * direction.fitted,
        )
        new, expansion = select(step.accepted, (moved, step.point), (point, state.expansion))
        distance = length * jnp.sum(problem.share * jnp.abs(direction.fitted))
        return state._replace(
            point=new._replace(damping=self._next_damping(point.damping, step, failed)),
            trusts_sample=state.trusts_sample & (length > HessianSample().least_length) & ~failed,
            expansion=expansion,
            travel=state.travel + jnp.where(step.accepted, distance, 0),
            decrease=jnp.where(step.accepted, -step.gain * length * direction.slope, 0),
            clean=(length == 1) | ~aims_at_kink,
            stuck=~step.accepted & (point.damping == 1),
            steps=state.steps + 1,
        )

    def first_state(self, point: SmoothPoint) -> SmoothState:
        """Return the state at a point that is yet to be examined."""
        zero = jnp.zeros_like(point.damping)
        return SmoothState(
            point=point,
            expansion=self.objective.expand(point.residual),
            pair=PrimalDual.blank(self.objective.problem, point.coef, smooth=True),
            error=RelativeError(zero, zero, zero),
            travel=zero,
            decrease=zero,
            clean=jnp.bool_(True),
            stuck=jnp.bool_(False),
            trusts_sample=jnp.bool_(True),
            steps=jnp.int32(0),
            running=jnp.bool_(True),
        )

    def examined(self, state: SmoothState, goal: Goal) -> SmoothState:
        """Bring the pair and the error up to date, and decide whether to take another step."""
        (coef, _, residual, _), objective, columns = state.point, self.objective, self.columns
        at = state.expansion
        pair, error = objective.examine(coef, residual, at, columns.correlate, columns.norm)
        wanting = objective.is_unfinished(pair, error, state.decrease, goal.error) | ~state.clean
        running = wanting & ~state.stuck & goal.allows_step(columns, coef, state.steps)
        return state._replace(pair=pair, error=error, running=running)

    def run(self, start: SmoothState, goal: Goal) -> SmoothState:
        """Step until the error on the working set meets the goal, or the set is full."""
        examined = jax.jit(lambda state: self.examined(state, goal))
        stepped = jax.jit(lambda state: self._step(state))

        def running(state: SmoothState) -> Flag:
            return state.running

        def iterate(state: SmoothState) -> SmoothState:
            state = examined(state)
            return when(state.running, lambda: stepped(state), state)

        # A CPU compiles the examination once, and an accelerator waits only once for each step.
        return by_platform(
            cpu=lambda: while_loop(running, iterate, start),
            default=lambda: while_loop(
                running, lambda state: examined(stepped(state)), examined(start)
            ),
        )


class Position(NamedTuple):
    """One round hands this to the next."""

    coef: Coefs
    intercept: Scalar
    damping: Scalar
    candidates: Candidates

    def residual(self, data: CentredData) -> Rows:
        """Compute the residuals from all of X."""
        fitted = self.intercept + data.design.times(self.coef)
        return jnp.where(data.design.share > 0, data.y - fitted, 0)

    def with_scores(self, data: CentredData, score: Rows) -> "Position":
        """Let these scores choose the first working set."""
        correlation = data.design.correlate(data.design.share * score)
        return self._replace(candidates=Candidates.of(correlation))

    @staticmethod
    def at(coef: Coefs, intercept: Scalar, damping: float) -> "Position":
        """Return a position that knows nothing about the columns yet."""
        candidates = Candidates.of(jnp.zeros_like(coef))
        return Position(coef, intercept, jnp.full_like(intercept, damping), candidates)


def is_given(start: Start) -> Flag:
    """Whether a start holds anything. The first of a path is all zeros."""
    return jnp.any(start.coef != 0) | jnp.any(start.score != 0)


def first_position(
    problem: Problem, data: CentredData, start: Start | None, damping: float
) -> Position:
    """Return the start's position, or else that of no variables and the median of y."""
    coef = jnp.zeros(problem.width, problem.y.dtype) if start is None else start.coef
    intercept, score_at = jnp.zeros_like(data.spread), problem.loss_as(Rowwise).score
    if start is None and not problem.convex:  # Its first stage chooses no columns.
        return Position.at(coef, intercept, damping)
    if start is None:
        score = score_at(data.y, problem.weights)
    elif start.intercept is None:
        residual = data.y - data.design.times(coef)
        if problem.intercept and problem.loss.has_units:
            intercept = median(residual, problem.weights)
        score = score_at(residual - intercept, problem.weights)
    else:
        score = jnp.where(is_given(start), start.score, score_at(data.y, problem.weights))
        if problem.intercept:
            intercept = jnp.where(is_given(start), start.intercept - data.intercept(coef), 0)
    return Position.at(coef, intercept, damping).with_scores(data, score)


def smooth_round(
    objective: SmoothObjective,
    data: CentredData,
    position: Position,
    limits: Limits,
    method: Callable[[NewtonDescent, SmoothState, Goal], SmoothState] = NewtonDescent.run,
) -> tuple[Position, Iterate, SmoothState]:
    """Run one round. The iterate has the value and the error of `objective`'s loss."""
    problem, thresholds, candidates = objective.problem, objective.tangent, position.candidates

    def descend(columns: Columns, coef: Coefs) -> tuple[PrimalDual, tuple[SmoothState, Flag]]:
        descent, intercept = NewtonDescent(objective, columns), position.intercept
        residual = jnp.where(problem.share > 0, data.y - intercept - columns.times(coef), 0)
        violation = outside_violation(problem, columns.member, candidates.correlation, thresholds)
        start = descent.first_state(SmoothPoint(coef, intercept, residual, position.damping))
        end = method(descent, start, Goal(goal_error(limits.tol, violation), limits.steps, live))
        size = end.error.size + jnp.abs(end.point.intercept)
        return end.pair, (end, end.travel > descent.max_travel * size)

    buckets, live = size_buckets(problem.X, WORKING_SET_SIZES, problem.copy_share), limits.live
    has_others = buckets.sizes[:1] != position.coef.shape
    working = WorkingRound(problem, data.design, buckets, thresholds, live)
    pair, (end, drifted), known, _ = working.run(position.coef, candidates, descend, has_others)
    error = (relative_error(problem, data.spread, pair) if has_others else end.error).total
    coef, intercept, residual, damping = end.point
    error = jnp.maximum(error, drifted.astype(error.dtype))
    new = pair.iterate(problem, data.intercept(coef) + intercept, residual, error, data.spread)
    return Position(coef, intercept, damping, known), new, end
