"""Which rows are copies of each other, and how many independent rows the data hold.

A row that was entered twice, or has a weight of 2, is fitted as two rows. But it is no evidence for
itself: if one copy is held out and predicted from the other, a fit that interpolates looks perfect.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..backend.sharding import varying
from ..backend.types import Count, Flag, RowIndex, Rows, Scalar
from ..core.design import Design
from ..linalg.arithmetic import epsilon
from ..linalg.lists import Lists, ListWeights, PerList
from ..linalg.random import branch, uniform
from ..linalg.scans import running_count
from ..linalg.sorting import unsort
from ..linalg.sums import segment_sums

_SAME_ROW = 16  # Rows whose signatures agree to this many units in the last place are copies.
_DEPENDENCE = 10.0  # Columns that depend on each other can make equal rows this much more likely.


class Copies(NamedTuple):
    """The distinct rows of (X, y)."""

    number: RowIndex
    """For each row, the number of its distinct row. Those with weight are numbered first, in an
    order that depends on their values alone, and not on how the rows are arranged or weighted."""
    distinct: Count
    """How many distinct rows have weight."""
    tabulated: Flag
    """Whether the columns have so few values that rows are equal by chance, as in a contingency
    table. Equal rows are then independent observations.
    """
    weight: Scalar
    """The mean weight of one independent observation."""
    observation: RowIndex
    """Like `number`, but in a table each row has a number to itself."""


def distinct_rows(X: Design, y: Rows, weights: Rows) -> tuple[RowIndex, RowIndex]:
    """Sort the rows of a centred X by two signatures and y, and compare neighbours.

    Return the `number` of each row as in `Copies`, and its position in that order.
    """
    # Lengths are blind to the order and signs of the columns. A projection breaks their ties.
    direction = 2 * uniform(branch(jnp.uint32(0), lax.iota(jnp.uint32, X.shape[1]))) - 1
    length = jnp.where(weights > 0, X.row_sums(jnp.square), jnp.nan)
    signatures = length, X.row_sums(jnp.multiply, direction.astype(y.dtype)), y
    position = lax.iota(jnp.uint32, y.size)
    length, side, y, order = lax.sort(varying((*signatures, position)), num_keys=len(signatures))
    rounding = _SAME_ROW * epsilon(length)
    same_length = length - jnp.roll(length, 1) <= rounding * length
    same_side = jnp.abs(side - jnp.roll(side, 1)) <= rounding * jnp.sqrt(length)
    is_copy = same_length & same_side & (y == jnp.roll(y, 1)) & (position > 0)
    return unsort(running_count(~is_copy) - 1, order), unsort(position, order)


def _share_at_median(values: Lists, lists: ListWeights) -> PerList:
    """It stands for the chance that two rows agree in a centred column."""
    sizes = jnp.abs(values)
    nearest = lists.minima(jnp.where(lists.present, sizes, jnp.inf))
    return lists.means(sizes <= lists.each(nearest))


def find_copies(X: Design, y: Rows, weights: Rows) -> Copies:
    """X and y are centred at their medians, or y holds labels."""
    (number, position), share = distinct_rows(X, y, weights), weights / jnp.sum(weights)
    shares = segment_sums(share, number)
    distinct = jnp.sum(shares > 0, dtype=jnp.int32)
    # Two rows are equal with the chance Σ shares². With independent columns it is their product.
    in_x = X.by_columns(_share_at_median, weights)
    by_chance = jnp.prod(in_x) * _share_at_median(y[None], ListWeights(weights))[0]
    tabulated = _DEPENDENCE * by_chance > jnp.sum(shares**2)
    weight = jnp.where(tabulated, 1, jnp.sum(weights) / jnp.maximum(distinct, 1).astype(y.dtype))
    return Copies(number, distinct, tabulated, weight, jnp.where(tabulated, position, number))
