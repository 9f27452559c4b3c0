"""Sorting and weighted order statistics."""

from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from .devices import varying, while_loop
from .products import epsilon
from .reductions import anywhere, largest, smallest, together, total
from .types import Count, Flag, RowIndex, Rows, Scalar

_Pair: TypeAlias = UInt32[Array, " 2"]
"""The rows of the two values that a quantile is the midpoint of."""

MAD_TO_SIGMA = 1.482602218505602
"""1 / Φ⁻¹(3/4): turns a median absolute deviation into σ for normal data."""

_MOST_UNTIED = 0.65  # Of the rows. At a half, the median absolute deviation is zero.
_FEW, _FEW_ROWS = 0.02, 3
_MOST_DIGITS = 3  # With more radix passes than this the comparison sort is as fast.


def ordered_bits(values: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Integers of the same width that sort as the floats do."""
    width = jnp.finfo(values.dtype).bits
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
        """The top digit alone and then, until the keys are in order, each digit from the last."""
        order, done, _ = state
        order = by_digit(order, shifts[jnp.where(done == 0, digits, done) - 1])
        (unsorted,) = together(anywhere(keys[order[1:]] < keys[order[:-1]]))
        return order, done + 1, unsorted & (done < digits)

    return while_loop(lambda state: state[2], next_pass, (start, jnp.uint32(0), jnp.bool_(True)))[0]


@partial(jax.jit, static_argnames="apart")
def argsort(values: Rows, apart: bool = False) -> RowIndex:
    """The stable ascending order.

    `apart` is a hint that few values nearly agree. Then their leading digits are tried first.
    """
    values, radix = varying(lax.stop_gradient(values)), partial(_radix_argsort, apart=apart)
    return lax.platform_dependent(values, cpu=radix, default=_comparison_argsort)


def unsort(values: Rows, order: RowIndex) -> Rows:
    """Undo `x[order]`."""
    return jnp.zeros_like(values).at[order].set(values, unique_indices=True)


def _margin(below: Scalar) -> Scalar:
    """Weights that split the rows evenly must do so after rounding too."""
    return jnp.minimum(4 * epsilon(below) * below, 0.25)


def _middle_by_sorting(values: Rows, weights: Rows, level: Scalar) -> _Pair:
    order = _comparison_argsort(values)
    running = jnp.cumsum(weights[order])
    below = running[-1] * level
    positions = together(
        total(running < below - _margin(below)),
        total((running <= below + _margin(below)) & (running < running[-1])),
    )
    return order[jnp.stack(positions).astype(jnp.uint32)]


def _middle_by_bisection(values: Rows, weights: Rows, level: Scalar) -> _Pair:
    """On the bits of the values. Both bounds move on to the nearest value, so few passes do."""
    keys, present = ordered_bits(values), weights > 0
    least, most = jnp.iinfo(keys.dtype).min, jnp.iinfo(keys.dtype).max

    def halve(bounds: Int[Array, " 3"]) -> Int[Array, " 3"]:
        """The bounds of the lower middle value, and the upper one if the lower is the second."""
        low, high, upper = bounds
        left = keys <= (low & high) + ((low ^ high) >> 1)
        below, above, last, first = together(
            total(jnp.where(left, weights, 0)),
            total(jnp.where(left, 0, weights)),
            largest(jnp.where(left & present, keys, least), least),
            smallest(jnp.where(~left & present, keys, most), most),
        )
        surplus, margin = (1 - level) * below - level * above, _margin(level * (below + above))
        between = (surplus <= margin) & (above > 0)
        return jnp.where(
            (surplus >= -margin) & (below > 0),
            jnp.stack([low, last, jnp.where(between, first, last)]),
            jnp.stack([first, high, upper]),
        )

    start = jnp.array([least, most, most], keys.dtype)
    middle = while_loop(lambda bounds: bounds[0] < bounds[1], halve, start)[1:]
    return lax.argmax(present[None] & (keys[None] == middle[:, None]), 1, jnp.uint32)


@jax.jit
def quantile(values: Rows, weights: Rows, level: Scalar | float) -> Scalar:
    """The quantile of the values, each repeated by its weight. Between two it is the midpoint.

    On a CPU a bisection is quicker than a sort, both to compile and to run.
    """
    fixed = varying(lax.stop_gradient((values, weights, jnp.asarray(level, weights.dtype))))
    rows = lax.platform_dependent(*fixed, cpu=_middle_by_bisection, default=_middle_by_sorting)
    lower, upper = values[rows]
    return lower / 2 + upper / 2


def median(values: Rows, weights: Rows) -> Scalar:
    """The median of the values, each repeated by its weight."""
    return quantile(values, weights, 0.5)


def centre_and_spread(values: Rows, weights: Rows) -> tuple[Scalar, Scalar]:
    """The median and the scaled median absolute deviation.

    Rows at the median are left out of the deviations, so the spread is zero only if all values
    are equal, and no single wild value can set it while two others differ.
    """

    def next_median(own: tuple[Rows, Rows], _: None) -> tuple[tuple[Rows, Rows], Scalar]:
        middle = median(*own)
        deviation = jnp.where(weights > 0, jnp.abs(values - middle), 0)
        return varying((deviation, jnp.where(deviation > 0, weights, 0))), middle

    centre, deviation = lax.scan(next_median, varying((values, weights)), length=2)[1]
    return centre, MAD_TO_SIGMA * deviation


def untied_weights(y: Rows, weights: Rows, centre: Scalar | None = None) -> Rows:
    """The weights to take a scale of residuals with: none for a value that much of y has.

    A flat fit suits those rows exactly, as with counts that are mostly zero or a censored y, and
    that says nothing about the noise. The value is the median, which may be given as `centre`, or
    an end of the range. A few rows that differ from all the others are outliers, and do not count.
    """
    y, present, whole = lax.stop_gradient(y), weights > 0, jnp.sum(weights)
    ends = together(
        smallest(jnp.where(present, y, jnp.inf), jnp.inf),
        largest(jnp.where(present, y, -jnp.inf), -jnp.inf),
    )
    values = jnp.stack([median(y, weights) if centre is None else centre, *ends])
    others = jnp.where(y[None] != values[:, None], weights[None], 0)
    others = others[lax.argmin(jnp.sum(others, axis=1), 0, jnp.uint32)]
    differing = jnp.sum(others)
    tied = (differing <= _MOST_UNTIED * whole) & (differing >= jnp.maximum(_FEW * whole, _FEW_ROWS))
    return jnp.where(tied, others, weights)
