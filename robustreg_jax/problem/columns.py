"""A working set of columns, whose size is known only at run time, and the Newton systems on it.

Shapes in a compiled program are fixed, so the set is padded to the next of a few *size buckets*,
and dense algebra is a `switch` over those. The columns are copied once into a compact block, unless
that would be too much of X: then they are read in place. Above the last bucket the set is a mask on
X itself. A large sparse X has no buckets: its set is a mask, and only those entries are read.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from ..backend.arrays import CoefMask, Coefs, Count, Flag, LinearMap, Rows, Scalar, Vector
from ..backend.control_flow import cond, largest_over_lanes, when, while_loop
from ..backend.devices import on_cpu, varying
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
_NEAR_ZERO = 4  # A column whose origin is within so many deviations costs no digit uncentred.
_GENEROSITY = 2  # Conjugate gradients are slow for a piecewise linear loss, so it may copy more.
_FACTORED_SIZES = 1536, 2304
"""For such a loss it factors these larger sets too. They are rare, and so have no copy."""


class SizeBuckets(NamedTuple):
    """A subset is padded to one of these ascending `sizes`. Up to `copied` columns get a copy."""

    sizes: tuple[int, ...]
    copied: int


def size_buckets(
    X: Design, buckets: Sequence[int], copy_share: float = 1, factored: bool = False
) -> SizeBuckets:
    """Choose the buckets for an X of which `copy_share` may be copied. They end by p.

    There are none if X is so sparse that dense columns would cost more than their entries, unless
    the solver needs its systems `factored`.
    """
    n, p = bucket(*X.shape)
    # A sparse solution has at most n nonzeros; half as many again leaves room for candidates.
    top = p if p <= _ALWAYS_COMPACT else min(p, buckets[-1], max(_LEAST_TOP, 3 * n // 2))
    if X.sparse and top > (most := X.most_dense_columns(_GENEROSITY if factored else 1)):
        if not factored:
            return SizeBuckets((), 0)
        top = min(top, max(most, _ONE_BUCKET))
    sizes = [size for size in buckets if 3 * size <= 2 * top and top > _ONE_BUCKET]
    # Between large sizes padding costs more than compiling, so a wide gap gets one more bucket.
    if sizes and sizes[-1] >= _ALWAYS_COMPACT and top > 2 * sizes[-1]:
        sizes.append(math.isqrt(top * sizes[-1]))
    # Fresh memory for all of a large X takes as long as a dozen passes over it.
    is_read_in_place = X.is_tall and p <= _ALWAYS_COMPACT and 2 * n * p > X.cheap_block
    copies = X.sparse or (top <= copy_share * p and not is_read_in_place)
    sizes.append(last := min(top, X.shape[1]))
    if factored and copy_share == 1 and not X.sparse:
        steps = itertools.pairwise((buckets[-1], *_FACTORED_SIZES))
        most_useful = min(X.shape[1], 3 * n // 2)
        sizes += [min(size, X.shape[1]) for below, size in steps if below < most_useful]
    return SizeBuckets(tuple(sizes), last if copies else 0)


class Block(NamedTuple):
    """A block is the first k chosen columns, centred, behind the interface of `CentredDesign`."""

    design: CentredDesign
    columns: Float[Array, "K n"] | Float[Array, "n p"] | None
    """This is the copy, if any. A subset is transposed, so that a tile is one stretch of memory."""
    chosen: UInt32[Array, " K"]
    slot: UInt32[Array, " p"] | None
    """This inverts `chosen`, and is K for the other columns. It is `None` if all columns are
    chosen, in their given order.
    """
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

    def tile(self, first: Count, width: int) -> Float[Array, "w n"]:
        """Return consecutive columns of the transposed copy."""
        assert self.columns is not None
        return lax.dynamic_slice_in_dim(self.columns, first, width)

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
        entries = X.rows(which) if self.slot is None else X.entries(which, chosen)
        return jnp.where(share[which, None] > 0, entries - origin[chosen][None], 0)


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


class Columns(eqx.Module):
    """This is a working set. Vectors outside a bucket have length p.

    Its products centre the columns before they round, so that a large origin costs no digits.
    """

    design: CentredDesign
    block: Float[Array, "K n"] | Float[Array, "n p"] | None
    index: UInt32[Array, " K"]
    slot: UInt32[Array, " p"] | None
    member: CoefMask
    norm: Coefs
    """These are the standard deviations of the members, and zero for the other columns."""
    size: Count
    """This is the bucket, which is the same in all lanes of a batch."""
    sizes: tuple[int, ...] = eqx.field(static=True)

    def on_bucket(self, work: Callable[[Block | CentredDesign], T]) -> T:
        """Apply `work` to the smallest view that holds the members."""
        if not self.sizes:
            return work(self.design)
        views = [self._view(k) for k in self.sizes]
        views += [self.design] * (self.sizes[-1] < self.member.size)
        which = sum((self.size > k).astype(jnp.int32) for k in self.sizes)
        return lax.switch(which, [lambda view=view: varying(work(view)) for view in views])

    def _view(self, k: int) -> Block:
        is_copied = self.block is not None and (self.slot is None or k <= len(self.block))
        return Block(self.design, self.block if is_copied else None, self.index, self.slot, k)

    def _on_x(self, plain: LinearMap, centred: LinearMap, vector: Array) -> Array:
        """Multiply by X in place. A CPU takes a third of the time if it need not centre first."""
        if not self.design.X.is_tall:
            return centred(vector)
        is_far = (self.norm > 0) & (jnp.abs(self.design.origin) > _NEAR_ZERO * self.norm)
        loses_digits = largest_over_lanes(jnp.any(is_far)) | ~on_cpu()
        return cond(loses_digits, partial(centred, vector), partial(plain, vector))

    def _product(
        self, in_tiles: Callable[[Block], T], at_once: Callable[[Block], T], on_x: Callable[[], T]
    ) -> T:
        """Choose the form of a product: on some tiles of the copy, on all of it, or on X."""
        if self.block is None:
            return on_x()
        view = self._view(top := self.sizes[-1] if self.slot is None else len(self.block))
        on_copy = partial(at_once, view)
        if top > 3 * _TILE and view.slot is not None:
            # A tile is copied before it is multiplied, which costs about three products.
            few = (3 * self.size < top) & on_cpu()
            on_copy = partial(cond, few, partial(in_tiles, view), on_copy)
        return on_copy() if top == self.member.size else cond(self.size <= top, on_copy, on_x)

    def times(self, coef: Coefs) -> Rows:
        """Return the fitted values of coefficients that are zero outside the members."""

        def add(view: Block, first: Count, width: int, fitted: Rows) -> Rows:
            position = lax.dynamic_slice_in_dim(lax.iota(jnp.uint32, view.k), first, width)
            part = jnp.where(position >= first, coef[self.index[position]], 0)
            return fitted + dot(part, view.tile(first, width))

        def in_tiles(view: Block) -> Rows:
            zeros = jnp.zeros_like(self.design.share)
            return _over_tiles(self.size, (view.k, zeros.size), partial(add, view), zeros)

        on_x = partial(self._on_x, self.design.times, self.design.centred_times, coef)
        return self._product(in_tiles, lambda view: view.times(view.take(coef)), on_x)

    def correlate(self, rows: Rows) -> Coefs:
        """Return the members' products with `rows`, and zero elsewhere."""

        def fill(view: Block, first: Count, width: int, products: Vector) -> Vector:
            part = dot(view.tile(first, width), rows)
            return lax.dynamic_update_slice_in_dim(products, part, first, 0)

        def in_tiles(view: Block) -> Coefs:
            zeros = jnp.zeros(view.k, rows.dtype)
            return view.put(_over_tiles(self.size, (view.k, rows.size), partial(fill, view), zeros))

        on_x = partial(self._on_x, self.design.correlate, self.design.centred_correlate, rows)
        products = self._product(in_tiles, lambda view: view.put(view.correlate(rows)), on_x)
        return jnp.where(self.norm > 0, products, 0)


