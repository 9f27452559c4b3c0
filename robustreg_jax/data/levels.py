"""Levels: the categorical and text columns of a frame, and the two labels of a classification.

A column with levels becomes one column of 0 and 1 for each. The most frequent level is the
reference, and has no column. So the columns and the intercept are independent, and a penalty
shrinks the rarer levels towards the usual one.
"""

import importlib
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np
from jax import lax
from jaxtyping import Array

from ..backend.arrays import AnyArray, host_array, is_traced
from ..backend.devices import check_fits
from ..terms import finite, raise_unless, row_name, warn
from .design import Design
from .frames import Column, Frame, Labels, as_number, listed
from .sparse import is_sparse

_MOST_CODES = 20  # With more distinct values, text of digits is more likely to be a measurement.
_SPELLS_NUMBER = re.compile(r"[\s(<>+\-−$€£]*[.,]?\d[\d\s.,']*[)%$€£\s]*")
"""Text that people mean as a number, such as "1,5" or "(3.2)", though Python cannot read it."""
_LEAST_SPARSE = 256, 16
"""X is stored sparse if it has over 256 columns, and 16 for each entry that a row stores."""


def _holds_numbers(column: Column, counts: Counter[Any]) -> bool:
    """Decide whether a column of text or objects holds numbers or levels.

    - If most of its rows, or of its distinct cells, look like numbers, it holds numbers. Any other
      cell is then a stray one, which `Column.numbers` reports.
    - Text that is all digits may be codes. A few that repeat are levels, and others are refused.
    """
    texts = [cell for cell in counts if isinstance(cell, str)]
    if len(texts) == len(counts) and all(cell.strip().isdecimal() for cell in texts):
        if len(texts) <= min(_MOST_CODES, max(counts.total() / 2, 2)):
            return False
        raise ValueError(
            f"{column.title} is text of digits with {len(texts)} values, such as {texts[0]!r}: "
            "cast it to a numeric type if they are numbers, or to the categorical type for levels"
        )
    unread = (cell for cell in texts if as_number(cell) is None)
    words = [cell for cell in unread if not _SPELLS_NUMBER.fullmatch(cell)]
    return 2 * len(words) < len(counts) or 2 * sum(map(counts.__getitem__, words)) < counts.total()


def _spelling(level: Any) -> Any:
    """Return a level without its case, its Unicode form, spare spaces and hidden signs."""
    if not isinstance(level, str):
        return level
    text = unicodedata.normalize("NFKC", level).casefold()
    return " ".join("".join(filter(str.isprintable, word)) for word in text.split())


def _check_spellings(title: str, levels: Iterable[Any]) -> None:
    first = {}
    for level in levels:
        if (other := first.setdefault(_spelling(level), level)) != level:
            raise ValueError(
                f"{title} has the levels {other!a} and {level!a}, which differ only in case, "
                "spaces or Unicode form: make them equal, or give it the categorical type"
            )


def in_order(levels: Iterable[Any]) -> list[Any]:
    """Sort labels of any types, with numbers before text."""
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def levels_of(column: Column) -> Labels | None:
    """Return the reference and then the other levels in their order, or `None` for numbers."""
    if column.cells.dtype != object:
        return None
    counts = Counter(cell for cell in column.cells if cell is not None)
    if not counts or (not column.is_categorical and _holds_numbers(column, counts)):
        return None
    if len(counts) > max(len(column.cells) / 2, 2):
        raise ValueError(
            f"{column.title} has {len(counts)} levels in {len(column.cells)} rows, as names or "
            "dates would: drop it, merge its levels or turn it into numbers"
        )
    if not column.is_categorical:
        _check_spellings(column.title, counts)
    levels = in_order(counts)
    reference = max(levels, key=counts.__getitem__)
    return reference, *(level for level in levels if level != reference)


def level_codes(column: Column, levels: Labels, unseen_as_reference: bool = False) -> np.ndarray:
    """Return the position of each cell among the levels."""
    codes, cells = {level: code for code, level in enumerate(levels)}, column.cells.tolist()
    if None in cells:
        raise ValueError(
            f"{column.title} has a missing value in {column.row(cells.index(None))}: fill it, or "
            "make it a level"
        )
    if unseen := [level for level in dict.fromkeys(cells) if level not in codes]:
        message = (
            f"{column.title} has levels that the fit has not seen: {listed(unseen, repr)}, first "
            f"in {column.row(cells.index(unseen[0]))}"
        )
        is_misspelt = not set(map(_spelling, unseen)).isdisjoint(map(_spelling, levels))
        if not unseen_as_reference or (is_misspelt and not column.is_categorical):
            raise ValueError(message)
        message += f". They are predicted as the most frequent level, {levels[0]!r}."
        warn(message, UserWarning)
    return np.array([codes.get(cell, 0) for cell in cells], int)


