"""From a fit's scores and their influence to standard errors.

With few columns that is X(XᵀHX)⁻¹. With many, column j of it is estimated from the residuals of a
lasso of column j on the others (Zhang and Zhang 2014; van de Geer, Bühlmann, Ritov and Dezeure
2014). The columns of the fit's support are not penalized there, so their shrinkage causes no bias.
"""

from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..backend import EntryPoint
from ..backend.arrays import AnyArray, Coefs, Count, Flag, Matrix, Rows, Scalar, Vector
from ..backend.control_flow import over_batches
from ..call import solve_by_default
from ..data.data import Shift
from ..data.design import Dense
from ..fit.diagnosis import residuals
from ..linalg.arithmetic import Ulps, divide, epsilon, huge, or_one, root, rounding
from ..linalg.sums import dot, segment_sums
from ..losses import Absolute, Pinball, Rowwise, Squared
from ..losses.high_breakdown import SScale, Tangent
from ..penalties import L1
from ..problem.linear import Problem, Status, centre, normalized
from ..results.solution import Solution
from .result import Inference, Obstacle, critical_value, two_sided_tail
from .scores import Fitted, Scores, quantile_scores, quantile_width, row_scores

_NODE_LAMBDA = 0.5
"""It multiplies the λ that noise reaches. A small one trades width for less bias."""
_NODE_ERROR = 1e-3
"""Any residuals give a valid interval, if they are nearly orthogonal to the other columns."""
_NODE_ENTRIES = 2**22  # The regressions of one batch have at most so many rows and columns.
_FLAT = 1e-3  # A direction is flat if it has less than this part of the usual curvature.
Errors: TypeAlias = Literal["robust", "sandwich", "iid"]

_LEAST_DF = 5
_MOST_LEVERAGE = 0.9  # A row with more fixes its own fit, and its residual says nothing.
_MEDIAN = Absolute()


class Influence(NamedTuple):
    """How each row moves the intercept at the centre of the columns, and then each coefficient."""

    rows: Float[Array, "n k"]
    """The error of the estimates is the weighted sum of these times the scores."""
    plain: Float[Array, "n k"]
    """It is what `rows` would be with a curvature of 1 in every row."""
    leverage: Rows
    """It is that of one copy of each row, for a curvature of 1 in that row."""
    singular: Flag
    flat: Flag


def by_inversion(
    A: Matrix, weights: Rows, curvature: Rows, real: Bool[Array, " k"], usual: Scalar
) -> Influence:
    """Find the influence by a QR of columns of unit size, of which those that are not `real` are
    zero.
    """
    n, eye = jnp.sum(weights), jnp.eye(real.size, dtype=A.dtype)
    stacked = jnp.concatenate([jnp.sqrt(weights / n)[:, None] * A, jnp.where(real[None], 0, eye)])
    triangle = jnp.linalg.qr(stacked, mode="r")
    singular = ~(jnp.min(jnp.abs(jnp.diagonal(triangle))) > epsilon(n) ** 0.5 / 3)
    inverse = jax.scipy.linalg.solve_triangular(jnp.where(singular, eye, triangle), eye)
    white = dot(A, inverse)
    hessian = dot(white.T * (weights * curvature / n)[None], white)
    hessian += jnp.where(real[None], 0, usual * eye)
    flat = ~(jnp.linalg.eigvalsh(lax.stop_gradient(hessian))[0] > _FLAT * usual)
    moved = dot(white, jnp.linalg.inv(jnp.where(flat, eye, hessian))) / n
    leverage = jnp.sum(moved * white, axis=1)
    return Influence(dot(moved, inverse.T), dot(white, inverse.T) / n, leverage, singular, flat)


