"""Read the data frames and series of any library, through narwhals.

A frame knows more than its numbers: the names of its columns, the labels of its rows and the type
of each column. All of that is checked here before it is lost, and errors speak in those terms.
"""

from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np

from ..backend.arrays import AnyArray, real_array
from ..terms import row_name

Labels: TypeAlias = tuple[Hashable, ...]

_MOST_LISTED = 10


def listed(values: Any, form: Callable[[Any], str] = str) -> str:
    """Return the first few values, with commas between them."""
    shown = [form(value) for value in values[:_MOST_LISTED]]
    return ", ".join(shown + ["..."] * (len(values) > _MOST_LISTED))


def _index_of(value: Any) -> Any:
    """Return the index of a pandas frame or series, and `None` for anything else."""
    is_indexed = nw.dependencies.is_pandas_like_dataframe, nw.dependencies.is_pandas_like_series
    return value.index if any(test(value) for test in is_indexed) else None


def row_labels(**given: Any) -> np.ndarray | None:
    """Check that these arguments describe the same rows, and return what their index calls them.

    The result is `None` if there is no index, or if it only counts the rows from zero.
    """
    for name, value in given.items():
        if np.ma.is_masked(value):
            position = ", ".join(map(str, np.argwhere(np.ma.getmaskarray(value))[0]))
            raise ValueError(
                f"{name} must have no masked entries, but {name}[{position}] is masked: "
                "drop or fill those rows"
            )
    indexes = {name: index for name in given if (index := _index_of(given[name])) is not None}
    if not indexes:
        return None
    first, labels = next(iter(indexes.items()))
    for name, index in indexes.items():
        if len(index) == len(labels) and not index.equals(labels):
            raise ValueError(
                f"{name} has another index than {first}, so their rows may not belong together: "
                f"align them, as with {name}.loc[{first}.index], or pass {name}.to_numpy()"
            )
    counts_rows = labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))
    return None if counts_rows else labels.to_numpy()


class Column(NamedTuple):
    """The cells of one column, with the words that an error needs for them."""

    title: str
    """It is the subject of a message, such as "column 'age' of X"."""
    cells: np.ndarray
    """They are numbers with NaN where one is missing, or else objects with `None` there."""
    labels: np.ndarray | None = None
    """The index of the frame has these labels for the rows."""
    is_categorical: bool = False

    @staticmethod
    def of(title: str, series: nw.Series[Any]) -> "Column":
        """Read a series. Dates and durations are refused, as their unit and origin are unknown."""
        kind, index = series.dtype, row_labels(X=series.to_native())
        if kind.is_temporal() or kind.is_nested():
            raise TypeError(
                f"{title} must hold real numbers or levels, but its type is {kind}. Turn dates and "
                "durations into numbers, such as the days since a start"
            )
        if kind.is_numeric() or (kind == nw.Boolean and not series.null_count()):
            cells = series.to_numpy()
            if cells.dtype.kind in "biuf":
                return Column(title, cells, index)
        cells = np.fromiter(series.to_list(), object, len(series))
        cells[series.is_null().to_numpy()] = None
        return Column(title, cells, index, kind in (nw.Categorical, nw.Enum))

    def row(self, position: int) -> str:
        """Name a row as the user's index does."""
        return f"row {position}" if self.labels is None else row_name(self.labels, position)

    def numbers(self) -> np.ndarray:
        """Return the cells as numbers, or raise an error that quotes the first that is none."""
        if self.cells.dtype != object:
            return self.cells
        values = [np.nan if cell is None else as_number(cell) for cell in self.cells]
        if None not in values:
            return np.array(values, float)
        cell = self.cells[position := values.index(None)]
        advice = "mend the cell or, if the column holds levels, give it the categorical type"
        raise (ValueError if isinstance(cell, str) else TypeError)(
            f"{self.title} must hold real numbers, but {self.row(position)} holds {cell!r}"
            + f": {advice}" * (isinstance(cell, str) and self.title.endswith("of X"))
        )


