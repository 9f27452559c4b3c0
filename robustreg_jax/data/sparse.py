"""A sparse X, stored by columns. Centring is implicit, so it fills in no entry.

`read_sparse` makes a `SparseDesign` of a matrix of SciPy or of JAX. A solver's working set is
copied into `_Pieces`, so that its products cost only the entries of those columns.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from ..backend.arrays import (
    AnyArray,
    CoefMask,
    Coefs,
    Count,
    Matrix,
    Rows,
    Vector,
    extended,
    is_traced,
    on_host,
    real_array,
)
from ..backend.control_flow import entry, take, while_loop, with_entry
from ..backend.devices import varying
from ..linalg.arithmetic import epsilon
from ..linalg.hessians import first_positions
from ..linalg.quantiles import Lists, ListWeights, RaggedWeights
from ..linalg.sums import dot, running_sum
from .buckets import Shape, rounded_up
from .design import Design, deviation, require_finite

T = TypeVar("T")
_SUM_BLOCK = 1024
"""A float32 sum of more entries than this in sequence loses digits."""
_LEAST_ENTRIES = 2**12
"""All matrices with fewer stored entries than this share one bucket."""


def each_vector(product: Callable[[Any, Array], Array]) -> Callable[..., Array]:
    """Let a method take a batch one vector at a time, since each needs a copy of the entries."""

    def batched(X: Design, vectors: Array) -> Array:
        if vectors.ndim == 1:
            return product(X, jnp.asarray(vectors))
        return lax.map(partial(batched, X), vectors)

    return batched


class _Pieces(eqx.Module):
    """A copy of some columns, cut into runs of entries. Only the tiles that are filled cost time.

    Spare entries have the row n and the value 0.
    """

    owner: UInt32[Array, "tiles m"]
    row: UInt32[Array, "tiles m width"]
    values: Float[Array, "tiles m width"]
    filled: Count

    longest: ClassVar[int] = 16
    """A piece has at most this many entries of one column, and fewer if the columns are short."""
    tile_entries: ClassVar[int] = 2**15
    """A tile has this many entries, and a product costs at least one tile."""

    def __init__(
        self, X: "SparseDesign", index: UInt32[Array, " k"], wanted: Array, origin: Vector
    ) -> None:
        """Copy the wanted ones of the indexed columns, less the origin. Owners are their places."""
        width = min(self.longest, rounded_up(max(X.values.size // (2 * X.shape[1]), 2), 1))
        most = min(X.values.size // width + index.size, index.size * -(-X.n // width))
        tile = min(self.tile_entries // width, most)
        shape, begin, end = (-(-most // tile), tile, width), X.starts[index], X.starts[index + 1]
        counts = jnp.where(wanted, (end - begin + (width - 1)) // width, 0)
        ends, owners = running_sum(counts), jnp.zeros(shape[0] * tile, jnp.uint32)
        owners = running_sum(owners.at[ends].add(1, mode="drop")).reshape(shape[:2])

        def copy(number: Count, done: tuple[Array, Array]) -> tuple[Array, Array]:
            owner, piece = owners[number], number * tile + lax.iota(jnp.uint32, tile)
            first = begin[owner] + width * (piece - (ends - counts)[owner])
            at = first[:, None] + lax.broadcasted_iota(jnp.uint32, shape[1:], 1)
            real = (piece < ends[-1])[:, None] & (at < end[owner][:, None])
            row, values = (v.at[at].get(mode="clip") for v in (X.row, X.values))
            new = jnp.where(real, row, X.n), jnp.where(real, values - origin[owner][:, None], 0)
            return with_entry(done[0], number, new[0]), with_entry(done[1], number, new[1])

        self.owner, self.filled = owners, (ends[-1] + (tile - 1)) // tile
        empty = jnp.zeros(shape, jnp.uint32), jnp.zeros(shape, X.values.dtype)
        self.row, self.values = lax.fori_loop(jnp.uint32(0), self.filled, copy, varying(empty))

    def fold(self, update: Callable[[T, Array, Array, Array], T], start: T) -> T:
        """Apply `update(result so far, owners, rows, values)` to each filled tile."""

        def add_tile(number: Count, done: T) -> T:
            return update(done, *(entry(v, number) for v in (self.owner, self.row, self.values)))

        return lax.fori_loop(jnp.uint32(0), self.filled, add_tile, varying(start))


class _SomeColumns(Design):
    """The working set of a sparse X, centred, with zeros for the other columns."""

    pieces: _Pieces
    origin: Coefs
    """The origin of the columns that are not full. The full ones are centred in the pieces."""
    n: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.origin.size

    @each_vector
    def times(self, coef: Coefs) -> Rows:
        def add(fitted: Rows, owner: Array, row: Array, values: Array) -> Rows:
            return fitted.at[row].add(values * coef[owner][:, None], mode="drop")

        return self.pieces.fold(add, jnp.full(len(self), -jnp.sum(self.origin * coef)))

    def _stored_sums(self, weights: Rows, power: int) -> Coefs:
        """Return each column's weighted sum of this power of its stored entries."""

        def add(sums: Coefs, owner: Array, row: Array, values: Array) -> Coefs:
            terms = values**power * weights.at[row].get(mode="clip")
            return sums.at[owner].add(dot(terms, jnp.ones_like(terms[0])), mode="drop")

        return self.pieces.fold(add, jnp.zeros_like(self.origin))

    @each_vector
    def correlate(self, rows: Rows) -> Coefs:
        return self._stored_sums(rows, 1) - self.origin * jnp.sum(rows)

    def norms(self, origin: Coefs, share: Rows, centred: bool) -> Coefs:
        sums, squares = self._stored_sums(share, 1), self._stored_sums(share, 2)
        square = squares - self.origin * (2 * sums - self.origin)
        constant = square < _SUM_BLOCK * epsilon(share) * squares
        return jnp.where(constant, 0, deviation(sums - self.origin, square, centred))


