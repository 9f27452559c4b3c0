"""Convex regression and trend filtering, by an active-set method on the knots.

A pass fits a spline with the present knots, each of which has a sign. If all signs are borne out,
every stretch between two knots gains the one that is wanted most. If not, all wrong knots are
dropped at once. Should that end no lower than before, the passes are repeated with care: they go
only as far as the first knot that turns wrong (Lawson and Hanson 1974), which cannot cycle.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..backend.arrays import (
    Coefs,
    Count,
    Flag,
    Scalar,
    Vector,
    cast,
    device_array,
    host_array,
    is_traced,
)
from ..backend.control_flow import select, while_loop
from ..linalg.arithmetic import divide, epsilon, rounding
from ..linalg.chain import Chain
from ..linalg.sequences import Difference, Jumps, numeric_points
from ..linalg.sums import running_count
from ..terms import along, number
from .active_set import (
    ActiveSet,
    Projector,
    guessed,
    parameter,
    proximal_point,
    scalar_parameter,
    spoiled_by,
    vector_and_weights,
)

_MOST_PASSES = 1000  # A search from nothing takes some tens.


class Repeats(eqx.Module):
    """Entries that share a position. `index` numbers each entry's point among the distinct ones."""

    index: Float[Array, " p"] = eqx.field(metadata=along("any"))
    count: int = eqx.field(static=True)

    @staticmethod
    def of(points: Any) -> tuple[Any, "Repeats | None"]:
        """Return the distinct points and their repeats, if any. Traced ones must be distinct."""
        if points is None or is_traced(points):
            return points, None
        values = host_array(numeric_points(points))
        new = np.append(True, values[1:] != values[:-1])
        if new.all():
            return points, None
        return values[new], Repeats(number(np.cumsum(new) - 1), int(new.sum()))

    def check_width(self, p: int) -> None:
        if self.index.shape != (p,):
            raise ValueError(f"there are {self.index.size} points, but {p} coefficients")

    def sums(self, values: Coefs) -> Vector:
        return jnp.zeros(self.count, values.dtype).at[self.index.astype(jnp.uint32)].add(values)

    def picked(self, values: Coefs) -> Vector:
        """Pick one value for each point, from values that are equal there."""
        return jnp.zeros(self.count, values.dtype).at[self.index.astype(jnp.uint32)].set(values)

    def spread(self, values: Vector) -> Coefs:
        return values[self.index.astype(jnp.uint32)]


class _Merged(eqx.Module):
    """A proximal operator on the distinct points. Its pattern is the active set there."""

    projector: Projector
    repeats: Repeats

    def _merged(self, point: Coefs, metric: Coefs) -> tuple[Vector, Vector]:
        mass = self.repeats.sums(metric)
        return self.repeats.sums(metric * point) / mass, mass

    def first_active_set(self, coef: Coefs) -> ActiveSet:
        return guessed(coef, self.projector.first_active_set(self.repeats.picked(coef)))

    def project(self, point: Coefs, metric: Coefs, guess: ActiveSet, live: Flag) -> ActiveSet:
        inner = self.projector.project(*self._merged(point, metric), guess.pattern, live)
        return inner._replace(coef=self.repeats.spread(inner.coef), pattern=inner)

    def on_active_set(self, active: ActiveSet, point: Coefs, metric: Coefs) -> tuple[Coefs, Scalar]:
        coef, value = self.projector.on_active_set(active.pattern, *self._merged(point, metric))
        return self.repeats.spread(coef), value


def merged(projector: Projector, repeats: Repeats | None) -> Projector:
    """Extend a proximal operator on distinct points to entries that repeat them."""
    return projector if repeats is None else _Merged(projector, repeats)


class _SplineFit(NamedTuple):
    coef: Coefs
    jumps: Jumps
    """The differences at the knots, and zero elsewhere."""
    slack: Jumps
    """The other differences, over the root of the compliance."""


