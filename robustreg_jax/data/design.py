"""The design X, and the ways in which it may be read.

Solvers never hold X as an array. They ask a `Design` for products, columns, rows and norms, so a
new kind of X is one subclass that gives `shape`, `times` and `correlate`. `Dense` is an array,
`Identity` stands for `X=None`, `sparse.SparseDesign` holds stored entries, and `operator.Operator`
is a Lineax operator.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from ..backend import StoredProgram
from ..backend.arrays import (
    AnyArray,
    CoefMask,
    Coefs,
    Count,
    LinearMap,
    Matrix,
    Rows,
    Vector,
    extended,
    on_host,
)
from ..backend.control_flow import over_batches, take
from ..backend.devices import (
    by_platform,
    check_fits,
    gather_columns,
    replicated,
    shared_mesh,
    varying,
)
from ..linalg.arithmetic import Ulps, divide, epsilon, rounding
from ..linalg.quantiles import Lists, ListWeights
from ..linalg.sums import dot, fused_sums, plain_dot, running_count, sum_of_blocks, together, total
from ..terms import Module, Requirement
from .buckets import Shape, ample_rows, bucket

T = TypeVar("T")


def refuse_identity() -> NoReturn:
    """Raise the error of a method that needs the entries of X."""
    raise TypeError("X must be a matrix here, not the identity design None")


def deviation(mean: Vector, mean_square: Vector, centred: bool) -> Vector:
    """Return the standard deviations of columns, from their moments about an origin in their bulk.

    If the model has no intercept, and so is not `centred`, they are root mean squares. The result
    is NaN where the squares underflowed, or such a column would pass for a constant one.
    """
    variance = jnp.maximum(mean_square - float(centred) * mean * mean, epsilon(mean) * mean_square)
    return jnp.where((variance == 0) & (mean != 0), jnp.nan, jnp.sqrt(variance))


def require_finite(row: Any, column: Any, value: Any) -> None:
    """Raise an error that names this entry of X if it is NaN or infinite."""
    if not np.isfinite(value):
        raise ValueError(f"X must be finite, but X[{row}, {column}] is {float(value)}")


@StoredProgram
def _first_fault(X: Matrix) -> tuple[Array, Array, Array]:
    """Return the row, column and value of the first entry that is not finite, or of any entry."""
    row = jnp.argmin(jnp.all(jnp.isfinite(X), axis=1))
    column = jnp.argmin(jnp.isfinite(X[row]))
    return row, column, X[row, column]


def _floating_arrays(X: "Design") -> list[AnyArray]:
    return list(filter(eqx.is_inexact_array, jax.tree.leaves(X)))


class Design(Module):
    """An n × p matrix that is known by its products.

    A subclass holds its arrays as fields, and gives `shape`, `times` and `correlate`. The other
    methods have defaults that multiply by a few unit vectors at a time, and a subclass overrides
    one only to be quicker or to keep more digits. Only `dense` and `mapped` form an n × p
    array. Every result is whole on every device, however X is sharded.
    """

    identity: ClassVar[bool] = False
    """Whether the coefficients are the fitted values. Methods then have a form with no sums."""

    sparse: ClassVar[bool] = True
    """Whether a dense copy may be far larger than the design, so that solvers should avoid one."""

    matrix_free: ClassVar[bool] = False
    """Whether each column costs a product, so that sizes come from `estimates` and no pass."""

    paddable: ClassVar[bool] = False
    """Whether the design has `padded` and `shifted`, which change its arrays on the host."""

    cpu_tile: ClassVar[int] = 2**17
    """A pass over the columns reads this many entries at once, which stay in a CPU's cache."""

    accelerator_tile: ClassVar[int] = 2**22
    """This many entries fill an accelerator. Sorting them takes five times their memory."""

    cheap_block: ClassVar[int] = 2**21
    """A dense block of this many entries is cheap beside any design."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and of columns."""

    @abc.abstractmethod
    def times(self, coef: Float[Array, "*b p"]) -> Float[Array, "*b n"]:
        """Return X·coef for each vector along the leading axes."""

    @abc.abstractmethod
    def correlate(self, rows: Float[Array, "*b n"]) -> Float[Array, "*b p"]:
        """Return Xᵀ·rows for each vector along the leading axes."""

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def is_tall(self) -> bool:
        """Whether it is dense, and a small part of its rows is enough to fit all columns."""
        n, p = bucket(*self.shape)
        return not self.sparse and n > ample_rows(p)

    @property
    def fixed_dtype(self) -> np.dtype | None:
        """The precision of its products, if it cannot be cast to another."""
        return None

    @property
    def _dtype(self) -> np.dtype:
        return self.fixed_dtype or jnp.result_type(float, *_floating_arrays(self))

    def prepared(self, share: Rows) -> "Design":
        """Return the design with anything computed that all the steps of a solve would need."""
        return self

    def requirements(self) -> list[Requirement]:
        """Return the conditions on X, other than that it is finite."""
        return []

    def centred_times(self, origin: Coefs, coef: Coefs) -> Rows:
        """Return (X − origin)·coef. An override keeps the digits that a large origin takes."""
        return self.times(coef) - jnp.sum(origin * coef)

    def centred_correlate(self, origin: Coefs, rows: Rows) -> Coefs:
        """Return (X − origin)ᵀ·rows. An override keeps the digits that a large origin takes."""
        return self.correlate(rows) - origin * jnp.sum(rows)

    def _unit_products(self, product: LinearMap, index: Array, size: int) -> Array:
        """Apply a product to the indexed unit vectors of this size, a few at a time."""
        dtype = self._dtype
        return over_batches(
            lambda part: product(jax.nn.one_hot(jnp.ravel(index)[part], size, dtype=dtype)),
            index.size,
            max(self.cpu_tile // max(self.shape), 1),
        ).reshape(*index.shape, -1)

    def columns(self, index: UInt32[Array, " k"]) -> Float[Array, "n k"]:
        """Return X[:, index]."""
        return self._unit_products(self.times, index, self.shape[1]).T

    def rows(self, index: UInt32[Array, "*c"]) -> Float[Array, "*c p"]:
        """Return X[index]."""
        return self._unit_products(self.correlate, index, len(self))

    def entries(self, rows: Array, columns: Array) -> Float[Array, "c k"]:
        """Return X[rows][:, columns]."""
        return self._unit_products(lambda unit: self.times(unit)[:, rows], columns, self.shape[1]).T

    def _check_dense_fits(self) -> None:
        size = math.prod(self.shape) * self._dtype.itemsize
        check_fits(size, "A dense copy of X, which this method takes,", "Use fewer columns")

    @property
    def dense(self) -> Matrix:
        """All entries as an array. It is an error if they exceed the device's memory."""
        self._check_dense_fits()
        return self.columns(lax.iota(jnp.uint32, self.shape[1]))

    def most_dense_columns(self, generosity: int) -> int:
        """Return how many columns a solver may copy. One that gains more is more generous."""
        stored = max((array.size for array in _floating_arrays(self)), default=0)
        return generosity * max(self.cheap_block, 4 * stored) // len(self)

    def only(self, columns: CoefMask, origin: Coefs) -> tuple["Design", Coefs]:
        """Return a design and an origin that are right in these columns, and may be quicker."""
        return self, origin

    def robust_origin(self, share: Rows) -> Coefs:
        """Return a value in the bulk of each column: the median of three rows of positive weight.

        Unlike the mean it needs no pass over X, survives a wild row, and is exact for a constant.
        """
        running = running_count(share > 0)
        rows = together(*(total(4 * running <= quarter * running[-1]) for quarter in (1, 2, 3)))
        a, b, c = (self.rows(row.astype(jnp.uint32)) for row in rows)
        return jnp.clip(a, jnp.minimum(b, c), jnp.maximum(b, c))

    def _by_tiles(self, function: Callable[[Matrix, UInt32[Array, " k"]], T]) -> T:
        """Join the results of `function(columns, their positions)` for a few columns at a time."""

        def in_tiles(entries: int) -> T:
            width = max(entries // len(self), 1)
            return over_batches(lambda at: function(self.columns(at), at), self.shape[1], width)

        wide = self.accelerator_tile if shared_mesh(self) is None else self.cpu_tile
        return by_platform(cpu=lambda: in_tiles(self.cpu_tile), default=lambda: in_tiles(wide))

    def by_columns(self, describe: Callable[[Lists, ListWeights], T], weights: Rows) -> T:
        """Apply `describe` to the columns as weighted lists."""
        return self._by_tiles(lambda tile, _: describe(tile.T, ListWeights(weights)))

    def column_sums(
        self, weights: Rows, functions: Callable[..., list[Array]], *per_column: Coefs
    ) -> tuple[Coefs, ...]:
        """Return the weighted column sums of several functions like that of `mapped`, in one pass.

        The mapped entries are not stored, and the sums have no derivatives.
        """
        return self._by_tiles(
            lambda tile, at: Dense(tile).column_sums(weights, functions, *take(per_column, at))
        )

    def norms(self, origin: Coefs, share: Rows, centred: bool) -> Coefs:
        """Return each column's `deviation`. If `centred`, that of a constant is exactly zero."""
        mean, square = self.column_sums(share, lambda x, o: [x - o, (x - o) ** 2], origin)
        return deviation(mean, square, centred)

    def moments(self, weights: Rows) -> tuple[Coefs, ...]:
        """Return the weighted sums of each column and of its squares."""
        if not self.matrix_free:
            return self.column_sums(weights, lambda x: [x, x * x])
        mean, variance = self.estimates(divide(weights, whole := jnp.sum(weights)))
        return whole * mean, whole * (variance + mean * mean)

    def estimates(self, share: Rows) -> tuple[Coefs, Coefs]:
        """Return the columns' means and rough variances, which are zero for the constant ones."""
        raise NotImplementedError(f"{type(self).__name__} is not matrix-free")

    def mapped(self, function: Callable[..., Array], *per_column: Coefs) -> "Design":
        """Return the design with entries `function(X[i, j], *(v[j] for v in per_column))`."""
        return Dense(function(self.dense, *take(per_column, None)))

    def row_sums(self, function: Callable[..., Array], *per_column: Coefs) -> Rows:
        """Return the row sums of `mapped`. They have no derivatives."""
        (n, p), dtype = self.shape, self._dtype
        width = min(max(self.cpu_tile // n, 1), p)

        def add_tile(sums: Rows, first: Array) -> tuple[Rows, None]:
            at = first + lax.iota(jnp.uint32, width)
            entries = function(self.columns(at), *take(per_column, at[None])).astype(dtype)
            return sums + jnp.sum(jnp.where(at[None] < p, entries, 0), axis=1), None

        firsts = width * lax.iota(jnp.uint32, -(-p // width))
        return lax.scan(add_tile, varying(jnp.zeros(n, dtype)), firsts)[0]

    def rescaled(self, weights: Rows, origin: Coefs, scale: Coefs | None = None) -> "Design":
        """Return (X − origin) / scale. Its rows of weight zero hold nothing of X."""
        scale = jnp.ones_like(origin) if scale is None else scale
        return _Rescaled(CentredDesign(self, origin, weights), scale)

    def with_values(self, convert: Callable[[Any, Any], Any]) -> "Design":
        """Replace each floating array by `convert(values, of_rows)`.

        `of_rows` turns one flag for each row into one for each value. By default it flags none.
        """
        floating, rest = eqx.partition(self, eqx.is_inexact_array)
        return eqx.combine(jax.tree.map(lambda v: convert(v, lambda _: False), floating), rest)

    def shifted(self, shift: Callable[[Any], tuple[Any, T]]) -> tuple["Design", T | None]:
        """Return X less the origin that `shift` takes out of a matrix, and that origin if any."""
        return self, None

    def padded(self, shape: Shape, dtype: np.dtype) -> "Design":
        """Return X in this precision, with zeros added on the host to give it this shape."""
        raise NotImplementedError(f"{type(self).__name__} cannot be padded")

    def check_finite(self) -> None:
        """Raise an error if X holds a NaN or an infinity, and name its place if that is known."""
        for values in on_host(_floating_arrays(self)):
            for value in values[~np.isfinite(values)][:1]:
                raise ValueError(f"X must be finite, but one of its arrays holds {value}")


class _Rescaled(Design):
    """A design that is centred and scaled in each product."""

    centred: "CentredDesign"
    scale: Coefs

    @property
    def shape(self) -> tuple[int, ...]:
        return self.centred.X.shape

    @property
    def matrix_free(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.centred.X.matrix_free

    @property
    def _dtype(self) -> np.dtype:
        return self.scale.dtype

    def norms(self, origin: Coefs, share: Rows, centred: bool) -> Coefs:
        X, shift, _ = self.centred
        return X.norms(shift + origin * self.scale, share, centred) / self.scale

    def estimates(self, share: Rows) -> tuple[Coefs, Coefs]:
        mean, variance = self.centred.X.estimates(share)
        centred = mean - self.centred.origin
        centred = jnp.where(jnp.abs(centred) <= rounding(jnp.abs(mean), Ulps.sum), 0, centred)
        return centred / self.scale, variance / self.scale**2

    def times(self, coef: Float[Array, "*b p"]) -> Float[Array, "*b n"]:
        return self.centred.times(coef / jnp.broadcast_to(self.scale, coef.shape))

    def correlate(self, rows: Float[Array, "*b n"]) -> Float[Array, "*b p"]:
        products = self.centred.correlate(jnp.where(self.centred.share > 0, rows, 0))
        return products / jnp.broadcast_to(self.scale, products.shape)


class Dense(Design):
    """An array. Only `solve_model` gives it other than two axes."""

    matrix: Any

    sparse: ClassVar[bool] = False
    paddable: ClassVar[bool] = True
    least_block: ClassVar[int] = 64
    """A block has at least this many rows, so that the sums of all blocks take little memory."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    @property
    def dense(self) -> Matrix:
        return self.matrix

    def times(self, coef: Float[Array, "*b p"]) -> Float[Array, "*b n"]:
        return replicated(plain_dot(self.matrix, replicated(coef).T).T)

    def correlate(self, rows: Float[Array, "*b n"]) -> Float[Array, "*b p"]:
        return replicated(dot(rows, self.matrix))

    def centred_times(self, origin: Coefs, coef: Coefs) -> Rows:
        return fused_sums((self.matrix - origin[None]) * replicated(coef)[None], 1)

    def _column_totals(
        self, terms: Callable[[Matrix, Float[Array, "n 1"]], list[Array]], rows: Rows
    ) -> tuple[Coefs, ...]:
        """Sum the columns of each of `terms(X, rows)`, without storing those.

        A CPU would go down one column after another, so it takes a large X in blocks of rows.
        """

        def at_once() -> Float[Array, "m p"]:
            first, *others = terms(self.matrix, rows[:, None])
            if not others:
                return fused_sums(first, 0)[None]
            return jnp.stack(replicated(together(*map(total, (first, *others)), axis=0)))

        def of_block(first: Count | int, length: int) -> Float[Array, "m p"]:
            parts = self.matrix, rows[:, None]
            block = (lax.dynamic_slice_in_dim(part, first, length) for part in parts)
            return jnp.stack([dot(jnp.ones(length, rows.dtype), term) for term in terms(*block)])

        n, p = self.shape
        height = max(self.cpu_tile // (4 * p), self.least_block)
        if n < 4 * height or shared_mesh(self) is not None:
            return tuple(at_once())
        return tuple(by_platform(cpu=lambda: sum_of_blocks(of_block, n, height), default=at_once))

    def centred_correlate(self, origin: Coefs, rows: Rows) -> Coefs:
        return self._column_totals(lambda X, rows: [(X - origin[None]) * rows], rows)[0]

    def columns(self, index: UInt32[Array, " k"]) -> Float[Array, "n k"]:
        return gather_columns(self.matrix, index)

    def rows(self, index: UInt32[Array, "*c"]) -> Float[Array, "*c p"]:
        return replicated(self.matrix[index])

    def entries(self, rows: Array, columns: Array) -> Float[Array, "c k"]:
        if shared_mesh(self) is None:
            return self.matrix[rows[:, None], columns]
        return gather_columns(self.matrix[rows], columns)

    def most_dense_columns(self, generosity: int) -> int:
        return self.shape[1]

    def column_sums(
        self, weights: Rows, functions: Callable[..., list[Array]], *per_column: Coefs
    ) -> tuple[Coefs, ...]:
        def terms(X: Matrix, weights: Array) -> list[Array]:
            entries = functions(X, *take(per_column, None))
            return [weights * values.astype(weights.dtype) for values in entries]

        return self._column_totals(terms, weights)

    def norms(self, origin: Coefs, share: Rows, centred: bool) -> Coefs:
        def terms(X: Matrix, share: Array) -> list[Array]:
            # The weight comes first, so that a huge entry in a row of weight zero cannot overflow.
            weighted = share * (X - origin[None])
            return [weighted, weighted * (X - origin[None])]

        mean, square = self._column_totals(terms, share)
        return deviation(mean, square, centred)

    def row_sums(self, function: Callable[..., Array], *per_column: Coefs) -> Rows:
        return fused_sums(function(self.matrix, *take(per_column, None)), 1)

    def rescaled(self, weights: Rows, origin: Coefs, scale: Coefs | None = None) -> Design:
        # A row of weight zero is multiplied by zero and not replaced, so that a NaN still shows.
        X = (weights > 0)[:, None].astype(self.matrix.dtype) * (self.matrix - origin[None])
        return Dense(X if scale is None else X / scale[None])

    def with_values(self, convert: Callable[[Any, Any], Any]) -> Design:
        X = self.matrix
        return Dense(convert(X, lambda rows: rows.reshape(-1, *[1] * (X.ndim - 1))))

    def shifted(self, shift: Callable[[Any], tuple[Any, T]]) -> tuple[Design, T]:
        values, origin = shift(self.matrix)
        return Dense(values), origin

    def padded(self, shape: Shape, dtype: np.dtype) -> Design:
        return Dense(extended(self.matrix, shape[: self.matrix.ndim], 0, dtype))

    def check_finite(self) -> None:
        X = self.matrix
        if isinstance(X, np.ndarray):
            row, column = np.unravel_index(np.argmin(np.isfinite(X)), X.shape)
            require_finite(row, column, X[row, column])
        else:  # The search runs on the devices, so that X is not fetched from them.
            require_finite(*on_host(_first_fault(X)))


class Identity(Design):
    """The n × n identity, for which users pass `X=None`. It refuses to list its entries."""

    n: int = eqx.field(static=True)

    identity: ClassVar[bool] = True
    sparse: ClassVar[bool] = False
    paddable: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

    @property
    def dense(self) -> Matrix:
        refuse_identity()

    def _unit_products(self, product: LinearMap, index: Array, size: int) -> Array:
        refuse_identity()

    def times(self, coef: Float[Array, "*b p"]) -> Float[Array, "*b n"]:
        return coef

    def correlate(self, rows: Float[Array, "*b n"]) -> Float[Array, "*b p"]:
        return rows

    def most_dense_columns(self, generosity: int) -> int:
        return self.n

    def robust_origin(self, share: Rows) -> Coefs:
        return jnp.zeros_like(share)

    def rescaled(self, weights: Rows, origin: Coefs, scale: Coefs | None = None) -> Design:
        return self

    def padded(self, shape: Shape, dtype: np.dtype) -> Design:
        return Identity(shape[0])


def leverage_shares(X: Design, share: Rows) -> Rows:
    """Return each row's part of the columns' variation. They sum to 1, unless no column varies."""
    origin = X.robust_origin(share)
    norm = X.norms(origin, share, False)
    leverage = X.row_sums(lambda x, origin, norm: divide(x - origin, norm) ** 2, origin, norm)
    leverage = jnp.where(share > 0, share * jnp.nan_to_num(leverage), 0)
    return divide(leverage, jnp.sum(leverage))


def loop_bound(origin: Coefs, state: Array) -> Coefs:
    """Make `origin` depend on a loop's state, so that XLA does not store X − origin."""
    return replicated(origin + 0 * state[0].astype(origin.dtype))


class CentredDesign(NamedTuple):
    """X − origin, with zeros in the rows of weight zero. It is centred after each product."""

    X: Design
    origin: Coefs
    share: Rows

    def take(self, values: Coefs) -> Coefs:
        """Return all values, since as a working set this holds all columns."""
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
        """Like `times`, but centre the columns first, which is slower and keeps more digits."""
        fitted = self.X.centred_times(loop_bound(self.origin, coef), coef)
        return jnp.where(self.share > 0, fitted, 0)

    def centred_correlate(self, rows: Rows) -> Coefs:
        """Like `correlate`, but centre the columns first."""
        return self.X.centred_correlate(loop_bound(self.origin, rows), rows)

    def norms(self, centred: bool) -> Coefs:
        """Return the columns' standard deviations or, if not `centred`, their root mean squares."""
        return self.X.norms(self.origin, self.share, centred)
