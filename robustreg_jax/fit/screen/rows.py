"""The steps of the screen, from standardized data to a reason for each row that it sets aside."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int8

from ...backend.types import Matrix, Rows, Scalar
from ...core.design import Design
from ...linalg.arithmetic import epsilon
from ...linalg.sums import dot
from ...selection.copies import Copies
from ...selection.criteria import LEAST_SCALE
from ..reasons import Reason
from ..residuals import has_two_values
from .columns import Basis, Candidates, column_reach
from .noise import Verdict, estimate_noise
from .sample import Sample, draw_sample
from .thresholds import (
    COMMON,
    CUTOFF,
    GAP_ROWS,
    NORMAL_REACH,
    ROWS_PER_COLUMN,
    lie_apart,
)
from .two_lines import find_lines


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


def _least_scale(sample: Sample) -> Scalar:
    """A floor for the scale, in spreads of y: its step, or up to a half the share that is tied.

    A scale below the step of a discrete y would make outliers of the neighbouring values. A flat
    line fits all rows with one value exactly, which says nothing about the noise.
    """
    y, share = sample.y, sample.weights / jnp.sum(sample.weights)
    step = jnp.min(jnp.where((share > 0) & (y != 0), jnp.abs(y), 1))
    tied = jnp.max(
        dot((y[:, None] == y[None]).astype(y.dtype), share) - share, where=share > 0, initial=0
    )
    return jnp.maximum(jnp.maximum(step, jnp.minimum(tied, 0.5)), LEAST_SCALE)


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


def _in_lost_level(
    X: Design, weights: Rows, aside: Bool[Array, " n"], basis: Basis
) -> Bool[Array, " n"]:
    """The rows of each level that would lose most of them, with too few left to judge those by.

    A level is the rarer value of a dummy. The lines can judge it only if they have its column.
    """
    rows, total, squares = X.column_sums(weights, lambda x: [x != 0, x, x * x])
    (lost,) = X.column_sums(jnp.where(aside, weights, 0), lambda x: [x != 0])
    is_dummy = total**2 >= (1 - epsilon(total) ** 0.5) * rows * squares
    has_column = jnp.zeros(rows.shape, bool).at[basis.positions].max(basis.used)
    judged = has_column & (rows - lost >= GAP_ROWS)
    is_lost = (is_dummy & (2 * lost > rows) & ~judged).astype(weights.dtype)
    return (weights > 0) & (X.row_sums(lambda x, flag: jnp.where(x != 0, flag, 0), is_lost) > 0.5)


def _spared_by_value(response: Response, weights: Rows, aside: Bool[Array, " n"]) -> Array:
    """A y of two values loses no row. As labels, a class loses rows only if it keeps most."""
    if response.purpose != Purpose.labels:
        return has_two_values(response.y, weights)
    classes = jnp.stack([response.y > 0, response.y < 0]).astype(weights.dtype)
    return jnp.where(response.y > 0, *(dot(classes, jnp.where(aside, -weights, weights)) < 0))


def screen_rows(X: Design, response: Response, weights: Rows, copies: Copies) -> Int8[Array, " n"]:
    """Return a `Reason` for each row. The columns have a median of 0 and a robust spread of 1."""
    y = jnp.clip(response.y, -1 / epsilon(weights), 1 / epsilon(weights))
    sample, numbers = draw_sample(X, y, weights, copies)
    weights, least_scale = weights / copies.weight, _least_scale(sample)

    # A row is wild if its wild cells are longer than a whole ordinary row. It would decide any
    # line by itself, so it is judged by the lines of the other rows and has no part in them.
    reach = column_reach(sample)
    candidates, excess = Candidates.of(sample, reach), reach.excess(X)
    tame = jnp.where(reach.excess(sample.X) > candidates.varying_count(y), 0, sample.weights)
    enough_tame = jnp.sum(tame) >= 2 * ROWS_PER_COLUMN
    tame = jnp.where(enough_tame, tame, sample.weights)
    wild = enough_tame & (excess > candidates.varying_count(y))

    lines = find_lines(sample, candidates, tame, least_scale)
    first, second = lines.first, lines.second
    on_second = lines.on_second(first.predict_sample(sample), second.predict_sample(sample))
    noise, trust = estimate_noise(
        first.basis.columns(sample.X),
        first.whitened(sample.X),
        sample,
        (tame > 0) & ~(on_second & lines.side_by_side),
        first.majority,
        least_scale,
    )

    # What was learnt from the sample now judges all rows.
    held_out = jnp.zeros_like(y).at[numbers].set(trust * sample.held_out)[copies.number]
    whitened = first.whitened(X)
    prediction = noise.line.predict(whitened, y, held_out)
    z = noise.standardized(first.basis.columns(X), prediction)
    verdict = noise.judge(z, prediction, wild)
    on_second = lines.on_second(
        prediction, second.majority.line.predict(second.whitened(X), y, jnp.zeros_like(y))
    )
    apart = verdict.stands_apart | (on_second & lines.side_by_side)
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
    aside &= ~_in_lost_level(X, jnp.where(wild, 0, weights), aside, first.basis)
    aside &= ~_spared_by_value(response, weights, aside)

    # Rows on a second line are called so if they are many. Some of them lie close to both lines.
    on_second &= aside & apart
    second_is_large = jnp.sum(jnp.where(on_second, weights, 0)) > 2 / 3 * COMMON * jnp.sum(weights)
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
