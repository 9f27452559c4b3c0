"""`tune`: minimize the held-out error over hyperparameters, by implicit gradients.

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
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ..backend import Compiled, StoredProgram, sent
from ..backend.arrays import (
    AnyArray,
    Count,
    Flag,
    PerResult,
    Scalar,
    device_array,
    is_traced,
    on_host,
)
from ..backend.control_flow import select
from ..backend.devices import varying
from ..backend.host import progress_bar
from ..call import Call, Options, checked_penalty, pick_solver, prepare
from ..entry import Inputs, read_inputs
from ..linalg.arithmetic import or_one
from ..losses import LEAST_SCALE, Loss, PolyhedralLoss
from ..penalties import Penalty, Regularizer
from ..problem.hyperparameters import (
    LAM,
    bounds,
    full_name,
    hyperparameters,
    is_tunable,
    problem_with,
    strength_name,
    terms_with,
)
from ..problem.linear import Problem, Standing, Start, Status, normalized
from ..results.base import Facts, Names, Solved
from ..results.solution import Solution
from ..solve import compiled_solve
from ..solvers import Solver
from ..terms import along, positive_integer, warn
from .criteria import residual_scale
from .cross_validation import column_status, report_scores, solve_as_chosen, validate
from .folds import CellScore, FoldOptions, Folds, Scorer, make_folds, mean_over_folds
from .path import GridOptions, prepare_grid
from .table import (
    Grid,
    RunOptions,
    Slots,
    Table,
    WarmStart,
    arrange,
    cell_index,
    first_starts,
    plan_table,
    run_slots,
)

Hyperparameters: TypeAlias = dict[str, Array]

_FARTHEST = 30.0
"""The log of a number moves no further than this, or the number could overflow in float32."""
_ADAM = optax.adam(0.1)  # A step then changes a number by about a tenth.


class HeldOutError(eqx.Module):
    """The mean held-out error as a function of hyperparameters, which start at `origin`."""

    table: Table
    slots: Slots
    index: Int[AnyArray, "folds 1"]
    origin: Hyperparameters

    def values_at(self, position: Hyperparameters) -> Hyperparameters:
        """Return the values, from their logs relative to the origin. One at a bound stays there."""
        problem = self.table.problem

        def moved(name: str) -> Array:
            (low, high), origin = bounds(name, problem.loss, problem.penalty), self.origin[name]
            grown = (origin - low) * jnp.exp(jnp.clip(position[name], -_FARTHEST, _FARTHEST))
            if high == np.inf:
                return low + grown
            return low + (high - low) * grown / (grown + high - origin)

        return {name: moved(name) for name in position}

    def __call__(
        self, chosen: Hyperparameters, starts: Start | None
    ) -> tuple[Scalar, tuple[Any, CellScore]]:
        problem = problem_with(self.table.problem, chosen)
        strength = problem.penalty.strength  # The grid repeats it, or else sets no number.
        values = jnp.ones(1, problem.y.dtype) if strength is None else strength[None]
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

    @property
    def standing(self) -> Standing:
        return Standing(self.score, self.status == Status.converged.value)


class History(NamedTuple):
    """What is kept of each point."""

    score: Scalar
    status: Count
    cells: CellScore
    flat: Flag
    """The gradient is exactly zero, or does not exist."""


class _Tuning(NamedTuple):
    position: Hyperparameters
    memory: Any
    """It is the optimizer's state."""
    starts: Start | None
    unit: Scalar
    """It is the size of the first score, and zero before that is known."""
    best: Evaluation


@StoredProgram
def _evaluate(
    objective: HeldOutError, position: Hyperparameters, starts: Start | None
) -> tuple[Evaluation, Start | None, History]:
    chosen, folds = objective.values_at(position), objective.table.folds
    (score, (starts, cells)), gradient = jax.value_and_grad(objective, has_aux=True)(chosen, starts)
    assert isinstance(folds, Folds)
    status = column_status(cells, folds.usable)[0]
    flat = jnp.all(jnp.stack([~jnp.any(jnp.abs(leaf) > 0) for leaf in gradient.values()]))
    return Evaluation(chosen, score, gradient, status), starts, History(score, status, cells, flat)


@Compiled
def _move(optimizer: Any, objective: HeldOutError, state: _Tuning, point: Evaluation) -> _Tuning:
    """Keep the point if it is the best, and take the optimizer's step from it."""
    best, position = state.best, state.position
    best = select(point.standing.beats(best.standing), point, best)
    unit = jnp.where(state.unit > 0, state.unit, jnp.abs(point.score))
    scale = or_one(unit)

    def relative_score(position: Hyperparameters) -> Scalar:
        return objective(objective.values_at(position), state.starts)[0] / scale

    (slope,) = jax.vjp(objective.values_at, position)[1](point.gradient)
    slope = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf / scale, 0), slope)
    # An optimizer with a line search needs these too.
    extra = {"value": point.score / scale, "grad": slope, "value_fn": relative_score}
    update = optax.with_extra_args_support(optimizer).update
    steps, memory = update(slope, state.memory, position, **extra)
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
    """Return the best point, and a record of the start and of each step."""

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


