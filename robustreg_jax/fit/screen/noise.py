"""The noise about the majority's line, and how far it reaches.

Real noise is seldom normal. Its scale may grow with a column or with the fit, and each of its two
tails may be long. So a tail is taken to be normal after the inverse hyperbolic sine, as in
Johnson's (1949) S_U distributions, with a width of its own. Normal noise then reaches 5.5 scales,
and lognormal noise hundreds. But a tail must fall: rows behind a gap are no part of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from ...backend.arrays import Matrix, Rows, Scalar
from ...backend.control_flow import repeated
from ...linalg.arithmetic import divide
from ...linalg.sums import dot
from ...losses import HUBER
from .columns import Sample
from .lines import Line, Majority, Prediction
from .thresholds import (
    COOK,
    CUTOFF,
    HIGH_LEVERAGE,
    NORMAL_MEAN,
    TREND_RANGE,
    is_behind_gap,
    student_factor,
)

_BINS = 16
"""Gaps are sought in this many bins of half an octave each, from the cutoff on."""


class Trend(NamedTuple):
    """The scale of a row over the typical one, as a rising or falling function of one feature."""

    feature: UInt32[Array, ""]
    """A column or the fit, each either as it is or by its size."""
    slope: Scalar
    centre: Scalar
    ends: Float[Array, " 2"]
    """Beyond these ends the scale stays constant, or a wild cell would excuse any y."""

    def widening(self, features: Matrix) -> Rows:
        feature = jnp.clip(features[:, self.feature], *self.ends)
        return jnp.maximum(1 + self.slope * (feature - self.centre), 1 / TREND_RANGE)


def features_of(columns: Matrix, fitted: Rows) -> Matrix:
    """Return what the scale of the noise may depend on."""
    signed = jnp.column_stack([columns, fitted])
    return jnp.hstack([signed, jnp.abs(signed)])


def _trend(features: Matrix, sizes: Rows, weights: Rows) -> Trend:
    """Regress the sizes of the residuals on the best feature (Glejser 1969).

    A slope within `CUTOFF` standard errors is zero, and a larger one is shrunken as by Breiman's
    (1995) garrote.
    """
    n, share, present = jnp.sum(weights), weights / jnp.sum(weights), weights[:, None] > 0
    centres, mean = dot(share, features), jnp.sum(share * sizes)
    centred = jnp.where(present, features - centres[None], 0)
    deviations = jnp.sqrt(dot(share, centred**2))
    effects = divide(dot(share * (sizes - mean), centred), deviations)
    best = lax.argmax(jnp.abs(effects), 0, jnp.uint32)
    chance = CUTOFF**2 * jnp.sum(share * (sizes - mean) ** 2) / n
    effect = effects[best] * jnp.maximum(1 - divide(chance, effects[best] ** 2, 1.0), 0)
    feature = jnp.where(weights > 0, features[:, best], centres[best])
    ends = jnp.stack([jnp.min(feature), jnp.max(feature)])
    ends = centres[best] + TREND_RANGE * (ends - centres[best])
    return Trend(best, divide(effect, deviations[best] * mean), centres[best], ends)


def _by_side(z: Rows) -> Bool[Array, "2 m"]:
    return jnp.stack([z < 0, z > 0])


def _gaps(z: Rows, weights: Rows) -> Float[Array, " 2"]:
    """On each side, find the first bin of |z| from which the counts rise to a far larger one."""
    position, bins = 2 * jnp.log2(jnp.abs(z) / CUTOFF), lax.iota(z.dtype, _BINS)
    inside = (jnp.floor(position)[:, None] == bins[None]).astype(z.dtype)
    counts = dot(jnp.where(_by_side(z), weights[None], 0), inside)
    # The axes are now the side, the bin that may be a gap, and a bin beyond it.
    in_gap, beyond, later = counts[:, :, None], counts[:, None], (bins[None] > bins[:, None])[None]
    # The counts rise from a bin until they first fall back to its count.
    next_low = jnp.min(jnp.where(later & (beyond <= in_gap), bins[None, None], _BINS), axis=2)
    rising = later & (bins[None, None] < next_low[:, :, None])
    is_gap = jnp.any(rising & is_behind_gap(beyond, in_gap), axis=2)
    return jnp.min(jnp.where(is_gap, CUTOFF * jnp.exp2((bins[None] + 0.5) / 2), jnp.inf), axis=1)


class Verdict(NamedTuple):
    """What the noise says of each row."""

    has_leverage: Bool[Array, " n"]
    behind_gap: Bool[Array, " n"]
    stands_apart: Bool[Array, " n"]


class NoiseEnvelope(NamedTuple):
    """A robust line, and the distribution of the residuals about it."""

    line: Line
    scale: Scalar
    trend: Trend
    widths: Float[Array, " 2"]
    """The root mean square of arsinh z, below and above the line."""
    gaps: Float[Array, " 2"]
    """The sizes of z at which the tails end early, or infinity."""
    rows: Scalar
    coefficients: Scalar
    """The line's degrees of freedom, in which a redundant column does not count."""

    def standardized(self, columns: Matrix, prediction: Prediction) -> Rows:
        """Return z, which is each held-out residual over its standard deviation."""
        widening = self.trend.widening(features_of(columns, prediction.fitted))
        return prediction.residual / (self.scale * jnp.sqrt(widening**2 + prediction.variance))

    def judge(self, z: Rows, prediction: Prediction, wild: Bool[Array, " n"]) -> Verdict:
        """Compare z with the tails. A row that could move the line far gets no long tail."""
        has_leverage = prediction.leverage > HIGH_LEVERAGE * self.coefficients / self.rows
        moves_line = z * z * prediction.variance > COOK * self.coefficients
        width, gap = (jnp.where(z < 0, *ends) for ends in (self.widths, self.gaps))
        factor = student_factor(self.rows - self.coefficients)
        reach = jnp.maximum(jnp.sinh(CUTOFF * width), CUTOFF * factor)
        reach = jnp.where(wild | (has_leverage & moves_line), CUTOFF, reach)
        behind_gap, beyond_tail = jnp.abs(z) > gap * factor, jnp.abs(z) > reach
        return Verdict(wild | has_leverage, behind_gap, stands_apart=behind_gap | beyond_tail)


