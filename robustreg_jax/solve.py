"""`solve`: run a solver on a prepared call, and attach derivatives. `objective` is its value."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .backend import StoredProgram
from .backend.arrays import (
    AnyArray,
    Coefs,
    Count,
    Flag,
    Rows,
    Scalar,
    cast,
    host_array,
    is_traced,
    on_host,
    placement,
)
from .backend.control_flow import take
from .backend.devices import replicated, varying
from .call import Call, Options, Settings, is_valid, prepare, solve_by_default
from .data.data import Data
from .data.frames import numeric
from .entry import Inputs, read_inputs
from .implicit import SystemAt, differentiable
from .linalg.arithmetic import Ulps, epsilon, root, rounding, slope
from .linalg.quantiles import median
from .losses import DispersedLoss, HighBreakdownLoss, Loss, ScaleLoss
from .penalties import Penalty, Regularizer
from .problem.linear import (
    Iterate,
    Outcome,
    Problem,
    Start,
    Status,
    as_ended,
    centre,
    located,
    normalized,
)
from .problem.rotation import Rotation
from .results.solution import Solution
from .solvers import minimize
from .solvers.loop import Limits, Solver, blank_iterate
from .terms import Requirement, all_hold, finite, raise_unless

_LEAST_BATCH = 64  # With fewer responses, a batch seldom gains what it takes to compile.
_REFINING_STEPS = 500, 60, 60, 60, 60
"""The solves that refine a solution for its derivative take at most so many steps."""
_REFINING_RATIOS = 1.0, 3e-2, 3e-3, 1e-3, 3e-4
"""Their proximal steps are these multiples of the solver's last one."""
_GAP_REACH = 10  # A solve that is off by a gap can leave residuals of several times that gap.


def warm_start(init: Any, call: Call) -> Start | None:
    """Return the start that a solution or a vector of coefficients stands for."""
    if init is None:
        return None
    problem, padding, (n, p) = call.problem, call.padding, call.padding.given
    coef, score, intercept, scale = init, np.zeros(n), None, None
    if isinstance(init, Solution):
        coef, scale = init.coef, init.scale if isinstance(problem.loss, ScaleLoss) else None
        if init.dual.shape == (n,):  # The scores of other rows would say nothing.
            score, intercept = init.dual, init.intercept if problem.needs_intercept else None
    if np.shape(coef) != (p,):
        raise ValueError(f"init has coefficients of shape {np.shape(coef)}, but X has {p} columns")
    # A sequence runs on from its end, and any other coefficients are padded with zeros.
    fill = host_array(coef)[-1] if problem.X.identity and padding.active else 0
    start = Start(padding.columns(coef, fill), padding.rows(score), intercept, scale)
    return checked_start(start, call)._replace(explicit=True)


def _start_requirements(start: Start) -> list[Requirement]:
    """Require finite coefficients, and finite intercepts of subgroups."""
    parts = start.coef, start.intercept
    return [finite("init", part) for part in parts if part is not None and part.ndim]


def checked_start(start: Start, call: Call) -> Start:
    """Check a start, and cast it to the working precision.

    In a trace one that is not finite gives way to zeros, as a failed solve may have left it.
    """
    start = cast(start, call.problem.y.dtype)
    if not call.traced:
        raise_unless(_start_requirements(on_host(start)))
        return start
    arrays, flags = eqx.partition(start, eqx.is_array)
    usable = jnp.all(jnp.isfinite(ravel_pytree(arrays)[0]))
    return eqx.combine(jax.tree.map(lambda part: jnp.where(usable, part, 0), arrays), flags)


def _refined(problem: Problem, best: Iterate) -> Iterate:
    """Solve on to the precision of the floats, so that a derivative can read the ties.

    In float32 the objective cannot tell neighbouring vertices apart. But the gradient can, once the
    proximal step is so short that it ties only the rows that belong together.
    """
    tol = jnp.full_like(best.error, 4 * epsilon(best.error))

    def solve_on(last: Iterate, stage: tuple[Scalar, Count]) -> tuple[Iterate, None]:
        step, most = stage
        start = Start(last.coef, last.score, last.intercept if problem.structured else None, step)
        live = jnp.isfinite(last.objective)
        return varying(solve_by_default(problem, start, tol, live, most).best), None

    stages = best.scale * jnp.asarray(_REFINING_RATIOS, tol.dtype), jnp.int32(_REFINING_STEPS)
    stages = take(stages, slice(1)) if problem.structured else stages
    return lax.scan(solve_on, varying(best), stages)[0]


