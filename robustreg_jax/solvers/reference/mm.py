"""The published schemes that majorize the loss by a parabola or by a gradient step.

`MM` is that of Wang (2021, Algorithms 3 and 4). The loss lies below the parabola that has its slope
and its largest curvature. So each step is a penalized least-squares fit to the working response, on
a working set, from a start by boosting.

`BlockDescent` runs the two schemes for L2E as "mm" and "gradient". Both let the coefficients settle
before the precision τ has its turn, and neither moves the two blocks together. They share the prox,
the certificate and the restarts with the default steps.
"""

from functools import partial
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backend.arrays import Coefs, Count, Flag, Rows, Scalar
from ...backend.control_flow import select, while_loop
from ...backend.devices import varying
from ...linalg.arithmetic import divide, epsilon
from ...losses import Expansion, Rowwise, ScaleLoss, SmoothLoss
from ...problem.linear import CentredData, Problem, Start, centre
from ...terms import one_of, positive_integer
from ..block_iterate import BlockProblem
from ..block_steps import BlockMove, BlockState, BlockSteps, MovePlan
from ..loop import Limits, Report, Solver
from ..newton_steps import (
    NewtonDescent,
    Position,
    SmoothObjective,
    SmoothState,
    first_position,
    is_given,
    smooth_round,
)
from ..working_set import Goal


class MMRules(NamedTuple):
    """These are the constants of `MM`."""

    round_steps: int = 200
    """After this many steps X is read again, to renew the active set."""
    inner_steps: int = 50
    """A surrogate gets at most this many Newton steps."""
    inner_error: float = 1e-3
    """A surrogate is minimized to this part of the error before the step."""
    learning_rate: float = 0.1
    """A step of boosting goes this part of the way. It is ν in the paper."""


def _bound(problem: Problem) -> Scalar:
    assert isinstance(problem.loss, SmoothLoss)
    return jnp.max(jnp.asarray(problem.loss.bound, problem.y.dtype))


def _parabolas(anchor: Rows, score: Rows, bound: Scalar, residual: Rows) -> Expansion:
    """Expand the parabolas of curvature `bound` that have this score at the residuals `anchor`.

    They are measured from the anchor, so a huge y costs no digits.
    """
    slope, curvature = score + bound * (residual - anchor), jnp.broadcast_to(bound, anchor.shape)
    return Expansion(slope * slope / (2 * bound), slope, curvature, curvature)


class MM(Solver[CentredData, Position]):
    """Majorization-minimization for the smooth losses, as in Wang (2021).

    Each step minimizes a quadratic whose curvature is the loss's largest, plus the penalty. It
    converges only linearly, so it takes far more steps than `ProximalNewton`. Use it as a baseline.

    Args:
        penalty: "exact" takes the penalty itself, and "linear" its local linear approximation.
        boosting_steps: Without `init`, the start is that of so many steps of componentwise
            boosting.
    """

    penalty: Literal["exact", "linear"] = eqx.field(default="exact", static=True)
    boosting_steps: int = eqx.field(default=100, static=True)
    rules: ClassVar[MMRules] = MMRules()

    default_max_steps: ClassVar[int] = 100_000
    patience: ClassVar[int] = 2000
    losses: ClassVar[tuple[type, ...]] = (SmoothLoss,)
    accepts: ClassVar[str] = "every SmoothLoss, by a fixed quadratic bound"

    def __check_init__(self) -> None:
        one_of("penalty", self.penalty, "exact", "linear")
        positive_integer("boosting_steps", self.boosting_steps, 0)

    def _boosted(self, problem: Problem, data: CentredData, cold: Position, live: Flag) -> Position:
        """Add a little of the best single column at a time.

        The columns are fitted to the scores over the bound, so that no step can raise the loss and
        the units of y do not matter.
        """
        design, share, loss = data.design, problem.share, problem.loss_as(Rowwise)
        norm, rate = design.norms(problem.centred), self.rules.learning_rate
        mean = design.correlate(share) * float(problem.intercept)

        def step(_: Count, state: tuple[Coefs, Scalar, Rows]) -> tuple[Coefs, Scalar, Rows]:
            coef, intercept, residual = state
            target = loss.score(residual, problem.weights) / _bound(problem)
            shift = jnp.sum(share * target) * float(problem.intercept)
            products = divide(design.correlate(share * (target - shift)), norm)
            best = lax.iota(jnp.uint32, norm.size) == lax.argmax(jnp.abs(products), 0, jnp.uint32)
            move = rate * jnp.where(best, divide(products, norm), 0)
            shift = rate * shift - jnp.sum(mean * move)
            return varying((coef + move, intercept + shift, residual - shift - design.times(move)))

        steps = jnp.where(live, jnp.int32(self.boosting_steps), 0)
        start = varying((cold.coef, cold.intercept, data.y))
        coef, intercept, residual = lax.fori_loop(jnp.int32(0), steps, step, start)
        boosted = cold._replace(coef=coef, intercept=intercept)
        return select(live, boosted.with_scores(data, loss.score(residual, problem.weights)), cold)

    def begin(self, problem: Problem, start: Start | None) -> tuple[CentredData, Position]:
        data = centre(problem)
        given = jnp.bool_(False) if start is None else is_given(start) | (start.intercept is None)
        return data, self._boosted(problem, data, first_position(problem, data, start, 0), ~given)

    def _on_active_set(self, descent: NewtonDescent, start: SmoothState, goal: Goal) -> SmoothState:
        """Minimize one surrogate after another, until the goal is met or the fit stands still."""
        true, rules = descent.objective, self.rules

        def step(state: SmoothState) -> SmoothState:
            point, bound = state.point, _bound(true.problem)
            surrogate = true._replace(
                expand=partial(_parabolas, point.residual, state.expansion.score, bound),
                tangent=state.pair.thresholds,
                linearized=true.linearized or self.penalty == "linear",
            )
            inner, steps = descent._replace(objective=surrogate), jnp.int32(rules.inner_steps)
            # A state that is not clean takes a step, even if the surrogate's error is small.
            first = inner.first_state(point)._replace(clean=jnp.bool_(False))
            error = rules.inner_error * state.error.total
            end = inner.run(first, Goal(error, steps, state.running))
            new = descent.first_state(end.point)
            new = new._replace(steps=state.steps + 1, travel=state.travel + end.travel)
            return descent.examined(new, goal._replace(live=goal.live & (end.travel != 0)))

        return while_loop(lambda state: state.running, step, descent.examined(start, goal))

    def advance(
        self, problem: Problem, setup: CentredData, state: Position, limits: Limits
    ) -> tuple[Position, Report]:
        true = SmoothObjective.of(problem, setup.spread)
        left = limits.within(self.rules.round_steps)
        state, iterate, end = smooth_round(true, setup, state, left, self._on_active_set)
        return state, Report(iterate, end.steps)


