"""Exact weighted isotonic regression."""

import jax
from jaxtyping import ArrayLike

from ..backend import Compiled
from ..linalg.types import Rows
from .arguments import vector_and_weights
from .pooling import block_means, monotone_blocks


@jax.custom_jvp
def _isotonic(x: Rows, weights: Rows) -> Rows:
    return block_means(x, weights, monotone_blocks(x, weights))


@_isotonic.defjvp
def _isotonic_jvp(primals: tuple[Rows, Rows], tangents: tuple[Rows, Rows]) -> tuple[Rows, Rows]:
    block = monotone_blocks(*primals)
    return jax.jvp(lambda x, weights: block_means(x, weights, block), primals, tangents)


@Compiled
def _monotone(x: Rows, weights: Rows, increasing: bool) -> Rows:
    return _isotonic(x, weights) if increasing else -_isotonic(-x, weights)


def isotonic(x: ArrayLike, weights: ArrayLike | None = None, *, increasing: bool = True) -> Rows:
    """The monotone z that minimizes `sum(weights * (z - x)²)`.

    An entry of weight zero takes the value of the nearest weighted entry before it, or of the
    first one. The Jacobian averages over the pooled blocks and is applied in O(n).
    """
    return _monotone(*vector_and_weights(x, weights), bool(increasing))
