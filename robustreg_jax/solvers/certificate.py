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

`checked_for_collinearity` is a second test, which follows a solve in float32. The certificate
bounds the gradient in each column, which says little about a combination of columns that almost
cancels. Newton steps cannot see one either, as a Gram matrix has only half the digits of its
columns. But at a solution the scores ψ are orthogonal to the whole span of the unpenalized
columns, and a QR factorization measures that with all the digits.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.arrays import CoefMask, Coefs, Flag, Rows, Scalar
from ..backend.control_flow import cond, largest_over_lanes, when
from ..data.design import Dense
from ..linalg.arithmetic import Ulps, divide, epsilon, or_one, rounding
from ..linalg.sorting import top_indices
from ..linalg.sums import anywhere, largest, together, total
from ..losses import ROWWISE, LossGap, PolyhedralLoss, Rowwise
from ..penalties import Gradient, Sizes
from ..problem.linear import Iterate, Outcome, Problem, Status

_RESIDUAL_ROUNDING = 0.25
"""Rounded residuals cause this error in the loss, in units of ε·‖fit‖. It is below one unit in the
last place because the errors of the rows average out, and because it loosens the certificate."""
_REACH = -1 / 3
"""A remainder g on an unpenalized column is charged as if the optimum lay ε^_REACH objectives away
along it. That covers all but columns collinear to two thirds of their digits, and leaves the
solver a goal above its own rounding."""
_FEW, _MOST = 32, 192  # Columns are padded to one of these counts, and any more are not checked.
_SMALL = 2**14  # An X of so few entries is copied whole, even if it is sharded or shared.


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


def _has_digits(problem: Problem, best: Iterate, fitted: Scalar, tol: Scalar) -> Flag:
    """Whether the scores are more than the noise that an exact fit or separated classes leave."""
    share, score, eps = problem.share, best.score, epsilon(tol)
    floor = eps**0.5 * problem.location()[1] + rounding(fitted)
    if isinstance(problem.loss, PolyhedralLoss):
        return best.objective > floor
    if problem.loss.classifies and isinstance(loss := problem.residual_loss, Rowwise):
        return jnp.sum(share * score * score) > tol * jnp.maximum(loss.least_score(score), 1) ** 2
    noise = floor * score / best.residual
    return jnp.sum(jnp.where(score != 0, share * (score * score - noise * noise), 0)) > 0


def _explained(problem: Problem, best: Iterate, free: CoefMask, size: int, tol: Scalar) -> Scalar:
    """Return the R² of the scores on the first free columns, which for least squares is the gap."""
    index = top_indices(free, size)
    share, score = jnp.where(best.score != 0, problem.share, 0), best.score
    if problem.loss.classifies:  # Its curvature is about the size of its score.
        share, score = share * jnp.abs(score), jnp.sign(score)
    X = problem.X.columns(index)
    if problem.centred:
        X -= Dense(X).robust_origin(share)[None]
    chosen = jnp.where(free[index, None], X.T, 0)
    constant = jnp.full_like(share, float(problem.centred))
    columns = jnp.concatenate([constant[None], chosen, score[None]])
    columns = jnp.where(share[None] > 0, jnp.sqrt(share)[None] * columns, 0)
    (squares,) = together(total(columns * columns))
    norm = jnp.sqrt(squares)
    # A tiny ridge takes the place of pivoting: it silences the exactly dependent combinations.
    ridge = rounding(jnp.eye(size + 2, dtype=norm.dtype))
    augmented = jnp.concatenate([columns / or_one(norm)[:, None], ridge], axis=1)
    projection = jnp.linalg.qr(augmented.T, mode="r")[:-1, -1]
    fitted = jnp.sum(jnp.abs(best.coef[index]) * norm[1:-1])
    return jnp.where(_has_digits(problem, best, fitted, tol), jnp.sum(projection**2), 0)


def checked_for_collinearity(problem: Problem, outcome: Outcome, tol: Scalar) -> Outcome:
    """Turn convergence into a stall if the free columns explain more than √tol of the scores."""
    best, status, steps = outcome
    plain_linear = type(problem) is Problem and not problem.structured
    if not plain_linear or problem.y.dtype != jnp.float32:
        return outcome
    (n, p), penalty = problem.X.shape, problem.separable
    most = min(p if n * p <= _SMALL else int(problem.copy_share * p), _MOST)
    most = min(most, problem.X.most_dense_columns(1))
    if most < 2:
        return outcome
    free = problem.geometry.free(best.coef, penalty.thresholds(best.coef)) & (penalty.ridge == 0)
    count = jnp.sum(free, dtype=jnp.int32)

    def explained() -> Scalar:
        few, many = (partial(_explained, problem, best, free, size, tol) for size in (_FEW, most))
        return many() if most <= 2 * _FEW else cond(largest_over_lanes(count) <= _FEW, few, many)

    gap = when((status == Status.converged.value) & (count > 1), explained, jnp.zeros_like(tol))
    missed = gap > jnp.sqrt(jnp.maximum(tol, epsilon(tol)))
    best = best._replace(error=jnp.where(missed, gap, best.error))
    return Outcome(best, jnp.where(missed, Status.stalled.value, status), steps)
