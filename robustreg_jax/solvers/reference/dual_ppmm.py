"""PPMM as published, with Newton steps in the dual (Tang, Wang and Jiang 2021, Algorithms 1 to 3).

Each round majorizes the penalty at the last point β̃ and adds τ/2·(‖β − β̃‖² + ‖r − r̃‖²) for the
residuals r, where the first norm is in the columns' units. The dual of that is smooth in the scores
ψ. The proximal point method adds ‖ψ − ψ₀‖²/(2σ) to it, and semismooth Newton steps with conjugate
gradients minimize the sum. Those read only the columns of nonzero coefficients.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from ...backend.arrays import Coefs, Count, Flag, LinearMap, Rows, Scalar
from ...backend.control_flow import select, while_loop
from ...linalg.arithmetic import divide, epsilon, or_one
from ...linalg.iterative import conjugate_gradients
from ...losses import Envelope, PolyhedralLoss
from ...penalties import Sizes
from ...problem.columns import Columns, choose_columns, size_buckets
from ...problem.linear import CentredData, Iterate, Problem, Start, centre
from ..certificate import PrimalDual, relative_error
from ..loop import Limits, Report, Solver
from ..ppmm_steps import STAGE_ONE_ERROR, thresholds_at
from ..working_set import WORKING_SET_SIZES

_FIRST_TAU = 0.5  # Per spread of y, as is σ.
_TAU_RATE = 0.4
_FIRST_SIGMA, _SIGMA_RATE, _MOST_SIGMA = 3.0, 3.0, 1e8
_INEXACT = 0.5  # δ of the paper's criterion B″.
_SOLVED = 0.25  # A gradient below this times τ·‖move‖² ensures descent, by the paper's (11).
_ROUND_STEPS = 50
_CG_ERROR, _CG_STEPS = 0.01, 300
_ARMIJO, _MOST_HALVINGS = 1e-4, 40


class _DualSetup(NamedTuple):
    """The data, and the standard deviations of the columns."""

    data: CentredData
    norm: Coefs


class _DualState(NamedTuple):
    """What one round hands to the next."""

    coef: Coefs
    """β̃."""
    residual: Rows
    """r̃."""
    score: Rows
    """ψ."""
    tau: Scalar
    relaxed: Flag
    """In stage 1 of a nonconvex problem."""


class _Point(NamedTuple):
    """Scores, with the two proxes that they lead to."""

    score: Rows
    correlation: Coefs
    envelope: Envelope
    coef: Coefs


class _Subproblem(NamedTuple):
    """The dual φ of one majorized problem."""

    problem: Problem
    setup: _DualSetup
    centre: _DualState
    thresholds: Sizes

    @property
    def metric(self) -> Coefs:
        return self.centre.tau * or_one(self.problem.geometry.group_largest(self.setup.norm)) ** 2

    def inner(self, a: Rows, b: Rows) -> Scalar:
        return jnp.sum(self.problem.share * a * b)

    def length(self, rows: Rows) -> Scalar:
        return jnp.sqrt(self.inner(rows, rows))

    def centred(self, rows: Rows) -> Rows:
        """With no mean if the level is free, and zero in the rows of weight zero."""
        share = self.problem.share
        level = jnp.sum(share * jnp.where(share > 0, rows, 0)) * float(self.problem.centred)
        return jnp.where(share > 0, rows - level, 0)

    def correlate(self, rows: Rows) -> Coefs:
        products = self.setup.data.design.centred_correlate(self.problem.share * rows)
        return jnp.where(self.setup.norm > 0, products, 0)

    def coef(self, correlation: Coefs) -> Coefs:
        point = self.centre.coef + correlation / self.metric
        return self.problem.separable.tangent_prox(point, 1 / self.metric, self.thresholds)

    def at(self, score: Rows, correlation: Coefs, live: Flag) -> _Point:
        loss, step = self.problem.loss_as(PolyhedralLoss), 1 / self.centre.tau
        point = self.centre.residual + step * score
        envelope = loss.envelope(point, step, self.problem.weights, live)
        return _Point(score, correlation, envelope, self.coef(correlation))

    def residual_move(self, point: _Point) -> Rows:
        """r − r̃."""
        return self.centred(point.score - point.envelope.score) / self.centre.tau

    def columns(self, point: _Point, live: Flag) -> Columns:
        """Those that the gradient and the Hessian involve."""
        problem, used = self.problem, (point.coef != 0) | (self.centre.coef != 0)
        buckets = size_buckets(problem.X, WORKING_SET_SIZES, problem.copy_share)
        priority, count = used.astype(point.coef.dtype), jnp.sum(used, dtype=jnp.int32)
        design = self.setup.data.design
        return choose_columns(design, priority, count, buckets, problem.centred, live)

    def hessian(self, point: _Point, columns: Columns) -> LinearMap:
        """U/τ + XVXᵀ/τ, for the Jacobians U and V of the two proxes."""
        tau, share = self.centre.tau, self.problem.share
        softness = 1 + tau * self.problem.loss_as(PolyhedralLoss).dual_curvature
        _, jacobian = jax.linearize(self.coef, point.correlation)

        def times(rows: Rows) -> Rows:
            own = (rows - point.envelope.ties.contrast(rows, share) / softness) / tau
            return self.centred(own + columns.times(jacobian(columns.correlate(share * rows))))

        return times

    def rise(self, old: _Point, new: _Point) -> Scalar:
        """φ(new) − φ(old), from differences alone."""
        problem, (centre, residual, _, tau, _) = self.problem, self.centre
        before, after = self.residual_move(old), self.residual_move(new)
        scores = new.envelope.score, old.envelope.score
        smoothing = problem.loss_as(PolyhedralLoss).dual_curvature * (scores[0] + scores[1]) / 2
        rows = tau * self.inner(after - before, after + before) / 2
        rows += self.inner(scores[0] - scores[1], smoothing - residual)
        move, middle = new.coef - old.coef, (new.coef + old.coef) / 2
        slope = new.correlation - self.metric * (middle - centre) - problem.separable.ridge * middle
        coefs = (new.correlation - old.correlation) * (old.coef - centre) + slope * move
        return rows + jnp.sum(coefs - problem.geometry.change(old.coef, move, self.thresholds))


class _Newton(NamedTuple):
    point: _Point
    anchor: Rows
    """ψ₀."""
    sigma: Scalar
    steps: Count
    solved: Flag
    running: Flag


def _backtrack(dual: _Subproblem, state: _Newton, direction: Rows, slope: Scalar) -> _Point:
    """Armijo's rule. Where rounding hides the gain, a slope that is nearly level is enough."""
    old, sigma, products = state.point, state.sigma, dual.correlate(direction)
    away = old.score - state.anchor

    def halve(search: tuple[_Point, Scalar, Flag]) -> tuple[_Point, Scalar, Flag]:
        _, length, searching = search
        move = length * direction
        new = dual.at(old.score + move, old.correlation + length * products, searching)
        rise = dual.rise(old, new) + dual.inner(move, away + move / 2) / sigma
        own = dual.inner(dual.residual_move(new) + (away + move) / sigma, direction)
        own += jnp.sum((new.coef - dual.centre.coef) * products)
        noise = 16 * epsilon(rise) * (dual.setup.data.spread + 1 / dual.centre.tau)
        level = (own <= 0) | ((own <= -slope / 10) & (rise <= noise))
        accepted = level | (rise <= _ARMIJO * length * slope)
        return new, length / 2, ~accepted & (length > 2.0**-_MOST_HALVINGS)

    start = old, jnp.ones_like(slope), state.running
    return while_loop(lambda search: search[2], halve, start)[0]


