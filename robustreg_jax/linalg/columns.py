"""A chosen subset of the columns of X, of a size that is known only at run time.

Shapes in a compiled program are fixed, so the subset is padded to the next rung of a ladder of
sizes, and dense algebra is a `switch` over the rungs. The columns are copied once into a compact
block, unless that would be too much of X: then they are read in place. Above the last rung the
subset is a mask on X itself.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from ..buckets import bucket
from .devices import cond, gather_columns, on_cpu, replicated, shared_mesh, varying, while_loop
from .lanes import largest_over_lanes
from .products import dot, epsilon, plain_dot
from .reductions import anywhere, together, total
from .segments import running_count
from .types import CoefMask, Coefs, Count, Design, Flag, Rows, Vector
from .weighting import Stretch

T = TypeVar("T")

_ONE_RUNG = 64  # Up to here a smaller block saves less time than it takes to compile.
_ALWAYS_COMPACT = 192  # A block this narrow is cheap, however few the rows.
_LEAST_TOP = 128  # With a ridge part there can be more nonzeros than rows.
_TILE = 32  # Products run tile by tile, so one compiled loop serves every rung.
_TALL = 4096  # From this many rows a tile is at most an eighth of the block, to bound its copies.
BATCH_SHARE = 0.25
"""In a batch, the most of X that one lane may copy. Reading in place costs at most 4 times more."""


class Identity(eqx.Module):
    """The n × n identity, in the place of X."""

    n: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

    def __len__(self) -> int:
        return self.n


class Ladder(NamedTuple):
    """The ascending sizes that a subset is padded to, and whether its columns are copied."""

    sizes: tuple[int, ...]
    copies: bool


def ladder(shape: tuple[int, ...], rungs: Sequence[int], copy_share: float = 1) -> Ladder:
    """The ladder for an n × p matrix of which `copy_share` may be copied. It ends by p."""
    n, p = bucket(*shape)
    # A sparse solution has at most n nonzeros; half as many again leaves room for candidates.
    top = p if p <= _ALWAYS_COMPACT else min(p, rungs[-1], max(_LEAST_TOP, 3 * n // 2))
    sizes = [size for size in rungs if 3 * size <= 2 * top and top > _ONE_RUNG]
    if sizes and sizes[-1] >= _ALWAYS_COMPACT and 2 * top > 5 * sizes[-1]:
        sizes.append(math.isqrt(top * sizes[-1]))  # Up here padding costs more than compiling.
    return Ladder((*sizes, min(top, shape[1])), top <= copy_share * p)


def robust_origin(X: Design, share: Rows) -> Coefs:
    """A value within the bulk of each column: the median of three rows of positive weight.

    Unlike the mean it needs no pass over X, survives a wild row, and is exact for a constant.
    """
    if isinstance(X, Identity):
        return jnp.zeros_like(share)
    running = running_count(share > 0)
    rows = together(*(total(4 * running <= quarter * running[-1]) for quarter in (1, 2, 3)))
    a, b, c = (replicated(X[row.astype(jnp.uint32)]) for row in rows)
    return jnp.clip(a, jnp.minimum(b, c), jnp.maximum(b, c))


def fused_sums(terms: Design, axis: int) -> Float[Array, " m"]:
    """Sums of a function of X that, unlike a product or a plain sum, never store it."""
    sums, nonzero = together(total(terms), anywhere(terms != 0), axis=axis)
    return replicated(jnp.where(nonzero, sums, 0))  # With one result unused it is a plain sum.


def _inseparable(origin: Coefs, state: Array) -> Coefs:
    """`origin`, made to depend on a loop's state so that XLA does not store X − origin for it."""
    return replicated(origin + 0 * state[0].astype(origin.dtype))


def deviation(mean: Vector, mean_square: Vector, centred: bool) -> Vector:
    """The standard deviation of columns whose origin is in their bulk, so that little cancels.

    If the model has no level to take out, it is the root mean square. It is NaN if the squares
    underflowed, or the column would pass for a constant one.
    """
    variance = jnp.maximum(mean_square - float(centred) * mean * mean, epsilon(mean) * mean_square)
    return jnp.where((variance == 0) & (mean != 0), jnp.nan, jnp.sqrt(variance))


def column_norms(X: Design, origin: Coefs, share: Rows, centred: bool) -> Coefs:
    """The `deviation` of each column. If `centred`, it is exactly zero for a constant one."""
    weighted = share[:, None] * (X - origin[None])
    moments = together(total(weighted), total(weighted * (X - origin[None])), axis=0)
    return deviation(*replicated(moments), centred)  # pyright: ignore[reportCallIssue]


