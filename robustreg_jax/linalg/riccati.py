"""Factored quadratics in a few numbers, and the cost of the rest of a sequence at all positions.

A stretch of the sequence is a `Segment`. Two neighbouring ones join into one, which is associative,
so a parallel scan takes the place of the Riccati recursion (Särkkä and García-Fernández 2023).
Every matrix is a list of lists of arrays, with one entry for each position.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .arithmetic import divide, root
from .scans import prefixes

State: TypeAlias = list[Array]
"""The highest difference below the order comes first, and the value last."""


def inner(a: Sequence[Array | float], b: Sequence[Array | float]) -> Array:
    """Σ aᵢbᵢ."""
    return sum(x * y for x, y in zip(a, b, strict=True))  # pyright: ignore[reportReturnType]


class Quadratic(NamedTuple):
    """Σₐ pivotₐ·(xₐ + Σ upperₐ·x₍later₎)² / 2."""

    pivots: State
    upper: list[State]

    @staticmethod
    def diagonal(pivots: State) -> "Quadratic":
        zero = jnp.zeros_like(pivots[0])
        return Quadratic(pivots, [[zero] * a for a in reversed(range(len(pivots)))])

    @property
    def rows(self) -> list[State]:
        """The linear forms that are squared."""
        zero = jnp.zeros_like(self.pivots[0])
        return [[*[zero] * a, zero + 1, *row] for a, row in enumerate(self.upper)]

    def with_square(self, row: State, weight: Array) -> "Quadratic":
        """Plus weight·(row·x)²/2, by rotations that suit weights of any size (Gentleman 1973)."""
        pivots, upper = [], []
        for pivot, own in zip(self.pivots, self.upper, strict=True):
            lead, *row = row
            pivots.append(pivot + weight * lead * lead)
            kept, part = divide(pivot, pivots[-1], 1.0), divide(weight * lead, pivots[-1])
            upper.append([kept * old + part * new for old, new in zip(own, row, strict=True)])
            row = [new - lead * old for old, new in zip(own, row, strict=True)]
            weight *= kept
        return Quadratic(pivots, upper)

    def solve(self, rhs: State) -> State:
        x = list(rhs)
        for a, row in enumerate(self.upper):
            x[a + 1 :] = [own - entry * x[a] for own, entry in zip(x[a + 1 :], row, strict=True)]
        for a in reversed(range(len(x))):
            x[a] = x[a] / self.pivots[a] - inner(self.upper[a], x[a + 1 :])
        return x


class Segment(NamedTuple):
    """From the state x it costs `cost` to reach `transition`·x, and more to end elsewhere."""

    cost: Quadratic
    transition: list[State]
    """By columns."""
    compliance: Quadratic
    """The inverse Hessian of that further cost, for the entries of the state in reverse order."""


def _joined(second: Segment, first: Segment) -> Segment:
    """Minimize over where the first one ends."""
    order, gives = len(first.transition), first.compliance.pivots
    # Each direction is scaled so that neither a held nor a free one has an infinite weight.
    lengths = [root(jnp.minimum(give, 1)) for give in gives]
    columns = [
        [length * entry for entry in reversed(row)]
        for length, row in zip(lengths, first.compliance.rows, strict=True)
    ] + first.transition
    both = Quadratic.diagonal([*(1 / jnp.maximum(give, 1) for give in gives), *first.cost.pivots])
    both = both._replace(upper=both.upper[:order] + first.cost.upper)
    for row, weight in zip(second.cost.rows, second.cost.pivots, strict=True):
        both = both.with_square([inner(row, column) for column in columns], weight)
    for k in range(order):
        columns[k + 1 :] = [
            [own - part * entry for own, entry in zip(column, columns[k], strict=True)]
            for column, part in zip(columns[k + 1 :], both.upper[k], strict=True)
        ]
    rows = list(zip(*second.transition, strict=True))
    columns, compliance = [[inner(row, own) for row in rows] for own in columns], second.compliance
    for column, pivot in zip(columns[:order], both.pivots[:order], strict=True):
        compliance = compliance.with_square(column[::-1], 1 / pivot)
    return Segment(Quadratic(both.pivots[order:], both.upper[order:]), columns[order:], compliance)


def costs_to_go(steps: Segment) -> Quadratic:
    """For each position, the least cost of its step and all later ones."""
    ends = prefixes(_joined, jax.tree.map(jnp.flip, steps), doublings=2)
    return jax.tree.map(jnp.flip, ends.cost)
