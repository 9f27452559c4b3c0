"""The least λ at which every penalized coefficient is zero.

It is the largest gradient of the loss at the null model, relative to the penalty's slope. If that
model has to be fitted, or the loss has a kink there, solves are needed to find it. With a loss that
is not convex, `solve` may find a better model while the null one is stationary.
"""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..backend import StoredProgram
from ..backend.arrays import Count, Flag, Rows, Scalar, is_traced, on_host
from ..backend.control_flow import while_loop
from ..call import Call, Options, Settings, checked_penalty, is_valid, prepare
from ..entry import Inputs, read_inputs
from ..linalg.arithmetic import epsilon
from ..linalg.sorting import argsort
from ..losses import ROWWISE, Loss, PolyhedralLoss
from ..penalties import L1, Penalty, TrendFilter
from ..problem.hyperparameters import problem_with, unit_thresholds, with_strength
from ..problem.linear import Problem, Status, as_ended, centre, located, normalized
from ..results.solution import Solution
from ..solve import compiled_solve
from ..solvers import Solver

_RESOLUTION = 1e-3
"""A search at a kink ends within this part of its first upper bound."""
_STRIDE = 3  # Each step down is this many times the way so far: the answer is usually near the top.
_CLOSE = 1.02
"""With a bounded loss each try is a search of its own, so a bracket of this ratio is enough."""
_MARGIN = 4
"""The null model's gradient is raised by so many tolerances."""
_LASSO = L1()


class Largest(NamedTuple):
    """λ_max for `l1_ratio=1`, and the status of the null model's solve."""

    lam: Scalar
    status: Count


class _Bracket(NamedTuple):
    """The state of the search: λ_max lies between `low` and `high`."""

    low: Scalar
    high: Scalar
    trial: Scalar
    """The next solve is at this λ. Infinity stands for the null model."""
    bound: Scalar
    """It is the gradient before anything is fitted or, going down, that of the null model."""
    kinked: Flag
    lam: Scalar
    """It is the answer so far."""
    status: Count
    running: Flag


_Search: TypeAlias = tuple[_Bracket, dict[str, Array]]
"""A bracket, and the numbers of the penalty for the next solve."""


def _at_kink(problem: Problem) -> Flag:
    """Whether a polyhedral loss has several subgradients where all coefficients are zero."""
    y, present = problem.y, problem.weights > 0
    if not problem.residual_loss.shift_invariant:
        return jnp.any(present & (y == 0))
    ordered = jnp.where(present, y, jnp.inf)
    ordered = ordered[argsort(ordered)]
    return jnp.any((ordered[1:] == ordered[:-1]) & jnp.isfinite(ordered[1:]))


def gradient_bound(problem: Problem, score: Rows) -> Scalar:
    """Return the λ at which this score certifies zeros. It is NaN if X is not finite."""
    correlation = centre(problem).design.correlate(problem.share * score)
    return problem.penalty.lambda_max(correlation)


def _goes_upwards(problem: Problem) -> bool:
    return problem.loss.rugged or isinstance(problem.loss, ROWWISE)


def _trial_values(problem: Problem, bracket: _Bracket) -> dict[str, Array]:
    """Return the numbers of the penalty for the next solve. The first is of the null model."""
    values = problem.penalty.trial_values(bracket.trial, bracket.bound)
    return {f"penalty.{name}": value for name, value in values.items()}


def _upwards(
    problem: Problem, last: _Bracket, empty: Flag, gradient: Scalar, tol: Scalar
) -> _Bracket:
    """If `solve` leaves the null model where it is stationary, bracket a larger λ.

    The null model's gradient can be almost zero, as when it gives up on the smaller class. So the
    search jumps to `bound`.
    """
    null, convex = jnp.isinf(last.trial), problem.loss.convex
    # The error of the null model's solve must not let a variable in.
    least = epsilon(tol) * last.bound * float(not convex)
    gradient = jnp.maximum(gradient * (1 + _MARGIN * tol), least)
    low = jnp.where(null, gradient, jnp.where(empty, last.low, last.trial))
    high = jnp.where(null | ~empty, last.high, last.trial)
    trial = jnp.where(jnp.isinf(high), jnp.maximum(2 * low, last.bound), low**0.5 * high**0.5)
    return last._replace(
        low=low,
        high=high,
        trial=jnp.where(null, low, trial),
        lam=jnp.where(jnp.isinf(high), low, high),
        running=(high > _CLOSE * low) & (low > 0) & (not convex),
    )


def _below(low: Scalar, high: Scalar, top: Scalar) -> Scalar:
    return jnp.maximum((low + high) / 2, high - _RESOLUTION * top - _STRIDE * (top - high))


def _downwards(
    problem: Problem, last: _Bracket, empty: Flag, gradient: Scalar, tol: Scalar
) -> _Bracket:
    """At a kink, bisect below the null model's gradient."""
    null = jnp.isinf(last.trial)
    top = jnp.where(null, gradient, last.bound)
    high = jnp.where(null, top, jnp.where(empty, last.trial, last.high))
    low = jnp.where(null | empty, last.low, last.trial)
    # A solve cannot tell zero from nonzero right at a bound that is itself the result of a solve.
    margin = jnp.where(last.kinked, 1 + _RESOLUTION, 1 + jnp.sqrt(tol))
    return last._replace(
        low=low,
        high=high,
        trial=_below(low, high, top),
        bound=top,
        lam=jnp.where(null | empty, margin * high, last.lam),
        running=last.kinked & (high - low > 1.5 * _RESOLUTION * top),
    )


