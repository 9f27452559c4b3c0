"""Fill the gaps of a sequence from its neighbouring entries."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .products import divide
from .types import CoefMask, Coefs


def previous(known: CoefMask) -> Int[Array, " p"]:
    """The last known position up to and including each one, or −1."""
    return lax.cummax(jnp.where(known, lax.iota(jnp.int32, known.size), -1))


def interpolated(
    values: Coefs, known: CoefMask, gaps: Float[Array, " p-1"] | None, *, extend: bool
) -> Coefs:
    """Linear between the known entries. Beyond them it is constant, unless it is to `extend`."""
    p = values.size
    before, after = previous(known), p - 1 - previous(known[::-1])[::-1]
    first, last = jnp.minimum(after[0], p - 1), jnp.maximum(before[-1], 0)
    second = jnp.minimum(after[jnp.minimum(first + 1, p - 1)], last) if extend else first
    last_but_one = jnp.maximum(before[jnp.maximum(last - 1, 0)], first) if extend else last
    near = jnp.where(before < 0, first, before)
    far = jnp.where(before < 0, second, jnp.where(after >= p, last_but_one, after))
    where = lax.iota(values.dtype, p) if gaps is None else jnp.cumsum(jnp.pad(gaps, (1, 0)))
    part = divide(where - where[near], where[far] - where[near])
    return jnp.where(known, values, values[near] + part * (values[far] - values[near]))
