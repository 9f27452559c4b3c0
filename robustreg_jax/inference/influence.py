"""How a change in each row's score moves each coefficient.

With few columns that is X(XᵀHX)⁻¹. With many, column j of it is estimated from the residuals of a
lasso of column j on the others (Zhang and Zhang 2014; van de Geer, Bühlmann, Ritov and Dezeure
2014). The columns of the fit's support are not penalized there, so their shrinkage causes no bias.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.control_flow import over_batches
from ..backend.types import Count, Flag, Matrix, Rows, Scalar
from ..core.design import Dense
from ..core.problem import Problem
from ..core.solution import Status
from ..linalg.arithmetic import divide, epsilon, huge
from ..linalg.sums import dot
from ..losses import Squared
from ..penalties import L1
from ..prepare import solve_by_default

_NODE_LAMBDA = 0.5  # Times the λ that noise reaches. A small one trades width for less bias.
_NODE_ERROR = (
    1e-3  # Any residuals give a valid interval, if they are nearly orthogonal to the others.
)
_NODE_ENTRIES = 2**22  # The rows and columns of the regressions that are one batch.
_FLAT = 1e-3  # Of the loss's usual curvature.


class Influence(NamedTuple):
    """For the level at the centre of the columns, and then for each coefficient."""

    rows: Float[Array, "n k"]
    """The error of the estimates is the weighted sum of these times the scores."""
    plain: Float[Array, "n k"]
    """The same for a curvature of 1 in every row."""
    leverage: Rows
    """Of one copy of each row, for a curvature of 1 in that row."""
    singular: Flag
    flat: Flag


def by_inversion(
    A: Matrix, weights: Rows, curvature: Rows, real: Bool[Array, " k"], usual: Scalar
) -> Influence:
    """For columns of unit size, of which those that are not `real` are zero. It takes a QR."""
    n, eye = jnp.sum(weights), jnp.eye(real.size, dtype=A.dtype)
    stacked = jnp.concatenate([jnp.sqrt(weights / n)[:, None] * A, jnp.where(real[None], 0, eye)])
    triangle = jnp.linalg.qr(stacked, mode="r")
    singular = ~(jnp.min(jnp.abs(jnp.diagonal(triangle))) > epsilon(n) ** 0.5 / 3)
    inverse = jax.scipy.linalg.solve_triangular(jnp.where(singular, eye, triangle), eye)
    white = dot(A, inverse)
    hessian = dot(white.T * (weights * curvature / n)[None], white) + jnp.where(
        real[None], 0, usual * eye
    )
    flat = ~(jnp.linalg.eigvalsh(lax.stop_gradient(hessian))[0] > _FLAT * usual)
    moved = dot(white, jnp.linalg.inv(jnp.where(flat, eye, hessian))) / n
    return Influence(
        dot(moved, inverse.T),
        dot(white, inverse.T) / n,
        jnp.sum(moved * white, axis=1),
        singular,
        flat,
    )


def by_lassos(
    A: Matrix,
    weights: Rows,
    curvature: Rows,
    mass: Rows,
    real: Bool[Array, " k"],
    support: Bool[Array, " k"],
) -> Influence:
    """The regressions have the row weights `mass`, and are one batch. The support has the level."""
    A, mass, n = *lax.stop_gradient((A, mass)), jnp.sum(weights)
    one, index = jnp.ones_like(n), lax.iota(jnp.uint32, real.size)
    lam = _NODE_LAMBDA * jnp.sqrt(2 * jnp.log(jnp.sum(real, dtype=n.dtype)) / n)

    def residuals(j: Array) -> tuple[Rows, Count]:
        factor = jnp.where(index == j, huge(one), jnp.where(support, 0, one))
        problem = Problem(
            Dense(A),
            A[:, j],
            mass,
            Squared(),
            L1(lam, l1_ratio=one, factor=factor),
            False,
            known_location=(0 * one, one),
        )
        best, status, _ = solve_by_default(problem, None, _NODE_ERROR * one, real[j])
        return jnp.where(real[j], A[:, j] - dot(A, best.coef), 0), jnp.where(real[j], status, 0)

    size = max(_NODE_ENTRIES // sum(A.shape), 1)
    own, status = over_batches(jax.vmap(residuals), real.size, size)
    own = jnp.where(weights[:, None] > 0, own.T, 0)
    plain, curved = (dot(rows, own * A) for rows in (weights, weights * curvature))
    # A column that the support explains has no estimate. The others keep theirs.
    known = jnp.where(~real | ((plain > epsilon(n) ** 0.5 * n) & (curved > 0)), one, jnp.nan)
    rows, plain = (divide(own * known[None], total[None]) for total in (curved, plain))
    unsolved = jnp.any(status != Status.converged.value)
    return Influence(
        rows, plain, jnp.zeros_like(weights), unsolved, ~(jnp.sum(weights * curvature) > 0)
    )
