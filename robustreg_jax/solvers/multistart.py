"""Multistart: many cheap fits at once find the basin, and an exact solver finishes the best.

`MultiStart` searches by generations, and takes the smooth losses too. `ConcentrationSteps` (Alfons,
Croux and Gelper 2013) and `ProximalGradient` (Yagishita 2024) start from fits of a few random rows.
"""

import abc
import functools
import math
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, UInt32

from ..backend.arrays import CoefMask, Count, Flag, Scalar
from ..backend.control_flow import select, take, while_loop
from ..backend.devices import check_fits
from ..backend.sharding import varying
from ..data.buckets import Shape, narrow_bucket
from ..data.design import Design
from ..linalg.quantiles import MAD_TO_SIGMA, median
from ..linalg.random import Seed, branch, seed_of
from ..losses import ROWWISE, HighBreakdownLoss
from ..losses.high_breakdown import Trimmed, normal_part
from ..penalties import MCP
from ..problem.linear import Iterate, Problem, Start, centre
from ..terms import positive_integer
from .concentration import Concentration, SDescent
from .generations import Ranked, SearchBudget, repeated_search, search_starts
from .loop import Limits, Report, Solver, blank_iterate, minimize_within
from .newton_steps import is_given
from .population import (
    Population,
    as_starts,
    fit_residuals,
    from_start,
    majorize,
    null_fits,
    sample_rows,
    take_sample,
)
from .proximal_newton import ProximalNewton

_BYTES_PER_ENTRY = 16  # A start holds at least four float32 for each row and each column.
_SIZES = (64, 2**13), (32, 2**21), (16, float("inf"))
"""How many fits a generation holds, up to how many entries in the sample."""
_PATIENCE, _WARM_PATIENCE = 12, 6
_CLOSE, _CLOSE_IF_SAMPLED = 0.01, 0.1  # A fit further behind the best is not worth finishing.
_KEEPS = 0.75, 0.75, 0.5
_FINALISTS = 2
_PILOT_SIZE, _GENERATIONS, _PILOT_PATIENCE = 16, 8, 2
_KNOT = 1.5  # MCP's a. The lasso's bias would make it pay to bend towards a cluster of outliers.
_FIRST_SCALE = 0.5  # Of the spread of y.
PILOT_COUNT = len(_KEEPS) * _FINALISTS


class Finalists(NamedTuple):
    """Starts with their intercepts, along a leading axis, and which of them to finish."""

    starts: Start
    wanted: Bool[Array, " m"]

    def after(self, first: Start, wanted: Flag) -> "Finalists":
        """With one more in front."""
        own = Finalists(Start(*first[:3]), wanted)
        return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), own, self)


class GivenStart(NamedTuple):
    """The caller's start with its intercept, or else no variables and the median of y."""

    start: Start
    given: Flag


def with_intercept(problem: Problem, start: Start | None) -> GivenStart:
    """For a start that may lack its intercept, or hold nothing."""
    data, coef = centre(problem), jnp.zeros(problem.width, problem.y.dtype)
    if start is None:
        return GivenStart(Start(coef, jnp.zeros_like(data.y), data.y_origin), jnp.bool_(False))
    given, intercept = is_given(start) | (start.explicit is not None), start.intercept
    if intercept is None:
        level = median(data.y - data.design.times(start.coef), problem.weights)
        intercept = (data.intercept(start.coef) + level) * float(not problem.loss.classifies)
    else:
        intercept = jnp.where(given, intercept, data.y_origin)
    return GivenStart(start._replace(intercept=intercept * float(problem.intercept)), given)


class SeededSolver(Solver[GivenStart, None]):
    """A solver whose one round descends from several starts, some of them random."""

    _key: UInt32[Array, " k"] = eqx.field(
        default_factory=functools.partial(np.zeros, 2, np.uint32), kw_only=True, repr=False
    )

    patience: ClassVar[int] = 0
    copies_x: ClassVar[bool] = True

    def seeded(self, key: UInt32[Array, " k"]) -> Self:
        return eqx.tree_at(lambda solver: solver._key, self, key)

    def _bucket(self, n: int, p: int) -> Shape:
        return narrow_bucket(n, p)

    def begin(self, problem: Problem, start: Start | None) -> tuple[GivenStart, None]:
        return with_intercept(problem, start), None


