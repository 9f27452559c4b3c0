"""The optimality conditions of a fused problem: its certificate, and its derivatives.

A score ψ is feasible if, with the rows sorted by group and then by ψ, its running sum stays above
that of the fusion's sorted subgradient. The surplus must vanish between groups, where it is charged
by the distance that it would move them. For a convex fusion that is the duality gap itself. For a
concave one it is zero exactly at a d-stationary point.

Fix the groups, the support, and the *active* rows, whose score is strictly within its bounds.
Their scores are ψ = ψ₀ + contrast(ν) + m, with one m for each group. The solution is a saddle
point, in β, the centres c, ν and m, of

    L = ⟨ψ, y − Xβ − c⟩ − smoothing·⟨ψ, ψ⟩/2 + fusion(c) + penalty(β).

Without the fusion's curvature, m and c drop out and leave the system of a rank loss whose ties are
the active rows of each group.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.arrays import Coefs, Count, Rows, Scalar
from ..backend.control_flow import while_loop
from ..data.design import CentredDesign
from ..implicit.kkt import KKTSystem, Unknowns
from ..implicit.polyhedral import PolyhedralKKT
from ..linalg.arithmetic import Ulps, divide, epsilon, or_one, rounding
from ..linalg.hessians import Ties
from ..linalg.sorting import argsort
from ..linalg.sums import balanced_running_sum, running_sum, weights_around
from ..losses import CAP, LossGap, Rank, capped_mean
from ..problem.linear import CentredData, Iterate, Problem, Start, centre
from ..solvers.certificate import PrimalDual, relative_error
from .problem import FusedProblem, Groups, grouped, total_of

_MOST_SWEEPS = 2000
"""A solve with the Hessian takes at most so many sweeps, at the rate of the majorization."""


class FusedSetup(NamedTuple):
    """The centred data, and the columns' standard deviations."""

    data: CentredData
    norm: Coefs

    @staticmethod
    def of(problem: FusedProblem) -> "FusedSetup":
        data = centre(problem)
        return FusedSetup(data, data.design.norms(True))


class FusedPoint(NamedTuple):
    """A candidate for the centred problem."""

    coef: Coefs
    groups: Groups
    remainder: Rows
    """The residuals before the intercepts, y − X·coef."""
    score: Rows


def score_unit(problem: FusedProblem, spread: Scalar, score: Rows) -> Scalar:
    """The greatest score that the loss and the fusion allow, as far as the data can reach it."""
    of_fusion = problem.fusion.max_slope(problem.weights) * problem.weights.sum()
    most = jnp.minimum(problem.bound, of_fusion)
    if problem.smoothing:
        most = jnp.minimum(most, jnp.maximum(spread, jnp.max(jnp.abs(score))))
    return or_one(most)


def residual_rounding(setup: FusedSetup, coef: Coefs, remainder: Rows) -> Rows:
    """What rounding can leave of a residual that is zero."""
    size = setup.data.spread + jnp.sum(jnp.abs(coef) * setup.norm) + jnp.abs(remainder)
    return rounding(size, Ulps.operation)


def _imbalance(
    problem: FusedProblem,
    groups: Groups,
    mean_slope: Rows,
    score: Rows,
    blur: Rows,
    unit: Scalar,
    cap: Scalar,
) -> tuple[Scalar, Float[Array, " 2"]]:
    """Return by how much the score is infeasible, and the fusion's slack without and with the cap.

    `blur` is the rounding of each score. It cancels within a group.
    """
    label, score, weights, blur = lax.sort((groups.label, score, problem.weights, blur), num_keys=2)
    below, above = weights_around(weights)
    total, last = below[-1], (label != jnp.roll(label, -1)).at[-1].set(True)
    excess = weights * (score - mean_slope[label])
    mean = jnp.sum(excess) / total
    excess -= weights * mean
    surplus = balanced_running_sum(excess, below < above)  # The tolerance is least at the ends.
    end = jnp.zeros_like(below).at[label].max(below)
    start = jnp.concatenate([jnp.zeros_like(end[:1]), end[:-1]])
    before, after = below - start[label], end[label] - below
    surplus += problem.fusion.max_slope(weights) * before * after
    surplus += blur * jnp.minimum(before, after)
    size = unit * below * above / total
    noise = rounding(jnp.ones_like(unit))
    infeasible = jnp.max(divide(-surplus, size)) + jnp.abs(mean) / unit - noise
    loose = jnp.where(last, jnp.maximum(jnp.abs(surplus) - noise * size, 0), 0) / total
    gaps = groups.gaps[label]
    slacks = jnp.sum(loose[None] * jnp.stack([gaps, jnp.minimum(gaps, cap)]), axis=1)
    return jnp.clip(infeasible, 0, 1), slacks


