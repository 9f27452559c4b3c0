"""Small guarded operations that every module needs."""

import enum
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..backend.arrays import Scalar

DEPENDENT = 0.8
"""A combination of unit columns counts as zero if it is shorter than ε to this power."""


def divide(a: ArrayLike, b: Array, otherwise: ArrayLike = 0.0) -> Array:
    """Return `a / b`, or `otherwise` where b is zero, with finite derivatives there."""
    zero = b == 0
    return jnp.where(zero, otherwise, a / jnp.where(zero, 1, b))


def or_one(scale: Array) -> Array:
    """Return a scale that is safe to divide by: 1 takes the place of one that is not positive."""
    return jnp.where(scale > 0, scale, 1)


def root(square: Array) -> Array:
    """The square root, with a derivative of zero at zero."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def epsilon(like: Array) -> float:
    """The spacing of floats near 1 in the array's precision."""
    return float(jnp.finfo(like.dtype).eps)


class Ulps(enum.IntEnum):
    """How many units in the last place a computed number may be off by, given how it was made."""

    operation = 2
    """It is the result of one or two operations on exact numbers."""
    expression = 8
    """It comes from a short formula."""
    sum = 16
    """It is a sum over rows or columns, as a fitted value or an objective is."""
    solve = 64
    """It comes from a factorization or a recursion."""


def rounding(size: Array, ulps: Ulps = Ulps.expression) -> Array:
    """Return the error that rounding can leave in a number of this size, which is not negative."""
    return ulps.value * epsilon(size) * size


def jitter(like: Float[Array, " k"]) -> float:
    """The fraction to add to the diagonal of a Gram matrix so that rounding leaves it definite."""
    return 4 * math.sqrt(like.size) * epsilon(like)


def value_and_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Return an elementwise function and its derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def jittered_solve(gram: Float[Array, "k k"], size: Array, rhs: Array) -> Array:
    """Solve with a Gram matrix by Cholesky, after adding `jitter` times `size` to its diagonal."""
    added = jnp.diag(jnp.broadcast_to(jitter(gram[0]) * size, len(gram)))
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(gram + added), rhs)


def slope(function: Callable[[Array], Array], x: Array) -> Array:
    """Return the derivative of an elementwise function."""
    return value_and_slope(function, x)[1]


def taylor(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Array]:
    """An elementwise function and its first two derivatives."""
    ones = jnp.ones_like(x)
    (value, first), (_, second) = jax.jvp(lambda x: jax.jvp(function, (x,), (ones,)), (x,), (ones,))
    return value, first, second


@jax.custom_jvp
def with_derivatives_of(value: Array, model: Array) -> Array:
    """Return `value` with the derivatives of `model`, which is computed only if they are needed."""
    return value


# Inside `shard_map` the product makes the tangent vary over the same axes as the value.
with_derivatives_of.defjvps(None, lambda tangent, value, *_: tangent * jnp.ones_like(value))


def huge(like: Scalar) -> float:
    """A number that acts as infinity, and whose products with ordinary ones overflow nothing."""
    return float(jnp.finfo(like.dtype).max) ** 0.5


def to_ladder(size: Array, steps_per_octave: int = 32) -> Array:
    """Round to a fixed geometric grid, so that small changes in the data leave a choice as it is.

    Derivatives that hold the choice fixed are then exact. Zero stays zero.
    """
    octaves = jnp.round(steps_per_octave * jnp.log2(lax.stop_gradient(size))) / steps_per_octave
    return jnp.exp2(octaves)


def first_zero(values: Array, change: Array) -> Scalar:
    """Return the fraction of the change, at most 1, at which a nonzero value first reaches zero."""
    crosses = jnp.sign(values) * jnp.sign(change) < 0
    return jnp.min(jnp.where(crosses, divide(-values, change), 1), initial=1)
