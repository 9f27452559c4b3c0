"""What a penalty measures the coefficients by, and where it lets them lie.

A penalty is a sum of concave functions of some *sizes*: the |βⱼ| and, if there are groups, their
lengths. Its *thresholds* are its slopes in those, so Σ thresholds·sizes is the convex norm that
majorizes it. Solvers work on that norm through a `Geometry`, and so know neither groups nor bounds.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.arrays import CoefMask, Coefs, Flag, LinearMap, Scalar
from ..backend.control_flow import while_loop
from ..linalg.arithmetic import divide, epsilon, huge
from ..linalg.hessians import (
    GroupIndex,
    GroupMatrix,
    first_positions,
    group_maxima,
    group_norms,
    group_sums,
)

Sizes: TypeAlias = Float[Array, "*kinds p"]
"""A number for each size. With groups there are two rows: the |βⱼ|, and the length of the group of
each column. So that one counts as often as the group has columns."""

_BOUND_ULPS = 8


class Box(NamedTuple):
    """Bounds on each coefficient, which may be infinite."""

    lower: Coefs
    upper: Coefs

    def snapped(self, coef: Coefs) -> Coefs:
        """Within the bounds, and on one wherever only rounding keeps it off."""
        for bound in self:
            near = jnp.abs(coef - bound) < _BOUND_ULPS * epsilon(coef) * jnp.abs(coef)
            coef = jnp.where(near, bound, coef)
        return jnp.where(
            coef < self.lower, self.lower, jnp.where(coef > self.upper, self.upper, coef)
        )


class Geometry(eqx.Module):
    """The sizes are the |βⱼ|."""

    box: Box | None = None
    grouped: ClassVar[bool] = False

    @property
    def plain(self) -> bool:
        """Whether there are neither groups nor bounds."""
        return self.box is None and not self.grouped

    def taken(self, take: LinearMap) -> Self:
        """For the columns that `take` picks."""
        return replace(self, box=self.box and Box(*map(take, self.box)))

    # The norm.

    def sizes(self, coef: Coefs) -> Sizes:
        return jnp.abs(coef)

    def growth(self, coef: Coefs, move: Coefs) -> Sizes:
        """Of the sizes, without cancellation. Its chord bounds the norm along the line."""
        aim = coef + move
        same_sign = jnp.sign(aim) * jnp.sign(coef) > 0
        return jnp.where(same_sign, jnp.sign(coef) * move, jnp.abs(aim) - jnp.abs(coef))

    def per_column(self, values: Sizes) -> Coefs:
        """The sum over the sizes of each column."""
        return values

    def single(self, values: Sizes) -> Coefs:
        """Those of the |βⱼ|."""
        return values

    def change(self, coef: Coefs, move: Coefs, thresholds: Sizes) -> Coefs:
        """Each column's part of the change in the norm."""
        return self.per_column(thresholds * self.growth(coef, move))

    def penalized(self, thresholds: Sizes) -> CoefMask:
        return self.per_column(thresholds) > 0

    def frozen(self, thresholds: Sizes, columns: CoefMask) -> Sizes:
        """The thresholds that keep these columns from moving."""
        return jnp.where(columns, huge(thresholds), thresholds)

    def gradient(self, coef: Coefs, thresholds: Sizes) -> Coefs:
        """Of the norm, and zero for a zero coefficient."""
        return thresholds * jnp.sign(coef)

    def parabolas(self, coef: Coefs, thresholds: Sizes) -> Coefs:
        """The curvatures of the quadratic that majorizes the norm in the nonzero coefficients."""
        return divide(thresholds, jnp.abs(coef))

    def hessian(self, coef: Coefs, first: Sizes, second: Sizes) -> tuple[Coefs, GroupMatrix | None]:
        """Of a function with these derivatives in the sizes: a diagonal, and the rest."""
        return jnp.where(coef != 0, self.single(second), 0), None

    def group_largest(self, values: Coefs) -> Coefs:
        """For each column, the largest value in its group."""
        return values

    def group_count(self, coef: Coefs) -> Scalar:
        """How many groups are not zero."""
        return jnp.sum(coef != 0, dtype=coef.dtype)

    def shrink(self, point: Coefs, step: Coefs, thresholds: Sizes) -> Coefs:
        """The norm's prox, for steps that are equal within each group."""
        edge = step * self.single(thresholds)
        return self.feasible(point - jnp.clip(point, -edge, edge))

    # The bounds.

    def feasible(self, coef: Coefs) -> Coefs:
        """The nearest point within the bounds."""
        return coef if self.box is None else jnp.clip(coef, *self.box)

    def null(self, like: Coefs) -> Coefs:
        """The coefficients of the null model: zero, or as near to it as they may be."""
        return self.feasible(jnp.zeros_like(like))

    def on_bound(self, coef: Coefs) -> CoefMask | bool:
        return self.box is not None and (coef <= self.box.lower) | (coef >= self.box.upper)

    def interior(self, coef: Coefs) -> CoefMask:
        """The coefficients in which the objective is smooth: off zero and off the bounds."""
        return (coef != 0) & jnp.logical_not(self.on_bound(coef))

    def free(self, coef: Coefs, thresholds: Sizes) -> CoefMask:
        """The coefficients that neither the norm nor a bound holds."""
        return ~self.penalized(thresholds) & jnp.logical_not(self.on_bound(coef))

    def held(self, coef: Coefs) -> Coefs | float:
        """The value that a coefficient which is not `interior` follows: its bound, or zero."""
        if self.box is None:
            return 0.0
        lower, upper = self.box
        return jnp.where(coef <= lower, lower, jnp.where(coef >= upper, upper, 0))

    def moved(self, coef: Coefs, move: Coefs) -> Coefs:
        """Their sum, which is exactly a bound if the move was aimed at that."""
        if self.box is None:
            return coef + move
        lower, upper = self.box
        return jnp.where(
            move <= lower - coef,
            lower,
            jnp.where(move >= upper - coef, upper, self.feasible(coef + move)),
        )

    def aims_at_kink(self, coef: Coefs, move: Coefs) -> CoefMask:
        """The coefficients that the move takes to zero or to a bound."""
        return (move != 0) & ~self.interior(self.moved(coef, move))

    # Optimality. The correlation is the negative gradient of all but the norm.

    def unabsorbed(self, coef: Coefs, correlation: Coefs, thresholds: Sizes) -> Coefs:
        """The correlation, less the part that a bound takes up."""
        if self.box is None:
            return correlation
        slope, kink = (
            self.gradient(coef, thresholds),
            jnp.where(coef == 0, self.single(thresholds), 0),
        )
        least = jnp.where(coef <= self.box.lower, slope - kink, -jnp.inf)
        return jnp.clip(
            correlation, least, jnp.where(coef >= self.box.upper, slope + kink, jnp.inf)
        )

    def column_thresholds(self, coef: Coefs, correlation: Coefs, thresholds: Sizes) -> Coefs:
        """The weights of an ℓ₁ norm below this one, under which an optimum stays optimal."""
        return thresholds

    def dual_thresholds(
        self, coef: Coefs, correlation: Coefs, thresholds: Sizes
    ) -> tuple[Coefs, Coefs | float]:
        """Those that suit the correlation best, and by how much their norm is lower at `coef`."""
        return thresholds, 0.0

    def ratios(self, correlation: Coefs, thresholds: Sizes) -> Coefs:
        """Above 1 where a zero coefficient violates optimality. They rank the working set."""
        size, zeros = jnp.abs(correlation), jnp.zeros_like(correlation)
        if self.box is not None:
            size = jnp.maximum(
                jnp.where(self.box.upper > 0, correlation, -size),
                jnp.where(self.box.lower < 0, -correlation, -size),
            )
        ratio = divide(size, self.column_thresholds(zeros, jnp.maximum(size, 0), thresholds))
        if self.box is None:
            return self.group_largest(ratio)
        unpenalized = 1 + divide(size, jnp.max(jnp.abs(correlation)))
        return jnp.where(self.penalized(thresholds), self.group_largest(ratio), unpenalized)

    def dual_norm(self, correlation: Coefs, thresholds: Sizes) -> Scalar:
        """The least multiple of the thresholds that holds the penalized coefficients at `null`."""
        size = jnp.abs(self.unabsorbed(self.null(correlation), correlation, 0 * thresholds))
        return jnp.max(self._entries(size, thresholds))

    def _entries(self, size: Coefs, thresholds: Sizes) -> Coefs:
        return divide(size, thresholds)


