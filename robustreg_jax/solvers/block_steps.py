"""Block descent from one start: Algorithm 1 of Liu, Chi and Lange (2023), with Newton's moves.

A step has three parts.

1. A damped Newton *move* changes all unknowns at once, within the present active set.
2. A prox in the diagonal metric of the loss's majorizer makes the coefficients feasible again, and
   may change the active set. With the identity design it is the majorizer's exact minimum. With a
   matrix the diagonal is multiplied by an *inflation*, which grows until it majorizes.
3. For L2E, a modified Newton step on log τ follows.

A move may leave the feasible set, so it is judged only after the prox, and the whole step is undone
if the objective has risen. `reference/block_methods` has the papers' schemes without such moves.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..backend.arrays import Coefs, Count, Flag, Rows, Scalar, Vector
from ..backend.control_flow import select, while_loop
from ..linalg.arithmetic import divide, epsilon
from ..linalg.iterative import LineStep, find_root, search_lengths, split_conjugate_gradients
from ..losses import Differentiable, ScaleLoss
from .block_iterate import (
    BlockIterate,
    BlockProblem,
    BlockStart,
    blank_point,
    certified_iterate,
    objective_change,
    scale_loss_rounding,
    total_error,
)
from .loop import Limits


class BlockMove(NamedTuple):
    """A change in all unknowns."""

    coef: Coefs
    intercept: Scalar
    log_precision: Scalar


class MovePlan(NamedTuple):
    """How the next step begins."""

    damping: Scalar
    """At 0 a move minimizes the objective's quadratic model, and at 1 the majorizer."""
    moves: Flag
    """Whether there is a move at all, or only the prox."""
    searches: Flag
    """Whether a line search shortens the move."""


class BlockState(NamedTuple):
    """The state of a descent."""

    here: BlockIterate
    inflation: Scalar
    plan: MovePlan
    steps: Count
    """The first step only makes the start feasible, so the count starts at −1."""
    idle: Count
    """The number of steps since the last one that made progress."""
    least_error: Scalar
    running: Flag


