"""The least λ at which every penalized coefficient is zero.

It is the largest gradient of the loss at the null model, relative to the penalty's slope. If that
model has to be fitted, or the loss has a kink there, solves are needed to find it. With a loss that
is not convex, `solve` may find a better model while the null one is stationary.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..compilation import EntryPoint
from ..inputs import checked_penalty, on_host, shaped_data
from ..labelled import takes_frames
from ..linalg.devices import while_loop
from ..linalg.differences import Chain
from ..linalg.products import divide, epsilon
from ..linalg.sorting import argsort
from ..linalg.types import Coefs, Count, Flag, Rows, Scalar
from ..losses import L2E, Loss, PolyhedralLoss, SmoothLoss, Trimmed
from ..penalties import L1, Penalty, Regularizer, TrendFilter
from ..posing import Options, Settings, is_valid, pose, prepared
from ..problem import Outcome, Problem
from ..reporting import report_cells
from ..solution import Status
from ..solvers import Limits, Solver, minimize
from ..solvers.certificate import centre
from .numbers import LAM, problem_with, terms_with, unit_slopes

_RESOLUTION = 1e-3  # Of the search at a kink, relative to the first upper bound.
_STRIDE = 3  # Each step down is this many times the way so far: the answer is usually near the top.
_CLOSE = 1.02  # Of the bracket for a bounded loss, where each try is a search of its own.
_STIFF = 1e6  # Times the first bound, it leaves a trend filter no knot, and overflows nothing.
_MARGIN = 4  # In tolerances.
_LASSO = L1()


class Largest(NamedTuple):
    """λ_max for `l1_ratio=1`, and the status of the null model's solve."""

    lam: Scalar
    status: Count


class _Task(eqx.Module):
    problem: Problem
    settings: Settings
    may_solve: bool = eqx.field(static=True)
    """False if it is known that no solve is needed, which saves compiling the solver."""


def _strengths(problem: Problem) -> Coefs:
    """How hard a λ of 1 holds each coefficient, or each difference of a trend filter, at zero."""
    if isinstance(problem.penalty, TrendFilter):
        return jnp.ones(problem.penalty.operator.rows(problem.width), problem.y.dtype)
    return unit_slopes(problem)


class _Bracket(NamedTuple):
    low: Scalar
    high: Scalar
    top: Scalar
    """The first upper bound or, going up, the next try. Infinite until the null model is fitted."""
    status: Count
    running: Flag


def _at_kink(problem: Problem) -> Flag:
    """Whether a polyhedral loss has several subgradients where all coefficients are zero."""
    y, present = problem.y, problem.weights > 0
    if not problem.residual_loss.shift_invariant:
        return jnp.any(present & (y == 0))
    ordered = jnp.where(present, y, jnp.inf)
    ordered = ordered[argsort(ordered)]
    return jnp.any((ordered[1:] == ordered[:-1]) & jnp.isfinite(ordered[1:]))


def gradient_bound(problem: Problem, slopes: Coefs, score: Rows) -> Scalar:
    """The λ at which this score certifies zeros. NaN if X is not finite."""
    pull = centre(problem).design.correlate(problem.share * score)
    if isinstance(problem.penalty, TrendFilter):
        chain = Chain.factor(problem.penalty.operator, jnp.ones_like(pull), slopes == 0, 0.0)
        pull = chain.solve(pull, 0 * slopes, 0 * slopes).multipliers
    pull = jnp.abs(pull)
    return jnp.where(jnp.all(jnp.isfinite(pull)), jnp.max(divide(pull, slopes)), jnp.nan)


def _solve_with(
    task: _Task, penalty: Regularizer, slopes: Coefs, live: Flag
) -> tuple[Outcome, Flag]:
    """The outcome, and whether it is a null model."""
    solver, tol, steps, _ = task.settings
    outcome = minimize(
        solver, replace(task.problem, penalty=penalty), None, Limits(tol, steps, live)
    )
    held = outcome.best.coef
    if isinstance(penalty, TrendFilter):
        held = penalty.operator.evident_signs(held)
    return outcome, ~jnp.any((held != 0) & (slopes > 0))


