"""`fit`: standardize robustly, choose what was left open, solve, and return in the data's units."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..arrays import numeric, prediction_rows, working_dtype
from ..compilation import EntryPoint
from ..inputs import Data, all_hold, checked_penalty, random_key, shaped_data, solver_weights
from ..linalg.products import dot
from ..linalg.sorting import centre_and_spread
from ..linalg.types import Coefs, Scalar
from ..losses import Loss, Rank
from ..penalties import SCAD, Penalty
from ..posing import Options, Posed, Settings, pose, requirements
from ..problem import Problem
from ..reporting import report
from ..solution import Solution
from ..solve import summarize
from ..solvers import Solver
from .criteria import Criterion, checked_criterion, price
from .cross_validation import validate
from .folds import FoldOptions, make_folds
from .grid import Grid
from .numbers import LAM, problem_with, terms_with
from .path import solve_path
from .pivotal import DRAWS, LEVEL, MARGIN, simulate_lambda
from .search import SWEEP, Candidates, search, with_choice
from .standardize import Shift, rescaled, shifted_on_host, standardize
from .sweep import RunOptions

_RANK, _SCAD = Rank(), SCAD()


class FitResult(Solution):
    """A `Solution` in the units of the data, with what `fit` chose.

    `coef * x_scale / y_scale` solves `loss` with `penalty` for `X / x_scale` and `y / y_scale`.
    `objective` is `y_scale` times that problem's, and `steps` counts the whole search.
    """

    loss: Loss
    penalty: Penalty
    """With `lam` filled in."""
    x_scale: Float[Array, "*batch p"]
    y_scale: Float[Array, "*batch"]
    _origin: Shift
    _level: Float[Array, "*batch"]
    """The prediction at `_origin`. Measured from there, predictions keep their digits."""

    @property
    def lam(self) -> Float[Array, "*batch"]:
        """The λ that was chosen or given."""
        return self.penalty.lam

    def predict(self, X: ArrayLike) -> Float[Array, "*batch m"]:
        """`intercept + X @ coef`, computed about the centre of the training data."""
        rows = prediction_rows(numeric("X", X), self.coef.shape[-1])
        origin = self._origin
        if origin.high.ndim > 1:
            origin = Shift(*(part[..., None, :] for part in origin))
        rows = origin.remove(rows)
        fitted = dot(jnp.asarray(rows, self.coef.dtype), self.coef[..., None])[..., 0]
        return self._level[..., None] + fitted


class _Task(eqx.Module):
    raw: Problem
    """In the units of the data, with some λ."""
    settings: Settings
    key: PRNGKeyArray
    open_lam: bool = eqx.field(static=True)
    criterion: Criterion = eqx.field(static=True)


class _Units(NamedTuple):
    """How the standardized problem arose."""

    x_centre: Coefs
    x_scale: Coefs
    y_centre: Scalar
    y_scale: Scalar


class _Searched(NamedTuple):
    problem: Problem
    """Standardized, with the λ that was chosen. Its X is left out, as results are replicated."""
    solution: Solution
    units: _Units
    lams: Float[Array, " m"]
    """The grid for a cross-validation."""


@EntryPoint
def _search(task: _Task) -> _Searched:
    raw, settings = task.raw, task.settings
    valid = all_hold(requirements(raw.y, raw.weights, raw.loss, raw.penalty, settings))
    weights = solver_weights(raw.weights)
    X, x_centre, x_scale, edge = standardize(raw.X, weights)
    y_centre, y_scale = centre_and_spread(raw.y, weights)
    y_scale = jnp.where(y_scale > 0, y_scale, 1)
    y = jnp.where(weights > 0, raw.y - y_centre, 0) / y_scale
    problem = replace(raw, X=X, y=y, weights=weights)

    # The choices are discrete or simulated, so derivatives hold them fixed.
    fixed, edge = lax.stop_gradient((problem, edge))
    clipped = jnp.clip(fixed.X, -edge, edge)  # Or one wild entry would raise λ for every column.
    ratio = fixed.penalty.l1_ratio
    factor = fixed.penalty.factor * jnp.where(ratio > 0, ratio, 1)
    pivotal = MARGIN * simulate_lambda(clipped, fixed.weights, factor, task.key, LEVEL, DRAWS)
    grid = pivotal * jnp.array(SWEEP, y.dtype)
    lams = fixed.penalty.lam[None]
    if task.open_lam:
        lams = pivotal[None] if raw.penalty.convex else grid
    each = price(task.criterion, jnp.sum(fixed.weights), X.shape[1])
    candidates = Candidates(pivotal, lams, each)
    outcome, lam, unit = search(fixed, candidates, lax.stop_gradient(settings), valid)
    problem = with_choice(problem, lam if task.open_lam else raw.penalty.lam, unit)
    units = _Units(x_centre, x_scale, y_centre, y_scale * unit)
    return _Searched(replace(problem, X=None), summarize(problem, outcome), units, grid)


@EntryPoint
def _in_data_units(searched: _Searched, shifts: tuple[Shift, Shift]) -> FitResult:
    problem, solution, (x_centre, x_scale, y_centre, y_scale), _ = searched
    x_shift, y_shift = shifts
    coef = solution.coef * (y_scale / x_scale)
    level = jnp.asarray(y_shift.low + y_centre + y_scale * solution.intercept) + y_shift.high
    origin = Shift(x_shift.high, x_shift.low + x_centre)
    intercept = level - jnp.sum(coef * origin.high) - jnp.sum(coef * origin.low)
    if not problem.intercept:
        intercept = level = solution.intercept
        origin = Shift(jnp.zeros_like(coef), jnp.zeros_like(coef))
    return FitResult(
        coef=coef,
        intercept=intercept,
        scale=solution.scale * y_scale,
        row_weights=solution.row_weights,
        objective=solution.objective * y_scale,
        error=solution.error,
        dual=solution.dual,
        status=solution.status,
        steps=solution.steps,
        loss=problem.loss,
        penalty=problem.penalty,
        x_scale=x_scale,
        y_scale=y_scale,
        _origin=origin,
        _level=level,
    )


def _on_grid(posed: Posed, searched: _Searched, criterion: str, folds: FoldOptions) -> _Searched:
    """Choose λ again, on a path or by cross-validation, with y in the unit found so far."""
    units = searched.units
    X = rescaled(posed.problem.X, searched.problem.weights, units.x_centre, units.x_scale)
    posed, grid = posed._replace(problem=replace(searched.problem, X=X)), Grid(searched.lams, LAM)
    run = RunOptions(warm_start=None, batch_size=None, mesh=None, progress=False)
    if criterion == "cv":
        chosen = validate(posed, grid, make_folds(posed, folds), run)
        solution, lam = chosen.solution, chosen.lam_min
        steps = chosen.steps.sum() + solution.steps
    else:
        solutions = solve_path(posed, grid, run)
        solution = solutions.best(criterion)  # pyright: ignore[reportArgumentType]
        lam, steps = solution.lam, solutions.steps.sum()
    solution = replace(solution, steps=(searched.solution.steps + steps).astype(np.int32))
    return searched._replace(problem=problem_with(searched.problem, {LAM: lam}), solution=solution)


def fit(
    X: ArrayLike,
    y: ArrayLike,
    loss: Loss = _RANK,
    penalty: Penalty | None = _SCAD,
    *,
    criterion: Literal["hbic", "bic", "cv"] | None = None,
    folds: int | ArrayLike = 5,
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
    those scales. If `penalty.lam` is `None`, `L1` gets the pivotal λ, and `SCAD` and `MCP` start
    from that lasso and get the λ with the lowest HBIC. Derivatives hold these choices fixed.

    Args:
        X: The n × p design. A vector is one column.
        y: The n responses.
        loss: `Rank`, with or without smoothing.
        penalty: `None` is no penalty.
        criterion: Choose λ by this instead, for any penalty.
        folds: For "cv", as in `cross_validate`.
        intercept: Whether to estimate one.
        weights: Frequencies, as in `solve`.
        key: For the simulation of the pivotal λ, and for random folds. `None` is a fixed key.
        solver: As in `solve`, like `tol` and `max_steps`, which apply to each candidate.

    Raises:
        ValueError, TypeError: As `solve` does.
    """
    given = shaped_data(X, y, weights)
    penalty = checked_penalty(loss, penalty, given.X.shape[1])
    if not isinstance(loss, Rank):
        raise TypeError(f"fit can tune Rank, but not {type(loss).__name__}: use solve")
    if criterion is not None:
        checked_criterion(criterion, "bic", "hbic", "cv")
        if penalty.lam is not None:
            raise ValueError("criterion chooses lam, so leave penalty.lam None")
    dtype, open_lam = working_dtype(given.X, given.y), penalty.lam is None
    (X, x_shift), (y, y_shift) = (shifted_on_host(v, given.weights, dtype) for v in given[:2])
    terms = terms_with(loss, penalty, {LAM: np.ones(())} if open_lam else {})
    options = Options(intercept, solver, tol, max_steps)
    splitting = FoldOptions(folds, None, None, key)
    posed = pose(given, *terms, options, splitting, shifted=Data(X, y, given.weights))

    first = "bic" if criterion == "bic" else "hbic"
    searched = _search(_Task(posed.problem, posed.settings, random_key(key), open_lam, first))
    if criterion == "cv" or (criterion and penalty.convex):
        searched = _on_grid(posed, searched, criterion, splitting)
    result = _in_data_units(searched, (x_shift, y_shift))
    report(result, posed)
    return result
