"""Launch the solves of a table: one by one on a CPU, and otherwise as one program or in parts."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from ..arrays import device_array
from ..backend import EntryPoint
from ..backend.compiler import is_placed
from ..backend.threads import in_threads, one_blas_thread, progress_bar
from ..inputs import on_host
from ..linalg.devices import shared_mesh
from ..posing import Posed, located
from ..problem import Problem
from ..solution import Solution
from ..solve import prepared_solve
from .folds import Folds, Score
from .grid import Grid
from .layout import Layout, RunOptions, Slots, platform, zero_start
from .numbers import problem_with
from .table import Table, advance, arrange, cell_index, first_starts, following, offered, plan

_MOST_LAUNCHES = 64
"""A longer path gets a program of its own: its solves are so short that launching would show."""


def _in_parts(table: Table, layout: Layout, progress: bool) -> list[Any]:
    """Launch `advance` for each group in its own thread, and for each step if that is shown."""
    slots, threads = layout
    groups, steps = slots.fold.shape[:2]
    width, length = 1 if threads > 1 else groups, 1 if progress else steps
    own = Slots(*(part[:width, :length] for part in slots))
    table = jax.tree.map(device_array, table)  # So that X is sent to the device only once.
    launch = advance.prepared_for(table, own, first_starts(table, own))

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


def _place(problem: Problem) -> Any:
    """The device that the data are committed to, if they are."""
    return next((leaf.sharding for leaf in jax.tree.leaves(problem) if is_placed(leaf)), None)


def _training_problems(table: Table, count: int) -> list[Problem]:
    """For so many folds. They share one X on the device."""
    place = _place(table.problem)
    problem = jax.device_put(table.problem, place, may_alias=True)
    if table.folds is None:
        return [located(problem)]
    weights = on_host(table.folds.training)[:count]
    return [located(replace(problem, weights=jax.device_put(own, place))) for own in weights]


@EntryPoint
def _judge(folds: Folds, problem: Problem, solution: Solution, fold: Int[Array, ""]) -> Score:
    return folds.judge(problem, solution, fold)


def _prepared_judge(folds: Folds, problem: Problem) -> Callable[..., Score]:
    coef, rows, *_ = zero_start(problem)
    zero, count = np.zeros((), coef.dtype), np.int32(0)
    blank = Solution(coef, zero, zero, rows, zero, zero, rows, count, count)  # pyright: ignore[reportArgumentType]
    blank = jax.device_put(blank, _place(problem))
    return partial(_judge.prepared_for(folds, problem, blank, count), folds)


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
    first = jax.device_put(first, _place(table.problem))
    solve = prepared_solve(problem_at(0, 0), table.settings, offered(table, first))
    judge = folds and _prepared_judge(folds, problem_at(0, 0))
    cells: dict[tuple[int, int], Any] = {}

    with progress_bar(progress, len(problems) * grid.size, "solve") as count:

        def run(chain: int) -> None:
            start, fold = first, slots.fold[chain].flat[0]
            for index in dict.fromkeys(order[slots.position[chain].ravel()]):
                problem = problem_at(fold, index)
                solution = solve(problem, offered(table, start))
                if not np.isnan(_read(solution.error)):
                    start = start and following(start, solution)
                cells[fold, index] = judge(problem, solution, fold) if judge else solution
                count(1)

        in_threads(run, range(len(slots.fold)), threads)

    def as_table(*leaves: Array) -> Array:
        values = _read(*leaves).reshape(len(problems), grid.size, *leaves[0].shape)
        spare = len(folds.usable) - len(problems) if folds else 0, order.size - grid.size
        values = np.pad(values, [(0, more) for more in spare] + [(0, 0)] * leaves[0].ndim, "edge")
        return jax.device_put(values, _place(table.problem))

    return jax.tree.map(as_table, *(cells[place] for place in sorted(cells)))


def sweep(posed: Posed, grid: Grid, folds: Folds | None, run: RunOptions) -> Any:
    """Every cell, with leading axes for the folds and the values."""
    table, layout = plan(posed, grid, folds, run)

    on_cpu = not posed.traced and platform(table.problem, table.mesh) == "cpu"
    short = folds is not None or grid.size <= _MOST_LAUNCHES
    if on_cpu and short and not table.mesh and layout.one_by_one and shared_mesh(table) is None:
        with one_blas_thread:
            return _one_by_one(table, layout, bool(run.progress))

    def launched() -> list[Any]:
        if not posed.traced and (run.progress or layout.threads > 1):
            return _in_parts(table, layout, bool(run.progress))
        parts = [advance(table, layout.slots, first_starts(table, layout.slots))[1]]
        # What follows needs only one device.
        return parts if table.mesh is None or posed.traced else on_host(parts)

    if not on_cpu:
        parts = launched()
    else:
        with one_blas_thread:
            parts = jax.block_until_ready(launched())
    return arrange(table, parts, cell_index(table, layout.slots))
