"""PPMM as published, with Newton steps in the dual (Tang, Wang and Jiang 2021, Algorithms 1 to 3).

Each round majorizes the penalty at the last point β̃ and adds τ/2·(‖β − β̃‖² + ‖r − r̃‖²) for the
residuals r, where the first norm is in the columns' units. The dual of that is smooth in the scores
ψ. The proximal point method adds ‖ψ − ψ₀‖²/(2σ) to it, and semismooth Newton steps with conjugate
gradients minimize the sum. Those read only the columns of nonzero coefficients.
"""

from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from ...backend.arrays import Coefs, Count, Flag, LinearMap, Rows, Scalar
from ...backend.control_flow import select, while_loop
from ...linalg.arithmetic import Ulps, divide, epsilon, or_one, rounding
from ...linalg.iterative import LineStep, backtrack, conjugate_gradients
from ...losses import Envelope, PolyhedralLoss
from ...penalties import Sizes
from ...problem.columns import Columns, choose_columns, size_buckets
from ...problem.linear import CentredData, Problem, Start, centre
from ..certificate import PrimalDual, relative_error
from ..loop import Limits, Report, Solver
from ..newton_direction import NEWTON_CG_RTOL, NEWTON_CG_STEPS
from ..ppmm_steps import STAGE_ONE_ERROR, thresholds_at
from ..working_set import ROUND_STEPS, WORKING_SET_SIZES

_Setup: TypeAlias = tuple[CentredData, Coefs]
"""The setup is the data, and the standard deviations of the columns."""


class _DualState(NamedTuple):
    """One round hands this to the next: the centre of the proximal terms, and the scores ψ."""

    coef: Coefs
    """This is β̃."""
    residual: Rows
    """This is r̃."""
    score: Rows
    tau: Scalar
    relaxed: Flag
    """The solve is in stage 1 of a nonconvex problem."""


class _Point(NamedTuple):
    """These are scores, with the two proxes that they lead to."""

    score: Rows
    correlation: Coefs
    envelope: Envelope
    coef: Coefs


class _Newton(NamedTuple):
    point: _Point
    anchor: Rows
    """This is ψ₀."""
    sigma: Scalar
    steps: Count
    solved: Flag
    running: Flag


