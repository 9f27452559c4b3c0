"""The steps of `fit` after the screen: find the scale of the noise, choose λ, and solve."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..backend import Compiled, StoredProgram, in_trace
from ..backend.arrays import device_array, on_host
from ..call import Call
from ..data.data import shortened
from ..linalg.arithmetic import to_ladder
from ..losses import ScaleLoss
from ..problem.hyperparameters import LAM, problem_with, strength_name
from ..problem.linear import Problem, Start
from ..results.solution import Solution
from ..selection.cross_validation import validate
from ..selection.folds import FoldOptions, make_folds
from ..selection.path import GridOptions, default_grid, solve_path
from ..selection.table import Grid, RunOptions, with_first_start
from ..solve import compiled_solve
from ..solvers import ProximalNewton
from .default.entry import (
    compiling_default_fit,
    default_fit,
    with_default_penalty,
    with_quantile_penalty,
)
from .plan import FitPlan
from .reweighting import reweighted_solution
from .scaling import named_pilot, scaled_sequence, searched, with_given_penalty, without_pilot
from .standardize import FitTask, ScaledProblem, in_units

STARTING_PILOTS = "trimmed", "s"
_STRUCTURE_COUNT = 25  # The grid for a structure has so many values.
_SCALE_BOUND = 0.8  # The scales of L2E and of the pilot agree to about a fifth in 50 rows.


def _started_from(call: Call, pilot: ScaledProblem, with_scores: bool) -> Call:
    """Make each solve start from the pilot's solution."""
    assert pilot.solution is not None
    coef, score = pilot.solution.coef, pilot.solution.dual
    if not with_scores:
        score = device_array(np.zeros(score.shape, score.dtype))
    # The search among starts for a loss with its own scale then need not even be compiled.
    explicit = isinstance(pilot.problem.loss, ScaleLoss) or None
    start = lax.stop_gradient(Start(coef, score))._replace(sole=True, explicit=explicit)
    return call._replace(settings=call.settings._replace(default_start=start))


def _total(steps: list[Array]) -> Array:
    arrays, steps = (jnp, steps) if in_trace(steps) else (np, on_host(steps))
    return arrays.concatenate([part.ravel() for part in steps]).sum(dtype=np.int32)


_on_ladder = Compiled(to_ladder)


def _grid(call: Call, scaled: ScaledProblem, name: str) -> Grid:
    """Return the grid that an earlier step has found, or else a structure's default one."""
    if scaled.lams is not None:
        return Grid.of(scaled.lams, name, call.padding)
    grid = default_grid(call, GridOptions(n_lams=_STRUCTURE_COUNT), name)
    return replace(grid, values=_on_ladder(grid.values)) if name == LAM else grid


def _solved(
    call: Call, scaled: ScaledProblem, criterion: str | None, folds: FoldOptions
) -> ScaledProblem:
    """Solve on the scales found so far, at the problem's λ or at the best one of the grid."""
    problem = scaled.with_design(call.problem.X)
    if criterion in (None, "cv"):  # Without it, these share the program of `solve`.
        problem = replace(problem, copy_weight=None)
    call, name = call._replace(problem=problem), strength_name(problem.penalty)
    warm_start = None if call.settings.default_start is None else False
    run = RunOptions(warm_start)
    with call.solving():
        if criterion is None:
            solution = compiled_solve(problem, call.settings, None)
            lam, steps = problem.penalty.strength, [solution.steps]
        else:
            call = with_first_start(call, run)
            grid = _grid(call, scaled, name)
            if criterion == "cv":
                # Nothing shrinks a subset's false variables, so a lucky large k would cost much.
                is_subset = name.endswith(".k") and not problem.penalty.compares_coefficients
                chosen = validate(call, grid, make_folds(call, folds), run, is_subset)
                solution, lam = chosen.solution, chosen.lam_1se if is_subset else chosen.lam_min
                steps = [chosen.steps, solution.steps]
            else:
                solutions = solve_path(call, grid, run)
                solution = solutions.best(criterion)  # pyright: ignore[reportArgumentType]
                lam, steps = solution.lam, [shortened(solutions.steps, grid.size)]
        steps += [] if scaled.solution is None else [scaled.solution.steps]
        solution = replace(solution, steps=_total(steps))
    return scaled._replace(problem=problem_with(scaled.problem, {name: lam}), solution=solution)


