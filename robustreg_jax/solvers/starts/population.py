"""Many fits of a sample at once: their losses, their penalties and their rows."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...linalg.counting import least_rows
from ...linalg.products import divide, dot
from ...problem import Start
from ..smooth.rounds import rowwise
from .sample import Sample

Each: TypeAlias = Float[Array, "m 1"]
EachCoefs: TypeAlias = Float[Array, "m p"]
EachRows: TypeAlias = Float[Array, "m n"]

FLAT = 1e-5  # A column with less of its mean square as variance is constant on those rows.


class Population(NamedTuple):
    """m fits, in the units of the sample."""

    coef: EachCoefs
    level: Each


class Parabolas(NamedTuple):
    """For each fit, a weighted least-squares loss by its curvatures and scores times the shares."""

    mass: EachRows
    score: EachRows


class Touching(NamedTuple):
    """The loss of each fit, and parabolas that touch it there."""

    loss: Each
    parabolas: Parabolas
    part: EachRows
    """Of each row, in the sample's `fraction` with the least residuals."""


def each_sum(values: Float[Array, "m k"]) -> Each:
    return dot(values, jnp.ones((values.shape[1], 1), values.dtype))  # Quicker than a sum.


def empty(sample: Sample, count: int) -> Population:
    """Fits with no variables, at the median of y."""
    zeros = jnp.zeros((count, sample.x_scale.size), jnp.float32)
    return Population(zeros, zeros[:, :1])


def residuals(sample: Sample, fits: Population) -> EachRows:
    return sample.y[None] - fits.level - sample.design.times(fits.coef)


def _coef_in_data_units(sample: Sample, coef: EachCoefs) -> EachCoefs:
    return coef.astype(sample.x_scale.dtype) * (sample.y_scale / sample.x_scale)[None]


def as_starts(sample: Sample, fits: Population, like: Float[Array, " n"]) -> Start:
    """The fits in the units of the data, with a leading axis."""
    coef = _coef_in_data_units(sample, fits.coef)
    level = fits.level[:, 0].astype(coef.dtype)
    offset = sample.y_origin + sample.y_scale * level - dot(coef, sample.x_origin)
    return Start(coef, jnp.zeros((len(coef), like.size), like.dtype), offset)


def from_start(sample: Sample, start: Start) -> Population:
    """One fit, from a start that has its intercept."""
    assert start.offset is not None
    level = start.offset - sample.y_origin + jnp.sum(start.coef * sample.x_origin)
    fit = start.coef * sample.x_scale, level[None]
    return Population(*((part / sample.y_scale).astype(jnp.float32)[None] for part in fit))


def least_part(sample: Sample, sizes: EachRows, fractions: Array) -> EachRows:
    """For each fit, the part of each row that is in its fraction of the least sizes."""
    return least_rows(sizes, sample.share, jnp.broadcast_to(fractions, (len(sizes), 1))[:, 0])


def on_subsets(sample: Sample, part: EachRows, residual: EachRows) -> Parabolas:
    """Least squares on these rows, as curved as the loss."""
    mass = part * sample.share[None]
    mass *= jnp.asarray(sample.problem.loss.normal_curvature, mass.dtype) / each_sum(mass)
    return Parabolas(mass, mass * residual)


def majorize(sample: Sample, residual: EachRows) -> Touching:
    share, unit = sample.share, sample.y_scale
    part = least_part(sample, jnp.abs(residual), sample.fraction)
    if sample.trimmed:
        parabolas = on_subsets(sample, part, residual)
        return Touching(each_sum(parabolas.score * residual) / 2, parabolas, part)
    at = rowwise(sample.problem).expand(residual.astype(unit.dtype) * unit)
    terms = at.value / unit / unit, at.safe_curvature, at.score / unit
    value, mass, score = (
        jnp.where(share > 0, share[None] * v.astype(share.dtype), 0) for v in terms
    )
    return Touching(each_sum(value), Parabolas(mass, score), part)


def objectives(sample: Sample, fits: Population, losses: Each) -> Float[Array, " m"]:
    """The losses plus the penalties, and the largest float where that is not finite."""
    penalties = jax.vmap(sample.problem.separable.parts)(_coef_in_data_units(sample, fits.coef))
    values = (
        losses + (each_sum(penalties) / sample.y_scale / sample.y_scale).astype(losses.dtype)
    )[:, 0]
    return jnp.where(jnp.isfinite(values), values, jnp.finfo(values.dtype).max)


def thresholds(sample: Sample, coef: EachCoefs) -> EachCoefs:
    """Of the ℓ₁ norms that majorize the penalty."""
    slopes = jax.vmap(sample.problem.separable.thresholds)(_coef_in_data_units(sample, coef))
    return jnp.minimum(slopes / (sample.y_scale * sample.x_scale)[None], 1e30).astype(coef.dtype)


def variables_per_row(active: Bool[Array, "m p"], part: EachRows) -> Each:
    """How near each fit is to interpolating its rows, which it does at 1."""
    return each_sum(active.astype(part.dtype)) / each_sum((part > 0).astype(part.dtype))


def variances(sample: Sample, mass: EachRows) -> EachCoefs:
    """Each column's curvature. Where the rows leave a column constant it is tiny, but not zero."""
    square = sample.squares.correlate(mass)
    level = divide(sample.design.correlate(mass) ** 2, each_sum(mass))
    level *= float(sample.problem.intercept)
    return jnp.maximum(square - level, FLAT * jnp.where(square > 0, square, each_sum(mass)))
