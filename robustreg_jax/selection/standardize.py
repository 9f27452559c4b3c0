"""Robust centring and scaling, which makes a fit independent of units and origins."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Float

from ..arrays import AnyArray, device_array, host_array
from ..linalg.counting import Each, Lists, centres_and_spreads
from ..linalg.devices import gather_columns, shared_mesh
from ..linalg.lanes import over_batches
from ..linalg.products import divide, dot, or_one
from ..linalg.types import Coefs, Design, Rows

T = TypeVar("T")

_CLIP = 5.0  # In median absolute deviations. Normal data almost never reach it.
_SAMPLE_ROWS = 101  # Enough for a median within the bulk, which is all that the shift needs.
_TILE_ENTRIES = 2**17  # On a CPU, so many are described at once, and stay in its cache.


class Shift(NamedTuple):
    """An origin as the sum of two floats, which together hold a float64 in float32."""

    high: Float[AnyArray, "*shape"]
    low: Float[AnyArray, "*shape"]

    def remove(self, values: AnyArray) -> AnyArray:
        """`values` less the origin: on the host, before any cast, if both are there to be read."""
        if isinstance(values, np.ndarray) and not any(isinstance(x, Tracer) for x in self):
            return values - (
                host_array(self.high).astype(float) + host_array(self.low).astype(float)
            )
        values = device_array(values, jnp.result_type(self.high))
        rank = max(values.ndim, self.high.ndim)
        values, high, low = (lax.broadcast_to_rank(device_array(a), rank) for a in (values, *self))
        return values - high - low


def shifted_on_host(
    values: AnyArray, weights: AnyArray, dtype: np.dtype, allowed: bool = True
) -> tuple[AnyArray, Shift]:
    """Take out a rough origin if casting to `dtype` would lose digits to it, as with timestamps."""
    zero = np.zeros(values.shape[1:], dtype)
    if not allowed or not isinstance(values, np.ndarray) or np.can_cast(values.dtype, dtype):
        return values, Shift(zero, zero)
    rows = np.arange(len(values))
    if not isinstance(weights, Tracer) and host_array(weights).any():
        rows = np.flatnonzero(host_array(weights))
    with np.errstate(all="ignore"):  # What is not finite is reported later, by position.
        origin = np.median(values[rows[:: -(-len(rows) // _SAMPLE_ROWS)]], axis=0)
        high = origin.astype(dtype)
        shift = Shift(high, (origin - high).astype(dtype))
        return shift.remove(values), shift


class Standardized(NamedTuple):
    """X = centre + scale·`X`. Constant columns and rows of weight zero become zero."""

    X: Design
    centre: Coefs
    scale: Coefs
    edge: Coefs
    """The standardized value beyond which an entry counts as wild."""

    @property
    def spread(self) -> Coefs:
        """The scaled median absolute deviation of each standardized column."""
        return self.edge / _CLIP


def by_columns(describe: Callable[[Lists], T], X: Design) -> T:
    """`describe(X.T)`, a few columns at a time on a CPU or a mesh."""

    def in_tiles() -> T:
        def tile(index: Array) -> T:
            return describe(gather_columns(X, index).T)

        return over_batches(tile, X.shape[1], max(_TILE_ENTRIES // len(X), 1))

    whole = (lambda: describe(X.T)) if shared_mesh(X) is None else in_tiles
    return lax.platform_dependent(cpu=in_tiles, default=whole)


def standardize(X: Design, weights: Rows) -> Standardized:
    """Centre at the median, and scale by the standard deviation with wild entries clipped.

    That scale resists as many outliers as the median absolute deviation, and unlike it is right
    for dummies and other columns that are mostly constant.
    """
    share = weights / jnp.sum(weights)

    def describe(columns: Lists) -> tuple[Each, Each, Each]:
        centre, spread = centres_and_spreads(columns, weights)
        clipped = divide(jnp.where(share > 0, columns - centre[:, None], 0), spread[:, None])
        clipped = jnp.clip(clipped, -_CLIP, _CLIP)
        variance = dot((clipped - dot(clipped, share)[:, None]) ** 2, share)
        deviation = jnp.sqrt(or_one(variance))
        constant = or_one(jnp.abs(centre))  # It matters without an intercept.
        return centre, jnp.where(variance > 0, spread * deviation, constant), _CLIP / deviation

    centre, scale, edge = by_columns(describe, X)
    return Standardized(rescaled(X, weights, centre, scale), centre, scale, edge)


def rescaled(X: Design, weights: Rows, centre: Coefs, scale: Coefs) -> Design:
    """The standardized X, sharded as X is."""
    # Multiplied by zero and not replaced, so that a NaN in a weightless row is still noticed.
    return (weights > 0)[:, None].astype(X.dtype) * (X - centre[None]) / scale[None]
