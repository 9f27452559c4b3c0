"""A formula such as "log(y) ~ x + C(g)" and a frame, in place of X and y.

formulaic evaluates the text that the user wrote. It sees only the columns that the text names,
after the checks that any frame gets, and those are values to it and never code.
"""

import contextlib
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .frames import Column, Frame, Labels
from .levels import Encoding, in_order, level_codes, levels_of, sparse_module, stored_matrix

_VALUES = re.compile(r"`([^`]*)`|\bQ\('([^']*)'\)|'[^']*'|(?<![\w.])(\w+)\b(?!\(|=[^=])")
"""The names in an expression, but for those of functions, attributes and keywords, or in a text."""


@contextlib.contextmanager
def _evaluating(text: str) -> Iterator[Any]:
    """Yield formulaic. Its errors and its warning of an unseen level become a `ValueError`."""
    try:
        import formulaic
        from formulaic.errors import DataMismatchWarning, FormulaicError
    except ImportError as error:
        raise ImportError("a formula needs formulaic: pip install formulaic") from error
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            yield formulaic
        except (FormulaicError, DataMismatchWarning, SyntaxError) as error:
            cause = str(error).partition(" They are being")[0]
            raise ValueError(f"the formula {text!r} fails on this frame. {cause}") from error


def _columns_of(terms: Any, frame: Frame) -> Labels:
    """Return the columns of the frame that these terms name."""
    names = set()
    for factor in (factor for term in terms for factor in term.factors):
        is_code = factor.eval_method.value == "python"
        names |= set(map("".join, _VALUES.findall(factor.expr))) if is_code else {factor.expr}
    return tuple(label for label in frame.labels if label in names)


def _ordered_levels(column: Column, series: nw.Series[Any]) -> Labels | None:
    """Return the levels that occur. As in R they are sorted, unless their type has an order."""
    if (found := levels_of(column)) is None:
        return None
    has_order = series.dtype == nw.Enum or series.implementation.is_pandas_like()
    declared = getattr(series.to_native().dtype, "categories", None) if has_order else None
    return tuple(in_order(found) if declared is None else filter(set(found).__contains__, declared))


def _complete_rows(
    frame: Frame, names: Labels, *others: np.ndarray
) -> tuple[list[Column], np.ndarray]:
    """Return these columns, and which rows have a value in all of those and of the others."""
    columns = [frame.matched((name,)).column(0) for name in names]
    complete = np.ones(len(frame.table), bool)
    for cells in (*(column.cells for column in columns), *others):
        missing = np.equal(cells, None) | (cells != cells)  # pyright: ignore[reportArgumentType, reportCallIssue]
        complete &= ~missing.reshape(len(cells), -1).any(axis=1)
    if not complete.any():
        raise ValueError("no row of the frame has all the values that the formula needs")
    return columns, complete


def _filled(complete: np.ndarray) -> np.ndarray:
    """Return the positions of the rows, with the first complete one for each that is not."""
    return np.where(complete, np.arange(len(complete)), complete.argmax())


def _table(levels: dict[Any, Labels | None], columns: list[Column], complete: np.ndarray) -> Any:
    """Return the complete rows as a pandas frame of numbers and of these levels."""
    import pandas

    rows, table = _filled(complete), {}
    for (name, known), column in zip(levels.items(), columns, strict=True):
        column = column._replace(cells=column.cells[rows])  # An error then names the right row.
        if known is not None:
            table[name] = pandas.Categorical.from_codes(level_codes(column, known), list(known))  # pyright: ignore[reportArgumentType]
        elif (cells := column.numbers()).dtype.kind in "iu":
            table[name] = cells.astype(np.int64)  # The square of a short integer would overflow.
        else:
            table[name] = cells
    return pandas.DataFrame(table, pandas.RangeIndex(len(rows)))[complete].reset_index(drop=True)


