"""Proximal gradient steps with blockwise Barzilai–Borwein lengths (Yagishita 2024).

Twice the trimmed loss is the least value over α of ‖r − α‖² + T(α), on which the trimming acts
through a prox. A step moves the coefficients, the intercept and α at once, each by a length of its
own. Here the last block is the *target* y − α, which keeps its digits in a row with a huge y. A
smooth loss needs no such block.

`LinearDescent` is the paper's Algorithm 1, and `ModelDescent` its Algorithm 2, for any model.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.arrays import Coefs, Count, Flag, Rows, Scalar
from ..backend.control_flow import select, while_loop
from ..data.buckets import Shape, close_bucket
from ..linalg.arithmetic import divide, epsilon, or_one
from ..losses import ROWWISE, Rowwise, SubsetLoss
from ..problem.linear import Iterate, Problem, Start
from ..problem.model import ModelProblem
from .certificate import RelativeError, relative_error
from .concentration import trimmed_iterate
from .loop import Limits, Report, Solver
from .newton_steps import primal_dual, true_objective

_GROWTH = 2.0  # Of the inverse step lengths after a failed trial; c₁ in the paper.
_SUFFICIENT = 1e-4  # c₂.
_STIFFNESS = 1e-10, 1e10  # The range of the inverse lengths η.
_VALUE_ULPS = 8


_MODEL_ROUND_STEPS = 100  # The sensitivities cost about as much as ten.
_MEMORY = 0.9  # Of the line search. With none, small networks took up to twice the steps.
_OF_ARRAY, _OF_SPREAD = 0.03, 0.01  # Floors that a live coefficient is far above.


class Predictor(NamedTuple):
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


class _GradientPoint(NamedTuple):
    blocks: _Blocks
    gradient: _Blocks
    """Of the smooth part."""
    value: Scalar
    noise: Scalar


class _GradientState(NamedTuple):
    point: _GradientPoint
    stiffness: Float[Array, " 3"]
    """η for each block."""
    bar: Scalar
    """The value that a trial has to beat."""
    trials: Count


def _trimming_prox(problem: Problem, y: Rows, free: Rows, stiffness: Scalar) -> tuple[Rows, Scalar]:
    """The prox of the trimmed term, and that term's value there."""
    loss, weights = problem.loss, problem.weights
    if not isinstance(loss, SubsetLoss):
        return free, jnp.zeros_like(stiffness)
    part = divide(loss.kept(y - free, weights), weights)
    share = part / (2 - part)  # So that a row that is kept in part counts for that part.
    gap = jnp.where(part > 0, y - free, 0) / (stiffness + share)
    value = jnp.sum(weights * share * (stiffness * gap) ** 2) / loss.count(weights)
    return free + share * gap, value


def _evaluate(
    problem: Problem, predictor: Predictor, blocks: _Blocks, trimming: Scalar
) -> _GradientPoint:
    fitted, pull_back = jax.vjp(predictor.predict, blocks.coef)
    loss, weights, fitted = problem.loss, problem.weights, fitted + blocks.level
    if isinstance(loss, SubsetLoss):
        misfit = jnp.where(weights > 0, fitted - blocks.target, 0)
        slope = 2 * weights / loss.count(weights) * misfit
        value = jnp.sum(slope * misfit) / 2
    else:
        at = problem.loss_as(Rowwise).expand(jnp.where(weights > 0, predictor.y - fitted, 0))
        value, slope = jnp.sum(problem.share * at.value), -problem.share * at.score
    value += trimming + problem.separable.value(blocks.coef)
    level = jnp.sum(slope) * float(problem.intercept)
    target = -slope * float(isinstance(loss, SubsetLoss))
    noise = value + jnp.sum(jnp.abs(slope) * (jnp.abs(fitted) + predictor.spread))
    gradient = _Blocks(pull_back(slope)[0], level, target)
    return _GradientPoint(blocks, gradient, value, _VALUE_ULPS * epsilon(value) * noise)


def _metric(problem: Problem, predictor: Predictor) -> _Blocks:
    """The diagonal of the smooth part's Hessian, so that η is near 1 whatever the units."""
    loss, share = problem.loss, problem.share
    if isinstance(loss, SubsetLoss):
        curvature = 2 * jnp.sum(problem.weights) / loss.count(problem.weights)
    else:
        curvature = jnp.asarray(loss.normal_curvature, share.dtype)
    return _Blocks(curvature * predictor.norm**2, curvature, curvature * share)


