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
    """The lasso (Tibshirani 1996): lam·Σ|βⱼ|.

    It sets weak coefficients to exactly zero, and shrinks the others. It is convex, so with a
    convex loss the result is the global minimum. With `l1_ratio` below 1 it is the elastic net, and
    at 0 ridge.

    Args:
        lam: The strength λ. `None` is for `fit`, `path` and `cross_validate` to choose.
        l1_ratio: The share of this penalty in a mix with ridge, as in `Penalty`.
        factor: A multiplier, or one for each coefficient. 0 leaves a coefficient unpenalized.
        lower, upper: Bounds on the coefficients: a number, or one for each.
    """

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
    """The smoothly clipped absolute deviation (Fan and Li 2001): Σ p(|βⱼ|).

    The slope of p is lam up to lam, and then falls linearly to 0 at a·lam. So it selects as the
    lasso does, and leaves large coefficients unshrunken. It is concave, and the result is a local
    minimum.

    Args:
        lam: The strength λ. `None` is for `fit`, `path` and `cross_validate` to choose.
        a: Where p turns flat, in units of lam. It must be above 2.
        l1_ratio: The share of this penalty in a mix with ridge, as in `Penalty`.
        factor: A multiplier, or one for each coefficient. 0 leaves a coefficient unpenalized.
        lower, upper: Bounds on the coefficients: a number, or one for each.
    """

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
    """The minimax concave penalty (Zhang 2010): Σ p(|βⱼ|).

    p(t) is lam·t − t²/(2a) up to t = a·lam, and constant beyond. Like `SCAD` it leaves large
    coefficients unshrunken, but its slope falls from the start. The result is a local minimum.

    Args:
        lam: The strength λ. `None` is for `fit`, `path` and `cross_validate` to choose.
        a: Where p turns flat, in units of lam. A large one gives the lasso.
        l1_ratio: The share of this penalty in a mix with ridge, as in `Penalty`.
        factor: A multiplier, or one for each coefficient. 0 leaves a coefficient unpenalized.
        lower, upper: Bounds on the coefficients: a number, or one for each.
    """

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
    """The hard-thresholding penalty: Σ p(|βⱼ|) for p(t) = lam² − (lam − t)² up to lam, then lam².

    It is close to counting the variables: a coefficient beyond lam costs a fixed price and is not
    shrunken. Its slope at zero is 2·lam, and p is that of `MCP(2 * lam, a=0.5)`.

    Args:
        lam: The strength λ. `None` is for `fit`, `path` and `cross_validate` to choose.
        l1_ratio: The share of this penalty in a mix with ridge, as in `Penalty`.
        factor: A multiplier, or one for each coefficient. 0 leaves a coefficient unpenalized.
        lower, upper: Bounds on the coefficients: a number, or one for each.
    """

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
    """The penalty of Geman and Reynolds (1992): lam·Σ delta·|βⱼ| / (1 + delta·|βⱼ|).

    It is concave and bounded, so it shrinks large coefficients far less than the lasso does, though
    unlike `SCAD` always a little.

    Args:
        lam: The strength λ. `None` is for `fit`, `path` and `cross_validate` to choose.
        delta: How soon it levels off. A large one comes near to counting the variables.
        l1_ratio: The share of this penalty in a mix with ridge, as in `Penalty`.
        factor: A multiplier, or one for each coefficient. 0 leaves a coefficient unpenalized.
        lower, upper: Bounds on the coefficients: a number, or one for each.
    """

    def profile(self, size: Coefs) -> Coefs:
        scaled = self.delta * size
        # The second form keeps the digits of the slope where the first would cancel them.
        return self.lam * jnp.where(scaled < 1, scaled / (1 + scaled), 1 - 1 / (1 + scaled))


class LogSum(_Saturating):
    """The log penalty: lam·Σ ln(1 + delta·|βⱼ|).

    It is concave, and lies between the lasso and a count of the variables. It grows without bound,
    so a classification loss has a minimum with it even if the classes are separated.

    Args:
        lam: The strength λ. `None` is for `fit`, `path` and `cross_validate` to choose.
        delta: How soon it bends. A small one gives the lasso with the strength lam·delta.
        l1_ratio: The share of this penalty in a mix with ridge, as in `Penalty`.
        factor: A multiplier, or one for each coefficient. 0 leaves a coefficient unpenalized.
        lower, upper: Bounds on the coefficients: a number, or one for each.
    """

    def profile(self, size: Coefs) -> Coefs:
        return self.lam * jnp.log1p(self.delta * size)
