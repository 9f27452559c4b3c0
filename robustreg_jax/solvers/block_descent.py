"""`BlockDescent` (Liu, Chi and Lange 2023), for L2E, for the structures and for sequences.

A smooth loss goes to the restarts of `block_restarts`, each of which is a descent by the steps of
`block_steps`. A polyhedral loss is replaced, as in PPMM, by its Moreau envelope about the last
scores. That is smooth, so the same steps minimize it, and its scores are the next centre. The
duality gap is then the sum of that descent's and the slack of the true loss.

Either way all of the work is one round of the shared loop, as each descent has a stopping test.
"""

from dataclasses import replace
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ..backend.arrays import Count, Flag, LinearMap, Rows, Scalar
from ..backend.control_flow import select, while_loop
from ..linalg.arithmetic import Ulps, divide, epsilon, rounding
from ..linalg.random import seed_of
from ..linalg.sequences import noise_scale
from ..losses import ROWWISE, Differentiable, Envelope, Expansion, Loss, PolyhedralLoss, ScaleLoss
from ..penalties import Regularizer
from ..problem.linear import Iterate, Problem, Standing, Start, centre, centred_copy
from ..terms import one_of
from .block_iterate import BlockProblem, BlockStart, ordinary_norms, total_error
from .block_restarts import RestartSearch, StartKind, gather_starts
from .block_steps import BlockSteps
from .loop import Limits, Report, blank_iterate
from .multistart import GivenStart, SeededSolver
from .reference.mm import MajorizationSteps, ProximalGradientSteps

_METHODS = {"newton": BlockSteps, "mm": MajorizationSteps, "gradient": ProximalGradientSteps}


class _Envelope(Differentiable):
    """The Moreau envelope of a polyhedral loss with this `step`, about the scores `dual_centre`."""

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
        point, smoothing, (score, _) = self._at(residual)
        safe = jnp.full_like(score, 1 / smoothing)
        if not self.loss.shift_invariant:  # Each row stands alone, so its secant majorizes.
            safe = jnp.minimum(safe, divide(score, point, jnp.inf))
        return Expansion(score * (point - smoothing * score / 2), score, safe, safe)

    def hessian(self, residual: Rows, at: Expansion) -> LinearMap:
        (_, smoothing, (_, ties)), share = self._at(residual), self.weights / jnp.sum(self.weights)
        return lambda change: ties.contrast(change, share) / smoothing

    def value(self, residual: Rows, weights: Rows) -> Scalar:
        return jnp.sum(weights * self.expand(residual).value) / jnp.sum(weights)


class _DualState(NamedTuple):
    start: BlockStart
    loss: _Envelope
    slack: Scalar
    """The relative slack of the true loss, as of the last round that was solved."""
    best: Iterate
    steps: Count
    idle: Count
    running: Flag


