"""Let a fit take the categorical columns of a frame, and select the levels of each together."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

from ..core.categories import Encoded, Encoding
from ..penalties import Grouped, Penalty, Regularizer
from ..prepare import check_given_rows

Arguments = ParamSpec("Arguments")
R = TypeVar("R")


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