def with_derivatives(
    problem: Problem, outcome: Outcome, system_at: SystemAt | None = None
) -> tuple[Iterate, Rows]:
    """Return what `differentiable` does, for a solve that the default solver can refine."""
    return differentiable(problem, outcome, refine=_refined, system_at=system_at)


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
    best, counted = with_derivatives(problem, outcome, system_at)
    loss, weights = problem.residual_loss, problem.weights
    shift = loss.centre(best.residual, weights)
    # Without an intercept it is zero, or NaN like the rest.
    nothing = lax.stop_gradient(0 * best.error)
    intercept = best.intercept + shift if problem.intercept else nothing
    residual = best.residual - (median(best.residual, weights) if loss.off_centre else shift)
    if isinstance(loss, ScaleLoss):
        scale = objective = best.scale  # Its objective is a density, and no size of the residuals.
    else:
        # A median has no derivative in the weights, and must not see the rows of weight zero.
        rows = replace(problem, weights=counted) if isinstance(loss, HighBreakdownLoss) else problem
        scale = loss.scale(residual, rows.untied) if problem.loss.has_units else 1 + nothing
        scale *= problem.loss.dispersion if isinstance(problem.loss, DispersedLoss) else 1
        objective = best.objective
    # In an exact fit, residuals at the level of rounding or of the tolerance mark no outlier.
    magnitude = lax.stop_gradient(jnp.abs(problem.response) + jnp.abs(best.intercept))
    noise = rounding(jnp.where(weights > 0, magnitude, 0), Ulps.sum)
    spread = problem.location()[1]
    noise += lax.stop_gradient(_GAP_REACH * best.error * jnp.minimum(objective, spread))
    trust = loss.row_weights(residual, jnp.maximum(scale, noise), weights)
    coef = _interpolated(problem, best, scale, trust)
    return Solution(
        coef=coef + (best.intercept + shift) if problem.floats else coef,
        intercept=intercept,
        scale=scale,
        row_weights=jnp.where(weights > 0, trust, 0),
        objective=best.objective + problem.loss.remainder(problem.y, counted),
        error=best.error,
        dual=best.score,
        status=outcome.status,
        steps=outcome.steps,
    )


def effective_variables(problem: Problem, coef: Coefs) -> Scalar:
    """Count the variables, less what a ridge part takes if the columns are independent.

    That is the d with d = k·t/(t + ridge) for t = 1 − d/n (Marchenko and Pastur 1967).
    """
    k, n = problem.penalty.degrees_of_freedom(coef), problem.observations
    ridge = jnp.mean(problem.penalty.ridge) if isinstance(problem.penalty, Penalty) else 0
    middle = 1 + k / n + ridge
    return 2 * k / (middle + root(middle**2 - 4 * k / n))


def _excess(problem: Problem, best: Iterate, weights: Rows) -> Scalar:
    """Return the `excess` of the problem's loss at an iterate."""
    assert isinstance(problem.loss, DispersedLoss)
    used = effective_variables(*lax.stop_gradient((problem, best.coef))) + float(problem.intercept)
    return problem.loss.excess(problem.y, best.residual, weights, used)


@eqx.filter_custom_jvp
def _estimated_dispersion(problem: Problem, outcome: Outcome) -> Scalar:
    """Return the dispersion that a solve has found, with the derivatives of its equation."""
    del outcome
    return problem.loss.dispersion  # pyright: ignore[reportAttributeAccessIssue]


@_estimated_dispersion.def_jvp
def _estimated_dispersion_jvp(primals: tuple[Any, Outcome], tangents: Any) -> tuple[Scalar, Scalar]:
    problem, outcome = primals

    def excess(problem: Problem, dispersion: Scalar) -> Scalar:
        problem = replace(problem, loss=problem.loss.with_dispersion(dispersion).prepared())
        return _excess(problem, *with_derivatives(problem, outcome))

    found, loss = _estimated_dispersion(problem, outcome), problem.loss
    drift = eqx.filter_jvp(lambda moved: excess(moved, found), (problem,), (tangents[0],))[1]
    is_held = loss.is_at_bound() | (outcome.status != Status.converged.value)
    return found, drift * jnp.where(is_held, 0, -1 / slope(partial(excess, problem), found))


