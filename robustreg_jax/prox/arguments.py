"""Argument handling shared by the proximal operators."""

import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

from ..backend import Compiled
from ..backend.arrays import device_array, host_array
from ..backend.types import Flag, Rows


def as_float(x: ArrayLike) -> Float[Array, "..."]:
    """`x` as an array of its own floating type, or of the default one."""
    x = device_array(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


@Compiled
def _in_range(value: Array, above: float | None) -> tuple[Array, Flag]:
    valid = (value >= 0 if above is None else value > above) & (value < jnp.inf)
    return jnp.where(valid, value, jnp.nan), jnp.all(valid)


@Compiled
def spoiled_by(x: Array, number: Array) -> Array:
    """`x`, or NaN throughout if any of the numbers is NaN."""
    return x + 0 * jnp.sum(number)


_ones_like = Compiled(jnp.ones_like)


def parameter(name: str, value: ArrayLike, like: Array, *, above: float | None = None) -> Array:
    """A nonnegative parameter, or one above a bound, in the precision of `like`.

    A value out of range raises outside a trace and turns into NaN inside one.
    """
    checked, valid = _in_range(device_array(value, like.dtype), above)
    if not isinstance(valid, Tracer) and not host_array(valid):
        rule = "nonnegative" if above is None else f"greater than {above:g}"
        raise ValueError(f"{name} must be {rule} and finite")
    return checked


def vector_and_weights(x: ArrayLike, weights: ArrayLike | None) -> tuple[Rows, Rows]:
    """A nonempty vector and one nonnegative weight for each entry."""
    x = as_float(x)
    if x.ndim != 1 or x.size == 0:
        raise ValueError(f"x must be a nonempty vector, but has shape {x.shape}")
    if weights is None:
        return x, _ones_like(x)
    weights = parameter("weights", weights, x)
    if weights.shape != x.shape:
        raise ValueError(f"weights has shape {weights.shape}, but x has shape {x.shape}")
    return spoiled_by(x, weights), weights


def vector_and_metric(x: ArrayLike, weights: ArrayLike | None) -> tuple[Rows, Rows]:
    """The same, with weights that must be positive."""
    x, metric = vector_and_weights(x, weights)
    return x, metric if weights is None else parameter("weights", metric, x, above=0)


def scalar_parameter(name: str, value: ArrayLike, like: Array) -> Array:
    """A nonnegative `parameter` that is one number."""
    value = parameter(name, value, like)
    if value.ndim:
        raise ValueError(f"{name} must be a scalar, but has shape {value.shape}")
    return value
