"""A start for Newton's method on an operator, by accelerated proximal gradient steps.

Far from the solution the support keeps changing, and each change costs Newton's method a run of
conjugate gradients. A gradient step costs two products, whatever it changes. The steps are those of
FISTA (Beck and Teboulle 2009), with three additions:

- The length follows the curvature along the steps, which on a small support is far below the
  largest one (Scheinberg, Goldfarb and Bai 2014).
- The momentum restarts when it points uphill (O'Donoghue and Candès 2015).
- The thresholds start high and fall in stages, so the iterates stay sparse (Hale, Yin and Zhang
  2008).

The steps go on while they make progress. Newton's method then certifies their end, or goes on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..backend.arrays import Coefs, Count, Flag, Rows, Scalar
from ..backend.control_flow import select, when, while_loop
from ..linalg.arithmetic import divide, or_one, rounding
from ..linalg.iterative import LineStep, backtrack
from ..losses import Rowwise
from ..problem.linear import Problem, Start, centre
from .certificate import relative_error
from .loop import Limits
from .newton_steps import SmoothObjective, first_position


class _Point(NamedTuple):
    coef: Coefs
    intercept: Scalar
    """This is the intercept for columns of mean zero."""
    residual: Rows


class _State(NamedTuple):
    point: _Point
    ahead: _Point
    """The momentum leads here, and the next step starts here. At the end it is the result."""
    momentum: Scalar
    length: Scalar
    multiple: Scalar
    """The thresholds are raised by this factor, which falls to 1."""
    record: Scalar
    """The error was this at the last step that made progress."""
    idle: Count
    steps: Count
    running: Flag


class AcceleratedStart(NamedTuple):
    """These are the constants of the steps, which take a smooth loss and a convex penalty."""

    growth: float = 1.1
    """Each step first tries this many times the last length."""
    max_trials: int = 30
    """The steps end if none of so many lengths is short enough."""
    stage_rate: float = 0.5
    """The thresholds fall by this factor from stage to stage."""
    stage_error: float = 0.3
    """A stage before the last is solved to this error."""
    patience: int = 100
    """The steps end if so many do not halve the error."""
    per_check: tuple[int, int] = 2, 5
    """The error costs about as much as a product. So it is measured once in so many steps, of an
    early stage and of the last one.
    """
    per_step: int = 10
    """So many count as one step of the solver, which takes about as many products."""

    def run(self, problem: Problem, start: Start | None, limits: Limits) -> tuple[Start, Count]:
        """Return the better start, and the solver's steps that it counts for."""
        data, share, penalty = centre(problem), problem.share, problem.separable
        loss, geometry = problem.loss_as(Rowwise), problem.geometry
        coef, intercept, _, candidates = position = first_position(problem, data, start, 0.0)
        mean = data.design.correlate(share) * float(problem.intercept)
        centred = data.design._replace(origin=data.design.origin + mean)
        design = centred if problem.intercept else problem.X
        objective = SmoothObjective.of(problem, data.spread)
        norm, thresholds = data.design.norms(problem.centred), objective.tangent
        metric = geometry.group_largest(norm * norm)
        inverse, one = divide(1, metric), jnp.ones_like(intercept)

        def step(state: _State) -> _State:
            here, at = state.ahead, loss.expand(state.ahead.residual)
            staged = objective._replace(tangent=state.multiple * thresholds)
            pair, _ = staged.examine(here.coef, here.residual, at, design.correlate, norm)
            mean_score = jnp.sum(share * pair.score) * float(problem.intercept)

            def attempt(part: Scalar) -> tuple[_Point, Scalar]:
                length = part * self.growth * state.length
                aim = here.coef + length * inverse * pair.correlation
                coef = penalty.tangent_prox(aim, length * inverse, state.multiple * thresholds)
                intercept = here.intercept + length * mean_score
                residual = jnp.where(share > 0, data.y - intercept - design.times(coef), 0)
                # A length is short enough if its inverse exceeds the curvature along the move.
                turn = (loss.score(residual, share) - pair.score) * (residual - here.residual)
                distance = jnp.sum(metric * (coef - here.coef) ** 2) + (length * mean_score) ** 2
                gain = 1 - length * divide(jnp.sum(share * turn), distance)
                return _Point(coef, intercept, residual), gain

            untried = LineStep(0 * one, here, 0 * one, jnp.int32(0))
            length, new, _, _ = taken = backtrack(attempt, untried, state.running, self.max_trials)

            def measured() -> tuple[Scalar, Flag]:
                error = relative_error(problem, data.spread, pair).total
                # With a ridge part a gap is a squared distance, and derivatives need the digits.
                moved, size = (jnp.sum(metric * v * v) for v in (new.coef - here.coef, new.coef))
                settled = moved <= jnp.maximum(limits.tol, rounding(one)) ** 2 * size
                return error, (state.multiple == 1) & (error <= limits.tol / 2) & settled

            due = state.steps % jnp.where(state.multiple > 1, *map(jnp.int32, self.per_check)) == 0
            error, solved = when(due, measured, (jnp.inf * one, jnp.bool_(False)))
            next_stage = (state.multiple > 1) & (error < self.stage_error)
            progress = next_stage | (error < state.record / 2)
            idle, steps = jnp.where(progress, 0, state.idle + 1), state.steps + 1
            has_steps = (idle < self.patience) & (steps // self.per_step < limits.steps // 2)

            uphill = jnp.sum(metric * (new.coef - here.coef) * (new.coef - state.point.coef)) < 0
            last = jnp.where(uphill, 1, state.momentum)
            momentum = (1 + jnp.sqrt(1 + 4 * last * last)) / 2
            running = taken.accepted & ~solved & has_steps
            push = jnp.where(running, (last - 1) / momentum, 0)
            ahead = jax.tree.map(lambda a, b: a + push * (a - b), new, state.point)
            return _State(
                point=new,
                ahead=select(solved, here, ahead),
                momentum=momentum,
                length=length * self.growth * state.length,
                multiple=jnp.maximum(jnp.where(next_stage, self.stage_rate, 1) * state.multiple, 1),
                record=jnp.where(next_stage, jnp.inf, jnp.where(progress, error, state.record)),
                idle=idle,
                steps=steps,
                running=running,
            )

        point = _Point(coef, intercept + jnp.sum(mean * coef), position.residual(data))
        length = 1 / or_one(jnp.sum(share * loss.expand(point.residual).safe_curvature))
        ratio = geometry.ratios(candidates.correlation, thresholds)
        largest_ratio = jnp.max(jnp.where(geometry.penalized(thresholds), ratio, 0))
        multiple = jnp.maximum(self.stage_rate * largest_ratio, 1)
        none, live = jnp.int32(0), limits.live & (limits.steps > 1)
        first = _State(point, point, one, length, multiple, jnp.inf * one, none, none, live)
        end = while_loop(lambda state: state.running, step, first)
        is_finite = jnp.isfinite(loss.value(end.ahead.residual, share))
        coef, intercept, residual = select(is_finite, end.ahead, point)
        intercept += data.intercept(coef) - jnp.sum(mean * coef)
        return Start(coef, loss.score(residual, share), intercept), end.steps // self.per_step
