"""The Hessians of the losses and of grouped penalties, and their Gram matrices on some columns.

With M for the rows' shares of the weight, there are two kinds behind one interface:

- `Ties`: M(I − U) for a smoothed rank loss, where U averages within each group of tied rows.
- `Weighting`: M·diag(h) for a loss with one curvature h in each row. Minimizing over the intercept
  takes the h-weighted mean out of the fitted values, so it needs no column of its own.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from ..backend.arrays import CoefMask, Count, Flag, LinearMap, RowIndex, Rows, Scalar, Vector
from ..backend.control_flow import largest_over_lanes
from ..backend.devices import varying
from .arithmetic import divide, jitter, root
from .sorting import unsort
from .sums import deviations, dot, running_count, segment_sums

T = TypeVar("T")

_CHUNKS = (32, 64, 128)
"""A Gram update from listed rows takes one of these numbers of them."""

_DENSE_CHUNK = 1024  # A Gram update takes this many rows, whose copy stays in the cache.
GroupIndex: TypeAlias = UInt32[Array, " k"]
"""Each entry holds the position of the first one in its group."""


def chunk_rows(n: int) -> int:
    """Choose the rows per Gram update: enough for a fast product, few enough to skip the rest."""
    return next((size for size in _CHUNKS if n <= 4 * size), _CHUNKS[-1])


def flagged_positions(flags: Bool[Array, " n"], chunk: int) -> tuple[UInt32[Array, " m"], Count]:
    """List the flags that are set, padded with n to whole chunks, and count them."""
    n, rank = flags.size, running_count(flags)
    padded = -(-n // chunk) * chunk
    slots = jnp.full(padded, n, jnp.uint32).at[jnp.where(flags, rank - 1, padded)]
    return slots.set(lax.iota(jnp.uint32, n), mode="drop"), rank[-1].astype(jnp.int32)


def _over_chunks(size: Count, chunk: int, add_chunk: Callable[[Count, T], T], start: T) -> T:
    """Fold over the chunks that cover `size` rows in any lane."""
    chunks = largest_over_lanes(lax.div(size + (chunk - 1), jnp.int32(chunk)))
    return lax.fori_loop(jnp.int32(0), chunks, add_chunk, varying(start))


class Ties(NamedTuple):
    """A partition of the rows."""

    order: RowIndex
    """The rows, listed group by group, with those of weight zero last."""
    group: RowIndex
    """The ascending group numbers of that list."""

    def contrast(self, values: Rows, share: Rows) -> Rows:
        """Return (I − U)·values: the deviations from the group means, and zero without weight."""
        return unsort(deviations(values[self.order], share[self.order], self.group), self.order)

    def active_rows(self, share: Rows, live: Flag) -> "TiedRows":
        """The rows that share a group, moved to the front of a padded list."""
        n, position = share.size, lax.iota(jnp.uint32, share.size)
        share = share[self.order]
        follows = (share > 0) & (position > 0) & (self.group == jnp.roll(self.group, 1))
        tied = live & (follows | jnp.roll(follows, -1))
        return TiedRows(self, share, *flagged_positions(tied, chunk_rows(n)))


class _PartialGram(NamedTuple):
    """The Gram matrix so far, and the last group seen, which the next chunk may continue."""

    gram: Float[Array, "k k"]
    mean: Vector
    share: Float[Array, ""]
    group: UInt32[Array, ""]


class TiedRows(NamedTuple):
    """The first `size` entries of `position` point into the list of `ties`, the rest beyond it."""

    ties: Ties
    share: Rows
    """The normalized weights, in the order of `ties`."""
    position: UInt32[Array, " m"]
    size: Count

    @property
    def fraction(self) -> Scalar:
        """The rough size of the Gram matrix's diagonal, for columns of unit size."""
        return (self.size / (2 * self.share.size)).astype(self.share.dtype)

    def gram(
        self, read: Callable[[UInt32[Array, " c"]], Float[Array, "c k"]], k: int
    ) -> Float[Array, "k k"]:
        """Return AᵀM(I − U)A for the n × k matrix A whose rows `read` returns."""
        dtype, chunk = self.share.dtype, chunk_rows(self.share.size)

        def add_chunk(i: Count, done: _PartialGram) -> _PartialGram:
            position = lax.dynamic_slice_in_dim(self.position, i * chunk, chunk)
            # The part of a group that is already summed joins as one row: its mean and share.
            share = self.share.at[position].get(mode="fill", fill_value=0)
            share = jnp.concatenate([done.share[None], share])
            group = jnp.concatenate([done.group[None], self.ties.group[position]])
            rows = jnp.concatenate([done.mean[None], read(self.ties.order[position])])
            slot = running_count(jnp.pad(group[1:] != group[:-1], (1, 0)))
            with_ones = jnp.pad(rows, ((0, 0), (0, 1)), constant_values=1)
            sums = segment_sums(share[:, None] * with_ones, slot)[slot]
            means = divide(sums[:, :-1], sums[:, -1:])
            root = jnp.sqrt(share)[:, None] * (rows - means)
            return _PartialGram(done.gram + dot(root.T, root), means[-1], sums[-1, -1], group[-1])

        gram = jnp.zeros((k, k), dtype)
        start = _PartialGram(gram, mean=gram[0], share=gram[0, 0], group=jnp.uint32(0))
        return _over_chunks(self.size, chunk, add_chunk, start).gram


class Stretch(NamedTuple):
    """Consecutive rows, which are read faster than listed ones."""

    first: Count
    length: int

    def positions(self) -> UInt32[Array, " c"]:
        return self.first.astype(jnp.uint32) + lax.iota(jnp.uint32, self.length)


