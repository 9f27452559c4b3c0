"""Newton steps on a fixed working set.

The proximal point method on the dual replaces the loss by its Moreau envelope at r + step·ψ₀, where
the `dual_centre` ψ₀ is the last score. Semismooth Newton steps minimize that plus the majorized
penalty, each with a proximal term on the coefficients (`damping`). Once a subproblem is solved well
enough, its score becomes the centre. Majorization, moves of the centre and Newton steps share one
flat loop, so the lanes of a batch do not wait for each other's subproblems.

The line search works on the slope, which is a difference of scores. Unlike the objective, that
keeps its accuracy near the solution, in float32 and beside huge outliers.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..backend.arrays import Coefs, Count, Flag, Rows, Scalar
from ..backend.control_flow import select, when, while_loop
from ..linalg.arithmetic import epsilon
from ..linalg.sums import anywhere, together, total
from ..losses import Envelope, LossGap, PolyhedralLoss
from ..penalties import Sizes
from ..problem.columns import Columns
from ..problem.linear import Problem
from .certificate import PrimalDual, RelativeError, relative_error
from .newton_direction import Curvature, QuadraticModel, newton_direction
from .working_set import Goal, is_full

# A length is accepted if its slope lies between these multiples of the first slope's size.
_STEEPEST_DOWN, _STEEPEST_UP = -0.2, 0.1
_MOST_TRIALS = 12
STAGE_ONE_ERROR = 1e-4  # As in the paper.
_MARGIN = 0.1  # Each trial cuts at least this fraction off the bracket.

_FIRST_DAMPING = 0.01  # Relative to the curvature of the loss at the first step.
_DAMPING_RATE = 4.0  # It falls by this after a full step, and rises by at most this otherwise.
_STEP_RATE = 3.0  # A smaller step converges in fewer subproblems, but makes each of them harder.
_SLACK_RATE = 0.3  # So it shrinks only if a subproblem left more than this of the slack ...
_EASY = 2  # ... and had at most this many steps cut short, or the one before it lagged too.
_HARD = 12  # After this many steps cut short in one subproblem it grows again.
_SOLVED = 0.03  # A subproblem is solved when a step gains this little, relative to the dual move.
_LEAST_SCALE = 1e-3  # Of the size of y and the fit. An exact fit has no scale of its own.
_SLACK_SHARE = 0.5  # The centre rests while the slack is below this part of the target.


class Line(NamedTuple):
    """The envelope along point − length·fitted, plus a quadratic for the penalty."""

    point: Rows
    fitted: Rows
    step: Scalar
    """The envelope's parameter."""
    envelope: Envelope
    """At length zero."""
    slope: Scalar
    """Of the whole objective at length zero; negative."""
    ridge_curvature: Scalar


class _LengthBracket(NamedTuple):
    low: Scalar
    low_slope: Scalar
    high: Scalar
    high_slope: Scalar


class _LineSearch(NamedTuple):
    length: Scalar
    envelope: Envelope
    bracket: _LengthBracket
    trials: Count
    searching: Flag


def line_search(
    loss: PolyhedralLoss, weights: Rows, line: Line, live: Flag
) -> tuple[Scalar, Envelope]:
    """A length in (0, 1], and the envelope there."""
    share, before = weights / jnp.sum(weights), line.envelope.score
    softness, scale = line.step + loss.dual_curvature, -line.slope

    def trial(state: _LineSearch) -> _LineSearch:
        low, low_slope, high, high_slope = state.bracket
        secant = jnp.clip(low_slope / (low_slope - high_slope), _MARGIN, 1 - _MARGIN)
        length = jnp.where(state.trials == 0, 1, low + (high - low) * secant)
        point = line.point - length * line.fitted
        envelope = loss.envelope(point, line.step, weights, state.searching)
        change = share * (envelope.score - before)
        # The curvature's share of the slope and of the value, and the rounding error of the latter.
        bend, bulge, magnitude = together(
            total(-change * line.fitted),
            total(change * (point - softness * (envelope.score + before) / 2)),
            total(jnp.where(change != 0, share * jnp.abs(point), 0)),
        )
        slope = line.slope + bend + length * line.ridge_curvature
        rise = length * (line.slope + length * line.ridge_curvature / 2) + bulge
        too_far = (slope > _STEEPEST_UP * scale) | (
            (slope > 0) & (rise > epsilon(rise) * magnitude)
        )
        too_near = (slope < _STEEPEST_DOWN * scale) & (state.trials > 0)
        bracket = _LengthBracket(
            jnp.where(too_far, low, length),
            jnp.where(too_far, low_slope, slope),
            jnp.where(too_far, length, high),
            jnp.where(too_far, slope, high_slope),
        )
        searching = (too_far | too_near) & (scale > 0) & (state.trials + 1 < _MOST_TRIALS)
        return _LineSearch(length, envelope, bracket, state.trials + 1, searching)

    zero, one = jnp.zeros_like(scale), jnp.ones_like(scale)
    start = _LineSearch(
        zero, line.envelope, _LengthBracket(zero, line.slope, one, one), jnp.int32(0), live
    )
    end = while_loop(lambda state: state.searching, trial, start)
    return end.length, end.envelope


