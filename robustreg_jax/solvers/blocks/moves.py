"""Moves of block descent in all unknowns at once, which stay on the active set."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...backend.control_flow import while_loop
from ...backend.types import Coefs, Count, Flag, Scalar, Vector
from ...linalg.cg import split_conjugate_gradients
from ...losses import Differentiable
from .iterate import BlockIterate, BlockProblem

_SHIFT = 1e-3  # Of the metric, at a damping of 1.
_RTOL = 0.02, 0.2  # The Hessian and the active set keep changing, so more digits save no steps.
_BISECTIONS, _LENGTH_RTOL = 40, 1e-3
_CG_STEPS = 100
_LONGEST = 0.2  # In log τ. Where the Hessian is nearly singular, a move would leave the basin.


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
