"""The term that makes the robust Poisson score unbiased (Cantoni and Ronchetti 2001).

For a Poisson count Y of mean u², let a(u) be the mean of Huber's ψ at (Y − u²)/u. The loss needs
A(u) = ∫ 2a du, which has no closed form. But a is smooth between the u at which a count starts or
stops being clipped, so it is tabulated as one polynomial for each such piece. For large means an
Edgeworth series takes over.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from ..backend.types import Rows, Scalar
from ..linalg.sorting import argsort
from ..linalg.sums import dot

_COUNTS = 256  # They hold all the probability for a mean up to the end of the table.
_END = 12.0  # Of the table, in u. There the series is right to about 1e-6.
_NODES = np.polynomial.chebyshev.chebpts1(10)
_TO_INTEGRAL = np.polynomial.polynomial.polyint(
    np.linalg.inv(np.vander(_NODES, increasing=True)), lbnd=-1
)
"""From values at the nodes to the coefficients of their integral from −1."""
_LEAST_WIDTH = 0.02  # A narrower piece is fitted on this width, where its formula still holds.
_STIRLING = np.array([math.lgamma(k + 1) - k * math.log(max(k, 1)) + k for k in range(_COUNTS)])


def _chances(u: Array) -> tuple[Array, Array, Array]:
    """Along a new last axis: the counts, their Pearson residuals and their probabilities."""
    u = u[..., None]
    k, stirling = (
        lax.broadcast_to_rank(jnp.asarray(own, u.dtype), u.ndim)
        for own in (np.arange(_COUNTS), _STIRLING)
    )
    excess, base = u * u - k, jnp.maximum(k, 1)
    near = jnp.abs(excess) < k / 2  # There the two large terms cancel, and need all their digits.
    ratio = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0) / base), jnp.log(u * u / base))
    return k, -excess / u, jnp.exp(k * ratio - excess - stirling)


def _piece(c: Scalar, u: Array) -> Array:
    """Its number, which is how many knots lie below u."""
    above, below = jnp.floor(u * (u + c)), jnp.floor(u * (u - c)) + 1
    return (jnp.minimum(above, _COUNTS - 1) + jnp.where(u >= c, below, 0)).astype(jnp.int32)


@jax.jit
def correction_table(c: Scalar) -> Float[Array, "pieces 13"]:
    """For each piece its start, its width, and the coefficients of A on it."""
    k = lax.iota(c.dtype, _COUNTS)
    upper = (jnp.hypot(c, 2 * jnp.sqrt(k)) + c) / 2
    knots = jnp.append(k / upper, upper[: int(_END**2) + 1])
    knots = jnp.minimum(knots[argsort(knots)], _END)
    start, own = knots, jnp.diff(knots, append=jnp.full(1, _END, c.dtype))
    width, middle = lax.stop_gradient(
        (jnp.maximum(own, _LEAST_WIDTH), (start + own / 2)[:, None, None])
    )
    k, pearson, chance = _chances(
        start[:, None] + width[:, None] * jnp.asarray(_NODES + 1, c.dtype)[None] / 2
    )
    side = (k - middle * middle) / middle
    psi = jnp.where(jnp.abs(side) > c, jnp.sign(side) * c, pearson)
    coef = width[:, None] * dot(
        jnp.sum(psi * chance, axis=-1), jnp.asarray(_TO_INTEGRAL.T, c.dtype)
    )
    whole = _polynomial(coef, 2 * own / width - 1)
    return jnp.column_stack([start, width, coef.at[:, 0].add(jnp.cumsum(whole) - whole)])


def _polynomial(
    coef: Float[Array, "*shape k"], t: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    value = coef[..., -1]
    for power in reversed(range(coef.shape[-1] - 1)):
        value = value * t + coef[..., power]
    return value


def _series(c: Scalar, u: Array) -> Array:
    """A, up to a constant. The last terms are those of the lattice, by Euler and Maclaurin."""
    c = jnp.minimum(c, _END)
    square = c * c
    skew = c * (
        (square - 3) / 120
        + ((square - 10) * square + 15) / 144
        + (((square - 21) * square + 105) * square - 105) / 1296
    )

    def lattice(side: Scalar) -> Array:
        t = u * (u + side) % 1
        return t * (t - 0.5) * (t - 1) / (3 * (2 * u + side))

    return norm.pdf(c) * ((2 * skew + lattice(c) - lattice(-c)) / (u * u) - 2 * c / 3 * jnp.log(u))


def correction(c: Scalar, table: Float[Array, "pieces 13"], u: Array) -> Array:
    """A(u)."""
    inside = u < _END
    near, far = jnp.where(inside, u, _END), jnp.where(inside, _END, u)
    own = table[jnp.minimum(_piece(c, near), len(table) - 1)]
    value = _polynomial(own[..., 2:], 2 * (near - own[..., 0]) / own[..., 1] - 1)
    return value + (_series(c, far) - _series(c, jnp.full((), _END, u.dtype)))


def score_moments(c: Scalar, u: Rows) -> tuple[Rows, Rows]:
    """The mean of ψ times the Pearson residual, and the variance of ψ."""
    _, pearson, chance = _chances(jnp.minimum(u, _END))
    psi = jnp.clip(pearson, -c, c)
    slope, mean, square = (jnp.sum(psi * own * chance, axis=-1) for own in (pearson, 1, psi))
    within = lax.erf(c / 2**0.5)
    normal = within - 2 * c * norm.pdf(c) + c * c * (1 - within)
    return jnp.where(u < _END, slope, within), jnp.where(u < _END, square - mean * mean, normal)
