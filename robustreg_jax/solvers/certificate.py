"""Certificates of optimality, which the solvers share.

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

from ..backend.arrays import Coefs, Rows, Scalar
from ..linalg.arithmetic import Ulps, divide, epsilon, rounding
from ..linalg.sums import anywhere, largest, together, total
from ..losses import ROWWISE, LossGap, PolyhedralLoss
from ..penalties import Gradient, Sizes
from ..problem.linear import Iterate, Problem

_RESIDUAL_ROUNDING = 0.25
"""Rounded residuals cause this error in the loss, in units of ε·‖fit‖. It is below one unit in the
last place because the errors of the rows average out, and because it loosens the certificate."""
_REACH = -1 / 3
"""A remainder g on an unpenalized column is charged as if the optimum lay ε^_REACH objectives away
along it. That covers all but columns collinear to two thirds of their digits, and leaves the
solver a goal above its own rounding."""


class ScoreSizes(NamedTuple):
    """The scores of a smooth loss have units, so the certificate needs these sizes too."""

    size: Scalar
    """This is their root mean square."""
    least: Scalar
    """They are measured by this size if they all vanish."""
    curvature: Scalar
    """They change this fast with the residuals."""
    mean: Scalar
    """This is the negative gradient in the intercept, or zero without one."""


class PrimalDual(NamedTuple):
    """A pair of coefficients and scores, with all that their certificate is computed from."""

    coef: Coefs
    score: Rows
    fit: LossGap
    correlation: Coefs
    """This is g = ⟨X, ψ⟩, the negative gradient of the loss."""
    norm: Coefs
    """These are the columns' standard deviations, or zero where they are not known."""
    thresholds: Sizes
    scores: ScoreSizes | None = None

    @staticmethod
    def blank(problem: Problem, coef: Coefs, smooth: bool = False) -> "PrimalDual":
        """Return a pair to start a loop with, of which only the coefficients mean anything."""
        zero, rows = jnp.zeros((), coef.dtype), jnp.zeros_like(problem.y)
        fit, scores = LossGap(*[zero] * 5), ScoreSizes(*[zero] * 4) if smooth else None
        return PrimalDual(coef, rows, fit, coef, coef, problem.geometry.sizes(coef), scores)

    def iterate(
        self, problem: Problem, intercept: Scalar, residual: Rows, error: Scalar, scale: Scalar
    ) -> Iterate:
        """Return the pair as a candidate solution, with its objective."""
        objective = self.fit.value + problem.separable.value(self.coef)
        return Iterate(self.coef, intercept, residual, self.score, objective, error, scale)


class RelativeError(NamedTuple):
    """This holds a relative error, and the part of it that is the slack of the loss."""

    total: Scalar
    slack: Scalar
    size: Scalar
    """This bounds the typical size of y and of the fitted values."""


def remainder_gap(remainder: Array, smooth: bool) -> Array:
    """Return the relative gap to charge for a relative gradient that no scaling of ψ removes."""
    reach = epsilon(remainder) ** _REACH
    return remainder * (jnp.maximum(remainder * reach * reach, 1) if smooth else reach)


@jax.jit
def relative_error(problem: Problem, spread: Scalar, pair: PrimalDual) -> RelativeError:
    """Return the relative duality gap or, if the problem is not convex, the stationarity residual.

    It is NaN if X or its norms are not finite. Two amounts are excused as rounding: the `blur` of a
    column's gradient, and the `noise` of the objective.
    """
    coef, _, fit, correlation, norm, thresholds, scores = pair
    eps, term = epsilon(coef), problem.separable
    has_gap = problem.convex and isinstance(problem.loss, (PolyhedralLoss, *ROWWISE))
    size, strength = jnp.abs(coef), jnp.abs(correlation)
    fitted, broken = together(total(size * norm), anywhere(~jnp.isfinite(strength + norm)))
    if scores is None:
        unit, blur, in_intercept = 1, eps, 0
        smoothing = problem.loss.dual_curvature if isinstance(problem.loss, PolyhedralLoss) else 0
        noise = _RESIDUAL_ROUNDING * eps * (spread + fitted + smoothing)
    else:
        unit = scores.size if has_gap else jnp.maximum(scores.size, scores.least)
        blur = eps * (scores.size + scores.curvature * (spread + fitted))
        broken |= ~jnp.isfinite(blur)
        in_intercept = divide(jnp.abs(scores.mean) - blur, unit)
        per_fit = eps * scores.size + rounding(blur, Ulps.sum)
        noise = _RESIDUAL_ROUNDING * (spread + fitted) * per_fit + eps * scores.least
    at, penalty = Gradient(correlation, thresholds, norm, unit, blur), term.value(coef)
    at, of_groups = term.by_column(coef, at, has_gap)
    if has_gap:
        remainder = remainder_gap(divide(at.excess, unit * norm), scores is not None)
        violation, gaps = term.duality_gaps(coef, at, remainder, fit.capped_value + penalty)
    else:
        violation, gaps = term.stationarity_residuals(coef, at), jnp.zeros_like(coef)
    worst, gap = together(largest(violation), total(gaps + of_groups))
    worst = jnp.minimum(jnp.maximum(worst, in_intercept), 1)

    def error(value: Scalar, slack: Scalar) -> RelativeError:
        objective = value + penalty
        whole = worst + (1 - worst) * divide(jnp.maximum(slack + gap - noise, 0), objective)
        whole = jnp.where(objective <= noise, 0, whole)  # No objective is below zero.
        whole = jnp.where(broken, jnp.nan, whole)
        return RelativeError(whole, divide(slack - noise, objective), spread + fitted)

    # It is measured twice, since a gross outlier inflates the objective and would loosen the test.
    true, capped = error(fit.value, fit.slack), error(fit.capped_value, fit.capped_slack)
    return RelativeError(*map(jnp.maximum, true, capped))
