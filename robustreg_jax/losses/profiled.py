"""A convex majorizer of the loss and the fusion together, minimized over the intercepts.

The scores of a `TautString` drop between its cells. Lifted so that they ascend, they are those of
a convex rank loss. What was added is convex too, and is taken off again as a tangent: the `tilt`.
"""

import jax.numpy as jnp
from jax import lax

from ..linalg.products import or_one
from ..linalg.segments import deviations, running_count
from ..linalg.sorting import argsort, unsort
from ..linalg.ties import Ties
from ..linalg.types import Flag, RowIndex, Rows, Scalar
from ..prox.pooling import block_means, pool
from .rank import SortedLoss
from .taut import Reading, TautString


def _bordering(reading: Reading, fitted: Rows, weights: Rows, block: RowIndex) -> Rows:
    """The intercepts of ascending rows. One that is free within an interval takes its middle."""
    starts = jnp.roll(reading.contact, 1) & (block != jnp.roll(block, 1)) & (weights > 0)
    group = running_count(starts.at[0].set(False))
    values = jnp.stack([fitted, -fitted], axis=1)
    bounds = jnp.stack([reading.not_above, reading.not_below], axis=1) & (weights > 0)[:, None]
    nothing = jnp.full_like(values, -jnp.inf)
    edge = nothing.at[group].max(jnp.where(bounds, values, nothing))[group]
    edge = jnp.where(jnp.isfinite(edge), edge, -edge[:, ::-1])
    return jnp.where(jnp.isfinite(edge[:, 0]), edge[:, 0] / 2 - edge[:, 1] / 2, fitted)


class Profiled(SortedLoss):
    """The loss of e = y − Xβ, up to a constant."""

    string: TautString
    tilt: Rows | None
    """Without one it is the loss with the string's own scores, which need not be convex."""

    def _ordered(self, point: Rows, total: Scalar, weights: Rows) -> tuple[RowIndex, Reading]:
        """The order of the rows, and their scores in it."""
        key = point if self.tilt is None else point + total * self.tilt
        order = argsort(jnp.where(weights > 0, key, jnp.inf), apart=True)
        reading = self.string.read(weights[order])
        if self.tilt is not None:
            reading = reading._replace(score=reading.score + (reading.lift - self.tilt[order]))
        return order, reading

    def pooled(self, point: Rows, total: Scalar, weights: Rows, live: Flag) -> tuple[Ties, Rows]:
        order, reading = self._ordered(point, total, weights)
        block = pool(point[order] - total * reading.score, weights[order], live)
        return Ties(order, block), reading.score

    def intercepts(
        self, point: Rows, step: Scalar, weights: Rows, live: Flag
    ) -> tuple[Rows, Rows, Rows]:
        """The best intercepts for `point` with the loss smoothed by `step` more.

        Also the rows' scores, and the tilt that makes the majorizer touch there.
        """
        total = step + self.smoothing
        order, reading = self._ordered(point, total, weights)
        shifted, weights = point[order] - total * reading.score, weights[order]
        block = pool(shifted, weights, live)
        mu = _bordering(reading, block_means(shifted, weights, block), weights, block)
        score = reading.score + deviations(shifted, weights, block) / or_one(total)
        rows = jnp.where(weights[:, None] > 0, jnp.stack([mu, score, reading.lift], axis=1), 0)
        mu, score, lift = unsort(rows, order).T
        return mu, score, lift

    def value(self, residual: Rows, weights: Rows) -> Scalar:
        return self.fit(residual, self.score(residual, weights), weights, jnp.array(jnp.inf)).value

    def score(self, residual: Rows, weights: Rows) -> Rows:
        return lax.stop_gradient(
            self.intercepts(residual, 0 * self.smoothing, weights, jnp.bool_(True))[1]
        )

    def ranked(self, point: Rows, weights: Rows) -> tuple[RowIndex, Rows]:
        order, reading = self._ordered(point, 0 * self.smoothing, weights)
        return order, reading.score
