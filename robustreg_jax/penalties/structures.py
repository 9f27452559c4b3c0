"""Constraints, the distance from one, and penalties that tie the coefficients together."""

import abc
import warnings
from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..backend.arrays import CoefMask, Coefs, Scalar, host_array, is_traced, on_host, real_array
from ..linalg.arithmetic import divide, first_zero
from ..linalg.chain import Chain
from ..linalg.sequences import Difference, interpolated, numeric_points
from ..prox.active_set import Projector, proximal_point
from ..prox.distance import DistanceProx, OperatorDistanceProx, applied
from ..prox.projections import Ball, Monotone, Orthant, Supports
from ..prox.splines import Repeats, Splines, merged
from ..terms import (
    Requirement,
    above,
    along,
    finite,
    flag,
    nonnegative,
    number,
    number_or_unset,
    raise_unless,
)
from .base import Regularizer, indicator

_MOST_EXTENDED_ORDER = 2
"""A sequence is padded only up to this order. A higher one would run on out of range."""


class Structure(Regularizer):
    """A term that is not a sum over the coefficients."""

    convex: ClassVar[bool] = True
    polyhedral: ClassVar[bool] = True

    def _widened(self, p: int, width: int, identity: bool) -> Self | None:
        """A sequence can run on past its last row. Beside a matrix it would take up the columns."""
        return self if self.ordered == identity else None

    def loosened(self, looseness: Scalar, curvature: Scalar) -> Self:
        """A looser term, from which a search can return to a better minimum of this one.

        At a `looseness` of 0 it is this term, and 1 is the most. `curvature` is that of the loss in
        one coefficient.
        """
        return self


class Constraint(Structure):
    """A set that the coefficients must lie in. The result does, up to rounding."""

    def nearest(self, coef: Coefs) -> Coefs:
        """Return the nearest point of the set."""
        return proximal_point(self.projector(), coef, jnp.ones_like(coef))

    def extended_value(self, coef: Coefs) -> Scalar:
        return indicator(coef, self.nearest(coef))


class NonNegative(Constraint):
    """The constraint βⱼ ≥ 0 for every coefficient, as in nonnegative least squares.

    Pass it in the place of the penalty. The intercept stays free, and a coefficient at the bound is
    exactly zero. For a penalty as well, or for `Trimmed`, use one with `lower=0` instead.
    """

    def projector(self) -> Projector:
        return Orthant()

    def free(self, coef: Coefs) -> CoefMask:
        return coef != 0


class Sparse(Constraint):
    """Best-subset selection: the constraint that at most k coefficients are not zero.

    Pass it in the place of the penalty. It does not shrink the coefficients that it keeps. The set
    is not convex, so the solver tries several starts and exchanges variables.

    Args:
        k: A whole number. `None` is for `fit`, `path` and `cross_validate` to choose.
    """

    k: Array = eqx.field(default=None, converter=number_or_unset, metadata={"tunable": False})
    convex: ClassVar[bool] = False
    selects: ClassVar[bool] = True
    strength_field: ClassVar[str | None] = "k"

    def requirements(self) -> list[Requirement]:
        holds = (self.k >= 0) & (self.k == self.k.round()) & (self.k < float("inf"))
        return [Requirement("k", self.k, holds, "a whole number, and not negative")]

    def projector(self) -> Projector:
        return Supports(self.k)

    def free(self, coef: Coefs) -> CoefMask:
        return coef != 0

    def loosened(self, looseness: Scalar, curvature: Scalar) -> Self:
        return replace(self, k=self.k + jnp.ceil(looseness * (self.k + 2)))


class L1Ball(Constraint):
    """The lasso as a constraint: Σ|βⱼ| ≤ radius.

    Pass it in the place of the penalty. It is convex, and sets weak coefficients to exactly zero as
    `L1` does. Use it if you know a bound on their total size.

    Args:
        radius: The bound, which must not be negative.
    """

    radius: Array = eqx.field(converter=number)
    selects: ClassVar[bool] = True
    strength_field: ClassVar[str | None] = "radius"

    def requirements(self) -> list[Requirement]:
        return [nonnegative("radius", self.radius)]

    def projector(self) -> Projector:
        return Ball(self.radius)


