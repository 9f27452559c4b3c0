"""Algorithm 1 of Liu, Chi and Lange (2023) from one start, with or without Newton's moves.

A step is a prox in the metric of the majorizer, and then steps on log τ. With the identity design
that prox is the majorizer's exact minimum. Otherwise its metric is stiffened until it majorizes,
and a move on the face does the rest. That move may leave the feasible set, so it is judged after
the prox that follows it, and undone if the objective has risen.
"""

from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from ...linalg.columns import Identity
from ...linalg.devices import while_loop
from ...linalg.lanes import select
from ...linalg.products import divide, epsilon
from ...linalg.types import Count, Flag, Rows, Scalar
from ...losses import L2E
from ...prox.faces import Face
from ..loop import Limits
from .newton import Move, newton_move
from .point import Point, Task, examined, precision_slopes, rise, slopes, total_error

Method: TypeAlias = Literal["newton", "mm", "gradient"]

_BLOCK_STEPS = 100  # N_β and N_η in the paper.
_BLOCK_ERROR = 1e-3  # Of the error in the scale: the coefficients have then had their turn.
_SUFFICIENT = 1e-4  # Armijo's constant.
_STEEPEST = 1.102  # √(2/π) times the largest |z·(3 − z²)|·exp(−z²/2).
_PATIENCE = 40  # Steps with no gain in the objective or the error.
_MOST_CAUTION = 64.0


class Position(NamedTuple):
    """A start, which need not be feasible."""

    face: Face
    level: Scalar
    scale: Scalar


class _ScaleSearch(NamedTuple):
    scale: Scalar
    length: Scalar
    steps: Count
    running: Flag


def _better_scale(
    task: Task, method: Method, residual: Rows, scale: Scalar, limits: Limits
) -> Scalar:
    """Modified Newton steps on log τ with backtracking. The baseline takes gradient steps on τ."""
    loss, share, eps = task.problem.loss, task.design.share, epsilon(scale)
    if not isinstance(loss, L2E):
        return scale

    def step(search: _ScaleSearch) -> _ScaleSearch:
        scale, length, steps, _ = search
        first, _, safe, _ = precision_slopes(task, residual, scale)
        move = -length * first / safe
        new = scale * jnp.exp(-move)
        if method == "gradient":
            bound = _STEEPEST * jnp.sum(share * jnp.abs(residual))
            new = scale / jnp.clip(1 - divide(first * scale * scale, bound, -1.0), 0.5, 2)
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


class Progress(NamedTuple):
    """The state of the loop."""

    here: Point
    stiffness: Scalar
    """What the metric is multiplied by in a prox."""
    caution: Scalar
    moving: Flag
    """Whether the next step begins with a move on the face."""
    waited: Count
    """Steps since the scale's last turn."""
    steps: Count
    """The first, which makes the start feasible, is not counted."""
    idle: Count
    record: Scalar
    running: Flag


def _prox_step(
    task: Task, method: Method, state: Progress, move: Move, limits: Limits
) -> tuple[Point, Scalar, Flag]:
    """The point after the move and a prox, the stiffness that it needed, and the scale's turn."""
    here, design, identity = state.here, task.design, isinstance(task.design.X, Identity)
    coef, level = here.face.coef + move.coef, here.level + move.level
    scale = here.scale * jnp.exp(-move.log_precision)
    residual = task.residual(coef, level)
    at, metric, pull, lift = slopes(task, residual, scale)
    used = state.stiffness * metric.diagonal
    if method == "gradient" and identity:  # Every row gets the greatest curvature there is.
        used = jnp.full_like(used, state.stiffness * jnp.max(metric.diagonal))
    point = coef + pull / used
    face = task.problem.penalty.projector().project(point, used, here.face, state.running)
    # Beyond the trace, a stiffness means that the curvatures are too low for the level too.
    excess = jnp.maximum(state.stiffness / (1 if identity else task.problem.given_shape[1]), 1)
    change, shift = face.coef - coef, lift / (excess * metric.mass)
    level += shift - jnp.sum(metric.mean * change)
    after = task.residual(face.coef, level)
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
    return examined(task, face, level, scale, after, used * (point - face.coef), used), needed, turn


def descend(task: Task, method: Method, start: Position, limits: Limits) -> Progress:
    """Step until the error meets the tolerance, the scale collapses or nothing is gained."""
    identity, width = isinstance(task.design.X, Identity), task.problem.given_shape[1]
    moves = method == "newton" or (method == "mm" and not identity)
    patience = _PATIENCE if method == "newton" else 10 * _BLOCK_STEPS
    zero, one = jnp.zeros_like(start.scale), jnp.ones_like(start.scale)

    def step(state: Progress) -> Progress:
        here, stiffness, caution, moving, waited, steps, idle, record, running = state
        move = Move(0 * here.face.coef, zero, zero)
        if moves:
            move = newton_move(task, here, caution, moving & running)
            move = move._replace(log_precision=move.log_precision * float(method == "newton"))
        new, needed, turn = _prox_step(task, method, state, move, limits)
        change, error, noise = rise(task, here, new), total_error(new), new.noise + here.noise
        lower = change < -noise
        level = (change <= noise) & (~moving | (error < total_error(here)) | (method == "mm"))
        taken = (steps < 0) | ((lower | level) & ~jnp.isnan(error))
        stiffness = jnp.where(taken | moving, jnp.maximum(stiffness / 2, 1), 2 * stiffness)
        stiffness = jnp.maximum(stiffness, jnp.minimum(jnp.nan_to_num(needed), width))
        bolder = caution * jnp.where(caution > 1, 0.5, jnp.clip(caution, 0.03, 0.25))
        warier = jnp.clip(4 * caution, 0.05, _MOST_CAUTION)
        caution = jnp.where(moving, jnp.where(taken, bolder, warier), caution)
        gains = taken & (lower | (error < 0.9 * record))
        here, idle = select(taken, new, here), jnp.where(gains, 0, idle + 1)
        wanting = (total_error(here) > limits.tol) & ~here.collapsed
        return Progress(
            here=here,
            stiffness=stiffness,
            caution=jnp.maximum(caution, epsilon(caution) if method == "newton" else 1),
            moving=(taken | (moving & (state.caution < 1))) & moves,
            waited=jnp.where(turn, 0, waited + 1),
            steps=steps + 1,
            idle=idle,
            record=jnp.where(gains, jnp.minimum(error, record), record),
            running=wanting & (idle < patience) & (steps + 1 < limits.steps),
        )

    # A stiffness of the trace majorizes whatever the columns are, and so cannot wreck the start.
    stiffness, no, count = one * (1 if identity else width), jnp.bool_(False), jnp.int32(0)
    first = Progress(
        blank_point(task, start), stiffness, one, no, count, count - 1, count, one, limits.live
    )
    return while_loop(lambda state: state.running, step, first)


def blank_point(task: Task, start: Position) -> Point:
    """The start, with zeros for all that is not known yet."""
    coef = start.face.coef
    shapes = jax.eval_shape(lambda: examined(task, *start, task.y, coef, coef))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return blank._replace(face=start.face, level=start.level, scale=start.scale)
