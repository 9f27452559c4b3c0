"""Which columns a round works on, and the one pass over X that checks the others."""

from typing import NamedTuple

import jax.numpy as jnp

from ..backend.arrays import CoefMask, Coefs, Count, Flag, Rows, Scalar
from ..data.design import CentredDesign
from ..linalg.sums import anywhere, together, total
from ..penalties import Sizes
from ..problem.columns import Columns, SizeBuckets, choose_columns
from ..problem.linear import Problem

WORKING_SET_SIZES = (32, 80, 192, 448, 1024)
"""Each bucket adds compile time, and each gap between two wastes work on padding."""
ROUND_STEPS = 40  # Then X is read again, in case the working set is what holds the solve back.
ROUGHNESS = 0.1  # While other columns violate optimality, solve only to this part of that.
_LEAST_SPARSE = 1000  # Candidates. Those of a sparse X cost far less than another pass over it.


class Goal(NamedTuple):
    """When the steps on a working set hand back to the round."""

    error: Scalar
    steps: Count
    live: Flag


class Optimality(NamedTuple):
    """A point, with what tells which of its zeros should move."""

    coef: Coefs
    correlation: Coefs
    thresholds: Sizes


def _priorities(needed: CoefMask, ratio: Coefs, sizes: tuple[int, ...]) -> tuple[Coefs, Count]:
    """Of the columns for the working set, and how many it should hold."""
    kept, violators = together(total(needed), total(~needed & (ratio > 1)))
    if not sizes:
        return jnp.where(needed, jnp.inf, jnp.minimum(ratio, 1e30)), 2 * kept + _LEAST_SPARSE
    # Grow by half while there are violators to take in, and always keep a few candidates.
    least = kept + (kept >> 3) + 1
    wanted = jnp.maximum(least, kept + jnp.minimum(violators, kept >> 1))
    for size in sizes[:-1]:  # A quarter more is enough, if that spares a bucket.
        wanted = jnp.where(least + (kept >> 3) <= size, jnp.minimum(wanted, size), wanted)
    # Past the top bucket every step works on all of X, so go there only when it is full.
    wanted = jnp.where(least <= sizes[-1], jnp.minimum(wanted, sizes[-1]), wanted)
    return jnp.where(needed, jnp.inf, jnp.minimum(ratio, 1e30)), wanted


def is_full(columns: Columns, coef: Coefs) -> Flag:
    """Whether every member is in use while there are other columns."""
    room, others = together(anywhere(columns.member & (coef == 0)), anywhere(~columns.member))
    return ~room & others


def all_correlations(design: CentredDesign, known: CoefMask, score: Rows, own: Coefs) -> Coefs:
    """⟨X, ψ⟩, given the `own` products of the members and of the constant columns."""
    correlation = design.correlate(design.share * score)
    # Those are the more exact, but must not hide a NaN in X.
    return jnp.where(known & jnp.isfinite(correlation), own, correlation)


def outside_violation(
    problem: Problem, member: CoefMask, correlation: Coefs, thresholds: Sizes
) -> Scalar:
    """By how much a column outside the working set exceeds its threshold, from 0 to 1."""
    ratio = problem.geometry.ratios(correlation, thresholds)
    return jnp.clip(jnp.max(jnp.where(member, 0, ratio)) - 1, 0, 1)


def working_set(
    problem: Problem,
    design: CentredDesign,
    buckets: SizeBuckets,
    at: Optimality,
    constant: CoefMask,
    live: Flag,
    least_size: Count | None = None,
) -> tuple[Columns, CoefMask, Coefs]:
    """The columns for a round, those known to be constant, and a feasible `coef` without."""
    geometry, thresholds = problem.geometry, at.thresholds
    coef, ratio = geometry.feasible(at.coef), geometry.ratios(at.correlation, thresholds)
    needed = (coef != 0) | geometry.free(coef, thresholds)
    if geometry.grouped:  # A part of a group may violate nothing, so the worst one enters whole.
        outside = geometry.group_largest(jnp.abs(coef)) == 0
        worst = (ratio > 1) & (ratio >= jnp.max(jnp.where(outside & ~needed, ratio, 0)))
        needed |= ~outside | worst
    priority, wanted = _priorities(needed, ratio, buckets.sizes)
    wanted = wanted if least_size is None else jnp.maximum(wanted, least_size)
    columns = choose_columns(design, priority, wanted, buckets, problem.centred, live)
    constant |= columns.member & (columns.norm == 0)
    return columns, constant, jnp.where(constant, geometry.null(coef), coef)
