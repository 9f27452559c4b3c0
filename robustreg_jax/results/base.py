"""What a result was fitted with, kept beside it for as long as it lives.

It cannot be in the result. Stored files fix the number of a result's arrays, and a static field
would give results of different terms different types.

Readable `repr` and `summary` for results.
"""

import enum
import functools
import inspect
import weakref
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from ..data.frames import Encoding, Labels, are_positions, matched_columns, row_index
from ..terms import Stored

R = TypeVar("R")
Arguments = ParamSpec("Arguments")

_RECORDS: dict[int, dict[str, Any]] = {}
_KEPT = "loss", "penalty", "intercept", "key", "offset", "weights"
Names: TypeAlias = Iterable[Any] | None
Facts: TypeAlias = dict[str, str]

_MOST_LISTED = 10  # Of rows or groups, on one line.
MOST_VARIABLES = 20
_LOW_WEIGHT = 0.3  # For most losses, that of a residual of 3 to 4.5 scales.


def with_record(result: R, record: dict[str, Any]) -> R:
    """The same result, which now has this record."""
    _RECORDS[id(result)] = record
    weakref.finalize(result, _RECORDS.pop, id(result), None)
    return result


def records_terms(function: Callable[Arguments, R]) -> Callable[Arguments, R]:
    """Remember the terms of each call, and what its rows were called."""
    signature = inspect.signature(function)
    defaults = {name: own.default for name, own in signature.parameters.items() if name in _KEPT}

    @functools.wraps(function)
    def recording(*args: Arguments.args, **kwargs: Arguments.kwargs) -> R:
        result = function(*args, **kwargs)
        given = defaults | dict(zip(signature.parameters, args, strict=False)) | kwargs
        rows = {"curve": given["X"] is None, "index": row_index(given["X"], given["y"])}
        return with_record(result, {name: given[name] for name in defaults} | rows)

    return recording


def recorded_terms(result: Any) -> dict[str, Any]:
    """No terms for a copy, such as one that has left a `jit` or was loaded from a file."""
    return _RECORDS.get(id(result), {})


def is_curve(result: Any) -> bool:
    """Whether it is known to be a fit with `X=None`."""
    return recorded_terms(result).get("curve", False)


def recorded_index(result: Any) -> Any:
    """The pandas index of the rows, if it is known and differs from their positions."""
    return recorded_terms(result).get("index")


def check_given_again(result: Any, **arguments: Any) -> None:
    """Raise if one of these is `None`, though the fit had it."""
    for name, value in arguments.items():
        if value is None and recorded_terms(result).get(name) is not None:
            raise ValueError(f"the fit had {name}=...: pass the same here too")


class Reason(enum.IntEnum):
    """Results store these numbers, so each keeps its meaning."""

    kept = 0
    far_y = 1
    bad_leverage = 2
    unchecked = 3
    second_line = 4
    by_loss = 5
    """The screen kept the row, and then a bounded or a trimmed loss gave it no weight."""
    run = 6


EXPLANATIONS = {
    Reason.far_y: "y is far from the fit",
    Reason.bad_leverage: "bad leverage, X is far out and y does not follow",
    Reason.unchecked: "X is so far out that y cannot be checked",
    Reason.second_line: "they follow another line",
    Reason.run: "a run that jumps away from the curve and back",
    Reason.by_loss: "the loss gives them no weight",
}


class Text(str):
    """A string that a prompt or a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def listed(values: Any, form: str = "") -> str:
    """The first few, with commas."""
    values = np.asarray(values).tolist()
    shown = [format(value, form) for value in values[:_MOST_LISTED]]
    return ", ".join(shown + ["..."] * (len(values) > _MOST_LISTED))


def marked(result: Any, flags: Any) -> str:
    """How many of a result's rows are flagged, and which: by their index, or else by position."""
    rows, index = np.flatnonzero(flags), recorded_index(result)
    which = f"rows {listed(rows)}" if index is None else f"index {listed(index[rows].map(str))}"
    return f"{len(rows)} of {len(flags)}" + f": {which}" * bool(len(rows))