def fused_iterate(
    problem: FusedProblem, setup: FusedSetup, point: FusedPoint, step: Scalar
) -> Iterate:
    """Compute the objective and the error of a point."""
    (data, norm), (coef, groups, remainder, score) = setup, point
    share, bound, smoothing = problem.share, problem.bound, problem.smoothing
    mu = groups.centre[groups.label]
    residual = jnp.where(share > 0, remainder - mu, 0)
    residual_blur = jnp.where(share > 0, residual_rounding(setup, coef, remainder), 0)
    # The rounding of a score is large in a group of gross outliers, and zero at its bound.
    blur = jnp.where(jnp.abs(residual) - residual_blur < bound, smoothing * residual_blur, 0)
    score = jnp.where(share > 0, jnp.clip(score, -bound - blur, bound + blur), 0)
    unit, cap = score_unit(problem, data.spread, score), CAP * data.spread
    pair_sums = problem.fusion.pair_sums(groups, groups.centre)
    mean_slope = pair_sums.mean_slope
    infeasible, fusion_slacks = _imbalance(problem, groups, mean_slope, score, blur, unit, cap)

    exact = jnp.clip(residual, -bound, bound) if smoothing else jnp.sign(residual)
    # Each sum is taken twice: in full, and with gross outliers capped.
    edge = cap + unit * smoothing
    both = jnp.stack([residual, jnp.clip(residual, -edge, edge)])
    values = jnp.sum((share * exact)[None] * (both - smoothing * exact[None] / 2), axis=1)
    feasible = jnp.clip(score, -bound, bound)
    if smoothing:
        exact += jnp.clip(feasible - exact, -blur, blur)
    else:
        both = jnp.maximum(jnp.abs(both) - residual_blur[None], 0)
    gaps = (exact - feasible)[None] * (both - smoothing * (exact + feasible)[None] / 2)
    slacks = jnp.sum(share[None] * jnp.abs(gaps), axis=1) + fusion_slacks
    # The tangent's constant is left out, or a large factor would loosen the test.
    crossing_slope = jnp.abs(running_sum(groups.mass * pair_sums.mean_slope)) / jnp.sum(groups.mass)
    capped = values[1] + jnp.sum(crossing_slope * jnp.minimum(groups.gaps, cap))
    objective = values[0] + total_of(groups, pair_sums)
    terms = [objective, slacks[0], capped, slacks[1]]
    if not problem.fusion.convex:  # There is no duality gap, so only the capped test counts.
        terms[:2] = terms[2:]
    fit = LossGap(*(term / unit for term in terms), centre=0 * unit)

    slopes = problem.slopes_only(Rank(smoothing * unit), unit)
    correlation = data.design.centred_correlate(share * score / unit)
    thresholds = slopes.separable.thresholds(coef)
    pair = PrimalDual(coef, score / unit, fit, correlation, norm, thresholds)
    return Iterate(
        coef=coef,
        intercept=mu + data.intercept(coef),
        residual=residual,
        score=feasible,
        objective=objective + problem.separable.value(coef),
        error=relative_error(slopes, data.spread, pair).total + infeasible,
        scale=step,
    )


def first_point(problem: Problem, setup: FusedSetup, start: Start) -> tuple[Coefs, Rows, Rows]:
    """Return the first slopes, y less their fit, and the intercepts, by default equal to that."""
    data, coef = setup.data, jnp.where(setup.norm > 0, start.coef, 0)
    remainder = data.y - data.design.centred_times(coef)
    if start.intercept is None:
        return coef, remainder, remainder
    return coef, remainder, jnp.where(problem.share > 0, start.intercept - data.intercept(coef), 0)


class _FixedPoint(NamedTuple):
    move: Unknowns
    reaction: Rows
    """The fusion's Hessian times the move of the centres."""
    change: Scalar
    sweeps: Count


def _nearest_on_each_side(groups: Groups, residual: Rows, present: Array) -> Bool[Array, " n"]:
    side = 2 * groups.label + (residual > 0).astype(jnp.uint32)
    size = jnp.where(present, jnp.abs(residual), jnp.inf)
    return present & (size == jnp.full(2 * size.size, jnp.inf, size.dtype).at[side].min(size)[side])


def _joined(problem: FusedProblem, groups: Groups, score: Rows, spread: Scalar) -> Groups:
    """Join neighbours that only the tolerance keeps apart, as the scores show."""
    mean_slope = problem.fusion.pair_sums(groups, groups.centre).mean_slope
    surplus = jnp.cumsum(groups.totals(problem.weights * score) - groups.mass * mean_slope)
    slack = jnp.minimum(divide(jnp.abs(surplus), problem.fusion.max_slope(problem.weights)), 1)
    apart = groups.gaps > slack * epsilon(spread) ** (1 / 3) * spread
    position = lax.iota(jnp.uint32, score.size)
    first = lax.cummax(jnp.where(jnp.roll(apart, 1), position, 0))
    return grouped(groups.centre[first[groups.label]], problem.weights)


