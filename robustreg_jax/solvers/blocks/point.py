"""A feasible point of a structured problem, with everything that is known about it."""

from typing import NamedTuple

import jax.numpy as jnp

from ...linalg.columns import Identity, Whole
from ...linalg.products import divide, epsilon
from ...linalg.reductions import together, total
from ...linalg.types import Coefs, Flag, Rows, Scalar
from ...losses import L2E, Expansion, Rowwise
from ...losses.l2e import PrecisionSlopes
from ...majorizer import Metric, expand, metric_of
from ...problem import Problem
from ...prox.faces import Face

_ROUNDING = 2  # Of a coefficient and of a fitted value, in units in the last place.
_COLLAPSED = 32  # A scale of this many roundings of the fit is none.


class Task(NamedTuple):
    """What stays fixed during a descent. y and the columns are centred."""

    problem: Problem
    design: Whole
    y: Rows
    spread: Scalar
    magnitude: Scalar
    """Of a typical entry of `y`."""
    relaxed: Flag
    """Minimize the convex relaxation of the loss instead."""
    free_scale: Flag
    """Whether L2E's scale moves."""

    def residual(self, coef: Coefs, level: Scalar) -> Rows:
        return jnp.where(self.design.share > 0, self.y - level - self.design.times(coef), 0)

    def expand(self, residual: Rows, scale: Scalar) -> Expansion:
        return expand(self.problem, residual, scale, self.relaxed)


class Slopes(NamedTuple):
    """The negative gradients of the loss, in the coordinates of the metric."""

    at: Expansion
    metric: Metric
    pull: Coefs
    lift: Scalar


def slopes(task: Task, residual: Rows, scale: Scalar, metric: Metric | None = None) -> Slopes:
    """In the given metric, or in that of this point."""
    at, share = task.expand(residual, scale), task.design.share
    metric = metric or metric_of(task.problem, task.design, share * at.safe_curvature)
    lift = jnp.sum(share * at.score) * task.problem.intercept
    return Slopes(at, metric, task.design.correlate(share * at.score) - metric.mean * lift, lift)


def precision_slopes(task: Task, residual: Rows, scale: Scalar) -> PrecisionSlopes:
    """If the scale is held, those of a parabola that is least there."""
    one = jnp.ones_like(scale)
    if not isinstance(task.problem.loss, L2E):
        return PrecisionSlopes(0 * one, one, one, jnp.zeros_like(residual))
    first, second, safe, growth = task.problem.loss.precision_slopes(
        residual, task.design.share, scale
    )
    free = task.free_scale
    return PrecisionSlopes(first * free, jnp.where(free, second, safe), safe, growth * free)


class Point(NamedTuple):
    face: Face
    level: Scalar
    scale: Scalar
    residual: Rows
    slopes: Slopes
    """With a subgradient of the penalty taken from the pull."""
    push: Coefs
    """That subgradient."""
    precision: PrecisionSlopes
    objective: Scalar
    noise: Scalar
    """The part of a change in the objective that rounding can account for."""
    error: Scalar
    """The distance of zero from the subgradients, relative to the size of the scores."""
    scale_error: Scalar
    collapsed: Flag


def examined(
    task: Task, face: Face, level: Scalar, scale: Scalar, residual: Rows, push: Coefs, used: Coefs
) -> Point:
    """`push` is the subgradient of the penalty that a prox in the metric `used` has shown."""
    problem, share, eps = task.problem, task.design.share, epsilon(scale)
    own, precision = slopes(task, residual, scale), precision_slopes(task, residual, scale)
    own, (at, metric, _, lift) = own._replace(pull=own.pull - push), own
    # Scores are measured as residuals, so that their squares stay in range.
    reach = at.score / metric.mass
    loss, absolute, square = jnp.sum(share * jnp.stack([at.value, jnp.abs(reach), reach**2]), 1)
    unit = jnp.sqrt(square)
    if isinstance(rowwise := problem.residual_loss, Rowwise):
        unit = jnp.maximum(unit, rowwise.least_score(unit) / metric.mass)
    norm, size = jnp.sqrt(metric.diagonal / metric.mass), jnp.abs(face.coef)
    fitted = task.magnitude + jnp.abs(level)
    if isinstance(task.design.X, Identity):
        norm = jnp.sqrt(jnp.maximum(norm * norm, 1 / size.size))
        blur = metric.diagonal * fitted + used * size
    else:
        fitted += jnp.sum(size * norm)
        blur = metric.mass * norm * (fitted + unit) + used * size
    excess = jnp.maximum(jnp.abs(own.pull) - _ROUNDING * eps * blur, 0) / metric.mass / norm
    (square,) = together(total(excess * excess))
    in_level = jnp.abs(lift) / metric.mass - _ROUNDING * eps * (fitted + unit)
    error = jnp.minimum(divide(jnp.maximum(jnp.sqrt(square), in_level), unit, square > 0), 1)
    blurred = eps * fitted / scale
    scale_error = jnp.abs(precision.first) / precision.safe_second - blurred
    collapsed = (_COLLAPSED * blurred > 1) & task.free_scale
    noise = eps * (8 * face.value + metric.mass * absolute * fitted)
    if isinstance(problem.loss, L2E):
        noise += 4 * eps / scale
        # The curvatures are of order τ³, and say nothing if that is out of range.
        error += jnp.where(
            collapsed | (jnp.abs(jnp.log(scale)) * 3 < -jnp.log(_tiny(scale))), 0, jnp.nan
        )
    return Point(
        face=face,
        level=level,
        scale=scale,
        residual=residual,
        slopes=own,
        push=push,
        precision=precision,
        objective=loss + face.value,
        noise=noise,
        error=jnp.maximum(error, ~face.exact),
        scale_error=scale_error,
        collapsed=collapsed,
    )


def _tiny(like: Scalar) -> float:
    return float(jnp.finfo(like.dtype).tiny) / epsilon(like)