class _Ordered(Structure):
    """A structure on a sequence. Entries at the same point share one value."""

    repeats: Repeats | None = eqx.field(default=None, kw_only=True, repr=False)
    ordered: ClassVar[bool] = True
    __slots__ = ("_points",)
    """The points as they were given, for the result's `predict`. The solvers need only their gaps.
    """

    def _distinct_points(self, points: Any) -> Any:
        """Remember the points and their repeats, and return the distinct ones."""
        distinct, self.repeats = Repeats.of(points)
        object.__setattr__(self, "_points", points)
        return distinct

    def curve_points(self, n: int) -> bytes | None:
        if not hasattr(self, "_points") or is_traced(points := self._points):
            return None
        positions = np.arange(n) if points is None else on_host(numeric_points(points))
        return np.asarray(positions, float).tobytes()

    @abc.abstractmethod
    def _on_distinct(self) -> Projector: ...

    @abc.abstractmethod
    def _filled(self, coef: Coefs, known: CoefMask) -> Coefs: ...

    def projector(self) -> Projector:
        return merged(self._on_distinct(), self.repeats)

    def _distinct(self, coef: Coefs) -> Coefs:
        return coef if self.repeats is None else self.repeats.picked(coef)

    def _distinct_count(self, p: int) -> int:
        if self.repeats is not None:
            self.repeats.check_width(p)
        return p if self.repeats is None else self.repeats.count

    def check_width(self, p: int) -> None:
        self._distinct_count(p)

    def _widened(self, p: int, width: int, identity: bool) -> Self | None:
        return self if identity and self.repeats is None else None

    def filled(self, coef: Coefs, known: CoefMask) -> Coefs:
        if (repeats := self.repeats) is None:
            return self._filled(coef, known)
        known = repeats.sums(known.astype(coef.dtype)) > 0
        return repeats.spread(self._filled(repeats.picked(coef), known))


class Isotonic(_Ordered, Constraint):
    """The constraint that the coefficients are monotone: β₁ ≤ β₂ ≤ ... ≤ βₚ.

    With `X=None` the coefficients are the fitted values, which makes it isotonic regression of y on
    the order of its rows.

    Args:
        increasing: `False` reverses the order.
        points: The positions, in ascending order. Entries at the same one get the same value.

    Example:
        >>> _, y, truth = rr.datasets.l2e_curve("isotonic", n=200)
        >>> curve = rr.solve(None, y, rr.L2E(), rr.Isotonic()).coef
        >>> bool(np.abs(curve - truth).mean() < 0.5)
        True
    """

    increasing: bool = eqx.field(static=True)

    def __init__(self, increasing: bool = True, *, points: ArrayLike | None = None) -> None:
        if is_traced(points):
            raise TypeError("the points of Isotonic cannot be traced: close over them")
        points = self._distinct_points(points)
        self.increasing = flag("increasing", host_array(increasing)[()])
        raise_unless(on_host(Difference(1, points)).requirements())

    def check_width(self, p: int) -> None:
        super().check_width(p)
        if p == 1:
            warnings.warn(
                "Isotonic orders the coefficients, and there is only one. For a monotone curve, "
                "sort the rows and pass X=None and Isotonic(points=x)",
                stacklevel=2,
            )

    def _on_distinct(self) -> Projector:
        return Monotone(self.increasing)

    def _filled(self, coef: Coefs, known: CoefMask) -> Coefs:
        return interpolated(coef, known, None, extend=False)

    def reach(self, coef: Coefs, move: Coefs) -> Scalar:
        return first_zero(jnp.diff(coef), jnp.diff(move))

    def degrees_of_freedom(self, coef: Coefs) -> Scalar:
        return 1 + jnp.sum(coef[1:] != coef[:-1], dtype=coef.dtype)


class _Spline(_Ordered):
    """A structure on the differences of a sequence, whose solutions are piecewise polynomials."""

    operator: eqx.AbstractVar[Difference]

    def requirements(self) -> list[Requirement]:
        return self.operator.requirements()

    def check_width(self, p: int) -> None:
        self.operator.rows(self._distinct_count(p))

    def _widened(self, p: int, width: int, identity: bool) -> Self | None:
        if not identity or self.repeats is not None or self.operator.order > _MOST_EXTENDED_ORDER:
            return None
        if self.operator.gaps is None:
            return self
        gaps = host_array(self.operator.gaps)
        gaps = np.pad(gaps, (0, width - 1 - gaps.size), "mean")
        return eqx.tree_at(lambda term: term.operator.gaps, self, gaps)

    def _filled(self, coef: Coefs, known: CoefMask) -> Coefs:
        order, gaps = self.operator.order, self.operator.gaps
        return coef if order > 2 else interpolated(coef, known, gaps, extend=order == 2)

    def reach(self, coef: Coefs, move: Coefs) -> Scalar:
        coef, operator = self._distinct(coef), self.operator
        jumps = operator(coef) * jnp.abs(operator.evident_signs(coef))
        return first_zero(jumps, operator(self._distinct(move)))

    def degrees_of_freedom(self, coef: Coefs) -> Scalar:
        knots = jnp.abs(self.operator.evident_signs(self._distinct(coef)))
        return self.operator.order + jnp.sum(knots)


