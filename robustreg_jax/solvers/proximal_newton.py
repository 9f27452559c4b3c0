"""The default solver for smooth losses: a damped proximal Newton method on working sets.

`steps` has the descent, which blends the majorization of Wang (2021) with Newton's model. This
module says where it starts. A nonconvex problem goes through the stages below, all in one loop.
"""

import enum
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ..backend.arrays import CoefMask, Count, Flag, Scalar
from ..backend.control_flow import in_live_lanes, select
from ..linalg.arithmetic import huge
from ..losses import ROWWISE, Rowwise
from ..penalties import Sizes
from ..problem.columns import Columns, size_buckets
from ..problem.linear import CentredData, Iterate, Problem, Start, centre
from .certificate import relative_error
from .loop import Limits, Report, SmallSolver, Solver, blank_iterate
from .newton_steps import (
    RoundStart,
    SmoothObjective,
    SmoothPoint,
    SmoothState,
    first_position,
    is_given,
    proximal_newton_steps,
    true_objective,
)
from .small_lanes import is_small, small_newton
from .working_set import (
    ROUGHNESS,
    ROUND_STEPS,
    WORKING_SET_SIZES,
    Goal,
    Optimality,
    all_correlations,
    outside_violation,
    working_set,
)

_TRAVEL = 16  # After a longer way than this many sizes of the fit, residuals are computed anew.
_COLD, _WARM = 0.25, 1e-3  # The damping of a first step.
_RELAXED_ERROR = 1e-2  # The relaxation only gives a start.
_ROUGH_ERROR = 1e-4  # The objective then has about twice as many digits: enough to compare starts.
_STAGE_ROUNDS = 12  # A stage before the last is cut short after this many.
_DOUBTFUL = 1 / 3  # Of the rows. A fit that is right leaves only the outliers out there.
_CLEAR_GAIN = 0.01  # A stationary null model is kept unless another start gains this part of it.


class RoundEnd(NamedTuple):
    """Where a round ended. The iterate's objective and error are those that the round worked on."""

    position: RoundStart
    constant: CoefMask
    """Columns found to be constant."""
    iterate: Iterate
    inner: SmoothState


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


class _NewtonStage(enum.IntEnum):
    null = 0
    """Fit what is not penalized."""
    from_null = 1
    """Descend from there, or from a doubtful warm start."""
    relaxed = 2
    """Minimize the convex relaxation of the loss, with the lasso."""
    from_relaxed = 3
    final = 4
    """Finish the better of the two. A convex problem or a warm start needs nothing else."""


class _Candidate(NamedTuple):
    position: RoundStart
    iterate: Iterate
    """With the true objective and error."""


class _StageState(NamedTuple):
    position: RoundStart
    constant: CoefMask
    stage: Count | None
    """`None` if the final one is the only one. The others are then not compiled."""
    rounds: Count
    """In this stage."""
    null: RoundStart
    first: _Candidate
    """Where the descent from the null model ended."""


def _objective(problem: Problem, stage: Count) -> SmoothObjective:
    true, null, relaxed = (
        true_objective(problem),
        stage == _NewtonStage.null,
        stage == _NewtonStage.relaxed,
    )
    return true._replace(
        expand=lambda residual: problem.loss_as(Rowwise).expand(residual, relaxed),
        tangent=jnp.where(
            null & (true.tangent > 0), problem.y.dtype.type(huge(problem.y)), true.tangent
        ),
        linearized=problem.penalty.convex or null | relaxed,
    )


def _is_null(problem: Problem, position: RoundStart) -> Flag:
    penalized = problem.geometry.penalized(true_objective(problem).tangent)
    return ~jnp.any(
        (position.coef != 0) & (problem.separable.penalized_part(position.coef) != 0) & penalized
    )


def _is_doubtful(problem: Problem, data: CentredData, position: RoundStart) -> Flag:
    """Whether the loss has let go of so many rows that another fit may well suit more of them."""
    beyond = problem.loss_as(Rowwise).beyond_convex_range(position.residual(data))
    return jnp.sum(jnp.where(beyond, problem.share, 0)) > _DOUBTFUL


