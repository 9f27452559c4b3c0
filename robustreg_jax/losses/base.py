"""What a solver may ask of a loss.

Every loss is a weighted mean, and so is every inner product here: ⟨a, b⟩ = Σ wᵢaᵢbᵢ / Σ wᵢ. A
gradient in that inner product is called a *score* (ψ). Scores are of order 1 whatever n is, and
the gradient of the loss in the coefficients is −⟨X, ψ⟩.
"""

import abc
import enum
import math
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from ..backend.arrays import AnyArray, Flag, Rows, Scalar, cast
from ..linalg.arithmetic import divide, root
from ..linalg.hessians import Ties, Weighting
from ..linalg.quantiles import MAD_TO_SIGMA, median, untied_weights
from ..terms import Requirement, Term

T = TypeVar("T", bound=Ties | Weighting)

CAP = 5.0  # In spreads of y. A residual beyond it says nothing about the size of the problem.
HUBER = 1.345
"""At so many scales Huber's loss is 95% efficient for normal noise (Holland and Welsch 1977)."""
LEAST_SCALE = 1e-3
"""A noise scale is at least this part of the spread of y, as an exact fit has none."""
_HELD_OUT_CAP = 3.0  # In scales of the errors. Normal errors almost never reach it.

_GROSS = 6.0  # In scales. At 4, a fit that is good by chance can pass its misses off as outliers.
_OUTLIER_PRICE = 2.0  # In logs, over an ordinary row. Much more, and bending the fit to them pays.
_WIDENINGS = 6


def capped_mean(residual: Rows, weights: Rows, scale: Scalar) -> Scalar:
    """Return the mean absolute residual, with outliers capped."""
    return jnp.sum(weights * jnp.minimum(jnp.abs(residual), CAP * scale)) / jnp.sum(weights)


class ResponseFamily(enum.Enum):
    """What y holds, which decides how `fit` models its noise."""

    numbers = enum.auto()
    """They may be shifted and rescaled, and the noise is added to the fit."""
    labels = enum.auto()
    """They are −1 and 1, and the fit is a margin."""
    counts = enum.auto()
    """The fit is the log of their mean, and they vary at least as much as Poisson's do."""
    amounts = enum.auto()
    """The fit is the log of their mean, and their dispersion may have any size."""


class LossGap(NamedTuple):
    """How well a score suits a residual. The capped pair ignores the size of gross outliers."""

    value: Scalar
    slack: Scalar
    """It is zero exactly if the score is a subgradient of the loss at the residual."""
    capped_value: Scalar
    capped_slack: Scalar
    centre: Scalar
    """A constant that can be taken out of the residual without changing any of this."""


