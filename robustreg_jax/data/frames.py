"""What a data frame, a series or a masked array knows beyond its numbers.

Column names are kept with a result and matched at `predict`. Row indexes and masks are checked
before they are lost. Frames are recognized by their attributes, so no frame library is imported.

The categorical and text columns of a data frame, as one column of 0 and 1 for each level.

The most frequent level is the reference, and has no column. So the columns and the intercept are
independent, and a penalty shrinks the rarer levels towards the usual one.
"""

import re
from collections import Counter
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Labels: TypeAlias = tuple[Hashable, ...]

_MOST_LISTED = 5
_MOST_LEVELS = 0.5  # Of the rows. With more, most levels have one row and predict nothing.
_CATEGORICAL = re.compile("categor|enum|dictionary", re.IGNORECASE)


def _is_indexed(value: Any) -> bool:
    """Whether it is a pandas frame or series. A list has an `index` too, but that is a method."""
    return hasattr(getattr(value, "index", None), "equals")


def column_labels(X: Any) -> Labels | None:
    """The names of the columns of a frame, the name of a series, or `None` for anything else."""
    labels = getattr(X, "column_names", None) if hasattr(X, "num_rows") else None
    if labels is None and len(getattr(X, "shape", ())) == 2:
        labels = getattr(X, "columns", None)
    if labels is None and len(getattr(X, "shape", ())) == 1 and hasattr(X, "to_frame"):
        labels = None if X.name in (None, "") else [X.name]
    return None if labels is None else tuple(labels)


def row_index(*values: Any) -> Any:
    """The pandas index of the first that has one. `None` if it only counts the rows from zero."""
    index = next((value.index for value in values if _is_indexed(value)), None)
    if index is None or (index.dtype.kind in "iu" and np.array_equal(index, range(len(index)))):
        return None
    return index


def are_positions(labels: Labels) -> bool:
    """Whether they are those that pandas or Polars gives to the columns of a bare array."""
    return all(label in (j, f"column_{j}") for j, label in enumerate(labels))


def few_listed(labels: list[Hashable]) -> str:
    return ", ".join([*map(repr, labels[:_MOST_LISTED]), *["..."] * (len(labels) > _MOST_LISTED)])


def matched_columns(X: Any, fitted: Labels | None) -> Any:
    """X with the columns of the fit, in their order. Without names on both sides it is X itself."""
    if fitted is None:
        return X
    if _is_indexed(X) and X.ndim == 1 and len(fitted) > 1:  # One row, with the names as its index.
        X = X.to_frame().T
    given = column_labels(X)
    if given is None or given == fitted or len(X.shape) == 1 or are_positions(given):
        return X
    counts = Counter(given)
    missing = [label for label in fitted if label not in counts]
    if missing and are_positions(fitted):
        return X
    if missing:
        raise ValueError(f"X lacks columns that the fit had: {few_listed(missing)}")
    repeated = [label for label, k in Counter(fitted).items() if max(k, counts[label]) > 1]
    if repeated:
        raise ValueError(
            f"X must have its columns in the fit's order, as names repeat: {few_listed(repeated)}"
        )
    return X.select(list(fitted)) if hasattr(X, "num_rows") else X[list(fitted)]


def frame_columns(X: Any) -> list[Any]:
    """Each as a series."""
    if len(X.shape) == 1:
        return [X]
    return [
        X.iloc[:, j] if _is_indexed(X) else X[own] for j, own in enumerate(column_labels(X) or ())
    ]


def frame_values(name: str, value: Any) -> Any:
    """The numbers of a frame or a series, with NaN where one is missing. Else `value` itself."""
    labels = column_labels(value)
    if labels is None and not _is_indexed(value):
        return value
    try:
        values = np.asarray(value)
        if values.dtype.kind in "biuf":
            return values
    except (TypeError, ValueError):
        pass
    if len(value.shape) == 1:
        return column_values(name, value)
    assert labels is not None
    named = zip(labels, frame_columns(value), strict=True)
    return np.column_stack([column_values(f"column {own!r} of {name}", c) for own, c in named])


def column_values(name: str, column: Any) -> np.ndarray:
    values = np.asarray(column)
    try:
        if values.dtype.kind not in "biufO":
            raise TypeError
        if values.dtype == object and _is_indexed(column):
            values = np.where(np.asarray(column.isna()), np.nan, values)
        return values.astype(np.float64)
    except (TypeError, ValueError) as error:
        kind = getattr(column, "dtype", values.dtype)
        hint = "" if "date" in str(kind).lower() else ". Use fit, or pandas.get_dummies"
        raise TypeError(
            f"{name} must hold real numbers, but its type is {kind}{hint * name.endswith('X')}"
        ) from error


def check_rows(**given: Any) -> None:
    """Raise for masked entries, and if pandas indexes show that rows are not in the same order."""
    for name, value in given.items():
        if np.ma.is_masked(value):
            position = ", ".join(map(str, np.argwhere(np.ma.getmaskarray(value))[0]))
            raise ValueError(
                f"{name} must have no masked entries, but {name}[{position}] is masked: "
                "drop or fill those rows"
            )
    indexed = [(name, value.index) for name, value in given.items() if _is_indexed(value)]
    for name, index in indexed[1:]:
        first, own = indexed[0]
        if len(index) == len(own) and not index.equals(own):
            raise ValueError(
                f"{name} has another index than {first}, so their rows may not belong together: "
                f"align them, as with {name}.loc[{first}.index], or pass {name}.to_numpy()"
            )


class CellError(ValueError):
    """An entry of X that is not finite."""

    def __init__(self, row: int, column: int, value: float, labels: Labels | None = None) -> None:
        super().__init__(row, column, value, labels)

    def named(self, labels: Labels | None) -> "CellError":
        """The same, with the name of its column."""
        row, column, value, _ = self.args
        return CellError(row, column, value, labels)

    def __str__(self) -> str:
        row, column, value, labels = self.args
        where = (
            "" if labels is None or are_positions(labels) else f", in column {labels[column]!r},"
        )
        return f"X must be finite, but X[{row}, {column}]{where} is {value}"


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
