"""What a solver may ask of a penalty."""

import abc
import operator
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..backend.arrays import CoefMask, Coefs, Flag, Scalar, extended, host_array
from ..linalg.arithmetic import Ulps, divide, first_zero, huge, rounding, slope, taylor
from ..linalg.hessians import GroupMatrix
from ..prox.active_set import ActiveSet, Projector, guessed
from ..prox.thresholding import concave_threshold
from ..terms import Requirement, Term, along, nonnegative, number, number_or_unset
from .geometry import Box, Geometry, Sizes

_NULL_MULTIPLE = 1e6
"""This multiple of about λ_max leaves a trend filter no knot, and overflows nothing."""


UNBOUNDED = {"lower": -np.inf, "upper": np.inf}


def fraction(name: str, values: Array) -> Requirement:
    """Require the values to lie from 0 to 1."""
    return Requirement(name, values, (values >= 0) & (values <= 1), "between 0 and 1", (0, 1))


def indicator(coef: Coefs, nearest: Coefs) -> Scalar:
    """Return infinity if `coef` differs from the nearest allowed point by more than rounding."""
    outside = jnp.abs(coef - nearest) > rounding(jnp.max(jnp.abs(coef)), Ulps.solve)
    return jnp.where(jnp.any(outside), jnp.inf, jnp.zeros((), coef.dtype))


class Gradient(NamedTuple):
    """What a separable penalty needs to know of the loss, to test a point for optimality."""

    correlation: Coefs
    """g = ⟨X, ψ⟩, the negative gradient of the loss."""
    thresholds: Sizes
    """The weights of the norm that majorizes the penalty."""
    norm: Coefs
    """The columns' standard deviations, or zero where they are not known."""
    unit: Scalar | float
    """The size of the scores."""
    rounding: Scalar | float
    """The error in g, for a column of norm 1."""

    @property
    def excess(self) -> Coefs:
        """By how much |g| exceeds its threshold."""
        excess = jnp.abs(self.correlation) - self.thresholds
        return jnp.maximum(excess - self.rounding * self.norm, 0)

    @property
    def unpenalized(self) -> CoefMask:
        """The columns in which no multiple of the scores can meet the threshold."""
        return (self.thresholds == 0) & (self.norm > 0)


class Regularizer(Term):
    """Any term of the coefficients: a `Penalty`, or a structure."""

    convex: ClassVar[bool] = False
    polyhedral: ClassVar[bool] = False
    """Whether it has no curvature within an active set."""
    selects: ClassVar[bool] = False
    """Whether its purpose is to set coefficients to zero."""
    ordered: ClassVar[bool] = False
    """Whether it ties each coefficient to its neighbours, and is blind to a common shift."""
    iterative: ClassVar[bool] = False
    """Whether its prox takes conjugate gradients."""
    strength_field: ClassVar[str | None] = None
    """The name of the number that sets its strength."""

    @abc.abstractmethod
    def projector(self) -> Projector:
        """Its proximal operator."""

    @abc.abstractmethod
    def extended_value(self, coef: Coefs) -> Scalar:
        """Return its value, which is infinite beyond a constraint or a bound."""

    @property
    def strength(self) -> Array | None:
        """The `strength_field` number, unless there is none or it was left unset."""
        return operator.attrgetter(self.strength_field)(self) if self.strength_field else None

    @property
    def is_unset(self) -> bool:
        """Whether that number is yet to be chosen."""
        return self.strength_field is not None and self.strength is None

    def curve_points(self, n: int) -> bytes | None:
        """Return the float64 positions of the n rows of a curve, if it knows them."""
        return None

    @property
    def compares_coefficients(self) -> bool:
        """Whether it needs all columns on one scale."""
        return self.ordered

    @property
    def forbids_pulses(self) -> bool:
        """Whether a curve of its shape cannot jump to another height and back."""
        return self.ordered

    def jump_count(self, p: int) -> int:
        """How many numbers it acts on: the p coefficients, or their images under an operator."""
        return p

    def check_width(self, p: int) -> None:
        """Raise unless it suits p coefficients."""

    def _widened(self, p: int, width: int, identity: bool) -> Self | None:
        """Extend the term to `width` coefficients, of which no row depends on those beyond p.

        The result is `None` if the added ones could change the others. `identity` says whether the
        design is the identity.
        """
        return None

    def degrees_of_freedom(self, coef: Coefs) -> Scalar:
        """How many numbers the fit has chosen."""
        return jnp.sum(coef != 0, dtype=coef.dtype)

    def free(self, coef: Coefs) -> CoefMask | None:
        """Mark the coefficients that can move a little at no cost, unless it never has any."""
        return None

    def endless(self, coef: Coefs) -> CoefMask:
        """Mark the coefficients that no bound keeps from growing in size."""
        return jnp.ones(coef.shape, bool)

    def filled(self, coef: Coefs, known: CoefMask) -> Coefs:
        """Interpolate the rows of weight zero, in a solution with the identity design."""
        return coef

    def tangential(self, gradient: Coefs, move: Coefs, metric: Coefs) -> Coefs:
        """The part of a gradient within the active set, given how far it moves the prox."""
        return metric * move if self.polyhedral else jnp.where(move != 0, gradient, 0)

    def reach(self, coef: Coefs, move: Coefs) -> Scalar:
        """The part of a move, at most 1, that keeps the signs of the active set."""
        return first_zero(coef, move)

    def penalized_part(self, coef: Coefs) -> Array:
        """The numbers that a large `lam` sets to zero, or their signs."""
        return coef

    def unit_thresholds(self, like: Coefs) -> Array:
        """The largest gradient at which a `lam` of 1 holds each of those numbers at zero."""
        raise NotImplementedError(f"{type(self).__name__} has no lam")

    def lambda_max(self, correlation: Coefs) -> Scalar:
        """The least `lam` that holds them all there, against this negative gradient of the loss."""
        raise NotImplementedError(f"{type(self).__name__} has no lam")

    def in_units(self, ratio: Coefs | Scalar) -> Self:
        """Scale its bounds, and no other number, by `ratio`."""
        return self

    def trial_values(self, lam: Scalar, bound: Scalar) -> dict[str, Array]:
        """The fields to change for a solve at this `lam`, where infinity stands for the null model.

        `bound` is about `lambda_max`.
        """
        return {"lam": jnp.where(jnp.isinf(lam), _NULL_MULTIPLE * bound, lam)}


