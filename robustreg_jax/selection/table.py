"""A folds × values table of solves, for any loss, penalty and solver.

A *chain* is one fold with every k-th value, solved in order. Chains do not depend on each other, so
they are what is spread over devices, cores and lanes. One *step* of a chain solves a block of
neighbouring values at once, each from the last solution of the step before.

In a trace, on a mesh and on an accelerator it is one program. A CPU launches the solves one by one.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from ..backend import StoredProgram
from ..backend.arrays import Count, Scalar, device_array, extended, on_host, placement
from ..backend.control_flow import select, take
from ..backend.devices import check_fits, map_over_devices, runs_on_cpu, shared_mesh, varying
from ..backend.host import cores, in_threads, one_blas_thread, progress_bar
from ..call import Call, Settings
from ..data.data import Padding
from ..problem.hyperparameters import LAM, problem_with
from ..problem.linear import Problem, Start, located, normalized
from ..results.solution import Solution
from ..solve import prepared_solve, solve_problem
from ..solvers import Solver
from ..terms import positive_integer
from .folds import Samples

WarmStart: TypeAlias = bool | Literal["forward", "backward"] | None
StartRule: TypeAlias = Literal["cold", "tentative", "forward", "backward"]
"""A tentative start is a forward one that the solver may overrule."""

_LEAST_VALUES = 64  # All shorter grids share one bucket.
T = TypeVar("T")

_MOST_LAUNCHES = 64
"""A longer path gets a program of its own: its solves are so short that launching would show."""


class Grid(eqx.Module):
    """Values for the number with this full name."""

    values: Float[Array, " m"]
    """Outside a trace the last value is repeated, to fill a bucket."""
    name: str = eqx.field(static=True)
    count: Count
    """There are so many values without those repeats."""

    @staticmethod
    def of(values: Any, name: str, padding: Padding) -> "Grid":
        count = len(values)
        if padding.active:
            values = on_host(values)
            values = extended(values, (padding.length(count, _LEAST_VALUES),), values[-1])
        return Grid(values, name, np.int32(count))  # pyright: ignore[reportArgumentType]

    @property
    def size(self) -> int:
        """The `count` as a Python number."""
        return int(on_host(self.count))

    @property
    def simplicity(self) -> Float[Array, " m"]:
        """A number for each value, which is greater for a simpler model."""
        return -self.values if self.name.endswith((".k", ".radius")) else self.values


class RunOptions(NamedTuple):
    """How to run a table, as the user gave it."""

    warm_start: Any = None
    batch_size: Any = None
    mesh: Any = None
    progress: Any = False


def starts_of(choice: Any, problem: Problem, solver: Solver[Any, Any]) -> StartRule:
    """Return the rule for `warm_start`.

    By default a concave penalty starts cold. It lets coefficients run into a loss's flat tail,
    which no later λ undoes.
    """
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
    start = zero_start(problem)._replace(tentative=True)
    return call._replace(settings=settings._replace(default_start=start))


def zero_start(problem: Problem, *lanes: int) -> Start:
    """Return the start of the first solve of a chain, with these leading axes."""
    n, p = problem.X.shape
    shapes = (p,), (n,), *[()] * problem.needs_intercept
    return Start(*(np.zeros((*lanes, *shape), problem.y.dtype) for shape in shapes))  # pyright: ignore[reportArgumentType]


class Slots(NamedTuple):
    """The fold of each solve, and the position of its value in the order of solving.

    Spare slots repeat a cell.
    """

    fold: Int[np.ndarray, "groups steps lanes block"]
    position: Int[np.ndarray, "groups steps lanes block"]

    def first_of_each_cell(self) -> Int[np.ndarray, "folds values"]:
        """Return the index of each cell in the flattened slots."""
        count = self.position.max() + 1
        first = np.unique(self.fold * count + self.position, return_index=True)[1]
        return first.reshape(-1, count).astype(np.int32)


class Layout(NamedTuple):
    """The slots of a table, and how many of their groups a CPU runs at once."""

    slots: Slots
    threads: int


class LayoutRules(NamedTuple):
    """How the solves of a table are cut into chains, and spread over cores, devices and lanes."""

    least_chain: int = 10
    """A chain of fewer values gains too little from its warm starts."""
    accelerator_entries: int = 2**28
    """The lanes of a default batch hold at most so many numbers together: 1 GB in float32."""
    accelerator_lanes: int = 64
    """A larger batch gains little, as it waits for its slowest lane."""
    thread_entries: int = 2**24
    """The working sets of all threads stay below so many numbers, or below the size of X."""
    threads_per_core: int = 3
    """Up to here all chains run at once, so that no core is left idle at the end."""
    many_small: int = 512
    """So many small solves repay the compiling of a true batch on a CPU."""
    small_lanes: int = 128
    """That batch has so many lanes."""
    least_use: float = 0.8
    """Folds are cut into more chains until the devices are this busy."""

    def default_lanes(self, problem: Problem, solver: Solver[Any, Any]) -> int:
        """Return how many solves an accelerator holds at once."""
        room = self.accelerator_entries // solver.lane_entries(*problem.X.shape)
        return max(min(room, self.accelerator_lanes), 1)

    def lay_out(self, table: "Table", shape: tuple[int, int], batch_size: int | None) -> Layout:
        """Lay out folds × values, with at most `batch_size` solves at once on a device."""
        problem, solver = table.problem, table.settings.solver
        mesh, starts = table.mesh, table.starts
        (folds, count), (n, p) = shape, problem.X.shape
        devices, on_cpu = 1 if mesh is None else mesh.size, runs_on_cpu(problem, mesh)

        # Each fold is cut into `pieces` chains. In a problem that is not convex the start decides
        # which local minimum is found, so there the cut must not depend on the machine.
        in_order = starts != "cold" and not problem.convex
        may_cut = starts == "tentative" and batch_size is None
        most = max(count // self.least_chain, 1) if may_cut else 1
        pieces, threads = min(most, _parts(2, folds)) if in_order else 1, 1
        if on_cpu and mesh is None and shared_mesh(problem) is None:
            if not in_order:
                pieces = min(count if starts == "cold" else most, _parts(cores(), folds))
            all_at_once = folds * pieces <= self.threads_per_core * cores()
            threads = folds * pieces if all_at_once else cores()
            room = max(n * p, self.thread_entries) // solver.matrix_entries(n, p)
            threads = min(threads, batch_size or room or 1)
        while pieces < count and not in_order:
            if folds * pieces >= self.least_use * devices * _parts(folds * pieces, devices):
                break
            pieces += 1

        # A CPU takes the chains of a device in turn, unless they are many and small.
        chains = _parts(folds * pieces, devices)
        are_many = batch_size is None and starts == "cold" and chains >= self.many_small
        batches = are_many and solver.delegate().for_small_lanes(problem) is not None
        if batch_size is None:
            usual = 1 if on_cpu else self.default_lanes(problem, solver)
            room = self.small_lanes if batches else usual
            batch_size = min(room, chains) if in_order else room
        lanes = 1 if on_cpu and not batches else _even_size(chains, batch_size)
        block = _even_size(_parts(count, pieces), batch_size // chains)
        return Layout(_slots(shape, pieces, devices * _parts(chains, lanes), lanes, block), threads)


def _parts(total: int, size: int) -> int:
    return -(-total // size)


def _even_size(total: int, most: int) -> int:
    """Return the least size that cuts `total` into as few parts as `most` does."""
    return _parts(total, _parts(total, max(most, 1)))


def _slots(shape: tuple[int, int], pieces: int, groups: int, lanes: int, block: int) -> Slots:
    folds, count = shape
    steps = _parts(_parts(count, pieces), block)
    group, step, lane, within = np.indices((groups, steps, lanes, block), np.int32)
    fold, piece = np.divmod(np.minimum(group * lanes + lane, folds * pieces - 1), pieces)
    position = piece + pieces * (step * block + within)
    last = count - 1 - (count - 1 - piece) % pieces
    return Slots(fold, np.where(position < count, position, last))


class Table(eqx.Module):
    """A table of solves. A cell is a `Solution` for all rows, or what the `folds` keep of one."""

    problem: Problem
    settings: Settings
    grid: Grid
    folds: Samples | None
    starts: StartRule = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    def order(self, arrays: Any = jnp) -> Int[Array, " m"]:
        """The order of solving. Forward is λ from the sparse end, and any other number as given."""
        values = lax.stop_gradient(self.grid.values) if arrays is jnp else self.grid.values
        position = arrays.arange(values.size, dtype=np.int32)
        keys = -values if self.grid.name == LAM else position.astype(values.dtype)
        keys = -keys if self.starts == "backward" else keys
        keys = arrays.nan_to_num(keys, nan=np.finfo(keys.dtype).max)  # Spare ones come last of all.
        return arrays.argsort(arrays.where(position < self.grid.count, keys, np.inf), stable=True)

    def training(self, fold: Count) -> Problem:
        """The problem on one fold's training rows."""
        if self.folds is None:
            return self.problem
        return replace(self.problem, weights=self.folds.training[fold])


