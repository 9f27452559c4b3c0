"""What a solver may ask of a penalty."""

import abc
import operator
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..backend.arrays import host_array
from ..backend.types import CoefMask, Coefs, Flag, Scalar
from ..linalg.arithmetic import divide, huge, slope
from ..prox.active_set import ActiveSet, Projector, guessed
from ..prox.thresholding import concave_threshold
from ..terms import Requirement, Term, nonnegative, number, number_or_unset

_STIFF = 1e6  # Times about λ_max, it leaves a trend filter no knot, and overflows nothing.


class Gradient(NamedTuple):
    """What a separable penalty needs to know of the loss, to test a point for optimality."""

    correlation: Coefs
    """g = ⟨X, ψ⟩, the negative gradient of the loss."""
    thresholds: Coefs
    """The ℓ₁ weights that majorize the penalty."""
    norm: Coefs
    """The columns' standard deviations, or zero where they are not known."""
    unit: Scalar | float
    """The size of the scores."""
    rounding: Scalar | float
    """The error in g, for a column of norm 1."""

    @property
    def excess(self) -> Coefs:
        """By how much |g| exceeds its threshold."""
        return jnp.maximum(
            jnp.abs(self.correlation) - self.thresholds - self.rounding * self.norm, 0
        )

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
    """Whether it ties each coefficient to its neighbours, and is blind to their common level."""
    iterative: ClassVar[bool] = False
    """Whether its prox takes conjugate gradients."""
    strength_field: ClassVar[str | None] = None
    """The name of the number that sets its strength."""

    @abc.abstractmethod
    def projector(self) -> Projector:
        """Its proximal operator."""

    @property
    def strength(self) -> Array | None:
        """The `strength_field` number, unless there is none or it was left unset."""
        return operator.attrgetter(self.strength_field)(self) if self.strength_field else None

    @property
    def is_unset(self) -> bool:
        """Whether that number is yet to be chosen."""
        return self.strength_field is not None and self.strength is None

    @property
    def compares_coefficients(self) -> bool:
        """Whether it needs all columns on one scale."""
        return self.ordered

    def jump_count(self, p: int) -> int:
        """How many numbers it acts on: the p coefficients, or their images under an operator."""
        return p

    def check_width(self, p: int) -> None:
        """Raise unless it suits p coefficients."""

    def _widened(self, width: int, identity: bool) -> Self | None:
        """The same term for more coefficients, on which no row depends.

        `None` if they could change the others. `identity` says whether the design is one.
        """
        return None

    def degrees_of_freedom(self, coef: Coefs) -> Scalar:
        """How many numbers the fit has chosen."""
        return jnp.sum(coef != 0, dtype=coef.dtype)

    def filled(self, coef: Coefs, known: CoefMask) -> Coefs:
        """With the identity design: the solution that interpolates the rows of weight zero."""
        return coef

    def tangential(self, gradient: Coefs, move: Coefs, metric: Coefs) -> Coefs:
        """The part of a gradient within the active set, given how far it moves the prox."""
        return metric * move if self.polyhedral else jnp.where(move != 0, gradient, 0)

    def penalized_part(self, coef: Coefs) -> Array:
        """The numbers that a large `lam` sets to zero, or their signs."""
        return coef

    def unit_thresholds(self, like: Coefs) -> Array:
        """The largest gradient at which a `lam` of 1 holds each of those numbers at zero."""
        raise NotImplementedError(f"{type(self).__name__} has no lam")

    def lambda_max(self, correlation: Coefs, unit_thresholds: Array) -> Scalar:
        """The least `lam` that holds them all there, against this negative gradient of the loss."""
        size = jnp.abs(correlation)
        return jnp.where(
            jnp.all(jnp.isfinite(size)), jnp.max(divide(size, unit_thresholds)), jnp.nan
        )

    def trial_values(self, lam: Scalar, bound: Scalar) -> dict[str, Array]:
        """The fields to change for a solve at this `lam`, where infinity stands for the null model.

        `bound` is about `lambda_max`.
        """
        return {"lam": jnp.where(jnp.isinf(lam), _STIFF * bound, lam)}


