"""The Newton steps of `PPMM` on a fixed working set.

The proximal point method on the dual replaces the loss by its Moreau envelope at r + step·ψ₀, where
the `dual_centre` ψ₀ is the last score. Semismooth Newton steps minimize that plus the majorized
penalty, each with a proximal term on the coefficients (`damping`). Once a subproblem is solved well
enough, its score becomes the centre. Majorization, moves of the centre and Newton steps share one
flat loop, so the lanes of a batch do not wait for each other's subproblems.

The *slack* is the loss's part of the relative duality gap, and is zero if the score is a
subgradient at the residual. A *capped* loss has its gross residuals cut off at a multiple of
`size`, so that one outlier cannot set a scale. With a concave penalty, *stage 1* solves the lasso
that has the penalty's slope at zero. "The paper" is Tang, Wang and Jiang (2021).
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..backend.arrays import Coefs, Count, Flag, Rows, Scalar
from ..backend.control_flow import select, when, while_loop
from ..linalg.arithmetic import epsilon, rounding
from ..linalg.sums import anywhere, together, total
from ..losses import Envelope, LossGap, PolyhedralLoss
from ..penalties import Sizes
from ..problem.columns import Columns
from ..problem.linear import Problem
from .certificate import PrimalDual, RelativeError, relative_error
from .newton_direction import Curvature, QuadraticModel, newton_direction
from .working_set import Goal

STAGE_ONE_ERROR = 1e-4  # Stage 1 is solved to this error, as in the paper.
_LEAST_SCALE = 1e-3  # An exact fit has no scale, and gets this part of the size of y and the fit.


class _Search(NamedTuple):
    length: Scalar
    envelope: Envelope
    low: tuple[Scalar, Scalar]
    high: tuple[Scalar, Scalar]
    """Each end of the bracket is a length and the slope there."""
    trials: Count
    searching: Flag


class _Line(NamedTuple):
    """The line is the envelope along point − length·fitted_move, plus a quadratic for the penalty.

    It is searched for a zero of its slope, which is a difference of scores. Unlike the objective,
    which `backtrack` compares, that keeps its digits near the solution and beside huge outliers.
    """

    point: Rows
    fitted_move: Rows
    """A step of length 1 changes the fitted values by this."""
    step: Scalar
    """This is the envelope's parameter."""
    envelope: Envelope
    """This is the envelope at length zero."""
    slope: Scalar
    """The whole objective has this slope there, which is negative but for rounding."""
    ridge_curvature: Scalar
    slopes: tuple[float, float] = -0.2, 0.1
    """A length is accepted if its slope lies between these multiples of the first slope's size.

    But length 1 is never too short, and one past the minimum is refused if the objective rose. If
    the first slope is not negative there is no bracket, and length 1 is taken untested.
    """
    least_cut: float = 0.1
    """Each trial cuts at least this part off the bracket."""
    max_trials: int = 12
    """The last of this many is taken, whatever its slope."""

    def search(self, loss: PolyhedralLoss, weights: Rows, live: Flag) -> tuple[Scalar, Envelope]:
        """Return a length in (0, 1] by the secant method, and the envelope there."""
        share, before = weights / jnp.sum(weights), self.envelope.score
        smoothing, descent = self.step + loss.dual_curvature, -self.slope

        def trial(state: _Search) -> _Search:
            (low, low_slope), (high, high_slope), trials = state.low, state.high, state.trials + 1
            secant = low_slope / (low_slope - high_slope)
            part = jnp.clip(secant, self.least_cut, 1 - self.least_cut)
            length = jnp.where(state.trials == 0, 1, low + (high - low) * part)
            point = self.point - length * self.fitted_move
            envelope = loss.envelope(point, self.step, weights, state.searching)
            change = share * (envelope.score - before)
            # The envelope's value at z is ⟨ψ, z⟩ − smoothing·⟨ψ, ψ⟩/2. So the change in ψ gives
            # what the loss's curvature adds to the slope, `bend`, and to the value, `bulge`. The
            # latter is rounded in proportion to `magnitude`.
            bend, bulge, magnitude = together(
                total(-change * self.fitted_move),
                total(change * (point - smoothing * (envelope.score + before) / 2)),
                total(jnp.where(change != 0, share * jnp.abs(point), 0)),
            )
            slope = self.slope + bend + length * self.ridge_curvature
            rise = length * (self.slope + length * self.ridge_curvature / 2) + bulge
            uphill = (slope > 0) & (rise > epsilon(rise) * magnitude)
            too_far = uphill | (slope > self.slopes[1] * descent)
            too_near = (slope < self.slopes[0] * descent) & (state.trials > 0)
            ends = select(too_far, (state.low, (length, slope)), ((length, slope), state.high))
            searching = (too_far | too_near) & (descent > 0) & (trials < self.max_trials)
            return _Search(length, envelope, *ends, trials, searching)

        zero, one = jnp.zeros_like(descent), jnp.ones_like(descent)
        # The upper end is a placeholder, as the first trial is always length 1.
        start = _Search(zero, self.envelope, (zero, self.slope), (one, one), jnp.int32(0), live)
        return while_loop(lambda state: state.searching, trial, start)[:2]


