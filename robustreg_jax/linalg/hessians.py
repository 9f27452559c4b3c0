"""The Hessians of the losses and of grouped penalties, and their Gram matrices on some columns.

With M for the rows' shares of the weight, there are two kinds behind one interface:

- `Ties`: M(I − U) for a smoothed rank loss, where U averages within each group of tied rows.
- `Weighting`: M·diag(h) for a loss with one curvature h in each row. Minimizing over the intercept
  takes the h-weighted mean out of the fitted values, so it needs no column of its own.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from ..backend.arrays import CoefMask, Count, Flag, LinearMap, RowIndex, Rows, Scalar, Vector
from ..backend.control_flow import largest_over_lanes, while_loop
from ..backend.devices import by_platform, varying
from .arithmetic import divide, jitter, root
from .sorting import unsort
from .sums import deviations, dot, running_count, segment_sums

T = TypeVar("T")

_CHUNKS = (32, 64, 128)
"""A Gram update from listed rows takes one of these numbers of them."""

_DENSE_CHUNK = 1024  # A Gram update takes this many rows, whose copy stays in the cache.
_ACCELERATOR_CHUNK = 2**20  # An accelerator takes the rows for so many entries at once.
_COPIED_CHUNK = 2**18  # It takes fewer where each lane of a batch holds several copies of them.
GroupIndex: TypeAlias = UInt32[Array, " k"]
"""Each entry holds the position of the first one in its group."""
RowReader: TypeAlias = Callable[[UInt32[Array, " c"]], Float[Array, "c k"]]
"""It returns the listed rows of a matrix A that is never stored whole."""


def chunk_rows(n: int) -> int:
    """Choose the rows per Gram update: enough for a fast product, few enough to skip the rest."""
    return next((size for size in _CHUNKS if n <= 4 * size), _CHUNKS[-1])


def _even_chunk(n: int, most: int) -> int:
    """Return the least length that cuts n rows into as few chunks as `most` does."""
    chunks = -(-n // most)
    return -(-n // chunks)


def by_row_chunks(
    work: Callable[[int], T],
    n: int,
    k: int,
    on_cpu: int = _DENSE_CHUNK,
    entries: int = _ACCELERATOR_CHUNK,
) -> T:
    """Call `work` with the length of the chunks in which to take n rows of k columns."""
    short, long = (_even_chunk(n, max(on_cpu, most)) for most in (0, entries // k))
    if short == long:
        return work(short)
    return by_platform(cpu=lambda: work(short), default=lambda: work(long))


def _by_listed_chunks(work: Callable[[int], T], length: int, k: int) -> T:
    """Call `work` with the length of a list's chunks. An accelerator takes a short list whole."""
    if length == (chunk := chunk_rows(length)) or length * k > _COPIED_CHUNK:
        return work(chunk)
    return by_platform(cpu=lambda: work(chunk), default=lambda: work(length))


