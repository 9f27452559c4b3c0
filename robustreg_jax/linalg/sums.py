"""Products, sums and running sums that keep their digits and compile to few kernels.

On a CPU, XLA adds the terms of a product, a scatter or a fused reduction one after another. In
float32, ten million terms of one sign then lose all but one digit. In blocks they keep about five.

XLA also compiles a plain reduction as three or four kernels, and compile time grows with their
number. Several reductions taken `together` stay one, but keep fewer digits than `jnp.sum`.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped

from ..backend.arrays import Count, Matrix, RowIndex, Rows
from ..backend.control_flow import by_entries_on_cpu, entry, with_entry
from ..backend.devices import by_platform, replicated, shared_mesh, varying
from .arithmetic import divide, with_derivatives_of

_LONG = 2**14  # Up to here a sum in sequence keeps four digits at worst, and as a rule six.
_LEAST_BLOCK = 1024  # Shorter blocks cost more in overhead than in arithmetic.
T = TypeVar("T")
_Running = tuple[Array, Array]
"""The result so far, and what rounding has taken from it."""


def block_length(terms: Array, axis: int) -> int | None:
    """Return the length of the blocks to sum this axis in, or `None` if there is no need."""
    n = terms.shape[axis]
    return max(_LEAST_BLOCK, math.isqrt(n)) if terms.dtype == jnp.float32 and n > _LONG else None


def sum_of_blocks(part: Callable[[Count | int, int], Array], n: int, block: int) -> Array:
    """The sum of `part(first, length)` over blocks that cover n terms."""
    whole = n // block
    parts = lax.map(lambda first: part(first, block), block * lax.iota(jnp.int32, whole))
    total = jnp.sum(parts, axis=0)
    return total + part(whole * block, n % block) if n % block else total


def segment_sums(values: Float[Array, "n *k"], segment: RowIndex) -> Float[Array, "n *k"]:
    """Sum the rows of each segment, which need not be neighbours. Entry s is segment s."""
    zeros, block = jnp.zeros_like(values), block_length(values, 0)
    if block is None:
        return zeros.at[segment].add(values)
    # A segment has a slot for each of its rows, and the blocks take those in turn.
    sizes = jnp.zeros_like(segment).at[segment].add(1)
    first = jnp.cumsum(sizes, dtype=sizes.dtype) - sizes
    slot = first[segment] + lax.iota(segment.dtype, len(values)) // block % sizes[segment]
    owner = jnp.zeros_like(segment).at[slot].set(segment)
    return zeros.at[owner].add(zeros.at[slot].add(values))


def plain_dot(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """Compute `a @ b` without the reduced precision that GPUs and TPUs use by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def dot(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """Compute `a @ b` in full precision, with a long sum taken in blocks on a CPU.

    A sharded X is taken whole, because slices would gather it.
    """
    block = block_length(a, -1)
    if block is None or shared_mesh((a, b)) is not None:
        return plain_dot(a, b)

    def part(first: Count | int, length: int) -> Array:
        return plain_dot(
            lax.dynamic_slice_in_dim(a, first, length, a.ndim - 1),
            lax.dynamic_slice_in_dim(b, first, length, max(b.ndim - 2, 0)),
        )

    in_blocks = partial(sum_of_blocks, part, a.shape[-1], block)
    return by_platform(cpu=in_blocks, default=lambda: plain_dot(a, b))


class Reduction(NamedTuple):
    """A reduction, yet to be carried out."""

    values: Array
    combine: Callable[[Array, Array], Array]
    neutral: float


def total(values: Array) -> Reduction:
    """Describe a sum or, for booleans, a count."""
    return Reduction(values.astype(np.int32) if values.dtype == bool else values, lax.add, 0)


def largest(values: Array, at_least: float = 0) -> Reduction:
    return Reduction(values, lax.max, at_least)


def smallest(values: Array, at_most: float) -> Reduction:
    return Reduction(values, lax.min, at_most)


def anywhere(flags: Array) -> Reduction:
    return Reduction(flags, lax.bitwise_or, False)


def _in_blocks(values: Array, neutral: np.ndarray, axis: int, block: int) -> Array:
    """Pad the axis with the neutral value, and split it into blocks."""
    shape = values.shape
    padding = [(0, -size % block * (k == axis), 0) for k, size in enumerate(shape)]
    return lax.pad(values, neutral, padding).reshape(*shape[:axis], -1, block, *shape[axis + 1 :])


def together(*reductions: Reduction, axis: int = -1) -> tuple[Array, ...]:
    """Carry out reductions of arrays of one shape. They cannot be differentiated."""

    def combine(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(r.combine(a, b) for r, a, b in zip(reductions, left, right, strict=True))

    values = tuple(r.values for r in reductions)
    neutral = tuple(np.asarray(r.neutral, r.values.dtype) for r in reductions)
    axis %= values[0].ndim
    block = max(block_length(r.values, axis) or 0 for r in reductions)
    sharded = values[0].ndim > 1 and shared_mesh(values) is not None  # Blocks would gather X.
    if block and not sharded:
        blocks = tuple(_in_blocks(*pair, axis, block) for pair in zip(values, neutral, strict=True))
        values = tuple(lax.reduce(blocks, neutral, combine, (axis + 1,)))
        # A reduction of one array runs as a tree.
        parts = zip(values, neutral, reductions, strict=True)
        return tuple(lax.reduce(part, start, r.combine, (axis,)) for part, start, r in parts)
    return tuple(lax.reduce(values, neutral, combine, (axis,)))


def fused_sums(terms: Matrix, axis: int) -> Float[Array, " m"]:
    """Sum a function of X without storing it, as a product or a plain sum would."""
    sums, nonzero = together(total(terms), anywhere(terms != 0), axis=axis)
    return replicated(jnp.where(nonzero, sums, 0))  # With one result unused it is a plain sum.


def weighted_sums(weights: Rows, terms: Sequence[Rows]) -> Float[Array, " m"]:
    """Sum several vectors with one set of weights. Stacking saves kernels, but copies long ones."""
    if weights.size <= _LONG:
        return jnp.sum(weights[None] * jnp.stack(terms), axis=1)
    return jnp.stack([jnp.sum(weights * term) for term in terms])


@jax.jit
def segment_means(values: Rows, weights: Rows, segment: RowIndex) -> Rows:
    """Entry s is the mean of segment s. Rows of weight zero may hold anything."""
    # Each segment is summed by itself: one running sum would lose small values after a huge one.
    terms = jnp.stack([weights * jnp.where(weights > 0, values, 0), weights], axis=1)
    sums = segment_sums(terms, segment)
    return divide(sums[:, 0], sums[:, 1])


@jax.jit
def deviations(values: Rows, weights: Rows, segment: RowIndex) -> Rows:
    """Subtract from each value the mean of its segment. Rows of weight zero get zero."""
    # The second pass removes the first one's rounding error, which is relative to the values.
    for _ in range(2):
        means = segment_means(values, weights, segment)[segment]
        values = jnp.where(weights > 0, values - means, 0)
    return values


def _scanned(step: Callable[[_Running, Array], _Running], values: Array, start: Array) -> Array:
    """Take the entries in turn, which on a CPU is one kernel where XLA's own scan has five."""

    def next_entry(index: Count, done: tuple[_Running, Array]) -> tuple[_Running, Array]:
        state = step(done[0], entry(values, index))
        return varying((state, with_entry(done[1], index, state[0])))

    first = varying(((start, jnp.zeros_like(start)), jnp.zeros_like(values)))
    return lax.fori_loop(jnp.int32(0), jnp.int32(values.size), next_entry, first)[1]


def _add(state: _Running, value: Array) -> _Running:
    """Add with Kahan's compensation, so that a long sum keeps its digits."""
    before, term = state[0], value + state[1]
    after = before + term
    return after, jnp.where(jnp.isfinite(after), term - (after - before), 0)


def _keep_larger(state: _Running, value: Array) -> _Running:
    return lax.max(state[0], value), state[1]


_sums = by_entries_on_cpu(lambda x: _scanned(_add, x, jnp.zeros((), x.dtype)), lax.cumsum)
_maxima = by_entries_on_cpu(lambda x: _scanned(_keep_larger, x, x[0]), lax.cummax)


@jax.jit
def running_sum(values: Shaped[Array, " n"]) -> Shaped[Array, " n"]:
    """Compute `jnp.cumsum`, with more digits and fewer kernels on a CPU."""
    floats = jnp.issubdtype(values.dtype, jnp.floating)
    return with_derivatives_of(_sums(values), lax.cumsum(values)) if floats else _sums(values)


@jax.jit
def running_max(values: Shaped[Array, " n"]) -> Shaped[Array, " n"]:
    """Compute `lax.cummax`, with no derivative."""
    return _maxima(values)


@jax.jit
def running_count(flags: Bool[Array, " n"]) -> RowIndex:
    """Count the flags that are set up to and including each position."""
    return running_sum(flags.astype(jnp.uint32))


def prefixes(combine: Callable[[T, T], T], entries: T, doublings: int) -> T:
    """Join all entries up to each position by an associative `combine(earlier, later)`.

    Each doubling joins stretches twice as long as before (Hillis and Steele 1986). A round of the
    loop holds so many `doublings`. More give the compiler more to fuse, and take it longer.
    """
    n = len(jax.tree.leaves(entries)[0])

    @jax.jit
    def doubled(entries: T, stride: Count) -> T:
        joined = combine(jax.tree.map(lambda leaf: jnp.roll(leaf, stride, 0), entries), entries)

        def where_joined(new: Array, old: Array) -> Array:
            return jnp.where(lax.broadcasted_iota(jnp.int32, new.shape, 0) >= stride, new, old)

        return jax.tree.map(where_joined, joined, entries)

    def one_round(entries: T, stride: Count) -> tuple[T, None]:
        for doubling in range(doublings):
            entries = doubled(entries, stride << doubling)
        return varying(entries), None

    strides = 1 << jnp.arange(0, (n - 1).bit_length(), doublings, jnp.int32)
    return lax.scan(one_round, varying(entries), strides)[0]


def weights_around(weights: Float[Array, " n"]) -> tuple[Array, Array]:
    """Return the weight up to and including each position, and the weight beyond it."""
    return running_sum(weights), running_sum(weights[::-1])[::-1] - weights


def balanced_running_sum(terms: Float[Array, " n"], early: Bool[Array, " n"]) -> Array:
    """Accumulate terms that add to zero: from the start where `early`, otherwise from the end."""
    return jnp.where(early, running_sum(terms), terms - running_sum(terms[::-1])[::-1])
