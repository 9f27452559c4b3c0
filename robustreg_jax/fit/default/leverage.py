"""Which rows lie far out in X, judged without y.

A far row is not yet a bad one. It only has to agree with the fit of the others before it counts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...backend.types import Coefs, Rows
from ...core.design import Design
from ...linalg.arithmetic import divide
from ...linalg.lists import Lists, ListWeights, PerList, quantiles_off_zero
from ...linalg.quantiles import MAD_TO_SIGMA, centre_and_spread, quantile

_SKEW_ERROR = 4.0  # Over √n: about one standard error of the skewness that quartiles show.
_FEW = 50.0  # Over n. In a small sample a few outliers move the quartiles too.
_TAIL = 4.0  # The normal score out to which a skewed column's tail is allowed for.
_MOST_STRETCH = 15.0  # With more, a cell that is a hundred times too large would pass as the tail.
_WILD = 1e8  # In spreads. Its fourth power still fits a float32.
_FAR = 3.0  # In scaled median absolute deviations of the rows' distances.
_CENTRAL = 0.75  # The share of the rows that a first fit rests on.
_EQUAL = (
    1.0001  # Rows that are equally far, as in a designed experiment, must not part by rounding.
)
_LEAST_ROWS = 10  # With fewer, none can be spared.


class Leverage(NamedTuple):
    """Two sets of rows, the second holding the first."""

    far: Bool[Array, " n"]
    """Outliers in X."""
    outer: Bool[Array, " n"]
    """These and the rest of the farthest quarter, which can tilt a fit if they act together."""


def _tail_stretch(X: Design, weights: Rows) -> Coefs:
    """How many times longer than a normal tail each column's longer one is, with its sign.

    It is that of the shifted lognormal with the column's quartiles (Tukey's g-distribution).
    Quartiles leave the outliers no say, and leaving out ties at the median suits columns that are
    mostly zero.
    """

    def stretch(columns: Lists, lists: ListWeights) -> PerList:
        levels = jnp.array([0.25, 0.5, 0.75], columns.dtype)
        (low, middle, high), count = quantiles_off_zero(columns, lists, levels)
        spaced = (low < middle) & (middle < high) & (high < jnp.inf)
        skewness = MAD_TO_SIGMA * jnp.log(jnp.where(spaced, divide(high - middle, middle - low), 1))
        chance = divide(_SKEW_ERROR * jnp.sqrt(count) + _FEW, count)
        growth = _TAIL * jnp.maximum(jnp.abs(skewness) - chance, 0)
        size = jnp.minimum(divide(jnp.expm1(growth), growth, 1.0), _MOST_STRETCH)
        return jnp.where(skewness < 0, -size, size)

    return X.by_columns(stretch, weights)


def leverage(X: Design, spread: Coefs, weights: Rows) -> Leverage:
    """For columns with median 0 and this robust spread, in which a dummy is never far.

    A row's distance is the ℓ₄ norm of its cells, which sees one wild cell among many ordinary ones
    as well as a small shift of all of them.
    """
    X, spread, weights = lax.stop_gradient((X, spread, weights))

    def fourth_power(x: Array, spread: Coefs, stretch: Coefs) -> Array:
        cell = x / (spread * jnp.where(x * stretch > 0, jnp.abs(stretch), 1))
        return jnp.clip(cell, -_WILD, _WILD) ** 4 / X.shape[1]

    distance = jnp.maximum(X.row_sums(fourth_power, spread, _tail_stretch(X, weights)), 0) ** 0.25
    middle, deviation = centre_and_spread(distance, weights)
    edges = jnp.stack(
        [
            middle + _FAR * deviation,
            jnp.maximum(quantile(distance, weights, _CENTRAL) / _EQUAL**2, middle),
        ]
    )
    judged = (weights > 0) & (jnp.sum(weights) >= _LEAST_ROWS)
    far, outer = judged[None] & (distance[None] > _EQUAL * edges[:, None])
    return Leverage(far, far | outer)
