"""The one loop that drives every solver: it keeps the best iterate and decides the status."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from ..backend.arrays import Count, Flag, Scalar
from ..backend.control_flow import select, while_loop
from ..data.buckets import Shape, bucket
from ..data.design import Design
from ..linalg.arithmetic import epsilon
from ..losses import Loss
from ..penalties import Regularizer
from ..problem.linear import Iterate, Outcome, Problem, Start, Status
from ..terms import Term
from .working_set import WORKING_SET_SIZES

Setup = TypeVar("Setup")
State = TypeVar("State")

_RUNNING = -1
_OBJECTIVE_ULPS = 8  # Objectives within this many units in the last place count as equal.
_LEAST_ROUND = 30  # A round counts for this many idle steps, so that empty ones end too.
_TRANSIENT = 80  # In its first steps a solve may hold many more nonzeros than it will keep.
_PROGRESS = 0.9  # An error must fall by a tenth to count as progress.


class Limits(NamedTuple):
    """When to stop. A lane that is not `live` must take no step, in any inner loop."""

    tol: Scalar
    steps: Count
    live: Flag
    support: Count | None = None
    """Give up, as stalled, on an iterate with more nonzeros than this."""

    def within(self, steps: int) -> "Limits":
        """For a round of at most so many steps, and of none in a lane that is not live."""
        return self._replace(steps=jnp.where(self.live, jnp.minimum(self.steps, steps), 0))


class Report(NamedTuple):
    """The result of one round."""

    iterate: Iterate
    steps: Count
    preparing: Flag
    """The round worked on an easier problem, so a lack of progress is no stall."""
    conclusive: Flag | bool = True
    """False while another start is yet to be tried."""
    collapsed: Flag | bool = False


SmallSolver: TypeAlias = Callable[[Problem, Start | None, Limits], Outcome]


class Solver(Term, Generic[Setup, State]):
    """A method, given as its state and a round of steps that ends in a certificate."""

    default_max_steps: ClassVar[int]
    patience: ClassVar[int]
    """The steps without progress after which the solver has stalled."""
    losses: ClassVar[tuple[type, ...]] = (Loss,)
    penalties: ClassVar[tuple[type, ...]] = (Regularizer,)
    """The kinds that it can minimize."""
    accepts: ClassVar[str]
    """The pairs that `handles` admits, in words."""
    copies_x: ClassVar[bool] = False
    """Whether each solve of a batch holds a copy of X."""
    vectors: ClassVar[int] = 80
    """How many of length n and of length p it holds, with room to spare."""
    shares_passes: ClassVar[bool] = False
    """Whether a round reads X once, and does all else `in_live_lanes`."""
    searches: ClassVar[bool] = False
    """Whether a warm start is only one of many, so that it cannot lead the solver astray."""
    structured: ClassVar[bool] = False
    """Whether it takes structures and the identity design."""
    fuses: ClassVar[bool] = False
    """Whether it is for a `FusedProblem`, and for no other."""

    def seeded(self, key: UInt32[Array, " k"]) -> Self:
        """The solver with this data of a random key, if it draws anything."""
        return self

    def matrix_entries(self, n: int, p: int) -> int:
        """Of the working set and the other matrices that one solve holds, beside X itself."""
        k = min(p, WORKING_SET_SIZES[-1])
        return n * k + 4 * min(n, k) ** 2 + self.copies_x * n * p

    def lane_entries(self, n: int, p: int) -> int:
        """At most how many numbers one solve of a batch holds."""
        return 2 * self.matrix_entries(n, p) + self.vectors * (n + p)

    def _bucket(self, n: int, p: int) -> Shape:
        """The shape to pad an n × p design to."""
        return bucket(n, p)

    def _check_memory(self, X: Design, dtype: np.dtype) -> None:
        """Raise if the solver's own buffers cannot fit."""

    def handles(self, loss: Loss, penalty: Regularizer) -> bool:
        """Whether this solver can minimize the pair."""
        return isinstance(loss, self.losses) and isinstance(penalty, self.penalties)

    def delegate(self) -> "Solver[Any, Any]":
        """The solver that runs the rounds, where an option stands for another method."""
        return self

    def presolve(
        self, problem: Problem, start: Start | None, limits: Limits
    ) -> tuple[Start | None, Count]:
        """A better start, if a smaller problem can give one, and the steps that it took."""
        return start, jnp.int32(0)

    def for_small_lanes(self, problem: Problem) -> "SmallSolver | None":
        """A quicker method for one of many small problems. If it fails, the solver takes over."""
        return None

    @abc.abstractmethod
    def begin(self, problem: Problem, start: Start | None) -> tuple[Setup, State]:
        """What stays fixed during the solve, and the first state."""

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
    """The arguments of a solve."""

    solver: Solver[Any, Any]
    problem: Problem
    start: Start | None
    limits: Limits


