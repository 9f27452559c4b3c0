"""The search of `MultiStart`, by generations: the best fits stay, and the others are replaced.

Each fit starts from a subset of the rows, which is either new or near that of a good fit. A subset
is given as a size for each row and the fraction of the rows to take, from the least size up.
"""

import enum
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.arrays import Count, Flag, Scalar
from ..backend.control_flow import take, while_loop
from ..linalg.arithmetic import divide, epsilon
from ..linalg.random import Seed, branch, uniform
from ..linalg.sorting import top_indices
from ..linalg.sums import dot
from ..problem.linear import Standing
from .population import FitRows, PerFit, Population, PopulationDescent, Sample, each_sum


class _Kind(enum.IntEnum):
    """A new subset is of one of these kinds."""

    elemental = 0
    """It has so few random rows that they are likely to be clean."""
    similar_y = 1
    """It has the rows whose y is nearest that of a random one."""
    central = 2
    """It has the rows nearest the centre, in X and to a random degree in y."""
    projected = 3
    """It is central along the direction of a random row, in which a cluster stands out."""
    large = 4
    """It has random rows, up to all. The optimum may well keep leverage points."""


def random_draws(sample: Sample, seed: Seed, count: int) -> tuple[FitRows, list[PerFit]]:
    """Draw uniform numbers: one for each fit and row, and four more for each fit."""
    seeds = branch(seed, lax.iota(jnp.uint32, count))[:, None]
    return uniform(branch(seeds, sample.seeds)), [uniform(branch(seeds, k)) for k in range(4)]


def elemental_share(sample: Sample) -> Scalar:
    """Return the share of three rows (Alfons et al. 2013), or of one more than the free columns."""
    free = jnp.sum(sample.unpenalized(sample.null_fits(1).coef), dtype=jnp.float32)
    rows = jnp.sum(sample.share > 0, dtype=jnp.float32)
    return jnp.minimum(jnp.maximum(free + 1, 3) / rows, sample.fraction)


def _new_subsets(sample: Sample, seed: Seed, count: int) -> tuple[FitRows, PerFit]:
    """Draw each `_Kind` in turn, from a random one on."""
    draws, (x_part, y_part, noise, cut) = random_draws(sample, seed, count)
    kind = (lax.iota(jnp.uint32, count)[:, None] + (seed >> 8)) % len(_Kind)
    elemental, large = kind == _Kind.elemental, kind == _Kind.large
    row = lax.argmax(jnp.where(sample.share > 0, draws, 0), 1, jnp.uint32)
    in_y = jnp.abs(sample.y[None] - jnp.where(kind == _Kind.similar_y, sample.y[row][:, None], 0))
    direction = divide(sample.design.rows(row), sample.distance[row][:, None] * sample.columns)
    projected = jnp.abs(sample.design.times(direction)) + x_part * sample.distance[None]
    in_x = jnp.where(kind == _Kind.projected, projected, sample.distance)
    sizes = jnp.where(kind == _Kind.similar_y, in_y, in_x + y_part * y_part * in_y)
    fraction = jnp.where(large, 1 - 0.9 * cut, sample.fraction * (1 - 0.6 * cut * cut))
    fraction = jnp.maximum(jnp.where(elemental, 0, fraction), elemental_share(sample))
    # A row is drawn by its weight, or the far rows that a sample favours would be in every subset.
    by_weight = divide(draws, sample.share[None] / jnp.max(sample.share), 1.0)
    return jnp.where(elemental | large, by_weight, sizes * (1 + noise * draws)), fraction


def _variables_per_row(active: Bool[Array, "m p"], part: FitRows) -> PerFit:
    """Return how near each fit is to interpolating its rows, which it does at 1."""
    return each_sum(active.astype(part.dtype)) / each_sum((part > 0).astype(part.dtype))


class Ranked(NamedTuple):
    """These are fits from the best down, with duplicates last and at an infinite objective."""

    fits: Population
    objective: Float[Array, " m"]


class _Generation(NamedTuple):
    ranked: Ranked
    part: FitRows
    """Each fit suits these rows best."""
    number: Count
    idle: Count
    record: Scalar


