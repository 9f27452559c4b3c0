"""Weighted order statistics of many lists at once.

A CPU finds them by bisection on the bits of the values, where a step is one matrix product. That
takes a tenth of the time of the sorts, which other devices use to save the steps.
"""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .devices import cond, varying
from .products import divide, dot, epsilon
from .sorting import MAD_TO_SIGMA, ordered_bits
from .types import Count, Rows

Lists: TypeAlias = Float[Array, "m n"]
Each: TypeAlias = Float[Array, " m"]
Keys: TypeAlias = Int[Array, "m n"]

_IGNORED_BITS = 13  # Of a float32, which leaves ten of its fraction.
_LEAST, _MOST = np.iinfo(np.int32).min, np.iinfo(np.int32).max
_MOST_WEIGHT = 2**23  # Up to this sum, whole weights add exactly in float32.
_ROUNDING = 16  # Of a sum of weights in float32, in units in the last place.


def _weight(flags: Array, weights: Rows) -> Each:
    return dot(flags.astype(weights.dtype), weights)


def _edges(keys: Keys, weights: Rows, amounts: Each, bits: int) -> Int[Array, "m 1"]:
    """For each list, the key at which the weight from below reaches the amount, or one above all.

    With fewer than 32 bits the keys are not negative.
    """

    def by_bisection() -> Int[Array, " m"]:
        def next_bit(bit: Count, edge: Int[Array, " m"]) -> Int[Array, " m"]:
            trial = edge + (jnp.int32(1) << (bits - 1 - bit))
            return jnp.where(_weight(keys < trial[:, None], weights) < amounts, trial, edge)

        start = varying(jnp.full(amounts.shape, _LEAST if bits == 32 else 0, jnp.int32))
        return lax.fori_loop(jnp.int32(0), jnp.int32(bits), next_bit, start)

    def by_sorting() -> Int[Array, " m"]:
        ordered, own = lax.sort_key_val(*varying((keys, jnp.broadcast_to(weights, keys.shape))))
        return jnp.min(jnp.where(jnp.cumsum(own, 1) < amounts[:, None], _MOST, ordered), axis=1)

    return lax.platform_dependent(cpu=by_bisection, default=by_sorting)[:, None]


def least_rows(sizes: Lists, weights: Rows, amounts: Each) -> Lists:
    """For each list, the part of each row that is among its smallest `amounts` by weight.

    The sizes are not negative. Those that agree to three digits share what is left.
    """
    keys = ordered_bits(sizes.astype(jnp.float32)) >> _IGNORED_BITS
    edge = _edges(keys, weights, amounts, 31 - _IGNORED_BITS)
    rest = divide(amounts - _weight(keys < edge, weights), _weight(keys == edge, weights))
    part = (edge - keys).astype(rest.dtype) + jnp.minimum(rest, 1)[:, None]
    return jnp.where(weights[None] > 0, jnp.clip(part, 0, 1), 0)


def _quantiles(values: Lists, weights: Rows, amounts: Each) -> Each:
    """The value at which the weight from below reaches the amount. Between two, the midpoint."""
    margin = jnp.minimum(_ROUNDING * epsilon(amounts) * amounts, 0.25)
    bits, present = ordered_bits(lax.stop_gradient(values)), weights[None] > 0
    wide = values.dtype.itemsize > 4
    high = (bits >> 32).astype(jnp.int32) if wide else bits
    edge = _edges(high, weights, amounts - margin, 32)

    def least(among: Array, values: Lists = values) -> Each:
        return jnp.min(jnp.where(among & present, values, jnp.inf), axis=1)

    def with_low_words() -> Array:
        low = jnp.where(high == edge, bits.astype(jnp.int32) ^ _LEAST, _MOST)
        low = jnp.where(high < edge, _LEAST, low)
        return reached & (low >= _edges(low, weights, amounts - margin, 32))

    reached = high >= edge
    if wide:  # As a rule the first 32 bits leave only one value.
        fixed = lax.stop_gradient(values)
        several = jnp.any((high == edge) & present & (fixed > least(reached, fixed)[:, None]))
        reached = cond(several, with_low_words, lambda: reached)
    lower = jnp.minimum(least(reached), -least(present, -values))  # Rounding may leave none.
    upper = least(values > lower[:, None])
    between = (_weight(values <= lower[:, None], weights) <= amounts + margin) & (upper < jnp.inf)
    return jnp.where(between, lower / 2 + upper / 2, lower)


def centres_and_spreads(values: Lists, weights: Rows) -> tuple[Each, Each]:
    """`sorting.centre_and_spread` of each list."""
    weights = lax.stop_gradient(weights / jnp.maximum(jnp.sum(weights) / _MOST_WEIGHT, 1))
    weights = weights.astype(jnp.float32)
    half = jnp.full(len(values), jnp.sum(weights) / 2)

    def next_median(own: tuple[Lists, Each], _: None) -> tuple[tuple[Lists, Each], Each]:
        middle = _quantiles(own[0], weights, own[1])
        size = jnp.where(weights > 0, jnp.abs(values - middle[:, None]), 0)
        return varying((size, half + _weight(size == 0, weights) / 2)), middle

    centre, size = lax.scan(next_median, varying((values, half)), length=2)[1]
    return centre, MAD_TO_SIGMA * size


def quantiles_off_zero(
    values: Lists, weights: Rows, levels: Float[Array, " k"]
) -> tuple[Float[Array, "k m"], Each]:
    """The quantiles of each list's entries that are not zero, and the weight of those."""
    unit = jnp.maximum(jnp.sum(weights) / _MOST_WEIGHT, 1)
    weights = (weights / unit).astype(jnp.float32)
    count, moved = _weight(values != 0, weights), jnp.where(values == 0, jnp.inf, values)
    found = lax.map(
        lambda level: _quantiles(moved, weights, level * count), levels.astype(count.dtype)
    )
    return found, count.astype(values.dtype) * unit
