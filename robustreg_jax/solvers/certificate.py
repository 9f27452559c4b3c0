"""Certificates of optimality, shared by the solvers.

Write g = ⟨X, ψ⟩ for a feasible score ψ, t for the ℓ₁ thresholds and P for the objective. Scaling
ψ by s until |g| ≤ t makes it dual feasible, and by convexity the duality gap is at most

    (1 − s)·P + s·(slack of the loss + Σ tⱼ|βⱼ| − gⱼβⱼ + ridge terms).

Each term is small by itself, so nothing cancels. Scaling cannot help a column with t = 0: ψ is
made orthogonal to those first. A nonconvex problem has no such bound, and its error is the
residual of d-stationarity instead. Differences at the level of rounding do not count.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..linalg.cg import conjugate_gradients
from ..linalg.columns import Whole, robust_origin
from ..linalg.lanes import when
from ..linalg.products import divide, epsilon
from ..linalg.sorting import centre_and_spread
from ..linalg.types import Coefs, Flag, Rows, Scalar
from ..losses import Fit, PolyhedralLoss
from ..problem import Problem

_GRADIENT_ROUNDING = 2  # The error of ⟨x, ψ⟩, in units of ε·‖x‖.
_RESIDUAL_ROUNDING = 1  # The error that rounded residuals cause in the loss, in units of ε·‖fit‖.
_PROJECTION_STEPS = 200  # What CG leaves after these stays in the error.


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
    y_origin, spread = centre_and_spread(problem.y, problem.weights)
    origin = robust_origin(problem.X, share)
    if not problem.centred:
        y_origin, origin = jnp.zeros_like(y_origin), jnp.zeros_like(origin)
    y = jnp.where(share > 0, problem.y - y_origin, 0)
    return Centred(Whole(problem.X, origin, share), y, y_origin, jnp.where(spread > 0, spread, 1))


class Evidence(NamedTuple):
    """What an error is computed from."""

    coef: Coefs
    score: Rows
    fit: Fit
    correlation: Coefs
    """g = ⟨X, ψ⟩, the negative gradient of the loss."""
    norm: Coefs
    """The columns' root mean squares, or zero where they are not known."""
    thresholds: Coefs


class Error(NamedTuple):
    """A relative error, and the part of it that is the slack of the loss."""

    total: Scalar
    slack: Scalar


def has_gap(problem: Problem) -> bool:
    """Whether the certificate is a duality gap."""
    return problem.penalty.convex and isinstance(problem.loss, PolyhedralLoss)


@jax.jit
def relative_error(problem: Problem, spread: Scalar, evidence: Evidence) -> Error:
    """The duality gap or stationarity residual, with first-order terms for unpenalized columns."""
    coef, _, fit, correlation, norm, thresholds = evidence
    eps, ridge = epsilon(coef), problem.penalty.ridge
    size, strength, allowance = jnp.abs(coef), jnp.abs(correlation), _GRADIENT_ROUNDING * eps * norm
    excess = jnp.maximum(strength - thresholds - allowance, 0)
    unscalable = (thresholds == 0) & (norm > 0)
    violation = divide(excess, jnp.where(unscalable, norm, strength))
    mismatch = jnp.abs(correlation - ridge * coef - thresholds * jnp.sign(coef))
    convex_part = thresholds * size + ridge * coef * coef / 2

    if has_gap(problem):
        penalty = jnp.sum(convex_part)
        # With a ridge part any g is feasible, at a price. Pay it where that is less than scaling.
        price = divide(excess * excess, 2 * ridge, jnp.inf)
        paid = price < violation * (fit.capped_value + penalty)
        violation = jnp.where(paid, 0, violation)
        price = divide(jnp.maximum(strength - thresholds, 0) ** 2, 2 * ridge)
        terms = convex_part - correlation * coef + jnp.where(paid, price, 0)
        gap = jnp.sum(jnp.where(mismatch > allowance, terms, 0))
    else:
        penalty, gap = problem.penalty.value(coef), 0
        stationarity = divide(jnp.maximum(mismatch - allowance, 0), norm)
        violation = jnp.where(coef == 0, violation, stationarity)

    # Measured twice: a gross outlier inflates the true objective and must not loosen the test.
    objective = jnp.stack([fit.value, fit.capped_value]) + penalty
    slack = jnp.stack([fit.slack, fit.capped_slack])
    noise = _RESIDUAL_ROUNDING * eps * (spread + jnp.sum(size * norm))
    worst = jnp.minimum(jnp.max(violation), 1)
    total = worst + (1 - worst) * divide(jnp.maximum(slack + gap - noise, 0), objective)
    total = jnp.where(objective <= noise, 0, total)  # No objective is below zero.
    broken = ~jnp.isfinite(jnp.sum(strength + norm))
    return Error(
        jnp.where(broken, jnp.nan, jnp.max(total)),
        jnp.max(divide(jnp.maximum(slack - noise, 0), objective)),
    )


def certify(
    problem: Problem, data: Centred, residual: Rows, evidence: Evidence, tol: Scalar, live: Flag
) -> tuple[Scalar, Rows]:
    """The error that a `Solution` reports, and the score that proves it.

    A small gradient along nearly collinear unpenalized columns can hide a large gap. So before an
    error within `tol` is believed, the score is projected off those columns and measured again.
    """
    error, loss = relative_error(problem, data.spread, evidence).total, problem.loss
    if not (has_gap(problem) and isinstance(loss, PolyhedralLoss)):
        return error, evidence.score
    design, norm, eps = data.design, evidence.norm, epsilon(residual)
    free = (evidence.thresholds == 0) & (problem.penalty.ridge == 0) & (norm > 0)
    leftover = jnp.max(jnp.where(free, divide(jnp.abs(evidence.correlation), norm), 0))
    needed = live & (error <= tol) & (leftover > _GRADIENT_ROUNDING * eps)

    def fitted(coef: Coefs) -> Rows:
        values = design.times(coef)
        return values - jnp.sum(design.share * values)

    def project() -> tuple[Scalar, Rows]:
        shift = conjugate_gradients(
            lambda coef: design.correlate(design.share * fitted(coef)),
            jnp.where(needed & free, evidence.correlation, 0),
            lambda values: jnp.where(free, divide(values, norm * norm), 0),
            rtol=eps / leftover,
            max_steps=_PROJECTION_STEPS,
        ).solution
        change = fitted(shift)
        fraction = loss.feasible_fraction(evidence.score - change, problem.weights)
        score = fraction * (evidence.score - change)
        correlation = evidence.correlation - design.correlate(design.share * change)
        projected = evidence._replace(
            fit=loss.fit(residual, score, problem.weights, data.spread),
            correlation=fraction * jnp.where(evidence.correlation == 0, 0, correlation),
        )
        return relative_error(problem, data.spread, projected).total, score

    return when(needed, project, (error, evidence.score))