def _copied(
    design: CentredDesign, index: UInt32[Array, " K"], count: Count, centred: bool
) -> tuple[Float[Array, "K n"], Vector]:
    """Copy the first `count` of the indexed columns, centred, with their standard deviations."""
    (X, origin, share), shape = design, (index.size, len(design.X))

    def load(first: Count, width: int, loaded: tuple[Array, Vector]) -> tuple[Array, Vector]:
        chosen = lax.dynamic_slice_in_dim(index, first, width)
        tile = jnp.where(share > 0, X.columns(chosen).T - origin[chosen, None], 0)
        norm = deviation(dot(tile, share), dot(tile * tile, share), centred)
        write = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return write(loaded[0], tile), write(loaded[1], norm)

    empty = jnp.zeros(shape, share.dtype), jnp.zeros(index.size, share.dtype)
    return _over_tiles(count, shape, load, empty)


def choose_columns(
    design: CentredDesign,
    priority: Coefs,
    wanted: Count,
    buckets: SizeBuckets,
    centred: bool,
    live: Flag,
) -> Columns:
    """Choose at least the `wanted` columns of highest priority: as many as fill a bucket."""
    (X, origin, share), sizes = design, buckets.sizes
    p, lane_size = X.shape[1], jnp.uint32(X.shape[1])
    if not sizes:
        others = 1 - jnp.minimum(wanted, p).astype(share.dtype) / p
        capped = jnp.minimum(priority, huge(share))
        find_edge = partial(quantile, capped, jnp.ones_like(priority), others)
        if X.matrix_free:  # Fewer columns cost no less, so a set only keeps too many from entering.
            are_too_many = jnp.sum(priority > 1, dtype=jnp.int32) > wanted
            edge = when(are_too_many, find_edge, 0 * others - jnp.inf)
        else:
            edge = find_edge()
        member = priority >= edge
        design = CentredDesign(*X.only(member, origin), share)
        norm, index = jnp.where(member, design.norms(centred), 0), lax.iota(jnp.uint32, 0)
        return Columns(design, None, index, None, member, norm, lane_size, sizes)
    top = sizes[-1]
    if sizes == (p,):  # So few need no working set.
        index, member, block = lax.iota(jnp.uint32, p), jnp.ones(p, bool), None
        if buckets.copied:
            block = jnp.where(share[:, None] > 0, X.dense - origin[None], 0)
            X, origin = Dense(block), jnp.zeros_like(origin)
        shift = origin if buckets.copied else loop_bound(origin, priority > 0)
        norm = X.norms(shift, share, centred)
        return Columns(design, block, index, None, member, norm, lane_size, sizes)
    for k in reversed(sizes):
        lane_size = jnp.where(wanted <= k, k, lane_size)
    size = largest_over_lanes(jnp.where(live, lane_size, 0))
    index = top_indices(priority, top)
    slot = jnp.full(p, top, jnp.uint32).at[index].set(lax.iota(jnp.uint32, top))

    def in_place() -> Coefs:
        return X.norms(loop_bound(origin, index), share, centred)

    if most := buckets.copied:
        block, copied = _copied(design, index[:most], jnp.where(size <= most, size, 0), centred)
        norm = copied[slot] if most == p else cond(size <= most, lambda: copied[slot], in_place)
    else:
        block, norm = None, in_place()
    member = slot < lane_size
    return Columns(design, block, index, slot, member, jnp.where(member, norm, 0), size, sizes)


