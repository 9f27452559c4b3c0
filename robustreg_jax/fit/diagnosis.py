"""What the residuals of a finished fit say of its rows and of the noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int8

from ..backend.types import Flag, Rows, Scalar
from ..core.problem import Problem
from ..core.solution import Solution
from ..linalg.arithmetic import divide
from ..linalg.quantiles import median
from ..losses import CountLoss, CountRows
from .reasons import Reason
from .residuals import has_two_values, is_outlying, residuals, robust_dispersion
from .screen import thresholds
from .screen.thresholds import HUBER, NORMAL_REACH

_LEAST_SKEW = 0.1  # In scales. A mean that lies closer to the fit is not worth a remark.
_SIGNIFICANT = 2.0  # In standard errors.


class Diagnosis(NamedTuple):
    """Each is the field of `FitResult` with that name."""

    outliers: Bool[Array, " n"]
    reasons: Int8[Array, " n"]
    mean_residual: Scalar
    two_valued: Flag
    dispersion: Scalar | None = None


def _skewed_mean(residual: Rows, kept: Rows, scale: Scalar, n: Scalar) -> Scalar:
    """The mean residual if one tail clearly outweighs the other, and otherwise zero."""
    share, residual = kept / jnp.sum(kept), jnp.where(kept > 0, residual, 0)
    tails = residual - jnp.clip(residual, -HUBER * scale, HUBER * scale)
    mean, tail = jnp.sum(share * residual), jnp.sum(share * tails)
    clear = n * tail**2 > _SIGNIFICANT**2 * jnp.sum(share * (tails - tail) ** 2)
    return jnp.where(clear & (jnp.sign(tail) * mean > _LEAST_SKEW * scale), mean, 0)


def _of_counts(problem: Problem, residual: Rows, kept: Rows, used: Scalar) -> tuple[Array, Scalar]:
    """Flag the counts that lie far out for their dispersion, and return Pearson's dispersion.

    After a robust fit that leaves out the gross outliers, as one of them would decide it.
    """
    rows = CountRows(problem.y)
    means, deviances = rows.means(residual), rows.deviances(residual)
    z = jnp.sqrt(jnp.abs(deviances) / robust_dispersion(deviances, kept))
    kept = jnp.where(problem.loss.robust & (z > NORMAL_REACH), 0, kept)
    squares = jnp.where(kept > 0, divide((problem.y - means) ** 2, means), 0)
    pearson = divide(jnp.sum(kept * squares), jnp.maximum(jnp.sum(kept) - used, 0), jnp.nan)
    return z > thresholds.CUTOFF, pearson


def diagnose(problem: Problem, solution: Solution, reasons: Int8[Array, " n"]) -> Diagnosis:
    """The standardized problem has all rows that were given weight, also those set aside."""
    loss, present, aside = problem.loss, problem.weights > 0, reasons != Reason.kept.value
    kept, dispersion = jnp.where(aside, 0, problem.weights), None
    residual = residuals(problem, solution.coef, solution.intercept)
    mean, two_valued = jnp.zeros_like(solution.scale), jnp.bool_(False)
    outliers = present & (solution.row_weights < 0.5)
    if isinstance(loss, CountLoss):
        used = jnp.sum(solution.coef != 0, dtype=mean.dtype) + float(problem.intercept)
        far, dispersion = _of_counts(problem, residual, kept, used)
        outliers &= far | aside
    elif loss.has_units:
        two_valued = has_two_values(problem.y, problem.weights)
        fits_centre = problem.intercept or not problem.centred
        if loss.robust and fits_centre and not loss.fits_tail:
            fitted = jnp.where(solution.row_weights > 0, kept, 0)
            mean = _skewed_mean(residual, fitted, solution.scale, problem.observations)
        if problem.residual_loss.off_centre or not fits_centre:
            residual -= median(residual, kept)
        outliers = is_outlying(problem, residual, solution.scale)
    by_loss = outliers & (solution.row_weights == 0) & ~aside
    reasons = jnp.where(by_loss, Reason.by_loss.value, reasons)
    return Diagnosis(outliers, reasons, mean, two_valued, dispersion)
