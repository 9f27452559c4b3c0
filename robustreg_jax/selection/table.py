"""A folds × values table of solves as one program, for any loss, penalty and solver."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from ..backend import EntryPoint
from ..backend.memory import check_fits
from ..linalg.devices import spread, varying
from ..linalg.lanes import select
from ..linalg.types import Count, Scalar
from ..posing import Posed, Settings, prepared
from ..problem import Problem, Start
from ..solution import Solution
from ..solve import solve_problem
from ..terms import positive_integer
from .folds import Folds
from .grid import Grid
from .layout import Layout, RunOptions, Slots, Starts, lay_out, starts_of, zero_start
from .numbers import LAM, problem_with

T = TypeVar("T")


class Table(eqx.Module):
    """A cell is a `Solution` for all rows or, with `folds`, a `Score` for one fold."""

    problem: Problem
    settings: Settings
    grid: Grid
    folds: Folds | None
    starts: Starts = eqx.field(static=True)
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


def plan(posed: Posed, grid: Grid, folds: Folds | None, run: RunOptions) -> tuple[Table, Layout]:
    """Check the options, and fill in those that were left open."""
    problem, mesh = posed.problem, run.mesh
    size = None if run.batch_size is None else positive_integer("batch_size", run.batch_size)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, but got {mesh!r}")
    if mesh is not None and problem.copy_share < 1 and not posed.traced:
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
    solver = posed.settings.solver
    table = Table(
        problem, posed.settings, grid, folds, starts_of(run.warm_start, problem, solver), mesh
    )
    return table, lay_out(problem, shape, table.starts, size, mesh, solver.copies_x)


def first_starts(table: Table, slots: Slots) -> Start | None:
    """Zeros for each chain, or nothing if every solve starts anew."""
    groups, _, lanes, _ = slots.fold.shape
    return None if table.starts == "cold" else zero_start(table.problem, groups, lanes)


def offered(table: Table, start: Start | None) -> Start | None:
    """The start as the solver gets it."""
    return start and start._replace(tentative=table.starts == "tentative" or None)


def following(start: Start, solution: Solution) -> Start:
    """The start of a chain's next solve, unless this one had bad input."""
    return Start(solution.coef, solution.dual, None if start.offset is None else solution.intercept)


def _cell(
    table: Table, fold: Count, value: Array, start: Start | None, location: tuple[Scalar, Scalar]
) -> tuple[Start | None, Any]:
    problem, folds = problem_with(table.training(fold), {table.grid.name: value}), table.folds
    problem = replace(problem, known_location=location)
    solution = solve_problem(problem, table.settings, offered(table, start))
    if start is not None:
        start = select(
            jnp.isnan(solution.error), start, following(start, lax.stop_gradient(solution))
        )
    return start, solution if folds is None else folds.judge(problem, solution, fold)


def _at_once(function: Callable[..., T], *lanes: Any) -> T:
    """`vmap`, except that one lane is traced as a plain call."""
    if len(jax.tree.leaves(lanes)[0]) > 1:
        return jax.vmap(function)(*lanes)
    result = function(*jax.tree.map(lambda leaf: leaf[0], lanes))
    return jax.tree.map(lambda leaf: leaf[None], result)


def _run_groups(table: Table, groups: tuple[Slots, Start | None]) -> tuple[Start | None, Any]:
    values: Float[Array, " m"] = table.grid.values[table.order()]

    def run_chains(group: tuple[Slots, Start | None]) -> tuple[Start | None, Any]:
        steps, first = group
        block = steps.fold.shape[-1]
        locations = _at_once(
            lambda fold: prepared(table.training(fold)).location(), steps.fold[0, :, 0]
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
def advance(table: Table, slots: Slots, starts: Start | None) -> tuple[Start | None, Any]:
    """Solve the slots. Return where the chains ended, and the cells by group, step and lane."""
    if table.mesh is None:
        return _run_groups(table, (slots, starts))
    return spread(_run_groups, table, (slots, starts), table.mesh)


def cell_index(table: Table, slots: Slots) -> Int[np.ndarray, "folds m"]:
    """For `arrange`. The folds that only fill a bucket repeat the last one."""
    index, folds = slots.first_of_each_cell(), 1 if table.folds is None else len(table.folds.usable)
    return np.pad(index, [(0, folds - len(index)), (0, 0)], "edge")


@EntryPoint
def arrange(table: Table, parts: list[Any], index: Int[Array, "folds m"]) -> Any:
    """The cells by fold and value, from consecutive parts of what `advance` returns."""
    given = jnp.minimum(lax.iota(jnp.int32, table.grid.values.size), table.grid.count - 1)
    index = index[:, jnp.argsort(table.order())[given]]

    def pick(*leaves: Array) -> Array:
        return jnp.concatenate([leaf.reshape(-1, *leaf.shape[3:]) for leaf in leaves])[index]

    return jax.tree.map(pick, *parts)
