"""The integrated squared error of a normal model (Scott 2001; Liu, Chi and Lange 2023)."""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import lax

from ..backend.types import Flag, Rows, Scalar
from ..linalg.arithmetic import divide, epsilon, or_one
from .regression import FLAT, ClossR, bell
from .smooth import Expansion, PrecisionSlopes, ScaleLoss

_SQUARE = 1 / (2 * math.sqrt(math.pi))  # The integral of the squared standard normal density.
_PEAK = math.sqrt(2 / math.pi)  # Twice that density at zero.
_SCALE_STEPS = 40


class L2E(ScaleLoss):
    """The integrated squared error of a normal model (Scott 2001; Liu, Chi and Lange 2023).

    It is τ/(2√π) − τ·√(2/π)·mean exp(−τ²r²/2), minimized over the precision τ along with the
    coefficients. So it needs no scale and finds one: `Solution.scale` is 1/τ. It is bounded, not
    convex, and negative at a solution. If over 35% of the rows can be fitted exactly, the scale
    falls to zero and the status is `collapsed`.

    Args:
        least_scale: A lower bound on 1/τ, in the units of y. Without one, a fit with many variables
            can suit some rows so well that the scale ends far below the noise. `fit` sets one.
    """

    collapse_share: ClassVar[float] = _SQUARE / _PEAK
    objective_degree: ClassVar[int] = -1
    rows_per_column: ClassVar[int] = 10

    def __new__(cls, **fields: Any) -> Self:
        """Before format 3 it had no fields, and so its pickles never call `__setstate__`."""
        loss = super().__new__(cls)
        object.__setattr__(loss, "least_scale", None)
        return loss

    @property
    def normal_curvature(self) -> float:
        return _PEAK

    def expand(
        self, residual: Rows, relaxed: Flag | None = None, scale: Scalar | None = None
    ) -> Expansion:
        """At τ = 1/scale. The safe curvatures are those of the paper's sharp majorization."""
        assert scale is not None
        value, *slopes = ClossR(scale).of_residuals(residual, False).expand(residual, relaxed)
        height = _PEAK / scale
        return Expansion(
            height * (value - 1 + self.collapse_share), *(height * own for own in slopes)
        )

    def precision_slopes(self, residual: Rows, share: Rows, scale: Scalar) -> PrecisionSlopes:
        square = jnp.clip(residual / scale, -FLAT, FLAT) ** 2
        mass = _PEAK * share * jnp.exp(-square / 2)
        zeroth, second, fourth = jnp.sum(
            mass[None] * jnp.stack([square**0, square, square**2]), axis=1
        )
        safe = _SQUARE + 4 * second
        slopes = _SQUARE - zeroth + second, safe - zeroth - fourth, safe
        return PrecisionSlopes(*(own / scale for own in slopes), 3 - square)  # pyright: ignore[reportCallIssue]

    def at_scale(self, residual: Rows, share: Rows, scale: Scalar) -> Scalar:
        """The loss at τ = 1/scale."""
        return _PEAK / scale * (jnp.sum(share * bell(residual / scale)) - 1 + self.collapse_share)

    def scale(self, residual: Rows, weights: Rows) -> Scalar:
        """About the best 1/τ near the median absolute residual. A solver refines it."""
        residual, share = jnp.where(weights > 0, residual, 0), weights / jnp.sum(weights)
        first = super().scale(residual, jnp.where(residual != 0, weights, 0))
        first = or_one(first)

        def step(scale: Scalar, _: None) -> tuple[Scalar, None]:
            slopes = self.precision_slopes(residual, share, scale)
            scale *= jnp.exp(slopes.first / slopes.safe_second)
            return jnp.where(scale > epsilon(scale) ** 0.5 * first, scale, first), None

        return self.bounded(lax.scan(step, first, length=_SCALE_STEPS)[0])

    def row_weights(self, residual: Rows, scale: Scalar, weights: Rows) -> Rows:
        """exp(−τ²r²/2)."""
        return jnp.exp(-(jnp.clip(divide(residual, scale), -FLAT, FLAT) ** 2) / 2)