def _entries(X: Design, rows: Array, columns: Array) -> Float[Array, "c k"]:
    return X[rows[:, None], columns] if shared_mesh(X) is None else gather_columns(X[rows], columns)


class Whole(NamedTuple):
    """All of X. It is centred after each product, not copied."""

    X: Design
    origin: Coefs
    share: Rows

    def take(self, values: Coefs) -> Coefs:
        return values

    def put(self, values: Coefs) -> Coefs:
        return values

    def times(self, coef: Float[Array, "*b p"]) -> Float[Array, "*b n"]:
        if isinstance(self.X, Identity):
            return jnp.where(self.share > 0, coef, 0)
        fitted = replicated(plain_dot(self.X, replicated(coef).T).T)
        fitted -= jnp.sum(coef * jnp.broadcast_to(self.origin, coef.shape), axis=-1, keepdims=True)
        return jnp.where(self.share > 0, fitted, 0)

    def correlate(self, rows: Float[Array, "*b n"]) -> Float[Array, "*b p"]:
        if isinstance(self.X, Identity):
            return rows
        products = replicated(dot(rows, self.X))
        origin = jnp.broadcast_to(self.origin, products.shape)
        return products - jnp.sum(rows, axis=-1, keepdims=True) * origin

    def centred_times(self, coef: Coefs) -> Rows:
        """`times`, centring the columns before they round. It is slower, and keeps more digits."""
        centred = self.X - _inseparable(self.origin, coef)[None]
        return jnp.where(self.share > 0, fused_sums(centred * replicated(coef)[None], 1), 0)

    def centred_correlate(self, rows: Rows) -> Coefs:
        """`correlate`, likewise."""
        return fused_sums((self.X - _inseparable(self.origin, rows)[None]) * rows[:, None], 0)


class Block(NamedTuple):
    """The first k chosen columns, centred, behind the interface of `Whole`."""

    whole: Whole
    columns: Float[Array, "K n"] | None
    """The copy, if there is one. It is transposed, so that a tile is one stretch of memory."""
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
            return self.whole.times(self.put(coef))
        return dot(coef, self.columns[: self.k])

    def correlate(self, rows: Float[Array, "*b n"]) -> Float[Array, "*b k"]:
        if self.columns is None:
            return self.take(self.whole.correlate(rows))
        return dot(self.columns[: self.k], rows.T).T

    def rows(self, which: UInt32[Array, " c"] | Stretch) -> Float[Array, "c k"]:
        if isinstance(which, Stretch) and self.columns is not None:
            return lax.dynamic_slice_in_dim(self.columns[: self.k], *which, axis=1).T
        if isinstance(which, Stretch):
            which = which.positions()
        if self.columns is not None:
            return self.columns[: self.k, which].T
        (X, origin, share), chosen = self.whole, self.chosen[: self.k]
        entries = _entries(X, which, chosen) - origin[chosen][None]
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


def _tiles_if_few(count: Count, top: int, in_tiles: Callable[[], T], at_once: Callable[[], T]) -> T:
    """On a CPU. A tile is copied before it is multiplied, which costs about three products."""
    if top <= 3 * _TILE:
        return at_once()
    return cond((3 * count < top) & on_cpu(), in_tiles, at_once)