class ProximalTerms(NamedTuple):
    """The proximal terms adapt as the solve goes."""

    dual_centre: Rows
    step: Scalar
    """This is the dual proximal step, σ⁻¹ in the paper's Algorithm 2."""
    damping: Scalar
    """This is the primal proximal weight, τ in the paper."""
    cuts: Count
    """The line search has cut so many steps short since the centre moved."""
    slack: Scalar
    """This was the slack when the centre moved."""
    lagging: Flag
    """Whether that slack was hardly below the one before."""


class ProximalPoint(NamedTuple):
    """One round hands this to the next."""

    coef: Coefs
    residual: Rows
    size: Scalar
    """y and the fitted values have this size. Residuals far beyond it are gross outliers."""
    proximal: ProximalTerms
    relaxed: Flag
    """The solve is in stage 1 of a nonconvex problem."""


class NewtonState(NamedTuple):
    """This is the state of the steps. When they end, `pair` and `error` are up to date."""

    pair: PrimalDual
    error: RelativeError
    majorized_at: Scalar
    """The penalty was last majorized at this objective."""
    residual: Rows
    envelope: Envelope
    proximal: ProximalTerms
    stale: Flag
    """The centre has just moved. The next pass renews the envelope, and takes a step before it
    may count the subproblem as solved.
    """
    full: Flag
    """The last step was not cut short."""
    settled: Flag
    """The last step was a full one that gained almost nothing."""
    reached_kinks: Flag
    """The last step reached every zero and bound that it aimed for. One that was cut short leaves
    tiny nonzeros, and so is followed by another even if the error meets the goal.
    """
    steps: Count
    running: Flag


def typical_scale(fit: LossGap, size: Scalar) -> Scalar:
    """Return the size of the residuals, for choosing steps."""
    return jnp.maximum(fit.capped_value, _LEAST_SCALE * size)


def thresholds_at(problem: Problem, coef: Coefs, relaxed: Flag) -> Sizes:
    """Return the weights that majorize the penalty: at zero in stage 1, and later at `coef`."""
    return problem.separable.thresholds(jnp.where(relaxed, 0, coef))