def endless(like: Scalar) -> float:
    """A λ that keeps every penalized coefficient at zero, and overflows nothing."""
    return float(jnp.finfo(like.dtype).max) ** 0.5


def _searched_upwards(task: _Task, slopes: Coefs, bound: Scalar, valid: Flag) -> Largest:
    """Fit the null model. If `solve` leaves it where it is stationary, bracket a larger λ.

    The null model's gradient can be almost zero, as when it gives up on the smaller class. So the
    search jumps to `bound`, the gradient before the intercept is fitted.
    """
    problem, one = task.problem, jnp.ones_like(bound)

    def narrow(bracket: _Bracket) -> _Bracket:
        low, high, trial, status, running = bracket
        null = jnp.isinf(trial)
        if isinstance(problem.penalty, TrendFilter):
            numbers = {LAM: jnp.where(null, _STIFF * bound, trial)}
        else:
            factor = problem.separable.factor * jnp.where(null, endless(one), one)
            numbers = {LAM: jnp.where(null, 1, trial), "penalty.factor": factor}
            numbers["penalty.l1_ratio"] = one
        outcome, empty = _solve_with(task, problem_with(problem, numbers).penalty, slopes, running)
        # The error of the null model's solve must not let a variable in.
        gradient = gradient_bound(problem, slopes, outcome.best.score) * (
            1 + _MARGIN * task.settings.tol
        )
        gradient = jnp.maximum(gradient, epsilon(one) * bound * float(not problem.loss.convex))
        low = jnp.where(null, gradient, jnp.where(empty, low, trial))
        high = jnp.where(null | ~empty, high, trial)
        trial = jnp.where(jnp.isinf(high), jnp.maximum(2 * low, bound), low**0.5 * high**0.5)
        running = (high > _CLOSE * low) & (low > 0) & (not problem.loss.convex)
        status = jnp.where(null, outcome.status, status)
        return _Bracket(low, high, jnp.where(null, low, trial), status, running)

    running = valid & ~jnp.isnan(bound) & jnp.any(slopes > 0)
    start = _Bracket(bound, jnp.inf * one, jnp.inf * one, jnp.int32(Status.converged), running)
    end = while_loop(lambda bracket: bracket.running, narrow, start)
    return Largest(jnp.where(jnp.isinf(end.high), end.low, end.high), end.status)


def _searched_downwards(task: _Task, slopes: Coefs, bound: Scalar, valid: Flag) -> Largest:
    """Fit the null model if it has parameters. Then, at a kink, bisect below the bound."""
    problem, settings = task.problem, task.settings
    fitted, kinked = jnp.any(slopes == 0) | problem.needs_level, jnp.bool_(False)
    if isinstance(problem.loss, PolyhedralLoss):
        kinked = (fitted | _at_kink(problem)) & (problem.loss.dual_curvature == 0)

    def narrow(bracket: _Bracket) -> _Bracket:
        low, high, top, status, running = bracket
        null = jnp.isinf(top)
        lam = jnp.maximum((low + high) / 2, high - _RESOLUTION * top - _STRIDE * (top - high))
        penalty = L1(
            jnp.where(null, endless(bound), lam), l1_ratio=jnp.ones_like(lam), factor=slopes
        )
        outcome, empty = _solve_with(task, penalty, slopes, running)
        top = jnp.where(null, gradient_bound(problem, slopes, outcome.best.score), top)
        high = jnp.where(null, top, jnp.where(empty, lam, high))
        low = jnp.where(null | empty, low, lam)
        status = jnp.where(null, outcome.status, status)
        return _Bracket(low, high, top, status, kinked & (high - low > 1.5 * _RESOLUTION * top))

    top = jnp.where(fitted, jnp.inf, bound)
    running = valid & ~jnp.isnan(bound) & jnp.any(slopes > 0) & (fitted | (kinked & (bound > 0)))
    start = _Bracket(jnp.zeros_like(top), bound, top, jnp.int32(Status.converged), running)
    end = while_loop(lambda bracket: bracket.running, narrow, start)
    # A solve cannot tell zero from nonzero right at a bound that is itself the result of a solve.
    margin = jnp.where(kinked, 1 + _RESOLUTION, 1 + jnp.sqrt(settings.tol))
    return Largest(jnp.where(fitted | (end.high < top), margin, 1) * end.high, end.status)


