"""Weighted order statistics, of one list or of many, such as the columns of X.

A CPU finds them by bisection on the bits of the values, in a tenth of the time of a sort. Other
devices sort, to save the steps.
"""

from dataclasses import replace
from typing import Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from ..backend.arrays import Count, Flag, Rows, Scalar
from ..backend.control_flow import cond, while_loop
from ..backend.devices import by_platform
from ..backend.sharding import varying
from .arithmetic import divide, epsilon
from .sorting import comparison_argsort, ordered_bits
from .sums import dot, largest, smallest, together, total

_Pair: TypeAlias = UInt32[Array, " 2"]
"""The rows of the two values that a quantile is the midpoint of."""
MAD_TO_SIGMA = 1.482602218505602
"""1 / Φ⁻¹(3/4): turns a median absolute deviation into σ for normal data."""
_MOST_UNTIED = 0.65  # Of the rows. At a half, the median absolute deviation is zero.
_FEW, _FEW_ROWS = 0.02, 3


_LONG = 4096  # From this many values, rough bounds save more time than they take to compile.
WEIGHT_ULPS = 16  # Of a sum of weights in float32, in units in the last place.
Lists: TypeAlias = Float[Array, "m n"]
PerList: TypeAlias = Float[Array, " m"]
Keys: TypeAlias = Int[Array, "m n"]
_IGNORED_BITS = 13  # Of a float32, which leaves ten of its fraction.
_LEAST_KEY, _MOST_KEY = np.iinfo(np.int32).min, np.iinfo(np.int32).max
_MOST_WEIGHT = 2**23  # Up to this sum, whole weights add exactly in float32.


def weight_margin(weight: Float[Array, "..."], ulps: int = 4) -> Float[Array, "..."]:
    """The rounding to allow in a sum of weights, so that rows that split evenly still do."""
    return jnp.minimum(ulps * epsilon(weight) * weight, 0.25)


def _middle_by_sorting(values: Rows, weights: Rows, level: Scalar) -> _Pair:
    order = comparison_argsort(values)
    running = jnp.cumsum(weights[order])
    below = running[-1] * level
    positions = together(
        total(running < below - weight_margin(below)),
        total((running <= below + weight_margin(below)) & (running < running[-1])),
    )
    return order[jnp.stack(positions).astype(jnp.uint32)]


def _midpoint(low: Array, high: Array) -> Array:
    return (low & high) + ((low ^ high) >> 1)


def _rough_bounds(keys: Int[Array, " n"], weights: Rows, level: Scalar) -> Int[Array, " 2"]:
    """Keys on both sides of the quantile. A pass is one plain sum, which a CPU takes quickly."""
    whole, limits = jnp.sum(weights), jnp.iinfo(keys.dtype)
    doubt = jnp.maximum(WEIGHT_ULPS * epsilon(whole), 1 / keys.size) * whole

    def halve(state: tuple[Int[Array, " 2"], Flag]) -> tuple[Int[Array, " 2"], Flag]:
        low, high = state[0]
        middle = _midpoint(low, high)
        surplus = jnp.sum(jnp.where(keys <= middle, weights, 0)) - level * whole
        low = jnp.where(surplus < -doubt, middle + 1, low)
        high = jnp.where(surplus > doubt, middle, high)
        return jnp.stack([low, high]), (jnp.abs(surplus) > doubt) & (low < high)

    start = jnp.array([limits.min, limits.max], keys.dtype), jnp.bool_(True)
    return while_loop(lambda state: state[1], halve, start)[0]


def _middle_by_bisection(values: Rows, weights: Rows, level: Scalar) -> _Pair:
    """On the bits of the values. Both bounds move on to the nearest value, so few passes do."""
    keys, present = ordered_bits(values), weights > 0
    least, most = jnp.iinfo(keys.dtype).min, jnp.iinfo(keys.dtype).max

    def halve(bounds: Int[Array, " 3"]) -> Int[Array, " 3"]:
        """The bounds of the lower middle value, and the upper one if the lower is the second."""
        low, high, upper = bounds
        left = keys <= _midpoint(low, high)
        below, above, last, first = together(
            total(jnp.where(left, weights, 0)),
            total(jnp.where(left, 0, weights)),
            largest(jnp.where(left & present, keys, least), least),
            smallest(jnp.where(~left & present, keys, most), most),
        )
        surplus, margin = (
            (1 - level) * below - level * above,
            weight_margin(level * (below + above)),
        )
        between = (surplus <= margin) & (above > 0)
        return jnp.where(
            (surplus >= -margin) & (below > 0),
            jnp.stack([low, last, jnp.where(between, first, last)]),
            jnp.stack([first, high, upper]),
        )

    start = jnp.array([least, most, most], keys.dtype)
    if values.size >= _LONG:
        start = _rough_bounds(keys, weights, level)[np.array([0, 1, 1], np.uint32)]
    middle = while_loop(lambda bounds: bounds[0] < bounds[1], halve, start)[1:]
    return lax.argmax(present[None] & (keys[None] == middle[:, None]), 1, jnp.uint32)


@jax.jit
def quantile(values: Rows, weights: Rows, level: Scalar | float) -> Scalar:
    """The quantile of the values, each repeated by its weight. Between two it is the midpoint.

    On a CPU a bisection is quicker than a sort, both to compile and to run.
    """
    fixed = varying(lax.stop_gradient((values, weights, jnp.asarray(level, weights.dtype))))
    rows = by_platform(*fixed, cpu=_middle_by_bisection, default=_middle_by_sorting)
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
