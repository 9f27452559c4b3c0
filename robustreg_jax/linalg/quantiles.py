"""Weighted quantiles, of one list or of many, such as the columns of X.

One search serves all of them. It works on integer keys that sort as the floats do. A CPU bisects on
those keys, in a tenth of the time of a sort. Other devices sort, to save the steps.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from ..backend.arrays import Flag, Rows, Scalar, cast
from ..backend.control_flow import while_loop
from ..backend.devices import by_platform, varying
from .arithmetic import Ulps, divide, rounding, with_derivatives_of
from .sorting import falling_powers_of_two, ordered_bits
from .sums import Reduction, dot, largest, smallest, together, total

MAD_TO_SIGMA = 1.482602218505602
"""1 / Φ⁻¹(3/4), which turns a median absolute deviation into σ for normal data."""


Lists: TypeAlias = Float[Array, "m n"]
PerList: TypeAlias = Float[Array, " m"]
Keys: TypeAlias = Int[Array, "*m n"]
"""The `ordered_bits` of the entries of the lists."""
Counted: TypeAlias = Bool[Array, "*m n"]

_LONG = 4096
"""From this many values on, a first guess saves more time than it takes to compile."""
_BITS_PER_BIN, _MOST_DIGIT_BITS = 5, 11
"""A histogram has a bin for about 2⁵ entries, and at most 2¹¹ bins, which stay in the cache."""
_IGNORED_BITS = 13
"""`least_rows` drops this many bits of a float32, which leaves three decimal digits."""


def weight_margin(weight: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return the rounding to allow in a sum of weights, so that rows that split evenly still do.

    It stays well below the weight of one row.
    """
    return jnp.minimum(2 * rounding(weight, Ulps.operation), 0.25)


class ListWeights(eqx.Module):
    """The weights that some lists share. The lists are the rows of a matrix, or one vector."""

    weights: Float[Array, " n"]

    @property
    def whole(self) -> Scalar:
        """The total weight of one list."""
        return jnp.sum(self.weights)

    @property
    def present(self) -> Array:
        return self.weights[None] > 0

    def each(self, values: Array) -> Array:
        """Give each entry the value of its list."""
        return values[..., None]

    def sums(self, values: Array) -> PerList:
        """Return the weighted sum of each list."""
        return dot(values.astype(self.weights.dtype), self.weights)

    def means(self, values: Lists) -> PerList:
        return self.sums(values) / self.whole

    def minima(self, values: Lists) -> PerList:
        return jnp.min(values, axis=1)

    def reduce(self, *reductions: Reduction) -> tuple[Array, ...]:
        """Carry out reductions over each list, without weights and without derivatives."""
        return together(*reductions)

    def weights_of(self, counted: Counted) -> Lists:
        """Return the weight of each entry that is counted, and zero for the others."""
        return jnp.where(counted, lax.broadcast_to_rank(self.weights, counted.ndim), 0)


class RaggedWeights(ListWeights):
    """The weights of lists of any lengths, whose entries stand in one vector.

    `owner` holds the list of each entry. All `count` lists have the same total weight.
    """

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
        return self.reduce(total(values.astype(self.weights.dtype) * self.weights))[0]

    def minima(self, values: Lists) -> PerList:
        return self.reduce(smallest(values, jnp.inf))[0]

    def reduce(self, *reductions: Reduction) -> tuple[Array, ...]:
        def scattered(values: Array, combine: Callable, neutral: float) -> Array:
            slots = jnp.full(self.count, np.asarray(neutral, values.dtype)).at[self.owner]
            scatter = {lax.add: slots.add, lax.max: slots.max, lax.min: slots.min}[combine]
            return scatter(values, mode="drop")

        return tuple(scattered(*reduction) for reduction in reductions)


def _edges_by_sorting(keys: Keys, weights: Lists, amounts: PerList) -> Array:
    """Return the least key of positive weight at which the weight from below reaches the amount."""
    ordered, weights = lax.sort_key_val(*varying((keys, weights)))
    running = jnp.cumsum(weights, -1)
    reached = (running >= jnp.minimum(amounts[..., None], running[..., -1:])) & (weights > 0)
    return jnp.min(jnp.where(reached, ordered, jnp.iinfo(keys.dtype).max), axis=-1)


def _middle_by_sorting(keys: Keys, lists: ListWeights, counted: Counted, q: Scalar) -> Array:
    weights = lists.weights_of(counted)
    amount = q * jnp.cumsum(weights, -1)[..., -1]
    margin = weight_margin(amount)
    amounts = amount - margin, jnp.nextafter(amount + margin, jnp.inf)
    return jnp.stack([_edges_by_sorting(keys, weights, amount) for amount in amounts])


