"""Learn from a sample what good rows look like, judge every row by that, and give the reasons.

The line may have no column for a level, as there are too many, or as the sample has none of its
rows. Or the line may rest on a few rows of a noisy level. Most of the level then seems to stand
apart, though the fit itself could follow it.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int8

from ...backend.arrays import CoefMask, Count, Matrix, Rows, Scalar, Vector
from ...backend.control_flow import when, while_loop
from ...data.design import Design
from ...linalg.arithmetic import divide, epsilon
from ...linalg.iterative import conjugate_gradients
from ...linalg.sums import dot
from ...losses import LEAST_SCALE
from ...results.migrations import Reason
from ..diagnosis import has_two_values
from ..standardize import Copies
from .columns import Basis, Candidates, Reach, Sample, choose_basis, column_reach, draw_sample
from .lines import Line, Majority, SecondLine, find_majority, find_second_line
from .noise import NoiseEnvelope, Verdict, estimate_noise
from .thresholds import COMMON, CUTOFF, GAP_ROWS, NORMAL_REACH, ROWS_PER_COLUMN, lie_apart

_STEPS, _TOLERANCE = 20, 1e-3  # One factor takes three steps.


class Model(NamedTuple):
    """All that it takes to judge any row."""

    reach: Reach
    most_excess: Scalar
    """A row is wild if its `Reach.excess` is greater than this."""
    tame: Rows
    """The weights of the sample's rows that are not wild."""
    basis: Basis
    noise: NoiseEnvelope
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


def in_lost_level(
    X: Design,
    present: Bool[Array, " n"],
    aside: Bool[Array, " n"],
    has_leverage: Bool[Array, " n"],
    basis: Basis,
) -> Bool[Array, " n"]:
    """Find the rows whose being set aside is mostly explained by levels that are not judged.

    A level is the rows off the median in a column that is mostly at its median. Regressing on
    all levels at once also finds a reference level, which has no column.
    """
    weights = present.astype(basis.whitening.dtype)
    levels = X.mapped(lambda x: (x != 0).astype(weights.dtype))
    n, counts = jnp.sum(weights), levels.correlate(weights)
    is_level = (counts > 0) & (2 * counts <= n)
    in_basis = jnp.zeros(counts.shape, bool).at[basis.positions].max(basis.used)
    left = levels.correlate(jnp.where(aside, 0, weights))
    is_thin = is_level & in_basis & (left < GAP_ROWS) & (2 * left < counts)
    judged = is_level & in_basis & ~is_thin

    def fitted(coef: Vector) -> Rows:
        return coef[0] + levels.times(coef[1:])

    def correlated(rows: Rows) -> Vector:
        return jnp.append(dot(weights, rows), levels.correlate(weights * rows))

    def share_aside(columns: CoefMask) -> Rows:
        inverse = jnp.append(1 / n, jnp.where(columns, divide(1.0, counts), 0))
        coef, *_ = conjugate_gradients(
            lambda coef: correlated(fitted(coef)),
            correlated(aside.astype(n.dtype)),
            lambda gradient: inverse * gradient,
            rtol=_TOLERANCE,
            max_steps=_STEPS,
        )
        return fitted(coef)

    def explained() -> Bool[Array, " n"]:
        by_all, by_judged = lax.map(share_aside, jnp.stack([is_level, judged]))
        # A level is no excuse for a bad leverage point, unless it is what gives the leverage.
        excusable = ~has_leverage | (levels.times(is_thin.astype(n.dtype)) > 1 / 2)
        return excusable & (by_all > 1 / 2) & (by_judged <= 1 / 2)

    return when(jnp.any(is_level & ~judged) & jnp.any(aside), explained, jnp.zeros_like(aside))


class Purpose(enum.Enum):
    """What is to be fitted, which decides what a row may be set aside for."""

    centre = enum.auto()
    """A typical y. Any row that stands apart goes."""
    quantile = enum.auto()
    """The tails of y are what is fitted, so only rows that also stand apart in X go."""
    subgroups = enum.auto()
    """Likewise, and rows that stand apart together stay, as they are a subgroup."""
    labels = enum.auto()
    """Only leverage points go, if they lie on the wrong side or cannot be checked."""


class Response(NamedTuple):
    """y as the screen sees it: a number that is about linear in X, with a spread of 1."""

    y: Rows
    least_error: Rows
    """A standard deviation that each row is known to have, as a small count has."""
    purpose: Purpose


