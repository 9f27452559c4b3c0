"""Weighted order statistics of many lists at once, such as the columns of X."""

from dataclasses import replace
from typing import Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from ..backend.control_flow import cond
from ..backend.platforms import by_platform
from ..backend.sharding import varying
from ..backend.types import Count, Rows, Scalar
from .arithmetic import divide
from .quantiles import MAD_TO_SIGMA, WEIGHT_ULPS, weight_margin
from .sorting import ordered_bits
from .sums import dot

Lists: TypeAlias = Float[Array, "m n"]
PerList: TypeAlias = Float[Array, " m"]
Keys: TypeAlias = Int[Array, "m n"]
_IGNORED_BITS = 13  # Of a float32, which leaves ten of its fraction.
_LEAST_KEY, _MOST_KEY = np.iinfo(np.int32).min, np.iinfo(np.int32).max
_MOST_WEIGHT = 2**23  # Up to this sum, whole weights add exactly in float32.


class ListWeights(eqx.Module):
    """The weights of many lists, which are the rows of a matrix and share them."""

    weights: Float[Array, " n"]

    @property
    def whole(self) -> Scalar:
        """Of one list."""
        return jnp.sum(self.weights)

    @property
    def present(self) -> Array:
        return self.weights[None] > 0

    def each(self, values: Array) -> Array:
        """For each entry, the value of its list."""
        return values[:, None]

    def sums(self, values: Array) -> PerList:
        """Weighted."""
        return dot(values.astype(self.weights.dtype), self.weights)

    def means(self, values: Lists) -> PerList:
        return self.sums(values) / self.whole

    def minima(self, values: Lists) -> PerList:
        return jnp.min(values, axis=1)

    def in_float32(self) -> Self:
        """In a unit that keeps their sums exact."""
        unit = lax.stop_gradient(jnp.maximum(self.whole / _MOST_WEIGHT, 1))
        weights = lax.stop_gradient(self.weights / unit).astype(jnp.float32)
        return replace(self, weights=weights)


class RaggedWeights(ListWeights):
    """Those of lists of any lengths, whose entries stand in one vector. All have one total."""

    owner: UInt32[Array, " n"]
    count: int = eqx.field(static=True)

    @property
    def whole(self) -> Scalar:
        return jnp.sum(jnp.where(self.owner == 0, self.weights, 0))

    @property
    def present(self) -> Array:
        return self.weights > 0

    def each(self, values: Array) -> Array:
        return values[self.owner]

    def sums(self, values: Array) -> PerList:
        terms = values.astype(self.weights.dtype) * self.weights
        return jnp.zeros(self.count, terms.dtype).at[self.owner].add(terms, mode="drop")

    def minima(self, values: Lists) -> PerList:
        return jnp.full(self.count, jnp.inf, values.dtype).at[self.owner].min(values, mode="drop")


def _edges(keys: Keys, lists: ListWeights, amounts: PerList, bits: int) -> Int[Array, "m 1"]:
    """For each list, the key at which the weight from below reaches the amount, or one above all.

    With fewer than 32 bits the keys are not negative.
    """

    def by_bisection() -> Int[Array, " m"]:
        def next_bit(bit: Count, edge: Int[Array, " m"]) -> Int[Array, " m"]:
            trial = edge + (jnp.int32(1) << (bits - 1 - bit))
            return jnp.where(lists.sums(keys < lists.each(trial)) < amounts, trial, edge)

        start = varying(jnp.full(amounts.shape, _LEAST_KEY if bits == 32 else 0, jnp.int32))
        return lax.fori_loop(jnp.int32(0), jnp.int32(bits), next_bit, start)

    def by_sorting() -> Int[Array, " m"]:
        ordered, own = lax.sort_key_val(
            *varying((keys, jnp.broadcast_to(lists.weights, keys.shape)))
        )
        return jnp.min(jnp.where(jnp.cumsum(own, 1) < amounts[:, None], _MOST_KEY, ordered), axis=1)

    return lists.each(
        by_platform(cpu=by_bisection, default=by_sorting if keys.ndim == 2 else by_bisection)
    )


def least_rows(sizes: Lists, weights: Rows, amounts: PerList) -> Lists:
    """For each list, the part of each row that is among its smallest `amounts` by weight.

    The sizes are not negative. Those that agree to three digits share what is left.
    """
    keys = ordered_bits(sizes.astype(jnp.float32)) >> _IGNORED_BITS
    lists = ListWeights(weights)
    edge = _edges(keys, lists, amounts, 31 - _IGNORED_BITS)
    rest = divide(amounts - lists.sums(keys < edge), lists.sums(keys == edge))
    part = (edge - keys).astype(rest.dtype) + jnp.minimum(rest, 1)[:, None]
    return jnp.where(weights[None] > 0, jnp.clip(part, 0, 1), 0)


def _quantiles(values: Lists, lists: ListWeights, amounts: PerList) -> PerList:
    """The value at which the weight from below reaches the amount. Between two, the midpoint."""
    margin = weight_margin(amounts, WEIGHT_ULPS)
    bits, present = ordered_bits(lax.stop_gradient(values)), lists.present
    wide = values.dtype.itemsize > 4
    high = (bits >> 32).astype(jnp.int32) if wide else bits
    edge = _edges(high, lists, amounts - margin, 32)

    def least(among: Array, values: Lists = values) -> PerList:
        return lists.minima(jnp.where(among & present, values, jnp.inf))

    def with_low_words() -> Array:
        low = jnp.where(high == edge, bits.astype(jnp.int32) ^ _LEAST_KEY, _MOST_KEY)
        low = jnp.where(high < edge, _LEAST_KEY, low)
        return reached & (low >= _edges(low, lists, amounts - margin, 32))

    reached = high >= edge
    if wide:  # As a rule the first 32 bits leave only one value.
        fixed = lax.stop_gradient(values)
        several = jnp.any((high == edge) & present & (fixed > lists.each(least(reached, fixed))))
        reached = cond(several, with_low_words, lambda: reached)
    lower = jnp.minimum(least(reached), -least(present, -values))  # Rounding may leave none.
    upper = least(values > lists.each(lower))
    between = (lists.sums(values <= lists.each(lower)) <= amounts + margin) & (upper < jnp.inf)
    return jnp.where(between, lower / 2 + upper / 2, lower)


def centres_and_spreads(values: Lists, lists: ListWeights) -> tuple[PerList, PerList]:
    """`centre_and_spread` of each list."""
    lists = lists.in_float32()
    half = jnp.full_like(lists.sums(values), lists.whole / 2)

    def next_median(own: tuple[Lists, PerList], _: None) -> tuple[tuple[Lists, PerList], PerList]:
        middle = _quantiles(own[0], lists, own[1])
        size = jnp.where(lists.present, jnp.abs(values - lists.each(middle)), 0)
        return varying((size, half + lists.sums(size == 0) / 2)), middle

    centre, size = lax.scan(next_median, varying((values, half)), length=2)[1]
    return centre, MAD_TO_SIGMA * size
