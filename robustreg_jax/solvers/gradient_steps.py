"""Proximal gradient steps with blockwise Barzilai–Borwein lengths (Yagishita 2024).

Twice the trimmed loss is the least value over α of ‖r − α‖² + T(α), on which the trimming acts
through a prox. A step moves the coefficients, the intercept and α at once, each by a length of its
own. Here the last block is the *target* y − α, which keeps its digits in a row with a huge y. A
smooth loss needs no such block.

`ModelDescent` is the paper's Algorithm 2, for any model. Algorithm 1 is in `reference/trimmed`.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..backend.arrays import Coefs, Count, Rows, Scalar
from ..backend.control_flow import select, while_loop
from ..data.buckets import Shape, close_bucket
from ..linalg.arithmetic import divide, or_one, rounding
from ..linalg.iterative import SUFFICIENT_DECREASE
from ..losses import ROWWISE, Rowwise, SubsetLoss
from ..problem.linear import Iterate, Problem, Start
from ..problem.model import ModelProblem
from .concentration import trimmed_iterate
from .loop import Limits, Report, Solver
from .newton_steps import SmoothObjective


class _Blocks(NamedTuple):
    coef: Coefs
    intercept: Scalar
    target: Rows


class _Point(NamedTuple):
    blocks: _Blocks
    gradient: _Blocks
    """This is the gradient of the smooth part."""
    value: Scalar
    noise: Scalar
    """Rounding may have changed the value by this much."""


class _State(NamedTuple):
    point: _Point
    curvature: Float[Array, " 3"]
    """This is the inverse step length η of each block."""
    bar: Scalar
    """A trial has to beat this value."""
    trials: Count


class GradientDescent(NamedTuple):
    """This takes the steps, for fitted values that are any function of the coefficients."""

    problem: Problem
    predict: Callable[[Coefs], Rows]
    y: Rows
    norm: Coefs
    """Each coefficient moves the fit so far. Steps are in these units, and zero holds it still."""
    spread: Scalar
    memory: float = 0.9
    """A step need only beat a moving average of the values, which keeps this part of itself (Zhang
    and Hager 2004). With none, small networks took up to twice the steps."""
    growth: float = 2.0
    """The inverse step lengths grow by this after a failed trial. It is c₁ in the paper."""
    curvatures: tuple[float, float] = 1e-10, 1e10
    """The inverse step lengths stay in this range."""

    def _trimming_prox(self, free: Rows, curvature: Scalar) -> tuple[Rows, Scalar]:
        """Return the prox of the trimmed term, and that term's value there."""
        loss, weights = self.problem.loss, self.problem.weights
        if not isinstance(loss, SubsetLoss):
            return free, jnp.zeros_like(curvature)
        part = divide(loss.kept(self.y - free, weights), weights)
        pull = part / (2 - part)  # A row that is kept in part then counts for that part.
        gap = jnp.where(part > 0, self.y - free, 0) / (curvature + pull)
        value = jnp.sum(weights * pull * (curvature * gap) ** 2) / loss.count(weights)
        return free + pull * gap, value

    def _evaluate(self, blocks: _Blocks, trimming: Scalar) -> _Point:
        problem, (fitted, pull_back) = self.problem, jax.vjp(self.predict, blocks.coef)
        loss, weights, fitted = problem.loss, problem.weights, fitted + blocks.intercept
        if isinstance(loss, SubsetLoss):
            misfit = jnp.where(weights > 0, fitted - blocks.target, 0)
            slope = 2 * weights / loss.count(weights) * misfit
            value = jnp.sum(slope * misfit) / 2
        else:
            at = problem.loss_as(Rowwise).expand(jnp.where(weights > 0, self.y - fitted, 0))
            value, slope = jnp.sum(problem.share * at.value), -problem.share * at.score
        value += trimming + problem.separable.value(blocks.coef)
        intercept = jnp.sum(slope) * float(problem.intercept)
        target = -slope * float(isinstance(loss, SubsetLoss))
        noise = rounding(value + jnp.sum(jnp.abs(slope) * (jnp.abs(fitted) + self.spread)))
        return _Point(blocks, _Blocks(pull_back(slope)[0], intercept, target), value, noise)

    def _metric(self) -> _Blocks:
        """Return the diagonal of the smooth part's Hessian, so that η is near 1 in any units."""
        loss, share, weights = self.problem.loss, self.problem.share, self.problem.weights
        if isinstance(loss, SubsetLoss):
            curvature = 2 * jnp.sum(weights) / loss.count(weights)
        else:
            curvature = jnp.asarray(loss.normal_curvature, share.dtype)
        return _Blocks(curvature * self.norm**2, curvature, curvature * share)

    def run(self, coef: Coefs, intercept: Scalar, limits: Limits) -> tuple[Coefs, Scalar]:
        """Take `limits.steps` trial steps, from the target that is best for these coefficients.

        The end is no higher than the start.
        """
        metric, coef = self._metric(), self.problem.geometry.feasible(coef)

        def trial(state: _State) -> _State:
            old, etas = state.point, state.curvature
            lengths = _Blocks(*(divide(1, eta * m) for eta, m in zip(etas, metric, strict=True)))
            free = jax.tree.map(lambda x, t, g: x - t * g, old.blocks, lengths, old.gradient)
            target, trimming = self._trimming_prox(free.target, etas[2])
            coef = self.problem.separable.prox(free.coef, lengths.coef)
            new = self._evaluate(_Blocks(coef, free.intercept, target), trimming)

            move, turn = jax.tree.map(jnp.subtract, new[:2], old[:2])
            size = jnp.stack([jnp.sum(m * d * d) for m, d in zip(metric, move, strict=True)])
            bend = jnp.stack([jnp.sum(g * d) for g, d in zip(turn, move, strict=True)])
            distance = jnp.sum(etas * size)
            descends = new.value <= state.bar - SUFFICIENT_DECREASE / 2 * distance - old.noise
            # Where rounding hides the decrease, the gradients still show whether there is one.
            short_enough = jnp.sum(bend) <= (1 - SUFFICIENT_DECREASE) * distance
            accepted = descends | (short_enough & (new.value - old.value <= old.noise))
            # A block that stood still, or met no curvature, keeps its length.
            quotient = jnp.where((size > 0) & (bend > 0), divide(bend, size), etas)
            etas = jnp.clip(jnp.where(accepted, quotient, self.growth * etas), *self.curvatures)
            bar = jnp.where(accepted, new.value + self.memory * (state.bar - new.value), state.bar)
            return _State(select(accepted, new, old), etas, bar, state.trials + 1)

        ones = jnp.ones(3, intercept.dtype)
        target, trimming = self._trimming_prox(self.predict(coef) + intercept, ones[2])
        point = self._evaluate(_Blocks(coef, intercept, target), trimming)
        start = _State(point, ones, point.value, jnp.int32(0))
        return while_loop(lambda state: state.trials < limits.steps, trial, start).point.blocks[:2]

    def certified(self, smooth: Problem, coef: Coefs, intercept: Scalar) -> tuple[Iterate, Scalar]:
        """Return the iterate of a `smooth` problem, with all residuals, and the size of its fit."""
        fitted, pull_back = jax.vjp(self.predict, coef)
        residual, objective = self.y - intercept - fitted, SmoothObjective.of(smooth, self.spread)
        counted, moves = jnp.where(smooth.share > 0, residual, 0), jnp.sign(self.norm)
        # The products are multiplied by zero and not replaced, so that a NaN in X stays one.
        at, correlate = objective.expand(counted), lambda rows: pull_back(rows)[0] * moves
        pair, error = objective.examine(coef, counted, at, correlate, self.norm)
        return pair.iterate(smooth, intercept, residual, error.total, self.spread), error.size


