"""Losses that are the mean of one differentiable function of each row."""

import abc
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..backend.arrays import AnyArray, Flag, LinearMap, Rows, Scalar
from ..linalg.arithmetic import divide, taylor
from ..terms import Requirement, nonnegative, number_or_unset
from .base import Loss, ResidualLoss, capped_mean

_PROBES = np.outer([-1, 1], 2 ** np.arange(-40, 40, 1 / 16)).ravel()
"""Where a profile is examined if its class says nothing about it. Neighbours differ by 4%."""


class MeanLoss(Loss):
    """A mean over the rows, which the solvers see as a `Rowwise`."""

    @abc.abstractmethod
    def of_residuals(self, y: Rows, intercept: bool) -> "Rowwise":
        """Return the loss of the residuals, which holds y if it needs that."""


class SmoothLoss(MeanLoss):
    """The base class for your own loss: the mean of a function Γ over the rows.

    Γ takes the residual or, if `classifies` is set, the margin y·f for the labels y = ±1. A
    subclass gives Γ as `profile`, and its hyperparameters as array fields. Γ must be nonnegative
    and have a continuous slope. As a function of the residual it must be least at zero. Set
    `convex` if it is, to get a duality gap and a quicker solve. The fields may have any shape, and
    one that Γ broadcasts against its argument has a number for each row.

    Example:
        >>> class LogCosh(rr.SmoothLoss):
        ...     convex: ClassVar[bool] = True
        ...
        ...     def profile(self, r):
        ...         return jnp.logaddexp(r, -r) - jnp.log(2.0)
        >>> X, y, _ = rr.datasets.bounded_example(1)
        >>> bool(rr.solve(X, y, LogCosh(), rr.L1(0.1)).converged)
        True
    """

    takes_arrays: ClassVar[bool] = True

    @abc.abstractmethod
    def profile(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        """Γ, elementwise."""

    @property
    def row_shape(self) -> tuple[int, ...]:
        def at_zero(loss: SmoothLoss) -> Array:
            return loss.in_precision(float_type(loss)).profile(jnp.zeros((), float_type(loss)))

        return jax.eval_shape(at_zero, self).shape if self.holds_arrays else ()

    @property
    def bound(self) -> ArrayLike:
        """The largest second derivative of Γ; B in Wang (2021). By default, a numerical one."""
        return jnp.max(self._at_probes()[2], axis=0)

    @property
    def convex_range(self) -> tuple[ArrayLike, ArrayLike]:
        """The points of least and greatest slope. By default they are found numerically."""
        probes, slope = self._probes(), self._at_probes()[1]
        low, high = (probes[pick(slope, 0, jnp.uint32)] for pick in (lax.argmin, lax.argmax))
        return low, jnp.where(high > low, high, jnp.inf)

    def _probes(self) -> Float[Array, " m"]:
        return jnp.asarray(_PROBES, float_type(self))

    def _at_probes(self) -> tuple[Float[Array, "m *rows"], ...]:
        return jax.vmap(partial(taylor, self.profile))(self._probes())

    @property
    def normal_curvature(self) -> ArrayLike:
        return jnp.mean(bound) if np.ndim(bound := self.bound) else bound

    def of_residuals(self, y: Rows, intercept: bool) -> "Rowwise":
        return _OfMargins(self, jnp.sign(y)) if self.classifies else _OfResiduals(self)

    def response_requirements(self, y: AnyArray, weights: AnyArray) -> list[Requirement]:
        if not self.classifies:
            return []
        rule = f"two labels for {type(self).__name__}"
        return [Requirement("y", y, (abs(y) == 1) | (weights == 0), rule)]

    def held_out_error(self, y: Rows, prediction: Rows, weights: Rows) -> Scalar:
        if not self.classifies:
            return super().held_out_error(y, prediction, weights)
        return jnp.sum(weights * self.profile(y * prediction)) / jnp.sum(weights)


def float_type(loss: SmoothLoss) -> np.dtype:
    """Return the precision of the loss's hyperparameters, which is float32 if it has none."""
    floats = (leaf.dtype for leaf in jax.tree.leaves(loss) if leaf.dtype.kind == "f")
    widest = np.result_type(np.float32, *floats)
    return jax.dtypes.canonicalize_dtype(widest)


class Expansion(NamedTuple):
    """Each row's loss and its derivatives in the residual."""

    value: Rows
    score: Rows
    curvature: Rows
    safe_curvature: Rows
    """It is nonnegative, at least `curvature`, and about that of a parabola above the loss."""


class Differentiable(ResidualLoss):
    """A mean over the rows of functions with two derivatives, as Newton's method needs it."""

    @abc.abstractmethod
    def expand(
        self, residual: Rows, relaxed: Flag | None = None, scale: Scalar | None = None
    ) -> Expansion:
        """Each row's loss and its derivatives. Only a `ScaleLoss` has a use for the `scale`.

        If `relaxed`, they are those of the convex loss that goes on straight where this one bends.
        """

    def hessian(self, residual: Rows, at: Expansion) -> LinearMap:
        """How the scores change with the residuals, where it has this expansion."""
        return lambda change: at.curvature * change


class Rowwise(Differentiable):
    """A loss in which each row's part depends only on its own residual, margin or y."""

    def least_score(self, like: Rows) -> Scalar:
        """The scale for scores if they all vanish, as they do when classes are separated."""
        return jnp.zeros((), like.dtype)

    def information(self, residual: Rows) -> tuple[Rows, Rows]:
        """Return each row's mean curvature and its score's variance, under the fitted model."""
        curvature = self.expand(residual).curvature
        return curvature, jnp.maximum(curvature, 0)

    def beyond_convex_range(self, residual: Rows) -> Bool[Array, " n"]:
        """The rows whose influence has begun to fade."""
        return jnp.zeros(residual.shape, bool)

    def value(self, residual: Rows, weights: Rows) -> Scalar:
        values = self.expand(jnp.where(weights > 0, residual, 0)).value
        return jnp.sum(weights * values) / jnp.sum(weights)

    def score(self, residual: Rows, weights: Rows) -> Rows:
        return jnp.where(weights > 0, self.expand(jnp.where(weights > 0, residual, 0)).score, 0)

    def dispersion(self, residual: Rows, score: Rows, weights: Rows, scale: Scalar) -> Scalar:
        """By default the loss is taken for a negative log-likelihood."""
        return jnp.exp(self.value(residual, weights))

    def row_weights(self, residual: Rows, scale: Scalar, weights: Rows) -> Rows:
        """Each row's score over that in the convex relaxation."""
        full = self.expand(residual, jnp.bool_(True)).score
        return jnp.clip(divide(self.expand(residual).score, full, 1.0), 0, 1)


class _OfProfile(Rowwise):
    """A `SmoothLoss`, whose argument is an affine function of the residual."""

    loss: SmoothLoss

    @abc.abstractmethod
    def _argument(self, residual: Rows) -> Rows: ...

    @abc.abstractmethod
    def _score_and_secant(self, u: Rows, slope: Rows) -> tuple[Rows, Rows]: ...

    def _at_zero(self, like: Rows) -> tuple[Scalar, Scalar, Scalar]:
        return taylor(self.loss.profile, jnp.zeros((), like.dtype))

    def _within_convex_range(self, u: Rows) -> Rows:
        return jnp.clip(u, *(jnp.asarray(end, u.dtype) for end in self.loss.convex_range))

    def least_score(self, like: Rows) -> Scalar:
        return jnp.max(jnp.abs(self._at_zero(like)[1]))

    def beyond_convex_range(self, residual: Rows) -> Bool[Array, " n"]:
        return self._within_convex_range(u := self._argument(residual)) != u

    def expand(
        self, residual: Rows, relaxed: Flag | None = None, scale: Scalar | None = None
    ) -> Expansion:
        u = within = self._argument(residual)
        if relaxed is not None and not self.loss.convex:
            within = jnp.where(relaxed, self._within_convex_range(u), u)
        value, slope, curvature = taylor(self.loss.profile, within)
        # A profile such as |r|^1.5 has no curvature at zero, and a line search makes up for that.
        curvature = jnp.where(jnp.isfinite(curvature), curvature, 0)
        if within is not u:
            value, curvature = value + slope * (u - within), jnp.where(u == within, curvature, 0)
        score, secant = self._score_and_secant(u, slope)
        return Expansion(value, score, curvature, jnp.maximum(jnp.abs(secant), curvature))

    def value(self, residual: Rows, weights: Rows) -> Scalar:
        values = self.loss.profile(self._argument(jnp.where(weights > 0, residual, 0)))
        return jnp.sum(weights * values) / jnp.sum(weights)


class _OfResiduals(_OfProfile):
    """A `SmoothLoss` of the residuals."""

    def _argument(self, residual: Rows) -> Rows:
        return residual

    def _score_and_secant(self, u: Rows, slope: Rows) -> tuple[Rows, Rows]:
        return slope, divide(slope, u)

    def dispersion(self, residual: Rows, score: Rows, weights: Rows, scale: Scalar) -> Scalar:
        return capped_mean(residual, weights, scale)

    def row_weights(self, residual: Rows, scale: Scalar, weights: Rows) -> Rows:
        """Each row's score over that in least squares."""
        full = self._at_zero(residual)[2] * residual
        return jnp.clip(divide(self.expand(residual).score, full, 1.0), 0, 1)


class _OfMargins(_OfProfile):
    """A `SmoothLoss` of the margins y·f, which are 1 − y·r."""

    labels: Rows

    def _argument(self, residual: Rows) -> Rows:
        return 1 - jnp.broadcast_to(self.labels, residual.shape) * residual

    def _score_and_secant(self, u: Rows, slope: Rows) -> tuple[Rows, Rows]:
        # The bound, lowered as the slope is, so that steps stay long in a flat tail.
        bound = jnp.asarray(self.loss.bound, u.dtype)
        secant = bound * jnp.minimum(divide(jnp.abs(slope), jnp.abs(self._at_zero(u)[1]), 1.0), 1)
        return -jnp.broadcast_to(self.labels, slope.shape) * slope, secant

    def dispersion(self, residual: Rows, score: Rows, weights: Rows, scale: Scalar) -> Scalar:
        # Scaled so that a margin of zero costs what it does in a log-likelihood.
        return 2 ** (self.value(residual, weights) / self.value(self.labels, weights))


ROWWISE = MeanLoss, Rowwise
"""The losses whose `of_residuals` is a `Rowwise`."""


class PrecisionSlopes(NamedTuple):
    """Derivatives of a loss in η = log τ, for the precision τ = 1/scale."""

    first: Scalar
    second: Scalar
    safe_second: Scalar
    """It is positive, and at least `second`."""
    score_growth: Rows
    """The derivative of each row's score, relative to that score."""


class ScaleLoss(Differentiable):
    """A loss that is minimized over the scale of the noise too, which it thereby estimates."""

    rugged: ClassVar[bool] = True
    collapse_share: ClassVar[float]
    """With more than this share of the rows fitted exactly, the best scale is zero."""

    least_scale: Array | None = eqx.field(default=None, converter=number_or_unset, kw_only=True)

    def requirements(self) -> list[Requirement]:
        return [] if self.least_scale is None else [nonnegative("least_scale", self.least_scale)]

    def bounded(self, scale: Scalar) -> Scalar:
        """The nearest scale that is allowed."""
        return scale if self.least_scale is None else jnp.maximum(scale, self.least_scale)

    def is_at_bound(self, scale: Scalar) -> Flag:
        """Whether the scale can fall no further."""
        return jnp.bool_(False) if self.least_scale is None else scale <= self.least_scale

    @abc.abstractmethod
    def at_scale(self, residual: Rows, share: Rows, scale: Scalar) -> Scalar:
        """The loss at this scale."""

    @abc.abstractmethod
    def precision_slopes(self, residual: Rows, share: Rows, scale: Scalar) -> PrecisionSlopes:
        """Return the derivatives of the loss in the log of the precision, at this scale."""

    def value(self, residual: Rows, weights: Rows) -> Scalar:
        scale = lax.stop_gradient(self.scale(residual, weights))
        return self.at_scale(jnp.where(weights > 0, residual, 0), weights / jnp.sum(weights), scale)

    def dispersion(self, residual: Rows, score: Rows, weights: Rows, scale: Scalar) -> Scalar:
        return capped_mean(residual, weights, scale)
