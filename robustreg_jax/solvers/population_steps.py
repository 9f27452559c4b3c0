"""Lower many penalized least-squares problems at once, by steps that are matrix products.

A step is a proximal gradient step with a Barzilai–Borwein length, in a metric of each fit's own:
a diagonal plus one direction. That direction takes out the large eigenvalue that a cluster of
leverage points or a common factor causes, which would otherwise set the length of every step.
In a wide sample the steps work on the few columns that some fit has, or is about to take in.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from ..backend.arrays import Count, Flag
from ..backend.control_flow import cond, while_loop
from ..backend.sharding import varying
from ..data.design import Dense
from ..linalg.arithmetic import divide
from ..linalg.sorting import top_indices
from ..linalg.sums import dot
from ..penalties import Geometry
from .population import (
    LEAST_VARIANCE,
    FitCoefs,
    FitRows,
    FitSizes,
    Majorization,
    Parabolas,
    PerFit,
    Population,
    Sample,
    WithTranspose,
    each_sum,
    fit_residuals,
    fit_thresholds,
    majorize,
    variances,
)

_NEWTON_COLUMNS = 24  # Up to here a Gram matrix for each fit costs less than the steps it saves.
_OVERSHOOT = 1.9  # Of the best length. Below 2 a step still descends, and long ones save steps.
_LENGTHS = 1e-4, 1e3
_LEAST_DIAGONAL = 1e-3  # Of a column's variance, once the direction is taken out.

_PER_ROW, _LEAST_SCREENED, _MOST_SCREENED = (
    4,
    128,
    1024,
)  # The columns to work on. The fits differ in theirs.


class _Metric(NamedTuple):
    diagonal: FitCoefs
    inverse: FitCoefs
    direction: FitCoefs


class _Descent(NamedTuple):
    fits: Population
    score: FitRows
    length: PerFit
    steps: Count


def _centred(sample: Sample, mass: FitRows, fitted: FitRows) -> tuple[FitRows, PerFit]:
    """The fitted values less their level, and that level."""
    level = divide(each_sum(mass * fitted), each_sum(mass)) * float(sample.problem.intercept)
    return fitted - level, level


def _metric(sample: Sample, mass: FitRows, variance: FitCoefs, ridge: Array) -> _Metric:
    """The direction is one step of the power method, from the farthest row that has weight."""
    far = lax.argmax(jnp.where(mass > 0, sample.distance, -1), 1, jnp.uint32)
    fitted = _centred(sample, mass, sample.design.times(sample.design.rows(far) / variance))[0]
    fitted = divide(fitted, jnp.sqrt(each_sum(mass * fitted * fitted)))
    direction = sample.design.correlate(mass * fitted)
    diagonal = jnp.maximum(variance - direction * direction, _LEAST_DIAGONAL * variance) + ridge
    diagonal = jax.vmap(sample.geometry.group_largest)(diagonal)
    return _Metric(diagonal, 1 / diagonal, direction)


def _proximal_move(
    geometry: Geometry,
    metric: _Metric,
    slopes: FitSizes,
    coef: FitCoefs,
    correlation: FitCoefs,
    length: PerFit,
) -> FitCoefs:
    """The prox in a diagonal plus rank-one metric (Becker and Fadili 2012).

    It is the norm's own prox, given the move along the direction. Two Newton steps find that, the
    first of them on the present support.
    """
    reach, direction = length * metric.inverse, metric.direction

    def corrected(along: PerFit | float, move: FitCoefs, support: Array) -> PerFit:
        stiffness = 1 + each_sum(jnp.where(support, reach * direction * direction, 0))
        return along + (each_sum(direction * move) - along) / stiffness

    def thresholded(along: PerFit) -> FitCoefs:
        return jax.vmap(geometry.shrink)(
            coef + reach * (correlation - along * direction), reach, slopes
        )

    interior = jax.vmap(geometry.interior)
    on_support = reach * (correlation - jax.vmap(geometry.gradient)(coef, slopes))
    along = corrected(0.0, jnp.where(interior(coef), on_support, 0), interior(coef))
    trial = thresholded(along)
    return thresholded(corrected(along, trial - coef, interior(trial))) - coef


def _grams(sample: Sample, mass: FitRows) -> Float[Array, "m p p"]:
    X, mean = sample.design.whole(), sample.design.correlate(mass)
    products = dot(mass, (X[:, :, None] * X[:, None]).reshape(len(X), -1))
    outer = (
        mean[:, :, None] * divide(mean, each_sum(mass))[:, None] * float(sample.problem.intercept)
    )
    return products.reshape(outer.shape) - outer


def _newton_move(
    geometry: Geometry,
    grams: Float[Array, "m p p"],
    ridge: FitCoefs,
    slopes: FitSizes,
    coef: FitCoefs,
    correlation: FitCoefs,
) -> FitCoefs:
    """On the support, with each size majorized by a parabola. Zero if the matrix is singular."""
    free = jax.vmap(geometry.interior)(coef) | jax.vmap(geometry.free)(coef, slopes)
    diagonal = ridge + jax.vmap(geometry.parabolas)(coef, slopes)
    matrix = jnp.where(free[:, :, None] & free[:, None], grams, 0)
    index = lax.iota(jnp.uint32, coef.shape[1])
    matrix += jnp.where(index[:, None] == index[None], diagonal[:, None], 0)
    rhs = jnp.where(free, correlation - jax.vmap(geometry.gradient)(coef, slopes), 0)[..., None]
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    move = jax.scipy.linalg.cho_solve((factor, True), rhs)[..., 0]
    move = jnp.where(jnp.isfinite(move), move, 0)
    return move if geometry.box is None else jax.vmap(geometry.feasible)(coef + move) - coef


def _lower(
    sample: Sample, fits: Population, parabolas: Parabolas, steps: Count | int, live: Flag
) -> Population:
    """Steps on the parabolas plus the majorized penalty, none of which raises their sum.

    The level is minimized out. With few columns, every other step is Newton's.
    """
    (mass, score), design, geometry = parabolas, sample.design, sample.geometry
    sizes = jax.vmap(geometry.sizes)
    slopes, variance = fit_thresholds(sample, fits.coef), variances(sample, mass)
    ridge = (sample.problem.separable.ridge / sample.x_scale / sample.x_scale).astype(mass.dtype)
    ridge = ridge[None]
    metric = _metric(sample, mass, variance, ridge)
    grams = _grams(sample, mass) if slopes.shape[1] <= _NEWTON_COLUMNS else None

    def next_move(state: _Descent, correlation: FitCoefs) -> FitCoefs:
        def proximal() -> FitCoefs:
            return _proximal_move(
                geometry, metric, slopes, state.fits.coef, correlation, state.length
            )

        if grams is None:
            return proximal()
        newton = partial(
            _newton_move,
            geometry,
            grams,
            ridge + LEAST_VARIANCE * variance,
            slopes,
            state.fits.coef,
            correlation,
        )
        return cond(state.steps % 2 == 1, newton, proximal)

    def step(state: _Descent) -> _Descent:
        (coef, level), score, _, done = state
        correlation = design.correlate(score) - ridge * coef
        move = next_move(state, correlation)
        fitted, level_step = _centred(sample, mass, design.times(move))
        curvature = each_sum(mass * fitted * fitted) + each_sum(ridge * move * move)
        rise = jax.vmap(geometry.per_column)(slopes * (sizes(coef + move) - sizes(coef)))
        gain = each_sum(correlation * move - rise)
        part = jnp.clip(_OVERSHOOT * divide(gain, curvature, (gain > 0).astype(gain.dtype)), 0, 1)
        rest = jnp.maximum(curvature - each_sum(metric.direction * move) ** 2, 0)
        length = jnp.clip(divide(each_sum(metric.diagonal * move * move), rest, 1.0), *_LENGTHS)
        moved = Population(coef + part * move, level - part * level_step)
        return _Descent(moved, score - part * mass * fitted, length, done + 1)

    level_step = divide(each_sum(score), each_sum(mass)) * float(sample.problem.intercept)
    fits = Population(fits.coef, fits.level + level_step)
    start = _Descent(fits, score - mass * level_step, jnp.ones_like(level_step), jnp.int32(0))
    return while_loop(lambda state: live & (state.steps < steps), step, start).fits


def concentrate(
    sample: Sample, fits: Population, first: Parabolas, phases: int, steps: Count | int, live: Flag
) -> tuple[Population, Majorization]:
    """Lower the fits on the `first` parabolas, and in each later phase on those of the loss."""

    def phase(_: Count, state: tuple[Population, Majorization]) -> tuple[Population, Majorization]:
        fits = _lower(sample, state[0], state[1].parabolas, steps, live)
        return varying((fits, majorize(sample, fit_residuals(sample, fits))))

    start = varying((fits, Majorization(fits.level, first, first.mass)))
    return lax.fori_loop(jnp.int32(0), jnp.int32(phases), phase, start)


def _narrowed(sample: Sample, index: UInt32[Array, " k"]) -> Sample:
    X = sample.design.columns(index)
    penalty = jax.tree.map(lambda leaf: leaf[index] if leaf.ndim else leaf, sample.problem.penalty)
    return sample._replace(
        problem=replace(sample.problem, penalty=penalty),
        design=WithTranspose.of(Dense(X)),
        squares=WithTranspose.of(Dense(X * X)),
        x_origin=sample.x_origin[index],
        x_scale=sample.x_scale[index],
    )


def concentrate_screened(
    sample: Sample, fits: Population, first: Parabolas, phases: int, steps: Count, live: Flag
) -> tuple[Population, Majorization]:
    """`concentrate`, on all columns only if there are few or the fits use many."""
    n, p = sample.bucket
    count = min(max(_PER_ROW * n, _LEAST_SCREENED), _MOST_SCREENED)

    def on_all() -> tuple[Population, Majorization]:
        return concentrate(sample, fits, first, phases, steps, live)

    if 3 * count > 2 * p or sample.geometry.grouped or count > sample.design.most_dense_columns(1):
        return on_all()
    slopes = fit_thresholds(sample, fits.coef)
    needed = jnp.any((fits.coef != 0) | (slopes == 0), axis=0)

    def on_few() -> tuple[Population, Majorization]:
        mean = divide(jnp.sum(first.score, 1), jnp.sum(first.mass, 1))
        mean *= float(sample.problem.intercept)
        score = first.score - mean[:, None] * first.mass
        ratio = divide(jnp.abs(sample.design.correlate(score)), slopes)
        # Relative to each fit's strongest, so that a new fit does not crowd out the others.
        priority = jnp.max(divide(ratio, jnp.max(ratio, axis=1, keepdims=True)), axis=0)
        index = top_indices(jnp.where(needed, 2, priority), count)
        few = fits._replace(coef=fits.coef[:, index])
        few, majorization = concentrate(_narrowed(sample, index), few, first, phases, steps, live)
        return few._replace(coef=jnp.zeros_like(fits.coef).at[:, index].set(few.coef)), majorization

    crowded = 5 * jnp.sum(needed, dtype=jnp.int32) > 4 * count
    return cond(crowded, on_all, on_few)
