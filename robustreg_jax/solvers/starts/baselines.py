"""The two methods of Yagishita (2024), both of which start from fits of a few random rows."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ...linalg.random import Seed, branch
from ...linalg.types import Flag
from ...losses import Loss, Trimmed
from ...penalties import Regularizer
from ...problem import Problem
from ...terms import positive_integer
from ..concentration import Concentration
from ..gradient import LinearDescent
from ..loop import Solver
from .population import as_starts, empty, least_part, objectives, on_subsets, residuals
from .sample import take_sample
from .steps import concentrate
from .subsets import elemental
from .tournament import Entrants, Offer, Tournament

_STEPS = 100  # For one penalized least squares. Its result only ranks the starts.


class _FromElementalFits(Tournament):
    def handles(self, loss: Loss, penalty: Regularizer) -> bool:
        return isinstance(loss, Trimmed)

    def _best(
        self,
        problem: Problem,
        offer: Offer,
        seed: Seed,
        live: Flag,
        *,
        of: int,
        phases: int,
        keep: int,
    ) -> Entrants:
        """The caller's start if there is one, and otherwise the best of the elemental fits."""
        sample = take_sample(problem, branch(seed, 0))
        fits, part = empty(sample, of), least_part(sample, *elemental(sample, branch(seed, 1), of))
        first = on_subsets(sample, part, residuals(sample, fits))
        fits, touching = concentrate(sample, fits, first, phases, _STEPS, live & ~offer.given)
        best = lax.top_k(-objectives(sample, fits, touching.loss), min(keep, of))[1]
        fits = jax.tree.map(lambda leaf: leaf[best.astype(jnp.uint32)], fits)
        starts = Entrants(as_starts(sample, fits, problem.y), jnp.full(best.shape, ~offer.given))
        return starts.after(offer.start, offer.given)


class ConcentrationSteps(_FromElementalFits):
    """FAST-SLTS (Alfons, Croux and Gelper 2013), the baseline.

    Each of `starts` fits of three random rows gets two concentration steps, all as one batch. The
    best `finalists` go on until their rows no longer change. With `init` there is one descent.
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

    def entrants(self, problem: Problem, offer: Offer, seed: Seed, live: Flag) -> Entrants:
        return self._best(problem, offer, seed, live, of=self.starts, phases=3, keep=self.finalists)


class ProximalGradient(_FromElementalFits):
    """Proximal gradient steps on the trimmed-regularized form (Yagishita 2024, Algorithm 1).

    It descends from each of `starts` fits of three random rows, or once from `init`.
    """

    starts: int = eqx.field(default=5, static=True)

    default_max_steps: ClassVar[int] = 1_000_000
    accepts: ClassVar[str] = "Trimmed, by proximal gradient steps"

    def __check_init__(self) -> None:
        positive_integer("starts", self.starts)

    def finisher(self, problem: Problem) -> Solver[Any, Any]:
        return LinearDescent()

    def entrants(self, problem: Problem, offer: Offer, seed: Seed, live: Flag) -> Entrants:
        return self._best(problem, offer, seed, live, of=self.starts, phases=1, keep=self.starts)
