"""The ADMM of Cheng (2021), with a split variable for each residual, pair and slope.

The constraints are z = y − μ − Xβ, s = Dμ and w = β, with the parameters r₁, r₂ and r₃. The first
two terms of the augmented Lagrangian are weighted means, over rows and over pairs. Then DᵀD is the
centring of a vector, so neither D nor an n × n inverse is needed.
"""

from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend.buckets import Shape, close_bucket
from ..backend.types import Coefs, Rows, Scalar
from ..core.design import Design
from ..core.problem import Problem, Start
from ..linalg.arithmetic import divide, or_one
from ..linalg.scans import running_count
from ..linalg.sorting import argsort, unsort
from ..linalg.sums import dot
from ..penalties import Penalty, QuadraticSpline
from ..prox.pooling import block_means
from ..solvers import Limits, Solver
from ..solvers.admm import RidgeSystem
from ..solvers.loop import Report
from ..terms import one_of
from .certificate import FusedPoint, FusedSetup, first_point, fused_iterate, score_unit
from .groups import grouped
from .problem import FusedProblem, fused

_MOST_ROWS = 5000  # In float64 that takes 600 MB, and a step a tenth of a second.
_PAIR_ARRAYS = 3
_ROUND_STEPS = 50
_SAFETY = 2.0  # r₂ and r₃ are at least this many times what makes their subproblems convex.
_STIFFNESS = 4.0  # r₁ and r₂, in scores for each spread of y.


class _PairwiseSetup(NamedTuple):
    shared: FusedSetup
    ridge: RidgeSystem
    rows: Scalar
    """r₁."""
    pairs: Scalar
    """r₂."""
    slopes: Scalar
    """r₃, for the columns of `ridge`."""


class _PairwiseState(NamedTuple):
    mu: Rows
    target: Rows
    """y − z + q₁/r₁."""
    score: Rows
    """q₁."""
    differences: Float[Array, "n n"]
    """Dμ + q₂/r₂, whose prox is s."""
    coef: Coefs
    """w."""
    multiplier: Coefs
    """q₃/r₃."""


def _concavity(penalty: Penalty) -> Array:
    assert isinstance(penalty, QuadraticSpline)
    return penalty.factor * penalty.l1_ratio * penalty.concavity


def _fusion_prox(problem: FusedProblem, fixed: _PairwiseSetup, differences: Array) -> Array:
    return problem.fusion.term.prox(differences, jnp.sum(problem.weights) ** 2 / fixed.pairs)


