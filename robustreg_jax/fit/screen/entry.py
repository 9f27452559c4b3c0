"""From a problem in the units of the data to the screen, and back to the rows that it keeps.

A loss lets go of scattered outliers by itself. But the rows of a run predict each other, so a curve
that follows them looks right to the loss and to cross-validation.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int8

from ...backend import EntryPoint
from ...backend.arrays import Count, Rows
from ...data.design import Design
from ...linalg.arithmetic import or_one
from ...linalg.quantiles import centre_and_spread, median
from ...linalg.sequences import noise_scale, previous
from ...linalg.sorting import argsort, unsort
from ...losses import LogLinkLoss, ResponseFamily
from ...problem.linear import Problem, solver_weights
from ...results.migrations import Reason
from ..diagnosis import has_two_values
from ..standardize import Copies, Scales, copies_in, scales_of
from .rows import Purpose, Response, screen_rows
from .thresholds import COMMON, NORMAL_REACH

_LEVEL_REACH, _NOISE_REACH = 2, 5  # In rows to each side, of the two running medians.


def _window_medians(values: Rows, count: Count, reach: int) -> Rows:
    """The running median of the first `count` values."""
    offsets = lax.iota(jnp.int32, 2 * reach + 1) - reach
    windows = jnp.clip(lax.iota(jnp.int32, values.size)[:, None] + offsets[None], 0, count - 1)
    return jnp.sort(values[windows], axis=1)[:, reach]


def in_runs(y: Rows, weights: Rows) -> Bool[Array, " n"]:
    """Find the short stretches between two opposite jumps, which lie off the others.

    A jump is a step of the running median that stands apart from the noise, and from the steps of
    the rows nearby. So a steep part of the curve has none.
    """
    order, count = argsort(jnp.where(weights > 0, 0, jnp.ones_like(y))), jnp.sum(weights > 0)
    count, values, position = count.astype(jnp.int32), y[order], lax.iota(jnp.int32, y.size)
    level = _window_medians(values, count, _LEVEL_REACH)
    steps, moves = (jnp.diff(series, prepend=series[:1]) for series in (level, values))
    usual = jnp.maximum(
        _window_medians(jnp.abs(moves), count, _NOISE_REACH), noise_scale(y, weights)
    )
    begins = (jnp.abs(steps) > NORMAL_REACH * usual) | (position == 0) | (position >= count)

    # Each row's stretch runs from `first` up to, but not including, `end`.
    first = previous(begins)
    end = y.size - previous(jnp.append(begins[1:], True)[::-1])[::-1]
    entry, way_back = steps[first], steps[end]
    returns = jnp.abs(entry + way_back) < jnp.minimum(jnp.abs(entry), jnp.abs(way_back))
    # The good rows between two runs are also entered and left by jumps, but at the usual offset.
    offset = jnp.cumsum(jnp.where(begins, steps, 0))
    offset -= median(offset, (position < count).astype(y.dtype))
    displaced = offset * jnp.sign(entry) > jnp.abs(entry) / 2
    is_short = (end - first).astype(y.dtype) < COMMON * count.astype(y.dtype)
    return unsort((first > 0) & (end < count) & returns & displaced & is_short, order)


@EntryPoint
def _on_log_scale(
    y: Rows, weights: Rows, offset: Rows | None, are_counts: bool
) -> tuple[Rows, Rows]:
    """Return log(y / expected) in its spreads, and the least error that the noise gives it.

    The expected value is that at the median rate. Counts get ½ added to both, so that a zero at a
    small exposure is no outlier, and their least error is Poisson's. Amounts have none.
    """
    added, weights = jnp.full_like(y, are_counts / 2), solver_weights(weights)
    response = jnp.log(or_one(jnp.maximum(y, 0) + added))
    if offset is not None:
        log_rate = median(response - offset, weights * jnp.exp(offset - jnp.max(offset)))
        response -= jnp.logaddexp(offset + log_rate, jnp.log(added))
    centre, spread = centre_and_spread(response, weights)
    least_error = lax.rsqrt(jnp.abs(y) + added) if are_counts else jnp.zeros_like(y)
    return (response - centre) / or_one(spread), least_error / or_one(spread)


@EntryPoint
def _screen(
    X: Design, response: Response, weights: Rows, scales: Scales, copies: Copies
) -> tuple[Rows, Int8[Array, " n"]]:
    X, y, least_error, fixed, scales, copies = lax.stop_gradient(
        (X, response.y, response.least_error, solver_weights(weights), scales, copies)
    )
    X = X.rescaled(fixed, scales.x_centre, scales.x_spread)
    y = jnp.where(fixed > 0, y - scales.y_centre, 0) / scales.y_scale
    reasons = screen_rows(X, Response(y, least_error, response.purpose), fixed, copies)
    return jnp.where(reasons == Reason.kept.value, weights, 0), reasons


@EntryPoint
def _screen_sequence(y: Rows, weights: Rows) -> tuple[Rows, Int8[Array, " n"]]:
    aside = in_runs(*lax.stop_gradient((y, weights))) & ~has_two_values(y, weights)
    return jnp.where(aside, 0, weights), aside.astype(jnp.int8) * Reason.run.value


class Kept(NamedTuple):
    """What the later steps of a fit need to know of the rows."""

    problem: Problem
    """It has no weight on the rows that were set aside."""
    reasons: Int8[Array, " n"]
    scales: Scales | None = None
    """Those of the rows that were kept. The identity design has neither scales nor copies."""
    copies: Copies | None = None


def all_rows(raw: Problem) -> Kept:
    """Measure the data and find their copies, with no row set aside."""
    reasons: Any = np.zeros(raw.y.shape, np.int8)
    if raw.X.identity:
        return Kept(raw, reasons)
    scales = scales_of(raw)
    copies = copies_in(raw.X, raw.y, raw.weights, scales)
    return Kept(replace(raw, copy_weight=copies.weight), reasons, scales, copies)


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
    y, least_error = raw.y, np.zeros(raw.y.shape, raw.y.dtype)
    if isinstance(raw.loss, LogLinkLoss):
        are_counts = raw.loss.family is ResponseFamily.counts
        y, least_error = _on_log_scale(raw.y, raw.weights, raw.offset, are_counts)
    response = Response(y, least_error, purpose)  # pyright: ignore[reportArgumentType]
    weights, reasons = _screen(raw.X, response, raw.weights, scales, copies)
    raw = replace(raw, weights=weights)
    return Kept(raw, reasons, scales_of(raw), copies)
