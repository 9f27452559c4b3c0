"""The ADMM of Cheng (2021), with a split variable for each residual, pair and slope.

The constraints are z = y − μ − Xβ, s = Dμ and w = β, with the parameters r₁, r₂ and r₃. The first
two terms of the augmented Lagrangian are weighted means, over rows and over pairs. Then DᵀD is the
centring of a vector, so neither D nor an n × n inverse is needed.
"""

from functools import partial
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..backend.arrays import Coefs, Count, Rows, Scalar
from ..backend.control_flow import cond, select
from ..data.buckets import Shape, close_bucket
from ..data.design import Design
from ..linalg.arithmetic import divide, or_one
from ..linalg.sorting import argsort, unsort
from ..linalg.sums import dot, running_count
from ..penalties import Penalty, QuadraticSpline
from ..problem.linear import Problem, Start
from ..prox.projections import block_means
from ..solvers.loop import Limits, Report, Solver
from ..solvers.reference.admm import RidgeSystem
from ..terms import Requirement, above, number, one_of
from .optimality import FusedPoint, FusedSetup, first_point, fused_iterate, score_unit
from .problem import FusedProblem, fused, grouped

_PAIR_ARRAYS = 4
"""A step holds this many n × n arrays."""


class PairwiseRules(NamedTuple):
    """The constants of `PairwiseADMM`."""

    max_rows: int = 5000
    """More rows are refused. In float64 this many take 800 MB, and a step a tenth of a second."""
    round_steps: int = 50
    """The certificate is computed after this many steps."""
    restart_rounds: int = 20
    """The steps count as cycling, and restart from their mean, after this many idle rounds."""
    progress: float = 0.5
    """A round is idle unless it lowers the least error to this part of it."""
    safety: float = 2.0
    """By default r₂ and r₃ are at least this many times what makes their subproblems convex."""
    curvature: float = 4.0
    """By default r₁ and r₂ are this many times the greatest score over the spread of y."""


class _PairwiseSetup(NamedTuple):
    shared: FusedSetup
    ridge: RidgeSystem
    rows: Scalar
    """The paper's r₁, for a mean over the rows."""
    pairs: Scalar
    """The paper's r₂, for a mean over the pairs."""
    slopes: Scalar
    """The paper's r₃, for the columns of `ridge`."""


class _Variables(NamedTuple):
    """The variables of a step."""

    mu: Rows
    target: Rows
    """The paper's y − z + q₁/r₁."""
    score: Rows
    """The paper's q₁."""
    differences: Float[Array, "n n"]
    """The paper's Dμ + q₂/r₂, whose prox is s."""
    coef: Coefs
    """The paper's w."""
    multiplier: Coefs
    """The paper's q₃/r₃."""


class _PairwiseState(NamedTuple):
    """Steps that make no progress go round the solution, and their mean lies nearer to it."""

    now: _Variables
    mean: _Variables
    """The mean of the variables over the rounds since the last restart."""
    mu: Rows
    coef: Coefs
    """This and `mu` are the point of the last restart, where the tangents touch the penalties."""
    least_error: Scalar
    """The error of the last round that made progress."""
    idle: Count
    """The number of rounds since then."""


def _concavity(penalty: Penalty) -> Array:
    assert isinstance(penalty, QuadraticSpline)
    return penalty.factor * penalty.l1_ratio * penalty.concavity


