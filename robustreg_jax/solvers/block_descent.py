"""`BlockDescent` (Liu, Chi and Lange 2023), for L2E, for the structures and for sequences.

As in PPMM, the loss is replaced by its Moreau envelope about the last scores. That is smooth, so
block descent minimizes it, and its scores are the next centre. The duality gap is the sum of
that descent's and the slack of the true loss.

All of that is one round of the shared loop, as each descent has a stopping test of its own.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ..backend.arrays import Count, Flag, LinearMap, Rows, Scalar
from ..backend.control_flow import select, while_loop
from ..linalg.arithmetic import divide, epsilon
from ..linalg.random import seed_of
from ..linalg.sequences import noise_scale
from ..losses import ROWWISE, Differentiable, Envelope, Expansion, Loss, PolyhedralLoss, ScaleLoss
from ..penalties import Regularizer
from ..problem.linear import CentredData, Iterate, Problem, Start, centre, centred_copy
from ..terms import one_of
from .block_iterate import BlockProblem, ordinary_sizes, total_error
from .block_restarts import RestartSetup, Source, gather_starts, run_restarts
from .block_steps import BlockStart, Method, block_descent
from .loop import Limits, Report, blank_iterate
from .multistart import GivenStart, SeededSolver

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


class BlockDescent(SeededSolver):
    """The solver for `L2E`, for the structures and for `X=None`.

    It takes turns between the coefficients and, for `L2E`, the precision τ. Every step lowers the
    objective. A nonconvex problem is descended from several robust starts, or once from `init`.

    Args:
        method: "mm" is Algorithm 1 of Liu, Chi and Lange (2023): the sharp majorization for the
            coefficients, and modified Newton steps on log τ. "newton" adds a move in all unknowns
            at once, which is kept if it gains. "gradient" is the older scheme of Chi and Chi
            (2022), with proximal gradient steps on both blocks.
    """

    method: Method = eqx.field(default="newton", static=True)

    default_max_steps: ClassVar[int] = 20_000
    losses: ClassVar[tuple[type, ...]] = (ScaleLoss, *ROWWISE)
    accepts: ClassVar[str] = (
        "L2E and every smooth loss, with any structure and with X=None, and Rank, Absolute and "
        "Quantile with a convex structure other than Distance"
    )
    structured: ClassVar[bool] = True
    vectors: ClassVar[int] = 400

    def __check_init__(self) -> None:
        one_of("method", self.method, "newton", "mm", "gradient")

    def handles(self, loss: Loss, penalty: Regularizer) -> bool:
        linear = isinstance(loss, PolyhedralLoss) and penalty.convex and penalty.polyhedral
        return linear or super().handles(loss, penalty)

    def advance(
        self, problem: Problem, setup: GivenStart, state: None, limits: Limits
    ) -> tuple[None, Report]:
        data, scaled, no = centre(problem), isinstance(problem.loss, ScaleLoss), jnp.bool_(False)
        magnitude = data.spread + jnp.abs(problem.location()[0] - data.y_origin)
        design = centred_copy(problem, data.design.origin)
        task = BlockProblem(
            problem, design, data.y, data.spread, magnitude, ordinary_sizes(design), no, no | scaled
        )
        if isinstance(problem.loss, PolyhedralLoss):
            points = gather_starts(problem, setup, seed_of(self._key), no)
            coef = jnp.where(setup.given, points.coef[Source.given], points.coef[Source.null])
            coef = coef - jnp.mean(coef) if problem.floats else coef
            assert setup.start.intercept is not None
            level = (setup.start.intercept - data.intercept(coef)) * float(problem.intercept)
            start = BlockStart(
                problem.penalty.projector().first_active_set(coef), level, data.spread
            )
            return None, Report(
                *dual_descent(task, data, self.method, start, setup.start, limits), no
            )
        doubted = setup.start.tentative is not None and not problem.convex
        searching, noise = limits.live & (~setup.given | doubted), data.spread
        if scaled and problem.X.identity:
            noise = noise_scale(data.y, problem.weights, data.spread)
        starts = gather_starts(problem, setup, seed_of(self._key), searching)
        scale = 0 * noise if setup.start.scale is None else setup.start.scale
        setting = RestartSetup(task, data, starts, scale, noise, searching)
        end = run_restarts(setting, self.method, setup.start.explicit is not None, limits)
        best = end.best
        # An error of 1 switches the derivatives off, which a wide gap alone must not.
        most = jnp.where(problem.convex & (best.error < 1), 1 - epsilon(best.error), 1)
        iterate = Iterate(
            coef=best.active.coef,
            intercept=data.intercept(best.active.coef) + best.level,
            residual=best.residual,
            score=jnp.where(design.share > 0, best.slopes.at.score, 0),
            objective=best.objective,
            error=jnp.minimum(total_error(task, best), most),
            scale=best.scale,
        )
        return None, Report(iterate, end.steps, no, True, best.collapsed)
