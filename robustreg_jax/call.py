"""From the arguments of a call to a `Problem`, and back to the user with errors and warnings.

Every entry point goes through `prepare`. It checks the terms and the values, picks a solver, and
shifts, casts and pads the data. The `Call` that it returns reports how the solves ended.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from .backend import in_trace
from .backend.arrays import AnyArray, Count, Flag, Scalar, cast, on_host
from .backend.host import one_blas_thread, one_call
from .backend.sharding import shard_count
from .data.buckets import Shape, sequence_bucket
from .data.data import Data, Shift, numeric, scalar
from .data.design import Design
from .data.frames import CellError, check_rows, coded_columns, column_labels, few_listed
from .data.padding import Padding, can_pad
from .linalg.random import as_threefry
from .losses import CountLoss, Loss
from .penalties import L1, Penalty, Regularizer
from .problem.linear import Outcome, Problem, Start, Status, weight_requirements
from .results.base import with_labels
from .results.solution import warn
from .solvers.batches import minimize
from .solvers.block_descent import BlockDescent
from .solvers.loop import Limits, Solver
from .solvers.multistart import MultiStart
from .solvers.ppmm import PPMM
from .solvers.proximal_newton import ProximalNewton
from .solvers.reference.admm import ADMM
from .solvers.reference.mm import MM
from .solvers.reference.trimmed import ConcentrationSteps, ProximalGradient
from .terms import Requirement, all_hold, finite, nonnegative, raise_unless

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
_ARRAY_FIELDS = ".factor", ".lower", ".upper", ".groups", ".counts", ".gaps", ".operator", ".index"
"""The fields of a term that need not be scalars."""

_DEFAULT_TOL = {4: 2e-5, 8: 1e-8}  # By bytes per float. Solves reach these with room to spare.
_CAUSES = {
    Status.max_steps: "reached max_steps. Raise it",
    Status.stalled: "stopped making progress. Raise tol or use more precision",
    Status.collapsed: (
        "fitted so many rows exactly that the scale of L2E collapsed (over 35%), or that of SScale "
        "(a half). Unless they are exact, use a stronger penalty or a loss with a fixed scale"
    ),
    Status.invalid_input: "had too few rows, or numbers out of the range of the precision",
}
Arguments = ParamSpec("Arguments")
R = TypeVar("R")
_BY_ROW = "X", "y", "weights", "offset", "folds", "validation"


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
    default_start: Start | None = None
    """Where a solve starts if it is given no start."""

    def requirements(self) -> list[Requirement]:
        own = [
            nonnegative("tol", self.tol),
            Requirement("max_steps", self.max_steps, self.max_steps >= 0, "finite and nonnegative"),
        ]
        return own + self.solver.requirements()

    def limits(self, live: Flag) -> Limits:
        return Limits(self.tol, self.max_steps, live)

    def for_pilot(self, solver: Solver[Any, Any]) -> "Settings":
        """With another solver and its own limit on the steps."""
        return Settings(solver, self.tol, np.int32(solver.default_max_steps))  # pyright: ignore[reportArgumentType]


class Call(NamedTuple):
    """A call's arguments, cast, and checked as far as they are known."""

    problem: Problem
    settings: Settings
    given_X: Design
    traced: bool
    padding: Padding
    shifts: tuple[Shift, Shift]
    """What was taken out of X and y before the cast."""
    offset: AnyArray | None = None
    """Cast and padded, also if it was taken from y."""

    def _raise_for_data(self) -> NoReturn:
        self.given_X.check_finite()
        dtype = self.problem.y.dtype
        if self.offset is not None and isinstance(self.problem.loss, CountLoss):
            largest = float(np.abs(on_host(self.offset)).max())
            if largest > np.log(np.finfo(dtype).max) / 2:
                raise ValueError(
                    f"offset reaches {largest:g} in size, which is too much for {dtype}: for "
                    "counts it is the log of the exposure, so pass np.log(exposure)"
                )
        wider = "" if dtype == np.float64 else ", or set jax_enable_x64"
        raise ValueError(
            f"X, y or a parameter is too large or small for {dtype}: rescale the data{wider}"
        )

    def report(self, solution: Any, name: str | None = None) -> None:
        """Raise or warn unless the solve converged. `name` is by default the solver's."""
        if self.traced:
            return
        status = Status(int(on_host(solution.status)))
        if status == Status.converged:
            return
        error, steps, tol = on_host((solution.error, solution.steps, self.settings.tol))
        if status == Status.invalid_input:
            self._raise_for_data()
        if float(error) <= float(tol):
            warn(f"A better model may be missed: a solve in the search {_CAUSES[status]}.")
        else:
            warn(
                f"{name or type(self.settings.solver).__name__} did not converge: its error is "
                f"{float(error):.1e} against tol {float(tol):.1e} after "
                f"{int(steps)} steps, when it {_CAUSES[status]}. The result is its best "
                "iterate."
            )

    def report_cells(self, status: Int[Array, "*cells"], consequence: str) -> None:
        """Raise if no solve could start, and warn once if some did not converge."""
        if self.traced:
            return
        codes = np.asarray(on_host(status))
        if np.all(codes == Status.invalid_input):
            self._raise_for_data()
        failed = np.argwhere(codes != Status.converged)
        if len(failed):
            cause = _CAUSES[Status(codes[tuple(failed[0])])]
            warn(
                f"{len(failed)} of {codes.size} solves did not converge. The first, at "
                f"{failed[0].tolist()}, {cause}. {consequence}"
            )

    def solving(self) -> contextlib.AbstractContextManager[None]:
        """While its solves run and their status is read, BLAS has one thread."""
        return contextlib.nullcontext() if self.traced else one_blas_thread

    def finished(self, result: R, name: str | None = None) -> R:
        """The result for the data as they were given, once it is reported."""
        self.report(getattr(result, "solution", result), name)
        return self.padding.cropped(result)


