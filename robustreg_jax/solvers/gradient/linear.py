"""One descent of Algorithm 1."""

from typing import ClassVar

import jax.numpy as jnp

from ...linalg.columns import Whole, column_norms
from ...linalg.types import Coefs, Rows
from ...losses import Loss, Trimmed
from ...penalties import Regularizer
from ...problem import Problem, Start
from ..certificate import centre
from ..concentration import Subset, first_subset, trimmed_iterate
from ..loop import Limits, Report, Solver
from .steps import Surface, descend, judge

_ROUND_STEPS = 50  # A certificate costs about as much as five.


class LinearDescent(Solver[None, Subset]):
    """From a start that has its intercept.

    Each round starts from the best α for its coefficients. Without that the steps can end with a
    kept residual of up to twice a trimmed one, which is no minimum of the trimmed loss.
    """

    default_max_steps: ClassVar[int] = 100_000
    patience: ClassVar[int] = 2000
    accepts: ClassVar[str] = "Trimmed"

    def handles(self, loss: Loss, penalty: Regularizer) -> bool:
        return isinstance(loss, Trimmed)

    def begin(self, problem: Problem, start: Start | None) -> tuple[None, Subset]:
        return None, first_subset(problem, start)[0]

    def advance(
        self, problem: Problem, setup: None, state: Subset, limits: Limits
    ) -> tuple[Subset, Report]:
        squares = problem.on_rows(state.kept)
        data = centre(squares)
        origin, share = data.design.origin, squares.share
        norm = column_norms(problem.X, origin, share, problem.centred)
        # A copy, or a column far from zero would cost the steps more digits than they have.
        X = problem.X - origin[None]
        mean = Whole(X, 0 * origin, share).correlate(share) * float(problem.intercept)
        design = Whole(X, mean, problem.share)
        y: Rows = jnp.where(problem.share > 0, problem.y - data.y_origin, 0)
        surface = Surface(design.times, y, norm, data.spread)

        coef: Coefs = jnp.where(norm == 0, 0, state.coef)
        level = state.level_about(data) + jnp.sum(mean * coef)
        steps = limits.within(_ROUND_STEPS).steps
        coef, level = descend(problem, surface, coef, level, steps, limits.live)
        fit, error = judge(squares, surface, coef, level)
        level -= jnp.sum(mean * coef)
        fit = fit._replace(offset=data.offset(coef) + level)
        iterate, kept = trimmed_iterate(problem, state.kept, fit, error.size)
        state = Subset(coef, level, origin, data.y_origin, kept)
        return state, Report(iterate, steps, jnp.bool_(False))
