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

The certificate bounds the gradient in each column, which says little about a combination of them
that almost cancels. Newton steps cannot see one either, as a Gram matrix has only half the digits
of its columns. But at a solution the scores ψ are orthogonal to the whole span of the unpenalized
columns, and a QR factorization measures that with all the digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.arrays import CoefMask, Coefs, Flag, Rows, Scalar
from ..backend.control_flow import cond, largest_over_lanes, when
from ..data.design import Dense
from ..linalg.arithmetic import divide, epsilon, or_one
from ..linalg.sorting import top_indices
from ..linalg.sums import anywhere, largest, together, total
from ..losses import ROWWISE, LossGap, PolyhedralLoss, Rowwise
from ..penalties import Gradient, Sizes
from ..problem.linear import Iterate, Outcome, Problem, Status

_GRADIENT_ROUNDING = 1  # The error of ⟨x, ψ⟩, in units of ε·‖x‖.
_RESIDUAL_ROUNDING = (
    0.25  # The error that rounded residuals cause in the loss, in units of ε·‖fit‖.
)
_REACH = -1 / 3
"""A remainder g on an unpenalized column is charged as if the optimum lay ε^_REACH objectives away
along it. That covers all but columns collinear to two thirds of their digits, and leaves the
solver a goal above its own rounding."""
_FEW, _MOST = 32, 192  # Columns are padded to one of these counts, and any more are not checked.
_SMALL = 2**14  # An X of so few entries is copied whole, even if it is sharded or shared.
_ZERO_ULPS = 8  # A combination of unit columns that is shorter than this many ε counts as zero.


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


def _has_digits(problem: Problem, best: Iterate, fitted: Scalar, tol: Scalar) -> Flag:
    """Whether the scores are more than the noise that an exact fit or separated classes leave."""
    share, score, eps = problem.share, best.score, epsilon(tol)
    floor = eps**0.5 * problem.location()[1] + _ZERO_ULPS * eps * fitted
    if isinstance(problem.loss, PolyhedralLoss):
        return best.objective > floor
    if problem.loss.classifies and isinstance(loss := problem.residual_loss, Rowwise):
        return jnp.sum(share * score * score) > tol * jnp.maximum(loss.least_score(score), 1) ** 2
    noise = floor * score / best.residual
    return jnp.sum(jnp.where(score != 0, share * (score * score - noise * noise), 0)) > 0


def _explained(problem: Problem, best: Iterate, free: CoefMask, size: int, tol: Scalar) -> Scalar:
    """The R² of the scores on the first free columns. For least squares it is the relative gap."""
    index = top_indices(free, size)
    share, score = jnp.where(best.score != 0, problem.share, 0), best.score
    if problem.loss.classifies:  # Its curvature is about the size of its score.
        share, score = share * jnp.abs(score), jnp.sign(score)
    X = problem.X.columns(index)
    if problem.centred:
        X -= Dense(X).robust_origin(share)[None]
    level = jnp.full_like(share, float(problem.centred))
    columns = jnp.concatenate([level[None], jnp.where(free[index, None], X.T, 0), score[None]])
    columns = jnp.where(share[None] > 0, jnp.sqrt(share)[None] * columns, 0)
    (squares,) = together(total(columns * columns))
    norm = jnp.sqrt(squares)
    # A tiny ridge takes the place of pivoting: it silences the exactly dependent combinations.
    ridge = _ZERO_ULPS * epsilon(norm) * jnp.eye(size + 2, dtype=norm.dtype)
    augmented = jnp.concatenate([columns / or_one(norm)[:, None], ridge], axis=1)
    projection = jnp.linalg.qr(augmented.T, mode="r")[:-1, -1]
    fitted = jnp.sum(jnp.abs(best.coef[index]) * norm[1:-1])
    return jnp.where(_has_digits(problem, best, fitted, tol), jnp.sum(projection**2), 0)


def checked_for_collinearity(problem: Problem, outcome: Outcome, tol: Scalar) -> Outcome:
    """The outcome, or the same as stalled if the free columns explain over √tol of the scores."""
    best, status, steps = outcome
    if type(problem) is not Problem or problem.structured or problem.y.dtype != jnp.float32:
        return outcome
    (n, p), penalty = problem.X.shape, problem.separable
    most = min(p if n * p <= _SMALL else int(problem.copy_share * p), _MOST)
    most = min(most, problem.X.most_dense_columns(1))
    if most < 2:
        return outcome
    free = problem.geometry.free(best.coef, penalty.thresholds(best.coef)) & (penalty.ridge == 0)
    count = jnp.sum(free, dtype=jnp.int32)

    def explained() -> Scalar:
        if most <= 2 * _FEW:
            return _explained(problem, best, free, most, tol)
        return cond(
            largest_over_lanes(count) <= _FEW,
            lambda: _explained(problem, best, free, _FEW, tol),
            lambda: _explained(problem, best, free, most, tol),
        )

    gap = when((status == Status.converged.value) & (count > 1), explained, jnp.zeros_like(tol))
    missed = gap > jnp.sqrt(jnp.maximum(tol, epsilon(tol)))
    best = best._replace(error=jnp.where(missed, gap, best.error))
    return Outcome(best, jnp.where(missed, Status.stalled.value, status), steps)
