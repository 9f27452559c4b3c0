"""The solvers that two papers give for the trimmed loss. Both start from fits of a few rows."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from ...backend.arrays import Coefs, Flag, Rows
from ...backend.control_flow import take
from ...data.design import CentredDesign
from ...linalg.random import Seed, branch
from ...linalg.sorting import top_indices
from ...losses import SubsetLoss
from ...problem.linear import Problem, Start, centre
from ...terms import positive_integer
from ..concentration import Concentration, Subset, first_subset, trimmed_iterate
from ..generations import Ranking, elemental_fraction, random_draws
from ..gradient_steps import Predictor, certified_point, gradient_steps
from ..loop import Limits, Report, Solver
from ..multistart import BatchedMultiStart, Finalists, GivenStart
from ..population import (
    Sample,
    as_starts,
    feasible,
    fit_residuals,
    least_part,
    null_fits,
    objectives,
    on_subsets,
    take_sample,
)
from ..population_steps import concentrate

_STEPS = 100  # For one penalized least squares. Its result only ranks the starts.


_LINEAR_ROUND_STEPS = 50  # A certificate costs about as much as five.


def elemental(sample: Sample, seed: Seed, count: int) -> Ranking:
    """The starts of the papers."""
    return Ranking(
        random_draws(sample, seed, count)[0], jnp.full((count, 1), elemental_fraction(sample))
    )


class LinearDescent(Solver[None, Subset]):
    """From a start that has its intercept.

    Each round starts from the best α for its coefficients. Without that the steps can end with a
    kept residual of up to twice a trimmed one, which is no minimum of the trimmed loss.
    """

    patience: ClassVar[int] = 2000
    losses: ClassVar[tuple[type, ...]] = (SubsetLoss,)

    def begin(self, problem: Problem, start: Start | None) -> tuple[None, Subset]:
        return None, first_subset(problem, start)[0]

    def advance(
        self, problem: Problem, setup: None, state: Subset, limits: Limits
    ) -> tuple[Subset, Report]:
        squares = problem.on_rows(state.kept)
        data = centre(squares)
        origin, share = data.design.origin, squares.share
        norm = data.design.norms(problem.centred)
        # A copy, or a column far from zero would cost the steps more digits than they have.
        X = problem.X.mapped(jnp.subtract, origin)
        mean = CentredDesign(X, 0 * origin, share).correlate(share) * float(problem.intercept)
        design = CentredDesign(X, mean, problem.share)
        y: Rows = jnp.where(problem.share > 0, problem.y - data.y_origin, 0)
        predictor = Predictor(design.times, y, norm, data.spread)

        coef: Coefs = jnp.where(norm == 0, 0, state.coef)
        level = state.level_about(data) + jnp.sum(mean * coef)
        steps = limits.within(_LINEAR_ROUND_STEPS).steps
        coef, level = gradient_steps(problem, predictor, coef, level, steps, limits.live)
        fit, error = certified_point(squares, predictor, coef, level)
        level -= jnp.sum(mean * coef)
        fit = fit._replace(intercept=data.intercept(coef) + level)
        iterate, kept = trimmed_iterate(problem, state.kept, fit, error.size)
        state = Subset(coef, level, origin, data.y_origin, kept)
        return state, Report(iterate, steps, jnp.bool_(False))


class _FromElementalFits(BatchedMultiStart):
    losses: ClassVar[tuple[type, ...]] = (SubsetLoss,)

    def _best(
        self,
        problem: Problem,
        given_start: GivenStart,
        seed: Seed,
        live: Flag,
        *,
        of: int,
        phases: int,
        keep: int,
    ) -> Finalists:
        """The caller's start if there is one, and otherwise the best of the elemental fits."""
        sample = take_sample(problem, branch(seed, 0))
        fits, part = (
            feasible(sample, null_fits(sample, of)),
            least_part(sample, *elemental(sample, branch(seed, 1), of)),
        )
        first = on_subsets(sample, part, fit_residuals(sample, fits))
        fits, majorization = concentrate(
            sample, fits, first, phases, _STEPS, live & ~given_start.given
        )
        best = top_indices(-objectives(sample, fits, majorization.loss), min(keep, of))
        fits = take(fits, best)
        starts = Finalists(
            as_starts(sample, fits, problem.y), jnp.full(best.shape, ~given_start.given)
        )
        return starts.after(given_start.start, given_start.given)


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

    default_max_steps: ClassVar[int] = 10_000
    accepts: ClassVar[str] = "Trimmed, by FAST-SLTS"

    def __check_init__(self) -> None:
        positive_integer("starts", self.starts)
        positive_integer("finalists", self.finalists)

    def finisher(self, problem: Problem) -> Solver[Any, Any]:
        return Concentration()

    def find_finalists(
        self, problem: Problem, given_start: GivenStart, seed: Seed, live: Flag
    ) -> Finalists:
        return self._best(
            problem, given_start, seed, live, of=self.starts, phases=3, keep=self.finalists
        )


class ProximalGradient(_FromElementalFits):
    """Proximal gradient steps for `Trimmed` (Yagishita 2024, Algorithm 1).

    The trimming is written as a penalty on one more variable for each row, so that a step is two
    products with X and two proxes. Steps are cheap, but `MultiStart` finds lower minima sooner.

    Args:
        starts: How many fits of three random rows to descend from. With `init` there is one
            descent.
    """

    starts: int = eqx.field(default=5, static=True)

    default_max_steps: ClassVar[int] = 1_000_000
    accepts: ClassVar[str] = "Trimmed, by proximal gradient steps"

    def __check_init__(self) -> None:
        positive_integer("starts", self.starts)

    def finisher(self, problem: Problem) -> Solver[Any, Any]:
        return LinearDescent()

    def find_finalists(
        self, problem: Problem, given_start: GivenStart, seed: Seed, live: Flag
    ) -> Finalists:
        return self._best(
            problem, given_start, seed, live, of=self.starts, phases=1, keep=self.starts
        )
