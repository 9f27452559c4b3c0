"""Turn the arguments of a call into a `Problem` and the `Settings` to solve it with."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax

from .arrays import AnyArray, numeric, working_dtype
from .backend import EntryPoint, in_trace
from .buckets import Shape, sequence_bucket
from .inputs import (
    Data,
    all_hold,
    cast,
    finite,
    on_host,
    raise_unless,
    random_key,
    solver_weights,
    weight_requirements,
)
from .linalg.columns import Identity
from .linalg.devices import shard_count
from .linalg.sorting import centre_and_spread
from .linalg.types import Count, Flag, Rows, Scalar
from .losses import Loss
from .padding import Padding, can_pad
from .penalties import Penalty, Regularizer
from .problem import Problem, Start
from .solvers import (
    ADMM,
    MM,
    PPMM,
    BlockDescent,
    ConcentrationSteps,
    MultiStart,
    ProximalGradient,
    ProximalNewton,
    Solver,
)
from .terms import Requirement, nonnegative

P = TypeVar("P", bound=Problem)

_SOLVERS: tuple[Solver[Any, Any], ...] = (
    PPMM(),
    ADMM(),
    ProximalNewton(),
    MM(),
    MultiStart(),
    ConcentrationSteps(),
    ProximalGradient(),
    BlockDescent(),
)
"""For each loss the best comes first."""
_DEFAULT_TOL = {4: 2e-5, 8: 1e-8}  # By bytes per float. Solves reach these with room to spare.


class Options(NamedTuple):
    """The keywords that every entry point shares with `solve`, as the user gave them."""

    intercept: Any
    solver: Any
    tol: Any
    max_steps: Any
    key: Any


class Settings(NamedTuple):
    """How to solve."""

    solver: Solver[Any, Any]
    tol: Scalar
    max_steps: Count
    anchor: Start | None = None
    """Where a solve starts if it is given no start."""

    def requirements(self) -> list[Requirement]:
        own = [
            nonnegative("tol", self.tol),
            Requirement("max_steps", self.max_steps, self.max_steps >= 0, "finite and nonnegative"),
        ]
        return own + self.solver.requirements()


class Posed(NamedTuple):
    """A call's arguments, cast, and checked as far as they are known."""

    problem: Problem
    settings: Settings
    given_X: AnyArray
    traced: bool
    padding: Padding


def pick_solver(
    solver: Any,
    X: Any,
    loss: Loss,
    penalty: Regularizer,
    solvers: Sequence[Solver[Any, Any]] = _SOLVERS,
) -> Solver[Any, Any]:
    """The given solver or, for `None`, the best one. Raise if it does not handle the pair."""
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be an instance such as {type(solvers[0]).__name__}(), but got {solver!r}"
        )
    if solver is not None and solver.fuses != solvers[0].fuses:
        others = " or ".join(type(known).__name__ for known in solvers)
        place = "only for subgroups" if solver.fuses else "not for subgroups"
        raise ValueError(f"{type(solver).__name__} is {place}: use {others}")
    identity = isinstance(X, Identity)
    plain = isinstance(penalty, Penalty) and not identity
    for candidate in solvers if solver is None else (solver,):
        if (plain or candidate.structured) and candidate.handles(loss, penalty):
            return candidate
    who = "no solver handles" if solver is None else f"{type(solver).__name__} does not handle"
    options = "; ".join(f"{type(known).__name__} takes {known.accepts}" for known in solvers)
    pair = f"{type(loss).__name__} with {type(penalty).__name__}{' and X=None' * identity}"
    raise ValueError(f"{who} {pair}. {options}")


