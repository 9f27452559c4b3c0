"""Smooth losses of the residual r. Their default constants are 95% efficient at a scale of 1."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..backend.types import Scalar
from ..terms import Requirement, above, number
from .smooth import SmoothLoss

FLAT = 40.0  # A Gaussian is zero from this many σ on, and a square could overflow further out.


def bell(z: Float[Array, "..."]) -> Float[Array, "..."]:
    """1 − exp(−z²/2)."""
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
            the noise, where the default is 95% efficient.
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