def _minimize(dual: _Subproblem, limits: Limits) -> _Newton:
    """Algorithms 2 and 3, as one flat loop."""
    (coef, _, score, tau, _), share = dual.centre, dual.problem.share
    spread = dual.setup.data.spread
    rounding = epsilon(tau) * (spread + 1 / tau)

    def step(state: _Newton) -> _Newton:
        point, columns = state.point, dual.columns(state.point, state.running)
        rows, coefs = dual.residual_move(point), point.coef - coef
        gradient = rows + dual.centred(columns.times(coefs))
        moved = dual.length(rows) + jnp.linalg.norm(coefs * dual.setup.norm)
        # The level of rounding is not known exactly, so the floor rises until it is met.
        floor = jnp.maximum(
            limits.tol * spread / 1000, rounding * state.steps.astype(tau.dtype) / 16
        )
        solved = dual.length(gradient) <= jnp.maximum(_SOLVED * tau * moved**2, floor)
        pull = (point.score - state.anchor) / state.sigma
        onward = dual.length(gradient + pull) <= _INEXACT * dual.length(pull)
        sigma = jnp.minimum(jnp.where(onward, _SIGMA_RATE, 1) * state.sigma, _MOST_SIGMA / spread)
        running = ~solved & (state.steps < limits.steps) & jnp.isfinite(moved)
        anchor = jnp.where(onward, point.score, state.anchor)
        state = _Newton(point, anchor, sigma, state.steps + jnp.int32(running), solved, running)
        gradient += jnp.where(onward, 0, pull)
        hessian = dual.hessian(point, columns)
        direction = conjugate_gradients(
            lambda rows: share * (hessian(rows) + rows / sigma),
            jnp.where(running, -share * gradient, 0),
            lambda rows: dual.centred(divide(rows, share)),
            rtol=_CG_ERROR,
            max_steps=_CG_STEPS,
        ).solution
        slope = dual.inner(gradient, direction)
        return state._replace(point=_backtrack(dual, state, direction, slope))

    point, live = dual.at(score, dual.correlate(score), limits.live), limits.live
    start = _Newton(point, score, _FIRST_SIGMA / spread, jnp.int32(0), jnp.bool_(False), live)
    return while_loop(lambda state: state.running, step, start)


