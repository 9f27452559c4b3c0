"""Smooth losses of the residual r. Their default constants are 95% efficient at a scale of 1."""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..backend.arrays import Flag, Rows, Scalar
from ..linalg.arithmetic import divide, epsilon, or_one
from ..linalg.iterative import positive_root
from ..terms import Requirement, above, number
from .smooth import Expansion, PrecisionSlopes, ScaleLoss, SmoothLoss

FLAT = 40.0  # A Gaussian is zero from this many σ on, and a square could overflow further out.
_SQUARE = 1 / (2 * math.sqrt(math.pi))  # This is ∫φ² for the standard normal density φ.
_PEAK = math.sqrt(2 / math.pi)  # This is 2·φ(0).


def bell(z: Float[Array, "..."]) -> Float[Array, "..."]:
    """Compute 1 − exp(−z²/2)."""
    z = jnp.clip(z, -FLAT, FLAT)
    return -jnp.expm1(-z * z / 2)


class Squared(SmoothLoss):
    """Least squares: the mean of r²/2 over the residuals r.

    With `L1` it is the ordinary lasso. It is the most efficient loss for normal noise, and is not
    robust: one wild response can move the fit as far as it likes. Use it as a baseline.
    """

    convex: ClassVar[bool] = True
    robust: ClassVar[bool] = False

    def profile(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        return u * u / 2

    @property
    def bound(self) -> float:
        return 1.0


class Huber(SmoothLoss):
    """Huber's loss (1964): least squares for small residuals, and absolute error for large ones.

    It is the mean of r²/2 for |r| ≤ delta, and of delta·|r| − delta²/2 beyond. It is convex, and
    bounds the influence of an outlying response, though not that of a leverage point.

    Args:
        delta: Where the two parts meet. `solve` takes it in the units of y, and `fit` in scales of
            the noise, where the default is 95% efficient. It may be one number for each row.
    """

    delta: Scalar
    convex: ClassVar[bool] = True

    def __init__(self, delta: ArrayLike = 1.345) -> None:
        self.delta = number(delta)

    def requirements(self) -> list[Requirement]:
        return [above("delta", self.delta, 0)]

    def profile(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        within = jnp.where(jnp.abs(u) <= self.delta, u, jnp.sign(u) * self.delta)
        return within * (u - within / 2)

    @property
    def bound(self) -> float:
        return 1.0

    @property
    def score_bound(self) -> Scalar:
        return self.delta


class Tukey(SmoothLoss):
    """Tukey's bisquare, a bounded loss in which a gross outlier has no influence at all.

    It is the mean of (1 − (1 − (r/c)²)³)·c²/6 for |r| ≤ c, and of c²/6 beyond. It is not convex, so
    the result is a local minimum. `fit` first sets bad leverage points aside, which could trap it.

    Args:
        c: The residual beyond which a row is ignored. `solve` takes it in the units of y, and `fit`
            in scales of the noise, where the default is 95% efficient.
    """

    c: Scalar

    def __init__(self, c: ArrayLike = 4.685) -> None:
        self.c = number(c)

    def requirements(self) -> list[Requirement]:
        return [above("c", self.c, 0)]

    def profile(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        within = jnp.where(jnp.abs(u) < self.c, u, self.c)
        square = (within / self.c) ** 2
        return within * within * (3 - square * (3 - square)) / 6

    @property
    def bound(self) -> float:
        return 1.0

    @property
    def convex_range(self) -> tuple[Scalar, Scalar]:
        return -self.c / 5**0.5, self.c / 5**0.5


class ClossR(SmoothLoss):
    """The correntropy loss for regression (Wang 2021), also known as Welsch's.

    It is the mean of 1 − exp(−r²/(2·sigma²)). Like `Tukey` it is bounded and not convex, but a
    row's influence fades smoothly and never quite ends.

    Args:
        sigma: The residual of greatest influence. `solve` takes it in the units of y, and `fit` in
            scales of the noise. `None` is 2.11, which is then 95% efficient.
    """

    sigma: Scalar

    def __init__(self, sigma: ArrayLike | None = None) -> None:
        self.sigma = number(2.11 if sigma is None else sigma)

    def requirements(self) -> list[Requirement]:
        return [above("sigma", self.sigma, 0)]

    def profile(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        return bell(u / self.sigma)

    @property
    def bound(self) -> Scalar:
        return 1 / self.sigma**2

    @property
    def convex_range(self) -> tuple[Scalar, Scalar]:
        return -self.sigma, self.sigma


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
        """Expand at τ = 1/scale. The safe curvatures are the paper's sharp majorization."""
        assert scale is not None
        value, *slopes = ClossR(scale).of_residuals(residual, False).expand(residual, relaxed)
        height = _PEAK / scale
        return Expansion(*(height * part for part in (value - 1 + self.collapse_share, *slopes)))

    def precision_slopes(self, residual: Rows, share: Rows, scale: Scalar) -> PrecisionSlopes:
        square = jnp.clip(residual / scale, -FLAT, FLAT) ** 2
        mass = _PEAK * share * jnp.exp(-square / 2)
        powers = jnp.stack([square**0, square, square**2])
        zeroth, second, fourth = jnp.sum(mass[None] * powers, axis=1)
        safe = _SQUARE + 4 * second
        first, curvature = _SQUARE - zeroth + second, safe - zeroth - fourth
        return PrecisionSlopes(first / scale, curvature / scale, safe / scale, 3 - square)

    def at_scale(self, residual: Rows, share: Rows, scale: Scalar) -> Scalar:
        """The loss at τ = 1/scale."""
        return _PEAK / scale * (jnp.sum(share * bell(residual / scale)) - 1 + self.collapse_share)

    def scale(self, residual: Rows, weights: Rows) -> Scalar:
        """Find the best 1/τ near the median absolute residual, or return that if 1/τ collapses."""
        residual, share = jnp.where(weights > 0, residual, 0), weights / jnp.sum(weights)
        first = or_one(super().scale(residual, jnp.where(residual != 0, weights, 0)))
        collapsed = epsilon(first) ** 0.5 * first

        def rising(scale: Scalar) -> Scalar:
            scale = jnp.maximum(scale, collapsed)
            return -scale * self.precision_slopes(residual, share, scale).first

        scale = positive_root(rising, first)
        return self.bounded(jnp.where(scale > collapsed, scale, first))

    def row_weights(self, residual: Rows, scale: Scalar, weights: Rows) -> Rows:
        """Compute exp(−τ²r²/2)."""
        return jnp.exp(-(jnp.clip(divide(residual, scale), -FLAT, FLAT) ** 2) / 2)
