"""Algorithm 1 of Liu, Chi and Lange (2023) from one start, with or without Newton's moves.

A step is a prox in the metric of the majorizer, and then steps on log τ. With the identity design
that prox is the majorizer's exact minimum. Otherwise its metric is stiffened until it majorizes,
and a move on the active set does the rest. That move may leave the feasible set, so it is judged
after the prox that follows it, and undone if the objective has risen. On a convex problem the next
move is then shortened by a line search.
"""

from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from ..backend.arrays import Coefs, Count, Flag, Rows, Scalar, Vector
from ..backend.control_flow import select, while_loop
from ..linalg.arithmetic import divide, epsilon
from ..linalg.iterative import split_conjugate_gradients
from ..losses import Differentiable, ScaleLoss
from ..prox.active_set import ActiveSet
from .block_iterate import (
    BlockIterate,
    BlockProblem,
    certified_iterate,
    loss_slopes,
    objective_change,
    precision_slopes,
    total_error,
)
from .loop import Limits

_SHIFT = 1e-3  # Of the metric, at a damping of 1.
_RTOL = 0.02, 0.2  # The Hessian and the active set keep changing, so more digits save no steps.
_BISECTIONS, _LENGTH_RTOL = 40, 1e-3
_CG_STEPS = 100
_LONGEST = 0.2  # In log τ. Where the Hessian is nearly singular, a move would leave the basin.
Method: TypeAlias = Literal["newton", "mm", "gradient"]

_BLOCK_STEPS = 100  # N_β and N_η in the paper.
_BLOCK_ERROR = 1e-3  # Of the error in the scale: the coefficients have then had their turn.
_SUFFICIENT = 1e-4  # Armijo's constant.
_STEEPEST = 1.102  # √(2/π) times the largest |z·(3 − z²)|·exp(−z²/2).
_PATIENCE = 40  # Steps with no gain in the objective or the error.
_LEEWAY = 1.1  # Along a nearly flat direction the error stays level, and rounding hides the gain.
_LEAST_DAMPING, _MOST_DAMPING = 1e3, 64.0  # The first is in units of ε, below which CG breaks down.


class Move(NamedTuple):
    coef: Coefs
    level: Scalar
    log_precision: Scalar


def newton_move(task: BlockProblem, here: BlockIterate, damping: Scalar, live: Flag) -> Move:
    """At a damping of 1 it minimizes the majorizer, and at 0 the objective's own quadratic model.

    Beyond 1 it is shortened. The preconditioner is the Jacobian of the prox, which keeps the move
    on the active set and holds the penalty's curvature, however large that is.
    """
    (at, metric, correlation, mean_score), precision = here.slopes, here.precision
    design, penalty, diagonal = task.design, task.problem.penalty, metric.diagonal
    exactness = jnp.maximum(1 - damping, 0)
    curved = task.problem.loss_as(Differentiable).hessian(here.residual, at)
    coupling = exactness * design.share * at.score * precision.score_growth
    second = precision.safe_second + exactness * (precision.second - precision.safe_second)
    diagonal_shift = _SHIFT * damping * jnp.maximum(damping, 1)
    # In a convex problem, entries with no weight may have a long way to follow the others.
    raised = metric.raised * (1 - exactness if task.problem.convex else 1)
    point = here.active.coef + here.subgradient / diagonal
    jacobian = jax.linearize(
        lambda z: penalty.projector().on_active_set(here.active, z, diagonal)[0], point
    )

    def precondition(rhs: Vector) -> tuple[Vector, Vector]:
        own = rhs[:-2]
        coef = jacobian[1](own / diagonal)
        others = rhs[-2:] / jnp.stack([metric.mass, precision.safe_second])
        return jnp.append(coef, others), jnp.append(
            penalty.tangential(own, coef, diagonal), rhs[-2:]
        )

    def level_of(move: Vector) -> Scalar:
        return move[-2] - jnp.sum(metric.mean * move[:-2])

    def remainder(move: Vector) -> Vector:
        coef, level, eta = move[:-2], move[-2], move[-1]
        fitted = design.times(coef) + level_of(move)
        safe = at.safe_curvature * fitted
        rows = design.share * (safe + exactness * (curved(fitted) - safe)) - coupling * eta
        in_level, in_eta = jnp.sum(jnp.stack([rows, -coupling * fitted]), axis=1)
        in_level *= float(task.problem.intercept)
        in_coef = design.correlate(rows) - metric.mean * in_level
        in_coef += (raised + (diagonal_shift - 1) * diagonal) * coef
        in_eta += (second - precision.safe_second) * eta
        return jnp.append(in_coef, jnp.stack([in_level - metric.mass * level, in_eta]))

    rhs = jnp.where(live, jnp.append(correlation, jnp.stack([mean_score, -precision.first])), 0)
    rtol = jnp.clip(here.error, *_RTOL)
    move = split_conjugate_gradients(remainder, precondition, rhs, rtol, _CG_STEPS).solution
    move = jnp.where(jnp.all(jnp.isfinite(move)), move, 0)
    move *= _LONGEST / jnp.maximum(jnp.abs(move[-1]), _LONGEST)
    return Move(move[:-2], level_of(move), move[-1])


