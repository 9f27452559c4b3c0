"""A working set of columns, whose size is known only at run time, and the Newton systems on it.

Shapes in a compiled program are fixed, so the set is padded to the next of a few *size buckets*,
and dense algebra is a `switch` over those. The columns are copied once into a compact block, unless
that would be too much of X: then they are read in place. Above the last bucket the set is a mask on
X itself. A large sparse X has no buckets: its set is a mask, and only those entries are read.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from ..backend.arrays import CoefMask, Coefs, Count, Flag, Rows, Scalar, Vector
from ..backend.control_flow import cond, largest_over_lanes, while_loop
from ..backend.devices import on_cpu
from ..backend.sharding import varying
from ..data.buckets import bucket
from ..data.design import CentredDesign, Dense, Design, deviation, loop_bound
from ..linalg.arithmetic import divide, huge, jitter
from ..linalg.hessians import GroupMatrix, Stretch, TiedRows, Ties, WeightedRows, Weighting
from ..linalg.iterative import conjugate_gradients
from ..linalg.quantiles import quantile
from ..linalg.sorting import top_indices
from ..linalg.sums import dot

T = TypeVar("T")

_ONE_BUCKET = 64  # Up to here a smaller block saves less time than it takes to compile.
_ALWAYS_COMPACT = 192  # A block this narrow is cheap, however few the rows.
_LEAST_TOP = 128  # With a ridge part there can be more nonzeros than rows.
_TILE = 32  # Products run tile by tile, so one compiled loop serves every bucket.
_TALL = 4096  # From this many rows a tile is at most an eighth of the block, to bound its copies.
_GENEROSITY = 2  # Conjugate gradients are slow for a piecewise linear loss, so it may copy more.


class SizeBuckets(NamedTuple):
    """The ascending sizes that a subset is padded to, and whether its columns are copied."""

    sizes: tuple[int, ...]
    copies: bool


def size_buckets(
    X: Design, buckets: Sequence[int], copy_share: float = 1, factored: bool = False
) -> SizeBuckets:
    """Those for an X of which `copy_share` may be copied. They end by p.

    There are none if X is so sparse that dense columns would cost more than their entries, unless
    the solver needs its systems `factored`.
    """
    n, p = bucket(*X.shape)
    # A sparse solution has at most n nonzeros; half as many again leaves room for candidates.
    top = p if p <= _ALWAYS_COMPACT else min(p, buckets[-1], max(_LEAST_TOP, 3 * n // 2))
    if X.sparse and top > (most := X.most_dense_columns(_GENEROSITY if factored else 1)):
        if not factored:
            return SizeBuckets((), False)
        top = min(top, max(most, _ONE_BUCKET))
    sizes = [size for size in buckets if 3 * size <= 2 * top and top > _ONE_BUCKET]
    if sizes and sizes[-1] >= _ALWAYS_COMPACT and top > 2 * sizes[-1]:
        sizes.append(math.isqrt(top * sizes[-1]))  # Up here padding costs more than compiling.
    return SizeBuckets((*sizes, min(top, X.shape[1])), X.sparse or top <= copy_share * p)


class Block(NamedTuple):
    """The first k chosen columns, centred, behind the interface of `CentredDesign`."""

    design: CentredDesign
    columns: Float[Array, "K n"] | Float[Array, "n p"] | None
    """The copy, if there is one. That of a subset is transposed, so that a tile is one stretch of
    memory."""
    chosen: UInt32[Array, " K"]
    slot: UInt32[Array, " p"] | None
    """The inverse of `chosen`, and K for the columns that are not in it. `None` if all columns are
    chosen, in their own order."""
    k: int

    def take(self, values: Float[Array, "*b p"]) -> Float[Array, "*b k"]:
        return values if self.slot is None else values[..., self.chosen[: self.k]]

    def put(self, values: Float[Array, "*b k"]) -> Float[Array, "*b p"]:
        if self.slot is None:
            return values
        return values.at[..., self.slot].get(mode="fill", fill_value=0)

    def times(self, coef: Float[Array, "*b k"]) -> Float[Array, "*b n"]:
        if self.columns is None:
            return self.design.times(self.put(coef))
        if self.slot is None:
            return dot(self.columns, coef.T).T
        return dot(coef, self.columns[: self.k])

    def correlate(self, rows: Float[Array, "*b n"]) -> Float[Array, "*b k"]:
        if self.columns is None:
            return self.take(self.design.correlate(rows))
        if self.slot is None:
            return dot(rows, self.columns)
        return dot(self.columns[: self.k], rows.T).T

    def rows(self, which: UInt32[Array, " c"] | Stretch) -> Float[Array, "c k"]:
        if self.columns is not None:
            copy, axis = (self.columns, 0) if self.slot is None else (self.columns[: self.k], 1)
            if isinstance(which, Stretch):
                rows = lax.dynamic_slice_in_dim(copy, *which, axis=axis)
            else:
                rows = jnp.take(copy, which, axis, mode="clip")
            return jnp.moveaxis(rows, axis, 0)
        which = which.positions() if isinstance(which, Stretch) else which
        (X, origin, share), chosen = self.design, self.chosen[: self.k]
        entries = X.entries(which, chosen) - origin[chosen][None]
        return jnp.where(share[which, None] > 0, entries, 0)


def _over_tiles(
    count: Count, shape: tuple[int, ...], update: Callable[[Count, int, T], T], start: T
) -> T:
    """Fold `update(first, width, ·)` over tiles that cover `count` columns of a block.

    A tile that would pass the end is to be moved back, as `dynamic_slice` does.
    """
    top, n = shape
    width = top if top < 2 * _TILE else _TILE
    width = width if n < _TALL else min(_TILE, -(-top // 8))

    if width == top:
        return update(jnp.uint32(0), width, start)

    def tile(state: tuple[Count, T]) -> tuple[Count, T]:
        first, carried = state
        return first + width, update(first, width, carried)

    return while_loop(lambda state: state[0] < count, tile, (jnp.uint32(0), start))[1]


def _tiles_if_few(
    count: Count, view: Block, in_tiles: Callable[[], T], at_once: Callable[[], T]
) -> T:
    """On a CPU. A tile is copied before it is multiplied, which costs about three products."""
    if view.k <= 3 * _TILE or view.slot is None:
        return at_once()
    return cond((3 * count < view.k) & on_cpu(), in_tiles, at_once)


class Columns(eqx.Module):
    """The chosen columns. Vectors outside a bucket have length p.

    Its products centre the columns before they round, so that a large origin costs no digits.
    """

    design: CentredDesign
    block: Float[Array, "K n"] | Float[Array, "n p"] | None
    index: UInt32[Array, " K"]
    slot: UInt32[Array, " p"] | None
    member: CoefMask
    norm: Coefs
    """The standard deviations of the members, and zero for the other columns."""
    size: Count
    """The bucket, which is the same in all lanes of a batch."""
    sizes: tuple[int, ...] = eqx.field(static=True)

    def _view(self, k: int) -> Block:
        return Block(self.design, self.block, self.index, self.slot, k)

    def on_bucket(self, work: Callable[[Block | CentredDesign], T]) -> T:
        """Apply `work` to the smallest view that holds the members."""
        if not self.sizes:
            return work(self.design)
        views = [self._view(k) for k in self.sizes]
        views += [self.design] * (self.sizes[-1] < self.member.size)
        which = sum((self.size > k).astype(jnp.int32) for k in self.sizes)
        return lax.switch(which, [lambda view=view: varying(work(view)) for view in views])

    def _tiled(self, compact: Callable[[Block, Array], T], design: Callable[[], T]) -> T:
        if (block := self.block) is None:
            return design()
        view = self._view(top := self.sizes[-1])
        return _if_compact(self.size, top, self.member.size, lambda: compact(view, block), design)

    def times(self, coef: Coefs) -> Rows:
        """The fitted values of coefficients that are zero outside the members."""

        def compact(view: Block, block: Array) -> Rows:
            def add(first: Count, width: int, fitted: Rows) -> Rows:
                position = lax.dynamic_slice_in_dim(lax.iota(jnp.uint32, view.k), first, width)
                own = jnp.where(position >= first, coef[self.index[position]], 0)
                return fitted + dot(own, lax.dynamic_slice_in_dim(block, first, width))

            def in_tiles() -> Rows:
                return _over_tiles(self.size, block.shape, add, jnp.zeros_like(self.design.share))

            return _tiles_if_few(self.size, view, in_tiles, lambda: view.times(view.take(coef)))

        return self._tiled(compact, lambda: self.design.centred_times(coef))

    def correlate(self, rows: Rows) -> Coefs:
        """The members' products with `rows`, and zero elsewhere."""

        def compact(view: Block, block: Array) -> Coefs:
            def fill(first: Count, width: int, products: Vector) -> Vector:
                own = dot(lax.dynamic_slice_in_dim(block, first, width), rows)
                return lax.dynamic_update_slice_in_dim(products, own, first, 0)

            def in_tiles() -> Vector:
                return _over_tiles(self.size, block.shape, fill, jnp.zeros(view.k, rows.dtype))

            return view.put(_tiles_if_few(self.size, view, in_tiles, lambda: view.correlate(rows)))

        products = self._tiled(compact, lambda: self.design.centred_correlate(rows))
        return jnp.where(self.norm > 0, products, 0)


