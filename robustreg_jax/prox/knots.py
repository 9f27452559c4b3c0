"""Where to put k knots of a spline: a local search on the exact worth of each."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..linalg.devices import while_loop
from ..linalg.differences import Chain, Difference, Jumps
from ..linalg.types import Coefs, Count, Flag, Scalar

Knots: TypeAlias = Bool[Array, " m"]

_GAIN = 1e-4  # Of a knot's worth, for it to move. Less could be rounding.
_SWEEPS = 10


class _Search(NamedTuple):
    knots: Knots
    coef: Coefs
    cursor: Count
    """The knot that was taken out last."""
    kept: Count
    """How many in a row went back to where they were."""
    passes: Count
    running: Flag


def relocated(
    operator: Difference,
    metric: Coefs,
    compliance: Scalar,
    point: Coefs,
    base: Coefs,
    knots: Knots,
    k: Scalar,
    live: Flag,
) -> Knots:
    """Add or remove knots until there are k. Then move each to its best place, until none moves.

    `base` is a sequence near the fit, from which it is measured.
    """
    index, k = lax.iota(jnp.int32, knots.size), jnp.minimum(k, knots.size).astype(jnp.int32)
    most = jnp.abs(jnp.sum(knots, dtype=jnp.int32) - k) + 2 * _SWEEPS * k

    def one_pass(search: _Search) -> _Search:
        knots, coef, cursor, kept, passes, _ = search
        chain, jumps = Chain.factor(operator, metric, knots, compliance), operator(coef)
        move, jumps, multipliers = chain.solve(metric * (point - coef), jumps, 0 * jumps)
        stiffness = chain.stiffness()
        free: Jumps = jumps + multipliers / stiffness
        worth = free * free * stiffness / (1 + stiffness * compliance)
        count = jnp.sum(knots, dtype=jnp.int32)
        adding = count < k
        in_turn = -((index - cursor - 1) % knots.size).astype(worth.dtype)
        claim = jnp.where(index == cursor, (1 + _GAIN) * worth, worth)
        claim = jnp.where(adding, claim, jnp.where(count > k, -worth, in_turn))
        chosen = lax.argmax(jnp.where(knots != adding, claim, -jnp.inf), 0, jnp.int32)
        kept = jnp.where(adding, jnp.where(chosen == cursor, kept + 1, 0), kept)
        running = (kept < k) & (passes + 1 < most) & ~jnp.isnan(move[0])
        running |= (count > k + 1) & (passes + 1 < most)
        cursor = jnp.where(count == k, chosen, cursor)
        knots = jnp.where(index == chosen, adding, knots)
        return _Search(knots, coef + move, cursor, kept, passes + 1, running)

    zero = jnp.int32(0)
    start = _Search(knots, base, zero - 1, zero, zero, live & (most > 0))
    return while_loop(lambda search: search.running, one_pass, start).knots
