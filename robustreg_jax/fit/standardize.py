"""Robust centring and scaling, which makes a fit independent of units and origins."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..backend import EntryPoint
from ..backend.types import Coefs, Rows, Scalar
from ..core.design import Design
from ..core.problem import Problem, solver_weights
from ..linalg.arithmetic import divide, or_one
from ..linalg.lists import Lists, ListWeights, PerList, centres_and_spreads
from ..linalg.quantiles import MAD_TO_SIGMA, centre_and_spread
from ..selection.copies import Copies, find_copies

CLIP = 5.0  # In median absolute deviations. Normal data almost never reach it.


class Scales(NamedTuple):
    """The robust centres and scales of the data. Labels and counts keep theirs."""

    x_centre: Coefs
    x_scale: Coefs
    y_centre: Scalar
    y_scale: Scalar
    x_spread: Coefs
    """The scaled median absolute deviation of each column."""


def _without_sentinel(sizes: Lists, lists: ListWeights, spread: PerList) -> PerList:
    """Return the spread of a dummy's own two values, where a sentinel such as −999 has set it.

    The spread is taken from the rows that are off the median, and most may be sentinels.
    """
    sizes = MAD_TO_SIGMA * sizes
    off_median = lists.present & (sizes > 0)
    nearest = lists.minima(jnp.where(off_median, sizes, jnp.inf))
    following = lists.minima(jnp.where(off_median & (sizes > lists.each(nearest)), sizes, jnp.inf))
    has_sentinel = (following >= spread) & (following < jnp.inf) & (CLIP * nearest < spread)
    return jnp.where(has_sentinel, nearest, spread)


def column_scales(X: Design, weights: Rows) -> tuple[Coefs, Coefs, Coefs]:
    """Return each column's median, its standard deviation with wild cells clipped, and its spread.

    That deviation resists as many outliers as the spread, and unlike it is right for dummies and
    other columns that are mostly constant.
    """

    def describe(columns: Lists, lists: ListWeights) -> tuple[PerList, PerList, PerList]:
        centre, spread = centres_and_spreads(columns, lists)
        centred = jnp.where(lists.present, columns - lists.each(centre), 0)
        spread = _without_sentinel(jnp.abs(centred), lists, spread)
        clipped = jnp.clip(divide(centred, lists.each(spread)), -CLIP, CLIP)
        variance = lists.means((clipped - lists.each(lists.means(clipped))) ** 2)
        constant = or_one(jnp.abs(centre))  # It matters without an intercept.
        scale = jnp.where(variance > 0, spread * jnp.sqrt(or_one(variance)), constant)
        return centre, scale, jnp.where(variance > 0, spread, constant)

    return X.by_columns(describe, weights)


@EntryPoint
def _measured(X: Design, y: Rows | None, weights: Rows) -> Scales:
    weights = solver_weights(weights)
    x_centre, x_scale, x_spread = column_scales(X, weights)
    y_centre, y_spread = (
        jnp.zeros((2,), weights.dtype) if y is None else centre_and_spread(y, weights)
    )
    return Scales(x_centre, x_scale, y_centre, or_one(y_spread), x_spread)


def scales_of(raw: Problem) -> Scales:
    """Measure the rows that have weight."""
    return _measured(raw.X, raw.y if raw.loss.has_units else None, raw.weights)


@EntryPoint
def copies_in(X: Design, y: Rows, weights: Rows, scales: Scales) -> Copies:
    """Find the copies among the standardized rows, whose order then does not depend on units."""
    X, y, weights, scales = lax.stop_gradient((X, y, solver_weights(weights), scales))
    X = X.rescaled(weights, scales.x_centre, scales.x_scale)
    return find_copies(X, y - scales.y_centre, weights)
