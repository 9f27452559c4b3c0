"""The screen of a sequence: runs of rows that jump away from the curve, and later back to it.

A loss lets go of scattered outliers by itself. But the rows of a run predict each other, so a curve
that follows them looks right to the loss and to cross-validation.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...backend.types import Count, Rows
from ...linalg.quantiles import median
from ...linalg.sequences import noise_scale, previous
from ...linalg.sorting import argsort, unsort
from .thresholds import COMMON, NORMAL_REACH

_LEVEL_REACH, _NOISE_REACH = 2, 5  # In rows to each side, of the two running medians.


def _window_medians(values: Rows, count: Count, reach: int) -> Rows:
    """The running median of the first `count` values."""
    offsets = lax.iota(jnp.int32, 2 * reach + 1) - reach
    windows = jnp.clip(lax.iota(jnp.int32, values.size)[:, None] + offsets[None], 0, count - 1)
    return jnp.sort(values[windows], axis=1)[:, reach]


def in_runs(y: Rows, weights: Rows) -> Bool[Array, " n"]:
    """Find the short stretches between two opposite jumps, which lie off the others.

    A jump is a step of the running median that stands apart from the noise, and from the steps of
    the rows nearby. So a steep part of the curve has none.
    """
    order, count = argsort(jnp.where(weights > 0, 0, jnp.ones_like(y))), jnp.sum(weights > 0)
    count, values, position = count.astype(jnp.int32), y[order], lax.iota(jnp.int32, y.size)
    level = _window_medians(values, count, _LEVEL_REACH)
    steps, moves = (jnp.diff(series, prepend=series[:1]) for series in (level, values))
    usual = jnp.maximum(
        _window_medians(jnp.abs(moves), count, _NOISE_REACH), noise_scale(y, weights)
    )
    begins = (jnp.abs(steps) > NORMAL_REACH * usual) | (position == 0) | (position >= count)

    # Each row's stretch runs from `first` up to, but not including, `end`.
    first = previous(begins)
    end = y.size - previous(jnp.append(begins[1:], True)[::-1])[::-1]
    entry, way_back = steps[first], steps[end]
    returns = jnp.abs(entry + way_back) < jnp.minimum(jnp.abs(entry), jnp.abs(way_back))
    # The good rows between two runs are also entered and left by jumps, but at the usual offset.
    offset = jnp.cumsum(jnp.where(begins, steps, 0))
    offset -= median(offset, (position < count).astype(y.dtype))
    displaced = offset * jnp.sign(entry) > jnp.abs(entry) / 2
    is_short = (end - first).astype(y.dtype) < COMMON * count.astype(y.dtype)
    return unsort((first > 0) & (end < count) & returns & displaced & is_short, order)
