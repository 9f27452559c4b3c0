"""A sparse X, stored by columns. Centring is implicit, so it fills in no entry."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from ..backend.arrays import extended, on_host
from ..backend.buckets import Shape, rounded_up
from ..backend.control_flow import while_loop
from ..backend.memory import check_fits
from ..backend.types import CoefMask, Coefs, Matrix, Rows
from ..linalg.groups import first_positions
from ..linalg.lists import Lists, ListWeights, RaggedWeights
from .design import Design, deviation
from .frames import CellError
from .sparse_columns import SUM_BLOCK, Pieces, SomeColumns, each_vector

T = TypeVar("T")
_LEAST_DENSE = 2**21  # Entries. A dense block of this size is cheap beside any X.
_LEAST_ENTRIES = 2**12  # All X with fewer share one bucket.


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

    sparse: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, len(self.full)

    def _less_shift(self, entries: Array, columns: Any = ...) -> Array:
        if self.shift is None:
            return entries
        return entries - lax.broadcast_to_rank(self.shift[columns], entries.ndim)

    @property
    def dense(self) -> Matrix:
        size = math.prod(self.shape) * self.values.dtype.itemsize
        check_fits(size, "A dense copy of X, which this method takes,", "Use fewer columns")
        if isinstance(self.values, np.ndarray):
            stored, X = self.starts[-1], np.zeros(self.shape, self.values.dtype)
            X[self.row[:stored], self.column[:stored]] = self.values[:stored]
            return X  # pyright: ignore[reportReturnType]
        X = jnp.zeros(self.shape, self.values.dtype)
        return self._less_shift(X.at[self.row, self.column].set(self.values, mode="drop"))

    def whole(self) -> Matrix:
        return self.dense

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

    def norms(self, origin: Coefs, share: Rows, centred: bool) -> Coefs:
        mean, square = self.column_sums(share, lambda x, o: [x - o, (x - o) ** 2], origin)
        return deviation(mean, square, centred)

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

    def most_dense_columns(self, generosity: int) -> int:
        return generosity * max(_LEAST_DENSE, 4 * self.values.size) // self.n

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

    def shifted(self, shift: Callable[[Any], tuple[Any, T]]) -> tuple[Design, T]:
        """Only the full columns can lie far from zero."""
        if not isinstance(self.values, np.ndarray):
            return self, None  # pyright: ignore[reportReturnType]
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
            raise CellError(int(row[bad]), int(column[bad]), float(values[bad]))