class _Thresholding(eqx.Module):
    """The prox of a separable penalty, which needs no search for an active set."""

    penalty: "Penalty"

    def first_active_set(self, coef: Coefs) -> ActiveSet:
        return guessed(coef, None)

    def project(self, point: Coefs, metric: Coefs, guess: ActiveSet, live: Flag) -> ActiveSet:
        return ActiveSet(*self.on_active_set(guess, point, metric), None, jnp.bool_(True))

    def on_active_set(self, active: ActiveSet, point: Coefs, metric: Coefs) -> tuple[Coefs, Scalar]:
        coef = self.penalty.prox(point, 1 / metric)
        return coef, self.penalty.value(coef)


class Penalty(Regularizer):
    """The base class for a penalty that is a sum over the coefficients, such as your own.

    Its value is Σ factorⱼ·(l1_ratio·p(|βⱼ|) + (1 − l1_ratio)·lam·βⱼ²/2). A subclass gives p as
    `profile`, and any further hyperparameters as array fields. p must be concave and nondecreasing
    from p(0) = 0, with a continuous slope that at zero is in proportion to `lam`.

    Args:
        lam: The strength λ. `None` is for `fit`, `path` and `cross_validate` to choose.
        l1_ratio: From 1 for p alone to 0 for ridge alone.
        factor: A multiplier, or one for each coefficient. 0 leaves a coefficient unpenalized.
        lower: A bound on the coefficients, or one for each. `None` and −∞ are no bound.
        upper: Likewise.
    """

    lam: Array = eqx.field(default=None, converter=number_or_unset)
    l1_ratio: Array = eqx.field(default=1.0, converter=number, kw_only=True)
    factor: Array = eqx.field(
        default=1.0, converter=number, kw_only=True, metadata=along("columns", tunable=True)
    )
    lower: Array | None = eqx.field(
        default=None, converter=number_or_unset, kw_only=True, metadata=along("columns")
    )
    upper: Array | None = eqx.field(
        default=None, converter=number_or_unset, kw_only=True, metadata=along("columns")
    )
    selects: ClassVar[bool] = True
    strength_field: ClassVar[str | None] = "lam"

    @abc.abstractmethod
    def profile(self, size: Coefs) -> Coefs:
        """Compute p elementwise. Its automatic derivative at 0 must be the one from the right."""

    def shrink(self, point: Coefs, step: Coefs) -> Coefs:
        """Minimize `(z − point)² / 2 + step * p(|z|)`, elementwise. By default, numerically."""
        return concave_threshold(self.profile, point, step)

    def projector(self) -> Projector:
        return _Thresholding(self)

    @property
    def ungrouped(self) -> "Penalty":
        """The penalty that it applies to each of its sizes."""
        return self

    def around(self, penalty: "Penalty") -> "Penalty":
        """Put another penalty on the groups of this one."""
        return penalty

    @property
    def bounds(self) -> dict[str, Array]:
        """The bounds that it has, by their names."""
        return {name: end for name in UNBOUNDED if (end := getattr(self, name)) is not None}

    @property
    def by_coefficient(self) -> dict[str, Array]:
        """The fields that may hold one number for each coefficient."""
        return {"factor": self.factor} | self.bounds

    def geometry(self, like: Coefs) -> Geometry:
        """Describe its sizes and bounds, for coefficients of this shape and type."""
        ends = (jnp.full_like(like, end) for end in (UNBOUNDED | self.bounds).values())
        return Geometry(Box(*ends) if self.bounds else None)

    def null(self, like: Coefs) -> Coefs:
        """The coefficients that a large `lam` leaves."""
        return self.geometry(like).null(like)

    def penalized_part(self, coef: Coefs) -> Array:
        return coef - self.null(coef)

    def in_units(self, ratio: Coefs | Scalar) -> Self:
        def scaled(bound: Array) -> Array:
            endless = jnp.isinf(bound)
            return jnp.where(endless, bound, jnp.where(endless, 0, bound) * ratio)

        return self.replaced(**{name: scaled(end) for name, end in self.bounds.items()})

    def check_width(self, p: int) -> None:
        for name, values in self.by_coefficient.items():
            if values.shape not in ((), (p,)):
                raise ValueError(f"penalty.{name} has shape {values.shape}, but X has {p} columns")

    def _widened(self, p: int, width: int, identity: bool) -> Self | None:
        def widen(name: str, values: Array) -> Any:
            for_each = np.broadcast_to(host_array(values), p)
            return extended(for_each, (width,), UNBOUNDED.get(name, 1))

        # One factor for all stays so. A bound must not move the added coefficients off zero.
        fields = self.by_coefficient if self.factor.ndim else self.bounds
        return None if identity else self.replaced(**{n: widen(n, v) for n, v in fields.items()})

    def requirements(self) -> list[Requirement]:
        lower, upper, rules = self.lower, self.upper, []
        if lower is not None:
            rules.append(Requirement("lower", lower, lower < np.inf, "a number below ∞"))
        if upper is not None:
            rules.append(Requirement("upper", upper, upper > -np.inf, "a number above −∞"))
        if lower is not None and upper is not None:
            ordered = Requirement("(upper − lower)", upper - lower, lower <= upper, "nonnegative")
            rules.append(ordered)
        rules += [nonnegative("lam", self.lam), nonnegative("factor", self.factor)]
        return [*rules, fraction("l1_ratio", self.l1_ratio)]

    @property
    def ridge(self) -> Array:
        """The curvature of the quadratic part: a scalar, or one for each coefficient."""
        return self.factor * (1 - self.l1_ratio) * self.lam

    def sparse_part(self, sizes: Sizes) -> Sizes:
        """Compute the penalty on each size, without the quadratic part."""
        return self.factor * self.l1_ratio * self.profile(sizes)

    def parts(self, coef: Coefs) -> Coefs:
        """Return each coefficient's part of the penalty."""
        geometry = self.geometry(coef)
        sparse = geometry.per_column(self.sparse_part(geometry.sizes(coef)))
        return sparse + self.ridge * coef * coef / 2

    def value(self, coef: Coefs) -> Scalar:
        """The penalty."""
        return jnp.sum(self.parts(coef))

    def extended_value(self, coef: Coefs) -> Scalar:
        return self.value(coef) + indicator(coef, self.geometry(coef).feasible(coef))

    def thresholds(self, coef: Coefs) -> Sizes:
        """The weights of the norm that majorizes the sparse part and touches it at `coef`."""
        return slope(self.sparse_part, self.geometry(coef).sizes(coef))

    def column_slopes(self, coef: Coefs) -> Coefs:
        """Sum the `thresholds` of each column. The sum is zero where nothing shrinks."""
        return self.geometry(coef).per_column(self.thresholds(coef))

    def free(self, coef: Coefs) -> CoefMask:
        return self.geometry(coef).free(coef, self.thresholds(coef)) & (self.ridge == 0)

    def endless(self, coef: Coefs) -> CoefMask:
        box = self.geometry(coef).box
        return jnp.isinf(jnp.where(coef < 0, *box)) if box else super().endless(coef)

    def hessian(self, coef: Coefs) -> tuple[Coefs, GroupMatrix | None]:
        """Return the Hessian in the nonzero coefficients: a diagonal, and any blocks for groups."""
        geometry = self.geometry(coef)
        diagonal, rest = geometry.hessian(coef, *taylor(self.sparse_part, geometry.sizes(coef))[1:])
        return diagonal + self.ridge, rest

    def prox(self, point: Coefs, step: Coefs) -> Coefs:
        """Minimize `(z − point)² / 2 + step * value(z)`, with one step for each coefficient."""
        curvature = 1 + step * self.ridge
        aim = point / curvature
        free = self.shrink(aim, step * self.factor * self.l1_ratio / curvature)
        if self.convex or not self.bounds:
            return self.geometry(point).feasible(free)
        # The bounds may cut off the lowest minimum, and leave another.
        geometry, zeros = self.geometry(point), jnp.zeros_like(point)
        others = [self.tangent_prox(point, step, self.thresholds(at)) for at in (zeros, aim)]
        tried = jnp.stack([*map(geometry.feasible, (free, zeros)), *others])
        squares = (tried - free[None]) * ((tried + free[None]) / 2 - point[None])
        costs = squares + jax.vmap(lambda z: step * self.parts(z))(tried)
        return jnp.take_along_axis(tried, lax.argmin(costs, 0, jnp.int32)[None], 0)[0]

    def tangent_prox(self, point: Coefs, step: Coefs, thresholds: Sizes) -> Coefs:
        """Compute `prox` with the norm of these `thresholds` in place of the sparse part."""
        curvature = 1 + step * self.ridge
        return self.geometry(point).shrink(point / curvature, step / curvature, thresholds)

    def _thresholds_at_unit(self, like: Coefs) -> Sizes:
        one = jnp.ones((), like.dtype)
        return self.replaced(lam=one, l1_ratio=one).thresholds(jnp.zeros_like(like))

    def unit_thresholds(self, like: Coefs) -> Coefs:
        """Return the thresholds at zero, for a `lam` and an `l1_ratio` of 1."""
        return self._thresholds_at_unit(like)

    def lambda_max(self, correlation: Coefs) -> Scalar:
        thresholds = self._thresholds_at_unit(correlation)
        lam = self.geometry(correlation).dual_norm(correlation, thresholds)
        return jnp.where(jnp.all(jnp.isfinite(correlation)), lam, jnp.nan)

    def trial_values(self, lam: Scalar, bound: Scalar) -> dict[str, Array]:
        null, one = jnp.isinf(lam), jnp.ones_like(lam)
        factor = self.factor * jnp.where(null, huge(one), one)
        return {"lam": jnp.where(null, 1, lam), "factor": factor, "l1_ratio": one}

    def by_column(self, coef: Coefs, at: Gradient, for_gap: bool) -> tuple[Gradient, Coefs | float]:
        """Restate the test of optimality as one for a weighted ℓ₁ norm with no groups or bounds.

        The second result is the part of the duality gap that the restated test leaves out.
        """
        geometry = self.geometry(coef)
        if geometry.plain:
            return at, 0.0
        given = at.correlation - self.ridge * coef
        left = geometry.unabsorbed(coef, given, at.thresholds)
        correlation = jnp.where(left == given, at.correlation, left + self.ridge * coef)
        thresholds, slack = geometry.column_thresholds(coef, left, at.thresholds), 0.0
        if for_gap:
            thresholds, slack = geometry.dual_thresholds(coef, left, at.thresholds)
        return at._replace(correlation=correlation, thresholds=thresholds), slack

    def _mismatch(self, coef: Coefs, at: Gradient) -> Coefs:
        return jnp.abs(at.correlation - self.ridge * coef - at.thresholds * jnp.sign(coef))

    def stationarity_residuals(self, coef: Coefs, at: Gradient) -> Coefs:
        """Each coefficient's relative distance from d-stationarity."""
        size, mismatch = at.unit * at.norm, self._mismatch(coef, at) - at.rounding * at.norm
        at_zero = divide(at.excess, jnp.where(at.unpenalized, size, jnp.abs(at.correlation)))
        return jnp.where(coef == 0, at_zero, divide(mismatch, size))

    def duality_gaps(
        self, coef: Coefs, at: Gradient, remainder: Coefs, objective: Scalar
    ) -> tuple[Coefs, Coefs]:
        """The part of the scores that each column needs taken off to be feasible, and its gap.

        An unpenalized column is charged its `remainder`. With a ridge part any g is feasible, at a
        price, which is paid where that is less than scaling would take from the `objective`.
        """
        (correlation, thresholds, *_), size, ridge = at, jnp.abs(coef), self.ridge
        violation = jnp.where(at.unpenalized, remainder, divide(at.excess, jnp.abs(correlation)))
        plain = thresholds * size + (ridge * coef / 2 - correlation) * coef
        within = jnp.clip(correlation, -thresholds, thresholds)
        priced = divide((correlation - within - ridge * coef) ** 2, 2 * ridge, jnp.inf)
        priced += thresholds * size - within * coef
        paid = (ridge > 0) & (at.unpenalized | (priced - plain < violation * objective))
        beyond_rounding = self._mismatch(coef, at) > at.rounding * at.norm
        gaps = jnp.where(paid, priced, plain)
        return jnp.where(paid, 0, violation), jnp.where(beyond_rounding, gaps, 0)
