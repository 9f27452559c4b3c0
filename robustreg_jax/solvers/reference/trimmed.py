"""Two papers give these solvers for the trimmed loss. Both start from fits of a few rows."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from ...backend.arrays import Flag
from ...backend.control_flow import take
from ...data.design import CentredDesign
from ...linalg.random import Seed, branch
from ...linalg.sorting import top_indices
from ...losses import SubsetLoss
from ...problem.linear import Problem, Start, centre
from ...terms import positive_integer
from ..concentration import Concentration, Subset, trimmed_iterate
from ..generations import elemental_share, random_draws
from ..gradient_steps import GradientDescent
from ..loop import Limits, Report, Solver
from ..multistart import BatchedMultiStart, Finalists, GivenStart
from ..newton_steps import Position
from ..population import PopulationDescent, take_sample


class LinearDescent(Solver[None, tuple[Subset, Position]]):
    """Algorithm 1 of Yagishita (2024), from a start that has its intercept.

    Each round starts from the best α for its coefficients. Without that the steps can end with a
    kept residual of up to twice a trimmed one, which is no minimum of the trimmed loss.
    """

    round_steps: ClassVar[int] = 50
    """A certificate follows this many steps, and costs about as much as five."""
    patience: ClassVar[int] = 2000

    def begin(self, problem: Problem, start: Start | None) -> tuple[None, tuple[Subset, Position]]:
        return None, Subset.of(problem, start)[:2]

    def advance(
        self, problem: Problem, setup: None, state: tuple[Subset, Position], limits: Limits
    ) -> tuple[tuple[Subset, Position], Report]:
        (subset, position), squares = state, problem.on_rows(state[0].kept)
        data, share, limits = centre(squares), squares.share, limits.within(self.round_steps)
        origin, norm = data.design.origin, data.design.norms(problem.centred)
        # X is copied, or a column far from zero would cost the steps more digits than they have.
        X = problem.X.mapped(jnp.subtract, origin)
        mean = CentredDesign(X, 0 * origin, share).correlate(share) * float(problem.intercept)
        predict = CentredDesign(X, mean, problem.share).times
        y = jnp.where(problem.share > 0, problem.y - data.y_origin, 0)
        descent = GradientDescent(problem, predict, y, norm, data.spread, memory=0)

        coef = jnp.where(norm == 0, 0, position.coef)
        intercept = subset.intercept_for(data, position) + jnp.sum(mean * coef)
        coef, intercept = descent.run(coef, intercept, limits)
        fit, size = descent.certified(squares, coef, intercept)
        position = position._replace(coef=coef, intercept=intercept - jnp.sum(mean * coef))
        fit = fit._replace(intercept=data.intercept(coef) + position.intercept)
        iterate, kept = trimmed_iterate(problem, subset.kept, fit, size)
        return (Subset(kept, origin, data.y_origin), position), Report(iterate, limits.steps)


class _FromElementalFits(BatchedMultiStart):
    """A solver that finishes the given start, or else the best of many fits of a few rows."""

    phases: ClassVar[int]
    """A start is fitted this many times: to its few rows, and then to the rows that it keeps."""
    phase_steps: ClassVar[int] = 100
    """Each such fit takes this many steps. Its result only ranks the starts."""
    losses: ClassVar[tuple[type, ...]] = (SubsetLoss,)

    @property
    def _finished(self) -> int:
        return self.starts

    def find_finalists(
        self, problem: Problem, given_start: GivenStart, seed: Seed, live: Flag
    ) -> Finalists:
        sample, cold = take_sample(problem, branch(seed, 0)), ~given_start.given
        draws = random_draws(sample, branch(seed, 1), self.starts)[0]
        fits = sample.feasible(sample.null_fits(self.starts))
        part = sample.least_part(draws, elemental_share(sample))
        first = sample.on_subsets(part, sample.residuals(fits))
        descent = PopulationDescent(sample, self.phases, self.phase_steps, live & cold)
        fits, majorization = descent.concentrate(fits, first)
        best = top_indices(-sample.objectives(fits, majorization.loss), self._finished)
        starts, wanted = sample.as_starts(take(fits, best), problem.y), jnp.full(best.shape, cold)
        return Finalists(starts, wanted).after(given_start.start, given_start.given)


class ConcentrationSteps(_FromElementalFits):
    """FAST-SLTS (Alfons, Croux and Gelper 2013), the baseline solver for `Trimmed`.

    A concentration step fits the kept rows, and then keeps the rows that suit that fit best. With
    `init` there is one descent, from there.

    Args:
        starts: How many fits of three random rows get two such steps, all as one batch.
        finalists: How many of those go on until their rows no longer change.
    """

    starts: int = eqx.field(default=500, static=True)
    finalists: int = eqx.field(default=10, static=True)

    phases: ClassVar[int] = 3
    accepts: ClassVar[str] = "Trimmed, by FAST-SLTS"

    def __check_init__(self) -> None:
        positive_integer("starts", self.starts)
        positive_integer("finalists", self.finalists)

    @property
    def _finished(self) -> int:
        return min(self.finalists, self.starts)

    def finisher(self, problem: Problem) -> Solver[Any, Any]:
        return Concentration()


class ProximalGradient(_FromElementalFits):
    """Proximal gradient steps for `Trimmed` (Yagishita 2024, Algorithm 1).

    The trimming is written as a penalty on one more variable for each row, so that a step is two
    products with X and two proxes. Steps are cheap, but `MultiStart` finds lower minima sooner.

    Args:
        starts: How many fits of three random rows to descend from. With `init` there is one
            descent.
    """

    starts: int = eqx.field(default=5, static=True)

    phases: ClassVar[int] = 1
    default_max_steps: ClassVar[int] = 1_000_000
    accepts: ClassVar[str] = "Trimmed, by proximal gradient steps"

    def __check_init__(self) -> None:
        positive_integer("starts", self.starts)

    def finisher(self, problem: Problem) -> Solver[Any, Any]:
        return LinearDescent()