class MajorizationSteps(BlockSteps):
    """Algorithm 1 of Liu, Chi and Lange (2023).

    It minimizes the sharp majorizer in the coefficients, and takes modified Newton steps on log τ.
    """

    patience: int = 1000
    restart_steps: int = np.iinfo(np.int32).max
    block_steps: int = 100
    """A block's turn has at most this many steps, which are N_β and N_η in the paper."""
    block_error: float = 1e-3
    """The coefficients have settled once their error is this part of the error in the scale."""

    def has_moves(self, task: BlockProblem) -> bool:
        """Say whether it takes a move to minimize the majorizer. For a sequence the prox does."""
        return not task.design.X.identity

    def move(self, task: BlockProblem, state: BlockState) -> BlockMove:
        zero = jnp.zeros_like(state.inflation)
        if not self.has_moves(task):
            return BlockMove(jnp.zeros_like(state.here.active.coef), zero, zero)
        return self.newton_move(task, state)._replace(log_precision=zero)

    def takes_tie(self, task: BlockProblem, state: BlockState, error: Scalar) -> bool:
        return True

    def next_plan(self, task: BlockProblem, plan: MovePlan, taken: Flag) -> MovePlan:
        return plan._replace(moves=taken & self.has_moves(task))

    def next_scale(
        self, task: BlockProblem, state: BlockState, residual: Rows, scale: Scalar, limits: Limits
    ) -> Scalar:
        """If it is the scale's turn, step until |Δ log τ| ≤ tol/4 or the scale collapses."""

        def step(last: tuple[Scalar, Count, Flag]) -> tuple[Scalar, Count, Flag]:
            scale, steps, live = last
            new = self.scale_step(task, residual, scale, live)
            slopes = task.precision_slopes(residual, scale)
            moving = (new != scale) & (jnp.abs(slopes.first) > slopes.safe_second * limits.tol / 4)
            collapsed = new <= epsilon(new) * task.magnitude
            return new, steps + 1, moving & ~collapsed & (steps + 1 < self.block_steps)

        here = state.here
        settled = here.error <= jnp.maximum(self.block_error * here.scale_error, limits.tol)
        turn = limits.live & (settled | ((state.steps + 1) % self.block_steps == 0))
        return while_loop(lambda last: last[2], step, (scale, jnp.int32(0), turn))[0]


class ProximalGradientSteps(MajorizationSteps):
    """The older scheme of Chi and Chi (2022), with proximal gradient steps on both blocks."""

    steepest: float = 1.102
    """The curvature in τ is at most this times mean |r|: √(2/π)·max |z·(3 − z²)|·exp(−z²/2)."""

    def has_moves(self, task: BlockProblem) -> bool:
        return False

    def prox_metric(self, task: BlockProblem, diagonal: Coefs) -> Coefs:
        """Give every row of a sequence the greatest curvature there is."""
        return jnp.full_like(diagonal, jnp.max(diagonal)) if task.design.X.identity else diagonal

    def scale_step(self, task: BlockProblem, residual: Rows, scale: Scalar, live: Flag) -> Scalar:
        """Take a gradient step on τ, which at most halves or doubles it."""
        first = task.precision_slopes(residual, scale).first
        curvature = self.steepest * jnp.sum(task.design.share * jnp.abs(residual))
        growth = jnp.clip(1 - divide(first * scale * scale, curvature, -1.0), 0.5, 2)
        return task.problem.loss_as(ScaleLoss).bounded(scale / growth)
