"""A penalty on all pairs of intercepts, evaluated from the sorted values.

The lasso, SCAD and MCP are linear up to a first knot, bend with constant curvature up to a second,
and are flat beyond. So a sum over all partners needs the mass and two moments of four windows.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..linalg.groups import Groups, count_below
from ..linalg.types import Rows, Scalar
from ..terms import Requirement
from .separable import L1, MCP, SCAD

_CLOSED = np.array([False, False, False, True, True, True])[:, None]


class Field(NamedTuple):
    """What a row would pay at some values, and the slope of that. Both are per share of weight."""

    potential: Float[Array, " m"]
    force: Float[Array, " m"]
    """Rows at exactly that value exert none."""


class Fusion(eqx.Module):
    """factor·Σ_{i<j} wᵢwⱼ·p(|μᵢ − μⱼ|) for the profile p of `term`."""

    term: L1 | SCAD | MCP

    def requirements(self) -> list[Requirement]:
        ratio = self.term.l1_ratio
        rules = [*self.term.requirements(), Requirement("l1_ratio", ratio, ratio == 1, "1")]
        return [rule._replace(name=f"fusion.{rule.name}") for rule in rules]

    @property
    def convex(self) -> bool:
        return self.term.convex

    def grip(self, weights: Rows) -> Scalar:
        """The greatest force that one unit of weight exerts."""
        return self.term.factor * self.term.lam * jnp.sum(weights)

    def _knots(self, centres: Rows, queries: Float[Array, " m"]) -> tuple[Scalar, Scalar]:
        term = self.term
        if isinstance(term, L1):
            beyond = 2 * lax.stop_gradient(jnp.max(jnp.abs(centres)) + jnp.max(jnp.abs(queries)))
            return beyond, beyond
        return term.lam * float(isinstance(term, SCAD)), term.a * term.lam

    def field(self, groups: Groups, queries: Float[Array, " m"]) -> Field:
        """The effect of all rows on one at each of these values."""
        term, (near, far) = self.term, self._knots(groups.centre, queries)
        reach = jnp.stack([-far, -near, 0 * near, 0 * near, near, far])[:, None]
        edges = count_below(
            groups.centre, groups.number, queries[None] + reach, jnp.asarray(_CLOSED)
        )
        # The windows are: bent below, linear below, equal, linear above, bent above.
        mass, first, second = groups.moments(edges, queries, far)
        force = term.lam * (mass[1] - mass[3])
        potential = term.lam * (first[3] - first[1])
        total = jnp.sum(groups.mass)
        if not isinstance(term, L1):
            bend = term.concavity
            force += bend * (far * (mass[0] - mass[4]) + first[0] + first[4])
            short = far * (far * (mass[0] + mass[4]) + 2 * (first[0] - first[4]))
            potential += term.lam * (near + far) / 2 * (total - jnp.sum(mass[1:4], axis=0))
            potential -= bend * (short + second[0] + second[4]) / 2
        return Field(term.factor * total * potential, term.factor * total * force)

    def value(self, groups: Groups) -> Scalar:
        """The penalty."""
        return total_of(groups, self.field(groups, groups.centre))


def total_of(groups: Groups, field: Field) -> Scalar:
    """The penalty, from the field at the centres."""
    return jnp.sum(groups.mass * field.potential) / (2 * jnp.sum(groups.mass))
