"""Weighted means over runs of neighbouring rows."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .devices import varying
from .products import divide
from .running import running_sum
from .sums import segment_sums
from .types import RowIndex, Rows


@jax.jit
def running_count(flags: Bool[Array, " n"]) -> RowIndex:
    """How many flags are set up to and including each position."""
    return running_sum(flags.astype(jnp.uint32))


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

    def centred(own: Rows) -> Rows:
        return varying(
            jnp.where(weights > 0, own - segment_means(own, weights, segment)[segment], 0)
        )

    # The second pass removes the first one's rounding error, which is relative to the values.
    # A CPU compiles a loop more quickly, and an accelerator would wait for each iteration.
    return lax.platform_dependent(
        cpu=lambda: lax.scan(lambda own, _: (centred(own), None), varying(values), length=2)[0],
        default=lambda: centred(centred(values)),
    )
