"""Put a problem on the scales that `fit` works on, and find the range of λ that suits it.

The searches with the rank and the trimmed loss need no scale of the noise and yield one, so they
are the pilots for the other losses.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..backend import EntryPoint
from ..backend.arrays import cast, on_host
from ..backend.types import Rows, Scalar
from ..core.problem import Problem, solver_weights
from ..linalg.arithmetic import epsilon, or_one
from ..linalg.quantiles import centre_and_spread
from ..linalg.sequences import noise_scale
from ..losses import HighBreakdownLoss, Loss, MScaleLoss, Rank, SScale, Trimmed
from ..penalties import L1, SCAD, Regularizer
from ..prepare import is_valid
from ..selection.criteria import LEAST_SCALE, price, residual_scale, varying_columns
from ..selection.hyperparameters import problem_with, unit_thresholds
from ..selection.pivotal import DRAWS, LEVEL, MARGIN, simulate_lambda
from ..selection.score_size import score_size
from ..solve import compiled_solve, summarize
from ..solvers import PPMM, MultiStart
from .reweighting import summarize_reweighted
from .sweep import SWEEP, Candidates, criterion_search, guarded_search, with_choice
from .task import FitTask, ScaledProblem, Units, standardized

_COUNT = 20  # Of the grid for a loss other than the rank loss.
_TOP = 4.0  # In units of the λ that noise alone reaches, as are the next two.
_WIDE_END = 1 / 6  # Below this a wide regression is close to interpolation, and slow.
_END = 1 / 40
_RANK_SCORE = 3**-0.5  # The root mean square of the scores behind the pivotal λ.
S_FINALISTS = 2  # As many as lmrob refines.
_PILOTS: dict[str, Loss] = {"rank": Rank(), "trimmed": Trimmed(), "s": SScale()}


def _with_pivotal(task: FitTask) -> ScaledProblem:
    """The standardized problem with its X, and a grid about its pivotal λ."""
    problem, units, columns = standardized(task.raw)
    fixed, (X, _, _, edge) = lax.stop_gradient((problem, columns))
    # Or one wild entry would raise every λ.
    clipped, penalty = X.mapped(lambda x, edge: jnp.clip(x, -edge, edge), edge), fixed.separable
    pivotal = simulate_lambda(clipped, fixed.weights, penalty, task.key, LEVEL, DRAWS)
    pivotal *= MARGIN / or_one(penalty.l1_ratio)
    return ScaledProblem(
        problem.allowing_for_ties(), None, units, pivotal, pivotal * jnp.array(SWEEP, edge.dtype)
    )


@EntryPoint
def searched(task: FitTask) -> ScaledProblem:
    """For a loss that needs no scale: the result has the λ that was chosen, and its solution."""
    raw, settings = task.raw, task.settings
    valid = is_valid(raw, settings)
    problem, _, units, pivotal, grid, _ = _with_pivotal(task)
    problem = replace(problem, known_location=problem.location())
    # The choices are discrete or simulated, so derivatives hold them fixed.
    fixed = lax.stop_gradient(problem)
    lams, first = fixed.separable.lam[None], pivotal
    if searches := isinstance(fixed.loss, HighBreakdownLoss):  # It has no pivotal λ of its own.
        first, grid = (own * fixed.loss.normal_score / _RANK_SCORE for own in (pivotal, grid))
    if task.chooses_lam:
        lams = first[None] if raw.penalty.convex and not searches else grid
    columns = varying_columns(fixed)
    each = price(task.criterion, jnp.sum(fixed.weights), columns)
    outcome, lam, unit, weights = (guarded_search if task.reweights else criterion_search)(
        fixed, Candidates(first, lams, each, columns), lax.stop_gradient(settings), valid
    )
    problem = with_choice(problem, lam if task.chooses_lam else raw.separable.lam, unit)
    units = units._replace(y_scale=units.y_scale * unit)
    solution = (
        summarize_reweighted(problem, outcome, weights)
        if task.reweights
        else summarize(problem, outcome)
    )
    return ScaledProblem(
        replace(problem, X=None, known_location=None), solution, units, pivotal, grid
    )


@EntryPoint
def _without_pilot(task: FitTask) -> ScaledProblem:
    scaled = _with_pivotal(task)
    return scaled._replace(problem=replace(scaled.problem, X=None))


@EntryPoint
def _pilot_factor(problem: Problem) -> Array:
    """Factors for SCAD that leave the same columns free, and give it the same pivotal λ."""
    penalty = problem.separable
    slopes = unit_thresholds(problem)[... if penalty.factor.ndim else 0] * or_one(penalty.l1_ratio)
    return lax.stop_gradient(jnp.where(penalty.lam > 0, slopes, 0))


def s_loss(problem: Problem, used: Scalar) -> SScale:
    """That of the MM-estimator's scale, for a fit with so many variables."""
    return SScale(jnp.full_like(used, 0.5)).for_fitted(
        used + float(problem.intercept), problem.weights
    )


@EntryPoint
def _for_s_fit(raw: Problem) -> tuple[Problem, Units]:
    problem, units, _ = standardized(raw)
    loss = s_loss(problem, varying_columns(problem))
    return replace(problem, loss=loss), units


def _noise_scale(pilot: Problem, residual: Rows, used: Scalar) -> Scalar:
    """From a pilot's residuals. Only the S-estimator's is a smooth function, with derivatives."""
    spread = pilot.location()[1]
    if isinstance(pilot.loss, MScaleLoss):
        usual = SScale(jnp.full_like(used, 0.5)).constant
        scale = s_loss(pilot, used).width(residual, pilot.untied) / usual
        return jnp.maximum(scale, epsilon(scale) ** 0.5 * or_one(spread))
    scale = residual_scale(*lax.stop_gradient((residual, pilot)), used)
    return jnp.maximum(scale, or_one(LEAST_SCALE * spread))


