"""The differences of a sequence, as an operator."""

from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..backend.arrays import real_array
from ..backend.types import Coefs, Scalar
from ..terms import Requirement, Term, number, positive_integer
from .arithmetic import epsilon

Jumps: TypeAlias = Float[Array, " m"]
"""One number for each row of an operator."""

_JUMP_ULPS = 2
_MOST_ORDER = 4  # The state's quadratic is a Hilbert matrix, which beyond this has no digits left.


def numeric_points(points: Any) -> Array:
    """Positions as a vector of floats."""
    points = number(real_array("points", points))
    if points.ndim != 1:
        raise ValueError(f"points must be a vector, but has shape {points.shape}")
    return points


class Difference(Term):
    """The operator D of differences of neighbouring coefficients, for `Distance`.

    Order 1 gives βⱼ₊₁ − βⱼ, and each higher order takes the differences of the one before. They
    vanish for polynomials of a degree below `order`.

    Args:
        order: From 1 to 4.
        points: The positions, which must increase. D then holds the divided differences of
            Tibshirani (2014), which are the plain ones if the points are 1 apart.
    """

    order: int = eqx.field(static=True)
    gaps: Float[Array, " p-1"] | None

    def __init__(self, order: int = 1, points: ArrayLike | None = None) -> None:
        self.order, self.gaps = positive_integer("order", order), None
        if self.order > _MOST_ORDER:
            raise ValueError(f"order must be at most {_MOST_ORDER}, but it is {order}")
        if points is not None:
            points = numeric_points(points)
            # Before any cast, which could merge timestamps.
            self.gaps = (jnp.diff if isinstance(points, jax.Array) else np.diff)(points)

    def requirements(self) -> list[Requirement]:
        if self.gaps is None:
            return []
        rule = "finite and in order: sort the points, and the rows with them"
        return [
            Requirement("diff(points)", self.gaps, (self.gaps > 0) & (self.gaps < np.inf), rule)
        ]

    def rows(self, p: int) -> int:
        """How many differences p coefficients have. Raise if they do not suit the operator."""
        if self.gaps is not None and self.gaps.shape != (p - 1,):
            raise ValueError(f"there are {self.gaps.size + 1} points, but {p} coefficients")
        if p <= self.order:
            raise ValueError(f"differences of order {self.order} need more than {p} coefficients")
        return p - self.order

    def widths(self, like: Coefs) -> list[Array]:
        """For j from 1 to one below the order, the mean gap of each run of j gaps."""
        gaps = jnp.ones_like(like[1:]) if self.gaps is None else self.gaps
        return [
            sum((gaps[i : gaps.size - j + 1 + i] for i in range(1, j)), gaps[: gaps.size - j + 1])
            / j
            for j in range(1, self.order)
        ]

    def unit(self, like: Coefs) -> Scalar:
        """The size of D against that of plain differences."""
        gap = jnp.ones_like(like[0]) if self.gaps is None else jnp.mean(self.gaps)
        return lax.stop_gradient(gap) ** (1 - self.order)

    def reach(self, size: Coefs) -> Jumps:
        """|D|·size."""
        for width in self.widths(size):
            size = (size[1:] + size[:-1]) / width
        return size[1:] + size[:-1]

    def evident_signs(self, coef: Coefs) -> Jumps:
        """The signs of D·coef, and zero where rounding could account for it."""
        jumps, size = self(coef), jnp.abs(coef)
        noise = _JUMP_ULPS * epsilon(coef) * self.reach(size + jnp.mean(size))
        return jnp.where(jnp.abs(jumps) > noise, jnp.sign(jumps), 0)

    def __call__(self, coef: Coefs) -> Jumps:
        """D·coef."""
        for width in self.widths(coef):
            coef = jnp.diff(coef) / width
        return jnp.diff(coef)
