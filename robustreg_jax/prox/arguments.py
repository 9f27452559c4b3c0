"""Argument handling shared by the proximal operators."""

import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

from ..linalg.types import Rows


def as_float(x: ArrayLike) -> Float[Array, "..."]:
    """`x` as an array of its own floating type, or of the default one."""
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def parameter(name: str, value: ArrayLike, like: Array, *, above: float | None = None) -> Array:
    """A nonnegative parameter, or one above a bound, in the precision of `like`.

    A value out of range raises outside a trace and turns into NaN inside one.
    """
    value = jnp.asarray(value, like.dtype)
    valid = (value >= 0 if above is None else value > above) & (value < jnp.inf)
    if isinstance(valid, Tracer):
        return jnp.where(valid, value, jnp.nan)
    if not valid.all():
        rule = "nonnegative" if above is None else f"greater than {above:g}"
        raise ValueError(f"{name} must be {rule} and finite")
    return value


def vector_and_weights(x: ArrayLike, weights: ArrayLike | None) -> tuple[Rows, Rows]:
    """A nonempty vector and one nonnegative weight for each entry."""
    x = as_float(x)
    if x.ndim != 1 or x.size == 0:
        raise ValueError(f"x must be a nonempty vector, but has shape {x.shape}")
    weights = jnp.ones_like(x) if weights is None else parameter("weights", weights, x)
    if weights.shape != x.shape:
        raise ValueError(f"weights has shape {weights.shape}, but x has shape {x.shape}")
    return x + 0 * jnp.sum(weights), weights  # One bad weight spoils every entry.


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