class SparseDesign(Design):
    """The stored entries, less `shift` in all rows. They are in the order of columns and rows.

    Spare entries at the end have the row n and the column p, which every sum drops.
    """

    values: Any
    row: Any
    column: Any
    starts: Any
    """Where each column starts among the entries, and where the last one ends."""
    full: Any
    """The columns that store every row. Those are centred entry by entry, and have no shift."""
    n: int = eqx.field(static=True)
    shift: Coefs | None = None

    paddable: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, len(self.full)

    def _less_shift(self, entries: Array, columns: Any = ...) -> Array:
        if self.shift is None:
            return entries
        return entries - lax.broadcast_to_rank(self.shift[columns], entries.ndim)

    @property
    def dense(self) -> Matrix:
        self._check_dense_fits()
        if isinstance(self.values, np.ndarray):
            stored, X = self.starts[-1], np.zeros(self.shape, self.values.dtype)
            X[self.row[:stored], self.column[:stored]] = self.values[:stored]
            return X  # pyright: ignore[reportReturnType]
        X = jnp.zeros(self.shape, self.values.dtype)
        return self._less_shift(X.at[self.row, self.column].set(self.values, mode="drop"))

    def _column_totals(self, terms: Array) -> Coefs:
        zeros, column = jnp.zeros(self.shape[1], terms.dtype), self.column
        if terms.dtype == jnp.float32 and self.n > 16 * _SUM_BLOCK:
            # A long column is first summed in blocks, each of which has a slot.
            slot = column + lax.iota(jnp.uint32, terms.size) // _SUM_BLOCK
            slots = zeros.size + terms.size // _SUM_BLOCK + 2
            terms = jnp.zeros(slots, terms.dtype).at[slot].add(terms)
            column = jnp.zeros(slots, jnp.uint32).at[slot].set(column)
        return zeros.at[column].add(terms, mode="drop", indices_are_sorted=column is self.column)

    @each_vector
    def times(self, coef: Coefs) -> Rows:
        constant = 0.0 if self.shift is None else -jnp.sum(self.shift * coef)
        terms = self.values * coef.at[self.column].get(mode="clip")
        return jnp.zeros(self.n, coef.dtype).at[self.row].add(terms, mode="drop") + constant

    @each_vector
    def correlate(self, rows: Rows) -> Coefs:
        sums = self._column_totals(self.values * rows.at[self.row].get(mode="clip"))
        return sums if self.shift is None else sums - self.shift * jnp.sum(rows)

    def centred_times(self, origin: Coefs, coef: Coefs) -> Rows:
        return self.mapped(jnp.subtract, origin).times(coef)

    def centred_correlate(self, origin: Coefs, rows: Rows) -> Coefs:
        return self.mapped(jnp.subtract, origin).correlate(rows)

    @property
    def _stored_and_others(self) -> tuple[Array, Coefs]:
        """The values of the stored entries, and that of the others in each column."""
        zeros = jnp.zeros(self.shape[1], self.values.dtype)
        return self._less_shift(self.values, self.column), self._less_shift(zeros)

    def mapped(self, function: Callable[..., Array], *per_column: Coefs) -> "SparseDesign":
        (stored, others), dtype = self._stored_and_others, self.values.dtype
        others = jnp.where(self.full, 0, function(others, *per_column).astype(dtype))
        stored = function(stored, *take(per_column, self.column)).astype(dtype)
        return replace(self, values=stored - others[self.column], shift=-others)

    def row_sums(self, function: Callable[..., Array], *per_column: Coefs) -> Rows:
        return self.mapped(function, *per_column).times(jnp.ones(self.shape[1], self.values.dtype))

    def _split_weights(self, weights: Rows) -> tuple[Array, Coefs]:
        """Return the weight of each stored entry, and each column's total weight of the others."""
        stored = weights.at[self.row].get(mode="fill", fill_value=0)
        # Counting is exact, where the difference of the sums would leave a trace of rounding.
        counts = self._column_totals((stored != 0).astype(jnp.int32))
        has_others = counts < jnp.sum(weights != 0, dtype=jnp.int32)
        return stored, jnp.where(has_others, jnp.sum(weights) - self._column_totals(stored), 0)

    def column_sums(
        self, weights: Rows, functions: Callable[..., list[Array]], *per_column: Coefs
    ) -> tuple[Coefs, ...]:
        (stored, others), (mass, rest) = self._stored_and_others, self._split_weights(weights)
        stored = functions(stored, *take(per_column, self.column))
        return tuple(
            self._column_totals(mass * a.astype(mass.dtype))
            + jnp.where(rest != 0, rest * b.astype(mass.dtype), 0)
            for a, b in zip(stored, functions(others, *per_column), strict=True)
        )

    def by_columns(self, describe: Callable[[Lists, ListWeights], T], weights: Rows) -> T:
        """Describe all columns at once. The unstored entries of a column count as one."""
        p = self.shape[1]
        owner = jnp.append(self.column, lax.iota(jnp.uint32, p))
        lists = RaggedWeights(jnp.maximum(jnp.append(*self._split_weights(weights)), 0), owner, p)
        return describe(jnp.append(*self._stored_and_others), lists)

    def entries(self, rows: Array, columns: Array) -> Float[Array, "*c k"]:
        """Find the entries by a binary search in each column."""
        shape = *rows.shape, columns.size
        wanted = jnp.broadcast_to(rows.astype(jnp.uint32)[..., None], shape)
        first, end = (jnp.broadcast_to(self.starts[columns + side], shape) for side in (0, 1))

        def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
            found, stride = state
            below = (found + stride <= end) & (self.row[found + (stride - 1)] < wanted)
            return jnp.where(below, found + stride, found), stride >> 1

        start = first, jnp.uint32(1 << 31) >> lax.clz(jnp.max(end - first))
        found = while_loop(lambda state: state[1] > 0, halve, start)[0]
        stored = (found < end) & (self.row[found] == wanted)
        return self._less_shift(jnp.where(stored, self.values[found], 0), columns)

    def rows(self, index: UInt32[Array, "*c"]) -> Float[Array, "*c p"]:
        return self.entries(index, lax.iota(jnp.uint32, self.shape[1]))

    def columns(self, index: UInt32[Array, " k"]) -> Float[Array, "n k"]:
        def place(X: Array, owner: Array, row: Array, values: Array) -> Array:
            return X.at[owner[:, None], row].set(values, mode="drop")

        # A column may be listed more than once, and is then copied only at its first place.
        first = first_positions(index, self.shape[1])
        zeros = jnp.zeros((index.size, self.n), self.values.dtype)
        pieces = _Pieces(self, index, first == lax.iota(jnp.uint32, index.size), zeros[:, 0])
        return self._less_shift(pieces.fold(place, zeros)[first].T, index)

    def only(self, columns: CoefMask, origin: Coefs) -> tuple[Design, Coefs]:
        origin = jnp.where(columns, origin - self._stored_and_others[1], 0)
        inner, outer = jnp.where(self.full, origin, 0), jnp.where(self.full, 0, origin)
        pieces = _Pieces(self, lax.iota(jnp.uint32, columns.size), columns, inner)
        return _SomeColumns(pieces, outer, self.n), jnp.zeros_like(origin)

    def rescaled(self, weights: Rows, origin: Coefs, scale: Coefs | None = None) -> Design:
        """The rows of weight zero get the value of those that are not stored."""
        scale = jnp.ones_like(origin) if scale is None else scale
        X = self.mapped(lambda x, origin, scale: (x - origin) / scale, origin, scale)
        return replace(X, values=(weights > 0)[self.row].astype(origin.dtype) * X.values)

    def with_values(self, convert: Callable[[Any, Any], Any]) -> Design:
        values = convert(self.values, lambda rows: rows[self.row])
        shift = None if self.shift is None else self.shift.astype(values.dtype)
        return replace(self, values=values, shift=shift)

    def shifted(self, shift: Callable[[Any], tuple[Any, T]]) -> tuple[Design, T | None]:
        """Shift only the full columns, since no others can lie far from zero."""
        if not isinstance(self.values, np.ndarray):
            return self, None
        stored = np.repeat(self.full, np.diff(self.starts))
        block, origin = shift(self.values[stored].reshape(-1, self.n).T)
        values = self.values.astype(block.dtype)
        values[stored] = block.T.ravel()

        def spread(part: np.ndarray) -> np.ndarray:
            whole = np.zeros(self.full.size, part.dtype)
            whole[self.full] = part
            return whole

        return replace(self, values=values), jax.tree.map(spread, origin)

    def padded(self, shape: Shape, dtype: np.dtype) -> Design:
        (n, p), stored = shape, self.values.size
        size = (max(rounded_up(stored, 4), _LEAST_ENTRIES),)
        return SparseDesign(
            extended(self.values, size, 0, dtype),
            extended(self.row, size, n),
            extended(self.column, size, p),
            extended(self.starts, (p + 1,), stored),
            extended(self.full, (p,), False),
            n,
        )

    def check_finite(self) -> None:
        values, row, column = on_host((self.values, self.row, self.column))
        for bad in np.flatnonzero(~np.isfinite(values))[:1]:
            require_finite(row[bad], column[bad], values[bad])


