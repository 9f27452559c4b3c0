"""What a solver may ask of a penalty."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..linalg.types import Coefs, Scalar
from ..terms import Requirement, Term, nonnegative, number


class Penalty(Term):
    """Σ factorⱼ·(l1_ratio·p(|βⱼ|) + (1 − l1_ratio)·lam·βⱼ²/2), p concave and nondecreasing.

    A subclass gives p as `profile` and its proximal operator as `shrink`.
    """

    lam: Array
    l1_ratio: Array
    factor: Array
    convex: ClassVar[bool] = False

    def __init__(self, lam: ArrayLike | None, l1_ratio: ArrayLike, factor: ArrayLike) -> None:
        self.lam = None if lam is None else number(lam)  # pyright: ignore[reportAttributeAccessIssue]
        self.l1_ratio, self.factor = number(l1_ratio), number(factor)

    @abc.abstractmethod
    def profile(self, size: Coefs) -> Coefs:
        """p, elementwise. Its automatic derivative at 0 must be the one from the right."""

    @abc.abstractmethod
    def shrink(self, point: Coefs, step: Coefs) -> Coefs:
        """Minimize `(z − point)² / 2 + step * p(|z|)`, elementwise."""

    def requirements(self) -> list[Requirement]:
        ratio = self.l1_ratio
        return [
            nonnegative("lam", self.lam),
            nonnegative("factor", self.factor),
            Requirement("l1_ratio", ratio, (ratio >= 0) & (ratio <= 1), "between 0 and 1", (0, 1)),
        ]

    @property
    def ridge(self) -> Array:
        """The curvature of the quadratic part: a scalar, or one for each coefficient."""
        return self.factor * (1 - self.l1_ratio) * self.lam

    def value(self, coef: Coefs) -> Scalar:
        """The penalty."""
        sparse = self.factor * self.l1_ratio * self.profile(jnp.abs(coef))
        return jnp.sum(sparse + self.ridge * coef * coef / 2)

    def thresholds(self, coef: Coefs) -> Coefs:
        """The weights of the ℓ₁ norm that majorizes the sparse part and touches it at `coef`."""
        slope = jax.jvp(self.profile, (jnp.abs(coef),), (jnp.ones_like(coef),))[1]
        return self.factor * self.l1_ratio * slope

    def prox(self, point: Coefs, step: Coefs) -> Coefs:
        """Minimize `(z − point)² / 2 + step * value(z)`, with one step for each coefficient."""
        stiffness = 1 + step * self.ridge
        return self.shrink(point / stiffness, step * self.factor * self.l1_ratio / stiffness)
