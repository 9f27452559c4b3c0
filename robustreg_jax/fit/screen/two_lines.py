"""Whether the rows follow two lines.

Rows on another line have residuals of all sizes, and so look like a long tail of the noise. What
gives them away is that their residuals can be predicted from X.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...backend.control_flow import select, take
from ...backend.sharding import varying
from ...backend.types import Flag, Matrix, Rows, Scalar
from ...linalg.arithmetic import divide
from ...linalg.sums import dot
from .lines import Line, Prediction
from .majority import Majority
from .sample import Sample
from .thresholds import CUTOFF, GAP_ROWS, HUBER, is_behind_gap, lie_apart, student_factor

_TURNS = 12


class SecondLine(NamedTuple):
    """The line of the smaller group."""

    line: Line
    scale: Scalar
    """That of the noise about both lines."""
    distinct: Flag
    """Whether few rows lie between the two."""
    side_by_side: Flag
    """Whether they also hold in the same part of X. If not, they may be pieces of one curve."""

    def holds(self, whitened: Matrix, y: Rows, first: Prediction) -> Bool[Array, " n"]:
        """The rows that are far from the first line, and close to this one."""
        second = self.line.predict(whitened, y, jnp.zeros_like(y))
        to_first, to_second = (
            jnp.abs(line.studentized) / (CUTOFF * self.scale) for line in (first, second)
        )
        return self.distinct & (to_first > 1) & (to_second <= 1)


class _Mixture(NamedTuple):
    """Two lines along a leading axis."""

    lines: Line
    predictions: Prediction
    scale: Scalar
    members: Float[Array, "2 m"]


def find_second_line(
    whitened: Matrix, sample: Sample, weights: Rows, majority: Majority, least_scale: Scalar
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
        scale = jnp.maximum(jnp.sqrt(squares / jnp.sum(mass)), least_scale)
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
    steps = jnp.int32(0), jnp.int32(_TURNS)
    mixture = lax.fori_loop(*steps, lambda _, last: varying(refit(last.members)), varying(blank))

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
    distinct = is_behind_gap(jnp.sum(on_second) - GAP_ROWS, jnp.sum(between))
    # With few rows for each coefficient, any rows can be split between two tight lines. So the gain
    # in log-likelihood must pay for each row's choice of line, and for the second line by the BIC.
    mass = jnp.sum(mixture.members, axis=0) * weights
    n, coefficients = jnp.sum(mass), jnp.sum(mixture.members[larger] * weights * one.leverage)
    single = majority.scale * jnp.sqrt(jnp.sum(jnp.where(mass > 0, mass * z**2, 0)) / n)
    distinct &= n * jnp.log(single / (2 * mixture.scale)) > coefficients * jnp.log(n) / 2
    overlap = jnp.any(on_first > 0) & ~lie_apart(whitened, on_first, on_second)[0]
    second = SecondLine(
        take(mixture.lines, 1 - larger), mixture.scale, distinct, distinct & overlap
    )
    first = Majority(take(mixture.lines, larger), mixture.scale, mixture.members[larger] > 0)
    return select(second.side_by_side, first, majority), second
