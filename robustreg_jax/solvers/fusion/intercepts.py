"""Descend in the intercepts with the slopes fixed, by two majorizations that take turns.

The first keeps the ranks: it takes the tangent of the fusion's concave part and solves the isotonic
problem that is left. It fuses and splits groups, but cannot carry a row across a gap. The second
can. A concave profile makes the fusion concave in the *distribution* of the intercepts, so all rows
may move at once to where they would pay least in the present field.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ...linalg.devices import while_loop
from ...linalg.groups import Groups, grouped
from ...linalg.lanes import select, when
from ...linalg.products import epsilon
from ...linalg.types import Count, Flag, Rows, Scalar
from ...losses.profiled import Profiled
from ...losses.taut import TautString
from ...problem import FusedProblem

_HEADROOM = 4.0  # Scores are bounded at this many times the largest residual or force.
_HEAVIEST = 12  # A row may move to this many of the largest groups, or stand alone.
_MOST_STEPS = 30  # Then the slopes get their turn.
_AT_REST = 1e-3  # In spreads of y. Rows cross gaps only once no intercept moves by more.


def taut_string(
    problem: FusedProblem, spread: Scalar, groups: Groups, largest_residual: Scalar
) -> TautString:
    """The scores of the majorizer at these groups.

    A bound on the scores that no row reaches is lowered, since their rounding is relative to it.
    """
    force, bound = problem.fusion.field(groups, groups.centre).force, problem.bound
    if problem.smoothing:
        reach = _HEADROOM * jnp.maximum(largest_residual, jnp.max(jnp.abs(force)))
        bound = jnp.minimum(bound, jnp.maximum(reach, spread))
    return TautString.over(groups, force, problem.fusion.grip(problem.weights), bound)


def _reassigned(
    problem: FusedProblem, groups: Groups, remainder: Rows, blur: Rows
) -> tuple[Rows, Flag]:
    """Each row where it pays least, and whether any has moved. None moves by less than `blur`."""
    n, bound, smoothing = remainder.size, problem.bound, problem.smoothing
    heaviest = lax.top_k(groups.mass.astype(jnp.float32), min(_HEAVIEST, n))[1].astype(jnp.uint32)
    potential = problem.fusion.field(groups, jnp.append(groups.centre, remainder)).potential

    def cost(place: Rows, potential: Rows) -> Rows:
        size = jnp.abs(lax.broadcast_to_rank(remainder, place.ndim) - place)
        score = jnp.minimum(size, bound) if smoothing else bound
        return score * (size - smoothing * score / 2) + potential

    mu, places = groups.centre[groups.label], groups.centre[heaviest]
    costs = cost(places[:, None], potential[heaviest, None])
    joined, alone = jnp.min(costs, axis=0), potential[n:]
    best = jnp.where(alone < joined, remainder, places[lax.argmin(costs, 0, jnp.uint32)])
    now = cost(mu, potential[groups.label])
    moves = (problem.weights > 0) & (jnp.minimum(alone, joined) < now * (1 - epsilon(now) ** 0.5))
    moves &= jnp.abs(best - mu) > blur
    return jnp.where(moves, best, mu), jnp.any(moves)


class Descent(NamedTuple):
    """The intercepts, and the majorizer that they are the best ones for."""

    mu: Rows
    score: Rows
    tilt: Rows
    string: TautString
    shift: Scalar
    """The largest move of the last step."""
    crossed: Flag
    """Whether any row has crossed a gap."""
    steps: Count
    running: Flag


def descend(
    problem: FusedProblem, spread: Scalar, remainder: Rows, mu: Rows, goal: Scalar, live: Flag
) -> Descent:
    """Step until no intercept moves by more than `goal` spreads, and no row would cross a gap."""
    weights, present = problem.weights, problem.weights > 0
    smoothing = jnp.full_like(spread, problem.smoothing)
    blur = epsilon(spread) ** 0.5 * spread + 4 * epsilon(spread) * jnp.abs(remainder)

    def step(state: Descent) -> Descent:
        groups = grouped(state.mu, weights)
        largest = jnp.max(jnp.abs(jnp.where(present, remainder - state.mu, 0)))
        string = taut_string(problem, spread, groups, largest)
        loss = Profiled(smoothing, string, None)
        mu, score, tilt = loss.intercepts(remainder, 0 * spread, weights, state.running)
        shift = jnp.max(jnp.abs(jnp.where(present, mu - state.mu, 0))) / spread
        # Each row is tried elsewhere when the intercepts come to rest, and again at the end.
        rests = state.running & (shift <= _AT_REST) & ((state.shift > _AT_REST) | (shift <= goal))
        moved, crosses = when(
            rests, lambda: _reassigned(problem, groups, remainder, blur), (mu, ~live)
        )
        crosses &= rests
        running = ((shift > goal) | crosses) & (state.steps + 1 < _MOST_STEPS)
        mu = select(crosses & running, moved, mu)
        shift = jnp.where(crosses, jnp.inf, shift)
        crossed = state.crossed | crosses
        return Descent(mu, score, tilt, string, shift, crossed, state.steps + 1, running)

    empty = TautString.blank(mu)
    start = Descent(mu, 0 * mu, 0 * mu, empty, spread + jnp.inf, ~live, jnp.int32(0), live)
    return while_loop(lambda state: state.running, step, start)