class _Subproblem(NamedTuple):
    """This is the dual φ of one majorized problem, with the method that minimizes it."""

    problem: Problem
    data: CentredData
    norm: Coefs
    """These are the standard deviations of the columns."""
    centre: _DualState
    thresholds: Sizes
    first_sigma: float = 3.0
    """σ starts at this over the spread of y."""
    sigma_rate: float = 3.0
    """σ grows by this whenever ψ₀ moves."""
    max_sigma: float = 1e8
    """σ stops growing at this over the spread of y."""
    inexactness: float = 0.5
    """ψ₀ moves once ‖gradient‖ ≤ δ·‖ψ − ψ₀‖/σ for this δ, the paper's criterion B″."""
    descent: float = 0.25
    """A gradient below this times τ·‖move‖² ensures descent, by the paper's (11)."""
    max_trials: int = 40
    """The line search gives up after this many."""

    @property
    def metric(self) -> Coefs:
        return self.centre.tau * or_one(self.problem.geometry.group_largest(self.norm)) ** 2

    def inner(self, a: Rows, b: Rows) -> Scalar:
        return jnp.sum(self.problem.share * a * b)

    def length(self, rows: Rows) -> Scalar:
        return jnp.sqrt(self.inner(rows, rows))

    def centred(self, rows: Rows) -> Rows:
        """Take out the mean if the intercept is free, and zero the rows of weight zero."""
        share = self.problem.share
        mean = jnp.sum(share * jnp.where(share > 0, rows, 0)) * float(self.problem.centred)
        return jnp.where(share > 0, rows - mean, 0)

    def correlate(self, rows: Rows) -> Coefs:
        products = self.data.design.centred_correlate(self.problem.share * rows)
        return jnp.where(self.norm > 0, products, 0)

    def coef(self, correlation: Coefs) -> Coefs:
        point = self.centre.coef + correlation / self.metric
        return self.problem.separable.tangent_prox(point, 1 / self.metric, self.thresholds)

    def at(self, score: Rows, correlation: Coefs, live: Flag) -> _Point:
        loss, step = self.problem.loss_as(PolyhedralLoss), 1 / self.centre.tau
        point = self.centre.residual + step * score
        envelope = loss.envelope(point, step, self.problem.weights, live)
        return _Point(score, correlation, envelope, self.coef(correlation))

    def residual_move(self, point: _Point) -> Rows:
        """Return r − r̃."""
        return self.centred(point.score - point.envelope.score) / self.centre.tau

    def columns(self, point: _Point, live: Flag) -> Columns:
        """Choose the columns that the gradient and the Hessian involve."""
        problem, used = self.problem, (point.coef != 0) | (self.centre.coef != 0)
        buckets = size_buckets(problem.X, WORKING_SET_SIZES, problem.copy_share)
        priority, count = used.astype(point.coef.dtype), jnp.sum(used, dtype=jnp.int32)
        design = self.data.design
        return choose_columns(design, priority, count, buckets, problem.centred, live)

    def hessian(self, point: _Point, columns: Columns) -> LinearMap:
        """Return U/τ + XVXᵀ/τ, for the Jacobians U and V of the two proxes."""
        tau, share = self.centre.tau, self.problem.share
        softness = 1 + tau * self.problem.loss_as(PolyhedralLoss).dual_curvature
        _, jacobian = jax.linearize(self.coef, point.correlation)

        def times(rows: Rows) -> Rows:
            direct = (rows - point.envelope.ties.contrast(rows, share) / softness) / tau
            return self.centred(direct + columns.times(jacobian(columns.correlate(share * rows))))

        return times

    def rise(self, old: _Point, new: _Point) -> Scalar:
        """Return φ(new) − φ(old), from differences alone."""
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

    def _line_search(self, state: _Newton, direction: Rows, slope: Scalar) -> _Point:
        """Apply Armijo's rule. Where rounding hides the gain, a nearly flat slope is enough."""
        old, sigma, products = state.point, state.sigma, self.correlate(direction)
        away = old.score - state.anchor
        noise = rounding(self.data.spread + 1 / self.centre.tau, Ulps.sum)

        def attempt(length: Scalar) -> tuple[_Point, Scalar]:
            move = length * direction
            new = self.at(old.score + move, old.correlation + length * products, state.running)
            rise = self.rise(old, new) + self.inner(move, away + move / 2) / sigma
            end_slope = self.inner(self.residual_move(new) + (away + move) / sigma, direction)
            end_slope += jnp.sum((new.coef - self.centre.coef) * products)
            flat = (end_slope <= -slope / 10) & (rise <= noise)
            return new, jnp.where((end_slope <= 0) | flat, 1, rise / (length * slope))

        start = LineStep(jnp.zeros_like(slope), old, jnp.zeros_like(slope), jnp.int32(0))
        return backtrack(attempt, start, state.running, self.max_trials).point

    def minimize(self, limits: Limits) -> _Newton:
        """Run Algorithms 2 and 3, as one flat loop."""
        (coef, _, score, tau, _), share, spread = self.centre, self.problem.share, self.data.spread
        noise = epsilon(tau) * (spread + 1 / tau)

        def step(state: _Newton) -> _Newton:
            point, columns = state.point, self.columns(state.point, state.running)
            rows, coefs = self.residual_move(point), point.coef - coef
            gradient = rows + self.centred(columns.times(coefs))
            moved = self.length(rows) + jnp.linalg.norm(coefs * self.norm)
            # The size of the rounding is not known exactly, so the floor rises until it is met.
            floor = noise * state.steps.astype(tau.dtype) / 16
            floor = jnp.maximum(limits.tol * spread / 1000, floor)
            solved = self.length(gradient) <= jnp.maximum(self.descent * tau * moved**2, floor)
            pull = (point.score - state.anchor) / state.sigma
            onward = self.length(gradient + pull) <= self.inexactness * self.length(pull)
            sigma = jnp.where(onward, self.sigma_rate, 1) * state.sigma
            sigma = jnp.minimum(sigma, self.max_sigma / spread)
            running = ~solved & (state.steps < limits.steps) & jnp.isfinite(moved)
            anchor = jnp.where(onward, point.score, state.anchor)
            state = _Newton(point, anchor, sigma, state.steps + jnp.int32(running), solved, running)
            gradient += jnp.where(onward, 0, pull)
            hessian = self.hessian(point, columns)
            direction = conjugate_gradients(
                lambda rows: share * (hessian(rows) + rows / sigma),
                jnp.where(running, -share * gradient, 0),
                lambda rows: self.centred(divide(rows, share)),
                rtol=NEWTON_CG_RTOL,
                max_steps=NEWTON_CG_STEPS,
            ).solution
            slope = self.inner(gradient, direction)
            return state._replace(point=self._line_search(state, direction, slope))

        point, sigma = self.at(score, self.correlate(score), limits.live), self.first_sigma / spread
        start = _Newton(point, score, sigma, jnp.int32(0), jnp.bool_(False), limits.live)
        return while_loop(lambda state: state.running, step, start)