def _next_start(
    problem: Problem, state: _StageState, end: RoundEnd, tol: Scalar
) -> tuple[_StageState, Iterate]:
    """Move on after a stage of a nonconvex problem, and give an iterate that is no worse."""
    stage, own, first = state.stage, _Candidate(end.position, end.iterate), state.first
    assert stage is not None
    stationary_null = _is_null(problem, first.position) & (first.iterate.error <= tol)
    bar = first.iterate.objective * jnp.where(stationary_null, 1 - _CLEAR_GAIN, 1)
    behind = (stage == _NewtonStage.from_relaxed) & ~(own.iterate.objective < bar)
    leader = select(behind | (stage == _NewtonStage.relaxed), first, own)
    position = select(stage == _NewtonStage.from_null, state.null, end.position)
    position = select(behind, first.position, position)
    moved = state._replace(
        position=position._replace(
            damping=jnp.where(stage < _NewtonStage.from_relaxed, _COLD, position.damping)
        ),
        stage=stage + 1,
        null=select(stage == _NewtonStage.null, end.position, state.null),
        first=select(stage == _NewtonStage.from_null, own, first),
    )
    return moved, leader.iterate


class ProximalNewton(Solver[CentredData, _StageState]):
    """The default solver for smooth losses: MM that turns into Newton's method near the solution.

    Each step is a weighted least-squares lasso on a working set of columns, and lowers the
    objective. A nonconvex problem is descended from the null model and from its convex relaxation,
    and the better end is kept. With `init` there is one descent, from there.
    """

    default_max_steps: ClassVar[int] = 2000
    patience: ClassVar[int] = 240
    losses: ClassVar[tuple[type, ...]] = ROWWISE
    shares_passes: ClassVar[bool] = True
    accepts: ClassVar[str] = "every smooth loss"

    def for_small_lanes(self, problem: Problem) -> SmallSolver | None:
        return small_newton if is_small(problem) else None

    def begin(self, problem: Problem, start: Start | None) -> tuple[CentredData, _StageState]:
        data = centre(problem)
        position = first_position(problem, data, start, jnp.full_like(data.spread, _COLD))
        stage = jnp.int32(_NewtonStage.null)
        if start is not None:
            warm = jnp.int32(_NewtonStage.final)
            if start.tentative is not None and not problem.loss.convex:
                warm = jnp.where(
                    _is_doubtful(problem, data, position), _NewtonStage.from_null, warm
                )
            stage = jnp.where(_is_null(problem, position), stage, warm)

            near = is_given(start) & (start.intercept is not None)
            position = position._replace(damping=jnp.where(near, _WARM, position.damping))
        if problem.convex or (start is not None and start.sole is not None):
            stage = None
        first = _Candidate(position, blank_iterate(problem, jnp.inf))
        constant = jnp.zeros(position.coef.shape, bool)
        return data, _StageState(position, constant, stage, jnp.int32(0), position, first)

    def advance(
        self, problem: Problem, setup: CentredData, state: _StageState, limits: Limits
    ) -> tuple[_StageState, Report]:
        data, stage = setup, jnp.int32(_NewtonStage.final) if state.stage is None else state.stage
        objective = _objective(problem, stage)
        null, final = stage == _NewtonStage.null, stage == _NewtonStage.final
        rough = jnp.where(stage == _NewtonStage.relaxed, _RELAXED_ERROR, _ROUGH_ERROR)
        tol = jnp.where(null | final, limits.tol, jnp.maximum(limits.tol, rough))
        end = smooth_round(
            problem,
            data,
            state.position,
            state.constant,
            objective.tangent,
            limits._replace(tol=tol).within(ROUND_STEPS),
            lambda columns, point, goal: proximal_newton_steps(
                problem, data, columns, objective, point, goal
            ),
        )
        done = (end.iterate.error <= tol) | end.inner.stuck | (state.rounds >= _STAGE_ROUNDS)
        # The error of the null model says nothing about the columns that were held at zero.
        error = jnp.maximum(end.iterate.error, null.astype(end.iterate.error.dtype))
        end = end._replace(iterate=end.iterate._replace(error=error))
        state = state._replace(position=end.position, constant=end.constant)
        if state.stage is None:
            return state, Report(end.iterate, end.inner.steps, ~final)
        moved, iterate = _next_start(problem, state, end, limits.tol)
        state = select(
            done & ~final,
            moved._replace(rounds=jnp.int32(0)),
            state._replace(rounds=state.rounds + 1),
        )
        return state, Report(iterate, end.inner.steps, ~final, final)
