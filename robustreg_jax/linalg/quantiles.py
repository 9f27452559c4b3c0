"""Weighted quantiles, of one list or of many, such as the columns of X.

One search serves all of them. It works on integer keys that sort as the floats do. A CPU bisects on
those keys, in a tenth of the time of a sort. Other devices sort, to save the steps.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from ..backend.arrays import Count, Flag, Rows, Scalar
from ..backend.control_flow import while_loop
from ..backend.devices import by_platform, varying
from .arithmetic import Ulps, divide, rounding, with_derivatives_of
from .sorting import ordered_bits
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
            slots = jnp.full(self.count, neutral, values.dtype).at[self.owner]
            scatter = {lax.add: slots.add, lax.max: slots.max, lax.min: slots.min}[combine]
            return scatter(values, mode="drop")

        return tuple(scattered(*reduction) for reduction in reductions)


def _edges(falls_short: Callable[[Array], Array], shape: tuple[int, ...], bits: int) -> Array:
    """Find for each list, bit by bit, the greatest int32 key below which its weight `falls_short`.

    With fewer than 32 bits the keys must not be negative.
    """

    def next_bit(bit: Count, edge: Array) -> Array:
        trial = edge + (jnp.int32(1) << (bits - 1 - bit))
        return jnp.where(falls_short(trial), trial, edge)

    start = jnp.full(shape, np.iinfo(np.int32).min if bits == 32 else 0, jnp.int32)
    return lax.fori_loop(jnp.int32(0), jnp.int32(bits), next_bit, varying(start))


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


def _guess(keys: Keys, lists: ListWeights, counted: Counted, q: Scalar) -> tuple[Array, Array]:
    """Return two keys that as a rule enclose the quantile, from its leading 32 bits.

    A pass is one matrix product in float32, several times quicker than an exact pass. If its
    rounding spoils the guess, the exact search only takes longer.
    """
    shift, uncounted = jnp.iinfo(keys.dtype).bits - 32, np.iinfo(np.int32).max
    leading = jnp.where(counted, (keys >> shift).astype(jnp.int32), uncounted)
    lists, q = replace(lists, weights=lists.weights.astype(jnp.float32)), q.astype(jnp.float32)
    q -= rounding(q)  # Where the weight splits exactly, the lower middle value is the one to find.

    def falls_short(trial: Array) -> Array:
        surplus = jnp.where(leading < lists.each(trial), 1 - q, -q)
        return lists.sums(jnp.where(leading == uncounted, 0, surplus)) < 0

    first = (
        _edges(falls_short, jax.eval_shape(lists.sums, keys).shape, 32).astype(keys.dtype) << shift
    )
    return first - 1, first + ((1 << shift) - 1)


def _middle_by_bisection(keys: Keys, lists: ListWeights, counted: Counted, q: Scalar) -> Array:
    """Bisect on the keys. A bound moves on to the nearest key that occurs, which saves passes."""
    least, most = jnp.iinfo(keys.dtype).min, jnp.iinfo(keys.dtype).max
    guess = _guess(keys, lists, counted, q) if keys.size >= _LONG else (least, most)

    def halve(bounds: Array) -> Array:
        # `low` and `high` enclose the lower middle key. If that is `high`, `upper` is the other.
        low, high, upper = bounds
        midpoint = (low & high) + ((low ^ high) >> 1)
        cut = jnp.clip(midpoint, *guess)
        left = keys <= lists.each(jnp.where((low <= cut) & (cut < high), cut, midpoint))
        left, right = counted & left, counted & ~left
        below, above, last_left, first_right = lists.reduce(
            total(lists.weights_of(left)),
            total(lists.weights_of(right)),
            largest(jnp.where(left, keys, least), least),
            smallest(jnp.where(right, keys, most), most),
        )
        surplus, margin = (1 - q) * below - q * above, weight_margin(q * (below + above))
        lies_left = (surplus >= -margin) & (below > 0)
        splits_evenly = (surplus <= margin) & (above > 0)
        return jnp.where(
            lies_left[None],
            jnp.stack([low, last_left, jnp.where(splits_evenly, first_right, last_left)]),
            jnp.stack([first_right, high, upper]),
        )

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

    def falls_short(trial: Array) -> Array:
        return lists.sums(keys < trial[:, None]) < amounts

    edge = by_platform(
        cpu=lambda: _edges(falls_short, amounts.shape, 31 - _IGNORED_BITS),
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
    ends = together(
        smallest(jnp.where(present, y, jnp.inf), jnp.inf),
        largest(jnp.where(present, y, -jnp.inf), -jnp.inf),
    )
    values = jnp.stack([median(y, weights) if centre is None else centre, *ends])
    others = jnp.where(y[None] != values[:, None], weights[None], 0)
    others = others[lax.argmin(jnp.sum(others, axis=1), 0, jnp.uint32)]
    return jnp.where(_TieRule().holds(jnp.sum(others), jnp.sum(weights)), others, weights)
