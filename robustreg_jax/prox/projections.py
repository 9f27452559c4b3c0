"""Projections on the monotone vectors, the nonnegative ones, the k-sparse ones and the ℓ₁ ball.

The monotone projection pools adjacent violators into blocks, and the rank loss shares that step. A
CPU pools them one at a time, and other devices in rounds over the whole vector.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, UInt32

from ..backend import Compiled
from ..backend.arrays import CoefMask, Coefs, Flag, RowIndex, Rows, Scalar
from ..backend.control_flow import by_entries_on_cpu, entry, select, while_loop, with_entry
from ..backend.devices import varying
from ..linalg.arithmetic import Ulps, divide, or_one, rounding, with_derivatives_of
from ..linalg.sorting import argsort, unsort
from ..linalg.sums import running_count, running_max, segment_means, segment_sums
from .active_set import (
    ActiveSet,
    DirectProjector,
    guessed,
    proximal_point,
    scalar_parameter,
    spoiled_by,
    vector_and_weights,
)


def _block_numbers(starts: Bool[Array, " n"]) -> RowIndex:
    return jnp.maximum(running_count(starts), 1) - 1


def block_means(values: Rows, weights: Rows, block: RowIndex) -> Rows:
    """The weighted mean of each row's block."""
    return segment_means(values, weights, block)[block]


def _absorbed(means: Rows, mass: Rows) -> Bool[Array, " n"]:
    """Mark the blocks that are sure to be merged with the one before.

    A block is if some stretch that ends before it has a greater mean than some stretch that begins
    with it. Between a violation and the block the means ascend, so the nearest of them bounds the
    rest.
    """
    n, before, position = means.size, jnp.roll(means, 1), lax.iota(jnp.uint32, means.size)
    violates, through = (position > 0) & (mass > 0) & (before > means), jnp.cumsum(mass)
    margin = 2 * rounding(through[-1], Ulps.operation)
    last = lax.cummax(jnp.where(violates, position, 0))
    between = through - mass - through[last - 1] + margin
    rightwards = (means[last - 1] - means) * mass[last - 1] > (means - means[last]) * between
    first = lax.cummin(jnp.where(violates, position, n), reverse=True)
    between = through[first - 1] - through + mass + margin
    leftwards = (before - means[first]) * mass[first] > (means[first - 1] - before) * between
    return violates | ((last > 0) & rightwards) | ((first < n) & leftwards)


def _in_rounds(values: Rows, weights: Rows, live: Flag) -> RowIndex:
    """Merge all violators at once, in rounds, until the block means ascend.

    That alone would take n rounds where one block absorbs a long ascending run, one neighbour in
    each. So a round also merges as much of such a run as a bound shows will be absorbed, which is a
    constant part of it or more.
    """

    def merge_violators(state: tuple[Array, RowIndex, Flag]) -> tuple[Array, RowIndex, Flag]:
        starts = state[0]  # It marks the first row of each block, which has a positive weight.
        block = _block_numbers(starts)
        absorbed = _absorbed(segment_means(values, weights, block), segment_sums(weights, block))
        merges = absorbed[block] & starts & (block > 0)
        return starts & ~merges, block, jnp.any(merges)

    start = weights > 0, jnp.zeros(values.size, jnp.uint32), live
    return while_loop(lambda state: state[2], merge_violators, start, per_test=8)[1]


class _Stack(NamedTuple):
    """The state of pooling: a stack of closed blocks, a copy of its top, and the open block.

    A block is a mean, a mass and a first row.
    """

    closed: Float[Array, "n+1 2"]
    firsts: UInt32[Array, " n+1"]
    depth: UInt32[Array, ""]
    before: Float[Array, " 2"]
    first_before: UInt32[Array, ""]
    mean: Scalar
    mass: Scalar
    first: UInt32[Array, ""]
    row: UInt32[Array, ""]


