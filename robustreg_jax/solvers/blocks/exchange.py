"""The best exchange of one variable for another, under a limit on their number."""

import jax
import jax.numpy as jnp
from jax import lax

from ...backend.types import Coefs, Scalar
from ...linalg.arithmetic import epsilon, jitter
from ...linalg.sorting import top_indices
from ...linalg.sums import dot
from ...prox.active_set import ActiveSet
from .iterate import BlockIterate, BlockProblem

_MOST_EXCHANGED = 32  # Of the variables, the weakest so many may go or adjust. The others are held.


def exchanged(task: BlockProblem, here: BlockIterate) -> tuple[Coefs, Scalar]:
    """The coefficients and the level after the exchange that the majorizer finds least bad.

    Each pair is judged after a refit, by the update formulas of least squares (Miller 2002).
    """
    (at, metric, _, _), design, coef = here.slopes, task.design, here.active.coef
    if isinstance(here.active.pattern, ActiveSet):  # A distance, whose nearest point has the zeros.
        coef = here.active.pattern.coef
    mass, norm = design.share * at.safe_curvature, jnp.sqrt(metric.diagonal)
    size = (jnp.abs(coef) * norm / jnp.max(jnp.abs(coef) * norm)).astype(jnp.float32)
    index = top_indices(jnp.where(coef != 0, -size, -2), min(_MOST_EXCHANGED, coef.size))
    member = coef[index] != 0
    columns = design.X.columns(index) - metric.mean[None, index]
    columns = jnp.where(member[None], columns, 0) / norm[None, index]
    products = design.correlate(columns.T * mass[None]) / norm[None]
    unit = (index[:, None] == index[None]).astype(coef.dtype)
    gram = jnp.where(member, products[:, index], 0)
    gram += unit * (jitter(mass) + (~member[None]).astype(coef.dtype))
    inverse = jax.scipy.linalg.cho_solve((lax.linalg.cholesky(gram), True), unit)
    loadings, variances = dot(inverse, products), jnp.diagonal(inverse)[:, None]

    own = (coef * norm)[index, None]
    correlation = ((here.slopes.correlation + here.subgradient) / norm)[
        None
    ] + own * loadings / variances
    rest = 1 - jnp.sum(products * loadings, axis=0, keepdims=True) + loadings * loadings / variances
    rest = jnp.maximum(rest, epsilon(rest) ** 0.5)
    gain = jnp.where(
        member[:, None] & (coef == 0)[None],
        correlation * correlation / rest - own * own / variances,
        -jnp.inf,
    )
    entering = lax.argmax(jnp.max(gain, axis=0), 0, jnp.uint32)
    leaving = lax.argmax(gain[:, entering], 0, jnp.uint32)

    new, column = (correlation / rest)[leaving, entering], loadings[:, entering]
    others = (
        -new * column
        - inverse[leaving] * (own[leaving] - new * column[leaving]) / variances[leaving]
    )
    move = jnp.zeros_like(coef).at[index].add(jnp.where(member, others, 0))
    move = move.at[entering].add(new) / norm
    moved = (coef + move).at[index[leaving]].set(0)
    moved = jnp.where(jnp.isfinite(gain[leaving, entering]), moved, coef)
    return moved, here.level - jnp.sum(metric.mean * (moved - coef))