class Loss(Term):
    """A function of the responses and the fitted values."""

    convex: ClassVar[bool] = False
    classifies: ClassVar[bool] = False
    """Whether y holds the labels ±1."""
    robust: ClassVar[bool] = True
    """Whether it is meant to resist outliers."""
    fits_tail: ClassVar[bool] = False
    """Whether it aims at a tail of y, and not at a typical value."""
    takes_arrays: ClassVar[bool] = False
    """Whether its fields may be arrays of any shape. If not, each is a scalar."""
    rugged: ClassVar[bool] = False
    """Whether local minima lie so close together that a path should not follow one."""

    shift_invariant: ClassVar[bool] = False
    """Whether it is blind to the intercept."""
    is_likelihood: ClassVar[bool] = False
    """Whether the default fit can take a loss of labels or counts for a log-likelihood."""
    needs_scale: ClassVar[bool] = True
    """Whether `fit` has to find the scale of the noise before it can use this loss."""
    objective_degree: ClassVar[int] = 1
    """The power of the unit of y that `fit` reports the objective in."""
    rows_per_column: ClassVar[int] = 1
    """With no more rows than this, a default grid of λ stops well short of the unpenalized fit."""

    @abc.abstractmethod
    def of_residuals(self, y: Rows, intercept: bool) -> "ResidualLoss":
        """Return the loss as the solvers see it."""

    @property
    def family(self) -> ResponseFamily:
        """What y holds."""
        return ResponseFamily.labels if self.classifies else ResponseFamily.numbers

    @property
    def has_units(self) -> bool:
        """Whether y may be shifted and rescaled."""
        return self.family is ResponseFamily.numbers

    @property
    def row_shape(self) -> tuple[int, ...]:
        """It is (n,) if each of n rows has a function of its own, and otherwise empty."""
        return ()

    @property
    def holds_arrays(self) -> bool:
        """Whether any of its fields is no scalar."""
        return any(map(np.ndim, jax.tree.leaves(self)))

    def in_precision(self, dtype: np.dtype) -> Self:
        """Cast its numbers. Arrays of integers or Booleans stay, as they may be indices."""

        def convert(leaf: AnyArray) -> AnyArray:
            return leaf if np.ndim(leaf) and leaf.dtype.kind in "biu" else cast(leaf, dtype)

        return jax.tree.map(convert, self)

    @property
    def score_bound(self) -> ArrayLike:
        """The largest size of a score, where that is known."""
        return math.inf

    def working_response(self, y: Rows) -> Rows:
        """What the fitted values are taken from to give the residuals, such as ln y for a log link.

        Only a loss without `has_units` may change it.
        """
        return lax.stop_gradient(y) if self.classifies else y

    @property
    def is_unset(self) -> bool:
        """Whether a number of it is left for `fit` to estimate."""
        return False

    @property
    def several_quantiles(self) -> Array | None:
        """The levels, if this loss stands for one fit at each of them."""
        return None

    @property
    def estimates_dispersion(self) -> bool:
        """Whether a solve has to estimate a dispersion along with the coefficients."""
        return False

    def with_dispersion(self, dispersion: Scalar) -> Self:
        """Return the loss with the `scale` of a solution as its dispersion, if it has one."""
        return self

    def for_fit(self) -> Self:
        """Return the loss without what it has kept of an earlier fit."""
        return self

    @property
    def normal_curvature(self) -> ArrayLike:
        """The curvature, at noise of scale 1, to which `fit` matches a penalty's concavity."""
        return 1.0

    def typical_curvature(self, y: Rows, weights: Rows) -> Scalar:
        """Return `normal_curvature`, or its like for a loss whose curvature depends on y."""
        return jnp.asarray(self.normal_curvature, y.dtype)

    def remainder(self, y: Rows, weights: Rows) -> Scalar | float:
        """Return what the objective has beyond the solvers' loss. That loss is never negative."""
        return 0.0

    def prepared(self) -> Self:
        """Return the loss with anything computed that all the steps of a solve would need."""
        return self

    def for_ties(self, tied: Flag) -> Self:
        """Return the loss that `fit` uses for noise of scale 1, if much of y is `tied`."""
        return self

    def response_requirements(self, y: AnyArray, weights: AnyArray) -> list[Requirement]:
        """Return the conditions on y, other than that it is finite."""
        return []

    def held_out_error(self, y: Rows, prediction: Rows, weights: Rows) -> Scalar:
        """How badly held-out rows are predicted: their mean absolute error, with outliers capped.

        The cap is a multiple of the median error, so that outliers neither choose the model nor
        swell the differences between folds. If much of y is one value, predicting just that has the
        least absolute error, so the root mean square is taken. The slopes then show in the long
        tail, and only gross errors are capped.
        """
        size = jnp.abs(jnp.where(weights > 0, y - prediction, 0))
        untied, share = untied_weights(y, weights), weights / jnp.sum(weights)
        tied = jnp.any(untied != weights)
        cap = jnp.where(tied, _GROSS, _HELD_OUT_CAP).astype(size.dtype)
        size = jnp.minimum(size, cap * MAD_TO_SIGMA * median(size, untied))
        return jnp.where(tied, root(jnp.sum(share * size * size)), jnp.sum(share * size))


class ResidualLoss(Loss):
    """A function of the residuals alone. All but L2E are nonnegative."""

    off_centre: ClassVar[bool] = False
    """Whether the fit may lie far from the middle of the residuals."""

    @abc.abstractmethod
    def value(self, residual: Rows, weights: Rows) -> Scalar:
        """The loss."""

    def of_residuals(self, y: Rows, intercept: bool) -> "ResidualLoss":
        return self

    def centre(self, residual: Rows, weights: Rows) -> Scalar:
        """Return what to add to the intercept, which is zero unless the loss is blind to it."""
        return median(residual, weights) if self.shift_invariant else jnp.zeros((), residual.dtype)

    def prox(self, point: Rows, step: Scalar, weights: Rows) -> Rows:
        """Minimize `step * value(z) + ⟨z − point, z − point⟩ / 2`."""
        raise NotImplementedError(f"{type(self).__name__} has no prox")

    def score(self, residual: Rows, weights: Rows) -> Rows:
        """Return a subgradient that gives equal residuals equal scores."""
        return divide(jax.grad(self.value)(residual, weights), weights / jnp.sum(weights))

    def smoothed_score(self, point: Rows, step: Scalar, weights: Rows) -> Rows:
        """Return (point − prox) / step, which is a subgradient at the prox."""
        return (point - self.prox(point, step, weights)) / step

    def fit(self, residual: Rows, score: Rows, weights: Rows, spread: Scalar) -> LossGap:
        """Measure the slack by the fixed point of the prox. `spread` is the scale of y."""
        moved = self.prox(residual + spread * score, spread, weights) - residual
        mean = weights / jnp.sum(weights)
        slack = jnp.sqrt(jnp.sum(mean * moved**2) * jnp.sum(mean * score**2))
        value = self.value(residual, weights)
        return LossGap(value, slack, value, slack, jnp.zeros_like(value))

    def dispersion(self, residual: Rows, score: Rows, weights: Rows, scale: Scalar) -> Scalar:
        """Return the exp of about the mean negative log-likelihood, with outliers capped."""
        return self.fit(residual, score, weights, scale).capped_value

    def scale(self, residual: Rows, weights: Rows) -> Scalar:
        """Estimate the σ of normal noise robustly, from centred residuals."""
        return MAD_TO_SIGMA * median(jnp.abs(residual), weights)

    def row_weights(self, residual: Rows, scale: Scalar, weights: Rows) -> Rows:
        """Return a number from 0 to 1 for each centred residual, which is low for an outlier."""
        edge = HUBER * scale
        return divide(edge, jnp.maximum(jnp.abs(residual), edge), 1.0)