def _if_compact(
    size: Count, top: int, p: int, compact: Callable[[], T], design: Callable[[], T]
) -> T:
    return compact() if top == p else cond(size <= top, compact, design)


class _Loaded(NamedTuple):
    block: Float[Array, "K n"]
    norm: Vector


def _copied(
    design: CentredDesign, index: UInt32[Array, " K"], count: Count, centred: bool
) -> _Loaded:
    """The first `count` of the indexed columns, centred, and their standard deviations."""
    (X, origin, share), shape = design, (index.size, len(design.X))

    def load(first: Count, width: int, loaded: _Loaded) -> _Loaded:
        own = lax.dynamic_slice_in_dim(index, first, width)
        tile = jnp.where(share > 0, X.columns(own).T - origin[own, None], 0)
        norm = deviation(dot(tile, share), dot(tile * tile, share), centred)
        return _Loaded(
            lax.dynamic_update_slice_in_dim(loaded.block, tile, first, 0),
            lax.dynamic_update_slice_in_dim(loaded.norm, norm, first, 0),
        )

    empty = _Loaded(jnp.zeros(shape, share.dtype), jnp.zeros(index.size, share.dtype))
    return _over_tiles(count, shape, load, empty)


def choose_columns(
    design: CentredDesign,
    priority: Coefs,
    wanted: Count,
    buckets: SizeBuckets,
    centred: bool,
    live: Flag,
) -> Columns:
    """At least the `wanted` columns of highest priority: as many as fill a bucket."""
    (X, origin, share), sizes = design, buckets.sizes
    p, own_size = X.shape[1], jnp.uint32(X.shape[1])
    if not sizes:
        level = 1 - jnp.minimum(wanted, p).astype(share.dtype) / p
        member = priority >= quantile(
            jnp.minimum(priority, huge(share)), jnp.ones_like(priority), level
        )
        own = CentredDesign(*X.only(member, origin), share)
        norm, index = jnp.where(member, own.norms(centred), 0), lax.iota(jnp.uint32, 0)
        return Columns(own, None, index, None, member, norm, own_size, sizes)
    top = sizes[-1]
    if sizes == (p,) and buckets.copies:  # So few need no working set.
        index, member = lax.iota(jnp.uint32, p), jnp.ones(p, bool)
        block = jnp.where(share[:, None] > 0, X.whole() - origin[None], 0)
        norm = Dense(block).norms(jnp.zeros_like(origin), share, centred)
        return Columns(design, block, index, None, member, norm, own_size, sizes)
    for k in reversed(sizes):
        own_size = jnp.where(wanted <= k, k, own_size)
    size = largest_over_lanes(jnp.where(live, own_size, 0))
    index = top_indices(priority, top)
    slot = jnp.full(p, top, jnp.uint32).at[index].set(lax.iota(jnp.uint32, top))

    def in_place() -> Coefs:
        return X.norms(loop_bound(origin, index), share, centred)

    if buckets.copies:
        block, own = _copied(design, index, jnp.where(size <= top, size, 0), centred)
        norm = _if_compact(size, top, p, lambda: own[slot], in_place)
    else:
        block, norm = None, in_place()
    member = slot < own_size
    return Columns(design, block, index, slot, member, jnp.where(member, norm, 0), size, sizes)