class Columns(eqx.Module):
    """The chosen columns. Vectors outside a rung have length p.

    Its products centre the columns before they round, so that a large origin costs no digits.
    """

    whole: Whole
    block: Float[Array, "K n"] | None
    index: UInt32[Array, " K"]
    slot: UInt32[Array, " p"] | None
    member: CoefMask
    norm: Coefs
    """The standard deviations of the members, and zero for the other columns."""
    size: Count
    """The rung, which is the same in all lanes of a batch."""
    sizes: tuple[int, ...] = eqx.field(static=True)

    def _view(self, k: int) -> Block:
        return Block(self.whole, self.block, self.index, self.slot, k)

    def on_rung(self, work: Callable[[Block | Whole], T]) -> T:
        """Apply `work` to the smallest view that holds the members."""
        views = [self._view(k) for k in self.sizes] + [self.whole] * (
            self.sizes[-1] < self.member.size
        )
        rung = sum((self.size > k).astype(jnp.int32) for k in self.sizes)
        return lax.switch(rung, [lambda view=view: varying(work(view)) for view in views])

    def _tiled(self, compact: Callable[[Block, Array], T], whole: Callable[[], T]) -> T:
        top, block = self.sizes[-1], self.block
        if block is None:
            return whole()
        view = self._view(top)
        return _if_compact(self.size, top, self.member.size, lambda: compact(view, block), whole)

    def times(self, coef: Coefs) -> Rows:
        """The fitted values of coefficients that are zero outside the members."""

        def compact(view: Block, block: Array) -> Rows:
            def add(first: Count, width: int, fitted: Rows) -> Rows:
                position = lax.dynamic_slice_in_dim(lax.iota(jnp.uint32, view.k), first, width)
                own = jnp.where(position >= first, coef[self.index[position]], 0)
                return fitted + dot(own, lax.dynamic_slice_in_dim(block, first, width))

            def in_tiles() -> Rows:
                return _over_tiles(self.size, block.shape, add, jnp.zeros_like(self.whole.share))

            return _tiles_if_few(self.size, view.k, in_tiles, lambda: view.times(view.take(coef)))

        return self._tiled(compact, lambda: self.whole.centred_times(coef))

    def correlate(self, rows: Rows) -> Coefs:
        """The members' products with `rows`, and zero elsewhere."""

        def compact(view: Block, block: Array) -> Coefs:
            def fill(first: Count, width: int, products: Vector) -> Vector:
                own = dot(lax.dynamic_slice_in_dim(block, first, width), rows)
                return lax.dynamic_update_slice_in_dim(products, own, first, 0)

            def in_tiles() -> Vector:
                return _over_tiles(self.size, block.shape, fill, jnp.zeros(view.k, rows.dtype))

            return view.put(
                _tiles_if_few(self.size, view.k, in_tiles, lambda: view.correlate(rows))
            )

        products = self._tiled(compact, lambda: self.whole.centred_correlate(rows))
        return jnp.where(self.norm > 0, products, 0)


def _if_compact(
    size: Count, top: int, p: int, compact: Callable[[], T], whole: Callable[[], T]
) -> T:
    return compact() if top == p else cond(size <= top, compact, whole)


class _Loaded(NamedTuple):
    block: Float[Array, "K n"]
    norm: Vector


def _copied(whole: Whole, index: UInt32[Array, " K"], count: Count, centred: bool) -> _Loaded:
    """The first `count` of the indexed columns, centred, and their standard deviations."""
    (X, origin, share), shape = whole, (index.size, len(whole.X))

    def load(first: Count, width: int, loaded: _Loaded) -> _Loaded:
        own = lax.dynamic_slice_in_dim(index, first, width)
        tile = jnp.where(share > 0, gather_columns(X, own).T - origin[own, None], 0)
        norm = deviation(dot(tile, share), dot(tile * tile, share), centred)
        return _Loaded(
            lax.dynamic_update_slice_in_dim(loaded.block, tile, first, 0),
            lax.dynamic_update_slice_in_dim(loaded.norm, norm, first, 0),
        )

    empty = _Loaded(jnp.zeros(shape, X.dtype), jnp.zeros(index.size, X.dtype))
    return _over_tiles(count, shape, load, empty)


def choose_columns(
    whole: Whole, priority: Coefs, wanted: Count, rungs: Ladder, centred: bool, live: Flag
) -> Columns:
    """At least the `wanted` columns of highest priority: as many as fill a rung."""
    (X, origin, share), sizes = whole, rungs.sizes
    p, top = X.shape[1], sizes[-1]
    own_size = jnp.uint32(p)
    if sizes == (p,) and rungs.copies:  # So few need no working set.
        index, member = lax.iota(jnp.uint32, p), jnp.ones(p, bool)
        block, norm = _copied(whole, index, own_size, centred)
        return Columns(whole, block, index, None, member, norm, own_size, sizes)
    for k in reversed(sizes):
        own_size = jnp.where(wanted <= k, k, own_size)
    size = largest_over_lanes(jnp.where(live, own_size, 0))
    index = lax.top_k(priority.astype(jnp.float32), top)[1]  # It is slow in other types.
    index = index.astype(jnp.uint32)
    slot = jnp.full(p, top, jnp.uint32).at[index].set(lax.iota(jnp.uint32, top))

    def in_place() -> Coefs:
        return column_norms(X, _inseparable(origin, index), share, centred)

    if rungs.copies:
        block, own = _copied(whole, index, jnp.where(size <= top, size, 0), centred)
        norm = _if_compact(size, top, p, lambda: own[slot], in_place)
    else:
        block, norm = None, in_place()
    member = slot < own_size
    return Columns(whole, block, index, slot, member, jnp.where(member, norm, 0), size, sizes)
