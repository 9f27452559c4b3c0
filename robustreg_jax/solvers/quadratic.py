"""An active-set method for a quadratic plus a weighted ℓ₁ norm."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..linalg.devices import while_loop
from ..linalg.products import epsilon, or_one
from ..linalg.reductions import anywhere, smallest, together, total
from ..linalg.types import Count, Flag, LinearMap, Vector

_MOST_SOLVES = 20  # Each solve lowers the model, so stopping early still gives a descent direction.
_TRIAL_LENGTHS = 8  # They are compared in one matrix product.


class Model(NamedTuple):
    """dᵀHd/2 + gradient·d + Σ thresholds·|coef + d|. An infinite threshold holds a zero fixed."""

    coef: Vector
    gradient: Vector
    thresholds: Vector


def growth(coef: Vector, move: Vector) -> Vector:
    """|coef + move| − |coef| without cancellation. Its chord bounds the ℓ₁ part along the line."""
    aim = coef + move
    same_sign = jnp.sign(aim) * jnp.sign(coef) > 0
    return jnp.where(same_sign, jnp.sign(coef) * move, jnp.abs(aim) - jnp.abs(coef))


class _State(NamedTuple):
    vectors: Float[Array, "3 k"]
    """The move, the gradient there, and the signs of the orthant being searched, which are zero
    for coordinates held at zero. Stacked, they compile to one kernel for each rung."""
    solves: Count
    unfinished: Flag


def minimize_model(
    model: Model,
    hessian: LinearMap,
    solve_on: Callable[[Bool[Array, " k"], Vector], Vector],
    live: Flag,
) -> Vector:
    """The minimizing d. `solve_on(mask, b)` solves H x = b on the masked coordinates.

    Each pass takes a Newton step within one orthant. If the step leaves the orthant, the best
    point on its projection is taken and the coordinates that reached zero are held there. If not,
    all zero coordinates that violate optimality are released.
    """
    coef, thresholds = model.coef, model.thresholds
    entry = thresholds * (1 + 4 * epsilon(coef))

    def released(sign: Vector, gradient: Vector) -> Vector:
        return jnp.where((sign == 0) & (jnp.abs(gradient) > entry), -jnp.sign(gradient), sign)

    def one_pass(state: _State) -> _State:
        move, gradient, sign = state.vectors
        slope = jnp.where((sign != 0) & state.unfinished, gradient + thresholds * sign, 0)
        newton = solve_on(sign != 0, -slope)
        crosses = (newton * sign < 0) & (thresholds > 0)
        reach = jnp.where(crosses, -(coef + move) / newton, jnp.inf)
        nearest, first = together(smallest(reach, 2), smallest(or_one(reach), 1))
        # From the full step down to the first crossing. The last is sure to lower the model.
        rung = lax.iota(coef.dtype, _TRIAL_LENGTHS)
        lengths = jnp.where(
            rung < _TRIAL_LENGTHS - 2, first ** (rung / (_TRIAL_LENGTHS - 2)), first
        )
        lengths = jnp.where(rung < _TRIAL_LENGTHS - 1, lengths, jnp.minimum(nearest, 1))[:, None]
        trials = jnp.where(reach[None] <= lengths, -(coef + move), lengths * newton[None])
        images = hessian(trials)
        linear, quadratic = together(total(trials * slope[None]), total(trials * images))
        best = lax.argmin(linear + quadratic / 2, 0, jnp.uint32)
        stopped, blocked = reach <= lengths[best], nearest <= 1
        move = jnp.where(stopped, -coef, move + trials[best])
        gradient += images[best]
        held = jnp.where(stopped, 0, sign)
        vectors = jnp.stack([move, gradient, jnp.where(blocked, held, released(held, gradient))])
        changed, broken = together(anywhere(vectors[2] != sign), anywhere(jnp.isnan(vectors[0])))
        unfinished = (blocked | changed) & ~broken & (state.solves + 1 < _MOST_SOLVES)
        return _State(vectors, state.solves + 1, unfinished)

    sign = released(jnp.sign(coef), model.gradient)
    start = _State(jnp.stack([jnp.zeros_like(coef), model.gradient, sign]), jnp.int32(0), live)
    return while_loop(lambda state: state.unfinished, one_pass, start).vectors[0]
