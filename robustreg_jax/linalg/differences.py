"""Differences of a sequence, and least squares with a price on each of them.

The normal equations are banded, but their condition number grows as the length of a stretch without
knots to the power of twice the order. So they are never formed. The state of the sequence is its
value and lower differences, and the cost of the rest of the sequence is carried backwards as a
factored quadratic in that state (a Riccati recursion). That takes O(n), and works in float32.
"""

from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..backend.arrays import real_array
from ..backend.control_flow import take
from ..backend.platforms import by_platform
from ..backend.sharding import varying
from ..backend.types import Coefs, Scalar
from ..terms import Requirement, Term, number, positive_integer
from .arithmetic import divide, epsilon
from .riccati import Quadratic, Segment, State, costs_to_go, inner
from .scans import affine_scan

Jumps: TypeAlias = Float[Array, " m"]
"""One number for each row of an operator."""

_JUMP_ULPS = 2
_MOST_PARALLEL_ORDER = 2  # Above it, joining segments leaves the multipliers no digits in float32.
_MOST_ORDER = 4  # The state's quadratic is a Hilbert matrix, which beyond this has no digits left.


def numeric_points(points: Any) -> Array:
    """Positions as a vector of floats."""
    points = number(real_array("points", points))
    if points.ndim != 1:
        raise ValueError(f"points must be a vector, but has shape {points.shape}")
    return points


class Difference(Term):
    """The operator D of differences of neighbouring coefficients, for `Distance`.

    Order 1 gives βⱼ₊₁ − βⱼ, and each higher order takes the differences of the one before. They
    vanish for polynomials of a degree below `order`.

    Args:
        order: From 1 to 4.
        points: The positions, which must increase. D then holds the divided differences of
            Tibshirani (2014), which are the plain ones if the points are 1 apart.
    """

    order: int = eqx.field(static=True)
    gaps: Float[Array, " p-1"] | None

    def __init__(self, order: int = 1, points: ArrayLike | None = None) -> None:
        self.order, self.gaps = positive_integer("order", order), None
        if self.order > _MOST_ORDER:
            raise ValueError(f"order must be at most {_MOST_ORDER}, but it is {order}")
        if points is not None:
            points = numeric_points(points)
            # Before any cast, which could merge timestamps.
            self.gaps = (jnp.diff if isinstance(points, jax.Array) else np.diff)(points)

    def requirements(self) -> list[Requirement]:
        if self.gaps is None:
            return []
        rule = "finite and positive: sort the points"
        return [
            Requirement("diff(points)", self.gaps, (self.gaps > 0) & (self.gaps < np.inf), rule)
        ]

    def rows(self, p: int) -> int:
        """How many differences p coefficients have. Raise if they do not suit the operator."""
        if self.gaps is not None and self.gaps.shape != (p - 1,):
            raise ValueError(f"there are {self.gaps.size + 1} points, but {p} coefficients")
        if p <= self.order:
            raise ValueError(f"differences of order {self.order} need more than {p} coefficients")
        return p - self.order

    def widths(self, like: Coefs) -> list[Array]:
        """For j from 1 up to the order, the mean gap of each run of j gaps."""
        gaps = jnp.ones_like(like[1:]) if self.gaps is None else self.gaps
        return [
            sum((gaps[i : gaps.size - j + 1 + i] for i in range(1, j)), gaps[: gaps.size - j + 1])
            / j
            for j in range(1, self.order)
        ]

    def unit(self, like: Coefs) -> Scalar:
        """The size of D against that of plain differences."""
        gap = jnp.ones_like(like[0]) if self.gaps is None else jnp.mean(self.gaps)
        return lax.stop_gradient(gap) ** (1 - self.order)

    def reach(self, size: Coefs) -> Jumps:
        """|D|·size."""
        for width in self.widths(size):
            size = (size[1:] + size[:-1]) / width
        return size[1:] + size[:-1]

    def evident_signs(self, coef: Coefs) -> Jumps:
        """The signs of D·coef, and zero where rounding could account for it."""
        jumps, size = self(coef), jnp.abs(coef)
        noise = _JUMP_ULPS * epsilon(coef) * self.reach(size + jnp.mean(size))
        return jnp.where(jnp.abs(jumps) > noise, jnp.sign(jumps), 0)

    def __call__(self, coef: Coefs) -> Jumps:
        """D·coef."""
        for width in self.widths(coef):
            coef = jnp.diff(coef) / width
        return jnp.diff(coef)