@StoredProgram
def _first(problem: Problem, settings: Settings) -> _Search:
    valid, problem = is_valid(problem, settings), normalized(problem)
    slopes = unit_thresholds(problem)
    bound = gradient_bound(problem, problem.residual_loss.score(centre(problem).y, problem.weights))
    bound = jnp.where(valid, bound, jnp.nan)
    status = jnp.where(jnp.isnan(bound), Status.invalid_input.value, jnp.int32(Status.converged))
    never, running = jnp.full_like(bound, jnp.inf), ~jnp.isnan(bound) & jnp.any(slopes > 0)
    bracket = _Bracket(bound, never, never, bound, jnp.bool_(False), bound, status, running)
    if not _goes_upwards(problem):
        # The null model has to be fitted if it has an intercept, free columns or bounds off zero.
        fitted, kinked = jnp.any(slopes == 0) | problem.needs_intercept, bracket.kinked
        fitted |= problem.structured or jnp.any(problem.separable.null(slopes) != 0)
        if isinstance(problem.loss, PolyhedralLoss):
            kinked = (fitted | _at_kink(problem)) & (problem.loss.dual_curvature == 0)
        bracket = bracket._replace(
            low=0 * bound,
            high=bound,
            trial=jnp.where(fitted, never, _below(0 * bound, bound, bound)),
            kinked=kinked,
            running=running & (fitted | (kinked & (bound > 0))),
        )
    return bracket, _trial_values(problem, bracket)


@StoredProgram
def _narrowed(problem: Problem, tol: Scalar, last: _Bracket, solution: Solution) -> _Search:
    problem, held = normalized(problem), problem.penalty.penalized_part(solution.coef)
    slopes = unit_thresholds(problem)
    empty = ~jnp.any((held != 0) & (slopes > 0))
    gradient = gradient_bound(problem, solution.dual)
    new = (_upwards if _goes_upwards(problem) else _downwards)(problem, last, empty, gradient, tol)
    status = jnp.where(jnp.isinf(last.trial), as_ended(solution.status), last.status)
    new = new._replace(status=jnp.where(jnp.isnan(new.lam), Status.invalid_input.value, status))
    return new, _trial_values(problem, new)


def _may_solve(problem: Problem) -> bool:
    """Whether a solver has to be compiled, as far as the values that are not traced tell."""
    if problem.structured or problem.separable.bounds:
        return True
    kinked = isinstance(problem.loss, PolyhedralLoss)
    known = problem.separable.factor, (problem.y, problem.weights) if kinked else ()
    if is_traced(known):
        return True
    factor, rows = on_host(known)
    if not np.all(factor > 0) or problem.needs_intercept or not problem.loss.convex:
        return True
    present = rows[0][rows[1] > 0] if rows else np.zeros(0)
    if not problem.residual_loss.shift_invariant:
        return not present.all()
    return np.unique(present).size < present.size


def largest_lambda(call: Call) -> Largest:
    """Find λ_max for a prepared call. Outside a trace it runs the program of `solve`."""
    problem, settings = call.problem, call.settings
    if call.traced:
        problem, settings = lax.stop_gradient((problem, settings))
    problem = located(problem)

    def narrow(state: _Search) -> _Search:
        bracket, values = state
        # In a batch, a lane that has ended takes no steps.
        steps = settings.max_steps
        steps = jnp.where(bracket.running, steps, 0) if call.traced else steps
        trial = problem_with(problem, values)
        solution = compiled_solve(trial, settings._replace(max_steps=steps), None)
        return _narrowed(problem, settings.tol, bracket, solution)

    state = _first(problem, settings)
    if not call.traced:
        while on_host(state[0].running):
            state = narrow(state)
    elif _may_solve(problem):
        state = while_loop(lambda state: state[0].running, narrow, state)
    return Largest(state[0].lam, state[0].status)


@StoredProgram
def _for_mix(lam: Scalar, l1_ratio: Scalar) -> Scalar:
    return jnp.where(lam == 0, 0, lam / lax.stop_gradient(l1_ratio))


def lambda_max(
    X: ArrayLike | None,
    y: ArrayLike,
    loss: Loss | str,
    penalty: Penalty | TrendFilter | str = _LASSO,
    *,
    intercept: bool = True,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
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

    Returns:
        That λ, as a scalar. A path starts there.

    Example:
        >>> X, y, truth = rr.datasets.bounded_example(1, outliers=0.1)
        >>> top = rr.lambda_max(X, y, rr.Huber(2.0))
        >>> [bool(rr.solve(X, y, rr.Huber(2.0), rr.L1(k * top)).coef.any()) for k in (1, 0.99)]
        [False, True]
    """

    def largest(inputs: Inputs) -> Scalar:
        call = prepare(inputs, Options(solver, tol, max_steps, key), centres=None)
        lam, status = largest_lambda(call)
        call.report_cells(status, "It fits the null model, so lambda_max is not exact.")
        term = call.problem.penalty
        return _for_mix(lam, term.l1_ratio) if isinstance(term, Penalty) else lam

    inputs = read_inputs(X, y, loss, penalty, weights, offset, intercept, matrix_free=True)
    term = checked_penalty(inputs)
    if term.strength_field != "lam":
        raise ValueError(f"{type(term).__name__} has no lam, and so no largest one")
    return inputs._replace(penalty=with_strength(term)).for_each_response(largest)
