"""Groups of tied rows, and the contrasts within them.

The Hessian of a smoothed rank loss is M(I − U) up to a factor, where M holds the rows' shares of
the weight and U averages within each group. Only rows that share a group enter it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from .devices import varying
from .lanes import largest_over_lanes
from .products import divide, dot
from .segments import deviations, running_count
from .sorting import unsort
from .types import Count, Flag, RowIndex, Rows, Scalar, Vector

_CHUNKS = (32, 64, 128)


def chunk_rows(n: int) -> int:
    """Rows per Gram update: enough for a fast product, and few enough to skip the rest."""
    return next((size for size in _CHUNKS if n <= 4 * size), _CHUNKS[-1])


def listed(flags: Bool[Array, " n"], chunk: int) -> tuple[UInt32[Array, " m"], Count]:
    """The positions of the flags that are set, padded with n to whole chunks, and their count."""
    n, rank = flags.size, running_count(flags)
    padded = -(-n // chunk) * chunk
    slots = jnp.full(padded, n, jnp.uint32).at[jnp.where(flags, rank - 1, padded)]
    return slots.set(lax.iota(jnp.uint32, n), mode="drop"), rank[-1].astype(jnp.int32)


class Ties(NamedTuple):
    """A partition of the rows."""

    order: RowIndex
    """The rows, listed group by group, with those of weight zero last."""
    group: RowIndex
    """The ascending group numbers of that list."""

    def contrast(self, values: Rows, share: Rows) -> Rows:
        """(I − U) values: the deviations from the group means, and zero in weightless rows."""
        return unsort(deviations(values[self.order], share[self.order], self.group), self.order)

    def active_rows(self, share: Rows, live: Flag) -> "TiedRows":
        """The rows that share a group, moved to the front of a padded list."""
        n, position = share.size, lax.iota(jnp.uint32, share.size)
        share = share[self.order]
        follows = (share > 0) & (position > 0) & (self.group == jnp.roll(self.group, 1))
        tied = live & (follows | jnp.roll(follows, -1))
        return TiedRows(self, share, *listed(tied, chunk_rows(n)))


class _Partial(NamedTuple):
    """The Gram matrix so far, and the last group seen, which the next chunk may continue."""

    gram: Float[Array, "k k"]
    mean: Vector
    share: Float[Array, ""]
    group: UInt32[Array, ""]


class TiedRows(NamedTuple):
    """The first `size` entries of `position` point into the list of `ties`, the rest beyond it."""

    ties: Ties
    share: Rows
    """In the order of `ties`."""
    position: UInt32[Array, " m"]
    size: Count

    @property
    def fraction(self) -> Scalar:
        """About the diagonal of the Gram matrix of columns of unit size."""
        return (self.size / (2 * self.share.size)).astype(self.share.dtype)

    def gram(
        self, read: Callable[[UInt32[Array, " c"]], Float[Array, "c k"]], k: int
    ) -> Float[Array, "k k"]:
        """AᵀM(I − U)A for the n × k matrix A whose rows `read` returns."""
        dtype, chunk = self.share.dtype, chunk_rows(self.share.size)

        def add_chunk(i: Count, done: _Partial) -> _Partial:
            position = lax.dynamic_slice_in_dim(self.position, i * chunk, chunk)
            # The part of a group that is already summed joins as one row: its mean and share.
            share = self.share.at[position].get(mode="fill", fill_value=0)
            share = jnp.concatenate([done.share[None], share])
            group = jnp.concatenate([done.group[None], self.ties.group[position]])
            rows = jnp.concatenate([done.mean[None], read(self.ties.order[position])])
            mates = jnp.where(group[:, None] == group[None], share, 0)
            mass = dot(mates, jnp.ones_like(share))
            averaging = divide(mates, mass[:, None])
            centring = jnp.sqrt(share)[:, None] * (jnp.eye(chunk + 1, dtype=dtype) - averaging)
            product = dot(jnp.concatenate([centring, averaging[-1:]]), rows)
            root, mean = product[:-1], product[-1]
            return _Partial(done.gram + dot(root.T, root), mean, mass[-1], group[-1])

        start = _Partial(
            jnp.zeros((k, k), dtype), jnp.zeros(k, dtype), jnp.zeros((), dtype), jnp.uint32(0)
        )
        chunks = largest_over_lanes(lax.div(self.size + (chunk - 1), jnp.int32(chunk)))
        return lax.fori_loop(jnp.int32(0), chunks, add_chunk, varying(start)).gram
