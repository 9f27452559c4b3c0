"""PPMM, the solver for the polyhedral losses (Tang, Wang and Jiang 2021, Algorithms 1 to 3).

A concave penalty is majorized by a weighted ℓ₁ norm. That convex problem is solved by the proximal
point method on its dual, and each subproblem by the semismooth Newton steps of `ppmm_steps`.

The absolute and quantile losses are linear in the rows that lie clearly above the fit, so those act
as one row: their mean, with all their weight. So do those below. A first fit of a sample tells
which rows those are, and each later one keeps the rows nearest to the fit before. Once no merged
row has changed sides, that fit is the solution.

It chooses a working set of columns, takes Newton steps on it, and reads X once for the certificate
and the next set. If that moves the fit far, the proximal terms start anew.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.arrays import CoefMask, Coefs, Count, Flag, RowIndex, Rows, Scalar
from ..backend.control_flow import in_live_lanes, select, when, while_loop
from ..backend.devices import check_fits
from ..data.buckets import bucket, rounded_up
from ..data.design import CentredDesign, Dense, Design, leverage_shares
from ..linalg.arithmetic import divide, epsilon, or_one
from ..linalg.hessians import flagged_positions
from ..linalg.quantiles import quantile
from ..linalg.random import branch, uniform
from ..linalg.sums import dot, running_count
from ..losses import Pinball, PolyhedralLoss
from ..problem.columns import Columns, SizeBuckets, size_buckets
from ..problem.linear import CentredData, Iterate, Outcome, Problem, Start, Status, centre
from ..terms import one_of
from .certificate import relative_error
from .loop import Limits, Report, SmallSolver, Solver, minimize_within
from .ppmm_steps import (
    STAGE_ONE_ERROR,
    NewtonState,
    ProximalPoint,
    ProximalTerms,
    newton_steps,
    thresholds_at,
    typical_scale,
)
from .reference.dual_ppmm import DualPPMM
from .small_lanes import interior_point, suits_interior_point
from .working_set import (
    ROUGHNESS,
    ROUND_STEPS,
    WORKING_SET_SIZES,
    Goal,
    Optimality,
    all_correlations,
    outside_violation,
    working_set,
)

_BAND = 1.5  # A sample of m rows leaves about this times n·√(p/m) others in doubt.
_LEAST_ROWS, _LEAST_GAIN = 2048, 6  # With fewer rows, or a lesser cut, it saves no time.
_MOST_FITS = 6
_FIRST_ERROR, _ERROR_RATE = 1e-3, 1e-3  # A fit is only as exact as its choice of rows deserves.

Solve: TypeAlias = Callable[[Problem, Start, Limits], Outcome]
_MATRICES = 3  # Of p × p, held at once: the Gram matrix, its part on the support, and its factor.
_RESTART_VIOLATION = (
    0.05  # While violations stay above this, the fit moves too far for old ties to help.
)
_GROWTH = 10.0  # So it does if the fit grows this much for little gain, as in fitting outliers.
_NEAR = 1e-3  # From a start with a larger error, steps are fewer without its scores.
_CYCLING = 0.7  # If a round leaves more than this of the violation, the working set must grow.
_LEAST_FIRST_STEP = 0.01  # The smallest first step, in units of the usual one.
_NEGLIGIBLE = 1e3  # A coefficient that should be zero can be left this many tolerances away.

_STAGE_ONE_ROUNDS = 30  # It only gives a start, so it may be cut short.


def working_rows(problem: Problem) -> int | None:
    """How many to keep, or `None` if the problem is not suited."""
    n, p = bucket(*problem.X.shape)
    count = rounded_up(max(int((_BAND * n * p**0.5) ** (2 / 3)), 10 * p, _LEAST_ROWS), 3)
    suited = isinstance(problem.loss, Pinball) and problem.penalty.convex
    suited &= not problem.X.sparse or p * count <= n * problem.X.most_dense_columns(1)
    return count if suited and _LEAST_GAIN * count <= n and problem.copy_share == 1 else None


def _reduced(
    problem: Problem,
    design: CentredDesign,
    rows: RowIndex,
    weights: Rows,
    others: Float[Array, "2 n"],
) -> Problem:
    """With these rows, and one more for each set of weights in `others`."""
    mass = jnp.sum(others, axis=1)
    parts = divide(others, mass[:, None])
    X = jnp.concatenate([design.X.rows(rows), design.origin[None] + design.correlate(parts)])
    y = jnp.append(problem.y[rows], dot(parts, jnp.where(problem.weights > 0, problem.y, 0)))
    return replace(problem, X=Dense(X), y=y, weights=jnp.append(weights, mass))


class _Fit(NamedTuple):
    start: Start
    residual: Rows
    fits: Count
    steps: Count
    running: Flag


def start_from_rows(
    problem: Problem, count: int, start: Start | None, solve: Solve, limits: Limits
) -> tuple[Start, Count]:
    """As a rule it is the solution with its scores, but nothing relies on that. And its steps."""
    data, loss = centre(problem), problem.loss_as(Pinball)
    design, weights, share, n = data.design, problem.weights, problem.share, len(problem.y)
    present, (low, high) = weights > 0, loss.slopes
    # Half of a row's chance is its leverage, so that a rare dummy keeps its rows.
    chance = share + leverage_shares(problem.X, share)
    draws = uniform(branch(jnp.uint32(0), running_count(present))).astype(share.dtype)
    doubt, counts = jnp.sqrt(divide(chance, share)), present.astype(share.dtype)
    level = jnp.minimum((count - 1) / jnp.sum(counts), 1)

    def refit(last: _Fit) -> _Fit:
        sampled = last.fits == 0
        size = jnp.where(sampled, divide(draws, chance), divide(jnp.abs(last.residual), doubt))
        edge = quantile(size, counts, level)
        kept = present & (size <= edge)
        kept &= running_count(kept) <= count
        rows, above = flagged_positions(kept, count)[0][:count], last.residual > 0
        own = jnp.where(sampled, weights / jnp.minimum(edge * or_one(chance), 1), weights)
        own, score = (v.at[rows].get(mode="fill", fill_value=0) for v in (own, last.start.score))
        others = jnp.where(jnp.stack([~above, above]) & (~kept & ~sampled)[None], weights[None], 0)
        slopes = jnp.stack([low, high]).astype(score.dtype)
        tol = jnp.maximum(
            limits.tol / 2, _FIRST_ERROR * _ERROR_RATE ** last.fits.astype(edge.dtype)
        )
        end, status, steps = solve(
            _reduced(problem, design, rows, own, others),
            last.start._replace(score=jnp.where(sampled, 0, jnp.append(score, slopes))),
            Limits(tol, limits.steps - last.steps, last.running),
        )
        residual = jnp.where(present, data.y - design.times(end.coef), 0)
        residual += data.intercept(end.coef) - end.intercept
        residual -= loss.centre(end.residual, jnp.append(own, jnp.sum(others, axis=1)))
        # The centre from which a proximal step leads to these scores.
        score = end.score[:count]
        inside = (score > slopes[0]) & (score < slopes[1]) & ~sampled
        score -= jnp.where(inside, residual[rows] / end.scale, 0)
        score = jnp.where(residual > 0, slopes[1], slopes[0]).at[rows].set(score, mode="drop")
        wrong = jnp.any(present & ~kept & jnp.where(above, residual < 0, residual > 0))
        solved = status == Status.converged.value
        found = Start(end.coef, jnp.where(present, score, 0), scale=end.scale)
        running = solved & (sampled | wrong | (tol > limits.tol)) & (last.fits + 1 < _MOST_FITS)
        return _Fit(
            select(solved, found, last.start), residual, last.fits + 1, last.steps + steps, running
        )

    zeros, none = jnp.zeros(problem.width, share.dtype), jnp.int32(0)
    first = Start(zeros, jnp.zeros(n, share.dtype), scale=data.spread / 2)
    first = first if start is None else first._replace(coef=start.coef, score=start.score)
    end = while_loop(lambda fit: fit.running, refit, _Fit(first, data.y, none, none, limits.live))
    return end.start, end.steps


class _PPMMState(NamedTuple):
    point: ProximalPoint
    correlation: Coefs
    constant: CoefMask
    """Columns found to be constant. Their products are rounding errors."""
    goal: Scalar
    violation: Scalar
    """The largest relative violation outside the last working set."""
    scale: Scalar
    """That of the residuals."""
    least_size: Count
    rounds: Count
    resumed: Flag
    """The start came with its step, and so its scores are kept whatever their error."""


def _without_negligible(
    problem: Problem, data: CentredData, columns: Columns, inner: NewtonState, tol: Scalar
) -> NewtonState:
    """Zero the coefficients at the level of the tolerance, if objective and certificate allow.

    Where more rows tie than a vertex needs, as with a discrete y, zeros are reached only in the
    limit.
    """
    coef, score, fit, _, norm, thresholds, _ = inner.pair
    before = fit.capped_value + problem.separable.value(coef)
    level = jnp.minimum(_NEGLIGIBLE * tol, 1 / _NEGLIGIBLE) * before
    geometry = problem.geometry
    held = (geometry.penalized(thresholds) | geometry.on_bound(0 * coef)) & (
        geometry.null(coef) == 0
    )
    negligible = jnp.where((jnp.abs(coef) * norm < level) & held, coef, 0)

    def zeroed() -> Coefs:
        residual = inner.residual + columns.times(negligible)
        fit = problem.residual_loss.fit(residual, score, problem.weights, inner.error.size)
        pair = inner.pair._replace(coef=coef - negligible, fit=fit)
        after = fit.capped_value + problem.separable.value(pair.coef)
        certified = relative_error(problem, data.spread, pair).total <= tol
        return jnp.where(certified & (after <= before * (1 + 4 * epsilon(before))), pair.coef, coef)

    coef = when((inner.error.total <= tol) & jnp.any(negligible != 0), zeroed, coef)
    return inner._replace(pair=inner.pair._replace(coef=coef))


def _next_terms(
    problem: Problem, state: _PPMMState, inner: NewtonState, error: Scalar, restart: Flag
) -> ProximalTerms:
    """Go on with the proximal terms, or set them anew after the first round or on a `restart`."""
    first, size = state.rounds == 0, inner.error.size
    scale = typical_scale(inner.pair.fit, size)
    restart |= ~first & (size > _GROWTH * state.point.size) & (2 * scale > state.scale)
    if not problem.penalty.convex:  # A large step could carry a good start to another minimum.
        scale *= jnp.where(first, jnp.clip(10 * jnp.sqrt(error), _LEAST_FIRST_STEP, 1), 1)
    scale = jnp.where(first & ~restart, jnp.minimum(scale, inner.proximal.step), scale)
    fresh = ProximalTerms.fresh(jnp.where(restart, 0, inner.proximal.dual_centre), scale)
    return select(restart | first, fresh, inner.proximal)


class PPMM(Solver[CentredData, _PPMMState]):
    """Proximal-proximal majorization-minimization (Tang, Wang and Jiang 2021).

    The default solver for `Rank`, `Absolute` and `Quantile`. Stage 1 solves the lasso with the
    penalty's slope at zero. For a concave penalty, stage 2 goes on from there to a d-stationary
    point; with `init` it starts there instead. Both are a proximal point method with semismooth
    Newton steps on a growing working set of columns.

    Args:
        linear_solver: For the Newton systems. "cg" is matrix-free, and "cholesky" factors them at
            any size. "auto" factors them for up to 1,024 columns, or fewer if n is small, and uses
            CG above that.
        method: "primal" takes the Newton steps in the coefficients. "dual" takes them in the
            scores, always by CG, as the paper's Algorithms 2 and 3 do. It is a slower baseline.
    """

    linear_solver: Literal["auto", "cholesky", "cg"] = eqx.field(default="auto", static=True)
    method: Literal["primal", "dual"] = eqx.field(default="primal", static=True, kw_only=True)

    default_max_steps: ClassVar[int] = 2000
    patience: ClassVar[int] = 240
    losses: ClassVar[tuple[type, ...]] = (PolyhedralLoss,)
    shares_passes: ClassVar[bool] = True
    accepts: ClassVar[str] = "Rank, Absolute and Quantile"

    def __check_init__(self) -> None:
        one_of("linear_solver", self.linear_solver, "auto", "cholesky", "cg")
        one_of("method", self.method, "primal", "dual")
        if self.method == "dual" and self.linear_solver == "cholesky":
            raise ValueError('method="dual" is matrix-free, and takes no linear_solver="cholesky"')

    def delegate(self) -> Solver[Any, Any]:
        return DualPPMM() if self.method == "dual" else self

    def _check_memory(self, X: Design, dtype: np.dtype) -> None:
        n, p = X.shape
        if self.linear_solver == "cholesky":
            check_fits(
                (_MATRICES * p + n) * p * dtype.itemsize,
                f'PPMM("cholesky") on {p:,} columns',
                "Use PPMM(), the default, which factors only a working set of them",
                X,
            )

    def _size_buckets(self, problem: Problem) -> SizeBuckets:
        p = problem.X.shape[1]
        buckets = size_buckets(problem.X, WORKING_SET_SIZES, problem.copy_share, factored=True)
        if self.linear_solver == "cholesky" and buckets.sizes[-1] < p:
            return SizeBuckets((*buckets.sizes, p), problem.copy_share == 1)
        return buckets

    def for_small_lanes(self, problem: Problem) -> SmallSolver | None:
        return interior_point if suits_interior_point(problem) else None

    def presolve(
        self, problem: Problem, start: Start | None, limits: Limits
    ) -> tuple[Start | None, Count]:
        resumes = start is not None and start.scale is not None
        if resumes or (count := working_rows(problem)) is None:
            return super().presolve(problem, start, limits)
        return start_from_rows(problem, count, start, partial(minimize_within, self), limits)

    def begin(self, problem: Problem, start: Start | None) -> tuple[CentredData, _PPMMState]:
        data, nothing = centre(problem), jnp.zeros(problem.X.shape[1], problem.y.dtype)
        coef, dual_centre = (nothing, jnp.zeros_like(data.y)) if start is None else start[:2]
        coef, moves = problem.geometry.feasible(coef), start is not None or problem.separable.bounds
        # The exact score of the null model certifies it at once, if λ is large enough for that.
        blank = jnp.all(coef == 0) & jnp.all(dual_centre == 0)
        dual_centre = jnp.where(
            blank, problem.residual_loss.score(data.y, problem.weights), dual_centre
        )
        resumed = None if start is None else start.scale
        point = ProximalPoint(
            coef=coef,
            residual=data.y - data.design.times(coef) if moves else data.y,
            size=data.spread,
            proximal=ProximalTerms.fresh(
                dual_centre, data.spread / 2 if resumed is None else resumed
            ),
            relaxed=jnp.bool_(start is None and not problem.penalty.convex),
        )
        # With no goal the first round takes no step. It only looks at the start.
        goal = jnp.full_like(data.spread, jnp.inf)
        return data, _PPMMState(
            point,
            nothing,
            nothing != 0,
            goal,
            goal,
            goal,
            jnp.int32(0),
            jnp.int32(0),
            ~blank & (resumed is not None),
        )

    def _on_working_set(
        self, problem: Problem, data: CentredData, state: _PPMMState, limits: Limits
    ) -> tuple[NewtonState, CoefMask, CoefMask]:
        """The end of the steps, the members of the set, and the columns known to be constant."""
        point, buckets = state.point, self._size_buckets(problem)
        thresholds = thresholds_at(problem, point.coef, point.relaxed)
        at = Optimality(point.coef, state.correlation, thresholds)
        columns, constant, coef = working_set(
            problem, data.design, buckets, at, state.constant, limits.live, state.least_size
        )
        point = point._replace(coef=coef)
        goal = Goal(state.goal, limits.within(ROUND_STEPS).steps, limits.live)
        inner = newton_steps(problem, data.spread, columns, point, goal, self.linear_solver != "cg")
        inner = _without_negligible(problem, data, columns, inner, limits.tol)
        # The residual is computed anew, free of the steps' rounding.
        pair, residual = inner.pair, data.y - columns.times(inner.pair.coef)
        fit = problem.residual_loss.fit(residual, pair.score, problem.weights, inner.error.size)
        return (
            inner._replace(pair=pair._replace(fit=fit), residual=residual),
            columns.member,
            constant,
        )

    def advance(
        self, problem: Problem, setup: CentredData, state: _PPMMState, limits: Limits
    ) -> tuple[_PPMMState, Report]:
        data, point, penalty = setup, state.point, problem.separable
        steps = partial(self._on_working_set, problem, data, state, limits)
        inner, member, constant = in_live_lanes(limits.live, steps, problem.lane_block)
        pair, residual = inner.pair, inner.residual
        correlation = all_correlations(data.design, member | constant, pair.score, pair.correlation)
        pair = pair._replace(correlation=correlation)
        coef, true = pair.coef, pair._replace(thresholds=penalty.thresholds(pair.coef))
        iterate = Iterate(
            coef=coef,
            intercept=data.intercept(coef),
            residual=residual,
            score=pair.score,
            objective=pair.fit.value + penalty.value(coef),
            error=relative_error(problem, data.spread, true).total,
            scale=inner.proximal.step,
        )

        relaxed, stage_tol = point.relaxed, jnp.maximum(limits.tol, STAGE_ONE_ERROR)
        if not penalty.convex:
            relaxed &= relative_error(problem, data.spread, pair).total > stage_tol
            relaxed &= (state.rounds == 0) | (inner.steps > 0)
            relaxed &= state.rounds < _STAGE_ONE_ROUNDS
        violation = outside_violation(problem, member, pair.correlation, pair.thresholds)
        restart = jnp.minimum(violation, state.violation) > _RESTART_VIOLATION
        restart |= relaxed != point.relaxed
        remote = (state.rounds == 0) & (iterate.error > _NEAR) & ~state.resumed
        restart |= remote & (penalty.convex | jnp.all(coef == 0))
        proximal = _next_terms(problem, state, inner, iterate.error, restart)

        # Degenerate problems need columns with zero coefficients too, or the rounds cycle.
        cycling = (violation > _CYCLING * state.violation) & (state.rounds > 1)
        members = jnp.sum(member, dtype=jnp.int32)
        # Past the last bucket a step is far dearer, so that takes more evidence.
        cycling &= (members < self._size_buckets(problem).sizes[-1]) | (
            inner.error.total <= state.goal
        )
        tol = jnp.where(relaxed, stage_tol, limits.tol)
        state = _PPMMState(
            point=ProximalPoint(
                coef, residual - pair.fit.centre, inner.error.size, proximal, relaxed
            ),
            correlation=pair.correlation,
            constant=constant,
            goal=jnp.maximum(tol / 2, ROUGHNESS * violation),
            violation=violation,
            scale=typical_scale(inner.pair.fit, inner.error.size),
            least_size=jnp.where(cycling, members + 1, state.least_size),
            rounds=state.rounds + 1,
            resumed=state.resumed,
        )
        return state, Report(iterate, inner.steps, point.relaxed | cycling)