class Tuning(Solved):
    """What `tune` returns: the best point that it visited, and the way there.

    Attributes:
        loss: With the tuned hyperparameters.
        penalty: The penalty, likewise.
        score: The mean held-out error there.
        gradient: Of `score` in each tuned hyperparameter, by its full name such as "penalty.lam".
        scores: At the start and after each step.
        status: At each, the worst over the folds. A point that did not converge wins only if none
            did.
        solution: For all rows. If no point converged in every fold, its status is a fold's.
    """

    loss: Loss
    penalty: Regularizer
    score: PerResult
    gradient: Hyperparameters = eqx.field(metadata=along("columns"))
    scores: Float[Array, "*batch steps+1"]
    status: Int[Array, "*batch steps+1"]
    solution: Solution

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.score.shape

    def _headline(self) -> list[str]:
        score = f"score {float(self.score):.4g} from {float(self.scores[0]):.4g}"
        return [repr(self.loss), repr(self.penalty), score, self._ending()]

    def _facts(self, names: Names) -> Facts:
        titles = "loss", "penalty", "tuning", "points"
        return dict(zip(titles, self._headline(), strict=True)) | self.solution._facts(names)


def _has_slope(loss: Loss, penalty: Regularizer) -> Flag | bool:
    """Whether the solution moves with the penalty.

    A piecewise linear loss with no ridge part has its solution at a vertex, which stays put.
    """
    if not isinstance(loss, PolyhedralLoss) or penalty.strength_field != "lam":
        return True
    return (loss.dual_curvature > 0) | (isinstance(penalty, Penalty) and penalty.l1_ratio < 1)


@StoredProgram
def _smoothed_loss(problem: Problem, solution: Solution) -> Loss:
    """Round the kinks of the loss over the scale of this solution's residuals."""
    problem, solution = lax.stop_gradient((normalized(problem), solution))
    assert isinstance(problem.loss, PolyhedralLoss)
    residual = problem.y - problem.X.times(solution.coef)
    scale = residual_scale(residual, problem, problem.penalty.degrees_of_freedom(solution.coef))
    scale = or_one(jnp.maximum(scale, LEAST_SCALE * problem.location()[1]))
    return problem.loss.smoothed(scale, jnp.logical_not(_has_slope(problem.loss, problem.penalty)))


def _with_slope(call: Call, names: list[str]) -> Call:
    """Return the call to take steps on, in which a smooth loss stands in for one at a vertex."""
    problem, settings = call.problem, call.settings
    if not isinstance(problem.loss, PolyhedralLoss) or any(n.startswith("loss.") for n in names):
        return call
    terms = problem.loss, problem.penalty
    has_slope = _has_slope(*(terms if call.traced else on_host(terms)))
    if not is_traced(has_slope) and has_slope:
        return call
    loss = _smoothed_loss(problem, compiled_solve(problem, settings, None))
    if not settings.solver.handles(loss, problem.penalty):
        settings = settings.for_pilot(pick_solver(None, problem.X, loss, problem.penalty))
    return call._replace(problem=replace(problem, loss=loss), settings=settings)


def _can_move(name: str, loss: Loss, penalty: Regularizer) -> Flag:
    value, (low, high) = hyperparameters(loss, penalty)[name], bounds(name, loss, penalty)
    return ((value > low) & (value < high)).any()


def _raise_unless_tunable(names: list[str], loss: Loss, penalty: Regularizer) -> None:
    moves_penalty = any(name.startswith("penalty.") for name in names)
    moves_loss = any(name.startswith("loss.") for name in names)
    if moves_penalty and moves_loss and not _has_slope(loss, penalty):
        raise ValueError(
            f"the hypergradient is zero: with {type(loss).__name__}() the solution is a vertex, "
            "which does not move with the penalty. Tune the penalty alone, for which the loss is "
            "smoothed, or start with some smoothing or with l1_ratio below 1"
        )

    for name in names:
        if not _can_move(name, loss, penalty):
            low, high = bounds(name, loss, penalty)
            raise ValueError(
                f"{name} starts at the end of its range, which tune cannot leave: "
                f"start it strictly between {low:g} and {high:g}"
            )


@StoredProgram
def _origin(loss: Loss, penalty: Regularizer, zeros: Hyperparameters) -> Hyperparameters:
    """Return the values in the shapes of `zeros`. One that cannot be tuned becomes NaN."""
    values = hyperparameters(loss, penalty)
    slope = _has_slope(loss, penalty) | all(name.startswith("loss.") for name in zeros)
    return {
        name: jnp.where(slope & _can_move(name, loss, penalty), values[name] + zero, jnp.nan)
        for name, zero in zeros.items()
    }


