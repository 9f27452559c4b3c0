"""Some columns of a sparse X, copied so that a product costs only their entries."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from ..backend.buckets import rounded_up
from ..backend.control_flow import entry, with_entry
from ..backend.sharding import varying
from ..backend.types import Coefs, Count, Rows, Vector
from ..linalg.arithmetic import epsilon
from ..linalg.scans import running_sum
from ..linalg.sums import dot
from .design import Design, deviation

T = TypeVar("T")
_PIECE = 16  # Entries of one column that are read as a row of a tile, or fewer in short columns.
_TILE = 2**15  # Entries. A product with some columns costs at least one tile.
SUM_BLOCK = 1024  # A float32 sum of more entries in sequence loses digits.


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

    sparse: ClassVar[bool] = True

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

    def centred_times(self, origin: Coefs, coef: Coefs) -> Rows:
        return self.times(coef)

    def centred_correlate(self, origin: Coefs, rows: Rows) -> Coefs:
        return self.correlate(rows)

    def norms(self, origin: Coefs, share: Rows, centred: bool) -> Coefs:
        sums, squares = (self._stored_sums(share, lambda x, own, k=k: own * x**k) for k in (1, 2))
        square = squares - self.outer * (2 * sums - self.outer)
        constant = square < SUM_BLOCK * epsilon(share) * squares
        return jnp.where(constant, 0, deviation(sums - self.outer, square, centred))
