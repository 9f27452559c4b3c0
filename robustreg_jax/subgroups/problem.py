"""The problem with one intercept for each row, and the penalty on all pairs of those.

The lasso, SCAD and MCP are linear up to a first knot, bend with constant curvature up to a second,
and are flat beyond. So a sum over all partners needs only the mass and two moments of four windows
of the sorted intercepts.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from ..backend.arrays import RowIndex, Rows, Scalar
from ..linalg.arithmetic import divide
from ..linalg.sorting import argsort, count_below, unsort
from ..linalg.sums import running_count, running_max, segment_sums
from ..losses import Loss, PolyhedralLoss, ResidualLoss
from ..penalties import QuadraticSpline
from ..problem.linear import Problem
from ..terms import Requirement


def nearest(
    centres: Rows, count: Int[Array, ""], values: Float[Array, " m"]
) -> UInt32[Array, " m"]:
    """Find for each value the closest of the first `count` centres, which ascend."""
    midpoints = centres / 2 + jnp.roll(centres, -1) / 2
    return count_below(midpoints, count.astype(jnp.uint32) - 1, values)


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
        """The distance from each centre to the next."""
        following = lax.iota(jnp.uint32, self.mass.size) + 1
        return jnp.where(following < self.number, jnp.roll(self.centre, -1) - self.centre, 0)

    def totals(self, values: Rows) -> Rows:
        """The sum over the rows of each group."""
        return segment_sums(values, self.label)

    def moments(
        self, edges: UInt32[Array, "e m"], about: Float[Array, " m"], width: Scalar
    ) -> Float[Array, "3 w m"]:
        """Sum mass·(centre − about)ᵏ for k = 0, 1, 2 over the groups between neighbouring edges.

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
    """Group the rows of positive weight by value. A centre has the derivative of its first row."""
    order = argsort(jnp.where(weights > 0, values, jnp.inf))
    ordered, position = values[order], lax.iota(jnp.uint32, values.size)
    starts = (position == 0) | ((weights[order] > 0) & (ordered != jnp.roll(ordered, 1)))
    label = running_count(starts) - 1
    first = jnp.zeros_like(position).at[jnp.where(starts, label, values.size)]
    centre = ordered[first.set(position, mode="drop")[jnp.minimum(position, label[-1])]]
    mass = segment_sums(weights[order], label)
    return Groups(centre, mass, label[-1] + 1, unsort(label, order))


def one_group(weights: Rows) -> Groups:
    """Put all rows in one group at zero."""
    mass = jnp.zeros_like(weights).at[0].set(jnp.sum(weights))
    return Groups(jnp.zeros_like(mass), mass, jnp.uint32(1), jnp.zeros(mass.size, jnp.uint32))


class PairSums(NamedTuple):
    """What a row would pay at some values, and the slope of that. Both are per share of weight."""

    cost: Float[Array, " m"]
    mean_slope: Float[Array, " m"]
    """Rows at exactly that value add nothing to it."""


class Fusion(eqx.Module):
    """The penalty factor·Σ_{i<j} wᵢwⱼ·p(|μᵢ − μⱼ|), for the profile p of `term`."""

    term: QuadraticSpline

    def requirements(self) -> list[Requirement]:
        ratio = self.term.l1_ratio
        rules = [*self.term.requirements(), Requirement("l1_ratio", ratio, ratio == 1, "1")]
        return [rule._replace(name=f"fusion.{rule.name}") for rule in rules]

    @property
    def convex(self) -> bool:
        return self.term.convex

    def max_slope(self, weights: Rows) -> Scalar:
        """The greatest slope in one row's intercept, for each unit of another's weight."""
        return self.term.factor * self.term.lam * jnp.sum(weights)

    def _knots(self, centres: Rows, queries: Float[Array, " m"]) -> tuple[Scalar, Scalar]:
        if (knots := self.term.knots) is not None:
            return knots
        beyond = 2 * lax.stop_gradient(jnp.max(jnp.abs(centres)) + jnp.max(jnp.abs(queries)))
        return beyond, beyond

    def pair_sums(self, groups: Groups, queries: Float[Array, " m"]) -> PairSums:
        """Sum the effect of all rows on one more row at each of these values."""
        term, (near, far) = self.term, self._knots(groups.centre, queries)
        reach = jnp.stack([-far, -near, 0 * near, 0 * near, near, far])[:, None]
        upper_edge = jnp.arange(len(reach))[:, None] >= len(reach) // 2  # It includes its value.
        edges = count_below(groups.centre, groups.number, queries[None] + reach, upper_edge)
        # The windows are: bent below, linear below, equal, linear above, bent above.
        mass, first, second = groups.moments(edges, queries, far)
        mean_slope = term.lam * (mass[1] - mass[3])
        cost = term.lam * (first[3] - first[1])
        total = jnp.sum(groups.mass)
        if not term.convex:
            bend = term.concavity
            mean_slope += bend * (far * (mass[0] - mass[4]) + first[0] + first[4])
            short = far * (far * (mass[0] + mass[4]) + 2 * (first[0] - first[4]))
            cost += term.lam * (near + far) / 2 * (total - jnp.sum(mass[1:4], axis=0))
            cost -= bend * (short + second[0] + second[4]) / 2
        return PairSums(term.factor * total * cost, term.factor * total * mean_slope)

    def value(self, groups: Groups) -> Scalar:
        """The penalty."""
        return total_of(groups, self.pair_sums(groups, groups.centre))


def total_of(groups: Groups, pair_sums: PairSums) -> Scalar:
    """The penalty, from its `pair_sums` at the centres."""
    return jnp.sum(groups.mass * pair_sums.cost) / (2 * jnp.sum(groups.mass))


class FusedProblem(Problem):
    """A problem with one intercept for each row, and a penalty on their differences.

    The loss is max ψ·r − smoothing·ψ²/2 over |ψ| ≤ bound: absolute, Huber's or squared.
    """

    fusion: Fusion = eqx.field(kw_only=True)

    def requirements(self) -> list[Requirement]:
        return super().requirements() + self.fusion.requirements()

    @property
    def intercept_shape(self) -> tuple[int, ...]:
        return self.y.shape

    @property
    def convex(self) -> bool:
        return self.fusion.convex and self.penalty.convex

    @property
    def residual_loss(self) -> ResidualLoss:
        return self.loss.of_residuals(self.y, intercept=False)

    @property
    def smoothing(self) -> float:
        return 0.0 if isinstance(self.loss, PolyhedralLoss) else 1.0

    @property
    def bound(self) -> Scalar:
        return jnp.asarray(self.loss.score_bound, self.y.dtype)

    def slopes_only(self, loss: Loss, unit: Scalar) -> Problem:
        """The problem in the slopes for a loss that stands for the rest, both divided by `unit`."""
        penalty = eqx.tree_at(lambda p: p.factor, self.separable, self.separable.factor / unit)
        rest = self.copy_share, self.known_location
        return Problem(self.X, self.y, self.weights, loss, penalty, True, *rest)


def fused(problem: Problem) -> FusedProblem:
    """Narrow the type of a problem that is known to have a fusion."""
    assert isinstance(problem, FusedProblem)
    return problem
