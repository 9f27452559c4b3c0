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

from ..backend.arrays import CoefMask, Coefs, LinearMap, Scalar
from ..linalg.arithmetic import divide, huge, rounding, with_derivatives_of
from ..linalg.hessians import (
    GroupIndex,
    GroupMatrix,
    first_positions,
    group_maxima,
    group_norms,
    group_sums,
)
from ..linalg.iterative import find_root

Sizes: TypeAlias = Float[Array, "*kinds p"]
"""An array with a number for each size.

With groups it has two rows: the |βⱼ|, and the length of the group of each column. So a length
counts as often as its group has columns.
"""


class Box(NamedTuple):
    """Bounds on each coefficient, which may be infinite."""

    lower: Coefs
    upper: Coefs

    def snapped(self, coef: Coefs) -> Coefs:
        """Move the coefficients within the bounds, and onto any that only rounding keeps off."""
        for bound in self:
            near = jnp.abs(coef - bound) < rounding(jnp.abs(coef))
            coef = jnp.where(near, bound, coef)
        coef = jnp.where(coef > self.upper, self.upper, coef)
        return jnp.where(coef < self.lower, self.lower, coef)


class Geometry(eqx.Module):
    """The geometry of a penalty whose sizes are the |βⱼ|."""

    box: Box | None = None
    grouped: ClassVar[bool] = False

    @property
    def plain(self) -> bool:
        """Whether there are neither groups nor bounds."""
        return self.box is None and not self.grouped

    def taken(self, take: LinearMap) -> Self:
        """Restrict it to the columns that `take` picks."""
        return replace(self, box=self.box and Box(*map(take, self.box)))

    # The norm.

    def sizes(self, coef: Coefs) -> Sizes:
        return coef * jnp.sign(coef)  # Unlike that of `abs`, its derivative is zero at zero.

    def growth(self, coef: Coefs, move: Coefs) -> Sizes:
        """Return how much each size grows with the move, without cancellation."""
        aim = coef + move
        same_sign = jnp.sign(aim) * jnp.sign(coef) > 0
        return jnp.where(same_sign, jnp.sign(coef) * move, jnp.abs(aim) - jnp.abs(coef))

    def per_column(self, values: Sizes) -> Coefs:
        """The sum over the sizes of each column."""
        return values

    def single(self, values: Sizes) -> Coefs:
        """Pick the values that belong to the |βⱼ|."""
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
        """Return the gradient of the norm, which is zero for a zero coefficient."""
        return thresholds * jnp.sign(coef)

    def parabolas(self, coef: Coefs, thresholds: Sizes) -> Coefs:
        """The curvatures of the quadratic that majorizes the norm in the nonzero coefficients."""
        return divide(thresholds, jnp.abs(coef))

    def hessian(self, coef: Coefs, first: Sizes, second: Sizes) -> tuple[Coefs, GroupMatrix | None]:
        """Turn derivatives in the sizes into a Hessian: its diagonal, and the rest."""
        return jnp.where(coef != 0, self.single(second), 0), None

    def group_largest(self, values: Coefs) -> Coefs:
        """Give each column the largest value in its group."""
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
        """The coefficients that are off zero and off the bounds."""
        return (coef != 0) & jnp.logical_not(self.on_bound(coef))

    def at_kink(self, coef: Coefs, thresholds: Sizes) -> CoefMask:
        """The coefficients that are on a bound, or are part of a penalized size which is zero."""
        kinks = jnp.where(self.sizes(coef) == 0, thresholds, 0)
        return self.penalized(kinks) | self.on_bound(coef)

    def free(self, coef: Coefs, thresholds: Sizes) -> CoefMask:
        """The coefficients that neither the norm nor a bound holds."""
        return ~self.penalized(thresholds) & jnp.logical_not(self.on_bound(coef))

    def held(self, coef: Coefs) -> Coefs | float:
        """The value that a coefficient which is held follows: its bound, or zero."""
        if self.box is None:
            return 0.0
        lower, upper = self.box
        return jnp.where(coef <= lower, lower, jnp.where(coef >= upper, upper, 0))

    def moved(self, coef: Coefs, move: Coefs) -> Coefs:
        """Add the move. A coefficient that it aims at a bound lands exactly there."""
        if self.box is None:
            return coef + move
        lower, upper = self.box
        aim = jnp.where(move >= upper - coef, upper, self.feasible(coef + move))
        return jnp.where(move <= lower - coef, lower, aim)

    def aims_at_kink(self, coef: Coefs, move: Coefs) -> CoefMask:
        """The coefficients that the move takes to zero or to a bound."""
        return (move != 0) & ~self.interior(self.moved(coef, move))

    # Optimality. The correlation is the negative gradient of all but the norm.

    def unabsorbed(self, coef: Coefs, correlation: Coefs, thresholds: Sizes) -> Coefs:
        """The correlation, less the part that a bound takes up."""
        if self.box is None:
            return correlation
        slope = self.gradient(coef, thresholds)
        kink = jnp.where(coef == 0, self.single(thresholds), 0)
        least = jnp.where(coef <= self.box.lower, slope - kink, -jnp.inf)
        most = jnp.where(coef >= self.box.upper, slope + kink, jnp.inf)
        return jnp.clip(correlation, least, most)

    def column_thresholds(self, coef: Coefs, correlation: Coefs, thresholds: Sizes) -> Coefs:
        """The weights of an ℓ₁ norm below this one, under which an optimum stays optimal."""
        return thresholds

    def dual_thresholds(
        self, coef: Coefs, correlation: Coefs, thresholds: Sizes
    ) -> tuple[Coefs, Coefs | float]:
        """Return the `column_thresholds` that suit the correlation best, for a duality gap.

        The second result is how much lower their norm is at `coef`.
        """
        return thresholds, 0.0

    def ratios(self, correlation: Coefs, thresholds: Sizes) -> Coefs:
        """Rank the columns for a working set. A ratio above 1 shows that zero is not optimal."""
        size, zeros = jnp.abs(correlation), jnp.zeros_like(correlation)
        if self.box is not None:
            # A pull counts as negative if a bound at zero blocks it.
            unblocked = jnp.where(correlation > 0, self.box.upper > 0, self.box.lower < 0)
            size = jnp.where(unblocked, size, -size)
        ratio = divide(size, self.column_thresholds(zeros, jnp.maximum(size, 0), thresholds))
        if self.box is None:
            return self.group_largest(ratio)
        unpenalized = 1 + divide(size, jnp.max(jnp.abs(correlation)))
        return jnp.where(self.penalized(thresholds), self.group_largest(ratio), unpenalized)

    def dual_norm(self, correlation: Coefs, thresholds: Sizes) -> Scalar:
        """The least multiple of the thresholds that holds the penalized coefficients at `null`."""
        size = jnp.abs(self.unabsorbed(self.null(correlation), correlation, 0 * thresholds))
        return jnp.max(self._entry_lambdas(size, thresholds))

    def _entry_lambdas(self, size: Coefs, thresholds: Sizes) -> Coefs:
        """Return the multiple of the thresholds below which each column leaves zero."""
        return divide(size, thresholds)


