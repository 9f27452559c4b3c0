"""The conditions for one intercept per row.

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
from jaxtyping import Array, Bool

from ..backend.control_flow import while_loop
from ..backend.types import Count, Rows, Scalar
from ..core.design import CentredDesign
from ..core.problem import Iterate, Problem
from ..implicit.kkt import KKTSystem, Unknowns
from ..implicit.polyhedral import PolyhedralKKT
from ..linalg.arithmetic import divide, epsilon, or_one
from ..linalg.hessians import Ties
from ..linalg.sorting import argsort
from ..losses import Rank, capped_mean
from .groups import Groups, grouped
from .problem import FusedProblem

_MOST_SWEEPS = 2000  # They converge at the rate of the solver's own majorization.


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
    """The other unknowns are ν, c and m, stacked."""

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
        own = groups.number + lax.iota(jnp.uint32, weights.size)
        ties = grouped(jnp.where(active, groups.label, own).astype(weights.dtype), weights)
        order = argsort(jnp.where(present, ties.label.astype(weights.dtype), jnp.inf))
        score = residual if problem.smoothing else best.score
        fixed = best.coef, residual, KKTSystem.origin_for(problem)
        return FusedKKT(
            *fixed, groups, score, active, holding, Ties(order, ties.label[order]), scale
        )

    def unknowns(self) -> Unknowns:
        return Unknowns(self.coef, jnp.zeros((3, self.score.size), self.score.dtype))

    def level(self, unknowns: Unknowns) -> Rows:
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
        return jax.tree.map(
            lambda part: jnp.where(end.change <= goal**0.5, part, jnp.nan), end.move
        )