class _Bracket(NamedTuple):
    low: Scalar
    high: Scalar
    trial: Scalar
    steps: Count


def searched_move(task: BlockProblem, here: BlockIterate, move: Move, live: Flag) -> Move:
    """For a convex problem: as far as loss and linearized penalty fall, within its `reach`.

    A lane that is not `live` keeps its move.
    """
    at, metric, correlation, mean_score = here.slopes
    fitted = task.design.times(move.coef) + move.level
    level = move.level + jnp.sum(metric.mean * move.coef)
    fall = jnp.sum(correlation * move.coef) + mean_score * level

    def halve(now: _Bracket) -> _Bracket:
        score = task.expand(here.residual - now.trial * fitted, here.scale).score
        rises = jnp.sum(task.design.share * (at.score - score) * fitted) > fall
        low, high = jnp.where(rises, now.low, now.trial), jnp.where(rises, now.trial, now.high)
        return _Bracket(low, high, (low + high) / 2, now.steps + 1)

    def is_wide(now: _Bracket) -> Flag:
        return live & (now.high - now.low > _LENGTH_RTOL * now.high) & (now.steps < _BISECTIONS)

    most = jnp.where(live, task.problem.penalty.reach(here.active.coef, move.coef), 1)
    length = while_loop(is_wide, halve, _Bracket(0 * most, most, most, jnp.int32(0))).high
    return Move(*(length * part for part in move))


class BlockStart(NamedTuple):
    """A start, which need not be feasible."""

    active: ActiveSet
    level: Scalar
    scale: Scalar


class _ScaleSearch(NamedTuple):
    scale: Scalar
    length: Scalar
    steps: Count
    running: Flag


def _better_scale(
    task: BlockProblem, method: Method, residual: Rows, scale: Scalar, limits: Limits
) -> Scalar:
    """Modified Newton steps on log τ with backtracking. The baseline takes gradient steps on τ."""
    loss, share, eps = task.problem.loss, task.design.share, epsilon(scale)
    if not isinstance(loss, ScaleLoss):
        return scale

    def step(search: _ScaleSearch) -> _ScaleSearch:
        scale, length, steps, _ = search
        first, _, safe, _ = precision_slopes(task, residual, scale)
        new = loss.bounded(scale * jnp.exp(length * first / safe))
        move = jnp.where(loss.is_at_bound(new), jnp.log(scale / new), -length * first / safe)
        if method == "gradient":
            bound = _STEEPEST * jnp.sum(share * jnp.abs(residual))
            new = scale / jnp.clip(1 - divide(first * scale * scale, bound, -1.0), 0.5, 2)
            new = loss.bounded(new)
        change = loss.at_scale(residual, share, new) - loss.at_scale(residual, share, scale)
        taken = (change <= _SUFFICIENT * move * first + 4 * eps / scale) | (method == "gradient")
        steps += taken.astype(steps.dtype)
        running = (steps < limits.steps) & (jnp.abs(move) > limits.tol / 4)
        running &= new > eps * task.magnitude
        return _ScaleSearch(
            jnp.where(taken, new, scale), jnp.where(taken, 1, length / 2), steps, running
        )

    start = _ScaleSearch(scale, jnp.ones_like(scale), jnp.int32(0), limits.live & task.free_scale)
    return while_loop(lambda search: search.running, step, start).scale


class BlockState(NamedTuple):
    """The state of the loop."""

    here: BlockIterate
    stiffness: Scalar
    """What the metric is multiplied by in a prox."""
    damping: Scalar
    moving: Flag
    """Whether the next step begins with a move on the active set."""
    careful: Flag
    """Whether that move is to be a `searched_move`."""
    waited: Count
    """Steps since the scale's last turn."""
    steps: Count
    """The first, which makes the start feasible, is not counted."""
    idle: Count
    record: Scalar
    running: Flag


