"""`fit`: decide which procedure a call stands for, run it, and return in the units of the data.

A procedure turns a `FitTask` into a `ScaledProblem`, both from `task`. The default one is in
`automatic/`.
"""

import contextlib
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..backend import in_trace
from ..backend.arrays import device_array, is_traced, on_host
from ..backend.buckets import narrow_bucket
from ..core.data import Data, read_data
from ..core.padding import shortened
from ..core.problem import Start
from ..core.records import records_terms
from ..core.responses import takes_many_responses
from ..core.solution import warn
from ..losses import Huber, Loss, NoisyLogistic, Quantile, Rank, SubsetLoss
from ..penalties import SCAD, Penalty, Regularizer, Structure
from ..prepare import Call, Options, checked_penalty, prepare, random_key, takes_frames
from ..selection.cross_validation import validate
from ..selection.folds import FoldOptions, make_folds
from ..selection.grid import Grid, GridOptions, default_grid
from ..selection.hyperparameters import problem_with, strength_name, terms_with
from ..selection.layout import RunOptions, with_first_start
from ..selection.path import solve_path
from ..solve import compiled_solve
from ..solvers import BlockDescent, Solver
from ..terms import one_of
from .default import chosen_fit, chosen_for_loss
from .levels import by_columns_of, for_levels, takes_categories
from .result import FitResult, in_data_units
from .reweighting import reweighted_solution
from .scaling import scaled_by_pilot, scaled_for_structure, searched
from .task import FitTask, ScaledProblem

_STARTING_PILOTS = "trimmed", "s"
_MM_ROWS = 4  # For each coefficient. With fewer, the MM-estimator gets a penalty by default.
_COUNT = 25  # Of a structure's grid.


class FitPlan(NamedTuple):
    """The arguments, with "auto" resolved and checked."""

    procedure: Literal["default", "default pilot", "search", "pilot"]
    """The default fit itself, or as the pilot of another loss. Or, for a given penalty, the search
    with the rank or the trimmed loss itself, or as the pilot of another loss."""
    loss: Loss
    penalty: Regularizer
    criterion: str | None
    """What then chooses λ from a grid, if anything does."""
    pilot: str | None
    chooses_rate: bool = False
    """Whether the share of wrong labels is to be estimated."""
    unpenalized: bool = False


def is_auto(term: Any) -> bool:
    """Whether a loss or a penalty is left for `fit` to choose."""
    return isinstance(term, str) and term == "auto"


def _check_has_choice(penalty: Regularizer) -> None:
    """Raise unless there is something for a criterion to choose."""
    if penalty.is_unset:
        return
    name = "k" if str(penalty.strength_field).endswith("k") else "lam"
    if penalty.strength_field != "lam" and name != "k":
        raise ValueError(f"{type(penalty).__name__} has no lam or k for criterion to choose")
    raise ValueError(f"criterion chooses {name}, so leave penalty.{name} None")


def _default(loss: Any, validates: bool, has_solver: bool) -> FitPlan | None:
    """`None` for the losses that have local minima of their own to search among."""
    criterion = "cv" if validates else None
    if is_auto(loss):
        return None if has_solver else FitPlan("default", Huber(), SCAD(), criterion, None)
    if isinstance(loss, Loss) and loss.is_likelihood:
        own = NoisyLogistic(0.0) if loss.is_unset else loss
        return FitPlan("default", own, SCAD(), criterion, None, loss.is_unset)
    if not isinstance(loss, Loss) or loss.rugged or not loss.has_units:
        return None
    # A column can move a quantile and leave the centre, which is all that the pilot sees.
    return FitPlan(
        "default pilot", loss, SCAD(), "cv" if isinstance(loss, Quantile) else criterion, None
    )


def plan_fit(
    given: Data,
    loss: Any,
    penalty: Any,
    criterion: Any,
    has_folds: bool,
    pilot: Any,
    has_solver: bool,
) -> FitPlan:
    """Resolve "auto", and pick the procedure. Raise for arguments that do not go together."""
    identity, p = given.X.identity, given.X.shape[1]
    if criterion is not None:
        one_of("criterion", criterion, "bic", "hbic", "cv")
    if is_auto(penalty) and criterion in (None, "cv") and pilot is None and not identity:
        plan = _default(loss, has_folds or criterion == "cv", has_solver)
        if plan is not None:
            checked_penalty(plan.loss, plan.penalty, p)
            return plan

    if pilot == "s" and is_auto(penalty) and criterion is None and not has_folds:
        penalty = None if given.row_count >= _MM_ROWS * (p + 1) else penalty
    if has_folds and criterion is None and is_auto(penalty):
        criterion = "cv"
    unpenalized = penalty is None
    penalty = SCAD() if is_auto(penalty) else penalty
    if is_auto(loss) and pilot is not None:
        raise ValueError("a pilot needs a loss: pass one such as Huber()")
    if is_auto(loss):
        structured = identity or isinstance(penalty, Structure)
        loss = Huber() if structured and not BlockDescent().handles(Rank(), penalty) else Rank()
    penalty = checked_penalty(loss, penalty, p)
    if criterion is not None:
        _check_has_choice(penalty)
    searches = loss.default_pilot is None and isinstance(penalty, Penalty) and not identity
    if pilot is not None:
        one_of("pilot", pilot, "rank", "trimmed", "s")
        if searches or not loss.has_units or identity:
            who = "X=None" if identity else type(loss).__name__
            raise ValueError(f"{who} has no pilot, so leave pilot None")
    if not searches:
        criterion = criterion or ("cv" if penalty.is_unset else None)
        return FitPlan("pilot", loss, penalty, criterion, pilot, unpenalized=unpenalized)
    # The search applies an information criterion itself, but gives the rank lasso the pivotal λ.
    on_grid = criterion == "cv" or (isinstance(loss, Rank) and penalty.convex)
    return FitPlan("search", loss, penalty, criterion if on_grid else None, None)