class ProximalDescent(NamedTuple):
    """This takes the steps of one round, from `start`."""

    problem: Problem
    spread: Scalar
    columns: Columns
    start: ProximalPoint
    goal: Goal
    factorize: bool
    damping_rate: float = 4.0
    """The damping falls by this after a full step, and otherwise rises by at most this."""
    least_damping: float = 1e-7
    """After a step that was cut short, the damping is at least this part of the curvature."""
    step_rate: float = 3.0
    """The dual step changes by this. A smaller one needs fewer subproblems, but harder ones."""
    slack_rate: float = 0.3
    """A subproblem lags if it leaves more than this part of the slack."""
    easy_cuts: int = 2
    """The dual step shrinks if a subproblem lags with at most so many cuts, or two lag in a row."""
    hard_cuts: int = 12
    """It grows again, to about the typical scale at most, after so many cuts in one subproblem."""
    settled_gain: float = 0.03
    """A subproblem is solved when a full step gains less than this part of the dual move."""

    def _majorized(self, state: NewtonState, fit: LossGap) -> tuple[Sizes, Scalar, Flag]:
        """Return the thresholds to use, the objective where they touch, and whether that is here.

        They are renewed only once the objective has fallen, or the convex problem is solved. If
        they were renewed at every step, the iterates could wander uphill along a concave penalty.
        """
        problem, pair, relaxed = self.problem, state.pair, self.start.relaxed
        here = thresholds_at(problem, pair.coef, relaxed)
        if problem.penalty.convex:
            return here, state.majorized_at, jnp.bool_(True)
        objective = fit.capped_value + problem.separable.value(pair.coef)
        fallen = objective <= state.majorized_at + rounding(objective)
        renew = fallen | relaxed | (state.error.total <= self.goal.error)
        return *select(renew, (here, objective), (pair.thresholds, state.majorized_at)), renew

    def _recentred(self, state: NewtonState) -> NewtonState:
        """Move the centre if the subproblem is solved or too hard, and adapt the dual step."""
        old, (error, slack, size), fit = state.proximal, state.error, state.pair.fit
        # A move of the centre removes only slack, so it waits until that is most of the error, and
        # is needless while the slack is well within the goal.
        mostly_slack, slack_matters = error < 2 * slack, slack > self.goal.error / 2
        solved = ~state.stale & (state.settled | mostly_slack) & slack_matters
        lagging = solved & (slack > self.slack_rate * old.slack)
        shrinks = lagging & ((old.cuts <= self.easy_cuts) | old.lagging)
        hard = ~solved & (old.cuts >= self.hard_cuts)
        # Scores are residuals over the step, so too small a step turns rounding into noise.
        least = epsilon(size) ** 0.5 * jnp.maximum(fit.capped_value, epsilon(size) ** 0.5 * size)
        step = jnp.where(shrinks, jnp.maximum(old.step / self.step_rate, least), old.step)
        grows = hard & (step < typical_scale(fit, size) / 2)
        moved = old._replace(
            dual_centre=state.envelope.score,
            step=jnp.where(grows, step * self.step_rate, step),
            cuts=jnp.int32(0),
            slack=jnp.where(solved, slack, old.slack),
            lagging=lagging & ~shrinks,
        )
        changed = state.running & (solved | hard)
        return state._replace(proximal=select(changed, moved, old), stale=changed)

    def _step(self, state: NewtonState) -> NewtonState:
        problem, pair, proximal = self.problem, state.pair, state.proximal
        loss, geometry, coef = problem.loss_as(PolyhedralLoss), problem.geometry, pair.coef
        ridge = jnp.broadcast_to(problem.separable.ridge, coef.shape)
        curvature, live = 1 / (proximal.step + loss.dual_curvature), state.running & ~state.stale
        model = QuadraticModel(coef, ridge * coef - pair.correlation, pair.thresholds, geometry)
        hessian = Curvature(state.envelope.ties, curvature, proximal.damping, ridge)
        move, fitted = newton_direction(self.columns, model, hessian, self.factorize, live)
        slope, ridge_curvature, moves, aims_at_kink = together(
            total(model.gradient * move + geometry.change(coef, move, pair.thresholds)),
            total(ridge * move * move),
            anywhere(move != 0),
            anywhere(geometry.aims_at_kink(coef, move)),
        )
        # A constant that the loss ignores is subtracted, or differences of residuals would cancel.
        residual = state.residual - pair.fit.centre
        point = residual + proximal.step * proximal.dual_centre
        line = _Line(point, fitted, proximal.step, state.envelope, slope, ridge_curvature)
        length, envelope = line.search(loss, problem.weights, live)

        # Two full steps lower the damping by the square of its rate, and no move raises it.
        full, rate = (length == 1) & moves, self.damping_rate
        rise = jnp.where(moves, jnp.minimum(rate, 1 / length), rate)
        factor = jnp.where(full, jnp.where(state.full, rate**-2, 1 / rate), rise)
        floor = jnp.where(full, epsilon(curvature), self.least_damping) * curvature
        damping = jnp.clip(proximal.damping * factor, floor, curvature)
        dual_move = jnp.sum(problem.share * (envelope.score - proximal.dual_centre) ** 2)
        return state._replace(
            pair=pair._replace(coef=geometry.moved(coef, length * move)),
            residual=residual - length * fitted,
            envelope=envelope,
            proximal=proximal._replace(damping=damping, cuts=proximal.cuts + jnp.int32(length < 1)),
            full=full,
            settled=(length == 1) & (-slope <= self.settled_gain * proximal.step * dual_move),
            reached_kinks=(length == 1) | ~aims_at_kink,
            steps=state.steps + 1,
        )

    def _examine_and_step(self, state: NewtonState) -> NewtonState:
        problem, columns, goal = self.problem, self.columns, self.goal
        loss, coef, step = problem.loss_as(PolyhedralLoss), state.pair.coef, state.proximal.step
        point, weights = state.residual + step * state.proximal.dual_centre, problem.weights
        stale = state.stale & state.running
        envelope = when(stale, lambda: loss.envelope(point, step, weights, stale), state.envelope)
        # Majorizing compares objectives, so for that the cap on the residuals has to stay put.
        size = state.error.size if problem.penalty.convex else self.start.size
        fit = loss.fit(state.residual, envelope.score, weights, size)
        thresholds, majorized_at, renewed = self._majorized(state, fit)
        correlation = columns.correlate(problem.share * envelope.score)
        pair = PrimalDual(coef, envelope.score, fit, correlation, columns.norm, thresholds)
        error = relative_error(problem, self.spread, pair)
        unfinished = (error.total > goal.error) | ~state.reached_kinks | ~renewed
        running = state.running & unfinished & goal.allows_step(columns, coef, state.steps)
        state = state._replace(pair=pair, error=error, majorized_at=majorized_at, running=running)
        state = self._recentred(state._replace(envelope=envelope))
        return when(running & ~state.stale, lambda: self._step(state), state)

    def run(self) -> NewtonState:
        """Step until the error on the working set meets the goal, or the set is full."""
        zero, pair = jnp.zeros_like(self.spread), PrimalDual.blank(self.problem, self.start.coef)
        first = NewtonState(
            pair=pair,
            error=RelativeError(zero, zero, self.start.size),
            majorized_at=zero + jnp.inf,
            residual=self.start.residual,
            envelope=Envelope(pair.score, self.problem.loss_as(PolyhedralLoss).no_ties(pair.score)),
            proximal=self.start.proximal,
            stale=jnp.bool_(True),
            full=jnp.bool_(False),
            settled=jnp.bool_(False),
            reached_kinks=jnp.bool_(True),
            steps=jnp.int32(0),
            running=self.goal.live,
        )
        return while_loop(lambda state: state.running, self._examine_and_step, first)
