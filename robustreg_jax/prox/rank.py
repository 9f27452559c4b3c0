"""The proximal operator of the rank loss: a sort, a shift by the scores and an isotonic fit.

With weights w that sum to W, the loss is h(z) = Σ_{i<j} wᵢwⱼ|zᵢ − zⱼ| / (W(W − 1)), which is the
weighted mean of score × z (Tang, Wang and Jiang 2021, Proposition 4.1).
"""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..backend import Compiled
from ..backend.types import Flag, Rows, Scalar
from ..linalg.arithmetic import divide
from ..linalg.hessians import Ties
from ..linalg.scans import running_sum
from ..linalg.sorting import argsort, unsort
from .active_set import piecewise
from .arguments import scalar_parameter, vector_and_weights
from .pooling import block_means, pool


def frequencies(weights: Rows) -> Rows:
    """Weights as repeat counts: scaled up if they sum to less than the number of positive ones."""
    count = jnp.sum(weights > 0, dtype=weights.dtype)
    return weights * jnp.maximum(1, divide(count, jnp.sum(weights)))


def sorted_scores(weights: Rows) -> Rows:
    """Wilcoxon scores of rows in ascending order: (weight below − weight above) / (W − 1)."""
    running = running_sum(weights)
    return divide(2 * running - weights - running[-1], running[-1] - 1)


def rank_ties(x: Rows, step: Scalar, weights: Rows, live: Flag | bool = True) -> Ties:
    """The rows in ascending order, and the groups of them that the prox makes equal."""
    order = argsort(jnp.where(weights > 0, x, jnp.inf), apart=True)
    weights = weights[order]
    return Ties(order, pool(x[order] - step * sorted_scores(weights), weights, live))


def _with_ties(ties: Ties, x: Rows, step: Scalar, weights: Rows) -> Rows:
    own = weights[ties.order]
    fit = block_means(x[ties.order] - step * sorted_scores(own), own, ties.group)
    return jnp.where(weights == 0, x, unsort(fit, ties.order))


rank_prox = piecewise(rank_ties, _with_ties)
"""Minimize `step * h(z)` plus half the weighted *mean* of `(z - x)²`."""


@Compiled
def _rank(x: Rows, step: Scalar, weights: Rows) -> Rows:
    weights = frequencies(weights)
    return rank_prox(x, divide(step, jnp.sum(weights)), weights)


def rank(x: ArrayLike, step: ArrayLike = 1.0, weights: ArrayLike | None = None) -> Rows:
    """The prox of the rank loss h: the z that minimizes Σ weights·(z − x)²/2 + step·h(z).

    It draws the entries together and keeps their order. Its Jacobian averages over those that end
    up tied, and is applied in O(n).

    Args:
        x: A vector.
        step: The weight of the loss.
        weights: Frequencies. An entry of weight zero is returned unchanged.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.
    """
    x, weights = vector_and_weights(x, weights)
    return _rank(x, scalar_parameter("step", step, x), weights)
