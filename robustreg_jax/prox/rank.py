"""The proximal operator of the rank loss: a sort, a shift by the scores and an isotonic fit.

With weights w that sum to W, the loss is h(z) = Σ_{i<j} wᵢwⱼ|zᵢ − zⱼ| / (W(W − 1)), which is the
weighted mean of score × z (Tang, Wang and Jiang 2021, Proposition 4.1).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..linalg.products import divide
from ..linalg.sorting import argsort
from ..linalg.types import Flag, RowIndex, Rows, Scalar
from .arguments import parameter, vector_and_weights
from .isotonic import Starts, block_means, block_numbers, pool


class RankBlocks(NamedTuple):
    """The ascending order of the rows, and the runs in it that the prox pools."""

    order: RowIndex
    starts: Starts


def frequencies(weights: Rows) -> Rows:
    """Weights as repeat counts: scaled up if they sum to less than the number of positive ones."""
    count = jnp.sum(weights > 0, dtype=weights.dtype)
    return weights * jnp.maximum(1, divide(count, jnp.sum(weights)))


def sorted_scores(weights: Rows) -> Rows:
    """Wilcoxon scores of rows in ascending order: (weight below − weight above) / (W − 1)."""
    running = jnp.cumsum(weights)
    return divide(2 * running - weights - running[-1], running[-1] - 1)


def rank_blocks(x: Rows, step: Scalar, weights: Rows, live: Flag | bool = True) -> RankBlocks:
    """The piece of the prox on which x lies. Rows of weight zero come last."""
    order = argsort(jnp.where(weights > 0, x, jnp.inf))
    weights = weights[order]
    return RankBlocks(order, pool(x[order] - step * sorted_scores(weights), weights, live))


def _on_blocks(x: Rows, step: Scalar, weights: Rows, blocks: RankBlocks) -> Rows:
    own = weights[blocks.order]
    shifted = x[blocks.order] - step * sorted_scores(own)
    fit = block_means(shifted, own, block_numbers(blocks.starts))
    return jnp.where(weights == 0, x, jnp.zeros_like(x).at[blocks.order].set(fit))


@jax.custom_jvp
def rank_prox(x: Rows, step: Scalar, weights: Rows) -> Rows:
    """Minimize `step * h(z)` plus half the weighted *mean* of `(z - x)²`."""
    return _on_blocks(x, step, weights, rank_blocks(x, step, weights))


@rank_prox.defjvp
def _rank_prox_jvp(
    primals: tuple[Rows, Scalar, Rows], tangents: tuple[Rows, Scalar, Rows]
) -> tuple[Rows, Rows]:
    blocks = rank_blocks(*primals)
    return jax.jvp(lambda *arguments: _on_blocks(*arguments, blocks), primals, tangents)


def rank(x: ArrayLike, step: ArrayLike = 1.0, weights: ArrayLike | None = None) -> Rows:
    """The z that minimizes `step * h(z) + sum(weights * (z - x)²) / 2`, h being the rank loss.

    Weights are frequencies, and an entry of weight zero is returned unchanged. The Jacobian
    averages over the entries that end up tied and is applied in O(n).
    """
    x, weights = vector_and_weights(x, weights)
    step, weights = parameter("step", step, x), frequencies(weights)
    if step.ndim:
        raise ValueError(f"step must be a scalar, but has shape {step.shape}")
    return rank_prox(x, divide(step, jnp.sum(weights)), weights)
