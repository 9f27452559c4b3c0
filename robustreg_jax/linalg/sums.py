"""Long sums that keep their digits in float32.

On a CPU, XLA adds the terms of a product, a scatter or a fused reduction one after another. Ten
million terms of one sign then lose all but one digit. Summed in blocks, they keep about five.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .types import Count, RowIndex

_LONG = 2**14  # Up to here a sum in sequence keeps four digits at worst, and as a rule six.
_LEAST_BLOCK = 1024  # Shorter blocks cost more in overhead than in arithmetic.


def block_length(terms: Array, axis: int) -> int | None:
    """The length of the blocks to sum along this axis in, or `None` if there is no need."""
    n = terms.shape[axis]
    return max(_LEAST_BLOCK, math.isqrt(n)) if terms.dtype == jnp.float32 and n > _LONG else None


def sum_of_blocks(part: Callable[[Count | int, int], Array], n: int, block: int) -> Array:
    """The sum of `part(first, length)` over blocks that cover n terms."""
    whole = n // block
    parts = lax.map(lambda first: part(first, block), block * lax.iota(jnp.int32, whole))
    total = jnp.sum(parts, axis=0)
    return total + part(whole * block, n % block) if n % block else total


def segment_sums(values: Float[Array, "n *k"], segment: RowIndex) -> Float[Array, "n *k"]:
    """Entry s is the sum over the rows of segment s, which need not be neighbours."""
    zeros, block = jnp.zeros_like(values), block_length(values, 0)
    if block is None:
        return zeros.at[segment].add(values)
    # A segment has a slot for each of its rows, and the blocks take those in turn.
    sizes = jnp.zeros_like(segment).at[segment].add(1)
    first = jnp.cumsum(sizes, dtype=sizes.dtype) - sizes
    slot = first[segment] + lax.iota(segment.dtype, len(values)) // block % sizes[segment]
    owner = jnp.zeros_like(segment).at[slot].set(segment)
    return zeros.at[owner].add(zeros.at[slot].add(values))
