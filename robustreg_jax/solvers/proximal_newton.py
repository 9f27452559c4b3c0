"""`ProximalNewton`, the default solver for smooth losses.

`newton_steps` has the descent, which blends the majorization of Wang (2021) with Newton's model.
This module says where it starts. A nonconvex problem goes through the stages below, in one loop.
"""

import enum
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ..backend.arrays import Coefs, Count, Flag, Scalar
from ..backend.control_flow import select
from ..linalg.arithmetic import huge
from ..losses import ROWWISE, Rowwise
from ..problem.columns import size_buckets
from ..problem.linear import CentredData, Iterate, Problem, Standing, Start, centre
from .accelerated import AcceleratedStart
from .batches import SmallNewton
from .loop import Limits, Report, SmallSolver, Solver, blank_iterate
from .newton_steps import Position, SmoothObjective, first_position, is_given, smooth_round
from .working_set import ROUND_STEPS, WORKING_SET_SIZES


class StageRules(NamedTuple):
    """These are the constants of `ProximalNewton`."""

    cold_damping: float = 0.25
    """The first step of a stage has this damping."""
    warm_damping: float = 1e-5
    """The first step from an earlier solution has this damping."""
    relaxed_error: float = 1e-2
    """The convex relaxation only gives a start, and is solved to this error."""
    rough_error: float = 1e-4
    """Two descents are compared at this error, where the objective has twice as many digits."""
    stage_rounds: int = 12
    """A stage before the last is cut short after this many rounds."""
    doubtful_share: float = 1 / 3
    """A warm start is doubted if more of the rows lie beyond the convex range of the loss."""
    clear_gain: float = 0.01
    """A stationary null model is kept unless another start gains this part of its objective."""


class _Stage(enum.IntEnum):
    null = 0
    """Fit what is not penalized."""
    from_null = 1
    """Descend from there, or from a doubtful warm start."""
    relaxed = 2
    """Minimize the convex relaxation of the loss, with the lasso."""
    from_relaxed = 3
    final = 4
    """Finish the better of the two. A convex problem or a warm start needs nothing else."""


class _StageState(NamedTuple):
    position: Position
    stage: Count | None
    """It is `None` if the final stage is the only one. The others are then not compiled."""
    rounds: Count
    """This stage has taken so many."""
    null: Position
    first: tuple[Position, Iterate]
    """The descent from the null model ended here."""


def _objective(problem: Problem, spread: Scalar, stage: Count) -> SmoothObjective:
    true = SmoothObjective.of(problem, spread)
    null, relaxed = stage == _Stage.null, stage == _Stage.relaxed
    held_at_zero, endless = null & (true.tangent > 0), problem.y.dtype.type(huge(problem.y))
    return true._replace(
        expand=lambda residual: problem.loss_as(Rowwise).expand(residual, relaxed),
        tangent=jnp.where(held_at_zero, endless, true.tangent),
        linearized=problem.penalty.convex or null | relaxed,
    )


def _is_null(problem: Problem, coef: Coefs) -> Flag:
    """Whether no penalized coefficient is in use."""
    penalized = problem.geometry.penalized(problem.separable.thresholds(jnp.zeros_like(coef)))
    return ~jnp.any((coef != 0) & (problem.separable.penalized_part(coef) != 0) & penalized)


