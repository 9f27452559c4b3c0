"""Learn from a sample what good rows look like, judge every row by that, and give the reasons.

`screened` takes a problem in the units of the data to `_screen_rows`, and returns it with no weight
on the rows that were set aside. A sequence, which has no X to fit a line with, goes to
`_screen_sequence` instead.
"""

import enum
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int8

from ...backend import Compiled, StoredProgram
from ...backend.arrays import (
    CoefMask,
    Coefs,
    Count,
    Matrix,
    Rows,
    Scalar,
    Vector,
    is_traced,
    on_host,
)
from ...backend.control_flow import over_batches, when, while_loop
from ...data.buckets import ample_rows
from ...data.design import Dense, Design
from ...linalg.arithmetic import divide, epsilon, or_one
from ...linalg.hessians import by_row_chunks
from ...linalg.iterative import conjugate_gradients
from ...linalg.quantiles import centre_and_spread, median
from ...linalg.sequences import noise_scale, previous, window_medians
from ...linalg.sorting import argsort, unsort
from ...linalg.sums import dot
from ...losses import DispersedLoss, LogLinkLoss, ResponseFamily
from ...problem.linear import Problem, solver_weights
from ...results.migrations import Reason
from ..standardize import Copies, Scales, copies_in, has_two_values, is_at_mean, scales_of
from .columns import Basis, BasisColumns, Reach, Sample, choose_basis, column_reach, draw_sample
from .lines import (
    Bend,
    Line,
    Majority,
    Prediction,
    SecondLine,
    find_bend,
    find_majority,
    find_second_line,
)
from .noise import NoiseEnvelope, Verdict, estimate_noise
from .thresholds import (
    COMMON,
    CUTOFF,
    GAP_ROWS,
    MOST_BAD,
    NORMAL_REACH,
    ROWS_PER_COLUMN,
    Effort,
    lie_apart,
)

RowMask: TypeAlias = Bool[Array, " n"]
Reasons: TypeAlias = Int8[Array, " n"]
T = TypeVar("T")


class Purpose(enum.Enum):
    """What is to be fitted, which decides what a row may be set aside for."""

    centre = enum.auto()
    """A typical y is fitted, so any row that stands apart goes."""
    quantile = enum.auto()
    """The tails of y are what is fitted, so only rows that also stand apart in X go."""
    subgroups = enum.auto()
    """Only rows that stand apart in X and alone go, as those that do so together are a subgroup."""
    labels = enum.auto()
    """Only leverage points go, if they lie on the wrong side or cannot be checked."""


class Response(NamedTuple):
    """y as the screen sees it: a number that is about linear in X, with a spread of 1."""

    y: Rows
    least_error: Rows
    """A standard deviation that each row is known to have, as a small count has."""
    purpose: Purpose


class _Search(NamedTuple):
    basis: Basis
    majority: Majority
    searches: Count


def _majority(sample: Sample, candidates: BasisColumns, tame: Rows, effort: Effort) -> _Search:
    """Choose the columns and find their line. Outliers blur a selection, so that runs twice."""
    wanted = jnp.where(candidates.all_fit(tame), 1, jnp.int32(2))

    def search(last: _Search) -> _Search:
        trusted = jnp.where(last.majority.members, tame, 0)
        basis = choose_basis(sample, candidates, trusted, last.searches < wanted)
        coefficients = jnp.sum(basis.used, dtype=tame.dtype) + 1
        majority = find_majority(basis.whitened(sample.X), sample, tame, coefficients, effort)
        return _Search(basis, majority, last.searches + 1)

    square = jnp.zeros((candidates.size + 1,) * 2, tame.dtype)
    basis = Basis(square[0, 1:].astype(jnp.uint32), square[0, 1:] > 0, square)
    start = _Search(basis, Majority(Line(square[0], square), square[0, 0], tame > 0), jnp.int32(0))
    return while_loop(lambda state: state.searches < wanted, search, start)


class _Learned(NamedTuple):
    """All that it takes to judge any row."""

    reach: Reach
    most_excess: Scalar
    """A row is wild if its `Reach.excess` is greater than this."""
    tame: Rows
    """The weights of the sample's rows that are not wild."""
    basis: Basis
    second: SecondLine
    bend: Bend
    noise: NoiseEnvelope
    trust: Rows
    """The part of each sampled row that counts in the line of `noise`."""


