"""The optimality conditions near a solution, as the gradient of one smooth function.

With the active set held fixed, such as the support and the tied residuals, they are a KKT system.
Every derivative is one solve with its Hessian, on the columns of the support.
"""

import abc
from functools import partial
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
from ..linalg.groups import GroupMatrix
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
