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
from ..linalg.arithmetic import Ulps, epsilon, rounding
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


class FusionRules(NamedTuple):
    """The constants of `SortedFusion`."""

    headroom: float = 4.0
    """The bound on the scores is lowered to this many times the largest residual or slope."""
    destinations: int = 12
    """A row may move to this many of the largest groups, or stand alone."""
    intercept_steps: int = 30
    """A round takes at most this many steps in the intercepts, before the slopes get their turn."""
    at_rest: float = 1e-3
    """Rows may cross gaps once no intercept moves by more than this many spreads of y."""
    first_goal: float = 1e-3
    """A round of a concave fusion is solved at least to this error."""
    roughness: float = 0.01
    """Later ones are solved to this part of the least error so far."""
    round_steps: int = 60
    """A concave fusion is majorized anew after at most this many Newton steps."""
    least_tol_share: float = 1e-3
    """To make ties exact, PPMM is asked for no less than this part of the tolerance."""


class _InterceptState(NamedTuple):
    """The intercepts, and the majorizer that they are the best ones for."""

    mu: Rows
    score: Rows
    tangent: Rows
    string: TautString
    shift: Scalar
    """The largest move of the last step, in spreads of y."""
    crossed: Flag
    """Whether any row has crossed a gap."""
    steps: Count
    running: Flag


class _InterceptSteps(NamedTuple):
    """The steps in the intercepts of a problem, while its slopes are held."""

    problem: FusedProblem
    spread: Scalar
    rules: FusionRules

    def majorizer(self, groups: Groups, largest_residual: Scalar) -> TautString:
        """Return the scores of the majorizer at these groups.

        A bound on the scores that no row reaches is lowered, as their rounding is relative to it.
        """
        problem, fusion = self.problem, self.problem.fusion
        mean_slope, bound = fusion.pair_sums(groups, groups.centre).mean_slope, problem.bound
        if problem.smoothing:
            largest = jnp.maximum(largest_residual, jnp.max(jnp.abs(mean_slope)))
            bound = jnp.minimum(bound, jnp.maximum(self.rules.headroom * largest, self.spread))
        return TautString.over(groups, mean_slope, fusion.max_slope(problem.weights), bound)

    def _reassigned(self, groups: Groups, remainder: Rows) -> tuple[Rows, Flag]:
        """Move each row to where it pays least, and say whether any has moved."""
        problem, n, root_eps = self.problem, remainder.size, epsilon(remainder) ** 0.5
        heaviest = top_indices(groups.mass, min(self.rules.destinations, n))
        cost = problem.fusion.pair_sums(groups, jnp.append(groups.centre, remainder)).cost

        def price(place: Rows, cost: Rows) -> Rows:
            size = jnp.abs(lax.broadcast_to_rank(remainder, place.ndim) - place)
            score = jnp.minimum(size, problem.bound) if problem.smoothing else problem.bound
            return score * (size - problem.smoothing * score / 2) + cost

        mu, places = groups.centre[groups.label], groups.centre[heaviest]
        costs = price(places[:, None], cost[heaviest, None])
        joined, alone = jnp.min(costs, axis=0), cost[n:]
        best = jnp.where(alone < joined, remainder, places[lax.argmin(costs, 0, jnp.uint32)])
        # Both the gain and the distance must be more than rounding, or rows would hop for ever.
        gains = jnp.minimum(alone, joined) < price(mu, cost[groups.label]) * (1 - root_eps)
        blur = root_eps * self.spread + 2 * rounding(jnp.abs(remainder), Ulps.operation)
        moves = (problem.weights > 0) & gains & (jnp.abs(best - mu) > blur)
        return jnp.where(moves, best, mu), jnp.any(moves)

    def descend(self, remainder: Rows, mu: Rows, goal: Scalar, live: Flag) -> _InterceptState:
        """Step until max |Δμ| ≤ goal·spread, and no row would cross a gap."""
        (problem, spread, rules), weights = self, self.problem.weights

        def largest(values: Rows) -> Scalar:
            return jnp.max(jnp.abs(jnp.where(weights > 0, values, 0)))

        def step(state: _InterceptState) -> _InterceptState:
            groups, steps = grouped(state.mu, weights), state.steps + 1
            string = self.majorizer(groups, largest(remainder - state.mu))
            loss = Profiled(jnp.full_like(spread, problem.smoothing), string, None)
            mu, score, tangent = loss.intercepts(remainder, 0 * spread, weights, state.running)
            shift = largest(mu - state.mu) / spread
            # Each row is tried elsewhere when the intercepts come to rest, and again at the end.
            just_rested, ends = state.shift > rules.at_rest, shift <= goal
            tries = state.running & (shift <= rules.at_rest) & (just_rested | ends)
            moved, crosses = when(tries, lambda: self._reassigned(groups, remainder), (mu, ~live))
            crosses &= tries
            running = ((shift > goal) | crosses) & (steps < rules.intercept_steps)
            mu, shift = select(crosses & running, moved, mu), jnp.where(crosses, jnp.inf, shift)
            crossed = state.crossed | crosses
            return _InterceptState(mu, score, tangent, string, shift, crossed, steps, running)

        blank, shift = TautString.blank(mu), spread + jnp.inf
        start = _InterceptState(mu, 0 * mu, 0 * mu, blank, shift, ~live, jnp.int32(0), live)
        return while_loop(lambda state: state.running, step, start)


