"""The optimality conditions near a solution, as the gradient of one smooth function."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..linalg.columns import Whole, robust_origin
from ..linalg.types import CoefMask, Coefs, Rows, Scalar
from ..problem import Problem


class Unknowns(NamedTuple):
    """β, and what else the conditions determine: multipliers, or the intercept."""

    coef: Coefs
    other: Float[Array, "..."]


def moving(value: Array, guide: Array) -> Array:
    """The value, with the derivatives of the guide."""
    return value + (guide - lax.stop_gradient(guide))


class Face(eqx.Module):
    """What is held fixed near a solution, and the point from which changes are measured."""

    coef: Coefs
    residual: Rows
    origin: Coefs

    @staticmethod
    def origin_for(problem: Problem) -> Coefs:
        """Where to centre the columns."""
        return robust_origin(problem.X, problem.share) * float(problem.centred)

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
        design, present = Whole(problem.X, self.origin, problem.share), problem.share > 0
        y = lax.stop_gradient(problem.y) if problem.loss.classifies else problem.y
        raw = jnp.where(present, y - self.level(unknowns), 0)
        raw -= design.times(jnp.where(self.support, unknowns.coef, 0))
        return self.residual + (raw - lax.stop_gradient(raw))
