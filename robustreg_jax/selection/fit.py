"""`fit`: standardize robustly, choose what was left open, solve, and return in the data's units."""

from dataclasses import replace
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..arrays import device_array, working_dtype
from ..backend import in_trace
from ..buckets import narrow_bucket
from ..inputs import Data, on_host, random_key, shaped_data
from ..labelled import takes_frames
from ..losses import L2E, Loss, Rank, Trimmed
from ..padding import shortened
from ..penalties import Regularizer
from ..posing import Options, Posed, pose
from ..problem import Start
from ..reporting import report
from ..solve import compiled_solve
from ..solvers import Solver
from .automatic import chosen_fit, chosen_for_loss
from .cross_validation import validate
from .fit_result import FitResult, in_data_units
from .folds import FoldOptions, make_folds
from .grid import Grid, GridOptions, default_grid
from .layout import RunOptions, with_first_start
from .numbers import main, problem_with, terms_with
from .path import solve_path
from .plan import Plan, plan_fit
from .reweighting import reweighted_solution
from .scaling import Scaled, Task, scaled_by_pilot, searched
from .standardize import Shift, shifted_on_host
from .structured import scaled_for_structure

_COUNT = 25  # Of a structure's grid.


def _anchored(posed: Posed, pilot: Scaled) -> Posed:
    """Make each solve start from the pilot's solution."""
    assert pilot.solution is not None
    coef, score = pilot.solution.coef, pilot.solution.dual
    if pilot.screening is not None:  # Its scores are those of another loss.
        score = device_array(np.zeros(score.shape, score.dtype))
    return posed._replace(
        settings=posed.settings._replace(
            anchor=lax.stop_gradient(Start(coef, score))._replace(sole=True)
        )
    )


def _total(steps: list[Array]) -> Array:
    arrays, steps = (jnp, steps) if in_trace(steps) else (np, on_host(steps))
    return arrays.concatenate([part.ravel() for part in steps]).sum(dtype=np.int32)


def _solved(posed: Posed, scaled: Scaled, criterion: str | None, folds: FoldOptions) -> Scaled:
    """Solve on the scales found so far, at the problem's λ or at the best one of the grid."""
    posed = posed._replace(problem=scaled.with_design(posed.problem.X))
    name, warm_start = main(posed.problem.penalty), None if posed.settings.anchor is None else False
    run = RunOptions(warm_start, batch_size=None, mesh=None, progress=False)
    if criterion is None:
        solution = compiled_solve(posed.problem, posed.settings, None)
        lam, steps = posed.problem.penalty.strength, [solution.steps]
    else:
        posed, grid = with_first_start(posed, run), Grid.of(scaled.lams, name, posed.padding)
        if posed.problem.structured:
            grid = default_grid(posed, GridOptions(None, name, _COUNT, None), name)
        if criterion == "cv":
            chosen = validate(posed, grid, make_folds(posed, folds), run)
            solution, lam = chosen.solution, chosen.lam_min
            steps = [chosen.steps, solution.steps]
        else:
            solutions = solve_path(posed, grid, run)
            solution = solutions.best(criterion)  # pyright: ignore[reportArgumentType]
            lam, steps = solution.lam, [shortened(solutions.steps, grid.size)]
    steps += [] if scaled.solution is None else [scaled.solution.steps]
    solution = replace(solution, steps=_total(steps))
    return scaled._replace(problem=problem_with(scaled.problem, {name: lam}), solution=solution)


def _by_default(posed: Posed, task: Task, plan: Plan, folds: FoldOptions) -> Scaled:
    """With the penalty that the default fit chooses."""
    scaled = (chosen_fit if plan.procedure == "default" else chosen_for_loss)(task)
    if plan.procedure == "default" and plan.criterion is None:
        return scaled
    return _solved(_anchored(posed, scaled), scaled, plan.criterion, folds)


def _as_published(posed: Posed, task: Task, plan: Plan, folds: FoldOptions) -> Scaled:
    """With the given penalty."""
    if plan.procedure == "pilot":
        scale = scaled_for_structure if posed.problem.structured else scaled_by_pilot
        scaled = scale(
            task, plan.pilot == "trimmed" or (plan.pilot is None and isinstance(plan.loss, L2E))
        )
        if plan.pilot == "trimmed":
            posed = _anchored(posed, scaled)
        return _solved(posed, scaled, plan.criterion, folds)
    scaled = searched(task)
    if plan.criterion is None:
        return scaled
    scaled = _solved(posed, scaled, plan.criterion, folds)
    if not task.reweights:
        return scaled
    problem = scaled.with_design(posed.problem.X)
    return scaled._replace(solution=reweighted_solution(problem, posed.settings, scaled.solution))