def by_lassos(
    A: Matrix,
    weights: Rows,
    curvature: Rows,
    mass: Rows,
    real: Bool[Array, " k"],
    support: Bool[Array, " k"],
) -> Influence:
    """Find the influence by one batch of lassos, with the row weights `mass`.

    The `support` includes the intercept.
    """
    A, mass, n = *lax.stop_gradient((A, mass)), jnp.sum(weights)
    one, index = jnp.ones_like(n), lax.iota(jnp.uint32, real.size)
    lam = _NODE_LAMBDA * jnp.sqrt(2 * jnp.log(jnp.sum(real, dtype=n.dtype)) / n)

    def residuals(j: Array) -> tuple[Rows, Count]:
        factor = jnp.where(index == j, huge(one), jnp.where(support, 0, one))
        terms = Squared(), L1(lam, l1_ratio=one, factor=factor)
        problem = Problem(Dense(A), A[:, j], mass, *terms, False, known_location=(0 * one, one))
        best, status, _ = solve_by_default(problem, None, _NODE_ERROR * one, real[j])
        return jnp.where(real[j], A[:, j] - dot(A, best.coef), 0), jnp.where(real[j], status, 0)

    size = max(_NODE_ENTRIES // sum(A.shape), 1)
    left, status = over_batches(jax.vmap(residuals), real.size, size)
    left = jnp.where(weights[:, None] > 0, left.T, 0)
    plain, curved = (dot(rows, left * A) for rows in (weights, weights * curvature))
    # A column that the support explains has no estimate. The others keep theirs.
    known = jnp.where(~real | ((plain > epsilon(n) ** 0.5 * n) & (curved > 0)), one, jnp.nan)
    rows, plain = (divide(left * known[None], total[None]) for total in (curved, plain))
    unsolved = jnp.any(status != Status.converged.value)
    flat = ~(jnp.sum(weights * curvature) > 0)
    return Influence(rows, plain, jnp.zeros_like(weights), unsolved, flat)


class Question(eqx.Module):
    """A solution of `problem`, and what to report about it."""

    problem: Problem
    solution: Solution
    level: Float[AnyArray, ""]
    clusters: Int[AnyArray, " n"] | None
    """They are numbered from 0."""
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
    wide: bool = eqx.field(static=True)
    reweighted: bool = eqx.field(static=True)


def _columns(problem: Problem) -> tuple[Matrix, Coefs, Coefs, Bool[Array, " k"]]:
    """Return a constant and the standardized columns, their means and sizes, and which are no
    padding.
    """
    design, constant = centre(problem).design, float(problem.centred)
    X = design.X.rescaled(problem.weights, design.origin).dense
    mean, norm = constant * dot(problem.share, X), or_one(design.norms(problem.centred))
    A = jnp.concatenate([jnp.full_like(X[:, :1], constant), (X - mean[None]) / norm[None]], axis=1)
    real = jnp.append(problem.centred, lax.iota(mean.dtype, mean.size) < problem.given_shape[1])
    return jnp.where(problem.weights[:, None] > 0, A, 0), design.origin + mean, norm, real


def _by_quotient(question: Question, scores: Scores, fit: Fitted) -> Scores:
    """Take the density from the gap between two quantile fits (Hendricks and Koenker 1992)."""

    problem, (low, high) = question.problem, question.problem.loss_as(Pinball).slopes
    below, above = (residuals(problem, near.coef, near.intercept) for near in question.neighbours)
    width = quantile_width(jnp.asarray(high / (high - low), fit.n.dtype), fit.n)
    density = jnp.where(below - above > fit.rounding, divide(2 * width, below - above), 0)
    score = jnp.where(fit.weights > 0, jnp.sqrt(jnp.asarray(-low * high, width.dtype)), 0)
    if question.clusters is not None:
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


def _terms(question: Question, fit: Fitted, scores: Scores, influence: Influence) -> Matrix:
    """Return for each row and estimate the term whose weighted squares sum to the variance."""
    if question.errors == "iid" and not question.problem.loss.has_units:
        variance = question.problem.loss_as(Rowwise).information(fit.residual)[1]
        return influence.rows * jnp.sqrt(jnp.where(fit.weights > 0, variance, 0))[:, None]
    if question.errors == "iid":
        return influence.plain * jnp.sqrt(scores.variance)
    score = scores.score
    if question.errors == "robust" and scores.leverage is not None:
        if question.wide or question.clusters is not None:
            score *= jnp.sqrt(fit.inflation)
        else:  # As if the row had been left out: HC3 of MacKinnon and White (1985).
            leverage = influence.leverage * scores.leverage
            typical = jnp.sqrt(fit.mean(score * score) * fit.inflation)
            score = jnp.where(leverage < _MOST_LEVERAGE, divide(score, 1 - leverage), typical)
    terms = influence.rows * score[:, None]
    if question.s_fit is None:
        return terms
    return terms + _scale_terms(question, fit, scores, influence.rows)


def _variance(terms: Matrix, fit: Fitted, clusters: AnyArray | None) -> tuple[Vector, Scalar]:
    """Return the variance of each estimate, and its degrees of freedom."""
    if clusters is None:
        return dot(fit.weights, terms * terms), fit.n - fit.used
    clusters = jnp.asarray(clusters, jnp.uint32)
    sums = segment_sums(fit.weights[:, None] * terms, clusters)
    count = jnp.sum(segment_sums(fit.weights, clusters) > 0, dtype=terms.dtype)
    return jnp.sum(sums * sums, axis=0) * count / (count - 1), count - 1


@EntryPoint
def answer(question: Question) -> Inference:
    """Return the table in the units of the data, for the padded columns."""
    problem, solution = normalized(question.problem), question.solution
    problem = replace(problem, loss=problem.loss.prepared())
    question, weights = replace(question, problem=problem), problem.weights
    A, mean, norm, real = _columns(problem)
    support = real & jnp.append(True, (solution.coef != 0) | (not question.wide))
    noise_fit = question.mm_fit or solution
    residual = residuals(problem, noise_fit.coef, noise_fit.intercept)
    size = problem.location()[1] + jnp.sum(jnp.abs(solution.coef) * norm)
    # A residual is zero if rounding or the tolerance of the solve can account for it.
    zero = (
        rounding(size + jnp.abs(solution.intercept), Ulps.solve)
        + 10 * solution.error * solution.scale
    )
    fit = Fitted(residual, weights, jnp.sum(support, dtype=size.dtype), lax.stop_gradient(zero))
    scores = row_scores(problem, fit, solution, question.reweighted)
    if question.neighbours:
        scores = _by_quotient(question, scores, fit)

    usual = fit.mean(jnp.abs(scores.curvature))
    curvature = scores.curvature
    if question.errors == "iid" and problem.loss.has_units:
        curvature = jnp.full_like(curvature, fit.mean(curvature))
    elif question.errors == "iid":
        curvature = jnp.where(weights > 0, problem.loss_as(Rowwise).information(residual)[0], 0)
    if question.wide:
        mass = weights if scores.leverage is None else weights * scores.leverage / usual
        influence = by_lassos(A, weights, curvature, mass, real, support)
    else:
        if not problem.loss.has_units:
            usual = problem.loss.typical_curvature(problem.y, weights)
        influence = by_inversion(A, weights, curvature, real, usual)

    terms, exact = _terms(question, fit, scores, influence), scores.exact & problem.loss.has_units
    score = solution.dual if scores.leverage is None else scores.score
    step = dot(weights * score, influence.rows) * float(question.wide)
    if problem.loss.shift_invariant:
        terms = _with_median(terms, fit, question.errors == "iid")
        step = step.at[0].set(0)

    # Go back from the standardized columns to those of the data, and to their origin.
    (x_high, x_low), (y_high, y_low) = question.shifts
    slopes, moved = terms[:, 1:] / norm[None], step[1:] / norm
    coef = solution.coef + moved
    intercept = solution.intercept + step[0] - jnp.sum(mean * jnp.nan_to_num(moved))
    intercept -= jnp.sum((x_low + x_high) * jnp.nan_to_num(coef))
    intercept += (y_low + y_high) / question.unit
    of_intercept = terms[:, 0] - dot(jnp.nan_to_num(slopes), mean + x_low + x_high)
    terms = jnp.column_stack([float(problem.intercept) * of_intercept, slopes])
    variance, df = _variance(terms, fit, question.clusters)

    others = (*question.neighbours, question.s_fit, question.mm_fit)
    unsolved = sum(other.status for other in others if other is not None) != Status.converged.value
    obstacle = jnp.int32(Obstacle.none)
    for reason, applies in (  # A later reason overrules an earlier one.
        (Obstacle.few_clusters, df < _LEAST_DF),
        (Obstacle.unconverged, unsolved),
        (Obstacle.flat, influence.flat),
        (Obstacle.exact, exact),
        (Obstacle.unconverged, solution.status != Status.converged.value),
        (Obstacle.unconverged if question.wide else Obstacle.singular, influence.singular),
        (Obstacle.dense if question.wide else Obstacle.few_rows, 2 * fit.used > fit.n),
        (Obstacle.few_rows, (fit.n - fit.used < _LEAST_DF) & (2 * fit.used <= fit.n)),
        (Obstacle.invalid_input, solution.status == Status.invalid_input.value),
    ):
        obstacle = jnp.where(applies, reason.value, obstacle)
    obstacle = jnp.where(question.obstacle != Obstacle.none.value, question.obstacle, obstacle)
    unit = jnp.where(obstacle == Obstacle.none.value, question.unit, jnp.nan)
    estimate = unit * jnp.append(float(problem.intercept) * intercept, coef)
    return _reported(question, estimate, unit * root(variance), df, obstacle)


def _reported(
    question: Question, estimate: Vector, error: Vector, df: Scalar, obstacle: Count
) -> Inference:
    """Add the intervals and the tests to estimates, of which the intercept is the first."""
    level = jnp.asarray(question.level)
    reach = critical_value(level, df) * error
    p_value = two_sided_tail(divide(estimate, error), lax.stop_gradient(df))
    tests = jnp.stack([estimate - reach, estimate + reach, p_value])
    kind = "clustered" if question.clusters is not None else question.errors
    method = f"{kind} standard errors" + ", debiased by lassos" * question.wide
    slopes = estimate[1:], error[1:], *tests[:, 1:]
    return Inference(*slopes, estimate[0], error[0], level, df, tests[:, 0], obstacle, method)  # pyright: ignore[reportCallIssue]
