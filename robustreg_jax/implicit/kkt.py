"""Near a solution, the optimality conditions say that the gradient of one smooth function is zero.

With the active set held fixed, such as the support and the tied residuals, they are a KKT system.
Every derivative is one solve with its Hessian, on the columns of the support.
"""

import abc
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..backend.arrays import CoefMask, Coefs, Flag, LinearMap, Rows, Scalar, Vector
from ..data.design import CentredDesign
from ..linalg.arithmetic import divide, epsilon
from ..linalg.hessians import GroupMatrix, TiedRows, Ties, WeightedRows, Weighting
from ..linalg.iterative import checked_solve, conjugate_gradients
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

_SUPPORT_SIZES = (64, 256, 1024)  # A derivative takes only one solve, so padding costs little.
CG_STEPS = 2000  # A derivative needs all its digits, so this only ends a solve that fails.


class Unknowns(NamedTuple):
    """The unknowns are β, and what else the conditions determine: multipliers, or the intercept."""

    coef: Coefs
    other: Float[Array, "..."]


def with_tangent_of(value: Array, guide: Array) -> Array:
    """Return the value, with the derivatives of the guide."""
    return value + (guide - lax.stop_gradient(guide))


class KKTSystem(eqx.Module):
    """What stays fixed near a solution, and the point that changes are measured from."""

    coef: Coefs
    residual: Rows
    origin: Coefs

    @staticmethod
    def origin_for(problem: Problem) -> Coefs:
        """Return where to centre the columns, in which rows of all but no weight have no say."""
        share = jnp.where(problem.share > epsilon(problem.y) ** 1.5, problem.share, 0)
        return problem.X.robust_origin(share) * float(problem.centred)

    def support(self, problem: Problem) -> CoefMask:
        """Mark the coefficients that move, which are those at which the penalty has no kink."""
        penalty = lax.stop_gradient(problem.separable)
        return ~penalty.geometry(self.coef).at_kink(self.coef, penalty.thresholds(self.coef))

    def coefficients(self, problem: Problem, unknowns: Unknowns) -> Coefs:
        """Return the unknown coefficients, and the others where they are held."""
        return jnp.where(self.support(problem), unknowns.coef, problem.geometry.held(self.coef))

    def penalty(self, problem: Problem, unknowns: Unknowns) -> Scalar:
        """Return the penalty at those coefficients."""
        return problem.separable.value(self.coefficients(problem, unknowns))

    @abc.abstractmethod
    def unknowns(self) -> Unknowns:
        """Return the unknowns at the solution."""

    @abc.abstractmethod
    def lagrangian(self, problem: Problem, unknowns: Unknowns) -> Scalar:
        """This function is stationary at the solution, where its value is the objective."""

    @abc.abstractmethod
    def solve_hessian(self, problem: Problem, rhs: Unknowns) -> Unknowns:
        """Solve with the Hessian of the `lagrangian`."""

    def intercept_change(self, unknowns: Unknowns) -> Scalar | Rows | float:
        """Return the change in the intercept of the centred columns."""
        return 0.0

    def residual_near(self, problem: Problem, unknowns: Unknowns) -> Rows:
        """Return the residuals, with the value that the solver found and all their derivatives."""
        design, present = CentredDesign(problem.X, self.origin, problem.share), problem.share > 0
        raw = jnp.where(present, problem.response - self.intercept_change(unknowns), 0)
        raw -= design.times(self.coefficients(problem, unknowns))
        return with_tangent_of(self.residual, raw)


def support_columns(problem: Problem, origin: Coefs, support: CoefMask, live: Flag) -> Columns:
    """Choose the columns of the support, and some more to fill a bucket."""
    return choose_columns(
        CentredDesign(problem.X, origin, problem.share),
        support.astype(origin.dtype),
        jnp.sum(support, dtype=jnp.int32),
        size_buckets(problem.X, _SUPPORT_SIZES, problem.in_batch().copy_share, factored=True),
        problem.centred,
        live,
    )


class Hessian(NamedTuple):
    """The matrix is factor·⟨X, contrast(X)⟩ + rest, and each bucket completes it by a diagonal."""

    ties: Ties | Weighting
    active: TiedRows | WeightedRows
    share: Rows
    factor: Scalar
    rest: GroupMatrix | None

    def inverse(
        self, view: Block | CentredDesign, mask: CoefMask, diagonal: Vector, size: Vector
    ) -> LinearMap:
        """Return a solve on the masked coordinates. `size` is about the whole diagonal."""
        ties, active, share, factor, rest = self
        rest = rest and rest.taken(view.take)
        if isinstance(view, CentredDesign):
            rtol = epsilon(size) ** 0.5
            system = ImplicitSystem(view, ties, share, factor, diagonal, size, rtol, CG_STEPS)
            return partial((system.plus(rest) if rest else system).solve_on, mask)
        dense = DenseSystem.build(view, active, factor, diagonal)
        if rest:
            dense, size = dense._replace(gram=dense.gram + rest.matrix()), size + rest.diagonal
        # A concave term can make the matrix indefinite, so it gets LU, whose pivots need scaling.
        unit, matrix = jnp.where(mask, divide(1, jnp.sqrt(size)), 1), dense.restricted(mask)
        factors = jax.scipy.linalg.lu_factor(unit[:, None] * matrix * unit[None])
        return lambda values: unit * jax.scipy.linalg.lu_solve(factors, unit * values)


