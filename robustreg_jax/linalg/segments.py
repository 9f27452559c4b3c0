"""Weighted means over runs of neighbouring rows."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .products import divide
from .sums import segment_sums
from .types import RowIndex, Rows


@jax.jit
def running_count(flags: Bool[Array, " n"]) -> RowIndex:
    """How many flags are set up to and including each position."""
    return jnp.cumsum(flags, dtype=jnp.uint32)


@jax.jit
def segment_means(values: Rows, weights: Rows, segment: RowIndex) -> Rows:
    """Entry s is the mean of segment s. Rows of weight zero may hold anything."""
    # Each segment is summed by itself: one running sum would lose small values after a huge one.
    terms = jnp.stack([weights * jnp.where(weights > 0, values, 0), weights], axis=1)
    sums = segment_sums(terms, segment)
    return divide(sums[:, 0], sums[:, 1])


@jax.jit
def deviations(values: Rows, weights: Rows, segment: RowIndex) -> Rows:
    """Each value less the mean of its segment, and zero in rows of weight zero."""
    # The second pass removes the first one's rounding error, which is relative to the values.
    for _ in range(2):
        values = jnp.where(
            weights > 0, values - segment_means(values, weights, segment)[segment], 0
        )
    return values
