"""From a fit's scores and their influence to standard errors."""

from dataclasses import replace
from typing import Literal, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..backend import EntryPoint
from ..backend.arrays import AnyArray
from ..backend.types import Coefs, Count, Matrix, Scalar, Vector
from ..core.data import Shift
from ..core.problem import Problem, centre, normalized
from ..core.solution import Solution, Status
from ..fit.residuals import residuals
from ..linalg.arithmetic import divide, epsilon, or_one, root
from ..linalg.sums import dot, segment_sums
from ..losses import Absolute, Pinball, Rowwise, SScale
from ..losses.s_scale import Tangent
from .influence import Influence, by_inversion, by_lassos
from .result import Inference, Obstacle, critical_value, two_sided_tail
from .scores import Fitted, Scores, quantile_scores, quantile_width, row_scores

Errors: TypeAlias = Literal["robust", "sandwich", "iid"]

_LEAST_DF = 5
_MOST_LEVERAGE = 0.9  # A row with more fixes its own fit, and its residual says nothing.
_ROUNDING_ULPS = 64
_MEDIAN = Absolute()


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
