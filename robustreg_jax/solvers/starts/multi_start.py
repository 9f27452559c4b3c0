"""The default solver for the trimmed loss, and a thorough one for the other nonconvex losses."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ...linalg.random import Seed, branch
from ...linalg.types import Flag
from ...losses import Loss, SmoothLoss, Trimmed
from ...penalties import Regularizer
from ...problem import Problem
from ...terms import positive_integer
from ..concentration import Concentration
from ..loop import Solver
from ..smooth import ProximalNewton
from .evolution import Plan, evolve
from .population import as_starts, from_start
from .sample import take_sample
from .tournament import Entrants, Offer, Tournament

_SIZES = (64, 2**13), (32, 2**21), (16, float("inf"))
"""How many fits a generation holds, up to how many entries in the sample."""
_PATIENCE, _WARM_PATIENCE = 12, 6
_CLOSE, _CLOSE_IF_SAMPLED = 0.01, 0.1  # A fit further behind the best is not worth finishing.


class MultiStart(Tournament):
    """Many varied starts as one batch, of which the winners are finished exactly.

    Each generation of `starts` fits keeps its best quarter, and replaces the others by variations
    of those and by new starts. The search ends when it no longer gains, or after `generations`.
    Up to `finalists` fits are then finished. By default `starts` is 16 to 64, by the size of X.
    An `init` takes part, and the result is no worse than a descent from it.
    """

    starts: int | None = eqx.field(default=None, static=True)
    generations: int = eqx.field(default=60, static=True)
    finalists: int = eqx.field(default=3, static=True)

    default_max_steps: ClassVar[int] = 10_000
    accepts: ClassVar[str] = "Trimmed and every smooth loss, from many starts"
    searches: ClassVar[bool] = True

    def __check_init__(self) -> None:
        positive_integer("starts", 1 if self.starts is None else self.starts)
        positive_integer("generations", self.generations)
        positive_integer("finalists", self.finalists)

    def handles(self, loss: Loss, penalty: Regularizer) -> bool:
        return isinstance(loss, Trimmed | SmoothLoss)

    def finisher(self, problem: Problem) -> Solver[Any, Any]:
        return Concentration() if isinstance(problem.loss, Trimmed) else ProximalNewton()

    def entrants(self, problem: Problem, offer: Offer, seed: Seed, live: Flag) -> Entrants:
        sample, warm = take_sample(problem, branch(seed, 0)), offer.start.tentative is not None
        entries = math.prod(sample.bucket)
        size = self.starts or next(size for size, most in _SIZES if entries <= most)
        patience = jnp.where(offer.given & warm, _WARM_PATIENCE, _PATIENCE).astype(jnp.int32)
        # With all rows kept the problem is least squares, and with a convex one any start will do.
        needed = ~(sample.trimmed & (sample.fraction == 1)) & (not problem.convex)
        first = from_start(sample, offer.start)
        ranked = evolve(
            sample,
            branch(seed, 1),
            Plan(size, self.generations, patience),
            first,
            offer.given,
            live & needed,
        )
        fits, values = jax.tree.map(lambda leaf: leaf[: self.finalists], ranked)
        close = _CLOSE if sample.y.size == problem.y.size else _CLOSE_IF_SAMPLED
        wanted = needed & ~(values > (1 + close) * values[0])
        # A smooth loss also gets the finisher's own starts, so the search can only improve on it.
        own = ~needed | (offer.given & (not warm)) | (not sample.trimmed)
        return Entrants(as_starts(sample, fits, problem.y), wanted).after(offer.start, own)