def gradient_steps(
    problem: Problem,
    predictor: Predictor,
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
    metric, one = _metric(problem, predictor), jnp.ones_like(level)
    coef = problem.geometry.feasible(coef)

    def trial(state: _GradientState) -> _GradientState:
        old, stiffness = state.point, state.stiffness
        lengths = [divide(1, eta * own) for eta, own in zip(stiffness, metric, strict=True)]
        coef, level, free = (
            x - t * g for x, t, g in zip(old.blocks, lengths, old.gradient, strict=True)
        )
        target, trimming = _trimming_prox(problem, predictor.y, free, stiffness[2])
        blocks = _Blocks(problem.separable.prox(coef, lengths[0]), level, target)
        new = _evaluate(problem, predictor, blocks, trimming)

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
        return _GradientState(select(accepted, new, old), stiffness, bar, state.trials + 1)

    target, trimming = _trimming_prox(problem, predictor.y, predictor.predict(coef) + level, one)
    point = _evaluate(problem, predictor, _Blocks(coef, level, target), trimming)
    start = _GradientState(point, jnp.ones(3, level.dtype), point.value, jnp.int32(0))
    end = while_loop(lambda state: live & (state.trials < trials), trial, start)
    return end.point.blocks[:2]


def certified_point(
    problem: Problem, predictor: Predictor, coef: Coefs, level: Scalar
) -> tuple[Iterate, RelativeError]:
    """The iterate for a smooth loss, with all residuals, and the level as its intercept."""
    fitted, pull_back = jax.vjp(predictor.predict, coef)
    residual, objective = predictor.y - level - fitted, true_objective(problem)
    counted = jnp.where(problem.share > 0, residual, 0)

    def correlate(rows: Rows) -> Coefs:
        return pull_back(rows)[0] * (predictor.norm != 0).astype(
            rows.dtype
        )  # A NaN in X stays one.

    pair = primal_dual(
        problem,
        predictor.spread,
        objective,
        coef,
        counted,
        objective.expand(counted),
        correlate,
        predictor.norm,
    )
    error = relative_error(problem, predictor.spread, pair)
    value = pair.fit.value + problem.separable.value(coef)
    return Iterate(coef, level, residual, pair.score, value, error.total, predictor.spread), error


class _ModelState(NamedTuple):
    coef: Coefs
    kept: Rows
    norm: Coefs


def _counted(problem: ModelProblem, kept: Rows) -> ModelProblem:
    return problem.on_rows(kept) if isinstance(problem.loss, SubsetLoss) else problem


def _floored(problem: ModelProblem, coef: Coefs, norm: Coefs, spread: Scalar) -> Coefs:
    """Sensitivities under which a unit that is almost dead takes no endless step.

    Such a coefficient has little effect both beside the others in its array and, if it were to move
    by their size, beside the spread of y.
    """

    def typical(values: Coefs) -> Coefs:
        parts = problem.parameters.split(values * values)
        return jnp.sqrt(jnp.concatenate([jnp.full_like(part, jnp.mean(part)) for part in parts]))

    by_array, by_spread = (
        _OF_ARRAY * typical(norm),
        divide(_OF_SPREAD * spread, typical(coef), jnp.inf),
    )
    floor = jnp.minimum(jnp.where(by_array > 0, by_array, jnp.inf), by_spread)
    return jnp.maximum(norm, jnp.where(floor < jnp.inf, floor, 0))


class ModelDescent(Solver[None, _ModelState]):
    """From the model's own parameters."""

    default_max_steps: ClassVar[int] = 100_000
    patience: ClassVar[int] = 2000
    losses: ClassVar[tuple[type, ...]] = (SubsetLoss, *ROWWISE)
    accepts: ClassVar[str] = "Trimmed and every smooth loss"

    def _bucket(self, n: int, p: int) -> Shape:
        return close_bucket(n, p)[0], p

    def begin(self, problem: Problem, start: Start | None) -> tuple[None, _ModelState]:
        assert isinstance(problem, ModelProblem) and start is not None
        kept = problem.weights
        if isinstance(problem.loss, SubsetLoss):
            kept = problem.loss.kept(problem.y - problem.fitted(start.coef), kept)
        return None, _ModelState(
            start.coef, kept, _counted(problem, kept).sensitivities(start.coef)
        )

    def advance(
        self, problem: Problem, setup: None, state: _ModelState, limits: Limits
    ) -> tuple[_ModelState, Report]:
        assert isinstance(problem, ModelProblem)
        spread, counted = problem.location()[1], _counted(problem, state.kept)
        spread = or_one(spread)
        predictor = Predictor(
            problem.fitted,
            problem.response,
            _floored(problem, state.coef, state.norm, spread),
            spread,
        )
        steps = limits.within(_MODEL_ROUND_STEPS).steps
        coef, level = gradient_steps(
            problem, predictor, state.coef, jnp.zeros_like(spread), steps, limits.live, _MEMORY
        )
        norm, kept = counted.sensitivities(coef), state.kept
        predictor = predictor._replace(
            norm=jnp.where(norm > 0, norm, _floored(problem, coef, norm, spread))
        )
        iterate, error = certified_point(counted, predictor, coef, level)
        if isinstance(problem.loss, SubsetLoss):
            iterate, kept = trimmed_iterate(problem, kept, iterate, error.size)
        return _ModelState(coef, kept, norm), Report(iterate, steps, jnp.bool_(False))
