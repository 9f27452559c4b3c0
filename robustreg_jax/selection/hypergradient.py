"""Descend on the held-out error with an Optax optimizer, by implicit gradients.

Each number moves on the log of its distance from its lower bound, or on its log odds if it has two
bounds, so it stays in range. The error is taken relative to the first one. So neither the units of
the data nor those of a number change the steps.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Int

from ..backend import Compiled, EntryPoint, sent
from ..backend.arrays import AnyArray, on_host
from ..backend.control_flow import select
from ..backend.progress import progress_bar
from ..backend.sharding import varying
from ..backend.types import Count, Flag, Scalar
from ..core.problem import Start
from ..core.solution import Status
from ..linalg.arithmetic import or_one
from .cross_validation import column_status
from .folds import CellScore, Folds, mean_over_folds
from .grid import Grid
from .hyperparameters import bounds, problem_with, strength_name
from .layout import Slots
from .table import Table, arrange, first_starts, run_slots

Hyperparameters: TypeAlias = dict[str, Array]

_FARTHEST = 30.0  # In logs. Beyond it a number could overflow in float32.


class HeldOutError(eqx.Module):
    """The mean held-out error as a function of hyperparameters, which start at `origin`."""

    table: Table
    slots: Slots
    index: Int[AnyArray, "folds 1"]
    origin: Hyperparameters

    def values_at(self, position: Hyperparameters) -> Hyperparameters:
        """The values, from their logs relative to the origin. One at a bound stays there."""
        problem = self.table.problem

        def moved(name: str) -> Array:
            (low, high), origin = bounds(name, problem.loss, problem.penalty), self.origin[name]
            grown = (origin - low) * jnp.exp(jnp.clip(position[name], -_FARTHEST, _FARTHEST))
            return low + (
                grown if high == np.inf else (high - low) * grown / (grown + high - origin)
            )

        return {name: moved(name) for name in position}

    def __call__(
        self, chosen: Hyperparameters, starts: Start | None
    ) -> tuple[Scalar, tuple[Any, CellScore]]:
        problem = problem_with(self.table.problem, chosen)
        own = problem.penalty.strength  # The grid repeats it, or else sets no number.
        values = jnp.ones(1, problem.y.dtype) if own is None else own[None]
        grid = Grid(values, strength_name(problem.penalty), jnp.int32(1))
        table = replace(self.table, problem=problem, grid=grid)
        starts, cells = run_slots(table, self.slots, starts)
        cells = arrange(table, [cells], self.index)
        assert isinstance(table.folds, Folds)
        return mean_over_folds(cells.value, table.folds.usable)[0], (starts, cells)


class Evaluation(NamedTuple):
    """Some values, their error and its gradient, and the worst status over the folds."""

    chosen: Hyperparameters
    score: Scalar
    gradient: Hyperparameters
    status: Count


class History(NamedTuple):
    """What is kept of each point."""

    score: Scalar
    status: Count
    cells: CellScore
    flat: Flag
    """The gradient is exactly zero."""


class _Tuning(NamedTuple):
    position: Hyperparameters
    memory: Any
    """The optimizer's state."""
    starts: Start | None
    unit: Scalar
    """The size of the first score, and zero before it is known."""
    best: Evaluation


@EntryPoint
def _evaluate(
    objective: HeldOutError, position: Hyperparameters, starts: Start | None
) -> tuple[Evaluation, Start | None, History]:
    chosen, folds = objective.values_at(position), objective.table.folds
    (score, (starts, cells)), gradient = jax.value_and_grad(objective, has_aux=True)(chosen, starts)
    assert isinstance(folds, Folds)
    status = column_status(cells, folds.usable)[0]
    flat = jnp.all(jnp.stack([jnp.all(leaf == 0) for leaf in gradient.values()]))
    return Evaluation(chosen, score, gradient, status), starts, History(score, status, cells, flat)


@Compiled
def _move(optimizer: Any, objective: HeldOutError, state: _Tuning, point: Evaluation) -> _Tuning:
    """Keep the point if it is the best, and take the optimizer's step from it."""
    best, position = state.best, state.position
    sound, best_sound = (own.status == Status.converged.value for own in (point, best))
    lower = (point.score < best.score) | jnp.isnan(best.score)
    best = select(jnp.where(sound == best_sound, lower, sound), point, best)
    unit = jnp.where(state.unit > 0, state.unit, jnp.abs(point.score))
    scale = or_one(unit)

    def relative_score(position: Hyperparameters) -> Scalar:
        return objective(objective.values_at(position), state.starts)[0] / scale

    (slope,) = jax.vjp(objective.values_at, position)[1](point.gradient)
    slope = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf / scale, 0), slope)
    steps, memory = optax.with_extra_args_support(optimizer).update(
        slope,
        state.memory,
        position,
        value=point.score / scale,
        grad=slope,
        value_fn=relative_score,
    )
    return _Tuning(optax.apply_updates(position, steps), memory, state.starts, unit, best)  # pyright: ignore[reportArgumentType]


def _with_float_counts(memory: Any, dtype: np.dtype) -> Any:
    """Adam raises a float to the power of its step count, which strict promotion refuses an int."""

    def is_adam(node: Any) -> bool:
        return isinstance(node, optax.ScaleByAdamState)

    def converted(node: Any) -> Any:
        return node._replace(count=node.count.astype(dtype)) if is_adam(node) else node

    return jax.tree.map(converted, memory, is_leaf=is_adam)


@Compiled
def _first_state(optimizer: Any, objective: HeldOutError, starts: Start | None) -> _Tuning:
    zeros = jax.tree.map(jnp.zeros_like, objective.origin)
    zero = jnp.zeros((), objective.table.problem.y.dtype)
    nothing = Evaluation(objective.origin, zero + jnp.nan, zeros, jnp.int32(Status.invalid_input))
    memory = _with_float_counts(optimizer.init(zeros), zero.dtype)
    state = _Tuning(zeros, memory, starts, zero, nothing)
    # An optimizer may start with other types than it goes on with, and a loop needs them equal.
    later = jax.eval_shape(partial(_move, optimizer), objective, state, nothing)
    return jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), state, later)


def optimize(
    optimizer: Any, objective: HeldOutError, steps: int, traced: bool, progress: bool
) -> tuple[Evaluation, History]:
    """The best point, and a record of the start and of each step."""

    def step(state: _Tuning, _: None = None) -> tuple[_Tuning, History]:
        point, starts, record = _evaluate(objective, state.position, state.starts)
        state = _move(optimizer, objective, state._replace(starts=starts), point)
        return state, record

    objective, starts = sent((objective, first_starts(objective.table, objective.slots)))
    state = _first_state(optimizer, objective, starts)
    if traced:
        state, history = lax.scan(step, varying(state), length=steps + 1)
        return state.best, history
    records = []
    with progress_bar(progress, steps + 1, "step") as count:
        for _ in range(steps + 1):
            state, record = step(on_host(state))
            records.append(on_host(record))
            count(1)
    history = jax.tree.map(lambda *leaves: jax.device_put(np.stack(leaves)), *records)
    return jax.device_put(on_host(state.best)), history
