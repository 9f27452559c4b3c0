"""From a fit's scores and their influence to the table that `infer` returns."""

from dataclasses import replace
from functools import partial, reduce
from typing import Any, Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend import StoredProgram
from ..backend.arrays import AnyArray, Coefs, Count, Flag, Matrix, RowIndex, Rows, Scalar, Vector
from ..data.data import Shift
from ..fit.diagnosis import residuals
from ..linalg.arithmetic import Ulps, divide, epsilon, or_one, root, rounding
from ..linalg.sums import dot
from ..losses import Absolute, Differentiable, Pinball, Rowwise
from ..losses.high_breakdown import SScale, Tangent
from ..penalties.base import UNBOUNDED
from ..problem.linear import Problem, Status, as_ended, centre, normalized
from ..results.solution import Solution
from .influence import Influence, Whitened, by_lassos
from .result import Estimates, Inference, Obstacle
from .scores import Fitted, Scores, quantile_scores, quantile_width, row_scores
from .variance import SampleUnits, Sampling, two_way_covariance

Errors: TypeAlias = Literal["robust", "sandwich", "iid"]

_LEAST_DF = 5
_UNSUPPORTED = 0.02
"""An estimate is unsupported if more than this part of its variance cannot be known."""
_MEDIAN = Absolute()


class Question(eqx.Module):
    """A solution of `problem`, and what to report about it."""

    problem: Problem
    solution: Solution
    level: Float[AnyArray, ""]
    aside: Rows | None
    """The rows that the screen set aside had these weights, if the errors are to allow for it."""
    mass: Rows
    clusters: tuple[RowIndex, ...]
    """These two are the fields of `Sampling`."""
    neighbours: tuple[Solution, ...]
    """A quantile comes with the fits at levels a bandwidth below and above."""
    s_fit: Solution | None
    """An MM-estimate comes with the S-estimate that gave it its scale."""
    mm_fit: Solution | None
    """An S-estimate comes with a fit that shows the noise, as its own residuals cluster by chance.
    """
    shifts: tuple[Shift, Shift]
    unit: Float[AnyArray, ""]
    """The problem has y in this unit."""
    obstacle: Count
    errors: Errors = eqx.field(static=True)
    lags: int = eqx.field(static=True)
    wide: bool = eqx.field(static=True)
    reweighted: bool = eqx.field(static=True)

    @property
    def method(self) -> str:
        """The kind of errors, in words."""
        kind = {0: self.errors, 1: "clustered", 3: "two-way clustered"}[len(self.clusters)]
        kind = f"Newey–West ({self.lags} lags)" if self.lags else kind
        return f"{kind} standard errors" + ", debiased by lassos" * self.wide


class _Columns(NamedTuple):
    """A constant and the standardized columns, with the way back to those of the data."""

    matrix: Matrix
    """It is zero in the rows that have no weight."""
    real: Bool[Array, " k"]
    """It is false for padding, and for the constant of a model that has none."""
    mean: Coefs
    """These are the means of the columns in the data, and `shifted_mean` those in the problem."""
    shifted_mean: Coefs
    norm: Coefs
    has_intercept: bool

    @staticmethod
    def of(problem: Problem, x_shift: Shift) -> "_Columns":
        design, constant = centre(problem).design, float(problem.centred)
        X = design.X.rescaled(problem.weights, design.origin).dense
        mean, norm = constant * dot(problem.share, X), or_one(design.norms(problem.centred))
        A = jnp.column_stack([jnp.full_like(X[:, 0], constant), (X - mean[None]) / norm[None]])
        A = jnp.where(problem.weights[:, None] > 0, A, 0)
        real = jnp.append(problem.centred, lax.iota(mean.dtype, mean.size) < problem.given_shape[1])
        mean += design.origin
        return _Columns(A, real, mean + x_shift.low + x_shift.high, mean, norm, problem.intercept)

    def in_data(self, changes: Matrix) -> Matrix:
        """Take each row of changes in the estimates to the columns and the origin of the data."""
        slopes = changes[:, 1:] / self.norm[None]
        intercept = changes[:, 0] - dot(slopes, self.mean)
        return jnp.column_stack([float(self.has_intercept) * intercept, slopes])