def plan_table(
    call: Call, grid: Grid, folds: Samples | None, run: RunOptions
) -> tuple[Table, Layout]:
    """Check the options, and fill in those that were left unset."""
    problem, mesh = call.problem, run.mesh
    size = None if run.batch_size is None else positive_integer("batch_size", run.batch_size)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, but got {mesh!r}")
    if mesh is not None and problem.copy_share < 1 and not call.traced:
        raise ValueError("X is sharded, and mesh would gather it on every device: pass only one")
    if mesh is not None:
        problem = replace(problem, copy_share=1.0)
    shape = 1 if folds is None else folds.size, grid.size
    if folds is None:
        needed = grid.size * (problem.width + 2 * len(problem.y)) * problem.y.dtype.itemsize
        advice = "Use fewer values, or cross_validate, which keeps only their scores"
        check_fits(needed, f"A path of {grid.size:,} solutions", advice, problem.y)
    starts = starts_of(run.warm_start, problem, call.settings.solver)
    table = Table(problem, call.settings, grid, folds, starts, mesh)
    return table, LayoutRules().lay_out(table, shape, size)


def first_starts(table: Table, slots: Slots) -> Start | None:
    """Return zeros for each chain, or nothing if every solve starts anew."""
    groups, _, lanes, _ = slots.fold.shape
    return None if table.starts == "cold" else zero_start(table.problem, groups, lanes)


