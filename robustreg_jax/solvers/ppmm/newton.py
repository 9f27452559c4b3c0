"""Newton steps on a fixed working set.

The proximal point method on the dual replaces the loss by its Moreau envelope at r + step·anchor,
where `anchor` is the last score. Semismooth Newton steps minimize that plus the majorized penalty,
each with a proximal term on the coefficients (`damping`). Once a subproblem is solved well enough,
its score becomes the anchor. Majorization, anchor updates and Newton steps share one flat loop, so
the lanes of a batch do not wait for each other's subproblems.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ...linalg.columns import Columns
from ...linalg.devices import while_loop
from ...linalg.lanes import select, when
from ...linalg.products import epsilon
from ...linalg.reductions import anywhere, together, total
from ...linalg.types import Coefs, Count, Flag, Rows, Scalar
from ...losses import Envelope, Fit, PolyhedralLoss
from ...problem import Problem
from ..certificate import Error, Evidence, relative_error
from ..direction import Curvature, newton_direction
from ..quadratic import Model, growth
from ..working_set import Goal, is_full
from .line_search import Line, line_search

_FIRST_DAMPING = 0.01  # Relative to the curvature of the loss at the first step.
_DAMPING_RATE = 4.0  # It falls by this after a full step, and rises by at most this otherwise.
_STEP_RATE = 3.0  # A smaller step converges in fewer subproblems, but makes each of them harder.
_SLACK_RATE = 0.3  # So it shrinks only if a subproblem left more than this of the slack ...
_EASY = 2  # ... and had at most this many steps cut short, or the one before it lagged too.
_HARD = 12  # After this many steps cut short in one subproblem it grows again.
_SOLVED = 0.03  # A subproblem is solved when a step gains this little, relative to the dual move.
_LEAST_SCALE = 1e-3  # Of the size of y and the fit. An exact fit has no scale of its own.
_SLACK_SHARE = 0.5  # The anchor rests while the slack is below this part of the target.


class Schedule(NamedTuple):
    """The proximal terms, which adapt as the solve goes."""

    anchor: Rows
    step: Scalar
    """The dual proximal step; σ⁻¹ in the paper's Algorithm 2."""
    damping: Scalar
    """The primal proximal weight; τ in the paper."""
    cuts: Count
    """Steps that the line search cut short since the anchor moved."""
    slack: Scalar
    """The slack when it moved."""
    lagging: Flag
    """Whether that slack was hardly below the one before."""

    @staticmethod
    def fresh(anchor: Rows, scale: Scalar) -> "Schedule":
        """A step the size of the loss ties about a third of the rows: a well-determined Hessian."""
        slack = jnp.full_like(scale, jnp.inf)
        return Schedule(anchor, scale, _FIRST_DAMPING / scale, jnp.int32(0), slack, slack < 0)


class Progress(NamedTuple):
    """The state of the Newton loop. When it ends, `evidence` and `error` are up to date."""

    evidence: Evidence
    error: Error
    touching: Scalar
    """The objective where the penalty was last majorized."""
    residual: Rows
    envelope: Envelope
    schedule: Schedule
    stale: Flag
    """The schedule changed after `envelope` was computed."""
    full: Flag
    """The last step was not cut short."""
    settled: Flag
    """The last step was a full one that gained almost nothing."""
    clean: Flag
    """The last step reached every zero that it aimed for."""
    steps: Count
    running: Flag


def typical_scale(fit: Fit, size: Scalar) -> Scalar:
    """The size of the residuals, for choosing steps."""
    return jnp.maximum(fit.capped_value, _LEAST_SCALE * size)


def thresholds_at(problem: Problem, coef: Coefs, relaxed: Flag) -> Coefs:
    """The ℓ₁ weights that majorize the penalty: at zero in stage 1, and at `coef` in stage 2."""
    return problem.separable.thresholds(jnp.where(relaxed, 0, coef))


def _majorized(
    problem: Problem, state: Progress, fit: Fit, relaxed: Flag, goal: Scalar
) -> tuple[Coefs, Scalar, Flag]:
    """The thresholds to use, the objective where they touch, and whether that is here.

    They are renewed only once the objective has fallen, or the convex problem is solved. Renewed
    at every step, they let the iterates wander uphill along the concave part of the penalty.
    """
    coef = state.evidence.coef
    here = thresholds_at(problem, coef, relaxed)
    if problem.penalty.convex:
        return here, state.touching, jnp.bool_(True)
    objective = fit.capped_value + problem.separable.value(coef)
    fallen = objective <= state.touching * (1 + 4 * epsilon(objective))
    renew = fallen | relaxed | (state.error.total <= goal)
    return *select(renew, (here, objective), (state.evidence.thresholds, state.touching)), renew


def _reanchored(state: Progress, goal: Scalar) -> tuple[Schedule, Flag]:
    """Move the anchor if the subproblem is solved, and say whether the schedule changed."""
    old, (error, slack, size) = state.schedule, state.error
    solved = ~state.stale & (state.settled | (error < 2 * slack)) & (slack > _SLACK_SHARE * goal)
    lagging = solved & (slack > _SLACK_RATE * old.slack)
    shrink = lagging & ((old.cuts <= _EASY) | old.lagging)
    hard = ~solved & (old.cuts >= _HARD)
    # Scores are residuals over the step, so too small a step turns rounding into noise.
    scale, root = state.evidence.fit.capped_value, epsilon(size) ** 0.5
    least = root * jnp.maximum(scale, root * size)
    step = jnp.where(shrink, jnp.maximum(old.step / _STEP_RATE, least), old.step)
    step = jnp.where(
        hard & (step < typical_scale(state.evidence.fit, size) / 2), step * _STEP_RATE, step
    )
    moved = Schedule(
        anchor=state.envelope.score,
        step=step,
        damping=old.damping,
        cuts=jnp.int32(0),
        slack=jnp.where(solved, slack, old.slack),
        lagging=lagging & ~shrink,
    )
    changed = state.running & (solved | hard)
    return select(changed, moved, old), changed


