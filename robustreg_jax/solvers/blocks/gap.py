"""The duality gap of a convex problem with a structure.

A prox gives a subgradient v of the structure, at which its conjugate is known. So scores u with
⟨X, u⟩ = v are dual feasible for it. The scores ψ of the loss miss those by some δ.

For a sequence X is the identity, and δ is known. Write s·u = s·ψ + (1 − s)·w, with s so near 1
that no |wᵢ| exceeds the mean positive or negative part of ψ. Then ±w is less dispersed than ψ, so
the conjugate of the loss is no larger there. That in turn is at most the loss, if this grows no
faster than a square. It follows that the gap is at most 4·(1 − s) objectives, plus any slack of
the loss.

With a matrix, δ would take a factorization of X. The remainder is then charged as that of an
unpenalized column is in `certificate`. A sequence is charged in that way too where that is less, as
when the scores miss in only a few of many entries.
"""

import jax.numpy as jnp

from ...backend.types import Coefs, Rows, Scalar
from ...core.problem import Problem
from ...linalg.arithmetic import divide
from ...linalg.sums import largest, together, total
from ...losses import ROWWISE
from ..certificate import remainder_gap

_OBJECTIVES = 4


def duality_gap(problem: Problem, score: Rows, remainder: Coefs, error: Scalar) -> Scalar:
    """Relative to the objective, without the slack of the loss, and not cut off at 1.

    `remainder` is |⟨X, ψ⟩ − v| beyond its rounding, and `error` its length relative to the scores.
    """
    if not (problem.X.identity and problem.penalty.ordered and problem.loss.has_units):
        return remainder_gap(error, isinstance(problem.loss, ROWWISE))
    share = problem.share
    # An entry with no weight is interpolated, and moves about as far as an ordinary one.
    miss = remainder / jnp.where(share > 0, share, 1 / problem.given_shape[0])
    pulls = (total(share * jnp.maximum(sign * score, 0)) for sign in (1, -1))
    miss, whole, above, below = together(largest(miss), total(remainder), *pulls)
    scaled = _OBJECTIVES * divide(miss, miss + jnp.minimum(above, below))
    charged = remainder_gap(divide(whole, above + below, jnp.inf), False)
    return jnp.maximum(error, jnp.minimum(scaled, charged))
