"""X, y and the weights as `Data`: their shapes, their precision, and the padding that they get.

Shapes and types are known while tracing, so mistakes in them always raise. Outside a trace the data
are padded to their bucket with rows of weight zero and columns of zeros, which change no result.
That is done on the host, where it compiles nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.tree_util import KeyPath
from jaxtyping import Float

from ..backend.arrays import (
    AnyArray,
    cast,
    device_array,
    extended,
    host_array,
    is_traced,
    on_host,
    placement,
)
from ..backend.control_flow import take
from ..backend.devices import shared_mesh
from ..terms import declared
from .buckets import Shape, count_bucket
from .design import Dense, Design
from .frames import numeric
from .operator import is_operator, read_operator
from .sparse import is_sparse, read_sparse

_SAMPLE_ROWS = 101  # Enough for a median within the bulk, which is all that the shift needs.
_PROBED_ROWS = 13  # So many show whether a column needs a shift at all.
_FAR = 32  # It does if it lies this many interquartile ranges from zero.
T = TypeVar("T")

_MOST_COPIED = 2**20  # In entries. A larger X that is on its device already keeps its shape.


def scalar(name: str, value: Any) -> AnyArray:
    """Read a single number."""
    if (array := numeric(name, value)).ndim:
        raise ValueError(f"{name} must be a scalar, but has shape {array.shape}")
    return array


def one_per_row(name: str, value: Any, n: int, many: bool = False) -> AnyArray:
    """Read a vector of n numbers. A column is taken as one. With `many`, a matrix may have more."""
    array = numeric(name, value)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array.squeeze(1)
    if array.ndim != 1 and not (many and array.ndim == 2 and array.shape[1]):
        raise ValueError(f"{name} must be a vector, but has shape {array.shape}")
    if len(array) != n:
        raise ValueError(f"{name} has {len(array)} entries, but X has {n} rows")
    return array


class Shift(NamedTuple):
    """An origin as the sum of two floats, which together hold a float64 in float32."""

    high: Float[AnyArray, "*shape"]
    low: Float[AnyArray, "*shape"]

    @staticmethod
    def none(shape: Any, dtype: np.dtype) -> "Shift":
        return Shift(np.zeros(shape, dtype), np.zeros(shape, dtype))

    def remove(self, values: AnyArray) -> AnyArray:
        """Subtract the origin. Where both are on the host, that is done there, before any cast."""
        if isinstance(values, np.ndarray) and not is_traced(self):
            return values - sum(host_array(part).astype(float) for part in self)
        values = device_array(values, jnp.result_type(self.high))
        rank = max(values.ndim, self.high.ndim)
        values, high, low = (lax.broadcast_to_rank(device_array(a), rank) for a in (values, *self))
        return values - high - low


def read_offset(offset: Any, n: int, many: bool = False) -> AnyArray | None:
    """Read the offset of n rows. A single number stands for all of them."""
    if offset is None:
        return None
    values = numeric("offset", offset)
    if not values.ndim:
        values = (np if isinstance(values, np.ndarray) else jnp).broadcast_to(values, n)
    return one_per_row("offset", values, n, many)


def read_design(X: Any, any_rows: bool = False) -> Design:
    """Read a dense or sparse matrix, or an operator. With `any_rows`, a row may have any shape."""
    if isinstance(X, Design):
        return X
    if is_operator(X):
        return read_operator(X)
    if is_sparse(X) and not any_rows:
        return read_sparse(X)
    X = numeric("X", X)
    X = X.reshape(-1, 1) if X.ndim == 1 and not any_rows else X
    if any_rows and (X.ndim == 0 or X.size == 0):
        raise ValueError(f"X must hold a row for each response, but has shape {X.shape}")
    if X.ndim != 2 and not any_rows:
        raise ValueError(f"X must be a matrix, but has shape {X.shape}")
    if 0 in X.shape:
        raise ValueError(f"X has no {'columns' if len(X) else 'rows'}: its shape is {X.shape}")
    return Dense(X)


def _sample(weights: AnyArray, count: int) -> np.ndarray:
    """Return at most so many evenly spaced rows, which have weight as far as that is known."""
    rows = np.arange(len(weights))
    if not isinstance(weights, Tracer) and host_array(weights).any():
        rows = np.flatnonzero(host_array(weights))
    return rows[:: -(-len(rows) // count)]


def _shifted(values: AnyArray, weights: AnyArray, dtype: np.dtype) -> tuple[AnyArray, Shift]:
    """Take a rough median out of each column, if a cast to `dtype` would lose digits."""
    if not isinstance(values, np.ndarray) or np.can_cast(values.dtype, dtype):
        return values, Shift.none(values.shape[1:], dtype)
    with np.errstate(all="ignore"):  # What is not finite is reported later, by its position.
        origin = np.median(values[_sample(weights, _SAMPLE_ROWS)], axis=0)
        high = origin.astype(dtype)
        shift = Shift(high, (origin - high).astype(dtype))
        return shift.remove(values), shift


class Data(NamedTuple):
    """X, y, the weights and any offset, as arrays of the right shapes."""

    X: Design
    y: AnyArray
    weights: AnyArray
    offset: AnyArray | None = None

    @property
    def dtype(self) -> np.dtype:
        """The precision to work in: the widest of X and y that JAX allows, and at least float32."""
        if self.X.fixed_dtype is not None:
            return self.X.fixed_dtype
        floats = [a for a in jax.tree.leaves(self[:2]) if jnp.issubdtype(a.dtype, jnp.floating)]
        single = floats and max(a.dtype.itemsize for a in floats) <= 4
        return jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64)

    def is_far_from_zero(self) -> bool:
        """Whether the cast would take digits from X or y that taking out an origin would save."""
        rows = _sample(self.weights, _PROBED_ROWS)

        def is_far(values: Any) -> bool:
            if not isinstance(values, np.ndarray) or np.can_cast(values.dtype, self.dtype):
                return False
            sample, quarter = np.sort(values[rows], axis=0), len(rows) // 4
            low, high = sample[quarter].astype(float), sample[-1 - quarter].astype(float)
            with np.errstate(all="ignore"):  # What is not finite is reported later.
                is_rounded = np.any(sample.astype(self.dtype) != sample, axis=0)
                return bool(np.any(is_rounded & (abs(low) > _FAR * (high - low)) & (high > low)))

        return isinstance(self.X, Dense) and (is_far(self.X.matrix) or is_far(self.y))

    def centred_x(self) -> tuple[Design, Shift | None]:
        """Return X less a rough origin, which keeps a cast from losing digits, as of timestamps."""
        return self.X.shifted(lambda values: _shifted(values, self.weights, self.dtype))

    def centred_y(self) -> tuple[AnyArray, Shift]:
        """Return y less its offset and a rough origin, for the same reason."""
        return _shifted(self.without_offset().y, self.weights, self.dtype)

    def less_origins(self, x_shift: Shift, y_shift: Shift) -> "Data":
        """Take out the origins of other data, which may have had columns added as padding."""
        x_shift = take(x_shift, slice(self.X.shape[1]))
        return self._replace(X=Dense(x_shift.remove(self.X.dense)), y=y_shift.remove(self.y))

    def without_offset(self) -> "Data":
        """Take the offset from y, which is all that it means to a loss of the residuals."""
        if self.offset is None:
            return self
        y, offset = self.y, self.offset[(..., *[None] * (self.y.ndim - self.offset.ndim))]
        if is_traced((y, offset)):
            return self._replace(y=jnp.subtract(*cast((y, offset), self.dtype)), offset=None)
        return self._replace(y=np.subtract(*on_host((y, offset)), dtype=float), offset=None)

    def weighted_rows(self) -> int:
        """Count the rows that have weight. If the weights are traced, every row counts."""
        weights = np.ones(len(self.y)) if is_traced(self.weights) else on_host(self.weights)
        return int(np.count_nonzero(weights))

    def castable(self, dtype: np.dtype) -> "Data":
        """Prepare for a cast. Rows of weight zero may hold values that do not fit the precision."""
        weights = self.weights

        def emptied(values: Any, of_rows: Callable[[Any], Any] = np.asarray) -> Any:
            if not isinstance(values, np.ndarray) or values.dtype.itemsize <= dtype.itemsize:
                return values
            if isinstance(weights, Tracer) or host_array(weights).all():
                return values
            return np.where(of_rows(host_array(weights) == 0) & np.isfinite(values), 0, values)

        data = Data(self.X.with_values(emptied), emptied(self.y), weights, emptied(self.offset))
        if isinstance(weights, np.ndarray) and 0 < weights.sum() < np.count_nonzero(weights):
            return data._replace(weights=weights / weights.sum())  # Tiny ones would not survive.
        return data

    def in_precision(self, dtype: np.dtype) -> "Data":
        data = self.castable(dtype)
        X = data.X.with_values(lambda values, _: cast(values, dtype))
        return Data(X, *cast((data.y, data.weights, data.offset), dtype))


def can_pad(data: Data) -> bool:
    """Whether the data may be padded: not on a mesh, nor if that takes a copy of a large X."""
    arrays = [leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array)]
    is_spread = shared_mesh(data) is not None or any(len(a.devices()) > 1 for a in arrays)
    on_device = [leaf for leaf in jax.tree.leaves(data.X) if isinstance(leaf, jax.Array)]
    is_large = any(leaf.size > _MOST_COPIED for leaf in on_device)
    return data.X.paddable and not is_spread and not is_large


def shortened(values: T, *shape: int) -> T:
    """Cut the leading axes of each array to this shape, and leave it on its device."""
    return jax.tree.map(lambda leaf: _part(leaf, tuple(map(slice, shape))), values)


def _part(values: AnyArray, index: tuple[Any, ...]) -> AnyArray:
    """Index an array on the host. One that needs cutting was padded, and so is no tracer."""
    if np.broadcast_to(0, values.shape)[index].shape == values.shape:
        return values
    part = host_array(values)[index].copy()
    if isinstance(values, np.ndarray):
        return part
    return jax.device_put(part, placement(values))


class Padding(NamedTuple):
    """The shape of the user's X, and the one that the solver gets."""

    given: Shape
    shape: Shape
    active: bool
    """It says whether folds and grids are padded too. If not, the two shapes are equal."""

    @staticmethod
    def none(shape: Any) -> "Padding":
        shape = (*shape, 1)[:2]  # A model's rows may be single numbers.
        return Padding(shape, shape, False)

    def data(self, data: Data, dtype: np.dtype) -> Data:
        """Cast and pad the data, and send them to the device once for all programs of a call."""
        if not self.active:
            return data.in_precision(dtype)
        place = placement(data)
        X, y, weights, offset = jax.tree.map(host_array, data).castable(dtype)
        rows = self.rows(y, y[-1]), self.rows(weights), jax.tree.map(self.rows, offset)
        padded = Data(X.padded(self.shape, dtype), *cast(rows, dtype))
        return jax.device_put(padded, place, may_alias=True)

    def rows(self, values: Any, fill: Any = 0) -> Any:
        """Pad a vector that has one entry for each row."""
        return extended(values, self.shape[:1], fill) if self.active else values

    def columns(self, values: Any, fill: Any = 0) -> Any:
        """Pad a vector that has one entry for each column."""
        return extended(values, self.shape[1:], fill) if self.active else values

    def length(self, count: int, least: int) -> int:
        """Return the size that a number of folds or of λ is padded to."""
        return count_bucket(count, least, self.shape[0]) if self.active else count

    def cropped(self, result: T) -> T:
        """Cut the padding off each field that is declared to run along the rows or the columns."""
        n, p = self.given
        shapes = {"rows": (n,), "columns": (p,), "gaps": (p - 1,), "pairs": (p, p)}

        def crop(path: KeyPath, leaf: Any) -> Any:
            shape = shapes.get(declared(result, path).get("axis", "any"), ())
            return _part(leaf, (..., *map(slice, shape))) if leaf.ndim else leaf

        return result if self.given == self.shape else jax.tree.map_with_path(crop, result)