def _newton_step(
    problem: Problem, loss: PolyhedralLoss, columns: Columns, state: Progress, factorize: bool
) -> Progress:
    coef, _, fit, correlation, _, thresholds, _ = state.evidence
    schedule, live = state.schedule, state.running & ~state.stale
    ridge = jnp.broadcast_to(problem.separable.ridge, coef.shape)
    stiffness = 1 / (schedule.step + loss.dual_curvature)
    gradient = ridge * coef - correlation
    curvature = Curvature(state.envelope.ties, stiffness, schedule.damping, ridge)
    move, fitted = newton_direction(
        columns, Model(coef, gradient, thresholds), curvature, factorize, live
    )
    slope, bend, moves, aims_at_zero = together(
        total(gradient * move + thresholds * growth(coef, move)),
        total(ridge * move * move),
        anywhere(move != 0),
        anywhere((coef + move == 0) & (coef != 0)),
    )
    # Near zero the residuals keep the digits that the scores are made from.
    residual = state.residual - fit.centre
    point = residual + schedule.step * schedule.anchor
    line = Line(point, fitted, schedule.step, state.envelope, slope, bend)
    length, envelope = line_search(loss, problem.weights, line, live)

    full = (length == 1) & moves
    rate = jnp.where(
        full,
        jnp.where(state.full, _DAMPING_RATE**-2, 1 / _DAMPING_RATE),
        jnp.minimum(_DAMPING_RATE, 1 / length),
    )
    rate = jnp.where(moves, rate, _DAMPING_RATE)
    floor = jnp.where(full, epsilon(stiffness), 1e-7) * stiffness
    damping = jnp.clip(schedule.damping * rate, floor, stiffness)
    dual_move = schedule.step * jnp.sum(problem.share * (envelope.score - schedule.anchor) ** 2)
    return state._replace(
        evidence=state.evidence._replace(coef=coef + length * move),
        residual=residual - length * fitted,
        envelope=envelope,
        schedule=schedule._replace(damping=damping, cuts=schedule.cuts + jnp.int32(length < 1)),
        full=full,
        settled=(length == 1) & (-slope <= _SOLVED * dual_move),
        clean=(length == 1) | ~aims_at_zero,
        steps=state.steps + 1,
    )


class Point(NamedTuple):
    """What one round hands to the next."""

    coef: Coefs
    residual: Rows
    size: Scalar
    """Of y and the fitted values. Residuals far beyond it are gross outliers."""
    schedule: Schedule
    relaxed: Flag
    """In stage 1 of a nonconvex problem."""


def newton_steps(
    problem: Problem, spread: Scalar, columns: Columns, point: Point, goal: Goal, factorize: bool
) -> Progress:
    """Step until the error on the working set meets the goal, or the set is full."""
    loss, weights = problem.residual_loss, problem.weights
    assert isinstance(loss, PolyhedralLoss)

    def iterate(state: Progress) -> Progress:
        coef, schedule, stale = state.evidence.coef, state.schedule, state.stale & state.running
        shifted = state.residual + schedule.step * schedule.anchor
        envelope = when(
            stale, lambda: loss.envelope(shifted, schedule.step, weights, stale), state.envelope
        )
        # Majorizing compares objectives, so for that the cap on the residuals has to stay put.
        size = state.error.size if problem.penalty.convex else point.size
        fit = loss.fit(state.residual, envelope.score, weights, size)
        thresholds, touching, renewed = _majorized(problem, state, fit, point.relaxed, goal.error)
        correlation = columns.correlate(problem.share * envelope.score)
        evidence = Evidence(coef, envelope.score, fit, correlation, columns.norm, thresholds)
        error = relative_error(problem, spread, evidence)
        crowded = is_full(columns, coef) & (state.steps > 0)
        wanting = (error.total > goal.error) | ~state.clean | ~renewed
        running = state.running & wanting & ~crowded & (state.steps < goal.steps)
        state = state._replace(
            evidence=evidence, error=error, touching=touching, envelope=envelope, running=running
        )
        schedule, stale = _reanchored(state, goal.error)
        state = state._replace(schedule=schedule, stale=stale)
        return when(
            running & ~stale, lambda: _newton_step(problem, loss, columns, state, factorize), state
        )

    zero, coef, rows = jnp.zeros_like(spread), point.coef, jnp.zeros_like(point.residual)
    start = Progress(
        evidence=Evidence(coef, rows, Fit(zero, zero, zero, zero, zero), coef, coef, coef),
        error=Error(zero, zero, point.size),
        touching=zero + jnp.inf,
        residual=point.residual,
        envelope=Envelope(rows, loss.no_ties(rows)),
        schedule=point.schedule,
        stale=jnp.bool_(True),
        full=jnp.bool_(False),
        settled=jnp.bool_(False),
        clean=jnp.bool_(True),
        steps=jnp.int32(0),
        running=goal.live,
    )
    return while_loop(lambda state: state.running, iterate, start)
