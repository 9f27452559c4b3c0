"""`fit`: screen the rows, find the scale of the noise, choose λ, and solve.

`plan` reads the arguments, `screen/` is the first step, and `steps` has the other three.
"""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int8, PRNGKeyArray

from ..backend import StoredProgram
from ..backend.arrays import device_array, is_traced, on_host
from ..call import Options, prepare
from ..data.buckets import narrow_bucket
from ..data.data import Data, Shift
from ..entry import Inputs, is_auto, read_inputs
from ..implicit import without_derivative_at_zero
from ..linalg.random import read_key
from ..losses import DispersedLoss, Loss
from ..penalties import Penalty, Regularizer
from ..problem.hyperparameters import with_strength
from ..problem.linear import Problem
from ..results.fit import FitResult
from ..results.migrations import Reason
from ..results.prediction import HeldOut
from ..results.solution import Solution
from ..selection.folds import FoldOptions
from ..solvers import Solver
from ..terms import fields_of, warn
from .default import compiling_default_fit
from .diagnosis import Diagnosis, diagnose, held_out_rows
from .plan import FitPlan, plan_fit
from .screen.entry import Kept, all_rows, screened
from .standardize import FitTask, ScaledProblem, Units, in_units
from .steps import STARTING_PILOTS, scale_choose_solve


def _warn_of_labels(given: Data) -> None:
    """Warn if y looks like labels, as a regression would take the rarer class for outliers."""
    if given.X.identity or is_traced(given.y):
        return
    y = on_host(given.y)
    if y.min() in (0, -1) and y.max() == 1 and np.all((y == y.min()) | (y == 1)):
        warn(
            "y looks like labels, but is fitted as numbers. To classify, use NoisyLogistic() "
            "or RobustClassifier. To keep the regression, name its loss.",
            UserWarning,
        )


def unscaled(
    problem: Problem,
    solution: Solution,
    units: Units,
    shifts: tuple[Shift, Shift],
    diagnosis: Diagnosis,
    given: Regularizer | None = None,
) -> FitResult:
    """The solution of a standardized problem, in the units of the data.

    It keeps to the bounds of the penalty as it was `given`, whatever the rounding.
    """
    x_centre, x_scale, y_centre, y_scale = units
    x_shift, y_shift = shifts
    coef = solution.coef * (y_scale / x_scale)
    if isinstance(given, Penalty) and (box := given.geometry(coef).box):
        coef = box.snapped(coef)
    at_origin = jnp.asarray(y_shift.low + y_centre + y_scale * solution.intercept) + y_shift.high
    origin = Shift(x_shift.high, x_shift.low + x_centre)
    intercept = at_origin - jnp.sum(coef * origin.high) - jnp.sum(coef * origin.low)
    if not problem.intercept:
        intercept = at_origin = solution.intercept
        origin = Shift(jnp.zeros_like(coef), jnp.zeros_like(coef))
    fields = fields_of(solution, Solution) | {"loss": problem.loss, "penalty": problem.penalty}
    fields |= {"coef": coef, "intercept": intercept, "scale": solution.scale * y_scale}
    fields["objective"] = solution.objective * y_scale**problem.loss.objective_degree
    return FitResult(
        **fields,
        x_scale=x_scale,
        y_scale=y_scale,
        outliers=diagnosis.outliers,
        _origin=origin,
        _level=at_origin,
        _reasons=diagnosis.reasons,
        _mean_residual=diagnosis.mean_residual * lax.stop_gradient(y_scale),
        _two_valued=diagnosis.two_valued,
        dispersion=diagnosis.dispersion,
        r_squared=diagnosis.r_squared,
        total_ratio=diagnosis.total_ratio,
    )


