"""Smooth losses of the residual r. Their default numbers are 95% efficient at noise of scale 1."""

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
    """Γ(r) = r²/2. It is not robust."""

    convex: ClassVar[bool] = True
    robust: ClassVar[bool] = False

    def profile(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        return u * u / 2

    @property
    def bound(self) -> float:
        return 1.0


class Huber(SmoothLoss):
    """Γ(r) = r²/2 for |r| ≤ delta, and delta·|r| − delta²/2 beyond (Huber 1964)."""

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
    """The bisquare: Γ(r) = (1 − (1 − (r/c)²)³)·c²/6 for |r| ≤ c, and c²/6 beyond."""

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
    """The correntropy loss for regression: Γ(r) = 1 − exp(−r²/(2·sigma²)). `None` is 2.11."""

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
