"""What a comparison with a peer consists of."""

import importlib.util
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from timing import Cost, cost, in_fresh_process

import robustreg_jax as rr

Data = Point = SimpleNamespace
"""The data hold X, y and any numbers. A point holds what its objective needs of a solution."""


class Peer(NamedTuple):
    """`run` takes the data and our objective, which some peers have to be stopped at."""

    name: str
    is_present: Callable[[], bool]
    run: Callable[[Data, float], tuple[Cost, Point | None]]


class Case(NamedTuple):
    """The objective is computed in float64, by one function for both sides."""

    name: str
    samples: Callable[[], list[Data]]
    solve: Callable[[Data], rr.Solution]
    objective: Callable[[Data, Point], Any]
    peer: Peer


class Group(NamedTuple):
    """Cases with one geometric mean."""

    name: str
    cases: list[Case]


def _fitted(make: Callable[[Data], Any], data: Data, compiles: bool) -> tuple[Cost, Point]:
    estimator, X = make(data), data.X
    X = (
        np.asfortranarray(X) if isinstance(X, np.ndarray) else X
    )  # They are fastest with that order.
    spent, _ = cost(lambda: estimator.fit(X, data.y).coef_, compiles)
    return spent, Point(coef=estimator.coef_, intercept=estimator.intercept_)


def estimator_peer(
    name: str, package: str, make: Callable[[Data], Any], *, compiles: bool, comparable: bool = True
) -> Peer:
    """A scikit-learn estimator, in a process of its own."""

    def run(data: Data, _: float) -> tuple[Cost, Point | None]:
        spent, point = in_fresh_process(_fitted, make, data, compiles)
        return spent, point if comparable else None

    return Peer(name, lambda: importlib.util.find_spec(package) is not None, run)
