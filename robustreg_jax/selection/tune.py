"""`tune`: minimize the held-out error over numbers of the loss and penalty, by implicit gradients.

Each number moves on the log of its distance from its lower bound, or on its log odds if it has two
bounds, so it stays in range. The error is taken relative to the first one. So neither the units of
the data nor those of a number change the steps.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..compilation import EntryPoint
from ..inputs import checked_penalty, on_host, positive_integer, shaped_data
from ..linalg.devices import varying
from ..linalg.lanes import select
from ..linalg.types import Count, Flag, Scalar
from ..losses import Loss, PolyhedralLoss
from ..penalties import Penalty
from ..posing import Options, Posed, pose
from ..problem import Problem, Start
from ..reporting import report, warn
from ..solution import Solution, Status
from ..solvers import Solver
from .cross_validation import column_status, report_scores, solve_as_chosen, validate
from .folds import FoldOptions, Score, Scorer, make_folds, mean_over_folds
from .grid import COUNT, Grid, GridOptions, pose_grid
from .launching import progress_bar
from .layout import Slots
from .numbers import LAM, bounds, full_name, numbers, problem_with
from .sweep import RunOptions, Table, advance, arrange, first_starts, plan

Numbers: TypeAlias = dict[str, Array]

_ADAM = optax.adam(0.1)  # A step then changes a number by about a tenth.
_FARTHEST = 30.0  # In logs. Beyond it a number would overflow or reach its bound in float32.


class Tuning(eqx.Module):
    """The result of `tune`: the best point that it visited."""

    loss: Loss
    penalty: Penalty
    score: Float[Array, "*batch"]
    """The mean held-out error."""
    gradient: Numbers
    """Of `score` in each tuned number, by its full name such as "penalty.lam"."""
    scores: Float[Array, "*batch steps+1"]
    """At the start and after each step."""
    status: Int[Array, "*batch steps+1"]
    """The worst over the folds. A point that did not converge wins only if none did."""
    solution: Solution
    """For all rows. If no point converged in every fold, its status is a fold's."""

    @property
    def converged(self) -> Bool[Array, "*batch steps+1"]:
        """Whether the certificates of all folds hold at each point."""
        return self.status == Status.converged.value


class _Objective(eqx.Module):
    table: Table
    slots: Slots
    index: Int[Array, "folds 1"]
    origin: Numbers

    def numbers_at(self, position: Numbers) -> Numbers:
        """The numbers, from their logs relative to the origin. One at a bound stays there."""

        def moved(name: str) -> Array:
            (low, high), origin = bounds(name, self.table.problem), self.origin[name]
            grown = (origin - low) * jnp.exp(jnp.clip(position[name], -_FARTHEST, _FARTHEST))
            return low + (
                grown if high == np.inf else (high - low) * grown / (grown + high - origin)
            )

        return {name: moved(name) for name in position}

    def __call__(self, chosen: Numbers, starts: Start | None) -> tuple[Scalar, tuple[Any, Score]]:
        problem = problem_with(self.table.problem, chosen)
        table = replace(self.table, problem=problem, grid=Grid(problem.penalty.lam[None], LAM))
        starts, cells = advance(table, self.slots, starts)
        cells = arrange(table, [cells], self.index)
        assert table.folds is not None
        return mean_over_folds(cells.value, table.folds.usable)[0], (starts, cells)


class _Point(NamedTuple):
    chosen: Numbers
    score: Scalar
    gradient: Numbers
    status: Count


class _State(NamedTuple):
    position: Numbers
    memory: Any
    """The optimizer's state."""
    starts: Start | None
    unit: Scalar
    """The size of the first score, and zero before it is known."""
    best: _Point


@EntryPoint
def _evaluate(
    objective: _Objective, position: Numbers, starts: Start | None
) -> tuple[_Point, Start | None, Score]:
    chosen, folds = objective.numbers_at(position), objective.table.folds
    (score, (starts, cells)), gradient = jax.value_and_grad(objective, has_aux=True)(chosen, starts)
    assert folds is not None
    return _Point(chosen, score, gradient, column_status(cells, folds.usable)[0]), starts, cells


