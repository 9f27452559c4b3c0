"""What the solvers with random starts share: each start is finished, and the lowest end wins."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...backend.memory import check_fits
from ...linalg.devices import while_loop
from ...linalg.lanes import select
from ...linalg.random import Seed, seed_of
from ...linalg.sorting import median
from ...linalg.types import Count, Flag
from ...problem import Iterate, Problem, Start
from ..certificate import centre
from ..loop import Limits, Report, Seeded, Solver, blank_iterate, minimize_within
from ..smooth.rounds import is_given
from .sample import sample_rows

_BYTES_PER_ENTRY = 16  # A start holds at least four float32 for each row and each column.


class Entrants(NamedTuple):
    """Starts with their intercepts, along a leading axis, and which of them to finish."""

    starts: Start
    wanted: Bool[Array, " m"]

    def after(self, first: Start, wanted: Flag) -> "Entrants":
        """With one more in front."""
        own = Entrants(Start(*first[:3]), wanted)
        return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), own, self)


class Offer(NamedTuple):
    """The caller's start with its intercept, or else no variables and the median of y."""

    start: Start
    given: Flag


def offered(problem: Problem, start: Start | None) -> Offer:
    """The offer for a start, which may lack its intercept or hold nothing."""
    data, coef = centre(problem), jnp.zeros(problem.width, problem.y.dtype)
    if start is None:
        return Offer(Start(coef, jnp.zeros_like(data.y), data.y_origin), jnp.bool_(False))
    given, offset = is_given(start) | (start.explicit is not None), start.offset
    if offset is None:
        level = median(data.y - data.design.times(start.coef), problem.weights)
        offset = (data.offset(start.coef) + level) * float(not problem.loss.classifies)
    else:
        offset = jnp.where(given, offset, data.y_origin)
    return Offer(start._replace(offset=offset * float(problem.intercept)), given)


class _Round(NamedTuple):
    best: Iterate
    waiting: Bool[Array, " m"]
    steps: Count


class Tournament(Seeded[Offer, None]):
    """Its one round finds the starts and finishes them."""

    starts: eqx.AbstractVar[Any]

    patience: ClassVar[int] = 0
    copies_x: ClassVar[bool] = True

    @abc.abstractmethod
    def entrants(self, problem: Problem, offer: Offer, seed: Seed, live: Flag) -> Entrants:
        """The starts. At least one is wanted."""

    @abc.abstractmethod
    def finisher(self, problem: Problem) -> Solver[Any, Any]:
        """The solver for one start."""

    def _check_memory(self, X: Any, dtype: np.dtype) -> None:
        n, p = X.shape
        check_fits(
            (self.starts or 0) * (min(n, sample_rows(n, p)) + p) * _BYTES_PER_ENTRY,
            f"{type(self).__name__} with {self.starts or 0:,} starts",
            "Use fewer starts",
            X,
        )

    def begin(self, problem: Problem, start: Start | None) -> tuple[Offer, None]:
        return offered(problem, start), None

    def advance(
        self, problem: Problem, setup: Offer, state: None, limits: Limits
    ) -> tuple[None, Report]:
        # A row with a NaN would simply be trimmed, and so has to be looked for.
        live = limits.live & jnp.all(jnp.isfinite(centre(problem).design.correlate(problem.share)))
        starts, wanted = self.entrants(problem, setup, seed_of(self._key), live)

        def finish_next(now: _Round) -> _Round:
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
            return _Round(best, waiting, now.steps + steps)

        start = _Round(blank_iterate(problem, jnp.nan), wanted & live, jnp.int32(0))
        end = while_loop(lambda now: jnp.any(now.waiting), finish_next, start)
        return None, Report(end.best, end.steps, jnp.bool_(False))
