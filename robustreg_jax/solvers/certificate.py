"""Certificates of optimality, shared by the solvers.

Write g = ⟨X, ψ⟩ for a feasible score ψ, t for the ℓ₁ thresholds and P for the objective. Scaling
ψ by s until |g| ≤ t makes it dual feasible, and by convexity the duality gap is at most

    (1 − s)·P + s·(slack of the loss + Σ tⱼ|βⱼ| − gⱼβⱼ + ridge terms).

Each term is small by itself, so nothing cancels. Scaling cannot help a column with t = 0: ψ has to
be orthogonal to it, so any remainder is magnified until the solver has all but removed it. A
nonconvex problem has no such bound, and its error is the residual of d-stationarity instead.
With a smooth loss ψ is its gradient, which has no slack, and a remainder costs only its square.
Differences at the level of rounding do not count. Groups and bounds are first turned into such t
and g by the penalty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.types import Coefs, Rows, Scalar
from ..core.problem import Problem
from ..linalg.arithmetic import divide, epsilon
from ..linalg.sums import anywhere, largest, together, total
from ..losses import ROWWISE, LossGap, PolyhedralLoss
from ..penalties import Gradient, Sizes

_GRADIENT_ROUNDING = 1  # The error of ⟨x, ψ⟩, in units of ε·‖x‖.
_RESIDUAL_ROUNDING = (
    0.25  # The error that rounded residuals cause in the loss, in units of ε·‖fit‖.
)
_REACH = -1 / 3
"""A remainder g on an unpenalized column is charged as if the optimum lay ε^_REACH objectives away
along it. That covers all but columns collinear to two thirds of their digits, and leaves the
solver a goal above its own rounding."""


class ScoreSizes(NamedTuple):
    """What else there is to know about the scores of a smooth loss, which have units."""

    size: Scalar
    """Their root mean square."""
    least: Scalar
    """The size to measure them by if they all vanish."""
    curvature: Scalar
    """How fast they change with the residuals."""
    mean: Scalar
    """The negative gradient in the intercept, or zero without one."""


class PrimalDual(NamedTuple):
    """What an error is computed from."""

    coef: Coefs
    score: Rows
    fit: LossGap
    correlation: Coefs
    """g = ⟨X, ψ⟩, the negative gradient of the loss."""
    norm: Coefs
    """The columns' standard deviations, or zero where they are not known."""
    thresholds: Sizes
    scores: ScoreSizes | None = None


class RelativeError(NamedTuple):
    """A relative error, and the part of it that is the slack of the loss."""

    total: Scalar
    slack: Scalar
    size: Scalar
    """A bound on the typical size of y and of the fitted values."""


def has_gap(problem: Problem) -> bool:
    """Whether the certificate is a duality gap."""
    return problem.convex and isinstance(problem.loss, (PolyhedralLoss, *ROWWISE))


def remainder_gap(remainder: Array, smooth: bool) -> Array:
    """The relative gap to charge for a relative gradient that no scaling of the scores removes."""
    reach = epsilon(remainder) ** _REACH
    return remainder * (jnp.maximum(remainder * reach * reach, 1) if smooth else reach)


@jax.jit
def relative_error(problem: Problem, spread: Scalar, pair: PrimalDual) -> RelativeError:
    """The relative duality gap or stationarity residual. NaN if X or its norms are not finite."""
    coef, _, fit, correlation, norm, thresholds, scores = pair
    eps, term = epsilon(coef), problem.separable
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
    at, penalty = Gradient(correlation, thresholds, norm, unit, blur), term.value(coef)
    at, of_groups = term.by_column(coef, at, has_gap(problem))
    if has_gap(problem):
        remainder = remainder_gap(divide(at.excess, unit * norm), scores is not None)
        violation, gaps = term.duality_gaps(coef, at, remainder, fit.capped_value + penalty)
    else:
        violation, gaps = term.stationarity_residuals(coef, at), jnp.zeros_like(coef)
    worst, gap = together(largest(violation), total(gaps + of_groups))
    worst = jnp.minimum(jnp.maximum(worst, worst_level), 1)

    def error(value: Scalar, slack: Scalar) -> RelativeError:
        objective = value + penalty
        whole = worst + (1 - worst) * divide(jnp.maximum(slack + gap - noise, 0), objective)
        whole = jnp.where(objective <= noise, 0, whole)  # No objective is below zero.
        return RelativeError(
            jnp.where(broken, jnp.nan, whole), divide(slack - noise, objective), spread + fitted
        )

    # Measured twice: a gross outlier inflates the true objective and must not loosen the test.
    true, capped = error(fit.value, fit.slack), error(fit.capped_value, fit.capped_slack)
    return RelativeError(*map(jnp.maximum, true, capped))
