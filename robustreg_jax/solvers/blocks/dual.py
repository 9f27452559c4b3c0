"""A piecewise linear loss under a convex structure, by the proximal point method on its dual.

As in PPMM, the loss is replaced by its Moreau envelope about the last scores. That is smooth, so
block descent minimizes it, and its scores are the next centre. The duality gap is the sum of
that descent's and the slack of the true loss.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ...backend.control_flow import select, while_loop
from ...backend.types import Count, Flag, LinearMap, Rows, Scalar
from ...core.problem import CentredData, Iterate, Start
from ...linalg.arithmetic import divide, epsilon
from ...losses import Differentiable, Envelope, Expansion, PolyhedralLoss
from ..loop import Limits, blank_iterate
from .descent import BlockStart, Method, block_descent
from .iterate import BlockProblem

_DESCENT_STEPS = 200
_ROUGHNESS = 0.03  # A descent is solved to this part of the last slack.
_SLACK_RATE, _STEP_RATE = 0.2, 4.0  # If a round leaves more of the slack, the step falls by this.
_PATIENCE = 12  # Rounds.


class _Envelope(Differentiable):
    loss: PolyhedralLoss
    dual_centre: Rows
    step: Scalar
    weights: Rows

    convex: ClassVar[bool] = True

    def _at(self, residual: Rows) -> tuple[Rows, Scalar, Envelope]:
        point = residual + self.step * self.dual_centre
        envelope = self.loss.envelope(point, self.step, self.weights, jnp.bool_(True))
        return point, self.step + self.loss.dual_curvature, envelope

    def expand(
        self, residual: Rows, relaxed: Flag | None = None, scale: Scalar | None = None
    ) -> Expansion:
        point, softness, (score, _) = self._at(residual)
        safe = jnp.full_like(score, 1 / softness)
        if not self.loss.shift_invariant:  # Each row stands alone, so its secant majorizes.
            safe = jnp.minimum(safe, divide(score, point, jnp.inf))
        return Expansion(score * (point - softness * score / 2), score, safe, safe)

    def hessian(self, residual: Rows, at: Expansion) -> LinearMap:
        (_, softness, (_, ties)), share = self._at(residual), self.weights / jnp.sum(self.weights)
        return lambda change: ties.contrast(change, share) / softness

    def value(self, residual: Rows, weights: Rows) -> Scalar:
        return jnp.sum(weights * self.expand(residual).value) / jnp.sum(weights)


class _DualState(NamedTuple):
    start: BlockStart
    loss: _Envelope
    slack: Scalar
    best: Iterate
    steps: Count
    idle: Count
    running: Flag


def dual_descent(
    task: BlockProblem,
    data: CentredData,
    method: Method,
    start: BlockStart,
    given: Start,
    limits: Limits,
) -> tuple[Iterate, Count]:
    """The iterate with the least error, and the steps."""
    problem, eps = task.problem, epsilon(task.spread)
    loss, weights = problem.loss.of_residuals(problem.y, False), problem.weights
    assert isinstance(loss, PolyhedralLoss)

    def one_round(state: _DualState) -> _DualState:
        goal = jnp.maximum(limits.tol / 2, _ROUGHNESS * state.slack)
        left = Limits(goal, limits.steps - state.steps, state.running).within(_DESCENT_STEPS)
        rough = state.slack > limits.tol / 2
        inner = task._replace(problem=replace(problem, loss=state.loss), rough=rough)
        descent = block_descent(inner, method, state.start, left)
        end, score = descent.here, descent.here.slopes.at.score
        fit, size = (
            loss.fit(end.residual, score, weights, task.spread),
            task.magnitude + jnp.abs(end.level),
        )
        objective = fit.capped_value + end.active.value
        slack = jnp.minimum(divide(jnp.maximum(fit.capped_slack - 2 * eps * size, 0), objective), 1)
        error = jnp.where(objective <= 2 * eps * size, 0 * end.error, slack + end.gap)
        intercept = data.intercept(end.active.coef) + end.level
        new = Iterate(
            end.active.coef,
            intercept,
            end.residual,
            score,
            fit.value + end.active.value,
            error,
            state.loss.step,
        )

        # Scores are residuals over the step, so too small a step turns rounding into noise.
        solved, least = end.error <= goal, eps**0.5 * jnp.maximum(fit.capped_value, eps**0.5 * size)
        step = jnp.where(
            solved & (slack > _SLACK_RATE * state.slack),
            state.loss.step / _STEP_RATE,
            state.loss.step,
        )
        step = jnp.maximum(
            jnp.minimum(jnp.where(solved, step, step * _STEP_RATE), fit.capped_value), least
        )
        gains, steps = ~(error >= state.best.error), state.steps + jnp.maximum(descent.steps, 1)
        idle = jnp.where(gains, 0, state.idle + 1)
        return _DualState(
            start=BlockStart(*end[:3]),
            loss=replace(state.loss, dual_centre=score, step=step),
            slack=jnp.maximum(slack, jnp.where(solved, 0, state.slack)),
            best=select(gains, new, state.best),
            steps=steps,
            idle=idle,
            running=(error > limits.tol) & (idle < _PATIENCE) & (steps < limits.steps),
        )

    step, zero = task.spread if given.scale is None else given.scale, jnp.int32(0)
    first = _Envelope(loss, given.score, step, weights)
    state = _DualState(
        start, first, jnp.ones_like(step), blank_iterate(problem, jnp.nan), zero, zero, limits.live
    )
    end = while_loop(lambda state: state.running, one_round, state)
    return end.best._replace(error=jnp.minimum(end.best.error, 1 - eps)), end.steps
