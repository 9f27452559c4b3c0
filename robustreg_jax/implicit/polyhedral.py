"""These are the optimality conditions for a polyhedral loss.

Fix the support, the signs and the groups of tied residuals. The scores on that face are
ψ = centre + contrast(ν) for a free ν, and the solution is a saddle point in (β, ν) of

    L = ⟨ψ, y − Xβ⟩ − smoothing·⟨ψ, ψ⟩/2 + penalty(β).

The value of L there is the objective. Its Hessian is the linear system for all derivatives.
"""

from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from ..backend.arrays import Coefs, Count, Flag, LinearMap, Rows, Scalar, Vector
from ..backend.control_flow import while_loop
from ..data.design import CentredDesign, Design
from ..linalg.arithmetic import divide, epsilon, or_one
from ..linalg.hessians import Ties, Weighting
from ..linalg.iterative import MOST_REFINEMENTS, SOLVED
from ..losses import PolyhedralLoss
from ..problem.columns import Block, ImplicitSystem
from ..problem.linear import Iterate, Problem
from ..prox.active_set import ActiveSet
from ..terms import fields_of
from .kkt import CG_STEPS, Hessian, KKTSystem, Unknowns, support_columns


class _Refinement(NamedTuple):
    coef: Vector
    multiplier: Rows
    change: Scalar
    """The last round has moved the coefficients by this part of `size`."""
    size: Scalar
    """This is the largest size that they have had, as they may well end at zero."""
    rounds: Count


class _CoefPart(NamedTuple):
    """The columns, a solve with the eliminated system, the penalty's Hessian and the norms."""

    view: Block | CentredDesign
    solve: LinearMap
    bend: LinearMap
    norm: Vector


class PolyhedralKKT(KKTSystem):
    """A polyhedral loss fixes the support, the signs and the ties. The other unknown is ν."""

    score: Rows
    ties: Ties | Weighting
    scale: Scalar

    @staticmethod
    def at(problem: Problem, best: Iterate) -> "PolyhedralKKT":
        """Read the ties off the prox at r + step·ψ. At a solution any step gives the same."""
        loss, weights = problem.loss_as(PolyhedralLoss), problem.weights
        spread = or_one(problem.location()[1])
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
        return saddle + self.penalty(problem, unknowns)

    def _solved(self, problem: Problem, rhs: Unknowns, factor: Scalar, part: _CoefPart) -> Unknowns:
        """Solve ∇²L·x = rhs, that is [[D, −XᵀMC], [−MCX, −smoothing·MC]] with C the contrast.

        Eliminating ν divides by the smoothing, which may be zero. So the elimination uses a small
        positive value, and iterative refinement removes its effect. Where there are more ties than
        coefficients, the solution has no derivative, and this gives the least-squares one.
        If the refinement does not settle, as where the minimum is not isolated, the result is NaN.
        """
        (view, solve, bend, norm), share, ties = part, problem.share, self.ties
        smoothing = problem.loss_as(PolyhedralLoss).dual_curvature
        row_rhs, coef_rhs = ties.contrast(divide(rhs.other, share), share), view.take(rhs.coef)

        def refine(state: _Refinement) -> _Refinement:
            def multiplier_at(coef: Vector) -> Rows:
                left = row_rhs + ties.contrast(view.times(coef), share)
                return state.multiplier - factor * (left + smoothing * state.multiplier)

            rows = share * multiplier_at(state.coef)
            move = solve(coef_rhs - bend(state.coef) + view.correlate(rows))
            coef = state.coef + move
            size = jnp.maximum(jnp.max(jnp.abs(coef) * norm), state.size)
            change = divide(jnp.max(jnp.abs(move) * norm), size)
            return _Refinement(coef, multiplier_at(coef), change, size, state.rounds + 1)

        def unfinished(state: _Refinement) -> Flag:
            return (state.change > epsilon(share) ** 0.75) & (state.rounds < MOST_REFINEMENTS)

        zeros = jnp.zeros_like(coef_rhs), jnp.zeros_like(row_rhs)
        start = _Refinement(*zeros, jnp.ones_like(factor), 0 * factor, jnp.int32(0))
        end = while_loop(unfinished, refine, start)
        failure = jnp.where(end.change <= epsilon(share) ** SOLVED, 0 * factor, jnp.nan)
        return Unknowns(view.put(end.coef + failure), end.multiplier + failure)

    def _factor(self, problem: Problem, inverse_curvature: Scalar) -> Scalar:
        """Return 1 / smoothing for the elimination.

        A large one refines fast, but must not round off the penalty's curvature.
        """
        least = epsilon(inverse_curvature) ** (1 / 3) * inverse_curvature / self.score.size
        return 1 / jnp.maximum(problem.loss_as(PolyhedralLoss).dual_curvature, least)

    def solve_hessian(self, problem: Problem, rhs: Unknowns) -> Unknowns:
        support, (concavity, rest) = self.support(problem), problem.separable.hessian(self.coef)
        columns = support_columns(problem, self.origin, support, jnp.isfinite(self.scale))
        squares = columns.norm * columns.norm
        support &= (squares > 0) | (concavity > 0)
        concavity = jnp.where(support, concavity, 0)
        size = jnp.abs(concavity) + (0 if rest is None else jnp.where(support, rest.diagonal, 0))
        factor = self._factor(problem, divide(1, jnp.max(divide(size, squares)), self.scale))
        active = self.ties.active_rows(problem.share, jnp.bool_(True))
        hessian = Hessian(self.ties, active, problem.share, factor, rest)
        typical = factor * squares / self.score.size

        def on_bucket(view: Block | CentredDesign) -> Unknowns:
            mask, bend, norm = map(view.take, (support, concavity, columns.norm))
            diagonal = bend + epsilon(bend) * view.take(typical)
            blocks = rest and rest.taken(view.take)
            solve = hessian.inverse(view, mask, diagonal, view.take(typical + jnp.abs(concavity)))

            def curve(coef: Vector) -> Vector:
                return bend * coef + (blocks.times(coef) if blocks else 0)

            part = _CoefPart(view, lambda values: solve(jnp.where(mask, values, 0)), curve, norm)
            return self._solved(problem, rhs, factor, part)

        return columns.on_bucket(on_bucket)


