"""From the `Inputs` of a call to a `Problem`, and back to the user with errors and warnings.

`prepare` checks the terms and the values, picks a solver, and shifts, casts and pads the data. The
`Call` that it returns reports how the solves ended, and crops their results.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .backend import Compiled, StoredProgram, in_trace
from .backend.arrays import AnyArray, Count, Flag, Rows, Scalar, cast, on_host, placement
from .backend.devices import shard_count
from .backend.host import one_blas_thread
from .data.buckets import Shape, sequence_bucket
from .data.data import Data, Padding, Shift, can_pad, scalar
from .data.design import Design
from .data.frames import numeric
from .entry import Inputs
from .linalg.random import read_key
from .linalg.sums import dot
from .losses import DispersedLoss, LogLinkLoss, Loss
from .penalties import L1, Penalty, Regularizer
from .problem.hyperparameters import terms_with
from .problem.linear import Outcome, Problem, Start, Status, solver_weights, weight_requirements
from .results.solution import Solution
from .solvers import ADMM, PPMM, BlockDescent, Limits, MultiStart, ProximalNewton, Solver, minimize
from .terms import Requirement, all_hold, declared, finite, nonnegative, raise_unless, warn

_SOLVERS = PPMM(), ADMM(), ProximalNewton(), MultiStart(), BlockDescent()
"""The first one that handles a loss and a penalty is their default."""

_DEFAULT_TOL = {4: 2e-5, 8: 1e-8}  # By bytes per float. Solves reach these with room to spare.
_CAUSES = {
    Status.max_steps: "reached max_steps. Raise it",
    Status.stalled: "stopped making progress. Raise tol or use more precision",
    Status.collapsed: (
        "fitted so many rows exactly that the scale of L2E collapsed (over 35%), or that of SScale "
        "(a half). Unless they are exact, use a stronger penalty or a loss with a fixed scale"
    ),
    Status.unbounded: (
        "found that the objective has no finite minimum, as when columns separate the classes or "
        "pick out counts that are all zero. Use a penalty such as L1, or drop those columns"
    ),
    Status.invalid_input: "had too few rows, or numbers out of the range of the precision",
}
R = TypeVar("R")
S = TypeVar("S", bound=Solution)


class Options(NamedTuple):
    """The keywords that every entry point shares with `solve`, as the user gave them."""

    solver: Any = None
    tol: Any = None
    max_steps: Any = None
    key: Any = None


class Settings(NamedTuple):
    """How to solve: the solver, and when it stops."""

    solver: Solver[Any, Any]
    tol: Scalar
    max_steps: Count
    default_start: Start | None = None
    """A solve starts here if it is given no start."""

    def requirements(self) -> list[Requirement]:
        steps = Requirement("max_steps", self.max_steps, self.max_steps >= 0, "nonnegative")
        return [nonnegative("tol", self.tol), steps, *self.solver.requirements()]

    def limits(self, live: Flag) -> Limits:
        return Limits(self.tol, self.max_steps, live)

    def for_pilot(self, solver: Solver[Any, Any]) -> "Settings":
        """Return the settings with another solver, and with its own limit on the steps."""
        return Settings(solver, self.tol, np.int32(solver.default_max_steps))  # pyright: ignore[reportArgumentType]


@Compiled
def _at_zero(coef: Float[Array, "*b p"], intercept: Array, shifts: tuple[Shift, Shift]) -> Array:
    """Return the intercept for the data as they were given, before their origins were taken out."""
    p = coef.shape[-1]
    high, low = (y - dot(coef, jnp.asarray(x[:p])) for x, y in zip(*shifts, strict=True))
    return intercept + low + high


class Call(NamedTuple):
    """A call's arguments, cast, and checked as far as they are known."""

    problem: Problem
    settings: Settings
    inputs: Inputs
    traced: bool
    padding: Padding
    shifts: tuple[Shift, Shift]
    """These origins were taken out of X and y before the cast."""
    offset: AnyArray | None = None
    """The offset is kept here, cast and padded, even if it was taken from y."""
    restores_origin: bool = False
    """Whether the entry point knows nothing of the `shifts`, and leaves them to the call."""

    def raise_for_data(self) -> NoReturn:
        """Name the cause of a solve that could not start, though the checks on the host held."""
        self.inputs.data.X.check_finite()
        dtype = self.problem.y.dtype
        if self.offset is not None and isinstance(self.problem.loss, LogLinkLoss):
            largest = float(np.abs(on_host(self.offset)).max())
            if largest > np.log(np.finfo(dtype).max) / 2:
                raise ValueError(
                    f"offset reaches {largest:g} in size, which is too much for {dtype}: for "
                    "counts it is the log of the exposure, so pass np.log(exposure)"
                )
        wider = "" if dtype == np.float64 else ", or set jax_enable_x64"
        raise ValueError(f"X, y or a parameter is too large or small for {dtype}: rescale{wider}")

    def report(self, solution: Any, name: str | None = None) -> None:
        """Raise or warn unless the solve converged. `name` is by default the solver's."""
        if self.traced:
            return
        status = Status(int(on_host(solution.status)))
        if status == Status.converged:
            return
        error, steps, tol = on_host((solution.error, solution.steps, self.settings.tol))
        if status == Status.invalid_input:
            self.raise_for_data()
        if status == Status.unbounded:
            warn(f"The solve {_CAUSES[status]}. Some coefficients of the result are merely large.")
        elif float(error) <= float(tol):
            warn(f"A better model may be missed: a solve in the search {_CAUSES[status]}.")
        else:
            name = name or type(self.settings.solver).__name__
            warn(
                f"{name} did not converge: its error is {error:.1e} against tol {tol:.1e} after "
                f"{steps} steps, when it {_CAUSES[status]}. The result is its best iterate."
            )

    def report_cells(self, status: Int[Array, "*cells"], consequence: str) -> None:
        """Raise if no solve could start, and warn once if some did not converge."""
        if self.traced:
            return
        codes = np.asarray(on_host(status))
        if np.all(codes == Status.invalid_input):
            self.raise_for_data()
        if np.any(codes == Status.invalid_input):  # The fold that holds out a NaN can be solved.
            self.inputs.data.X.check_finite()
        failed = np.argwhere(codes != Status.converged)
        if len(failed):
            cause = _CAUSES[Status(codes[tuple(failed[0])])]
            warn(
                f"{len(failed)} of {codes.size} solves did not converge. The first, at "
                f"{failed[0].tolist()}, {cause}. {consequence}"
            )

    def solving(self) -> contextlib.AbstractContextManager[None]:
        """Hold BLAS to one thread while solves run and their status is read."""
        return contextlib.nullcontext() if self.traced else one_blas_thread

    def finished(self, result: R, name: str | None = None) -> R:
        """Report how the result's solve ended, and return it for the data as they were given."""
        self.report(getattr(result, "solution", result), name)
        return self.padding.cropped(result)

    def with_terms(self, solution: S, chosen: Mapping[str, Any] | None = None) -> S:
        """Give a cropped solution the user's terms, with the numbers that were `chosen` for it.

        If it is a batch, so are the terms.
        """
        terms, batch = (self.inputs.loss, self.inputs.penalty), solution.status.shape
        terms, arrays = (terms, jnp) if self.traced else (on_host(terms), np)
        terms = terms[0].in_precision(self.problem.y.dtype), cast(terms[1], self.problem.y.dtype)
        terms = jax.tree.map(lambda leaf: arrays.broadcast_to(leaf, batch + leaf.shape), terms)
        terms = terms if self.traced else jax.device_put(terms, placement(solution.status))
        loss, penalty = terms_with(terms[0], terms[1], chosen) if chosen else terms
        loss = loss.with_dispersion(solution.scale)
        return self.about_zero(solution).replaced(loss=loss, penalty=penalty)

    def about_zero(self, solution: S) -> S:
        """Move the intercept back from any origins that were taken out of X and y."""
        if not (self.restores_origin and self.problem.intercept):
            return solution
        return solution.replaced(intercept=_at_zero(solution.coef, solution.intercept, self.shifts))


