"""Solve a folds × values table in one compiled program, for any loss, penalty and solver."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from ..arrays import device_array
from ..compilation import EntryPoint
from ..inputs import on_host
from ..linalg.devices import spread, varying
from ..linalg.types import Count, Scalar
from ..posing import Posed, Settings, prepared
from ..problem import Problem, Start
from ..solve import solve_problem
from ..solvers import Solver
from ..terms import positive_integer
from .folds import Folds
from .grid import Grid
from .launching import in_threads, one_blas_thread, progress_bar
from .layout import Layout, Slots, Starts, lay_out, platform
from .numbers import LAM, problem_with

T = TypeVar("T")
WarmStart: TypeAlias = bool | Literal["forward", "backward"] | None


class RunOptions(NamedTuple):
    """How to run a table, as the user gave it."""

    warm_start: Any
    batch_size: Any
    mesh: Any
    progress: Any


class Table(eqx.Module):
    """A cell is a `Solution` for all rows or, with `folds`, a `Score` for one fold."""

    problem: Problem
    settings: Settings
    grid: Grid
    folds: Folds | None
    starts: Starts = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    def order(self) -> Int[Array, " m"]:
        """The order of solving. Forward is λ from the sparse end, and any other number as given."""
        values = lax.stop_gradient(self.grid.values)
        order = jnp.argsort(-values) if self.grid.name == LAM else jnp.arange(values.size)
        return order[::-1] if self.starts == "backward" else order

    def training(self, fold: Count) -> Problem:
        """The problem on one fold's training rows."""
        if self.folds is None:
            return self.problem
        return replace(self.problem, weights=self.folds.training[fold])


def _starts(choice: Any, problem: Problem, solver: Solver[Any, Any]) -> Starts:
    """A concave penalty lets coefficients run into a loss's flat tail, which no later λ undoes."""
    if choice is None:
        follows = problem.penalty.convex and not problem.loss.rugged
        return "tentative" if follows or solver.searches else "cold"
    if isinstance(choice, bool | np.bool_):
        return "forward" if choice else "cold"
    if not isinstance(choice, str) or choice not in ("forward", "backward"):
        raise ValueError(f"warm_start must be a boolean, 'forward' or 'backward', not {choice!r}")
    return choice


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
    shape = 1 if folds is None else len(folds.training), grid.values.size
    solver = posed.settings.solver
    table = Table(
        problem, posed.settings, grid, folds, _starts(run.warm_start, problem, solver), mesh
    )
    return table, lay_out(problem, shape, table.starts, size, mesh, solver.copies_x)


def first_starts(table: Table, slots: Slots) -> Start | None:
    """Zeros for each chain, or nothing if every solve starts anew."""
    (groups, _, lanes, _), (n, p) = slots.fold.shape, table.problem.X.shape
    shapes = (p,), (n,), *[()] * table.problem.needs_level
    zeros = (np.zeros((groups, lanes, *shape), table.problem.y.dtype) for shape in shapes)
    return None if table.starts == "cold" else Start(*zeros)  # pyright: ignore[reportArgumentType]


def _cell(
    table: Table, fold: Count, value: Array, start: Start | None, location: tuple[Scalar, Scalar]
) -> tuple[Start | None, Any]:
    problem, folds = problem_with(table.training(fold), {table.grid.name: value}), table.folds
    offered = start and start._replace(tentative=table.starts == "tentative" or None)
    solution = solve_problem(replace(problem, known_location=location), table.settings, offered)
    if start is not None:  # A cell with bad input must not spoil the next.
        offset = solution.intercept if problem.needs_level else None
        new = Start(*lax.stop_gradient((solution.coef, solution.dual, offset)))
        start = jax.tree.map(lambda a, b: jnp.where(jnp.isnan(solution.error), b, a), new, start)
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


@EntryPoint
def arrange(table: Table, parts: list[Any], index: Int[Array, "folds m"]) -> Any:
    """The cells by fold and value, from consecutive parts of what `advance` returns."""
    index = index[:, jnp.argsort(table.order())]

    def pick(*leaves: Array) -> Array:
        return jnp.concatenate([leaf.reshape(-1, *leaf.shape[3:]) for leaf in leaves])[index]

    return jax.tree.map(pick, *parts)


def _in_parts(table: Table, layout: Layout, progress: bool) -> list[Any]:
    """Launch `advance` for each group in its own thread, and for each step if that is shown."""
    slots, threads = layout
    groups, steps = slots.fold.shape[:2]
    width, length = 1 if threads > 1 else groups, 1 if progress else steps
    own = Slots(*(part[:width, :length] for part in slots))
    table = jax.tree.map(device_array, table)  # So that X is sent to the device only once.
    launch = advance.compiled(table, own, first_starts(table, own))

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


def sweep(posed: Posed, grid: Grid, folds: Folds | None, run: RunOptions) -> Any:
    """Every cell, with leading axes for the folds and the values."""
    table, layout = plan(posed, grid, folds, run)

    def launched() -> list[Any]:
        if not posed.traced and (run.progress or layout.threads > 1):
            return _in_parts(table, layout, bool(run.progress))
        parts = [advance(table, layout.slots, first_starts(table, layout.slots))[1]]
        # What follows needs only one device.
        return parts if table.mesh is None or posed.traced else on_host(parts)

    if posed.traced or platform(table.problem, table.mesh) != "cpu":
        parts = launched()
    else:
        with one_blas_thread:
            parts = jax.block_until_ready(launched())
    return arrange(table, parts, layout.slots.first_of_each_cell())
