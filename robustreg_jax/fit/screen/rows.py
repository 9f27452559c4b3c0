"""Judge every row by the model of a sample, and give a reason for each that is set aside."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int8

from ...backend.types import Matrix, Rows
from ...core.design import Design
from ...linalg.arithmetic import epsilon
from ...linalg.sums import dot
from ...selection.copies import Copies
from ..reasons import Reason
from ..residuals import has_two_values
from .levels import in_lost_level
from .model import learn
from .noise import Verdict
from .sample import draw_sample
from .thresholds import (
    COMMON,
    CUTOFF,
    NORMAL_REACH,
    lie_apart,
)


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