def _by_quotient(question: Question, scores: Scores, fit: Fitted) -> Scores:
    """Take the density from the gap between two quantile fits (Hendricks and Koenker 1992)."""

    problem, (low, high) = question.problem, question.problem.loss_as(Pinball).slopes
    below, above = (residuals(problem, near.coef, near.intercept) for near in question.neighbours)
    width = quantile_width(jnp.asarray(high / (high - low), fit.n.dtype), fit.n)
    density = jnp.where(below - above > fit.rounding, divide(2 * width, below - above), 0)
    score = jnp.where(fit.weights > 0, jnp.sqrt(jnp.asarray(-low * high, width.dtype)), 0)
    if question.clusters or question.lags:
        score = scores.score
    return scores._replace(score=score, curvature=(high - low) * density)


def _scale_terms(question: Question, fit: Fitted, scores: Scores, rows: Matrix) -> Matrix:
    """Each row's effect on an MM-estimate through its scale (Croux, Dhaene and Hoorelbeke 2003)."""
    assert question.s_fit is not None
    problem, loss = question.problem, SScale(jnp.full_like(fit.n, 0.5))
    residual = residuals(problem, question.s_fit.coef, question.s_fit.intercept)
    at = Tangent(loss.constant, jnp.ones_like(fit.n)).of_residuals(residual, False).expand(residual)
    in_scale = (at.value - fit.mean(at.value)) / jnp.sum(fit.weights * at.score * residual)
    return -in_scale[:, None] * dot(fit.weights * scores.curvature * fit.residual, rows)[None]


def _with_median(terms: Matrix, fit: Fitted, iid: bool) -> Matrix:
    """Put in the intercept's terms for a fit whose intercept is the median residual."""
    scores = quantile_scores(fit, _MEDIAN, jnp.zeros_like(fit.residual))
    intercept = jnp.sqrt(scores.variance) * jnp.where(iid, 1, scores.score) / fit.n
    return terms.at[:, 0].set(jnp.where(fit.weights > 0, intercept, 0))


class _Linearized(NamedTuple):
    """A fit whose error is about the weighted sum of its scores times their influence."""

    fit: Fitted
    scores: Scores
    influence: Influence
    hat_root: Matrix
    solved: Flag | bool
    """Whether any lassos behind the influence converged."""

    @property
    def pull(self) -> Rows:
        """The curvature by which each row draws the fit towards itself."""
        pull = self.scores.leverage
        pull = jnp.ones_like(self.fit.weights) if pull is None else pull
        return jnp.maximum(pull, epsilon(pull) ** 0.5 * self.fit.mean(pull))


def _linearized(question: Question, standardized: _Columns) -> _Linearized:
    A, real, norm = standardized.matrix, standardized.real, standardized.norm
    problem, solution, errors = question.problem, question.solution, question.errors
    weights, loss, noise_fit = problem.weights, problem.residual_loss, question.mm_fit or solution
    residual = residuals(problem, noise_fit.coef, noise_fit.intercept)
    # A residual is zero if rounding or the tolerance of the solve can account for it.
    fitted_size = jnp.sum(jnp.abs(solution.coef) * norm) + jnp.abs(solution.intercept)
    size = problem.location()[1] + fitted_size
    zero = lax.stop_gradient(rounding(size, Ulps.solve) + 10 * solution.error * solution.scale)
    support = real & jnp.append(True, solution.coef != 0)
    columns = None if question.wide else Whitened.of(A, weights)
    used = jnp.sum(support, dtype=size.dtype) if columns is None else columns.rank
    fit = Fitted(residual, weights, used, zero)
    scores = row_scores(problem, fit, solution, question.reweighted)
    scores = _by_quotient(question, scores, fit) if question.neighbours else scores
    curvature, usual = scores.curvature, fit.mean(jnp.abs(scores.curvature))
    if errors == "iid" and problem.loss.has_units:
        curvature = jnp.full_like(curvature, fit.mean(curvature))
    elif errors == "iid":
        curvature = jnp.where(weights > 0, problem.loss_as(Rowwise).information(residual)[0], 0)
    if columns is None:
        mass = weights if scores.leverage is None else weights * scores.leverage / usual
        influence, solved = by_lassos(A, weights, curvature, mass, real, support)
        return _Linearized(fit, scores, influence, 0 * A[:, :1], solved)
    if errors == "robust" and isinstance(loss, Differentiable) and problem.loss.robust:
        expand = partial(loss.expand, scale=solution.scale)
        curvature = columns.smoothed_curvature(expand, residual, question.mass)
        scores = scores._replace(leverage=jnp.maximum(curvature, 0))
        usual = fit.mean(jnp.abs(curvature))
    if not problem.loss.has_units and not problem.loss.robust:
        usual = problem.loss.typical_curvature(problem.y, weights)
    linear = _Linearized(fit, scores, columns.influence(curvature, usual), A, True)
    return linear._replace(hat_root=columns.hat_root(linear.pull))