class ProximalNewton(Solver[CentredData, _StageState]):
    """The default solver for smooth losses: MM that turns into Newton's method near the solution.

    Each step is a weighted least-squares lasso on a working set of columns, and lowers the
    objective. A nonconvex problem is descended from the null model and from its convex relaxation,
    and the better end is kept. With `init` there is one descent, from there.
    """

    # This is no field, because a pickle of a solver without fields has no state to upgrade.
    rules: ClassVar[StageRules] = StageRules()
    default_max_steps: ClassVar[int] = 2000
    patience: ClassVar[int] = 240
    losses: ClassVar[tuple[type, ...]] = ROWWISE
    shares_passes: ClassVar[bool] = True
    accepts: ClassVar[str] = "every smooth loss"

    def for_small_lanes(self, problem: Problem) -> SmallSolver | None:
        return SmallNewton().offer(problem)

    def presolve(
        self, problem: Problem, start: Start | None, limits: Limits
    ) -> tuple[Start | None, Count]:
        is_large = not size_buckets(problem.X, WORKING_SET_SIZES).sizes
        if problem.X.matrix_free and is_large and problem.convex:
            return AcceleratedStart().run(problem, start, limits)
        return super().presolve(problem, start, limits)

    def begin(self, problem: Problem, start: Start | None) -> tuple[CentredData, _StageState]:
        data, rules, stage = centre(problem), self.rules, jnp.int32(_Stage.null)
        position = first_position(problem, data, start, rules.cold_damping)
        if start is not None:
            warm = jnp.int32(_Stage.final)
            if start.tentative is not None and not problem.loss.convex:
                # If the loss has let go of many rows, another fit may well suit more of them.
                beyond = problem.loss_as(Rowwise).beyond_convex_range(position.residual(data))
                doubtful = jnp.sum(jnp.where(beyond, problem.share, 0)) > rules.doubtful_share
                warm = jnp.where(doubtful, _Stage.from_null, warm)
            stage = jnp.where(_is_null(problem, position.coef), stage, warm)
            from_solution = is_given(start) & (start.intercept is not None)
            damping = jnp.where(from_solution, rules.warm_damping, position.damping)
            position = position._replace(damping=damping)
        if problem.convex or (start is not None and start.sole is not None):
            stage = None
        first = position, blank_iterate(problem, jnp.inf)
        return data, _StageState(position, stage, jnp.int32(0), position, first)

    def _next_stage(
        self, problem: Problem, state: _StageState, new: Iterate, tol: Scalar
    ) -> tuple[_StageState, Iterate]:
        """Return the state that the next stage starts from, and the iterate to report now."""
        stage, position, (first_end, first) = state.stage, state.position, state.first
        assert stage is not None
        stationary_null = _is_null(problem, first.coef) & (first.error <= tol)
        margin = jnp.where(stationary_null, self.rules.clear_gain * first.objective, 0)
        ahead = Standing(new.objective).beats(Standing(first.objective), margin)
        behind = (stage == _Stage.from_relaxed) & ~ahead
        start = select(stage == _Stage.from_null, state.null, position)
        start = select(behind, first_end, start)
        damping = jnp.where(stage < _Stage.from_relaxed, self.rules.cold_damping, start.damping)
        moved = _StageState(
            position=start._replace(damping=damping),
            stage=stage + 1,
            rounds=jnp.int32(0),
            null=select(stage == _Stage.null, position, state.null),
            first=select(stage == _Stage.from_null, (position, new), state.first),
        )
        # The objective of the relaxation is not the true one, so it is never reported.
        return moved, select(behind | (stage == _Stage.relaxed), first, new)

    def advance(
        self, problem: Problem, setup: CentredData, state: _StageState, limits: Limits
    ) -> tuple[_StageState, Report]:
        rules, stage = self.rules, jnp.int32(_Stage.final) if state.stage is None else state.stage
        null, final = stage == _Stage.null, stage == _Stage.final
        rough = jnp.where(stage == _Stage.relaxed, rules.relaxed_error, rules.rough_error)
        tol = jnp.where(null | final, limits.tol, jnp.maximum(limits.tol, rough))
        objective, left = _objective(problem, setup.spread, stage), limits.within(ROUND_STEPS)
        position, new, end = smooth_round(objective, setup, state.position, left._replace(tol=tol))
        stage_ends = (new.error <= tol) | end.stuck | (state.rounds >= rules.stage_rounds)
        state = state._replace(position=position, rounds=state.rounds + 1)
        if state.stage is None:
            return state, Report(new, end.steps)
        # The error of the null model says nothing about the columns that were held at zero.
        new = new._replace(error=jnp.maximum(new.error, null.astype(new.error.dtype)))
        moved, new = self._next_stage(problem, state, new, limits.tol)
        report = Report(new, end.steps, preparing=~final, conclusive=final)
        return select(stage_ends & ~final, moved, state), report