class GroupGeometry(Geometry):
    """The sizes are also the lengths of the groups."""

    groups: GroupIndex = eqx.field(kw_only=True)
    counts: Coefs = eqx.field(kw_only=True)
    """Of the columns in each one's group."""

    grouped: ClassVar[bool] = True

    def taken(self, take: LinearMap) -> Self:
        groups = first_positions(take(self.groups), self.groups.size)
        return replace(super().taken(take), groups=groups, counts=take(self.counts))

    def group_thresholds(self, thresholds: Sizes) -> Coefs:
        """The slope in the length of each column's group."""
        return thresholds[1] * self.counts

    def lengths(self, coef: Coefs) -> Coefs:
        return group_norms(coef, self.groups)

    def directions(self, coef: Coefs) -> Coefs:
        """Each group scaled to a length of 1, unless it is zero."""
        return divide(coef, self.lengths(coef))

    def sizes(self, coef: Coefs) -> Sizes:
        return jnp.stack([jnp.abs(coef), self.lengths(coef)])

    def growth(self, coef: Coefs, move: Coefs) -> Sizes:
        squares = group_sums(move * (2 * coef + move), self.groups)
        lengths = divide(squares, self.lengths(coef) + self.lengths(coef + move))
        # A working set may hold only a part of a group that is zero.
        share = self.counts / group_sums(jnp.ones_like(coef), self.groups)
        return jnp.stack([super().growth(coef, move), share * lengths])

    def per_column(self, values: Sizes) -> Coefs:
        return values[0] + values[1]

    def single(self, values: Sizes) -> Coefs:
        return values[0]

    def frozen(self, thresholds: Sizes, columns: CoefMask) -> Sizes:
        return jnp.stack([super().frozen(thresholds[0], columns), thresholds[1]])

    def gradient(self, coef: Coefs, thresholds: Sizes) -> Coefs:
        return thresholds[0] * jnp.sign(coef) + self.group_thresholds(thresholds) * self.directions(
            coef
        )

    def parabolas(self, coef: Coefs, thresholds: Sizes) -> Coefs:
        own = divide(self.group_thresholds(thresholds), self.lengths(coef))
        return own + super().parabolas(coef, thresholds[0])

    def hessian(self, coef: Coefs, first: Sizes, second: Sizes) -> tuple[Coefs, GroupMatrix | None]:
        across = divide(self.group_thresholds(first), self.lengths(coef))
        along = self.group_thresholds(second) - across
        rest = GroupMatrix(self.groups, across, self.directions(coef), along)
        return super().hessian(coef, first, second)[0], rest

    def group_largest(self, values: Coefs) -> Coefs:
        return group_maxima(values, self.groups)

    def group_count(self, coef: Coefs) -> Scalar:
        return jnp.sum(jnp.where(self.lengths(coef) > 0, 1 / self.counts, 0))

    def shrink(self, point: Coefs, step: Coefs, thresholds: Sizes) -> Coefs:
        """With bounds other than zero it is only near the prox."""
        point = super().shrink(point, step, thresholds)
        part = divide(step * self.group_thresholds(thresholds), self.lengths(point))
        return self.feasible(point * jnp.maximum(1 - part, 0))

    def _dual_directions(self, correlation: Coefs, thresholds: Sizes) -> Coefs:
        return self.directions(jnp.maximum(jnp.abs(correlation) - thresholds[0], 0))

    def column_thresholds(self, coef: Coefs, correlation: Coefs, thresholds: Sizes) -> Coefs:
        dual = self._dual_directions(correlation, thresholds)
        own = jnp.where(self.lengths(coef) > 0, jnp.abs(self.directions(coef)), dual)
        return thresholds[0] + self.group_thresholds(thresholds) * own

    def dual_thresholds(
        self, coef: Coefs, correlation: Coefs, thresholds: Sizes
    ) -> tuple[Coefs, Coefs | float]:
        own, weight = jnp.abs(self.directions(coef)), self.group_thresholds(thresholds)
        dual = self._dual_directions(correlation, thresholds)
        dual = jnp.where(self.lengths(dual) > 0, dual, own)
        return thresholds[0] + weight * dual, weight * self.lengths(coef) * (own - dual) ** 2 / 2

    def _entries(self, size: Coefs, thresholds: Sizes) -> Coefs:
        """Newton's method, which rises to the root of the convex ‖(size − λt)₊‖ − λw."""
        single, weight = thresholds[0], self.group_thresholds(thresholds)
        size = jnp.where(self.penalized(thresholds), size, 0)

        def rise(state: tuple[Coefs, Flag]) -> tuple[Coefs, Flag]:
            lam = state[0]
            excess = jnp.maximum(size - lam * single, 0)
            rate = weight + group_sums(single * self.directions(excess), self.groups)
            step = jnp.maximum(divide(self.lengths(excess) - lam * weight, rate), 0)
            return lam + step, jnp.any(step > _BOUND_ULPS * epsilon(lam) * lam)

        lam = while_loop(lambda state: state[1], rise, (0 * size, jnp.bool_(True)))[0]
        return lam * (1 + _BOUND_ULPS * epsilon(lam))
