"""An active-set method for a quadratic plus a weighted ℓ₁ norm."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...linalg.products import epsilon
from ...linalg.types import Count, Flag, LinearMap, Vector

_MOST_SOLVES = 20  # Each solve lowers the model, so stopping early still gives a descent direction.
_TRIAL_LENGTHS = 8  # They are compared in one matrix product.


class Model(NamedTuple):
    """dᵀHd/2 + gradient·d + Σ thresholds·|coef + d|. An infinite threshold holds a zero fixed."""

    coef: Vector
    gradient: Vector
    thresholds: Vector


class _State(NamedTuple):
    move: Vector
    gradient: Vector
    sign: Vector
    """The orthant being searched; zero for coordinates held at zero."""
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
        free = state.sign != 0
        slope = jnp.where(free & live, state.gradient + thresholds * state.sign, 0)
        newton = solve_on(free, -slope)
        crosses = (newton * state.sign < 0) & (thresholds > 0)
        reach = jnp.where(crosses, -(coef + state.move) / newton, jnp.inf)
        # From the full step down to the first crossing, which is sure to lower the model.
        first = jnp.min(jnp.where(reach > 0, reach, 1), initial=1)
        powers = lax.iota(coef.dtype, _TRIAL_LENGTHS)
        lengths = jnp.where(powers < _TRIAL_LENGTHS - 2, first ** (powers / 6), first)
        lengths = jnp.where(powers < _TRIAL_LENGTHS - 1, lengths, jnp.min(reach, initial=1))
        stopped = reach <= lengths[:, None]
        trials = jnp.where(stopped, -(coef + state.move), lengths[:, None] * newton)
        images = hessian(trials)
        best = lax.argmin(jnp.sum(trials * (slope + images / 2), axis=1), 0, jnp.int32)
        move = jnp.where(stopped[best], -coef, state.move + trials[best])
        gradient = state.gradient + images[best]
        blocked = jnp.any(stopped[0])
        held = jnp.where(stopped[best], 0, state.sign)
        sign = jnp.where(blocked, held, released(held, gradient))
        unfinished = (blocked | jnp.any(sign != held)) & (state.solves + 1 < _MOST_SOLVES)
        return _State(move, gradient, sign, state.solves + 1, unfinished)

    sign = released(jnp.sign(coef), model.gradient)
    start = _State(jnp.zeros_like(coef), model.gradient, sign, jnp.int32(0), live)
    return lax.while_loop(lambda state: state.unfinished, one_pass, start).move
