"""The lasso and the concave penalties, on single coefficients and on groups of them."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..backend.arrays import Coefs, extended, host_array, is_traced
from ..linalg.arithmetic import divide, or_one, slope
from ..linalg.hessians import GroupIndex, group_norms, group_sums
from ..linalg.iterative import differentiable_root
from ..prox.thresholding import (
    group_labels,
    lowest_minimum,
    mcp_threshold,
    scad_threshold,
    soft_threshold,
)
from ..terms import Requirement, above, along, brief, number
from .base import Penalty, fraction
from .geometry import GroupGeometry, Sizes

_SHARED = "lam", "l1_ratio", "factor", "lower", "upper"
_BEYOND = 1.001
"""The search for a group's length goes this far beyond the point's, which may be the answer."""


class QuadraticSpline(Penalty):
    """The slope is lam up to a first knot, and falls linearly to zero at a second (Zhang 2010)."""

    @property
    @abc.abstractmethod
    def concavity(self) -> Array | float:
        """How fast the slope falls."""

    @property
    @abc.abstractmethod
    def knots(self) -> tuple[Array, Array] | None:
        """The sizes at which the slope starts to fall and reaches zero, if it ever falls."""


class L1(QuadraticSpline):
    """The lasso (Tibshirani 1996): lam·Σ|βⱼ|.

    It sets weak coefficients to exactly zero, and shrinks the others. It is convex, so with a
    convex loss the result is the global minimum. With `l1_ratio` below 1 it is the elastic net, and
    at 0 ridge.

    Args:
        lam: The strength λ. `None` is for `fit`, `path` and `cross_validate` to choose.
        l1_ratio: The share of this penalty in a mix with ridge, as in `Penalty`.
        factor: A multiplier, or one for each coefficient. 0 leaves a coefficient unpenalized.
        lower, upper: Bounds on the coefficients: a number, or one for each.
    """

    convex: ClassVar[bool] = True

    @property
    def concavity(self) -> float:
        return 0

    @property
    def knots(self) -> None:
        return None

    def profile(self, size: Coefs) -> Coefs:
        return self.lam * size

    def shrink(self, point: Coefs, step: Coefs) -> Coefs:
        return soft_threshold(point, self.lam, step)


class SCAD(QuadraticSpline):
    """The smoothly clipped absolute deviation (Fan and Li 2001): Σ p(|βⱼ|).

    The slope of p is lam up to lam, and then falls linearly to 0 at a·lam. So it selects as the
    lasso does, and leaves large coefficients unshrunken. It is concave, and the result is a local
    minimum.

    Args:
        lam: The strength λ. `None` is for `fit`, `path` and `cross_validate` to choose.
        a: Where p turns flat, in units of lam. It must be above 2.
        l1_ratio: The share of this penalty in a mix with ridge, as in `Penalty`.
        factor: A multiplier, or one for each coefficient. 0 leaves a coefficient unpenalized.
        lower, upper: Bounds on the coefficients: a number, or one for each.
    """

    a: Array = eqx.field(default=3.7, converter=number)

    def requirements(self) -> list[Requirement]:
        return [*super().requirements(), above("a", self.a, 2)]

    @property
    def concavity(self) -> Array:
        return 1 / (self.a - 1)

    @property
    def knots(self) -> tuple[Array, Array]:
        return self.lam * 1.0, self.a * self.lam

    def profile(self, size: Coefs) -> Coefs:
        size = jnp.where(size < self.a * self.lam, size, self.a * self.lam)
        bent = jnp.where(size > self.lam, size - self.lam, 0)
        return self.lam * size - bent * bent * (self.concavity / 2)

    def shrink(self, point: Coefs, step: Coefs) -> Coefs:
        return scad_threshold(point, self.lam, self.a, step)


class MCP(QuadraticSpline):
    """The minimax concave penalty (Zhang 2010): Σ p(|βⱼ|).

    p(t) is lam·t − t²/(2a) up to t = a·lam, and constant beyond. Like `SCAD` it leaves large
    coefficients unshrunken, but its slope falls from the start. The result is a local minimum.

    Args:
        lam: The strength λ. `None` is for `fit`, `path` and `cross_validate` to choose.
        a: Where p turns flat, in units of lam. A large one gives the lasso.
        l1_ratio: The share of this penalty in a mix with ridge, as in `Penalty`.
        factor: A multiplier, or one for each coefficient. 0 leaves a coefficient unpenalized.
        lower, upper: Bounds on the coefficients: a number, or one for each.
    """

    a: Array = eqx.field(default=3.0, converter=number)

    def requirements(self) -> list[Requirement]:
        return [*super().requirements(), above("a", self.a, 0)]

    @property
    def concavity(self) -> Array:
        return 1 / self.a

    @property
    def knots(self) -> tuple[Array, Array]:
        return self.lam * 0.0, self.a * self.lam

    def profile(self, size: Coefs) -> Coefs:
        size = jnp.where(size < self.a * self.lam, size, self.a * self.lam)
        return size * (self.lam - size * (self.concavity / 2))

    def shrink(self, point: Coefs, step: Coefs) -> Coefs:
        return mcp_threshold(point, self.lam, self.a, step)


class HardThreshold(Penalty):
    """The hard-thresholding penalty: Σ p(|βⱼ|) for p(t) = lam² − (lam − t)² up to lam, then lam².

    It is close to counting the variables: a coefficient beyond lam costs a fixed price and is not
    shrunken. Its slope at zero is 2·lam, and p is that of `MCP(2 * lam, a=0.5)`.

    Args:
        lam: The strength λ. `None` is for `fit`, `path` and `cross_validate` to choose.
        l1_ratio: The share of this penalty in a mix with ridge, as in `Penalty`.
        factor: A multiplier, or one for each coefficient. 0 leaves a coefficient unpenalized.
        lower, upper: Bounds on the coefficients: a number, or one for each.
    """

    def profile(self, size: Coefs) -> Coefs:
        size = jnp.where(size < self.lam, size, self.lam)
        return size * (2 * self.lam - size)

    def shrink(self, point: Coefs, step: Coefs) -> Coefs:
        return mcp_threshold(point, 2 * self.lam, 0.5, step)


class _Saturating(Penalty):
    delta: Array = eqx.field(default=1.0, converter=number)

    def requirements(self) -> list[Requirement]:
        return [*super().requirements(), above("delta", self.delta, 0)]


class Geman(_Saturating):
    """The penalty of Geman and Reynolds (1992): lam·Σ delta·|βⱼ| / (1 + delta·|βⱼ|).

    It is concave and bounded, so it shrinks large coefficients far less than the lasso does, though
    unlike `SCAD` always a little.

    Args:
        lam: The strength λ. `None` is for `fit`, `path` and `cross_validate` to choose.
        delta: How soon it levels off. A large one comes near to counting the variables.
        l1_ratio: The share of this penalty in a mix with ridge, as in `Penalty`.
        factor: A multiplier, or one for each coefficient. 0 leaves a coefficient unpenalized.
        lower, upper: Bounds on the coefficients: a number, or one for each.
    """

    def profile(self, size: Coefs) -> Coefs:
        scaled = self.delta * size
        # The second form keeps the digits of the slope where the first would cancel them.
        return self.lam * jnp.where(scaled < 1, scaled / (1 + scaled), 1 - 1 / (1 + scaled))


class LogSum(_Saturating):
    """The log penalty: lam·Σ ln(1 + delta·|βⱼ|).

    It is concave, and lies between the lasso and a count of the variables. It grows without bound,
    so a classification loss has a minimum with it even if the classes are separated.

    Args:
        lam: The strength λ. `None` is for `fit`, `path` and `cross_validate` to choose.
        delta: How soon it bends. A small one gives the lasso with the strength lam·delta.
        l1_ratio: The share of this penalty in a mix with ridge, as in `Penalty`.
        factor: A multiplier, or one for each coefficient. 0 leaves a coefficient unpenalized.
        lower, upper: Bounds on the coefficients: a number, or one for each.
    """

    def profile(self, size: Coefs) -> Coefs:
        return self.lam * jnp.log1p(self.delta * size)


class Grouped(Penalty):
    """A penalty that keeps or drops whole groups of columns, such as the levels of a factor.

    With p for the given penalty it is (1 − sparse)·Σ_g p(‖β_g‖₂) + sparse·Σⱼ p(|βⱼ|), in which a
    group of k columns has the strength lam·√k. So `Grouped(L1(lam), groups)` is the group lasso,
    and `SCAD` and `MCP` give their group forms. A group's `factor` is the mean of its columns'.

    Args:
        penalty: Any separable one, with its λ, ridge part, factors and bounds.
        groups: A label for each column, such as an integer. Groups may differ in size, and their
            columns need not be neighbours.
        sparse: From 0 to 1. Above 0, single columns can be dropped from a group that is kept.

    Example:
        >>> X, y, truth = rr.datasets.bounded_example(1, outliers=0.1)
        >>> penalty = rr.Grouped(rr.SCAD(0.5), groups=[0, 0, 1, 1, 2, 2, 3, 3])
        >>> np.flatnonzero(rr.solve(X, y, rr.Huber(2.0), penalty).coef).tolist()
        [0, 1, 4, 5]
    """

    base: Penalty = eqx.field(kw_only=True, repr=False)
    """The given penalty, less the numbers that all penalties have. This object holds those."""
    groups: Array = eqx.field(kw_only=True, repr=False, metadata=along("columns"))
    """Each column holds the position of the first one in its group."""
    counts: Array = eqx.field(kw_only=True, repr=False, metadata=along("columns"))
    sparse: Array = eqx.field(kw_only=True)

    def __init__(self, penalty: Penalty, groups: ArrayLike, sparse: ArrayLike = 0.0) -> None:
        if not isinstance(penalty, Penalty) or isinstance(penalty, Grouped):
            raise TypeError(f"penalty must be a separable one such as L1(0.1), but got {penalty!r}")
        for name in _SHARED:
            setattr(self, name, getattr(penalty, name))
        self.base, self.sparse = penalty.replaced(**dict.fromkeys(_SHARED)), number(sparse)
        self.groups, self.counts = group_labels(groups)

    def __repr__(self) -> str:
        traced = is_traced(self.groups) or not eqx.is_array(self.groups)
        count = "" if traced else f"{len(np.unique(host_array(self.groups)))} "
        return f"Grouped({self.ungrouped!r}, {count}groups, sparse={brief(self.sparse)})"

    @property
    def ungrouped(self) -> Penalty:
        return self.base.replaced(**{name: getattr(self, name) for name in _SHARED})

    def around(self, penalty: Penalty) -> Penalty:
        base = penalty.replaced(**dict.fromkeys(_SHARED))
        return self.replaced(base=base, **{name: getattr(penalty, name) for name in _SHARED})

    @property
    def convex(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.base.convex

    def requirements(self) -> list[Requirement]:
        return [*self.ungrouped.requirements(), fraction("sparse", self.sparse)]

    def check_width(self, p: int) -> None:
        super().check_width(p)
        if self.groups.shape != (p,):
            raise ValueError(f"groups has {self.groups.size} labels, but X has {p} columns")

    def _widened(self, p: int, width: int, identity: bool) -> Self | None:
        wider = super()._widened(p, width, identity)
        groups = np.append(host_array(self.groups), np.arange(p, width))
        return wider and wider.replaced(groups=groups, counts=extended(self.counts, (width,), 1))

    @property
    def group_index(self) -> GroupIndex:
        return jnp.asarray(self.groups).astype(jnp.uint32)

    def geometry(self, like: Coefs) -> GroupGeometry:
        box = super().geometry(like).box
        return GroupGeometry(box, groups=self.group_index, counts=self.counts)

    @property
    def _group_factor(self) -> Array:
        if not self.factor.ndim:
            return (1 - self.sparse) * self.factor
        return (1 - self.sparse) * group_sums(self.factor, self.group_index) / self.counts

    @property
    def ridge(self) -> Array:
        factor = self._group_factor * jnp.sqrt(self.counts) + self.sparse * self.factor
        return factor * (1 - self.l1_ratio) * self.lam

    def profile(self, size: Coefs) -> Coefs:
        return self.ungrouped.profile(size)

    def _of_lengths(self, length: Coefs) -> Coefs:
        scaled = self.ungrouped.replaced(lam=self.lam * jnp.sqrt(self.counts))
        return self._group_factor * self.l1_ratio * scaled.profile(length)

    def sparse_part(self, sizes: Sizes) -> Sizes:
        single = self.sparse * self.ungrouped.sparse_part(sizes[0])
        return jnp.stack([single, self._of_lengths(sizes[1]) / self.counts])

    def prox_at(self, length: Coefs, point: Coefs, step: Coefs) -> Coefs:
        """Return z(r), the prox with parabolas that touch the groups' penalties at r."""
        curvature = 1 + step * (self.ridge + slope(self._of_lengths, length) / length)
        factor = self.sparse * self.l1_ratio * self.factor
        single = self.ungrouped.replaced(factor=factor, l1_ratio=jnp.ones_like(self.l1_ratio))
        return single.prox(point / curvature, step / curvature)

    def prox(self, point: Coefs, step: Coefs) -> Coefs:
        """Search for the length of each group, which determines the rest.

        A concave function of a group's length lies below a parabola that touches it at any length
        r. With that in its place the prox is a separable one, z(r). So each group has one unknown:
        the r at which z(r) has the length r.
        """
        groups, null, step = self.group_index, self.null(point), jnp.broadcast_to(step, point.shape)

        def excess(length: Coefs) -> Coefs:
            # r/‖z(r)‖ − 1 rises through zero at a minimum, and for equal steps is linear in r.
            return divide(length, group_norms(self.prox_at(length, point, step), groups), 2.0) - 1

        def cost(z: Coefs) -> Coefs:
            return group_sums(divide(z * (z / 2 - point), step) + self.parts(z), groups)

        longest = _BEYOND * or_one(group_norms(jnp.maximum(jnp.abs(point), jnp.abs(null)), groups))
        length = lowest_minimum(
            excess, lambda r: cost(self.prox_at(r, point, step)), longest, cost(null), self.convex
        )
        z = self.prox_at(differentiable_root(excess, or_one(length)), point, step)
        no_kink = slope(self._of_lengths, 0 * length) == 0
        return jnp.where((length > 0) | no_kink, z, null + 0 * point)

    def unit_thresholds(self, like: Coefs) -> Coefs:
        factor = self._group_factor + self.sparse * self.factor
        return self.ungrouped.replaced(factor=factor).unit_thresholds(like)