def _in_turn(values: Rows, weights: Rows, live: Flag) -> RowIndex:
    """Pool adjacent violators with a stack. A step either merges two blocks or opens a new one."""
    n, values = values.size, jnp.where(weights > 0, values, 0)

    def merge_or_go_on(stack: _Stack) -> _Stack:
        closed, firsts, depth, (before, mass_before), first_before, mean, mass, first, row = stack
        weightless = (mass == 0) | (mass_before == 0)  # Such a block has no mean to stand on.
        merges = (depth > 0) & ((before > mean) | weightless)
        closed = with_entry(closed, depth, jnp.stack([mean, mass]))
        firsts, depth = with_entry(firsts, depth, first), jnp.where(merges, depth - 1, depth + 1)
        total = mass_before + mass
        merged = (mass_before * before + mass * mean) / or_one(total), total, first_before
        following = entry(values, row + 1), entry(weights, row + 1), row + 1
        top = entry(closed, depth - 1), entry(firsts, depth - 1)
        open_block = select(merges, (*merged, row), (*following, row + 1))
        return _Stack(closed, firsts, depth, *top, *open_block)

    zero, rows = jnp.uint32(0), jnp.zeros(n + 1, jnp.uint32)
    closed = jnp.zeros((n + 1, 2), values.dtype)
    start = _Stack(closed, rows, zero, closed[0], zero, values[0], weights[0], zero, zero)
    end = while_loop(lambda stack: live & (stack.row < n), merge_or_go_on, start)

    def number(block: UInt32[Array, ""], row: UInt32[Array, ""]) -> tuple[Array, Array]:
        begins = (block + 1 < end.depth) & (entry(end.firsts, block + 1) == row)
        block += begins.astype(block.dtype)
        return block, block

    return lax.scan(number, varying(zero), lax.iota(jnp.uint32, n))[1]


_pool = by_entries_on_cpu(_in_turn, _in_rounds)


@jax.jit
def pool(values: Rows, weights: Rows, live: Flag | bool = True) -> RowIndex:
    """Number each row's block in the nondecreasing fit. A lane that is not `live` takes no step."""
    return _pool(values, weights, jnp.asarray(live))


class Masking(DirectProjector):
    """A set whose projection keeps some entries and sets the others to zero."""

    def on(self, pattern: CoefMask, point: Coefs, metric: Coefs) -> Coefs:
        return jnp.where(pattern, point, 0)


class Orthant(Masking):
    """The vectors with no negative entry."""

    def pattern(self, point: Coefs, metric: Coefs, live: Flag) -> CoefMask:
        return point > 0


class Supports(Masking):
    """The vectors with at most k nonzeros."""

    k: Scalar

    def pattern(self, point: Coefs, metric: Coefs, live: Flag) -> CoefMask:
        order = argsort(-jnp.sqrt(metric) * jnp.abs(point), apart=True)
        return unsort(lax.iota(point.dtype, point.size) + 1 <= self.k, order)


class _Facet(NamedTuple):
    signs: Coefs
    tight: Flag


class Ball(DirectProjector):
    """The ℓ₁ ball. Its pattern is the signs of a facet, and whether the bound is tight."""

    radius: Scalar

    def _threshold(self, signs: Coefs, point: Coefs, metric: Coefs) -> Scalar:
        return divide(jnp.sum(signs * point) - self.radius, jnp.sum(jnp.abs(signs) / metric))

    def pattern(self, point: Coefs, metric: Coefs, live: Flag) -> _Facet:
        """Drop the entries below the threshold until there are none (Michelot 1986)."""

        def drop(state: tuple[Coefs, Flag]) -> tuple[Coefs, Flag]:
            signs, size = state[0], metric * jnp.abs(point)
            below = (size <= self._threshold(signs, point, metric)) & (signs != 0)
            # Rounding must not drop the largest entry, unless the ball is a point.
            below &= (size < jnp.max(size)) | (self.radius == 0)
            return jnp.where(below, 0, signs), jnp.any(below)

        tight = jnp.sum(jnp.abs(point)) > self.radius
        signs, _ = while_loop(lambda state: state[1], drop, (jnp.sign(point), live & tight))
        return _Facet(signs, tight)

    def on(self, pattern: _Facet, point: Coefs, metric: Coefs) -> Coefs:
        signs, shrunk = pattern.signs, jnp.where(pattern.signs != 0, point, 0)
        for _ in range(2):  # The second pass removes an error that is relative to the point.
            shrunk -= signs * self._threshold(signs, shrunk, metric) / metric
        return jnp.where(pattern.tight, shrunk, point)


