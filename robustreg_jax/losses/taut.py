"""The scores of the loss that is left once the intercepts of a fusion are minimized out.

Let e = y − Xβ. The best intercepts ascend with e. Replacing the concave part of the fusion by its
tangent, rank by rank, leaves Σ c(u)·μ(u) over the cumulative weight u. Each group of the current
intercepts is a *cell* of ranks, in which c rises linearly as Wilcoxon scores do.

A loss ρ(r) = max ψ·r − s·ψ²/2 over |ψ| ≤ δ (s = 0 is absolute, s = 1 Huber) has scores whose
running sum must stay above C = ∫c. The bound δ raises C to the least function above it whose slope
is within ±δ: a taut string. Its slope is −δ at the bottom of a cell, c in the middle and +δ at the
top. Minimizing over μ leaves the rank loss with these scores, smoothed by s.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from ..linalg.devices import while_loop
from ..linalg.groups import Groups, count_below
from ..linalg.products import divide, epsilon
from ..linalg.running import running_sum
from ..linalg.types import Rows, Scalar


class _Cell(NamedTuple):
    """Lengths are weights, measured from the start of the cell."""

    start: Rows
    mass: Rows
    force: Rows
    """The mean of c."""
    low: Rows
    """Up to here the score is −δ."""
    high: Rows
    """From here on it is +δ."""
    contact_from: Rows
    contact_to: Rows
    """Between these two the string touches C."""
    free_end: Rows
    """How far the cells above hold the string off C at the end."""
    lift: Rows
    """What the score has dropped at the ends of the cells below. With it, scores ascend."""
    below: Rows
    """The integral of the score over the cells below."""
    lift_below: Rows


class Reading(NamedTuple):
    """What holds for each row of an ascending list."""

    score: Rows
    lift: Rows
    contact: Bool[Array, " n"]
    """Whether the intercepts may part after this row."""
    not_above: Bool[Array, " n"]
    """Whether its score is less than +δ, so that it does not lie far above its intercept."""
    not_below: Bool[Array, " n"]


def _backlog(inflow: Float[Array, "2 n"]) -> Float[Array, "2 n"]:
    """x[i] = max(0, x[i − 1] + inflow[i]) along each row, by doubling.

    A running sum less its running minimum is the same, but carries rounding from end to end.
    """
    position = lax.iota(jnp.int32, inflow.shape[1])

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        level, added, stride = state
        earlier = position >= stride
        level = jnp.where(earlier, jnp.maximum(level, jnp.roll(level, stride, 1) + added), level)
        return level, added + jnp.where(earlier, jnp.roll(added, stride, 1), 0), 2 * stride

    last = jnp.where(jnp.any(inflow > 0), jnp.int32(position.size), 0)
    start = jnp.maximum(inflow, 0), inflow, jnp.int32(1)
    return while_loop(lambda state: state[2] < last, double, start)[0]


def _before(values: Float[Array, "*b n"]) -> Float[Array, "*b n"]:
    return jnp.concatenate([jnp.zeros_like(values[..., :1]), values[..., :-1]], axis=-1)


class TautString(NamedTuple):
    """The scores as a function of the cumulative weight."""

    cells: Float[Array, "n 11"]
    ends: Rows
    number: UInt32[Array, ""]
    grip: Scalar
    """Half the slope of c."""
    bound: Scalar
    """δ."""

    @staticmethod
    def blank(like: Rows) -> "TautString":
        """A placeholder, for a loop to start from."""
        zero, cells = jnp.zeros_like(like), jnp.zeros((like.size, len(_Cell._fields)), like.dtype)
        return TautString(cells, zero, jnp.uint32(1), zero[0], zero[0])

    def divided(self, unit: Scalar) -> "TautString":
        """The same with all scores divided by `unit`."""
        cell = _Cell(*self.cells.T)
        scores = ("force", "lift", "below", "lift_below")
        cell = cell._replace(**{name: getattr(cell, name) / unit for name in scores})
        cells = jnp.stack(cell, axis=1)
        return self._replace(cells=cells, grip=self.grip / unit, bound=self.bound / unit)

    @staticmethod
    def over(groups: Groups, force: Rows, grip: Scalar, bound: Scalar) -> "TautString":
        """For these groups, each of which feels `force` from the others."""
        mass, ends = groups.mass, running_sum(groups.mass)
        # Row 0 comes from below and row 1 from above.
        room = bound + jnp.stack([force, -force])
        inflow = (-mass)[None] * room
        held = _before(_backlog(jnp.stack([inflow[0], inflow[1, ::-1]])))
        held = jnp.stack([held[0], held[1, ::-1]])
        # Where each straight piece meets the parabola C.
        linear = room - (grip * mass)[None]
        root = jnp.hypot(linear, 2 * jnp.sqrt(grip * held))
        meets = jnp.where(
            linear > 0, divide(2 * held, linear + root), divide(root - linear, 2 * grip)
        )
        first, last = meets[0], mass - meets[1]
        corner = mass / 2 + (held[0] - held[1] - force * mass) / (2 * bound)
        low, high = (jnp.clip(jnp.where(first > last, corner, t), 0, mass) for t in (first, last))
        opens = jnp.where(low > 0, -bound, jnp.where(high > 0, force - grip * mass, bound))
        closes = jnp.where(high < mass, bound, jnp.where(low < mass, force + grip * mass, -bound))
        drops = jnp.where(jnp.roll(mass, -1) > 0, jnp.maximum(closes - jnp.roll(opens, -1), 0), 0)
        lift = _before(running_sum(drops))
        lift -= lift[-1] / 2
        cell = _Cell(_before(ends), mass, force, low, high, first, last, held[1], lift, mass, mass)
        string = TautString(mass, ends, groups.number, grip, bound)
        whole = jnp.stack([string._integral(cell, 0 * mass, mass), lift * mass])
        below, lift_below = _before(jnp.cumsum(whole, axis=1))
        return string._replace(
            cells=jnp.stack(cell._replace(below=below, lift_below=lift_below), axis=1)
        )

    def _integral(self, cell: _Cell, begin: Rows, end: Rows) -> Rows:
        left, right = (jnp.clip(t, cell.low, cell.high) for t in (begin, end))
        under = jnp.minimum(end, cell.low) - jnp.minimum(begin, cell.low)
        over = jnp.maximum(end, cell.high) - jnp.maximum(begin, cell.high)
        middle = cell.force + self.grip * (left + right - cell.mass)
        return self.bound * (over - under) + (right - left) * middle

    def read(self, weights: Rows) -> Reading:
        """For rows of these weights in ascending order. A row may span several cells."""
        running = running_sum(weights)
        # The same weights in another order must fill the same cells, despite rounding.
        margin = jnp.minimum(4 * epsilon(running) * running[-1], 0.25)
        index = count_below(self.ends, self.number - 1, running - margin)
        cell = _Cell(*self.cells[index].T)
        end = running - cell.start
        end = jnp.where(end < cell.mass - margin, end, cell.mass)
        earlier, begin = _before(index), _before(end)  # pyright: ignore[reportArgumentType]
        last, same = _Cell(*self.cells[earlier].T), earlier == index
        passed = _Cell(*self.cells[jnp.minimum(earlier + 1, index)].T)
        rest, own = jnp.where(same, begin, last.mass), jnp.where(same, begin, 0)
        skipped = cell.start - passed.start
        length = (end - own) + (rest - begin) + skipped
        integral = self._integral(cell, own, end) + self._integral(last, begin, rest)
        extra = (last.lift - cell.lift) * (rest - begin) - cell.lift * skipped
        at_end = (end == cell.mass) & (cell.free_end == 0)
        return Reading(
            score=divide(integral + (cell.below - passed.below), length),
            lift=cell.lift + divide(extra + (cell.lift_below - passed.lift_below), length),
            contact=(end >= cell.contact_from) & ((end <= cell.contact_to) | at_end),
            not_above=own < cell.high,
            not_below=end > cell.low,
        )
