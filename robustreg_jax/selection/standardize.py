"""Robust centring and scaling, which makes a fit independent of units and origins."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array

from ..backend.control_flow import over_batches
from ..backend.platforms import by_platform
from ..backend.sharding import shared_mesh
from ..backend.types import Coefs, Rows
from ..core.design import Design
from ..linalg.arithmetic import divide, or_one
from ..linalg.quantiles import Lists, PerList, centres_and_spreads
from ..linalg.sums import dot

T = TypeVar("T")

_CLIP = 5.0  # In median absolute deviations. Normal data almost never reach it.
_CPU_TILE = 2**17  # So many entries are described at once, and stay in the cache.
_ACCELERATOR_TILE = 2**22  # Enough to fill the device. Sorting takes five times their memory.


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
    """`describe(X.T)`, a few columns at a time."""

    def in_tiles(entries: int) -> T:
        def tile(index: Array) -> T:
            return describe(X.columns(index).T)

        return over_batches(tile, X.shape[1], max(entries // len(X), 1))

    wide = _ACCELERATOR_TILE if shared_mesh(X) is None else _CPU_TILE
    return by_platform(cpu=lambda: in_tiles(_CPU_TILE), default=lambda: in_tiles(wide))


def standardize(X: Design, weights: Rows) -> Standardized:
    """Centre at the median, and scale by the standard deviation with wild entries clipped.

    That scale resists as many outliers as the median absolute deviation, and unlike it is right
    for dummies and other columns that are mostly constant.
    """
    share = weights / jnp.sum(weights)

    def describe(columns: Lists) -> tuple[PerList, PerList, PerList]:
        centre, spread = centres_and_spreads(columns, weights)
        clipped = divide(jnp.where(share > 0, columns - centre[:, None], 0), spread[:, None])
        clipped = jnp.clip(clipped, -_CLIP, _CLIP)
        variance = dot((clipped - dot(clipped, share)[:, None]) ** 2, share)
        deviation = jnp.sqrt(or_one(variance))
        constant = or_one(jnp.abs(centre))  # It matters without an intercept.
        return centre, jnp.where(variance > 0, spread * deviation, constant), _CLIP / deviation

    centre, scale, edge = by_columns(describe, X)
    return Standardized(X.rescaled(weights, centre, scale), centre, scale, edge)
