"""`solve`: run a solver on a prepared call, and attach derivatives to its result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .backend import EntryPoint
from .backend.arrays import Coefs, Rows, Scalar, cast, host_array, on_host
from .backend.sharding import replicated
from .call import (
    Call,
    Options,
    Settings,
    checked_penalty,
    is_valid,
    prepare,
    solve_by_default,
    takes_frames,
)
from .data.data import numeric, read_data
from .entry import takes_many_responses
from .implicit import SystemAt, differentiable
from .linalg.arithmetic import epsilon
from .linalg.quantiles import median
from .losses import Loss, ScaleLoss
from .penalties import Regularizer
from .problem.linear import Iterate, Outcome, Problem, Start, located, normalized
from .results.base import records_terms
from .results.solution import Solution
from .solvers import Limits, Solver, minimize
from .terms import Requirement, all_hold, finite, raise_unless

_LEAST_BATCH = 64  # Of responses. With fewer, a batch seldom gains what it takes to compile.
_REFINING_STEPS = 500
_GAP_REACH = 10  # A solve that is off by a gap can leave residuals of several times that gap.
_RESIDUAL_ULPS = 16  # A residual within this many units in the last place of y is no outlier.


def warm_start(init: Any, call: Call) -> Start | None:
    """The start that `init` stands for."""
    if init is None:
        return None
    problem, padding, (n, p) = call.problem, call.padding, call.padding.given
    coef = init.coef if isinstance(init, Solution) else numeric("init", init)
    if coef.shape != (p,):
        raise ValueError(f"init has coefficients of shape {coef.shape}, but X has {p} columns")
    score, intercept = np.zeros(n), None
    if isinstance(init, Solution) and init.dual.shape == (n,):
        score, intercept = init.dual, init.intercept if problem.needs_level else None
    scale = (
        init.scale if isinstance(init, Solution) and isinstance(problem.loss, ScaleLoss) else None
    )
    if problem.X.identity and padding.active:  # A sequence runs on from its end.
        coef = padding.columns(coef, host_array(coef)[-1])
    start = Start(padding.columns(coef), padding.rows(score), intercept, scale)  # pyright: ignore[reportArgumentType]
    return checked_start(start, call)._replace(explicit=True)


def _start_requirements(start: Start) -> list[Requirement]:
    """Its coefficients, and the intercepts of subgroups, are finite."""
    parts = start.coef, start.intercept
    return [finite("init", part) for part in parts if part is not None and part.ndim]


def checked_start(start: Start, call: Call) -> Start:
    """In the working precision."""
    start = cast(start, call.problem.y.dtype)
    if not call.traced:
        raise_unless(_start_requirements(on_host(start)))
    return start


def _refined(problem: Problem, best: Iterate) -> Iterate:
    tol = jnp.full_like(best.error, 4 * epsilon(best.error))
    start = Start(best.coef, best.score, best.intercept if problem.structured else None, best.scale)
    return solve_by_default(problem, start, tol, jnp.isfinite(best.objective), _REFINING_STEPS).best


def _interpolated(problem: Problem, best: Iterate, scale: Scalar, trust: Rows) -> Coefs:
    """With the identity design, fill in the entries that the objective leaves open.

    Those are the rows of weight zero, and the ones that the loss has let go of for good.
    """
    if not problem.X.identity:
        return best.coef
    present, least = problem.weights > 0, epsilon(trust)
    coef = problem.penalty.filled(best.coef, present)
    if problem.loss.convex or not problem.loss.has_units:
        return coef
    held = present & (trust > least)
    other = problem.penalty.filled(best.coef, held)
    trust = problem.residual_loss.row_weights(best.residual + coef - other, scale, problem.weights)
    alike = jnp.all(held | ~present | (trust <= least)) & (jnp.sum(held, dtype=jnp.int32) > 1)
    return jnp.where(alike, other, coef)


def summarize(problem: Problem, outcome: Outcome, system_at: SystemAt | None = None) -> Solution:
    """Attach derivatives to a solver's outcome, and add what follows from the residuals."""
    problem = replace(problem, loss=problem.loss.prepared())
    best = differentiable(problem, outcome.best, _refined, system_at)
    loss, weights = problem.residual_loss, problem.weights
    level = loss.centre(best.residual, weights)
    # Without an intercept it is zero, or NaN like the rest.
    nothing = lax.stop_gradient(0 * best.error)
    intercept = best.intercept + level if problem.intercept else nothing
    residual = best.residual - (median(best.residual, weights) if loss.off_centre else level)
    if isinstance(loss, ScaleLoss):
        scale, objective = best.scale, best.scale
    else:
        scale = loss.scale(residual, problem.untied) if problem.loss.has_units else 1 + nothing
        objective = best.objective
    # In an exact fit, residuals at the level of rounding or of the tolerance mark no outlier.
    magnitude = lax.stop_gradient(jnp.abs(problem.response) + jnp.abs(best.intercept))
    noise = _RESIDUAL_ULPS * epsilon(scale) * jnp.where(weights > 0, magnitude, 0)
    spread = problem.location()[1]
    noise += lax.stop_gradient(_GAP_REACH * best.error * jnp.minimum(objective, spread))
    trust = loss.row_weights(residual, jnp.maximum(scale, noise), weights)
    coef = _interpolated(problem, best, scale, trust)
    return Solution(
        coef=coef + (best.intercept + level) if problem.floats else coef,
        intercept=intercept,
        scale=scale,
        row_weights=jnp.where(weights > 0, trust, 0),
        objective=best.objective + problem.loss.remainder(problem.y, weights),
        error=best.error,
        dual=best.score,
        status=outcome.status,
        steps=outcome.steps,
    )


