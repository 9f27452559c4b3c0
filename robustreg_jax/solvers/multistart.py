"""In a multistart, many cheap fits at once find the basin, and an exact solver finishes the best.

`BatchedMultiStart` does the finishing. `MultiStart` finds its finalists by the search in
`generations`, and the solvers in `reference/trimmed` find theirs as the papers do.
"""

import abc
import math
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, UInt32

from ..backend.arrays import CoefMask, Count, Flag, Scalar
from ..backend.control_flow import select, take, while_loop
from ..backend.devices import check_fits, varying
from ..data.buckets import Shape, narrow_bucket
from ..data.design import Design
from ..linalg.quantiles import MAD_TO_SIGMA, median
from ..linalg.random import Key, Seed, branch, seed_of
from ..losses import ROWWISE, HighBreakdownLoss
from ..losses.high_breakdown import Trimmed, normal_part
from ..penalties import MCP
from ..problem.linear import Iterate, Problem, Standing, Start, centre
from ..terms import positive_integer
from .concentration import Concentration, SDescent
from .generations import Evolution, Ranked
from .loop import Limits, Report, Solver, blank_iterate, minimize_within
from .newton_steps import is_given
from .population import Population, sample_rows, take_sample
from .proximal_newton import ProximalNewton

_BYTES_PER_ENTRY = 16  # A start holds at least four float32 for each row and each column.


class SearchRules(NamedTuple):
    """These are the constants of `MultiStart`. Those of its generations are in `Evolution`."""

    sizes: tuple[tuple[int, float], ...] = (64, 2**13), (32, 2**21), (16, math.inf)
    """A generation holds so many fits, in a sample of up to so many entries."""
    patience: int = 12
    """A search ends after this many idle generations, or half as many from a warm start."""
    close: float = 0.01
    """A fit that is further behind the best than this part is not worth finishing."""
    close_if_sampled: float = 0.1
    """This takes the place of `close` if the fits have seen only some of the rows."""


class _Pilot(NamedTuple):
    """These are the constants of `trimmed_starts`."""

    keeps: tuple[float, ...] = 0.75, 0.75, 0.5
    """One search runs for each of these shares of the rows."""
    finalists: int = 2
    """Each gives this many starts."""
    size: int = 16
    generations: int = 8
    patience: int = 2
    knot: float = 1.5
    """This is MCP's a. The lasso's bias would make it pay to bend towards a cluster of outliers."""
    first_scale: float = 0.5
    """The first search takes the noise scale to be this part of the spread of y."""


_PILOT = _Pilot()
PILOT_COUNT = len(_PILOT.keeps) * _PILOT.finalists


class Finalists(NamedTuple):
    """These are starts with their intercepts, along a leading axis, and which of them to finish."""

    starts: Start
    wanted: Bool[Array, " m"]

    def after(self, first: Start, wanted: Flag) -> "Finalists":
        """Put one more start in front."""
        front = Finalists(Start(*first[:3]), wanted)
        return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), front, self)


class GivenStart(NamedTuple):
    """This is the caller's start with its intercept, or else no variables and the median of y."""

    start: Start
    given: Flag


class SeededSolver(Solver[GivenStart, None]):
    """A solver whose one round descends from several starts, some of them random."""

    _key: UInt32[Array, " k"] = eqx.field(
        default_factory=partial(np.zeros, 2, np.uint32), kw_only=True, repr=False
    )

    patience: ClassVar[int] = 0
    copies_x: ClassVar[bool] = True

    def seeded(self, key: Key) -> Self:
        return eqx.tree_at(lambda solver: solver._key, self, key)

    def _bucket(self, n: int, p: int) -> Shape:
        return narrow_bucket(n, p)

    def begin(self, problem: Problem, start: Start | None) -> tuple[GivenStart, None]:
        """Give the start an intercept, if it lacks one or holds nothing."""
        data, zeros = centre(problem), jnp.zeros(problem.width, problem.y.dtype)
        if start is None:
            null = Start(zeros, jnp.zeros_like(data.y), data.y_origin)
            return GivenStart(null, jnp.bool_(False)), None
        given = is_given(start) | (start.explicit is not None)
        if start.intercept is None:
            shift = median(data.y - data.design.times(start.coef), problem.weights)
            intercept = (data.intercept(start.coef) + shift) * float(not problem.loss.classifies)
        else:
            intercept = jnp.where(given, start.intercept, data.y_origin)
        start = start._replace(intercept=intercept * float(problem.intercept))
        return GivenStart(start, given), None