class Solved(NamedTuple):
    """A move of the coefficients, the differences after it, and the slope of their price."""

    move: Coefs
    jumps: Jumps
    multipliers: Jumps


class _Step(NamedTuple):
    """From one position to the next."""

    widths: State
    pivot: Array
    gain: State
    held: Array
    """1 where the difference is held at zero, and 0 where it is free."""
    loose: Array
    """1 − held, with all its digits."""


def _forwards(x: State, widths: State) -> State:
    return [x[0], *(x[a + 1] + width * x[a] for a, width in enumerate(widths))]


def _backwards(q: State, widths: State) -> State:
    return [*(q[a] + width * q[a + 1] for a, width in enumerate(widths)), q[-1]]


def _triangular(rows: list[State], weights: State) -> Quadratic:
    """Σ weight·(row·x)² / 2 by weighted Gram–Schmidt, in which no pivot can turn negative."""
    columns, pivots, upper = [list(column) for column in zip(*rows, strict=True)], [], []
    while columns:
        first, *columns = columns
        weighted = [weight * entry for weight, entry in zip(weights, first, strict=True)]
        pivots.append(inner(weighted, first))
        upper.append([divide(inner(weighted, column), pivots[-1]) for column in columns])
        columns = [
            [own - part * entry for own, entry in zip(column, first, strict=True)]
            for column, part in zip(columns, upper[-1], strict=True)
        ]
    return Quadratic(pivots, upper)


def _padded(values: Array, size: int) -> Array:
    return jnp.pad(values, (0, size - values.size))


def _segments(weight: Array, knots: Array, give: Array, *widths: Array) -> Segment:
    """Each position as a segment. A knot is so compliant that its price is lost in rounding."""
    order, zero = len(widths) + 1, jnp.zeros_like(weight)
    others, free = [zero] * (order - 1), epsilon(weight) ** -2
    return Segment(
        Quadratic.diagonal([*others, weight]),
        [_forwards(unit, list(widths)) for unit in Quadratic.diagonal([zero] * order).rows],
        Quadratic.diagonal([*others, jnp.where(knots, free, jnp.minimum(give, free))]),
    )