def _warn_of_labels(given: Data) -> None:
    """A regression would take the rarer class for outliers."""
    if given.X.identity or is_traced(given.y):
        return
    y = on_host(given.y)
    if y.min() in (0, -1) and y.max() == 1 and np.all((y == y.min()) | (y == 1)):
        warn(
            "y looks like labels, but is fitted as numbers. To classify, use NoisyLogistic() with "
            "y of -1 and 1, or RobustClassifier. To keep the regression, name its loss.",
            UserWarning,
        )


def _started_from(call: Call, pilot: ScaledProblem) -> Call:
    """Make each solve start from the pilot's solution."""
    assert pilot.solution is not None
    coef, score = pilot.solution.coef, pilot.solution.dual
    if pilot.screening is not None:  # Its scores are those of another loss.
        score = device_array(np.zeros(score.shape, score.dtype))
    return call._replace(
        settings=call.settings._replace(
            default_start=lax.stop_gradient(Start(coef, score))._replace(sole=True)
        )
    )


def _total(steps: list[Array]) -> Array:
    arrays, steps = (jnp, steps) if in_trace(steps) else (np, on_host(steps))
    return arrays.concatenate([part.ravel() for part in steps]).sum(dtype=np.int32)


def _solved(
    call: Call, scaled: ScaledProblem, criterion: str | None, folds: FoldOptions
) -> ScaledProblem:
    """Solve on the scales found so far, at the problem's λ or at the best one of the grid."""
    call = call._replace(problem=scaled.with_design(call.problem.X))
    name, warm_start = (
        strength_name(call.problem.penalty),
        None if call.settings.default_start is None else False,
    )
    run = RunOptions(warm_start, batch_size=None, mesh=None, progress=False)
    if criterion is None:
        solution = compiled_solve(call.problem, call.settings, None)
        lam, steps = call.problem.penalty.strength, [solution.steps]
    else:
        call, grid = with_first_start(call, run), Grid.of(scaled.lams, name, call.padding)
        if call.problem.structured:
            grid = default_grid(call, GridOptions(None, name, _COUNT, None), name)
        if criterion == "cv":
            chosen = validate(call, grid, make_folds(call, folds), run)
            solution, lam = chosen.solution, chosen.lam_min
            steps = [chosen.steps, solution.steps]
        else:
            solutions = solve_path(call, grid, run)
            solution = solutions.best(criterion)  # pyright: ignore[reportArgumentType]
            lam, steps = solution.lam, [shortened(solutions.steps, grid.size)]
    steps += [] if scaled.solution is None else [scaled.solution.steps]
    solution = replace(solution, steps=_total(steps))
    return scaled._replace(problem=problem_with(scaled.problem, {name: lam}), solution=solution)


def _by_default(call: Call, task: FitTask, plan: FitPlan, folds: FoldOptions) -> ScaledProblem:
    """With the penalty that the default fit chooses."""
    scaled = (chosen_fit if plan.procedure == "default" else chosen_for_loss)(task)
    if plan.procedure == "default" and plan.criterion is None:
        return scaled
    return _solved(_started_from(call, scaled), scaled, plan.criterion, folds)


def _with_given_penalty(
    call: Call, task: FitTask, plan: FitPlan, folds: FoldOptions
) -> ScaledProblem:
    """Search with the loss itself, or take the scale from a pilot. Then solve on any grid."""
    if plan.procedure == "pilot":
        scale = scaled_for_structure if call.problem.structured else scaled_by_pilot
        scaled = scale(task, plan.pilot or plan.loss.default_pilot or "rank")
        if plan.pilot in _STARTING_PILOTS:
            call = _started_from(call, scaled)
        return _solved(call, scaled, plan.criterion, folds)
    scaled = searched(task)
    if plan.criterion is None:
        return scaled
    scaled = _solved(call, scaled, plan.criterion, folds)
    if not task.reweights:
        return scaled
    problem = scaled.with_design(call.problem.X)
    return scaled._replace(solution=reweighted_solution(problem, call.settings, scaled.solution))


