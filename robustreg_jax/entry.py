"""Let an entry point take many responses at once, as the columns of y.

Let a fit take the categorical columns of a frame, and select the levels of each together.
"""

import functools
import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from .backend import in_trace
from .backend.arrays import AnyArray, on_host, placement
from .backend.control_flow import take
from .backend.devices import runs_on_cpu
from .call import check_given_rows
from .data.data import is_data_set, numeric
from .data.frames import Encoded, Encoding
from .penalties import Grouped, Penalty, Regularizer
from .problem.linear import Status
from .results.base import listed
from .results.solution import Solution, naming_warnings, warn

Arguments = ParamSpec("Arguments")
R = TypeVar("R")


def _by_response(given: dict[str, Any], y: AnyArray) -> dict[str, Any]:
    """The arguments that differ between the responses, with those along a leading axis."""
    own: dict[str, Any] = {"y": y.T}
    init, count = given.get("init"), y.shape[1]
    if init is not None:
        init = init if isinstance(init, Solution) else numeric("init", init)
        shape = (init.coef if isinstance(init, Solution) else init).shape
        if len(shape) == 2 and shape[0] != count:
            raise ValueError(f"init has {shape[0]} rows of coefficients, but y has {count} columns")
        own |= {"init": init} if len(shape) == 2 else {}
    if np.ndim(given.get("offset")) == 2 and np.shape(given["offset"])[1] == count:  # pyright: ignore[reportArgumentType]
        own["offset"] = numeric("offset", given["offset"]).T
    if is_data_set(given.get("validation")):
        held_out = numeric("the y of validation", given["validation"][1])
        if held_out.shape[1:] != (count,):
            raise ValueError(
                f"the y of validation must have {count} columns, not the shape {held_out.shape}"
            )
        own["validation"] = held_out.T
    return own


def _explained(index: int, call: Callable[[], R]) -> R:
    """`call()`, whose errors and warnings then say which response they are about."""
    with naming_warnings(f"Column {index} of y: "):
        try:
            return call()
        except ValueError as error:
            if index or str(error).startswith("y "):  # The first call checks all else too.
                error.args = (f"Column {index} of y: {error}",)
            raise


def _stacked(*leaves: Array) -> Array:
    return jax.device_put(np.stack(on_host(leaves)), placement(leaves[0]))


def takes_many_responses(
    least_batch: float = math.inf,
) -> Callable[[Callable[Arguments, R]], Callable[Arguments, R]]:
    """For y of shape (n, m) with m > 1, give each field of the result a leading axis of length m.

    That is `vmap` over the columns. But outside a trace, a CPU calls the function for each unless
    there are `least_batch`, as that compiles nothing new.
    """

    def decorate(function: Callable[Arguments, R]) -> Callable[Arguments, R]:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def for_each(*args: Arguments.args, **kwargs: Arguments.kwargs) -> R:
            given = dict(zip(signature.parameters, args, strict=False)) | kwargs
            y = numeric("y", given.get("y"))
            if y.ndim != 2 or y.shape[1] <= 1:
                return function(*args, **kwargs)
            given = signature.bind(*args, **kwargs).arguments
            if isinstance(given.get("folds"), Iterator):
                given["folds"] = list(given["folds"])
            own, traced = _by_response(given, y), in_trace(given)

            def one(own: dict[str, Any]) -> R:
                if "validation" in own:
                    X, _, *weights = given["validation"]
                    own = own | {"validation": (X, own["validation"], *weights)}
                return function(**given | own)  # pyright: ignore[reportCallIssue]

            def alone(index: int) -> R:
                return _explained(index, lambda: one(take(on_host(own), index)))

            in_turn = y.shape[1] < least_batch and runs_on_cpu(given, given.get("mesh"))
            if in_turn and not traced:
                return jax.tree.map(_stacked, *map(alone, range(y.shape[1])))
            if traced:
                return jax.vmap(one)(own)
            with jax.transfer_guard("allow"):  # A single call moves the same data explicitly.
                result = jax.vmap(one)(own)
            _report(result, alone)
            return result

        return for_each

    return decorate


def _report(result: Any, alone: Callable[[int], Any]) -> None:
    """Nothing raises or warns in a batch. A response that had bad input does so alone."""
    status = on_host(getattr(result, "solution", result).status)
    status = status.reshape(len(status), -1).max(axis=1)
    for index in np.flatnonzero(status == Status.invalid_input)[:1]:
        alone(index)
    if len(failed := np.flatnonzero(status != Status.converged)):
        warn(
            f"The solves did not converge for {len(failed)} of the {len(status)} columns of y: "
            f"{listed(failed)}. See `status`, or pass one alone to learn the cause."
        )


def takes_categories(function: Callable[Arguments, R]) -> Callable[Arguments, R]:
    """Pass X on as `Encoded`, and give the result the encoding for new rows."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def encoding(*args: Arguments.args, **kwargs: Arguments.kwargs) -> R:
        given = dict(zip(signature.parameters, args, strict=False)) | kwargs
        if (own := Encoding.of(given.get("X"), bool(given.get("intercept", True)))) is not None:
            check_given_rows(given)
            given = signature.bind(*args, **kwargs).arguments | {"X": own.encoded(given["X"])}
        elif not isinstance(given.get("X"), Encoded):
            return function(*args, **kwargs)
        X: Any = given["X"]
        return replace(function(**given), _encoding=X.encoding)  # pyright: ignore[reportCallIssue, reportArgumentType]

    return encoding


def for_levels(penalty: Any, X: Any) -> Any:
    """With what it has for each column of the frame repeated for that column's levels."""
    if not isinstance(X, Encoded) or not isinstance(penalty, Regularizer):
        return penalty
    if not isinstance(penalty, Penalty):
        raise ValueError(
            f"{type(penalty).__name__} takes no categorical columns: use a penalty such as L1()"
        )
    sources, plain = X.encoding.sources, penalty.ungrouped
    penalty.check_width(len(X.encoding.columns))
    fields = plain.by_coefficient
    plain = plain.replaced(**{name: own[sources] for name, own in fields.items() if own.ndim})
    # A group's labels are not among those fields, and have to be numbered anew.
    if isinstance(penalty, Grouped):
        return Grouped(plain, penalty.groups[sources], penalty.sparse)
    return plain


def by_columns_of(penalty: Any, X: Any) -> Regularizer:
    """With the levels of each column as a group, unless it has groups of its own."""
    if (
        not isinstance(X, Encoded)
        or not isinstance(penalty, Penalty)
        or penalty.ungrouped is not penalty
    ):
        return penalty
    sources = X.encoding.sources
    return Grouped(penalty, sources) if len(set(sources)) < len(sources) else penalty