class Convex(_Spline, Constraint):
    """The constraint that the coefficients are a convex function of their position.

    That is, no second difference is negative. With `X=None` the coefficients are the fitted values,
    which makes it convex regression. The result is piecewise linear.

    Args:
        points: The positions, in ascending order, and by default evenly spaced. Entries at the
            same one get the same value.
        concave: Whether to ask for a concave function instead.
    """

    operator: Difference
    concave: bool = eqx.field(static=True)

    def __init__(self, points: ArrayLike | None = None, *, concave: bool = False) -> None:
        points = self._distinct_points(points)
        self.operator = Difference(2, points)
        self.concave = flag("concave", host_array(concave)[()])

    def _on_distinct(self) -> Projector:
        return Splines(self.operator, 0.0, -1 if self.concave else 1)


class TrendFilter(_Spline):
    """Trend filtering (Kim, Koh, Boyd and Gorinevsky 2009): lam·‖Dβ‖₁ for the differences D.

    With `X=None` it fits a piecewise polynomial to y, and chooses the knots. A larger λ leaves
    fewer.

    Args:
        lam: The strength λ. `None` is for `fit`, `path` and `cross_validate` to choose.
        order: Of the differences, from 1 to 4. 1 gives a piecewise constant sequence, which is the
            fused lasso, and 2 a piecewise linear one.
        points: The positions, in ascending order, and by default 1 apart. Entries at the same one
            get the same value.
    """

    lam: Array
    operator: Difference
    strength_field: ClassVar[str | None] = "lam"

    def __init__(
        self, lam: ArrayLike | None = None, order: int = 2, points: ArrayLike | None = None
    ) -> None:
        points = self._distinct_points(points)
        self.lam, self.operator = number_or_unset(lam), Difference(order, points)

    @property
    def forbids_pulses(self) -> bool:
        return self.operator.order > 1

    def requirements(self) -> list[Requirement]:
        return [nonnegative("lam", self.lam), *super().requirements()]

    def _on_distinct(self) -> Projector:
        return Splines(self.operator, self.lam, 0)

    def extended_value(self, coef: Coefs) -> Scalar:
        """Differences at the level of rounding are zero, however large λ is."""
        distinct = self._distinct(coef)
        shared = coef if self.repeats is None else self.repeats.spread(distinct)
        jumps = self.operator(distinct) * self.penalized_part(lax.stop_gradient(coef))
        return self.lam * jnp.sum(jumps) + indicator(coef, shared)

    def penalized_part(self, coef: Coefs) -> Array:
        return self.operator.evident_signs(self._distinct(coef))

    def unit_thresholds(self, like: Coefs) -> Array:
        return jnp.ones(self.operator.rows(self._distinct_count(like.size)), like.dtype)

    def lambda_max(self, correlation: Coefs) -> Scalar:
        """Return the largest of the multipliers that hold all differences at zero."""
        zeros = 0 * self.unit_thresholds(correlation)
        correlation = correlation if self.repeats is None else self.repeats.sums(correlation)
        chain = Chain.factor(self.operator, jnp.ones_like(correlation), zeros != 0, 0.0)
        size = jnp.abs(chain.solve(correlation, zeros, zeros).multipliers)
        return jnp.where(jnp.all(jnp.isfinite(size)), jnp.max(size), jnp.nan)


