"""Newton's method for one of many small convex problems, with no working set and no inner loop.

The Gram matrix and its elimination are written out entry by entry. Under `vmap` each entry is then
a vector over the lanes, where a product or a factorization would be one library call for each.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ...backend.control_flow import select, while_loop
from ...backend.types import Count, Flag, Rows, Scalar, Vector
from ...core.design import Dense
from ...core.problem import Iterate, Outcome, Problem, Start, centre
from ...core.solution import Status
from ...linalg.arithmetic import epsilon
from ..certificate import relative_error
from ..loop import Limits, blank_iterate
from .rounds import first_position, true_objective
from .steps import VALUE_ULPS, is_unfinished, primal_dual

_MOST_ROWS, _MOST_COLUMNS = 512, 8
_MOST_STEPS = 30
_DAMPING_RATE = (
    0.05  # It falls by this at each step, and starts again from 1 after one that failed.
)


def is_small(problem: Problem) -> bool:
    """Whether the method suits it."""
    small = len(problem.y) <= _MOST_ROWS and problem.width <= _MOST_COLUMNS
    return small and problem.convex and problem.geometry.plain


def _eliminated(upper: list[list[Scalar]], rhs: list[Scalar]) -> tuple[Vector, Scalar]:
    """The solution for a symmetric matrix, and the least ratio of a pivot to its diagonal entry."""
    rows = [[*row, own] for row, own in zip(upper, rhs, strict=True)]
    for a, row in enumerate(rows):
        for b in range(1, len(rows) - a):
            part = row[b] / row[0]
            rows[a + b] = [
                own - part * entry for own, entry in zip(rows[a + b], row[b:], strict=True)
            ]
    solution: list[Scalar] = []
    for pivot, *others, own in reversed(rows):
        solution.insert(0, (own - sum(map(jnp.multiply, others, solution))) / pivot)
    kept = [row[0] / given[0] for row, given in zip(rows, upper, strict=True)]
    return jnp.stack(solution), jnp.min(jnp.stack(kept))


class _Iteration(NamedTuple):
    best: Iterate
    vector: Vector
    """Its coefficients and its level."""
    trial: Vector
    damping: Scalar
    least_pivot: Scalar
    steps: Count
    running: Flag


def small_newton(problem: Problem, start: Start | None, limits: Limits) -> Outcome:
    """Each step stays within one orthant, and is undone if the objective rises.

    Nearly collinear columns are left unsolved, for the solver that checks those.
    """
    data, objective, share = centre(problem), true_objective(problem), problem.share
    X, origin, eps = problem.X.whole(), data.design.origin, epsilon(share)
    columns = jnp.where(share[None] > 0, X.T - origin[:, None], 0 * X.T)
    norm = Dense(columns.T).norms(jnp.zeros_like(origin), share, problem.centred)
    columns = jnp.concatenate([columns, jnp.where(share > 0, jnp.ones_like(share), 0)[None]])
    varies = jnp.append(norm > 0, problem.intercept)
    thresholds, ridge = (
        jnp.pad(jnp.broadcast_to(own, origin.shape), (0, 1))
        for own in (objective.tangent, problem.separable.ridge)
    )

    def newton_step(vector: Vector, gradient: Vector, mass: Rows) -> tuple[Vector, Scalar]:
        sign = jnp.where(vector == 0, -jnp.sign(gradient), jnp.sign(vector))
        free = varies & ((vector != 0) | (jnp.abs(gradient) >= thresholds))
        size = range(len(vector))
        gram = [
            [
                jnp.where(
                    free[a] & free[b],
                    jnp.sum(mass * columns[a] * columns[b]) + float(a == b) * ridge[a],
                    float(a == b),
                )
                for b in size[a:]
            ]
            for a in size
        ]
        move, pivot = _eliminated(gram, list(jnp.where(free, -gradient - thresholds * sign, 0)))
        moved = vector + move
        return jnp.where((moved * sign < 0) & (thresholds > 0), 0, moved), pivot

    def iterate(state: _Iteration) -> _Iteration:
        trial, coef = state.trial, state.trial[:-1]
        residual = data.y - sum(trial[a] * column for a, column in enumerate(columns))
        at = objective.expand(residual)
        pair = primal_dual(
            problem,
            data.spread,
            objective,
            coef,
            residual,
            at,
            lambda rows: jnp.sum(columns[:-1] * rows[None], axis=1),
            norm,
        )
        error = relative_error(problem, data.spread, pair)
        value = pair.fit.value + problem.separable.value(coef)
        new = Iterate(
            coef,
            data.intercept(coef) + trial[-1],
            residual,
            pair.score,
            value,
            error.total,
            data.spread,
        )
        decrease = state.best.objective - value
        taken = decrease >= -VALUE_ULPS * eps * value
        done = taken & ~is_unfinished(pair, error, decrease, data.spread, limits.tol / 2)
        damping = jnp.where(taken, state.damping * _DAMPING_RATE, 1 / _DAMPING_RATE)
        assert pair.scores is not None
        gradient = ridge * trial - jnp.append(pair.correlation, pair.scores.mean)
        mass = share * (at.curvature + damping * (at.safe_curvature - at.curvature))
        following, pivot = newton_step(trial, gradient, mass)
        best, vector = select(taken, (new, trial), (state.best, state.vector))
        return _Iteration(
            best=best,
            vector=vector,
            trial=jnp.where(taken, following, vector),
            damping=damping,
            least_pivot=jnp.where(done, pivot, 0),
            steps=state.steps + 1,
            running=~done & (state.steps < jnp.minimum(limits.steps, _MOST_STEPS)),
        )

    zero = jnp.zeros_like(data.spread)
    position = first_position(problem, data, start, zero)
    first = jnp.where(varies, jnp.append(position.coef, position.level), 0)
    state = _Iteration(
        blank_iterate(problem, jnp.inf),
        first,
        first,
        zero + 1 / _DAMPING_RATE,
        zero,
        jnp.int32(0),
        limits.live,
    )
    end = while_loop(lambda state: state.running, iterate, state)
    sound = (end.least_pivot > eps**0.5) & (end.best.error <= limits.tol)
    status = jnp.where(sound, jnp.int32(Status.converged), Status.stalled.value)
    return Outcome(end.best, status, end.steps - 1)
