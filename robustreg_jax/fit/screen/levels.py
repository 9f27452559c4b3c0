"""Spare the levels of factors that the screen's line cannot judge.

The line may have no column for a level, as there are too many, or as the sample has none of its
rows. Or the line may rest on a few rows of a noisy level. Most of the level then seems to stand
apart, though the fit itself could follow it.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...backend.control_flow import when
from ...backend.types import CoefMask, Rows, Vector
from ...core.design import Design
from ...linalg.arithmetic import divide
from ...linalg.cg import conjugate_gradients
from ...linalg.sums import dot
from .columns import Basis
from .thresholds import GAP_ROWS

_STEPS, _TOLERANCE = 20, 1e-3  # One factor takes three steps.


def in_lost_level(
    X: Design,
    present: Bool[Array, " n"],
    aside: Bool[Array, " n"],
    has_leverage: Bool[Array, " n"],
    basis: Basis,
) -> Bool[Array, " n"]:
    """Find the rows whose being set aside is mostly explained by levels that are not judged.

    A level is the rows off the median in a column that is mostly at its median. Regressing on
    all levels at once also finds a reference level, which has no column.
    """
    weights = present.astype(basis.whitening.dtype)
    levels = X.mapped(lambda x: (x != 0).astype(weights.dtype))
    n, counts = jnp.sum(weights), levels.correlate(weights)
    is_level = (counts > 0) & (2 * counts <= n)
    in_basis = jnp.zeros(counts.shape, bool).at[basis.positions].max(basis.used)
    left = levels.correlate(jnp.where(aside, 0, weights))
    is_thin = is_level & in_basis & (left < GAP_ROWS) & (2 * left < counts)
    judged = is_level & in_basis & ~is_thin

    def fitted(coef: Vector) -> Rows:
        return coef[0] + levels.times(coef[1:])

    def correlated(rows: Rows) -> Vector:
        return jnp.append(dot(weights, rows), levels.correlate(weights * rows))

    def share_aside(columns: CoefMask) -> Rows:
        inverse = jnp.append(1 / n, jnp.where(columns, divide(1.0, counts), 0))
        coef, *_ = conjugate_gradients(
            lambda coef: correlated(fitted(coef)),
            correlated(aside.astype(n.dtype)),
            lambda gradient: inverse * gradient,
            rtol=_TOLERANCE,
            max_steps=_STEPS,
        )
        return fitted(coef)

    def explained() -> Bool[Array, " n"]:
        by_all, by_judged = lax.map(share_aside, jnp.stack([is_level, judged]))
        # A level is no excuse for a bad leverage point, unless it is what gives the leverage.
        excusable = ~has_leverage | (levels.times(is_thin.astype(n.dtype)) > 1 / 2)
        return excusable & (by_all > 1 / 2) & (by_judged <= 1 / 2)

    return when(jnp.any(is_level & ~judged) & jnp.any(aside), explained, jnp.zeros_like(aside))
