"""Thresholding: the proximal operators of the ℓ₁, SCAD and MCP penalties.

Each returns the global minimizer of `(z - x)² / 2 + step * p(|z|)`, elementwise. The minimizer
lies on one of a few affine pieces. The derivative is that of the piece, in all arguments.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..backend import Compiled
from ..linalg.products import divide
from .arguments import as_float, parameter

Values: TypeAlias = Float[Array, "..."]
_Pieces: TypeAlias = Callable[..., list[tuple[Array, Array]]]
"""Maps |x| and the parameters to (applies, magnitude) pairs. The first that applies wins."""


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


def _assemble(x: Values, applies: list[Array], magnitudes: list[Array]) -> Values:
    result = jnp.zeros_like(magnitudes[0])
    for flag, magnitude in zip(applies[::-1], magnitudes[::-1], strict=True):
        result = jnp.where(flag, jnp.sign(x) * magnitude, result)
    return result


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _threshold(pieces: _Pieces, x: Values, parameters: tuple[Values, ...]) -> Values:
    applies, magnitudes = zip(*pieces(jnp.abs(x), *parameters), strict=True)
    result = _assemble(x, list(applies), list(magnitudes))
    return jnp.where(jnp.isnan(sum(parameters, x)), jnp.nan, result)


@_threshold.defjvp
def _threshold_jvp(
    pieces: _Pieces,
    primals: tuple[Values, tuple[Values, ...]],
    tangents: tuple[Values, tuple[Values, ...]],
) -> tuple[Values, Values]:
    x, parameters = primals
    applies = [flag for flag, _ in pieces(jnp.abs(x), *parameters)]

    def on_this_piece(x: Values, parameters: tuple[Values, ...]) -> Values:
        return _assemble(x, applies, [value for _, value in pieces(jnp.abs(x), *parameters)])

    result = _threshold(pieces, x, parameters)
    tangent = jax.jvp(on_this_piece, primals, tangents)[1]
    return result, jnp.broadcast_to(tangent, result.shape)


@Compiled
def _broadcast_threshold(pieces: _Pieces, x: Values, parameters: tuple[Values, ...]) -> Values:
    rank = max(values.ndim for values in (x, *parameters))
    x, *numbers = (lax.broadcast_to_rank(v, rank) if v.ndim else v for v in (x, *parameters))
    return _threshold(pieces, x, tuple(numbers))


def soft_threshold(x: ArrayLike, lam: ArrayLike, step: ArrayLike = 1.0) -> Values:
    """The prox of `step * lam * |z|`."""
    x = as_float(x)
    numbers = parameter("lam", lam, x), parameter("step", step, x)
    return _broadcast_threshold(_soft_pieces, x, numbers)


def scad_threshold(
    x: ArrayLike, lam: ArrayLike, a: ArrayLike = 3.7, step: ArrayLike = 1.0
) -> Values:
    """The prox of `step` times the SCAD penalty. It jumps once `step >= a - 1`."""
    x = as_float(x)
    numbers = parameter("lam", lam, x), parameter("a", a, x, above=2), parameter("step", step, x)
    return _broadcast_threshold(_scad_pieces, x, numbers)


def mcp_threshold(
    x: ArrayLike, lam: ArrayLike, a: ArrayLike = 3.0, step: ArrayLike = 1.0
) -> Values:
    """The prox of `step` times the minimax concave penalty. It jumps once `step >= a`."""
    x = as_float(x)
    numbers = parameter("lam", lam, x), parameter("a", a, x, above=0), parameter("step", step, x)
    return _broadcast_threshold(_mcp_pieces, x, numbers)
