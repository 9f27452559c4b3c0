"""After a trimmed fit: flag the outliers, and refit all other rows by least squares.

The trimmed fit is inefficient, as it leaves out good rows too (Alfons, Croux and Gelper 2013).
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..backend import StoredProgram
from ..backend.arrays import Coefs, Count, Flag, Rows, Scalar
from ..backend.control_flow import while_loop
from ..call import Settings
from ..linalg.arithmetic import divide, root
from ..losses import SubsetLoss
from ..losses.high_breakdown import normal_part
from ..problem.linear import Outcome, Problem, Start, Status
from ..results.solution import Solution
from ..solve import summarize
from ..solvers import ProximalNewton, minimize
from ..solvers.loop import Limits, blank_iterate
from .diagnosis import WITHIN, is_outlying, residuals

_PASSES = 4  # The first flags rest on a scale that outliers inflate and chance fits shrink.
_LEAST_RESIDUAL_SHARE = 0.2  # It bounds the correction for a fit that all but interpolates.
_MOST_CORRECTION = 3.0  # Beyond it the first refit would take in plain outliers.


class Reweighted(NamedTuple):
    """A solve of least squares with these weights. Its residuals are those of all rows."""

    outcome: Outcome
    weights: Rows


def _residual_share(problem: Problem, rows: Scalar, coef: Coefs) -> Scalar:
    """Return 1 − k/h, for k variables on h rows."""
    used = jnp.sum(coef != 0, dtype=rows.dtype) + float(problem.intercept)
    return jnp.maximum(1 - used / rows, _LEAST_RESIDUAL_SHARE)


def raw_scale(problem: Problem, residual: Rows, coef: Coefs) -> Scalar:
    """The consistent scale, corrected for a small sample, in which the fit also picks its rows.

    On normal data it is too small by a power of 1 − k/h: 1/2 if all rows are kept, and in
    simulations with 30 to 200 rows about 0.85, 1.35 and 2.6 if 90%, 75% and 50% are.
    """
    loss, weights = problem.loss_as(SubsetLoss), problem.weights
    power = 0.5 + 4 * (1 - loss.count(weights) / jnp.sum(weights))
    correction = _residual_share(problem, loss.count(weights), coef) ** -power
    return loss.scale(residual, problem.untied) * jnp.minimum(correction, _MOST_CORRECTION)


def _inlier_scale(problem: Problem, residual: Rows, weights: Rows, coef: Coefs) -> Scalar:
    rows, counted = jnp.sum(weights), jnp.where(problem.untied > 0, weights, 0)
    square = divide(jnp.sum(counted * jnp.where(counted > 0, residual, 0) ** 2), jnp.sum(counted))
    part = normal_part(jnp.maximum(rows / jnp.sum(problem.weights), WITHIN))
    return root(square / (part * _residual_share(problem, rows, coef)))


class _Pass(NamedTuple):
    done: Reweighted
    next_weights: Rows
    number: Count
    running: Flag


def reweight(problem: Problem, raw: Outcome | Solution, limits: Limits) -> Reweighted:
    """Refit until the flags settle. The result has converged only if the `raw` solve has.

    That solve may have seen only some of the rows.
    """
    weights, fit = problem.weights, raw.best if isinstance(raw, Outcome) else raw
    residual = residuals(problem, fit.coef, fit.intercept)

    def inliers(residual: Rows, scale: Scalar) -> Rows:
        return jnp.where(is_outlying(problem, residual, scale), 0, weights)

    def refit(state: _Pass) -> _Pass:
        (last, status, steps), kept = state.done.outcome, state.next_weights
        start = Start(last.coef, jnp.where(kept > 0, last.residual, 0), last.intercept)
        if_running = limits._replace(live=state.running)
        new = minimize(ProximalNewton(), problem.on_rows(kept), start, if_running)
        best = new.best._replace(residual=residuals(problem, new.best.coef, new.best.intercept))
        outcome = Outcome(best, jnp.maximum(status, new.status), steps + new.steps)
        scale = _inlier_scale(problem, best.residual, kept, best.coef)
        # A row that was left out is predicted, and so has the error of the fit on top of its own.
        scale *= jnp.where(kept > 0, 1, _residual_share(problem, jnp.sum(kept), best.coef) ** -0.5)
        following = inliers(best.residual, scale)
        changed = jnp.any(following != kept) & (outcome.status == Status.converged.value)
        running = changed & (state.number + 1 < _PASSES)
        return _Pass(Reweighted(outcome, kept), following, state.number + 1, running)

    first = inliers(residual, raw_scale(problem, residual, fit.coef))
    best = blank_iterate(problem, jnp.nan)
    best = best._replace(coef=fit.coef, intercept=fit.intercept, residual=residual)
    live = limits.live & (raw.status != Status.invalid_input.value)
    unweighted = Reweighted(Outcome(best, raw.status, raw.steps), weights)
    start = _Pass(unweighted, first, jnp.int32(0), live)
    return while_loop(lambda state: state.running, refit, start).done


def summarize_reweighted(problem: Problem, outcome: Outcome, inliers: Rows) -> Solution:
    """Attach the derivatives for these flags, and the scale of the rows that they leave."""
    weights = jnp.where(inliers > 0, problem.weights, 0)
    solution = summarize(problem.on_rows(weights), outcome)
    residual = residuals(problem, solution.coef, solution.intercept)
    return replace(solution, scale=_inlier_scale(problem, residual, weights, solution.coef))


@StoredProgram
def reweighted_solution(problem: Problem, settings: Settings, raw: Solution) -> Solution:
    """Take the reweighting step for a trimmed solution of standardized data."""
    fixed, settings, raw = lax.stop_gradient((problem, settings, raw))
    return summarize_reweighted(problem, *reweight(fixed, raw, settings.limits(jnp.bool_(True))))
