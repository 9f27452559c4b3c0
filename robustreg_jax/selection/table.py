"""A folds × values table of solves, for any loss, penalty and solver.

In a trace, on a mesh and on an accelerator it is one program. A CPU launches the solves one by one.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from ..backend import EntryPoint
from ..backend.arrays import device_array, on_host, placement
from ..backend.control_flow import select, take
from ..backend.memory import check_fits
from ..backend.platforms import runs_on_cpu
from ..backend.progress import progress_bar
from ..backend.sharding import shared_mesh, spread, varying
from ..backend.threads import in_threads, one_blas_thread
from ..backend.types import Count, Scalar
from ..core.problem import Problem, Start, located, normalized
from ..core.solution import Solution
from ..prepare import Call, Settings
from ..solve import prepared_solve, solve_problem
from ..terms import positive_integer
from .folds import Samples
from .grid import Grid
from .hyperparameters import LAM, problem_with
from .layout import Layout, RunOptions, Slots, StartRule, lay_out, starts_of, zero_start

T = TypeVar("T")

_MOST_LAUNCHES = 64
"""A longer path gets a program of its own: its solves are so short that launching would show."""


class Table(eqx.Module):
    """A cell is a `Solution` for all rows or, with `folds`, what those keep of one."""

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
        check_fits(
            grid.size * (problem.width + 2 * len(problem.y)) * problem.y.dtype.itemsize,
            f"A path of {grid.size:,} solutions",
            "Use fewer values, or cross_validate, which keeps only their scores",
            problem.y,
        )
    solver = call.settings.solver
    table = Table(
        problem, call.settings, grid, folds, starts_of(run.warm_start, problem, solver), mesh
    )
    return table, lay_out(problem, shape, table.starts, size, mesh, solver)


def first_starts(table: Table, slots: Slots) -> Start | None:
    """Zeros for each chain, or nothing if every solve starts anew."""
    groups, _, lanes, _ = slots.fold.shape
    return None if table.starts == "cold" else zero_start(table.problem, groups, lanes)


def for_solver(table: Table, start: Start | None) -> Start | None:
    """The start as the solver gets it."""
    return start and start._replace(tentative=table.starts == "tentative" or None)


def next_start(start: Start, solution: Solution) -> Start:
    """The start of a chain's next solve, unless this one had bad input."""
    return Start(
        solution.coef, solution.dual, None if start.intercept is None else solution.intercept
    )


def _cell(
    table: Table, fold: Count, value: Array, start: Start | None, location: tuple[Scalar, Scalar]
) -> tuple[Start | None, Any]:
    problem, folds = problem_with(table.training(fold), {table.grid.name: value}), table.folds
    problem = replace(problem, known_location=location)
    solution = solve_problem(problem, table.settings, for_solver(table, start))
    if start is not None:
        start = select(
            jnp.isnan(solution.error), start, next_start(start, lax.stop_gradient(solution))
        )
    return start, solution if folds is None else folds.cell(problem, solution, fold)


def _at_once(function: Callable[..., T], *lanes: Any) -> T:
    """`vmap`, except that one lane is traced as a plain call."""
    if len(jax.tree.leaves(lanes)[0]) > 1:
        return jax.vmap(function)(*lanes)
    result = function(*take(lanes, 0))
    return take(result, None)


def _run_groups(table: Table, groups: tuple[Slots, Start | None]) -> tuple[Start | None, Any]:
    values: Float[Array, " m"] = table.grid.values[table.order()]

    def run_chains(group: tuple[Slots, Start | None]) -> tuple[Start | None, Any]:
        steps, first = group
        block = steps.fold.shape[-1]
        locations = _at_once(
            lambda fold: normalized(table.training(fold)).location(), steps.fold[0, :, 0]
        )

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


@EntryPoint
def run_slots(table: Table, slots: Slots, starts: Start | None) -> tuple[Start | None, Any]:
    """Solve the slots. Return where the chains ended, and the cells by group, step and lane."""
    if table.mesh is None:
        return _run_groups(table, (slots, starts))
    return spread(_run_groups, table, (slots, starts), table.mesh)


