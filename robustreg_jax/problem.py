"""The records that pass between `solve`, the solvers and the derivative rules."""

from dataclasses import replace
from typing import Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .linalg.columns import BATCH_SHARE, Identity
from .linalg.devices import varying
from .linalg.products import dot
from .linalg.sorting import centre_and_spread, untied_weights
from .linalg.types import Coefs, Count, Design, Flag, Rows, Scalar
from .losses import Absolute, Huber, Loss, ResidualLoss, Squared
from .parameters import Parameters
from .penalties import Penalty, Regularizer
from .penalties.fusion import Fusion
from .terms import Requirement

_JACOBIAN_ENTRIES = 2**20  # The most that are held at once.


class Problem(eqx.Module):
    """Minimize loss(y − intercept − X·coef) + penalty(coef). All leaves have one floating type."""

    X: Design
    """Or an `Identity`, which only a solver for structures is given."""
    y: Rows
    weights: Rows
    """Frequencies."""
    loss: Loss
    penalty: Regularizer
    intercept: bool = eqx.field(static=True)
    copy_share: float = eqx.field(default=1.0, static=True)
    """The most of X that a solver should copy: less if it is sharded, or shared by a batch."""
    known_location: tuple[Scalar, Scalar] | None = None
    """`location()`, where several solves share it. It takes two sorts."""
    unpadded: tuple[Scalar, Scalar] | None = None
    """The shape of X before it was padded, if it was."""

    def requirements(self) -> list[Requirement]:
        """Those of its terms."""
        return self.loss.requirements() + self.penalty.requirements()

    def in_batch(self) -> "Problem":
        """The problem as one of many lanes that are held at once."""
        return replace(self, copy_share=min(self.copy_share, BATCH_SHARE))

    def on_rows(self, weights: Rows) -> Self:
        """Least squares with these weights, which is what a trimmed loss is near a solution."""
        return replace(self, loss=Squared(), weights=weights)

    def location(self) -> tuple[Scalar, Scalar]:
        """The robust centre and spread of y. Labels have 0 and 1."""
        if self.known_location is not None:
            return self.known_location
        if self.loss.classifies:
            return jnp.zeros((), self.y.dtype), jnp.ones((), self.y.dtype)
        return centre_and_spread(*lax.stop_gradient((self.y, self.weights)))

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return self.X.shape[1]

    @property
    def given_shape(self) -> tuple[Scalar | int, Scalar | int]:
        """The user's number of rows and of coefficients, for whatever padding must not change."""
        return self.unpadded or (len(self.y), self.width)

    @property
    def offset_shape(self) -> tuple[int, ...]:
        """Of the intercept."""
        return ()

    @property
    def separable(self) -> Penalty:
        """The penalty, where it is known to be no structure."""
        assert isinstance(self.penalty, Penalty)
        return self.penalty

    @property
    def structured(self) -> bool:
        """Whether it has a structure, or the identity design."""
        return isinstance(self.X, Identity) or not isinstance(self.penalty, Penalty)

    @property
    def wants_sparse_pilot(self) -> Flag | bool:
        """With a structure, whether a first fit has to choose among the columns."""
        n, p = self.given_shape
        return self.penalty.selects or 2 * p > n

    @property
    def share(self) -> Rows:
        """The weights, scaled to sum to 1."""
        return self.weights / jnp.sum(self.weights)

    @property
    def untied(self) -> Rows:
        """The weights that a scale of the residuals is taken with."""
        if self.loss.classifies:
            return self.weights
        return untied_weights(self.y, self.weights, self.location()[0])

    def allowing_for_ties(self) -> Self:
        """With the loss that `fit` uses for this y."""
        return replace(self, loss=self.loss.for_ties(jnp.any(self.untied != self.weights)))

    @property
    def residual_loss(self) -> ResidualLoss:
        """The loss as a function of the residuals."""
        return self.loss.of_residuals(self.y, self.intercept)

    @property
    def convex(self) -> bool:
        """Whether every local minimum is a global one."""
        return self.loss.convex and self.penalty.convex

    @property
    def needs_level(self) -> bool:
        """Whether the solver has to find the intercept along with the coefficients."""
        return self.intercept and not self.residual_loss.shift_invariant

    @property
    def centred(self) -> bool:
        """Whether constants may be taken out of y and the columns without changing `coef`."""
        return self.intercept or self.residual_loss.shift_invariant


