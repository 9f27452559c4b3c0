"""For a given penalty: put y in units of the noise, and find the range of λ that suits the loss.

The rank and the high-breakdown losses need no scale, and find one as they sweep over λ. Any other
loss takes it from a first fit, its *pilot*.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..backend import StoredProgram
from ..backend.arrays import Rows, Scalar, cast, on_host
from ..call import is_valid
from ..data.design import Design
from ..linalg.arithmetic import epsilon, or_one, to_ladder
from ..linalg.quantiles import centre_and_spread
from ..linalg.sequences import noise_scale
from ..losses import LEAST_SCALE, HighBreakdownLoss, Loss, MScaleLoss, Rank, SScale, Trimmed
from ..penalties import L1, SCAD, Penalty
from ..problem.hyperparameters import problem_with, unit_thresholds
from ..problem.linear import Problem, solver_weights
from ..selection.criteria import (
    COVERAGE,
    DRAWS,
    MARGIN,
    noise_lambda,
    price,
    residual_scale,
    score_size,
    simulate_lambda,
    varying_columns,
)
from ..selection.path import falling
from ..solve import compiled_solve, summarize
from ..solvers import PPMM, MultiStart
from .reweighting import summarize_reweighted
from .screen.entry import Kept, Purpose, screened
from .standardize import CLIP, FitTask, ScaledProblem, Scales, Units, in_units, standardized
from .sweep import Sweep, with_choice

GRID_TOP = 4.0
"""A grid for a given penalty starts at this multiple of the λ that noise alone reaches."""
_GRID_RATIOS = 1 / 24, 1 / 160
"""It falls to these parts of that for wide data, which then all but interpolate, and for tall."""
GRID_COUNT = 20
_RANK_SCORE = 3**-0.5  # The root mean square of the scores behind the pivotal λ.
S_FINALISTS = 2  # As many as lmrob refines.
_PILOTS: dict[str, Loss] = {"rank": Rank(), "trimmed": Trimmed(), "s": SScale()}


def _pivotal_lambda(problem: Problem, task: FitTask) -> Scalar:
    """Return the pivotal λ of the standardized problem."""
    assert task.scales is not None
    problem, scales = lax.stop_gradient((problem, task.scales))
    # The columns are clipped, or one wild cell would raise every λ.
    middle = jnp.zeros_like(scales.x_centre) if problem.centred else scales.x_centre
    ends = ((middle + side * CLIP * scales.x_spread) / scales.x_scale for side in (-1, 1))
    clipped, penalty = problem.X.mapped(jnp.clip, *ends), problem.separable
    weights = problem.by_observations().weights
    pivotal = simulate_lambda(clipped, weights, penalty, task.key, COVERAGE, DRAWS)
    return pivotal * MARGIN / or_one(penalty.l1_ratio)


@StoredProgram
def _swept(task: FitTask, near: Rows | None) -> ScaledProblem:
    raw, valid = task.raw, is_valid(task.raw, task.settings)
    problem, units = standardized(raw, task.scales)
    problem, pivotal = problem.allowing_for_ties(), _pivotal_lambda(problem, task)
    problem = replace(problem, known_location=problem.location())
    # The choices are discrete or simulated, so derivatives hold them fixed.
    fixed, settings = lax.stop_gradient((problem, task.settings))
    if has_no_pivot := isinstance(fixed.loss, HighBreakdownLoss):
        pivotal *= fixed.loss.normal_score / _RANK_SCORE
    pivotal = to_ladder(pivotal)
    grid, lams, columns = Sweep.grid(pivotal), fixed.separable.lam[None], varying_columns(fixed)
    if task.chooses_lam:
        lams = pivotal[None] if raw.penalty.convex and not has_no_pivot else grid
    each = price(task.criterion, fixed.observations, columns)
    sweep = Sweep(pivotal, lams, each, columns, task.reweights)
    if near is None:
        choice = sweep.run(fixed, settings, valid)
    else:
        far = (fixed.weights > 0) & (near == 0)
        choice = sweep.run_guarded(fixed, far, settings, valid)
    outcome, lam, unit, weights = choice
    problem = with_choice(problem, lam if task.chooses_lam else raw.separable.lam, unit)
    if task.reweights:
        solution = summarize_reweighted(problem, outcome, weights)
    else:
        solution = summarize(problem, outcome)
    units = units._replace(y_scale=units.y_scale * unit)
    return ScaledProblem(replace(problem, X=None, known_location=None), solution, units, grid)


def searched(task: FitTask) -> ScaledProblem:
    """Sweep λ for a loss that needs no scale. The result has the chosen λ and its solution."""
    if not task.reweights:
        return _swept(task, None)
    # For a quantile the screen sets aside only the rows that stand apart in X, as is wanted here.
    rows = Kept(task.raw, None, task.scales, task.copies)  # pyright: ignore[reportArgumentType]
    return _swept(task, screened(rows, Purpose.quantile).problem.weights)


@StoredProgram
def without_pilot(task: FitTask) -> ScaledProblem:
    """Standardize a problem whose y has no units, and so no scale to find."""
    problem, units = standardized(task.raw, task.scales)
    return ScaledProblem(replace(problem, X=None), None, units)


@StoredProgram
def _pilot_factor(problem: Problem) -> Array:
    """Return factors for SCAD that leave the same columns free, and give it the same pivotal λ."""
    penalty = problem.separable
    slopes = unit_thresholds(problem)[... if penalty.factor.ndim else 0] * or_one(penalty.l1_ratio)
    return lax.stop_gradient(jnp.where(penalty.lam > 0, slopes, 0))


def s_loss(problem: Problem, used: Scalar) -> SScale:
    """Return the loss that gives an MM-estimator its scale, for a fit with so many variables."""
    coefficients = used + float(problem.intercept)
    return SScale(jnp.full_like(used, 0.5)).for_fitted(coefficients, problem.weights)


@StoredProgram
def _for_s_fit(raw: Problem, scales: Scales) -> tuple[Problem, Units]:
    problem, units = standardized(raw, scales)
    loss = s_loss(problem, varying_columns(problem))
    return replace(problem, loss=loss), units


def _noise_scale(pilot: Problem, residual: Rows, used: Scalar) -> Scalar:
    """Return the scale of a pilot's residuals."""
    spread = pilot.location()[1]
    if isinstance(pilot.loss, MScaleLoss):
        usual = SScale(jnp.full_like(used, 0.5)).constant
        scale = s_loss(pilot, used).width(residual, pilot.untied) / usual
        return jnp.maximum(scale, epsilon(scale) ** 0.5 * or_one(spread))
    scale = residual_scale(residual, pilot, used)
    return jnp.maximum(scale, or_one(LEAST_SCALE * spread))


