"""The optimality conditions near a solution, as the gradient of one smooth function.

With the active set held fixed, such as the support and the tied residuals, they are a KKT system.
Every derivative is one solve with its Hessian, on the columns of the support.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..backend.types import CoefMask, Coefs, Flag, LinearMap, Rows, Scalar, Vector
from ..core.columns import Block, Columns, choose_columns, size_buckets
from ..core.design import CentredDesign
from ..core.problem import Problem
from ..core.systems import DenseSystem, ImplicitSystem
from ..linalg.arithmetic import divide, epsilon
from ..linalg.hessians import Ties, Weighting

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

    @property
    def support(self) -> CoefMask:
        return self.coef != 0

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
        raw -= design.times(jnp.where(self.support, unknowns.coef, 0))
        return self.residual + (raw - lax.stop_gradient(raw))


def support_columns(problem: Problem, origin: Coefs, support: CoefMask, live: Flag) -> Columns:
    """The columns of the support, and some more to fill a bucket."""
    return choose_columns(
        CentredDesign(problem.X, origin, problem.share),
        support.astype(origin.dtype),
        jnp.sum(support, dtype=jnp.int32),
        size_buckets(problem.X.shape, _SUPPORT_SIZES, problem.in_batch().copy_share),
        problem.centred,
        live,
    )


def penalty_curvature(problem: Problem, coef: Coefs) -> Coefs:
    """The second derivatives of the penalty in the nonzero coefficients."""
    return jax.jvp(jax.grad(problem.separable.value), (coef,), (jnp.ones_like(coef),))[1]


class Hessian:
    """stiffness·⟨X, contrast(X)⟩, to be completed by a diagonal on each bucket."""

    def __init__(self, ties: Ties | Weighting, share: Vector, stiffness: Scalar) -> None:
        self._ties, self._share, self._stiffness = ties, share, stiffness
        self._active = ties.active_rows(share, jnp.bool_(True))

    def inverse(
        self, view: Block | CentredDesign, mask: CoefMask, diagonal: Vector, size: Vector
    ) -> LinearMap:
        """A solve on the masked coordinates. `size` is about the whole diagonal."""
        if isinstance(view, CentredDesign):
            rtol = epsilon(size) ** 0.5
            system = ImplicitSystem(
                view, self._ties, self._share, self._stiffness, diagonal, size, rtol, CG_STEPS
            )
            return lambda values: system.solve_on(mask, values)
        # LU, because a concave term can make the matrix indefinite. Its pivots depend on scaling.
        unit = jnp.where(mask, divide(1, jnp.sqrt(size)), 1)
        matrix = DenseSystem.build(view, self._active, self._stiffness, diagonal).restricted(mask)
        factors = jax.scipy.linalg.lu_factor(unit[:, None] * matrix * unit[None])
        return lambda values: unit * jax.scipy.linalg.lu_solve(factors, unit * values)
