"""Products at full precision, and the small arithmetic guards that every module needs."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float


def dot(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` without the reduced precision that GPUs and TPUs use by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def divide(a: ArrayLike, b: Array, otherwise: ArrayLike = 0.0) -> Array:
    """`a / b`, or `otherwise` where b is zero, with finite derivatives there."""
    zero = b == 0
    return jnp.where(zero, otherwise, a / jnp.where(zero, 1, b))


def epsilon(like: Array) -> float:
    """The spacing of floats near 1 in the array's precision."""
    return float(jnp.finfo(like.dtype).eps)
