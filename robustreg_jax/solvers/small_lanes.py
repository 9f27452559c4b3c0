"""Methods for one of many small convex problems in a batch. Neither has an inner loop.

The Gram matrix and its elimination are written out entry by entry. Under `vmap` each entry is then
a vector over the lanes, where a product or a factorization would be one library call for each.

Every lane takes about the same dozen steps, and a step has no inner loop. That suits a batch, where
PPMM's lanes would wait for each other. The steps are the predictors and correctors of Mehrotra
(1992). A lane with a penalty is left unsolved.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.arrays import Count, Flag, Rows, Scalar, Vector
from ..backend.control_flow import select, while_loop
from ..data.design import Dense, deviation
from ..linalg.arithmetic import epsilon, or_one
from ..linalg.sums import dot
from ..losses import CAP, Pinball, capped_mean
from ..problem.linear import Iterate, Outcome, Problem, Start, Status, centre
from .certificate import PrimalDual, relative_error
from .loop import Limits, blank_iterate
from .newton_steps import VALUE_ULPS, first_position, is_unfinished, primal_dual, true_objective

_MOST_ROWS, _MOST_COLUMNS = 512, 8
_MOST_STEPS = 30
_DAMPING_RATE = (
    0.05  # It falls by this at each step, and starts again from 1 after one that failed.
)
_MOST_INTERIOR_ROWS, _MOST_INTERIOR_COLUMNS = 2048, 16
_MARGIN = 10  # The loss at the start, which the gap is measured by, may exceed the last by this.
_TO_BOUNDARY = 0.9995  # The part of the way there that a step may go.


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


def suits_interior_point(problem: Problem) -> bool:
    """Whether it is a quantile fit of a small X."""
    small = len(problem.y) <= _MOST_INTERIOR_ROWS and problem.width <= _MOST_INTERIOR_COLUMNS
    return small and problem.convex and problem.geometry.plain and isinstance(problem.loss, Pinball)


class _Interior(NamedTuple):
    """A point, or a move. The residuals are `above` less `below`."""

    vector: Vector
    """The coefficients and the level."""
    part: Rows
    """Where each score lies between the two slopes of the loss, from 0 to 1."""
    below: Rows
    above: Rows

    def moved(self, move: "_Interior", present: Bool[Array, " n"]) -> "_Interior":
        """As far along the move as stays inside, which may differ for the scores."""
        in_scores = jnp.maximum(-move.part / self.part, move.part / (1 - self.part))
        in_residuals = jnp.maximum(-move.below / self.below, -move.above / self.above)
        dual, primal = (
            _TO_BOUNDARY / jnp.maximum(jnp.max(jnp.where(present, own, 0)), _TO_BOUNDARY)
            for own in (in_scores, in_residuals)
        )
        lengths = primal, jnp.where(present, dual, 0), *[jnp.where(present, primal, 0)] * 2
        return _Interior(
            *(own + length * step for own, length, step in zip(self, lengths, move, strict=True))
        )

    def gap(self, share: Rows) -> Scalar:
        return jnp.sum(share * (self.part * self.below + (1 - self.part) * self.above))


def interior_point(problem: Problem, start: Start | None, limits: Limits) -> Outcome:
    """Nearly collinear columns are left unsolved too, for the solver that checks those."""
    loss, share, X = problem.loss_as(Pinball), problem.share, problem.X.whole()
    (low, high), present, data = loss.slopes, share > 0, centre(problem)
    # With an origin that ignores the weights, lanes that share X share these columns too.
    origin = problem.X.robust_origin(jnp.ones(len(X), X.dtype)) * float(problem.centred)
    A = jnp.pad(X - origin[None], ((0, 0), (0, 1)), constant_values=float(problem.intercept))
    products, size = (A[:, :, None] * A[:, None]).reshape(len(A), -1), A.shape[1]
    middle, eye = -low / (high - low), jnp.eye(size, dtype=A.dtype)

    def factored(mass: Rows) -> Float[Array, "k k"]:
        gram = dot(mass, products).reshape(size, size)
        return lax.linalg.cholesky(gram + jnp.where(jnp.diagonal(gram)[None] == 0, eye, 0))

    def step(state: tuple[_Interior, Count, Flag]) -> tuple[_Interior, Count, Flag]:
        point, steps, _ = state
        _, part, below, above = point
        give = 1 / (above / (1 - part) + below / part)
        factor = factored(share * give)

        def towards(lower: Rows, upper: Rows) -> _Interior:
            """The Newton move that changes the two complementary products by so much."""
            force = lower / part - upper / (1 - part)
            vector = jax.scipy.linalg.cho_solve(
                (factor, True), dot(share * (give * force + part - middle), A)
            )
            own = give * (force - dot(A, vector))
            return _Interior(
                vector, own, (lower - below * own) / part, (upper + above * own) / (1 - part)
            )

        lower, upper, gap = -part * below, -(1 - part) * above, point.gap(share)
        first = towards(lower, upper)
        aim = gap / 2 * (point.moved(first, present).gap(share) / gap) ** 3
        second = towards(
            lower + aim - first.part * first.below, upper + aim + first.part * first.above
        )
        point = point.moved(second, present)
        running = (point.gap(share) > goal) & (steps + 1 < jnp.minimum(limits.steps, _MOST_STEPS))
        return point, steps + 1, running

    coef = jnp.zeros_like(origin) if start is None else start.coef
    residual = jnp.where(present, data.y - dot(A[:, :-1], coef), 0)
    level = jnp.sum(share * jnp.clip(residual, -CAP * data.spread, CAP * data.spread))
    residual = jnp.where(present, residual - level * float(problem.intercept), 0)
    typical = or_one(capped_mean(residual, share, data.spread))
    goal = limits.tol * typical * middle * (1 - middle) / _MARGIN
    sides = (jnp.maximum(own, 0) + typical / 2 for own in (-residual, residual))
    first = _Interior(jnp.append(coef, level), jnp.full_like(share, middle), *sides)
    free = jnp.all(problem.separable.factor * problem.separable.lam == 0)
    live = limits.live & free & (limits.steps > 0)
    end, steps, _ = while_loop(lambda state: state[2], step, (first, jnp.int32(0), live))

    coef, score = end.vector[:-1], jnp.where(present, low + (high - low) * end.part, 0)
    residual = jnp.where(present, data.y - dot(A[:, :-1], coef), 0)
    fit = loss.fit(residual, score, problem.weights, data.spread)
    norm = deviation(dot(share, A[:, :-1]), dot(share, A[:, :-1] ** 2), problem.centred)
    pair = PrimalDual(coef, score, fit, dot(share * score, A[:, :-1]), norm, jnp.zeros_like(coef))
    error = relative_error(problem, data.spread, pair).total
    root = factored(share)
    pivots = jnp.diagonal(root) ** 2 / jnp.sum(root * root, axis=1)
    sound = live & (error <= limits.tol) & (jnp.min(pivots) > epsilon(error) ** 0.5)
    best = Iterate(
        coef, data.y_origin - jnp.sum(origin * coef), residual, score, fit.value, error, typical
    )
    return Outcome(best, jnp.where(sound, jnp.int32(Status.converged), Status.stalled.value), steps)
