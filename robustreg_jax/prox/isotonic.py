"""Exact weighted isotonic regression in whole-array steps.

The fit is constant on blocks of neighbouring rows, so the work is to find the blocks. Merging all
violating neighbours at once takes a few rounds on most inputs but up to n on some. Splitting each
block at the minimum of its centred running sum takes about log n dearer rounds on all of them.
`pool` merges, and splits if merging has not finished soon.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from ..linalg.devices import while_loop
from ..linalg.lanes import when
from ..linalg.products import divide
from ..linalg.segments import deviations, running_count, segment_means
from ..linalg.types import Count, Flag, RowIndex, Rows
from .arguments import vector_and_weights

Starts: TypeAlias = Bool[Array, " n"]
"""True at the first row of each block. Rows of weight zero never start one."""

_MERGE_ROUNDS = 24  # They cost about as much as one run of the splitting method.


class _Search(NamedTuple):
    starts: Starts
    block: RowIndex
    rounds: Count
    changed: Flag


def _block_numbers(starts: Starts) -> RowIndex:
    return jnp.maximum(running_count(starts), 1) - 1


def block_means(values: Rows, weights: Rows, block: RowIndex) -> Rows:
    """The weighted mean of each row's block."""
    return segment_means(values, weights, block)[block]


def _split(values: Rows, weights: Rows, live: Flag) -> Starts:
    present = weights > 0

    def split_each_block(search: _Search) -> _Search:
        block = _block_numbers(search.starts)

        def block_max(terms: Rows) -> Rows:
            return jnp.zeros_like(terms).at[block].max(terms)[block]

        centred = weights * deviations(values, weights, block)
        # Scaled to 1 in every block, so that none passes a large rounding error to the next.
        centred = divide(centred, block_max(jnp.abs(centred)))
        depth = centred - jnp.cumsum(centred)
        depth -= block_means(depth, search.starts.astype(depth.dtype), block)
        depth = jnp.where(present, depth, 0)
        cuts = (depth > 0) & (depth == block_max(depth)) & ~search.starts
        return _Search(search.starts | cuts, block, search.rounds + 1, jnp.any(cuts))

    count = running_count(present)
    start = _Search(present & (count == 1), count, jnp.int32(0), live)
    return while_loop(lambda search: search.changed, split_each_block, start).starts


@jax.jit
def pool(values: Rows, weights: Rows, live: Flag | bool = True) -> RowIndex:
    """Each row's block in the nondecreasing fit. A lane that is not `live` takes no round."""
    values, weights = lax.stop_gradient((values, weights))

    def merge_violators(search: _Search) -> _Search:
        slow = search.changed & (search.rounds == _MERGE_ROUNDS)
        starts = when(slow, lambda: _split(values, weights, slow), search.starts)
        block = _block_numbers(starts)
        means = segment_means(values, weights, block)
        violates = starts & (block > 0) & (means[block - 1] > means[block])
        return _Search(starts & ~violates, block, search.rounds + 1, jnp.any(violates))

    start = _Search(
        weights > 0, jnp.zeros(values.size, jnp.uint32), jnp.int32(0), jnp.asarray(live)
    )
    return while_loop(lambda search: search.changed, merge_violators, start).block


@jax.custom_jvp
def _isotonic(x: Rows, weights: Rows) -> Rows:
    return block_means(x, weights, pool(x, weights))


@_isotonic.defjvp
def _isotonic_jvp(primals: tuple[Rows, Rows], tangents: tuple[Rows, Rows]) -> tuple[Rows, Rows]:
    block = pool(*primals)
    return jax.jvp(lambda x, weights: block_means(x, weights, block), primals, tangents)


def isotonic(x: ArrayLike, weights: ArrayLike | None = None, *, increasing: bool = True) -> Rows:
    """The monotone z that minimizes `sum(weights * (z - x)²)`.

    An entry of weight zero takes the value of the nearest weighted entry before it, or of the
    first one. The Jacobian averages over the pooled blocks and is applied in O(n).
    """
    x, weights = vector_and_weights(x, weights)
    return _isotonic(x, weights) if increasing else -_isotonic(-x, weights)
