"""Each row's score and curvature at a fit, which is all that a standard error needs of a loss.

To first order, the error of the coefficients is (XᵀHX)⁻¹Xᵀψ for the scores ψ and the diagonal H of
the curvatures. For a loss with kinks the expected curvature is a density of the noise.
"""

from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jax.scipy.stats import norm

from ..backend.arrays import Flag, Rows, Scalar
from ..fit.diagnosis import OUTLIER_CUTOFF, WITHIN
from ..linalg.arithmetic import divide, or_one, rounding
from ..linalg.iterative import find_root
from ..linalg.quantiles import MAD_TO_SIGMA, median, quantile
from ..linalg.sorting import argsort, count_below
from ..linalg.sums import running_sum
from ..losses import Differentiable, Expansion, MScaleLoss, Pinball, PolyhedralLoss
from ..problem.linear import Problem
from ..results.solution import Solution

_IQR_TO_SIGMA = 1.34
_PAIR_QUANTILE = 0.8  # This quantile of the differences sets the bandwidth.
_MOST_TIED = 0.25
"""If this share of a tail lies on the fit, beyond the rows that fix it, it has no density."""


class Scores(NamedTuple):
    """What the rows contribute to the error of a fit. All of it is zero in rows of weight zero."""

    score: Rows
    curvature: Rows
    variance: Scalar
    """With noise that is independent of X, the covariance is this times (XᵀX)⁻¹."""
    leverage: Rows | None
    """A row draws the fit towards itself by this curvature. A loss with a kink has none."""
    exact: Flag
    """It says that the residuals have no density."""


class Fitted(NamedTuple):
    """A fit with so many coefficients `used`, the intercept included."""

    residual: Rows
    weights: Rows
    used: Scalar
    rounding: Scalar
    """Residuals below it are zero."""

    def mean(self, values: Rows) -> Scalar:
        return jnp.sum(self.weights * values) / jnp.sum(self.weights)

    @property
    def n(self) -> Scalar:
        return jnp.sum(self.weights)

    @property
    def inflation(self) -> Scalar:
        """n/(n − k), as fitted residuals are too small."""
        return self.n / (self.n - self.used)


def smooth_scores(fit: Fitted, at: Expansion) -> Scores:
    """Return the scores of a smooth loss, corrected for a small sample.

    The correction is that of Huber (1981, section 7.6).
    """
    score, curvature = (jnp.where(fit.weights > 0, part, 0) for part in at[1:3])
    mean = fit.mean(curvature)
    variation = fit.mean((curvature - mean) ** 2) * fit.n / (fit.n - 1) / mean**2
    correction = 1 + fit.used / fit.n * variation
    variance = correction**2 * fit.mean(score * score) * fit.inflation / mean**2
    exact = fit.mean((jnp.abs(fit.residual) <= fit.rounding).astype(mean.dtype)) > 0.5
    return Scores(score, curvature, variance, jnp.maximum(curvature, 0), exact)


def quantile_width(q: Scalar, n: Scalar) -> Scalar:
    """Return the bandwidth of Hall and Sheather (1988), as a difference of quantile levels."""
    z = ndtri(q)
    width = (1.96**2 / n * 1.5 * norm.pdf(z) ** 2 / (2 * z * z + 1)) ** (1 / 3)
    return jnp.minimum(width, 0.99 * jnp.minimum(q, 1 - q))


def quantile_scores(fit: Fitted, loss: Pinball, dual: Rows) -> Scores:
    """The density comes from Epanechnikov's kernel (Powell 1991).

    The rows that the fit passes through make it too large, by about as much as smoothing takes off.
    """
    residual, weights = fit.residual, fit.weights
    low, high = (jnp.asarray(slope, residual.dtype) for slope in loss.slopes)
    q = high / (high - low)
    first, third = (quantile(residual, weights, level) for level in (0.25, 0.75))
    levels = q + jnp.array([-1, 1], q.dtype) * quantile_width(q, fit.n)
    width = (third - first) / _IQR_TO_SIGMA * jnp.diff(ndtri(levels))[0]
    kernel = 0.75 * jnp.maximum(1 - divide(residual, width) ** 2, 0) / or_one(width)
    curvature, zero = (high - low) * kernel, jnp.abs(residual) <= fit.rounding
    variance = -low * high / fit.mean(curvature) ** 2
    tied = jnp.sum(jnp.where(zero, weights, 0))

    score = jnp.where(zero, dual, jnp.where(residual > 0, high, low))
    most = jnp.max(weights) * fit.used + _MOST_TIED * fit.n * jnp.minimum(q, 1 - q)
    exact = (tied > most) | (width <= fit.rounding)
    score, curvature = (jnp.where(weights > 0, part, 0) for part in (score, curvature))
    return Scores(score, curvature, variance, None, exact)


