"""The points that the legs of a route start from."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...linalg.columns import Identity
from ...linalg.random import Seed
from ...linalg.types import CoefMask, Flag
from ...penalties import Penalty
from ...problem import Problem
from ..starts.pilot import trimmed_starts
from ..starts.tournament import Offer
from .routes import has_pilot
from .sequences import running_median


class Starts(NamedTuple):
    """By `Source`."""

    coef: Float[Array, "m p"]
    offset: Float[Array, " m"]
    wanted: Bool[Array, " m"]


def _sparse(problem: Problem) -> CoefMask:
    """The columns that a pilot should choose among."""
    p, penalty = problem.width, problem.penalty
    if isinstance(penalty, Penalty):
        return penalty.thresholds(jnp.zeros(p, problem.y.dtype)) > 0
    return jnp.full(p, problem.wants_sparse_pilot)


def gather_starts(problem: Problem, offer: Offer, seed: Seed, live: Flag) -> Starts:
    """The caller's start, and the solver's own if it is `live`."""
    zeros, level = jnp.zeros_like(offer.start.coef), problem.location()[0]
    identity = isinstance(problem.X, Identity)
    null = zeros + level * float(identity and problem.penalty.ordered)
    data = jnp.where(problem.weights > 0, problem.y, level) if identity else zeros
    coefs = [offer.start.coef, null, data]
    levels = [offer.start.offset, level * float(problem.intercept)]
    if identity:
        coefs.append(running_median(data, problem.weights))
    coef, wanted = jnp.stack(coefs), jnp.stack([offer.given, *[live] * (len(coefs) - 1)])
    offset = jnp.pad(jnp.array(levels), (0, len(coefs) - 2))
    if has_pilot(problem) and offer.start.explicit is None:
        pilots, distinct = trimmed_starts(problem, _sparse(problem), seed, live)
        assert pilots.offset is not None
        coef, offset = jnp.concatenate([coef, pilots.coef]), jnp.append(offset, pilots.offset)
        wanted = jnp.append(wanted, distinct & live)
    return Starts(coef, offset, wanted)
