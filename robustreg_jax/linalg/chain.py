"""Least squares on a sequence with a quadratic price on each of its differences.

The normal equations are banded, but their condition number grows as the length of a stretch without
knots to the power of twice the order. So they are never formed. The state of the sequence is its
value and lower differences, and the cost of the rest of the sequence is carried backwards as a
factored quadratic in that state (a Riccati recursion). That takes O(n), and works in float32. The
price of a difference is given by its inverse, the *compliance*, so that zero can hold it fixed.

A CPU takes the positions in turn. Other devices join neighbouring `Segment`s, which is associative,
so a parallel scan takes the place of the recursion (Särkkä and García-Fernández 2023). Every small
matrix here is a list of lists of arrays, with one entry for each position.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.arrays import Coefs, Scalar
from ..backend.control_flow import take
from ..backend.devices import by_platform, varying
from .arithmetic import Ulps, divide, epsilon, root, rounding
from .sequences import Difference, Jumps
from .sums import prefixes

State: TypeAlias = list[Array]
"""The highest difference below the order comes first, and the value last."""
AffineStep: TypeAlias = Callable[[State, Any], tuple[State, Any]]
_MOST_PARALLEL_ORDER = 2  # Above it, joining segments leaves the multipliers no digits in float32.


_Maps: TypeAlias = Float[Array, "n d d+1"]


def inner(a: Sequence[Array | float], b: Sequence[Array | float]) -> Array:
    """Return Σ aᵢbᵢ."""
    return sum(x * y for x, y in zip(a, b, strict=True))  # pyright: ignore[reportReturnType]


def _minus(a: Sequence[Array], factor: Array, b: Sequence[Array]) -> State:
    """Return the vector a − factor·b."""
    return [x - factor * y for x, y in zip(a, b, strict=True)]


def _composed(first: _Maps, second: _Maps) -> _Maps:
    shift = jnp.where(lax.broadcasted_iota(jnp.int32, second.shape, 2) < first.shape[1], 0, second)
    return sum((second[:, :, k, None] * first[:, None, k] for k in range(first.shape[1])), shift)


def _by_doubling(step: AffineStep, start: State, entries: Any, reverse: bool) -> tuple[State, Any]:
    """Compute `lax.scan` of affine steps in a few rounds, which compose their maps."""
    order = slice(None, None, -1 if reverse else 1)
    entries, first = jax.tree.map(lambda leaf: leaf[order], entries), jnp.stack(start)

    def as_map(at: Any) -> Float[Array, "d d+1"]:
        def moved(state: Array) -> Array:
            return jnp.stack(step(list(state), at)[0])

        zero = jnp.zeros_like(first)
        return jnp.concatenate([jax.jacfwd(moved)(zero), moved(zero)[:, None]], axis=1)

    maps = prefixes(_composed, jax.vmap(as_map)(entries), doublings=5)
    after = jnp.sum(maps[:, :, :-1] * first[None, None], axis=2) + maps[:, :, -1]
    results = jax.vmap(step)(list(jnp.concatenate([first[None], after[:-1]]).T), entries)[1]
    return list(after[-1]), jax.tree.map(lambda leaf: leaf[order], results)


def _affine_scan(
    step: AffineStep, start: State, entries: Any, reverse: bool = False
) -> tuple[State, Any]:
    """Compute `lax.scan` of affine steps. Only a CPU takes them in turn."""
    return by_platform(
        cpu=lambda: lax.scan(step, start, entries, reverse=reverse),
        default=lambda: _by_doubling(step, start, entries, reverse),
    )


class Quadratic(NamedTuple):
    """The quadratic form Σₐ pivotₐ·(xₐ + Σ upperₐ·x₍later₎)² / 2, factored as LDLᵀ."""

    pivots: State
    upper: list[State]

    @staticmethod
    def diagonal(pivots: State) -> "Quadratic":
        zero = jnp.zeros_like(pivots[0])
        return Quadratic(pivots, [[zero] * a for a in reversed(range(len(pivots)))])

    @property
    def rows(self) -> list[State]:
        """The linear forms that are squared."""
        zero = jnp.zeros_like(self.pivots[0])
        return [[*[zero] * a, zero + 1, *row] for a, row in enumerate(self.upper)]

    def with_square(self, row: State, weight: Array) -> "Quadratic":
        """Add weight·(row·x)²/2, by rotations that suit weights of any size (Gentleman 1973)."""
        pivots, upper = [], []
        for pivot, old_row in zip(self.pivots, self.upper, strict=True):
            lead, *row = row
            pivots.append(pivot + weight * lead * lead)
            kept, part = divide(pivot, pivots[-1], 1.0), divide(weight * lead, pivots[-1])
            upper.append([kept * old + part * new for old, new in zip(old_row, row, strict=True)])
            row = _minus(row, lead, old_row)
            weight *= kept
        return Quadratic(pivots, upper)

    def solve(self, rhs: State) -> State:
        x = list(rhs)
        for a, row in enumerate(self.upper):
            x[a + 1 :] = _minus(x[a + 1 :], x[a], row)
        for a in reversed(range(len(x))):
            x[a] = x[a] / self.pivots[a] - inner(self.upper[a], x[a + 1 :])
        return x


class Segment(NamedTuple):
    """A stretch of the sequence.

    From the state x it costs `cost` to reach `transition`·x, and more to end elsewhere.
    """

    cost: Quadratic
    transition: list[State]
    """The matrix is listed by columns."""
    compliance: Quadratic
    """The inverse Hessian of that further cost, for the entries of the state in reverse order."""


def _joined(second: Segment, first: Segment) -> Segment:
    """Join two neighbouring segments, by minimizing over the state where they meet."""
    order, compliances = len(first.transition), first.compliance.pivots
    # Each direction is scaled so that neither a held nor a free one has an infinite weight.
    lengths = [root(jnp.minimum(compliance, 1)) for compliance in compliances]
    columns = [
        [length * entry for entry in reversed(row)]
        for length, row in zip(lengths, first.compliance.rows, strict=True)
    ] + first.transition
    inverses = [1 / jnp.maximum(compliance, 1) for compliance in compliances]
    both = Quadratic.diagonal([*inverses, *first.cost.pivots])
    both = both._replace(upper=both.upper[:order] + first.cost.upper)
    for row, weight in zip(second.cost.rows, second.cost.pivots, strict=True):
        both = both.with_square([inner(row, column) for column in columns], weight)
    for k in range(order):
        for later, part in enumerate(both.upper[k], k + 1):
            columns[later] = _minus(columns[later], part, columns[k])
    rows = list(zip(*second.transition, strict=True))
    columns = [[inner(row, column) for row in rows] for column in columns]
    compliance = second.compliance
    for column, pivot in zip(columns[:order], both.pivots[:order], strict=True):
        compliance = compliance.with_square(column[::-1], 1 / pivot)
    return Segment(Quadratic(both.pivots[order:], both.upper[order:]), columns[order:], compliance)


class ChainMove(NamedTuple):
    """A move of the coefficients, the differences after it, and the slope of their price."""

    move: Coefs
    jumps: Jumps
    multipliers: Jumps


class _Step(NamedTuple):
    """The factors of the recursion from one position to the next."""

    widths: State
    pivot: Array
    gain: State
    held: Array
    """It is 1 where the difference is held at zero, and 0 where it is free."""
    loose: Array
    """This is 1 − held, computed so as to keep all its digits."""


def _forwards(x: State, widths: State) -> State:
    return [x[0], *(x[a + 1] + width * x[a] for a, width in enumerate(widths))]


def _backwards(q: State, widths: State) -> State:
    return [*(q[a] + width * q[a + 1] for a, width in enumerate(widths)), q[-1]]


def _triangular(rows: list[State], weights: State) -> Quadratic:
    """Factor Σ weight·(row·x)² / 2 by weighted Gram–Schmidt, in which no pivot can turn negative.

    It has fewer divisions than `with_square` for each row, and halves the time at order 3.
    """
    columns, pivots, upper = [list(column) for column in zip(*rows, strict=True)], [], []
    while columns:
        first, *columns = columns
        weighted = [weight * entry for weight, entry in zip(weights, first, strict=True)]
        pivots.append(inner(weighted, first))
        upper.append([divide(inner(weighted, column), pivots[-1]) for column in columns])
        columns = [_minus(rest, part, first) for rest, part in zip(columns, upper[-1], strict=True)]
    return Quadratic(pivots, upper)


def _padded(values: Array, size: int) -> Array:
    return jnp.pad(values, (0, size - values.size))


def _segments(weight: Array, knots: Array, compliance: Array, *widths: Array) -> Segment:
    """Make each position a segment. A knot is so compliant that its price is lost in rounding."""
    order, zero = len(widths) + 1, jnp.zeros_like(weight)
    others, free = [zero] * (order - 1), epsilon(weight) ** -2
    return Segment(
        Quadratic.diagonal([*others, weight]),
        [_forwards(unit, list(widths)) for unit in Quadratic.diagonal([zero] * order).rows],
        Quadratic.diagonal([*others, jnp.where(knots, free, jnp.minimum(compliance, free))]),
    )


class Chain(NamedTuple):
    """The factored form of Σ metric·d²/2 + Σ (Dd)²/(2·compliance), where knots cost nothing.

    Inside, the mean gap and the mean of the metric are 1, so that nothing overflows.
    """

    steps: _Step
    first: Quadratic
    size: Scalar
    unit: Scalar

    @staticmethod
    def factor(
        operator: Difference, metric: Coefs, knots: Bool[Array, " m"], compliance: Scalar | float
    ) -> "Chain":
        """The metric is positive. A compliance of zero holds the other differences at zero."""
        p, order, unit = metric.size, operator.order, operator.unit(metric)
        size, widths = lax.stop_gradient(jnp.mean(metric)), operator.widths(metric)[::-1]
        widths = [_padded(width * unit ** (1 / (order - 1)), p) for width in widths]
        scaled = _padded(jnp.full(knots.shape, compliance * size / unit / unit), p)

        def earlier(later: Quadratic, at: tuple[Array, ...]) -> tuple[Quadratic, tuple]:
            weight, knot, compliance, *widths = at
            pivot, zero = later.pivots[0], jnp.zeros_like(weight)
            held = jnp.where(knot, 0, 1 / (1 + pivot * compliance))
            rows = [_backwards(row, widths) for row in later.rows]
            rows.append([*[zero] * (order - 1), zero + 1])
            quadratic = _triangular(rows, [held * pivot, *later.pivots[1:], weight])
            return quadratic, (pivot, later.upper[0], held)

        knots = _padded(knots, p)
        entries = metric / size, knots, scaled, *widths

        def in_turn() -> tuple[Quadratic, tuple]:
            last = varying(Quadratic.diagonal([jnp.zeros_like(size)] * order))
            return lax.scan(earlier, last, entries, reverse=True)

        def at_once() -> tuple[Quadratic, tuple]:
            # The prefixes of the reversed steps hold the least cost from each position on.
            steps = jax.tree.map(jnp.flip, _segments(*entries))
            costs = jax.tree.map(jnp.flip, prefixes(_joined, steps, doublings=2).cost)
            later = jax.tree.map(lambda leaf: _padded(leaf[1:], p), costs)
            return take(costs, 0), earlier(later, entries)[1]

        parallel = at_once if order <= _MOST_PARALLEL_ORDER else in_turn
        first, (pivot, gain, held) = by_platform(cpu=in_turn, default=parallel)
        loose = jnp.where(knots, 1, held * pivot * scaled)
        return Chain(_Step(widths, pivot, gain, held, loose), first, size, unit)

    def solve(self, rhs: Coefs, jumps: Jumps, slopes: Jumps) -> ChainMove:
        """Minimize over d, with u = jumps + Dd in place of Dd and slopes·u − rhs·d added.

        Differences that rounding has left in `jumps` are thereby taken out again.
        """
        p, m, steps = rhs.size, jumps.size, self.steps
        before, slopes = _padded(jumps / self.unit, p), _padded(slopes * self.unit / self.size, p)

        def earlier(q: State, at: tuple[Array, Array, Array, _Step]) -> tuple[State, Array]:
            source, offset, slope, (widths, _, gain, held, loose) = at
            passed = offset - loose * (q[0] - slope)
            moved = [held * q[0] + loose * slope + offset]
            moved += _minus(q[1:], -passed, gain)
            *higher, value = _backwards(moved, widths)
            return [*higher, value + source], q[0]

        zeros = varying([jnp.zeros_like(self.size)] * len(self.first.pivots))
        offsets = steps.held * steps.pivot * before
        entries = rhs / self.size, offsets, slopes, steps
        q, costates = _affine_scan(earlier, zeros, entries, reverse=True)

        def later(x: State, at: tuple[Array, Array, _Step]) -> tuple[State, tuple[Array, Array]]:
            aim, before, step = at
            top, *lower = _forwards(x, step.widths)
            top, rest = top - before, inner(step.gain, lower)
            return [step.held * top + step.loose * (aim - rest), *lower], (x[-1], top + rest)

        aims = divide(costates - slopes, steps.pivot)
        move, leads = _affine_scan(later, self.first.solve(q), (aims, before, steps))[1]
        multipliers = slopes + steps.held * steps.pivot * (aims - leads)
        after = steps.loose * (aims - leads)
        return ChainMove(move, after[:m] * self.unit, multipliers[:m] * self.size / self.unit)

    def curvatures(self) -> Jumps:
        """Return the curvature in each difference, less its price, while all else adjusts."""
        order, zero = len(self.first.pivots), jnp.zeros_like(self.size)

        def later(flat: State, step: _Step) -> tuple[State, Array]:
            covariance = [flat[a * order : (a + 1) * order] for a in range(order)]
            half = [_forwards(row, step.widths) for row in covariance]
            moved = [_forwards(list(column), step.widths) for column in zip(*half, strict=True)]
            gain = [1.0, *step.gain]
            variance = inner([inner(line, gain) for line in moved], gain)
            row = [step.held, *(-step.loose * entry for entry in step.gain)]
            top = [inner(line, row) for line in moved]
            top[0] = inner(top, row) + divide(step.loose, step.pivot)
            lower = [entry for a in range(1, order) for entry in (top[a], *moved[a][1:])]
            return [*top, *lower], variance

        units = ([zero + float(a == b) for b in range(order)] for a in range(order))
        start = [entry for unit in units for entry in self.first.solve(unit)]
        scan = _affine_scan if order <= _MOST_PARALLEL_ORDER else lax.scan
        variance = scan(later, start, self.steps)[1]
        _, pivot, _, held, loose = self.steps
        rest = jnp.maximum(1 - held * variance * pivot, rounding(jnp.ones_like(pivot), Ulps.sum))
        curvature = pivot * rest / (1 + loose * variance * pivot)
        return curvature[:-order] * self.size / self.unit / self.unit