def rank_scores(fit: Fitted, score: Rows) -> Scores:
    """Return the scores of the rank loss.

    Its curvature is the density at zero of the differences of residuals (Koul, Sievers and McKean
    1987).
    """
    residual, weights, n = fit.residual, fit.weights, fit.n
    order = argsort(residual)
    ascending, below = residual[order], jnp.pad(running_sum(weights[order]), (1, 0))

    def near(width: Scalar) -> Rows:
        """The share of the other rows that lie so close to each."""
        ends = jnp.stack([residual - width, residual + width])
        counts = count_below(ascending, jnp.uint32(order.size), ends, jnp.array([[False], [True]]))
        return (below[counts[1]] - below[counts[0]] - 1) / (n - 1)

    def excess(width: Scalar) -> tuple[Scalar, Scalar]:
        return lax.stop_gradient((fit.mean(near(width)) - _PAIR_QUANTILE, 0 * width))

    centre = median(residual, weights)
    size = jnp.abs(residual - centre)
    most = 2 * lax.stop_gradient(quantile(size, weights, 0.95))
    width = find_root(excess, most / 2, (0, most), rounding(most)) / jnp.sqrt(n)
    curvature = jnp.where(weights > 0, near(width) / or_one(width), 0)
    inside = fit.mean((size < 2 * MAD_TO_SIGMA * median(size, weights)).astype(n.dtype))
    fit = fit._replace(used=fit.used - 1)  # The intercept takes nothing from the differences.
    correction = 1 + fit.used / n * (1 - inside) / inside
    variance = fit.inflation * (correction / fit.mean(curvature)) ** 2 / 3
    # The fit itself ties about one pair of rows for each coefficient.
    tied_by_fit = 2 * fit.used * jnp.max(weights) ** 2 / n**2
    exact = fit.mean(near(fit.rounding)) > fit.mean(near(width)) / 2 + tied_by_fit
    score = jnp.where(weights > 0, score, 0) * jnp.sqrt(fit.inflation)
    return Scores(score, curvature / correction, variance, None, exact)


def reweighted_scores(fit: Fitted, at: Expansion) -> Scores:
    """Return the scores of least squares on the rows within a cutoff, which follow the fit."""
    scores = smooth_scores(fit, at)
    # Rows that cross the cutoff take this part of the curvature away, if the noise is normal.
    edge = 2 * OUTLIER_CUTOFF * NormalDist().pdf(OUTLIER_CUTOFF) / WITHIN
    return scores._replace(curvature=(1 - edge) * scores.curvature)


def row_scores(problem: Problem, fit: Fitted, solution: Solution, reweighted: bool) -> Scores:
    """Return the scores of any loss at its solution."""
    loss, residual = problem.residual_loss, fit.residual
    if isinstance(loss, Pinball):
        return quantile_scores(fit, loss, solution.dual)
    if isinstance(loss, PolyhedralLoss):
        return rank_scores(fit, solution.dual)
    if isinstance(loss, MScaleLoss):
        at = loss.tangent(residual, fit.weights)[1].of_residuals(problem.y, False).expand(residual)
        # Its curvatures change sign within the noise. Its row weights vary with X more steadily.
        scores = smooth_scores(fit, at)
        curvature = jnp.where(fit.weights > 0, at.safe_curvature, 0)
        curvature *= fit.mean(scores.curvature) / fit.mean(curvature)
        return scores._replace(curvature=curvature, leverage=curvature)
    assert isinstance(loss, Differentiable)
    at = loss.expand(residual, scale=solution.scale)
    return (reweighted_scores if reweighted else smooth_scores)(fit, at)