def stored_matrix(columns: Any) -> Any:
    """Return a sparse matrix of SciPy as it is if it has many levels, and else as an array."""
    (n, p), (least, per_entry) = columns.shape, _LEAST_SPARSE
    if p > least and n * p > max(per_entry * columns.nnz, Design.cheap_block):
        return columns
    check_fits(n * p * columns.dtype.itemsize, f"X with its {p:,} encoded columns", "Use fewer")
    return columns.toarray(order="C")


def sparse_module() -> Any:
    """Import this part of SciPy only once it is needed, as that takes a tenth of a second."""
    return importlib.import_module("scipy.sparse")


class Encoding(NamedTuple):
    """How the columns of a frame become the columns of X."""

    columns: Labels
    levels: tuple[Labels | None, ...]
    """Each column has its levels here, or `None` if it holds numbers."""
    complete: int | None = None
    """Without an intercept, this column keeps its reference level, which stands in for one."""
    formula: Any = None
    """It is the `Formula` that makes X, if there is one. The `columns` are then its terms."""

    @staticmethod
    def of(frame: Frame, intercept: bool) -> "Encoding":
        """Find the levels of each column."""
        kinds = enumerate(frame.table.schema.dtypes())
        levels = tuple(
            None if kind.is_numeric() else levels_of(frame.column(j)) for j, kind in kinds
        )
        first = next((j for j, found in enumerate(levels) if found), None)
        return Encoding(frame.labels, levels, None if intercept else first)

    def _kept(self, j: int) -> Labels:
        """Return the levels of column j that get a column. Numbers count as one."""
        levels = self.levels[j]
        return (None,) if levels is None else levels[j != self.complete :]

    @property
    def has_levels(self) -> bool:
        return any(self.levels)

    @property
    def sources(self) -> np.ndarray:
        """The position in the frame that each encoded column comes from."""
        return np.array([j for j in range(len(self.columns)) for _ in self._kept(j)], int)

    @property
    def is_level(self) -> np.ndarray:
        """Whether each encoded column stands for a level."""
        return np.array([levels is not None for levels in self.levels])[self.sources]

    @property
    def labels(self) -> Labels:
        """The names of the encoded columns, such as "colour[red]"."""
        if self.formula is not None:
            return self.formula.labels
        return tuple(
            label if self.levels[j] is None else f"{label}[{level}]"
            for j, label in enumerate(self.columns)
            for level in self._kept(j)
        )

    @property
    def references(self) -> list[str]:
        """The names of the levels that have no column."""
        named = enumerate(zip(self.columns, self.levels, strict=True))
        return [
            f"{name}[{levels[0]}]" for j, (name, levels) in named if levels and j != self.complete
        ]

    def encoded(self, frame: Frame, unseen_as_reference: bool = False) -> Any:
        """Return the matrix for a frame, whose columns are matched by their names."""
        if self.has_levels and frame.labels == self.labels:  # The user has encoded it already.
            return Encoding(frame.labels, (None,) * len(frame.labels)).encoded(frame)
        if self.formula is not None:
            return self.formula.matrix(frame)
        frame = frame.matched(self.columns)
        if not self.has_levels and (values := frame.plain_numbers()) is not None:
            return values
        sparse = sparse_module()

        def part(j: int, levels: Labels | None) -> Any:
            if levels is None:
                return sparse.csc_array(frame.column(j).numbers()[:, None])
            dropped = int(j != self.complete)
            indicators = sparse.eye(len(levels), dtype=bool, format="csr")[:, dropped:]
            return indicators[level_codes(frame.column(j), levels, unseen_as_reference)].tocsc()

        parts = list(itertools.starmap(part, enumerate(self.levels)))
        floats = [part.dtype for part in parts if part.dtype.kind == "f"]
        dtype = np.result_type(np.float32, *floats or [float])
        return stored_matrix(sparse.hstack([part.astype(dtype) for part in parts], "csc"))

    def check_finite(self, values: Any, index: np.ndarray | None) -> None:
        """Raise an error that names the first cell of the encoded matrix that is not finite."""
        if np.isfinite(values.data if is_sparse(values) else values).all():
            return
        rows, columns, cells = sparse_module().find(values)
        row, column = min(zip(*(v[~np.isfinite(cells)] for v in (rows, columns)), strict=True))
        j = self.sources[column]
        labelled = "" if index is None else f" and {row_name(index, row)}"
        place = f"column {self.columns[j]!r}{labelled}"
        raise ValueError(
            f"X must be finite, but X[{row}, {j}], in {place}, is {values[row, column]}"
        )