class GroupGeometry(Geometry):
    """The geometry of a penalty whose sizes are the |βⱼ| and the lengths of the groups."""

    groups: GroupIndex = eqx.field(kw_only=True)
    counts: Coefs = eqx.field(kw_only=True)
    """Each column holds the number of columns in its group."""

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
        return jnp.stack([super().sizes(coef), self.lengths(coef)])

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

    def _entry_lambdas(self, size: Coefs, thresholds: Sizes) -> Coefs:
        """Solve λw = ‖(size − λt)₊‖ for each group's threshold w and its single thresholds t."""
        single, weight = thresholds[0], self.group_thresholds(thresholds)
        size = jnp.where(self.penalized(thresholds), size, 0)

        def surplus(lam: Coefs) -> tuple[Coefs, Coefs]:
            excess = jnp.maximum(size - lam * single, 0)
            rate = weight + group_sums(single * self.directions(excess), self.groups)
            return lam * weight - self.lengths(excess), rate

        lam = find_root(surplus, 0 * size, (0, jnp.inf), 0)
        # A Newton step carries the derivatives. Rounding up holds the group at zero.
        return with_derivatives_of(lam + rounding(lam), lam - divide(*surplus(lam)))

    def gradient(self, coef: Coefs, thresholds: Sizes) -> Coefs:
        of_lengths = self.group_thresholds(thresholds) * self.directions(coef)
        return super().gradient(coef, thresholds[0]) + of_lengths

    def parabolas(self, coef: Coefs, thresholds: Sizes) -> Coefs:
        of_lengths = divide(self.group_thresholds(thresholds), self.lengths(coef))
        return of_lengths + super().parabolas(coef, thresholds[0])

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
        """Shrink the entries and then the groups.

        With bounds other than zero this is only near the prox.
        """
        point = super().shrink(point, step, thresholds)
        part = divide(step * self.group_thresholds(thresholds), self.lengths(point))
        return self.feasible(point * jnp.maximum(1 - part, 0))

    def _dual_directions(self, correlation: Coefs, thresholds: Sizes) -> Coefs:
        return self.directions(jnp.maximum(jnp.abs(correlation) - thresholds[0], 0))

    def column_thresholds(self, coef: Coefs, correlation: Coefs, thresholds: Sizes) -> Coefs:
        dual = self._dual_directions(correlation, thresholds)
        primal = jnp.where(self.lengths(coef) > 0, jnp.abs(self.directions(coef)), dual)
        return thresholds[0] + self.group_thresholds(thresholds) * primal

    def dual_thresholds(
        self, coef: Coefs, correlation: Coefs, thresholds: Sizes
    ) -> tuple[Coefs, Coefs | float]:
        primal, weight = jnp.abs(self.directions(coef)), self.group_thresholds(thresholds)
        dual = self._dual_directions(correlation, thresholds)
        dual = jnp.where(self.lengths(dual) > 0, dual, primal)
        return thresholds[0] + weight * dual, weight * self.lengths(coef) * (primal - dual) ** 2 / 2
