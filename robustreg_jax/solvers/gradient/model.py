"""Algorithm 2: one descent for a model that need not be linear."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ...buckets import Shape, close_bucket
from ...linalg.products import divide, or_one
from ...linalg.types import Coefs, Rows, Scalar
from ...losses import Loss, SmoothLoss, Trimmed
from ...penalties import Regularizer
from ...problem import ModelProblem, Problem, Start
from ..concentration import trimmed_iterate
from ..loop import Limits, Report, Solver
from .steps import Surface, descend, judge

_ROUND_STEPS = 100  # The sensitivities cost about as much as ten.
_MEMORY = 0.9  # Of the line search. With none, small networks took up to twice the steps.
_OF_ARRAY, _OF_SPREAD = 0.03, 0.01  # Floors that a live coefficient is far above.


class _State(NamedTuple):
    coef: Coefs
    kept: Rows
    norm: Coefs


def _counted(problem: ModelProblem, kept: Rows) -> ModelProblem:
    return problem.on_rows(kept) if isinstance(problem.loss, Trimmed) else problem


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


class ModelDescent(Solver[None, _State]):
    """From the model's own parameters."""

    default_max_steps: ClassVar[int] = 100_000
    patience: ClassVar[int] = 2000
    accepts: ClassVar[str] = "Trimmed and every smooth loss"

    def _bucket(self, n: int, p: int) -> Shape:
        return close_bucket(n, p)[0], p

    def handles(self, loss: Loss, penalty: Regularizer) -> bool:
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
        spread = or_one(spread)
        surface = Surface(
            problem.fitted, problem.y, _floored(problem, state.coef, state.norm, spread), spread
        )
        steps = limits.within(_ROUND_STEPS).steps
        coef, level = descend(
            problem, surface, state.coef, jnp.zeros_like(spread), steps, limits.live, _MEMORY
        )
        norm, kept = counted.sensitivities(coef), state.kept
        surface = surface._replace(
            norm=jnp.where(norm > 0, norm, _floored(problem, coef, norm, spread))
        )
        iterate, error = judge(counted, surface, coef, level)
        if isinstance(problem.loss, Trimmed):
            iterate, kept = trimmed_iterate(problem, kept, iterate, error.size)
        return _State(coef, kept, norm), Report(iterate, steps, jnp.bool_(False))