def _learn(sample: Sample, purpose: Purpose, effort: Effort) -> _Learned:
    """Find the wild rows, the majority's line, any second line or bend, and the noise."""
    reach = column_reach(sample, effort.reach_steps)
    candidates, excess = BasisColumns.of(sample, reach, effort.most_columns), reach.excess(sample.X)
    # A row is wild if its wild cells are longer than a whole ordinary row, whose squared length is
    # the number of columns. It would decide any line by itself, so it has no part in one, unless
    # there are more such rows than can be bad, or hardly any others.
    tame_rows = jnp.sum(jnp.where(excess > candidates.n_varying, 0, sample.weights))
    needed = jnp.maximum((1 - MOST_BAD) * jnp.sum(sample.weights), 2 * ROWS_PER_COLUMN)
    most_excess = jnp.where(tame_rows >= needed, candidates.n_varying, jnp.inf)
    tame = jnp.where(excess > most_excess, 0, sample.weights)

    basis, majority, _ = _majority(sample, candidates, tame, effort)
    columns, whitened = basis.columns(sample.X), basis.whitened(sample.X)
    majority, second = find_second_line(whitened, sample, tame, majority, effort.mixture_turns)
    prediction = majority.line.predict(whitened, sample.y, jnp.zeros_like(tame))
    eligible = (tame > 0) & ~(second.side_by_side & second.holds(whitened, sample.y, prediction))
    bend = find_bend(whitened, sample, tame, majority)
    if purpose == Purpose.labels:  # A parabola through labels turns back to the wrong class.
        bend = bend._replace(direction=jnp.zeros_like(bend.direction))
    bent = bend.added_to(whitened)
    noise, trust = estimate_noise(columns, bent, sample, eligible, majority, effort.noise_turns)
    return _Learned(reach, most_excess, tame, basis, second, bend, noise, trust)


def _share_by_level(
    levels: Design, counts: Coefs, weights: Rows, aside: RowMask, effort: Effort, columns: CoefMask
) -> Rows:
    """Regress the flags on these columns of levels, which have so many rows. Return the fit."""

    def fitted(coef: Vector) -> Rows:
        return coef[0] + levels.times(coef[1:])

    def correlated(rows: Rows) -> Vector:
        return jnp.append(dot(weights, rows), levels.correlate(weights * rows))

    inverse = jnp.append(1 / jnp.sum(weights), jnp.where(columns, divide(1.0, counts), 0))
    coef, *_ = conjugate_gradients(
        lambda coef: correlated(fitted(coef)),
        correlated(aside.astype(weights.dtype)),
        lambda gradient: inverse * gradient,
        rtol=effort.level_tol,
        max_steps=effort.level_steps,
    )
    return fitted(coef)


def _in_lost_level(
    X: Design, weights: Rows, aside: RowMask, has_leverage: RowMask, basis: Basis, effort: Effort
) -> RowMask:
    """Find the rows whose being set aside is mostly explained by levels that are not judged.

    The line may have no column for a level of a factor, as there are too many, or as the sample has
    none of its rows. Or the line may rest on a few rows of a noisy level. Most of the level then
    seems to stand apart, though the fit itself could follow it.

    A level is the rows that are at neither the median nor an imputed mean, in a column that is
    mostly at those. Regressing on all levels at once also finds a reference level, which has no
    column.
    """
    weights = (weights > 0).astype(weights.dtype)
    n, remaining = jnp.sum(weights), jnp.where(aside, 0, weights)
    mean = X.correlate(weights / n)

    def is_member(x: Array, mean: Array) -> Array:
        return ((x != 0) & ~is_at_mean(x, mean)).astype(weights.dtype)

    def members(rows: Rows) -> Coefs:
        return X.column_sums(rows, lambda x, mean: [is_member(x, mean)], mean)[0]

    counts, left = members(weights), members(remaining)
    is_level = (counts > 0) & (2 * counts <= n)
    in_basis = jnp.zeros(counts.shape, bool).at[basis.positions].max(basis.used)
    # The line cannot judge a level of which it has kept only a few rows, and less than half.
    is_thin = is_level & in_basis & (left < GAP_ROWS) & (2 * left < counts)
    judged = is_level & in_basis & ~is_thin

    def explained() -> RowMask:
        levels = X.mapped(is_member, mean)
        share_aside = partial(_share_by_level, levels, counts, weights, aside, effort)
        by_all, by_judged = lax.map(share_aside, jnp.stack([is_level, judged]))
        in_thin_level = levels.times(is_thin.astype(n.dtype)) > 1 / 2
        # Any other level excuses no leverage point, nor a row that the judged levels account for.
        is_excused = in_thin_level | (~has_leverage & (by_judged <= 1 / 2))
        return is_excused & (by_all > 1 / 2)

    return when(jnp.any(is_level & ~judged) & jnp.any(aside), explained, jnp.zeros_like(aside))


