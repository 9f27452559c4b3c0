"""Slopes to start a concave fusion from.

An ordinary fit sees the distance between the groups as noise, and its error blurs them. So the
pilot fits mixtures of Student's t₅ with common sparse slopes by EM, for several numbers of
components as one batch, and keeps the one with the lowest BIC. Only its slopes and scale are used.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...linalg.devices import while_loop
from ...linalg.products import divide, dot, epsilon
from ...linalg.types import Coefs, Count, Flag, Scalar
from ...problem import FusedProblem
from .certificate import Setup

_COMPONENTS = np.array([1, 2, 3, 4, 6])
_SLOT = np.arange(_COMPONENTS.max())
_PRESENT = _COMPONENTS[:, None] > _SLOT
_PLACES = np.where(_PRESENT, 12**0.5 * ((_SLOT + 0.5) / _COMPONENTS[:, None] - 0.5), 0)
"""The first centres: evenly spread, with about unit variance."""
_FREEDOM = 5
_PLAIN_STEPS = 12  # With all components in one place, before they part.
_MOST_STEPS = 150
_SETTLED = 1e-3  # It ends once the best lane gains less log-likelihood than this for each row.
_CHECK = 8
_STRICTNESS = 0.65  # Of the universal threshold: a false slope costs less than a lost one.
_FARTHEST = 1e4  # In scales. The density beyond would underflow.
_BACKGROUND = 1e-3  # A flat density, in spreads of y, that takes up the wild rows.


class Pilot(NamedTuple):
    """The slopes, and the scale of the noise within a group."""

    coef: Coefs
    scale: Scalar


class _Lanes(NamedTuple):
    """In units of the columns' deviations and of the spread of y."""

    coef: Float[Array, "l p"]
    remainder: Float[Array, "l n"]
    centre: Float[Array, "l k"]
    part: Float[Array, "l k"]
    scale: Float[Array, " l"]
    reach: Float[Array, " l"]
    """The length of the next gradient step."""
    value: Float[Array, " l"]
    checked: Float[Array, " l"]
    steps: Count
    running: Flag


@jax.jit
def pilot(problem: FusedProblem, live: Flag) -> Pilot:
    """It uses the penalty only to tell which slopes are free."""
    problem = lax.stop_gradient(problem)
    (data, norm), share, p = Setup.of(problem), problem.share, problem.width
    n, dtype = jnp.sum(problem.weights), share.dtype
    penalized = problem.separable.thresholds(jnp.zeros_like(norm)) > 0
    level = _STRICTNESS * jnp.sqrt(2 * jnp.log(jnp.sum(norm > 0, dtype=dtype) + 1) / n)
    counts, present = jnp.asarray(_COMPONENTS, dtype), jnp.asarray(_PRESENT, dtype)

    def step(lanes: _Lanes) -> _Lanes:
        scale, parts = lanes.scale[:, None], lanes.steps == _PLAIN_STEPS
        centre = lanes.centre + jnp.where(parts, scale * jnp.asarray(_PLACES, dtype), 0)
        scale = jnp.where(parts, scale / counts[:, None] ** 0.5, scale)
        # Until then it is nearly least squares, which suits a flat-topped mixture better.
        scale = jnp.where(lanes.steps < _PLAIN_STEPS, 2 * jnp.minimum(scale, 1), scale)
        z = (lanes.remainder[:, None] - centre[..., None]) / scale[..., None]
        z = jnp.clip(z, -_FARTHEST, _FARTHEST)
        trust = _FREEDOM / (_FREEDOM + z * z)
        joint = lanes.part[..., None] * trust**3
        density = jnp.sum(joint, axis=1) + _BACKGROUND * scale
        belief = joint * (share[None] / density)[:, None]
        weight = belief * trust * ((_FREEDOM + 1) / _FREEDOM)
        mass, pull, squares = (jnp.sum(v, axis=-1) for v in (weight, weight * z, weight * z * z))
        used = jnp.sum(lanes.coef != 0, axis=1, dtype=dtype) + 2 * counts
        value = jnp.log(scale[:, 0]) - dot(jnp.log(density), share)
        value += used * jnp.log(n) / (2 * jnp.maximum(n - used, 1))

        # One proximal gradient step on the slopes, under MCP, of the best length.
        rows, total = jnp.sum(weight, axis=1), jnp.sum(mass, axis=1, keepdims=True) + epsilon(mass)
        score = jnp.sum(weight * z, axis=1) * scale
        score -= rows * jnp.sum(score, axis=1, keepdims=True) / total
        gradient = divide(data.design.correlate(score), norm[None])
        size = jnp.sqrt(jnp.sum(divide(score * score, share[None]), axis=1, keepdims=True))
        threshold = penalized[None].astype(dtype) * jnp.maximum(
            level * size - jnp.abs(lanes.coef) * size**2 / (3 * scale**2), 0
        )
        reach = lanes.reach[:, None]
        aim = lanes.coef + reach * gradient
        aim = jnp.sign(aim) * jnp.maximum(jnp.abs(aim) - reach * threshold, 0)
        move = aim - lanes.coef
        fitted = data.design.times(divide(move, norm[None]))
        fitted -= jnp.sum(rows * fitted, axis=1, keepdims=True) / total
        bend = jnp.sum(rows * fitted * fitted, axis=1)
        gain = jnp.sum(gradient * move - threshold * (jnp.abs(aim) - jnp.abs(lanes.coef)), axis=1)
        length = jnp.clip(divide(gain, bend), 0, 1)[:, None]

        shift = divide(pull, mass)
        variance = jnp.sum(squares - pull * shift, axis=1) * n / jnp.maximum(n - used, n / 4)
        steps = lanes.steps + 1
        checks = (steps % _CHECK == 0) & (steps > _PLAIN_STEPS)
        moving = jnp.any(value - 4 * (lanes.checked - value) < jnp.min(value) - _SETTLED)
        return _Lanes(
            coef=lanes.coef + length * move,
            remainder=lanes.remainder - length * fitted,
            centre=centre + scale * shift,
            part=jnp.maximum(jnp.sum(belief, axis=-1), present * epsilon(share)),
            scale=jnp.maximum(scale[:, 0] * jnp.sqrt(jnp.abs(variance)), epsilon(share) ** 0.5),
            reach=divide(jnp.sum(move * move, axis=1), bend, 1.0),
            value=value,
            checked=jnp.where(checks, value, lanes.checked),
            steps=steps,
            running=(steps < _MOST_STEPS) & (moving | ~checks),
        )

    ones = jnp.ones_like(counts)
    start = _Lanes(
        coef=jnp.zeros((len(counts), p), dtype),
        remainder=ones[:, None] * data.y[None] / data.spread,
        centre=0 * present,
        part=present / counts[:, None],
        scale=ones,
        reach=ones,
        value=ones,
        checked=jnp.inf * ones,
        steps=jnp.int32(0),
        running=live,
    )
    end = while_loop(lambda lanes: lanes.running, step, start)
    best = lax.argmin(end.value, 0, jnp.uint32)
    return Pilot(divide(end.coef[best], norm) * data.spread, end.scale[best] * data.spread)
