"""Sorting and weighted order statistics."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .devices import varying, while_loop
from .products import epsilon
from .reductions import anywhere, largest, smallest, together, total
from .types import Count, Flag, RowIndex, Rows, Scalar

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


@jax.jit
def quantile(values: Rows, weights: Rows, level: Scalar | float) -> Scalar:
    """The quantile of the values, each repeated by its weight. Between two it is the midpoint."""
    order = argsort(values, apart=True)
    running = jnp.cumsum(lax.stop_gradient(weights)[order])
    below = running[-1] * level
    # Weights that split the rows evenly must do so after rounding too.
    margin = jnp.minimum(4 * epsilon(weights) * below, 0.25)
    middle = together(
        total(running < below - margin),
        total((running <= below + margin) & (running < running[-1])),
    )
    lower, upper = (values[order[position.astype(jnp.uint32)]] for position in middle)
    return lower / 2 + upper / 2


def median(values: Rows, weights: Rows) -> Scalar:
    """The median of the values, each repeated by its weight."""
    return quantile(values, weights, 0.5)


def centre_and_spread(values: Rows, weights: Rows) -> tuple[Scalar, Scalar]:
    """The median and the scaled median absolute deviation.

    Rows at the median are left out of the deviations, so the spread is zero only if all values
    are equal, and no single wild value can set it while two others differ.
    """
    centre = median(values, weights)
    deviation = jnp.abs(values - centre)
    differs = jnp.where(deviation > 0, weights, 0)
    return centre, MAD_TO_SIGMA * median(jnp.where(weights > 0, deviation, 0), differs)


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
