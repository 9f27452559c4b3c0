"""A damped Newton step in the coefficients, the level and log τ, on the face of a point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...linalg.cg import split_conjugate_gradients
from ...linalg.types import Coefs, Flag, Scalar, Vector
from .point import Point, Task

_DAMPING = 1e-3  # Of the metric, at a caution of 1.
_RTOL = 0.02, 0.2  # The Hessian and the face change from step to step, so more digits save none.
_MOST_STEPS = 100
_LONGEST = 0.2  # In log τ. Where the Hessian is nearly singular, a move would leave the basin.


class Move(NamedTuple):
    coef: Coefs
    level: Scalar
    log_precision: Scalar


def newton_move(task: Task, here: Point, caution: Scalar, live: Flag) -> Move:
    """At a caution of 1 it minimizes the majorizer, and at 0 the objective's own quadratic model.

    Beyond 1 it is shortened. The preconditioner is the Jacobian of the prox, which keeps the move
    on the face and holds the penalty's curvature, however large that is.
    """
    (at, metric, pull, lift), precision = here.slopes, here.precision
    design, penalty, diagonal = task.design, task.problem.penalty, metric.diagonal
    bold = jnp.maximum(1 - caution, 0)
    mass = design.share * (at.safe_curvature + bold * (at.curvature - at.safe_curvature))
    coupling = bold * design.share * at.score * precision.score_growth
    second = precision.safe_second + bold * (precision.second - precision.safe_second)
    damping = _DAMPING * caution * jnp.maximum(caution, 1)
    point = here.face.coef + here.push / diagonal
    jacobian = jax.linearize(lambda z: penalty.projector().follow(here.face, z, diagonal)[0], point)

    def precondition(rhs: Vector) -> tuple[Vector, Vector]:
        own = rhs[:-2]
        coef = jacobian[1](own / diagonal)
        others = rhs[-2:] / jnp.stack([metric.mass, precision.safe_second])
        return jnp.append(coef, others), jnp.append(penalty.resisted(own, coef, diagonal), rhs[-2:])

    def level_of(move: Vector) -> Scalar:
        return move[-2] - jnp.sum(metric.mean * move[:-2])

    def remainder(move: Vector) -> Vector:
        coef, level, eta = move[:-2], move[-2], move[-1]
        fitted = design.times(coef) + level_of(move)
        rows = mass * fitted - coupling * eta
        in_level, in_eta = jnp.sum(jnp.stack([rows, -coupling * fitted]), axis=1)
        in_level *= float(task.problem.intercept)
        in_coef = design.correlate(rows) - metric.mean * in_level
        in_coef += (metric.raised + (damping - 1) * diagonal) * coef
        in_eta += (second - precision.safe_second) * eta
        return jnp.append(in_coef, jnp.stack([in_level - metric.mass * level, in_eta]))

    rhs = jnp.where(live, jnp.append(pull, jnp.stack([lift, -precision.first])), 0)
    rtol = jnp.clip(here.error, *_RTOL)
    move = split_conjugate_gradients(remainder, precondition, rhs, rtol, _MOST_STEPS).solution
    move = jnp.where(jnp.all(jnp.isfinite(move)), move, 0)
    move *= _LONGEST / jnp.maximum(jnp.abs(move[-1]), _LONGEST)
    return Move(move[:-2], level_of(move), move[-1])
