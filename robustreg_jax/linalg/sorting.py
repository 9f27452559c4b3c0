"""Stable sorting and binary search, in the form that is quickest on each platform."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped, UInt32

from ..backend.arrays import Count, Flag, RowIndex, Rows
from ..backend.control_flow import while_loop
from ..backend.devices import by_platform, varying
from .sums import anywhere, together

_MOST_DIGITS = 3  # With more radix passes than this the comparison sort is as fast.


def ordered_bits(values: Shaped[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Return integers that sort as the floats do. Given those, it returns the floats' bits."""
    width = 8 * values.dtype.itemsize
    bits = lax.bitcast_convert_type(values, jnp.dtype(f"int{width}"))
    return bits ^ ((bits >> (width - 1)) & jnp.iinfo(bits.dtype).max)


def _comparison_argsort(values: Rows) -> RowIndex:
    return lax.sort_key_val(values, varying(lax.iota(jnp.uint32, values.size)))[1]


def _radix_argsort(values: Rows, apart: bool) -> RowIndex:
    """Sort digit by digit, with each row's position packed below the digit.

    XLA's CPU backend sorts one integer array about ten times faster than keys with a payload.
    """
    keys = ordered_bits(values)
    width = jnp.iinfo(keys.dtype).bits
    position_bits = max(1, (values.size - 1).bit_length())
    digit_bits = width - position_bits
    digits = -(-width // digit_bits)
    if digits > _MOST_DIGITS:
        return _comparison_argsort(values)
    position, low = lax.iota(keys.dtype, values.size), (1 << position_bits) - 1

    def by_digit(order: RowIndex, shift: Array) -> RowIndex:
        digit = (keys[order] << shift) & ~low
        # The top digit carries the sign. The others are unsigned, so their top bit is flipped.
        digit = jnp.where(shift == 0, digit, digit ^ jnp.iinfo(keys.dtype).min)
        moved = lax.sort(digit | position, is_stable=False) & low
        return order[moved.astype(jnp.uint32)]

    shifts = digit_bits * jnp.arange(digits - 1, -1, -1, dtype=keys.dtype)
    start = varying(lax.iota(jnp.uint32, values.size))
    if not apart or width < 64:
        return lax.scan(lambda order, shift: (by_digit(order, shift), None), start, shifts)[0]

    def next_pass(state: tuple[RowIndex, Count, Flag]) -> tuple[RowIndex, Count, Flag]:
        # The top digit comes first. If that leaves the keys unsorted, all follow from the last.
        order, done, _ = state
        order = by_digit(order, shifts[jnp.where(done == 0, digits, done) - 1])
        (unsorted,) = together(anywhere(keys[order[1:]] < keys[order[:-1]]))
        return order, done + 1, unsorted & (done < digits)

    return while_loop(lambda state: state[2], next_pass, (start, jnp.uint32(0), jnp.bool_(True)))[0]


@partial(jax.jit, static_argnames="apart")
def argsort(values: Rows, apart: bool = False) -> RowIndex:
    """Return the stable ascending order.

    `apart` is a hint that few values nearly agree. Then their leading digits are tried first.
    """
    values, radix = varying(lax.stop_gradient(values)), partial(_radix_argsort, apart=apart)
    return by_platform(values, cpu=radix, default=_comparison_argsort)


def unsort(values: Rows, order: RowIndex) -> Rows:
    """Undo `x[order]`."""
    return jnp.zeros_like(values).at[order].set(values, unique_indices=True)


def top_indices(values: Float[Array, " n"], k: int) -> UInt32[Array, " k"]:
    """Return the positions of the k largest values. A CPU finds them fast only in float32."""
    return lax.top_k(values.astype(jnp.float32), k)[1].astype(jnp.uint32)


def falling_powers_of_two(count: int) -> UInt32[Array, " count"]:
    """Return the strides of a binary search among 2 to this power positions."""
    return jnp.asarray(np.uint32(1) << np.arange(count, dtype=np.uint32)[::-1])


def count_below(
    ascending: Rows,
    count: UInt32[Array, ""],
    queries: Float[Array, "*shape"],
    or_equal: Bool[Array, "*#shape"] | bool = False,
) -> UInt32[Array, "*shape"]:
    """Count how many of the first `count` values lie below each query, by binary search."""
    ascending, queries = lax.stop_gradient((ascending, queries))

    def halve(found: Array, stride: Array) -> tuple[Array, None]:
        value = ascending[found + (stride - 1)]
        below = (found + stride <= count) & ((value < queries) | (or_equal & (value == queries)))
        return varying(jnp.where(below, found + stride, found)), None

    def all_strides() -> Array:
        strides = falling_powers_of_two(ascending.size.bit_length())
        return lax.scan(halve, none, strides, unroll=True)[0]

    def needed_strides() -> Array:
        start = none, jnp.uint32(1 << 31) >> lax.clz(count)
        return while_loop(lambda s: s[1] > 0, lambda s: (halve(*s)[0], s[1] >> 1), start)[0]

    # Unrolled, the search is one kernel on an accelerator.
    none = varying(jnp.zeros(queries.shape, jnp.uint32))
    return by_platform(cpu=needed_strides, default=all_strides)
