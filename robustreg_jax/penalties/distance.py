"""The penalty on the distance from a constraint."""

from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..backend.arrays import real_array
from ..backend.types import Coefs, Scalar
from ..linalg.arithmetic import divide
from ..linalg.differences import Difference
from ..linalg.sums import dot
from ..prox.active_set import Projector, proximal_point
from ..prox.distance import DistanceProx, OperatorDistanceProx
from ..prox.splines import Splines
from ..terms import Requirement, above, number
from .structures import Constraint, NonNegative, Sparse, Structure


class Distance(Structure):
    """The distance penalty of Liu, Chi and Lange (2023): (rho/2)·dist(Dβ, constraint)².

    It nears the constraint as rho grows, but leaves no exact zeros. Its use is to constrain Dβ and
    not β itself: `Distance(Sparse(3), 1e8, Difference(2))` asks for a broken line with three knots.

    Args:
        constraint: `Sparse`, `NonNegative`, `L1Ball`, `Isotonic` or `Convex`.
        rho: The positive weight.
        operator: D. A `Difference`, a matrix with one column for each coefficient, or `None` for
            the identity.
    """

    constraint: Constraint
    rho: Array
    operator: Difference | Float[Array, "m p"] | None
    polyhedral: ClassVar[bool] = False

    def __init__(
        self, constraint: Constraint, rho: ArrayLike, operator: Difference | ArrayLike | None = None
    ) -> None:
        if not isinstance(constraint, Constraint):
            raise TypeError(f"constraint must be one such as Sparse(5), but got {constraint!r}")
        if operator is not None and not isinstance(operator, Difference):
            operator = number(real_array("operator", operator))
            if operator.ndim != 2 or not operator.size:
                raise ValueError(f"operator must be a matrix, but has shape {operator.shape}")
        self.constraint, self.rho, self.operator = constraint, number(rho), operator

    @property
    def convex(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.constraint.convex

    @property
    def selects(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.operator is None and self.constraint.selects

    @property
    def ordered(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        if self.operator is None:
            return self.constraint.ordered
        return isinstance(self.operator, Difference)

    @property
    def forbids_pulses(self) -> bool:
        return self.operator.order > 1 if isinstance(self.operator, Difference) else self.ordered

    @property
    def strength_field(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return (
            "rho"
            if self.constraint.strength_field is None
            else f"constraint.{self.constraint.strength_field}"
        )

    @property
    def iterative(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        banded = isinstance(self.constraint, Sparse | NonNegative) and self.ordered
        return self.operator is not None and not banded

    def requirements(self) -> list[Requirement]:
        own, operator = [above("rho", self.rho, 0), *self.constraint.requirements()], self.operator
        if isinstance(operator, Difference):
            return own + operator.requirements()
        if operator is not None:
            own.append(Requirement("operator", operator, abs(operator) < float("inf"), "finite"))
        return own

    @property
    def compares_coefficients(self) -> bool:
        return self.operator is not None or self.ordered

    def jump_count(self, p: int) -> int:
        """The length of Dβ for p coefficients. Raise if they do not suit the operator."""
        own = self.operator
        if own is None or isinstance(own, Difference):
            return p if own is None else own.rows(p)
        if own.shape[1] != p:
            raise ValueError(f"operator has shape {own.shape}, but there are {p} coefficients")
        return len(own)

    def check_width(self, p: int) -> None:
        self.constraint.check_width(self.jump_count(p))

    def _widened(self, p: int, width: int, identity: bool) -> Self | None:
        return self if self.operator is None and not (self.ordered or identity) else None

    def projector(self) -> Projector:
        if self.operator is None:
            return DistanceProx(self.constraint.projector(), self.rho)
        if isinstance(self.operator, Difference) and isinstance(self.constraint, NonNegative):
            return Splines(self.operator, 0.0, 1, 1 / self.rho)
        return OperatorDistanceProx(self.constraint.projector(), self.rho, self.operator)

    def reach(self, coef: Coefs, move: Coefs) -> Scalar:
        """It has no kinks."""
        return jnp.ones_like(coef[0])

    def loosened(self, looseness: Scalar, curvature: Scalar) -> Self:
        """With a matrix ρ is lowered. Otherwise the prox is exact, and a larger k does more."""
        if not self.iterative:
            return replace(self, constraint=self.constraint.loosened(looseness, curvature))
        assert isinstance(self.operator, Array | Difference)
        squares = 1 if isinstance(self.operator, Difference) else jnp.sum(self.operator**2, 0)
        soft = jnp.minimum(divide(curvature, jnp.mean(squares), jnp.inf), self.rho)
        return replace(self, rho=self.rho * (soft / self.rho) ** looseness)

    def degrees_of_freedom(self, coef: Coefs) -> Scalar:
        """That of the constraint, as if ρ were infinite. A matrix is taken to have full rank."""
        own = self.operator
        jumps = (
            coef if own is None else own(coef) if isinstance(own, Difference) else dot(own, coef)
        )
        nearest = proximal_point(self.constraint.projector(), jumps, jnp.ones_like(jumps))
        if isinstance(own, Difference) and isinstance(self.constraint, NonNegative):
            nearest = jnp.maximum(own.evident_signs(coef), 0)
        return self.constraint.degrees_of_freedom(nearest) + max(coef.size - jumps.size, 0)
