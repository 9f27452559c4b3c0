"""Bring data to one of a few shapes, so that similar problems share one compiled program."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Shaped

from .arrays import one_per_row
from .inputs import on_host, raise_unless
from .penalties import Penalty
from .solution import fields_of
from .terms import nonnegative

_SMALL = 384, 32  # All problems within this shape share it. A solve there takes milliseconds.
_ROW_BITS = 3  # Of a padded row count. That adds at most a quarter.
_ROW_FIELDS = "row_weights", "dual", "outliers", "mu", "labels", "_centres", "_offsets"
_COLUMN_FIELDS = "coef", "x_scale", "_origin"


def sample_weights(given: Any, n: int) -> Float[np.ndarray, " n"]:
    """The checked weights, by the name that scikit-learn has for them."""
    if given is None:
        return np.ones(n)
    weights = np.asarray(one_per_row("sample_weight", given, n), float)
    raise_unless([nonnegative("sample_weight", weights)])
    if not weights.any():
        raise ValueError("sample_weight must not be all zero")
    return weights


class Padded(NamedTuple):
    """The data with weightless rows and zero columns added, which change no result."""

    X: Float[np.ndarray, "rows columns"]
    weights: Float[np.ndarray, " rows"]
    n: int
    p: int

    @staticmethod
    def of(X: Float[np.ndarray, "n p"], sample_weight: Any, penalty: Any) -> "Padded":
        (n, p), weights = X.shape, sample_weights(sample_weight, len(X))
        step = 1 << max(n.bit_length() - _ROW_BITS, 0)
        rows, columns = -(-n // step) * step, p
        if n <= _SMALL[0] and p <= _SMALL[1]:
            alike = penalty is None or (isinstance(penalty, Penalty) and not penalty.factor.ndim)
            rows, columns = _SMALL[0], _SMALL[1] if alike else p
        padded = np.pad(X, [(0, rows - n), (0, columns - p)])
        return Padded(padded, np.pad(weights, (0, rows - n)), n, p)

    def rows(self, values: Shaped[np.ndarray, "*b n"]) -> Shaped[np.ndarray, "*b rows"]:
        """One value for each row, the last being repeated."""
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, len(self.X) - self.n)], "edge")

    def cropped(self, result: Any) -> Any:
        """The result for the data as they were given, in NumPy arrays."""
        sizes: dict[str, int] = dict.fromkeys(_ROW_FIELDS, self.n)
        sizes.update(dict.fromkeys(_COLUMN_FIELDS, self.p))
        result = on_host(result)
        own = {
            name: jax.tree.map(lambda leaf, name=name: leaf[: sizes[name]].copy(), value)
            for name, value in fields_of(result).items()
            if name in sizes
        }
        return replace(result, **own)
