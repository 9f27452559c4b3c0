"""The direction of a Newton step minimizes a quadratic model plus the penalty's norm.

An active-set method finds it on the working set. `PPMM` and the smooth solvers share that method,
and differ in the `Curvature` that they give it.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.arrays import Coefs, Count, Flag, Rows, Scalar, Vector
from ..backend.control_flow import untested_steps, when, when_on_cpu, while_loop
from ..backend.devices import by_platform
from ..data.design import CentredDesign
from ..linalg.arithmetic import divide, or_one, rounding
from ..linalg.hessians import GroupMatrix, Ties, WeightedRows, Weighting, group_sums
from ..linalg.sums import anywhere, smallest, together, total
from ..penalties import Geometry, GroupGeometry, Sizes
from ..problem.columns import Block, Columns, DenseSystem, ImplicitSystem, System

NEWTON_CG_RTOL = 1e-2  # The Hessian changes from step to step, so more digits save no step.
NEWTON_CG_STEPS = 500  # A truncated solve is still a descent direction.


class QuadraticModel(NamedTuple):
    """The model is dᵀHd/2 + gradient·d + Σ thresholds·sizes(coef + d), within the bounds."""

    coef: Vector
    gradient: Vector
    thresholds: Sizes
    geometry: Geometry

    def released(self, move: Vector, gradient: Vector, sign: Vector) -> Vector:
        """Return the signs, with those of the held coordinates that violate optimality."""
        geometry, point = self.geometry, self.geometry.moved(self.coef, move)
        force = geometry.unabsorbed(point, -gradient, self.thresholds)
        thresholds = geometry.column_thresholds(point, force, self.thresholds)
        noise = rounding(thresholds)
        new = jnp.where(jnp.abs(force) > thresholds + noise, jnp.sign(force), 0)
        if geometry.box is not None:
            # A coordinate leaves its bound if that absorbs none of the force, and some is left.
            leaves = (force == -gradient) & (jnp.abs(force - thresholds * jnp.sign(point)) > noise)
            new = jnp.where(point == 0, new, jnp.where(leaves, jnp.sign(point), 0))
        return jnp.where(sign == 0, new, sign)

    def limits(self, newton: Vector, sign: Vector) -> tuple[Vector, Bool[Array, " k"]]:
        """Return where each coordinate has to stop along a move, and whether it has to."""
        crosses = (newton * sign < 0) & (self.geometry.single(self.thresholds) > 0)
        if self.geometry.box is None:
            return jnp.zeros_like(newton), crosses
        limit = jnp.where(newton > 0, self.geometry.box.upper, self.geometry.box.lower)
        limit = jnp.where(crosses & (limit * sign < 0), 0, limit)
        return limit, (newton != 0) & jnp.isfinite(limit)


class _OrthantSearch(NamedTuple):
    vectors: Float[Array, "3 k"]
    """These are the move, the gradient there, and the signs of the orthant being searched, which
    are zero for held coordinates. Stacked, they compile to one kernel for each bucket."""
    gain: Scalar
    """The model has fallen by this much. Only groups need it."""
    passes: Count
    unfinished: Flag


class _ActiveSetMethod(NamedTuple):
    """This minimizes a model whose Hessian H is that of the `system`.

    Each pass takes a Newton step within one orthant. If the step leaves the orthant, the best point
    on its projection is taken, and the coordinates that reached zero or a bound are held there. So
    are the groups that reached zero. If not, all that violate optimality are released.
    """

    model: QuadraticModel
    system: System
    max_passes: int = 20
    """Each pass lowers the model, so stopping after this many still gives a descent direction."""
    untested: tuple[int, int] = 32, 2
    """With at most so many columns, an accelerator takes so many passes and waits for no test."""
    trials: int = 8
    """So many lengths along the projection are compared, in one matrix product."""
    shorter: tuple[float, ...] = 0.9, 0.5, 0.2, 0.03
    """The length of a group is not quadratic, so these parts of the shortest are tried too."""
    enough_gain: float = 0.1
    """Where trials are dear, a full step is taken if it gains this part of its slope."""
    entering_curvature: float = 1e3
    """This times the loss's curvature keeps a group that enters to its steepest line."""
    least_gain: float = 1e-3
    """With groups, a pass that gains more than this part of all so far is not the last."""

    def _group_move(self, point: Vector, slope: Vector, free: Array) -> tuple[Vector, Vector]:
        """Return Newton's move with the groups' lengths expanded, and where each reaches zero."""
        _, _, thresholds, geometry = self.model
        assert isinstance(geometry, GroupGeometry)
        length, weight = geometry.lengths(point), geometry.group_thresholds(thresholds)
        direction = geometry.directions(jnp.where(length > 0, point, -slope))
        typical = geometry.group_largest(self.system.approximate_diagonal)
        across = jnp.where(weight > 0, divide(weight, length, self.entering_curvature * typical), 0)
        system = self.system.plus(GroupMatrix(geometry.groups, across, direction, -across))
        newton = system.solve_on(free, jnp.where(free, -slope - weight * direction, 0))
        along = group_sums(direction * newton, geometry.groups)
        can_vanish = (weight > 0) & (geometry.lengths(geometry.null(point)) == 0)
        return newton, jnp.where(can_vanish & (along < 0), -length / along, jnp.inf)

    def _trial_lengths(self, reach: Vector) -> tuple[Vector, Scalar]:
        """Return lengths from the full step down to the first crossing, and where that is."""
        nearest, first = together(smallest(reach, 2), smallest(or_one(reach), 1))
        trial, last = lax.iota(reach.dtype, self.trials), self.trials - 1
        lengths = jnp.where(trial < last - 1, first ** (trial / (last - 1)), first)
        lengths = jnp.where(trial < last, lengths, jnp.minimum(nearest, 1))
        if self.model.geometry.grouped:
            lengths = jnp.append(lengths, first * jnp.array(self.shorter, first.dtype))
        return lengths, nearest

    def _pass(self, state: _OrthantSearch) -> _OrthantSearch:
        (move, gradient, sign), model, system = state.vectors, self.model, self.system
        coef, _, thresholds, geometry = model
        point, free, vanishes = geometry.moved(coef, move), (sign != 0) & state.unfinished, None
        slope = jnp.where(free, gradient + geometry.single(thresholds) * sign, 0)
        if geometry.grouped:
            newton, vanishes = self._group_move(point, slope, free)
        else:
            newton = system.solve_on(sign != 0, -slope)
        limit, stops = model.limits(newton, sign)
        reach = jnp.where(stops, (limit - point) / newton, jnp.inf)
        reach = reach if vanishes is None else jnp.minimum(reach, vanishes)
        lengths, nearest = self._trial_lengths(reach)

        def limit_at(length: Scalar) -> Vector:
            return limit if vanishes is None else jnp.where(vanishes <= length, 0, limit)

        def judged(trials: Array) -> tuple[Array, Vector]:
            images, slopes = system.times(trials), trials * slope[None]
            if geometry.grouped:
                changes = jax.vmap(geometry.change, (None, 0, None))(point, trials, thresholds)
                slopes = gradient[None] * trials + changes
            linear, quadratic = together(total(slopes), total(trials * images))
            return images, linear + quadratic / 2

        trials = jax.vmap(lambda t: jnp.where(reach <= t, limit_at(t) - point, t * newton))(lengths)
        if isinstance(system, ImplicitSystem) and system.multiplies_in_turn:
            images, values = (jnp.repeat(part, len(trials), 0) for part in judged(trials[:1]))
            poor = values[0] > -self.enough_gain * jnp.abs(jnp.sum(newton * slope))
            images, values = when(state.unfinished & poor, lambda: judged(trials), (images, values))
        else:
            images, values = judged(trials)
        best = lax.argmin(values, 0, jnp.uint32)

        stopped, blocked = reach <= lengths[best], nearest <= 1
        move = jnp.where(stopped, limit_at(lengths[best]) - coef, move + trials[best])
        gradient, held = gradient + images[best], jnp.where(stopped, 0, sign)
        signs = jnp.where(blocked, held, model.released(move, gradient, held))
        vectors = jnp.stack([move, gradient, signs])
        changed, broken = together(anywhere(vectors[2] != sign), anywhere(jnp.isnan(vectors[0])))
        unfinished, gain, passes = (blocked | changed) & ~broken, state.gain, state.passes + 1
        if geometry.grouped:
            gain, rises = gain - values[best], values[best] > 0
            vectors = jnp.where(rises, state.vectors, vectors)
            unfinished = ~rises & (unfinished | (-values[best] > self.least_gain * gain))
        return _OrthantSearch(vectors, gain, passes, unfinished & (passes < self.max_passes))

    def minimizer(self, live: Flag) -> Vector:
        """Return the move d that minimizes the model."""
        (coef, gradient, _, geometry), zeros = self.model, jnp.zeros_like(self.model.coef)
        sign = jnp.where(geometry.interior(coef), jnp.sign(coef), 0)
        vectors = jnp.stack([zeros, gradient, self.model.released(zeros, gradient, sign)])
        start = _OrthantSearch(vectors, zeros[0], jnp.int32(0), live)
        passes = lambda state: state.unfinished, jax.jit(lambda state: self._pass(state)), start
        most_columns, count = self.untested
        if coef.size > most_columns or geometry.grouped or isinstance(self.system, ImplicitSystem):
            return while_loop(*passes).vectors[0]
        few = partial(untested_steps, *passes, count)
        return by_platform(cpu=partial(while_loop, *passes), default=few).vectors[0]