@StoredProgram
def _in_noise_units(X: Design, pilot: ScaledProblem) -> ScaledProblem:
    """Return the pilot with y in units of the scale of its residuals."""
    problem, start, units, *_ = pilot
    assert start is not None
    residual = pilot.residuals(X)
    unit = _noise_scale(problem, residual, jnp.sum(start.coef != 0, dtype=residual.dtype))
    start = replace(start, coef=start.coef / unit, intercept=start.intercept / unit)
    units = units._replace(y_scale=units.y_scale * unit)
    return ScaledProblem(replace(problem, y=problem.y / unit), start, units)


def named_pilot(task: FitTask, name: str, unpenalized: bool) -> ScaledProblem:
    """Fit the rank, the trimmed or the S loss with SCAD, and return it in units of the noise."""
    raw, loss = task.raw, _PILOTS[name]
    solver = MultiStart().seeded(task.key) if loss.rugged else PPMM()
    if name == "s" and unpenalized:
        problem, units = _for_s_fit(raw, task.scales)
        solver = replace(solver, finalists=S_FINALISTS)
        solution = compiled_solve(problem, task.settings.for_pilot(solver), None)
        return _in_noise_units(raw.X, ScaledProblem(replace(problem, X=None), solution, units))
    if not isinstance(raw.penalty, Penalty):
        is_sparse = replace(raw, unpadded=on_host(raw.unpadded)).wants_sparse_pilot
        raw = replace(raw, penalty=cast(L1(np.float64(is_sparse)), raw.y.dtype))
    penalty = raw.separable.around(SCAD(1.0, factor=_pilot_factor(raw)))
    loss, penalty = cast((loss, penalty), raw.y.dtype)
    pilot = replace(
        task,
        raw=replace(raw, loss=loss, penalty=penalty),
        settings=task.settings.for_pilot(solver),
        chooses_lam=True,
        criterion="hbic",
        reweights=name == "trimmed",
    )
    return _in_noise_units(raw.X, searched(pilot))


@StoredProgram
def with_given_penalty(task: FitTask, pilot: ScaledProblem) -> ScaledProblem:
    """Put the problem in the units of the pilot, with a grid for a separable penalty's λ."""
    raw, (_, start, units, *_) = task.raw, pilot
    residual = pilot.problem.response - pilot.problem.location()[0] * float(raw.intercept)
    if start is not None:
        residual = pilot.residuals(raw.X)
    if not raw.centred:
        units = units._replace(x_centre=0 * units.x_centre, y_centre=0 * units.y_centre)
    if raw.penalty.compares_coefficients:  # It needs all columns on one scale.
        common = jnp.exp(jnp.mean(jnp.log(units.x_scale)))
        start = start and replace(start, coef=start.coef * (common / units.x_scale))
        units = units._replace(x_scale=jnp.full_like(units.x_scale, common))
    problem = in_units(raw, units)
    problem = replace(problem, y=jnp.where(is_valid(raw, task.settings), problem.y, jnp.nan))
    if problem.structured or not task.chooses_lam:
        return ScaledProblem(replace(problem, X=None), start, units)

    fixed, residual = lax.stop_gradient((problem, residual))
    top = GRID_TOP * noise_lambda(fixed, score_size(fixed, residual))
    if not raw.penalty.convex:
        curvature = fixed.loss.typical_curvature(fixed.y, fixed.weights)
        problem = problem_with(problem, {"penalty.factor": raw.separable.factor * curvature})
        top /= curvature
    wide = (fixed.observations <= varying_columns(fixed)) & raw.loss.has_units
    lams = falling(to_ladder(top), jnp.where(wide, *_GRID_RATIOS).astype(top.dtype), GRID_COUNT)
    return ScaledProblem(replace(problem, X=None), start, units, lams)


@StoredProgram
def scaled_sequence(raw: Problem) -> ScaledProblem:
    """Scale a sequence by its noise, which the differences of neighbours show without any fit."""
    weights, one = solver_weights(raw.weights), jnp.ones((), raw.y.dtype)
    y, scale = jnp.where(weights > 0, raw.y, 0 * raw.y), one
    if raw.loss.has_units:
        scale = noise_scale(y, weights, or_one(centre_and_spread(y, weights)[1]))
    units = Units(jnp.zeros_like(y), jnp.ones_like(y), 0 * one, scale)
    problem = replace(raw, y=y / scale, penalty=raw.penalty.in_units(1 / scale))
    return ScaledProblem(problem, None, units)
