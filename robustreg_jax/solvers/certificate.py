"""Certificates of optimality, shared by the solvers.

Write g = ⟨X, ψ⟩ for a feasible score ψ, t for the ℓ₁ thresholds and P for the objective. Scaling
ψ by s until |g| ≤ t makes it dual feasible, and by convexity the duality gap is at most

    (1 − s)·P + s·(slack of the loss + Σ tⱼ|βⱼ| − gⱼβⱼ + ridge terms).

Each term is small by itself, so nothing cancels. Scaling cannot help a column with t = 0: ψ has to
be orthogonal to it, so any remainder is magnified until the solver has all but removed it. A
nonconvex problem has no such bound, and its error is the residual of d-stationarity instead.
With a smooth loss ψ is its gradient, which has no slack, and a remainder costs only its square.
Differences at the level of rounding do not count.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..linalg.columns import Whole, robust_origin
from ..linalg.products import divide, epsilon, or_one
from ..linalg.reductions import anywhere, largest, together, total
from ..linalg.types import Coefs, Rows, Scalar
from ..losses import Fit, PolyhedralLoss, SmoothLoss
from ..problem import Problem

_GRADIENT_ROUNDING = 1  # The error of ⟨x, ψ⟩, in units of ε·‖x‖.
_RESIDUAL_ROUNDING = (
    0.25  # The error that rounded residuals cause in the loss, in units of ε·‖fit‖.
)
_REACH = -1 / 3
"""A remainder g on an unpenalized column is charged as if the optimum lay ε^_REACH objectives away
along it. That covers all but columns collinear to two thirds of their digits, and leaves the
solver a goal above its own rounding."""


class Centred(NamedTuple):
    """The data with their offsets taken out, where the problem allows that."""

    design: Whole
    y: Rows
    y_origin: Scalar
    spread: Scalar
    """A positive robust scale of y."""

    def offset(self, coef: Coefs) -> Scalar:
        """The intercept that centring implies."""
        return self.y_origin - jnp.sum(self.design.origin * coef)


def centre(problem: Problem) -> Centred:
    """Centre y and, implicitly, the columns. Rows of weight zero become zero in y."""
    share = problem.share
    y_origin, spread = problem.location()
    origin = robust_origin(problem.X, share)
    if not problem.centred:
        y_origin, origin = jnp.zeros_like(y_origin), jnp.zeros_like(origin)
    y = jnp.where(share > 0, problem.y - y_origin, 0)
    return Centred(Whole(problem.X, origin, share), y, y_origin, or_one(spread))


class Scores(NamedTuple):
    """What else there is to know about the scores of a smooth loss, which have units."""

    size: Scalar
    """Their root mean square."""
    least: Scalar
    """The size to measure them by if they all vanish."""
    curvature: Scalar
    """How fast they change with the residuals."""
    mean: Scalar
    """The negative gradient in the intercept, or zero without one."""


class Evidence(NamedTuple):
    """What an error is computed from."""

    coef: Coefs
    score: Rows
    fit: Fit
    correlation: Coefs
    """g = ⟨X, ψ⟩, the negative gradient of the loss."""
    norm: Coefs
    """The columns' standard deviations, or zero where they are not known."""
    thresholds: Coefs
    scores: Scores | None = None


class Error(NamedTuple):
    """A relative error, and the part of it that is the slack of the loss."""

    total: Scalar
    slack: Scalar
    size: Scalar
    """A bound on the typical size of y and of the fitted values."""


def has_gap(problem: Problem) -> bool:
    """Whether the certificate is a duality gap."""
    return problem.convex and isinstance(problem.loss, PolyhedralLoss | SmoothLoss)


@jax.jit
def relative_error(problem: Problem, spread: Scalar, evidence: Evidence) -> Error:
    """The relative duality gap or stationarity residual. NaN if X or its norms are not finite."""
    coef, _, fit, correlation, norm, thresholds, scores = evidence
    eps, ridge = epsilon(coef), problem.separable.ridge
    size, strength = jnp.abs(coef), jnp.abs(correlation)
    fitted, broken = together(total(size * norm), anywhere(~jnp.isfinite(strength + norm)))
    if scores is None:
        unit, blur, worst_level = 1, _GRADIENT_ROUNDING * eps, 0
        smoothing = problem.loss.dual_curvature if isinstance(problem.loss, PolyhedralLoss) else 0
        noise = _RESIDUAL_ROUNDING * eps * (spread + fitted + smoothing)
    else:
        unit = scores.size if has_gap(problem) else jnp.maximum(scores.size, scores.least)
        blur = _GRADIENT_ROUNDING * eps * (scores.size + scores.curvature * (spread + fitted))
        worst_level = divide(jnp.abs(scores.mean) - blur, unit)
        noise = _RESIDUAL_ROUNDING * ((spread + fitted) * (eps * scores.size + 16 * eps * blur))
        noise += eps * scores.least
    allowance = blur * norm
    excess = jnp.maximum(strength - thresholds - allowance, 0)
    mismatch = jnp.abs(correlation - ridge * coef - thresholds * jnp.sign(coef))
    penalty = problem.separable.value(coef)
    unscalable = (thresholds == 0) & (norm > 0)

    if has_gap(problem):
        remainder = divide(excess, unit * norm) * eps**_REACH
        if scores is not None:
            remainder *= jnp.maximum(remainder, eps**-_REACH)
        violation = jnp.where(unscalable, remainder, divide(excess, strength))
        # With a ridge part any g is feasible, at a price. Pay it where that is less than scaling.
        plain = thresholds * size + (ridge * coef / 2 - correlation) * coef
        within = jnp.clip(correlation, -thresholds, thresholds)
        priced = divide((correlation - within - ridge * coef) ** 2, 2 * ridge, jnp.inf)
        priced += thresholds * size - within * coef
        cheaper = priced - plain < violation * (fit.capped_value + penalty)
        paid = (ridge > 0) & (unscalable | cheaper)
        violation = jnp.where(paid, 0, violation)
        gaps = jnp.where(mismatch > allowance, jnp.where(paid, priced, plain), 0)
    else:
        violation = divide(excess, jnp.where(unscalable, unit * norm, strength))
        violation = jnp.where(coef == 0, violation, divide(mismatch - allowance, unit * norm))
        gaps = jnp.zeros_like(coef)
    worst, gap = together(largest(violation), total(gaps))
    worst = jnp.minimum(jnp.maximum(worst, worst_level), 1)

    def error(value: Scalar, slack: Scalar) -> Error:
        objective = value + penalty
        whole = worst + (1 - worst) * divide(jnp.maximum(slack + gap - noise, 0), objective)
        whole = jnp.where(objective <= noise, 0, whole)  # No objective is below zero.
        return Error(
            jnp.where(broken, jnp.nan, whole), divide(slack - noise, objective), spread + fitted
        )

    # Measured twice: a gross outlier inflates the true objective and must not loosen the test.
    true, capped = error(fit.value, fit.slack), error(fit.capped_value, fit.capped_slack)
    return Error(*map(jnp.maximum, true, capped))