class _SortedState(NamedTuple):
    coef: Coefs
    remainder: Rows
    """The residuals before the intercepts, y − X·coef."""
    mu: Rows
    score: Rows
    step: Scalar
    """The step of the loss's prox that PPMM had settled on."""
    least_error: Scalar
    tol_share: Scalar
    """The part of the tolerance that PPMM is asked for."""
    rounds: Count


def _intercepts(
    problem: FusedProblem, setup: FusedSetup, loss: Profiled, best: Iterate, limits: Limits
) -> tuple[Rows, Flag]:
    """Return the intercepts for PPMM's slopes, and whether all that the solution ties are equal.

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
    size = capped_mean(best.residual - exact, problem.weights, setup.data.spread)
    size += problem.separable.value(best.coef)
    blur = residual_rounding(setup, best.coef, best.residual)
    moved = jnp.maximum(jnp.abs(tied - exact) - blur, 0)
    cheap = jnp.sum(problem.share * moved) <= limits.tol * size / 2
    return jnp.where(cheap, tied, exact), cheap


class SortedFusion(Solver[FusedSetup, _SortedState]):
    """The default for `solve_subgroups`. It takes O(n log n) time for a step and O(n) memory.

    With the intercepts minimized out, the loss and an `L1` fusion are one rank loss with other
    scores, which `PPMM` solves. A concave fusion is majorized by such a loss in each round.
    """

    rules: ClassVar[FusionRules] = FusionRules()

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
        problem, spread, rules = fused(problem), setup.data.spread, self.rules
        intercepts = _InterceptSteps(problem, spread, rules)
        goal, steps, score = state.tol_share * limits.tol, limits.steps, state.score
        if problem.fusion.convex:
            string = intercepts.majorizer(one_group(problem.weights), jnp.max(jnp.abs(score)))
            tangent, taken, conclusive = None, jnp.int32(0), jnp.bool_(True)
        else:
            rough_goal = jnp.minimum(rules.roughness * state.least_error, rules.first_goal)
            goal = jnp.maximum(goal, rough_goal)
            descent = intercepts.descend(state.remainder, state.mu, goal, limits.live)
            string, tangent, taken = descent.string, descent.tangent, descent.steps
            # The absolute loss has many scores for one fit, and PPMM's suit the slopes better.
            score = jnp.where((state.rounds == 0) | bool(problem.smoothing), descent.score, score)
            # A point may be the answer only if its round began near one, and no row changed groups.
            conclusive = ~descent.crossed & (state.least_error**2 <= limits.tol)
            steps = jnp.clip(steps - taken, 0, rules.round_steps)

        unit = score_unit(problem, spread, score)  # PPMM expects scores of order 1.
        tangent = None if tangent is None else tangent / unit
        loss = Profiled(problem.smoothing * unit, string.divided(unit), tangent)
        start = Start(state.coef, score / unit, scale=state.step)
        inner = Limits(goal, steps, limits.live)
        best, status, steps = minimize_within(PPMM(), problem.slopes_only(loss, unit), start, inner)
        mu, exact_ties = _intercepts(problem, setup, loss, best, limits)
        groups = grouped(mu, problem.weights)
        point = FusedPoint(best.coef, groups, best.residual, unit * best.score)
        iterate = fused_iterate(problem, setup, point, best.scale)

        # PPMM is asked for more digits if its ties are not exact, or if it is content too soon.
        refines = ~exact_ties & (state.tol_share > rules.least_tol_share)
        too_soon = (steps == 0) & (iterate.error > limits.tol)
        tightens = (too_soon | refines) & (goal < limits.tol)
        state = _SortedState(
            coef=best.coef,
            remainder=best.residual,
            mu=mu,
            score=point.score,
            # A step that has become too small drowns the scores in rounding.
            step=jnp.where(status == Status.converged.value, best.scale, spread / 2),
            least_error=jnp.minimum(state.least_error, iterate.error),
            tol_share=jnp.where(tightens, state.tol_share / 4, state.tol_share),
            rounds=state.rounds + 1,
        )
        return state, Report(iterate, steps + taken, jnp.bool_(False), conclusive & ~refines)
