"""`minimize` runs a solver, and this module says how a `vmap` of it runs.

- Many small problems take `SmallNewton` or `InteriorPoint`. Those have no inner loop, so the lanes
  do not wait for each other. The few problems that they leave go to the solver itself.
- Lanes that share a wide X share each pass over it, as one matrix product. In between only those
  that have not finished work on their working sets: one by one on a CPU, and elsewhere in blocks.
- Any others run in turn on a CPU, and elsewhere all at once. So they do on a mesh, where only a
  plain batch lets the compiler spread the lanes.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.arrays import Coefs, Count, Flag, Rows, Scalar, Vector
from ..backend.control_flow import Lanes, in_live_lanes, select, while_loop, with_batch_rule
from ..backend.devices import by_platform, shared_mesh
from ..data.design import Dense, deviation
from ..linalg.arithmetic import epsilon, or_one, rounding
from ..linalg.sums import dot
from ..losses import CAP, Pinball, capped_mean
from ..problem.linear import Iterate, Outcome, Problem, Start, Status, centre
from .certificate import PrimalDual, relative_error
from .free_columns import checked_on_free_columns
from .loop import Limits, SmallSolver, Solver, Task, blank_iterate, run
from .newton_steps import SmoothObjective, first_position
from .working_set import WORKING_SET_SIZES

_LEAST_SMALL_LANES = 64  # Fewer would not repay the compiling of a second method.
_SMALL_BLOCK = 256  # On a CPU so many small problems stay in the cache.
_WIDE = 2**20  # On a CPU, sharing the passes over X gains from this many entries.
_LEAST_SHARING = 4  # It gains from this many lanes.
_MOST_SHARING = 64  # With more, a product is no quicker for each lane.
_BLOCKS, _LEAST_BLOCK = 4, 16  # Blocks run in sequence, so an accelerator gets few and large ones.


def _after_check(task: Task, outcome: Outcome) -> Outcome:
    if task.limits.is_candidate is not None:
        return outcome
    return checked_on_free_columns(task.problem, outcome, task.limits.tol)


@jax.jit
def _checked(task: Task) -> Outcome:
    return _after_check(task, run(task))


def _at_once(task: Task, lane_block: int | None = None) -> Outcome:
    problem = replace(task.problem.in_batch(), lane_block=lane_block)
    return _checked(task._replace(problem=problem))


def _sharing_passes(lanes: Lanes[Task]) -> Outcome:
    def one(task: Task) -> Outcome:
        task = task._replace(problem=replace(task.problem, lane_block=1))
        return in_live_lanes(jnp.bool_(True), partial(_after_check, task, run(task)), 1)

    return lanes.at_once(one, _MOST_SHARING)


def _small_first(lanes: Lanes[Task], method: SmallSolver, block: int | None) -> Outcome:
    outcome = lanes.at_once(lambda task: method(*task[1:]), block)
    left = outcome.status != Status.converged.value
    if block is None:
        return lanes.where(left, _at_once, max(lanes.size // _BLOCKS, _LEAST_BLOCK), outcome)
    return lanes.where(left, _minimize, 1, outcome)


def _in_batch(lanes: Lanes[Task]) -> Outcome:
    if shared_mesh(lanes) is not None:
        return lanes.at_once(_at_once)
    solver, problem, *_ = lanes.one(0)
    if lanes.size >= _LEAST_SMALL_LANES and (method := solver.delegate().for_small_lanes(problem)):
        small = partial(_small_first, lanes, method)
        return by_platform(cpu=partial(small, _SMALL_BLOCK), default=partial(small, None))
    one_x = not jax.tree.leaves(lanes.batched.problem.X)
    wide = len(problem.y) * problem.width >= _WIDE and problem.width > WORKING_SET_SIZES[2]
    shares = solver.shares_passes and one_x and wide and lanes.size >= _LEAST_SHARING
    block = max(-(-lanes.size // _BLOCKS), _LEAST_BLOCK)
    block = block if solver.shares_passes and block < lanes.size else None
    return by_platform(
        cpu=lambda: _sharing_passes(lanes) if shares else lanes.in_turn(_minimize),
        default=lambda: lanes.at_once(partial(_at_once, lane_block=block)),
    )


_minimize = with_batch_rule(_checked, _in_batch)


def minimize(
    solver: Solver[Any, Any], problem: Problem, start: Start | None, limits: Limits
) -> Outcome:
    """Run a solver. `limits.live` says whether the input is valid. Nothing is differentiated."""
    return _minimize(lax.stop_gradient(Task(solver, problem, start, limits)))


def _small_outcome(best: Iterate, least_pivot: Scalar, tol: Scalar, steps: Count) -> Outcome:
    """Leave a lane with nearly collinear columns to the solver, which checks for those."""
    sound = (best.error <= tol) & (least_pivot > epsilon(tol) ** 0.5)
    return Outcome(best, jnp.where(sound, jnp.int32(Status.converged), Status.stalled.value), steps)


def _is_small(problem: Problem, most: tuple[int, int]) -> bool:
    """Whether it is convex, has no groups or bounds, and has at most so many rows and columns."""
    small = len(problem.y) <= most[0] and problem.width <= most[1]
    return small and problem.convex and problem.geometry.plain


def _eliminated(upper: list[list[Scalar]], rhs: list[Scalar]) -> tuple[Vector, Scalar]:
    """Solve with a symmetric matrix, and give the least ratio of a pivot to its diagonal entry."""
    rows = [[*row, last] for row, last in zip(upper, rhs, strict=True)]
    for a, row in enumerate(rows):
        for b in range(1, len(rows) - a):
            part = row[b] / row[0]
            rows[a + b] = [x - part * y for x, y in zip(rows[a + b], row[b:], strict=True)]
    solution: list[Scalar] = []
    for pivot, *others, last in reversed(rows):
        solution.insert(0, (last - sum(map(jnp.multiply, others, solution))) / pivot)
    kept = [row[0] / given[0] for row, given in zip(rows, upper, strict=True)]
    return jnp.stack(solution), jnp.min(jnp.stack(kept))


class _Iteration(NamedTuple):
    best: Iterate
    vector: Vector
    """These are the coefficients of `best` and its centred intercept."""
    trial: Vector
    damping: Scalar
    least_pivot: Scalar
    steps: Count
    running: Flag


class SmallNewton(NamedTuple):
    """Newton's method for a smooth loss. A step stays in one orthant, and is undone if it rises.

    The Gram matrix and its elimination are written out entry by entry. Under `vmap` each entry is
    then a vector over the lanes, where a factorization would be one library call for each lane.
    """

    max_shape: tuple[int, int] = 512, 8
    """The program grows with the cube of the columns, so a larger X is left to the solver."""
    max_steps: int = 30
    """So is a lane that needs more steps."""
    damping_rate: float = 0.05
    """The damping falls by this at each step, and starts again from 1 after one that failed."""
    last_move: float = 0.01
    """A lane of labels or counts is left to the solver if the next step moves a fit so far."""

    def offer(self, problem: Problem) -> SmallSolver | None:
        """Return the method, if it suits the problem."""
        return self.solve if _is_small(problem, self.max_shape) else None

    def solve(self, problem: Problem, start: Start | None, limits: Limits) -> Outcome:
        """Solve one lane, or report it as stalled."""
        data, share, X = centre(problem), problem.share, problem.X.dense
        objective, origin = SmoothObjective.of(problem, data.spread), data.design.origin
        columns = jnp.where(share[None] > 0, X.T - origin[:, None], 0 * X.T)
        norm = Dense(columns.T).norms(jnp.zeros_like(origin), share, problem.centred)
        columns = jnp.concatenate([columns, jnp.sign(share)[None]])
        varies, size = jnp.append(norm > 0, problem.intercept), range(len(columns))
        thresholds = jnp.pad(objective.tangent, (0, 1))
        ridge = jnp.pad(jnp.broadcast_to(problem.separable.ridge, origin.shape), (0, 1))

        def newton_step(vector: Vector, gradient: Vector, mass: Rows) -> tuple[Vector, Scalar]:
            sign = jnp.where(vector == 0, -jnp.sign(gradient), jnp.sign(vector))
            free = varies & ((vector != 0) | (jnp.abs(gradient) >= thresholds))

            def entry(a: int, b: int) -> Scalar:
                product = jnp.sum(mass * columns[a] * columns[b]) + float(a == b) * ridge[a]
                return jnp.where(free[a] & free[b], product, float(a == b))

            rhs = list(jnp.where(free, -gradient - thresholds * sign, 0))
            move, pivot = _eliminated([[entry(a, b) for b in size[a:]] for a in size], rhs)
            crosses = ((vector + move) * sign < 0) & (thresholds > 0)
            return jnp.where(crosses, 0, vector + move), pivot

        def correlate(rows: Rows) -> Coefs:
            return jnp.sum(columns[:-1] * rows[None], axis=1)

        def iterate(state: _Iteration) -> _Iteration:
            trial, coef = state.trial, state.trial[:-1]
            residual = data.y - sum(trial[a] * column for a, column in enumerate(columns))
            at = objective.expand(residual)
            pair, error = objective.examine(coef, residual, at, correlate, norm)
            intercept = data.intercept(coef) + trial[-1]
            new = pair.iterate(problem, intercept, residual, error.total, data.spread)
            decrease = state.best.objective - new.objective
            taken = decrease >= -rounding(new.objective)
            done = taken & ~objective.is_unfinished(pair, error, decrease, limits.tol / 2)
            damping = jnp.where(taken, state.damping * self.damping_rate, 1 / self.damping_rate)
            assert pair.scores is not None
            gradient = ridge * trial - jnp.append(pair.correlation, pair.scores.mean)
            mass = share * (at.curvature + damping * (at.safe_curvature - at.curvature))
            following, pivot = newton_step(trial, gradient, mass)
            best, vector = select(taken, (new, trial), (state.best, state.vector))
            running = ~done & (state.steps < jnp.minimum(limits.steps, self.max_steps))
            if not problem.loss.has_units:  # Without a minimum the steps stay long.
                change = sum((following - trial)[a] * column for a, column in enumerate(columns))
                pivot = jnp.where(jnp.max(jnp.abs(change)) < self.last_move, pivot, 0)
            trial, pivot = jnp.where(taken, following, vector), jnp.where(done, pivot, 0)
            return _Iteration(best, vector, trial, damping, pivot, state.steps + 1, running)

        coef, intercept, damping, _ = first_position(problem, data, start, 1 / self.damping_rate)
        first = jnp.where(varies, jnp.append(coef, intercept), 0)
        blank = blank_iterate(problem, jnp.inf)
        state = _Iteration(blank, first, first, damping, 0 * damping, jnp.int32(0), limits.live)
        end = while_loop(lambda state: state.running, iterate, state)
        return _small_outcome(end.best, end.least_pivot, limits.tol, end.steps - 1)


class _Interior(NamedTuple):
    """This is a point or a move. The residuals are `above` less `below`."""

    vector: Vector
    """These are the coefficients and the centred intercept."""
    part: Rows
    """Each score lies at this part of the way between the two slopes of the loss."""
    below: Rows
    above: Rows

    def gap(self, share: Rows) -> Scalar:
        return jnp.sum(share * (self.part * self.below + (1 - self.part) * self.above))


class InteriorPoint(NamedTuple):
    """The predictor-corrector method of Mehrotra (1992), for a quantile fit with no penalty.

    Every lane takes about the same dozen steps. A lane with a penalty is left unsolved.
    """

    max_shape: tuple[int, int] = 2048, 16
    """The method holds the products of all pairs of columns, so it takes no larger X."""
    max_steps: int = 30
    """So is a lane that needs more steps."""
    margin: float = 10
    """The gap is measured by the loss at the start, which may be this many times the last."""
    to_boundary: float = 0.9995
    """A step goes at most this part of the way to the boundary."""

    def offer(self, problem: Problem) -> SmallSolver | None:
        """Return the method, if it suits the problem."""
        suited = isinstance(problem.loss, Pinball) and _is_small(problem, self.max_shape)
        return self.solve if suited else None

    def _moved(self, point: _Interior, move: _Interior, present: Bool[Array, " n"]) -> _Interior:
        """Go as far along the move as stays inside, which may differ for the scores."""
        in_scores = jnp.maximum(-move.part / point.part, move.part / (1 - point.part))
        in_residuals = jnp.maximum(-move.below / point.below, -move.above / point.above)
        dual, primal = (
            self.to_boundary / jnp.maximum(jnp.max(jnp.where(present, rate, 0)), self.to_boundary)
            for rate in (in_scores, in_residuals)
        )
        lengths = _Interior(primal, *(jnp.where(present, t, 0) for t in (dual, primal, primal)))
        return jax.tree.map(lambda x, t, d: x + t * d, point, lengths, move)

    def solve(self, problem: Problem, start: Start | None, limits: Limits) -> Outcome:
        """Solve one lane, or report it as stalled."""
        loss, share, X = problem.loss_as(Pinball), problem.share, problem.X.dense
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
            point, steps, (_, part, below, above) = state[0], state[1] + 1, state[0]
            give = 1 / (above / (1 - part) + below / part)
            factor = factored(share * give), True

            def towards(lower: Rows, upper: Rows) -> _Interior:
                """Return the Newton move that changes the two complementary products so much."""
                force = lower / part - upper / (1 - part)
                rhs = dot(share * (give * force + part - middle), A)
                vector = jax.scipy.linalg.cho_solve(factor, rhs)
                move = give * (force - dot(A, vector))
                sides = (lower - below * move) / part, (upper + above * move) / (1 - part)
                return _Interior(vector, move, *sides)

            lower, upper, gap = -part * below, -(1 - part) * above, point.gap(share)
            guess = towards(lower, upper)
            aim = gap / 2 * (self._moved(point, guess, present).gap(share) / gap) ** 3
            lower, upper = lower - guess.part * guess.below, upper + guess.part * guess.above
            point = self._moved(point, towards(lower + aim, upper + aim), present)
            has_steps = steps < jnp.minimum(limits.steps, self.max_steps)
            return point, steps, (point.gap(share) > goal) & has_steps

        coef = jnp.zeros_like(origin) if start is None else start.coef
        residual = jnp.where(present, data.y - dot(A[:, :-1], coef), 0)
        intercept = jnp.sum(share * jnp.clip(residual, -CAP * data.spread, CAP * data.spread))
        residual = jnp.where(present, residual - intercept * float(problem.intercept), 0)
        typical = or_one(capped_mean(residual, share, data.spread))
        goal = limits.tol * typical * middle * (1 - middle) / self.margin
        sides = (jnp.maximum(side, 0) + typical / 2 for side in (-residual, residual))
        first = _Interior(jnp.append(coef, intercept), jnp.full_like(share, middle), *sides)
        unpenalized = jnp.all(problem.separable.factor * problem.separable.lam == 0)
        live = limits.live & unpenalized & (limits.steps > 0)
        end, steps, _ = while_loop(lambda state: state[2], step, (first, jnp.int32(0), live))

        coef, score = end.vector[:-1], jnp.where(present, low + (high - low) * end.part, 0)
        X, root = A[:, :-1], factored(share)
        residual = jnp.where(present, data.y - dot(X, coef), 0)
        fit = loss.fit(residual, score, problem.weights, data.spread)
        norm = deviation(dot(share, X), dot(share, X * X), problem.centred)
        pair = PrimalDual(coef, score, fit, dot(share * score, X), norm, jnp.zeros_like(coef))
        error = relative_error(problem, data.spread, pair).total
        intercept = data.y_origin - jnp.sum(origin * coef)
        best = pair.iterate(problem, intercept, residual, error, typical)
        pivots = jnp.diagonal(root) ** 2 / jnp.sum(root * root, axis=1)
        return _small_outcome(best, jnp.where(live, jnp.min(pivots), 0), limits.tol, steps)
