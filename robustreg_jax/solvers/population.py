"""Many cheap fits at once, on a sample of the data that is standardized and in float32."""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.arrays import Coefs, Rows, Scalar, cast
from ..backend.control_flow import take
from ..backend.sharding import replicated
from ..data.buckets import Shape, narrow_bucket, rounded_up
from ..data.design import Dense, Design, leverage_shares
from ..linalg.arithmetic import divide, or_one
from ..linalg.quantiles import least_rows
from ..linalg.random import Seed, branch, uniform
from ..linalg.sorting import top_indices
from ..linalg.sums import dot, running_count
from ..losses import HighBreakdownLoss, MScaleLoss, Rowwise, SubsetLoss
from ..penalties import Geometry, Penalty
from ..problem.linear import Problem, Start

_ROWS, _ROWS_PER_COLUMN = 1536, 10  # Enough to tell the basins of a loss apart.
_FEW = 31  # The median of this many rows lies in the bulk of a column that is a quarter wild.
_FRACTION = 0.75  # For a loss that does not say how many rows it suits.
_WILD = 1e8  # In scales. Clipped there, an entry is still an outlier and its square still fits.
PerFit: TypeAlias = Float[Array, "m 1"]
FitCoefs: TypeAlias = Float[Array, "m p"]
FitRows: TypeAlias = Float[Array, "m n"]
FitSizes: TypeAlias = Float[Array, "m *kinds p"]

LEAST_VARIANCE = (
    1e-5  # A column with less of its mean square as variance is constant on those rows.
)


class WithTranspose(Dense):
    """A matrix that is multiplied from both sides. A CPU would transpose it for each product."""

    transposed: Float[Array, "p n"]

    @staticmethod
    def of(X: Design) -> Design:
        return X if X.sparse else WithTranspose(X.dense, lax.optimization_barrier(X.dense.T))

    def times(self, coef: Float[Array, "m p"]) -> Float[Array, "m n"]:
        return replicated(dot(replicated(coef), self.transposed))


class Sample(NamedTuple):
    """X = x_origin + x_scale·`design`, and so for y."""

    problem: Problem
    """With the y and weights of these rows, in the units of the data, and no X."""
    design: Design
    """Zero in rows of weight zero."""
    squares: Design
    share: Rows
    y: Rows
    distance: Rows
    """The root mean square of each row of the design."""
    columns: Scalar
    """Their number, without the padding."""
    seeds: Seed
    """One for each row. Rows of weight zero change nothing for the others."""
    x_origin: Coefs
    x_scale: Coefs
    y_origin: Scalar
    y_scale: Scalar
    fraction: Scalar
    """The share of the rows that a fit is expected to suit."""

    @property
    def bucket(self) -> Shape:
        """The shape to choose a method by."""
        return narrow_bucket(*self.design.shape)

    @property
    def geometry(self) -> Geometry:
        """That of the penalty, in these units."""
        penalty = self.problem.separable.in_units(self.x_scale / self.y_scale)
        return cast(penalty, np.dtype(np.float32)).geometry(self.x_scale.astype(jnp.float32))

    @property
    def trimmed(self) -> bool:
        return isinstance(self.problem.loss, SubsetLoss)


def _some_rows(problem: Problem, draws: Rows, count: int) -> Problem:
    """A priority sample (Duffield, Lund and Thorup 2007), weighted to stand for all the rows.

    Half of a row's importance is its leverage, so that a rare dummy keeps its rows.
    """
    X, share = problem.X, problem.share
    importance = (share + leverage_shares(X, share)).astype(draws.dtype)
    priority, rows = lax.top_k(importance / draws, count + 1)
    rows = rows[:count].astype(jnp.uint32)
    inflation = jnp.maximum(1, divide(priority[count], importance[rows]))
    weights = problem.weights[rows] * inflation.astype(problem.weights.dtype)
    y, offset = take((problem.y, problem.offset), rows)
    return replace(problem, X=Dense(X.rows(rows)), y=y, weights=weights, offset=offset)


def _low_median(values: Float[Array, "k p"], counts: Array) -> Coefs:
    """Of the entries of each column that count. Infinite if none does."""
    below = jnp.sum((values[:, None] <= values[None]) & counts[:, None], axis=0, dtype=jnp.int32)
    enough = counts & (2 * below >= jnp.sum(counts, axis=0, dtype=jnp.int32)[None])
    return jnp.min(jnp.where(enough, values, jnp.inf), axis=0)


def _origin_and_scale(problem: Problem, draws: Rows) -> tuple[Coefs, Coefs]:
    X, present = problem.X, problem.weights > 0
    rows = top_indices(jnp.where(present, draws, 0), min(_FEW, len(X)))
    few, counts = X.rows(rows), present[rows, None]
    origin = _low_median(few, counts) if problem.centred else jnp.zeros_like(few[0])
    scale = _low_median(jnp.abs(few - origin[None]), counts & (few != origin[None]))
    widest = X.widest(origin, problem.weights)
    return origin, jnp.where(scale < jnp.inf, scale, or_one(widest))


def sample_rows(n: int, p: int) -> int:
    """The most rows in a sample. It is the edge of a bucket, so padding takes no n across it."""
    return rounded_up(max(_ROWS, _ROWS_PER_COLUMN * narrow_bucket(n, p)[1]), 3)


def take_sample(problem: Problem, seed: Seed) -> Sample:
    """All rows if they are few enough. Values that are not finite are left for the solver."""
    (n, p), (y_origin, y_scale) = problem.X.shape, problem.location()
    y_origin, y_scale = y_origin * float(problem.centred), or_one(y_scale)
    loss = problem.loss
    fraction = (
        loss.fitted_share(problem.weights) if isinstance(loss, HighBreakdownLoss) else _FRACTION
    )
    if isinstance(loss, MScaleLoss):  # The search takes a loss to be in squares of the unit of y.
        problem = replace(
            problem,
            penalty=eqx.tree_at(
                lambda own: own.factor, problem.separable, problem.separable.factor * y_scale
            ),
        )
    given_columns = problem.given_shape[1]
    seeds = branch(seed, running_count(problem.weights > 0))
    count = sample_rows(n, p)
    if n > count and (not problem.X.sparse or p * count <= n * problem.X.most_dense_columns(1)):
        problem = _some_rows(problem, uniform(seeds), count)
        seeds = branch(seeds[0], lax.iota(jnp.uint32, count))
    origin, scale = _origin_and_scale(problem, uniform(seeds))
    if isinstance(problem.penalty, Penalty):  # The length of a group needs one unit.
        scale = problem.geometry.group_largest(scale)
    present, share = problem.weights > 0, problem.share.astype(jnp.float32)

    def tamed(values: Array) -> Array:
        return jnp.clip(values, -_WILD, _WILD)

    columns = jnp.asarray(given_columns, jnp.float32)
    X = problem.X.rescaled(problem.weights, origin, scale).mapped(tamed)
    X = X.with_values(lambda values, _: values.astype(jnp.float32))
    return Sample(
        problem=replace(problem, X=None),
        design=WithTranspose.of(X),
        squares=WithTranspose.of(X.mapped(jnp.square)),
        share=share,
        y=jnp.where(present, tamed((problem.response - y_origin) / y_scale), 0).astype(jnp.float32),
        distance=jnp.sqrt(jnp.where(present, jnp.maximum(X.row_sums(jnp.square), 0), 0) / columns),
        columns=columns,
        seeds=seeds,
        x_origin=origin,
        x_scale=scale,
        y_origin=y_origin,
        y_scale=y_scale,
        fraction=jnp.asarray(fraction, jnp.float32),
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
