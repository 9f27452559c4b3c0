"""Quadratic majorization with a fixed bound (Wang 2021, Algorithms 3 and 4).

The loss lies below the parabola that has its slope and its largest curvature. So each step is a
penalized least-squares fit to the working response, on a working set, from a start by boosting.
"""

from functools import partial
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ...backend.arrays import Coefs, Count, Flag, Rows, Scalar
from ...backend.control_flow import select, while_loop
from ...backend.sharding import varying
from ...linalg.arithmetic import divide
from ...losses import Expansion, Rowwise, SmoothLoss
from ...problem.linear import CentredData, Problem, Start, centre
from ...terms import one_of, positive_integer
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
    return jnp.asarray(problem.loss.bound, problem.y.dtype)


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