def flagged_positions(flags: Bool[Array, " n"], chunk: int) -> tuple[UInt32[Array, " m"], Count]:
    """List the flags that are set, padded with n to whole chunks, and count them."""
    n, rank = flags.size, running_count(flags)
    padded = -(-n // chunk) * chunk
    slots = jnp.full(padded, n, jnp.uint32).at[jnp.where(flags, rank - 1, padded)]
    return slots.set(lax.iota(jnp.uint32, n), mode="drop"), rank[-1].astype(jnp.int32)


def _over_chunks(
    size: Count, chunk: Count | int, add_chunk: Callable[[Count, T], T], start: T
) -> T:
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
        length = self.position.size

        def add_chunk(chunk: int, i: Count, done: _PartialGram) -> _PartialGram:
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

        gram = jnp.zeros((k, k), self.share.dtype)
        start = _PartialGram(gram, mean=gram[0], share=gram[0, 0], group=jnp.uint32(0))

        def in_chunks(chunk: int) -> _PartialGram:
            if chunk == length:
                return add_chunk(chunk, jnp.int32(0), start)
            return _over_chunks(self.size, chunk, partial(add_chunk, chunk), start)

        return _by_listed_chunks(in_chunks, length, k).gram


class Stretch(NamedTuple):
    """Consecutive rows, which are read faster than listed ones."""

    first: Count
    length: int

    def positions(self) -> UInt32[Array, " c"]:
        return self.first.astype(jnp.uint32) + lax.iota(jnp.uint32, self.length)


def sampled_rows(n: int, stride: Count) -> Bool[Array, " n"]:
    """Mark one in so many of a CPU's chunks of rows."""
    return lax.iota(jnp.int32, n) // _even_chunk(n, _DENSE_CHUNK) % stride == 0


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
            listed = flagged_positions(live & (mass != 0), chunk_rows(n))
            return WeightedRows(mass, *listed, self.centred)
        return WeightedRows(mass, None, jnp.where(live, jnp.int32(n), 0), self.centred)


class WeightedRows(NamedTuple):
    """The first `size` entries of `position` are rows, and the rest point beyond them.

    Without a list, all rows are taken.
    """

    mass: Rows
    position: UInt32[Array, " m"] | None
    size: Count
    centred: bool
    stride: Count | None = None
    """If it is given, only the `sampled_rows` have any mass."""

    @property
    def fraction(self) -> Scalar:
        """The rough size of the Gram matrix's diagonal, for columns of unit size."""
        return jnp.sum(jnp.abs(self.mass))

    def gram(
        self, read: Callable[[UInt32[Array, " c"] | Stretch], Float[Array, "c k"]], k: int
    ) -> Float[Array, "k k"]:
        """Return AᵀM·contrast(A) for the n × k matrix A whose rows `read` returns."""
        n, stride = self.mass.size, 1 if self.stride is None else self.stride

        def chunk_sums(first: Count, chunk: int) -> tuple[Float[Array, "k k"], Vector]:
            if self.position is None:  # The last stretch is moved back to end with the rows.
                which = Stretch(jnp.minimum(first, n - chunk), chunk)
                mass = lax.dynamic_slice_in_dim(self.mass, *which)
                mass = jnp.where(which.positions() >= first.astype(jnp.uint32), mass, 0)
            else:
                which = lax.dynamic_slice_in_dim(self.position, first, chunk)
                mass = self.mass.at[which].get(mode="fill", fill_value=0)
            rows = read(which)
            weighted = rows.T * mass[None]
            return dot(weighted, rows), dot(weighted, jnp.ones_like(mass))

        def in_chunks(chunk: int) -> tuple[Float[Array, "k k"], Vector]:
            def add_chunk(i: Count, done: tuple[Array, Vector]) -> tuple[Array, Vector]:
                return jax.tree.map(jnp.add, done, chunk_sums(i * stride * chunk, chunk))

            if n <= chunk:
                return chunk_sums(jnp.int32(0), chunk)
            start = jnp.zeros((k, k), self.mass.dtype), jnp.zeros(k, self.mass.dtype)
            return _over_chunks(self.size, stride * chunk, add_chunk, start)

        if self.position is None:
            gram, sums = by_row_chunks(in_chunks, n, k)
        else:
            gram, sums = _by_listed_chunks(in_chunks, self.position.size, k)
        if not self.centred:
            return gram
        # Shrunk a little, so that the cancellation leaves a semidefinite matrix semidefinite.
        return gram - sums[:, None] * (sums * divide(1 - jitter(sums), jnp.sum(self.mass)))[None]


def weighted_gram(read: RowReader, mass: Rows, k: int) -> Float[Array, "k k"]:
    """Return Aᵀ·diag(mass)·A."""
    rows = WeightedRows(mass, None, jnp.int32(mass.size), centred=False)
    return rows.gram(lambda stretch: read(stretch.positions()), k)  # pyright: ignore[reportAttributeAccessIssue]


def triangular_factor(
    read: RowReader,
    mass: Rows,
    start: Float[Array, "k k"],
    is_enough: Callable[[Float[Array, "k k"]], Flag] = lambda _: jnp.bool_(False),
) -> Float[Array, "k k"]:
    """Return the R of a QR factorization of `start` and of the rows of A times √mass.

    Unlike a Gram matrix it keeps all digits. Each chunk is spread over all rows, and the chunks end
    early once R `is_enough`.
    """
    n, k = mass.size, len(start)

    def in_chunks(chunk: int) -> Float[Array, "k k"]:
        chunks = -(-n // chunk)

        def add_chunk(state: tuple[Array, Count]) -> tuple[Array, Count]:
            triangle, done = state
            rows = done + chunks * lax.iota(jnp.uint32, chunk)
            root = jnp.sqrt(mass.at[rows].get(mode="fill", fill_value=0))[:, None]
            block = jnp.where(root > 0, root * read(jnp.minimum(rows, n - 1)), 0)
            return jnp.linalg.qr(jnp.concatenate([block, triangle]), mode="r"), done + 1

        def unfinished(state: tuple[Array, Count]) -> Flag:
            return (state[1] == 0) | ((state[1] < chunks) & ~is_enough(state[0]))

        first = start, jnp.uint32(0)
        return (add_chunk(first) if chunks == 1 else while_loop(unfinished, add_chunk, first))[0]

    return by_row_chunks(in_chunks, n, k, max(_DENSE_CHUNK, 4 * k), _COPIED_CHUNK)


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
