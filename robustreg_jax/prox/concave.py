"""The proximal operator of any concave penalty, by a scan and bisection."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..linalg.devices import varying
from ..linalg.products import divide, slope, taylor

Values: TypeAlias = Float[Array, "..."]

_CELLS = 32  # A minimum is missed only if a maximum shares its cell, and then it is a shallow one.


def concave_threshold(profile: Callable[[Values], Values], x: Values, step: Values) -> Values:
    """Minimize `(z − x)² / 2 + step * profile(|z|)`, elementwise."""
    size, step = jnp.broadcast_arrays(jnp.abs(x), step)

    def rises(z: Values) -> Array:
        return z + step * slope(profile, z) >= size

    def gain(z: Values) -> Values:
        return z * (size - z / 2) - step * profile(z)

    # A minimum lies in each cell where the objective turns from falling to rising.
    cells = lax.iota(size.dtype, _CELLS + 1) / _CELLS
    edges = cells.reshape(-1, *[1] * size.ndim) * size[None]
    rising = jax.vmap(rises)(edges)
    gains = jax.vmap(gain)(edges)
    gains = jnp.where(~rising[:-1] & rising[1:], jnp.maximum(gains[:-1], gains[1:]), -jnp.inf)
    low = lax.stop_gradient(cells[lax.argmax(gains, 0, jnp.uint32)] * size)

    def halve(state: tuple[Values, Values], _: None) -> tuple[tuple[Values, Values], None]:
        low, width = state
        return (jnp.where(rises(low + width / 2), low, low + width / 2), width / 2), None

    start = varying((low, lax.stop_gradient(size) / _CELLS))
    z = lax.stop_gradient(lax.scan(halve, start, length=jnp.finfo(x.dtype).nmant)[0][0])
    # A Newton step from there carries the derivatives.
    _, pull, bend = taylor(profile, z)
    moved = z - divide(z + step * pull - size, lax.stop_gradient(1 + step * bend))
    wins = (gain(z) > 0) & (jnp.max(gains, axis=0) > -jnp.inf)
    return jnp.where(wins, jnp.sign(x) * moved, 0 * x)
