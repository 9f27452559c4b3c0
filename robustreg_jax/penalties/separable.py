"""The lasso and the concave penalties."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.types import Coefs
from ..prox.thresholding import mcp_threshold, scad_threshold, soft_threshold
from ..terms import Requirement, above, number
from .base import Penalty


class QuadraticSpline(Penalty):
    """The slope is lam up to a first knot, and falls linearly to zero at a second (Zhang 2010)."""

    @property
    @abc.abstractmethod
    def concavity(self) -> Array | float:
        """How fast the slope falls."""

    @property
    @abc.abstractmethod
    def knots(self) -> tuple[Array, Array] | None:
        """`None` if the slope never falls."""


class L1(QuadraticSpline):
    """p(t) = lam·t."""

    convex: ClassVar[bool] = True

    @property
    def concavity(self) -> float:
        return 0

    @property
    def knots(self) -> None:
        return None

    def profile(self, size: Coefs) -> Coefs:
        return self.lam * size

    def shrink(self, point: Coefs, step: Coefs) -> Coefs:
        return soft_threshold(point, self.lam, step)


class SCAD(QuadraticSpline):
    """The slope is lam up to t = lam and falls linearly to 0 at a·lam (Fan and Li 2001)."""

    a: Array = eqx.field(default=3.7, converter=number)

    def requirements(self) -> list[Requirement]:
        return [*super().requirements(), above("a", self.a, 2)]

    @property
    def concavity(self) -> Array:
        return 1 / (self.a - 1)

    @property
    def knots(self) -> tuple[Array, Array]:
        return self.lam * 1.0, self.a * self.lam

    def profile(self, size: Coefs) -> Coefs:
        size = jnp.where(size < self.a * self.lam, size, self.a * self.lam)
        bent = jnp.where(size > self.lam, size - self.lam, 0)
        return self.lam * size - bent * bent * (self.concavity / 2)

    def shrink(self, point: Coefs, step: Coefs) -> Coefs:
        return scad_threshold(point, self.lam, self.a, step)


class MCP(QuadraticSpline):
    """The slope falls linearly from lam at t = 0 to 0 at a·lam (Zhang 2010)."""

    a: Array = eqx.field(default=3.0, converter=number)

    def requirements(self) -> list[Requirement]:
        return [*super().requirements(), above("a", self.a, 0)]

    @property
    def concavity(self) -> Array:
        return 1 / self.a

    @property
    def knots(self) -> tuple[Array, Array]:
        return self.lam * 0.0, self.a * self.lam

    def profile(self, size: Coefs) -> Coefs:
        size = jnp.where(size < self.a * self.lam, size, self.a * self.lam)
        return size * (self.lam - size * (self.concavity / 2))

    def shrink(self, point: Coefs, step: Coefs) -> Coefs:
        return mcp_threshold(point, self.lam, self.a, step)


class HardThreshold(Penalty):
    """p(t) = lam² − (lam − t)² up to t = lam, and lam² beyond. Its slope at zero is 2·lam."""

    def profile(self, size: Coefs) -> Coefs:
        size = jnp.where(size < self.lam, size, self.lam)
        return size * (2 * self.lam - size)

    def shrink(self, point: Coefs, step: Coefs) -> Coefs:
        return mcp_threshold(point, 2 * self.lam, 0.5, step)


class _Saturating(Penalty):
    delta: Array = eqx.field(default=1.0, converter=number)

    def requirements(self) -> list[Requirement]:
        return [*super().requirements(), above("delta", self.delta, 0)]


class Geman(_Saturating):
    """p(t) = lam·delta·t / (1 + delta·t) (Geman and Reynolds 1992)."""

    def profile(self, size: Coefs) -> Coefs:
        scaled = self.delta * size
        # The second form keeps the digits of the slope where the first would cancel them.
        return self.lam * jnp.where(scaled < 1, scaled / (1 + scaled), 1 - 1 / (1 + scaled))


class LogSum(_Saturating):
    """p(t) = lam·ln(1 + delta·t)."""

    def profile(self, size: Coefs) -> Coefs:
        return self.lam * jnp.log1p(self.delta * size)
