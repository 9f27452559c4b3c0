"""The interface of a solver, and the one loop that drives every solver.

A `Solver` works in *rounds*. A round takes some steps, and reports an iterate with its certificate.
`run` asks for rounds until the certificate holds, keeps the best iterate, and decides the status.
"""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Count, Flag, Scalar
from ..backend.control_flow import select, while_loop
from ..data.buckets import Shape, bucket
from ..data.design import Design
from ..linalg.arithmetic import rounding
from ..linalg.random import Key
from ..losses import Loss
from ..penalties import Regularizer
from ..problem.linear import Iterate, Outcome, Problem, Standing, Start, Status, margin_by_error
from ..terms import Term
from .working_set import WORKING_SET_SIZES

Setup = TypeVar("Setup")
State = TypeVar("State")

_RUNNING = -1  # The status until the loop has a reason to stop.
_LEAST_ROUND = 30  # A round counts for this many idle steps, so that empty ones end too.
_TRANSIENT = 80  # In its first steps a solve may hold many more nonzeros than it will keep.
_PROGRESS = 0.9  # An error must fall by a tenth to count as progress.


class Limits(NamedTuple):
    """When to stop. A lane that is not `live` must take no step, in any inner loop."""

    tol: Scalar
    steps: Count
    live: Flag
    support: Count | None = None
    """The solve gives up, as stalled, on an iterate with more nonzeros than this."""
    is_candidate: Literal[True] | None = None
    """If it is set, the solve is one of a search, which checks the free columns of its winner."""

    def within(self, steps: Count | int) -> "Limits":
        """Return the limits of a round of at most so many steps, or of none if not `live`."""
        return self._replace(steps=jnp.where(self.live, jnp.minimum(self.steps, steps), 0))


class Report(NamedTuple):
    """A solver reports this at the end of each round."""

    iterate: Iterate
    steps: Count
    preparing: Flag | bool = False
    """The round worked on an easier problem, so a lack of progress is no stall."""
    conclusive: Flag | bool = True
    """It is false while another start is yet to be tried."""
    collapsed: Flag | bool = False
    """The scale of the loss has fallen to zero."""


SmallSolver: TypeAlias = Callable[[Problem, Start | None, Limits], Outcome]


class Solver(Term, Generic[Setup, State]):
    """A method, given as its first state and a round of steps that ends in a certificate."""

    default_max_steps: ClassVar[int] = 10_000
    patience: ClassVar[int]
    """The solver has stalled after this many steps without progress."""
    losses: ClassVar[tuple[type, ...]] = (Loss,)
    penalties: ClassVar[tuple[type, ...]] = (Regularizer,)
    """The solver can minimize these kinds of losses and penalties."""
    accepts: ClassVar[str]
    """This names the pairs that `handles` admits, for error messages."""
    copies_x: ClassVar[bool] = False
    """Whether each solve of a batch holds a copy of X."""
    vectors: ClassVar[int] = 80
    """A solve holds at most this many vectors of length n and of length p."""
    shares_passes: ClassVar[bool] = False
    """Whether a round reads X once, and does all else `in_live_lanes`."""
    searches: ClassVar[bool] = False
    """Whether a warm start is only one of many, so that it cannot lead the solver astray."""
    structured: ClassVar[bool] = False
    """Whether it takes structures and the identity design."""
    fuses: ClassVar[bool] = False
    """Whether it is for a `FusedProblem`, and for no other."""

    def seeded(self, key: Key) -> Self:
        """Return the solver with this data of a random key, if it draws anything."""
        return self

    def matrix_entries(self, n: int, p: int) -> int:
        """Count the entries of the working set and the other matrices of one solve, beside X."""
        k = min(p, WORKING_SET_SIZES[-1])
        return n * k + 4 * min(n, k) ** 2 + self.copies_x * n * p

    def lane_entries(self, n: int, p: int) -> int:
        """Bound the count of numbers that one solve of a batch holds."""
        return 2 * self.matrix_entries(n, p) + self.vectors * (n + p)

    def _bucket(self, n: int, p: int) -> Shape:
        """Return the shape to pad an n × p design to."""
        return bucket(n, p)

    def _check_memory(self, X: Design, dtype: np.dtype) -> None:
        """Raise if the solver's own buffers cannot fit."""

    def handles(self, loss: Loss, penalty: Regularizer) -> bool:
        """Whether this solver can minimize the pair."""
        return isinstance(loss, self.losses) and isinstance(penalty, self.penalties)

    def delegate(self) -> "Solver[Any, Any]":
        """Return the solver that runs the rounds, where an option stands for another method."""
        return self

    def presolve(
        self, problem: Problem, start: Start | None, limits: Limits
    ) -> tuple[Start | None, Count]:
        """Return a better start, if a smaller problem can give one, and the steps that it took."""
        return start, jnp.int32(0)

    def for_small_lanes(self, problem: Problem) -> "SmallSolver | None":
        """Offer a quicker method for many small problems. Where it fails, the solver takes over."""
        return None

    @abc.abstractmethod
    def begin(self, problem: Problem, start: Start | None) -> tuple[Setup, State]:
        """Return what stays fixed during the solve, and the first state."""

    @abc.abstractmethod
    def advance(
        self, problem: Problem, setup: Setup, state: State, limits: Limits
    ) -> tuple[State, Report]:
        """Run one round, of at most `limits.steps` steps."""