def _terms(question: Question, linear: _Linearized, units: SampleUnits) -> Matrix:
    """Return what each row adds to each estimate, for a weight of 1."""
    (fit, scores, influence, *_), loss, errors = linear, question.problem.loss, question.errors
    score = scores.score
    if errors == "iid" and not loss.has_units:
        score = root(question.problem.loss_as(Rowwise).information(fit.residual)[1])
    elif errors == "robust" and question.wide and scores.leverage is not None:
        score *= jnp.sqrt(fit.inflation)
    # A score with a kink does not shrink with its residual, but a cluster's sum of them does.
    elif errors == "robust" and (scores.leverage is not None or units.cluster is not None):
        score = units.left_out(score, linear.pull)
    terms = influence.rows * jnp.where(fit.weights > 0, score, 0)[:, None]
    if errors == "iid" and loss.has_units:
        terms = influence.plain * jnp.sqrt(scores.variance)
    if question.s_fit is not None:
        terms += _scale_terms(question, fit, scores, influence.rows)
    if units.cluster is not None and (errors == "sandwich" or question.wide):
        terms *= jnp.sqrt(units.n_clusters / (units.n_clusters - 1))
    if loss.shift_invariant:
        return _with_median(terms, fit, errors == "iid")
    return terms


def _first_that_applies(*cases: tuple[Obstacle, Any]) -> Array:
    obstacles, conditions = zip(*cases, strict=True)
    numbers = list(np.array(obstacles, np.int32))
    return jnp.select(jnp.broadcast_arrays(*conditions), numbers, np.int32(0))


def _table_obstacle(question: Question, linear: _Linearized, df: Scalar) -> Count:
    """Return the reason, if there is one, why no estimate has an error."""
    fit, status = linear.fit, question.solution.status
    refits = *question.neighbours, question.s_fit, question.mm_fit
    others = [refit.status for refit in refits if refit]
    unsolved = (
        (as_ended(status) != Status.converged.value)
        | (sum(others) != Status.converged.value)
        | ~jnp.asarray(linear.solved)
    )
    found = _first_that_applies(
        (Obstacle.invalid_input, status == Status.invalid_input.value),
        (Obstacle.dense, question.wide & (2 * fit.used > fit.n)),
        (Obstacle.few_rows, fit.n - fit.used < _LEAST_DF),
        (Obstacle.unconverged, unsolved),
        (Obstacle.exact, linear.scores.exact & question.problem.loss.has_units),
        (Obstacle.few_clusters, df < _LEAST_DF),
    )
    return jnp.where(question.obstacle != Obstacle.none.value, question.obstacle, found)


def _with_doubtful_rows(problem: Problem, question: Question) -> Problem:
    """Give back their weights to the rows that the screen may have set aside in error.

    Where the noise grows with X, it drops just the far rows that disagree with the others. Those
    that are left would then claim too small an error.
    """
    assert question.aside is not None
    whole, fit = replace(problem, weights=problem.weights + question.aside), question.solution
    columns, kept = _Columns.of(problem, question.shifts[0]), problem.weights
    A = whole.X.rescaled(whole.weights, columns.shifted_mean, columns.norm).dense
    A = jnp.column_stack([jnp.full_like(kept, float(problem.centred)), A])
    residual = residuals(whole, fit.coef, fit.intercept)
    is_doubtful = Whitened.of(columns.matrix, kept).could_be_noise(residual, A)
    return replace(problem, weights=jnp.where(is_doubtful, whole.weights, kept))


def _estimate(question: Question) -> Vector:
    """Return the intercept at the origin of the data, and the coefficients."""
    solution, (x_origin, y_origin) = question.solution, (sum(shift) for shift in question.shifts)
    intercept = solution.intercept - jnp.sum(x_origin * solution.coef) + y_origin / question.unit
    return jnp.append(float(question.problem.intercept) * intercept, solution.coef)