class _Thresholding(eqx.Module):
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
    """

    lam: Array = eqx.field(default=None, converter=number_or_unset)
    l1_ratio: Array = eqx.field(default=1.0, converter=number, kw_only=True)
    factor: Array = eqx.field(default=1.0, converter=number, kw_only=True)
    selects: ClassVar[bool] = True
    strength_field: ClassVar[str | None] = "lam"

    @abc.abstractmethod
    def profile(self, size: Coefs) -> Coefs:
        """p, elementwise. Its automatic derivative at 0 must be the one from the right."""

    def shrink(self, point: Coefs, step: Coefs) -> Coefs:
        """Minimize `(z − point)² / 2 + step * p(|z|)`, elementwise. By default, numerically."""
        return concave_threshold(self.profile, point, step)

    def projector(self) -> Projector:
        return _Thresholding(self)

    def check_width(self, p: int) -> None:
        if self.factor.shape not in ((), (p,)):
            raise ValueError(f"penalty.factor has shape {self.factor.shape}, but X has {p} columns")

    def _widened(self, width: int, identity: bool) -> Self | None:
        if identity or not self.factor.ndim:
            return None if identity else self
        factor = np.pad(host_array(self.factor), (0, width - self.factor.size), constant_values=1)
        return eqx.tree_at(lambda own: own.factor, self, factor)

    def requirements(self) -> list[Requirement]:
        ratio = self.l1_ratio
        return [
            nonnegative("lam", self.lam),
            nonnegative("factor", self.factor),
            Requirement("l1_ratio", ratio, (ratio >= 0) & (ratio <= 1), "between 0 and 1", (0, 1)),
        ]

    @property
    def ridge(self) -> Array:
        """The curvature of the quadratic part: a scalar, or one for each coefficient."""
        return self.factor * (1 - self.l1_ratio) * self.lam

    def sparse_part(self, size: Coefs) -> Coefs:
        """All but the quadratic part, for each |βⱼ|."""
        return self.factor * self.l1_ratio * self.profile(size)

    def parts(self, coef: Coefs) -> Coefs:
        """Each coefficient's penalty."""
        return self.sparse_part(jnp.abs(coef)) + self.ridge * coef * coef / 2

    def value(self, coef: Coefs) -> Scalar:
        """The penalty."""
        return jnp.sum(self.parts(coef))

    def thresholds(self, coef: Coefs) -> Coefs:
        """The weights of the ℓ₁ norm that majorizes the sparse part and touches it at `coef`."""
        return slope(self.sparse_part, jnp.abs(coef))

    def prox(self, point: Coefs, step: Coefs) -> Coefs:
        """Minimize `(z − point)² / 2 + step * value(z)`, with one step for each coefficient."""
        stiffness = 1 + step * self.ridge
        return self.shrink(point / stiffness, step * self.factor * self.l1_ratio / stiffness)

    def unit_thresholds(self, like: Coefs) -> Coefs:
        """For an `l1_ratio` of 1."""
        one = jnp.ones((), like.dtype)
        unit = eqx.tree_at(lambda own: (own.lam, own.l1_ratio), self, (one, one))
        return unit.thresholds(jnp.zeros_like(like))

    def trial_values(self, lam: Scalar, bound: Scalar) -> dict[str, Array]:
        null, one = jnp.isinf(lam), jnp.ones_like(lam)
        factor = self.factor * jnp.where(null, huge(one), one)
        return {"lam": jnp.where(null, 1, lam), "factor": factor, "l1_ratio": one}

    def threshold_ratio(self, correlation: Coefs, thresholds: Coefs) -> Coefs:
        """Above 1 where a zero coefficient violates optimality. It ranks the working set."""
        return divide(jnp.abs(correlation), thresholds)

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
        counts = self._mismatch(coef, at) > at.rounding * at.norm
        return jnp.where(paid, 0, violation), jnp.where(counts, jnp.where(paid, priced, plain), 0)
