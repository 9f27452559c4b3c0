"""Majorize the fusion, minimize the intercepts out, and leave the slopes to PPMM."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ...linalg.groups import grouped, one_group
from ...linalg.types import Coefs, Count, Flag, Rows, Scalar
from ...losses import Loss
from ...losses.profiled import Profiled
from ...penalties import Penalty, Regularizer
from ...problem import Problem, Start
from ..loop import Limits, Report, Solver, minimize_within
from ..ppmm import PPMM
from .base import first_point, fused
from .certificate import Point, Setup, certified, score_unit
from .intercepts import descend, taut_string

_FIRST_GOAL = 1e-3
_ROUGHNESS = 0.01  # A round solves to this part of the last error.
_ROUND_STEPS = 150  # A concave fusion is majorized anew after this many Newton steps at most.


class _State(NamedTuple):
    coef: Coefs
    remainder: Rows
    mu: Rows
    score: Rows
    step: Scalar
    error: Scalar
    caution: Scalar
    """The part of the tolerance that PPMM is asked for."""
    rounds: Count


class SortedFusion(Solver[Setup, _State]):
    """The default for `solve_subgroups`. It takes O(n log n) time for a step and O(n) memory.

    With the intercepts minimized out, the loss and an `L1` fusion are one rank loss with other
    scores, which `PPMM` solves. A concave fusion is majorized by such a loss in each round.
    """

    default_max_steps: ClassVar[int] = 5000
    patience: ClassVar[int] = 300
    fuses: ClassVar[bool] = True
    accepts: ClassVar[str] = "any separable penalty"

    def handles(self, loss: Loss, penalty: Regularizer) -> bool:
        return isinstance(penalty, Penalty)

    def begin(self, problem: Problem, start: Start | None) -> tuple[Setup, _State]:
        assert start is not None
        setup = Setup.of(fused(problem))
        spread, one = setup.data.spread, jnp.ones_like(setup.data.spread)
        point = first_point(problem, setup, start)
        return setup, _State(*point, start.score, spread / 2, one, one / 2, jnp.int32(0))

    def advance(
        self, problem: Problem, setup: Setup, state: _State, limits: Limits
    ) -> tuple[_State, Report]:
        problem, spread, weights = fused(problem), setup.data.spread, problem.weights
        goal, steps = state.caution * limits.tol, limits.steps
        if problem.fusion.convex:
            largest = jnp.max(jnp.abs(state.score))
            string, tilt = taut_string(problem, spread, one_group(weights), largest), None
            score, taken, final = state.score, jnp.int32(0), jnp.bool_(True)
        else:
            goal = jnp.clip(_ROUGHNESS * state.error, goal, jnp.maximum(goal, _FIRST_GOAL))
            descent = descend(problem, spread, state.remainder, state.mu, goal, limits.live)
            string, tilt, taken = descent.string, descent.tilt, descent.steps
            score = jnp.where(
                (state.rounds == 0) | bool(problem.smoothing), descent.score, state.score
            )
            final: Flag = ~descent.crossed & (state.error**2 <= limits.tol)
            steps = jnp.clip(steps - taken, 0, _ROUND_STEPS)

        # PPMM expects scores of order 1.
        unit = score_unit(problem, spread, score)
        tilt = None if tilt is None else tilt / unit
        loss = Profiled(problem.smoothing * unit, string.divided(unit), tilt)
        start = Start(state.coef, score / unit, step=state.step)
        inner = Limits(goal, steps, limits.live)
        best, _, steps = minimize_within(PPMM(), problem.slopes_only(loss, unit), start, inner)
        # At r + step·ψ the prox ties exactly what the solution ties to within its tolerance.
        moved = best.residual + best.step * best.score
        mu = loss.intercepts(moved, best.step, weights, limits.live)[0]
        point = Point(best.coef, grouped(mu, weights), best.residual, unit * best.score)
        iterate = certified(problem, setup, point, best.step)

        idle = (steps == 0) & (iterate.error > limits.tol) & (goal < limits.tol)
        caution = jnp.where(idle, state.caution / 4, state.caution)
        state = _State(
            best.coef,
            best.residual,
            mu,
            point.score,
            best.step,
            iterate.error,
            caution,
            state.rounds + 1,
        )
        return state, Report(iterate, steps + taken, jnp.bool_(False), final)