def for_solver(table: Table, start: Start | None) -> Start | None:
    """Mark a start as tentative if the table asks for that."""
    return start and start._replace(tentative=table.starts == "tentative" or None)


def next_start(start: Start, solution: Solution) -> Start:
    """Return the start of a chain's next solve, in the form of the last start."""
    intercept = None if start.intercept is None else solution.intercept
    return Start(solution.coef, solution.dual, intercept)


def _cell(
    table: Table, fold: Count, value: Array, start: Start | None, location: tuple[Scalar, Scalar]
) -> tuple[Start | None, Any]:
    problem, folds = problem_with(table.training(fold), {table.grid.name: value}), table.folds
    problem = replace(problem, known_location=location)
    solution = solve_problem(problem, table.settings, for_solver(table, start))
    if start is not None:
        following = next_start(start, lax.stop_gradient(solution))
        start = select(jnp.isnan(solution.error), start, following)
    return start, solution if folds is None else folds.cell(problem, solution, fold)


def _at_once(function: Callable[..., T], *lanes: Any) -> T:
    """`vmap`, except that one lane is traced as a plain call."""
    if len(jax.tree.leaves(lanes)[0]) > 1:
        return jax.vmap(function)(*lanes)
    return take(function(*take(lanes, 0)), None)


def _run_groups(table: Table, groups: tuple[Slots, Start | None]) -> tuple[Start | None, Any]:
    values: Float[Array, " m"] = table.grid.values[table.order()]

    def run_chains(group: tuple[Slots, Start | None]) -> tuple[Start | None, Any]:
        steps, first = group
        block = steps.fold.shape[-1]
        folds = steps.fold[0, :, 0]
        locations = _at_once(lambda fold: normalized(table.training(fold)).location(), folds)

        def step(starts: Start | None, slots: Slots) -> tuple[Start | None, Any]:
            ends, cells = _at_once(
                lambda fold, position, shared: _cell(table, fold, values[position], *shared),
                slots.fold.ravel(),
                slots.position.ravel(),
                jax.tree.map(lambda leaf: jnp.repeat(leaf, block, axis=0), (starts, locations)),
            )
            return jax.tree.map(lambda leaf: leaf[block - 1 :: block], ends), cells

        return lax.scan(step, varying(first), steps)

    return lax.map(run_chains, groups)


