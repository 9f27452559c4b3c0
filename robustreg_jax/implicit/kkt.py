"""The optimality conditions near a solution, as the gradient of one smooth function.

With the active set held fixed, such as the support and the tied residuals, they are a KKT system.
Every derivative is one solve with its Hessian, on the columns of the support.
"""

import abc
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..backend.arrays import CoefMask, Coefs, Flag, LinearMap, Rows, Scalar, Vector
from ..data.design import CentredDesign
from ..linalg.arithmetic import divide, epsilon
from ..linalg.hessians import GroupMatrix, Ties, Weighting
from ..linalg.iterative import conjugate_gradients
from ..linalg.sums import dot
from ..losses import MScaleLoss, Rowwise
from ..problem.columns import (
    Block,
    Columns,
    DenseSystem,
    ImplicitSystem,
    choose_columns,
    size_buckets,
)
from ..problem.linear import Iterate, Problem
from ..problem.model import ModelProblem

_SUPPORT_SIZES = (64, 256, 1024)  # One solve for each derivative, so padding costs little.
CG_STEPS = 2000


class Unknowns(NamedTuple):
    """β, and what else the conditions determine: multipliers, or the intercept."""

    coef: Coefs
    other: Float[Array, "..."]


def with_tangent_of(value: Array, guide: Array) -> Array:
    """The value, with the derivatives of the guide."""
    return value + (guide - lax.stop_gradient(guide))


class KKTSystem(eqx.Module):
    """What is held fixed near a solution, and the point from which changes are measured."""

    coef: Coefs
    residual: Rows
    origin: Coefs

    @staticmethod
    def origin_for(problem: Problem) -> Coefs:
        """Where to centre the columns."""
        return problem.X.robust_origin(problem.share) * float(problem.centred)

    def support(self, problem: Problem) -> CoefMask:
        """The coefficients that move: those off zero and off the bounds."""
        return problem.geometry.interior(self.coef)

    def coefficients(self, problem: Problem, unknowns: Unknowns) -> Coefs:
        """The unknown ones, and the others where they are held."""
        return jnp.where(self.support(problem), unknowns.coef, problem.geometry.held(self.coef))

    def penalty(self, problem: Problem, unknowns: Unknowns) -> Scalar:
        """Its value at those."""
        return problem.separable.value(self.coefficients(problem, unknowns))

    @abc.abstractmethod
    def unknowns(self) -> Unknowns:
        """Their values at the solution."""

    @abc.abstractmethod
    def lagrangian(self, problem: Problem, unknowns: Unknowns) -> Scalar:
        """A function that is stationary at the solution, where its value is the objective."""

    @abc.abstractmethod
    def solve_hessian(self, problem: Problem, rhs: Unknowns) -> Unknowns:
        """Solve with the Hessian of that function."""

    def level(self, unknowns: Unknowns) -> Scalar | Rows | float:
        """The change in the intercept of the centred columns."""
        return 0.0

    def residual_near(self, problem: Problem, unknowns: Unknowns) -> Rows:
        """The residuals, with the value that the solver found and all their derivatives."""
        design, present = CentredDesign(problem.X, self.origin, problem.share), problem.share > 0
        raw = jnp.where(present, problem.response - self.level(unknowns), 0)
        raw -= design.times(self.coefficients(problem, unknowns))
        return with_tangent_of(self.residual, raw)


def support_columns(problem: Problem, origin: Coefs, support: CoefMask, live: Flag) -> Columns:
    """The columns of the support, and some more to fill a bucket."""
    return choose_columns(
        CentredDesign(problem.X, origin, problem.share),
        support.astype(origin.dtype),
        jnp.sum(support, dtype=jnp.int32),
        size_buckets(problem.X, _SUPPORT_SIZES, problem.in_batch().copy_share, factored=True),
        problem.centred,
        live,
    )


class Hessian:
    """stiffness·⟨X, contrast(X)⟩ + rest, to be completed by a diagonal on each bucket."""

    def __init__(
        self, ties: Ties | Weighting, share: Vector, stiffness: Scalar, rest: GroupMatrix | None
    ) -> None:
        self._ties, self._share, self._stiffness, self._rest = ties, share, stiffness, rest
        self._active = ties.active_rows(share, jnp.bool_(True))

    def inverse(
        self, view: Block | CentredDesign, mask: CoefMask, diagonal: Vector, size: Vector
    ) -> LinearMap:
        """A solve on the masked coordinates. `size` is about the whole diagonal."""
        rest = self._rest and self._rest.taken(view.take)
        if isinstance(view, CentredDesign):
            rtol = epsilon(size) ** 0.5
            system = ImplicitSystem(
                view, self._ties, self._share, self._stiffness, diagonal, size, rtol, CG_STEPS
            )
            return partial((system.plus(rest) if rest else system).solve_on, mask)
        # LU, because a concave term can make the matrix indefinite. Its pivots depend on scaling.
        dense = DenseSystem.build(view, self._active, self._stiffness, diagonal)
        if rest:
            dense, size = (
                DenseSystem(dense.gram + rest.matrix(), dense.diagonal),
                size + rest.diagonal,
            )
        unit, matrix = jnp.where(mask, divide(1, jnp.sqrt(size)), 1), dense.restricted(mask)
        factors = jax.scipy.linalg.lu_factor(unit[:, None] * matrix * unit[None])
        return lambda values: unit * jax.scipy.linalg.lu_solve(factors, unit * values)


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