class PairwiseADMM(Solver[_PairwiseSetup, _PairwiseState]):
    """The ADMM of Cheng (2021) for `solve_subgroups`, as a baseline.

    It has a variable for each pair of rows, so a step takes O(n²) time and memory, and it refuses
    more than 5,000 rows. The paper's steps can cycle, above all with `Absolute`, SCAD and MCP. It
    then restarts from their mean every 1,000 steps, with the penalties' tangents at that point.

    Args:
        update: "joint" solves for μ and β at once, and "alternating" for one after the other.
        r1, r2, r3: The paper's weights on the squared violations of its constraints for the
            residuals, the pairs and the slopes, each summed. `None` sets one from the data, so as
            to meet the paper's conditions. `Squared` has no constraint for `r1`.
    """

    update: Literal["joint", "alternating"] = eqx.field(default="joint", static=True)
    r1: Scalar | None = eqx.field(default=None, kw_only=True)
    r2: Scalar | None = eqx.field(default=None, kw_only=True)
    r3: Scalar | None = eqx.field(default=None, kw_only=True)
    rules: ClassVar[PairwiseRules] = PairwiseRules()

    default_max_steps: ClassVar[int] = 100_000
    patience: ClassVar[int] = 20_000
    fuses: ClassVar[bool] = True
    vectors: ClassVar[int] = 320
    penalties: ClassVar[tuple[type, ...]] = (QuadraticSpline,)
    accepts: ClassVar[str] = "L1, SCAD and MCP"

    def __init__(
        self,
        update: Literal["joint", "alternating"] = "joint",
        *,
        r1: ArrayLike | None = None,
        r2: ArrayLike | None = None,
        r3: ArrayLike | None = None,
    ) -> None:
        self.update = one_of("update", update, "joint", "alternating")
        self.r1, self.r2, self.r3 = (None if r is None else number(r) for r in (r1, r2, r3))

    def requirements(self) -> list[Requirement]:
        given = {"r1": self.r1, "r2": self.r2, "r3": self.r3}
        return [above(name, r, 0) for name, r in given.items() if r is not None]

    def _bucket(self, n: int, p: int) -> Shape:
        return close_bucket(n, p)

    def matrix_entries(self, n: int, p: int) -> int:
        return super().matrix_entries(n, p) + _PAIR_ARRAYS * n * n

    def _check_memory(self, X: Design, dtype: np.dtype) -> None:
        if (n := len(X)) > self.rules.max_rows:
            need = _PAIR_ARRAYS * n * n * dtype.itemsize / 1e9
            raise ValueError(
                f"PairwiseADMM takes at most {self.rules.max_rows:,} rows: the pairs of {n:,} "
                f"would need {need:,.1f} GB. Use SortedFusion, the default, which forms none"
            )

    def begin(self, problem: Problem, start: Start | None) -> tuple[_PairwiseSetup, _PairwiseState]:
        assert start is not None
        problem = fused(problem)
        setup, term, total = FusedSetup.of(problem), problem.fusion.term, jnp.sum(problem.weights)
        spread = setup.data.spread
        rows = self.rules.curvature * score_unit(problem, spread, start.score) / spread
        rows = rows if self.r1 is None else total * self.r1
        pairs = jnp.maximum(rows, self.rules.safety * total**2 * _concavity(term))
        pairs = pairs if self.r2 is None else total**2 * self.r2
        if not problem.loss.robust:  # The squared loss needs no z.
            rows = jnp.ones_like(rows)
        # With this r₃ the system for β is I + AᵀMA. A column that needs more is scaled down.
        slopes = rows * pairs / (rows + pairs) if self.update == "joint" else rows
        least = self.rules.safety * _concavity(problem.separable) if self.r3 is None else self.r3
        most = jnp.inf if self.r3 is None else jnp.sqrt(self.r3 / slopes)
        ridge = RidgeSystem.of(setup.data.design, True, jnp.sqrt(least / slopes), most)
        coef, _, mu = first_point(problem, setup, start)
        mu += jnp.sum(ridge.mean * coef)
        coef *= ridge.norm
        target = mu + dot(ridge.A, coef) + start.score / rows
        multiplier = dot(problem.share * start.score, ridge.A) / slopes
        first = _Variables(mu, target, start.score, mu[:, None] - mu[None], coef, multiplier)
        state = _PairwiseState(first, first, mu, coef, rows + jnp.inf, jnp.int32(0))
        return _PairwiseSetup(setup, ridge, rows, pairs, slopes), state

    def _iterate(
        self, problem: FusedProblem, fixed: _PairwiseSetup, at: _PairwiseState, state: _Variables
    ) -> _Variables:
        ((data, _), ridge, rows, pairs, slopes), share = fixed, problem.share
        squared = not problem.loss.robust
        target = data.y if squared else state.target
        pair_step, touching = jnp.sum(problem.weights) ** 2 / pairs, at.mu[:, None] - at.mu[None]
        fused_pairs = self._prox(
            problem.fusion.term, state.differences, pair_step, touching, at.idle
        )
        pair_mean = dot(2 * fused_pairs - state.differences, share)

        intercepts = pair_mean if self.update == "joint" else state.mu
        left = target - dot(ridge.A, state.coef) - intercepts
        intercept = jnp.sum(share * target)
        free = state.coef + ridge.solve(dot(share * (left - intercept), ridge.A) - state.multiplier)
        fitted = dot(ridge.A, free)
        mu = intercept + (rows * (target - intercept - fitted) + pairs * pair_mean) / (rows + pairs)

        score = data.y - mu - fitted
        if not squared:
            score = (rows * score + state.score) / (1 + problem.smoothing * rows)
            score = jnp.clip(score, -problem.bound, problem.bound)
        unit = or_one(ridge.norm)
        shifted = free + state.multiplier
        step = 1 / (slopes * unit * unit)
        coef = ridge.norm * self._prox(problem.separable, shifted / unit, step, at.coef, at.idle)
        return _Variables(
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
        steps = limits.within(self.rules.round_steps).steps
        now = lax.fori_loop(
            jnp.int32(0),
            steps,
            lambda _, last: self._iterate(problem, setup, state, last),
            state.now,
        )
        # Neighbours with s = 0 are one group.
        order = argsort(jnp.where(weights > 0, now.mu, jnp.inf))
        before = jnp.roll(order, 1)
        gaps, touching = now.differences[order, before], state.mu[order] - state.mu[before]
        pair_step = jnp.sum(weights) ** 2 / setup.pairs
        apart = self._prox(problem.fusion.term, gaps, pair_step, touching, state.idle) != 0
        block = running_count(apart.at[0].set(False))
        mu = unsort(block_means(now.mu[order], weights[order], block), order)
        coef = divide(now.coef, ridge.norm)
        shift = jnp.sum(ridge.mean * coef)
        remainder = setup.shared.data.y - dot(ridge.A, now.coef) - shift
        point = FusedPoint(coef, grouped(mu - shift, weights), remainder, now.score)
        iterate = fused_iterate(problem, setup.shared, point, 1 / setup.rows)
        state = self._after(state, now, ridge.norm, iterate.error)
        return state, Report(iterate, steps, jnp.bool_(False))

    def _prox(
        self, penalty: Penalty, point: Array, step: Array, touching: Array, idle: Count
    ) -> Array:
        """Apply the penalty's prox or, while the steps cycle, that of its tangent at `touching`."""
        exact = partial(penalty.prox, point, step)
        if penalty.convex:
            return exact()
        cycling = idle >= self.rules.restart_rounds
        return cond(
            cycling, lambda: penalty.tangent_prox(point, step, penalty.thresholds(touching)), exact
        )

    def _after(
        self, state: _PairwiseState, now: _Variables, norm: Coefs, error: Scalar
    ) -> _PairwiseState:
        """Record a round, and restart from the mean if too many in a row were idle."""
        period = self.rules.restart_rounds
        count = state.idle % period + 1
        part = 1 / count.astype(error.dtype)
        mean = jax.tree.map(lambda old, new: old + part * (new - old), state.mean, now)
        # Once the steps have cycled, they go on restarting whatever the error does.
        progresses = (state.idle < period) & (error < self.rules.progress * state.least_error)
        restarts = ~progresses & (count == period)
        restarted = state._replace(now=mean, mu=mean.mu, coef=divide(mean.coef, norm))
        return select(restarts, restarted, state._replace(now=now))._replace(
            mean=mean,
            least_error=jnp.where(progresses, error, state.least_error),
            idle=jnp.where(progresses, 0, state.idle + 1),
        )
