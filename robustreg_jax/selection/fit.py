"""`fit`: standardize robustly, choose what was left open, solve, and return in the data's units."""

from dataclasses import replace
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..arrays import working_dtype
from ..compilation import EntryPoint
from ..inputs import Data, checked_penalty, random_key, shaped_data
from ..losses import L2E, Loss, Rank, Trimmed
from ..penalties import SCAD, Regularizer
from ..posing import Options, Posed, pose
from ..problem import Start
from ..reporting import report
from ..solve import compiled_solve
from ..solvers import Solver
from ..terms import one_of
from .cross_validation import validate
from .fit_result import FitResult, in_data_units
from .folds import FoldOptions, make_folds
from .grid import Grid, GridOptions, default_values
from .numbers import main, problem_with, terms_with
from .path import solve_path
from .reweighting import reweighted_solution
from .scaling import Scaled, Task, scaled_by_pilot, searched
from .standardize import shifted_on_host
from .structured import scaled_for_structure
from .sweep import RunOptions

_RANK, _SCAD = Rank(), SCAD()
_COUNT = 25  # Of a structure's grid.


def _anchored(posed: Posed, pilot: Scaled) -> Posed:
    """Make each solve start from the pilot's solution."""
    assert pilot.solution is not None
    coef, score = pilot.solution.coef, pilot.solution.dual
    return posed._replace(
        settings=posed.settings._replace(anchor=lax.stop_gradient(Start(coef, score)))
    )


@EntryPoint
def _total(steps: list[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in steps]).sum(dtype=jnp.int32)


def _solved(posed: Posed, scaled: Scaled, criterion: str | None, folds: FoldOptions) -> Scaled:
    """Solve on the scales found so far, at the problem's λ or at the best one of the grid."""
    posed = posed._replace(problem=scaled.with_design(posed.problem.X))
    name, lams = main(posed.problem.penalty), scaled.lams
    if criterion is not None and posed.problem.structured:
        lams = default_values(posed, GridOptions(None, name, _COUNT, None))
    grid = Grid(lams, name)
    warm_start = None if posed.settings.anchor is None else False
    run = RunOptions(warm_start, batch_size=None, mesh=None, progress=False)
    if criterion is None:
        solution = compiled_solve(posed.problem, posed.settings, None)
        lam, steps = posed.problem.penalty.strength, [solution.steps]
    elif criterion == "cv":
        chosen = validate(posed, grid, make_folds(posed, folds), run)
        solution, lam = chosen.solution, chosen.lam_min
        steps = [chosen.steps, solution.steps]
    else:
        solutions = solve_path(posed, grid, run)
        solution = solutions.best(criterion)  # pyright: ignore[reportArgumentType]
        lam, steps = solution.lam, [solutions.steps]
    steps += [] if scaled.solution is None else [scaled.solution.steps]
    solution = replace(solution, steps=_total(steps))
    return scaled._replace(problem=problem_with(scaled.problem, {name: lam}), solution=solution)


def fit(
    X: ArrayLike | None,
    y: ArrayLike,
    loss: Loss = _RANK,
    penalty: Regularizer | None = _SCAD,
    *,
    criterion: Literal["hbic", "bic", "cv"] | None = None,
    folds: int | ArrayLike = 5,
    reweight: bool = True,
    pilot: Literal["rank", "trimmed"] | None = None,
    intercept: bool = True,
    weights: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    solver: Solver[Any, Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> FitResult:
    """Robust sparse regression with nothing to tune.

    The result does not depend on the units or origin of y or of any column. The columns are scaled
    robustly, and y by the scale of the residuals. The numbers in `loss` and `penalty` refer to
    those scales. If `penalty.lam` is `None` and the loss is `Rank`, `L1` gets the pivotal λ, and a
    concave penalty starts from that lasso and gets the λ with the lowest HBIC. With `Trimmed` every
    penalty does. Any other loss takes its scale from such a fit, and its λ from cross-validation.
    Derivatives hold the choices fixed.

    Args:
        X: The n × p design. A vector is one column. `None` is the identity.
        y: The n responses, or the labels ±1. The sign of `predict` is then the class.
        loss: Any loss.
        penalty: `None` is no penalty. A structure gets its λ or k by cross-validation.
        criterion: Choose λ by this instead, for any penalty.
        folds: For "cv", as in `cross_validate`.
        reweight: For `Trimmed`: whether to flag the outliers and then fit all other rows by least
            squares, with the same penalty. That is far more efficient than the raw fit.
        pilot: For the other regression losses: the fit that gives the scale, by default "rank",
            and "trimmed" for `L2E`. If you pass "trimmed" each solve also starts from it, which
            lets a bounded loss withstand bad leverage points.
        intercept: Whether to estimate one.
        weights: Frequencies, as in `solve`.
        key: For the pivotal λ, random folds and random starts. `None` is a fixed key.
        solver: As in `solve`, like `tol` and `max_steps`, which apply to each candidate.

    Raises:
        ValueError, TypeError: As `solve` does.
    """
    given = shaped_data(X, y, weights)
    penalty = checked_penalty(loss, penalty, given.X.shape[1])
    if criterion is not None:
        one_of("criterion", criterion, "bic", "hbic", "cv")
        if not penalty.is_open:
            name = "k" if str(penalty.main).endswith("k") else "lam"
            if penalty.main != "lam" and name != "k":
                raise ValueError(
                    f"{type(penalty).__name__} has no lam or k for criterion to choose"
                )
            raise ValueError(f"criterion chooses {name}, so leave penalty.{name} None")
    dtype, open_lam = working_dtype(given.X, given.y), penalty.is_open
    ranks, trims = isinstance(loss, Rank), isinstance(loss, Trimmed)
    if pilot is not None:
        one_of("pilot", pilot, "rank", "trimmed")
    if pilot is not None and (ranks or trims or loss.classifies or X is None):
        who = "X=None" if X is None else type(loss).__name__
        raise ValueError(f"{who} has no pilot, so leave pilot None")
    centred = (ranks or bool(intercept)) and X is not None
    X, x_shift = shifted_on_host(given.X, given.weights, dtype, centred)
    y, y_shift = shifted_on_host(given.y, given.weights, dtype, centred and not loss.classifies)
    terms = terms_with(loss, penalty, {main(penalty): np.ones(())} if open_lam else {})
    options = Options(intercept, solver, tol, max_steps, key)
    splitting = FoldOptions(folds, None, None, key)
    posed = pose(given, *terms, options, splitting, shifted=Data(X, y, given.weights))

    first = "bic" if criterion == "bic" else "hbic"
    task = Task(
        posed.problem, posed.settings, random_key(key), open_lam, first, trims and bool(reweight)
    )
    if not (ranks or trims):
        scale = scaled_for_structure if posed.problem.structured else scaled_by_pilot
        scaled = scale(task, pilot == "trimmed" or (pilot is None and isinstance(loss, L2E)))
        if pilot == "trimmed":
            posed = _anchored(posed, scaled)
        scaled = _solved(posed, scaled, criterion or ("cv" if open_lam else None), splitting)
    elif criterion == "cv" or (criterion and ranks and penalty.convex):
        scaled = _solved(posed, searched(task), criterion, splitting)
        if task.reweights:
            problem = scaled.with_design(posed.problem.X)
            scaled = scaled._replace(
                solution=reweighted_solution(problem, posed.settings, scaled.solution),
            )
    else:
        scaled = searched(task)
    result = in_data_units(scaled, posed.problem.X, (x_shift, y_shift))
    report(result, posed)
    return result