@partial(jax.jit, static_argnums=0)
def _move(optimizer: Any, objective: _Objective, state: _State, point: _Point) -> _State:
    """Keep the point if it is the best, and take the optimizer's step from it."""
    best, position = state.best, state.position
    sound, best_sound = (own.status == Status.converged.value for own in (point, best))
    lower = (point.score < best.score) | jnp.isnan(best.score)
    best = select(jnp.where(sound == best_sound, lower, sound), point, best)
    unit = jnp.where(state.unit > 0, state.unit, jnp.abs(point.score))
    scale = jnp.where(unit > 0, unit, 1)

    def relative_score(position: Numbers) -> Scalar:
        return objective(objective.numbers_at(position), state.starts)[0] / scale

    (slope,) = jax.vjp(objective.numbers_at, position)[1](point.gradient)
    slope = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf / scale, 0), slope)
    steps, memory = optax.with_extra_args_support(optimizer).update(
        slope,
        state.memory,
        position,
        value=point.score / scale,
        grad=slope,
        value_fn=relative_score,
    )
    return _State(optax.apply_updates(position, steps), memory, state.starts, unit, best)  # pyright: ignore[reportArgumentType]


@partial(jax.jit, static_argnums=0)
def _first_state(optimizer: Any, objective: _Objective, starts: Start | None) -> _State:
    zeros, zero = (
        jax.tree.map(jnp.zeros_like, objective.origin),
        jnp.zeros_like(objective.table.problem.y[0]),
    )
    nothing = _Point(objective.origin, zero + jnp.nan, zeros, jnp.int32(Status.invalid_input))
    state = _State(zeros, optimizer.init(zeros), starts, zero, nothing)
    # An optimizer may start with other types than it goes on with, and a loop needs them equal.
    later = jax.eval_shape(_move, optimizer, objective, state, nothing)
    return jax.tree.map(lambda leaf, like: lax.convert_element_type(leaf, like.dtype), state, later)


def _descend(
    optimizer: Any, objective: _Objective, steps: int, traced: bool, progress: bool
) -> tuple[_Point, tuple[Array, Array, Score]]:
    """The best point, and the score, status and cells of every point."""

    def step(state: _State, _: None = None) -> tuple[_State, tuple[Array, Array, Score]]:
        point, starts, cells = _evaluate(objective, state.position, state.starts)
        state = _move(optimizer, objective, state._replace(starts=starts), point)
        return state, (point.score, point.status, cells)

    state = _first_state(optimizer, objective, first_starts(objective.table, objective.slots))
    if traced:
        state, history = lax.scan(step, varying(state), length=steps + 1)
        return state.best, history
    records = []
    with progress_bar(progress, steps + 1, "step") as count:
        for _ in range(steps + 1):
            state, record = step(on_host(state))
            records.append(on_host(record))
            count(1)
    history = jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *records)
    return jax.tree.map(jnp.asarray, on_host(state.best)), history


def _has_slope(problem: Problem) -> Flag | bool:
    """A piecewise linear loss with no ridge part has its solution at a vertex, which stays put."""
    if not isinstance(problem.loss, PolyhedralLoss):
        return True
    penalty = problem.penalty
    return (problem.loss.dual_curvature > 0) | (penalty.l1_ratio < 1)


def _check_tunable(problem: Problem, names: list[str]) -> None:
    if not _has_slope(problem):
        raise ValueError(
            f"the hypergradient is zero: with {type(problem.loss).__name__}() the solution is a "
            "vertex, which does not move with the penalty. Give the loss some smoothing, as in "
            "Rank(smoothing=1.0), set l1_ratio below 1, or use cross_validate"
        )
    for name in names:
        value, (low, high) = numbers(problem.loss, problem.penalty)[name], bounds(name, problem)
        if not np.any((value > low) & (value < high)):
            raise ValueError(
                f"{name} starts at the end of its range, which tune cannot leave: "
                f"start it strictly between {low:g} and {high:g}"
            )