class _SplineSearch(NamedTuple):
    held: _SplineFit
    """The best feasible fit so far, if one is `found`."""
    wanted: Jumps
    """The knots' signs that were tried next after that fit."""
    last: Coefs
    """The last fit, feasible or not, from which the next is measured."""
    signs: Jumps
    found: Flag
    careful: Flag
    """Whether passes stop at the first knot that turns wrong."""
    passes: Count
    running: Flag


def _is_rounding(move: Coefs, size: Coefs) -> Flag:
    """Test whether |move| ≤ ε·size in every entry.

    Near a zero of the sequence the size is its geometric mean, which no wild entry can set.
    """
    typical = jnp.exp(jnp.mean(jnp.log(jnp.maximum(size, jnp.finfo(size.dtype).tiny))))
    return jnp.all(jnp.abs(move) <= epsilon(size) * jnp.maximum(size, typical))


class Splines(eqx.Module):
    """The function lam·‖Dz‖₁, with the differences confined to the sign `side` unless that is 0.

    With a compliance, the distance d of Dz from such differences costs d²/(2·compliance).
    """

    operator: Difference
    lam: Scalar | float
    side: int = eqx.field(static=True)
    compliance: Scalar | None = None

    def _solve(
        self, signs: Jumps, base: Coefs, point: Coefs, metric: Coefs
    ) -> tuple[_SplineFit, Jumps]:
        """The spline with these knots, as a move from `base`, and the multipliers."""
        compliance = 0.0 if self.compliance is None else self.compliance
        knots = (signs != 0) | ((self.lam == 0) & (self.side == 0))  # Without a kink all are free.
        chain = Chain.factor(self.operator, metric, knots, compliance)
        slopes = self.lam * signs
        move, jumps, multipliers = chain.solve(metric * (point - base), self.operator(base), slopes)
        jumps, slack = jnp.where(knots, jumps, 0), jnp.where(knots, 0, multipliers)
        return _SplineFit(base + move, jumps, slack * compliance**0.5), multipliers

    def _value(self, spline: _SplineFit, signs: Jumps) -> Scalar:
        return jnp.sum(self.lam * signs * spline.jumps + spline.slack**2 / 2)

    def _with_new_knots(self, signs: Jumps, multipliers: Jumps) -> Jumps:
        """Add a knot to each stretch, where its multiplier exceeds lam by the most."""
        signed = self.side * multipliers if self.side else jnp.abs(multipliers)
        excess = signed - self.lam - rounding(jnp.full_like(signed, self.lam))
        excess, stretch = jnp.where(signs == 0, excess, 0), running_count(signs != 0)
        most = jnp.zeros(signs.size + 1, signed.dtype).at[stretch].max(excess)[stretch]
        return jnp.where((excess > 0) & (excess == most), jnp.sign(multipliers), signs)

    def first_active_set(self, coef: Coefs) -> ActiveSet:
        signs = self.operator.evident_signs(coef)
        return guessed(coef, jnp.where(signs * self.side < 0, 0, signs))

    def on_active_set(self, active: ActiveSet, point: Coefs, metric: Coefs) -> tuple[Coefs, Scalar]:
        spline, _ = self._solve(active.pattern, active.coef, point, metric)
        return spline.coef, self._value(spline, active.pattern)

    def project(self, point: Coefs, metric: Coefs, guess: ActiveSet, live: Flag) -> ActiveSet:
        def one_pass(search: _SplineSearch) -> _SplineSearch:
            held, wanted, last, signs, found, careful, passes, _ = search
            new, multipliers = self._solve(signs, last, point, metric)
            jumps, wrong = new.jumps, (signs != 0) & (signs * new.jumps <= 0)
            change, feasible = new.coef - held.coef, ~jnp.any(wrong)
            rise = jnp.sum(metric * change * (held.coef - point + change / 2))
            growth = self.lam * (jnp.abs(jumps) - jnp.abs(held.jumps))
            rise += jnp.sum(growth + (new.slack**2 - held.slack**2) / 2)
            # A careful pass cannot rise but for rounding, and the first fit has none to beat.
            taken = feasible & (~found | careful | (rise < 0))
            # A careful pass moves the held fit until its first wrong knot reaches zero.

            reach = jnp.where(wrong, divide(held.jumps, held.jumps - jumps), jnp.inf)
            length = jnp.where(careful & ~feasible, jnp.min(reach), 0)
            dropped = jnp.where(careful, reach <= length, wrong)
            partway = jax.tree.map(lambda a, b: a + length * (b - a), held, new)
            partway = partway._replace(jumps=jnp.where(dropped & careful, 0, partway.jumps))
            grown = self._with_new_knots(signs, multipliers)
            size = jnp.maximum(jnp.abs(new.coef), jnp.abs(point))
            optimal = jnp.all(grown == signs)
            # If the same knots are wanted again, or the fit stays, rounding is all that wants them.
            stuck = found & (jnp.all(grown == wanted) | _is_rounding(change, size))
            done = (taken & (optimal | stuck)) | jnp.isnan(rise)
            wanted = jnp.where(taken, grown, wanted)
            return _SplineSearch(
                held=select(taken, new, partway),
                wanted=wanted,
                last=new.coef,
                signs=jnp.where(feasible, wanted, jnp.where(dropped, 0, signs)),
                found=found | taken,
                careful=~taken & (careful | feasible),  # It starts when a feasible fit is no lower.
                passes=passes + 1,
                running=~done & (passes + 1 < _MOST_PASSES),
            )

        signs, no = guess.pattern, jnp.bool_(False)
        nothing = _SplineFit(guess.coef, 0 * signs, 0 * signs)
        start = _SplineSearch(nothing, signs, guess.coef, signs, no, no, jnp.int32(0), running=live)
        end = while_loop(lambda search: search.running, one_pass, start)
        signs, exact = jnp.sign(end.held.jumps), end.found & (end.passes < _MOST_PASSES)
        return ActiveSet(end.held.coef, self._value(end.held, signs), signs, exact)


