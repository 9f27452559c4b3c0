"""Weighted isotonic regression, by pooling adjacent violators.

A CPU pools them one at a time. Other devices merge all of them at once, which takes a few rounds on
most inputs. It takes up to n where one block absorbs a long ascending run, one neighbour in each
round. So a round also merges as much of such a run as a bound shows will be absorbed, which is a
constant part of it or more.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, UInt32

from ..backend import Compiled
from ..backend.arrays import Flag, RowIndex, Rows, Scalar
from ..backend.control_flow import by_entries_on_cpu, entry, select, while_loop, with_entry
from ..backend.sharding import varying
from ..linalg.arithmetic import epsilon, or_one
from ..linalg.scans import running_count, running_max
from ..linalg.sums import segment_means, segment_sums
from .active_set import piecewise, vector_and_weights

BlockStarts: TypeAlias = Bool[Array, " n"]
"""True at the first row of each block. Rows of weight zero never start one."""


class _Merging(NamedTuple):
    starts: BlockStarts
    block: RowIndex
    changed: Flag


def _block_numbers(starts: BlockStarts) -> RowIndex:
    return jnp.maximum(running_count(starts), 1) - 1


def block_means(values: Rows, weights: Rows, block: RowIndex) -> Rows:
    """The weighted mean of each row's block."""
    return segment_means(values, weights, block)[block]


def _absorbed(means: Rows, mass: Rows) -> Bool[Array, " n"]:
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


def _in_rounds(values: Rows, weights: Rows, live: Flag) -> RowIndex:
    """Merge blocks in rounds until their means ascend."""

    def merge_violators(search: _Merging) -> _Merging:
        block = _block_numbers(search.starts)
        means = segment_means(values, weights, block)
        mass = segment_sums(weights, block)
        violates = _absorbed(means, mass)[block] & search.starts & (block > 0)
        return _Merging(search.starts & ~violates, block, jnp.any(violates))

    start = _Merging(weights > 0, jnp.zeros(values.size, jnp.uint32), live)
    return while_loop(lambda search: search.changed, merge_violators, start).block


class _Stack(NamedTuple):
    """The blocks so far, as a mean, a mass and a first row. The last is still open."""

    closed: Float[Array, "n+1 2"]
    firsts: UInt32[Array, " n+1"]
    depth: UInt32[Array, ""]
    before: Float[Array, " 2"]
    first_before: UInt32[Array, ""]
    mean: Scalar
    mass: Scalar
    first: UInt32[Array, ""]
    row: UInt32[Array, ""]


def _in_turn(values: Rows, weights: Rows, live: Flag) -> RowIndex:
    n, values = values.size, jnp.where(weights > 0, values, 0)

    def merge_or_go_on(stack: _Stack) -> _Stack:
        closed, firsts, depth, (before, mass_before), first_before, mean, mass, first, row = stack
        merges = (depth > 0) & ((before > mean) | (mass == 0) | (mass_before == 0))
        closed = with_entry(closed, depth, jnp.stack([mean, mass]))
        firsts, depth = with_entry(firsts, depth, first), jnp.where(merges, depth - 1, depth + 1)
        total = mass_before + mass
        merged = (mass_before * before + mass * mean) / or_one(total), total, first_before
        following = entry(values, row + 1), entry(weights, row + 1), row + 1
        return _Stack(
            closed,
            firsts,
            depth,
            entry(closed, depth - 1),
            entry(firsts, depth - 1),
            *select(merges, (*merged, row), (*following, row + 1)),
        )

    zero, rows = jnp.uint32(0), jnp.zeros(n + 1, jnp.uint32)
    closed = jnp.zeros((n + 1, 2), values.dtype)
    start = _Stack(closed, rows, zero, closed[0], zero, values[0], weights[0], zero, zero)
    end = while_loop(lambda stack: live & (stack.row < n), merge_or_go_on, start)

    def number(block: UInt32[Array, ""], row: UInt32[Array, ""]) -> tuple[Array, Array]:
        begins = (block + 1 < end.depth) & (entry(end.firsts, block + 1) == row)
        block += begins.astype(block.dtype)
        return block, block

    return lax.scan(number, varying(zero), lax.iota(jnp.uint32, n))[1]


_pool = by_entries_on_cpu(_in_turn, _in_rounds)


@jax.jit
def pool(values: Rows, weights: Rows, live: Flag | bool = True) -> RowIndex:
    """Each row's block in the nondecreasing fit. A lane that is not `live` takes no step."""
    return _pool(values, weights, jnp.asarray(live))


@jax.custom_jvp
def without_falls(means: Rows) -> Rows:
    """Block means that ascend but for rounding, which differs from sum to sum on a GPU."""
    return running_max(means)


without_falls.defjvps(lambda tangent, *_: tangent)

_isotonic = piecewise(
    lambda x, weights: pool(*lax.stop_gradient((x, weights))),
    lambda block, x, weights: without_falls(block_means(x, weights, block)),
)


@Compiled
def _monotone(x: Rows, weights: Rows, increasing: bool) -> Rows:
    return _isotonic(x, weights) if increasing else -_isotonic(-x, weights)


def isotonic(x: ArrayLike, weights: ArrayLike | None = None, *, increasing: bool = True) -> Rows:
    """Isotonic regression: the monotone z that minimizes Σ weights·(z − x)².

    Its Jacobian averages over the pooled blocks, and is applied in O(n).

    Args:
        x: A vector.
        weights: One for each entry. An entry of weight zero takes the value of the nearest weighted
            entry before it, or of the first one.
        increasing: `False` reverses the order.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.

    Example:
        >>> rr.prox.isotonic([1.0, 3.0, 2.0, 4.0]).tolist()
        [1.0, 2.5, 2.5, 4.0]
    """
    return _monotone(*vector_and_weights(x, weights), bool(increasing))
