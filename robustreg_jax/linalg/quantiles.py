"""Weighted order statistics, of one list.

A CPU finds them by bisection on the bits of the values, in a tenth of the time of a sort. Other
devices sort, to save the steps.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from ..backend.control_flow import while_loop
from ..backend.platforms import by_platform
from ..backend.sharding import varying
from ..backend.types import Flag, Rows, Scalar
from .arithmetic import epsilon
from .sorting import comparison_argsort, ordered_bits
from .sums import largest, smallest, together, total

_Pair: TypeAlias = UInt32[Array, " 2"]
"""The rows of the two values that a quantile is the midpoint of."""
MAD_TO_SIGMA = 1.482602218505602
"""1 / Φ⁻¹(3/4): turns a median absolute deviation into σ for normal data."""
_MOST_UNTIED = 0.65  # Of the rows. At a half, the median absolute deviation is zero.
_FEW, _FEW_ROWS = 0.02, 3


_LONG = 4096  # From this many values, rough bounds save more time than they take to compile.
WEIGHT_ULPS = 16  # Of a sum of weights in float32, in units in the last place.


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
