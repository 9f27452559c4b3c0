"""Quadratic majorization with a fixed bound (Wang 2021, Algorithms 3 and 4).

The loss lies below the parabola that has its slope and its largest curvature. So each step is a
penalized least-squares fit to the working response, on a working set, from a start by boosting.
"""

from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ...backend.arrays import CoefMask, Coefs, Count, Flag, Rows, Scalar
from ...backend.control_flow import select, while_loop
from ...linalg.arithmetic import divide
from ...losses import Rowwise, SmoothLoss
from ...problem.columns import Columns
from ...problem.linear import CentredData, Problem, Start, centre
from ...terms import one_of, positive_integer
from ..loop import Limits, Report, Solver
from ..newton_steps import (
    RoundStart,
    SmoothPoint,
    SmoothState,
    first_position,
    is_given,
    proximal_newton_steps,
    true_objective,
    weighted_squares,
)
from ..proximal_newton import smooth_round
from ..working_set import Goal, is_full

_ROUND_STEPS = 200  # Then X is read again, to renew the active set.
_INNER_STEPS = 50
_INNER_ERROR = 1e-3  # Of a surrogate's minimum, as a part of the error before the step.
_LEARNING_RATE = 0.1  # Of the boosting; ν in the paper.


class _MMState(NamedTuple):
    position: RoundStart
    constant: CoefMask


def _bound(problem: Problem) -> Scalar:
    assert isinstance(problem.loss, SmoothLoss)
    return jnp.asarray(problem.loss.bound, problem.y.dtype)


class _Boosting(NamedTuple):
    coef: Coefs
    level: Scalar
    residual: Rows
    steps: Count


def _boosted(
    problem: Problem, data: CentredData, cold: RoundStart, steps: int, live: Flag
) -> RoundStart:
    """Add a little of the best single column at a time.

    The columns are fitted to the scores over the bound, so that no step can raise the loss and the
    units of y do not matter.
    """
    share, loss, bound = data.design.share, problem.loss_as(Rowwise), _bound(problem)
    norm = data.design.norms(problem.centred)
    mean = data.design.correlate(share) * float(problem.intercept)

    def step(state: _Boosting) -> _Boosting:
        target = loss.score(state.residual, problem.weights) / bound
        level_step = jnp.sum(share * target) * float(problem.intercept)
        products = divide(data.design.correlate(share * (target - level_step)), norm)
        best = lax.iota(jnp.uint32, norm.size) == lax.argmax(jnp.abs(products), 0, jnp.uint32)
        move = _LEARNING_RATE * jnp.where(best, divide(products, norm), 0)
        level_step = _LEARNING_RATE * level_step - jnp.sum(mean * move)
        residual = state.residual - level_step - data.design.times(move)
        return _Boosting(state.coef + move, state.level + level_step, residual, state.steps + 1)

    start = _Boosting(cold.coef, cold.level, data.y, jnp.int32(0))
    coef, level, residual, _ = while_loop(lambda state: live & (state.steps < steps), step, start)
    correlation = data.design.correlate(share * loss.score(residual, problem.weights))
    return cold._replace(coef=coef, level=level, correlation=correlation)


class MM(Solver[CentredData, _MMState]):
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

    default_max_steps: ClassVar[int] = 100_000
    patience: ClassVar[int] = 2000
    losses: ClassVar[tuple[type, ...]] = (SmoothLoss,)
    accepts: ClassVar[str] = "every SmoothLoss, by a fixed quadratic bound"

    def __check_init__(self) -> None:
        one_of("penalty", self.penalty, "exact", "linear")
        positive_integer("boosting_steps", self.boosting_steps, 0)

    def begin(self, problem: Problem, start: Start | None) -> tuple[CentredData, _MMState]:
        data = centre(problem)
        position = first_position(problem, data, start, jnp.zeros_like(data.spread))
        given = jnp.bool_(False) if start is None else is_given(start) | (start.intercept is None)
        position = select(
            given, position, _boosted(problem, data, position, self.boosting_steps, ~given)
        )
        return data, _MMState(position, jnp.zeros(position.coef.shape, bool))

    def _on_active_set(
        self, problem: Problem, data: CentredData, columns: Columns, point: SmoothPoint, goal: Goal
    ) -> SmoothState:
        true, bound = true_objective(problem), _bound(problem)

        def examined(point: SmoothPoint, before: SmoothState | None, travel: Scalar) -> SmoothState:
            new = proximal_newton_steps(
                problem, data, columns, true, point, goal._replace(steps=jnp.int32(0))
            )
            steps = new.steps if before is None else before.steps + 1
            halted = (steps > 0) & (is_full(columns, point.coef) | (travel == 0))
            running = goal.live & (new.error.total > goal.error) & (steps < goal.steps) & ~halted
            travel += 0 if before is None else before.travel
            return new._replace(steps=steps, travel=travel, running=running)

        def step(state: SmoothState) -> SmoothState:
            point = state.point
            surrogate = true._replace(
                expand=weighted_squares(point.residual, state.expansion.score, bound),
                tangent=state.pair.thresholds,
                linearized=true.linearized or self.penalty == "linear",
            )
            inner = Goal(_INNER_ERROR * state.error.total, jnp.int32(_INNER_STEPS), state.running)
            end = proximal_newton_steps(
                problem, data, columns, surrogate, point, inner, least_steps=1
            )
            return examined(end.point, state, end.travel)

        start = examined(point, None, jnp.zeros_like(point.level))
        return while_loop(lambda state: state.running, step, start)

    def advance(
        self, problem: Problem, setup: CentredData, state: _MMState, limits: Limits
    ) -> tuple[_MMState, Report]:
        end = smooth_round(
            problem,
            setup,
            *state,
            true_objective(problem).tangent,
            limits.within(_ROUND_STEPS),
            lambda columns, point, goal: self._on_active_set(problem, setup, columns, point, goal),
        )
        report = Report(end.iterate, end.inner.steps, jnp.bool_(False))
        return _MMState(end.position, end.constant), report