def checked_limits(problem: Problem, settings: Settings, start: Start | None) -> Limits:
    """Those of the settings. The lane is live if all values are allowed."""
    live = is_valid(problem, settings)
    return settings.limits(live if start is None else live & all_hold(_start_requirements(start)))


def solve_problem(problem: Problem, settings: Settings, start: Start | None) -> Solution:
    """Solve in a trace, with the weights as the user gave them."""
    start = start or settings.default_start
    limits, problem = checked_limits(problem, settings, start), normalized(problem)
    return replicated(summarize(problem, minimize(settings.solver, problem, start, limits)))


_solve = EntryPoint(solve_problem)


def _arguments(problem: Problem, settings: Settings, start: Start | None) -> tuple[Any, ...]:
    """In one form for all callers, so that they share one program."""
    return located(problem), settings._replace(default_start=None), start or settings.default_start


def compiled_solve(problem: Problem, settings: Settings, start: Start | None) -> Solution:
    """`solve_problem`, from the host or in a trace."""
    return _solve(*_arguments(problem, settings, start))


def prepared_solve(
    problem: Problem, settings: Settings, start: Start | None
) -> Callable[[Problem, Start | None], Solution]:
    """The same program, to launch from any thread on `located` problems and starts like these."""
    problem, settings, first = _arguments(problem, settings, start)
    launch = _solve.prepared_for(problem, settings, first)
    return lambda problem, start: launch(problem, settings, start or first)


@records_terms
@takes_frames
@takes_many_responses(_LEAST_BATCH)
def solve(
    X: ArrayLike | None,
    y: ArrayLike,
    loss: Loss,
    penalty: Regularizer | None = None,
    *,
    solver: Solver[Any, Any] | None = None,
    intercept: bool = True,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    init: Solution | ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> Solution:
    """Minimize loss(y − offset − intercept − X·coef) + penalty(coef), exactly as written.

    The result is differentiable in X, y, the weights and the terms' hyperparameters.

    Args:
        X: The n × p design: an array, a data frame or a sparse matrix. A vector is one column.
            `None` is the identity, which makes `coef` the fitted sequence.
        y: The n responses, or the labels ±1 for a loss that classifies. With shape (n, m) each
            column is solved for, and the fields of the result get a leading axis of length m.
        loss: For example `Rank()`.
        penalty: For example `L1(0.1)` or `Isotonic()`. `None` is no penalty.
        solver: `None` picks the best one for the loss and penalty.
        intercept: Whether to estimate one. It is never penalized.
        weights: Frequencies: 0 deletes a row and 2 repeats it. If they sum to less than the number
            of positive ones they are scaled up to it.
        offset: A known part of the fitted values, one for each row, such as the log of an exposure.
        init: An earlier `Solution`, or coefficients, to start from.
        key: For solvers with random starts. `None` is a fixed key, so results repeat.
        tol: The `error` to reach. The default is 1e-8 in float64 and 2e-5 in float32.
        max_steps: The limit on the solver's steps.

    Returns:
        A `Solution`. To have the scales and λ chosen for you, use `fit`.

    Raises:
        ValueError, TypeError: For bad input. Inside a JAX transformation, a bad value gives the
            status `invalid_input` instead.

    Warns:
        ConvergenceWarning: Outside a transformation, if the certificate does not hold.

    Example:
        >>> X, y, truth = rr.datasets.bounded_example(1, outliers=0.1)
        >>> solution = rr.solve(X, y, rr.Huber(2.0), rr.SCAD(0.4))
        >>> np.flatnonzero(solution.coef).tolist(), bool(solution.converged)
        ([0, 1, 4], True)
    """
    given = read_data(X, y, weights, offset)
    penalty = checked_penalty(loss, penalty, given.X.shape[1])
    call = prepare(given, loss, penalty, Options(intercept, solver, tol, max_steps, key), init)
    with call.solving():
        return call.finished(compiled_solve(call.problem, call.settings, warm_start(init, call)))
