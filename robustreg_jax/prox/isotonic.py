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

from ..linalg.lanes import when
from ..linalg.products import divide
from ..linalg.types import Count, Flag, RowIndex, Rows
from .arguments import vector_and_weights

Starts: TypeAlias = Bool[Array, " n"]
"""True at the first row of each block. Rows of weight zero never start one."""

_MERGE_ROUNDS = 24  # They cost about as much as one run of the splitting method.


class _Search(NamedTuple):
    starts: Starts
    rounds: Count
    changed: Flag


def block_numbers(starts: Starts) -> RowIndex:
    """Each row's block, counted from zero."""
    return jnp.maximum(jnp.cumsum(starts, dtype=jnp.int32) - 1, 0)


def _means(values: Rows, weights: Rows, block: RowIndex) -> Rows:
    # Each block is summed by itself: one running sum would lose small values after a huge one.
    terms = jnp.stack([weights * values, weights], axis=1)
    sums = jax.ops.segment_sum(terms, block, values.size)
    return divide(sums[:, 0], sums[:, 1])


def block_means(values: Rows, weights: Rows, block: RowIndex) -> Rows:
    """The weighted mean of each row's block."""
    return _means(jnp.where(weights > 0, values, 0), weights, block)[block]


def _split(values: Rows, weights: Rows, live: Flag) -> Starts:
    n, present = values.size, weights > 0

    def split_each_block(search: _Search) -> _Search:
        block = block_numbers(search.starts)
        centred = weights * (values - _means(values, weights, block)[block])
        # Scaled to 1 in every block, so that none passes a large rounding error to the next.
        centred = divide(centred, jax.ops.segment_max(jnp.abs(centred), block, n)[block])
        before = jnp.cumsum(centred) - centred
        before -= jax.ops.segment_sum(jnp.where(search.starts, before, 0), block, n)[block]
        before = jnp.where(present & ~search.starts, before, 0)
        cuts = (before < 0) & (before == jax.ops.segment_min(before, block, n)[block])
        return _Search(search.starts | cuts, search.rounds + 1, jnp.any(cuts))

    first = lax.iota(jnp.int32, n) == lax.argmax(present, 0, jnp.int32)
    start = _Search(first, jnp.int32(0), live)
    return lax.while_loop(lambda search: search.changed, split_each_block, start).starts


@jax.jit
def pool(values: Rows, weights: Rows, live: Flag | bool = True) -> Starts:
    """The blocks of the nondecreasing fit. A lane that is not `live` takes no round."""
    values = lax.stop_gradient(jnp.where(weights > 0, values, 0))
    weights = lax.stop_gradient(weights)

    def merge_violators(search: _Search) -> _Search:
        slow = search.changed & (search.rounds == _MERGE_ROUNDS)
        starts = when(slow, lambda: _split(values, weights, slow), search.starts)
        block = block_numbers(starts)
        means = _means(values, weights, block)
        violates = starts & (means[jnp.maximum(block - 1, 0)] > means[block])
        return _Search(starts & ~violates, search.rounds + 1, jnp.any(violates))

    start = _Search(weights > 0, jnp.int32(0), jnp.asarray(live))
    return lax.while_loop(lambda search: search.changed, merge_violators, start).starts


@jax.custom_jvp
def _isotonic(x: Rows, weights: Rows) -> Rows:
    return block_means(x, weights, block_numbers(pool(x, weights)))


@_isotonic.defjvp
def _isotonic_jvp(primals: tuple[Rows, Rows], tangents: tuple[Rows, Rows]) -> tuple[Rows, Rows]:
    block = block_numbers(pool(*primals))
    return jax.jvp(lambda x, weights: block_means(x, weights, block), primals, tangents)


def isotonic(x: ArrayLike, weights: ArrayLike | None = None, *, increasing: bool = True) -> Rows:
    """The monotone z that minimizes `sum(weights * (z - x)²)`.

    An entry of weight zero takes the value of the nearest weighted entry before it, or of the
    first one. The Jacobian averages over the pooled blocks and is applied in O(n).
    """
    x, weights = vector_and_weights(x, weights)
    return _isotonic(x, weights) if increasing else -_isotonic(-x, weights)