@StoredProgram
def in_data_units(
    scaled: ScaledProblem, raw: Problem, shifts: tuple[Shift, Shift], reasons: Int8[Array, " n"]
) -> FitResult:
    """Return the result of `fit`. `raw` is the problem as it was given, with all of its rows."""
    problem, solution, units, _, df = scaled
    assert solution is not None
    problem = replace(problem, loss=problem.loss.with_dispersion(solution.scale))
    whole = replace(in_units(raw, units), loss=problem.loss, copy_weight=problem.copy_weight)
    diagnosis = diagnose(*lax.stop_gradient((whole, solution)), reasons)
    result = unscaled(problem, solution, units, shifts, diagnosis, raw.penalty)
    if isinstance(problem.loss, DispersedLoss) and not result._compares_with_poisson:
        result = result.replaced(dispersion=solution.scale)
    if problem.loss.classifies or raw.X.identity:
        return result
    kept = jnp.where(diagnosis.reasons == Reason.kept.value, whole.weights, 0)
    rows = held_out_rows(replace(whole, penalty=problem.penalty), solution, df, kept)
    fitted = result._level + units.y_scale * (rows.features[0] - solution.intercept)
    features, direction = rows.features.at[0].set(fitted), rows.direction / units.x_scale
    held_out = HeldOut(rows.residual * units.y_scale, rows.weights, features, direction)
    return result.replaced(_held_out=held_out)


def _fit(
    plan: FitPlan, options: Options, folds: FoldOptions, shared: list[Kept], inputs: Inputs
) -> FitResult:
    """Run the four steps for one response. The first quantile leaves its screen in `shared`."""
    bucket = narrow_bucket if plan.pilot in STARTING_PILOTS else None
    call = prepare(inputs, options, folds, centres=True, bucket=bucket)
    problem = call.problem
    if is_traced(problem.weights):  # A row that gains any weight changes the screen and the scales.
        problem = replace(problem, weights=without_derivative_at_zero(problem.weights))
    rows = shared[0] if shared else all_rows(problem)
    task = FitTask(
        raw=rows.problem,
        scales=rows.scales,
        settings=call.settings,
        copies=rows.copies,
        key=read_key(options.key),
        chooses_lam=plan.penalty.is_unset,
        criterion=plan.information,
        reweights=plan.reweights,
    )
    with call.solving(), compiling_default_fit(task, plan, plan.runs_default and not shared):
        rows = rows if shared else screened(rows, plan.purpose)
        rows = rows if call.traced else jax.block_until_ready(rows)
    if inputs.source.quantiles and not call.traced:  # A `vmap` shares it unasked.
        shared.append(rows)
    task = replace(task, raw=replace(rows.problem, loss=problem.loss), scales=rows.scales)
    folds = folds._replace(observation=rows.copies and rows.copies.observation)
    scaled = scale_choose_solve(call, task, plan, folds)
    if plan.pilot == "s":  # y is in units of the S-estimator's scale, which is the one to report.
        one = np.ones((), call.problem.y.dtype)
        scaled = scaled._replace(solution=replace(scaled.solution, scale=one))  # pyright: ignore[reportArgumentType]
    result = call.finished(in_data_units(scaled, call.problem, call.shifts, rows.reasons))
    is_mm = plan.pilot == "s" and plan.unpenalized
    facts = {"_chose_penalty": plan.chooses_penalty, "_reweighted": plan.reweights, "_is_mm": is_mm}
    return result.replaced(**facts, _key=device_array(task.key) if is_mm else None)


