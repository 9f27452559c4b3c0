"""The KKT systems of a smooth loss: on the support, the gradient of the objective is zero."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..backend.types import Coefs, Rows, Scalar
from ..core.columns import Block
from ..core.design import CentredDesign
from ..core.model_problem import ModelProblem
from ..core.problem import Iterate, Problem
from ..linalg.arithmetic import divide, epsilon
from ..linalg.cg import conjugate_gradients
from ..linalg.hessians import Weighting
from ..linalg.sums import dot
from ..losses import MScaleLoss, Rowwise
from .kkt import CG_STEPS, Hessian, KKTSystem, Unknowns, support_columns


class SmoothKKT(KKTSystem):
    """The support and its signs. The other unknown is the change in the intercept."""

    intercept: bool = eqx.field(static=True)

    @staticmethod
    def at(problem: Problem, best: Iterate) -> "SmoothKKT":
        return SmoothKKT(best.coef, best.residual, KKTSystem.origin_for(problem), problem.intercept)

    def unknowns(self) -> Unknowns:
        return Unknowns(self.coef, jnp.zeros((), self.coef.dtype))

    def level(self, unknowns: Unknowns) -> Scalar:
        return unknowns.other * float(self.intercept)

    def lagrangian(self, problem: Problem, unknowns: Unknowns) -> Scalar:
        loss = problem.residual_loss.value(self.residual_near(problem, unknowns), problem.weights)
        return loss + self.penalty(problem, unknowns)

    def solve_hessian(self, problem: Problem, rhs: Unknowns) -> Unknowns:
        """Eliminate the intercept. A singular Hessian gives a finite answer, by a tiny ridge."""
        loss, share = problem.loss_as(Rowwise), problem.share
        at = loss.expand(jnp.where(share > 0, self.residual, 0))
        weighting, mass = Weighting(at.curvature, self.intercept, False), share * at.curvature
        columns = support_columns(
            problem, self.origin, self.support(problem), jnp.isfinite(mass[0])
        )
        size = columns.norm**2 * jnp.sum(share * at.safe_curvature)
        concavity, rest = problem.separable.hessian(self.coef)
        concavity = jnp.where(self.support(problem), concavity, 0)
        support = self.support(problem) & (size + jnp.abs(concavity) > 0)
        level_step = divide(rhs.other * float(self.intercept), jnp.sum(mass))
        coef_rhs = jnp.where(support, rhs.coef - level_step * columns.correlate(mass), 0)
        hessian = Hessian(weighting, share, jnp.ones_like(level_step), rest)

        def on_bucket(view: Block | CentredDesign) -> Coefs:
            diagonal, whole = (
                view.take(concavity + epsilon(size) * size),
                view.take(size + jnp.abs(concavity)),
            )
            solve = hessian.inverse(view, view.take(support), diagonal, whole)
            return view.put(solve(view.take(coef_rhs)))

        move = columns.on_bucket(on_bucket)
        return Unknowns(move, level_step - weighting.level(columns.times(move), share))


class MScaleKKT(SmoothKKT):
    """The support and its signs."""

    @staticmethod
    def at(problem: Problem, best: Iterate) -> "MScaleKKT":
        return MScaleKKT(best.coef, best.residual, KKTSystem.origin_for(problem), problem.intercept)

    def solve_hessian(self, problem: Problem, rhs: Unknowns) -> Unknowns:
        """That of the tangent loss, corrected for the change in the scale by Woodbury's formula.

        With the gradient g and the image a of the residuals under it, the correction is
        γ·ggᵀ − agᵀ − gaᵀ, in which γ is the curvature along the residuals.
        """
        share, residual = problem.share, jnp.where(problem.share > 0, self.residual, 0)
        scale, tangent = problem.loss_as(MScaleLoss).tangent(residual, problem.weights)
        fixed = replace(problem, loss=tangent)
        at, u = fixed.loss_as(Rowwise).expand(residual), divide(residual, scale)
        rows = share[None] * jnp.stack([at.score, at.curvature * u])
        design = CentredDesign(problem.X, self.origin, share)
        coefs = jnp.where(self.support(problem)[None], design.correlate(rows), 0)
        levels = jnp.sum(rows, axis=1) * float(self.intercept)
        sides = Unknowns(jnp.concatenate([coefs, rhs.coef[None]]), jnp.append(levels, rhs.other))
        moves = lax.map(lambda side: SmoothKKT.solve_hessian(self, fixed, side), sides)
        products = dot(coefs, moves.coef.T) + levels[:, None] * moves.other[None]
        zero, along = jnp.zeros_like(scale), jnp.sum(rows[1] * u)
        inverse = -jnp.stack([jnp.stack([zero, zero + 1]), jnp.stack([zero + 1, along])])
        (a, b, e), (c, d, f) = products + jnp.pad(inverse, ((0, 0), (0, 1)))
        parts = jnp.stack([b * f - d * e, c * e - a * f, a * d - b * c]) / (a * d - b * c)
        return Unknowns(dot(parts, moves.coef), jnp.sum(parts * moves.other))


class ModelKKT(SmoothKKT):
    """The support and its signs."""

    @staticmethod
    def at(problem: Problem, best: Iterate) -> "ModelKKT":
        return ModelKKT(best.coef, best.residual, jnp.zeros_like(best.coef), False)

    def residual_near(self, problem: Problem, unknowns: Unknowns) -> Rows:
        assert isinstance(problem, ModelProblem)
        raw = problem.response - problem.fitted(self.coefficients(problem, unknowns))
        return self.residual + jnp.where(problem.share > 0, raw - lax.stop_gradient(raw), 0)

    def solve_hessian(self, problem: Problem, rhs: Unknowns) -> Unknowns:
        """NaN unless the minimum is isolated, as far as conjugate gradients can tell."""
        assert isinstance(problem, ModelProblem)

        def gradient(coef: Coefs) -> Coefs:
            return jax.grad(self.lagrangian, 1)(problem, self.unknowns()._replace(coef=coef)).coef

        size = problem.sensitivities(self.coef) ** 2 * problem.loss.normal_curvature
        diagonal = size + jnp.abs(problem.separable.hessian(self.coef)[0])
        inverse = jnp.where(self.support(problem), divide(1, diagonal), 0)
        move, _, converged = conjugate_gradients(
            jax.linearize(gradient, self.coef)[1],
            rhs.coef,
            lambda values: inverse * values,
            rtol=epsilon(size) ** 0.5,
            max_steps=CG_STEPS,
        )
        return Unknowns(jnp.where(converged, move, jnp.nan), jnp.zeros_like(rhs.other))
