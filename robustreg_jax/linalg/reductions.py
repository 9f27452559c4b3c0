"""Several reductions in one kernel.

XLA's CPU backend compiles a plain reduction as three or four kernels, and compile time grows with
the number of kernels. A reduction of several arrays at once stays one, fused with its operands.
Its sums run in sequence, or in blocks if they are long, and keep fewer digits than `jnp.sum`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array

from .devices import shared_mesh
from .sums import block_length


class Reduction(NamedTuple):
    """A reduction, yet to be carried out."""

    values: Array
    combine: Callable[[Array, Array], Array]
    neutral: float


def total(values: Array) -> Reduction:
    """The sum; for booleans, the count."""
    return Reduction(values.astype(np.int32) if values.dtype == bool else values, lax.add, 0)


def largest(values: Array, at_least: float = 0) -> Reduction:
    return Reduction(values, lax.max, at_least)


def smallest(values: Array, at_most: float) -> Reduction:
    return Reduction(values, lax.min, at_most)


def anywhere(flags: Array) -> Reduction:
    return Reduction(flags, lax.bitwise_or, False)


def _in_blocks(values: Array, neutral: np.ndarray, axis: int, block: int) -> Array:
    """With the axis padded, and split into blocks."""
    shape = values.shape
    padding = [(0, -size % block * (own == axis), 0) for own, size in enumerate(shape)]
    return lax.pad(values, neutral, padding).reshape(*shape[:axis], -1, block, *shape[axis + 1 :])


def together(*reductions: Reduction, axis: int = -1) -> tuple[Array, ...]:
    """Carry out reductions of arrays of one shape. They cannot be differentiated."""

    def combine(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(r.combine(a, b) for r, a, b in zip(reductions, left, right, strict=True))

    values = tuple(r.values for r in reductions)
    neutral = tuple(np.asarray(r.neutral, r.values.dtype) for r in reductions)
    axis %= values[0].ndim
    block = max(block_length(r.values, axis) or 0 for r in reductions)
    sharded = values[0].ndim > 1 and shared_mesh(values) is not None  # Blocks would gather X.
    if block and not sharded:
        blocks = tuple(_in_blocks(*own, axis, block) for own in zip(values, neutral, strict=True))
        values = tuple(lax.reduce(blocks, neutral, combine, (axis + 1,)))
        # A reduction of one array runs as a tree.
        parts = zip(values, neutral, reductions, strict=True)
        return tuple(lax.reduce(part, start, r.combine, (axis,)) for part, start, r in parts)
    return tuple(lax.reduce(values, neutral, combine, (axis,)))