class _DualDescent(NamedTuple):
    """The proximal method of multipliers for a polyhedral loss, and its constants."""

    descent_steps: int = 200
    """A round takes at most this many steps of block descent."""
    roughness: float = 0.03
    """A round is solved to this part of the last slack."""
    slack_rate: float = 0.2
    """The envelope's step falls after a round that leaves more than this part of the slack."""
    step_factor: float = 4.0
    """It falls by this factor, and grows by it after a round that was not solved."""
    patience: int = 12
    """The method ends after this many rounds that do not lower the error."""

    def run(
        self,
        task: BlockProblem,
        method: BlockSteps,
        start: BlockStart,
        given: Start,
        limits: Limits,
    ) -> tuple[Iterate, Count]:
        """Return the iterate with the least error, for the centred data, and the steps taken."""
        problem, eps = task.problem, epsilon(task.spread)
        loss, weights = problem.loss.of_residuals(problem.y, False), problem.weights
        assert isinstance(loss, PolyhedralLoss)

        def one_round(state: _DualState) -> _DualState:
            goal = jnp.maximum(limits.tol / 2, self.roughness * state.slack)
            left = Limits(goal, limits.steps - state.steps, state.running)
            left = left.within(self.descent_steps)
            rough, step = state.slack > limits.tol / 2, state.loss.step
            inner = task._replace(problem=replace(problem, loss=state.loss), rough=rough)
            descent = method.descend(inner, state.start, left)
            end, score = descent.here, descent.here.slopes.at.score

            fit = loss.fit(end.residual, score, weights, task.spread)
            size = task.magnitude + jnp.abs(end.intercept)
            objective = fit.capped_value + end.active.value
            noise = rounding(size, Ulps.operation)
            slack = jnp.minimum(divide(jnp.maximum(fit.capped_slack - noise, 0), objective), 1)
            # An objective of zero is a minimum. The product keeps a NaN.
            error = jnp.where(objective <= noise, 0 * end.error, slack + end.gap)
            value = fit.value + end.active.value
            new = Iterate(end.active.coef, end.intercept, end.residual, score, value, error, step)

            solved = end.error <= goal
            slow = slack > self.slack_rate * state.slack
            step *= jnp.where(solved, jnp.where(slow, 1 / self.step_factor, 1), self.step_factor)
            # Scores are residuals over the step, so too small a step turns rounding into noise.
            least_step = eps**0.5 * jnp.maximum(fit.capped_value, eps**0.5 * size)
            step = jnp.maximum(jnp.minimum(step, fit.capped_value), least_step)
            wins = Standing(error).beats(Standing(state.best.error))
            idle = jnp.where(wins, 0, state.idle + 1)
            steps = state.steps + jnp.maximum(descent.steps, 1)
            return _DualState(
                start=end.as_start,
                loss=replace(state.loss, dual_centre=score, step=step),
                slack=jnp.maximum(slack, jnp.where(solved, 0, state.slack)),
                best=select(wins, new, state.best),
                steps=steps,
                idle=idle,
                running=(error > limits.tol) & (idle < self.patience) & (steps < limits.steps),
            )

        step, zero = task.spread if given.scale is None else given.scale, jnp.int32(0)
        envelope = _Envelope(loss, given.score, step, weights)
        blank = blank_iterate(problem, jnp.nan)
        first = _DualState(start, envelope, jnp.ones_like(step), blank, zero, zero, limits.live)
        end = while_loop(lambda state: state.running, one_round, first)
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

    method: Literal["newton", "mm", "gradient"] = eqx.field(default="newton", static=True)

    default_max_steps: ClassVar[int] = 20_000
    losses: ClassVar[tuple[type, ...]] = (ScaleLoss, *ROWWISE)
    accepts: ClassVar[str] = (
        "L2E and every smooth loss, with any structure and with X=None, and Rank, Absolute and "
        "Quantile with a convex structure other than Distance"
    )
    structured: ClassVar[bool] = True
    vectors: ClassVar[int] = 400

    def __check_init__(self) -> None:
        one_of("method", self.method, *_METHODS)

    def handles(self, loss: Loss, penalty: Regularizer) -> bool:
        by_dual_descent = isinstance(loss, PolyhedralLoss) and penalty.convex and penalty.polyhedral
        return by_dual_descent or super().handles(loss, penalty)

    def advance(
        self, problem: Problem, setup: GivenStart, state: None, limits: Limits
    ) -> tuple[None, Report]:
        data, no, given = centre(problem), jnp.bool_(False), setup.start
        method, has_scale = _METHODS[self.method](), isinstance(problem.loss, ScaleLoss)
        design = centred_copy(problem, data.design.origin)
        task = BlockProblem(
            problem=problem,
            design=design,
            y=data.y,
            spread=data.spread,
            magnitude=data.spread + jnp.abs(problem.location()[0] - data.y_origin),
            ordinary_norm=ordinary_norms(design),
            relaxed=no,
            free_scale=jnp.bool_(has_scale),
        )
        polyhedral = isinstance(problem.loss, PolyhedralLoss)
        doubted = given.tentative is not None and not problem.convex
        searching = no if polyhedral else limits.live & (~setup.given | doubted)
        starts = gather_starts(problem, setup, seed_of(self._key), searching)
        if polyhedral:
            coef = jnp.where(setup.given, starts.coef[StartKind.given], starts.coef[StartKind.null])
            coef = coef - jnp.mean(coef) if problem.floats else coef
            intercept = starts.intercept[StartKind.given] - data.intercept(coef)
            active = problem.penalty.projector().first_active_set(coef)
            start = BlockStart(active, intercept * float(problem.intercept), data.spread)
            best, steps = _DualDescent().run(task, method, start, given, limits)
            best = best._replace(intercept=data.intercept(best.coef) + best.intercept)
            return None, Report(best, steps, no)

        noise = data.spread
        if has_scale and problem.X.identity:
            noise = noise_scale(data.y, problem.weights, data.spread)
        given_scale = 0 * noise if given.scale is None else given.scale
        search = RestartSearch(task, data, starts, given_scale, noise, searching)
        best, *_, steps = search.run(method, given.explicit is not None, limits)
        # An error of 1 switches the derivatives off, which a wide gap alone must not.
        most_error = jnp.where(problem.convex & (best.error < 1), 1 - epsilon(best.error), 1)
        iterate = Iterate(
            coef=best.active.coef,
            intercept=data.intercept(best.active.coef) + best.intercept,
            residual=best.residual,
            score=jnp.where(design.share > 0, best.slopes.at.score, 0),
            objective=best.objective,
            error=jnp.minimum(total_error(task, best), most_error),
            scale=best.scale,
        )
        return None, Report(iterate, steps, no, True, best.collapsed)