class PairwiseADMM(Solver[_PairwiseSetup, _PairwiseState]):
    """The ADMM of Cheng (2021) for `solve_subgroups`, as a baseline.

    It has a variable for each pair of rows, so a step takes O(n²) time and memory, and it refuses
    more than 5,000 rows. For SCAD and MCP it need not converge. Its parameters r₁ to r₃ are set
    from the data, so as to meet the paper's conditions.

    Args:
        update: "joint" solves for μ and β at once, and "alternating" for one after the other.
    """

    update: Literal["joint", "alternating"] = eqx.field(default="joint", static=True)

    default_max_steps: ClassVar[int] = 100_000
    patience: ClassVar[int] = 20_000
    fuses: ClassVar[bool] = True
    vectors: ClassVar[int] = 320
    penalties: ClassVar[tuple[type, ...]] = (QuadraticSpline,)
    accepts: ClassVar[str] = "L1, SCAD and MCP"

    def __check_init__(self) -> None:
        one_of("update", self.update, "joint", "alternating")

    def _bucket(self, n: int, p: int) -> Shape:
        return close_bucket(n, p)

    def matrix_entries(self, n: int, p: int) -> int:
        return super().matrix_entries(n, p) + _PAIR_ARRAYS * n * n

    def _check_memory(self, X: Design, dtype: np.dtype) -> None:
        if (n := len(X)) > _MOST_ROWS:
            need = _PAIR_ARRAYS * n * n * dtype.itemsize / 1e9
            raise ValueError(
                f"PairwiseADMM takes at most {_MOST_ROWS:,} rows: the pairs of {n:,} would need "
                f"{need:,.1f} GB. Use SortedFusion, the default, which forms none"
            )

    def begin(self, problem: Problem, start: Start | None) -> tuple[_PairwiseSetup, _PairwiseState]:
        assert start is not None
        problem = fused(problem)
        setup, term, total = FusedSetup.of(problem), problem.fusion.term, jnp.sum(problem.weights)
        spread = setup.data.spread
        rows = _STIFFNESS * score_unit(problem, spread, start.score) / spread
        pairs = jnp.maximum(rows, _SAFETY * total**2 * _concavity(term))
        if not problem.loss.robust:  # The squared loss needs no z.
            rows = jnp.ones_like(rows)
        # With this r₃ the system for β is I + AᵀMA. A column that needs more is scaled down.
        slopes = rows * pairs / (rows + pairs) if self.update == "joint" else rows
        least = jnp.sqrt(_SAFETY * _concavity(problem.separable) / slopes)
        ridge = RidgeSystem.of(setup.data.design, True, least)
        coef, _, mu = first_point(problem, setup, start)
        mu += jnp.sum(ridge.mean * coef)
        coef *= ridge.norm
        target = mu + dot(ridge.A, coef) + start.score / rows
        multiplier = dot(problem.share * start.score, ridge.A) / slopes
        state = _PairwiseState(mu, target, start.score, mu[:, None] - mu[None], coef, multiplier)
        return _PairwiseSetup(setup, ridge, rows, pairs, slopes), state

    def _iterate(
        self, problem: FusedProblem, fixed: _PairwiseSetup, state: _PairwiseState
    ) -> _PairwiseState:
        ((data, _), ridge, rows, pairs, slopes), share = fixed, problem.share
        squared = not problem.loss.robust
        target = data.y if squared else state.target
        fused_pairs = _fusion_prox(problem, fixed, state.differences)
        pair_mean = dot(2 * fused_pairs - state.differences, share)

        left = (
            target - (pair_mean if self.update == "joint" else state.mu) - dot(ridge.A, state.coef)
        )
        level = jnp.sum(share * target)
        free = state.coef + ridge.solve(dot(share * (left - level), ridge.A) - state.multiplier)
        fitted = dot(ridge.A, free)
        mu = level + (rows * (target - level - fitted) + pairs * pair_mean) / (rows + pairs)

        score = data.y - mu - fitted
        if not squared:
            score = (rows * score + state.score) / (1 + problem.smoothing * rows)
            score = jnp.clip(score, -problem.bound, problem.bound)
        unit = or_one(ridge.norm)
        shifted = free + state.multiplier
        coef = ridge.norm * problem.separable.prox(shifted / unit, 1 / (slopes * unit * unit))
        return _PairwiseState(
            mu=mu,
            target=mu + fitted + (2 * score - state.score) / rows,
            score=score,
            differences=mu[:, None] - mu[None] + (state.differences - fused_pairs),
            coef=coef,
            multiplier=shifted - coef,
        )

    def advance(
        self, problem: Problem, setup: _PairwiseSetup, state: _PairwiseState, limits: Limits
    ) -> tuple[_PairwiseState, Report]:
        problem, ridge, weights = fused(problem), setup.ridge, problem.weights
        steps = limits.within(_ROUND_STEPS).steps
        state = lax.fori_loop(
            jnp.int32(0), steps, lambda _, state: self._iterate(problem, setup, state), state
        )
        # Neighbours with s = 0 are one group.
        order = argsort(jnp.where(weights > 0, state.mu, jnp.inf))
        apart = _fusion_prox(problem, setup, state.differences[order, jnp.roll(order, 1)]) != 0
        block = running_count(apart.at[0].set(False))
        mu = unsort(block_means(state.mu[order], weights[order], block), order)
        coef = divide(state.coef, ridge.norm)
        shift = jnp.sum(ridge.mean * coef)
        remainder = setup.shared.data.y - dot(ridge.A, state.coef) - shift
        point = FusedPoint(coef, grouped(mu - shift, weights), remainder, state.score)
        iterate = fused_iterate(problem, setup.shared, point, 1 / setup.rows)
        return state, Report(iterate, steps, jnp.bool_(False))
