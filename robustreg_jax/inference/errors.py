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
from ..linalg.arithmetic import divide, epsilon, huge, or_one, root
from ..linalg.sums import dot, segment_sums
from ..losses import Absolute, Pinball, Rowwise, Squared
from ..losses.high_breakdown import SScale, Tangent
from ..penalties import L1
from ..problem.linear import Problem, Status, centre, normalized
from ..results.solution import Solution
from .result import Inference, Obstacle, critical_value, two_sided_tail
from .scores import Fitted, Scores, quantile_scores, quantile_width, row_scores

_NODE_LAMBDA = 0.5  # Times the λ that noise reaches. A small one trades width for less bias.
_NODE_ERROR = (
    1e-3  # Any residuals give a valid interval, if they are nearly orthogonal to the others.
)
_NODE_ENTRIES = 2**22  # The rows and columns of the regressions that are one batch.
_FLAT = 1e-3  # Of the loss's usual curvature.
Errors: TypeAlias = Literal["robust", "sandwich", "iid"]

_LEAST_DF = 5
_MOST_LEVERAGE = 0.9  # A row with more fixes its own fit, and its residual says nothing.
_ROUNDING_ULPS = 64
_MEDIAN = Absolute()


class Influence(NamedTuple):
    """For the level at the centre of the columns, and then for each coefficient."""

    rows: Float[Array, "n k"]
    """The error of the estimates is the weighted sum of these times the scores."""
    plain: Float[Array, "n k"]
    """The same for a curvature of 1 in every row."""
    leverage: Rows
    """Of one copy of each row, for a curvature of 1 in that row."""
    singular: Flag
    flat: Flag


def by_inversion(
    A: Matrix, weights: Rows, curvature: Rows, real: Bool[Array, " k"], usual: Scalar
) -> Influence:
    """For columns of unit size, of which those that are not `real` are zero. It takes a QR."""
    n, eye = jnp.sum(weights), jnp.eye(real.size, dtype=A.dtype)
    stacked = jnp.concatenate([jnp.sqrt(weights / n)[:, None] * A, jnp.where(real[None], 0, eye)])
    triangle = jnp.linalg.qr(stacked, mode="r")
    singular = ~(jnp.min(jnp.abs(jnp.diagonal(triangle))) > epsilon(n) ** 0.5 / 3)
    inverse = jax.scipy.linalg.solve_triangular(jnp.where(singular, eye, triangle), eye)
    white = dot(A, inverse)
    hessian = dot(white.T * (weights * curvature / n)[None], white) + jnp.where(
        real[None], 0, usual * eye
    )
    flat = ~(jnp.linalg.eigvalsh(lax.stop_gradient(hessian))[0] > _FLAT * usual)
    moved = dot(white, jnp.linalg.inv(jnp.where(flat, eye, hessian))) / n
    return Influence(
        dot(moved, inverse.T),
        dot(white, inverse.T) / n,
        jnp.sum(moved * white, axis=1),
        singular,
        flat,
    )


