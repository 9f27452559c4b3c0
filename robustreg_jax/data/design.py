"""The design X, and the ways in which it may be read.

Solvers never hold X as an array. They ask a `Design` for products, columns and rows, so another
kind of X is one more subclass. The few methods that need a copy of it take `dense`.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, NoReturn, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from ..backend import EntryPoint
from ..backend.arrays import CoefMask, Coefs, Matrix, Rows, Vector, extended, on_host
from ..backend.control_flow import over_batches
from ..backend.devices import by_platform
from ..backend.sharding import gather_columns, replicated, shared_mesh
from ..linalg.arithmetic import divide, epsilon
from ..linalg.quantiles import Lists, ListWeights
from ..linalg.scans import running_count
from ..linalg.sums import dot, fused_sums, plain_dot, together, total
from .buckets import Shape
from .frames import CellError

T = TypeVar("T")
_CPU_TILE = 2**17  # So many entries are described at once, and stay in the cache.
_ACCELERATOR_TILE = 2**22  # Enough to fill the device. Sorting takes five times their memory.


def refuse_identity() -> NoReturn:
    """For what needs the entries of X."""
    raise TypeError("X must be a matrix here, not the identity design None")


def deviation(mean: Vector, mean_square: Vector, centred: bool) -> Vector:
    """The standard deviation of columns whose origin is in their bulk, so that little cancels.

    If the model has no level to take out, it is the root mean square. It is NaN if the squares
    underflowed, or the column would pass for a constant one.
    """
    variance = jnp.maximum(mean_square - float(centred) * mean * mean, epsilon(mean) * mean_square)
    return jnp.where((variance == 0) & (mean != 0), jnp.nan, jnp.sqrt(variance))


@EntryPoint
def _first_fault(X: Matrix) -> tuple[Array, Array, Array]:
    row = jnp.argmin(jnp.all(jnp.isfinite(X), axis=1))
    column = jnp.argmin(jnp.isfinite(X[row]))
    return row, column, X[row, column]


class Design(eqx.Module):
    """An n × p matrix. Products are whole on every device, however X is sharded."""

    identity: ClassVar[bool] = False
    """Whether the coefficients are the fitted values. Methods then have a form with no sums."""

    sparse: ClassVar[bool] = False
    """Whether a dense copy of it may be far larger than it is."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """(n, p)."""

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def dense(self) -> Matrix:
        """All entries. The defaults below read X through it."""
        refuse_identity()

    def times(self, coef: Float[Array, "*b p"]) -> Float[Array, "*b n"]:
        """X·coef."""
        return replicated(plain_dot(self.dense, replicated(coef).T).T)

    def correlate(self, rows: Float[Array, "*b n"]) -> Float[Array, "*b p"]:
        """Xᵀ·rows."""
        return replicated(dot(rows, self.dense))

    def centred_times(self, origin: Coefs, coef: Coefs) -> Rows:
        """(X − origin)·coef, with the digits that a large origin would take from `times`."""
        return fused_sums((self.dense - origin[None]) * replicated(coef)[None], 1)

    def centred_correlate(self, origin: Coefs, rows: Rows) -> Coefs:
        """(X − origin)ᵀ·rows, likewise."""
        return fused_sums((self.dense - origin[None]) * rows[:, None], 0)

    def columns(self, index: UInt32[Array, " k"]) -> Float[Array, "n k"]:
        """X[:, index]."""
        return gather_columns(self.dense, index)

    def rows(self, index: UInt32[Array, "*c"]) -> Float[Array, "*c p"]:
        """X[index]."""
        return replicated(self.dense[index])

    def whole(self) -> Matrix:
        """All columns, where they are so few that they are their own working set."""
        return self.columns(lax.iota(jnp.uint32, self.shape[1]))

    def entries(self, rows: Array, columns: Array) -> Float[Array, "c k"]:
        """X[rows][:, columns]."""
        X = self.dense
        if shared_mesh(X) is None:
            return X[rows[:, None], columns]
        return gather_columns(X[rows], columns)

    def robust_origin(self, share: Rows) -> Coefs:
        """A value within the bulk of each column: the median of three rows of positive weight.

        Unlike the mean it needs no pass over X, survives a wild row, and is exact for a constant.
        """
        running = running_count(share > 0)
        rows = together(*(total(4 * running <= quarter * running[-1]) for quarter in (1, 2, 3)))
        a, b, c = (self.rows(row.astype(jnp.uint32)) for row in rows)
        return jnp.clip(a, jnp.minimum(b, c), jnp.maximum(b, c))

    def _entrywise(self, function: Callable[..., T], *per_column: Coefs) -> T:
        return function(self.dense, *(own[None] for own in per_column))

    def mapped(self, function: Callable[..., Array], *per_column: Coefs) -> "Design":
        """`function` of each entry and of these numbers of its column."""
        return Dense(self._entrywise(function, *per_column))

    def row_sums(self, function: Callable[..., Array], *per_column: Coefs) -> Rows:
        """Those of `mapped`, which is not stored. They have no derivatives."""
        return fused_sums(self._entrywise(function, *per_column), 1)

    def column_sums(
        self, weights: Rows, functions: Callable[..., list[Array]], *per_column: Coefs
    ) -> tuple[Coefs, ...]:
        """Likewise, for several functions in one pass, and with weights for the rows."""
        terms = [
            weights[:, None] * own.astype(weights.dtype)
            for own in self._entrywise(functions, *per_column)
        ]
        if len(terms) == 1:
            return (fused_sums(terms[0], 0),)
        return replicated(together(*map(total, terms), axis=0))

    def by_columns(self, describe: Callable[[Lists, ListWeights], T], weights: Rows) -> T:
        """`describe` of the columns as weighted lists, a few at a time."""

        def in_tiles(entries: int) -> T:
            def tile(index: Array) -> T:
                return describe(self.columns(index).T, ListWeights(weights))

            return over_batches(tile, self.shape[1], max(entries // len(self), 1))

        wide = _ACCELERATOR_TILE if shared_mesh(self) is None else _CPU_TILE
        return by_platform(cpu=lambda: in_tiles(_CPU_TILE), default=lambda: in_tiles(wide))

    def widest(self, origin: Coefs, weights: Rows) -> Coefs:
        """The largest distance from the origin in each column."""
        distance = jnp.where(weights[:, None] > 0, jnp.abs(self.dense - origin[None]), 0)
        return replicated(jnp.max(distance, axis=0))

    def norms(self, origin: Coefs, share: Rows, centred: bool) -> Coefs:
        """The `deviation` of each column. If `centred`, it is exactly zero for a constant one."""
        weighted = share[:, None] * (self.dense - origin[None])
        moments = together(total(weighted), total(weighted * (self.dense - origin[None])), axis=0)
        return deviation(*replicated(moments), centred)  # pyright: ignore[reportCallIssue]

    def most_dense_columns(self, generosity: int) -> int:
        """How many a solver may hold as a dense block. The more it gains, the more they are."""
        return self.shape[1]

    def only(self, columns: CoefMask, origin: Coefs) -> tuple["Design", Coefs]:
        """A design and an origin that are right in these columns, and quicker if they are few."""
        return self, origin

    def rescaled(self, weights: Rows, origin: Coefs, scale: Coefs | None = None) -> "Design":
        """(X − origin) / scale, with zeros in the rows of weight zero."""
        # Multiplied by zero and not replaced, so that a NaN in a weightless row is still noticed.
        X = (weights > 0)[:, None].astype(self.dense.dtype) * (self.dense - origin[None])
        return Dense(X if scale is None else X / scale[None])

    def with_values(self, convert: Callable[[Any, Any], Any]) -> "Design":
        """With `convert(values, of_rows)` for its numbers. `of_rows` lays rows out like them."""
        X = self.dense
        return Dense(convert(X, lambda rows: rows.reshape(-1, *[1] * (X.ndim - 1))))

    def shifted(self, shift: Callable[[Any], tuple[Any, T]]) -> tuple["Design", T]:
        """On the host: less the origin that `shift` takes out of a matrix, and that origin."""
        values, origin = shift(self.dense)
        return Dense(values), origin

    def padded(self, shape: Shape, dtype: np.dtype) -> "Design":
        """On the host: in this precision, with zeros added to give it this shape."""
        return Dense(extended(self.dense, shape[: self.dense.ndim], 0, dtype))

    def check_finite(self) -> None:
        """Name the first NaN or infinity, without fetching X whole from its devices."""
        X = self.dense
        if isinstance(X, np.ndarray):
            row, column = np.unravel_index(np.argmin(np.isfinite(X)), X.shape)
            value = X[row, column]
        else:
            row, column, value = on_host(_first_fault(X))
        if not np.isfinite(value):
            raise CellError(int(row), int(column), float(value))


class Dense(Design):
    """An array. Only `solve_model` gives it other than two axes."""

    matrix: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    @property
    def dense(self) -> Matrix:
        return self.matrix

    def whole(self) -> Matrix:
        return self.matrix


class Identity(Design):
    """The n × n identity, for which users pass `X=None`."""

    n: int = eqx.field(static=True)

    identity: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

    def times(self, coef: Float[Array, "*b p"]) -> Float[Array, "*b n"]:
        return coef

    def correlate(self, rows: Float[Array, "*b n"]) -> Float[Array, "*b p"]:
        return rows

    def robust_origin(self, share: Rows) -> Coefs:
        return jnp.zeros_like(share)

    def rescaled(self, weights: Rows, origin: Coefs, scale: Coefs | None = None) -> Design:
        return self

    def with_values(self, convert: Callable[[Any, Any], Any]) -> Design:
        return self

    def padded(self, shape: Shape, dtype: np.dtype) -> Design:
        return Identity(shape[0])

    def check_finite(self) -> None:
        pass


def leverage_shares(X: Design, share: Rows) -> Rows:
    """Each row's part of the columns' variation. They sum to 1, unless no column varies."""
    origin = X.robust_origin(share)
    norm = X.norms(origin, share, False)
    leverage = X.row_sums(lambda x, origin, norm: divide(x - origin, norm) ** 2, origin, norm)
    leverage = jnp.where(share > 0, share * jnp.nan_to_num(leverage), 0)
    return divide(leverage, jnp.sum(leverage))


def loop_bound(origin: Coefs, state: Array) -> Coefs:
    """`origin`, made to depend on a loop's state so that XLA does not store X − origin for it."""
    return replicated(origin + 0 * state[0].astype(origin.dtype))