def _settings(options: Options, solver: Solver[Any, Any], dtype: np.dtype) -> Settings:
    """Fill in the defaults, and make the numbers arrays so that new values compile nothing."""
    _, _, tol, max_steps, key = options
    tol = numeric("tol", _DEFAULT_TOL[dtype.itemsize] if tol is None else tol)
    steps = numeric("max_steps", solver.default_max_steps if max_steps is None else max_steps)
    if tol.ndim:
        raise ValueError(f"tol must be a scalar, but has shape {tol.shape}")
    if steps.ndim or steps.dtype.kind not in "iu":
        raise TypeError(f"max_steps must be an integer, but got {max_steps!r}")
    if isinstance(steps, np.ndarray):
        steps = np.clip(steps, None, np.iinfo(np.int32).max)
    words = np.zeros(2, np.uint32) if key is None else jax.random.key_data(random_key(key))
    solver = cast(solver, dtype).seeded(words)  # pyright: ignore[reportArgumentType]
    return Settings(solver, cast(tol, dtype), cast(steps, np.dtype(np.int32)))  # pyright: ignore[reportArgumentType]


def _requirements(problem: Problem, settings: Settings) -> list[Requirement]:
    y, weights = problem.y, problem.weights
    return [
        finite("y", y),
        *problem.loss.response_requirements(y, weights),
        *weight_requirements(weights),
        *problem.requirements(),
        *settings.requirements(),
    ]


def is_valid(problem: Problem, settings: Settings) -> Flag:
    """Whether all values are allowed. That X is finite the solvers find out for free."""
    return all_hold(_requirements(problem, settings))


def prepared(problem: P) -> P:
    """The problem as the solvers take it: with frequencies, and the location of y known."""
    problem = replace(problem, weights=solver_weights(problem.weights))
    return replace(problem, known_location=problem.location())


@EntryPoint
def _location(y: Rows, weights: Rows) -> tuple[Scalar, Scalar]:
    return centre_and_spread(*lax.stop_gradient((y, solver_weights(weights))))


def located(problem: P) -> P:
    """With the location of y known, for several solves to share. The weights stay as they are."""
    if problem.known_location is not None or problem.loss.classifies:
        return problem
    return replace(problem, known_location=_location(problem.y, problem.weights))


def _padding(
    data: Data, penalty: Regularizer, bucket: Callable[[int, int], Shape]
) -> tuple[Padding, Regularizer]:
    """With the penalty for the padded columns. Where it takes no more, only rows are added."""
    (n, p), identity = (*data.X.shape, 1)[:2], isinstance(data.X, Identity)
    rows, columns = (sequence_bucket(n),) * 2 if identity else bucket(n, p)
    widened = penalty if columns == p else penalty._widened(columns, identity)
    if widened is None:
        return Padding((n, p), (n if identity else rows, p), True), penalty
    return Padding((n, p), (rows, columns), True), widened


def pose(
    given: Data,
    loss: Loss,
    penalty: Regularizer,
    options: Options,
    *others: Any,
    shifted: Data | None = None,
    solvers: Sequence[Solver[Any, Any]] = _SOLVERS,
    bucket: Callable[[int, int], Shape] | None = None,
) -> Posed:
    """Raise for bad values, unless some argument, the `others` included, is traced.

    `shifted` is the data to pose, if they are not the given ones as they stand. `bucket` takes
    the place of the solver's own.
    """
    if penalty.is_open:
        raise ValueError(f"penalty.{penalty.main} is None: give it a number, or let fit choose it")
    dtype = working_dtype(given.X, given.y)
    settings = _settings(
        options, pick_solver(options.solver, given.X, loss, penalty, solvers), dtype
    )
    traced = in_trace(given, loss, penalty, settings, others)
    if not traced:
        unread = Problem(None, given.y, given.weights, loss, penalty, False)  # pyright: ignore[reportArgumentType]
        raise_unless(_requirements(*on_host((unread, settings))))
    data, padding = shifted or given, Padding.none(given.X.shape)
    settings.solver._check_memory(data.X, dtype)
    if not traced and can_pad(data):
        padding, penalty = _padding(data, penalty, bucket or settings.solver._bucket)
    terms = *padding.data(data, dtype), *cast((loss, penalty), dtype)
    unpadded = tuple(map(dtype.type, padding.given)) if padding.active else None
    # A sequence that is free to shift needs no intercept beside it.
    intercept = bool(options.intercept) and not (isinstance(given.X, Identity) and penalty.ordered)
    problem = Problem(*terms, intercept, 1 / shard_count(given.X), None, unpadded)  # pyright: ignore[reportArgumentType, reportCallIssue]
    return Posed(problem, settings, given.X, traced, padding)
