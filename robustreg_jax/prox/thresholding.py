"""The proximal operators of the separable penalties.

Each returns the global minimizer of `(z - x)² / 2 + step * p(|z|)`, elementwise. For ℓ₁, SCAD and
MCP it lies on one of a few affine pieces. For any other concave p it is found by bisection.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..backend import Compiled
from ..backend.sharding import varying
from ..linalg.arithmetic import divide, slope, taylor
from .active_set import as_float, parameter, piecewise

Values: TypeAlias = Float[Array, "..."]
_Pieces: TypeAlias = Callable[..., list[tuple[Array, Array]]]
"""Maps |x| and the parameters to (applies, magnitude) pairs. The first that applies wins."""

_CELLS = 32  # A minimum is missed only if a maximum shares its cell, and then it is a shallow one.


def _soft_pieces(size: Values, lam: Values, step: Values) -> list[tuple[Array, Array]]:
    return [(size > lam * step, size - lam * step)]


def _mcp_pieces(size: Values, lam: Values, a: Values, step: Values) -> list[tuple[Array, Array]]:
    convex = step < a
    # Without convexity the minimizer is 0 or x, whichever has the lower value.
    untouched = size > lam * jnp.sqrt(a * jnp.maximum(a, step))
    firm = divide(a * (size - step * lam), a - step)
    return [(untouched, size), (convex & (size > step * lam), firm)]


def _scad_pieces(size: Values, lam: Values, a: Values, step: Values) -> list[tuple[Array, Array]]:
    convex = step < a - 1
    # Without convexity it jumps to x from the soft threshold, or from 0, where the values meet.
    jump = jnp.where(step < a + 1, (a + 1 + step) / 2, jnp.sqrt(step * (a + 1)))
    untouched = size > lam * jnp.where(convex, a, jump)
    bent = divide((a - 1) * size - step * a * lam, a - 1 - step)
    return [
        (untouched, size),
        (convex & (size > (1 + step) * lam), bent),
        (size > step * lam, size - step * lam),
    ]


@Compiled
def _threshold(pieces: _Pieces, x: Values, *parameters: Values) -> Values:
    def find(x: Values, *parameters: Values) -> list[Array]:
        return [applies for applies, _ in pieces(jnp.abs(x), *parameters)]

    def on_piece(applies: list[Array], x: Values, *parameters: Values) -> Values:
        sizes = [size for _, size in pieces(jnp.abs(x), *parameters)]
        result = jnp.zeros_like(sizes[0])
        for flag, size in zip(applies[::-1], sizes[::-1], strict=True):
            result = jnp.where(flag, jnp.sign(x) * size, result)
        return jnp.where(jnp.isnan(sum(parameters, x)), jnp.nan, result)

    rank = max(values.ndim for values in (x, *parameters))
    arguments = (lax.broadcast_to_rank(v, rank) if v.ndim else v for v in (x, *parameters))
    return piecewise(find, on_piece)(*arguments)


def soft_threshold(x: ArrayLike, lam: ArrayLike, step: ArrayLike = 1.0) -> Values:
    """Soft thresholding, the proximal operator of the lasso.

    It minimizes (z − x)²/2 + step·lam·|z|, and so moves each entry towards zero by step·lam.

    Args:
        x: An array of any shape. The other arguments broadcast against it.
        lam: The penalty's slope at zero.
        step: The weight of the penalty.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.

    Example:
        >>> rr.prox.soft_threshold([-3.0, 0.5, 2.0], 1.0).tolist()
        [-2.0, 0.0, 1.0]
    """
    x = as_float(x)
    numbers = parameter("lam", lam, x), parameter("step", step, x)
    return _threshold(_soft_pieces, x, *numbers)


def scad_threshold(
    x: ArrayLike, lam: ArrayLike, a: ArrayLike = 3.7, step: ArrayLike = 1.0
) -> Values:
    """The proximal operator of `SCAD`: the global minimizer of (z − x)²/2 + step·p(|z|).

    Small entries are soft-thresholded, and large ones are kept as they are. It jumps if step ≥ a −
    1.

    Args:
        x: An array of any shape. The other arguments broadcast against it.
        lam: The penalty's slope at zero.
        a: Where p turns flat, in units of lam. It must be above 2.
        step: The weight of the penalty.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.
    """
    x = as_float(x)
    numbers = parameter("lam", lam, x), parameter("a", a, x, above=2), parameter("step", step, x)
    return _threshold(_scad_pieces, x, *numbers)


def mcp_threshold(
    x: ArrayLike, lam: ArrayLike, a: ArrayLike = 3.0, step: ArrayLike = 1.0
) -> Values:
    """The proximal operator of `MCP`: the global minimizer of (z − x)²/2 + step·p(|z|).

    That is firm thresholding, which keeps large entries as they are. It is hard if step ≥ a.

    Args:
        x: An array of any shape. The other arguments broadcast against it.
        lam: The penalty's slope at zero.
        a: Where p turns flat, in units of lam. It must be positive.
        step: The weight of the penalty.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.
    """
    x = as_float(x)
    numbers = parameter("lam", lam, x), parameter("a", a, x, above=0), parameter("step", step, x)
    return _threshold(_mcp_pieces, x, *numbers)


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
    _, first, second = taylor(profile, z)
    moved = z - divide(z + step * first - size, lax.stop_gradient(1 + step * second))
    wins = (gain(z) > 0) & (jnp.max(gains, axis=0) > -jnp.inf)
    return jnp.where(wins, jnp.sign(x) * moved, 0 * x)