def check_scalars(name: str, term: Any) -> None:
    """Raise unless each hyperparameter of a term is a scalar, or is declared to be an array."""
    for path, leaf in jax.tree.leaves_with_path(term):
        if np.ndim(leaf) and "axis" not in declared(term, path):
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} must be a scalar, but has shape "
                f"{np.shape(leaf)} (use jax.vmap for several)"
            )


def _check_rows(loss: Loss, n: int) -> None:
    """Raise unless a loss that takes arrays has one function for all rows, or one for each."""
    if (shape := loss.row_shape) in ((), (n,)):
        return
    named = jax.tree.leaves_with_path(loss)
    matches = (jax.tree_util.keystr(path) for path, v in named if np.shape(v) == shape)
    name = next(matches, ".profile(0)")
    raise ValueError(
        f"loss{name} must be a scalar or have an entry for each of the {n} rows, but has shape "
        f"{shape} (use jax.vmap for several)"
    )


def checked_penalty(inputs: Inputs, width: int | None = None) -> Regularizer:
    """Check the types and shapes of both terms, and return the penalty. `None` is a λ of zero.

    A model gives the `width` of its coefficients, which otherwise is that of X.
    """
    loss, penalty = inputs.loss, L1(0.0) if inputs.penalty is None else inputs.penalty
    if not isinstance(loss, Loss):
        raise TypeError(f"loss must be an instance such as Rank(), but got {loss!r}")
    if not isinstance(penalty, Regularizer):
        raise TypeError(f"penalty must be an instance such as L1(0.1), but got {penalty!r}")
    if not loss.takes_arrays and loss.several_quantiles is None:
        check_scalars("loss", loss)
    check_scalars("penalty", penalty)
    if loss.is_unset:
        raise ValueError(f"{loss!r} lacks a number: give it one, or let fit choose the penalty too")
    _check_rows(loss, len(inputs.data.X))
    penalty.check_width(width or inputs.data.X.shape[1])
    return penalty