def _minimized_with_dispersion(
    solver: Solver[Any, Any], problem: Problem, start: Start | None, limits: Limits
) -> tuple[Problem, Outcome]:
    """Solve again and again, until the residuals give the dispersion that they were found with."""
    assert isinstance(problem.loss, DispersedLoss)
    fixed, start, limits = lax.stop_gradient((problem, start, limits))
    blank, none = blank_iterate(fixed, 0), jnp.int32(0)
    start = start or Start(blank.coef, blank.score, tentative=True)
    intercept = start.intercept
    if intercept is None:
        intercept = (
            centre(fixed).intercept(start.coef) if fixed.needs_intercept else blank.intercept
        )

    def refit(loss: Loss, last: Outcome, live: Flag) -> tuple[Outcome, Scalar]:
        level = last.best.intercept if fixed.needs_intercept else None
        warm = start._replace(coef=last.best.coef, score=last.best.score, intercept=level)
        current, left = replace(fixed, loss=loss), limits.steps - last.steps
        new = minimize(solver, current, warm, Limits(limits.tol, left, limits.live & live))
        return new._replace(steps=last.steps + new.steps), _excess(current, new.best, fixed.weights)

    at_start = blank._replace(coef=start.coef, score=start.score, intercept=intercept)
    first = Outcome(at_start, none, none)
    loss, outcome, unsettled = problem.loss.settled(refit, first, limits.tol)
    error = jnp.maximum(outcome.best.error, unsettled.astype(loss.dispersion.dtype))
    status = jnp.where(unsettled & (outcome.status == 0), Status.stalled.value, outcome.status)
    outcome = Outcome(outcome.best._replace(error=error), status, outcome.steps)
    found = replace(problem, loss=problem.loss.with_dispersion(loss.dispersion))
    dispersion = _estimated_dispersion(found, outcome)
    return replace(problem, loss=problem.loss.with_dispersion(dispersion)), outcome


def checked_limits(problem: Problem, settings: Settings, start: Start | None) -> Limits:
    """Return the limits of the settings, with a lane that is live if all values are allowed."""
    live = is_valid(problem, settings)
    return settings.limits(live if start is None else live & all_hold(_start_requirements(start)))


def solve_problem(problem: Problem, settings: Settings, start: Start | None) -> Solution:
    """Solve in a trace, with the weights as the user gave them."""
    start = start or settings.default_start
    limits, problem = checked_limits(problem, settings, start), normalized(problem)
    if problem.loss.estimates_dispersion:
        solved = _minimized_with_dispersion(settings.solver, problem, start, limits)
        return replicated(summarize(*solved))
    return replicated(summarize(problem, minimize(settings.solver, problem, start, limits)))


_solve = StoredProgram(solve_problem)


def _arguments(problem: Problem, settings: Settings, start: Start | None) -> tuple[Any, ...]:
    """Bring the arguments of all callers into one form, so that they share one program."""
    return located(problem), settings._replace(default_start=None), start or settings.default_start


def _on_orthogonal_columns(
    problem: Problem, settings: Settings, start: Start | None, failed: Solution
) -> Solution:
    """Solve once more if collinear columns were at fault, and the floats can hold that solution."""
    if (rotation := Rotation.of(problem)) is None:
        return failed
    rotated, start = rotation.rotated(problem, start)
    spread = (problem.known_location or (0, 1))[1]
    new, tol, spread = on_host((_solve(rotated, settings, start), settings.tol, spread))
    coef, shift, drift = rotation.undone(np.asarray(new.coef))
    if as_ended(new.status) != Status.converged or drift > tol**0.5 * new.scale + tol * spread:
        return failed
    intercept = np.asarray(new.intercept + shift * problem.intercept, coef.dtype)
    new = replace(new, coef=coef, intercept=intercept, steps=new.steps + on_host(failed.steps))
    return jax.device_put(new, placement(failed.status))


def compiled_solve(problem: Problem, settings: Settings, start: Start | None) -> Solution:
    """Run `solve_problem` as a program of its own, or as a part of a trace."""
    problem, settings, start = _arguments(problem, settings, start)
    solution = _solve(problem, settings, start)
    if is_traced(solution) or host_array(solution.status) not in (Status.stalled, Status.max_steps):
        return solution
    return _on_orthogonal_columns(problem, settings, start, solution)


def prepared_solve(
    problem: Problem, settings: Settings, start: Start | None
) -> Callable[[Problem, Start | None], Solution]:
    """Return that program, which any thread may launch on `located` problems and such starts."""
    problem, settings, first = _arguments(problem, settings, start)
    launch = _solve.prepared_for(problem, settings, first)
    return lambda problem, start: launch(problem, settings, start or first)


