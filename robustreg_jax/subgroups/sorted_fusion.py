"""`SortedFusion`: majorize the fusion, minimize the intercepts out, and leave the slopes to PPMM.

It minimizes the objective of Cheng (2021) without forming pairs. With a concave fusion a round
first descends in the intercepts alone, by two majorizations that take turns:

1. Keep the ranks: take the tangent of the fusion's concave part, and solve the isotonic problem
   that is left. That fuses and splits groups, but cannot carry a row across a gap.
2. A concave profile makes the fusion concave in the *distribution* of the intercepts. So all rows
   may move at once to where they would pay least beside the present groups.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from ..backend.arrays import Coefs, Count, Flag, Rows, Scalar
from ..backend.control_flow import select, when, while_loop
from ..linalg.arithmetic import epsilon
from ..linalg.sorting import top_indices
from ..losses import capped_mean
from ..penalties import Penalty
from ..problem.linear import Iterate, Problem, Start, Status
from ..solvers import PPMM
from ..solvers.loop import Limits, Report, Solver, minimize_within
from .optimality import (
    FusedPoint,
    FusedSetup,
    first_point,
    fused_iterate,
    residual_rounding,
    score_unit,
)
from .problem import FusedProblem, Groups, fused, grouped, one_group
from .profiled_loss import Profiled, TautString

_HEADROOM = 4.0  # Scores are bounded at this many times the largest residual or slope.
_HEAVIEST = 12  # A row may move to this many of the largest groups, or stand alone.
_INTERCEPT_STEPS = 30  # Then the slopes get their turn.
_AT_REST = 1e-3  # In spreads of y. Rows cross gaps only once no intercept moves by more.

_FIRST_GOAL = 1e-3
_ROUGHNESS = 0.01  # A round solves to this part of the last error.
_ROUND_STEPS = 60  # A concave fusion is majorized anew after this many Newton steps at most.
_LEAST_TOL_SHARE = 1e-3


def taut_string(
    problem: FusedProblem, spread: Scalar, groups: Groups, largest_residual: Scalar
) -> TautString:
    """The scores of the majorizer at these groups.

    A bound on the scores that no row reaches is lowered, since their rounding is relative to it.
    """
    mean_slope, bound = problem.fusion.pair_sums(groups, groups.centre).mean_slope, problem.bound
    if problem.smoothing:
        reach = _HEADROOM * jnp.maximum(largest_residual, jnp.max(jnp.abs(mean_slope)))
        bound = jnp.minimum(bound, jnp.maximum(reach, spread))
    return TautString.over(groups, mean_slope, problem.fusion.max_slope(problem.weights), bound)


def _reassigned(
    problem: FusedProblem, groups: Groups, remainder: Rows, blur: Rows
) -> tuple[Rows, Flag]:
    """Each row where it pays least, and whether any has moved. None moves by less than `blur`."""
    n, bound, smoothing = remainder.size, problem.bound, problem.smoothing
    heaviest = top_indices(groups.mass, min(_HEAVIEST, n))
    cost = problem.fusion.pair_sums(groups, jnp.append(groups.centre, remainder)).cost

    def price(place: Rows, cost: Rows) -> Rows:
        size = jnp.abs(lax.broadcast_to_rank(remainder, place.ndim) - place)
        score = jnp.minimum(size, bound) if smoothing else bound
        return score * (size - smoothing * score / 2) + cost

    mu, places = groups.centre[groups.label], groups.centre[heaviest]
    costs = price(places[:, None], cost[heaviest, None])
    joined, alone = jnp.min(costs, axis=0), cost[n:]
    best = jnp.where(alone < joined, remainder, places[lax.argmin(costs, 0, jnp.uint32)])
    now = price(mu, cost[groups.label])
    moves = (problem.weights > 0) & (jnp.minimum(alone, joined) < now * (1 - epsilon(now) ** 0.5))
    moves &= jnp.abs(best - mu) > blur
    return jnp.where(moves, best, mu), jnp.any(moves)


class InterceptState(NamedTuple):
    """The intercepts, and the majorizer that they are the best ones for."""

    mu: Rows
    score: Rows
    tangent: Rows
    string: TautString
    shift: Scalar
    """The largest move of the last step."""
    crossed: Flag
    """Whether any row has crossed a gap."""
    steps: Count
    running: Flag


def update_intercepts(
    problem: FusedProblem, spread: Scalar, remainder: Rows, mu: Rows, goal: Scalar, live: Flag
) -> InterceptState:
    """Step until no intercept moves by more than `goal` spreads, and no row would cross a gap."""
    weights, present = problem.weights, problem.weights > 0
    smoothing = jnp.full_like(spread, problem.smoothing)
    blur = epsilon(spread) ** 0.5 * spread + 4 * epsilon(spread) * jnp.abs(remainder)

    def step(state: InterceptState) -> InterceptState:
        groups = grouped(state.mu, weights)
        largest = jnp.max(jnp.abs(jnp.where(present, remainder - state.mu, 0)))
        string = taut_string(problem, spread, groups, largest)
        loss = Profiled(smoothing, string, None)
        mu, score, tangent = loss.intercepts(remainder, 0 * spread, weights, state.running)
        shift = jnp.max(jnp.abs(jnp.where(present, mu - state.mu, 0))) / spread
        # Each row is tried elsewhere when the intercepts come to rest, and again at the end.
        rests = state.running & (shift <= _AT_REST) & ((state.shift > _AT_REST) | (shift <= goal))
        moved, crosses = when(
            rests, lambda: _reassigned(problem, groups, remainder, blur), (mu, ~live)
        )
        crosses &= rests
        running = ((shift > goal) | crosses) & (state.steps + 1 < _INTERCEPT_STEPS)
        mu = select(crosses & running, moved, mu)
        shift = jnp.where(crosses, jnp.inf, shift)
        crossed = state.crossed | crosses
        return InterceptState(mu, score, tangent, string, shift, crossed, state.steps + 1, running)

    empty = TautString.blank(mu)
    start = InterceptState(mu, 0 * mu, 0 * mu, empty, spread + jnp.inf, ~live, jnp.int32(0), live)
    return while_loop(lambda state: state.running, step, start)


class _SortedState(NamedTuple):
    coef: Coefs
    remainder: Rows
    mu: Rows
    score: Rows
    step: Scalar
    error: Scalar
    """The least so far."""
    tol_share: Scalar
    """The part of the tolerance that PPMM is asked for."""
    rounds: Count


def _intercepts(
    problem: FusedProblem, setup: FusedSetup, loss: Profiled, best: Iterate, limits: Limits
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
        return at(best.scale), jnp.bool_(True)
    tied, exact = lax.map(at, jnp.stack([best.scale, 0 * best.scale]))
    spread = setup.data.spread
    size = capped_mean(best.residual - exact, problem.weights, spread)
    size += problem.separable.value(best.coef)
    moved = jnp.maximum(
        jnp.abs(tied - exact) - residual_rounding(setup, best.coef, best.residual), 0
    )
    cheap = jnp.sum(problem.share * moved) <= limits.tol * size / 2
    return jnp.where(cheap, tied, exact), cheap


class SortedFusion(Solver[FusedSetup, _SortedState]):
    """The default for `solve_subgroups`. It takes O(n log n) time for a step and O(n) memory.

    With the intercepts minimized out, the loss and an `L1` fusion are one rank loss with other
    scores, which `PPMM` solves. A concave fusion is majorized by such a loss in each round.
    """

    default_max_steps: ClassVar[int] = 5000
    patience: ClassVar[int] = 300
    fuses: ClassVar[bool] = True
    vectors: ClassVar[int] = 320
    penalties: ClassVar[tuple[type, ...]] = (Penalty,)
    accepts: ClassVar[str] = "any separable penalty"

    def begin(self, problem: Problem, start: Start | None) -> tuple[FusedSetup, _SortedState]:
        assert start is not None
        setup = FusedSetup.of(fused(problem))
        spread, one = setup.data.spread, jnp.ones_like(setup.data.spread)
        point = first_point(problem, setup, start)
        return setup, _SortedState(*point, start.score, spread / 2, one, one / 2, jnp.int32(0))

    def advance(
        self, problem: Problem, setup: FusedSetup, state: _SortedState, limits: Limits
    ) -> tuple[_SortedState, Report]:
        problem, spread, weights = fused(problem), setup.data.spread, problem.weights
        goal, steps = state.tol_share * limits.tol, limits.steps
        if problem.fusion.convex:
            largest = jnp.max(jnp.abs(state.score))
            string, tangent = taut_string(problem, spread, one_group(weights), largest), None
            score, taken, final = state.score, jnp.int32(0), jnp.bool_(True)
        else:
            goal = jnp.clip(_ROUGHNESS * state.error, goal, jnp.maximum(goal, _FIRST_GOAL))
            descent = update_intercepts(
                problem, spread, state.remainder, state.mu, goal, limits.live
            )
            string, tangent, taken = descent.string, descent.tangent, descent.steps
            score = jnp.where(
                (state.rounds == 0) | bool(problem.smoothing), descent.score, state.score
            )
            final: Flag = ~descent.crossed & (state.error**2 <= limits.tol)
            steps = jnp.clip(steps - taken, 0, _ROUND_STEPS)

        # PPMM expects scores of order 1.
        unit = score_unit(problem, spread, score)
        tangent = None if tangent is None else tangent / unit
        loss = Profiled(problem.smoothing * unit, string.divided(unit), tangent)
        start = Start(state.coef, score / unit, scale=state.step)
        inner = Limits(goal, steps, limits.live)
        best, status, steps = minimize_within(PPMM(), problem.slopes_only(loss, unit), start, inner)
        mu, exact_ties = _intercepts(problem, setup, loss, best, limits)
        point = FusedPoint(best.coef, grouped(mu, weights), best.residual, unit * best.score)
        iterate = fused_iterate(problem, setup, point, best.scale)

        refine = ~exact_ties & (state.tol_share > _LEAST_TOL_SHARE)
        idle = (steps == 0) & (iterate.error > limits.tol)
        tol_share = jnp.where(
            (idle | refine) & (goal < limits.tol), state.tol_share / 4, state.tol_share
        )
        final &= ~refine
        state = _SortedState(
            best.coef,
            best.residual,
            mu,
            point.score,
            # A step that has become too small drowns the scores in rounding.
            jnp.where(status == Status.converged.value, best.scale, spread / 2),
            jnp.minimum(state.error, iterate.error),
            tol_share,
            state.rounds + 1,
        )
        return state, Report(iterate, steps + taken, jnp.bool_(False), final)
