"""The solvers for the trimmed loss. They differ in how they find their starts.

`MultiStart` searches by generations, and takes the smooth losses too. `ConcentrationSteps` (Alfons,
Croux and Gelper 2013) and `ProximalGradient` (Yagishita 2024) start from fits of a few random rows.
"""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from ...backend.control_flow import take
from ...backend.types import Count, Flag
from ...core.problem import Problem
from ...linalg.random import Seed, branch
from ...linalg.sorting import top_indices
from ...losses import ROWWISE, HighBreakdownLoss, SubsetLoss
from ...terms import positive_integer
from ..concentration import Concentration
from ..loop import Solver
from ..proximal_gradient import LinearDescent
from ..s_descent import SDescent
from ..smooth.proximal_newton import ProximalNewton
from .finish import BatchedMultiStart, Finalists, GivenStart
from .population import (
    as_starts,
    feasible,
    fit_residuals,
    from_start,
    least_part,
    null_fits,
    objectives,
    on_subsets,
)
from .sample import take_sample
from .search import Ranked, SearchBudget, repeated_search, search_starts
from .steps import concentrate
from .subsets import elemental

_SIZES = (64, 2**13), (32, 2**21), (16, float("inf"))
"""How many fits a generation holds, up to how many entries in the sample."""
_PATIENCE, _WARM_PATIENCE = 12, 6
_CLOSE, _CLOSE_IF_SAMPLED = 0.01, 0.1  # A fit further behind the best is not worth finishing.

_STEPS = 100  # For one penalized least squares. Its result only ranks the starts.


class MultiStart(BatchedMultiStart):
    """The default for `Trimmed` and `SScale`: many starts as one batch, the best of them finished.

    Each generation keeps its best quarter, and replaces the others by variations of those and by
    new starts. It also takes the smooth losses, for a more thorough search than `ProximalNewton`
    makes. An `init` takes part, and the result is no worse than a descent from it.

    Args:
        starts: The fits in a generation. `None` is 16 to 64, by the size of X.
        generations: The most in one search, which also ends when it no longer gains. If the fit
            has a variable for every three rows or so, and this is over 12, the search is repeated.
        finalists: The most fits to solve exactly.
    """

    starts: int | None = eqx.field(default=None, static=True)
    generations: int = eqx.field(default=60, static=True)
    finalists: int = eqx.field(default=3, static=True)

    default_max_steps: ClassVar[int] = 10_000
    losses: ClassVar[tuple[type, ...]] = (HighBreakdownLoss, *ROWWISE)
    accepts: ClassVar[str] = "Trimmed, SScale and every smooth loss, from many starts"
    searches: ClassVar[bool] = True

    def __check_init__(self) -> None:
        positive_integer("starts", 1 if self.starts is None else self.starts)
        positive_integer("generations", self.generations)
        positive_integer("finalists", self.finalists)

    def finisher(self, problem: Problem) -> Solver[Any, Any]:
        solvers = Concentration(), SDescent(), ProximalNewton()
        return next(own for own in solvers if own.handles(problem.loss, problem.penalty))

    def find_finalists(
        self, problem: Problem, given_start: GivenStart, seed: Seed, live: Flag
    ) -> Finalists:
        sample, warm = (
            take_sample(problem, branch(seed, 0)),
            given_start.start.tentative is not None,
        )
        entries = math.prod(sample.bucket)
        size = self.starts or next(size for size, most in _SIZES if entries <= most)
        patience = jnp.where(given_start.given & warm, _WARM_PATIENCE, _PATIENCE).astype(jnp.int32)
        budget, sampled = (
            SearchBudget(size, self.generations, patience, size // 8),
            sample.y.size < problem.y.size,
        )
        if sampled:  # Most variations would only fit the sample, so new starts take their place.
            budget = budget._replace(patience=patience // 3, new=3 * size // 8)
        # With all rows kept the problem is least squares, and with a convex one any start will do.
        needed = ~(sample.trimmed & (sample.fraction == 1)) & (not problem.convex)
        first = from_start(sample, given_start.start)

        def search(number: Count, running: Flag) -> Ranked:
            given = given_start.given & (number == 0)
            own = branch(seed, 1 + number)
            return search_starts(sample, own, budget, first, given, live & needed & running)

        hasty = (given_start.given & warm) | (self.generations <= _PATIENCE)
        fits, values = repeated_search(
            sample, search, min(self.finalists, size), live & needed & ~hasty
        )
        close = _CLOSE_IF_SAMPLED if sampled else _CLOSE
        wanted = needed & ~(values > (1 + close) * values[0])
        # A smooth loss also gets the finisher's own starts, so the search can only improve on it.
        own = ~needed | (given_start.given & (not warm)) | isinstance(problem.loss, ROWWISE)
        return Finalists(as_starts(sample, fits, problem.y), wanted).after(given_start.start, own)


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