def _apart_in_x(
    verdict: Verdict, z: Rows, wild: Bool[Array, " n"], whitened: Matrix, weights: Rows
) -> tuple[Bool[Array, " n"], Bool[Array, " n"]]:
    """Of the rows that stand apart, those for which y alone is not the reason.

    The first are leverage points that are wild, or lie further off than any other row does. The
    second are a group behind a gap, whose rows have leverage together even if none has it alone.
    """
    others = jnp.where((weights > 0) & ~verdict.has_leverage, z, 0)
    alone = verdict.has_leverage & (wild | (z < jnp.min(others)) | (z > jnp.max(others)))
    kept = jnp.where(verdict.stands_apart | wild, 0, weights)
    group = jnp.where(verdict.behind_gap & ~wild, weights, 0)
    displaced, shift = lie_apart(whitened, kept, group)
    along = dot(whitened, shift)
    past_midway = along - jnp.sum(kept * along) / jnp.sum(kept) > jnp.sum(shift**2) / 2
    return verdict.stands_apart & alone, displaced & (group > 0) & past_midway


def _spared_by_value(response: Response, weights: Rows, aside: Bool[Array, " n"]) -> Array:
    """A y of two values loses no row. As labels, a class loses none if that would be common."""
    if response.purpose != Purpose.labels:
        return has_two_values(response.y, weights)
    positive, margin = response.y > 0, weights * (COMMON - aside.astype(weights.dtype))
    positives_lost = jnp.sum(jnp.where(positive, margin, 0)) < 0
    negatives_lost = jnp.sum(jnp.where(positive, 0, margin)) < 0
    return jnp.where(positive, positives_lost, negatives_lost)


def screen_rows(X: Design, response: Response, weights: Rows, copies: Copies) -> Int8[Array, " n"]:
    """Return a `Reason` for each row. The columns have a median of 0 and a robust spread of 1."""
    y = jnp.clip(response.y, -1 / epsilon(weights), 1 / epsilon(weights))
    sample, numbers = draw_sample(X, y, weights, copies)
    reach, most_excess, tame, basis, noise, second, trust = learn(sample)

    excess, weights = reach.excess(X), weights / copies.weight
    wild = excess > most_excess
    held_out = jnp.zeros_like(y).at[numbers].set(trust * sample.held_out)[copies.number]
    whitened = basis.whitened(X)
    prediction = noise.line.predict(whitened, y, held_out)
    z = noise.standardized(basis.columns(X), prediction)
    verdict, on_second = noise.judge(z, prediction, wild), second.holds(whitened, y, prediction)
    apart = verdict.stands_apart | (on_second & second.side_by_side)
    apart &= jnp.abs(prediction.residual) > CUTOFF * response.least_error
    # The prediction of a wild row can be so uncertain that any y would agree with it. A column that
    # the line lacks adds to that, as its slope is known to be zero only to within 1/√n.
    error = noise.scale * jnp.sqrt(prediction.variance + excess / jnp.sum(tame))
    wild_is_rare = jnp.sum(tame) > (1 - COMMON) * jnp.sum(sample.weights)
    unchecked = wild & wild_is_rare & (error > NORMAL_REACH * jnp.maximum(jnp.abs(y), 1))

    if response.purpose == Purpose.labels:  # The line predicts more than the other label.
        apart = verdict.has_leverage & wild_is_rare & (y * prediction.fitted < -1)
    elif response.purpose != Purpose.centre:
        alone, together = _apart_in_x(verdict, z, wild, whitened, weights)
        apart = alone | (together & (response.purpose == Purpose.quantile))
    aside = (weights > 0) & (apart | unchecked)
    aside &= wild | ~in_lost_level(X, weights > 0, aside, verdict.has_leverage, basis)
    aside &= ~_spared_by_value(response, weights, aside)

    # Rows on a second line are called so if they are many. Half may lie close to both lines.
    # A cluster far out in X fits some line too, but is better called bad leverage.
    on_second &= aside & apart & (second.side_by_side | ~verdict.has_leverage)
    second_is_large = jnp.sum(jnp.where(on_second, weights, 0)) > COMMON / 2 * jnp.sum(weights)
    cases = {
        Reason.kept: ~aside,
        Reason.unchecked: ~apart,
        Reason.second_line: on_second & second_is_large,
        Reason.bad_leverage: verdict.has_leverage | (response.purpose != Purpose.centre),
    }
    reasons = jnp.full(y.shape, Reason.far_y.value, jnp.int8)
    for reason, holds in reversed(cases.items()):
        reasons = jnp.where(holds, reason.value, reasons)
    return reasons