def _prox_step(
    task: BlockProblem, method: Method, state: BlockState, move: Move, limits: Limits
) -> tuple[BlockIterate, Scalar, Flag]:
    """The point after the move and a prox, the stiffness that it needed, and the scale's turn."""
    here, design, identity = state.here, task.design, task.design.X.identity
    coef, level = here.active.coef + move.coef, here.level + move.level
    scale = here.scale * jnp.exp(-move.log_precision)
    if isinstance(task.problem.loss, ScaleLoss):
        scale = task.problem.loss.bounded(scale)
    residual = task.residual(coef, level)
    at, metric, correlation, mean_score = loss_slopes(task, residual, scale)
    used = state.stiffness * metric.diagonal
    if method == "gradient" and identity:  # Every row gets the greatest curvature there is.
        used = jnp.full_like(used, state.stiffness * jnp.max(metric.diagonal))
    point = coef + correlation / used
    active = task.problem.penalty.projector().project(point, used, here.active, state.running)
    # Beyond the trace, a stiffness means that the curvatures are too low for the level too.
    excess = jnp.maximum(state.stiffness / (1 if identity else task.problem.given_shape[1]), 1)
    change, shift = active.coef - coef, mean_score / (excess * metric.mass)
    level += shift - jnp.sum(metric.mean * change)
    after = task.residual(active.coef, level)
    needed = jnp.ones_like(shift)
    if not identity:
        fitted = design.times(change) - jnp.sum(metric.mean * change)
        curvature = jnp.sum(design.share * at.safe_curvature * fitted * fitted)
        needed = divide(curvature, jnp.sum(metric.diagonal * change * change))

    turn, steps = state.steps >= 0, 1
    if method != "newton":
        rested = here.error <= jnp.maximum(_BLOCK_ERROR * here.scale_error, limits.tol)
        turn, steps = turn & (rested | (state.waited >= _BLOCK_STEPS)), _BLOCK_STEPS
    scale = _better_scale(
        task, method, after, scale, Limits(limits.tol, jnp.int32(steps), turn & state.running)
    )
    return (
        certified_iterate(task, active, level, scale, after, used * (point - active.coef), used),
        needed,
        turn,
    )


def block_descent(
    task: BlockProblem, method: Method, start: BlockStart, limits: Limits
) -> BlockState:
    """Step until the error meets the tolerance, the scale collapses or nothing is gained."""
    identity, width = task.design.X.identity, task.problem.given_shape[1]
    moves = method == "newton" or (method == "mm" and not identity)
    shortens = method == "newton" and task.problem.convex
    leeway = _LEEWAY if shortens else 1
    patience = _PATIENCE if method == "newton" else 10 * _BLOCK_STEPS
    zero, one = jnp.zeros_like(start.scale), jnp.ones_like(start.scale)

    def step(state: BlockState) -> BlockState:
        here, stiffness, damping, moving, careful, waited, steps, idle, record, running = state
        move = Move(0 * here.active.coef, zero, zero)
        if moves:
            move = newton_move(task, here, damping, moving & running)
            move = move._replace(log_precision=move.log_precision * float(method == "newton"))
        if shortens:
            move = searched_move(task, here, move, careful & running)
        new, needed, turn = _prox_step(task, method, state, move, limits)
        change, error, noise = (
            objective_change(task, here, new),
            total_error(task, new),
            new.noise + here.noise,
        )
        lower = change < -noise
        level = (change <= noise) & (
            ~moving | careful | (error < leeway * total_error(task, here)) | (method == "mm")
        )
        taken = (steps < 0) | ((lower | level) & ~jnp.isnan(error))
        stiffness = jnp.where(taken | moving, jnp.maximum(stiffness / 2, 1), 2 * stiffness)
        stiffness = jnp.maximum(stiffness, jnp.minimum(jnp.nan_to_num(needed), width))
        lowered = damping * jnp.where(damping > 1, 0.5, jnp.clip(damping, 0.03, 0.25))
        raised = jnp.maximum(4 * damping, 0.05)
        retries = moving & ~taken & ~careful & shortens
        lowered = jnp.where(careful, damping, lowered)
        raised = jnp.minimum(jnp.where(retries, 4 * damping, raised), _MOST_DAMPING)
        damping = jnp.where(moving, jnp.where(taken, lowered, raised), damping)
        gains = taken & (lower | (error < 0.9 * record))
        here, idle = select(taken, new, here), jnp.where(gains, 0, idle + 1)
        wanting = (total_error(task, here) > limits.tol) & ~here.collapsed
        return BlockState(
            here=here,
            stiffness=stiffness,
            damping=jnp.maximum(
                damping, _LEAST_DAMPING * epsilon(damping) if method == "newton" else 1
            ),
            moving=(taken | retries | (moving & (state.damping < 1))) & moves,
            careful=retries,
            waited=jnp.where(turn, 0, waited + 1),
            steps=steps + 1,
            idle=idle,
            record=jnp.where(gains, jnp.minimum(error, record), record),
            running=wanting & (idle < patience) & (steps + 1 < limits.steps),
        )

    # A stiffness of the trace majorizes whatever the columns are, and so cannot wreck the start.
    stiffness, no, count = one * (1 if identity else width), jnp.bool_(False), jnp.int32(0)
    blank, record = blank_point(task, start), one * (jnp.inf if task.problem.convex else 1)
    first = BlockState(blank, stiffness, one, no, no, count, count - 1, count, record, limits.live)
    return while_loop(lambda state: state.running, step, first)


def blank_point(task: BlockProblem, start: BlockStart) -> BlockIterate:
    """The start, with zeros for all that is not known yet."""
    coef = start.active.coef
    shapes = jax.eval_shape(lambda: certified_iterate(task, *start, task.y, coef, coef))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return blank._replace(active=start.active, level=start.level, scale=start.scale)
