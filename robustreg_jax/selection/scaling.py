"""Put a problem on the scales that `fit` works on, and find the range of λ that suits it.

The searches with the rank and the trimmed loss need no scale of the noise and yield one, so they
are the pilots for the other losses.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..backend import Compiled, EntryPoint
from ..inputs import cast, solver_weights
from ..linalg.columns import Identity
from ..linalg.devices import replicated
from ..linalg.products import or_one
from ..linalg.sorting import centre_and_spread
from ..linalg.types import Coefs, Design, Rows, Scalar
from ..losses import L2E, Rank, Trimmed
from ..penalties import SCAD
from ..posing import Settings, is_valid
from ..problem import Problem
from ..solution import Solution
from ..solve import summarize
from ..solvers import PPMM, MultiStart
from .criteria import LEAST_SCALE, Criterion, breadth, price, residual_scale
from .leverage import guarded_search
from .numbers import mixed_slopes, problem_with
from .pivotal import DRAWS, LEVEL, MARGIN, simulate_lambda
from .reweighting import summarize_reweighted
from .search import SWEEP, Candidates, search, with_choice
from .standardize import Standardized, rescaled, standardize

_COUNT = 20  # Of the grid for a loss other than the rank loss.
_TOP = 4.0  # In units of the λ that noise alone reaches, as are the next two.
_WIDE_END = 1 / 6  # Below this a wide regression is close to interpolation, and slow.
_END = 1 / 40
_RANK_SCORE = 3**-0.5  # The root mean square of the scores behind the pivotal λ.
_NORMAL_POINTS = 200

_rescaled = Compiled(rescaled)


class Task(eqx.Module):
    """A problem in the units of the data, with some λ."""

    raw: Problem
    settings: Settings
    key: PRNGKeyArray
    open_lam: bool = eqx.field(static=True)
    criterion: Criterion = eqx.field(static=True)
    reweights: bool = eqx.field(static=True)
    open_rate: bool = eqx.field(default=False, static=True)


class Units(NamedTuple):
    """How the standardized problem arose."""

    x_centre: Coefs
    x_scale: Coefs
    y_centre: Scalar
    y_scale: Scalar


class Screening(NamedTuple):
    """What it takes to tell which rows a problem has set aside, and why."""

    weights: Rows
    """With those rows."""
    far: Bool[Array, " n"]
    """The outliers in X."""


class Scaled(NamedTuple):
    """A standardized problem. Its X is left out, as results are replicated."""

    problem: Problem
    solution: Solution | None
    """The last one so far."""
    units: Units
    pivotal: Scalar
    lams: Float[Array, " m"]
    """The grid to choose from."""
    screening: Screening | None = None

    def with_design(self, X: Design) -> Problem:
        """The problem with the standardized form of this X."""
        centre, scale, _, _ = self.units
        if isinstance(X, Identity):
            return self.problem
        return replace(self.problem, X=_rescaled(X, self.problem.weights, centre, scale))


def standardized(raw: Problem) -> tuple[Problem, Units, Standardized]:
    """With y in units of its own spread. The last result is centred even if the problem is not."""
    weights = solver_weights(raw.weights)
    X, x_centre, x_scale, _ = columns = standardize(raw.X, weights)
    y_centre, y_scale = jnp.zeros((), X.dtype), jnp.ones((), X.dtype)
    if not raw.loss.classifies:
        y_centre, y_scale = centre_and_spread(raw.y, weights)
        y_scale = or_one(y_scale)
    y = jnp.where(weights > 0, raw.y - y_centre, 0) / y_scale
    problem = replace(raw, X=X, y=y, weights=weights)
    units = Units(x_centre, x_scale, y_centre, y_scale)
    if not raw.centred:
        units = units._replace(x_centre=0 * x_centre, y_centre=0 * y_centre)
        X = rescaled(raw.X, weights, units.x_centre, x_scale)
        problem = replace(problem, X=X, y=jnp.where(weights > 0, raw.y, 0) / y_scale)
    return problem, units, columns


def _with_pivotal(task: Task) -> Scaled:
    """The standardized problem with its X, and a grid about its pivotal λ."""
    problem, units, columns = standardized(task.raw)
    fixed, (X, _, _, edge) = lax.stop_gradient((problem, columns))
    clipped = jnp.clip(X, -edge[None], edge[None])  # Or one wild entry would raise every λ.
    slopes = mixed_slopes(fixed)
    pivotal = MARGIN * simulate_lambda(clipped, fixed.weights, slopes, task.key, LEVEL, DRAWS)
    return Scaled(
        problem.allowing_for_ties(), None, units, pivotal, pivotal * jnp.array(SWEEP, X.dtype)
    )


@EntryPoint
def searched(task: Task) -> Scaled:
    """For the rank or the trimmed loss: the result has the λ that was chosen, and its solution."""
    raw, settings = task.raw, task.settings
    valid = is_valid(raw, settings)
    problem, _, units, pivotal, grid, _ = _with_pivotal(task)
    # The choices are discrete or simulated, so derivatives hold them fixed.
    problem = replace(problem, known_location=problem.location())
    fixed = lax.stop_gradient(problem)
    lams, first = fixed.separable.lam[None], pivotal
    if isinstance(raw.loss, Trimmed):  # Its scores are the residuals, and it has no pivotal λ.
        first, grid = pivotal / _RANK_SCORE, grid / _RANK_SCORE
    if task.open_lam:
        lams = first[None] if raw.penalty.convex and isinstance(raw.loss, Rank) else grid
    columns = breadth(fixed)
    each = price(task.criterion, jnp.sum(fixed.weights), columns)
    outcome, lam, unit, weights = (guarded_search if task.reweights else search)(
        fixed, Candidates(first, lams, each, columns), lax.stop_gradient(settings), valid
    )
    problem = with_choice(problem, lam if task.open_lam else raw.separable.lam, unit)
    units = units._replace(y_scale=units.y_scale * unit)
    solution = (
        summarize_reweighted(problem, outcome, weights)
        if task.reweights
        else summarize(problem, outcome)
    )
    return Scaled(replace(problem, X=None, known_location=None), solution, units, pivotal, grid)


@EntryPoint
def _without_pilot(task: Task) -> Scaled:
    scaled = _with_pivotal(task)
    return scaled._replace(problem=replace(scaled.problem, X=None))


@EntryPoint
def _pilot_factor(problem: Problem) -> Array:
    """Factors for SCAD that leave the same columns free, and give it the same pivotal λ."""
    penalty = problem.separable
    slopes = mixed_slopes(problem)[... if penalty.factor.ndim else 0]
    return lax.stop_gradient(jnp.where(penalty.lam > 0, slopes, 0))


def _root_mean_square_score(problem: Problem, residual: Rows, weights: Rows) -> Scalar:
    squares = jnp.where(weights > 0, problem.residual_loss.score(residual, weights), 0) ** 2
    return jnp.sqrt(jnp.sum(weights * squares) / jnp.sum(weights))


def normal_score(problem: Problem, scale: Scalar | float) -> Scalar:
    """The root mean square score of normal residuals."""
    normal = ndtri((lax.iota(problem.y.dtype, _NORMAL_POINTS) + 0.5) / _NORMAL_POINTS)
    return _root_mean_square_score(problem, scale * normal, jnp.ones_like(normal))


def score_size(problem: Problem, residual: Rows) -> Scalar:
    """The root mean square score of these residuals, or of normal ones if that is more."""
    if isinstance(problem.loss, L2E):  # Its scores grow without bound as the residuals vanish.
        return normal_score(problem, 1.0)
    own = _root_mean_square_score(problem, residual, problem.weights)
    return own if problem.loss.classifies else jnp.maximum(own, normal_score(problem, 1.0))


@EntryPoint
def _matched(task: Task, pilot: Scaled) -> Scaled:
    """The problem with y in units of the pilot's residual scale, and a grid for its own loss."""
    raw, (_, start, units, pivotal, *_), weights = task.raw, pilot, pilot.problem.weights
    residual = pilot.problem.y
    if start is not None:
        X = rescaled(raw.X, weights, units.x_centre, units.x_scale)
        residual = lax.stop_gradient(residual - replicated(start.predict(X)))
        least = LEAST_SCALE * pilot.problem.location()[1]
        unit = residual_scale(
            residual, lax.stop_gradient(pilot.problem), raw.penalty.freedom(start.coef)
        )
        unit = jnp.maximum(unit, or_one(least))
        start = replace(start, coef=start.coef / unit)
        residual, units = residual / unit, units._replace(y_scale=units.y_scale * unit)
    if not raw.centred:
        units = units._replace(x_centre=0 * units.x_centre, y_centre=0 * units.y_centre)
    y = jnp.where(weights > 0, raw.y - units.y_centre, 0 * raw.y) / units.y_scale
    valid = is_valid(raw, task.settings)
    problem = replace(raw, y=jnp.where(valid, y, jnp.nan), weights=weights)

    fixed = lax.stop_gradient(problem)
    pivotal *= score_size(fixed, residual) / _RANK_SCORE
    if task.open_lam and not raw.penalty.convex:
        curvature = jnp.asarray(fixed.loss.normal_curvature, y.dtype)
        problem = problem_with(problem, {"penalty.factor": raw.separable.factor * curvature})
        pivotal /= curvature
    wide = (jnp.sum(fixed.weights) <= breadth(fixed)) & (not raw.loss.classifies)
    end = jnp.where(wide, _WIDE_END, _END).astype(y.dtype)
    lams = pivotal * _TOP * (end / _TOP) ** (lax.iota(y.dtype, _COUNT) / (_COUNT - 1))
    return Scaled(replace(problem, X=None), start, units, pivotal, lams)


def scaled_by_pilot(task: Task, trims: bool) -> Scaled:
    """For any other loss: the result has a grid, and the pilot's solution if there is one."""
    raw = task.raw
    if raw.loss.classifies:
        return _matched(task, _without_pilot(task))
    loss, solver = Rank(), PPMM()
    if trims:
        loss, solver = Trimmed(), MultiStart().seeded(jax.random.key_data(task.key))
    loss, penalty = cast((loss, SCAD(1.0, factor=_pilot_factor(raw))), raw.y.dtype)
    settings = Settings(solver, task.settings.tol, np.int32(solver.default_max_steps))  # pyright: ignore[reportArgumentType]
    pilot = Task(replace(raw, loss=loss, penalty=penalty), settings, task.key, True, "hbic", trims)
    return _matched(task, searched(pilot))
