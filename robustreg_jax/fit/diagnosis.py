"""What the residuals of a fit and the distances in X say of its rows and of the noise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int8
from scipy.special import chdtr, chdtri

from ..backend.arrays import Coefs, Flag, Rows, Scalar
from ..data.design import CentredDesign
from ..linalg.arithmetic import divide, epsilon, or_one, root
from ..linalg.quantiles import median
from ..linalg.sums import dot
from ..losses import HUBER, LEAST_SCALE, Huber, LogLinkLoss, Tukey
from ..problem.linear import Problem
from ..results.migrations import Reason
from ..results.prediction import HeldOut
from ..results.solution import Solution
from ..solve import effective_variables
from .screen.thresholds import CUTOFF, NORMAL_REACH
from .standardize import has_two_values

WITHIN, OUTLIER_CUTOFF = 0.975, 2.241402727604945
"""This share of normal noise is within that many σ (Alfons, Croux and Gelper 2013)."""
_HUBER_BIAS = 0.25  # In an exact fit, one outlier moves Huber's line by up to so many scales.
_LEAST_SKEW = 0.1  # A mean that lies fewer scales from the fit is not worth a remark.
_SIGNIFICANT = 2.0  # Nor is one whose tails differ by fewer standard errors.
_BISQUARE_SHRINKAGE = 1.207617  # It is E(ψ/r) / E ψ′ for Tukey's weights and normal noise.
MOST_LEVERAGE = 0.95
"""A row has at most this leverage in the approximation of its held-out residual."""


def residuals(problem: Problem, coef: Coefs, intercept: Scalar) -> Rows:
    """Return the residuals of standardized data."""
    fitted = CentredDesign(problem.X, jnp.zeros_like(coef), problem.share).times(coef)
    return jnp.where(problem.share > 0, problem.response - intercept - fitted, 0)


def is_outlying(problem: Problem, residual: Rows, scale: Scalar) -> Flag:
    """Flag the rows beyond the cutoff. In an exact fit, what the tolerance leaves marks none."""
    least = epsilon(scale) ** 0.5 * problem.location()[1]
    if isinstance(problem.loss, Huber):  # Its bias from one outlier can mark the others.
        least = jnp.maximum(least, _HUBER_BIAS)
    is_within = jnp.abs(residual) <= OUTLIER_CUTOFF * jnp.maximum(scale, least)
    return (problem.weights > 0) & ~is_within


def robust_distances(X: np.ndarray, aside: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the distances of the rows, and the one that 97.5% of normal rows stay within.

    They come from the reweighted minimum covariance determinant (Rousseeuw and Van Driessen 1999).
    Its steps start from the rows near the medians, and from those that the fit has kept. Dummies
    are left out. If there are no other columns, no cell is wild, and the distance is Mahalanobis's.
    """
    X = X - np.median(X, axis=0)
    spread = np.median(np.abs(X), axis=0)
    is_numeric = (spread > 0) & np.any((X.min(axis=0) < X) & (X.max(axis=0) > X), axis=0)
    if not is_numeric.any():
        X -= X.mean(axis=0)
        leverage, rank = np.sum(X * np.linalg.pinv(X).T, axis=1), np.linalg.matrix_rank(X)
        return np.sqrt(len(X) * np.abs(leverage)), chdtri(max(rank, 1), 1 - WITHIN) ** 0.5
    X = X[:, is_numeric] / spread[is_numeric]
    n, p = X.shape
    middle, cutoff = chdtri(p, 0.5), chdtri(p, 1 - WITHIN)

    def fitted(rows: np.ndarray) -> tuple[float, np.ndarray]:
        centred = X - X[rows].mean(axis=0)
        variances, axes = np.linalg.eigh(centred[rows].T @ centred[rows] / len(rows))
        variances = np.maximum(variances, LEAST_SCALE)  # Columns may be collinear.
        squares = np.sum((centred @ axes) ** 2 / variances, axis=1)
        return np.log(variances).sum(), squares

    ends = []
    for squares in np.sum(X * X, axis=1), fitted(np.flatnonzero(~aside))[1]:
        record = np.inf
        while (step := fitted(np.argsort(squares)[: (3 * n + p) // 4]))[0] < record:
            record, squares = step
        ends.append((record, squares))
    squares = min(ends, key=lambda end: end[0])[1]
    squares = fitted(np.flatnonzero(squares <= cutoff / middle * np.median(squares)))[1]
    return np.sqrt(squares * chdtr(p + 2, cutoff) / WITHIN), cutoff**0.5


class Diagnosis(NamedTuple):
    """Each is the field of `FitResult` with that name."""

    outliers: Bool[Array, " n"]
    reasons: Int8[Array, " n"]
    mean_residual: Scalar
    two_valued: Flag
    dispersion: Scalar | None = None
    r_squared: Scalar | None = None
    total_ratio: Scalar | None = None


def _skewed_mean(residual: Rows, kept: Rows, scale: Scalar, n: Scalar) -> Scalar:
    """Return the mean residual if one tail clearly outweighs the other, and otherwise zero."""
    share, residual = kept / jnp.sum(kept), jnp.where(kept > 0, residual, 0)
    tails = residual - jnp.clip(residual, -HUBER * scale, HUBER * scale)
    mean, tail = jnp.sum(share * residual), jnp.sum(share * tails)
    is_significant = n * tail**2 > _SIGNIFICANT**2 * jnp.sum(share * (tails - tail) ** 2)
    matters = jnp.sign(tail) * mean > _LEAST_SKEW * scale
    return jnp.where(is_significant & matters, mean, 0)


def _by_deviance(
    problem: Problem, residual: Rows, kept: Rows, used: Scalar
) -> tuple[Array, Scalar]:
    """Flag the rows far out for their dispersion, and return the ratio to Poisson's variance.

    After a robust fit that leaves out the gross outliers, as one of them would decide it.
    """
    loss = problem.loss
    assert isinstance(loss, LogLinkLoss)
    rows = loss.unclipped(problem.y)
    z = jnp.sqrt(jnp.abs(rows.deviances(residual)) / rows.robust_dispersion(residual, kept))
    kept = jnp.where(loss.robust & (z > NORMAL_REACH), 0, kept)
    means = rows.means(residual)
    squares = jnp.where(kept > 0, divide((problem.y - means) ** 2, means), 0)
    df = jnp.maximum(jnp.sum(kept) - used, 0)
    return z > CUTOFF, divide(jnp.sum(kept * squares), df, jnp.nan)


def _r_squared(problem: Problem, residual: Rows, kept: Rows, scale: Scalar) -> Scalar:
    """Return R², with Tukey's weights after a robust fit (Renaud and Victoria-Feser 2010)."""
    if problem.loss.robust:
        edge = float(Tukey().c) * jnp.maximum(scale, LEAST_SCALE * or_one(problem.location()[1]))
        kept *= jnp.maximum(1 - (residual / edge) ** 2, 0) ** 2
    y, residual = (jnp.where(kept > 0, values, 0) for values in (problem.y, residual))
    y -= dot(kept, y) / jnp.sum(kept) * float(problem.centred or problem.X.identity)
    whole, left = dot(kept, y * y), dot(kept, residual * residual)
    correction = (_BISQUARE_SHRINKAGE - 1) * problem.loss.robust * left
    return divide(whole - left, whole + correction, jnp.nan)


def diagnose(problem: Problem, solution: Solution, reasons: Int8[Array, " n"]) -> Diagnosis:
    """Judge the rows of a standardized problem, which has weight even on those set aside."""
    loss, present, aside = problem.loss, problem.weights > 0, reasons != Reason.kept.value
    kept = jnp.where(aside, 0, problem.weights)
    dispersion = r_squared = total_ratio = None
    residual = unshifted = residuals(problem, solution.coef, solution.intercept)
    mean, two_valued = jnp.zeros_like(solution.scale), jnp.bool_(False)
    outliers = present & (solution.row_weights < 0.5)
    if isinstance(loss, LogLinkLoss):
        used = jnp.sum(solution.coef != 0, dtype=mean.dtype) + float(problem.intercept)
        far, dispersion = _by_deviance(problem, residual, kept, used)
        outliers &= far | aside
        means = jnp.where(present, loss.unclipped(problem.y).means(residual), 0)
        total_ratio = dot(problem.weights, means) / dot(problem.weights, problem.y)
    elif loss.has_units:
        two_valued = has_two_values(problem.y, problem.weights)
        fits_centre = problem.intercept or not problem.centred
        if loss.robust and fits_centre and not loss.fits_tail:
            fitted = jnp.where(solution.row_weights > 0, kept, 0)
            mean = _skewed_mean(residual, fitted, solution.scale, problem.observations)
        if problem.residual_loss.off_centre or not fits_centre:
            residual -= median(residual, kept)
        outliers = is_outlying(problem, residual, solution.scale)
        r_squared = None if loss.fits_tail else _r_squared(problem, unshifted, kept, solution.scale)
    by_loss = outliers & (solution.row_weights == 0) & ~aside
    reasons = jnp.where(by_loss, Reason.by_loss.value, reasons)
    return Diagnosis(outliers, reasons, mean, two_valued, dispersion, r_squared, total_ratio)


def held_out_rows(problem: Problem, solution: Solution, df: Scalar | None, kept: Rows) -> HeldOut:
    """Return what `predict_interval` needs of a standardized fit, whose `df` may be known."""
    df = effective_variables(problem, solution.coef) if df is None else df
    n, loss = problem.observations, problem.loss
    residual = residuals(problem, solution.coef, solution.intercept)
    fitted = solution.intercept + problem.X.times(solution.coef)
    fitted += 0 if problem.offset is None else problem.offset
    residual = residual if loss.has_units else problem.y - jnp.exp(fitted)
    # The root tames outliers. A column counts if it stands out among as many useless ones.
    share, size = kept / jnp.sum(kept), root(jnp.abs(jnp.where(kept > 0, residual, 0)))
    size -= jnp.sum(share * size)
    correlation = problem.X.correlate(share * divide(size, root(jnp.sum(share * size**2))))
    chance = root(2 * jnp.log(jnp.asarray(problem.given_shape[1], n.dtype)) / n)
    direction = correlation - jnp.clip(correlation, -chance, chance)
    direction *= float(problem.intercept or not problem.centred)
    # Generalized cross-validation gives all rows the same leverage.
    leverage = jnp.minimum((df + float(problem.intercept)) / n, MOST_LEVERAGE)
    if loss.has_units:  # The slopes do not draw a new row's fitted value towards its y either.
        fitted -= residual * jnp.minimum(df / n, leverage) / (1 - leverage)
    features = jnp.stack([fitted, problem.X.times(direction)])
    weights = problem.weights * (n / jnp.sum(problem.weights))
    return HeldOut(residual / (1 - leverage), weights, features, direction)