def read_matrix(X: Any, encoding: Encoding | None, unseen_as_reference: bool = False) -> Any:
    """Return new rows with the columns of a fit. Anything but a frame is taken to have them."""
    if encoding is None:
        return X
    columns = dict(encoding.formula.variables) if encoding.formula else encoding.columns
    if nw.dependencies.is_pandas_like_series(X) and len(columns) > 1:
        X = X.to_frame().T  # It is one row, with the names as its index.
    if (frame := Frame.of("X", X)) is None:
        return X
    if np.ndim(X) == 1:
        if len(columns) > 1:
            return X
        frame = frame._replace(labels=tuple(columns))
    return encoding.encoded(frame, unseen_as_reference)


def _label_columns(y: Any) -> list[Column]:
    if (frame := Frame.of("y", y)) is not None:
        return [frame.column(j) for j in range(len(frame.labels))]
    cells = host_array(y)
    cells = cells if cells.dtype.kind in "biuf" else cells.astype(object)
    return [Column("y", column) for column in cells.reshape(len(cells), -1).T]


def read_classes(
    y: Any, weights: AnyArray, classes: Labels | None = None
) -> tuple[Any, Labels | None]:
    """Return any two labels as −1 and 1, along with the labels that those stand for.

    The label that sorts last is the positive one, unless a fit's `classes` are given. The labels
    are `None` if they were −1 and 1 already, or are traced. Rows of weight zero may hold anything.
    """
    if is_traced(y):
        return _traced_signs(jnp.asarray(y), weights, classes), None
    columns = _label_columns(y) if np.ndim(y) in (1, 2) and len(y) == len(weights) else []
    if not columns:  # The checks of shapes will say what is wrong.
        return y, None
    present = np.ones(len(y), bool) if is_traced(weights) else host_array(weights) != 0
    cells = np.column_stack([column.cells for column in columns])
    missing = np.equal(cells, None) | (cells != cells)  # pyright: ignore[reportArgumentType, reportCallIssue]
    for row in np.flatnonzero(missing.any(axis=1))[:1]:
        raise ValueError(f"y must be finite, but the label in {columns[0].row(row)} is missing")
    if cells.dtype.kind == "f":
        raise_unless([finite("y", cells.reshape(np.shape(y)))], columns[0].labels)
    found = in_order(set(cells[present].ravel().tolist()))
    usual = [pair for pair in ((-1, 1), (0, 1)) if set(found) < set(pair)]
    classes = classes or (usual[0] if usual else tuple(found))
    if len(classes) != 2 or not set(found) <= set(classes):
        raise ValueError(
            f"y must hold two labels for a loss that classifies, but it holds {listed(found, repr)}"
            + ". For more classes, use RobustClassifier" * (len(found) > 2)
        )
    # Labels leave the precision to X, unless they are floats themselves.
    dtype = cells.dtype if cells.dtype.kind == "f" else np.int8
    signs = np.where(cells == classes[1], 1, -1).astype(dtype)
    return signs.reshape(np.shape(y)), None if classes == (-1, 1) else classes


def _traced_signs(y: Array, weights: AnyArray, classes: Labels | None) -> Array:
    """Return 1 for the largest label, −1 for the least and 0 for a third, which no loss allows."""
    labels = lax.stop_gradient(y).astype(jnp.float32)
    present = (jnp.asarray(weights) != 0).reshape(-1, *[1] * (y.ndim - 1))
    low = jnp.min(jnp.where(present, labels, jnp.inf))
    high = jnp.max(jnp.where(present, labels, -jnp.inf))
    low, high = classes or (low, high)
    is_positive = jnp.where(low == high, labels > 0, labels == high)
    return jnp.where(is_positive, 1, jnp.where(labels == low, -1, 0)).astype(jnp.int8)
