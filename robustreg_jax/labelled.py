"""Give an entry point what `frames` can read from its arguments."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import ParamSpec, TypeVar

import jax

from .backend import notice
from .frames import CellError, Labels, check_rows, column_labels
from .summaries import Named

P = ParamSpec("P")
R = TypeVar("R")

_BY_ROW = "X", "y", "weights", "folds", "validation"


def with_labels(result: R, labels: Labels | None) -> R:
    """The result with these names for its columns. They are added last, to compile nothing."""
    if labels is None:
        return result

    def is_named(node: object) -> bool:
        return isinstance(node, Named)

    def named(node: object) -> object:
        return replace(node, _labels=labels) if isinstance(node, Named) else node

    return jax.tree.map(named, result, is_leaf=is_named)


def takes_frames(function: Callable[P, R]) -> Callable[P, R]:
    """Check the rows of the arguments, and put the names of X's columns in results and errors."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def labelled(*args: P.args, **kwargs: P.kwargs) -> R:
        given = dict(zip(signature.parameters, args, strict=False)) | kwargs
        check_rows(**{name: given[name] for name in _BY_ROW if name in given})
        labels = column_labels(given.get("X"))
        try:
            with notice.one_call():
                return with_labels(function(*args, **kwargs), labels)
        except CellError as error:
            raise error.named(labels).with_traceback(error.__traceback__) from None

    return labelled
