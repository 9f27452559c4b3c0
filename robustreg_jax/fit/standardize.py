"""Robust centring and scaling, which makes a fit independent of units and origins."""

from typing import NamedTuple

import jax.numpy as jnp

from ..backend.types import Coefs, Rows
from ..core.design import Design
from ..linalg.arithmetic import divide, or_one
from ..linalg.lists import Lists, ListWeights, PerList, centres_and_spreads

_CLIP = 5.0  # In median absolute deviations. Normal data almost never reach it.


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


def standardize(X: Design, weights: Rows) -> Standardized:
    """Centre at the median, and scale by the standard deviation with wild entries clipped.

    That scale resists as many outliers as the median absolute deviation, and unlike it is right
    for dummies and other columns that are mostly constant.
    """

    def describe(columns: Lists, lists: ListWeights) -> tuple[PerList, PerList, PerList]:
        centre, spread = centres_and_spreads(columns, lists)
        clipped = divide(
            jnp.where(lists.present, columns - lists.each(centre), 0), lists.each(spread)
        )
        clipped = jnp.clip(clipped, -_CLIP, _CLIP)
        variance = lists.means((clipped - lists.each(lists.means(clipped))) ** 2)
        deviation = jnp.sqrt(or_one(variance))
        constant = or_one(jnp.abs(centre))  # It matters without an intercept.
        return centre, jnp.where(variance > 0, spread * deviation, constant), _CLIP / deviation

    centre, scale, edge = X.by_columns(describe, weights)
    return Standardized(X.rescaled(weights, centre, scale), centre, scale, edge)