class DenseSystem(NamedTuple):
    """The matrix itself, built from the active rows alone."""

    gram: Float[Array, "k k"]
    diagonal: Vector

    @staticmethod
    def build(
        view: Block, active: TiedRows | WeightedRows, stiffness: Scalar, diagonal: Vector
    ) -> "DenseSystem":
        gram = stiffness * active.gram(view.rows, diagonal.size)
        return DenseSystem(gram, diagonal + jitter(diagonal) * jnp.diagonal(gram))

    def plus(self, term: GroupMatrix) -> "DenseSystem":
        return DenseSystem(
            self.gram + term.matrix(), self.diagonal + jitter(self.diagonal) * term.diagonal
        )

    @property
    def multiplies_in_turn(self) -> bool:
        """Whether several vectors cost as much as each alone."""
        return False

    @property
    def approximate_diagonal(self) -> Vector:
        return jnp.diagonal(self.gram) + jnp.abs(self.diagonal)

    def times(self, vectors: Float[Array, "*b k"]) -> Float[Array, "*b k"]:
        return dot(vectors, self.gram) + jnp.broadcast_to(self.diagonal, vectors.shape) * vectors

    def restricted(self, mask: Bool[Array, " k"]) -> Float[Array, "k k"]:
        """The matrix on the masked coordinates, and the identity on the others."""
        matrix = jnp.where(mask[:, None] & mask[None], self.gram, 0)
        # Indices that depend on the mask keep XLA from storing an identity matrix for the loop.
        index = jnp.where(mask, 0, mask.size) + lax.iota(jnp.int32, mask.size)
        return matrix + jnp.where(
            index[:, None] == index[None], jnp.where(mask, self.diagonal, 1), 0
        )

    def solve_on(self, mask: Bool[Array, " k"], rhs: Vector) -> Vector:
        """NaN if the matrix is not positive definite. `rhs` is zero outside the mask."""
        # The matrix is symmetric, and its transpose has the layout that LAPACK wants.
        factor = lax.linalg.cholesky(self.restricted(mask).T, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), rhs)


