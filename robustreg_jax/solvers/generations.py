"""The multistart search, by generations: the best fits stay, and the others are replaced.

Each fit starts from a subset of the rows, which is either new or near that of a good fit.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..backend.arrays import Count, Flag, Scalar
from ..backend.control_flow import take, while_loop
from ..linalg.arithmetic import divide, epsilon
from ..linalg.random import Seed, branch, uniform
from ..linalg.sorting import top_indices
from ..linalg.sums import dot
from .population import (
    FitRows,
    PerFit,
    Population,
    Sample,
    each_sum,
    feasible,
    fit_residuals,
    fit_thresholds,
    least_part,
    majorize,
    null_fits,
    objectives,
    on_subsets,
    unpenalized,
    variables_per_row,
    variances,
)
from .population_steps import concentrate_screened

_HEAT = 0.015, 0.3  # The spread of the noise on the log of a size, from a swap or two to a tenth.
_LEAST_RESIDUAL_SHARE = 0.05
_STEPS = 4, 300
"""On one set of rows: for a fit with no variables, and for one that interpolates. In between they
follow the condition number, to a power that was found by trial."""
_POWER = 0.8
_PHASES = 2  # On the subset that a fit was given, and then on the loss itself.
_OPENING = 2  # In these first generations, all fits but the best are new.
_DUPLICATE = 0.015  # A fit that shares all but this part of the rows with a better one repeats it.
_GAIN = 1e-3  # A generation that lowers the best objective by less counts as idle.

_CROWDED = 0.3  # With more variables for each fitted row, one search often misses the lowest basin.
_MOST_SEARCHES, _CONFIRMATIONS = 10, 2
_SAME = 0.01  # Objectives this close are taken for one minimum.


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


def random_draws(sample: Sample, seed: Seed, count: int) -> tuple[FitRows, list[PerFit]]:
    """Uniform numbers: one for each fit and row, and four more for each fit."""
    seeds = branch(seed, lax.iota(jnp.uint32, count))[:, None]
    return uniform(branch(seeds, sample.seeds)), [uniform(branch(seeds, k)) for k in range(4)]


def elemental_fraction(sample: Sample) -> Float[Array, ""]:
    """That of three rows (Alfons, Croux and Gelper 2013), or of one more than the free columns."""
    free = jnp.sum(
        unpenalized(sample, fit_thresholds(sample, null_fits(sample, 1).coef)), dtype=jnp.float32
    )
    rows = jnp.sum(sample.share > 0, dtype=jnp.float32)
    return jnp.minimum(jnp.maximum(free + 1, 3) / rows, sample.fraction)


def varied(sample: Sample, seed: Seed, count: int) -> Ranking:
    """Each `_Kind` in turn, from a random one on."""
    draws, (x_part, y_part, noise, cut) = random_draws(sample, seed, count)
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
        jnp.maximum(jnp.where(kind == _Kind.elemental, 0, fraction), elemental_fraction(sample)),
    )


def nearby(
    sample: Sample, seed: Seed, fits: Population, residual: FitRows, part: FitRows
) -> Ranking:
    """The rows by about what they would cost after a refit, with noise. `part` marks the fitted.

    With k variables on h rows a fitted residual is too small by 1 − k/h, which is what holds
    concentration steps in place. A row that is not fitted costs the less, the more leverage it has,
    and next to nothing if it alone has some dummy. Half of the fits allow for that.
    """
    draws, (power, heat, coin, _) = random_draws(sample, seed, len(part))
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


class Ranked(NamedTuple):
    """Fits from the best down, with duplicates last and at an infinite objective."""

    fits: Population
    objective: Float[Array, " m"]


class SearchBudget(NamedTuple):
    """How long to search."""

    size: int
    generations: int
    patience: Count
    """The idle generations after which it stops."""
    new: int
    """How many fits of a later generation are new."""


class _Generation(NamedTuple):
    ranked: Ranked
    part: FitRows
    """The rows that each fit suits best."""
    generation: Count
    idle: Count
    record: Scalar


def _rank(sample: Sample, fits: Population, values: Array, part: FitRows) -> tuple[Ranked, FitRows]:
    """Order fits by these objectives. `part` marks their rows, and is reordered too."""
    inside, lane = (part > 0).astype(part.dtype), lax.iota(jnp.uint32, len(part))
    shared = dot(inside * sample.share[None], inside.T)
    own, other = values[:, None], values[None]
    better = (other < own) | ((other == own) & (lane[None] < lane[:, None]))
    duplicate = jnp.any(better & (jnp.diagonal(shared)[:, None] - shared < _DUPLICATE), axis=1)
    values = jnp.where(duplicate, jnp.inf, values)
    order = top_indices(-values, len(values))
    return take((Ranked(fits, values), part), order)


def _generation(
    sample: Sample, seed: Seed, state: _Generation, renewed: int, given: Flag, live: Flag
) -> _Generation:
    """The best quarter goes on, some are new, and the rest vary one of that quarter."""
    size, seed = len(state.part), branch(seed, state.generation)
    lane, elite = lax.iota(jnp.uint32, size), max(size // 4, 1)
    stays = jnp.where(state.generation == 0, given & (lane == 0), lane < elite)
    new = (~stays & ((state.generation < _OPENING) | (lane >= size - renewed)))[:, None]
    parent = jnp.where(stays, lane, (elite * uniform(branch(seed, lane)) ** 2).astype(jnp.uint32))
    fits = jax.tree.map(lambda leaf: jnp.where(new, 0, leaf[parent]), state.ranked.fits)
    fits = feasible(sample, fits)
    residual = fit_residuals(sample, fits)
    own = Ranking(jnp.abs(residual), sample.fraction)
    ranking = jax.tree.map(
        lambda own, varied, nearby: jnp.where(stays[:, None], own, jnp.where(new, varied, nearby)),
        own,
        varied(sample, branch(seed, size), size),
        nearby(sample, branch(seed, size + 1), fits, residual, state.part[parent]),
    )
    parabolas = on_subsets(sample, least_part(sample, *ranking), residual)
    if not sample.trimmed:  # A subset would undo what the loss itself has gained.
        own = majorize(sample, residual).parabolas
        parabolas = jax.tree.map(lambda a, b: jnp.where(stays[:, None], a, b), own, parabolas)
    used = variables_per_row(state.ranked.fits.coef[:1] != 0, state.part[:1])[0, 0]
    steps = jnp.minimum(_STEPS[0] / jnp.maximum(1 - used, 0) ** _POWER, _STEPS[1])
    steps = jnp.round(steps).astype(jnp.int32)
    fits, majorization = concentrate_screened(sample, fits, parabolas, _PHASES, steps, live)
    ranked, part = _rank(
        sample, fits, objectives(sample, fits, majorization.loss), majorization.part
    )
    gains = ranked.objective[0] < (1 - _GAIN) * state.record
    idle, record = (
        jnp.where(gains, 0, state.idle + 1),
        jnp.where(gains, ranked.objective[0], state.record),
    )
    return _Generation(ranked, part, state.generation + 1, idle, record)


def search_starts(
    sample: Sample, seed: Seed, plan: SearchBudget, first: Population, given: Flag, live: Flag
) -> Ranked:
    """The last generation. If it is `given`, the one fit in `first` takes part from the start."""
    fits = jax.tree.map(lambda own, none: own + none, first, null_fits(sample, plan.size))
    never, zero = jnp.full(plan.size, jnp.inf, jnp.float32), jnp.int32(0)
    part = jnp.ones((plan.size, sample.y.size), jnp.float32)
    return while_loop(
        lambda state: live & (state.generation < plan.generations) & (state.idle < plan.patience),
        lambda state: _generation(sample, seed, state, plan.new, given, live),
        _Generation(Ranked(fits, never), part, zero, zero, never[0]),
    ).ranked


class _Repeats(NamedTuple):
    best: Ranked
    searches: Count
    confirmations: Count
    running: Flag


def repeated_search(
    sample: Sample, search: Callable[[Count, Flag], Ranked], count: int, repeat: Flag
) -> Ranked:
    """The `count` best fits of independent searches, which `search` runs by their number.

    A fit with many variables suits almost any rows, so a population soon settles on the
    descendants of one. Then the search is repeated until its lowest end has been confirmed.
    """

    def once_more(state: _Repeats) -> _Repeats:
        new = take(search(state.searches, state.running), slice(count))
        noise = epsilon(new.objective)  # Exact fits differ only by rounding.
        ratio = (new.objective[0] + noise) / (state.best.objective[0] + noise)
        confirmations = jnp.where(
            ratio < 1 - _SAME, 0, state.confirmations + (ratio < 1 + _SAME).astype(jnp.int32)
        )
        both = jax.tree.map(lambda *own: jnp.concatenate(own), state.best, new)
        part = least_part(sample, jnp.abs(fit_residuals(sample, both.fits)), sample.fraction)
        best = take(_rank(sample, both.fits, both.objective, part)[0], slice(count))
        rows = sample.fraction * jnp.sum(sample.share > 0, dtype=jnp.float32)
        crowded = jnp.sum(best.fits.coef[0] != 0, dtype=jnp.float32) > _CROWDED * rows
        doubtful = (confirmations < _CONFIRMATIONS) & (state.searches + 1 < _MOST_SEARCHES)
        return _Repeats(best, state.searches + 1, confirmations, repeat & crowded & doubtful)

    none, zero = (
        Ranked(null_fits(sample, count), jnp.full(count, jnp.inf, jnp.float32)),
        jnp.int32(0),
    )
    start = _Repeats(none, zero, zero, jnp.bool_(True))
    return while_loop(lambda state: state.running, once_more, start).best