@StoredProgram
def run_slots(table: Table, slots: Slots, starts: Start | None) -> tuple[Start | None, Any]:
    """Solve the slots. Return where the chains ended, and the cells by group, step and lane."""
    if table.mesh is None:
        return _run_groups(table, (slots, starts))
    return map_over_devices(_run_groups, table, (slots, starts), table.mesh)


def cell_index(table: Table, slots: Slots) -> Int[np.ndarray, "folds m"]:
    """Return the index for `arrange`. The folds that only fill a bucket repeat the last one."""
    index = slots.first_of_each_cell()
    folds = 1 if table.folds is None else len(table.folds.training)
    return np.pad(index, [(0, folds - len(index)), (0, 0)], "edge")


@StoredProgram
def arrange(table: Table, parts: list[Any], index: Int[Array, "folds m"]) -> Any:
    """Order the cells by fold and value, from consecutive parts of what `run_slots` returns."""
    given = jnp.minimum(lax.iota(jnp.int32, table.grid.values.size), table.grid.count - 1)
    index = index[:, jnp.argsort(table.order())[given]]

    def pick(*leaves: Array) -> Array:
        return jnp.concatenate([leaf.reshape(-1, *leaf.shape[3:]) for leaf in leaves])[index]

    return jax.tree.map(pick, *parts)


def _in_parts(table: Table, layout: Layout, progress: bool) -> list[Any]:
    """Launch `run_slots` for each group in its own thread, and for each step if that is shown."""
    slots, threads = layout
    groups, steps = slots.fold.shape[:2]
    width, length = 1 if threads > 1 else groups, 1 if progress else steps
    like = Slots(*(part[:width, :length] for part in slots))
    table = jax.tree.map(device_array, table)  # So that X is sent to the device only once.
    launch = run_slots.prepared_for(table, like, first_starts(table, like))

    with progress_bar(progress, slots.fold.size, "solve") as count:

        def run(first: int) -> Any:
            starts, parts = first_starts(table, like), []
            for step in range(0, steps, length):
                now = Slots(*(part[first : first + width, step : step + length] for part in slots))
                starts, cells = on_host(launch(table, now, starts))
                parts.append(cells)
                count(now.fold.size)
            return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)

        return in_threads(run, range(0, groups, width), threads)


def _training_problems(table: Table, count: int) -> list[Problem]:
    """Return the problems of so many folds, which share one X on the device."""
    place = placement(table.problem)
    problem = jax.device_put(table.problem, place, may_alias=True)
    if table.folds is None:
        return [located(problem)]
    weights = on_host(table.folds.training)[:count]
    return [located(replace(problem, weights=jax.device_put(fold, place))) for fold in weights]


@StoredProgram
def _scored(folds: Samples, problem: Problem, solution: Solution, fold: Int[Array, ""]) -> Any:
    return folds.cell(problem, solution, fold)