def solve(
    X: ArrayLike | None,
    y: ArrayLike,
    loss: Loss | str,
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
        X: The n × p design: an array, a data frame, a sparse matrix or a Lineax operator. A vector
            is one column. `None` is the identity, which makes `coef` the fitted sequence. A formula
            and then a frame can stand for X and y.
        y: The n responses, or any two labels for a loss that classifies. With shape (n, m) each
            column is solved for, and the fields of the result get a leading axis of length m.
        loss: For example `Rank()`, or a name such as "huber".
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

    def solved(inputs: Inputs) -> Solution:
        call = prepare(inputs, Options(solver, tol, max_steps, key), centres=None)
        with call.solving():
            start = warm_start(inputs.init, call)
            start = start._replace(intercept=None) if start and call.restores_origin else start
            solution = compiled_solve(call.problem, call.settings, start)
            return call.with_terms(call.finished(solution))

    inputs = read_inputs(
        X, y, loss, penalty, weights, offset, intercept, init=init, matrix_free=True
    )
    return inputs.for_each_response(solved, least_batch=_LEAST_BATCH)


@StoredProgram
def _objective(problem: Problem, settings: Settings, coef: Coefs) -> Scalar:
    valid, problem = is_valid(problem, settings), normalized(problem)
    residual, y, weights = problem.response - problem.X.times(coef), problem.y, problem.weights
    if isinstance(loss := problem.loss, DispersedLoss) and loss.estimates_dispersion:
        loss = loss.settled_on(y, residual, weights, settings.tol)
    value = loss.of_residuals(y, False).value(residual, weights)
    value += loss.remainder(y, weights) + problem.penalty.extended_value(coef)
    return jnp.where(valid & jnp.all(jnp.isfinite(residual)), value, jnp.nan)


def _with_intercept(data: Data, intercept: AnyArray) -> Data:
    """Add an intercept, or one for each response, to the offset."""
    shape = data.y.shape
    if intercept.shape not in ((), shape[1:]):
        raise ValueError(f"intercept has shape {intercept.shape}, but y has shape {shape}")
    parts, arrays = (intercept, np.zeros(len(data.y)) if data.offset is None else data.offset), jnp
    if is_traced(parts):
        intercept, offset = cast(parts, data.dtype)
    else:
        raise_unless([finite("intercept", on_host(intercept))])
        (intercept, offset), arrays = cast(on_host(parts), np.dtype(float)), np
    offset = arrays.broadcast_to(offset.T, shape[::-1]).T
    return data._replace(offset=offset + arrays.broadcast_to(intercept, shape))


def objective(
    X: ArrayLike | None,
    y: ArrayLike,
    loss: Loss | str,
    penalty: Regularizer | None = None,
    *,
    coef: ArrayLike,
    intercept: ArrayLike = 0,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> Float[Array, "*responses"]:
    """The value that `solve` minimizes: loss(y − offset − intercept − X·coef) + penalty(coef).

    Use it to compare with another solver's answer, or as a term of your own objective. It is
    differentiable in all of its numbers. `L2E` is taken at the best scale for these residuals.
    A dispersion that is not given is estimated from them, and derivatives hold it fixed.

    Args:
        coef: The p coefficients, or a row of them for each column of y.
        intercept: A number, or one for each column of y.

    The other arguments are those of `solve`.

    Returns:
        That value, or one for each column of y. It is infinite if `coef` breaks a constraint or a
        bound by more than rounding, and NaN for bad input inside a transformation.

    Example:
        >>> X, y, truth = rr.datasets.bounded_example(1, outliers=0.1)
        >>> terms = rr.Huber(2.0), rr.L1(0.1)
        >>> least = rr.solve(X, y, *terms).objective
        >>> bool(least < rr.objective(X, y, *terms, coef=truth))
        True
    """
    coef, intercept = numeric("coef", coef), numeric("intercept", intercept)

    def evaluated(inputs: Inputs) -> Scalar:
        call = prepare(inputs, Options(), pads=False)
        if not call.traced:
            raise_unless([finite("coef", on_host(inputs.init))])
        value = _objective(call.problem, call.settings, cast(inputs.init, call.problem.y.dtype))
        if not call.traced and np.isnan(on_host(value)):
            call.raise_for_data()
        return value

    read = partial(read_inputs, X, y, loss, penalty, weights, offset, init=coef, matrix_free=True)
    inputs = read(True)
    # Without an intercept, one categorical column has a coefficient for its reference level too.
    if inputs.source.encoding and coef.shape[-1:] == (inputs.data.X.shape[1] + 1,):
        inputs = read(False)
    p, shape = inputs.data.X.shape[1], inputs.data.y.shape
    if coef.shape not in ((p,), (*shape[1:], p)):
        raise ValueError(
            f"coef has shape {coef.shape}, but X has {p} columns and y has shape {shape}"
        )
    inputs = inputs._replace(data=_with_intercept(inputs.data, intercept))
    return inputs.for_each_response(evaluated)