def _apart_in_x(
    verdict: Verdict, z: Rows, wild: RowMask, whitened: Matrix, weights: Rows
) -> tuple[RowMask, RowMask]:
    """Of the rows that stand apart, flag two kinds for which y alone is not the reason.

    The first are leverage points that are wild, or lie further off than any other row does. The
    second are a group behind a gap, whose rows have leverage together even if none has it alone.
    """
    others = jnp.where((weights > 0) & ~verdict.has_leverage, z, 0)
    beyond_others = (z < jnp.min(others)) | (z > jnp.max(others))
    alone = verdict.has_leverage & (wild | beyond_others)
    kept = jnp.where(verdict.stands_apart | wild, 0, weights)
    group = jnp.where(verdict.behind_gap & ~wild, weights, 0)
    displaced, shift = lie_apart(whitened, kept, group)
    along = dot(whitened, shift)
    past_midway = along - jnp.sum(kept * along) / jnp.sum(kept) > jnp.sum(shift**2) / 2
    return verdict.stands_apart & alone, displaced & (group > 0) & past_midway


def _spared_by_value(response: Response, weights: Rows, aside: RowMask) -> Array:
    """Flag the rows that stay for their value of y.

    A numeric y of two values loses no row. A class of labels loses none if that would be `COMMON`.
    """
    if response.purpose != Purpose.labels:
        return has_two_values(response.y, weights)
    positive, margin = response.y > 0, weights * (COMMON - aside.astype(weights.dtype))
    positives_lost = jnp.sum(jnp.where(positive, margin, 0)) < 0
    negatives_lost = jnp.sum(jnp.where(positive, 0, margin)) < 0
    return jnp.where(positive, positives_lost, negatives_lost)


def _examined(
    X: Design, y: Rows, held_out: Rows, learned: _Learned
) -> tuple[Prediction, Rows, RowMask]:
    """Predict each row, standardize its residual, and flag it if it lies on the second line."""
    basis, noise, positions = learned.basis, learned.noise, learned.basis.positions
    basis = basis._replace(positions=lax.iota(jnp.uint32, positions.size))

    def examine(columns: Matrix, rows: Any) -> tuple[Prediction, Rows, RowMask]:
        whitened = basis.whitened(Dense(columns))
        prediction = noise.line.predict(learned.bend.added_to(whitened), y[rows], held_out[rows])
        z = noise.standardized(basis.columns(Dense(columns)), prediction)
        return prediction, z, learned.second.holds(whitened, y[rows], prediction)

    if y.size <= ample_rows(positions.size):
        return examine(X.columns(positions), ...)
    # That makes several copies of the columns, so many rows go in chunks.
    if X.sparse:
        X, positions = Dense(X.columns(positions)), basis.positions

    def in_chunks(length: int) -> tuple[Prediction, Rows, RowMask]:
        return over_batches(lambda rows: examine(X.entries(rows, positions), rows), y.size, length)

    return by_row_chunks(in_chunks, y.size, positions.size)