def check_scalars(name: str, term: Any, arrays: tuple[str, ...] = _ARRAY_FIELDS) -> None:
    """Raise unless all of a term's hyperparameters are scalars, but for those with these names."""
    for path, leaf in jax.tree.leaves_with_path(term):
        field, shape = jax.tree_util.keystr(path), np.shape(leaf)
        if shape != () and not field.endswith(arrays):
            raise ValueError(
                f"{name}{field} must be a scalar, but has shape {shape} (use jax.vmap for several)"
            )


def checked_penalty(loss: Any, penalty: Any, p: int) -> Regularizer:
    """The penalty, `None` being none. Raise unless the terms' types and shapes are right."""
    penalty = L1(0.0) if penalty is None else penalty
    for name, term, kind, example in (
        ("loss", loss, Loss, "Rank()"),
        ("penalty", penalty, Regularizer, "L1(0.1)"),
    ):
        if not isinstance(term, kind):
            raise TypeError(f"{name} must be an instance such as {example}, but got {term!r}")
        check_scalars(name, term)
    if loss.is_unset:
        raise ValueError(f"{loss!r} lacks a number: give it one, or let fit choose the penalty too")
    penalty.check_width(p)
    return penalty


def random_key(key: Any) -> PRNGKeyArray:
    """A typed Threefry key, from a key of any generator. `None` is a fixed one."""
    if key is None:
        key = np.zeros(2, np.uint32)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape == ():
            return as_threefry(jax.random.key_data(key))
    elif getattr(key, "dtype", None) == np.uint32 and key.shape in ((2,), (4,)):
        return as_threefry(key)
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), but got {key!r}")


def pick_solver(
    solver: Any,
    X: Design,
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
    plain = isinstance(penalty, Penalty) and not X.identity
    for candidate in solvers if solver is None else (solver,):
        if (plain or candidate.structured) and candidate.handles(loss, penalty):
            return candidate
    who = "no solver handles" if solver is None else f"{type(solver).__name__} does not handle"
    options = "; ".join(f"{type(known).__name__} takes {known.accepts}" for known in solvers)
    pair = f"{type(loss).__name__} with {type(penalty).__name__}{' and X=None' * X.identity}"
    raise ValueError(f"{who} {pair}. {options}")


def solve_by_default(
    problem: Problem, start: Start | None, tol: Scalar, live: Flag, steps: int | None = None
) -> Outcome:
    """`minimize` by the best solver, for a part of a procedure. It has its own limit by default."""
    solver = pick_solver(None, problem.X, problem.loss, problem.penalty)
    return minimize(
        solver, problem, start, Limits(tol, jnp.int32(steps or solver.default_max_steps), live)
    )


def filled_settings(options: Options, solver: Solver[Any, Any], dtype: np.dtype) -> Settings:
    """Fill in the defaults, and make the numbers arrays so that new values compile nothing."""
    _, _, tol, max_steps, key = options
    tol = scalar("tol", _DEFAULT_TOL[dtype.itemsize] if tol is None else tol)
    steps = numeric("max_steps", solver.default_max_steps if max_steps is None else max_steps)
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
        *([] if problem.offset is None else [finite("offset", problem.offset)]),
        *problem.loss.response_requirements(y, weights),
        *weight_requirements(weights),
        *problem.requirements(),
        *settings.requirements(),
    ]


