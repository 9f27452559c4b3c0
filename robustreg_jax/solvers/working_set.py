"""The round that `PPMM` and the smooth solvers share, which works on a set of the columns.

A round chooses the columns that are in use or come nearest to violating optimality, and lets the
solver take its steps on those. Then it reads all of X once. That pass certifies the columns outside
the set, and ranks them for the next round.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp

from ..backend.arrays import CoefMask, Coefs, Count, Flag, Scalar
from ..backend.control_flow import in_live_lanes
from ..data.design import CentredDesign
from ..linalg.sums import anywhere, together, total
from ..penalties import Sizes
from ..problem.columns import Columns, SizeBuckets, choose_columns
from ..problem.linear import Problem
from .certificate import PrimalDual

T = TypeVar("T")

WORKING_SET_SIZES = (32, 80, 192, 448, 1024)
"""Each bucket adds compile time, and each gap between two wastes work on padding."""
ROUND_STEPS = 40  # Then X is read again, in case the working set is what holds the solve back.
_ROUGHNESS = 0.1  # While other columns violate optimality, the goal is only this part of that.
_SPARSE_CANDIDATES = 1000  # So many columns of a sparse X cost far less than another pass over it.


class Goal(NamedTuple):
    """The goal says when the steps on a working set hand back to the round."""

    error: Scalar
    steps: Count
    live: Flag

    def allows_step(self, columns: Columns, coef: Coefs, steps: Count) -> Flag:
        """Whether steps are left, and the set still has room for a coefficient to enter."""
        room, others = together(anywhere(columns.member & (coef == 0)), anywhere(~columns.member))
        outgrown = ~room & others & (steps > 0)
        return self.live & ~outgrown & (steps < self.steps)


def goal_error(tol: Scalar, violation: Scalar) -> Scalar:
    """Return the error to reach on a set, given the `outside_violation`."""
    return jnp.maximum(tol / 2, _ROUGHNESS * violation)


class Candidates(NamedTuple):
    """This is what is known about all the columns, to choose the next working set by."""

    correlation: Coefs
    """This is ⟨X, ψ⟩, at the present point or near it."""
    constant: CoefMask
    """These columns were found to be constant. Their products are rounding errors."""
    least_size: Count | None = None

    @staticmethod
    def of(correlation: Coefs) -> "Candidates":
        """Know only the correlations, as at a start or after the rows have changed."""
        return Candidates(correlation, jnp.zeros(correlation.shape, bool))


def outside_violation(
    problem: Problem, member: CoefMask, correlation: Coefs, thresholds: Sizes
) -> Scalar:
    """Return by how much a column outside the working set exceeds its threshold, from 0 to 1."""
    ratio = problem.geometry.ratios(correlation, thresholds)
    return jnp.clip(jnp.max(jnp.where(member, 0, ratio)) - 1, 0, 1)


def _wanted_size(needed: CoefMask, ratio: Coefs, sizes: tuple[int, ...]) -> Count:
    kept, violators = together(total(needed), total(~needed & (ratio > 1)))
    if not sizes:
        return 2 * kept + _SPARSE_CANDIDATES
    # The set grows by half while there are violators to take in, and always has an eighth spare.
    least = kept + (kept >> 3) + 1
    wanted = jnp.maximum(least, kept + jnp.minimum(violators, kept >> 1))
    for size in sizes[:-1]:  # A quarter more is enough, if that spares a bucket.
        wanted = jnp.where(least + (kept >> 3) <= size, jnp.minimum(wanted, size), wanted)
    # Past the top bucket every step works on all of X, so the set goes there only when it is full.
    return jnp.where(least <= sizes[-1], jnp.minimum(wanted, sizes[-1]), wanted)


class WorkingRound(NamedTuple):
    """A round is set by the norm that ranks the columns, and by the sizes that a set may have."""

    problem: Problem
    design: CentredDesign
    buckets: SizeBuckets
    thresholds: Sizes
    live: Flag

    def _columns(self, coef: Coefs, candidates: Candidates) -> Columns:
        problem, design, buckets, thresholds, live = self
        geometry = problem.geometry
        ratio = geometry.ratios(candidates.correlation, thresholds)
        needed = (coef != 0) | geometry.free(coef, thresholds)
        if geometry.grouped:  # A part of a group may violate nothing, so the worst enters whole.
            outside = geometry.group_largest(jnp.abs(coef)) == 0
            worst = (ratio > 1) & (ratio >= jnp.max(jnp.where(outside & ~needed, ratio, 0)))
            needed |= ~outside | worst
        wanted = _wanted_size(needed, ratio, buckets.sizes)
        if candidates.least_size is not None:
            wanted = jnp.maximum(wanted, candidates.least_size)
        priority = jnp.where(needed, jnp.inf, jnp.minimum(ratio, 1e30))
        return choose_columns(design, priority, wanted, buckets, problem.centred, live)

    def run(
        self,
        coef: Coefs,
        candidates: Candidates,
        descend: Callable[[Columns, Coefs], tuple[PrimalDual, T]],
        reads_x: bool = True,
    ) -> tuple[PrimalDual, T, Candidates, CoefMask]:
        """Choose the columns, `descend` on them from a feasible `coef`, and read X.

        Returns:
            The pair that `descend` gave, now with the correlations of all columns, and its other
            result. Then come the candidates for the next round, and the members of this set.
        """
        geometry, design = self.problem.geometry, self.design

        def on_working_set() -> tuple[PrimalDual, T, CoefMask, CoefMask]:
            columns = self._columns(feasible := geometry.feasible(coef), candidates)
            constant = candidates.constant | (columns.member & (columns.norm == 0))
            start = jnp.where(constant, geometry.null(feasible), feasible)
            return *descend(columns, start), columns.member, constant

        block = self.problem.lane_block
        pair, end, member, constant = in_live_lanes(self.live, on_working_set, block)
        if reads_x:
            everywhere = design.correlate(design.share * pair.score)
            # The products of the set have more digits, but must not hide a NaN in X.
            known = (member | constant) & jnp.isfinite(everywhere)
            pair = pair._replace(correlation=jnp.where(known, pair.correlation, everywhere))
        return pair, end, Candidates(pair.correlation, constant, candidates.least_size), member
