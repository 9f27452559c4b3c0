"""Outside a trace, pad the data to their bucket, and cut the results back.

Rows of weight zero and columns of zeros change no result. All of it is done on the host, where it
compiles nothing.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import KeyPath

from ..backend.arrays import AnyArray, cast, extended, host_array, placement
from ..backend.sharding import shared_mesh
from .buckets import Shape, count_bucket
from .data import Data

T = TypeVar("T")

_MOST_COPIED = 2**20  # In entries. A larger X that is on its device already keeps its shape.
_ROW_FIELDS = {"row_weights", "dual", "outliers", "mu", "labels", "_centres", "_offsets"}
_ROW_FIELDS |= {"_reasons"}
_COLUMN_FIELDS = {"coef", "x_scale", "_origin", "factor", "frequency", "selected"}
_COLUMN_FIELDS |= {"groups", "counts"}
_COLUMN_FIELDS |= {"estimate", "std_error", "lower", "upper", "p_value"}


def can_pad(data: Data) -> bool:
    """Not on a mesh, and not if that would take a second copy of a large X."""
    arrays = [leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array)]
    spread = shared_mesh(data) is not None or any(len(a.devices()) > 1 for a in arrays)
    return not spread and not (
        any(isinstance(X, jax.Array) and X.size > _MOST_COPIED for X in jax.tree.leaves(data.X))
    )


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
    return jax.device_put(part, placement(values))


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
            return data.in_precision(dtype)
        place = placement(data)
        X, y, weights, offset = jax.tree.map(host_array, data).castable(dtype)
        rows = self.rows(y, y[-1]), self.rows(weights), jax.tree.map(self.rows, offset)
        padded = Data(X.padded(self.shape, dtype), *cast(rows, dtype))
        return jax.device_put(padded, place, may_alias=True)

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
