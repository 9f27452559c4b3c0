"""What a result was fitted with, kept beside it for as long as it lives.

It cannot be in the result. Stored files fix the number of a result's arrays, and a static field
would give results of different terms different types.
"""

import functools
import inspect
import weakref
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from .frames import row_index

R = TypeVar("R")
Arguments = ParamSpec("Arguments")

_RECORDS: dict[int, dict[str, Any]] = {}
_KEPT = "loss", "penalty", "intercept", "key", "offset", "weights"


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