class Curvature(NamedTuple):
    """The Hessian is factor·⟨X, contrast(X)⟩ + damping·diag(‖xⱼ‖²) + diag(ridge) + rest."""

    ties: Ties | Weighting
    factor: Scalar
    damping: Scalar
    ridge: Coefs
    rest: GroupMatrix | None = None
    stride: Count | None = None
    """If it is given, only the `sampled_rows` have any curvature."""


def newton_direction(
    columns: Columns, model: QuadraticModel, curvature: Curvature, factorize: bool, live: Flag
) -> tuple[Coefs, Rows]:
    """Return the changes in the coefficients and in the fitted values that minimize the model.

    Both are zero if a factorization breaks down.
    """
    share, ties, factor = columns.design.share, curvature.ties, curvature.factor
    squares = columns.norm * columns.norm
    model = model._replace(thresholds=model.geometry.frozen(model.thresholds, ~(squares > 0)))
    diagonal = curvature.damping * squares + curvature.ridge
    active = ties.active_rows(share, live)
    if isinstance(active, WeightedRows):
        active = active._replace(stride=curvature.stride)
    typical = diagonal + factor * squares * active.fraction
    vectors = jnp.vstack([model.coef, model.gradient, diagonal, model.thresholds])

    def on_bucket(view: Block | CentredDesign) -> Coefs:
        coef, gradient, shift, *thresholds = view.take(vectors)
        thresholds = jnp.stack(thresholds).reshape(*model.thresholds.shape[:-1], -1)
        if factorize and isinstance(view, Block):
            system = DenseSystem.build(view, active, factor, shift)
        else:
            limits = NEWTON_CG_RTOL, NEWTON_CG_STEPS
            system = ImplicitSystem(view, ties, share, factor, shift, view.take(typical), *limits)
        if curvature.rest is not None:
            system = system.plus(curvature.rest.taken(view.take))
        small = QuadraticModel(coef, gradient, thresholds, model.geometry.taken(view.take))
        return view.put(_ActiveSetMethod(small, system).minimizer(live))

    # At the null model only the intercept moves, and that needs no Gram matrix.
    movable = jnp.any(model.released(0 * squares, model.gradient, jnp.sign(model.coef)) != 0)
    solve = partial(columns.on_bucket, on_bucket)
    move = when_on_cpu(live & movable, solve, jnp.zeros_like(squares))
    move = jnp.where(jnp.all(jnp.isfinite(move)), move, 0)
    return move, columns.times(move)
