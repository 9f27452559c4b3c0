"""The line that most rows lie close to, however the others lie: a fit with a high breakdown point.

It starts from many halves of the rows, as DetMCD does (Hubert, Rousseeuw and Verdonck 2012). Each
is concentrated as in least trimmed squares, and then grown until no further row is close to its
line. The winner has the least scale for the share of the rows that it holds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...backend.control_flow import cond, take
from ...backend.sharding import varying
from ...backend.types import Count, Matrix, Rows, Scalar
from ...linalg.arithmetic import divide, or_one
from ...linalg.lists import least_rows
from ...linalg.sums import dot
from ...selection.criteria import LEAST_SCALE
from .lines import Line
from .sample import Sample
from .thresholds import CROWDING, CUTOFF, HIGH_LEVERAGE, SHARE_POWER, student_factor

_DIRECTIONS = 12
_POWER_STEPS = 12
_CONCENTRATION_STEPS, _GROWTH_STEPS = 4, 8


class Majority(NamedTuple):
    """A line, and the rows that lie close to it."""

    line: Line
    scale: Scalar
    members: Bool[Array, " m"]


class _Fits(NamedTuple):
    """The least-squares lines through some rows, along a leading axis for the starts."""

    line: Line
    members: Rows
    scale: Scalar
    df: Scalar
    sizes: Rows
    """Those of the studentized residuals of all rows."""
    excused: Scalar
    """How much of the other rows lies outside the members' part of X. A line is not blamed for
    missing those, or it would pay to bend towards any cluster that lies far enough out."""


def _crowding(whitened: Matrix, weights: Rows) -> Rows:
    """The density of the rows around each one, over the typical density."""
    lengths = jnp.sum(whitened**2, axis=1)
    distances = lengths[:, None] + lengths[None] - 2 * dot(whitened, whitened.T)
    share = weights / jnp.sum(weights)
    width = or_one(jnp.sum(share * lengths) - 1) / CROWDING
    density = dot(jnp.exp(-jnp.abs(distances) / width), share)
    return density / jnp.exp(jnp.sum(share * jnp.log(or_one(density))))


def _skewed_projections(points: Matrix, weights: Rows, seeds: Array) -> Float[Array, "d m"]:
    """The whitened points along directions of great skewness, found by power steps from the seeds.

    A cluster makes the direction in which it lies skewed, even if no single column shows it (Peña
    and Prieto 2001; Loperfido 2018).
    """

    def power_step(directions: Matrix, _: None) -> tuple[Matrix, None]:
        directions = dot(weights[None] * dot(directions, points.T) ** 2, points)
        return varying(divide(directions, jnp.linalg.norm(directions, axis=1, keepdims=True))), None

    return dot(lax.scan(power_step, varying(points[seeds]), length=_POWER_STEPS)[0], points.T)


def _orderings(whitened: Matrix, y: Rows, weights: Rows, crowding: Rows) -> Float[Array, "s m"]:
    """Sizes of the rows. The half that is smallest in each is a start."""
    share, present = weights / jnp.sum(weights), weights > 0
    centred = jnp.where(present[:, None], whitened - dot(share, whitened)[None], 0)
    residual = jnp.where(present, y - jnp.sum(share * y) - dot(centred, dot(share * y, centred)), 0)
    residual = divide(residual, jnp.sqrt(jnp.sum(share * residual**2)))
    # The seeds are the most crowded row, and others at even steps through the rows.
    steps = (lax.iota(y.dtype, _DIRECTIONS - 1) + 0.5) / (_DIRECTIONS - 1)
    seeds = jnp.sum(jnp.cumsum(share)[None] < steps[:, None], axis=1, dtype=jnp.uint32)
    seeds = jnp.append(seeds, lax.argmax(jnp.where(present, crowding, 0), 0, jnp.uint32))
    skewed = _skewed_projections(jnp.column_stack([centred, residual]), share, seeds)
    signed = jnp.vstack([skewed, y, -y, residual, -residual])
    distances = jnp.sum(centred**2, axis=1), jnp.abs(y), jnp.abs(residual), crowding
    # The sizes must not be negative, and the exponential keeps their order.
    return jnp.vstack([jnp.exp(jnp.arcsinh(signed)), *distances])


def find_majority(
    whitened: Matrix, sample: Sample, weights: Rows, least_scale: Scalar, coefficients: Scalar
) -> Majority:
    """Search among the rows that have these weights, for a line with so many coefficients."""
    y, present = sample.y, weights > 0
    crowding = _crowding(jnp.where(present[:, None], whitened, 0), weights)
    # Rows that crowd at one place in X count for less. They say little about the slopes, and any
    # line through a tight cluster would otherwise have a small scale and a large share.
    discount = jnp.where(present, 1 / jnp.maximum(crowding, 1), 0)
    discount *= jnp.sum(weights) / jnp.sum(discount * weights)
    weights, held_out, n = discount * weights, discount * sample.held_out, jnp.sum(weights)
    sizes = _orderings(whitened, y, jnp.where(present, sample.weights, 0), crowding)
    half = jnp.full(len(sizes), (n + coefficients + 1) / 2)

    def fitted(members: Rows) -> _Fits:
        mass = members * weights
        line = Line.through(whitened, y, mass)
        prediction = line.predict(whitened, y, members * held_out)
        df = jnp.sum(mass * (1 - jnp.minimum(held_out * prediction.leverage, 1)))
        squares = jnp.sum(jnp.where(mass > 0, mass * (y - prediction.fitted) ** 2, 0))
        scale = jnp.maximum(jnp.sqrt(divide(squares, df, jnp.inf)), LEAST_SCALE)
        high = HIGH_LEVERAGE * coefficients / jnp.sum(mass)
        outside = jnp.where(present, jnp.maximum(1 - high / prediction.leverage, 0), 0)
        # A line that rests on a leverage point may itself be what is wrong out there.
        soundness = jnp.minimum(high / jnp.max(members * prediction.leverage), 1) ** 2
        excused = soundness * jnp.sum((weights - mass) * outside)
        return _Fits(line, members, scale, df, jnp.abs(prediction.studentized), excused)

    def step(number: Count, state: tuple[Matrix, _Fits]) -> tuple[Matrix, _Fits]:
        """Take the closest half of the rows. In the later steps, add all others that are close."""
        (halves, fits), concentrates = state, number < _CONCENTRATION_STEPS
        halves = cond(concentrates, lambda: least_rows(fits.sizes, weights, half), lambda: halves)
        reach = CUTOFF * jnp.maximum(fits.scale, least_scale) * student_factor(fits.df)
        joins = (fits.sizes <= reach[:, None]) & present[None] & ~concentrates
        return varying((halves, jax.vmap(fitted)(jnp.where(joins, 1, halves))))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(jax.vmap(fitted), sizes))
    steps = jnp.int32(0), jnp.int32(_CONCENTRATION_STEPS + _GROWTH_STEPS)
    _, fits = lax.fori_loop(*steps, step, varying((sizes, blank._replace(sizes=sizes))))
    # The error of a prediction is about the scale times √(rows / df).
    rows = dot(fits.members, weights)
    cost = fits.scale * jnp.sqrt(rows / fits.df) / (rows + fits.excused) ** SHARE_POWER
    best = take(fits, lax.argmin(jnp.where(jnp.isnan(cost), jnp.inf, cost), 0, jnp.uint32))
    return Majority(best.line, jnp.maximum(best.scale, least_scale), best.members > 0)