@EntryPoint
def _matched(task: FitTask, pilot: ScaledProblem) -> ScaledProblem:
    """The problem with y in units of the pilot's residual scale, and a grid for its own loss."""
    raw, (_, start, units, pivotal, *_), weights = task.raw, pilot, pilot.problem.weights
    residual = pilot.problem.response - pilot.problem.location()[0] * float(raw.intercept)
    if start is not None:
        X = raw.X.rescaled(weights, units.x_centre, units.x_scale)
        residual = pilot.problem.response - start.intercept - X.times(start.coef)
        used = raw.penalty.degrees_of_freedom(start.coef)
        unit = _noise_scale(pilot.problem, residual, used)
        residual = lax.stop_gradient(residual / unit)
        start = replace(start, coef=start.coef / unit)
        units = units._replace(y_scale=units.y_scale * unit)
    if not raw.centred:
        units = units._replace(x_centre=0 * units.x_centre, y_centre=0 * units.y_centre)
    y = jnp.where(weights > 0, raw.y - units.y_centre, 0 * raw.y) / units.y_scale
    valid = is_valid(raw, task.settings)
    penalty = raw.penalty.in_units(units.x_scale / units.y_scale)
    problem = replace(raw, y=jnp.where(valid, y, jnp.nan), weights=weights, penalty=penalty)

    fixed = lax.stop_gradient(problem)
    pivotal *= score_size(fixed, residual) / _RANK_SCORE
    if task.chooses_lam and not raw.penalty.convex:
        curvature = fixed.loss.typical_curvature(fixed.y, fixed.weights)
        problem = problem_with(problem, {"penalty.factor": raw.separable.factor * curvature})
        pivotal /= curvature
    wide = (jnp.sum(fixed.weights) <= varying_columns(fixed)) & (raw.loss.has_units)
    end = jnp.where(wide, _WIDE_END, _END).astype(y.dtype)
    lams = pivotal * _TOP * (end / _TOP) ** (lax.iota(y.dtype, _COUNT) / (_COUNT - 1))
    return ScaledProblem(replace(problem, X=None), start, units, pivotal, lams)


def scaled_by_pilot(task: FitTask, name: str) -> ScaledProblem:
    """For any other loss: the result has a grid, and the pilot's solution if there is one."""
    raw = task.raw
    if not raw.loss.has_units:
        return _matched(task, _without_pilot(task))
    loss = _PILOTS[name]
    solver = MultiStart().seeded(jax.random.key_data(task.key)) if loss.rugged else PPMM()
    if name == "s" and task.unpenalized:
        problem, units = _for_s_fit(raw)
        solver = replace(solver, finalists=S_FINALISTS)
        solution = compiled_solve(problem, task.settings.for_pilot(solver), None)
        one = np.ones((), raw.y.dtype)
        return _matched(task, ScaledProblem(replace(problem, X=None), solution, units, one, one))  # pyright: ignore[reportArgumentType]
    loss, penalty = cast(
        (loss, raw.separable.around(SCAD(1.0, factor=_pilot_factor(raw)))), raw.y.dtype
    )
    settings = task.settings.for_pilot(solver)
    pilot = FitTask(
        replace(raw, loss=loss, penalty=penalty),
        settings,
        task.key,
        True,
        "hbic",
        name == "trimmed",
    )
    return _matched(task, searched(pilot))


@EntryPoint
def _sequence(raw: Problem) -> ScaledProblem:
    """y in units of the noise, which the differences of neighbours show without any fit."""
    weights, one = solver_weights(raw.weights), jnp.ones((), raw.y.dtype)
    y, scale = jnp.where(weights > 0, raw.y, 0 * raw.y), one
    if raw.loss.has_units:
        scale = lax.stop_gradient(noise_scale(y, weights, or_one(centre_and_spread(y, weights)[1])))
    units = Units(jnp.zeros_like(y), jnp.ones_like(y), 0 * one, scale)
    return ScaledProblem(
        replace(raw, y=y / scale, penalty=raw.penalty.in_units(1 / scale)),
        None,
        units,
        one,
        one[None],
    )


@EntryPoint
def _with_structure(scaled: ScaledProblem, structure: Regularizer) -> ScaledProblem:
    """A structure that compares the coefficients needs all columns on one scale."""
    units, start = scaled.units, scaled.solution
    if structure.compares_coefficients:
        common = jnp.exp(jnp.mean(jnp.log(units.x_scale)))
        start = start and replace(start, coef=start.coef * (common / units.x_scale))
        units = units._replace(x_scale=jnp.full_like(units.x_scale, common))
    problem = replace(scaled.problem, penalty=structure)
    return scaled._replace(problem=problem, solution=start, units=units)


def scaled_for_structure(task: FitTask, name: str) -> ScaledProblem:
    """The result has no grid. With a matrix, the scale of y is that of a pilot's residuals."""
    raw = task.raw
    if raw.X.identity:
        return _sequence(raw)
    shape_only = replace(raw, unpadded=on_host(raw.unpadded))
    lasso = cast(L1(np.float64(shape_only.wants_sparse_pilot)), raw.y.dtype)
    plain = replace(task, raw=replace(raw, penalty=lasso), chooses_lam=False)
    return _with_structure(scaled_by_pilot(plain, name), raw.penalty)
