"""The direction of a Newton step: the minimizer of a quadratic model plus the penalty's norm.

It is an active-set method on the working set, which `PPMM` and the smooth solvers share.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.arrays import Coefs, Count, Flag, Rows, Scalar, Vector
from ..backend.control_flow import when, while_loop
from ..data.design import CentredDesign
from ..linalg.arithmetic import divide, epsilon, or_one
from ..linalg.hessians import GroupMatrix, Ties, Weighting, group_sums
from ..linalg.sums import anywhere, smallest, together, total
from ..penalties import Geometry, GroupGeometry, Sizes
from ..problem.columns import Block, Columns, DenseSystem, ImplicitSystem, System

_MOST_SOLVES = 20  # Each solve lowers the model, so stopping early still gives a descent direction.
_TRIAL_LENGTHS = 8  # They are compared in one matrix product.

_CG_RTOL = 1e-2  # The Hessian changes from step to step, so more digits save no step.
_CG_STEPS = 500  # A truncated solve is still a descent direction.
_SHORTER = 0.9, 0.5, 0.2, 0.03  # The length of a group is not quadratic, so its step may overshoot.
_ENOUGH = 0.1  # Of the slope. Where trials are dear, a full step that gains so much is taken.
_ENTERING = 1e3  # Times the loss's curvature. It keeps a group that enters to its steepest line.
_LEAST_GAIN = 1e-3  # With groups, a pass that gains more than this part of all is not the last.


class QuadraticModel(NamedTuple):
    """dᵀHd/2 + gradient·d + Σ thresholds·sizes(coef + d), within the bounds."""

    coef: Vector
    gradient: Vector
    thresholds: Sizes
    geometry: Geometry

    def released(self, move: Vector, gradient: Vector, sign: Vector) -> Vector:
        """The signs, with those of the held coordinates that violate optimality."""
        geometry, point = self.geometry, self.geometry.moved(self.coef, move)
        own = geometry.unabsorbed(point, -gradient, self.thresholds)
        thresholds = geometry.column_thresholds(point, own, self.thresholds)
        rounding = 4 * epsilon(point) * thresholds
        new = jnp.where(jnp.abs(own) > thresholds + rounding, jnp.sign(own), 0)
        if geometry.box is not None:
            leaves = (own == -gradient) & (jnp.abs(own - thresholds * jnp.sign(point)) > rounding)
            new = jnp.where(point == 0, new, jnp.where(leaves, jnp.sign(point), 0))
        return jnp.where(sign == 0, new, sign)

    def limits(self, newton: Vector, sign: Vector) -> tuple[Vector, Bool[Array, " k"]]:
        """The value at which each coordinate has to stop along a move, and whether there is one."""
        crosses = (newton * sign < 0) & (self.geometry.single(self.thresholds) > 0)
        if self.geometry.box is None:
            return jnp.zeros_like(newton), crosses
        limit = jnp.where(newton > 0, self.geometry.box.upper, self.geometry.box.lower)
        limit = jnp.where(crosses & (limit * sign < 0), 0, limit)
        return limit, (newton != 0) & jnp.isfinite(limit)


class _OrthantSearch(NamedTuple):
    vectors: Float[Array, "3 k"]
    """The move, the gradient there, and the signs of the orthant being searched, which are zero
    for coordinates held at zero. Stacked, they compile to one kernel for each bucket."""
    gain: Scalar
    """By how much the model has fallen. Only groups need it."""
    solves: Count
    unfinished: Flag


def _group_move(
    model: QuadraticModel, system: System, point: Vector, slope: Vector, free: Array
) -> tuple[Vector, Vector]:
    """Newton's move with the groups' lengths expanded, and how far along it each reaches zero."""
    geometry = model.geometry
    assert isinstance(geometry, GroupGeometry)
    length, weight = geometry.lengths(point), geometry.group_thresholds(model.thresholds)
    direction = geometry.directions(jnp.where(length > 0, point, -slope))
    stiff = _ENTERING * geometry.group_largest(system.approximate_diagonal)
    across = jnp.where(weight > 0, divide(weight, length, stiff), 0)
    system = system.plus(GroupMatrix(geometry.groups, across, direction, -across))
    newton = system.solve_on(free, jnp.where(free, -slope - weight * direction, 0))
    along = group_sums(direction * newton, geometry.groups)
    shrinks = (along < 0) & (weight > 0) & (geometry.lengths(geometry.null(point)) == 0)
    return newton, jnp.where(shrinks, -length / along, jnp.inf)


def _trial_lengths(reach: Vector, grouped: bool) -> tuple[Vector, Scalar]:
    """From the full step down to the first crossing, and where that is."""
    nearest, first = together(smallest(reach, 2), smallest(or_one(reach), 1))
    trial = lax.iota(reach.dtype, _TRIAL_LENGTHS)
    lengths = jnp.where(trial < _TRIAL_LENGTHS - 2, first ** (trial / (_TRIAL_LENGTHS - 2)), first)
    lengths = jnp.where(trial < _TRIAL_LENGTHS - 1, lengths, jnp.minimum(nearest, 1))
    return jnp.append(
        lengths, first * jnp.array(_SHORTER, first.dtype)
    ) if grouped else lengths, nearest


def minimize_model(model: QuadraticModel, system: System, live: Flag) -> Vector:
    """The minimizing d, for the Hessian H of the `system`.

    Each pass takes a Newton step within one orthant. If the step leaves the orthant, the best
    point on its projection is taken, and the coordinates that reached zero or a bound are held
    there. So are the groups that reached zero. If not, all that violate optimality are released.
    """
    coef, _, thresholds, geometry = model

    def one_pass(state: _OrthantSearch) -> _OrthantSearch:
        move, gradient, sign = state.vectors
        point, free, whole = geometry.moved(coef, move), (sign != 0) & state.unfinished, None
        slope = jnp.where(free, gradient + geometry.single(thresholds) * sign, 0)
        if geometry.grouped:
            newton, whole = _group_move(model, system, point, slope, free)
        else:
            newton = system.solve_on(sign != 0, -slope)
        limit, stops = model.limits(newton, sign)
        reach = jnp.where(stops, (limit - point) / newton, jnp.inf)
        reach = reach if whole is None else jnp.minimum(reach, whole)
        lengths, nearest = _trial_lengths(reach, geometry.grouped)

        def limit_at(length: Scalar) -> Vector:
            return limit if whole is None else jnp.where(whole <= length, 0, limit)

        trials = jax.vmap(lambda t: jnp.where(reach <= t, limit_at(t) - point, t * newton))(lengths)

        def judged(trials: Array) -> tuple[Array, Vector]:
            images, slopes = system.times(trials), trials * slope[None]
            if geometry.grouped:
                slopes = jax.vmap(lambda d: gradient * d + geometry.change(point, d, thresholds))(
                    trials
                )
            linear, quadratic = together(total(slopes), total(trials * images))
            return images, linear + quadratic / 2

        if system.multiplies_in_turn:
            images, values = (jnp.repeat(own, len(trials), 0) for own in judged(trials[:1]))
            poor = state.unfinished & (values[0] > -_ENOUGH * jnp.abs(jnp.sum(newton * slope)))
            images, values = when(poor, lambda: judged(trials), (images, values))
        else:
            images, values = judged(trials)
        best = lax.argmin(values, 0, jnp.uint32)

        stopped, blocked = reach <= lengths[best], nearest <= 1
        move = jnp.where(stopped, limit_at(lengths[best]) - coef, move + trials[best])
        gradient += images[best]
        held = jnp.where(stopped, 0, sign)
        vectors = jnp.stack(
            [move, gradient, jnp.where(blocked, held, model.released(move, gradient, held))]
        )
        changed, broken = together(anywhere(vectors[2] != sign), anywhere(jnp.isnan(vectors[0])))
        unfinished, gain = (blocked | changed) & ~broken, state.gain
        if geometry.grouped:
            gain -= values[best]
            rises = values[best] > 0
            vectors = jnp.where(rises, state.vectors, vectors)
            unfinished = ~rises & (unfinished | (-values[best] > _LEAST_GAIN * gain))
        return _OrthantSearch(
            vectors, gain, state.solves + 1, unfinished & (state.solves + 1 < _MOST_SOLVES)
        )

    zeros = jnp.zeros_like(coef)
    sign = model.released(
        zeros, model.gradient, jnp.where(geometry.interior(coef), jnp.sign(coef), 0)
    )
    start = _OrthantSearch(jnp.stack([zeros, model.gradient, sign]), zeros[0], jnp.int32(0), live)
    return while_loop(lambda state: state.unfinished, one_pass, start).vectors[0]


class Curvature(NamedTuple):
    """The Hessian: stiffness·⟨X, contrast(X)⟩ + damping·diag(‖xⱼ‖²) + diag(ridge) + rest."""

    ties: Ties | Weighting
    stiffness: Scalar
    damping: Scalar
    ridge: Coefs
    rest: GroupMatrix | None = None


def newton_direction(
    columns: Columns, model: QuadraticModel, curvature: Curvature, factorize: bool, live: Flag
) -> tuple[Coefs, Rows]:
    """The change in the coefficients that minimizes the model, and in the fitted values.

    Both are zero if a factorization breaks down.
    """
    share, ties, stiffness = columns.design.share, curvature.ties, curvature.stiffness
    squares = columns.norm * columns.norm
    model = model._replace(thresholds=model.geometry.frozen(model.thresholds, ~(squares > 0)))
    diagonal = curvature.damping * squares + curvature.ridge
    active = ties.active_rows(share, live)
    typical = diagonal + stiffness * squares * active.fraction
    vectors = jnp.vstack([model.coef, model.gradient, diagonal, model.thresholds])

    def on_bucket(view: Block | CentredDesign) -> Coefs:
        coef, gradient, own, *thresholds = view.take(vectors)
        thresholds = jnp.stack(thresholds).reshape(*model.thresholds.shape[:-1], -1)
        if factorize and isinstance(view, Block):
            system = DenseSystem.build(view, active, stiffness, own)
        else:
            system = ImplicitSystem(
                view, ties, share, stiffness, own, view.take(typical), _CG_RTOL, _CG_STEPS
            )
        if curvature.rest is not None:
            system = system.plus(curvature.rest.taken(view.take))
        small = QuadraticModel(coef, gradient, thresholds, model.geometry.taken(view.take))
        return view.put(minimize_model(small, system, live))

    # At the null model only the intercept moves, and that needs no Gram matrix.
    movable = jnp.any(model.released(0 * squares, model.gradient, jnp.sign(model.coef)) != 0)
    move = when(live & movable, lambda: columns.on_bucket(on_bucket), jnp.zeros_like(squares))
    move = jnp.where(jnp.all(jnp.isfinite(move)), move, 0)
    return move, columns.times(move)
