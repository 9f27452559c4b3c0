"""The subsets of rows that the fits of a search start from: new ones, and ones near a good fit."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...linalg.arithmetic import divide
from ...linalg.random import Seed, branch, uniform
from .population import (
    FitRows,
    PerFit,
    Population,
    each_sum,
    fit_thresholds,
    null_fits,
    unpenalized,
    variables_per_row,
    variances,
)
from .sample import Sample

_HEAT = 0.015, 0.3  # The spread of the noise on the log of a size, from a swap or two to a tenth.
_LEAST_RESIDUAL_SHARE = 0.05


class Ranking(NamedTuple):
    """For each fit, take this fraction of the rows: those of least size."""

    sizes: FitRows
    fraction: PerFit


class _Kind(enum.IntEnum):
    elemental = 0
    """So few random rows that they are likely to be clean."""
    similar_y = 1
    """The rows whose y is nearest that of a random one."""
    central = 2
    """Those nearest the centre, in X and to a random degree in y."""
    projected = 3
    """The same, along the direction of a random row, in which a cluster stands out."""
    large = 4
    """Random rows, up to all. The optimum may well keep leverage points."""


def _draws(sample: Sample, seed: Seed, count: int) -> tuple[FitRows, list[PerFit]]:
    """Uniform numbers: one for each fit and row, and four more for each fit."""
    seeds = branch(seed, lax.iota(jnp.uint32, count))[:, None]
    return uniform(branch(seeds, sample.seeds)), [uniform(branch(seeds, k)) for k in range(4)]


def _elemental_fraction(sample: Sample) -> Float[Array, ""]:
    """That of three rows (Alfons, Croux and Gelper 2013), or of one more than the free columns."""
    free = jnp.sum(
        unpenalized(sample, fit_thresholds(sample, null_fits(sample, 1).coef)), dtype=jnp.float32
    )
    rows = jnp.sum(sample.share > 0, dtype=jnp.float32)
    return jnp.minimum(jnp.maximum(free + 1, 3) / rows, sample.fraction)


def elemental(sample: Sample, seed: Seed, count: int) -> Ranking:
    """The starts of the papers."""
    return Ranking(
        _draws(sample, seed, count)[0], jnp.full((count, 1), _elemental_fraction(sample))
    )


def varied(sample: Sample, seed: Seed, count: int) -> Ranking:
    """Each `_Kind` in turn, from a random one on."""
    draws, (x_part, y_part, noise, cut) = _draws(sample, seed, count)
    kind = (lax.iota(jnp.uint32, count)[:, None] + (seed >> 8)) % len(_Kind)
    row = lax.argmax(jnp.where(sample.share > 0, draws, 0), 1, jnp.uint32)
    in_y = jnp.abs(sample.y[None] - jnp.where(kind == _Kind.similar_y, sample.y[row][:, None], 0))
    direction = divide(sample.design.rows(row), sample.distance[row][:, None] * sample.columns)
    projected = jnp.abs(sample.design.times(direction)) + x_part * sample.distance[None]
    in_x = jnp.where(kind == _Kind.projected, projected, sample.distance)
    sizes = jnp.where(kind == _Kind.similar_y, in_y, in_x + y_part * y_part * in_y)
    at_random = (kind == _Kind.elemental) | (kind == _Kind.large)
    fraction = jnp.where(
        kind == _Kind.large, 1 - 0.9 * cut, sample.fraction * (1 - 0.6 * cut * cut)
    )
    return Ranking(
        jnp.where(at_random, draws, sizes * (1 + noise * draws)),
        jnp.maximum(jnp.where(kind == _Kind.elemental, 0, fraction), _elemental_fraction(sample)),
    )


def nearby(
    sample: Sample, seed: Seed, fits: Population, residual: FitRows, part: FitRows
) -> Ranking:
    """The rows by about what they would cost after a refit, with noise. `part` marks the fitted.

    With k variables on h rows a fitted residual is too small by 1 − k/h, which is what holds
    concentration steps in place. A row that is not fitted costs the less, the more leverage it has,
    and next to nothing if it alone has some dummy. Half of the fits allow for that.
    """
    draws, (power, heat, coin, _) = _draws(sample, seed, len(part))
    active, inside = (
        (fits.coef != 0) | unpenalized(sample, fit_thresholds(sample, fits.coef)),
        part > 0,
    )
    mass, rows = part * sample.share[None] / sample.fraction, each_sum(inside.astype(part.dtype))
    used = variables_per_row(active, part)
    leverage = sample.squares.times(jnp.where(active, 1 / variances(sample, mass), 0)) / rows
    outer = jnp.where(coin < 0.5, jnp.sqrt((1 + used) / (1 + leverage)), 1)
    inner = jnp.maximum(1 - used, _LEAST_RESIDUAL_SHARE) ** -(0.25 + power)
    sizes = jnp.abs(residual) * jnp.where(inside, inner, outer)
    heat = _HEAT[0] * (_HEAT[1] / _HEAT[0]) ** heat
    sizes = (sizes + heat * each_sum(mass * sizes)) * (draws / (1 - draws)) ** heat
    return Ranking(sizes, jnp.full_like(heat, sample.fraction))
