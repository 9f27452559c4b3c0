"""Many fits of a sample at once: their losses, their penalties and their rows."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...backend.arrays import cast
from ...backend.types import Rows, Scalar
from ...core.problem import Start
from ...linalg.arithmetic import divide
from ...linalg.lists import least_rows
from ...linalg.sums import dot
from ...losses import MScaleLoss, Rowwise
from .sample import Sample

PerFit: TypeAlias = Float[Array, "m 1"]
FitCoefs: TypeAlias = Float[Array, "m p"]
FitRows: TypeAlias = Float[Array, "m n"]
FitSizes: TypeAlias = Float[Array, "m *kinds p"]

LEAST_VARIANCE = (
    1e-5  # A column with less of its mean square as variance is constant on those rows.
)


class Population(NamedTuple):
    """m fits, in the units of the sample."""

    coef: FitCoefs
    level: PerFit


class Parabolas(NamedTuple):
    """For each fit, a weighted least-squares loss by its curvatures and scores times the shares."""

    mass: FitRows
    score: FitRows


class Majorization(NamedTuple):
    """The loss of each fit, and parabolas that touch it there."""

    loss: PerFit
    parabolas: Parabolas
    part: FitRows
    """Of each row, in the sample's `fraction` with the least residuals."""


def each_sum(values: Float[Array, "m k"]) -> PerFit:
    return dot(values, jnp.ones((values.shape[1], 1), values.dtype))  # Quicker than a sum.


def null_fits(sample: Sample, count: int) -> Population:
    """Fits with no variables, at the median of y."""
    zeros = jnp.zeros((count, sample.x_scale.size), jnp.float32)
    return Population(zeros, zeros[:, :1])


def fit_residuals(sample: Sample, fits: Population) -> FitRows:
    return sample.y[None] - fits.level - sample.design.times(fits.coef)


def _coef_in_data_units(sample: Sample, coef: FitCoefs) -> FitCoefs:
    return coef.astype(sample.x_scale.dtype) * (sample.y_scale / sample.x_scale)[None]


def as_starts(sample: Sample, fits: Population, like: Float[Array, " n"]) -> Start:
    """The fits in the units of the data, with a leading axis."""
    coef = _coef_in_data_units(sample, fits.coef)
    level = fits.level[:, 0].astype(coef.dtype)
    intercept = sample.y_origin + sample.y_scale * level - dot(coef, sample.x_origin)
    return Start(coef, jnp.zeros((len(coef), like.size), like.dtype), intercept)


def from_start(sample: Sample, start: Start) -> Population:
    """One fit, from a start that has its intercept."""
    assert start.intercept is not None
    level = start.intercept - sample.y_origin + jnp.sum(start.coef * sample.x_origin)
    fit = start.coef * sample.x_scale, level[None]
    return Population(*((part / sample.y_scale).astype(jnp.float32)[None] for part in fit))


def least_part(sample: Sample, sizes: FitRows, fractions: Array) -> FitRows:
    """For each fit, the part of each row that is in its fraction of the least sizes."""
    return least_rows(sizes, sample.share, jnp.broadcast_to(fractions, (len(sizes), 1))[:, 0])


def on_subsets(sample: Sample, part: FitRows, residual: FitRows) -> Parabolas:
    """Least squares on these rows, as curved as the loss."""
    mass = part * sample.share[None]
    mass *= jnp.asarray(sample.problem.loss.normal_curvature, mass.dtype) / each_sum(mass)
    return Parabolas(mass, mass * residual)


def _majorized_scale(
    loss: MScaleLoss, share: Rows, residual: FitRows, part: FitRows
) -> Majorization:
    def one(residual: Rows, part: Rows) -> tuple[Scalar, Rows, Rows]:
        edge = jnp.max(jnp.where(part > 0, jnp.abs(residual), 0))
        scale, tangent = loss.tangent(residual, share, edge)
        at = tangent.of_residuals(residual, False).expand(residual)
        return scale, share * at.safe_curvature, share * at.score

    scale, mass, score = jax.vmap(one)(residual, part)
    return Majorization(scale[:, None], Parabolas(mass, score), part)


def majorize(sample: Sample, residual: FitRows) -> Majorization:
    share, unit = sample.share, sample.y_scale
    part = least_part(sample, jnp.abs(residual), sample.fraction)
    if sample.trimmed:
        parabolas = on_subsets(sample, part, residual)
        return Majorization(each_sum(parabolas.score * residual) / 2, parabolas, part)
    if isinstance(loss := sample.problem.loss, MScaleLoss):
        return _majorized_scale(cast(loss, residual.dtype), share, residual, part)
    at = sample.problem.loss_as(Rowwise).expand(residual.astype(unit.dtype) * unit)
    terms = at.value / unit / unit, at.safe_curvature, at.score / unit
    value, mass, score = (
        jnp.where(share > 0, share[None] * v.astype(share.dtype), 0) for v in terms
    )
    return Majorization(each_sum(value), Parabolas(mass, score), part)


def objectives(sample: Sample, fits: Population, losses: PerFit) -> Float[Array, " m"]:
    """The losses plus the penalties, and the largest float where that is not finite."""
    penalties = jax.vmap(sample.problem.separable.parts)(_coef_in_data_units(sample, fits.coef))
    values = (
        losses + (each_sum(penalties) / sample.y_scale / sample.y_scale).astype(losses.dtype)
    )[:, 0]
    return jnp.where(jnp.isfinite(values), values, jnp.finfo(values.dtype).max)


def fit_thresholds(sample: Sample, coef: FitCoefs) -> FitSizes:
    """Of the norms that majorize the penalty."""
    slopes = jax.vmap(sample.problem.separable.thresholds)(_coef_in_data_units(sample, coef))
    unit = jnp.broadcast_to(sample.y_scale * sample.x_scale, slopes.shape)
    return jnp.minimum(slopes / unit, 1e30).astype(coef.dtype)


def unpenalized(sample: Sample, slopes: FitSizes) -> Bool[Array, "m p"]:
    """The columns that these thresholds leave free."""
    return ~jax.vmap(sample.geometry.penalized)(slopes)


def feasible(sample: Sample, fits: Population) -> Population:
    """Within the penalty's bounds."""
    return fits._replace(coef=jax.vmap(sample.geometry.feasible)(fits.coef))


def variables_per_row(active: Bool[Array, "m p"], part: FitRows) -> PerFit:
    """How near each fit is to interpolating its rows, which it does at 1."""
    return each_sum(active.astype(part.dtype)) / each_sum((part > 0).astype(part.dtype))


def variances(sample: Sample, mass: FitRows) -> FitCoefs:
    """Each column's curvature. Where the rows leave a column constant it is tiny, but not zero."""
    square = sample.squares.correlate(mass)
    level = divide(sample.design.correlate(mass) ** 2, each_sum(mass))
    level *= float(sample.problem.intercept)
    return jnp.maximum(
        square - level, LEAST_VARIANCE * jnp.where(square > 0, square, each_sum(mass))
    )
