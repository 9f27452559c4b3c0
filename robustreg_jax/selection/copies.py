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
from ..linalg.random import branch, uniform
from ..linalg.scans import running_count
from ..linalg.sorting import unsort

_SAME_ROW = 16  # Rows whose signatures agree to this many units in the last place are copies.


class Copies(NamedTuple):
    """The distinct rows of (X, y)."""

    number: RowIndex
    """For each row, the number of its distinct row. Those with weight are numbered first, in an
    order that depends on their values alone, and not on how the rows are arranged or weighted."""
    distinct: Count
    """How many distinct rows have weight."""
    tabulated: Flag
    """Whether most rows share their X with a row that has another y, as in a contingency table or a
    replicated experiment. Equal rows are then independent observations that happen to agree."""
    weight: Scalar
    """The mean weight of one independent observation."""
    observation: RowIndex
    """Like `number`, but in a table each row has a number to itself."""


def find_copies(X: Design, y: Rows, weights: Rows) -> Copies:
    """Sort the rows of a centred X by two signatures and y, and compare neighbours."""
    present = weights > 0
    # Lengths are blind to the order and signs of the columns. A projection breaks their ties.
    direction = 2 * uniform(branch(jnp.uint32(0), lax.iota(jnp.uint32, X.shape[1]))) - 1
    length = jnp.where(present, X.row_sums(jnp.square), jnp.nan)
    signatures = length, X.row_sums(jnp.multiply, direction.astype(y.dtype)), y
    length, side, y, order = lax.sort(
        varying((*signatures, lax.iota(jnp.uint32, y.size))), num_keys=len(signatures)
    )
    rounding = _SAME_ROW * epsilon(length)
    same_x = (length - jnp.roll(length, 1) <= rounding * length) & (
        jnp.abs(side - jnp.roll(side, 1)) <= rounding * jnp.sqrt(length)
    )
    same_x &= lax.iota(jnp.uint32, y.size) > 0
    is_first = ~(same_x & (y == jnp.roll(y, 1)))
    count = jnp.sum(is_first & present[order], dtype=jnp.int32)
    # Each further y at an X puts two rows into the table, so this asks for about half of the rows.
    tabulated = 4 * jnp.sum(is_first & same_x, dtype=jnp.int32) > count
    weight = jnp.where(tabulated, 1, jnp.sum(weights) / jnp.maximum(count, 1).astype(y.dtype))
    number = unsort(running_count(is_first) - 1, order)
    position = unsort(lax.iota(number.dtype, y.size), order)
    return Copies(number, count, tabulated, weight, jnp.where(tabulated, position, number))
