"""A sparse X, stored by columns. Centring is implicit, so it fills in no entry."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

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
from ..backend.control_flow import entry, while_loop, with_entry
from ..backend.sharding import varying
from ..linalg.arithmetic import epsilon
from ..linalg.hessians import first_positions
from ..linalg.quantiles import Lists, ListWeights, RaggedWeights
from ..linalg.sums import dot, running_sum
from .buckets import Shape, rounded_up
from .design import Design, deviation, require_finite

T = TypeVar("T")
_PIECE = 16  # Entries of one column that are read as a row of a tile, or fewer in short columns.
_TILE = 2**15  # Entries. A product with some columns costs at least one tile.
SUM_BLOCK = 1024  # A float32 sum of more entries in sequence loses digits.
_LEAST_ENTRIES = 2**12  # All X with fewer share one bucket.


def each_vector(function: Callable[[Array], Array], vectors: Array) -> Array:
    """For one vector at a time, as a batch would hold a copy of the entries for each."""
    if vectors.ndim == 1:
        return function(vectors)
    return lax.map(partial(each_vector, function), vectors)


class ByColumns(Protocol):
    """The entries of a matrix of n rows, column by column."""

    values: Any
    row: Any
    starts: Any
    n: int


class Pieces(NamedTuple):
    """A copy of some columns, cut into runs of entries. Only the tiles that are filled cost time.

    Spare entries have the row n and the value 0.
    """

    owner: UInt32[Array, "tiles m"]
    row: UInt32[Array, "tiles m width"]
    values: Float[Array, "tiles m width"]
    filled: Count

    @staticmethod
    def of(
        X: ByColumns, index: UInt32[Array, " k"], wanted: Bool[Array, " k"], origin: Vector
    ) -> "Pieces":
        """The wanted ones of the indexed columns, less the origin. Owners are places in `index`."""
        width = min(_PIECE, rounded_up(max(X.values.size // (2 * X.starts.size - 2), 2), 1))
        most = min(X.values.size // width + index.size, index.size * -(-X.n // width))
        tile = min(_TILE // width, most)
        shape, begin, end = (-(-most // tile), tile, width), X.starts[index], X.starts[index + 1]
        counts = jnp.where(wanted, (end - begin + (width - 1)) // width, 0)
        ends, owner = running_sum(counts), jnp.zeros(shape[0] * tile, jnp.uint32)
        owner = running_sum(owner.at[ends].add(1, mode="drop")).reshape(shape[:2])

        def copy(number: Count, done: tuple[Array, Array]) -> tuple[Array, Array]:
            own, position = owner[number], number * tile + lax.iota(jnp.uint32, tile)
            first = begin[own] + width * (position - (ends - counts)[own])
            at = first[:, None] + lax.broadcasted_iota(jnp.uint32, shape[1:], 1)
            real = (position < ends[-1])[:, None] & (at < end[own][:, None])
            row, values = (v.at[at].get(mode="clip") for v in (X.row, X.values))
            new = jnp.where(real, row, X.n), jnp.where(real, values - origin[own][:, None], 0)
            return with_entry(done[0], number, new[0]), with_entry(done[1], number, new[1])

        filled = (ends[-1] + (tile - 1)) // tile
        empty = jnp.zeros(shape, jnp.uint32), jnp.zeros(shape, X.values.dtype)
        row, values = lax.fori_loop(jnp.uint32(0), filled, copy, varying(empty))
        return Pieces(owner, row, values, filled)

    def fold(self, update: Callable[[T, Array, Array, Array], T], start: T) -> T:
        """`update(·, owners, rows, values)` for each tile."""
        return lax.fori_loop(
            jnp.uint32(0),
            self.filled,
            lambda number, done: update(done, *(entry(v, number) for v in self[:3])),
            varying(start),
        )


class SomeColumns(Design):
    """The working set of a sparse X, centred, with zeros for the other columns."""

    pieces: Pieces
    outer: Coefs
    """The origin of the columns that are not full. That of the others is out of the pieces."""
    n: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.outer.size

    def times(self, coef: Float[Array, "*b p"]) -> Float[Array, "*b n"]:
        def one(coef: Coefs) -> Rows:
            def add(fitted: Rows, owner: Array, row: Array, values: Array) -> Rows:
                return fitted.at[row].add(values * coef[owner][:, None], mode="drop")

            return self.pieces.fold(add, jnp.full(len(self), -jnp.sum(self.outer * coef)))

        return each_vector(one, coef)

    def _stored_sums(self, rows: Rows, function: Callable[[Array, Array], Array]) -> Coefs:
        """Of `function(centred values, their rows' entries)`."""

        def add(sums: Coefs, owner: Array, row: Array, values: Array) -> Coefs:
            terms = function(values, rows.at[row].get(mode="clip"))
            return sums.at[owner].add(dot(terms, jnp.ones_like(terms[0])), mode="drop")

        return self.pieces.fold(add, jnp.zeros_like(self.outer))

    def correlate(self, rows: Float[Array, "*b n"]) -> Float[Array, "*b p"]:
        return each_vector(
            lambda own: self._stored_sums(own, jnp.multiply) - self.outer * jnp.sum(own), rows
        )

    def norms(self, origin: Coefs, share: Rows, centred: bool) -> Coefs:
        sums, squares = (self._stored_sums(share, lambda x, own, k=k: own * x**k) for k in (1, 2))
        square = squares - self.outer * (2 * sums - self.outer)
        constant = square < SUM_BLOCK * epsilon(share) * squares
        return jnp.where(constant, 0, deviation(sums - self.outer, square, centred))


class SparseDesign(Design):
    """The stored entries, less `shift` in all rows. They are in the order of columns and rows.

    Spare entries at the end have the row n and the column p, which every sum drops.
    """

    values: Any
    row: Any
    column: Any
    starts: Any
    """Of each column among the entries, and the end of the last."""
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
        if terms.dtype == jnp.float32 and self.n > 16 * SUM_BLOCK:
            slot = column + lax.iota(jnp.uint32, terms.size) // SUM_BLOCK
            slots = zeros.size + terms.size // SUM_BLOCK + 2
            terms = jnp.zeros(slots, terms.dtype).at[slot].add(terms)
            column = jnp.zeros(slots, jnp.uint32).at[slot].set(column)
        return zeros.at[column].add(terms, mode="drop", indices_are_sorted=column is self.column)

    def times(self, coef: Float[Array, "*b p"]) -> Float[Array, "*b n"]:
        def one(coef: Coefs) -> Rows:
            level = 0.0 if self.shift is None else -jnp.sum(self.shift * coef)
            terms = self.values * coef.at[self.column].get(mode="clip")
            return jnp.zeros(self.n, coef.dtype).at[self.row].add(terms, mode="drop") + level

        return each_vector(one, jnp.asarray(coef))

    def correlate(self, rows: Float[Array, "*b n"]) -> Float[Array, "*b p"]:
        def one(rows: Rows) -> Coefs:
            sums = self._column_totals(self.values * rows.at[self.row].get(mode="clip"))
            return sums if self.shift is None else sums - self.shift * jnp.sum(rows)

        return each_vector(one, jnp.asarray(rows))

    def centred_times(self, origin: Coefs, coef: Coefs) -> Rows:
        return self.mapped(jnp.subtract, origin).times(coef)

    def centred_correlate(self, origin: Coefs, rows: Rows) -> Coefs:
        return self.mapped(jnp.subtract, origin).correlate(rows)

    @property
    def _levels(self) -> tuple[Array, Coefs]:
        """The values of the stored entries, and that of the others in each column."""
        zeros = jnp.zeros(self.shape[1], self.values.dtype)
        return self._less_shift(self.values, self.column), self._less_shift(zeros)

    def mapped(self, function: Callable[..., Array], *per_column: Coefs) -> "SparseDesign":
        (stored, others), dtype = self._levels, self.values.dtype
        others = jnp.where(self.full, 0, function(others, *per_column).astype(dtype))
        stored = function(stored, *(own[self.column] for own in per_column)).astype(dtype)
        return replace(self, values=stored - others[self.column], shift=-others)

    def row_sums(self, function: Callable[..., Array], *per_column: Coefs) -> Rows:
        return self.mapped(function, *per_column).times(jnp.ones(self.shape[1], self.values.dtype))

    def _unstored(self, weights: Rows) -> tuple[Array, Coefs]:
        """The weights of the stored entries, and the total of the others in each column."""
        own = weights.at[self.row].get(mode="fill", fill_value=0)
        some = self._column_totals((own != 0).astype(jnp.int32)) < jnp.sum(
            weights != 0, dtype=jnp.int32
        )
        return own, jnp.where(some, jnp.sum(weights) - self._column_totals(own), 0)

    def column_sums(
        self, weights: Rows, functions: Callable[..., list[Array]], *per_column: Coefs
    ) -> tuple[Coefs, ...]:
        (stored, others), (own, rest) = self._levels, self._unstored(weights)
        parts = zip(
            functions(stored, *(v[self.column] for v in per_column)),
            functions(others, *per_column),
            strict=True,
        )
        return tuple(
            self._column_totals(own * a.astype(own.dtype))
            + jnp.where(rest != 0, rest * b.astype(own.dtype), 0)
            for a, b in parts
        )

    def by_columns(self, describe: Callable[[Lists, ListWeights], T], weights: Rows) -> T:
        """All at once. The entries of a column that are not stored count as one."""
        p = self.shape[1]
        owner = jnp.append(self.column, lax.iota(jnp.uint32, p))
        lists = RaggedWeights(jnp.maximum(jnp.append(*self._unstored(weights)), 0), owner, p)
        return describe(jnp.append(*self._levels), lists)

    def widest(self, origin: Coefs, weights: Rows) -> Coefs:
        def describe(values: Lists, lists: ListWeights) -> Coefs:
            return -lists.minima(jnp.where(lists.present, -jnp.abs(values - lists.each(origin)), 0))

        return self.by_columns(describe, weights)

    def entries(self, rows: Array, columns: Array) -> Float[Array, "*c k"]:
        """By a binary search in each column."""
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

        # A column may be listed more than once.
        first = first_positions(index, self.shape[1])
        pieces = Pieces.of(
            self,
            index,
            first == lax.iota(jnp.uint32, index.size),
            jnp.zeros(index.size, self.values.dtype),
        )
        X = pieces.fold(place, jnp.zeros((index.size, self.n), self.values.dtype))
        return self._less_shift(X[first].T, index)

    def only(self, columns: CoefMask, origin: Coefs) -> tuple[Design, Coefs]:
        origin = jnp.where(columns, origin - self._levels[1], 0)
        inner, outer = jnp.where(self.full, origin, 0), jnp.where(self.full, 0, origin)
        return SomeColumns(
            Pieces.of(self, lax.iota(jnp.uint32, columns.size), columns, inner), outer, self.n
        ), jnp.zeros_like(origin)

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
        """Only the full columns can lie far from zero."""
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
    """Sorted, with repeated entries summed."""
    row, column = indices.astype(jnp.uint32).T
    column = jnp.where((row < n) & (column < p), column, p)
    column, row, order = lax.sort((column, row, lax.iota(jnp.uint32, row.size)), num_keys=2)
    new = ((column != jnp.roll(column, 1)) | (row != jnp.roll(row, 1))).at[0].set(True)
    slot = jnp.where(column < p, jnp.cumsum(new, dtype=jnp.uint32) - 1, row.size)
    values = jnp.zeros_like(values).at[slot].add(values[order], mode="drop")
    row, column = (
        jnp.full_like(own, end).at[slot].set(own, mode="drop")
        for own, end in ((row, n), (column, p))
    )
    counts = jnp.zeros(p + 1, jnp.uint32).at[column + 1].add(1, mode="drop")
    return _design(values, row, column, jnp.cumsum(counts, dtype=jnp.uint32), n)


def as_scipy(X: Any) -> Any:
    """A sparse matrix that is not traced, as one of SciPy's."""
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
    """From SciPy's matrices in any format, and from JAX's BCOO. Repeated entries are summed."""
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
    row, starts = (
        np.asarray(own, np.int32).view(np.uint32) for own in (X.indices[: X.nnz], X.indptr)
    )
    return _design(real_array("X", X.data[: X.nnz]), row, column, starts, n)