class Envelope(NamedTuple, Generic[T]):
    """The score of a Moreau envelope at a point, and the ties that give its Hessian."""

    score: Rows
    ties: T


class PolyhedralLoss(ResidualLoss, Generic[T]):
    """max ⟨ψ, r⟩ − smoothing·⟨ψ, ψ⟩/2 over a polytope of scores that contains zero.

    The slack in its `fit` is the Fenchel–Young gap, from which a duality gap follows.
    """

    convex: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def dual_curvature(self) -> Scalar | float:
        """The smoothing parameter; zero for a piecewise linear loss."""

    @abc.abstractmethod
    def envelope(self, point: Rows, step: Scalar, weights: Rows, live: Flag) -> Envelope[T]:
        """Linearize the loss, smoothed by `step` more.

        The Hessian is `ties.contrast / (step + dual_curvature)`.
        """

    def smoothed_score(self, point: Rows, step: Scalar, weights: Rows) -> Rows:
        return self.envelope(point, step, weights, jnp.bool_(True)).score

    @abc.abstractmethod
    def no_ties(self, like: Rows) -> T:
        """Return a placeholder for a loop to start from."""

    def smoothed(self, scale: Scalar, needed: Flag) -> Loss:
        """Return this loss with its kinks rounded for noise of this scale, at least if `needed`."""
        raise NotImplementedError(f"{type(self).__name__} has no smooth form")

    def face_centre(self, ties: T, weights: Rows) -> Rows:
        """The score that is constant on each group, on the face of the polytope for these ties."""
        raise NotImplementedError(f"solutions with {type(self).__name__} have no derivatives")


class HighBreakdownLoss(ResidualLoss):
    """A loss that a large share of the rows cannot move. It needs many starts."""

    rugged: ClassVar[bool] = True
    needs_scale: ClassVar[bool] = False

    @abc.abstractmethod
    def fitted_share(self, weights: Rows) -> Scalar:
        """The least share of the rows that a fit has to suit."""

    @property
    @abc.abstractmethod
    def normal_score(self) -> Scalar | float:
        """The root mean square of its scores, for normal noise of scale 1."""

    def dispersion(self, residual: Rows, score: Rows, weights: Rows, scale: Scalar) -> Scalar:
        """The root mean square of all rows but the gross outliers, with a price for each of those.

        The loss itself would not do: a fit with many variables can pick rows that it suits by
        chance. Its other residuals are then no outliers, and they draw this scale up.
        """
        size, share = jnp.where(weights > 0, jnp.abs(residual), 0), weights / jnp.sum(weights)

        def widened(spread: Scalar, _: None) -> tuple[Scalar, Scalar]:
            within = jnp.where(size <= _GROSS * spread, share, 0)
            square = jnp.sum(within * jnp.where(within > 0, size, 0) ** 2)
            kept = jnp.sum(within)
            return jnp.maximum(jnp.sqrt(divide(square, kept)), LEAST_SCALE * scale), kept

        first = jnp.maximum(self.scale(residual, weights), scale / 2)  # Ties in y make it zero.
        spread, shares = lax.scan(widened, first, length=_WIDENINGS)
        return scale * (spread / scale) ** shares[-1] * jnp.exp(_OUTLIER_PRICE * (1 - shares[-1]))


class SubsetLoss(HighBreakdownLoss):
    """A loss that is least squares on the rows that it selects, whatever the others hold."""

    def fitted_share(self, weights: Rows) -> Scalar:
        return self.count(weights) / jnp.sum(weights)

    @property
    def normal_score(self) -> float:
        return 1.0

    @abc.abstractmethod
    def count(self, weights: Rows) -> Scalar:
        """Return the total weight of the rows that it selects."""

    @abc.abstractmethod
    def kept(self, residual: Rows, weights: Rows) -> Rows:
        """Return the part of each row's weight that counts."""