class _Turn(NamedTuple):
    noise: NoiseEnvelope
    trust: Rows
    """Each row's Huber weight in the line of `noise`, or 0 if it stood apart."""
    next_trust: Rows


def estimate_noise(
    columns: Matrix,
    whitened: Matrix,
    sample: Sample,
    eligible: Bool[Array, " m"],
    majority: Majority,
    turns: int,
) -> tuple[NoiseEnvelope, Rows]:
    """Starting from the majority, take turns to fit the noise and to admit the rows within it.

    Each turn is one step towards Huber's line and scale. Return the weight of each row in the last
    line too.
    """
    y, weights = sample.y, jnp.where(eligible, sample.weights, 0)
    zero = jnp.zeros_like(majority.scale)

    def turn(last: _Turn) -> _Turn:
        noise, trust = last.noise, last.next_trust
        line = Line.through(whitened, y, trust * weights)
        prediction = line.predict(whitened, y, trust * sample.held_out)
        kept, z = jnp.where(trust > 0, weights, 0), noise.standardized(columns, prediction)
        n, sides = jnp.sum(kept), _by_side(z)
        sizes = jnp.where(kept > 0, jnp.abs(prediction.studentized), 0)
        # The scale has settled where the mean of min(|z|, HUBER) is that of normal noise.
        growth = jnp.sum(kept * jnp.minimum(jnp.abs(z), HUBER)) / (n * NORMAL_MEAN)
        squares = jnp.where(sides & (kept[None] > 0), jnp.arcsinh(z)[None] ** 2, 0)
        noise = noise._replace(
            line=line,
            widths=jnp.sqrt(divide(dot(squares, kept), dot(sides.astype(y.dtype), kept))),
            gaps=_gaps(z, weights),
            rows=n,
            coefficients=jnp.sum(trust * weights * prediction.leverage),
        )
        agrees = eligible & ~noise.judge(z, prediction, ~eligible).stands_apart
        following = jnp.where(agrees, HUBER / jnp.maximum(jnp.abs(z), HUBER), 0)
        noise = noise._replace(
            scale=jnp.maximum(noise.scale * growth, sample.least_scale),
            trend=_trend(features_of(columns, prediction.fitted), sizes, kept),
        )
        return _Turn(noise, trust, following)

    pair, trust = jnp.stack([zero, zero]), (majority.members & eligible).astype(y.dtype)
    flat = Trend(jnp.uint32(0), slope=zero, centre=zero, ends=pair)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(Line.through, whitened, y, weights))
    first = NoiseEnvelope(
        blank, majority.scale, flat, widths=pair, gaps=pair, rows=zero, coefficients=zero
    )
    return repeated(turn, _Turn(first, trust, trust), turns)[:2]
