"""Which descents a solve is made of. Each is a leg, and may go on from an earlier one."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...linalg.columns import Identity
from ...losses import L2E
from ...penalties import Structure
from ...problem import Problem
from ..starts import pilot

_RHO_STEPS, _K_STEPS = 10, 2  # Back from an eased structure. ρ may have ten decades to go.


class Source(enum.IntEnum):
    """Where a leg starts. From `pilot` on, the numbers count the robust starts."""

    exchange = -3
    """The best end with one variable exchanged. The leg is repeated as long as it wins."""
    last = -2
    best = -1
    given = 0
    null = 1
    """The median of y and nothing else."""
    data = 2
    """With the identity design, y itself."""
    pilot = 3
    """A running median of y or, with a matrix, the first of the trimmed fits."""


class Leg(NamedTuple):
    """A descent. Its end is a candidate if it was on the problem itself."""

    source: int
    relaxed: bool = False
    width: float = 0.0
    """If it is positive, L2E's scale is held at this multiple of an estimate of the noise."""
    ease: float = 0.0


def has_pilot(problem: Problem) -> bool:
    """Whether there can be leverage points, and the loss can let go of them."""
    loss = problem.loss
    return not (loss.convex or loss.classifies or isinstance(problem.X, Identity))


def has_exchanges(problem: Problem) -> bool:
    """Whether the number of variables is limited, and they can stand in for each other."""
    penalty = problem.penalty
    limited = isinstance(penalty, Structure) and penalty.selects and not penalty.convex
    return limited and not isinstance(problem.X, Identity)


def route(problem: Problem, alone: bool) -> list[Array]:
    """The fields of the legs, each as an array. The first is from the caller's start.

    If that is known to be `alone`, the others are not even compiled.
    """
    legs, penalty = [Leg(Source.given)], problem.penalty
    if isinstance(problem.X, Identity) and isinstance(problem.loss, L2E):
        legs += [Leg(Source.null, relaxed=True, width=1.0), Leg(Source.last)]
        legs += [Leg(Source.data, width=2.0), Leg(Source.last), Leg(Source.pilot)]
    elif has_pilot(problem):
        legs += [Leg(Source.null), *(Leg(Source.pilot + i) for i in range(pilot.COUNT))]
    elif problem.loss.convex:
        legs += [Leg(Source.null)]
    else:
        legs += [Leg(Source.null, relaxed=True), Leg(Source.last)]
        if isinstance(problem.X, Identity) and not problem.loss.classifies:
            legs += [Leg(Source.pilot)]
    if isinstance(penalty, Structure) and not penalty.convex:
        count = _RHO_STEPS if penalty.iterative else _K_STEPS
        legs += [Leg(Source.best, ease=1.0)]
        legs += [Leg(Source.last, ease=left / count) for left in reversed(range(count))]
    if has_exchanges(problem):
        legs += [Leg(Source.exchange)]
    legs = legs[:1] if alone else legs
    dtypes = np.int32, bool, problem.y.dtype, problem.y.dtype
    columns = zip(zip(*legs, strict=True), dtypes, strict=True)
    return [jnp.array(column, dtype) for column, dtype in columns]
