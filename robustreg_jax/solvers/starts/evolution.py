"""Search by generations: the best fits stay, and the others make way for variations of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...linalg.devices import while_loop
from ...linalg.products import dot
from ...linalg.random import Seed, branch, uniform
from ...linalg.types import Count, Flag, Scalar
from . import subsets
from .population import (
    EachRows,
    Population,
    empty,
    least_part,
    majorize,
    objectives,
    on_subsets,
    residuals,
    variables_per_row,
)
from .sample import Sample
from .screening import concentrate_screened

_STEPS = 4, 60
"""On one set of rows: for a fit with no variables, and for one that interpolates. In between they
follow the condition number, to a power that was found by trial."""
_POWER = 0.8
_PHASES = 2  # On the subset that a fit was given, and then on the loss itself.
_OPENING = 2  # In these first generations, all fits but the best are new.
_NICHE = 0.015  # A fit that shares all but this part of the rows with a better one is its twin.
_GAIN = 1e-3  # A generation that lowers the best objective by less counts as idle.


class Ranked(NamedTuple):
    """Fits from the best down, with twins last and at an infinite objective."""

    fits: Population
    objective: Float[Array, " m"]


class Plan(NamedTuple):
    """How long to search."""

    size: int
    generations: int
    patience: Count
    """The idle generations after which it stops."""


class _State(NamedTuple):
    ranked: Ranked
    part: EachRows
    """The rows that each fit suits best."""
    generation: Count
    idle: Count
    record: Scalar


def _rank(
    sample: Sample, fits: Population, values: Array, part: EachRows
) -> tuple[Ranked, EachRows]:
    """Order fits by these objectives. `part` marks their rows, and is reordered too."""
    inside, lane = (part > 0).astype(part.dtype), lax.iota(jnp.uint32, len(part))
    shared = dot(inside * sample.share[None], inside.T)
    own, other = values[:, None], values[None]
    better = (other < own) | ((other == own) & (lane[None] < lane[:, None]))
    twin = jnp.any(better & (jnp.diagonal(shared)[:, None] - shared < _NICHE), axis=1)
    values = jnp.where(twin, jnp.inf, values)
    order = lax.top_k(-values, len(values))[1].astype(jnp.uint32)
    return jax.tree.map(lambda leaf: leaf[order], (Ranked(fits, values), part))


def _generation(sample: Sample, seed: Seed, state: _State, given: Flag, live: Flag) -> _State:
    """The best quarter goes on, an eighth is new, and the rest vary one of that quarter."""
    size, seed = len(state.part), branch(seed, state.generation)
    lane, elite = lax.iota(jnp.uint32, size), max(size // 4, 1)
    stays = jnp.where(state.generation == 0, given & (lane == 0), lane < elite)
    new = (~stays & ((state.generation < _OPENING) | (lane >= size - size // 8)))[:, None]
    parent = jnp.where(stays, lane, (elite * uniform(branch(seed, lane)) ** 2).astype(jnp.uint32))
    fits = jax.tree.map(lambda leaf: jnp.where(new, 0, leaf[parent]), state.ranked.fits)
    residual = residuals(sample, fits)
    own = subsets.Ranking(jnp.abs(residual), sample.fraction)
    ranking = jax.tree.map(
        lambda own, varied, nearby: jnp.where(stays[:, None], own, jnp.where(new, varied, nearby)),
        own,
        subsets.varied(sample, branch(seed, size), size),
        subsets.nearby(sample, branch(seed, size + 1), fits, residual, state.part[parent]),
    )
    parabolas = on_subsets(sample, least_part(sample, *ranking), residual)
    if not sample.trimmed:  # A subset would undo what the loss itself has gained.
        own = majorize(sample, residual).parabolas
        parabolas = jax.tree.map(lambda a, b: jnp.where(stays[:, None], a, b), own, parabolas)
    used = variables_per_row(state.ranked.fits.coef[:1] != 0, state.part[:1])[0, 0]
    steps = jnp.minimum(_STEPS[0] / jnp.maximum(1 - used, 0) ** _POWER, _STEPS[1])
    steps = jnp.round(steps).astype(jnp.int32)
    fits, touching = concentrate_screened(sample, fits, parabolas, _PHASES, steps, live)
    ranked, part = _rank(sample, fits, objectives(sample, fits, touching.loss), touching.part)
    gains = ranked.objective[0] < (1 - _GAIN) * state.record
    idle, record = (
        jnp.where(gains, 0, state.idle + 1),
        jnp.where(gains, ranked.objective[0], state.record),
    )
    return _State(ranked, part, state.generation + 1, idle, record)


def evolve(
    sample: Sample, seed: Seed, plan: Plan, first: Population, given: Flag, live: Flag
) -> Ranked:
    """The last generation. If it is `given`, the one fit in `first` takes part from the start."""
    fits = jax.tree.map(lambda own, none: own + none, first, empty(sample, plan.size))
    never, zero = jnp.full(plan.size, jnp.inf, jnp.float32), jnp.int32(0)
    part = jnp.ones((plan.size, sample.y.size), jnp.float32)
    return while_loop(
        lambda state: live & (state.generation < plan.generations) & (state.idle < plan.patience),
        lambda state: _generation(sample, seed, state, given, live),
        _State(Ranked(fits, never), part, zero, zero, never[0]),
    ).ranked
