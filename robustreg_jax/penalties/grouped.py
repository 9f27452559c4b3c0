"""A penalty on the lengths of groups of coefficients (Yuan and Lin 2006; Simon et al. 2013)."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..backend.arrays import extended, host_array, is_traced
from ..backend.types import Coefs
from ..linalg.arithmetic import slope
from ..linalg.groups import GroupIndex, group_sums
from ..prox.groups import group_labels, group_prox
from ..terms import Requirement, brief, number
from .base import Penalty
from .geometry import GroupGeometry, Sizes

_SHARED = "lam", "l1_ratio", "factor", "lower", "upper"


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
    """The given penalty, less the numbers that all penalties have. Those are this one's own."""
    groups: Array = eqx.field(kw_only=True, repr=False)
    """For each column, the position of the first one in its group."""
    counts: Array = eqx.field(kw_only=True, repr=False)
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
        holds = (self.sparse >= 0) & (self.sparse <= 1)
        own = Requirement("sparse", self.sparse, holds, "between 0 and 1", (0, 1))
        return [*self.ungrouped.requirements(), own]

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
        return GroupGeometry(
            super().geometry(like).box, groups=self.group_index, counts=self.counts
        )

    @property
    def _group_factor(self) -> Array:
        own = (
            group_sums(self.factor, self.group_index) / self.counts
            if self.factor.ndim
            else self.factor
        )
        return (1 - self.sparse) * own

    @property
    def ridge(self) -> Array:
        factor = self._group_factor * jnp.sqrt(self.counts) + self.sparse * self.factor
        return factor * (1 - self.l1_ratio) * self.lam

    def profile(self, size: Coefs) -> Coefs:
        return self.ungrouped.profile(size)

    def _of_lengths(self, length: Coefs) -> Coefs:
        own = self.ungrouped.replaced(lam=self.lam * jnp.sqrt(self.counts))
        return self._group_factor * self.l1_ratio * own.profile(length)

    def sparse_part(self, sizes: Sizes) -> Sizes:
        single = self.sparse * self.ungrouped.sparse_part(sizes[0])
        return jnp.stack([single, self._of_lengths(sizes[1]) / self.counts])

    def prox_at(self, length: Coefs, point: Coefs, step: Coefs) -> Coefs:
        """The prox with parabolas for the groups, which touch their penalties at these lengths."""
        stiffness = 1 + step * (self.ridge + slope(self._of_lengths, length) / length)
        factor = self.sparse * self.l1_ratio * self.factor
        single = self.ungrouped.replaced(factor=factor, l1_ratio=jnp.ones_like(self.l1_ratio))
        return single.prox(point / stiffness, step / stiffness)

    def prox(self, point: Coefs, step: Coefs) -> Coefs:
        return group_prox(self, point, jnp.broadcast_to(step, point.shape))

    def unit_thresholds(self, like: Coefs) -> Coefs:
        factor = self._group_factor + self.sparse * self.factor
        return self.ungrouped.replaced(factor=factor).unit_thresholds(like)