class _Finishing(NamedTuple):
    best: Iterate
    waiting: Bool[Array, " m"]
    steps: Count


class BatchedMultiStart(SeededSolver):
    """A solver whose one round finds the starts and finishes them in turn."""

    starts: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def find_finalists(
        self, problem: Problem, given_start: GivenStart, seed: Seed, live: Flag
    ) -> Finalists:
        """Return the starts, of which at least one is wanted."""

    @abc.abstractmethod
    def finisher(self, problem: Problem) -> Solver[Any, Any]:
        """Return the solver for one start."""

    def _check_memory(self, X: Design, dtype: np.dtype) -> None:
        n, p = X.shape
        check_fits(
            (self.starts or 0) * (min(n, sample_rows(n, p)) + p) * _BYTES_PER_ENTRY,
            f"{type(self).__name__} with {self.starts or 0:,} starts",
            "Use fewer starts",
            X,
        )

    def advance(
        self, problem: Problem, setup: GivenStart, state: None, limits: Limits
    ) -> tuple[None, Report]:
        # A row with a NaN would simply be trimmed, and so has to be looked for.
        live = limits.live & jnp.all(jnp.isfinite(centre(problem).design.correlate(problem.share)))
        starts, wanted = self.find_finalists(problem, setup, seed_of(self._key), live)

        def finish_next(now: _Finishing) -> _Finishing:
            index = jax.lax.argmax(now.waiting, 0, jnp.uint32)
            start = jax.tree.map(lambda leaf: jnp.nan_to_num(leaf[index]), starts)
            left = Limits(limits.tol, limits.steps - now.steps, jnp.any(now.waiting))
            new, _, steps = minimize_within(self.finisher(problem), problem, start, left)
            # A certificate decides only between objectives within tol. It shows a local minimum,
            # and must not let one that outliers have captured beat a lower fit.
            standing, record = (
                Standing(end.objective * jnp.where(end.error <= limits.tol, 1 - limits.tol, 1))
                for end in (new, now.best)
            )
            best = select(standing.beats(record), new, now.best)
            waiting = now.waiting.at[index].set(False) & (steps < left.steps)
            return _Finishing(best, waiting, now.steps + steps)

        start = _Finishing(blank_iterate(problem, jnp.nan), wanted & live, jnp.int32(0))
        end = while_loop(lambda now: jnp.any(now.waiting), finish_next, start)
        return None, Report(end.best, end.steps)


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
    rules: ClassVar[SearchRules] = SearchRules()

    losses: ClassVar[tuple[type, ...]] = (HighBreakdownLoss, *ROWWISE)
    accepts: ClassVar[str] = "Trimmed, SScale and every smooth loss, from many starts"
    searches: ClassVar[bool] = True

    def __check_init__(self) -> None:
        positive_integer("starts", 1 if self.starts is None else self.starts)
        positive_integer("generations", self.generations)
        positive_integer("finalists", self.finalists)

    def finisher(self, problem: Problem) -> Solver[Any, Any]:
        solvers = Concentration(), SDescent(), ProximalNewton()
        return next(solver for solver in solvers if solver.handles(problem.loss, problem.penalty))

    def find_finalists(
        self, problem: Problem, given_start: GivenStart, seed: Seed, live: Flag
    ) -> Finalists:
        sample, (start, given) = take_sample(problem, branch(seed, 0)), given_start
        rules = self.rules
        tentative = start.tentative is not None
        entries = math.prod(sample.bucket)
        size = self.starts or next(size for size, most in rules.sizes if entries <= most)
        warm, sampled = given & tentative, sample.y.size < problem.y.size
        patience = jnp.where(warm, jnp.int32(rules.patience // 2), rules.patience)
        evolution = Evolution(sample, size, size // 8, self.generations, patience)
        if sampled:  # Most variations would only fit the sample, so new starts take their place.
            evolution = evolution._replace(patience=patience // 3, new=3 * size // 8)
        # With all rows kept the problem is least squares, and with a convex one any start will do.
        needed = ~(sample.trimmed & (sample.fraction == 1)) & (not problem.convex)
        first, live = sample.from_start(start), live & needed

        def search(number: Count, running: Flag) -> Ranked:
            takes_part = given & (number == 0)
            return evolution.search(branch(seed, 1 + number), first, takes_part, live & running)

        hasty = warm | (self.generations <= rules.patience)
        fits, values = evolution.repeated(search, min(self.finalists, size), live & ~hasty)
        behind = values > (1 + (rules.close_if_sampled if sampled else rules.close)) * values[0]
        # A smooth loss also gets the finisher's starts, so the search can only improve on those.
        from_given = ~needed | (given & (not tentative)) | isinstance(problem.loss, ROWWISE)
        finalists = Finalists(sample.as_starts(fits, problem.y), needed & ~behind)
        return finalists.after(start, from_given)


def trimmed_starts(
    problem: Problem, sparse: CoefMask, seed: Seed, live: Flag
) -> tuple[Start, Flag]:
    """Find starts that withstand bad leverage points, for a loss whose scale is not known yet.

    They are `PILOT_COUNT` trimmed fits, with flags for those that differ from the earlier ones. The
    `sparse` columns get MCP at the λ that the noise alone would reach, which each search takes from
    the residuals of the one before.
    """
    one, rows, pilot = jnp.ones((), problem.y.dtype), jnp.sum(problem.weights), _PILOT
    sample = take_sample(replace(problem, loss=Trimmed(pilot.keeps[0] * one)), branch(seed, 0))
    # The search keeps the columns' units only for the penalty, which is to be blind to them.
    unitless = sample._replace(x_scale=jnp.full(problem.width, one / MAD_TO_SIGMA))
    lam_per_scale = sample.y_scale * jnp.sqrt(jnp.log(2 * sample.columns).astype(one.dtype) / rows)

    def search(last: tuple[Population, Scalar], stage: tuple[Scalar, Seed]) -> tuple[tuple, tuple]:
        (first, noise_scale), (keep, number) = last, stage
        lam = noise_scale.astype(one.dtype) * lam_per_scale
        penalty = MCP(lam, pilot.knot * one, l1_ratio=one, factor=sparse.astype(one.dtype))
        view = unitless._replace(problem=replace(sample.problem, penalty=penalty), fraction=keep)
        evolution = Evolution(view, pilot.size, pilot.size // 8, pilot.generations, pilot.patience)
        ranked = evolution.search(branch(seed, number), first, number > 1, live)
        fits, values = take(ranked, slice(pilot.finalists))
        best = take(fits, slice(1))
        variance = 2 * view.majorize(view.residuals(best)).loss[0, 0] / normal_part(keep)
        return varying((best, jnp.sqrt(variance))), (fits, jnp.isfinite(values))

    stages = jnp.array(pilot.keeps, jnp.float32), lax.iota(jnp.uint32, len(pilot.keeps)) + 1
    first = varying((sample.null_fits(1), jnp.float32(pilot.first_scale)))
    found = lax.scan(search, first, stages)[1]
    fits, distinct = jax.tree.map(lambda leaf: leaf.reshape(PILOT_COUNT, *leaf.shape[2:]), found)
    return sample.as_starts(fits, problem.y), distinct