def pick_solver(
    solver: Any,
    X: Design,
    loss: Loss,
    penalty: Regularizer,
    solvers: Sequence[Solver[Any, Any]] = _SOLVERS,
) -> Solver[Any, Any]:
    """Return the given solver or the default one. Raise if it does not handle the terms."""
    names = [type(known).__name__ for known in solvers]
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as {names[0]}(), but got {solver!r}")
    if solver is not None and solver.fuses != solvers[0].fuses:
        place = "only for subgroups" if solver.fuses else "not for subgroups"
        raise ValueError(f"{type(solver).__name__} is {place}: use {' or '.join(names)}")
    plain = isinstance(penalty, Penalty) and not X.identity
    for candidate in solvers if solver is None else (solver,):
        if (plain or candidate.structured) and candidate.handles(loss, penalty):
            return candidate
    who = "no solver handles" if solver is None else f"{type(solver).__name__} does not handle"
    compared = {type(known).__name__: known.accepts for known in (solver, *solvers) if known}
    options = "; ".join(f"{name} takes {accepts}" for name, accepts in compared.items())
    pair = f"{type(loss).__name__} with {type(penalty).__name__}{' and X=None' * X.identity}"
    raise ValueError(f"{who} {pair}. {options}")


def solve_by_default(
    problem: Problem, start: Start | None, tol: Scalar, live: Flag, steps: Count | int | None = None
) -> Outcome:
    """Minimize with the default solver, as a part of a procedure. Its step limit is the default."""
    solver = pick_solver(None, problem.X, problem.loss, problem.penalty)
    limits = Limits(tol, jnp.int32(solver.default_max_steps if steps is None else steps), live)
    return minimize(solver, problem, start, limits)


def filled_settings(options: Options, solver: Solver[Any, Any], dtype: np.dtype) -> Settings:
    """Fill in the defaults, and make the numbers arrays so that new values compile nothing."""
    _, tol, max_steps, key = options
    tol = scalar("tol", _DEFAULT_TOL[dtype.itemsize] if tol is None else tol)
    steps = numeric("max_steps", solver.default_max_steps if max_steps is None else max_steps)
    if steps.ndim or steps.dtype.kind not in "iu":
        raise TypeError(f"max_steps must be an integer, but got {max_steps!r}")
    if isinstance(steps, np.ndarray):
        steps = np.clip(steps, None, np.iinfo(np.int32).max)
    solver = cast(solver, dtype).seeded(read_key(key))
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
    return all_hold(_requirements(problem, settings) + problem.X.requirements())