def _checked(order: int, points: ArrayLike | None, x: Coefs, lam: Array, side: int) -> Projector:
    points, repeats = Repeats.of(points)
    operator = Difference(order, points)
    if repeats is not None:
        repeats.check_width(x.size)
    operator.rows(x.size if repeats is None else repeats.count)
    if operator.gaps is not None:
        operator = operator.replaced(gaps=parameter("diff(points)", operator.gaps, x, bound=0))
    return merged(Splines(operator, lam, side), cast(repeats, x.dtype))


def convex(
    x: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    points: ArrayLike | None = None,
    concave: bool = False,
) -> Coefs:
    """Convex regression: the convex sequence z that minimizes Σ weights·(z − x)².

    Args:
        x: A vector of at least three entries.
        weights: Positive, one for each entry. `None` is all ones.
        points: The positions of the entries, in ascending order. By default they are 1 apart.
        concave: Whether to ask for a concave sequence instead.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.
    """
    x, weights = vector_and_weights(x, weights, bound=0)
    splines = _checked(2, points, x, device_array(0, x.dtype), -1 if concave else 1)
    return proximal_point(splines, x, weights)


def trend_filter(
    x: ArrayLike,
    lam: ArrayLike,
    order: int = 2,
    weights: ArrayLike | None = None,
    *,
    points: ArrayLike | None = None,
) -> Coefs:
    """Trend filtering: the z that minimizes Σ weights·(z − x)²/2 + lam·‖Dz‖₁, D being differences.

    Args:
        x: A vector of more entries than `order`.
        lam: A larger one leaves fewer knots.
        order: Of the differences. 1 gives a piecewise constant z, and 2 a piecewise linear one.
        weights: Positive, one for each entry. `None` is all ones.
        points: The positions of the entries, in ascending order. By default they are 1 apart.

    Returns:
        The minimizer, in the shape of x. It is differentiable in all array arguments.
    """
    x, weights = vector_and_weights(x, weights, bound=0)
    lam = scalar_parameter("lam", lam, x)
    return proximal_point(_checked(order, points, x, lam, 0), spoiled_by(x, lam), weights)
