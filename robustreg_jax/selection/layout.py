"""Decide which solves of a folds × values table run together, and which start from which.

A *chain* is one fold with every k-th value, solved in order. Chains do not depend on each other, so
they are what is spread over devices, cores and lanes. One *step* of a chain solves a block of
neighbouring values at once, each from the last solution of the step before.
"""

from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Int

from ..backend.platforms import runs_on_cpu
from ..backend.sharding import shared_mesh
from ..backend.threads import cores
from ..core.problem import Problem, Start
from ..prepare import Call
from ..solvers import Solver

WarmStart: TypeAlias = bool | Literal["forward", "backward"] | None
StartRule: TypeAlias = Literal["cold", "tentative", "forward", "backward"]
"""A tentative start is a forward one that the solver may overrule."""

_LEAST_CHAIN = 10  # In values. A shorter chain gains too little from its warm starts.
_ACCELERATOR_ENTRIES = 2**28  # All that the lanes of a default batch hold: 1 GB in float32.
_ACCELERATOR_LANES = 64  # A larger batch gains little, as it waits for its slowest lane.
_THREAD_ENTRIES = 2**24  # The threads' working sets together stay below this or the size of X.
_THREADS_PER_CORE = 3  # Up to here all chains run at once, so that no core is left idle at the end.
_MANY_SMALL, _SMALL_LANES = 512, 128  # So many small solves repay the compiling of a true batch.
_LEAST_USE = 0.8  # Folds are cut into more chains until the devices are this busy.


class RunOptions(NamedTuple):
    """How to run a table, as the user gave it."""

    warm_start: Any
    batch_size: Any
    mesh: Any
    progress: Any


def starts_of(choice: Any, problem: Problem, solver: Solver[Any, Any]) -> StartRule:
    """A concave penalty lets coefficients run into a loss's flat tail, which no later λ undoes."""
    if choice is None:
        follows = problem.penalty.convex and not problem.loss.rugged
        return "tentative" if follows or solver.searches else "cold"
    if isinstance(choice, bool | np.bool_):
        return "forward" if choice else "cold"
    if not isinstance(choice, str) or choice not in ("forward", "backward"):
        raise ValueError(f"warm_start must be a boolean, 'forward' or 'backward', not {choice!r}")
    return choice


def with_first_start(call: Call, run: RunOptions) -> Call:
    """Where solves follow a path, give those before and after it the start of its first.

    That is all zeros and stands for none. But it has the form of a start, and so all of them run
    one compiled program.
    """
    problem, settings = call.problem, call.settings
    if settings.default_start is not None:
        return call
    if starts_of(run.warm_start, problem, settings.solver) != "tentative":
        return call
    return call._replace(
        settings=settings._replace(default_start=zero_start(problem)._replace(tentative=True))
    )


def zero_start(problem: Problem, *lanes: int) -> Start:
    """For the first solve of a chain, with these leading axes."""
    n, p = problem.X.shape
    shapes = (p,), (n,), *[()] * problem.needs_level
    return Start(*(np.zeros((*lanes, *shape), problem.y.dtype) for shape in shapes))  # pyright: ignore[reportArgumentType]


class Slots(NamedTuple):
    """For each solve, its fold and the position of its value in the order of solving.

    Spare slots repeat a cell.
    """

    fold: Int[np.ndarray, "groups steps lanes block"]
    position: Int[np.ndarray, "groups steps lanes block"]

    def first_of_each_cell(self) -> Int[np.ndarray, "folds values"]:
        """Indices into the flattened slots."""
        count = self.position.max() + 1
        first = np.unique(self.fold * count + self.position, return_index=True)[1]
        return first.reshape(-1, count).astype(np.int32)


class Layout(NamedTuple):
    """The slots, and how many of their groups a CPU may run at once."""

    slots: Slots
    threads: int

    @property
    def one_by_one(self) -> bool:
        """Whether no solves run at once within a group."""
        return self.slots.fold.shape[2:] == (1, 1)


def default_lanes(problem: Problem, solver: Solver[Any, Any]) -> int:
    """How many solves an accelerator holds at once."""
    room = _ACCELERATOR_ENTRIES // solver.lane_entries(*problem.X.shape)
    return max(min(room, _ACCELERATOR_LANES), 1)


def _parts(total: int, size: int) -> int:
    return -(-total // size)


def _even_size(total: int, most: int) -> int:
    """The least size that cuts `total` into as few parts as `most` does."""
    return _parts(total, _parts(total, max(most, 1)))


def _slots(shape: tuple[int, int], pieces: int, groups: int, lanes: int, block: int) -> Slots:
    folds, count = shape
    steps = _parts(_parts(count, pieces), block)
    group, step, lane, within = np.indices((groups, steps, lanes, block), np.int32)
    fold, piece = np.divmod(np.minimum(group * lanes + lane, folds * pieces - 1), pieces)
    position = piece + pieces * (step * block + within)
    return Slots(
        fold, np.where(position < count, position, count - 1 - (count - 1 - piece) % pieces)
    )


def lay_out(
    problem: Problem,
    shape: tuple[int, int],
    starts: StartRule,
    batch_size: int | None,
    mesh: Mesh | None,
    solver: Solver[Any, Any],
) -> Layout:
    """The layout of a table of this shape, with at most `batch_size` solves at once on a device."""
    (folds, count), (n, p) = shape, problem.X.shape
    devices, on_cpu = 1 if mesh is None else mesh.size, runs_on_cpu(problem, mesh)

    # The start decides which local minimum is found, so it must not depend on the machine.
    in_order = starts != "cold" and not problem.convex
    most = max(count // _LEAST_CHAIN, 1) if starts == "tentative" and batch_size is None else 1

    pieces, threads = min(most, _parts(2, folds)) if in_order else 1, 1
    if on_cpu and mesh is None and shared_mesh(problem) is None:
        if not in_order:
            pieces = min(count if starts == "cold" else most, _parts(cores(), folds))
        threads = folds * pieces if folds * pieces <= _THREADS_PER_CORE * cores() else cores()
        threads = min(
            threads, batch_size or max(n * p, _THREAD_ENTRIES) // solver.matrix_entries(n, p) or 1
        )
    while pieces < count and not in_order:
        if folds * pieces >= _LEAST_USE * devices * _parts(folds * pieces, devices):
            break
        pieces += 1
    chains = _parts(folds * pieces, devices)

    together = batch_size is None and starts == "cold" and chains >= _MANY_SMALL
    together = together and solver.delegate().for_small_lanes(problem) is not None
    if batch_size is None:
        room = _SMALL_LANES if together else 1 if on_cpu else default_lanes(problem, solver)
        batch_size = min(room, chains) if in_order else room
    lanes = 1 if on_cpu and not together else _even_size(chains, batch_size)
    block = _even_size(_parts(count, pieces), batch_size // chains)
    return Layout(_slots(shape, pieces, devices * _parts(chains, lanes), lanes, block), threads)
