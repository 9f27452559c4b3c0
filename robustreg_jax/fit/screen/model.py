"""What the screen learns from its sample: the good rows' line, and the noise about it."""

from typing import NamedTuple

import jax.numpy as jnp

from ...backend.control_flow import while_loop
from ...backend.types import Count, Rows, Scalar
from ...linalg.sums import dot
from ...selection.criteria import LEAST_SCALE
from .columns import Basis, Candidates, Reach, choose_basis, column_reach
from .lines import Line
from .majority import Majority, find_majority
from .noise import Noise, estimate_noise
from .sample import Sample
from .thresholds import ROWS_PER_COLUMN
from .two_lines import SecondLine, find_second_line


class Model(NamedTuple):
    """All that it takes to judge any row."""

    reach: Reach
    most_excess: Scalar
    """A row is wild if its `Reach.excess` is greater than this."""
    tame: Rows
    """The weights of the sample's rows that are not wild."""
    basis: Basis
    noise: Noise
    second: SecondLine
    trust: Rows
    """The part of each sampled row that counts in the line of `noise`."""


def _least_scale(sample: Sample) -> Scalar:
    """A floor for the scale, in spreads of y: its step, or up to a half the share that is tied.

    A scale below the step of a discrete y would make outliers of the neighbouring values. A flat
    line fits all rows with one value exactly, which says nothing about the noise.
    """
    y, share = sample.y, sample.weights / jnp.sum(sample.weights)
    step = jnp.min(jnp.where((share > 0) & (y != 0), jnp.abs(y), 1))
    same_y = dot((y[:, None] == y[None]).astype(y.dtype), sample.weights) - sample.held_out
    tied = jnp.max(jnp.where(share > 0, same_y, 0)) / jnp.sum(sample.weights)
    return jnp.maximum(jnp.maximum(step, jnp.minimum(tied, 0.5)), LEAST_SCALE)


class _Search(NamedTuple):
    basis: Basis
    majority: Majority
    searches: Count


def _majority(sample: Sample, candidates: Candidates, tame: Rows, least_scale: Scalar) -> _Search:
    """Outliers blur a selection of columns, so that is repeated on the first majority."""
    wanted = jnp.where(candidates.suffice(tame), 1, jnp.int32(2))

    def search(last: _Search) -> _Search:
        trusted = jnp.where(last.majority.members | (last.searches == 0), tame, 0)
        basis = choose_basis(sample, candidates, trusted, last.searches < wanted)
        coefficients = jnp.sum(basis.used, dtype=tame.dtype) + 1
        majority = find_majority(basis.whitened(sample.X), sample, tame, least_scale, coefficients)
        return _Search(basis, majority, last.searches + 1)

    square = jnp.zeros((candidates.size + 1,) * 2, tame.dtype)
    basis = Basis(square[0, 1:].astype(jnp.uint32), square[0, 1:] > 0, square)
    start = _Search(basis, Majority(Line(square[0], square), square[0, 0], tame > 0), jnp.int32(0))
    return while_loop(lambda state: state.searches < wanted, search, start)


def learn(sample: Sample) -> Model:
    """Find the wild rows, the majority's line, any second line, and the noise."""
    reach, least_scale = column_reach(sample), _least_scale(sample)
    candidates, excess = Candidates.of(sample, reach), reach.excess(sample.X)
    # A row is wild if its wild cells are longer than a whole ordinary row. It would decide any
    # line by itself, so it has no part in one, unless hardly any other rows are left.
    ordinary = candidates.varying_count(sample.y)
    enough_tame = jnp.sum(jnp.where(excess > ordinary, 0, sample.weights)) >= 2 * ROWS_PER_COLUMN
    most_excess = jnp.where(enough_tame, ordinary, jnp.inf)
    tame = jnp.where(excess > most_excess, 0, sample.weights)

    basis, majority, _ = _majority(sample, candidates, tame, least_scale)
    whitened = basis.whitened(sample.X)
    majority, second = find_second_line(whitened, sample, tame, majority, least_scale)
    prediction = majority.line.predict(whitened, sample.y, jnp.zeros_like(tame))
    eligible = (tame > 0) & ~(second.side_by_side & second.holds(whitened, sample.y, prediction))
    noise, trust = estimate_noise(
        basis.columns(sample.X), whitened, sample, eligible, majority, least_scale
    )
    return Model(reach, most_excess, tame, basis, noise, second, trust)