def low_weights(result: Any) -> Facts:
    """The rows that a fit has let go of."""
    low = np.asarray(result.row_weights) < _LOW_WEIGHT
    return {f"row weight < {_LOW_WEIGHT}": marked(result, low)}


def column_names(names: Names, p: int) -> list[str]:
    """One for each column, by default x0, x1 and so on."""
    labels = [f"x{j}" for j in range(p)] if names is None else [str(name) for name in names]
    if len(labels) != p:
        raise ValueError(f"names has {len(labels)} entries, but there are {p} columns")
    return labels


def variables(coef: Any, names: Names, is_level: Any = False) -> str:
    """The count of the nonzero coefficients, and a table of them.

    The levels of factors come after the numeric columns, and cannot crowd those out of the table.
    """
    coef, labels = np.asarray(coef), column_names(names, len(coef))
    used, is_level = np.flatnonzero(coef), np.broadcast_to(is_level, coef.shape)
    shown = used[np.lexsort((-np.abs(coef[used]), is_level[used]))[:MOST_VARIABLES]]
    shown = shown[np.lexsort((shown, is_level[shown]))]
    width = max((len(labels[j]) for j in shown), default=0)
    which = f"{len(shown)} shown" if is_level.any() else f"the largest {len(shown)}"
    head = f"{len(used)} of {len(coef)}" + f", {which}:" * (len(shown) < len(used))
    return "\n".join([head, *(f"{labels[j]:<{width}}  {coef[j]: .5g}" for j in shown)])


def _traced(tree: Any) -> bool:
    """Or its leaves are no arrays at all, as after `jax.eval_shape` or `jax.tree.map`."""
    leaves = jax.tree.leaves(tree)
    return not leaves or any(isinstance(leaf, Tracer) or not eqx.is_array(leaf) for leaf in leaves)


class Described(Stored):
    """A result that can say in words what it holds."""

    def _headline(self) -> list[str]:
        """A few words for each of the main facts."""
        raise NotImplementedError

    def _facts(self, names: Names) -> Facts:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        """Of the record, a pickle or a copy keeps only that it is a curve. The rest is data."""
        return super().__getstate__() | ({"curve": True} if is_curve(self) else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: value for name, value in state.items() if name != "curve"})
        if "curve" in state:
            with_record(self, {"curve": True})

    def __repr__(self) -> str:
        if _traced(self):
            return eqx.tree_pformat(self)
        return f"<{type(self).__name__}: {', '.join(jax.device_get(self)._headline())}>"

    def summary(self, names: Names = None) -> str:
        """What was fitted and chosen, the variables, the outliers and the certificate.

        Args:
            names: One for each column. By default they are those of the frame that was fitted.

        Returns:
            Text to print. It needs values, so call it outside `jit`, `vmap` and `grad`.
        """
        if _traced(self):
            raise TypeError("summary needs values: call it outside jit, vmap and grad")
        facts = with_record(jax.device_get(self), recorded_terms(self))._facts(names)
        width = max(map(len, facts)) + 2
        lines = (
            f"  {title:<{width}}" + text.replace("\n", "\n" + " " * (width + 2))
            for title, text in facts.items()
        )
        return Text("\n".join([type(self).__name__, *lines]))


class Named(Described):
    """A result that knows the columns of the frame that it was fitted to."""

    # Static, so the arrays of a result are the same with names and without.
    _labels: Labels | None = eqx.field(default=None, static=True, kw_only=True, repr=False)

    _encoding: Encoding | None = eqx.field(default=None, static=True, kw_only=True, repr=False)

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        """The names of the columns, such as "colour[red]" for a level, or `None` if X had none."""
        if self._labels is None or are_positions(self._labels):
            return None
        return tuple(map(str, self._labels))

    def _matched(self, X: Any) -> Any:
        return (
            matched_columns(X, self._labels)
            if self._encoding is None
            else self._encoding.encoded(X)
        )


def with_labels(result: R, labels: Labels | None) -> R:
    """The result with these names for its columns. They are added last, to compile nothing."""
    if labels is None:
        return result

    def is_named(node: object) -> bool:
        return isinstance(node, Named)

    def named(node: object) -> object:
        return replace(node, _labels=labels) if isinstance(node, Named) else node

    return jax.tree.map(named, result, is_leaf=is_named)