@records_terms
@takes_categories
@takes_frames
@takes_many_responses()
def fit(
    X: ArrayLike | None,
    y: ArrayLike,
    loss: Loss | Literal["auto"] = "auto",
    penalty: Regularizer | Literal["auto"] | None = "auto",
    *,
    criterion: Literal["hbic", "bic", "cv"] | None = None,
    folds: Any = None,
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

    With only X and y it sets aside the rows that disagree with the rest, in y or as bad leverage
    points, and fits Huber's loss to the others. The penalty is SCAD, the lasso or ridge, whichever
    predicts left-out rows best. `summary()` of the result says what was chosen.

    The result does not depend on the units of a numeric y or of any column, nor, with an intercept,
    on their origins. The columns are scaled robustly, and y by the scale of the residuals. The
    hyperparameters in `loss` and `penalty` refer to those scales, but for the bounds, which are in
    the units of the data. Derivatives hold the choices fixed.

    Args:
        X: The n × p design: an array, a sparse matrix, or a data frame, which may have categorical
            and text columns. A vector is one column. `None` is the identity.
        y: The n responses, counts, or labels ±1. With shape (n, m) each column gets a fit of its
            own, along a leading axis of the result.
        loss: Any loss. "auto" is Huber's, unless a penalty, a solver or an information criterion
            is given: then it is `Rank()`, if that takes the penalty. The like of "auto" is
            `NoisyLogistic()` for labels, and `RobustPoisson()` for counts.
        penalty: "auto" lets the default fit choose it, also for another loss. That is `SCAD()` with
            an information criterion, a `pilot`, `X=None`, `Trimmed`, `SScale`, `L2E`, `Closs`,
            `Gloss` or `Qloss`. `None` is no penalty. A λ or k that is `None` is chosen: by the
            pivotal λ for `Rank` with `L1`, by HBIC for `Rank`, `Trimmed` and `SScale`, and
            otherwise by cross-validation.
        criterion: Choose λ by this instead. "hbic" alone gives the tuning-free rank regression of
            Wang, Peng, Bradic, Li and Wu (2020).
        folds: As in `cross_validate`. If they are given, the λ of "auto" is cross-validated too.
        reweight: For `Trimmed`: whether to flag the outliers and then fit all other rows by least
            squares, with the same penalty. That is far more efficient than the raw fit.
        pilot: For the other regression losses: the fit that gives the scale. Beside a given penalty
            it is "rank" by default, and "trimmed" for `L2E`. If you pass "trimmed" each solve also
            starts from it, which lets a bounded loss withstand bad leverage points. So it does from
            "s", the S-estimator. With `Tukey()` that is the MM-estimator (Yohai 1987), for which
            "auto" is no penalty if there are four rows for each coefficient.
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
    given = read_data(X, y, weights, offset)
    if is_auto(loss):
        _warn_of_labels(given)
    penalty = for_levels(penalty, X)
    plan = plan_fit(given, loss, penalty, criterion, folds is not None, pilot, solver is not None)
    loss, penalty = plan.loss, plan.penalty if plan.unpenalized else by_columns_of(plan.penalty, X)
    chooses_lam = penalty.is_unset
    centred = (loss.shift_invariant or bool(intercept)) and X is not None
    terms = terms_with(loss, penalty, {strength_name(penalty): np.ones(())} if chooses_lam else {})
    options = Options(intercept, solver, tol, max_steps, key)
    splitting = FoldOptions(folds, None, None, key)
    bucket = narrow_bucket if pilot in _STARTING_PILOTS else None
    shift = centred, centred and loss.has_units
    call = prepare(given, *terms, options, splitting, shift=shift, bucket=bucket)

    sweep_criterion = "bic" if criterion == "bic" else "hbic"
    reweights = isinstance(loss, SubsetLoss) and bool(reweight)
    task = FitTask(
        call.problem,
        call.settings,
        random_key(key),
        chooses_lam,
        sweep_criterion,
        reweights,
        plan.chooses_rate,
        plan.unpenalized,
    )
    run = _by_default if plan.procedure in ("default", "default pilot") else _with_given_penalty
    # The default fit has decompositions that are large enough to gain from threads.
    with contextlib.nullcontext() if run is _by_default else call.solving():
        scaled = run(call, task, plan, splitting)
        scaled = scaled if call.traced else jax.block_until_ready(scaled)
    if pilot == "s":  # y is in units of the S-estimator's scale, which is the one to report.
        scaled = scaled._replace(solution=replace(scaled.solution, scale=np.ones((), given.dtype)))  # pyright: ignore[reportArgumentType]
    result = in_data_units(scaled, call.problem.X, call.problem.penalty, call.shifts)
    return call.finished(
        replace(result, _is_mm=True) if pilot == "s" and plan.unpenalized else result
    )