def _edges(keys: Keys, lists: ListWeights, amounts: PerList, bits: int) -> Array:
    """Return each list's least key at which the weight from below reaches the amount.

    The keys are unsigned, with so many bits. Each pass finds the next digit of the result, from a
    histogram of the entries that have the digits so far. For short lists a product is quicker than
    a scatter, and so their digits are single bits.
    """
    length = keys.size // amounts.size
    if length < 2 * _LONG and not isinstance(lists, RaggedWeights):
        lists, amounts = cast((lists, amounts), np.dtype(np.float32))

        def next_bit(edge: Array, bit: Array) -> tuple[Array, None]:
            falls_short = lists.sums(keys < lists.each(edge + bit)) < amounts
            return jnp.where(falls_short, edge + bit, edge), None

        zeros = varying(jnp.zeros(amounts.shape, jnp.uint32))
        return lax.scan(next_bit, zeros, falling_powers_of_two(bits))[0]

    digit_bits = min(max(length.bit_length() - _BITS_PER_BIN, 1), _MOST_DIGIT_BITS)
    bins, first_bin = 1 << digit_bits, lax.iota(jnp.uint32, amounts.size).reshape(amounts.shape)
    weights = lists.weights_of(jnp.ones(keys.shape, bool))

    def next_digit(state: tuple[Array, PerList], shift: Array) -> tuple[tuple, None]:
        edge, wanted = state
        digit = (keys - lists.each(edge)) >> shift
        takes_part = (keys >= lists.each(edge)) & (digit < bins)
        slot = jnp.where(takes_part, lists.each(bins * first_bin) + digit, bins * amounts.size)
        mass = jnp.zeros(bins * amounts.size, weights.dtype).at[slot].add(weights, mode="drop")
        running = jnp.cumsum(mass.reshape(*amounts.shape, bins), -1)
        short = running < jnp.minimum(wanted[..., None], running[..., -1:])
        digit, below = together(total(short), largest(jnp.where(short, running, 0)))
        return varying((edge + (digit.astype(edge.dtype) << shift), wanted - below)), None

    shifts = jnp.uint32([*range(bits - digit_bits, 0, -digit_bits), 0])
    return lax.scan(next_digit, varying((0 * first_bin, amounts)), shifts)[0][0]


def _guess(keys: Keys, lists: ListWeights, counted: Counted, q: Scalar) -> tuple[Array, Array]:
    """Return two keys that as a rule enclose the quantile, from its leading 32 bits.

    If the rounding of the histograms spoils the guess, the exact search only takes longer.
    """
    shift, sign = jnp.iinfo(keys.dtype).bits - 32, np.uint32(1 << 31)
    leading = jnp.where(counted, (keys >> shift).astype(jnp.uint32) ^ sign, ~np.uint32(0))
    amounts = q * lists.sums(counted)
    # Where the weight splits exactly, the lower middle value is the one to find.
    amounts -= weight_margin(amounts.astype(jnp.float32)).astype(amounts.dtype)
    edges = _edges(leading, lists, amounts, 32)
    first = (edges ^ sign).astype(jnp.int32).astype(keys.dtype) << shift
    return first - 1, first + ((1 << shift) - 1)


def _middle_by_bisection(keys: Keys, lists: ListWeights, counted: Counted, q: Scalar) -> Array:
    """Bisect on the keys. A bound moves on to the nearest key that occurs, which saves passes."""
    least, most = jnp.iinfo(keys.dtype).min, jnp.iinfo(keys.dtype).max
    guess = _guess(keys, lists, counted, q) if keys.size >= _LONG else (least, most)
    keys, unsigned = jnp.where(counted, keys, most), np.dtype(f"u{keys.dtype.itemsize}")

    def halve(bounds: Array) -> Array:
        # `low` and `high` enclose the lower middle key. If that is `high`, `upper` is the other.
        low, high, upper = bounds
        midpoint = (low & high) + ((low ^ high) >> 1)
        cut = jnp.clip(midpoint, *guess)
        cut = jnp.where((low <= cut) & (cut < high), cut, midpoint)
        sides = keys <= lists.each(cut), counted & (keys > lists.each(cut))
        if keys.size >= _LONG:
            below, above = map(lists.sums, sides)
        else:
            below, above = lists.reduce(*(total(lists.weights_of(side)) for side in sides))
        # Unsigned, a distance from the cut is huge for the keys on the other side.
        differences = lists.each(cut) - keys, keys - lists.each(cut + 1)
        distances = [difference.astype(unsigned) for difference in differences]
        down, up = lists.reduce(*(smallest(d, np.iinfo(unsigned).max) for d in distances))
        last_left, first_right = cut - down.astype(cut.dtype), cut + 1 + up.astype(cut.dtype)
        surplus, margin = (1 - q) * below - q * above, weight_margin(q * (below + above))
        lies_left = (surplus >= -margin) & (below > 0)
        splits_evenly = (surplus <= margin) & (above > 0)
        left = jnp.stack([low, last_left, jnp.where(splits_evenly, first_right, last_left)])
        return jnp.where(lies_left[None], left, jnp.stack([first_right, high, upper]))

    shape = jax.eval_shape(lists.sums, counted).shape
    start = jnp.stack([jnp.full(shape, key, keys.dtype) for key in (least, most, most)])
    return while_loop(lambda bounds: jnp.any(bounds[0] < bounds[1]), halve, start)[1:]