class BlockSteps(eqx.Module):
    """The steps of `BlockDescent("newton")`, and their constants."""

    patience: int = 40
    """A descent ends after this many steps without progress."""
    progress: float = 0.9
    """A step makes progress if it lowers the objective, or the error to this part of its least."""
    leeway: float = 1.1
    """On a convex problem, a move whose gain is lost in rounding may raise the error this much."""
    restart_steps: int = 1000
    """One of several restarts takes at most this many steps, to leave the others their turn."""
    shift: float = 1e-3
    """At a damping of 1 this part of the metric is added to the Hessian, to keep it definite."""
    damping_growth: float = 4.0
    """The damping grows by this factor after a failed move, and falls at least as fast below 1."""
    fastest_damping_fall: float = 0.03
    """A successful move squares a small damping, but multiplies it by no less than this."""
    damping_after_failure: float = 0.05
    """A failed move leaves at least this damping, unless a line search is yet to be tried."""
    least_damping: float = 1e3
    """The damping is at least this many times ε, below which conjugate gradients break down."""
    most_damping: float = 64.0
    """The damping is at most this. Beyond 1 it only shortens the move."""
    cg_rtol: tuple[float, float] = 0.02, 0.2
    """A move is solved to the present error, within these limits. More digits save no steps."""
    cg_steps: int = 100
    """A move takes at most this many steps of conjugate gradients."""
    longest_precision_move: float = 0.2
    """A longer move in log τ, as a nearly singular Hessian gives, would leave the basin."""
    length_rtol: float = 1e-3
    """The line search of a move finds its length to this relative error."""
    scale_trials: int = 12
    """A step on log τ tries at most this many lengths."""

    def newton_move(self, task: BlockProblem, state: BlockState) -> BlockMove:
        """Solve the damped Newton system by conjugate gradients, if the plan has a move.

        The preconditioner is the Jacobian of the prox, which keeps the move on the active set and
        holds the penalty's curvature, however large that is. The vector of unknowns holds the
        coefficients, the intercept for columns centred in the metric, and η = log τ.
        """
        here, damping, design, problem = state.here, state.plan.damping, task.design, task.problem
        (at, metric, correlation, mean_score), precision = here.slopes, here.precision
        exactness, diagonal = jnp.maximum(1 - damping, 0), metric.diagonal
        hessian = problem.loss_as(Differentiable).hessian(here.residual, at)
        coupling = exactness * design.share * at.score * precision.score_growth
        # The metric raises the entries with no weight. In a convex problem those may have a long
        # way to follow the others, so they are released as the damping falls.
        added = metric.raised * (1 - exactness if problem.convex else 1)
        added += self.shift * damping * jnp.maximum(damping, 1) * diagonal
        projector = problem.penalty.projector()
        point = here.active.coef + here.subgradient / diagonal
        _, jacobian = jax.linearize(
            lambda z: projector.on_active_set(here.active, z, diagonal)[0], point
        )

        def precondition(rhs: Vector) -> tuple[Vector, Vector]:
            coef = jacobian(rhs[:-2] / diagonal)
            others = rhs[-2:] / jnp.stack([metric.mass, precision.safe_second])
            tangential = problem.penalty.tangential(rhs[:-2], coef, diagonal)
            return jnp.append(coef, others), jnp.append(tangential, rhs[-2:])

        def intercept_of(move: Vector) -> Scalar:
            return move[-2] - jnp.sum(metric.mean * move[:-2])

        def remainder(move: Vector) -> Vector:
            """Multiply by the damped Hessian less the preconditioner's matrix."""
            coef, intercept, eta = move[:-2], move[-2], move[-1]
            fitted = design.times(coef) + intercept_of(move)
            safe = at.safe_curvature * fitted
            rows = design.share * (safe + exactness * (hessian(fitted) - safe)) - coupling * eta
            in_intercept, in_eta = jnp.sum(jnp.stack([rows, -coupling * fitted]), axis=1)
            in_intercept *= float(problem.intercept)
            of_loss = design.correlate(rows) - metric.mean * in_intercept
            in_coef = of_loss + (added - diagonal) * coef
            in_eta += exactness * (precision.second - precision.safe_second) * eta
            return jnp.append(in_coef, jnp.stack([in_intercept - metric.mass * intercept, in_eta]))

        rhs = jnp.append(correlation, jnp.stack([mean_score, -precision.first]))
        rhs = jnp.where(state.plan.moves & state.running, rhs, 0)
        rtol = jnp.clip(here.error, *self.cg_rtol)
        move = split_conjugate_gradients(remainder, precondition, rhs, rtol, self.cg_steps).solution
        move = jnp.where(jnp.all(jnp.isfinite(move)), move, 0)
        move /= jnp.maximum(jnp.abs(move[-1]) / self.longest_precision_move, 1)
        return BlockMove(move[:-2], intercept_of(move), move[-1])

    def move(self, task: BlockProblem, state: BlockState) -> BlockMove:
        """Make the move that the plan asks for.

        A line search, which only a convex problem has, goes as far as the loss plus the linearized
        penalty falls, and no further than the active set keeps its signs.
        """
        move, here = self.newton_move(task, state), state.here
        if not task.problem.convex:
            return move
        (at, metric, correlation, mean_score) = here.slopes
        live = state.plan.searches & state.running
        fitted = task.design.times(move.coef) + move.intercept
        mean_fitted = move.intercept + jnp.sum(metric.mean * move.coef)
        first_slope = -jnp.sum(correlation * move.coef) - mean_score * mean_fitted

        def slope_at(length: Scalar) -> tuple[Scalar, Scalar]:
            score = task.expand(here.residual - length * fitted, here.scale).score
            growth = jnp.sum(task.design.share * (at.score - score) * fitted)
            return first_slope + growth, 0 * length

        most = jnp.where(live, task.problem.penalty.reach(here.active.coef, move.coef), 1)
        length = find_root(slope_at, most, (0, most), 0, live, self.length_rtol)
        # Rounding up passes a kink at the minimum, so that the next Hessian sees it.
        length = jnp.minimum(length * (1 + self.length_rtol), most)
        return BlockMove(*(length * part for part in move))

    def scale_step(self, task: BlockProblem, residual: Rows, scale: Scalar, live: Flag) -> Scalar:
        """Take one modified Newton step on log τ, shortened until Armijo's rule holds."""
        loss, share = task.problem.loss_as(ScaleLoss), task.design.share
        first, _, safe_second, _ = task.precision_slopes(residual, scale)
        before = loss.at_scale(residual, share, scale) + scale_loss_rounding(scale)

        def attempt(length: Scalar) -> tuple[Scalar, Scalar]:
            new = loss.bounded(scale * jnp.exp(length * first / safe_second))
            decrease = before - loss.at_scale(residual, share, new)
            return new, divide(decrease, jnp.abs(first * jnp.log(new / scale)), 1.0)

        untried = LineStep(length=0 * scale, point=scale, gain=0 * scale, trials=jnp.int32(0))
        step = search_lengths(attempt, untried, live, self.scale_trials)
        return jnp.where(step.accepted, step.point, scale)

    def next_scale(
        self, task: BlockProblem, state: BlockState, residual: Rows, scale: Scalar, limits: Limits
    ) -> Scalar:
        """Give L2E's scale its turn after a prox."""
        return self.scale_step(task, residual, scale, limits.live)

    def prox_metric(self, task: BlockProblem, diagonal: Coefs) -> Coefs:
        """Choose the metric of the prox, before its inflation, from the majorizer's diagonal."""
        return diagonal

    def _trial(
        self, task: BlockProblem, state: BlockState, limits: Limits
    ) -> tuple[BlockIterate, Scalar]:
        """Return the point after one step, and the inflation that majorizes along its prox."""
        here, design, loss = state.here, task.design, task.problem.loss
        move = self.move(task, state)
        coef, intercept = here.active.coef + move.coef, here.intercept + move.intercept
        scale = here.scale * jnp.exp(-move.log_precision)
        scale = loss.bounded(scale) if isinstance(loss, ScaleLoss) else scale
        at, metric, correlation, mean_score = task.slopes(task.residual(coef, intercept), scale)
        inflated = state.inflation * self.prox_metric(task, metric.diagonal)
        point = coef + correlation / inflated
        projector = task.problem.penalty.projector()
        active = projector.project(point, inflated, here.active, state.running)
        change = active.coef - coef
        mean_change = jnp.sum(metric.mean * change)
        # An inflation beyond the safe one shows that the intercept's curvature is too low as well.
        excess = jnp.maximum(state.inflation / _safe_inflation(task), 1)
        intercept += mean_score / (excess * metric.mass) - mean_change
        residual, needed = task.residual(active.coef, intercept), jnp.ones_like(scale)
        if not design.X.identity:
            fitted = design.times(change) - mean_change
            curvature = jnp.sum(design.share * at.safe_curvature * fitted * fitted)
            needed = divide(curvature, jnp.sum(metric.diagonal * change * change))
        if isinstance(loss, ScaleLoss):
            live = state.running & task.free_scale & (state.steps >= 0)
            scale = self.next_scale(task, state, residual, scale, limits._replace(live=live))
        new, subgradient = BlockStart(active, intercept, scale), inflated * (point - active.coef)
        return certified_iterate(task, new, residual, subgradient, inflated), needed

    def takes_tie(self, task: BlockProblem, state: BlockState, error: Scalar) -> Flag | bool:
        """Decide on a step whose change in the objective is lost in rounding.

        A plain prox and a searched move are descents by construction. Any other move must show
        its worth in the error, with some leeway for the nearly flat directions of a convex problem.
        """
        leeway = self.leeway if task.problem.convex else 1
        sure_descent = ~state.plan.moves | state.plan.searches
        return sure_descent | (error < leeway * total_error(task, state.here))

    def next_plan(self, task: BlockProblem, plan: MovePlan, taken: Flag) -> MovePlan:
        """Adapt the damping as Levenberg and Marquardt do, and choose the next kind of step.

        - A step that was taken is followed by a move. If it had a whole move, the damping falls.
        - A failed move on a convex problem is tried once more, with a line search.
        - Any other failed move is tried with more damping, until that was the majorizer's. Then a
          plain prox follows.
        """
        damping, failed = plan.damping, plan.moves & ~taken
        searches = failed & ~plan.searches & task.problem.convex
        damps_more = failed & (damping < 1)
        fall = jnp.clip(damping, self.fastest_damping_fall, 1 / self.damping_growth)
        lowered = damping * jnp.where(damping > 1, 0.5, fall)
        least = jnp.where(searches, 0, self.damping_after_failure).astype(damping.dtype)
        raised = jnp.clip(self.damping_growth * damping, least, self.most_damping)
        whole_move_taken = plan.moves & taken & ~plan.searches
        damping = jnp.where(failed, raised, jnp.where(whole_move_taken, lowered, damping))
        damping = jnp.maximum(damping, self.least_damping * epsilon(damping))
        return MovePlan(damping=damping, moves=taken | searches | damps_more, searches=searches)

    def descend(self, task: BlockProblem, start: BlockStart, limits: Limits) -> BlockState:
        """Step until total_error ≤ tol, the scale collapses, or steps stop making progress."""

        def step(state: BlockState) -> BlockState:
            new, needed = self._trial(task, state, limits)
            change, error = objective_change(task, state.here, new), total_error(task, new)
            noise = new.noise + state.here.noise
            lower, tie = change < -noise, (change <= noise) & self.takes_tie(task, state, error)
            taken = (state.steps < 0) | ((lower | tie) & ~jnp.isnan(error))
            # Only a plain prox that fails shows that the metric does not majorize.
            inflation = state.inflation * jnp.where(taken | state.plan.moves, 0.5, 2)
            needed = jnp.clip(jnp.nan_to_num(needed), 1, _safe_inflation(task))
            progresses = taken & (lower | (error < self.progress * state.least_error))
            here, idle = select(taken, new, state.here), jnp.where(progresses, 0, state.idle + 1)
            unfinished = (total_error(task, here) > limits.tol) & ~here.collapsed
            return BlockState(
                here=here,
                inflation=jnp.maximum(inflation, needed),
                plan=self.next_plan(task, state.plan, taken),
                steps=state.steps + 1,
                idle=idle,
                least_error=jnp.minimum(jnp.where(progresses, error, jnp.inf), state.least_error),
                running=unfinished & (idle < self.patience) & (state.steps + 1 < limits.steps),
            )

        one, no = jnp.ones_like(start.scale), jnp.bool_(False)
        first = BlockState(
            here=blank_point(task, start),
            inflation=one * _safe_inflation(task),
            plan=MovePlan(damping=one, moves=no, searches=no),
            steps=jnp.int32(-1),
            idle=jnp.int32(0),
            least_error=one * (jnp.inf if task.problem.convex else 1),
            running=limits.live,
        )
        return while_loop(lambda state: state.running, step, first)


def _safe_inflation(task: BlockProblem) -> Any:
    """Return the trace of the columns' correlation matrix, which bounds its eigenvalues."""
    return 1 if task.design.X.identity else task.problem.given_shape[1]