def _objective(call: Call, names: list[str], folds: Folds, run: RunOptions) -> HeldOutError:
    problem = call.problem
    p, dtype = problem.X.shape[1], problem.y.dtype
    zeros = {name: np.zeros(p if name == "penalty.factor" else (), dtype) for name in names}
    grid = Grid(device_array(np.ones(1, dtype)), LAM, np.int32(1))  # pyright: ignore[reportArgumentType]
    table, (slots, _) = plan_table(call, grid, folds, run)
    origin = _origin(problem.loss, problem.penalty, zeros)
    objective = HeldOutError(table, slots, cell_index(table, slots), origin)
    return lax.stop_gradient(jax.tree.map(device_array, objective))


def _report_history(history: History, folds: Folds, call: Call) -> None:
    by_fold = CellScore(*(leaf[:, : folds.size, 0].T for leaf in on_host(history.cells)))
    report_scores(by_fold, folds, call, "A step with such a fold wins only if all have one.")
    if len(history.flat) > 1 and np.all(on_host(history.flat)):
        warn(
            "The hypergradient is zero or does not exist, so nothing was tuned. That happens if "
            "every coefficient is zero, if SCAD or MCP shrinks none, or if a fold has no isolated "
            "minimum. Start from another lam, or leave it None to start from that of "
            "cross_validate.",
            UserWarning,
        )


def tune(
    X: ArrayLike | None,
    y: ArrayLike,
    loss: Loss | str,
    penalty: Regularizer | str | None,
    *,
    over: str | Sequence[str] = "lam",
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 50,
    folds: Any = None,
    key: PRNGKeyArray | None = None,
    validation: tuple[ArrayLike, ...] | ArrayLike | None = None,
    score: Scorer | None = None,
    warm_start: WarmStart = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    intercept: bool = True,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    solver: Solver[Any, Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> Tuning:
    """Lower the cross-validated or held-out error by gradient steps on the hyperparameters.

    The search is local, and starts from the values in `loss` and `penalty`. If `penalty.lam` is
    `None`, it starts from the `lam_min` of `cross_validate`.

    With `Rank()`, `Absolute` or `Quantile` and no ridge part the derivative in λ is zero. The steps
    and the scores are then those of that loss with its kinks rounded over the scale of the noise,
    and the final solution is that of the loss as it was given.

    Args:
        over: The hyperparameters to tune, such as "lam" or ("factor", "smoothing"). "factor" is
            tuned as one number for each column. A factor of zero stays zero.
        optimizer: Any Optax optimizer. It sees the logs of their values, and the error relative to
            the first one. The default is Adam with a learning rate of 0.1.
        steps: The optimizer's steps. With 0, the result is the score and gradient at the start.

    The other arguments are those of `cross_validate`.

    Returns:
        A `Tuning`, with the tuned terms and the solution for them.

    Raises:
        ValueError: Also if a number starts at the end of its range. Inside a transformation that
            gives the status `invalid_input`.

    Example:
        >>> X, y, truth = rr.datasets.bounded_example(1, outliers=0.1)
        >>> result = rr.tune(X, y, rr.Huber(2.0), rr.L1(0.5), steps=10)
        >>> bool(result.score < result.scores[0])
        True
    """
    options, splitting = Options(solver, tol, max_steps, key), FoldOptions.of(folds, key, score)
    run = RunOptions(warm_start, batch_size, mesh, progress)
    arguments = X, y, loss, penalty, weights, offset, intercept
    inputs = read_inputs(*arguments, validation=validation, folds=folds, matrix_free=True)
    given = inputs.loss, checked_penalty(inputs)
    is_list = isinstance(over, Sequence) and len(over) and not isinstance(over, str)
    names = [full_name(name, *given) for name in (over if is_list else [over])]
    if not all(is_tunable(name, *given) for name in names):
        raise ValueError(
            "k, points, groups, bounds and operators cannot be tuned: use cross_validate"
        )
    steps, optimizer = positive_integer("steps", steps, 0), optimizer or _ADAM
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be one such as optax.adam(0.1), but got {optimizer!r}")

    def tuned(inputs: Inputs) -> Tuning:
        if given[1].is_unset:
            call, grid = prepare_grid(inputs, GridOptions(), options, run, splitting)
        else:
            call, grid = prepare(inputs, options, splitting, centres=None), None
        if not call.traced:
            _raise_unless_tunable(names, *on_host((call.problem.loss, call.problem.penalty)))
        splits = make_folds(call, splitting)
        if grid is not None:
            start = {grid.name: validate(call, grid, splits, run).lam_min}
            call = call._replace(problem=problem_with(call.problem, start))
        objective = _objective(_with_slope(call, names), names, splits, run)
        best, history = optimize(optimizer, objective, steps, call.traced, bool(progress))
        if not call.traced:
            _report_history(history, splits, call)
        loss, penalty = terms_with(call.problem.loss, call.problem.penalty, best.chosen)
        solution = call.about_zero(solve_as_chosen(call, best.chosen, best.status))
        terms = {"loss": loss.with_dispersion(solution.scale), "penalty": penalty}
        solution = solution.replaced(**terms)
        reached = {"score": best.score, "gradient": best.gradient, "solution": solution}
        result = Tuning(**terms, **reached, scores=history.score, status=history.status)
        return call.finished(result)

    return inputs.for_each_response(tuned, mesh)
