"""Groups of tied rows, and the contrasts within them.

The Hessian of a smoothed rank loss is M(I − U) up to a factor, where M holds the rows' shares of
the weight and U averages within each group. Only rows that share a group enter it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .lanes import largest_over_lanes
from .products import divide, dot
from .types import Count, Flag, RowIndex, Rows, Vector

_CHUNK = 256  # Rows per Gram update: enough for a fast product, few enough to skip the rest.
_MOST_CHUNKS = 16  # Bounds the steps in sequence when nearly all rows are tied.


class Ties(NamedTuple):
    """A partition of the rows. `leader[i]` is a row of positive weight in the group of row i."""

    order: RowIndex
    """The rows, listed group by group."""
    leader: RowIndex

    def mean(self, values: Rows, share: Rows) -> Rows:
        """The weighted mean of each row's group."""
        terms = jnp.stack([share * jnp.where(share > 0, values, 0), share], axis=1)
        sums = jax.ops.segment_sum(terms, self.leader, share.size)
        return divide(sums[:, 0], sums[:, 1])[self.leader]

    def contrast(self, values: Rows, share: Rows) -> Rows:
        """(I − U) values. It is exactly zero for a row that is alone or has no weight."""
        offset = jnp.where(share > 0, values - values[self.leader], 0)
        return jnp.where(share > 0, offset - self.mean(offset, share), 0)

    def tied_rows(self, share: Rows, live: Flag) -> "TiedRows":
        """The rows that share a group, moved to the front of a padded list."""
        n, leader = share.size, self.leader[self.order]
        present = share[self.order] > 0
        # Weightless rows are listed last, so a weighted row's group mates are its neighbours.
        follows = present & (leader != self.order)
        tied = live & (follows | jnp.roll(follows, -1))
        totals = jnp.cumsum(jnp.stack([tied, tied & ~follows], axis=1), axis=0, dtype=jnp.int32)
        chunk = _chunk_size(n)
        length = -(-n // chunk) * chunk
        slot = jnp.where(tied, totals[:, 0] - 1, length)
        entries = jnp.stack([self.order, totals[:, 1]], axis=1)
        packed = jnp.zeros((length, 2), jnp.int32).at[slot].set(entries, mode="drop")
        count = totals[-1, 0]
        own = jnp.where(lax.iota(jnp.int32, length) < count, share[packed[:, 0]], 0)
        return TiedRows(packed[:, 0], packed[:, 1], own, count)


def _chunk_size(n: int) -> int:
    return min(n, max(_CHUNK, -(-n // _MOST_CHUNKS)))


class _Partial(NamedTuple):
    """The Gram matrix so far, and the last group seen, which the next chunk may continue."""

    gram: Float[Array, "k k"]
    mean: Vector
    share: Float[Array, ""]
    group: Count


class TiedRows(NamedTuple):
    """Row numbers, ascending group numbers and shares of the first `count` entries."""

    row: Int[Array, " m"]
    group: Int[Array, " m"]
    share: Float[Array, " m"]
    count: Count

    def gram(
        self, read: Callable[[Int[Array, " c"]], Float[Array, "c k"]], n: int, k: int
    ) -> Float[Array, "k k"]:
        """AᵀM(I − U)A for the n × k matrix A whose rows `read` returns."""
        chunk, dtype = _chunk_size(n), self.share.dtype
        if chunk == n:
            return _scatter_matrix(read(self.row), self.share, self.group - 1)[0]

        def add_chunk(i: Count, done: _Partial) -> _Partial:
            row, group, share = (lax.dynamic_slice_in_dim(a, i * chunk, chunk) for a in self[:3])
            # The part of a group that is already summed joins as one row: its mean and share.
            local = jnp.concatenate([done.group[None], group]) - done.group
            gram, means, shares = _scatter_matrix(
                jnp.concatenate([done.mean[None], read(row)]),
                jnp.concatenate([done.share[None], share]),
                local,
            )
            return _Partial(done.gram + gram, means[local[-1]], shares[local[-1]], group[-1])

        zero = jnp.zeros((), dtype)
        start = _Partial(jnp.zeros((k, k), dtype), jnp.zeros(k, dtype), zero, jnp.int32(0))
        chunks = largest_over_lanes((self.count + chunk - 1) // chunk)
        return lax.fori_loop(jnp.int32(0), chunks, add_chunk, start).gram


def _scatter_matrix(
    rows: Float[Array, "c k"], share: Float[Array, " c"], group: Int[Array, " c"]
) -> tuple[Float[Array, "k k"], Float[Array, "c k"], Float[Array, " c"]]:
    """The within-group scatter matrix, and the groups' means and shares."""
    group = jnp.maximum(group, 0)
    shares = jax.ops.segment_sum(share, group, share.size)
    means = jax.ops.segment_sum(divide(share, shares[group])[:, None] * rows, group, share.size)
    root = jnp.sqrt(share)[:, None] * (rows - means[group])
    return dot(root.T, root), means, shares