class DualPPMM(Solver[_DualSetup, _DualState]):
    """The rounds of `PPMM(method="dual")`. Each is one step of Algorithm 1."""

    patience: ClassVar[int] = 400

    def begin(self, problem: Problem, start: Start | None) -> tuple[_DualSetup, _DualState]:
        data = centre(problem)
        norm = data.design.norms(problem.centred)
        coef, score = (jnp.zeros_like(norm), jnp.zeros_like(data.y)) if start is None else start[:2]
        coef = problem.geometry.feasible(jnp.where(norm > 0, coef, 0))
        residual = data.y - data.design.centred_times(coef)
        relaxed = jnp.bool_(start is None and not problem.penalty.convex)
        return _DualSetup(data, norm), _DualState(
            coef, residual, score, _FIRST_TAU / data.spread, relaxed
        )

    def advance(
        self, problem: Problem, setup: _DualSetup, state: _DualState, limits: Limits
    ) -> tuple[_DualState, Report]:
        (data, norm), penalty = setup, problem.separable
        dual = _Subproblem(problem, setup, state, thresholds_at(problem, state.coef, state.relaxed))
        end = _minimize(dual, limits.within(_ROUND_STEPS))
        coef, score = end.point.coef, end.point.envelope.score
        residual = data.y - data.design.centred_times(coef)
        size = data.spread + jnp.sum(jnp.abs(coef) * norm)
        fit = problem.residual_loss.fit(residual, score, problem.weights, size)
        pair = PrimalDual(coef, score, fit, dual.correlate(score), norm, penalty.thresholds(coef))
        error, objective = (
            relative_error(problem, data.spread, pair),
            fit.value + penalty.value(coef),
        )
        iterate = Iterate(
            coef, data.intercept(coef), residual, score, objective, error.total, 1 / state.tau
        )

        # The scores' rounding is divided by τ, which therefore cannot go on falling.
        least = epsilon(size) ** 0.2 / data.spread
        tau, relaxed = jnp.maximum(_TAU_RATE * state.tau, least), state.relaxed
        if not penalty.convex:
            lasso = relative_error(problem, data.spread, pair._replace(thresholds=dual.thresholds))
            relaxed &= lasso.total > jnp.maximum(STAGE_ONE_ERROR, 10 * limits.tol)
            tau = jnp.where(relaxed == state.relaxed, tau, _FIRST_TAU / data.spread)
        moved = _DualState(coef, residual - fit.centre, end.point.score, tau, relaxed)
        new = select(end.solved, moved, state._replace(score=end.point.score))
        return new, Report(iterate, end.steps, state.relaxed & end.solved & (end.steps > 0))
