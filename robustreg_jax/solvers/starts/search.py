"""The multistart search, by generations: the best fits stay, and the others are replaced.

Each fit starts from a subset of the rows, which is either new or near that of a good fit.
"""

import enum
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...backend.control_flow import take, while_loop
from ...backend.sharding import varying
from ...backend.types import CoefMask, Count, Flag, Scalar
from ...core.problem import Problem, Start
from ...linalg.arithmetic import divide
from ...linalg.quantiles import MAD_TO_SIGMA
from ...linalg.random import Seed, branch, uniform
from ...linalg.sorting import top_indices
from ...linalg.sums import dot
from ...losses import Trimmed
from ...losses.trimmed import normal_part
from ...penalties import MCP
from .population import (
    FitRows,
    PerFit,
    Population,
    as_starts,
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
from .sample import Sample, take_sample
from .steps import concentrate_screened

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
_MOST_SEARCHES, _CONFIRMATIONS = 8, 2
_SAME = 0.01  # Objectives this close are taken for one minimum.

_KEEPS = 0.75, 0.75, 0.5
_FINALISTS = 2
_PILOT_SIZE, _GENERATIONS, _PILOT_PATIENCE = 16, 8, 2
_KNOT = 1.5  # MCP's a. The lasso's bias would make it pay to bend towards a cluster of outliers.
_FIRST_SCALE = 0.5  # Of the spread of y.
PILOT_COUNT = len(_KEEPS) * _FINALISTS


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
    sample: Sample, search: Callable[[Count], Ranked], count: int, repeat: Flag
) -> Ranked:
    """The `count` best fits of independent searches, which `search` runs by their number.

    A fit that nearly interpolates suits almost any rows, so a population soon settles on the
    descendants of one. Then the search is repeated until its lowest end has been confirmed.
    """

    def once_more(state: _Repeats) -> _Repeats:
        new = take(search(state.searches), slice(count))
        ratio = new.objective[0] / state.best.objective[0]
        confirmations = jnp.where(
            ratio < 1 - _SAME, 0, state.confirmations + (ratio < 1 + _SAME).astype(jnp.int32)
        )
        both = jax.tree.map(lambda *own: jnp.concatenate(own), state.best, new)
        best = take(both, top_indices(-both.objective, count))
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


def trimmed_starts(
    problem: Problem, sparse: CoefMask, seed: Seed, live: Flag
) -> tuple[Start, Flag]:
    """Starts that withstand bad leverage points, for a loss whose own scale is not known yet.

    They are `PILOT_COUNT` trimmed fits, with flags for those that differ from the earlier ones. The
    `sparse` columns get MCP at the λ that the noise alone would reach, which each search takes from
    the residuals of the one before.
    """
    dtype, p = problem.y.dtype, problem.width
    one = jnp.ones((), dtype)
    sample = take_sample(replace(problem, loss=Trimmed(_KEEPS[0] * one)), branch(seed, 0))
    # The search keeps the columns' units only for the penalty, which is to be blind to them.
    unitless = sample._replace(x_scale=jnp.full(p, 1 / MAD_TO_SIGMA, dtype))
    rows = jnp.sum(problem.weights)
    plan = SearchBudget(_PILOT_SIZE, _GENERATIONS, jnp.int32(_PILOT_PATIENCE), _PILOT_SIZE // 8)

    def search(last: tuple[Population, Scalar], stage: tuple[Scalar, Seed]) -> tuple[tuple, tuple]:
        (first, scale), (keep, number) = last, stage
        lam = (
            scale.astype(dtype)
            * sample.y_scale
            * jnp.sqrt(jnp.log(2 * sample.columns).astype(dtype) / rows)
        )
        own = replace(
            sample.problem,
            penalty=MCP(lam, _KNOT * one, l1_ratio=one, factor=sparse.astype(one.dtype)),
        )
        own = unitless._replace(problem=own, fraction=keep)
        ranked = search_starts(own, branch(seed, number), plan, first, number > 1, live)
        fits, values = take(ranked, slice(_FINALISTS))
        best = take(fits, slice(1))
        scale = jnp.sqrt(2 * majorize(own, fit_residuals(own, best)).loss[0, 0] / normal_part(keep))
        return varying((best, scale)), (fits, jnp.isfinite(values))

    stages = jnp.array(_KEEPS, jnp.float32), lax.iota(jnp.uint32, len(_KEEPS)) + 1
    found = lax.scan(search, varying((null_fits(sample, 1), jnp.float32(_FIRST_SCALE))), stages)[1]
    fits, distinct = jax.tree.map(lambda leaf: leaf.reshape(PILOT_COUNT, *leaf.shape[2:]), found)
    return as_starts(sample, fits, problem.y), distinct
