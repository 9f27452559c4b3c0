"""Exact weighted isotonic regression in whole-array steps.

The fit is constant on blocks of neighbouring rows, so the work is to find the blocks. Merging all
violating neighbours at once takes a few rounds on most inputs. It takes up to n where one block
swallows a long ascending run, one neighbour in each round. So later rounds also merge as much of
such a run as a bound shows will be swallowed, which is a constant part of it or more.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from ..linalg.devices import while_loop
from ..linalg.lanes import when
from ..linalg.products import epsilon
from ..linalg.segments import running_count, segment_means
from ..linalg.types import Count, Flag, RowIndex, Rows
from .arguments import vector_and_weights

Starts: TypeAlias = Bool[Array, " n"]
"""True at the first row of each block. Rows of weight zero never start one."""

_PLAIN_ROUNDS = 6  # The later ones cost about twice as much.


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


def _swallowed(means: Rows, mass: Rows) -> Bool[Array, " n"]:
    """For each block, whether it is sure to be merged with the one before.

    It is if some stretch that ends before it has a greater mean than some stretch that begins with
    it. Between a violation and the block the means ascend, so the nearest of them bounds the rest.
    """
    n, before, position = means.size, jnp.roll(means, 1), lax.iota(jnp.uint32, means.size)
    violates, through = (position > 0) & (mass > 0) & (before > means), jnp.cumsum(mass)
    rounding = 4 * epsilon(mass) * through[-1]
    last = lax.cummax(jnp.where(violates, position, 0))
    between = through - mass - through[last - 1] + rounding
    rightwards = (means[last - 1] - means) * mass[last - 1] > (means - means[last]) * between
    first = lax.cummin(jnp.where(violates, position, n), reverse=True)
    between = through[first - 1] - through + mass + rounding
    leftwards = (before - means[first]) * mass[first] > (means[first - 1] - before) * between
    return violates | ((last > 0) & rightwards) | ((first < n) & leftwards)


@jax.jit
def pool(values: Rows, weights: Rows, live: Flag | bool = True) -> RowIndex:
    """Each row's block in the nondecreasing fit. A lane that is not `live` takes no round."""
    values, weights = lax.stop_gradient((values, weights))

    def merge_violators(search: _Search) -> _Search:
        starts, block = search.starts, _block_numbers(search.starts)
        means = segment_means(values, weights, block)
        violates = when(
            search.changed & (search.rounds >= _PLAIN_ROUNDS),
            lambda: _swallowed(means, jnp.zeros_like(weights).at[block].add(weights))[block],
            means[block - 1] > means[block],
        )
        violates &= starts & (block > 0)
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