class _Loop(NamedTuple):
    state: Any
    outcome: Outcome
    idle: Count
    record_error: Scalar


class Task(NamedTuple):
    """A task holds the arguments of a solve."""

    solver: Solver[Any, Any]
    problem: Problem
    start: Start | None
    limits: Limits


def blank_iterate(problem: Problem, fill: float) -> Iterate:
    """Return an iterate with one value everywhere, to start a loop with."""
    rows, scalar = jnp.full_like(problem.y, fill), jnp.full((), fill, problem.y.dtype)
    coef = jnp.full(problem.width, scalar)
    intercept = jnp.full(problem.intercept_shape, scalar)
    return Iterate(coef, intercept, rows, rows, scalar, scalar, scalar)


@jax.jit
def run(task: Task) -> Outcome:
    """Run rounds until the certificate holds, or the solver has to give up."""
    solver, problem, start, limits = task
    solver, X = solver.delegate(), problem.X.prepared(problem.share)
    problem = replace(problem, X=X, loss=problem.loss.prepared())
    start, first_steps = solver.presolve(problem, start, limits)
    setup, state = solver.begin(problem, start)

    def one_round(loop: _Loop) -> _Loop:
        best, status, steps = loop.outcome
        left = Limits(limits.tol, limits.steps - steps, status == _RUNNING)
        state, report = solver.advance(problem, setup, loop.state, left)
        new, steps = report.iterate, steps + report.steps
        broken = ~jnp.isfinite(new.objective + new.error)
        converged = ~broken & (new.error <= limits.tol) & report.conclusive
        noise = rounding(jnp.abs(new.objective))
        margin = margin_by_error(noise, new.error, best.error)
        standing = Standing(jnp.where(broken, jnp.nan, new.objective), converged)
        best_so_far = select(standing.beats(Standing(best.objective, False), margin), new, best)

        error_fell = new.error < _PROGRESS * loop.record_error
        progress = error_fell | (new.objective < best.objective - noise) | report.preparing
        idle = jnp.where(progress, 0, loop.idle + jnp.maximum(report.steps, _LEAST_ROUND))
        used = jnp.sum(new.coef != 0, dtype=jnp.int32)
        too_dense = limits.support is not None and (used > limits.support) & (steps > _TRANSIENT)
        status = jnp.int32(_RUNNING)
        for reason, applies in (  # A later reason overrules an earlier one.
            (Status.stalled, broken | too_dense | (idle >= solver.patience)),
            (Status.max_steps, steps >= limits.steps),
            (Status.collapsed, report.collapsed),
            # The first product with X exposes any NaN or infinity, which saves scanning it.
            (Status.invalid_input, broken & jnp.isinf(best.objective)),
            (Status.converged, converged),
        ):
            status = jnp.where(applies, reason.value, status)
        record_error = jnp.where(error_fell, new.error, loop.record_error)
        return _Loop(state, Outcome(best_so_far, status, steps), idle, record_error)

    nothing = blank_iterate(problem, jnp.inf)
    status = jnp.where(limits.live, jnp.int32(_RUNNING), Status.invalid_input.value)
    loop = _Loop(state, Outcome(nothing, status, first_steps), jnp.int32(0), nothing.error)
    loop = while_loop(lambda loop: loop.outcome.status == _RUNNING, one_round, loop)
    best, status, steps = loop.outcome
    failed = status == Status.invalid_input.value
    return Outcome(select(failed, blank_iterate(problem, jnp.nan), best), status, steps)


def minimize_within(
    solver: Solver[Any, Any], problem: Problem, start: Start | None, limits: Limits
) -> Outcome:
    """Solve a subproblem inside a round of another solver, whose batch rule then applies."""
    return run(Task(solver, problem, start, limits))