@dataclass(frozen=True)
class Formula:
    """A formula, with the levels, the knots and the centres that it has found in a frame."""

    text: str
    labels: Labels
    """These are the names of the columns of X."""
    has_intercept: bool
    dropped: int
    """So many rows had a missing value."""
    variables: tuple[tuple[Any, Labels | None], ...]
    """Each column that the right side names has its levels here, or `None` if it holds numbers."""
    state: str
    """It tells formulas with different knots apart, as `spec` cannot be compared."""
    spec: Any = field(compare=False, repr=False)

    def matrix(self, frame: Frame, *others: np.ndarray) -> Any:
        """Return X. A row with a missing value, be it in one of the `others`, starts with NaN."""
        levels = dict(self.variables)
        columns, complete = _complete_rows(frame, tuple(levels), *others)
        with _evaluating(self.text):
            values = self.spec.get_model_matrix(_table(levels, columns, complete))
        gaps = sparse_module().csr_array(np.where(complete, 0, np.nan)[:, None])
        gaps.resize(len(complete), len(self.labels))
        rows = values.tocsr()[np.cumsum(complete) - 1, int(self.has_intercept) :]
        return stored_matrix((gaps + rows).tocsc())


def _encoding(text: str, terms: Any, frame: Frame, complete: np.ndarray) -> Encoding:
    """Learn the right side of a formula from the complete rows. Its terms are the `columns`."""
    used = _columns_of(terms, frame)
    columns, levels = _complete_rows(frame, used)[0], {}
    for name, column in zip(used, columns, strict=True):
        present = column._replace(cells=column.cells[complete])
        levels[name] = _ordered_levels(present, frame.matched((name,)).table[:, 0])
    with _evaluating(text):
        table = _table(levels, columns, complete)
        spec = terms.get_model_matrix(table, output="sparse", na_action="ignore").model_spec
    names = {str(term): tuple(found) for term, _, found in spec.structure if term != "1" and found}
    if not names:
        raise ValueError(f"the formula {text!r} has no term that varies on its right side")
    labels, state = sum(names.values(), ()), repr(sorted(spec.transform_state.items()))
    facts = "1" in spec.terms, int(np.sum(~complete)), tuple(levels.items())
    # A term of several columns is like a column with levels, whose reference has no name.
    parts = (None if found == (term,) else ("", *found) for term, found in names.items())
    return Encoding(tuple(names), tuple(parts), formula=Formula(text, labels, *facts, state, spec))


def read_formula(
    text: str, frame: Frame, intercept: bool, like: Encoding | None, *others: np.ndarray
) -> tuple[Any, np.ndarray, Encoding, np.ndarray]:
    """Return X, y, the encoding, and which rows are complete, also in the `others`.

    Each incomplete row is a copy of the first complete one, so that a weight of zero drops it.
    """
    if like is not None and (like.formula is None or like.formula.text != text):
        had = "no formula" if like.formula is None else f"the formula {like.formula.text!r}"
        raise ValueError(f"the fit had {had}, and not {text!r}")
    names = [label for label in frame.labels if isinstance(label, str)]
    with _evaluating(text) as formulaic:
        context = {"__formulaic_variables_available__": names}
        sides = formulaic.Formula(text + " - 1" * (not intercept), _context=context)
    left, right = (getattr(sides, side, None) for side in ("lhs", "rhs"))
    if not all(isinstance(side, formulaic.SimpleFormula) for side in (left, right)) or not left:
        raise ValueError(f'a formula must have the form "y ~ terms", but it is {text!r}')
    used = _columns_of([*left, *right], frame)  # pyright: ignore[reportOptionalIterable]
    complete = _complete_rows(frame, used, *others)[1]
    encoding = like or _encoding(text, right, frame, complete)
    rows, gaps = _filled(complete), np.where(complete, 0, np.nan)
    if (response := left[0].factors[0].expr) in used and str(left) == response:
        y = frame.matched((response,)).column(0).cells  # It may hold labels.
    else:
        y = _encoding(text, left, frame, complete).formula.matrix(frame, gaps)
    return encoding.formula.matrix(frame, gaps)[rows], y[rows], encoding, complete