def blank_iterate(problem: Problem, fill: float) -> Iterate:
    """An iterate with one value everywhere."""
    rows, scalar = jnp.full_like(problem.y, fill), jnp.full((), fill, problem.y.dtype)
    coef, intercept = (
        jnp.full(shape, scalar) for shape in (problem.width, problem.intercept_shape)
    )
    return Iterate(coef, intercept, rows, rows, scalar, scalar, scalar)


@jax.jit
def run(task: Task) -> Outcome:
    """Rounds until the certificate holds, or the solver has to give up."""
    solver, problem, start, limits = task
    solver, problem = solver.delegate(), replace(problem, loss=problem.loss.prepared())
    start, first_steps = solver.presolve(problem, start, limits)
    setup, state = solver.begin(problem, start)

    def one_round(loop: _Loop) -> _Loop:
        best, status, steps = loop.outcome
        left = Limits(limits.tol, limits.steps - steps, status == _RUNNING)
        state, report = solver.advance(problem, setup, loop.state, left)
        new, taken, preparing, conclusive, collapsed = report
        steps += taken
        noise = _OBJECTIVE_ULPS * epsilon(new.objective) * jnp.abs(new.objective)
        lower = new.objective < best.objective - noise
        level = new.objective <= best.objective + noise
        broken = ~jnp.isfinite(new.objective + new.error)
        converged = ~broken & (new.error <= limits.tol) & conclusive
        keep = ~broken & (converged | lower | (level & (new.error < best.error)))
        record = new.error < _PROGRESS * loop.record_error
        idle = jnp.where(
            lower | record | preparing, 0, loop.idle + jnp.maximum(taken, _LEAST_ROUND)
        )
        used = jnp.sum(new.coef != 0, dtype=jnp.int32)
        dense = limits.support is not None and (used > limits.support) & (steps > _TRANSIENT)
        status = jnp.int32(_RUNNING)
        for reason, applies in (  # A later reason overrules an earlier one.
            (Status.stalled, broken | dense | (idle >= solver.patience)),
            (Status.max_steps, steps >= limits.steps),
            (Status.collapsed, collapsed),
            # The first product with X exposes any NaN or infinity, which saves scanning it.
            (Status.invalid_input, broken & jnp.isinf(best.objective)),
            (Status.converged, converged),
        ):
            status = jnp.where(applies, reason.value, status)
        outcome = Outcome(select(keep, new, best), status, steps)
        return _Loop(state, outcome, idle, jnp.where(record, new.error, loop.record_error))

    nothing, zero = blank_iterate(problem, jnp.inf), jnp.int32(0)
    status = jnp.where(limits.live, jnp.int32(_RUNNING), Status.invalid_input.value)
    loop = _Loop(state, Outcome(nothing, status, first_steps), zero, nothing.error)
    loop = while_loop(lambda loop: loop.outcome.status == _RUNNING, one_round, loop)
    best, status, steps = loop.outcome
    failed = status == Status.invalid_input.value
    return Outcome(select(failed, blank_iterate(problem, jnp.nan), best), status, steps)


def minimize_within(
    solver: Solver[Any, Any], problem: Problem, start: Start | None, limits: Limits
) -> Outcome:
    """`minimize`, for a round of another solver."""
    return run(Task(solver, problem, start, limits))