class Chain(NamedTuple):
    """Σ metric·d²/2 + Σ (Dd)²/(2·compliance), factored. The knots' differences cost nothing.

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
        give = _padded(jnp.full(knots.shape, compliance * size / unit / unit), p)

        def earlier(later: Quadratic, own: tuple[Array, ...]) -> tuple[Quadratic, tuple]:
            weight, knot, give, *widths = own
            pivot, zero = later.pivots[0], jnp.zeros_like(weight)
            held = jnp.where(knot, 0, 1 / (1 + pivot * give))
            rows = [
                *(_backwards(row, widths) for row in later.rows),
                [*[zero] * (order - 1), zero + 1],
            ]
            quadratic = _triangular(rows, [held * pivot, *later.pivots[1:], weight])
            return quadratic, (pivot, later.upper[0], held)

        knots = _padded(knots, p)
        entries = metric / size, knots, give, *widths

        def in_turn() -> tuple[Quadratic, tuple]:
            last = varying(Quadratic.diagonal([jnp.zeros_like(size)] * order))
            return lax.scan(earlier, last, entries, reverse=True)

        def at_once() -> tuple[Quadratic, tuple]:
            costs = costs_to_go(_segments(*entries))
            later = jax.tree.map(lambda leaf: _padded(leaf[1:], p), costs)
            return take(costs, 0), earlier(later, entries)[1]

        parallel = at_once if order <= _MOST_PARALLEL_ORDER else in_turn
        first, (pivot, gain, held) = by_platform(cpu=in_turn, default=parallel)
        loose = jnp.where(knots, 1, held * pivot * give)
        return Chain(_Step(widths, pivot, gain, held, loose), first, size, unit)

    def solve(self, rhs: Coefs, jumps: Jumps, slopes: Jumps) -> Solved:
        """Minimize over d, with u = jumps + Dd in place of Dd and slopes·u − rhs·d added.

        Differences that rounding has left in `jumps` are thereby taken out again.
        """
        p, m, steps = rhs.size, jumps.size, self.steps
        before, slopes = _padded(jumps / self.unit, p), _padded(slopes * self.unit / self.size, p)

        def earlier(q: State, own: tuple[Array, Array, Array, _Step]) -> tuple[State, Array]:
            source, offset, slope, (widths, _, gain, held, loose) = own
            passed = offset - loose * (q[0] - slope)
            moved = [held * q[0] + loose * slope + offset]
            moved += [own + passed * entry for own, entry in zip(q[1:], gain, strict=True)]
            *higher, value = _backwards(moved, widths)
            return [*higher, value + source], q[0]

        zeros = varying([jnp.zeros_like(self.size)] * len(self.first.pivots))
        offsets = steps.held * steps.pivot * before
        q, costates = affine_scan(
            earlier, zeros, (rhs / self.size, offsets, slopes, steps), reverse=True
        )

        def later(x: State, own: tuple[Array, Array, _Step]) -> tuple[State, tuple[Array, Array]]:
            aim, before, step = own
            top, *lower = _forwards(x, step.widths)
            top, rest = top - before, inner(step.gain, lower)
            return [step.held * top + step.loose * (aim - rest), *lower], (x[-1], top + rest)

        aims = divide(costates - slopes, steps.pivot)
        move, leads = affine_scan(later, self.first.solve(q), (aims, before, steps))[1]
        multipliers = slopes + steps.held * steps.pivot * (aims - leads)
        after = steps.loose * (aims - leads)
        return Solved(move, after[:m] * self.unit, multipliers[:m] * self.size / self.unit)

    def stiffness(self) -> Jumps:
        """The curvature in each difference, without its own price, while all else adjusts."""
        order, zero = len(self.first.pivots), jnp.zeros_like(self.size)

        def later(flat: State, step: _Step) -> tuple[State, Array]:
            covariance = [flat[a * order : (a + 1) * order] for a in range(order)]
            half = [_forwards(row, step.widths) for row in covariance]
            moved = [_forwards(list(column), step.widths) for column in zip(*half, strict=True)]
            gain = [1.0, *step.gain]
            variance = inner([inner(own, gain) for own in moved], gain)
            row = [step.held, *(-step.loose * entry for entry in step.gain)]
            top = [inner(own, row) for own in moved]
            top[0] = inner(top, row) + divide(step.loose, step.pivot)
            moved = [
                top,
                *([first, *own[1:]] for first, own in zip(top[1:], moved[1:], strict=True)),
            ]
            return [entry for row in moved for entry in row], variance

        units = ([zero + float(a == b) for b in range(order)] for a in range(order))
        start = [entry for unit in units for entry in self.first.solve(unit)]
        scan = affine_scan if order <= _MOST_PARALLEL_ORDER else lax.scan
        variance = scan(later, start, self.steps)[1]
        _, pivot, _, held, loose = self.steps
        rest = jnp.maximum(1 - held * variance * pivot, 16 * epsilon(pivot))
        curvature = pivot * rest / (1 + loose * variance * pivot)
        return curvature[:-order] * self.size / self.unit / self.unit