class _ModelState(NamedTuple):
    coef: Coefs
    kept: Rows
    norm: Coefs


def _counted(problem: ModelProblem, kept: Rows) -> ModelProblem:
    """Return the smooth problem that the loss is while these rows are kept."""
    return problem.on_rows(kept) if isinstance(problem.loss, SubsetLoss) else problem


class ModelDescent(Solver[None, _ModelState]):
    """The solver of `solve_model`, which descends from the model's parameters as they are."""

    round_steps: ClassVar[int] = 100
    """The sensitivities are renewed after this many steps, and cost about as much as ten."""
    dead_in_array: ClassVar[float] = 0.03
    """A coefficient is almost dead if it has less than this part of its array's sensitivity ..."""
    dead_in_spread: ClassVar[float] = 0.01
    """... and a move by the size of that array would change the fit by less than this of y."""

    default_max_steps: ClassVar[int] = 100_000
    patience: ClassVar[int] = 2000
    losses: ClassVar[tuple[type, ...]] = (SubsetLoss, *ROWWISE)
    accepts: ClassVar[str] = "Trimmed and every smooth loss"

    def _bucket(self, n: int, p: int) -> Shape:
        return close_bucket(n, p)[0], p

    def _floored(self, problem: ModelProblem, coef: Coefs, norm: Coefs, spread: Scalar) -> Coefs:
        """Raise the sensitivities, so that a unit that is almost dead takes no endless step."""

        def typical(values: Coefs) -> Coefs:
            parts = problem.parameters.split(values * values)
            return jnp.sqrt(jnp.concatenate([jnp.full_like(v, jnp.mean(v)) for v in parts]))

        by_array = self.dead_in_array * typical(norm)
        by_spread = divide(self.dead_in_spread * spread, typical(coef), jnp.inf)
        floor = jnp.minimum(jnp.where(by_array > 0, by_array, jnp.inf), by_spread)
        return jnp.maximum(norm, jnp.where(floor < jnp.inf, floor, 0))

    def begin(self, problem: Problem, start: Start | None) -> tuple[None, _ModelState]:
        assert isinstance(problem, ModelProblem) and start is not None
        coef, kept = start.coef, problem.weights
        if isinstance(problem.loss, SubsetLoss):
            kept = problem.loss.kept(problem.y - problem.fitted(coef), kept)
        return None, _ModelState(coef, kept, _counted(problem, kept).sensitivities(coef))

    def advance(
        self, problem: Problem, setup: None, state: _ModelState, limits: Limits
    ) -> tuple[_ModelState, Report]:
        assert isinstance(problem, ModelProblem)
        spread, kept = or_one(problem.location()[1]), state.kept
        counted, limits = _counted(problem, kept), limits.within(self.round_steps)
        floored = self._floored(problem, state.coef, state.norm, spread)
        descent = GradientDescent(problem, problem.fitted, problem.response, floored, spread)
        coef, intercept = descent.run(state.coef, jnp.zeros_like(spread), limits)
        norm = counted.sensitivities(coef)
        floored = jnp.where(norm > 0, norm, self._floored(problem, coef, norm, spread))
        iterate, size = descent._replace(norm=floored).certified(counted, coef, intercept)
        if isinstance(problem.loss, SubsetLoss):
            iterate, kept = trimmed_iterate(problem, kept, iterate, size)
        return _ModelState(coef, kept, norm), Report(iterate, limits.steps)
