"""The lasso and the folded concave penalties.

All take `l1_ratio`, which mixes in a ridge part, and `factor`, a number or one per coefficient.
A factor of 0 leaves its coefficient unpenalized. `lam=None` is for `fit` to fill.
"""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..linalg.types import Coefs
from ..prox import mcp_threshold, scad_threshold, soft_threshold
from ..terms import Requirement, above, number
from .base import Penalty


class L1(Penalty):
    """p(t) = lam·t."""

    convex: ClassVar[bool] = True

    def __init__(
        self, lam: ArrayLike | None = None, *, l1_ratio: ArrayLike = 1.0, factor: ArrayLike = 1.0
    ) -> None:
        super().__init__(lam, l1_ratio, factor)

    def profile(self, size: Coefs) -> Coefs:
        return self.lam * size

    def shrink(self, point: Coefs, step: Coefs) -> Coefs:
        return soft_threshold(point, self.lam, step)


class SCAD(Penalty):
    """The slope is lam up to t = lam and falls linearly to 0 at a·lam (Fan and Li 2001)."""

    a: Array

    def __init__(
        self,
        lam: ArrayLike | None = None,
        a: ArrayLike = 3.7,
        *,
        l1_ratio: ArrayLike = 1.0,
        factor: ArrayLike = 1.0,
    ) -> None:
        super().__init__(lam, l1_ratio, factor)
        self.a = number(a)

    def requirements(self) -> list[Requirement]:
        return [*super().requirements(), above("a", self.a, 2)]

    def profile(self, size: Coefs) -> Coefs:
        size = jnp.where(size < self.a * self.lam, size, self.a * self.lam)
        bent = jnp.where(size > self.lam, size - self.lam, 0)
        return self.lam * size - bent * bent / (2 * (self.a - 1))

    def shrink(self, point: Coefs, step: Coefs) -> Coefs:
        return scad_threshold(point, self.lam, self.a, step)


class MCP(Penalty):
    """The slope falls linearly from lam at t = 0 to 0 at a·lam (Zhang 2010)."""

    a: Array

    def __init__(
        self,
        lam: ArrayLike | None = None,
        a: ArrayLike = 3.0,
        *,
        l1_ratio: ArrayLike = 1.0,
        factor: ArrayLike = 1.0,
    ) -> None:
        super().__init__(lam, l1_ratio, factor)
        self.a = number(a)

    def requirements(self) -> list[Requirement]:
        return [*super().requirements(), above("a", self.a, 0)]

    def profile(self, size: Coefs) -> Coefs:
        size = jnp.where(size < self.a * self.lam, size, self.a * self.lam)
        return size * (self.lam - size / (2 * self.a))

    def shrink(self, point: Coefs, step: Coefs) -> Coefs:
        return mcp_threshold(point, self.lam, self.a, step)