def _quantiles(values: Lists, lists: ListWeights, counted: Counted, q: Scalar | float) -> PerList:
    """Return each list's q-quantile of the counted entries, or zero if it has none.

    It is the midpoint of two middle values, which differ only where the weight splits exactly.
    """
    fixed, lists, q = lax.stop_gradient((values, lists, jnp.asarray(q, lists.weights.dtype)))
    keys = ordered_bits(fixed)
    search = _middle_by_bisection if isinstance(lists, RaggedWeights) else _middle_by_sorting
    arguments = varying((keys, lists, counted, q))
    middle = by_platform(*arguments, cpu=_middle_by_bisection, default=search)

    def half_of(key: Array) -> PerList:
        # Entries that tie at the key share its derivative by their weights.
        at = counted & (keys == lists.each(key))
        mean = divide(lists.sums(jnp.where(at, values, 0)), lists.sums(at)).astype(values.dtype)
        value = lax.bitcast_convert_type(ordered_bits(key), values.dtype)
        return with_derivatives_of(jnp.where(key == jnp.iinfo(key.dtype).max, 0, value), mean) / 2

    return half_of(middle[0]) + half_of(middle[1])


@jax.jit
def quantile(values: Rows, weights: Rows, q: Scalar | float) -> Scalar:
    """Return the q-quantile of the values, each repeated by its weight."""
    return _quantiles(values, ListWeights(weights), weights > 0, q)


def median(values: Rows, weights: Rows) -> Scalar:
    """Return the median of the values, each repeated by its weight."""
    return quantile(values, weights, 0.5)


@jax.jit
def centres_and_spreads(values: Lists, lists: ListWeights) -> tuple[PerList, PerList]:
    """Return the median and the scaled median absolute deviation of each list.

    Entries at the median are left out of the deviations, so the spread is zero only if all values
    are equal, and no single wild value can set it while two others differ.
    """
    present = lists.weights_of(jnp.ones(values.shape, bool)) > 0

    def next_median(entries: tuple[Lists, Counted], _: None) -> tuple[tuple, PerList]:
        middle = _quantiles(entries[0], lists, entries[1], 0.5)
        deviation = jnp.where(present, jnp.abs(values - lists.each(middle)), 0)
        return varying((deviation, deviation > 0)), middle

    # The loop compiles one search for both medians.
    centre, deviation = lax.scan(next_median, varying((values, present)), length=2)[1]
    return centre, MAD_TO_SIGMA * deviation


def centre_and_spread(values: Rows, weights: Rows) -> tuple[Scalar, Scalar]:
    """Return `centres_and_spreads` for one list."""
    return centres_and_spreads(values, ListWeights(weights))


def least_rows(sizes: Lists, weights: Rows, amounts: PerList) -> Lists:
    """Return, for each list, the part of each row that is among its smallest `amounts` by weight.

    The sizes are not negative. Those that agree to three digits share what is left.
    """
    keys, lists = ordered_bits(sizes.astype(jnp.float32)) >> _IGNORED_BITS, ListWeights(weights)
    by_digits = partial(_edges, keys.astype(jnp.uint32), lists, amounts, 31 - _IGNORED_BITS)
    edge = by_platform(
        cpu=lambda: by_digits().astype(keys.dtype),
        default=lambda: _edges_by_sorting(keys, jnp.broadcast_to(weights, keys.shape), amounts),
    )[:, None]
    rest = divide(amounts - lists.sums(keys < edge), lists.sums(keys == edge))
    part = (edge - keys).astype(rest.dtype) + jnp.minimum(rest, 1)[:, None]
    return jnp.where(lists.present, jnp.clip(part, 0, 1), 0)


class _TieRule(NamedTuple):
    """When y counts as tied at one value, by the weight of the rows that differ from it."""

    most_share: float = 0.65
    """No greater share may differ. At a half, the median absolute deviation would be zero."""
    least_share: float = 0.02
    """If a smaller share differs, those rows are outliers and y is a constant."""
    least_rows: int = 3
    """If fewer rows differ, they are outliers too."""

    def holds(self, differing: Scalar, whole: Scalar) -> Flag:
        least = jnp.maximum(self.least_share * whole, self.least_rows)
        return (least <= differing) & (differing <= self.most_share * whole)


def untied_weights(y: Rows, weights: Rows, centre: Scalar | None = None) -> Rows:
    """Return the weights for a scale of residuals, with zeros at a value that much of y has.

    A flat fit suits those rows exactly, as with counts that are mostly zero or a censored y, and
    that says nothing about the noise. The value is the median, which may be given as `centre`, or
    an end of the range. A few rows that differ from all the others are outliers, and do not count.
    """
    y, present = lax.stop_gradient(y), weights > 0
    least = smallest(jnp.where(present, y, jnp.inf), jnp.inf)
    ends = together(least, largest(jnp.where(present, y, -jnp.inf), -jnp.inf))
    values = jnp.stack([median(y, weights) if centre is None else centre, *ends])
    others = jnp.where(y[None] != values[:, None], weights[None], 0)
    others = others[lax.argmin(jnp.sum(others, axis=1), 0, jnp.uint32)]
    return jnp.where(_TieRule().holds(jnp.sum(others), jnp.sum(weights)), others, weights)
