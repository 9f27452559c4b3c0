"""`tune`: minimize the held-out error over hyperparameters, by gradient."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..backend import EntryPoint
from ..backend.arrays import device_array, on_host
from ..backend.types import Flag
from ..core.data import read_data
from ..core.frames import column_labels
from ..core.solution import Solution, ending, has_converged, warn
from ..core.summaries import Described, Facts, Names
from ..losses import Loss, PolyhedralLoss, Rank
from ..penalties import Penalty, Regularizer
from ..prepare import Call, Options, checked_penalty, prepare, takes_frames
from ..solvers import Solver
from ..terms import positive_integer
from .cross_validation import report_scores, solve_as_chosen, validate
from .folds import CellScore, FoldOptions, Folds, Scorer, make_folds
from .grid import GRID_LENGTH, Grid, GridOptions, prepare_grid
from .hypergradient import HeldOutError, History, Hyperparameters, optimize
from .hyperparameters import LAM, bounds, full_name, hyperparameters, problem_with
from .layout import RunOptions, WarmStart
from .table import cell_index, plan_table

_ADAM = optax.adam(0.1)  # A step then changes a number by about a tenth.


class Tuning(Described):
    """What `tune` returns: the best point that it visited, and the way there.

    Attributes:
        loss: With the tuned hyperparameters.
        penalty: Likewise.
        score: The mean held-out error there.
        gradient: Of `score` in each tuned hyperparameter, by its full name such as "penalty.lam".
        scores: At the start and after each step.
        status: At each, the worst over the folds. A point that did not converge wins only if none
            did.
        solution: For all rows. If no point converged in every fold, its status is a fold's.
    """

    loss: Loss
    penalty: Regularizer
    score: Float[Array, "*batch"]
    gradient: Hyperparameters
    scores: Float[Array, "*batch steps+1"]
    status: Int[Array, "*batch steps+1"]
    solution: Solution

    @property
    def converged(self) -> Bool[Array, "*batch steps+1"]:
        """Whether the certificates of all folds hold at each point."""
        return has_converged(self.status)

    def _headline(self) -> list[str]:
        if self.score.ndim:
            return [f"shape {self.score.shape}", ending(self.status)]
        score = f"score {float(self.score):.4g} from {float(self.scores[0]):.4g}"
        return [repr(self.loss), repr(self.penalty), score, ending(self.status)]

    def _facts(self, names: Names) -> Facts:
        titles = ("batch", "points") if self.score.ndim else ("loss", "penalty", "tuning", "points")
        return dict(zip(titles, self._headline(), strict=True)) | self.solution._facts(names)


def _has_slope(loss: Loss, penalty: Regularizer) -> Flag | bool:
    """A piecewise linear loss with no ridge part has its solution at a vertex, which stays put."""
    if not (isinstance(loss, PolyhedralLoss) and isinstance(penalty, Penalty)):
        return True
    return (loss.dual_curvature > 0) | (penalty.l1_ratio < 1)


def _can_move(name: str, loss: Loss, penalty: Regularizer) -> Flag:
    value, (low, high) = hyperparameters(loss, penalty)[name], bounds(name, loss, penalty)
    return ((value > low) & (value < high)).any()


def _raise_unless_tunable(names: list[str], loss: Loss, penalty: Regularizer) -> None:
    if not _has_slope(loss, penalty):
        # The advice names the smooth loss that is nearest to the user's.
        smooth = "Rank(smoothing=1.0)" if isinstance(loss, Rank) else "Huber()"
        raise ValueError(
            f"the hypergradient is zero: with {type(loss).__name__}() the solution is a vertex, "
            "which does not move with the penalty. Use a loss with some smoothing, such as "
            f"{smooth}, set l1_ratio below 1, or use cross_validate"
        )
    for name in names:
        if not _can_move(name, loss, penalty):
            low, high = bounds(name, loss, penalty)
            raise ValueError(
                f"{name} starts at the end of its range, which tune cannot leave: "
                f"start it strictly between {low:g} and {high:g}"
            )


@EntryPoint
def _origin(loss: Loss, penalty: Regularizer, zeros: Hyperparameters) -> Hyperparameters:
    """Their values in the shapes of `zeros`. One that cannot be tuned is NaN: invalid input."""
    own, slope = hyperparameters(loss, penalty), _has_slope(loss, penalty)
    return {
        name: jnp.where(slope & _can_move(name, loss, penalty), own[name] + zero, jnp.nan)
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
            "The hypergradient is zero, so nothing was tuned. That happens if every coefficient is "
            "zero or, with SCAD or MCP, none is shrunken. Start from another lam, or leave it None "
            "to start from that of cross_validate.",
            UserWarning,
        )


@takes_frames
def tune(
    X: ArrayLike | None,
    y: ArrayLike,
    loss: Loss,
    penalty: Regularizer | None,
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
        ValueError: Also if the hypergradient is zero by nature, as for `Rank()` with no smoothing
            and no ridge part. Inside a transformation that gives the status `invalid_input`.

    Example:
        >>> X, y, truth = rr.datasets.bounded_example(1, outliers=0.1)
        >>> result = rr.tune(X, y, rr.Huber(2.0), rr.L1(0.5), steps=10)
        >>> bool(result.score < result.scores[0])
        True
    """
    given, options = (
        read_data(X, y, weights, offset),
        Options(intercept, solver, tol, max_steps, key),
    )
    splitting = FoldOptions(folds, validation, score, key, column_labels(X))
    run = RunOptions(warm_start, batch_size, mesh, progress)
    penalty = checked_penalty(loss, penalty, given.X.shape[1])
    listed = (
        over if isinstance(over, Sequence) and len(over) and not isinstance(over, str) else [over]
    )
    names = [full_name(name, loss, penalty) for name in listed]
    if any(
        name.endswith(
            (".k", ".gaps", ".operator", ".index", ".groups", ".counts", ".lower", ".upper")
        )
        for name in names
    ):
        raise ValueError(
            "k, points, groups, bounds and operators cannot be tuned: use cross_validate for k"
        )
    steps, optimizer = positive_integer("steps", steps, 0), optimizer or _ADAM
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be one such as optax.adam(0.1), but got {optimizer!r}")

    if penalty.is_unset:
        default = GridOptions(None, "lam", GRID_LENGTH, None)
        call, grid = prepare_grid(given, loss, penalty, default, options, run, splitting)
    else:
        call, grid = prepare(given, loss, penalty, options, splitting), None
    if not call.traced:
        _raise_unless_tunable(names, *on_host((call.problem.loss, call.problem.penalty)))
    splits = make_folds(call, splitting)
    if grid is not None:
        start = {grid.name: validate(call, grid, splits, run).lam_min}
        call = call._replace(problem=problem_with(call.problem, start))

    objective = _objective(call, names, splits, run)
    best, history = optimize(optimizer, objective, steps, call.traced, bool(progress))
    if not call.traced:
        _report_history(history, splits, call)
    solution = solve_as_chosen(call, best.chosen, best.status)
    tuned = problem_with(call.problem, best.chosen)
    result = Tuning(
        tuned.loss,
        tuned.penalty,
        best.score,
        best.gradient,
        history.score,
        history.status,
        solution,
    )
    return call.finished(result)
