"""Interpolation, running medians and the scale of the noise along a sequence."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..backend.types import CoefMask, Coefs, Rows, Scalar
from .arithmetic import divide
from .quantiles import MAD_TO_SIGMA, median
from .sorting import argsort

_WINDOWS = 17
_REACH = 0.2  # Of the rows, to each side. A shorter run of outliers does not carry the median away.


def previous(known: CoefMask) -> Int[Array, " p"]:
    """The last known position up to and including each one, or −1."""
    return lax.cummax(jnp.where(known, lax.iota(jnp.int32, known.size), -1))


def interpolated(
    values: Coefs, known: CoefMask, gaps: Float[Array, " p-1"] | None, *, extend: bool
) -> Coefs:
    """Linear between the known entries. Beyond them it is constant, unless it is to `extend`."""
    p = values.size
    before, after = previous(known), p - 1 - previous(known[::-1])[::-1]
    first, last = jnp.minimum(after[0], p - 1), jnp.maximum(before[-1], 0)
    second = jnp.minimum(after[jnp.minimum(first + 1, p - 1)], last) if extend else first
    last_but_one = jnp.maximum(before[jnp.maximum(last - 1, 0)], first) if extend else last
    near = jnp.where(before < 0, first, before)
    far = jnp.where(before < 0, second, jnp.where(after >= p, last_but_one, after))
    where = lax.iota(values.dtype, p) if gaps is None else jnp.cumsum(jnp.pad(gaps, (1, 0)))
    part = divide(where - where[near], where[far] - where[near])
    return jnp.where(known, values, values[near] + part * (values[far] - values[near]))


def noise_scale(y: Rows, weights: Rows, otherwise: Scalar | float = 0.0) -> Scalar:
    """σ, from the differences of neighbouring rows, unless those are all alike."""
    before = jnp.pad(previous(weights > 0)[:-1], (1, 0), constant_values=-1)
    steps, weights = y - y[before], jnp.where(before >= 0, weights, 0)
    size = jnp.abs(steps - median(steps, weights))
    unequal = jnp.where(size > 0, weights, 0)
    scale = MAD_TO_SIGMA * median(jnp.where(weights > 0, size, 0), unequal) / 2**0.5
    return jnp.where(scale > 0, scale, otherwise)


def running_median(y: Rows, weights: Rows) -> Rows:
    """The medians of a few wide windows, joined by lines. The windows narrow towards the ends."""
    order, running = argsort(y, apart=True), jnp.cumsum(weights)
    where = (running - weights / 2) / running[-1]
    centres = lax.iota(y.dtype, _WINDOWS)[:, None] / (_WINDOWS - 1)
    distance = jnp.where(weights > 0, jnp.abs(where[None] - centres), jnp.inf)[:, order]
    reach = jnp.clip(jnp.minimum(centres, 1 - centres), _REACH / 4, _REACH)
    inside = distance <= jnp.maximum(reach, jnp.min(distance, axis=1, keepdims=True))
    below = jnp.cumsum(jnp.where(inside, weights[None, order], 0), axis=1)
    medians = y[order[lax.argmax(2 * below >= below[:, -1:], 1, jnp.uint32)]]
    hats = jnp.maximum(1 - (_WINDOWS - 1) * jnp.abs(where[None] - centres), 0)
    return divide(jnp.sum(hats * medians[:, None], axis=0), jnp.sum(hats, axis=0))