class SmoothKKT(KKTSystem):
    """A smooth loss fixes the support and its signs. The other unknown moves the intercept."""

    intercept: bool = eqx.field(static=True)

    @classmethod
    def at(cls, problem: Problem, best: Iterate) -> Self:
        """Return the conditions at this solution."""
        is_model = isinstance(problem, ModelProblem)
        origin = jnp.zeros_like(best.coef) if is_model else cls.origin_for(problem)
        return cls(best.coef, best.residual, origin, problem.intercept and not is_model)

    def unknowns(self) -> Unknowns:
        return Unknowns(self.coef, jnp.zeros((), self.coef.dtype))

    def intercept_change(self, unknowns: Unknowns) -> Scalar:
        return unknowns.other * float(self.intercept)

    def lagrangian(self, problem: Problem, unknowns: Unknowns) -> Scalar:
        loss = problem.residual_loss.value(self.residual_near(problem, unknowns), problem.weights)
        return loss + self.penalty(problem, unknowns)

    def solve_hessian(self, problem: Problem, rhs: Unknowns) -> Unknowns:
        """Eliminate the intercept. A singular Hessian is factored with a tiny ridge."""
        share, support = problem.share, self.support(problem)
        at = problem.loss_as(Rowwise).expand(jnp.where(share > 0, self.residual, 0))
        weighting, mass = Weighting(at.curvature, self.intercept, False), share * at.curvature
        columns = support_columns(problem, self.origin, support, jnp.isfinite(mass[0]))
        size = columns.norm**2 * jnp.sum(share * at.safe_curvature)
        concavity, rest = problem.separable.hessian(self.coef)
        concavity = jnp.where(support, concavity, 0)
        diagonal, whole = concavity + epsilon(size) * size, size + jnp.abs(concavity)
        support &= whole > 0
        pull = rhs.other * float(self.intercept)
        alone = divide(pull, jnp.sum(mass), jnp.where(pull == 0, pull, jnp.nan))
        coef_rhs = jnp.where(support, rhs.coef - alone * columns.correlate(mass), 0)
        active = weighting.active_rows(share, jnp.bool_(True))
        hessian = Hessian(weighting, active, share, jnp.ones_like(alone), rest)

        def on_bucket(view: Block | CentredDesign) -> Coefs:
            mask, bend, shift, size = map(view.take, (support, concavity, diagonal, whole))
            blocks, solve = rest and rest.taken(view.take), hessian.inverse(view, mask, shift, size)

            def times(move: Vector) -> Vector:
                image = view.correlate(share * weighting.contrast(view.times(move), share))
                of_groups = blocks.times(move) if blocks else 0
                return jnp.where(mask, image + bend * move + of_groups, 0)

            return view.put(checked_solve(times, solve, view.take(coef_rhs), size))

        move = columns.on_bucket(on_bucket)
        return Unknowns(move, alone - weighting.best_constant(columns.times(move), share))


class MScaleKKT(SmoothKKT):
    """An M-scale has the conditions of its tangent loss, whose scale moves with the residuals."""

    def solve_hessian(self, problem: Problem, rhs: Unknowns) -> Unknowns:
        """Solve for the tangent loss, and correct for the scale by Woodbury's formula.

        With the gradient g, and the image a of the residuals under the tangent loss's Hessian, the
        correction is γ·ggᵀ − agᵀ − gaᵀ, in which γ is the curvature along the residuals.
        """
        share, residual = problem.share, jnp.where(problem.share > 0, self.residual, 0)
        scale, tangent = problem.loss_as(MScaleLoss).tangent(residual, problem.weights)
        fixed = replace(problem, loss=tangent)
        at, u = fixed.loss_as(Rowwise).expand(residual), divide(residual, scale)
        rows = share[None] * jnp.stack([at.score, at.curvature * u])
        design = CentredDesign(problem.X, self.origin, share)
        coefs = jnp.where(self.support(problem)[None], design.correlate(rows), 0)
        intercepts = jnp.sum(rows, axis=1) * float(self.intercept)
        coef_sides = jnp.concatenate([coefs, rhs.coef[None]])
        sides = Unknowns(coef_sides, jnp.append(intercepts, rhs.other))
        moves = lax.map(lambda side: SmoothKKT.solve_hessian(self, fixed, side), sides)
        products = dot(coefs, moves.coef.T) + intercepts[:, None] * moves.other[None]
        zero, along = jnp.zeros_like(scale), jnp.sum(rows[1] * u)
        inverse = -jnp.stack([jnp.stack([zero, zero + 1]), jnp.stack([zero + 1, along])])
        # Cramer's rule solves the 2 × 2 system of the formula.
        (a, b, e), (c, d, f) = products + jnp.pad(inverse, ((0, 0), (0, 1)))
        parts = jnp.stack([b * f - d * e, c * e - a * f, a * d - b * c]) / (a * d - b * c)
        return Unknowns(dot(parts, moves.coef), jnp.sum(parts * moves.other))


class ModelKKT(SmoothKKT):
    """A model has no columns, so its Hessian is applied by automatic differentiation."""

    def residual_near(self, problem: Problem, unknowns: Unknowns) -> Rows:
        assert isinstance(problem, ModelProblem)
        raw = problem.response - problem.fitted(self.coefficients(problem, unknowns))
        return self.residual + jnp.where(problem.share > 0, raw - lax.stop_gradient(raw), 0)

    def solve_hessian(self, problem: Problem, rhs: Unknowns) -> Unknowns:
        """The result is NaN unless conjugate gradients find the minimum to be isolated."""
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
