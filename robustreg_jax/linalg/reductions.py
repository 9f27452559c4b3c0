"""Several reductions in one kernel.

XLA's CPU backend compiles a plain reduction as three or four kernels, and compile time grows with
the number of kernels. A reduction of several arrays at once stays one, fused with its operands.
Its sums run in sequence, so it suits counts, extremes and sums that need only a few digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array


class Reduction(NamedTuple):
    """A reduction, yet to be carried out."""

    values: Array
    combine: Callable[[Array, Array], Array]
    neutral: float


def total(values: Array) -> Reduction:
    """The sum; for booleans, the count."""
    return Reduction(values.astype(np.int32) if values.dtype == bool else values, lax.add, 0)


def largest(values: Array, at_least: float = 0) -> Reduction:
    return Reduction(jnp.maximum(values, at_least), lax.max, -np.inf)


def smallest(values: Array, at_most: float) -> Reduction:
    return Reduction(jnp.minimum(values, at_most), lax.min, np.inf)


def anywhere(flags: Array) -> Reduction:
    return Reduction(flags, lax.bitwise_or, False)


def together(*reductions: Reduction, axis: int = -1) -> tuple[Array, ...]:
    """Carry out reductions of arrays of one shape. They cannot be differentiated."""

    def combine(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(r.combine(a, b) for r, a, b in zip(reductions, left, right, strict=True))

    values = tuple(r.values for r in reductions)
    neutral = tuple(np.asarray(r.neutral, r.values.dtype) for r in reductions)
    return tuple(lax.reduce(values, neutral, combine, (axis % values[0].ndim,)))