class CentredDesign(NamedTuple):
    """X − origin, with zeros in the rows of weight zero. It is centred after each product."""

    X: Design
    origin: Coefs
    share: Rows

    def take(self, values: Coefs) -> Coefs:
        """As a working set it holds all columns."""
        return values

    def put(self, values: Coefs) -> Coefs:
        return values

    def times(self, coef: Float[Array, "*b p"]) -> Float[Array, "*b n"]:
        fitted = self.X.times(coef)
        if not self.X.identity:
            origin = jnp.broadcast_to(self.origin, coef.shape)
            fitted -= jnp.sum(coef * origin, axis=-1, keepdims=True)
        return jnp.where(self.share > 0, fitted, 0)

    def correlate(self, rows: Float[Array, "*b n"]) -> Float[Array, "*b p"]:
        products = self.X.correlate(rows)
        if self.X.identity:
            return products
        origin = jnp.broadcast_to(self.origin, products.shape)
        return products - jnp.sum(rows, axis=-1, keepdims=True) * origin

    def centred_times(self, coef: Coefs) -> Rows:
        """`times`, centring the columns before they round. It is slower, and keeps more digits."""
        fitted = self.X.centred_times(loop_bound(self.origin, coef), coef)
        return jnp.where(self.share > 0, fitted, 0)

    def centred_correlate(self, rows: Rows) -> Coefs:
        """`correlate`, likewise."""
        return self.X.centred_correlate(loop_bound(self.origin, rows), rows)

    def norms(self, centred: bool) -> Coefs:
        """The standard deviations of the columns or, if not `centred`, their root mean squares."""
        return self.X.norms(self.origin, self.share, centred)
