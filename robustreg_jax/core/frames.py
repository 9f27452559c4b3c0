"""What a data frame, a series or a masked array knows beyond its numbers.

Column names are kept with a result and matched at `predict`. Row indexes and masks are checked
before they are lost. Frames are recognized by their attributes, so no frame library is imported.
"""

from collections import Counter
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np

Labels: TypeAlias = tuple[Hashable, ...]

_MOST_LISTED = 5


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