class ProximalTerms(NamedTuple):
    """The proximal terms, which adapt as the solve goes."""

    dual_centre: Rows
    step: Scalar
    """The dual proximal step; σ⁻¹ in the paper's Algorithm 2."""
    damping: Scalar
    """The primal proximal weight; τ in the paper."""
    cuts: Count
    """Steps that the line search cut short since the centre moved."""
    slack: Scalar
    """The slack when it moved."""
    lagging: Flag
    """Whether that slack was hardly below the one before."""

    @staticmethod
    def fresh(dual_centre: Rows, scale: Scalar) -> "ProximalTerms":
        """A step the size of the loss ties about a third of the rows: a well-determined Hessian."""
        slack = jnp.full_like(scale, jnp.inf)
        return ProximalTerms(
            dual_centre, scale, _FIRST_DAMPING / scale, jnp.int32(0), slack, slack < 0
        )


class NewtonState(NamedTuple):
    """The state of the Newton loop. When it ends, `pair` and `error` are up to date."""

    pair: PrimalDual
    error: RelativeError
    majorized_at: Scalar
    """The objective where the penalty was last majorized."""
    residual: Rows
    envelope: Envelope
    proximal: ProximalTerms
    stale: Flag
    """The proximal terms changed after `envelope` was computed."""
    full: Flag
    """The last step was not cut short."""
    settled: Flag
    """The last step was a full one that gained almost nothing."""
    clean: Flag
    """The last step reached every zero and bound that it aimed for."""
    steps: Count
    running: Flag


def typical_scale(fit: LossGap, size: Scalar) -> Scalar:
    """The size of the residuals, for choosing steps."""
    return jnp.maximum(fit.capped_value, _LEAST_SCALE * size)


def thresholds_at(problem: Problem, coef: Coefs, relaxed: Flag) -> Sizes:
    """The weights that majorize the penalty: at zero in stage 1, and at `coef` in stage 2."""
    return problem.separable.thresholds(jnp.where(relaxed, 0, coef))


def _majorized(
    problem: Problem, state: NewtonState, fit: LossGap, relaxed: Flag, goal: Scalar
) -> tuple[Sizes, Scalar, Flag]:
    """The thresholds to use, the objective where they touch, and whether that is here.

    They are renewed only once the objective has fallen, or the convex problem is solved. Renewed
    at every step, they let the iterates wander uphill along the concave part of the penalty.
    """
    coef = state.pair.coef
    here = thresholds_at(problem, coef, relaxed)
    if problem.penalty.convex:
        return here, state.majorized_at, jnp.bool_(True)
    objective = fit.capped_value + problem.separable.value(coef)
    fallen = objective <= state.majorized_at * (1 + 4 * epsilon(objective))
    renew = fallen | relaxed | (state.error.total <= goal)
    return *select(renew, (here, objective), (state.pair.thresholds, state.majorized_at)), renew


def _recentred(state: NewtonState, goal: Scalar) -> tuple[ProximalTerms, Flag]:
    """Move the centre if the subproblem is solved, and say whether the terms changed."""
    old, (error, slack, size) = state.proximal, state.error
    solved = ~state.stale & (state.settled | (error < 2 * slack)) & (slack > _SLACK_SHARE * goal)
    lagging = solved & (slack > _SLACK_RATE * old.slack)
    shrink = lagging & ((old.cuts <= _EASY) | old.lagging)
    hard = ~solved & (old.cuts >= _HARD)
    # Scores are residuals over the step, so too small a step turns rounding into noise.
    scale, root = state.pair.fit.capped_value, epsilon(size) ** 0.5
    least = root * jnp.maximum(scale, root * size)
    step = jnp.where(shrink, jnp.maximum(old.step / _STEP_RATE, least), old.step)
    step = jnp.where(
        hard & (step < typical_scale(state.pair.fit, size) / 2), step * _STEP_RATE, step
    )
    moved = ProximalTerms(
        dual_centre=state.envelope.score,
        step=step,
        damping=old.damping,
        cuts=jnp.int32(0),
        slack=jnp.where(solved, slack, old.slack),
        lagging=lagging & ~shrink,
    )
    changed = state.running & (solved | hard)
    return select(changed, moved, old), changed


