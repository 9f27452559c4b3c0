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
    """The momentum leads here, and the next step starts here."""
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
    per_check: int = 4
    """The error is measured once in so many steps, as that costs about as much as a product."""
    per_step: int = 10
    """So many count as one step of the solver, which takes about as many products."""

    def run(self, problem: Problem, start: Start | None, limits: Limits) -> tuple[Start, Count]:
        """Return the better start, and the solver's steps that it counts for."""
        data, share, penalty = centre(problem), problem.share, problem.separable
        loss, geometry = problem.loss_as(Rowwise), problem.geometry
        coef, intercept, _, candidates = position = first_position(problem, data, start, 0.0)
        mean = data.design.correlate(share) * float(problem.intercept)
        design = data.design._replace(origin=data.design.origin + mean)
        norm, objective = (
            data.design.norms(problem.centred),
            SmoothObjective.of(problem, data.spread),
        )
        thresholds, metric = objective.tangent, geometry.group_largest(norm * norm)

        one, none = jnp.ones_like(intercept), jnp.int32(0)

        def step(state: _State) -> _State:
            here = state.ahead
            staged, at = (
                objective._replace(tangent=state.multiple * thresholds),
                loss.expand(here.residual),
            )
            pair, _ = staged.examine(here.coef, here.residual, at, design.correlate, norm)
            score, correlation, due = (
                pair.score,
                pair.correlation,
                state.steps % self.per_check == 0,
            )
            error = when(
                due, lambda: relative_error(problem, data.spread, pair).total, jnp.inf * one
            )
            mean_score = jnp.sum(share * score) * float(problem.intercept)

            def attempt(part: Scalar) -> tuple[_Point, Scalar]:
                length = part * self.growth * state.length
                lengths = divide(length, metric)
                aim = here.coef + lengths * correlation
                coef = penalty.tangent_prox(aim, lengths, staged.tangent)
                intercept = here.intercept + length * mean_score
                residual = jnp.where(share > 0, data.y - intercept - design.times(coef), 0)
                # A length is short enough if its inverse exceeds the curvature along the move.
                turn = (loss.score(residual, share) - score) * (residual - here.residual)
                distance = jnp.sum(metric * (coef - here.coef) ** 2) + (length * mean_score) ** 2
                gain = 1 - length * divide(jnp.sum(share * turn), distance)
                return _Point(coef, intercept, residual), gain

            untried = LineStep(0 * mean_score, here, 0 * mean_score, jnp.int32(0))
            taken = backtrack(attempt, untried, state.running, self.max_trials)
            new = select(taken.accepted, taken.point, state.point)
            length = taken.length * self.growth * state.length

            next_stage = (state.multiple > 1) & (error < self.stage_error)
            multiple = jnp.where(next_stage, self.stage_rate, 1) * state.multiple
            progress = next_stage | (error < state.record / 2)
            record = jnp.where(next_stage, jnp.inf, jnp.where(progress, error, state.record))
            idle, steps = jnp.where(progress, 0, state.idle + 1), state.steps + 1
            # With a ridge part a gap is the square of a distance, and derivatives need the digits.
            moved, size = (jnp.sum(metric * v * v) for v in (new.coef - here.coef, new.coef))
            settled = moved <= jnp.maximum(limits.tol, rounding(one)) ** 2 * size
            solved = (state.multiple == 1) & (error <= limits.tol / 2) & settled
            has_steps = (idle < self.patience) & (steps // self.per_step < limits.steps // 2)

            uphill = jnp.sum(metric * (new.coef - here.coef) * (new.coef - state.point.coef)) < 0
            last = jnp.where(uphill, 1, state.momentum)
            momentum = (1 + jnp.sqrt(1 + 4 * last * last)) / 2
            ahead = jax.tree.map(lambda a, b: a + (last - 1) / momentum * (a - b), new, state.point)
            running = taken.accepted & ~solved & has_steps
            multiple = jnp.maximum(multiple, 1)
            return _State(new, ahead, momentum, length, multiple, record, idle, steps, running)

        point = _Point(coef, intercept + jnp.sum(mean * coef), position.residual(data))
        length = 1 / or_one(jnp.sum(share * loss.expand(point.residual).safe_curvature))
        ratio = geometry.ratios(candidates.correlation, thresholds)
        multiple = jnp.maximum(
            self.stage_rate * jnp.max(jnp.where(geometry.penalized(thresholds), ratio, 0)), 1
        )
        live = limits.live & (limits.steps > 1)
        first = _State(point, point, one, length, multiple, jnp.inf * one, none, none, live)
        end = while_loop(lambda state: state.running, step, first)
        coef, intercept, residual = end.point
        intercept += data.intercept(coef) - jnp.sum(mean * coef)
        return Start(coef, loss.score(residual, share), intercept), end.steps // self.per_step