def _with_scale_bound(scaled: ScaledProblem) -> ScaledProblem:
    """Keep a loss that finds its own scale from going far below the one that held-out rows show."""
    loss = scaled.problem.loss
    if not isinstance(loss, ScaleLoss) or loss.least_scale is not None:
        return scaled
    loss = loss.replaced(least_scale=np.asarray(_SCALE_BOUND, scaled.problem.y.dtype))
    return scaled._replace(problem=replace(scaled.problem, loss=loss))


def _by_default(call: Call, task: FitTask, plan: FitPlan, folds: FoldOptions) -> ScaledProblem:
    """Solve with the penalty that the default fit chooses."""
    scaled = default_fit(task, plan)
    if plan.default_is_final and plan.criterion is None:
        return scaled
    if task.raw.loss.fits_tail and plan.criterion is None:
        scaled = with_quantile_penalty(task, scaled)
    elif task.raw.loss.has_units and not plan.chooses_loss:
        scaled = _with_scale_bound(with_default_penalty(task, scaled))
    return _solved(_started_from(call, scaled, False), scaled, plan.criterion, folds)


def _with_pilot(call: Call, task: FitTask, plan: FitPlan, folds: FoldOptions) -> ScaledProblem:
    """Solve with a given penalty, on the scale of a pilot."""
    raw = task.raw
    if raw.X.identity:
        return _solved(call, scaled_sequence(raw), plan.criterion, folds)
    if plan.pilot is not None:
        with call.solving():
            pilot = named_pilot(task, plan.pilot, plan.unpenalized)
    elif raw.loss.has_units or plan.chooses_loss:
        pilot = default_fit(task, plan)
    else:
        pilot = without_pilot(task)
    if plan.chooses_loss:
        task = replace(task, raw=replace(raw, loss=pilot.problem.loss))
    scaled = _with_scale_bound(with_given_penalty(task, pilot))
    if plan.pilot in STARTING_PILOTS:
        call = _started_from(call, scaled, True)
    return _solved(call, scaled, plan.criterion, folds)


@StoredProgram
def _on_inliers(raw: Problem, trimmed: Solution) -> Problem:
    return replace(raw.on_rows(jnp.where(trimmed.row_weights > 0, raw.weights, 0)), X=None)


@StoredProgram
def _on_all_rows(raw: Problem, scaled: ScaledProblem) -> Problem:
    return replace(in_units(raw, scaled.units), penalty=scaled.problem.penalty, X=None)


def _after_trimming(
    call: Call, task: FitTask, plan: FitPlan, folds: FoldOptions, trimmed: ScaledProblem
) -> ScaledProblem:
    """Take the reweighted trimmed fit as the screen, and choose λ for least squares on its rows.

    The trimmed loss itself is too inefficient to tell weak effects from none. The rows are then
    flagged once more, by the better fit.
    """
    assert trimmed.solution is not None
    inliers = replace(_on_inliers(task.raw, trimmed.solution), X=task.raw.X)
    settings = task.settings.for_pilot(ProximalNewton())
    on_inliers = replace(task, raw=inliers, settings=settings)
    if plan.criterion is None:  # The reweighting below solves for that penalty.
        scaled = with_default_penalty(on_inliers, default_fit(on_inliers, plan))
    else:
        choose = _by_default if plan.chooses_penalty else _with_pilot
        scaled = choose(call._replace(settings=settings), on_inliers, plan, folds)
    assert scaled.solution is not None
    steps = _total([scaled.solution.steps, trimmed.solution.steps])
    start = replace(scaled.solution, steps=steps)
    scaled = scaled._replace(problem=_on_all_rows(task.raw, scaled))
    problem = scaled.with_design(task.raw.X)
    return scaled._replace(solution=reweighted_solution(problem, call.settings, start))


def scale_choose_solve(
    call: Call, task: FitTask, plan: FitPlan, folds: FoldOptions
) -> ScaledProblem:
    """Run the three steps on the rows that the screen has kept."""
    if not plan.sweeps:
        return (_by_default if plan.chooses_penalty else _with_pilot)(call, task, plan, folds)
    chooses_again = task.reweights and (plan.chooses_penalty or plan.criterion == "cv")
    with call.solving(), compiling_default_fit(task, plan, chooses_again):
        scaled = searched(task)
        scaled = scaled if call.traced else jax.block_until_ready(scaled)
    if chooses_again:
        return _after_trimming(call, task, plan, folds, scaled)
    return scaled if plan.criterion is None else _solved(call, scaled, plan.criterion, folds)
