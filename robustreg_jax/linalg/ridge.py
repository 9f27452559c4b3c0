"""The fixed linear system of an ADMM: I + AᵀMA, for the centred and scaled columns A."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .columns import Whole, deviation
from .products import divide, dot
from .types import Coefs, Design, Rows


class Ridge(NamedTuple):
    """A = (X − origin − mean) / norm, and M holds the rows' shares."""

    A: Design
    mean: Coefs
    norm: Coefs
    """Zero for a constant column."""
    root: Rows
    """M^½."""
    inverse: Float[Array, "m m"]
    """Of I + AᵀMA, or of I + M^½AAᵀM^½ if that is smaller."""

    @staticmethod
    def of(design: Whole, centred: bool, least_norm: Coefs | float = 0.0) -> "Ridge":
        """`norm` is the columns' standard deviation, or `least_norm` if that is more."""
        (X, origin, share), (n, p) = design, design.X.shape
        # Multiplied by zero and not replaced, so that a NaN in a weightless row is still noticed.
        A = jnp.sign(share)[:, None] * (X - origin[None])
        mean = dot(share, A) * float(centred)
        norm = deviation(mean, dot(share, A * A), centred)
        norm = jnp.where(norm == 0, 0, jnp.maximum(norm, least_norm))
        A = jnp.sign(share)[:, None] * divide(A - mean[None], norm[None])
        root = jnp.sqrt(share)
        scaled = root[:, None] * A
        gram = dot(scaled.T, scaled) if p <= n else dot(scaled, scaled.T)
        identity = jnp.eye(min(n, p), dtype=A.dtype)
        inverse = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(identity + gram), identity)
        return Ridge(A, mean, norm, root, inverse)

    def solve(self, rhs: Coefs) -> Coefs:
        """(I + AᵀMA)⁻¹·rhs."""
        A, _, _, root, inverse = self
        if A.shape[1] <= A.shape[0]:
            return dot(inverse, rhs)
        return rhs - dot(root * dot(inverse, root * dot(A, rhs)), A)