def _newton_step(
    problem: Problem, loss: PolyhedralLoss, columns: Columns, state: NewtonState, factorize: bool
) -> NewtonState:
    coef, _, fit, correlation, _, thresholds, _ = state.pair
    proximal, live = state.proximal, state.running & ~state.stale
    ridge = jnp.broadcast_to(problem.separable.ridge, coef.shape)
    stiffness = 1 / (proximal.step + loss.dual_curvature)
    gradient, geometry = ridge * coef - correlation, problem.geometry
    curvature = Curvature(state.envelope.ties, stiffness, proximal.damping, ridge)
    move, fitted = newton_direction(
        columns, QuadraticModel(coef, gradient, thresholds, geometry), curvature, factorize, live
    )
    slope, bend, moves, aims_at_zero = together(
        total(gradient * move + geometry.change(coef, move, thresholds)),
        total(ridge * move * move),
        anywhere(move != 0),
        anywhere(geometry.aims_at_kink(coef, move)),
    )
    # Near zero the residuals keep the digits that the scores are made from.
    residual = state.residual - fit.centre
    point = residual + proximal.step * proximal.dual_centre
    line = Line(point, fitted, proximal.step, state.envelope, slope, bend)
    length, envelope = line_search(loss, problem.weights, line, live)

    full = (length == 1) & moves
    rate = jnp.where(
        full,
        jnp.where(state.full, _DAMPING_RATE**-2, 1 / _DAMPING_RATE),
        jnp.minimum(_DAMPING_RATE, 1 / length),
    )
    rate = jnp.where(moves, rate, _DAMPING_RATE)
    floor = jnp.where(full, epsilon(stiffness), 1e-7) * stiffness
    damping = jnp.clip(proximal.damping * rate, floor, stiffness)
    dual_move = proximal.step * jnp.sum(
        problem.share * (envelope.score - proximal.dual_centre) ** 2
    )
    return state._replace(
        pair=state.pair._replace(coef=geometry.moved(coef, length * move)),
        residual=residual - length * fitted,
        envelope=envelope,
        proximal=proximal._replace(damping=damping, cuts=proximal.cuts + jnp.int32(length < 1)),
        full=full,
        settled=(length == 1) & (-slope <= _SOLVED * dual_move),
        clean=(length == 1) | ~aims_at_zero,
        steps=state.steps + 1,
    )


class ProximalPoint(NamedTuple):
    """What one round hands to the next."""

    coef: Coefs
    residual: Rows
    size: Scalar
    """Of y and the fitted values. Residuals far beyond it are gross outliers."""
    proximal: ProximalTerms
    relaxed: Flag
    """In stage 1 of a nonconvex problem."""


def newton_steps(
    problem: Problem,
    spread: Scalar,
    columns: Columns,
    point: ProximalPoint,
    goal: Goal,
    factorize: bool,
) -> NewtonState:
    """Step until the error on the working set meets the goal, or the set is full."""
    loss, weights = problem.loss_as(PolyhedralLoss), problem.weights

    def iterate(state: NewtonState) -> NewtonState:
        coef, proximal, stale = state.pair.coef, state.proximal, state.stale & state.running
        shifted = state.residual + proximal.step * proximal.dual_centre
        envelope = when(
            stale, lambda: loss.envelope(shifted, proximal.step, weights, stale), state.envelope
        )
        # Majorizing compares objectives, so for that the cap on the residuals has to stay put.
        size = state.error.size if problem.penalty.convex else point.size
        fit = loss.fit(state.residual, envelope.score, weights, size)
        thresholds, majorized_at, renewed = _majorized(
            problem, state, fit, point.relaxed, goal.error
        )
        correlation = columns.correlate(problem.share * envelope.score)
        pair = PrimalDual(coef, envelope.score, fit, correlation, columns.norm, thresholds)
        error = relative_error(problem, spread, pair)
        crowded = is_full(columns, coef) & (state.steps > 0)
        wanting = (error.total > goal.error) | ~state.clean | ~renewed
        running = state.running & wanting & ~crowded & (state.steps < goal.steps)
        state = state._replace(
            pair=pair, error=error, majorized_at=majorized_at, envelope=envelope, running=running
        )
        proximal, stale = _recentred(state, goal.error)
        state = state._replace(proximal=proximal, stale=stale)
        return when(
            running & ~stale, lambda: _newton_step(problem, loss, columns, state, factorize), state
        )

    zero, coef, rows = jnp.zeros_like(spread), point.coef, jnp.zeros_like(point.residual)
    start = NewtonState(
        pair=PrimalDual(
            coef,
            rows,
            LossGap(zero, zero, zero, zero, zero),
            coef,
            coef,
            problem.geometry.sizes(coef),
        ),
        error=RelativeError(zero, zero, point.size),
        majorized_at=zero + jnp.inf,
        residual=point.residual,
        envelope=Envelope(rows, loss.no_ties(rows)),
        proximal=point.proximal,
        stale=jnp.bool_(True),
        full=jnp.bool_(False),
        settled=jnp.bool_(False),
        clean=jnp.bool_(True),
        steps=jnp.int32(0),
        running=goal.live,
    )
    return while_loop(lambda state: state.running, iterate, start)