def _newton_step(question: Question, linear: _Linearized, columns: _Columns) -> Vector:
    """Return the step to the minimum without a penalty. With many columns it debiases the fit."""
    score = question.solution.dual if linear.scores.leverage is None else linear.scores.score
    step = dot(question.problem.weights * score, linear.influence.rows)
    step = step.at[0].multiply(float(not question.problem.loss.shift_invariant))
    return columns.in_data(step[None])[0]


def _without_estimate(
    influence: Influence, columns: _Columns, weights: Rows
) -> tuple[Array, Array]:
    """Flag the estimates that the design leaves open, and those that the loss does."""
    directions = influence.free, influence.flat
    free, flat = (jnp.sum(columns.in_data(part.T) ** 2, axis=0) for part in directions)
    any_change = jnp.append(1 + jnp.sum((columns.mean / columns.norm) ** 2), columns.norm**-2)
    variance = dot(weights, columns.in_data(influence.plain) ** 2)
    return free > _UNSUPPORTED**2 * any_change, flat > _UNSUPPORTED * variance


@StoredProgram
def answer(question: Question) -> Inference:
    """Return the table in the units of the data, for the padded columns."""
    problem, unit = normalized(question.problem), question.unit
    estimated = problem.loss.with_dispersion(question.solution.scale)
    problem = replace(problem, loss=estimated.prepared())
    problem = problem if question.aside is None else _with_doubtful_rows(problem, question)
    question, weights = replace(question, problem=problem), problem.weights
    columns, is_corrected = _Columns.of(problem, question.shifts[0]), question.errors == "robust"
    linear = _linearized(question, columns)
    estimate, step = _estimate(question), _newton_step(question, linear, columns)
    estimate += step * float(question.wide)

    sampling = Sampling(weights, question.mass, question.clusters, question.lags)
    ways = [SampleUnits(sampling, way, linear.hat_root) for way in question.clusters or [None]]
    parts = [units.covariance(columns.in_data(_terms(question, linear, units))) for units in ways]
    covariance = parts[0] if len(parts) == 1 else two_way_covariance(parts, is_corrected)
    if question.aside is not None:  # The doubtful rows would move the estimate by this step.
        covariance += step[:, None] * step[None]

    # The degrees of freedom take the noise's variance to be the curvature, as in a likelihood.
    noise = root(weights * question.mass * linear.pull)
    loadings = columns.in_data(linear.influence.rows) * noise[:, None]
    ways, loadings = lax.stop_gradient((ways[:2], loadings))
    df = linear.fit.n - linear.fit.used
    df = reduce(jnp.minimum, [units.n_clusters - 1 for units in ways]) if question.clusters else df
    limits_on_df = [units.degrees_of_freedom(loadings) for units in ways if is_corrected]
    df_each = reduce(jnp.minimum, limits_on_df, jnp.full_like(estimate, lax.stop_gradient(df)))
    hidden = reduce(jnp.maximum, [units.hidden_share(loadings) for units in ways])

    is_free, is_flat = _without_estimate(linear.influence, columns, weights)
    box = problem.geometry.box or [jnp.full_like(columns.norm, end) for end in UNBOUNDED.values()]
    low, high = jnp.append(-jnp.inf, box[0]), jnp.append(jnp.inf, box[1])
    obstacle = _table_obstacle(question, linear, df)
    obstacles = _first_that_applies(
        (Obstacle.singular, is_free),
        (Obstacle.flat, is_flat),
        (Obstacle.at_bound, (estimate <= low) | (estimate >= high)),
        (Obstacle.one_unit, (hidden > _UNSUPPORTED) & (question.errors != "iid")),
    )
    value = jnp.where((obstacle == 0) & ~is_free & ~is_flat, unit * estimate, jnp.nan)
    has_error = (obstacle == 0) & (obstacles == 0)
    covariance = jnp.where(has_error[:, None] & has_error[None], unit**2 * covariance, jnp.nan)
    estimates = Estimates(value, covariance, df_each, obstacles, (low * unit, high * unit))
    return estimates.table(jnp.asarray(question.level), df, obstacle, question.method, is_corrected)