def cell_index(table: Table, slots: Slots) -> Int[np.ndarray, "folds m"]:
    """For `arrange`. The folds that only fill a bucket repeat the last one."""
    index, folds = (
        slots.first_of_each_cell(),
        1 if table.folds is None else len(table.folds.training),
    )
    return np.pad(index, [(0, folds - len(index)), (0, 0)], "edge")


@EntryPoint
def arrange(table: Table, parts: list[Any], index: Int[Array, "folds m"]) -> Any:
    """The cells by fold and value, from consecutive parts of what `run_slots` returns."""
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
    own = Slots(*(part[:width, :length] for part in slots))
    table = jax.tree.map(device_array, table)  # So that X is sent to the device only once.
    launch = run_slots.prepared_for(table, own, first_starts(table, own))

    with progress_bar(progress, slots.fold.size, "solve") as count:

        def run(first: int) -> Any:
            starts, parts = first_starts(table, own), []
            for step in range(0, steps, length):
                now = Slots(*(part[first : first + width, step : step + length] for part in slots))
                starts, cells = on_host(launch(table, now, starts))
                parts.append(cells)
                count(now.fold.size)
            return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)

        return in_threads(run, range(0, groups, width), threads)


def _training_problems(table: Table, count: int) -> list[Problem]:
    """For so many folds. They share one X on the device."""
    place = placement(table.problem)
    problem = jax.device_put(table.problem, place, may_alias=True)
    if table.folds is None:
        return [located(problem)]
    weights = on_host(table.folds.training)[:count]
    return [located(replace(problem, weights=jax.device_put(own, place))) for own in weights]


@EntryPoint
def _scored(folds: Samples, problem: Problem, solution: Solution, fold: Int[Array, ""]) -> Any:
    return folds.cell(problem, solution, fold)


def _prepared_scorer(folds: Samples, problem: Problem) -> Callable[..., Any]:
    coef, rows, *_ = zero_start(problem)
    zero, count = np.zeros((), coef.dtype), np.int32(0)
    blank = Solution(coef, zero, zero, rows, zero, zero, rows, count, count)  # pyright: ignore[reportArgumentType]
    blank = jax.device_put(blank, placement(problem))
    return partial(_scored.prepared_for(folds, problem, blank, count), folds)


def _read(*arrays: Array) -> np.ndarray:
    """Stacked on the host. `jax.device_get` would take as long as small solves."""
    with jax.transfer_guard_device_to_host("allow"):
        return np.array([np.asarray(own) for own in arrays])


def _one_by_one(table: Table, layout: Layout, progress: bool) -> Any:
    """Launch the program of `solve` for each cell, with each chain in its own thread.

    That program depends neither on the grid nor on the folds, and so all calls share it.
    """
    (slots, threads), folds, grid = layout, table.folds, on_host(table.grid)
    problems = _training_problems(table, slots.fold.max() + 1)
    order = replace(table, grid=grid).order(np)
    # Built from its leaves, a problem takes a small part of the time of a small solve.
    varied = object()
    flat = [jax.tree.flatten(problem_with(own, {grid.name: varied})) for own in problems]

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
    """Every cell, with leading axes for the folds and the values."""
    table, layout = plan_table(call, grid, folds, run)

    on_cpu = not call.traced and runs_on_cpu(table.problem, table.mesh)
    short = folds is not None or grid.size <= _MOST_LAUNCHES
    if on_cpu and short and not table.mesh and layout.one_by_one and shared_mesh(table) is None:
        with one_blas_thread:
            return _one_by_one(table, layout, bool(run.progress))

    def launched() -> list[Any]:
        if not call.traced and (run.progress or layout.threads > 1):
            return _in_parts(table, layout, bool(run.progress))
        parts = [run_slots(table, layout.slots, first_starts(table, layout.slots))[1]]
        # What follows needs only one device.
        return parts if table.mesh is None or call.traced else on_host(parts)

    if not on_cpu:
        parts = launched()
    else:
        with one_blas_thread:
            parts = jax.block_until_ready(launched())
    return arrange(table, parts, cell_index(table, layout.slots))