class Monotone(DirectProjector):
    """The monotone vectors. The pattern is each entry's pooled block."""

    increasing: bool = eqx.field(static=True)

    def pattern(self, point: Coefs, metric: Coefs, live: Flag) -> RowIndex:
        return pool(*lax.stop_gradient((point if self.increasing else -point, metric)), live)

    def on(self, pattern: RowIndex, point: Coefs, metric: Coefs) -> Coefs:
        return block_means(point, metric, pattern)

    def project(
        self, point: Coefs, metric: Coefs, guess: ActiveSet | None, live: Flag
    ) -> ActiveSet:
        # The means are in order only up to rounding, which differs from sum to sum on a GPU.
        block, sign = self.pattern(point, metric, live), 1 if self.increasing else -1
        means = self.on(block, point, metric)
        return guessed(with_derivatives_of(sign * running_max(sign * means), means), block)


@Compiled
def _isotonic(monotone: Monotone, x: Rows, weights: Rows) -> Rows:
    return monotone.project(x, weights, None, jnp.bool_(True)).coef


def isotonic(x: ArrayLike, weights: ArrayLike | None = None, *, increasing: bool = True) -> Rows:
    """Isotonic regression: the monotone z that minimizes Σ weights·(z − x)².

    Its Jacobian averages over the pooled blocks, and is applied in O(n).

    Args:
        x: A vector.
        weights: One for each entry. An entry of weight zero takes the value of the nearest weighted
            entry before it, or of the first one.
        increasing: `False` reverses the order.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.

    Example:
        >>> rr.prox.isotonic([1.0, 3.0, 2.0, 4.0]).tolist()
        [1.0, 2.5, 2.5, 4.0]
    """
    return _isotonic(Monotone(bool(increasing)), *vector_and_weights(x, weights))


def nonnegative(x: ArrayLike) -> Coefs:
    """The projection on the vectors with no negative entry: max(x, 0).

    Args:
        x: A vector. If an entry is not finite, all of the result is NaN.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.
    """
    return proximal_point(Orthant(), *vector_and_weights(x, None, bound=0))


def sparse(x: ArrayLike, k: ArrayLike, weights: ArrayLike | None = None) -> Coefs:
    """The projection on the vectors with at most k nonzeros, in the norm Σ weights·(z − x)².

    It keeps the k entries with the largest weights·x². Of tied ones it keeps the first.

    Args:
        x: A vector.
        k: How many to keep. It may be traced.
        weights: Positive, one for each entry. `None` is all ones.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.
    """
    x, weights = vector_and_weights(x, weights, bound=0)
    k = scalar_parameter("k", k, x)
    return proximal_point(Supports(k), spoiled_by(x, k), weights)


def l1_ball(x: ArrayLike, radius: ArrayLike, weights: ArrayLike | None = None) -> Coefs:
    """The projection on the ball ‖z‖₁ ≤ radius, in the norm Σ weights·(z − x)².

    It is soft thresholding by just enough to meet the bound, or x itself if that does.

    Args:
        x: A vector.
        radius: The bound.
        weights: Positive, one for each entry. `None` is all ones.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.
    """
    x, weights = vector_and_weights(x, weights, bound=0)
    radius = scalar_parameter("radius", radius, x)
    return proximal_point(Ball(radius), spoiled_by(x, radius), weights)