def _screen_rows(X: Design, response: Response, weights: Rows, copies: Copies) -> Reasons:
    """Return a `Reason` for each row. The columns have a median of 0 and a robust spread of 1."""
    y, effort = jnp.clip(response.y, -1 / epsilon(weights), 1 / epsilon(weights)), Effort()
    sample, numbers = draw_sample(X, y, weights, copies, effort.sample_size)
    learned = _learn(sample, response.purpose, effort)
    reach, most_excess, tame, basis, second, _, noise, trust = learned

    excess, weights = reach.excess(X), weights / copies.weight
    wild = excess > most_excess
    held_out = jnp.zeros_like(y).at[numbers].set(trust * sample.held_out)[copies.number]

    prediction, z, on_second = _examined(X, y, held_out, learned)
    verdict = noise.judge(z, prediction, wild)
    beyond_known_error = jnp.abs(prediction.residual) > CUTOFF * response.least_error
    apart = (verdict.stands_apart | (on_second & second.side_by_side)) & beyond_known_error
    # The prediction of a wild row can be so uncertain that any y would agree with it. A column that
    # the line lacks adds to that, as its slope is known to be zero only to within 1/√n.
    error = noise.scale * jnp.sqrt(prediction.variance + excess / jnp.sum(tame))
    wild_is_rare = jnp.sum(tame) > (1 - COMMON) * jnp.sum(sample.weights)
    unchecked = wild & wild_is_rare & (error > NORMAL_REACH * jnp.maximum(jnp.abs(y), 1))

    if response.purpose == Purpose.labels:
        beyond_other_label = y * prediction.fitted < -1
        apart = verdict.has_leverage & wild_is_rare & beyond_other_label
    elif response.purpose != Purpose.centre:
        alone, together = _apart_in_x(verdict, z, wild, basis.whitened(X), weights)
        apart = alone | (together & (response.purpose == Purpose.quantile))
    aside = (weights > 0) & (apart | unchecked)
    aside &= wild | ~_in_lost_level(X, weights, aside, verdict.has_leverage, basis, effort)
    aside &= ~_spared_by_value(response, weights, aside)

    # Rows on a second line are called so if they are many. Half may lie close to both lines.
    # A cluster far out in X fits some line too, but is better called bad leverage.
    on_second &= aside & apart & (second.side_by_side | ~verdict.has_leverage)
    second_is_large = jnp.sum(jnp.where(on_second, weights, 0)) > COMMON / 2 * jnp.sum(weights)
    # Each case overrides those before it.
    cases = {
        Reason.bad_leverage: verdict.has_leverage | (response.purpose != Purpose.centre),
        Reason.second_line: on_second & second_is_large,
        Reason.unchecked: ~apart,
        Reason.kept: ~aside,
    }
    reasons = jnp.full(y.shape, Reason.far_y.value, jnp.int8)
    for reason, holds in cases.items():
        reasons = jnp.where(holds, reason.value, reasons)
    return reasons


@StoredProgram
def _on_log_scale(
    y: Rows, weights: Rows, offset: Rows | None, added: Scalar, are_counts: bool
) -> tuple[Rows, Rows]:
    """Return log(y / expected) in its spreads, and the least error that the noise gives it.

    The expected value is that at the median rate. Something is `added` to both, so that a zero at
    a small exposure is no outlier. The least error of counts is Poisson's, and amounts have none.
    """
    added, weights = jnp.full_like(y, added), solver_weights(weights)
    response = jnp.log(or_one(jnp.maximum(y, 0) + added))
    if offset is not None:
        log_rate = median(response - offset, weights * jnp.exp(offset - jnp.max(offset)))
        response -= jnp.logaddexp(offset + log_rate, jnp.log(added))
    centre, spread = centre_and_spread(response, weights)
    least_error = lax.rsqrt(jnp.abs(y) + added) if are_counts else jnp.zeros_like(y)
    return (response - centre) / or_one(spread), least_error / or_one(spread)


@StoredProgram
def _screen(
    X: Design, response: Response, weights: Rows, scales: Scales, copies: Copies
) -> tuple[Rows, Reasons]:
    X, y, least_error = lax.stop_gradient((X, response.y, response.least_error))
    fixed, scales, copies = lax.stop_gradient((solver_weights(weights), scales, copies))
    X = X.rescaled(fixed, scales.x_centre, scales.x_spread)
    y = jnp.where(fixed > 0, y - scales.y_centre, 0) / scales.y_scale
    reasons = _screen_rows(X, Response(y, least_error, response.purpose), fixed, copies)
    return jnp.where(reasons == Reason.kept.value, weights, 0), reasons


