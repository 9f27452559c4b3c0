"""The multistart search, by generations: the best fits stay, and the others are replaced.

Each fit starts from a subset of the rows, which is either new or near that of a good fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...backend.control_flow import take, while_loop
from ...backend.types import Count, Flag, Scalar
from ...linalg.arithmetic import epsilon
from ...linalg.random import Seed, branch, uniform
from ...linalg.sorting import top_indices
from ...linalg.sums import dot
from .population import (
    FitRows,
    Population,
    feasible,
    fit_residuals,
    least_part,
    majorize,
    null_fits,
    objectives,
    on_subsets,
    variables_per_row,
)
from .sample import Sample
from .steps import concentrate_screened
from .subsets import Ranking, nearby, varied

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
