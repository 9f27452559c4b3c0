"""A line search on the slope of the smoothed objective, which is convex along the line.

Slopes are differences of scores. Unlike objective values they keep their accuracy near the
solution, in float32 and beside huge outliers.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ...backend.control_flow import while_loop
from ...backend.types import Count, Flag, Rows, Scalar
from ...linalg.arithmetic import epsilon
from ...linalg.sums import together, total
from ...losses import Envelope, PolyhedralLoss

# A length is accepted if its slope lies between these multiples of the first slope's size.
_STEEPEST_DOWN, _STEEPEST_UP = -0.2, 0.1
_MOST_TRIALS = 12
_MARGIN = 0.1  # Each trial cuts at least this fraction off the bracket.


class Line(NamedTuple):
    """The envelope along point − length·fitted, plus a quadratic for the penalty."""

    point: Rows
    fitted: Rows
    step: Scalar
    """The envelope's parameter."""
    envelope: Envelope
    """At length zero."""
    slope: Scalar
    """Of the whole objective at length zero; negative."""
    ridge_curvature: Scalar


class _LengthBracket(NamedTuple):
    low: Scalar
    low_slope: Scalar
    high: Scalar
    high_slope: Scalar


class _LineSearch(NamedTuple):
    length: Scalar
    envelope: Envelope
    bracket: _LengthBracket
    trials: Count
    searching: Flag


def line_search(
    loss: PolyhedralLoss, weights: Rows, line: Line, live: Flag
) -> tuple[Scalar, Envelope]:
    """A length in (0, 1], and the envelope there."""
    share, before = weights / jnp.sum(weights), line.envelope.score
    softness, scale = line.step + loss.dual_curvature, -line.slope

    def trial(state: _LineSearch) -> _LineSearch:
        low, low_slope, high, high_slope = state.bracket
        secant = jnp.clip(low_slope / (low_slope - high_slope), _MARGIN, 1 - _MARGIN)
        length = jnp.where(state.trials == 0, 1, low + (high - low) * secant)
        point = line.point - length * line.fitted
        envelope = loss.envelope(point, line.step, weights, state.searching)
        change = share * (envelope.score - before)
        # The curvature's share of the slope and of the value, and the rounding error of the latter.
        bend, bulge, magnitude = together(
            total(-change * line.fitted),
            total(change * (point - softness * (envelope.score + before) / 2)),
            total(jnp.where(change != 0, share * jnp.abs(point), 0)),
        )
        slope = line.slope + bend + length * line.ridge_curvature
        rise = length * (line.slope + length * line.ridge_curvature / 2) + bulge
        too_far = (slope > _STEEPEST_UP * scale) | (
            (slope > 0) & (rise > epsilon(rise) * magnitude)
        )
        too_near = (slope < _STEEPEST_DOWN * scale) & (state.trials > 0)
        bracket = _LengthBracket(
            jnp.where(too_far, low, length),
            jnp.where(too_far, low_slope, slope),
            jnp.where(too_far, length, high),
            jnp.where(too_far, slope, high_slope),
        )
        searching = (too_far | too_near) & (scale > 0) & (state.trials + 1 < _MOST_TRIALS)
        return _LineSearch(length, envelope, bracket, state.trials + 1, searching)

    zero, one = jnp.zeros_like(scale), jnp.ones_like(scale)
    start = _LineSearch(
        zero, line.envelope, _LengthBracket(zero, line.slope, one, one), jnp.int32(0), live
    )
    end = while_loop(lambda state: state.searching, trial, start)
    return end.length, end.envelope