class ImplicitSystem(NamedTuple):
    """The same map as two products with the columns, solved by conjugate gradients."""

    view: Block | CentredDesign
    ties: Ties | Weighting
    share: Rows
    stiffness: Scalar
    diagonal: Vector
    approximate_diagonal: Vector
    """Of the whole matrix, for the preconditioner."""
    rtol: float
    max_steps: int
    terms: tuple[GroupMatrix, ...] = ()
    """Further ones. The last is in the preconditioner too."""

    def plus(self, term: GroupMatrix) -> "ImplicitSystem":
        return self._replace(terms=(*self.terms, term))

    @property
    def multiplies_in_turn(self) -> bool:
        return isinstance(self.view, CentredDesign) and self.view.X.sparse

    def times(self, vectors: Float[Array, "*b k"]) -> Float[Array, "*b k"]:
        def curve(fitted: Rows) -> Rows:
            return self.stiffness * self.share * self.ties.contrast(fitted, self.share)

        rows = jnp.vectorize(curve, signature="(n)->(n)")(self.view.times(vectors))
        images = (
            self.view.correlate(rows) + jnp.broadcast_to(self.diagonal, vectors.shape) * vectors
        )
        return sum(
            (jnp.vectorize(own.times, signature="(k)->(k)")(vectors) for own in self.terms), images
        )

    def solve_on(self, mask: Bool[Array, " k"], rhs: Vector) -> Vector:
        inverse = partial(jnp.multiply, jnp.where(mask, divide(1, self.approximate_diagonal), 0))
        if self.terms:
            inverse = self.terms[-1].inverse(self.approximate_diagonal, mask)
        return conjugate_gradients(
            self.times, rhs, inverse, rtol=self.rtol, max_steps=self.max_steps
        ).solution


System: TypeAlias = DenseSystem | ImplicitSystem