def _padding(
    data: Data, penalty: Regularizer, bucket: Callable[[int, int], Shape]
) -> tuple[Padding, Regularizer]:
    """Choose the padding, and widen the penalty to it. If it cannot be, only rows are added."""
    (n, p), identity = (*data.X.shape, 1)[:2], data.X.identity
    rows, columns = (sequence_bucket(n),) * 2 if identity else bucket(n, p)
    widened = penalty if columns == p else penalty._widened(p, columns, identity)
    if widened is None:
        return Padding((n, p), (n if identity else rows, p), True), penalty
    return Padding((n, p), (rows, columns), True), widened


@StoredProgram
def _started(loss: DispersedLoss, y: Rows, weights: Rows) -> DispersedLoss:
    return loss.started(y, solver_weights(weights))


def prepare(
    inputs: Inputs,
    options: Options,
    *others: Any,
    centres: bool | None = False,
    pads: bool = True,
    width: int | None = None,
    solvers: Sequence[Solver[Any, Any]] = _SOLVERS,
    bucket: Callable[[int, int], Shape] | None = None,
) -> Call:
    """Check the inputs for one response, and build their `Problem`.

    Bad values raise an error, unless some argument is traced, the `others` included. If the call
    `centres`, the origins of X and y are taken out before the cast, where the model allows that.
    With `None` that is done only if it saves digits, and `Call.with_terms` puts them back.
    `bucket` takes the place of the solver's own rule for padding, if the call `pads`. A model gives
    the `width` of its coefficients.
    """
    given, loss, dtype = inputs.data, inputs.loss, inputs.data.dtype
    penalty = checked_penalty(inputs, width)
    if penalty.is_unset:
        name = f"penalty.{penalty.strength_field}"
        raise ValueError(f"{name} is None: give it a number, or let fit choose it")
    solver = pick_solver(options.solver, given.X, loss, penalty, solvers)
    settings = filled_settings(options, solver, dtype)
    # A sequence that is free to shift needs no intercept beside it.
    intercept = bool(inputs.source.has_intercept) and not (given.X.identity and penalty.ordered)
    traced = in_trace(given, loss, penalty, settings, inputs.init, inputs.validation, others)
    if not traced:
        rows: Any = {"X": None, "y": given.y, "weights": given.weights, "offset": given.offset}
        uncast = Problem(**rows, loss=loss, penalty=penalty, intercept=intercept)
        raise_unless(_requirements(*on_host((uncast, settings))), inputs.row_labels)
    solver._check_memory(given.X, dtype)

    X, y = given.X, given.without_offset().y if loss.has_units else given.y
    x_shift, y_shift = None, Shift.none((), dtype)
    restores = centres is None and given.is_far_from_zero()
    if (centres or restores) and (intercept or loss.shift_invariant) and not X.identity:
        X, x_shift = given.centred_x()
        y, y_shift = inputs.centred_y or given.centred_y() if loss.has_units else (y, y_shift)

    inputs, padding = inputs._replace(penalty=penalty), Padding.none(X.shape)
    # Nothing tells how the arrays of a loss would go on beyond the last row.
    if pads and not traced and can_pad(given) and not loss.holds_arrays:
        padding, penalty = _padding(given, penalty, bucket or solver._bucket)
    data = padding.data(given._replace(X=X, y=y), dtype)
    problem = Problem(
        *data[:3],  # pyright: ignore[reportArgumentType]
        loss.in_precision(dtype),
        cast(penalty, dtype),
        intercept=intercept,
        copy_share=1 / shard_count(given.X),
        unpadded=tuple(map(dtype.type, padding.given)) if padding.active else None,  # pyright: ignore[reportArgumentType]
        offset=None if loss.has_units else data.offset,  # pyright: ignore[reportArgumentType]
    )
    if isinstance(problem.loss, DispersedLoss):
        problem = replace(problem, loss=_started(problem.loss, problem.y, problem.weights))
    x_shift = Shift(*map(padding.columns, x_shift or Shift.none(padding.given[1], dtype)))
    shifts = x_shift, y_shift
    return Call(problem, settings, inputs, traced, padding, shifts, data.offset, restores)