class FusedKKT(KKTSystem):
    """The optimality conditions at a solution. Beside the slopes, the unknowns are ν, c and m."""

    groups: Groups
    score: Rows
    active: Bool[Array, " n"]
    holding: Bool[Array, " n"]
    """The rows that a centre follows: the active ones or, if there are none, the two around it."""
    ties: Ties
    scale: Scalar

    @staticmethod
    def at(problem: FusedProblem, best: Iterate) -> "FusedKKT":
        weights, residual, spread = problem.weights, best.residual, problem.location()[1]
        groups, present, eps = grouped(best.intercept, weights), weights > 0, epsilon(spread)
        spread = or_one(spread)
        scale = jnp.maximum(capped_mean(residual, weights, spread), eps**0.5 * spread)
        if problem.smoothing:
            active = present & (jnp.abs(residual) < problem.bound)
        else:
            groups = _joined(problem, groups, best.score, spread)
            active = present & (jnp.abs(residual / scale + best.score) < 1 - eps**0.5)
        adrift = groups.totals(jnp.where(active, weights, 0))[groups.label] == 0
        holding = active | (adrift & _nearest_on_each_side(groups, residual, present))
        # The active rows of a group are tied, and every other row stands alone.
        alone = groups.number + lax.iota(jnp.uint32, weights.size)
        tied = grouped(jnp.where(active, groups.label, alone).astype(weights.dtype), weights).label
        order = argsort(jnp.where(present, tied.astype(weights.dtype), jnp.inf))
        score = residual if problem.smoothing else best.score
        fixed, ties = (best.coef, residual, KKTSystem.origin_for(problem)), Ties(order, tied[order])
        return FusedKKT(*fixed, groups, score, active, holding, ties, scale)

    def unknowns(self) -> Unknowns:
        return Unknowns(self.coef, jnp.zeros((3, self.score.size), self.score.dtype))

    def intercept_change(self, unknowns: Unknowns) -> Rows:
        return unknowns.other[1][self.groups.label]

    def _fusion(self, problem: Problem, moves: Rows) -> Scalar:
        assert isinstance(problem, FusedProblem)
        centre, mass = self.groups.centre + moves, self.groups.totals(problem.weights)
        return problem.fusion.value(self.groups._replace(centre=centre, mass=mass))

    def lagrangian(self, problem: Problem, unknowns: Unknowns) -> Scalar:
        assert isinstance(problem, FusedProblem)
        (within, moves, common), share = unknowns.other, problem.share
        bound = jnp.where(jnp.isinf(problem.bound), 0, problem.bound)
        score = jnp.where(self.active, self.score, jnp.sign(self.score) * bound)
        held = jnp.where(self.holding, common[self.groups.label], 0)
        score += self.ties.contrast(within, share) + held
        residual = self.residual_near(problem, unknowns)
        saddle = jnp.sum(share * score * (residual - problem.smoothing * score / 2))
        penalty = self.penalty(problem, unknowns)
        return saddle + self._fusion(problem, moves) + penalty

    def solve_hessian(self, problem: Problem, rhs: Unknowns) -> Unknowns:
        """Solve without the fusion's curvature, and feed that back. NaN if this does not settle."""
        assert isinstance(problem, FusedProblem)
        groups, one = self.groups, jnp.ones_like(self.scale)
        held = jnp.where(self.holding, problem.share, 0)
        design, mass = CentredDesign(problem.X, self.origin, problem.share), groups.totals(held)
        slopes = problem.slopes_only(Rank(problem.smoothing * one), one)
        system = PolyhedralKKT(
            self.coef, self.residual, self.origin, self.score, self.ties, self.scale
        )
        curvature = jax.linearize(jax.grad(lambda c: self._fusion(problem, c)), 0 * mass)[1]
        goal = epsilon(one) ** 0.7

        def sweep(state: _FixedPoint) -> _FixedPoint:
            common = divide(state.reaction - rhs.other[1], mass)
            correlation = design.correlate(held * common[groups.label])
            coef_rhs = rhs.coef + jnp.where(self.support(problem), correlation, 0)
            coef, within = system.solve_hessian(slopes, Unknowns(coef_rhs, rhs.other[0]))
            moves = -divide(rhs.other[2] + groups.totals(held * design.times(coef)), mass)
            moves -= problem.smoothing * common
            reaction = curvature(moves)
            size = jnp.maximum(jnp.abs(reaction), jnp.abs(rhs.other[1])) + mass * jnp.abs(moves)
            change = divide(jnp.max(jnp.abs(reaction - state.reaction)), jnp.max(size))
            move = Unknowns(coef, jnp.stack([within, moves, common]))
            return _FixedPoint(move, reaction, change, state.sweeps + 1)

        start = _FixedPoint(jax.tree.map(jnp.zeros_like, rhs), 0 * mass, one, jnp.int32(0))
        end = while_loop(lambda s: (s.change > goal) & (s.sweeps < _MOST_SWEEPS), sweep, start)
        settled = end.change <= goal**0.5
        return jax.tree.map(lambda part: jnp.where(settled, part, jnp.nan), end.move)
