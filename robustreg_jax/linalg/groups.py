"""Sums within groups of entries, and matrices with one block for each group."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from ..backend.types import CoefMask, LinearMap, Vector
from .arithmetic import divide, jitter, root

GroupIndex: TypeAlias = UInt32[Array, " k"]
"""For each entry, the position of the first one in its group."""


def group_sums(values: Vector, groups: GroupIndex) -> Vector:
    """For each entry, the sum over its group."""
    return jnp.zeros_like(values).at[groups].add(values)[groups]


def group_maxima(values: Vector, groups: GroupIndex) -> Vector:
    """For each entry, the largest in its group."""
    return values.at[groups].max(values)[groups]


def group_norms(values: Vector, groups: GroupIndex) -> Vector:
    """For each entry, the length of its group, with a derivative of zero at zero."""
    return root(group_sums(values * values, groups))


def first_positions(labels: Array, count: int) -> GroupIndex:
    """The index of the groups with these labels, which are below `count`."""
    position = lax.iota(jnp.uint32, labels.size)
    return jnp.full(count, labels.size, jnp.uint32).at[labels].min(position)[labels]


class GroupMatrix(NamedTuple):
    """diag(diagonal), plus weight·uuᵀ on each group for the `direction` u."""

    groups: GroupIndex
    diagonal: Vector
    direction: Vector
    weight: Vector

    def taken(self, take: LinearMap) -> "GroupMatrix":
        """On the entries that `take` picks."""
        groups = first_positions(take(self.groups), self.groups.size)
        return GroupMatrix(groups, *map(take, self[1:]))

    def times(self, vector: Vector) -> Vector:
        along = group_sums(self.direction * vector, self.groups)
        return self.diagonal * vector + self.weight * along * self.direction

    def matrix(self) -> Float[Array, "k k"]:
        outer = (self.weight * self.direction)[:, None] * self.direction[None]
        return jnp.where(self.groups[:, None] == self.groups[None], outer, 0) + jnp.diag(
            self.diagonal
        )

    def inverse(self, added: Vector, mask: CoefMask) -> LinearMap:
        """Of the matrix plus diag(added) on the masked entries, by Sherman and Morrison."""
        inverse = jnp.where(mask, divide(1, self.diagonal + added), 0)
        image = inverse * self.direction
        pivot = 1 + self.weight * group_sums(image * self.direction, self.groups)
        part = self.weight / jnp.maximum(pivot, jitter(pivot))
        return lambda v: inverse * v - part * image * group_sums(image * v, self.groups)