@StoredProgram
def _screen_sequence(y: Rows, weights: Rows) -> tuple[Rows, Reasons]:
    """Set aside the short stretches between two opposite jumps, which lie off the others.

    A loss lets go of scattered outliers by itself. But the rows of such a run predict each other,
    so a curve that follows them looks right to the loss and to cross-validation.

    A jump is a step of the running median that stands apart from the noise, and from the steps of
    the rows nearby. So a steep part of the curve has none.
    """
    (y, fixed), effort = lax.stop_gradient((y, weights)), Effort()
    order = argsort(jnp.where(fixed > 0, 0, jnp.ones_like(y)))
    count, position = jnp.sum(fixed > 0, dtype=jnp.int32), lax.iota(jnp.int32, y.size)
    smooth = window_medians(y[order], count, effort.smoothing_reach)
    steps, moves = (jnp.diff(series, prepend=series[:1]) for series in (smooth, y[order]))
    nearby = window_medians(jnp.abs(moves), count, effort.nearby_reach)
    jumps = jnp.abs(steps) > NORMAL_REACH * jnp.maximum(nearby, noise_scale(y, fixed))
    begins = jumps | (position == 0) | (position >= count)

    # Each row's stretch runs from `first` up to, but not including, `end`.
    first, end = previous(begins), y.size - previous(jnp.append(begins[1:], True)[::-1])[::-1]
    is_inner, way_in, way_back = (first > 0) & (end < count), steps[first], steps[end]
    returns = jnp.abs(way_in + way_back) < jnp.minimum(jnp.abs(way_in), jnp.abs(way_back))
    # The good rows between two runs are also entered and left by jumps, but at the usual offset.
    offset = jnp.cumsum(jnp.where(begins, steps, 0))
    offset -= median(offset, (position < count).astype(y.dtype))
    displaced = offset * jnp.sign(way_in) > jnp.abs(way_in) / 2
    is_short = (end - first).astype(y.dtype) < COMMON * count.astype(y.dtype)
    aside = unsort(is_inner & returns & displaced & is_short, order) & ~has_two_values(y, fixed)
    return jnp.where(aside, 0, weights), aside.astype(jnp.int8) * Reason.run.value


class Kept(NamedTuple):
    """What the later steps of a fit need to know of the rows."""

    problem: Problem
    """The problem has no weight on the rows that were set aside."""
    reasons: Reasons
    scales: Scales | None = None
    """The scales of the rows that were kept. The identity design has neither scales nor copies."""
    copies: Copies | None = None


def all_rows(raw: Problem) -> Kept:
    """Measure the data and find their copies, with no row set aside."""
    reasons: Any = np.zeros(raw.y.shape, np.int8)
    if raw.X.identity:
        return Kept(raw, reasons)
    scales = scales_of(raw)
    copies = copies_in(raw.X, raw.y, raw.weights, scales)
    return Kept(replace(raw, copy_weight=copies.weight), reasons, scales, copies)


@Compiled
def _by_sign(y: Rows, if_positive: T, otherwise: T) -> T:
    return jax.tree.map(partial(jnp.where, y > 0), if_positive, otherwise)


def _screen_on_log_scale(rows: Kept, loss: LogLinkLoss, purpose: Purpose) -> tuple[Rows, Reasons]:
    """Screen counts or amounts.

    Positive amounts are judged among themselves, as beside many zeros they would all stand apart.
    """
    raw, _, scales, copies = rows
    are_counts, number = loss.family is ResponseFamily.counts, raw.y.dtype.type

    def judged(weights: Rows, added: Any, copies: Any) -> tuple[Rows, Reasons]:
        y, least_error = _on_log_scale(raw.y, weights, raw.offset, added, are_counts)
        return _screen(raw.X, Response(y, least_error, purpose), weights, scales, copies)

    if are_counts or not loss.takes_zeros:
        return judged(raw.weights, number(are_counts / 2), copies)
    assert isinstance(loss, DispersedLoss)
    positive = _by_sign(raw.y, raw.weights, number(0))
    alone = judged(positive, number(0), copies_in(raw.X, raw.y, positive, scales))
    return _by_sign(raw.y, alone, judged(raw.weights, loss._typical, copies))


def screened(rows: Kept, purpose: Purpose | None) -> Kept:
    """Set rows aside for this purpose, if there is one. The choice has no derivatives."""
    raw, _, scales, copies = rows
    if purpose is None:
        return rows
    if raw.X.identity:
        if purpose != Purpose.centre or not raw.loss.has_units or not raw.penalty.forbids_pulses:
            return rows
        weights, reasons = _screen_sequence(raw.y, raw.weights)
        return Kept(replace(raw, weights=weights), reasons)
    if isinstance(raw.loss, LogLinkLoss):
        weights, reasons = _screen_on_log_scale(rows, raw.loss, purpose)
    else:
        response = Response(raw.y, np.zeros(raw.y.shape, raw.y.dtype), purpose)  # pyright: ignore[reportArgumentType]
        weights, reasons = _screen(raw.X, response, raw.weights, scales, copies)
    raw = replace(raw, weights=weights)
    keeps_all = not is_traced(reasons) and not on_host(reasons).any()
    return Kept(raw, reasons, scales if keeps_all else scales_of(raw), copies)
