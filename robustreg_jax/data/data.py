"""Turn what the user passed as X, y and the weights into `Data`. Nothing below converts them again.

Shapes and types are known while tracing, so mistakes in them always raise here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Float

from ..backend.arrays import (
    AnyArray,
    cast,
    device_array,
    host_array,
    is_traced,
    on_host,
    real_array,
)
from .design import Dense, Design, Identity
from .frames import frame_values
from .sparse import is_sparse, read_sparse

NO_RESPONSE = object()
"""In the place of y, for a function of X alone."""

_SAMPLE_ROWS = 101  # Enough for a median within the bulk, which is all that the shift needs.


def numeric(name: str, value: Any) -> AnyArray:
    """`real_array`, also of a data frame or a series."""
    return real_array(name, frame_values(name, value))


def scalar(name: str, value: Any) -> AnyArray:
    """`numeric`, for a single number."""
    if (array := numeric(name, value)).ndim:
        raise ValueError(f"{name} must be a scalar, but has shape {array.shape}")
    return array


def one_per_row(name: str, value: Any, n: int) -> AnyArray:
    """A vector of n numbers. A column is taken as one."""
    array = numeric(name, value)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array.squeeze(1)
    if array.ndim != 1:
        hint = " (use jax.vmap for several)" if array.ndim == 2 else ""
        raise ValueError(f"{name} must be a vector, but has shape {array.shape}{hint}")
    if len(array) != n:
        raise ValueError(f"{name} has {len(array)} entries, but X has {n} rows")
    return array


def read_offset(offset: Any, n: int) -> AnyArray | None:
    """One for each of n rows. A single number stands for all."""
    if offset is None:
        return None
    values = numeric("offset", offset)
    if not values.ndim:
        values = (np if isinstance(values, np.ndarray) else jnp).broadcast_to(values, n)
    return one_per_row("offset", values, n)


def is_data_set(value: Any) -> bool:
    """Whether it is (X, y), with weights and an offset or without, as opposed to a mask of rows."""
    return (
        isinstance(value, tuple | list)
        and len(value) in (2, 3, 4)
        and (is_sparse(value[0]) or np.ndim(value[0]) > 0)
    )


def prediction_rows(X: AnyArray, p: int) -> AnyArray:
    """X as a matrix of p columns. A vector is one column if p is 1, and otherwise one row."""
    if X.ndim == 1:
        X = X.reshape((-1, 1) if p == 1 else (1, -1))
    if X.ndim != 2 or X.shape[1] != p:
        raise ValueError(f"X must have {p} columns, as in the fit, but has shape {X.shape}")
    return X


class Shift(NamedTuple):
    """An origin as the sum of two floats, which together hold a float64 in float32."""

    high: Float[AnyArray, "*shape"]
    low: Float[AnyArray, "*shape"]

    def remove(self, values: AnyArray) -> AnyArray:
        """`values` less the origin: on the host, before any cast, if both are there to be read."""
        if isinstance(values, np.ndarray) and not is_traced(self):
            return values - (
                host_array(self.high).astype(float) + host_array(self.low).astype(float)
            )
        values = device_array(values, jnp.result_type(self.high))
        rank = max(values.ndim, self.high.ndim)
        values, high, low = (lax.broadcast_to_rank(device_array(a), rank) for a in (values, *self))
        return values - high - low


def _shifted(
    values: AnyArray, weights: AnyArray, dtype: np.dtype, allowed: bool
) -> tuple[AnyArray, Shift]:
    zero = np.zeros(values.shape[1:], dtype)
    if not allowed or not isinstance(values, np.ndarray) or np.can_cast(values.dtype, dtype):
        return values, Shift(zero, zero)
    rows = np.arange(len(values))
    if not isinstance(weights, Tracer) and host_array(weights).any():
        rows = np.flatnonzero(host_array(weights))
    with np.errstate(all="ignore"):  # What is not finite is reported later, by position.
        origin = np.median(values[rows[:: -(-len(rows) // _SAMPLE_ROWS)]], axis=0)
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
        floats = [a for a in jax.tree.leaves(self[:2]) if jnp.issubdtype(a.dtype, jnp.floating)]
        single = floats and max(a.dtype.itemsize for a in floats) <= 4
        return jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64)

    def shifted(
        self, in_x: bool, in_y: bool, dtype: np.dtype
    ) -> tuple["Data", Shift | None, Shift]:
        """Less a rough origin where the cast would lose digits to it, as with timestamps."""
        X, x_shift = self.X, None
        if in_x:
            X, x_shift = X.shifted(lambda values: _shifted(values, self.weights, dtype, True))
        y, y_shift = _shifted(self.y, self.weights, dtype, in_y)
        return self._replace(X=X, y=y), x_shift, y_shift

    def without_offset(self) -> "Data":
        """With the offset taken from y, which is all that it means to a loss of the residuals."""
        y, offset, dtype = self.y, self.offset, self.dtype
        if offset is None:
            return self
        if is_traced((y, offset)):
            return self._replace(y=jnp.subtract(*cast((y, offset), dtype)), offset=None)
        y = np.subtract(*on_host((y, offset)), dtype=float)
        return self._replace(y=y, offset=None)

    def castable(self, dtype: np.dtype) -> "Data":
        """Ready to be cast. Rows of weight zero may hold values that do not fit the precision."""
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

    @property
    def row_count(self) -> float:
        """How many rows the weights stand for. If they are traced, each counts once."""
        if is_traced(self.weights):
            return len(self.weights)
        weights = on_host(self.weights)
        return max(float(weights.sum()), int(np.count_nonzero(weights)))


def read_data(X: Any, y: Any, weights: Any, offset: Any = None, any_rows: bool = False) -> Data:
    """What the user passed, converted and checked for its shapes, but not yet cast.

    With `any_rows`, as for a model, a row of X may have any shape.
    """
    if X is None and not any_rows:
        y = numeric("y", y)
        if not y.size:
            raise ValueError(f"y has no entries: its shape is {y.shape}")
        design: Design = Identity(y.size)
    elif is_sparse(X) and not any_rows:
        design = read_sparse(X)
    else:
        X = numeric("X", X)
        X = X.reshape(-1, 1) if X.ndim == 1 and not any_rows else X
        if any_rows and (X.ndim == 0 or X.size == 0):
            raise ValueError(f"X must hold a row for each response, but has shape {X.shape}")
        if X.ndim != 2 and not any_rows:
            raise ValueError(f"X must be a matrix, but has shape {X.shape}")
        if 0 in X.shape:
            raise ValueError(f"X has no {'columns' if len(X) else 'rows'}: its shape is {X.shape}")
        design = Dense(X)
    n = len(design)
    weights = np.ones(n) if weights is None else one_per_row("weights", weights, n)
    y = np.zeros(n, bool) if y is NO_RESPONSE else one_per_row("y", y, n)
    return Data(design, y, weights, read_offset(offset, n))