class Distance(Structure):
    """The distance penalty of Liu, Chi and Lange (2023): (rho/2)·dist(Dβ, constraint)².

    It nears the constraint as rho grows, but leaves no exact zeros. Its use is to constrain Dβ and
    not β itself: `Distance(Sparse(3), 1e8, Difference(2))` asks for a broken line with three knots.

    Args:
        constraint: `Sparse`, `NonNegative`, `L1Ball`, `Isotonic` or `Convex`.
        rho: The positive weight.
        operator: D. A `Difference`, a matrix with one column for each coefficient, or `None` for
            the identity.
    """

    constraint: Constraint
    rho: Array
    operator: Difference | Float[Array, "m p"] | None = eqx.field(metadata=along("any"))
    polyhedral: ClassVar[bool] = False

    def __init__(
        self, constraint: Constraint, rho: ArrayLike, operator: Difference | ArrayLike | None = None
    ) -> None:
        if not isinstance(constraint, Constraint):
            raise TypeError(f"constraint must be one such as Sparse(5), but got {constraint!r}")
        if operator is not None and not isinstance(operator, Difference):
            operator = number(real_array("operator", operator))
            if operator.ndim != 2 or not operator.size:
                raise ValueError(f"operator must be a matrix, but has shape {operator.shape}")
        self.constraint, self.rho, self.operator = constraint, number(rho), operator

    @property
    def convex(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.constraint.convex

    @property
    def selects(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.operator is None and self.constraint.selects

    @property
    def ordered(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        if self.operator is None:
            return self.constraint.ordered
        return isinstance(self.operator, Difference)

    def curve_points(self, n: int) -> bytes | None:
        return self.constraint.curve_points(n) if self.operator is None else None

    @property
    def forbids_pulses(self) -> bool:
        return self.operator.order > 1 if isinstance(self.operator, Difference) else self.ordered

    @property
    def strength_field(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        name = self.constraint.strength_field
        return "rho" if name is None else f"constraint.{name}"

    @property
    def iterative(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        banded = isinstance(self.constraint, Sparse | NonNegative) and self.ordered
        return self.operator is not None and not banded

    def requirements(self) -> list[Requirement]:
        rules = [above("rho", self.rho, 0), *self.constraint.requirements()]
        if isinstance(self.operator, Difference):
            return rules + self.operator.requirements()
        return rules if self.operator is None else [*rules, finite("operator", self.operator)]

    @property
    def compares_coefficients(self) -> bool:
        return self.operator is not None or self.ordered

    def jump_count(self, p: int) -> int:
        """The length of Dβ for p coefficients. Raise if they do not suit the operator."""
        operator = self.operator
        if operator is None or isinstance(operator, Difference):
            return p if operator is None else operator.rows(p)
        if operator.shape[1] != p:
            raise ValueError(f"operator has shape {operator.shape}, but there are {p} coefficients")
        return len(operator)

    def check_width(self, p: int) -> None:
        self.constraint.check_width(self.jump_count(p))

    def _widened(self, p: int, width: int, identity: bool) -> Self | None:
        return self if self.operator is None and not (self.ordered or identity) else None

    def projector(self) -> Projector:
        if self.operator is None:
            return DistanceProx(self.constraint.projector(), self.rho)
        if isinstance(self.operator, Difference) and isinstance(self.constraint, NonNegative):
            return Splines(self.operator, 0.0, 1, 1 / self.rho)
        return OperatorDistanceProx(self.constraint.projector(), self.rho, self.operator)

    def extended_value(self, coef: Coefs) -> Scalar:
        jumps = coef if self.operator is None else applied(self.operator, coef)
        return self.rho * jnp.sum((jumps - self.constraint.nearest(jumps)) ** 2) / 2

    def reach(self, coef: Coefs, move: Coefs) -> Scalar:
        """Allow the whole move, because a squared distance has no kinks."""
        return jnp.ones_like(coef[0])

    def loosened(self, looseness: Scalar, curvature: Scalar) -> Self:
        """With a matrix ρ is lowered. Otherwise the prox is exact, and a larger k does more."""
        if not self.iterative:
            return replace(self, constraint=self.constraint.loosened(looseness, curvature))
        assert isinstance(self.operator, Array | Difference)
        squares = 1 if isinstance(self.operator, Difference) else jnp.sum(self.operator**2, 0)
        soft = jnp.minimum(divide(curvature, jnp.mean(squares), jnp.inf), self.rho)
        return replace(self, rho=self.rho * (soft / self.rho) ** looseness)

    def degrees_of_freedom(self, coef: Coefs) -> Scalar:
        """Count as if ρ were infinite. A matrix is taken to have full rank."""
        operator = self.operator
        jumps = coef if operator is None else applied(operator, coef)
        nearest = self.constraint.nearest(jumps)
        if isinstance(operator, Difference) and isinstance(self.constraint, NonNegative):
            nearest = jnp.maximum(operator.evident_signs(coef), 0)
        return self.constraint.degrees_of_freedom(nearest) + max(coef.size - jumps.size, 0)