def tune(
    X: ArrayLike,
    y: ArrayLike,
    loss: Loss,
    penalty: Penalty | None,
    *,
    over: str | Sequence[str] = "lam",
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 50,
    folds: int | ArrayLike = 5,
    key: PRNGKeyArray | None = None,
    validation: tuple[ArrayLike, ...] | ArrayLike | None = None,
    score: Scorer | None = None,
    warm_start: bool | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    intercept: bool = True,
    weights: ArrayLike | None = None,
    solver: Solver[Any, Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> Tuning:
    """Lower the cross-validated or held-out error by gradient steps on the hyperparameters.

    The search is local, and starts from the numbers in `loss` and `penalty`. If `penalty.lam` is
    `None`, it starts from the `lam_min` of `cross_validate`.

    Args:
        over: The numbers to tune, such as "lam" or ("factor", "smoothing"). "factor" is tuned as
            one number for each column. A factor of zero stays zero.
        optimizer: Any Optax optimizer. It sees the logs of the numbers, and the error relative to
            the first one. The default is Adam with a learning rate of 0.1.
        steps: The optimizer's steps. With 0, the result is the score and gradient at the start.

    The other arguments are those of `cross_validate`.

    Raises:
        ValueError: Also if the hypergradient is zero by nature, as for `Rank()` with no smoothing
            and no ridge part. Inside a transformation that gives the status `invalid_input`.
    """
    given, options = shaped_data(X, y, weights), Options(intercept, solver, tol, max_steps)
    splitting = FoldOptions(folds, validation, score, key)
    run = RunOptions(warm_start, batch_size, mesh, progress)
    penalty = checked_penalty(loss, penalty, given.X.shape[1])
    listed = (
        over if isinstance(over, Sequence) and len(over) and not isinstance(over, str) else [over]
    )
    names = [full_name(name, loss, penalty) for name in listed]
    steps, optimizer = positive_integer("steps", steps, 0), optimizer or _ADAM
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be one such as optax.adam(0.1), but got {optimizer!r}")

    if penalty.lam is None:
        default = GridOptions(None, LAM, COUNT, None)
        posed, grid = pose_grid(given, loss, penalty, default, options, splitting)
    else:
        posed, grid = pose(given, loss, penalty, options, splitting), None
    if not posed.traced:
        _check_tunable(replace(posed.problem, **on_host(_terms(posed))), names)
    if grid is not None:
        start = {LAM: validate(posed, grid, splitting, run).lam_min}
        posed = posed._replace(problem=problem_with(posed.problem, start))
    return _tuned(posed, names, (optimizer, steps), splitting, run)


def _terms(posed: Posed) -> dict[str, Any]:
    return {"loss": posed.problem.loss, "penalty": posed.problem.penalty}


@EntryPoint
def _starting(problem: Problem, shapes: Numbers) -> Numbers:
    """The numbers in these shapes. They are NaN, which no solve takes, if they have no gradient."""
    own = numbers(problem.loss, problem.penalty)
    return {
        name: jnp.where(_has_slope(problem), own[name] + zero, jnp.nan)
        for name, zero in shapes.items()
    }


def _tuned(
    posed: Posed,
    names: list[str],
    descent: tuple[Any, int],
    splitting: FoldOptions,
    run: RunOptions,
) -> Tuning:
    problem, folds = posed.problem, make_folds(posed, splitting)
    p, dtype = problem.X.shape[1], problem.y.dtype
    shapes = {name: np.zeros(p if name == "penalty.factor" else (), dtype) for name in names}
    table, layout = plan(posed, Grid(np.ones(1, dtype), LAM), folds, run)  # pyright: ignore[reportArgumentType]
    index = layout.slots.first_of_each_cell()
    objective = _Objective(table, layout.slots, index, _starting(problem, shapes))  # pyright: ignore[reportArgumentType]
    objective = lax.stop_gradient(jax.tree.map(jnp.asarray, objective))
    best, (scores, status, cells) = _descend(
        descent[0], objective, descent[1], posed.traced, bool(run.progress)
    )
    if not posed.traced:
        by_fold = Score(*(np.asarray(leaf)[:, :, 0].T for leaf in cells))
        report_scores(by_fold, folds, posed, "A step with such a fold wins only if all have one.")
        if (
            descent[1]
            and not any(np.any(leaf) for leaf in on_host(best.gradient).values())
            and scores[0] == scores[-1]
        ):
            warn(_FLAT, UserWarning)
    solution = solve_as_chosen(posed, best.chosen, best.status)
    report(solution, posed)
    tuned = problem_with(problem, best.chosen)
    return Tuning(tuned.loss, tuned.penalty, best.score, best.gradient, scores, status, solution)


_FLAT = (
    "The hypergradient is zero at the start, so nothing was tuned. That happens if every "
    "coefficient is zero or, with SCAD or MCP, none is shrunken. Start from another lam, or leave "
    "it None to start from cross_validate's."
)
