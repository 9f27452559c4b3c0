"""The categorical and text columns of a data frame, as one column of 0 and 1 for each level.

The most frequent level is the reference, and has no column. So the columns and the intercept are
independent, and a penalty shrinks the rarer levels towards the usual one.
"""

import re
from collections import Counter
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .frames import Labels, column_labels, column_values, few_listed, frame_columns, matched_columns

_MOST_LEVELS = 0.5  # Of the rows. With more, most levels have one row and predict nothing.
_CATEGORICAL = re.compile("categor|enum|dictionary", re.IGNORECASE)


def _entries(label: Hashable, column: Any) -> list[Any]:
    entries = column.to_pylist() if hasattr(column, "to_pylist") else column.to_list()
    missing = (
        np.asarray(column.isna()) if hasattr(column, "isna") else [own is None for own in entries]
    )
    for row in np.flatnonzero(missing)[:1]:
        raise ValueError(
            f"column {label!r} of X has a missing value in row {row}: fill it, or make it a level"
        )
    return entries


def _has_levels(column: Any) -> bool:
    """Text that is all numbers counts as numbers."""
    if _CATEGORICAL.match(str(getattr(column, "dtype", getattr(column, "type", "")))):
        return True
    values = np.asarray(column)
    words = (
        [own for own in values.tolist() if isinstance(own, str)]
        if values.dtype.kind in "OUT"
        else []
    )
    try:
        np.array(words, object).astype(float)
    except ValueError:
        return True
    return False


def _levels(label: Hashable, column: Any) -> Labels:
    """The reference first, and then the others in their order."""
    counts = Counter(_entries(label, column))
    if len(counts) > max(_MOST_LEVELS * len(column), 2):
        raise ValueError(
            f"column {label!r} of X has {len(counts)} levels in {len(column)} rows, "
            "as names or dates would: drop it, merge its levels or turn it into numbers"
        )
    levels = sorted(counts, key=lambda level: (type(level).__name__, level))
    reference = max(levels, key=counts.__getitem__)
    return reference, *(level for level in levels if level != reference)


def coded_columns(X: Any) -> list[Hashable]:
    """The names of a frame's categorical columns, which read as numbers if their levels are."""
    labels, kinds = column_labels(X), getattr(X, "dtypes", ())
    kinds = [kinds] if hasattr(kinds, "kind") else kinds  # A series has one.
    coded = {kind for kind in set(kinds) if _CATEGORICAL.match(str(kind))}
    return [label for label, kind in zip(labels or (), kinds, strict=False) if kind in coded]


class Encoding(NamedTuple):
    """For each column of a frame its levels, or `None` if it holds numbers."""

    columns: Labels
    levels: tuple[Labels | None, ...]
    complete: int | None
    """Without an intercept, the column whose reference stands in for it."""

    @staticmethod
    def of(X: Any, intercept: bool) -> "Encoding | None":
        """`None` unless X is a frame with a column that has levels."""
        if (labels := column_labels(X)) is None or isinstance(X, Encoded) or not X.shape[0]:
            return None
        columns = zip(labels, frame_columns(X), strict=True)
        levels = tuple(_levels(label, own) if _has_levels(own) else None for label, own in columns)
        first = next((j for j, own in enumerate(levels) if own), None)
        return None if first is None else Encoding(labels, levels, None if intercept else first)

    def _kept(self, j: int) -> Labels:
        levels = self.levels[j]
        return (None,) if levels is None else levels[j != self.complete :]

    @property
    def sources(self) -> np.ndarray:
        """For each encoded column, the position of the one that it comes from."""
        return np.array([j for j in range(len(self.columns)) for _ in self._kept(j)], int)

    @property
    def is_level(self) -> np.ndarray:
        """For each encoded column, whether it stands for a level."""
        return np.array([levels is not None for levels in self.levels])[self.sources]

    @property
    def labels(self) -> Labels:
        return tuple(
            label if self.levels[j] is None else f"{label}[{level}]"
            for j, label in enumerate(self.columns)
            for level in self._kept(j)
        )

    @property
    def references(self) -> list[str]:
        own = enumerate(zip(self.columns, self.levels, strict=True))
        return [
            f"{label}[{levels[0]}]" for j, (label, levels) in own if levels and j != self.complete
        ]

    def _encoded(self, j: int, column: Any) -> np.ndarray:
        label, levels = self.columns[j], self.levels[j]
        if levels is None:
            values = np.asarray(column)
            return (
                values
                if values.dtype.kind in "biuf"
                else column_values(f"column {label!r} of X", column)
            )[:, None]
        codes, entries = {level: code for code, level in enumerate(levels)}, _entries(label, column)
        if unseen := [level for level in dict.fromkeys(entries) if level not in codes]:
            raise ValueError(
                f"column {label!r} of X has levels that the fit has not seen: {few_listed(unseen)}"
            )
        return np.array([codes[level] for level in entries])[:, None] == np.arange(
            int(j != self.complete), len(levels)
        )

    def encoded(self, X: Any) -> Any:
        """A frame with the columns of the fit as numbers. Anything else is taken to be encoded."""
        if column_labels(X) in (None, self.labels) and not hasattr(X, "to_frame"):
            return X
        columns = frame_columns(matched_columns(X, self.columns))
        if len(columns) != len(self.columns):
            raise ValueError(
                f"X must have {len(self.columns)} columns, as in the fit, but has {len(columns)}"
            )
        parts = [self._encoded(j, column) for j, column in enumerate(columns)]
        floats = [part.dtype for part in parts if part.dtype.kind == "f"]
        return Encoded(np.hstack(parts, dtype=np.result_type(np.float32, *floats or [float])), self)


class Encoded:
    """A frame of numbers that knows where its columns came from."""

    def __init__(self, values: np.ndarray, encoding: Encoding) -> None:
        self.values, self.encoding = values, encoding
        self.shape, self.columns = values.shape, encoding.labels

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.values, dtype)
