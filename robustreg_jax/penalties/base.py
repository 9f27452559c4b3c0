"""What a solver may ask of a penalty."""

import abc
import operator
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arrays import host_array
from ..linalg.products import slope
from ..linalg.types import CoefMask, Coefs, Flag, Scalar
from ..prox.concave import concave_threshold
from ..prox.faces import Face, Projector, guessed
from ..terms import Requirement, Term, nonnegative, number, number_or_open


class Regularizer(Term):
    """Any term of the coefficients: a `Penalty`, or a structure."""

    convex: ClassVar[bool] = False
    polyhedral: ClassVar[bool] = False
    """Whether it has no curvature within a face."""
    selects: ClassVar[bool] = False
    """Whether its purpose is to set coefficients to zero."""
    ordered: ClassVar[bool] = False
    """Whether it ties each coefficient to its neighbours, and is blind to their common level."""
    iterative: ClassVar[bool] = False
    """Whether its prox takes conjugate gradients."""
    main: ClassVar[str | None] = None
    """The name of the number that sets its strength."""

    @abc.abstractmethod
    def projector(self) -> Projector:
        """Its proximal operator."""

    @property
    def strength(self) -> Array | None:
        """The `main` number, unless there is none or it was left open."""
        return operator.attrgetter(self.main)(self) if self.main else None

    @property
    def is_open(self) -> bool:
        """Whether that number is yet to be chosen."""
        return self.main is not None and self.strength is None

    def check_width(self, p: int) -> None:
        """Raise unless it suits p coefficients."""

    def _widened(self, width: int, identity: bool) -> Self | None:
        """The same term for more coefficients, on which no row depends.

        `None` if they could change the others. `identity` says whether the design is one.
        """
        return None

    def freedom(self, coef: Coefs) -> Scalar:
        """How many numbers the fit has chosen."""
        return jnp.sum(coef != 0, dtype=coef.dtype)

    def filled(self, coef: Coefs, known: CoefMask) -> Coefs:
        """With the identity design: the solution that interpolates the rows of weight zero."""
        return coef

    def resisted(self, force: Coefs, move: Coefs, metric: Coefs) -> Coefs:
        """The part of a force that lies along the face, given how far it moves the prox."""
        return metric * move if self.polyhedral else jnp.where(move != 0, force, 0)


class _Thresholding(eqx.Module):
    penalty: "Penalty"

    def first_face(self, coef: Coefs) -> Face:
        return guessed(coef, None)

    def project(self, point: Coefs, metric: Coefs, guess: Face, live: Flag) -> Face:
        return Face(*self.follow(guess, point, metric), None, jnp.bool_(True))

    def follow(self, face: Face, point: Coefs, metric: Coefs) -> tuple[Coefs, Scalar]:
        coef = self.penalty.prox(point, 1 / metric)
        return coef, self.penalty.value(coef)


class Penalty(Regularizer):
    """Σ factorⱼ·(l1_ratio·p(|βⱼ|) + (1 − l1_ratio)·lam·βⱼ²/2).

    A subclass gives p as `profile`, and any further numbers as fields. p must be concave and
    nondecreasing from p(0) = 0, with a continuous slope that at zero is in proportion to `lam`.

    `factor` is a number or one per coefficient, and 0 leaves a coefficient unpenalized. `lam=None`
    is for `fit`, `path` and `cross_validate` to fill.
    """

    lam: Array = eqx.field(default=None, converter=number_or_open)
    l1_ratio: Array = eqx.field(default=1.0, converter=number, kw_only=True)
    factor: Array = eqx.field(default=1.0, converter=number, kw_only=True)
    selects: ClassVar[bool] = True
    main: ClassVar[str | None] = "lam"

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