def as_number(cell: Any) -> float | None:
    """Return the number that a cell holds or spells, and `None` if there is none."""
    try:
        return None if isinstance(cell, np.datetime64 | np.timedelta64) else float(cell)
    except (TypeError, ValueError):
        return None


def are_positions(labels: Labels) -> bool:
    """Whether the labels are those that pandas or Polars gives to the columns of a bare array."""
    return all(label in (j, f"column_{j}") for j, label in enumerate(labels))


class Frame(NamedTuple):
    """A data frame, with the names of its columns kept apart, as pandas lets those repeat."""

    name: str
    labels: Labels
    table: nw.DataFrame[Any]

    @staticmethod
    def of(name: str, value: Any) -> "Frame | None":
        """Wrap a frame, or a series as its only column. Anything else gives `None`."""
        if value is None or isinstance(value, np.ndarray | float | int):
            return None
        if nw.dependencies.is_pandas_like_dataframe(value):
            positions = [str(j) for j in range(value.shape[1])]
            table = nw.from_native(value.set_axis(positions, axis=1), eager_only=True)
            return Frame(name, tuple(value.columns), table)
        wrapped = nw.from_native(value, pass_through=True, allow_series=True)
        if isinstance(wrapped, nw.LazyFrame):
            raise TypeError(f"{name} is a lazy frame: collect it first")
        if isinstance(wrapped, nw.Series):
            label = 0 if wrapped.name in (None, "") else wrapped.name
            return Frame(name, (label,), wrapped.alias("0").to_frame())
        is_frame = isinstance(wrapped, nw.DataFrame)
        return Frame(name, tuple(wrapped.columns), wrapped) if is_frame else None

    def column(self, j: int) -> Column:
        is_whole = len(self.labels) == 1 and (self.name != "X" or are_positions(self.labels))
        title = self.name if is_whole else f"column {self.labels[j]!r} of {self.name}"
        return Column.of(title, self.table[:, j])

    def plain_numbers(self) -> np.ndarray | None:
        """Return all columns at once if their types are numeric, which is the quick way."""
        if not all(kind.is_numeric() for kind in self.table.schema.dtypes()):
            return None
        values = self.table.to_numpy()
        return values if values.dtype.kind in "biuf" else None

    def matched(self, fitted: Labels) -> "Frame":
        """Return the frame with the columns of a fit, in their order.

        Columns go by their names. They go by position only if no name is shared, and one side has
        the default names of a bare array.
        """
        given, counts = self.labels, Counter(self.labels)
        missing = [label for label in fitted if label not in counts]
        is_unnamed = are_positions(given) or are_positions(fitted)
        if given == fitted or (is_unnamed and len(missing) == len(fitted)):
            if len(given) != len(fitted):
                raise ValueError(
                    f"X must have {len(fitted)} columns, as in the fit, but has {len(given)}"
                )
            return self._replace(labels=fitted)
        if missing:
            raise ValueError(f"X lacks columns that the fit had: {listed(missing, repr)}")
        repeated = [label for label, k in Counter(fitted).items() if max(k, counts[label]) > 1]
        if repeated:
            raise ValueError(
                f"X must have the fit's order, as names repeat: {listed(repeated, repr)}"
            )
        position = {label: j for j, label in enumerate(given)}
        return Frame(self.name, fitted, self.table[:, [position[label] for label in fitted]])


def numeric(name: str, value: Any) -> AnyArray:
    """Return any array, list, series or frame of numbers as an array, uncast."""
    if (frame := Frame.of(name, value)) is not None:
        values = frame.plain_numbers()
        if values is None:
            values = np.column_stack([frame.column(j).numbers() for j in range(len(frame.labels))])
        return values[:, 0] if np.ndim(value) == 1 else values
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim in (1, 2):
        if value.ndim == 1:
            return Column(name, value).numbers()
        columns = (Column(f"column {j} of {name}", cells) for j, cells in enumerate(value.T))
        return np.array([column.numbers() for column in columns]).T
    return real_array(name, value)
