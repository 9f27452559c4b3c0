"""The scores of the loss that is left once the intercepts of a fusion are minimized out.

Let e = y − Xβ. The best intercepts ascend with e. Replacing the concave part of the fusion by its
tangent, rank by rank, leaves Σ c(u)·μ(u) over the cumulative weight u. Each group of the current
intercepts is a *cell* of ranks, in which c rises linearly as Wilcoxon scores do.

A loss ρ(r) = max ψ·r − s·ψ²/2 over |ψ| ≤ δ (s = 0 is absolute, s = 1 Huber) has scores whose
running sum must stay above C = ∫c. The bound δ raises C to the least function above it whose slope
is within ±δ: a taut string. Its slope is −δ at the bottom of a cell, c in the middle and +δ at the
top. Minimizing over μ leaves the rank loss with these scores, smoothed by s.

Those scores drop between the cells. With a `correction` that makes them ascend they are those of a
convex loss. What was added is convex too, and is taken off again as its `tangent`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from ..backend.arrays import Flag, RowIndex, Rows, Scalar
from ..backend.control_flow import when_on_cpu
from ..linalg.arithmetic import divide, or_one
from ..linalg.hessians import Ties
from ..linalg.quantiles import weight_margin
from ..linalg.sorting import argsort, count_below, unsort
from ..linalg.sums import deviations, prefixes, running_count, running_sum
from ..losses.polyhedral import SortedLoss
from ..prox.projections import block_means, pool
from .problem import Groups


class _Cell(NamedTuple):
    """The string over one group. Lengths are weights, measured from the start of the cell."""

    start: Rows
    mass: Rows
    mean_slope: Rows
    """The mean of c."""
    low: Rows
    """Up to here the score is −δ."""
    high: Rows
    """From here on it is +δ."""
    contact_from: Rows
    contact_to: Rows
    """The string touches C between `contact_from` and here."""
    free_end: Rows
    """How far the cells above hold the string off C at the end."""
    correction: Rows
    """What the score has dropped at the ends of the cells below. With it, scores ascend."""
    below: Rows
    """The integral of the score over the cells below."""
    correction_below: Rows


class RowScores(NamedTuple):
    """What holds for each row of an ascending list."""

    score: Rows
    correction: Rows
    contact: Bool[Array, " n"]
    """Whether the intercepts may part after this row."""
    not_above: Bool[Array, " n"]
    """Whether its score is less than +δ, so that it does not lie far above its intercept."""
    not_below: Bool[Array, " n"]


def _backlog(inflow: Float[Array, "2 n"]) -> Float[Array, "2 n"]:
    """Compute x[i] = max(0, x[i − 1] + inflow[i]) along each row.

    A running sum less its running minimum is the same, but carries rounding from end to end.
    """

    def joined(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.maximum(later[0], earlier[0] + later[1]), earlier[1] + later[1]

    steps = jnp.maximum(inflow, 0).T, inflow.T
    return when_on_cpu(jnp.any(inflow > 0), lambda: prefixes(joined, steps, 1)[0], steps[0]).T


def _before(values: Float[Array, "*b n"]) -> Float[Array, "*b n"]:
    return jnp.concatenate([jnp.zeros_like(values[..., :1]), values[..., :-1]], axis=-1)


class TautString(NamedTuple):
    """The scores as a function of the cumulative weight."""

    cells: Float[Array, "n 11"]
    ends: Rows
    number: UInt32[Array, ""]
    max_slope: Scalar
    """Half the slope of c."""
    bound: Scalar
    """The bound δ on the scores."""

    @staticmethod
    def blank(like: Rows) -> "TautString":
        """A placeholder, for a loop to start from."""
        zero, cells = jnp.zeros_like(like), jnp.zeros((like.size, len(_Cell._fields)), like.dtype)
        return TautString(cells, zero, jnp.uint32(1), zero[0], zero[0])

    def divided(self, unit: Scalar) -> "TautString":
        """Divide all scores by `unit`."""
        cell = _Cell(*self.cells.T)
        scores = ("mean_slope", "correction", "below", "correction_below")
        cell = cell._replace(**{name: getattr(cell, name) / unit for name in scores})
        cells = jnp.stack(cell, axis=1)
        return self._replace(cells=cells, max_slope=self.max_slope / unit, bound=self.bound / unit)

    @staticmethod
    def over(groups: Groups, mean_slope: Rows, max_slope: Scalar, bound: Scalar) -> "TautString":
        """Draw the string for these groups, at whose centres the fusion has this `mean_slope`."""
        mass, ends = groups.mass, running_sum(groups.mass)
        # Row 0 comes from below and row 1 from above.
        room = bound + jnp.stack([mean_slope, -mean_slope])
        inflow = (-mass)[None] * room
        held = _before(_backlog(jnp.stack([inflow[0], inflow[1, ::-1]])))
        held = jnp.stack([held[0], held[1, ::-1]])
        # Where each straight piece meets the parabola C.
        linear = room - (max_slope * mass)[None]
        root = jnp.hypot(linear, 2 * jnp.sqrt(max_slope * held))
        without_cancellation = divide(2 * held, linear + root)
        meets = jnp.where(linear > 0, without_cancellation, divide(root - linear, 2 * max_slope))
        first, last = meets[0], mass - meets[1]
        # If they would meet it in the wrong order, they meet each other in a corner instead.
        corner = mass / 2 + (held[0] - held[1] - mean_slope * mass) / (2 * bound)
        low, high = (jnp.clip(jnp.where(first > last, corner, t), 0, mass) for t in (first, last))
        # The score drops from where one cell closes to where the next opens.
        opens = jnp.where(high > 0, mean_slope - max_slope * mass, bound)
        closes = jnp.where(low < mass, mean_slope + max_slope * mass, -bound)
        opens, closes = jnp.where(low > 0, -bound, opens), jnp.where(high < mass, bound, closes)
        drops = jnp.where(jnp.roll(mass, -1) > 0, jnp.maximum(closes - jnp.roll(opens, -1), 0), 0)
        correction = _before(running_sum(drops))
        correction -= correction[-1] / 2
        cell = _Cell(
            _before(ends), mass, mean_slope, low, high, first, last, held[1], correction, mass, mass
        )
        string = TautString(mass, ends, groups.number, max_slope, bound)
        whole = jnp.stack([string._integral(cell, 0 * mass, mass), correction * mass])
        below, correction_below = _before(jnp.cumsum(whole, axis=1))
        cell = cell._replace(below=below, correction_below=correction_below)
        return string._replace(cells=jnp.stack(cell, axis=1))

    def _integral(self, cell: _Cell, begin: Rows, end: Rows) -> Rows:
        """Integrate the score of each cell from `begin` to `end`."""
        left, right = (jnp.clip(t, cell.low, cell.high) for t in (begin, end))
        under = jnp.minimum(end, cell.low) - jnp.minimum(begin, cell.low)
        over = jnp.maximum(end, cell.high) - jnp.maximum(begin, cell.high)
        middle = cell.mean_slope + self.max_slope * (left + right - cell.mass)
        return self.bound * (over - under) + (right - left) * middle

    def read(self, weights: Rows) -> RowScores:
        """Average the scores over ascending rows of these weights. A row may span cells."""
        running = running_sum(weights)
        # The same weights in another order must fill the same cells, despite rounding.
        margin = weight_margin(running[-1])
        index = count_below(self.ends, self.number - 1, running - margin)
        cell = _Cell(*self.cells[index].T)
        end = running - cell.start
        end = jnp.where(end < cell.mass - margin, end, cell.mass)
        # A row covers the rest of `last`, any cells from `passed` on, and part of `cell`.
        earlier, begin = _before(index), _before(end)  # pyright: ignore[reportArgumentType]
        last, same = _Cell(*self.cells[earlier].T), earlier == index
        passed = _Cell(*self.cells[jnp.minimum(earlier + 1, index)].T)
        rest, entered = jnp.where(same, begin, last.mass), jnp.where(same, begin, 0)
        skipped = cell.start - passed.start
        length = (end - entered) + (rest - begin) + skipped
        integral = self._integral(cell, entered, end) + self._integral(last, begin, rest)
        extra = (last.correction - cell.correction) * (rest - begin) - cell.correction * skipped
        extra += cell.correction_below - passed.correction_below
        at_end = (end == cell.mass) & (cell.free_end == 0)
        return RowScores(
            score=divide(integral + (cell.below - passed.below), length),
            correction=cell.correction + divide(extra, length),
            contact=(end >= cell.contact_from) & ((end <= cell.contact_to) | at_end),
            not_above=entered < cell.high,
            not_below=end > cell.low,
        )


def _bordering(scores: RowScores, fitted: Rows, weights: Rows, block: RowIndex) -> Rows:
    """Return the intercepts of ascending rows. One with a free interval takes its middle."""
    # A group starts where the string lets the intercepts part, and the pooled blocks do part.
    starts = jnp.roll(scores.contact, 1) & (block != jnp.roll(block, 1)) & (weights > 0)
    group = running_count(starts.at[0].set(False))
    values = jnp.stack([fitted, -fitted], axis=1)
    bounds = jnp.stack([scores.not_above, scores.not_below], axis=1) & (weights > 0)[:, None]
    nothing = jnp.full_like(values, -jnp.inf)
    edge = nothing.at[group].max(jnp.where(bounds, values, nothing))[group]
    edge = jnp.where(jnp.isfinite(edge), edge, -edge[:, ::-1])
    return jnp.where(jnp.isfinite(edge[:, 0]), edge[:, 0] / 2 - edge[:, 1] / 2, fitted)


class Profiled(SortedLoss):
    """The loss of e = y − Xβ, up to a constant."""

    string: TautString
    tangent: Rows | None
    """The tangent of the correction. With `None` the string's scores count, convex or not."""

    def _ordered(self, point: Rows, total: Scalar, weights: Rows) -> tuple[RowIndex, RowScores]:
        """The order of the rows, and their scores in it."""
        key = point if self.tangent is None else point + total * self.tangent
        order = argsort(jnp.where(weights > 0, key, jnp.inf), apart=True)
        scores = self.string.read(weights[order])
        if self.tangent is not None:
            scores = scores._replace(score=scores.score + (scores.correction - self.tangent[order]))
        return order, scores

    def pooled(self, point: Rows, total: Scalar, weights: Rows, live: Flag) -> tuple[Ties, Rows]:
        order, scores = self._ordered(point, total, weights)
        block = pool(point[order] - total * scores.score, weights[order], live)
        return Ties(order, block), scores.score

    def intercepts(self, point: Rows, step: Scalar, weights: Rows, live: Flag) -> tuple[Rows, ...]:
        """Find the best intercepts for `point`, with the loss smoothed by `step` more.

        The other two results are the rows' scores, and the tangent that makes the majorizer touch
        there.
        """
        total = step + self.smoothing
        order, scores = self._ordered(point, total, weights)
        shifted, weights = point[order] - total * scores.score, weights[order]
        block = pool(shifted, weights, live)
        mu = _bordering(scores, block_means(shifted, weights, block), weights, block)
        score = scores.score + deviations(shifted, weights, block) / or_one(total)
        rows = jnp.where(weights[:, None] > 0, jnp.stack([mu, score, scores.correction], axis=1), 0)
        return tuple(unsort(rows, order).T)

    def value(self, residual: Rows, weights: Rows) -> Scalar:
        return self.fit(residual, self.score(residual, weights), weights, jnp.array(jnp.inf)).value

    def score(self, residual: Rows, weights: Rows) -> Rows:
        _, score, _ = self.intercepts(residual, 0 * self.smoothing, weights, jnp.bool_(True))
        return lax.stop_gradient(score)

    def ranked(self, point: Rows, weights: Rows) -> tuple[RowIndex, Rows]:
        order, scores = self._ordered(point, 0 * self.smoothing, weights)
        return order, scores.score
