"""What a solver may ask of a penalty."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..linalg.products import slope
from ..linalg.types import Coefs, Scalar
from ..prox.concave import concave_threshold
from ..terms import Requirement, Term, nonnegative, number


def _number_or_open(value: ArrayLike | None) -> Array:
    return None if value is None else number(value)  # pyright: ignore[reportReturnType]


class Penalty(Term):
    """Σ factorⱼ·(l1_ratio·p(|βⱼ|) + (1 − l1_ratio)·lam·βⱼ²/2).

    A subclass gives p as `profile`, and any further numbers as fields. p must be concave and
    nondecreasing from p(0) = 0, with a continuous slope that at zero is in proportion to `lam`.

    `factor` is a number or one per coefficient, and 0 leaves a coefficient unpenalized. `lam=None`
    is for `fit`, `path` and `cross_validate` to fill.
    """

    lam: Array = eqx.field(default=None, converter=_number_or_open)
    l1_ratio: Array = eqx.field(default=1.0, converter=number, kw_only=True)
    factor: Array = eqx.field(default=1.0, converter=number, kw_only=True)
    convex: ClassVar[bool] = False

    @abc.abstractmethod
    def profile(self, size: Coefs) -> Coefs:
        """p, elementwise. Its automatic derivative at 0 must be the one from the right."""

    def shrink(self, point: Coefs, step: Coefs) -> Coefs:
        """Minimize `(z − point)² / 2 + step * p(|z|)`, elementwise. By default, numerically."""
        return concave_threshold(self.profile, point, step)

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

    def sparse_part(self, size: Coefs) -> Coefs:
        """All but the quadratic part, for each |βⱼ|."""
        return self.factor * self.l1_ratio * self.profile(size)

    def value(self, coef: Coefs) -> Scalar:
        """The penalty."""
        return jnp.sum(self.sparse_part(jnp.abs(coef)) + self.ridge * coef * coef / 2)

    def thresholds(self, coef: Coefs) -> Coefs:
        """The weights of the ℓ₁ norm that majorizes the sparse part and touches it at `coef`."""
        return slope(self.sparse_part, jnp.abs(coef))

    def prox(self, point: Coefs, step: Coefs) -> Coefs:
        """Minimize `(z − point)² / 2 + step * value(z)`, with one step for each coefficient."""
        stiffness = 1 + step * self.ridge
        return self.shrink(point / stiffness, step * self.factor * self.l1_ratio / stiffness)