class ModelProblem(Problem):
    """The same with a model of the rows in place of intercept + X·coef. Rows have any shape."""

    parameters: Parameters = eqx.field(kw_only=True)

    @property
    def width(self) -> int:
        return sum(self.parameters.sizes)

    @property
    def convex(self) -> bool:
        return False

    def fitted(self, coef: Coefs) -> Rows:
        """The model's values."""
        return jax.vmap(self.parameters.function(coef))(self.X).astype(self.y.dtype)

    def sensitivities(self, coef: Coefs) -> Coefs:
        """The root mean square derivative of the fitted values in each coefficient."""
        n, share = self.y.size, self.share
        size = max(1, min(n, _JACOBIAN_ENTRIES // self.width))
        gradient = jax.grad(lambda coef, row: self.parameters.function(coef)(row))

        def add_rows(chunk: Count, squares: Coefs) -> Coefs:
            rows = chunk * size + lax.iota(jnp.uint32, size)
            own = share.at[rows].get(mode="fill", fill_value=0)
            jacobian = jax.vmap(gradient, (None, 0))(coef, self.X[jnp.minimum(rows, n - 1)])
            return squares + dot(own, jnp.where(own[:, None] > 0, jacobian, 0) ** 2)

        chunks = jnp.uint32(-(-n // size))
        return jnp.sqrt(lax.fori_loop(jnp.uint32(0), chunks, add_rows, varying(0 * coef)))


class FusedProblem(Problem):
    """The same with one intercept for each row, and a penalty on their differences.

    The loss is max ψ·r − smoothing·ψ²/2 over |ψ| ≤ bound: absolute, Huber's or squared.
    """

    fusion: Fusion = eqx.field(kw_only=True)

    def requirements(self) -> list[Requirement]:
        return super().requirements() + self.fusion.requirements()

    @property
    def offset_shape(self) -> tuple[int, ...]:
        return self.y.shape

    @property
    def convex(self) -> bool:
        return self.fusion.convex and self.penalty.convex

    @property
    def residual_loss(self) -> ResidualLoss:
        return self.loss.of_residuals(self.y, intercept=False)

    @property
    def smoothing(self) -> float:
        return 0.0 if isinstance(self.loss, Absolute) else 1.0

    @property
    def bound(self) -> Scalar:
        if isinstance(self.loss, Huber):
            return self.loss.delta
        return jnp.full((), 1 if isinstance(self.loss, Absolute) else jnp.inf, self.y.dtype)

    def slopes_only(self, loss: Loss, unit: Scalar) -> Problem:
        """The problem in the slopes for a loss that stands for the rest, both divided by `unit`."""
        penalty = eqx.tree_at(lambda p: p.factor, self.separable, self.separable.factor / unit)
        rest = self.copy_share, self.known_location
        return Problem(self.X, self.y, self.weights, loss, penalty, True, *rest)


class Start(NamedTuple):
    """A warm start. Zero scores stand for none."""

    coef: Coefs
    score: Rows
    offset: Scalar | None = None
    """The intercept, if it is known. A `FusedProblem` has one for each row."""
    step: Scalar | None = None
    """`Iterate.step`, to resume a solve."""
    tentative: Literal[True] | None = None
    """If it is set, the solver may try its own start too, if this one looks poor."""
    explicit: Literal[True] | None = None
    """It is the user's `init`, and so counts even if it is all zeros."""
    sole: Literal[True] | None = None
    """No other start may be tried, even if this one has no penalized variables."""


class Iterate(NamedTuple):
    """A candidate solution with its certificate."""

    coef: Coefs
    offset: Scalar
    """The intercept, or any constant if the loss is blind to it."""
    residual: Rows
    """y − offset − X·coef, and zero in rows of weight zero."""
    score: Rows
    objective: Scalar
    error: Scalar
    step: Scalar
    """The step of the loss's prox that the solver had settled on. For L2E, the scale."""


class Outcome(NamedTuple):
    """The best iterate, and how the solver ended."""

    best: Iterate
    status: Count
    steps: Count
