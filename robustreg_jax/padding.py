"""Outside a trace, pad the data to their bucket, and cut the results back.

Rows of weight zero and columns of zeros change no result. All of it is done on the host, where it
compiles nothing.
"""

import math
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import KeyPath

from .arrays import AnyArray, host_array
from .backend.compiler import is_placed
from .buckets import Shape, count_bucket
from .inputs import Data, cast, cast_data, castable
from .linalg.columns import Identity
from .linalg.devices import shared_mesh

T = TypeVar("T")

_MOST_COPIED = 2**20  # In entries. A larger X that is on its device already keeps its shape.
_ALIGNMENT = 64  # In bytes. JAX's CPU backend takes over such a buffer without copying it.
_ROW_FIELDS = {"row_weights", "dual", "outliers", "mu", "labels", "_centres", "_offsets"}
_COLUMN_FIELDS = {"coef", "x_scale", "_origin", "factor"}


def can_pad(data: Data) -> bool:
    """Not on a mesh, and not if that would take a second copy of a large X."""
    arrays = [leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array)]
    spread = shared_mesh(data) is not None or any(len(a.devices()) > 1 for a in arrays)
    return not spread and not (isinstance(data.X, jax.Array) and data.X.size > _MOST_COPIED)


def extended(
    values: AnyArray, shape: tuple[int, ...], fill: Any = 0, dtype: np.dtype | None = None
) -> np.ndarray:
    """With `fill` added at the end of the leading axes, to give them this shape, in one copy."""
    values = host_array(values)
    shape, dtype = shape + values.shape[len(shape) :], values.dtype if dtype is None else dtype
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    padded = memory[first : first + size].view(dtype).reshape(shape)
    with np.errstate(over="ignore"):  # An overflow becomes an infinity, which is reported.
        padded[tuple(map(slice, values.shape))] = values
    for axis, length in enumerate(values.shape):
        padded[(*[slice(None)] * axis, slice(length, None))] = fill
    return padded


def shortened(values: T, *shape: int) -> T:
    """Each array with its leading axes cut to this shape, on the device where it was."""
    return jax.tree.map(lambda leaf: _part(leaf, tuple(map(slice, shape))), values)


def _part(values: AnyArray, index: tuple[Any, ...]) -> AnyArray:
    """An array is only ever cut if it was padded, and so it is then no tracer."""
    if np.broadcast_to(0, values.shape)[index].shape == values.shape:
        return values
    part = host_array(values)[index].copy()
    if isinstance(values, np.ndarray):
        return part
    return jax.device_put(part, values.sharding if is_placed(values) else None)


class Padding(NamedTuple):
    """The shape of the user's X, and the one that the solver gets."""

    given: Shape
    shape: Shape
    active: bool
    """Whether folds and grids are padded too. If not, the two shapes are equal."""

    @staticmethod
    def none(shape: Any) -> "Padding":
        shape = (*shape, 1)[:2]  # A model's rows may be single numbers.
        return Padding(shape, shape, False)

    def data(self, data: Data, dtype: np.dtype) -> Data:
        """Cast, padded and sent to the device once, for all the programs of a call."""
        if not self.active:
            return cast_data(data, dtype)
        place = next((a.sharding for a in jax.tree.leaves(data) if is_placed(a)), None)
        X, y, weights = castable(jax.tree.map(host_array, data), dtype)
        X = Identity(self.shape[0]) if isinstance(X, Identity) else self.design(X, dtype)
        padded = Data(X, *cast((self.rows(y, y[-1]), self.rows(weights)), dtype))  # pyright: ignore[reportArgumentType]
        return jax.device_put(padded, place, may_alias=True)

    def design(self, X: Any, dtype: np.dtype | None = None) -> Any:
        """X, padded."""
        return extended(X, self.shape[: X.ndim], 0, dtype) if self.active else X

    def rows(self, values: Any, fill: Any = 0) -> Any:
        """A vector with one entry for each row, padded."""
        return extended(values, self.shape[:1], fill) if self.active else values

    def columns(self, values: Any, fill: Any = 0) -> Any:
        """A vector with one entry for each column, padded."""
        return extended(values, self.shape[1:], fill) if self.active else values

    def length(self, count: int, least: int) -> int:
        """What a number of folds or of λ is padded to."""
        return count_bucket(count, least, self.shape[0]) if self.active else count

    def cropped(self, result: T) -> T:
        """The result for the data as they were given."""
        n, p = self.given

        def crop(path: KeyPath, leaf: Any) -> Any:
            names = set(jax.tree_util.keystr(path, simple=True, separator=".").split("."))
            if not leaf.ndim or "_arrays" in names:  # Those are a model's own.
                return leaf
            if names & _ROW_FIELDS:
                return _part(leaf, (..., slice(n)))
            if names & _COLUMN_FIELDS or "gaps" in names:
                return _part(leaf, (..., slice(p - ("gaps" in names))))
            return leaf

        return result if self.given == self.shape else jax.tree.map_with_path(crop, result)