def by_lassos(
    A: Matrix,
    weights: Rows,
    curvature: Rows,
    mass: Rows,
    real: Bool[Array, " k"],
    support: Bool[Array, " k"],
) -> Influence:
    """The regressions have the row weights `mass`, and are one batch. The support has the level."""
    A, mass, n = *lax.stop_gradient((A, mass)), jnp.sum(weights)
    one, index = jnp.ones_like(n), lax.iota(jnp.uint32, real.size)
    lam = _NODE_LAMBDA * jnp.sqrt(2 * jnp.log(jnp.sum(real, dtype=n.dtype)) / n)

    def residuals(j: Array) -> tuple[Rows, Count]:
        factor = jnp.where(index == j, huge(one), jnp.where(support, 0, one))
        problem = Problem(
            Dense(A),
            A[:, j],
            mass,
            Squared(),
            L1(lam, l1_ratio=one, factor=factor),
            False,
            known_location=(0 * one, one),
        )
        best, status, _ = solve_by_default(problem, None, _NODE_ERROR * one, real[j])
        return jnp.where(real[j], A[:, j] - dot(A, best.coef), 0), jnp.where(real[j], status, 0)

    size = max(_NODE_ENTRIES // sum(A.shape), 1)
    own, status = over_batches(jax.vmap(residuals), real.size, size)
    own = jnp.where(weights[:, None] > 0, own.T, 0)
    plain, curved = (dot(rows, own * A) for rows in (weights, weights * curvature))
    # A column that the support explains has no estimate. The others keep theirs.
    known = jnp.where(~real | ((plain > epsilon(n) ** 0.5 * n) & (curved > 0)), one, jnp.nan)
    rows, plain = (divide(own * known[None], total[None]) for total in (curved, plain))
    unsolved = jnp.any(status != Status.converged.value)
    return Influence(
        rows, plain, jnp.zeros_like(weights), unsolved, ~(jnp.sum(weights * curvature) > 0)
    )


class Question(eqx.Module):
    """A solution of `problem`, and what to report about it."""

    problem: Problem
    solution: Solution
    level: Float[AnyArray, ""]
    clusters: Int[AnyArray, " n"] | None
    """Numbered from 0."""
    neighbours: tuple[Solution, ...]
    """For a quantile, the fits at levels a bandwidth below and above."""
    s_fit: Solution | None
    """The S-estimate that gave an MM-estimate its scale."""
    mm_fit: Solution | None
    """For an S-estimate, whose own residuals cluster by chance: the fit that shows the noise."""
    shifts: tuple[Shift, Shift]
    unit: Float[AnyArray, ""]
    """That of y."""
    obstacle: Count
    errors: Errors = eqx.field(static=True)
    wide: bool = eqx.field(static=True)
    reweighted: bool = eqx.field(static=True)


def _columns(problem: Problem) -> tuple[Matrix, Coefs, Coefs, Bool[Array, " k"]]:
    """A column of ones and the standardized columns, their means and sizes, and which are real."""
    design, level = centre(problem).design, float(problem.centred)
    X = design.X.rescaled(problem.weights, design.origin).dense
    mean, norm = level * dot(problem.share, X), or_one(design.norms(problem.centred))
    A = jnp.concatenate([jnp.full_like(X[:, :1], level), (X - mean[None]) / norm[None]], axis=1)
    real = jnp.append(problem.centred, lax.iota(mean.dtype, mean.size) < problem.given_shape[1])
    return jnp.where(problem.weights[:, None] > 0, A, 0), design.origin + mean, norm, real


def _by_quotient(question: Question, scores: Scores, fit: Fitted) -> Scores:
    """The density from the gap between two nearby quantile fits (Hendricks and Koenker 1992)."""

    problem, (low, high) = question.problem, question.problem.loss_as(Pinball).slopes
    below, above = (residuals(problem, own.coef, own.intercept) for own in question.neighbours)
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
    """With the level's terms of a fit whose intercept is the median residual."""
    own = quantile_scores(fit, _MEDIAN, jnp.zeros_like(fit.residual))
    level = jnp.sqrt(own.variance) * jnp.where(iid, 1, own.score) / fit.n
    return terms.at[:, 0].set(jnp.where(fit.weights > 0, level, 0))


def _terms(question: Question, fit: Fitted, scores: Scores, influence: Influence) -> Matrix:
    """For each row and estimate, the term whose weighted squares sum to the variance."""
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
    return (
        terms
        if question.s_fit is None
        else terms + _scale_terms(question, fit, scores, influence.rows)
    )


def _variance(terms: Matrix, fit: Fitted, clusters: AnyArray | None) -> tuple[Vector, Scalar]:
    """With its degrees of freedom."""
    if clusters is None:
        return dot(fit.weights, terms * terms), fit.n - fit.used
    clusters = jnp.asarray(clusters, jnp.uint32)
    sums = segment_sums(fit.weights[:, None] * terms, clusters)
    count = jnp.sum(segment_sums(fit.weights, clusters) > 0, dtype=terms.dtype)
    return jnp.sum(sums * sums, axis=0) * count / (count - 1), count - 1


@EntryPoint
def answer(question: Question) -> Inference:
    """In the units of the data, for the padded columns."""
    problem, solution = normalized(question.problem), question.solution
    problem = replace(problem, loss=problem.loss.prepared())
    question, weights = replace(question, problem=problem), problem.weights
    A, mean, norm, real = _columns(problem)
    support = real & jnp.append(True, (solution.coef != 0) | (not question.wide))
    noise_fit = question.mm_fit or solution
    residual = residuals(problem, noise_fit.coef, noise_fit.intercept)
    size = (
        problem.location()[1] + jnp.sum(jnp.abs(solution.coef) * norm) + jnp.abs(solution.intercept)
    )
    rounding = _ROUNDING_ULPS * epsilon(size) * size + 10 * solution.error * solution.scale
    fit = Fitted(residual, weights, jnp.sum(support, dtype=size.dtype), lax.stop_gradient(rounding))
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
        usual = (
            usual if problem.loss.has_units else problem.loss.typical_curvature(problem.y, weights)
        )
        influence = by_inversion(A, weights, curvature, real, usual)

    terms, exact = _terms(question, fit, scores, influence), scores.exact & problem.loss.has_units
    score = solution.dual if scores.leverage is None else scores.score
    step = dot(weights * score, influence.rows) * float(question.wide)
    if problem.loss.shift_invariant:
        terms = _with_median(terms, fit, question.errors == "iid")
        step = step.at[0].set(0)
    (x_high, x_low), (y_high, y_low) = question.shifts
    slopes, origin = terms[:, 1:] / norm[None], mean + x_low + x_high
    coef, moved = solution.coef, step[1:] / norm
    level = solution.intercept + step[0] - jnp.sum(mean * jnp.nan_to_num(moved))
    intercept = level - jnp.sum((x_low + x_high) * jnp.nan_to_num(coef + moved))
    intercept += (y_low + y_high) / question.unit
    first = terms[:, 0] - dot(jnp.nan_to_num(slopes), origin)
    has_level = float(problem.intercept)
    variance, df = _variance(
        jnp.concatenate([has_level * first[:, None], slopes], axis=1), fit, question.clusters
    )

    others = [
        own.status
        for own in (*question.neighbours, question.s_fit, question.mm_fit)
        if own is not None
    ]
    unsolved = sum(others) != Status.converged.value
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
    return _reported(
        question,
        unit * jnp.append(has_level * intercept, coef + moved),
        unit * root(variance),
        df,
        obstacle,
    )


def _reported(
    question: Question, estimate: Vector, error: Vector, df: Scalar, obstacle: Count
) -> Inference:
    """The intercept comes first."""
    level = jnp.asarray(question.level)
    reach = critical_value(level, df) * error
    tests = jnp.stack(
        [
            estimate - reach,
            estimate + reach,
            two_sided_tail(divide(estimate, error), lax.stop_gradient(df)),
        ]
    )
    kind = "clustered" if question.clusters is not None else question.errors
    method = f"{kind} standard errors" + ", debiased by lassos" * question.wide
    lower, upper, p_value = tests[:, 1:]
    return Inference(
        estimate[1:],
        error[1:],
        lower,
        upper,
        p_value,
        estimate[0],
        error[0],
        level,
        df,
        tests[:, 0],
        obstacle,
        method,
    )