class DenseSystem(NamedTuple):
    """The matrix factor·⟨X, contrast(X)⟩ + diagonal, built from the active rows alone."""

    gram: Float[Array, "k k"]
    diagonal: Vector

    @staticmethod
    def build(
        view: Block, active: TiedRows | WeightedRows, factor: Scalar, diagonal: Vector
    ) -> "DenseSystem":
        gram = factor * active.gram(view.rows, diagonal.size)
        return DenseSystem(gram, diagonal + jitter(diagonal) * jnp.diagonal(gram))

    def plus(self, term: GroupMatrix) -> "DenseSystem":
        diagonal = self.diagonal + jitter(self.diagonal) * term.diagonal
        return DenseSystem(self.gram + term.matrix(), diagonal)

    @property
    def approximate_diagonal(self) -> Vector:
        return jnp.diagonal(self.gram) + jnp.abs(self.diagonal)

    def times(self, vectors: Float[Array, "*b k"]) -> Float[Array, "*b k"]:
        return dot(vectors, self.gram) + jnp.broadcast_to(self.diagonal, vectors.shape) * vectors

    def restricted(self, mask: Bool[Array, " k"]) -> Float[Array, "k k"]:
        """Return the matrix on the masked coordinates, and the identity on the others."""
        matrix = jnp.where(mask[:, None] & mask[None], self.gram, 0)
        # Indices that depend on the mask keep XLA from storing an identity matrix for the loop.
        index = jnp.where(mask, 0, mask.size) + lax.iota(jnp.int32, mask.size)
        diagonal = jnp.where(mask, self.diagonal, 1)
        return matrix + jnp.where(index[:, None] == index[None], diagonal, 0)

    def solve_on(self, mask: Bool[Array, " k"], rhs: Vector) -> Vector:
        """Solve for an `rhs` that is zero outside the mask. An indefinite matrix gives NaN."""
        # The matrix is symmetric, and its transpose has the layout that LAPACK wants.
        factor = lax.linalg.cholesky(self.restricted(mask).T, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), rhs)


