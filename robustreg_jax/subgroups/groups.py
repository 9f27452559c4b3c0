"""Rows that share a value, and sums over the values in a window, both without forming pairs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from ..backend.types import RowIndex, Rows, Scalar
from ..linalg.arithmetic import divide
from ..linalg.scans import running_count, running_max
from ..linalg.sorting import argsort, count_below, unsort
from ..linalg.sums import segment_sums


def nearest(
    centres: Rows, count: Int[Array, ""], values: Float[Array, " m"]
) -> UInt32[Array, " m"]:
    """For each value, the closest of the first `count` centres, which ascend."""
    return count_below(
        centres / 2 + jnp.roll(centres, -1) / 2, count.astype(jnp.uint32) - 1, values
    )


class Groups(NamedTuple):
    """The distinct values in ascending order. The slots beyond `number` have no mass."""

    centre: Rows
    mass: Rows
    """The total weight of each group."""
    number: UInt32[Array, ""]
    label: RowIndex
    """The group of each row. For a row of weight zero it is the last."""

    @property
    def gaps(self) -> Rows:
        """From each centre to the next."""
        following = lax.iota(jnp.uint32, self.mass.size) + 1
        return jnp.where(following < self.number, jnp.roll(self.centre, -1) - self.centre, 0)

    def totals(self, values: Rows) -> Rows:
        """The sum over the rows of each group."""
        return segment_sums(values, self.label)

    def moments(
        self, edges: UInt32[Array, "e m"], about: Float[Array, " m"], width: Scalar
    ) -> Float[Array, "3 w m"]:
        """Σ mass·(centre − about)ᵏ for k = 0, 1, 2, over the groups between each edge and the next.

        No window may be wider than `width`. Running sums of the centres themselves would lose the
        digits of a narrow window, so each centre is measured within a tile of twice that width.
        """
        position = lax.iota(jnp.uint32, self.mass.size)
        fixed = lax.stop_gradient(self.centre)
        tile = jnp.trunc(divide(fixed, 2 * lax.stop_gradient(width)))
        first = running_max(jnp.where(tile != jnp.roll(tile, 1), position, 0))
        anchor = jnp.where(tile == 0, 0, fixed[first])
        local = self.centre - anchor
        terms = self.mass[:, None] * jnp.stack([jnp.ones_like(local), local, local * local], 1)
        running = jnp.concatenate([jnp.zeros_like(terms[:1]), jnp.cumsum(terms, 0)])

        def within_tile(low: Array, high: Array) -> Float[Array, "3 w m"]:
            mass, mean, square = jnp.moveaxis(running[high] - running[low], -1, 0)
            shift = jnp.where(high > low, anchor[low] - about[None], 0)
            moved = mean + shift * mass
            return jnp.stack([mass, moved, square + shift * (mean + moved)])

        low, high = edges[:-1], edges[1:]
        split = jnp.clip(first[jnp.maximum(high, 1) - 1], low, high)
        return within_tile(low, split) + within_tile(split, high)


@jax.jit
def grouped(values: Rows, weights: Rows) -> Groups:
    """The rows of positive weight by their values. A centre has the derivative of its first row."""
    order = argsort(jnp.where(weights > 0, values, jnp.inf))
    ordered, position = values[order], lax.iota(jnp.uint32, values.size)
    starts = (position == 0) | ((weights[order] > 0) & (ordered != jnp.roll(ordered, 1)))
    label = running_count(starts) - 1
    first = jnp.zeros_like(position).at[jnp.where(starts, label, values.size)]
    centre = ordered[first.set(position, mode="drop")[jnp.minimum(position, label[-1])]]
    mass = segment_sums(weights[order], label)
    return Groups(centre, mass, label[-1] + 1, unsort(label, order))


def one_group(weights: Rows) -> Groups:
    """All rows at zero."""
    mass = jnp.zeros_like(weights).at[0].set(jnp.sum(weights))
    return Groups(jnp.zeros_like(mass), mass, jnp.uint32(1), jnp.zeros(mass.size, jnp.uint32))
