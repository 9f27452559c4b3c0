"""The duality gap of a fused problem's convex majorizer at a point, in O(n log n).

A score ψ is feasible if, with the rows sorted by group and then by ψ, its running sum stays above
that of the fusion's sorted subgradient. The surplus must vanish between groups, where it is charged
by the distance that it would move them. For a convex fusion that is the duality gap itself. For a
concave one it is zero exactly at a d-stationary point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..backend.types import Coefs, Rows, Scalar
from ..core.problem import CentredData, Iterate, Problem, Start, centre
from ..linalg.arithmetic import divide, epsilon, or_one
from ..linalg.scans import balanced_running_sum, running_sum, weights_around
from ..losses import CAP, LossGap, Rank
from ..solvers.certificate import PrimalDual, relative_error
from .groups import Groups
from .problem import FusedProblem, total_of

_SCORE_ULPS = 8  # The error of a score or a slope, in units of ε times the greatest score.
_RESIDUAL_ROUNDING = 2


class FusedSetup(NamedTuple):
    """The centred data, and the columns' standard deviations."""

    data: CentredData
    norm: Coefs

    @staticmethod
    def of(problem: FusedProblem) -> "FusedSetup":
        data = centre(problem)
        return FusedSetup(data, data.design.norms(True))


class FusedPoint(NamedTuple):
    """A candidate for the centred problem."""

    coef: Coefs
    groups: Groups
    remainder: Rows
    """y − X·coef."""
    score: Rows


def score_unit(problem: FusedProblem, spread: Scalar, score: Rows) -> Scalar:
    """The greatest score that the loss and the fusion allow, as far as the data can reach it."""
    most = jnp.minimum(
        problem.bound, problem.fusion.max_slope(problem.weights) * problem.weights.sum()
    )
    if problem.smoothing:
        most = jnp.minimum(most, jnp.maximum(spread, jnp.max(jnp.abs(score))))
    return or_one(most)


def residual_rounding(setup: FusedSetup, coef: Coefs, remainder: Rows) -> Rows:
    """What rounding can leave of a residual that is zero."""
    size = setup.data.spread + jnp.sum(jnp.abs(coef) * setup.norm) + jnp.abs(remainder)
    return _RESIDUAL_ROUNDING * epsilon(size) * size


def _imbalance(
    problem: FusedProblem,
    groups: Groups,
    mean_slope: Rows,
    score: Rows,
    blur: Rows,
    unit: Scalar,
    cap: Scalar,
) -> tuple[Scalar, Scalar, Scalar]:
    """By how much the score is infeasible, and the fusion's slack without and with the cap.

    `blur` is the rounding of each score. It cancels within a group.
    """
    label, score, weights, blur = lax.sort((groups.label, score, problem.weights, blur), num_keys=2)
    below, above = weights_around(weights)
    total, last = below[-1], (label != jnp.roll(label, -1)).at[-1].set(True)
    excess = weights * (score - mean_slope[label])
    mean = jnp.sum(excess) / total
    excess -= weights * mean
    surplus = balanced_running_sum(excess, below < above)  # The tolerance is least at the ends.
    end = jnp.zeros_like(below).at[label].max(below)
    start = jnp.concatenate([jnp.zeros_like(end[:1]), end[:-1]])
    before, after = below - start[label], end[label] - below
    surplus += problem.fusion.max_slope(weights) * before * after + blur * jnp.minimum(
        before, after
    )
    size = unit * below * above / total
    noise = _SCORE_ULPS * epsilon(unit)
    infeasible = jnp.max(divide(-surplus, size)) + jnp.abs(mean) / unit - noise
    loose = jnp.where(last, jnp.maximum(jnp.abs(surplus) - noise * size, 0), 0) / total
    gaps = groups.gaps[label]
    return (
        jnp.clip(infeasible, 0, 1),
        jnp.sum(loose * gaps),
        jnp.sum(loose * jnp.minimum(gaps, cap)),
    )


def fused_iterate(
    problem: FusedProblem, setup: FusedSetup, point: FusedPoint, step: Scalar
) -> Iterate:
    """The point with its objective and its error."""
    (data, norm), (coef, groups, remainder, score) = setup, point
    share, bound, smoothing = problem.share, problem.bound, problem.smoothing
    mu = groups.centre[groups.label]
    residual = jnp.where(share > 0, remainder - mu, 0)
    rounding = jnp.where(share > 0, residual_rounding(setup, coef, remainder), 0)
    # Of a score. It is large in a group of gross outliers, but a score at its bound has none.
    blur = jnp.where(jnp.abs(residual) - rounding < bound, smoothing * rounding, 0)
    score = jnp.where(share > 0, jnp.clip(score, -bound - blur, bound + blur), 0)
    unit, cap = score_unit(problem, data.spread, score), CAP * data.spread
    pair_sums = problem.fusion.pair_sums(groups, groups.centre)
    infeasible, *loose = _imbalance(problem, groups, pair_sums.mean_slope, score, blur, unit, cap)

    exact = jnp.clip(residual, -bound, bound) if smoothing else jnp.sign(residual)
    both = jnp.stack(
        [residual, jnp.clip(residual, -cap - unit * smoothing, cap + unit * smoothing)]
    )
    values = jnp.sum((share * exact)[None] * (both - smoothing * exact[None] / 2), axis=1)
    feasible = jnp.clip(score, -bound, bound)
    if smoothing:
        exact += jnp.clip(feasible - exact, -blur, blur)
    else:
        both = jnp.maximum(jnp.abs(both) - rounding[None], 0)
    gaps = (exact - feasible)[None] * (both - smoothing * (exact + feasible)[None] / 2)
    slacks = jnp.sum(share[None] * jnp.abs(gaps), axis=1)
    # The tangent's constant is left out, or a large factor would loosen the test.
    crossing_slope = jnp.abs(running_sum(groups.mass * pair_sums.mean_slope)) / jnp.sum(groups.mass)
    capped = values[1] + jnp.sum(crossing_slope * jnp.minimum(groups.gaps, cap))
    objective = values[0] + total_of(groups, pair_sums)
    terms = [objective, slacks[0] + loose[0], capped, slacks[1] + loose[1]]
    if not problem.fusion.convex:
        terms[:2] = terms[2:]
    fit = LossGap(*(term / unit for term in terms), centre=0 * unit)

    slopes = problem.slopes_only(Rank(smoothing * unit), unit)
    correlation = data.design.centred_correlate(share * score / unit)
    thresholds = slopes.separable.thresholds(coef)
    pair = PrimalDual(coef, score / unit, fit, correlation, norm, thresholds)
    return Iterate(
        coef=coef,
        intercept=mu + data.intercept(coef),
        residual=residual,
        score=feasible,
        objective=objective + problem.separable.value(coef),
        error=relative_error(slopes, data.spread, pair).total + infeasible,
        scale=step,
    )


def first_point(problem: Problem, setup: FusedSetup, start: Start) -> tuple[Coefs, Rows, Rows]:
    """The slopes, y less their fit, and the intercepts, which by default are just that."""
    data, coef = setup.data, jnp.where(setup.norm > 0, start.coef, 0)
    remainder = data.y - data.design.centred_times(coef)
    if start.intercept is None:
        return coef, remainder, remainder
    return coef, remainder, jnp.where(problem.share > 0, start.intercept - data.intercept(coef), 0)
