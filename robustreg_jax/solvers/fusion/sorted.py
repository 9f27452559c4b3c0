"""Majorize the fusion, minimize the intercepts out, and leave the slopes to PPMM."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from ...linalg.groups import grouped, one_group
from ...linalg.types import Coefs, Count, Flag, Rows, Scalar
from ...losses import Loss
from ...losses.base import capped_mean
from ...losses.profiled import Profiled
from ...penalties import Penalty, Regularizer
from ...problem import FusedProblem, Iterate, Problem, Start
from ...solution import Status
from ..loop import Limits, Report, Solver, minimize_within
from ..ppmm import PPMM
from .base import first_point, fused
from .certificate import Point, Setup, certified, rounding, score_unit
from .intercepts import descend, taut_string

_FIRST_GOAL = 1e-3
_ROUGHNESS = 0.01  # A round solves to this part of the last error.
_ROUND_STEPS = 60  # A concave fusion is majorized anew after this many Newton steps at most.
_LEAST_CAUTION = 1e-3


class _State(NamedTuple):
    coef: Coefs
    remainder: Rows
    mu: Rows
    score: Rows
    step: Scalar
    error: Scalar
    """The least so far."""
    caution: Scalar
    """The part of the tolerance that PPMM is asked for."""
    rounds: Count


def _intercepts(
    problem: FusedProblem, setup: Setup, loss: Profiled, best: Iterate, limits: Limits
) -> tuple[Rows, Flag]:
    """The intercepts for PPMM's slopes, and whether all that the solution ties are equal.

    At r + step·ψ the prox ties exactly what the solution ties to within its tolerance. That moves
    them a little, and the absolute loss may charge far more for it than the fusion would for the
    split. Then the best intercepts for r itself are taken.
    """

    def at(step: Scalar) -> Rows:
        point = best.residual + step * best.score
        return loss.intercepts(point, step, problem.weights, limits.live)[0]

    if problem.smoothing:
        return at(best.step), jnp.bool_(True)
    tied, exact = lax.map(at, jnp.stack([best.step, 0 * best.step]))
    spread = setup.data.spread
    size = capped_mean(best.residual - exact, problem.weights, spread)
    size += problem.separable.value(best.coef)
    moved = jnp.maximum(jnp.abs(tied - exact) - rounding(setup, best.coef, best.residual), 0)
    cheap = jnp.sum(problem.share * moved) <= limits.tol * size / 2
    return jnp.where(cheap, tied, exact), cheap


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
        best, status, steps = minimize_within(PPMM(), problem.slopes_only(loss, unit), start, inner)
        mu, exact_ties = _intercepts(problem, setup, loss, best, limits)
        point = Point(best.coef, grouped(mu, weights), best.residual, unit * best.score)
        iterate = certified(problem, setup, point, best.step)

        refine = ~exact_ties & (state.caution > _LEAST_CAUTION)
        idle = (steps == 0) & (iterate.error > limits.tol)
        caution = jnp.where((idle | refine) & (goal < limits.tol), state.caution / 4, state.caution)
        final &= ~refine
        state = _State(
            best.coef,
            best.residual,
            mu,
            point.score,
            # A step that has become too small drowns the scores in rounding.
            jnp.where(status == Status.converged.value, best.step, spread / 2),
            jnp.minimum(state.error, iterate.error),
            caution,
            state.rounds + 1,
        )
        return state, Report(iterate, steps + taken, jnp.bool_(False), final)