class Weighting(eqx.Module):
    """One curvature for each row. Some may be negative."""

    curvature: Rows
    centred: bool = eqx.field(static=True)
    """Whether there is an intercept."""
    sparse: bool = eqx.field(static=True)
    """Whether so many curvatures are zero that it pays to skip those rows."""

    def best_constant(self, values: Rows, share: Rows) -> Scalar:
        """The constant that best fits the values, or zero without an intercept."""
        if not self.centred:
            return jnp.zeros((), values.dtype)
        mass = share * self.curvature
        return divide(jnp.sum(mass * jnp.where(mass != 0, values, 0)), jnp.sum(mass))

    def contrast(self, values: Rows, share: Rows) -> Rows:
        """Return h·(values − their best constant), and zero in weightless rows."""
        active = share * self.curvature != 0
        return self.curvature * jnp.where(active, values - self.best_constant(values, share), 0)

    def active_rows(self, share: Rows, live: Flag) -> "WeightedRows":
        """The rows that enter the Hessian."""
        n, mass = share.size, share * self.curvature
        if self.sparse:
            chunk = chunk_rows(n)
            position, size = flagged_positions(live & (mass != 0), chunk)
        else:
            chunks = -(-n // _DENSE_CHUNK)
            chunk, size = -(-n // chunks), jnp.where(live, jnp.int32(n), 0)
            position = None
        return WeightedRows(mass, position, size, chunk, self.centred)


class WeightedRows(NamedTuple):
    """The first `size` entries of `position` are rows, and the rest point beyond them.

    Without a list, all rows are taken.
    """

    mass: Rows
    position: UInt32[Array, " m"] | None
    size: Count
    chunk: int
    centred: bool

    @property
    def fraction(self) -> Scalar:
        """The rough size of the Gram matrix's diagonal, for columns of unit size."""
        return jnp.sum(jnp.abs(self.mass))

    def gram(
        self, read: Callable[[UInt32[Array, " c"] | Stretch], Float[Array, "c k"]], k: int
    ) -> Float[Array, "k k"]:
        """Return AᵀM·contrast(A) for the n × k matrix A whose rows `read` returns."""

        def chunk_sums(i: Count | int) -> tuple[Float[Array, "k k"], Vector]:
            first = jnp.int32(i * self.chunk)
            if self.position is None:  # The last stretch is moved back to end with the rows.
                which = Stretch(jnp.minimum(first, self.mass.size - self.chunk), self.chunk)
                mass = lax.dynamic_slice_in_dim(self.mass, *which)
                mass = jnp.where(which.positions() >= first.astype(jnp.uint32), mass, 0)
            else:
                which = lax.dynamic_slice_in_dim(self.position, first, self.chunk)
                mass = self.mass.at[which].get(mode="fill", fill_value=0)
            rows = read(which)
            weighted = rows.T * mass[None]
            return dot(weighted, rows), dot(weighted, jnp.ones_like(mass))

        def add_chunk(i: Count, done: tuple[Array, Vector]) -> tuple[Array, Vector]:
            return jax.tree.map(jnp.add, done, chunk_sums(i))

        if self.mass.size <= self.chunk:
            gram, sums = chunk_sums(0)
        else:
            start = jnp.zeros((k, k), self.mass.dtype), jnp.zeros(k, self.mass.dtype)
            gram, sums = _over_chunks(self.size, self.chunk, add_chunk, start)
        if not self.centred:
            return gram
        # Shrunk a little, so that the cancellation leaves a semidefinite matrix semidefinite.
        return gram - sums[:, None] * (sums * divide(1 - jitter(sums), jnp.sum(self.mass)))[None]


def group_sums(values: Vector, groups: GroupIndex) -> Vector:
    """Give each entry the sum over its group."""
    return jnp.zeros_like(values).at[groups].add(values)[groups]


def group_maxima(values: Vector, groups: GroupIndex) -> Vector:
    """Give each entry the largest value in its group."""
    return values.at[groups].max(values)[groups]


def group_norms(values: Vector, groups: GroupIndex) -> Vector:
    """Give each entry the length of its group, with a derivative of zero at zero."""
    return root(group_sums(values * values, groups))


def first_positions(labels: Array, count: int) -> GroupIndex:
    """The index of the groups with these labels, which are below `count`."""
    position = lax.iota(jnp.uint32, labels.size)
    return jnp.full(count, labels.size, jnp.uint32).at[labels].min(position)[labels]


class GroupMatrix(NamedTuple):
    """The matrix diag(diagonal), plus weight·uuᵀ on each group for the `direction` u."""

    groups: GroupIndex
    diagonal: Vector
    direction: Vector
    weight: Vector

    def taken(self, take: LinearMap) -> "GroupMatrix":
        """Restrict the matrix to the entries that `take` picks."""
        groups = first_positions(take(self.groups), self.groups.size)
        return GroupMatrix(groups, *map(take, self[1:]))

    def times(self, vector: Vector) -> Vector:
        along = group_sums(self.direction * vector, self.groups)
        return self.diagonal * vector + self.weight * along * self.direction

    def matrix(self) -> Float[Array, "k k"]:
        outer = (self.weight * self.direction)[:, None] * self.direction[None]
        same_group = self.groups[:, None] == self.groups[None]
        return jnp.where(same_group, outer, 0) + jnp.diag(self.diagonal)

    def inverse(self, added: Vector, mask: CoefMask) -> LinearMap:
        """Invert the matrix plus diag(added) on the masked entries (Sherman and Morrison)."""
        inverse = jnp.where(mask, divide(1, self.diagonal + added), 0)
        image = inverse * self.direction
        pivot = 1 + self.weight * group_sums(image * self.direction, self.groups)
        part = self.weight / jnp.maximum(pivot, jitter(pivot))
        return lambda v: inverse * v - part * image * group_sums(image * v, self.groups)
