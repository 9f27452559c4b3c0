"""Sequences: their differences as an operator, interpolation, running medians and their noise."""

from functools import partial
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..backend.arrays import CoefMask, Coefs, Count, Rows, Scalar, real_array
from ..terms import Requirement, Term, above, along, number, positive_integer
from .arithmetic import Ulps, divide, rounding
from .quantiles import centre_and_spread, median

Jumps: TypeAlias = Float[Array, " m"]
"""One number for each row of an operator."""

_MOST_ORDER = 4  # The state's quadratic is a Hilbert matrix, which beyond this has no digits left.
_WINDOWS = 17
"""A running median has this many windows, evenly spaced."""
_REACH = 0.2
"""A window reaches over this share of the rows to each side.

A shorter run of outliers does not carry its median away.
"""


def numeric_points(points: Any) -> Array:
    """Read positions as a vector of floats."""
    points = number(real_array("points", points))
    if points.ndim != 1:
        raise ValueError(f"points must be a vector, but has shape {points.shape}")
    return points


class Difference(Term):
    """The operator D of differences of neighbouring coefficients, for `Distance`.

    Order 1 gives βⱼ₊₁ − βⱼ, and each higher order takes the differences of the one before. They
    vanish for polynomials of a degree below `order`.

    Args:
        order: From 1 to 4.
        points: The positions, which must increase. D then holds the divided differences of
            Tibshirani (2014), which are the plain ones if the points are 1 apart.
    """

    order: int = eqx.field(static=True)
    gaps: Float[Array, " p-1"] | None = eqx.field(metadata=along("gaps"))

    def __init__(self, order: int = 1, points: ArrayLike | None = None) -> None:
        self.order, self.gaps = positive_integer("order", order), None
        if self.order > _MOST_ORDER:
            raise ValueError(f"order must be at most {_MOST_ORDER}, but it is {order}")
        if points is not None:
            points = numeric_points(points)
            # Before any cast, which could merge timestamps.
            self.gaps = (jnp.diff if isinstance(points, jax.Array) else np.diff)(points)

    def requirements(self) -> list[Requirement]:
        if self.gaps is None:
            return []
        rule = "finite and in order: sort the points, and the rows with them"
        return [above("diff(points)", self.gaps, 0)._replace(rule=rule)]

    def rows(self, p: int) -> int:
        """How many differences p coefficients have. Raise if they do not suit the operator."""
        if self.gaps is not None and self.gaps.shape != (p - 1,):
            raise ValueError(f"there are {self.gaps.size + 1} points, but {p} coefficients")
        if p <= self.order:
            raise ValueError(f"differences of order {self.order} need more than {p} coefficients")
        return p - self.order

    def widths(self, like: Coefs) -> list[Array]:
        """Return the mean gap of each run of j gaps, for j from 1 to one below the order."""
        gaps = jnp.ones_like(like[1:]) if self.gaps is None else self.gaps
        runs, widths = gaps, []
        for j in range(1, self.order):
            widths.append(runs / j)
            runs = runs[:-1] + gaps[j:]
        return widths

    def unit(self, like: Coefs) -> Scalar:
        """The size of D against that of plain differences."""
        gap = jnp.ones_like(like[0]) if self.gaps is None else jnp.mean(self.gaps)
        return lax.stop_gradient(gap) ** (1 - self.order)

    def reach(self, size: Coefs) -> Jumps:
        """Return |D|·size, which bounds the differences of coefficients of this size."""
        for width in self.widths(size):
            size = (size[1:] + size[:-1]) / width
        return size[1:] + size[:-1]

    def evident_signs(self, coef: Coefs) -> Jumps:
        """The signs of D·coef, and zero where rounding could account for it."""
        jumps, size = self(coef), jnp.abs(coef)
        noise = rounding(self.reach(size + jnp.mean(size)), Ulps.operation)
        return jnp.where(jnp.abs(jumps) > noise, jnp.sign(jumps), 0)

    def __call__(self, coef: Coefs) -> Jumps:
        """Return D·coef."""
        for width in self.widths(coef):
            coef = jnp.diff(coef) / width
        return jnp.diff(coef)


def previous(known: CoefMask) -> Int[Array, " p"]:
    """The last known position up to and including each one, or −1."""
    return lax.cummax(jnp.where(known, lax.iota(jnp.int32, known.size), -1))


def interpolated(
    values: Coefs, known: CoefMask, gaps: Float[Array, " p-1"] | None, *, extend: bool
) -> Coefs:
    """Join the known entries by lines. Beyond them it is constant, unless told to `extend`."""
    p = values.size
    before, after = previous(known), p - 1 - previous(known[::-1])[::-1]
    first, last = jnp.minimum(after[0], p - 1), jnp.maximum(before[-1], 0)
    second = jnp.minimum(after[jnp.minimum(first + 1, p - 1)], last) if extend else first
    last_but_one = jnp.maximum(before[jnp.maximum(last - 1, 0)], first) if extend else last
    near = jnp.where(before < 0, first, before)
    far = jnp.where(before < 0, second, jnp.where(after >= p, last_but_one, after))
    where = lax.iota(values.dtype, p) if gaps is None else jnp.cumsum(jnp.pad(gaps, (1, 0)))
    part = divide(where - where[near], where[far] - where[near])
    return jnp.where(known, values, values[near] + part * (values[far] - values[near]))


def noise_scale(y: Rows, weights: Rows, otherwise: Scalar | float = 0.0) -> Scalar:
    """Estimate σ from the differences of neighbouring rows, unless those are all alike."""
    before = jnp.pad(previous(weights > 0)[:-1], (1, 0), constant_values=-1)
    steps, weights = y - y[before], jnp.where(before >= 0, weights, 0)
    scale = centre_and_spread(steps, weights)[1] / 2**0.5
    return jnp.where(scale > 0, scale, otherwise)


def window_medians(values: Rows, count: Count, reach: int) -> Rows:
    """Return the exact running median of the first `count` values, for a short reach each way."""
    offsets = lax.iota(jnp.int32, 2 * reach + 1) - reach
    windows = jnp.clip(lax.iota(jnp.int32, values.size)[:, None] + offsets[None], 0, count - 1)
    return jnp.sort(values[windows], axis=1)[:, reach]


def running_median(y: Rows, weights: Rows) -> Rows:
    """Join the medians of a few wide windows by lines. The windows narrow towards the ends."""
    running = jnp.cumsum(weights)
    centres = lax.iota(y.dtype, _WINDOWS)[:, None] / (_WINDOWS - 1)
    distance = jnp.abs(((running - weights / 2) / running[-1])[None] - centres)
    nearest = jnp.min(jnp.where(weights[None] > 0, distance, jnp.inf), axis=1, keepdims=True)
    reach = jnp.clip(jnp.minimum(centres, 1 - centres), _REACH / 4, _REACH)
    inside = jnp.where(distance <= jnp.maximum(reach, nearest), weights[None], 0)
    medians = lax.map(partial(median, y), inside)
    hats = jnp.maximum(1 - (_WINDOWS - 1) * distance, 0)
    return divide(jnp.sum(hats * medians[:, None], axis=0), jnp.sum(hats, axis=0))