class _Repeats(NamedTuple):
    best: Ranked
    searches: Count
    confirmations: Count
    running: Flag


class Evolution(NamedTuple):
    """A search has generations of `size` fits, of which `new` are new and a quarter stay."""

    sample: Sample
    size: int
    new: int
    generations: int
    patience: Count | int
    """The search stops after this many idle generations."""
    least_gain: float = 1e-3
    """A generation is idle if it lowers the best objective by less than this part."""
    opening: int = 2
    """In this many first generations, all fits but the best are new."""
    heat: tuple[float, float] = 0.015, 0.3
    """The noise on the log of a size has this range of spreads: a swap to a tenth of the rows."""
    least_residual_share: float = 0.05
    """A fitted residual is taken to be at least this part of what it would be if left out."""
    steps: tuple[int, int] = 4, 300
    """A phase has so many steps for a fit with no variables, and for one that interpolates."""
    steps_power: float = 0.8
    """In between they follow the condition number to this power, which was found by trial."""
    duplicate: float = 0.015
    """A fit that shares all but this part of the rows with a better one repeats it."""
    crowded: float = 0.3
    """With more variables for each fitted row, one search often misses the lowest basin."""
    confirmations: int = 2
    """The search is then repeated until its lowest end was reached so many more times."""
    same_minimum: float = 0.01
    """Objectives that differ by less than this part are taken for one minimum."""
    max_searches: int = 10

    def _nearby_sizes(
        self, seed: Seed, fits: Population, residual: FitRows, part: FitRows
    ) -> FitRows:
        """Size the rows by about what they would cost after a refit, with noise.

        With k variables on the h rows in `part`, a fitted residual is too small by 1 − k/h, which
        is what holds concentration steps in place. A row that is not fitted costs the less, the
        more leverage it has, and next to nothing if it alone has some dummy. Half of the fits allow
        for that.
        """
        sample, inside, (least, most) = self.sample, part > 0, self.heat
        draws, (power, heat, coin, _) = random_draws(sample, seed, len(part))
        active = (fits.coef != 0) | sample.unpenalized(fits.coef)
        mass, used = part * sample.share[None] / sample.fraction, _variables_per_row(active, part)
        leverage = sample.squares.times(jnp.where(active, 1 / sample.variances(mass), 0))
        leverage /= each_sum(inside.astype(part.dtype))
        outer = jnp.where(coin < 0.5, jnp.sqrt((1 + used) / (1 + leverage)), 1)
        inner = jnp.maximum(1 - used, self.least_residual_share) ** -(0.25 + power)
        sizes = jnp.abs(residual) * jnp.where(inside, inner, outer)
        heat = least * (most / least) ** heat
        return (sizes + heat * each_sum(mass * sizes)) * (draws / (1 - draws)) ** heat

    def _ranked(self, unordered: Ranked, part: FitRows) -> tuple[Ranked, FitRows]:
        """Order the fits by their objectives. `part` marks their rows, and is reordered too."""
        (fits, values), lane = unordered, lax.iota(jnp.uint32, len(part))
        inside = (part > 0).astype(part.dtype)
        shared = dot(inside * self.sample.share[None], inside.T)
        earlier_twin = (values[None] == values[:, None]) & (lane[None] < lane[:, None])
        better = (values[None] < values[:, None]) | earlier_twin
        same_rows = jnp.diagonal(shared)[:, None] - shared < self.duplicate
        values = jnp.where(jnp.any(better & same_rows, axis=1), jnp.inf, values)
        return take((Ranked(fits, values), part), top_indices(-values, len(values)))

    def _next(self, seed: Seed, given: Flag, live: Flag, state: _Generation) -> _Generation:
        """Keep the best quarter, add new fits, and let the rest vary one of that quarter."""
        sample, size, last = self.sample, self.size, state.ranked.fits
        seed, (fewest, most) = branch(seed, state.number), self.steps
        lane, elite = lax.iota(jnp.uint32, size), max(size // 4, 1)
        stays = jnp.where(state.number == 0, given & (lane == 0), lane < elite)
        drawn = (elite * uniform(branch(seed, lane)) ** 2).astype(jnp.uint32)
        parent = jnp.where(stays, lane, drawn)
        new = (~stays & ((state.number < self.opening) | (lane >= size - self.new)))[:, None]
        fits = sample.feasible(jax.tree.map(lambda leaf: jnp.where(new, 0, leaf[parent]), last))
        residual, stays = sample.residuals(fits), stays[:, None]
        sizes, fraction = _new_subsets(sample, branch(seed, size), size)
        nearby = self._nearby_sizes(branch(seed, size + 1), fits, residual, state.part[parent])
        sizes = jnp.where(stays, jnp.abs(residual), jnp.where(new, sizes, nearby))
        part = sample.least_part(sizes, jnp.where(new, fraction, sample.fraction))
        first = sample.on_subsets(part, residual)
        if not sample.trimmed:  # A subset would undo what the loss itself has gained.
            of_loss = sample.majorize(residual).parabolas
            first = jax.tree.map(partial(jnp.where, stays), of_loss, first)
        used = _variables_per_row(last.coef[:1] != 0, state.part[:1])[0, 0]
        steps = jnp.minimum(fewest / jnp.maximum(1 - used, 0) ** self.steps_power, most)
        # One phase fits the subset that a fit was given, and the second the loss itself.
        descent = PopulationDescent(sample, 2, jnp.round(steps).astype(jnp.int32), live)
        fits, (loss, _, part) = descent.on_few_columns(fits, first)
        ranked, part = self._ranked(Ranked(fits, sample.objectives(fits, loss)), part)
        best = ranked.objective[0]
        gains = Standing(best).beats(Standing(state.record), self.least_gain * state.record)
        idle, record = jnp.where(gains, 0, state.idle + 1), jnp.where(gains, best, state.record)
        return _Generation(ranked, part, state.number + 1, idle, record)

    def search(self, seed: Seed, first: Population, given: Flag, live: Flag) -> Ranked:
        """Return the last generation. If it is `given`, the one fit in `first` takes part."""
        fits = jax.tree.map(jnp.add, first, self.sample.null_fits(self.size))
        none, zero = jnp.full(self.size, jnp.nan, jnp.float32), jnp.int32(0)
        part = jnp.ones((self.size, self.sample.y.size), jnp.float32)
        return while_loop(
            lambda state: live & (state.number < self.generations) & (state.idle < self.patience),
            partial(self._next, seed, given, live),
            _Generation(Ranked(fits, jnp.full_like(none, jnp.inf)), part, zero, zero, none[0]),
        ).ranked

    def repeated(self, search: Callable[[Count, Flag], Ranked], count: int, repeat: Flag) -> Ranked:
        """Return the `count` best fits of independent searches, which `search` runs by number.

        A fit with many variables suits almost any rows, so a population soon settles on the
        descendants of one. Then the search is repeated until its lowest end has been confirmed.
        """
        sample, rows = self.sample, jnp.sum(self.sample.share > 0, dtype=jnp.float32)

        def once_more(state: _Repeats) -> _Repeats:
            new = take(search(state.searches, state.running), slice(count))
            searches = state.searches + 1
            noise = epsilon(new.objective)  # Exact fits differ only by rounding.
            ratio = (new.objective[0] + noise) / (state.best.objective[0] + noise)
            confirmed = state.confirmations + (ratio < 1 + self.same_minimum).astype(jnp.int32)
            confirmed = jnp.where(ratio < 1 - self.same_minimum, 0, confirmed)
            both = jax.tree.map(lambda *parts: jnp.concatenate(parts), state.best, new)
            part = sample.least_part(jnp.abs(sample.residuals(both.fits)), sample.fraction)
            best = take(self._ranked(both, part)[0], slice(count))
            variables = jnp.sum(best.fits.coef[0] != 0, dtype=jnp.float32)
            crowded = variables > self.crowded * sample.fraction * rows
            doubtful = (confirmed < self.confirmations) & (searches < self.max_searches)
            return _Repeats(best, searches, confirmed, repeat & crowded & doubtful)

        none = Ranked(sample.null_fits(count), jnp.full(count, jnp.inf, jnp.float32))
        start = _Repeats(none, jnp.int32(0), jnp.int32(0), jnp.bool_(True))
        return while_loop(lambda state: state.running, once_more, start).best