def fit(
    X: ArrayLike | None,
    y: ArrayLike,
    loss: Loss | str = "auto",
    penalty: Regularizer | str | None = "auto",
    *,
    criterion: Literal["hbic", "bic", "cv"] | None = None,
    folds: Any = None,
    screen: bool = True,
    reweight: bool = True,
    pilot: Literal["rank", "trimmed", "s"] | None = None,
    intercept: bool = True,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    solver: Solver[Any, Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> FitResult:
    """Robust regression with nothing to tune.

    It sets aside the rows that stand apart from the noise, finds the scale of that noise, chooses
    λ, and solves. Each argument changes only its own step. With only X and y the loss is Huber's,
    and the penalty is SCAD, the lasso or ridge, whichever predicts left-out rows best. `summary()`
    of the result says what was chosen.

    The result does not depend on the units of a numeric y or of any column, nor, with an intercept,
    on their origins. The columns are scaled robustly, and y by the scale of the residuals. The
    hyperparameters in `loss` and `penalty` refer to those scales, but for the bounds, which are in
    the units of the data. Derivatives follow the scales, and hold the choices
    fixed.

    Args:
        X: The n × p design: an array, a sparse matrix, or a data frame, which may have categorical
            and text columns. A vector is one column. `None` is the identity. A formula such as
            "y ~ x + C(g)" and then a frame can stand for X and y.
        y: The n responses, counts, or two labels. With shape (n, m) each column gets a fit of its
            own, along a leading axis of the result.
        loss: Any loss, or its name. "auto" is Huber's, or `Rank()` with `criterion="hbic"` or a
            solver that needs it. The like of "auto" is `NoisyLogistic()` for labels, and
            `RobustPoisson()` for counts.
        penalty: "auto" lets the default fit choose it, also for another loss. That is `SCAD()` with
            an information criterion, a `pilot`, `X=None`, `SScale`, `Closs`, `Gloss` or `Qloss`.
            `None` is no penalty. A λ or k that is `None` is chosen: by the pivotal λ for `Rank`
            with `L1`, by HBIC for `Rank`, `Trimmed` and `SScale`, and otherwise by
            cross-validation.
        criterion: Choose λ by this instead. "hbic" with `screen=False` is the tuning-free rank
            regression of Wang, Peng, Bradic, Li and Wu (2020).
        folds: As in `cross_validate`. If they are given, the λ of "auto" is cross-validated too.
        screen: `False` keeps every row. `Squared`, `Logistic` and `Poisson` always do, as they ask
            for the classical estimator. `Trimmed`, `SScale` and `pilot="s"` are their own screens.
        reweight: For `Trimmed`: whether to flag the outliers and then fit all other rows by least
            squares. That is far more efficient than the raw fit.
        pilot: For the other regression losses: the fit that gives the scale, in place of the
            default one. Each solve also starts from "trimmed" or from "s", the S-estimator. With
            `Tukey()` that is the MM-estimator (Yohai 1987), for which "auto" is no penalty if there
            are two rows for each coefficient.
        intercept: Whether to estimate one.
        weights: Frequencies, as in `solve`.
        offset: A known part of the fitted values, one for each row, such as the log of an exposure.
        key: For the pivotal λ, random folds and random starts. `None` is a fixed key.
        solver: As in `solve`, like `tol` and `max_steps`, which apply to each candidate.

    Returns:
        A `FitResult` in the units of the data.

    Raises:
        ValueError, TypeError: As `solve` does.

    Example:
        >>> X, y, truth = rr.datasets.bounded_example(1, outliers=0.1)
        >>> model = rr.fit(X, y)
        >>> np.flatnonzero(model.coef).tolist(), int(model.set_aside.sum())
        ([0, 1, 4], 20)
    """
    inputs = read_inputs(X, y, loss, penalty, weights, offset, intercept, folds=folds)
    if is_auto(inputs.loss):
        _warn_of_labels(inputs.data)
    choices = {"criterion": criterion, "screen": screen, "pilot": pilot, "solver": solver}
    plan = plan_fit(inputs, has_folds=folds is not None, reweight=bool(reweight), **choices)
    term = plan.penalty if plan.unpenalized else inputs.grouping_levels(plan.penalty)
    inputs = inputs._replace(loss=plan.loss, penalty=with_strength(term) if term.is_unset else term)
    options, splitting = Options(solver, tol, max_steps, key), FoldOptions.of(folds, key)
    return inputs.for_each_response(partial(_fit, plan, options, splitting, []))