class ImplicitSystem(NamedTuple):
    """This applies such a matrix as two products with the columns, and solves by CG."""

    view: Block | CentredDesign
    ties: Ties | Weighting
    share: Rows
    factor: Scalar
    diagonal: Vector
    approximate_diagonal: Vector
    """The preconditioner takes this for the diagonal of the whole matrix."""
    rtol: float
    max_steps: int
    terms: tuple[GroupMatrix, ...] = ()
    """These matrices are added. The last is in the preconditioner too."""

    def plus(self, term: GroupMatrix) -> "ImplicitSystem":
        return self._replace(terms=(*self.terms, term))

    @property
    def multiplies_in_turn(self) -> bool:
        """Whether several vectors cost as much as each alone, as they do with a sparse X."""
        return isinstance(self.view, CentredDesign) and self.view.X.sparse

    def times(self, vectors: Float[Array, "*b k"]) -> Float[Array, "*b k"]:
        def curve(fitted: Rows) -> Rows:
            return self.factor * self.share * self.ties.contrast(fitted, self.share)

        rows = jnp.vectorize(curve, signature="(n)->(n)")(self.view.times(vectors))
        images = self.view.correlate(rows)
        images += jnp.broadcast_to(self.diagonal, vectors.shape) * vectors
        for term in self.terms:
            images += jnp.vectorize(term.times, signature="(k)->(k)")(vectors)
        return images

    def solve_on(self, mask: Bool[Array, " k"], rhs: Vector) -> Vector:
        inverse = partial(jnp.multiply, jnp.where(mask, divide(1, self.approximate_diagonal), 0))
        if self.terms:
            inverse = self.terms[-1].inverse(self.approximate_diagonal, mask)
        limits = {"rtol": self.rtol, "max_steps": self.max_steps}
        return conjugate_gradients(self.times, rhs, inverse, **limits).solution


System: TypeAlias = DenseSystem | ImplicitSystem