@takes_frames
def fit(
    X: ArrayLike | None,
    y: ArrayLike,
    loss: Loss | Literal["auto"] = "auto",
    penalty: Regularizer | Literal["auto"] | None = "auto",
    *,
    criterion: Literal["hbic", "bic", "cv"] | None = None,
    folds: Any = None,
    reweight: bool = True,
    pilot: Literal["rank", "trimmed"] | None = None,
    intercept: bool = True,
    weights: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    solver: Solver[Any, Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> FitResult:
    """Robust regression with nothing to tune.

    With only X and y it sets aside the rows that disagree with the rest, in y or as bad leverage
    points, and fits Huber's loss to the others. The penalty is SCAD, the lasso or ridge, whichever
    predicts left-out rows best. `summary()` of the result says what was chosen.

    The result does not depend on the units or origin of y or of any column. The columns are scaled
    robustly, and y by the scale of the residuals. The numbers in `loss` and `penalty` refer to
    those scales. Derivatives hold the choices fixed.

    Args:
        X: The n × p design, or a data frame. A vector is one column. `None` is the identity.
        y: The n responses, or the labels ±1. The sign of `predict` is then the class.
        loss: Any loss. "auto" is Huber's, unless a penalty, a solver or an information criterion
            is given: then it is `Rank()`. For labels, `NoisyLogistic()` is the like of "auto".
        penalty: "auto" lets the default fit choose it, also for another loss. That is `SCAD()` with
            an information criterion, a `pilot`, `X=None`, `Trimmed`, `L2E`, `Closs`, `Gloss` or
            `Qloss`. `None` is no penalty. A λ or k that is `None` is chosen: by the pivotal λ for
            `Rank` with `L1`, by HBIC for `Rank` and `Trimmed`, and otherwise by cross-validation.
        criterion: Choose λ by this instead. "hbic" alone gives the tuning-free rank regression of
            Wang, Peng, Bradic, Li and Wu (2020).
        folds: As in `cross_validate`. If they are given, the λ of "auto" is cross-validated too.
        reweight: For `Trimmed`: whether to flag the outliers and then fit all other rows by least
            squares, with the same penalty. That is far more efficient than the raw fit.
        pilot: For the other regression losses: the fit that gives the scale. Beside a given penalty
            it is "rank" by default, and "trimmed" for `L2E`. If you pass "trimmed" each solve also
            starts from it, which lets a bounded loss withstand bad leverage points.
        intercept: Whether to estimate one.
        weights: Frequencies, as in `solve`.
        key: For the pivotal λ, random folds and random starts. `None` is a fixed key.
        solver: As in `solve`, like `tol` and `max_steps`, which apply to each candidate.

    Returns:
        A `FitResult` in the units of the data.

    Raises:
        ValueError, TypeError: As `solve` does.
    """
    given = shaped_data(X, y, weights)
    plan = plan_fit(given, loss, penalty, criterion, folds is not None, pilot, solver is not None)
    loss, penalty = plan.loss, plan.penalty
    dtype, open_lam = working_dtype(given.X, given.y), penalty.is_open
    centred = (isinstance(loss, Rank) or bool(intercept)) and X is not None
    X, x_shift = shifted_on_host(given.X, given.weights, dtype, centred)
    y, y_shift = shifted_on_host(given.y, given.weights, dtype, centred and not loss.classifies)
    terms = terms_with(loss, penalty, {main(penalty): np.ones(())} if open_lam else {})
    options = Options(intercept, solver, tol, max_steps, key)
    splitting = FoldOptions(folds, None, None, key)
    shifted, bucket = Data(X, y, given.weights), narrow_bucket if pilot == "trimmed" else None
    posed = pose(given, *terms, options, splitting, shifted=shifted, bucket=bucket)
    del X, shifted  # A copy, which the padded one has replaced.
    x_shift = Shift(*map(posed.padding.columns, x_shift))

    first, reweights = (
        "bic" if criterion == "bic" else "hbic",
        isinstance(loss, Trimmed) and bool(reweight),
    )
    task = Task(
        posed.problem, posed.settings, random_key(key), open_lam, first, reweights, plan.open_rate
    )
    run = _by_default if plan.procedure in ("default", "default pilot") else _as_published
    result = in_data_units(run(posed, task, plan, splitting), posed.problem.X, (x_shift, y_shift))
    report(result, posed)
    return posed.padding.cropped(result)