def is_valid(problem: Problem, settings: Settings) -> Flag:
    """Whether all values are allowed. That X is finite the solvers find out for free."""
    return all_hold(_requirements(problem, settings))


def _padding(
    data: Data, penalty: Regularizer, bucket: Callable[[int, int], Shape]
) -> tuple[Padding, Regularizer]:
    """With the penalty for the padded columns. Where it takes no more, only rows are added."""
    (n, p), identity = (*data.X.shape, 1)[:2], data.X.identity
    rows, columns = (sequence_bucket(n),) * 2 if identity else bucket(n, p)
    widened = penalty if columns == p else penalty._widened(p, columns, identity)
    if widened is None:
        return Padding((n, p), (n if identity else rows, p), True), penalty
    return Padding((n, p), (rows, columns), True), widened


def prepare(
    given: Data,
    loss: Loss,
    penalty: Regularizer,
    options: Options,
    *others: Any,
    shift: tuple[bool, bool] = (False, False),
    solvers: Sequence[Solver[Any, Any]] = _SOLVERS,
    bucket: Callable[[int, int], Shape] | None = None,
) -> Call:
    """Raise for bad values, unless some argument, the `others` included, is traced.

    `shift` says whether the origins of X and of y may be moved. `bucket` takes the place of the
    solver's own.
    """
    if penalty.is_unset:
        raise ValueError(
            f"penalty.{penalty.strength_field} is None: give it a number, or let fit choose it"
        )
    dtype = given.dtype
    settings = filled_settings(
        options, pick_solver(options.solver, given.X, loss, penalty, solvers), dtype
    )
    traced = in_trace(given, loss, penalty, settings, others)
    if not traced:
        unread = Problem(None, given.y, given.weights, loss, penalty, False, offset=given.offset)  # pyright: ignore[reportArgumentType]
        raise_unless(_requirements(*on_host((unread, settings))))
    data = given.without_offset() if loss.has_units else given
    (data, x_shift, y_shift), padding = data.shifted(*shift, dtype), Padding.none(given.X.shape)
    settings.solver._check_memory(data.X, dtype)
    if not traced and can_pad(data):
        padding, penalty = _padding(data, penalty, bucket or settings.solver._bucket)
    *rows, offset = padding.data(data._replace(offset=given.offset), dtype)
    terms = *rows, *cast((loss, penalty), dtype)
    unpadded = tuple(map(dtype.type, padding.given)) if padding.active else None
    # A sequence that is free to shift needs no intercept beside it.
    intercept = bool(options.intercept) and not (given.X.identity and penalty.ordered)
    share, own = 1 / shard_count(given.X), None if loss.has_units else offset
    problem = Problem(*terms, intercept, share, None, unpadded, offset=own)  # pyright: ignore[reportArgumentType, reportCallIssue]
    zeros = np.zeros(padding.shape[1], dtype)
    x_shift = Shift(*map(padding.columns, x_shift)) if x_shift else Shift(zeros, zeros)
    return Call(problem, settings, given.X, traced, padding, (x_shift, y_shift), offset)


def check_given_rows(given: dict[str, Any]) -> None:
    """`check_rows`, for those of a call's arguments that have rows."""
    check_rows(**{name: given[name] for name in _BY_ROW if name in given})


def takes_frames(function: Callable[Arguments, R]) -> Callable[Arguments, R]:
    """Check the rows of the arguments, and put the names of X's columns in results and errors."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def labelled(*args: Arguments.args, **kwargs: Arguments.kwargs) -> R:
        given = dict(zip(signature.parameters, args, strict=False)) | kwargs
        check_given_rows(given)
        labels = column_labels(given.get("X"))
        try:
            with one_call():
                result = with_labels(function(*args, **kwargs), labels)
        except CellError as error:
            raise error.named(labels).with_traceback(error.__traceback__) from None
        if coded := coded_columns(given.get("X")):
            warn(
                f"The categorical columns of X were taken as numbers: {few_listed(coded)}. For a "
                "coefficient for each level, use fit, or pandas.get_dummies(X, drop_first=True).",
                UserWarning,
            )
        return result

    return labelled
