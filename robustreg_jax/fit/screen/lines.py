"""The line that most rows lie close to, however the others lie, and any second line.

It starts from many halves of the rows, as DetMCD does (Hubert, Rousseeuw and Verdonck 2012). Each
is concentrated as in least trimmed squares, and then grown until no further row is close to its
line. The winner has the least scale for the share of the rows that it holds.

Rows on another line have residuals of all sizes, and so look like a long tail of the noise. What
gives them away is that their residuals can be predicted from X.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...backend.arrays import Flag, Matrix, Rows, Scalar, Vector
from ...backend.control_flow import repeated, select, take, when_on_cpu
from ...backend.devices import varying
from ...linalg.arithmetic import divide, epsilon, jittered_solve, or_one
from ...linalg.quantiles import least_rows
from ...linalg.sums import dot
from ...losses import HUBER, LEAST_SCALE
from .columns import Sample
from .thresholds import (
    CROWDING,
    CUTOFF,
    GAP_ROWS,
    HIGH_LEVERAGE,
    LEAST_CLUSTER,
    SHARE_POWER,
    Effort,
    is_behind_gap,
    lie_apart,
    student_factor,
)


class Prediction(NamedTuple):
    """How a line suits each row."""

    fitted: Rows
    leverage: Rows
    """The variance of the fitted value, in units of the variance of the noise."""
    residual: Rows
    """The residual from the line that the other rows give."""
    variance: Rows
    """The variance of the prediction from the other rows, in the same units."""

    @property
    def studentized(self) -> Rows:
        """The residuals, shrunken so that each has the variance of the noise."""
        return self.residual / jnp.sqrt(1 + self.variance)


class Line(NamedTuple):
    """A weighted least-squares fit."""

    coef: Vector
    covariance: Float[Array, "k k"]
    """The covariance is huge in a direction in which no row varies, so any y agrees there."""

    @staticmethod
    def through(whitened: Matrix, y: Rows, weights: Rows) -> "Line":
        weighted = whitened.T * weights[None]
        gram, identity = dot(weighted, whitened), jnp.eye(len(weighted), dtype=y.dtype)
        covariance = jittered_solve(gram, jnp.trace(gram) + 1, identity)
        return Line(dot(covariance, dot(weighted, y)), covariance)

    def predict(self, whitened: Matrix, y: Rows, held_out: Rows) -> Prediction:
        """Predict each row from the line without the weight `held_out` of that row."""
        fitted = dot(whitened, self.coef)
        leverage = jnp.abs(jnp.sum(dot(whitened, self.covariance) * whitened, axis=1))
        rest = jnp.maximum(1 - held_out * leverage, epsilon(y) ** 0.5)
        return Prediction(fitted, leverage, (y - fitted) / rest, leverage / rest)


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
    """The absolute studentized residuals of all rows."""
    excused: Scalar
    """How much of the other rows lies outside the members' part of X. A line is not blamed for
    missing those, or it would pay to bend towards any cluster that lies far enough out."""


def _crowding(whitened: Matrix, weights: Rows) -> Rows:
    """Return the density of the rows around each one, over the typical density."""
    lengths = jnp.sum(whitened**2, axis=1)
    distances = lengths[:, None] + lengths[None] - 2 * dot(whitened, whitened.T)
    share = weights / jnp.sum(weights)
    width = or_one(jnp.sum(share * lengths) - 1) / CROWDING
    density = dot(jnp.exp(-jnp.abs(distances) / width), share)
    return density / jnp.exp(jnp.sum(share * jnp.log(or_one(density))))


def _orderings(
    whitened: Matrix, y: Rows, weights: Rows, crowding: Rows, effort: Effort
) -> Float[Array, "s m"]:
    """Return several sizes for each row. The half that is smallest by one of them is a start.

    Most are projections on directions of great skewness. A cluster makes the direction in which it
    lies skewed, even if no single column shows it (Peña and Prieto 2001; Loperfido 2018).
    """
    share, present = weights / jnp.sum(weights), weights > 0
    centred = jnp.where(present[:, None], whitened - dot(share, whitened)[None], 0)
    residual = jnp.where(present, y - jnp.sum(share * y) - dot(centred, dot(share * y, centred)), 0)
    residual = divide(residual, jnp.sqrt(jnp.sum(share * residual**2)))
    points = jnp.column_stack([centred, residual])

    def power_step(directions: Matrix) -> Matrix:
        directions = dot(share[None] * dot(directions, points.T) ** 2, points)
        return divide(directions, jnp.linalg.norm(directions, axis=1, keepdims=True))

    # The seeds are the most crowded row, and others at even steps through the rows.
    steps = (lax.iota(y.dtype, effort.directions - 1) + 0.5) / (effort.directions - 1)
    seeds = jnp.sum(jnp.cumsum(share)[None] < steps[:, None], axis=1, dtype=jnp.uint32)
    seeds = jnp.append(seeds, lax.argmax(jnp.where(present, crowding, 0), 0, jnp.uint32))
    directions = repeated(power_step, points[seeds], effort.power_steps)
    signed = jnp.vstack([dot(directions, points.T), y, -y, residual, -residual])
    distances = jnp.sum(centred**2, axis=1), jnp.abs(y), jnp.abs(residual), crowding
    # The sizes must not be negative, and the exponential keeps their order.
    return jnp.vstack([jnp.exp(jnp.arcsinh(signed)), *distances])


def _after_challenge(fits: _Fits, leader: Array, weights: Rows) -> Array:
    """Return the number of the leading line, or of a rival that is better on the rows they share.

    A line through a cluster can have the least scale only because it loses the noisiest rows, such
    as those of the cluster's level. So a rival, which rejects a cluster of the leader's rows and
    holds over twice as many others, is compared by the scale of the rows that both hold.
    """
    rows, common = dot(fits.members, weights), fits.members * (fits.members[leader] * weights)[None]
    gained, lost = rows - jnp.sum(common, axis=1), dot(1 - fits.members, common[leader])
    squares, leaders = (
        jnp.sum(jnp.where(common > 0, common * sizes**2, 0), axis=1)
        for sizes in (fits.sizes, fits.sizes[leader][None])
    )
    relative_scale = jnp.sqrt(divide(squares, leaders, jnp.inf))
    relative_cost = relative_scale * (rows[leader] / rows) ** SHARE_POWER
    wins = (lost > LEAST_CLUSTER) & (gained > 2 * lost) & (relative_cost < 1)
    rival = lax.argmin(jnp.where(wins, relative_cost, 1), 0, jnp.uint32)
    return jnp.where(wins[rival], rival, leader)


def find_majority(
    whitened: Matrix, sample: Sample, weights: Rows, coefficients: Scalar, effort: Effort
) -> Majority:
    """Search among the rows that have these weights, for a line with so many coefficients."""
    y, least_scale, present = sample.y, sample.least_scale, weights > 0
    crowding = _crowding(jnp.where(present[:, None], whitened, 0), weights)
    # Rows that crowd at one place in X count for less. They say little about the slopes, and any
    # line through a tight cluster would otherwise have a small scale and a large share.
    discount = jnp.where(present, 1 / jnp.maximum(crowding, 1), 0)
    discount *= jnp.sum(weights) / jnp.sum(discount * weights)
    weights, held_out, n = discount * weights, discount * sample.held_out, jnp.sum(weights)
    sizes = _orderings(whitened, y, jnp.where(present, sample.weights, 0), crowding, effort)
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

    def step(state: tuple[Matrix, _Fits], concentrates: Flag) -> tuple[tuple[Matrix, _Fits], None]:
        """Take the closest half of the rows. In the later steps, add all others that are close."""
        halves, fits = state
        halves = when_on_cpu(concentrates, lambda: least_rows(fits.sizes, weights, half), halves)
        reach = CUTOFF * jnp.maximum(fits.scale, least_scale) * student_factor(fits.df)
        joins = (fits.sizes <= reach[:, None]) & present[None] & ~concentrates
        return varying((halves, jax.vmap(fitted)(jnp.where(joins, 1, halves)))), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(jax.vmap(fitted), sizes))
    kinds = jnp.array([True] * effort.concentration_steps + [False] * effort.growth_steps)
    (_, fits), _ = lax.scan(step, varying((sizes, blank._replace(sizes=sizes))), kinds)
    # The error of a prediction is about the scale times √(rows / df).
    rows = dot(fits.members, weights)
    cost = fits.scale * jnp.sqrt(rows / fits.df) / (rows + fits.excused) ** SHARE_POWER
    leader = lax.argmin(jnp.where(jnp.isnan(cost), jnp.inf, cost), 0, jnp.uint32)
    best = take(fits, _after_challenge(fits, leader, weights))
    return Majority(best.line, jnp.maximum(best.scale, least_scale), best.members > 0)


class Bend(NamedTuple):
    """One more column for the line, which is the square of its fitted value (Tukey 1949)."""

    direction: Vector
    """The slopes at unit length, or zero if the line is to stay straight."""
    largest: Scalar
    """The square grows no further than in the sample, or a wild cell would excuse any y."""

    def square(self, whitened: Matrix) -> Rows:
        return jnp.minimum(dot(whitened, self.direction) ** 2, self.largest)

    def added_to(self, whitened: Matrix) -> Matrix:
        return jnp.column_stack([whitened, self.square(whitened)])


def find_bend(whitened: Matrix, sample: Sample, weights: Rows, majority: Majority) -> Bend:
    """Test whether the majority lies on a curve, whose ends a straight line would set aside.

    The test is that of the square's coefficient, with an error that allows for unequal noise.
    """
    slopes = majority.line.coef.at[0].set(0)
    direction = divide(slopes, jnp.linalg.norm(slopes))
    bend = Bend(direction, jnp.max(jnp.where(weights > 0, dot(whitened, direction) ** 2, 0)))
    mass, held_out = (jnp.where(majority.members, rows, 0) for rows in (weights, sample.held_out))
    line = Line.through(whitened, sample.y, mass)
    straight, square = line.predict(whitened, sample.y, held_out), bend.square(whitened)
    # Only the part of the square that no line follows can show a bend.
    square -= dot(whitened, dot(line.covariance, dot(mass * square, whitened)))
    square, residual = (jnp.where(mass > 0, x, 0) for x in (square, sample.y - straight.fitted))
    agreement, length = jnp.sum(mass * square * residual), jnp.sum(mass * square**2)
    rest = 1 - held_out * (straight.leverage + divide(square**2, length))
    variances = divide((residual - divide(agreement, length) * square) ** 2, jnp.abs(rest))
    # The ends decide the test, and the few rows there may have small residuals by chance.
    pooled = jnp.maximum(jnp.sum(mass * variances) / jnp.sum(mass), sample.least_scale**2)
    error = jnp.sqrt(jnp.maximum(jnp.sum(mass * square**2 * variances), pooled * length))
    is_clear = jnp.abs(agreement) > CUTOFF * student_factor(jnp.sum(mass * rest)) * error
    return bend._replace(direction=jnp.where(is_clear, direction, 0))


class SecondLine(NamedTuple):
    """The line of the smaller group."""

    line: Line
    scale: Scalar
    """The scale of the noise about both lines."""
    distinct: Flag
    """Whether few rows lie between the two."""
    side_by_side: Flag
    """Whether they also hold in the same part of X. If not, they may be pieces of one curve."""

    def holds(self, whitened: Matrix, y: Rows, first: Prediction) -> Bool[Array, " n"]:
        """Flag the rows that are far from the first line, and close to this one."""
        second, reach = self.line.predict(whitened, y, jnp.zeros_like(y)), CUTOFF * self.scale
        far_from_first = jnp.abs(first.studentized) > reach
        return self.distinct & far_from_first & (jnp.abs(second.studentized) <= reach)


class _Mixture(NamedTuple):
    """Two lines along a leading axis."""

    lines: Line
    predictions: Prediction
    scale: Scalar
    members: Float[Array, "2 m"]


def find_second_line(
    whitened: Matrix, sample: Sample, weights: Rows, majority: Majority, turns: int
) -> tuple[Majority, SecondLine]:
    """Fit two lines by giving each row to the nearer, in turns (Späth 1979), and test them.

    The majority's line can be a blend of the two. If they are found, the larger group replaces it.
    """
    y = sample.y

    def refit(members: Float[Array, "2 m"]) -> _Mixture:
        def one(members: Rows) -> tuple[Line, Prediction]:
            line = Line.through(whitened, y, members * weights)
            return line, line.predict(whitened, y, members * sample.held_out)

        lines, predictions = jax.vmap(one)(members)
        mass, sizes = members * weights[None], jnp.abs(predictions.studentized)
        squares = jnp.sum(jnp.where(mass > 0, mass * sizes**2, 0))
        scale = jnp.maximum(jnp.sqrt(squares / jnp.sum(mass)), sample.least_scale)
        # A line does not gain rows by being uncertain, so they go by their plain residuals.
        distances = jnp.abs(predictions.residual)
        nearer = jnp.stack([distances[0] <= distances[1], distances[1] < distances[0]])
        within = sizes <= CUTOFF * student_factor(jnp.sum(mass)) * scale
        return _Mixture(lines, predictions, scale, (nearer & within).astype(y.dtype))

    # The second line starts from the rows that the first misses by more than Huber's constant.
    # Gross outliers among them get Huber's weights.
    z = jnp.abs(y - dot(whitened, majority.line.coef)) / majority.scale
    start = jnp.stack([z <= HUBER, z > HUBER]).astype(y.dtype) * jnp.minimum(CUTOFF / z, 1)[None]
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(refit, start))._replace(members=start)
    mixture = repeated(lambda last: refit(last.members), blank, turns)

    larger = lax.argmax(dot(mixture.members, weights), 0, jnp.uint32)
    one, two = take(mixture.predictions, larger), take(mixture.predictions, 1 - larger)
    # Where the lines are well apart, count the rows in three strips that are a third of the
    # distance wide: along each line, and midway between them.
    apart = jnp.abs(one.fitted - two.fitted) > 2 * CUTOFF * mixture.scale
    position = divide(one.residual, one.residual - two.residual)
    on_first, between, on_second = (
        jnp.where(apart & (3 * jnp.abs(position - middle) < 1 / 2), weights, 0)
        for middle in (0, 1 / 2, 1)
    )
    # The second line was placed where it finds most rows, so as many again must be no accident.
    has_gap = is_behind_gap(jnp.sum(on_second) - GAP_ROWS, jnp.sum(between))
    # With few rows for each coefficient, any rows can be split between two tight lines. So the gain
    # in log-likelihood must pay for each row's choice of line, and for the second line by the BIC.
    mass = jnp.sum(mixture.members, axis=0) * weights
    n, coefficients = jnp.sum(mass), jnp.sum(mixture.members[larger] * weights * one.leverage)
    single = majority.scale * jnp.sqrt(jnp.sum(jnp.where(mass > 0, mass * z**2, 0)) / n)
    pays = n * jnp.log(single / (2 * mixture.scale)) > coefficients * jnp.log(n) / 2
    distinct = has_gap & pays
    overlap = jnp.any(on_first > 0) & ~lie_apart(whitened, on_first, on_second)[0]
    smaller = take(mixture.lines, 1 - larger)
    second = SecondLine(smaller, mixture.scale, distinct, side_by_side=distinct & overlap)
    first = Majority(take(mixture.lines, larger), mixture.scale, mixture.members[larger] > 0)
    return select(second.side_by_side, first, majority), second
