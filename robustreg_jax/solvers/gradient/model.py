"""Algorithm 2: one descent for a model that need not be linear."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ...linalg.types import Coefs, Rows
from ...losses import Loss, SmoothLoss, Trimmed
from ...penalties import Penalty
from ...problem import ModelProblem, Problem, Start
from ..concentration import trimmed_iterate
from ..loop import Limits, Report, Solver
from .steps import Surface, descend, judge

_ROUND_STEPS = 100  # The sensitivities cost about as much as ten.
_FLOOR = 0.03  # Of the sensitivities in its array, so that a dead unit takes no endless step.


class _State(NamedTuple):
    coef: Coefs
    kept: Rows
    norm: Coefs


def _counted(problem: ModelProblem, kept: Rows) -> ModelProblem:
    return problem.on_rows(kept) if isinstance(problem.loss, Trimmed) else problem


def _floored(problem: ModelProblem, norm: Coefs) -> Coefs:
    parts = problem.parameters.split(norm * norm)
    typical = jnp.concatenate([jnp.full_like(part, jnp.mean(part)) for part in parts])
    typical = jnp.where(typical > 0, typical, jnp.mean(typical))
    return jnp.maximum(norm, _FLOOR * jnp.sqrt(jnp.where(typical > 0, typical, 1)))


class ModelDescent(Solver[None, _State]):
    """From the model's own parameters."""

    default_max_steps: ClassVar[int] = 100_000
    patience: ClassVar[int] = 2000
    accepts: ClassVar[str] = "Trimmed and every smooth loss"

    def handles(self, loss: Loss, penalty: Penalty) -> bool:
        return isinstance(loss, Trimmed | SmoothLoss)

    def begin(self, problem: Problem, start: Start | None) -> tuple[None, _State]:
        assert isinstance(problem, ModelProblem) and start is not None
        kept = problem.weights
        if isinstance(problem.loss, Trimmed):
            kept = problem.loss.kept(problem.y - problem.fitted(start.coef), kept)
        return None, _State(start.coef, kept, _counted(problem, kept).sensitivities(start.coef))

    def advance(
        self, problem: Problem, setup: None, state: _State, limits: Limits
    ) -> tuple[_State, Report]:
        assert isinstance(problem, ModelProblem)
        spread, counted = problem.location()[1], _counted(problem, state.kept)
        surface = Surface(
            problem.fitted,
            problem.y,
            _floored(problem, state.norm),
            jnp.where(spread > 0, spread, 1),
        )
        steps = jnp.where(limits.live, jnp.minimum(limits.steps, _ROUND_STEPS), 0)
        coef, level = descend(
            problem, surface, state.coef, jnp.zeros_like(spread), steps, limits.live
        )
        norm, kept = counted.sensitivities(coef), state.kept
        surface = surface._replace(norm=jnp.where(norm > 0, norm, _floored(problem, norm)))
        iterate, error = judge(counted, surface, coef, level)
        if isinstance(problem.loss, Trimmed):
            iterate, kept = trimmed_iterate(problem, kept, iterate, error.size)
        return _State(coef, kept, norm), Report(iterate, steps, jnp.bool_(False))
