"""Algorithms 1 and 2 of Yagishita (2024), and the certificate of where they end.

Twice the trimmed loss is the least value over α of ‖r − α‖² + T(α), on which the trimming acts
through a prox. Here the block is the *target* y − α, which keeps its digits in a row with a huge y.
A smooth loss needs no such block.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...linalg.devices import while_loop
from ...linalg.lanes import select
from ...linalg.products import divide, epsilon
from ...linalg.types import Coefs, Count, Flag, Rows, Scalar
from ...losses import Trimmed
from ...problem import Iterate, Problem
from ..certificate import Error, relative_error
from ..smooth.rounds import rowwise, true_objective
from ..smooth.steps import examine

_GROWTH = 2.0  # Of the inverse step lengths after a failed trial; c₁ in the paper.
_SUFFICIENT = 1e-4  # c₂.
_STIFFNESS = 1e-10, 1e10  # The range of the inverse lengths η.
_ROUNDING = 8


class Surface(NamedTuple):
    """The fitted values as a function of the coefficients, on centred data."""

    predict: Callable[[Coefs], Rows]
    y: Rows
    norm: Coefs
    """How far each coefficient moves the fit. Steps are in these units, and zero holds it still."""
    spread: Scalar


class _Blocks(NamedTuple):
    coef: Coefs
    level: Scalar
    target: Rows


class _Point(NamedTuple):
    blocks: _Blocks
    gradient: _Blocks
    """Of the smooth part."""
    value: Scalar
    noise: Scalar


class _State(NamedTuple):
    point: _Point
    stiffness: Float[Array, " 3"]
    """η for each block."""
    bar: Scalar
    """The value that a trial has to beat."""
    trials: Count


def _pulled_target(problem: Problem, y: Rows, free: Rows, stiffness: Scalar) -> tuple[Rows, Scalar]:
    """The prox of the trimmed term, and that term's value there."""
    loss, weights = problem.loss, problem.weights
    if not isinstance(loss, Trimmed):
        return free, jnp.zeros_like(stiffness)
    part = divide(loss.kept(y - free, weights), weights)
    grip = part / (2 - part)  # So that a row that is kept in part counts for that part.
    gap = jnp.where(part > 0, y - free, 0) / (stiffness + grip)
    value = jnp.sum(weights * grip * (stiffness * gap) ** 2) / loss.count(weights)
    return free + grip * gap, value


def _evaluate(problem: Problem, surface: Surface, blocks: _Blocks, trimming: Scalar) -> _Point:
    fitted, pull_back = jax.vjp(surface.predict, blocks.coef)
    loss, weights, fitted = problem.loss, problem.weights, fitted + blocks.level
    if isinstance(loss, Trimmed):
        misfit = jnp.where(weights > 0, fitted - blocks.target, 0)
        slope = 2 * weights / loss.count(weights) * misfit
        value = jnp.sum(slope * misfit) / 2
    else:
        at = rowwise(problem).expand(jnp.where(weights > 0, surface.y - fitted, 0))
        value, slope = jnp.sum(problem.share * at.value), -problem.share * at.score
    value += trimming + problem.separable.value(blocks.coef)
    level = jnp.sum(slope) * float(problem.intercept)
    target = -slope * float(isinstance(loss, Trimmed))
    noise = value + jnp.sum(jnp.abs(slope) * (jnp.abs(fitted) + surface.spread))
    gradient = _Blocks(pull_back(slope)[0], level, target)
    return _Point(blocks, gradient, value, _ROUNDING * epsilon(value) * noise)


def _metric(problem: Problem, surface: Surface) -> _Blocks:
    """The diagonal of the smooth part's Hessian, so that η is near 1 whatever the units."""
    loss, share = problem.loss, problem.share
    if isinstance(loss, Trimmed):
        curvature = 2 * jnp.sum(problem.weights) / loss.count(problem.weights)
    else:
        curvature = jnp.asarray(loss.normal_curvature, share.dtype)
    return _Blocks(curvature * surface.norm**2, curvature, curvature * share)


def descend(
    problem: Problem,
    surface: Surface,
    coef: Coefs,
    level: Scalar,
    trials: Count,
    live: Flag,
    memory: float = 0.0,
) -> tuple[Coefs, Scalar]:
    """Take this many trial steps, from the target that is best for these coefficients.

    With `memory` above 0, a step need only beat a moving average of the values, which keeps that
    part of itself (Zhang and Hager 2004). The end is still no higher than the start.
    """
    metric, one = _metric(problem, surface), jnp.ones_like(level)

    def trial(state: _State) -> _State:
        old, stiffness = state.point, state.stiffness
        lengths = [divide(1, eta * own) for eta, own in zip(stiffness, metric, strict=True)]
        coef, level, free = (
            x - t * g for x, t, g in zip(old.blocks, lengths, old.gradient, strict=True)
        )
        target, trimming = _pulled_target(problem, surface.y, free, stiffness[2])
        blocks = _Blocks(problem.separable.prox(coef, lengths[0]), level, target)
        new = _evaluate(problem, surface, blocks, trimming)

        move, turn = jax.tree.map(jnp.subtract, new[:2], old[:2])
        size = jnp.stack([jnp.sum(own * d * d) for own, d in zip(metric, move, strict=True)])
        bend = jnp.stack([jnp.sum(g * d) for g, d in zip(turn, move, strict=True)])
        rise, distance = new.value - old.value, jnp.sum(stiffness * size)
        # Where rounding hides the decrease, the gradients still show whether there is one.
        hidden = (rise <= old.noise) & (jnp.sum(bend) <= (1 - _SUFFICIENT) * distance)
        accepted = (new.value <= state.bar - _SUFFICIENT / 2 * distance - old.noise) | hidden
        # A block that stood still, or met no curvature, keeps its length.
        quotient = jnp.where((size > 0) & (bend > 0), divide(bend, size), stiffness)
        stiffness = jnp.clip(jnp.where(accepted, quotient, _GROWTH * stiffness), *_STIFFNESS)
        bar = jnp.where(accepted, new.value + memory * (state.bar - new.value), state.bar)
        return _State(select(accepted, new, old), stiffness, bar, state.trials + 1)

    target, trimming = _pulled_target(problem, surface.y, surface.predict(coef) + level, one)
    point = _evaluate(problem, surface, _Blocks(coef, level, target), trimming)
    start = _State(point, jnp.ones(3, level.dtype), point.value, jnp.int32(0))
    end = while_loop(lambda state: live & (state.trials < trials), trial, start)
    return end.point.blocks[:2]


def judge(problem: Problem, surface: Surface, coef: Coefs, level: Scalar) -> tuple[Iterate, Error]:
    """The iterate for a smooth loss, with the residuals of all rows and the level as its offset."""
    fitted, pull_back = jax.vjp(surface.predict, coef)
    residual, objective = surface.y - level - fitted, true_objective(problem)
    counted = jnp.where(problem.share > 0, residual, 0)

    def correlate(rows: Rows) -> Coefs:
        return pull_back(rows)[0] * (surface.norm != 0).astype(rows.dtype)  # A NaN in X stays one.

    evidence = examine(
        problem,
        surface.spread,
        objective,
        coef,
        counted,
        objective.expand(counted),
        correlate,
        surface.norm,
    )
    error = relative_error(problem, surface.spread, evidence)
    value = evidence.fit.value + problem.separable.value(coef)
    return Iterate(coef, level, residual, evidence.score, value, error.total, surface.spread), error