class DualPPMM(Solver[_Setup, _DualState]):
    """This runs `PPMM(method="dual")`. Each round is one step of Algorithm 1."""

    first_tau: ClassVar[float] = 0.5
    """Each stage starts with this τ, over the spread of y."""
    tau_rate: ClassVar[float] = 0.4
    """τ falls by this after each subproblem."""
    patience: ClassVar[int] = 400

    def begin(self, problem: Problem, start: Start | None) -> tuple[_Setup, _DualState]:
        data = centre(problem)
        norm, tau = data.design.norms(problem.centred), self.first_tau / data.spread
        coef, score = (jnp.zeros_like(norm), jnp.zeros_like(data.y)) if start is None else start[:2]
        coef = problem.geometry.feasible(jnp.where(norm > 0, coef, 0))
        residual = data.y - data.design.centred_times(coef)
        relaxed = jnp.bool_(start is None and not problem.penalty.convex)
        return (data, norm), _DualState(coef, residual, score, tau, relaxed)

    def advance(
        self, problem: Problem, setup: _Setup, state: _DualState, limits: Limits
    ) -> tuple[_DualState, Report]:
        (data, norm), penalty = setup, problem.separable
        thresholds = thresholds_at(problem, state.coef, state.relaxed)
        dual = _Subproblem(problem, data, norm, state, thresholds)
        end = dual.minimize(limits.within(ROUND_STEPS))
        coef, score = end.point.coef, end.point.envelope.score
        residual = data.y - data.design.centred_times(coef)
        size = data.spread + jnp.sum(jnp.abs(coef) * norm)
        fit = problem.residual_loss.fit(residual, score, problem.weights, size)
        pair = PrimalDual(coef, score, fit, dual.correlate(score), norm, penalty.thresholds(coef))
        error = relative_error(problem, data.spread, pair).total
        new = pair.iterate(problem, data.intercept(coef), residual, error, 1 / state.tau)

        # The scores' rounding is divided by τ, which therefore cannot go on falling.
        least = epsilon(size) ** 0.2 / data.spread
        tau, relaxed = jnp.maximum(self.tau_rate * state.tau, least), state.relaxed
        if not penalty.convex:
            lasso = relative_error(problem, data.spread, pair._replace(thresholds=thresholds))
            relaxed &= lasso.total > jnp.maximum(STAGE_ONE_ERROR, 10 * limits.tol)
            tau = jnp.where(relaxed == state.relaxed, tau, self.first_tau / data.spread)
        moved = _DualState(coef, residual - fit.centre, end.point.score, tau, relaxed)
        report = Report(new, end.steps, preparing=state.relaxed & end.solved & (end.steps > 0))
        return select(end.solved, moved, state._replace(score=end.point.score)), report