def is_sparse(X: Any) -> bool:
    """Whether it is a sparse matrix of SciPy or of JAX."""
    return hasattr(X, "tocsc") or (hasattr(X, "todense") and hasattr(X, "nse"))


def _design(
    values: AnyArray, row: AnyArray, column: AnyArray, starts: AnyArray, n: int
) -> SparseDesign:
    return SparseDesign(values, row, column, starts, starts[1:] - starts[:-1] == n, n)


def _from_traced(values: Array, indices: Array, n: int, p: int) -> SparseDesign:
    """Sort the entries inside a trace, and sum those that are repeated."""
    row, column = indices.astype(jnp.uint32).T
    column = jnp.where((row < n) & (column < p), column, p)
    column, row, order = lax.sort((column, row, lax.iota(jnp.uint32, row.size)), num_keys=2)
    new = ((column != jnp.roll(column, 1)) | (row != jnp.roll(row, 1))).at[0].set(True)
    slot = jnp.where(column < p, jnp.cumsum(new, dtype=jnp.uint32) - 1, row.size)
    values = jnp.zeros_like(values).at[slot].add(values[order], mode="drop")
    row = jnp.full_like(row, n).at[slot].set(row, mode="drop")
    column = jnp.full_like(column, p).at[slot].set(column, mode="drop")
    counts = jnp.zeros(p + 1, jnp.uint32).at[column + 1].add(1, mode="drop")
    return _design(values, row, column, jnp.cumsum(counts, dtype=jnp.uint32), n)