def _prepared_scorer(folds: Samples, problem: Problem) -> Callable[..., Any]:
    coef, rows, *_ = zero_start(problem)
    zero, count = np.zeros((), coef.dtype), np.int32(0)
    blank = Solution(coef, zero, zero, rows, zero, zero, rows, count, count)  # pyright: ignore[reportArgumentType]
    blank = jax.device_put(blank, placement(problem))
    return partial(_scored.prepared_for(folds, problem, blank, count), folds)


def _read(*arrays: Array) -> np.ndarray:
    """Stack arrays on the host. `jax.device_get` would take as long as a small solve does."""
    with jax.transfer_guard_device_to_host("allow"):
        return np.array([np.asarray(array) for array in arrays])


def _one_by_one(table: Table, layout: Layout, progress: bool) -> Any:
    """Launch the program of `solve` for each cell, with each chain in its own thread.

    That program depends neither on the grid nor on the folds, and so all calls share it.
    """
    (slots, threads), folds, grid = layout, table.folds, on_host(table.grid)
    problems = _training_problems(table, slots.fold.max() + 1)
    order = replace(table, grid=grid).order(np)
    # Built from its leaves, a problem takes a small part of the time of a small solve.
    varied = object()
    flat = [jax.tree.flatten(problem_with(fold, {grid.name: varied})) for fold in problems]

    def problem_at(fold: int, index: int) -> Problem:
        (leaves, tree), value = flat[fold], grid.values[index]
        return tree.unflatten([value if leaf is varied else leaf for leaf in leaves])

    first = None if table.starts == "cold" else zero_start(problems[0])
    first = jax.device_put(first, placement(table.problem))
    solve = prepared_solve(problem_at(0, 0), table.settings, for_solver(table, first))
    score_fold = folds and type(folds) is not Samples and _prepared_scorer(folds, problem_at(0, 0))
    cells: dict[tuple[int, int], Any] = {}

    with progress_bar(progress, len(problems) * grid.size, "solve") as count:

        def run(chain: int) -> None:
            start, fold = first, slots.fold[chain].flat[0]
            for index in dict.fromkeys(order[slots.position[chain].ravel()]):
                problem = problem_at(fold, index)
                solution = solve(problem, for_solver(table, start))
                if not np.isnan(_read(solution.error)):
                    start = start and next_start(start, solution)
                cells[fold, index] = score_fold(problem, solution, fold) if score_fold else solution
                count(1)

        in_threads(run, range(len(slots.fold)), threads)

    def as_table(*leaves: Array) -> Array:
        values = _read(*leaves).reshape(len(problems), grid.size, *leaves[0].shape)
        spare = len(folds.training) - len(problems) if folds else 0, order.size - grid.size
        values = np.pad(values, [(0, more) for more in spare] + [(0, 0)] * leaves[0].ndim, "edge")
        return jax.device_put(values, placement(table.problem))

    return jax.tree.map(as_table, *(cells[place] for place in sorted(cells)))


def sweep(call: Call, grid: Grid, folds: Samples | None, run: RunOptions) -> Any:
    """Solve every cell, and return them with leading axes for the folds and the values."""
    table, layout = plan_table(call, grid, folds, run)

    on_cpu = not call.traced and runs_on_cpu(table.problem, table.mesh)
    short = folds is not None or grid.size <= _MOST_LAUNCHES
    has_no_lanes = layout.slots.fold.shape[2:] == (1, 1)
    if on_cpu and short and has_no_lanes and not table.mesh and shared_mesh(table) is None:
        with one_blas_thread:
            return _one_by_one(table, layout, bool(run.progress))

    with one_blas_thread if on_cpu else contextlib.nullcontext():
        if not call.traced and (run.progress or layout.threads > 1):
            parts = _in_parts(table, layout, bool(run.progress))
        else:
            parts = [run_slots(table, layout.slots, first_starts(table, layout.slots))[1]]
        if on_cpu:
            jax.block_until_ready(parts)
    if table.mesh is not None and not call.traced:  # What follows needs only one device.
        parts = on_host(parts)
    return arrange(table, parts, cell_index(table, layout.slots))