class _Finishing(NamedTuple):
    best: Iterate
    waiting: Bool[Array, " m"]
    steps: Count


class BatchedMultiStart(SeededSolver):
    """Its one round finds the starts and finishes them."""

    starts: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def find_finalists(
        self, problem: Problem, given_start: GivenStart, seed: Seed, live: Flag
    ) -> Finalists:
        """The starts. At least one is wanted."""

    @abc.abstractmethod
    def finisher(self, problem: Problem) -> Solver[Any, Any]:
        """The solver for one start."""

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
            # Between equal objectives, a certificate decides.
            value, record = (
                end.objective * jnp.where(end.error <= limits.tol, 1 - limits.tol, 1)
                for end in (new, now.best)
            )
            best = select((value < record) | jnp.isnan(record), new, now.best)
            waiting = now.waiting.at[index].set(False) & (steps < left.steps)
            return _Finishing(best, waiting, now.steps + steps)

        start = _Finishing(blank_iterate(problem, jnp.nan), wanted & live, jnp.int32(0))
        end = while_loop(lambda now: jnp.any(now.waiting), finish_next, start)
        return None, Report(end.best, end.steps, jnp.bool_(False))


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


def trimmed_starts(
    problem: Problem, sparse: CoefMask, seed: Seed, live: Flag
) -> tuple[Start, Flag]:
    """Starts that withstand bad leverage points, for a loss whose own scale is not known yet.

    They are `PILOT_COUNT` trimmed fits, with flags for those that differ from the earlier ones. The
    `sparse` columns get MCP at the λ that the noise alone would reach, which each search takes from
    the residuals of the one before.
    """
    dtype, p = problem.y.dtype, problem.width
    one = jnp.ones((), dtype)
    sample = take_sample(replace(problem, loss=Trimmed(_KEEPS[0] * one)), branch(seed, 0))
    # The search keeps the columns' units only for the penalty, which is to be blind to them.
    unitless = sample._replace(x_scale=jnp.full(p, 1 / MAD_TO_SIGMA, dtype))
    rows = jnp.sum(problem.weights)
    plan = SearchBudget(_PILOT_SIZE, _GENERATIONS, jnp.int32(_PILOT_PATIENCE), _PILOT_SIZE // 8)

    def search(last: tuple[Population, Scalar], stage: tuple[Scalar, Seed]) -> tuple[tuple, tuple]:
        (first, scale), (keep, number) = last, stage
        lam = (
            scale.astype(dtype)
            * sample.y_scale
            * jnp.sqrt(jnp.log(2 * sample.columns).astype(dtype) / rows)
        )
        own = replace(
            sample.problem,
            penalty=MCP(lam, _KNOT * one, l1_ratio=one, factor=sparse.astype(one.dtype)),
        )
        own = unitless._replace(problem=own, fraction=keep)
        ranked = search_starts(own, branch(seed, number), plan, first, number > 1, live)
        fits, values = take(ranked, slice(_FINALISTS))
        best = take(fits, slice(1))
        scale = jnp.sqrt(2 * majorize(own, fit_residuals(own, best)).loss[0, 0] / normal_part(keep))
        return varying((best, scale)), (fits, jnp.isfinite(values))

    stages = jnp.array(_KEEPS, jnp.float32), lax.iota(jnp.uint32, len(_KEEPS)) + 1
    found = lax.scan(search, varying((null_fits(sample, 1), jnp.float32(_FIRST_SCALE))), stages)[1]
    fits, distinct = jax.tree.map(lambda leaf: leaf.reshape(PILOT_COUNT, *leaf.shape[2:]), found)
    return as_starts(sample, fits, problem.y), distinct
