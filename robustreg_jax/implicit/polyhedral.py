"""The conditions for a polyhedral loss.

Fix the support, the signs and the groups of tied residuals. The scores on that face are
ψ = centre + contrast(ν) for a free ν, and the solution is a saddle point in (β, ν) of

    L = ⟨ψ, y − Xβ⟩ − smoothing·⟨ψ, ψ⟩/2 + penalty(β).

The value of L there is the objective. Its Hessian is the linear system for all derivatives.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..backend.control_flow import while_loop
from ..backend.types import Count, Rows, Scalar, Vector
from ..core.columns import Block
from ..core.design import CentredDesign
from ..core.problem import Iterate, Problem
from ..linalg.arithmetic import divide, epsilon, or_one
from ..linalg.hessians import Ties, Weighting
from ..losses import PolyhedralLoss
from .kkt import Hessian, KKTSystem, Unknowns, penalty_curvature, support_columns

_MOST_REFINEMENTS = 12


class _Refinement(NamedTuple):
    coef: Vector
    multiplier: Rows
    change: Scalar
    rounds: Count


class PolyhedralKKT(KKTSystem):
    """The support, the signs and the ties. The other unknown is ν."""

    score: Rows
    ties: Ties | Weighting
    scale: Scalar

    @staticmethod
    def at(problem: Problem, best: Iterate) -> "PolyhedralKKT":
        """Read the ties off the prox at r + step·ψ. At a solution any step gives the same."""
        loss, weights, spread = (
            problem.loss_as(PolyhedralLoss),
            problem.weights,
            problem.location()[1],
        )
        spread = or_one(spread)
        scale = loss.fit(best.residual, best.score, weights, spread).capped_value
        scale = jnp.maximum(scale, epsilon(spread) ** 0.5 * spread)
        point = best.residual + scale * best.score
        ties = loss.envelope(point, scale, weights, jnp.isfinite(scale)).ties
        origin = KKTSystem.origin_for(problem)
        return PolyhedralKKT(best.coef, best.residual, origin, best.score, ties, scale)

    def unknowns(self) -> Unknowns:
        return Unknowns(self.coef, self.score)

    def lagrangian(self, problem: Problem, unknowns: Unknowns) -> Scalar:
        loss, share = problem.loss_as(PolyhedralLoss), problem.share
        score = loss.face_centre(self.ties, problem.weights)
        score += self.ties.contrast(unknowns.other, share)
        residual = self.residual_near(problem, unknowns)
        saddle = jnp.sum(share * score * (residual - loss.dual_curvature * score / 2))
        return saddle + problem.separable.value(jnp.where(self.support, unknowns.coef, 0))

    def solve_hessian(self, problem: Problem, rhs: Unknowns) -> Unknowns:
        """Solve ∇²L·x = rhs, that is [[D, −XᵀMC], [−MCX, −smoothing·MC]] with C the contrast.

        Eliminating ν divides by the smoothing, which may be zero. So the elimination uses a small
        positive value, and iterative refinement removes its effect. Where there are more ties than
        coefficients, the solution has no derivative, and this gives the least-squares one.
        """
        share, ties, coef = problem.share, self.ties, self.coef
        smoothing, eps = problem.loss_as(PolyhedralLoss).dual_curvature, epsilon(coef)
        columns = support_columns(problem, self.origin, self.support, jnp.isfinite(self.scale))
        squares = columns.norm * columns.norm
        support = self.support & (squares > 0)
        concavity = jnp.where(support, penalty_curvature(problem, coef), 0)
        # Small beside the curvature of one tie over that of the penalty, for fast refinement, but
        # large enough that the penalty's curvature survives rounding.
        softness = divide(1, jnp.max(divide(jnp.abs(concavity), squares)), self.scale)
        stiffness = 1 / jnp.maximum(smoothing, eps ** (1 / 3) * softness / share.size)
        hessian = Hessian(ties, share, stiffness)
        typical = stiffness * squares / share.size
        row_rhs = ties.contrast(divide(rhs.other, share), share)

        def on_bucket(view: Block | CentredDesign) -> Unknowns:
            mask, own_bend = view.take(support), view.take(concavity)
            diagonal = own_bend + eps * view.take(typical)
            solve = hessian.inverse(view, mask, diagonal, view.take(typical + jnp.abs(concavity)))
            coef_rhs, norm = view.take(rhs.coef), view.take(columns.norm)

            def refine(state: _Refinement) -> _Refinement:
                def rows_left(coef: Vector) -> Rows:
                    return (
                        row_rhs
                        + ties.contrast(view.times(coef), share)
                        + smoothing * state.multiplier
                    )

                rows = share * (state.multiplier - stiffness * rows_left(state.coef))
                move = solve(
                    jnp.where(mask, coef_rhs - own_bend * state.coef + view.correlate(rows), 0)
                )
                coef = state.coef + move
                change = divide(jnp.max(jnp.abs(move) * norm), jnp.max(jnp.abs(coef) * norm))
                multiplier = state.multiplier - stiffness * rows_left(coef)
                return _Refinement(coef, multiplier, change, state.rounds + 1)

            start = _Refinement(
                jnp.zeros_like(coef_rhs),
                jnp.zeros_like(row_rhs),
                jnp.ones_like(stiffness),
                jnp.int32(0),
            )
            end = while_loop(
                lambda state: (state.change > eps**0.75) & (state.rounds < _MOST_REFINEMENTS),
                refine,
                start,
            )
            return Unknowns(view.put(end.coef), end.multiplier)

        return columns.on_bucket(on_bucket)
