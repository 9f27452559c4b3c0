"""What the solvers with random starts share: each start is finished, and the lowest end wins."""

import abc
import functools
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, UInt32

from ...backend.buckets import Shape, narrow_bucket
from ...backend.control_flow import select, while_loop
from ...backend.memory import check_fits
from ...backend.types import Count, Flag
from ...core.design import Design
from ...core.problem import Iterate, Problem, Start, centre
from ...linalg.quantiles import median
from ...linalg.random import Seed, seed_of
from ..loop import Limits, Report, Solver, blank_iterate, minimize_within
from ..smooth.rounds import is_given
from .sample import sample_rows

_BYTES_PER_ENTRY = 16  # A start holds at least four float32 for each row and each column.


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