class _Projected(Design):
    """This design is X times the projection on an active set."""

    design: CentredDesign
    project: LinearMap

    identity: ClassVar[bool] = True  # It needs no centring.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.design.X.shape

    def times(self, coef: Coefs) -> Rows:
        return self.design.times(self.project(coef))

    def correlate(self, rows: Rows) -> Coefs:
        return self.project(self.design.correlate(rows))


class StructureKKT(PolyhedralKKT):
    """This fixes the ties and the active set of a structure, whose prox gives the coefficients."""

    active: ActiveSet
    metric: Coefs
    subgradient: Coefs

    @staticmethod
    def at(problem: Problem, best: Iterate) -> "StructureKKT":
        plain, projector = PolyhedralKKT.at(problem, best), problem.penalty.projector()
        design = CentredDesign(problem.X, plain.origin, problem.share)
        size = 1 / best.coef.size
        if not problem.X.identity:
            size = jnp.mean(design.norms(problem.centred) ** 2)
        metric = jnp.full_like(best.coef, size / plain.scale)
        subgradient = design.correlate(problem.share * best.score)
        guess = projector.first_active_set(best.coef)
        active = projector.project(best.coef + subgradient / metric, metric, guess, best.error < 1)
        return StructureKKT(*fields_of(plain).values(), active, metric, subgradient)  # pyright: ignore[reportCallIssue]

    def _prox(self, problem: Problem, coef: Coefs) -> tuple[Coefs, Scalar]:
        point = coef + self.subgradient / self.metric
        return problem.penalty.projector().on_active_set(self.active, point, self.metric)

    def coefficients(self, problem: Problem, unknowns: Unknowns) -> Coefs:
        return self._prox(problem, unknowns.coef)[0]

    def penalty(self, problem: Problem, unknowns: Unknowns) -> Scalar:
        return self._prox(problem, unknowns.coef)[1]

    def solve_hessian(self, problem: Problem, rhs: Unknowns) -> Unknowns:
        project = jax.linearize(lambda coef: self._prox(problem, coef)[0], self.coef)[1]
        design, share = CentredDesign(problem.X, self.origin, problem.share), problem.share
        view = CentredDesign(_Projected(design, project), self.origin, share)
        factor, rtol = self._factor(problem, self.scale), epsilon(share) ** 0.5
        typical = factor * self.metric * self.scale / share.size
        system = ImplicitSystem(
            view, self.ties, share, factor, rtol * typical, typical, rtol, CG_STEPS
        )
        solve, ones = partial(system.solve_on, typical > 0), jnp.ones_like(typical)
        part = _CoefPart(view, lambda values: solve(project(values)), jnp.zeros_like, ones)
        return self._solved(problem, rhs, factor, part)