def as_scipy(X: Any) -> Any:
    """Convert a sparse matrix that is not traced to one of SciPy's."""
    if hasattr(X, "tocsc"):
        return X
    import scipy.sparse  # JAX needs SciPy, but does not import this part of it.

    values, indices = on_host(_coordinates(X))
    inside = np.all(indices < X.shape, axis=1)
    return scipy.sparse.csc_array((values[inside], indices[inside].T), X.shape)


def _coordinates(X: Any) -> tuple[Array, Array]:
    X = X.to_bcoo() if hasattr(X, "to_bcoo") else X
    if getattr(X, "n_sparse", None) != 2:
        raise ValueError("a sparse X of JAX must be a BCOO with n_batch=0 and n_dense=0")
    return X.data, X.indices


def read_sparse(X: Any) -> SparseDesign:
    """Read one of SciPy's matrices in any format, or JAX's BCOO. Repeated entries are summed."""
    if len(X.shape) != 2:
        raise ValueError(f"X must be a matrix, but has shape {X.shape}")
    n, p = map(int, X.shape)
    if not n * p:
        raise ValueError(f"X has no {'columns' if n else 'rows'}: its shape is {X.shape}")
    if is_traced(X) and X.nse:
        values, indices = _coordinates(X)
        return _from_traced(jnp.asarray(real_array("X", values)), indices, n, p)
    X = as_scipy(X).tocsc()
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    if X.nnz >= 2**31:
        raise ValueError(f"X has {X.nnz:,} entries, but at most {2**31 - 1:,} can be indexed")
    if not X.nnz:  # Every gather needs something to read.
        X = type(X)(([0], [0], np.minimum(np.arange(p + 1), 1)), X.shape, X.dtype)
    column = np.repeat(np.arange(p, dtype=np.uint32), np.diff(X.indptr))
    row, starts = (np.asarray(v, np.int32).view(np.uint32) for v in (X.indices[: X.nnz], X.indptr))
    return _design(real_array("X", X.data[: X.nnz]), row, column, starts, n)