@EntryPoint
def _largest(task: _Task) -> Largest:
    task = lax.stop_gradient(task)
    problem, valid = prepared(task.problem), is_valid(task.problem, task.settings)
    slopes = _strengths(problem)
    bound = gradient_bound(
        problem, slopes, problem.residual_loss.score(centre(problem).y, problem.weights)
    )
    lam, status = bound, jnp.int32(Status.converged)
    if task.may_solve:
        upwards = isinstance(problem.loss, SmoothLoss | Trimmed | L2E)
        search = _searched_upwards if upwards else _searched_downwards
        lam, status = search(replace(task, problem=problem), slopes, bound, valid)
    valid &= ~jnp.isnan(lam)
    return Largest(jnp.where(valid, lam, jnp.nan), jnp.where(valid, status, Status.invalid_input))


def _may_solve(problem: Problem) -> bool:
    """Whether a solve could be needed, as far as the values that are not traced tell."""
    if problem.structured:
        return True
    kinked = isinstance(problem.loss, PolyhedralLoss)
    known = problem.separable.factor, (problem.y, problem.weights) if kinked else ()
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(known)):
        return True
    factor, rows = on_host(known)
    if not np.all(factor > 0) or problem.needs_level or not problem.loss.convex:
        return True
    present = rows[0][rows[1] > 0] if rows else np.zeros(0)
    if not problem.residual_loss.shift_invariant:
        return not present.all()
    return np.unique(present).size < present.size


def largest_lambda(problem: Problem, settings: Settings) -> Largest:
    """For a posed problem, whatever its own λ."""
    return _largest(_Task(problem, settings, _may_solve(problem)))


@EntryPoint
def _for_mix(lam: Scalar, l1_ratio: Scalar) -> Scalar:
    return jnp.where(lam == 0, 0, lam / lax.stop_gradient(l1_ratio))


@takes_frames
def lambda_max(
    X: ArrayLike | None,
    y: ArrayLike,
    loss: Loss,
    penalty: Penalty | TrendFilter = _LASSO,
    *,
    intercept: bool = True,
    weights: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    solver: Solver[Any, Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> Float[Array, ""]:
    """The least λ at which `solve` sets every penalized coefficient to zero.

    For `TrendFilter` those are the differences.

    The penalty's `factor` and `l1_ratio` count, and its own `lam` does not. For pure ridge the
    answer is infinite. With ties in y or unpenalized columns it is found by solves, and can be
    too large by two parts in a thousand. For a bounded loss it is the λ at which the null model
    becomes stationary, or to within 2% a larger one if `solve` finds a better model there. It is
    treated as a constant by `grad`, and is NaN for bad input inside a trace. The other arguments
    are those of `solve`.
    """
    given = shaped_data(X, y, weights)
    checked = checked_penalty(loss, penalty, given.X.shape[1])
    if checked.main != "lam":
        raise ValueError(f"{type(penalty).__name__} has no lam, and so no largest one")
    terms = terms_with(loss, checked, {LAM: np.ones(())})
    posed = pose(given, *terms, Options(intercept, solver, tol, max_steps, key))
    lam, status = largest_lambda(posed.problem, posed.settings)
    report_cells(status, posed, "It fits the null model, so lambda_max is not exact.")
    return _for_mix(lam, posed.problem.separable.l1_ratio) if isinstance(checked, Penalty) else lam
