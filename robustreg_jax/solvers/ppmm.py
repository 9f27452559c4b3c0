"""`PPMM`, the solver for the polyhedral losses (Tang, Wang and Jiang 2021, Algorithms 1 to 3).

A concave penalty is majorized by a weighted ℓ₁ norm. That convex problem is solved by the proximal
point method on its dual, and each subproblem by the semismooth Newton steps of `ppmm_steps`. This
module runs those steps in the rounds of `working_set`, and decides between rounds whether the
proximal terms start anew. A tall quantile fit first gets its start from `RowWorkingSet`.
"""

from dataclasses import replace
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.arrays import Coefs, Count, Flag, RowIndex, Rows, Scalar
from ..backend.control_flow import select, when, while_loop
from ..backend.devices import check_fits
from ..data.buckets import bucket, rounded_up
from ..data.design import CentredDesign, Dense, Design, leverage_shares
from ..linalg.arithmetic import divide, or_one, rounding
from ..linalg.hessians import flagged_positions
from ..linalg.quantiles import quantile
from ..linalg.random import branch, uniform
from ..linalg.sums import dot, running_count
from ..losses import Pinball, PolyhedralLoss
from ..problem.columns import Columns, SizeBuckets, size_buckets
from ..problem.linear import CentredData, Iterate, Problem, Start, Status, centre
from ..terms import one_of
from .batches import InteriorPoint
from .certificate import PrimalDual, relative_error
from .loop import Limits, Report, SmallSolver, Solver, Task, minimize_within
from .ppmm_steps import (
    STAGE_ONE_ERROR,
    NewtonState,
    ProximalDescent,
    ProximalPoint,
    ProximalTerms,
    thresholds_at,
    typical_scale,
)
from .reference.dual_ppmm import DualPPMM
from .working_set import (
    ROUND_STEPS,
    WORKING_SET_SIZES,
    Candidates,
    Goal,
    WorkingRound,
    goal_error,
    outside_violation,
)


def _reduced(
    problem: Problem,
    design: CentredDesign,
    rows: RowIndex,
    weights: Rows,
    others: Float[Array, "2 n"],
) -> Problem:
    """Return the problem on these rows, and on one more for each set of weights in `others`."""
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


class RowWorkingSet(NamedTuple):
    """This solves a tall quantile fit on a few of its rows (Portnoy and Koenker 1997).

    The loss is linear in the rows that lie clearly above the fit, so those act as one row: their
    mean, with all their weight. So do those below. A first fit of a sample tells which rows those
    are, and each later one keeps the rows nearest to the fit before. Once no merged row has changed
    sides, that fit is the solution.
    """

    band: float = 1.5
    """A sample of m rows leaves about this times n·√(p/m) others in doubt."""
    least_rows: int = 2048
    """A set of fewer rows is no quicker."""
    least_cut: int = 6
    """The set saves time only if X has this many times its rows."""
    max_fits: int = 6
    """After this many fits the solver goes on with all the rows."""
    error_rate: float = 1e-3
    """Fit k is solved to this to the power k, which is as exact as its choice of rows deserves."""

    def size(self, problem: Problem, start: Start | None) -> int | None:
        """Return how many rows to keep, or `None` if the problem is not suited."""
        n, p = bucket(*problem.X.shape)
        balanced = int((self.band * n * p**0.5) ** (2 / 3))  # As many rows are then left in doubt.
        count = rounded_up(max(balanced, 10 * p, self.least_rows), 3)
        has_one_basin = problem.penalty.convex or (start is not None and start.sole is not None)
        is_quantile_fit = isinstance(problem.loss, Pinball) and has_one_basin
        dense_fits = not problem.X.sparse or p * count <= n * problem.X.most_dense_columns(1)
        may_copy = dense_fits and problem.copy_share == 1
        return count if is_quantile_fit and may_copy and self.least_cut * count <= n else None

    def start(self, task: Task, count: int) -> tuple[Start, Count]:
        """Return a start and the steps that it took. As a rule the start is the solution."""
        solver, problem, start, limits = task
        data, loss = centre(problem), problem.loss_as(Pinball)
        design, weights, share = data.design, problem.weights, problem.share
        present, slopes = weights > 0, jnp.stack(loss.slopes).astype(share.dtype)
        # Half of a row's chance is its leverage, so that a rare dummy keeps its rows.
        chance = share + leverage_shares(problem.X, share)
        draws = uniform(branch(jnp.uint32(0), running_count(present))).astype(share.dtype)
        doubt, counts = jnp.sqrt(divide(chance, share)), present.astype(share.dtype)
        kept_share = jnp.minimum((count - 1) / jnp.sum(counts), 1)

        def refit(last: _Fit) -> _Fit:
            sampled, above, fits = last.fits == 0, last.residual > 0, last.fits + 1
            size = jnp.where(sampled, divide(draws, chance), divide(jnp.abs(last.residual), doubt))
            edge = quantile(size, counts, kept_share)
            kept = present & (size <= edge)
            kept &= running_count(kept) <= count
            rows = flagged_positions(kept, count)[0][:count]
            # A sampled row stands for those that were not drawn, and no rows are merged.
            mass = jnp.where(sampled, weights / jnp.minimum(edge * or_one(chance), 1), weights)
            mass = mass.at[rows].get(mode="fill", fill_value=0)
            score = last.start.score.at[rows].get(mode="fill", fill_value=0)
            sides = jnp.stack([~above, above]) & (~kept & ~sampled)[None]
            reduced = _reduced(problem, design, rows, mass, jnp.where(sides, weights[None], 0))
            warm = last.start._replace(score=jnp.where(sampled, 0, jnp.append(score, slopes)))
            tol = jnp.maximum(limits.tol / 2, self.error_rate ** fits.astype(edge.dtype))
            left = Limits(tol, limits.steps - last.steps, last.running)
            end, status, steps = minimize_within(solver, reduced, warm, left)
            residual = jnp.where(present, data.y - design.times(end.coef), 0)
            residual += data.intercept(end.coef) - end.intercept
            residual -= loss.centre(end.residual, reduced.weights)
            # The start gets the dual centre from which a proximal step leads to these scores.
            score = end.score[:count]
            at_kink = (score > slopes[0]) & (score < slopes[1]) & ~sampled
            score -= jnp.where(at_kink, residual[rows] / end.scale, 0)
            score = jnp.where(residual > 0, slopes[1], slopes[0]).at[rows].set(score, mode="drop")
            changed_sides = jnp.any(present & ~kept & jnp.where(above, residual < 0, residual > 0))
            unfinished = sampled | changed_sides | (tol > limits.tol)
            solved = status == Status.converged.value
            found = Start(end.coef, jnp.where(present, score, 0), scale=end.scale)
            found, running = select(solved, found, last.start), solved & (fits < self.max_fits)
            return _Fit(found, residual, fits, last.steps + steps, running & unfinished)

        zeros = jnp.zeros(problem.width, share.dtype), jnp.zeros_like(share)
        coef, score = zeros if start is None else start[:2]
        cold, none = Start(coef, score, scale=data.spread / 2), jnp.int32(0)
        first = _Fit(cold, data.y, none, none, limits.live)
        if not problem.penalty.convex:  # The noise of a sample could lead to another minimum.
            residual = data.y - design.times(coef)
            from_centre = residual - loss.centre(residual, weights)
            first = first._replace(residual=from_centre, fits=none + 1)
        end = while_loop(lambda fit: fit.running, refit, first)
        return end.start, end.steps


class PPMMRules(NamedTuple):
    """These are the constants of `PPMM`'s rounds. Those of its steps are in `ProximalDescent`."""

    first_damping: float = 0.01
    """New proximal terms have this damping, relative to the curvature of the envelope."""
    restart_violation: float = 0.05
    """While violations stay above this, the fit moves too far for the old ties to help."""
    near_error: float = 1e-3
    """From a start with a larger error, the steps are fewer without its scores."""
    cycling: float = 0.7
    """If a round leaves more than this part of the violation, the working set must grow."""
    negligible: float = 1e3
    """A coefficient that should be zero can be left this many tolerances away from it."""
    stage_one_rounds: int = 30
    """Stage 1 only gives a start, so it is cut short after this many rounds."""
    rows: RowWorkingSet = RowWorkingSet()


class _PPMMState(NamedTuple):
    point: ProximalPoint
    candidates: Candidates
    goal: Scalar
    violation: Scalar
    """This is the largest relative violation outside the last working set."""
    rounds: Count
    resumed: Flag
    """The start came with its step, and so its scores are kept whatever their error."""


class PPMM(Solver[CentredData, _PPMMState]):
    """Proximal-proximal majorization-minimization (Tang, Wang and Jiang 2021).

    The default solver for `Rank`, `Absolute` and `Quantile`. Stage 1 solves the lasso with the
    penalty's slope at zero. For a concave penalty, stage 2 goes on from there to a d-stationary
    point; with `init` it starts there instead. Both are a proximal point method with semismooth
    Newton steps on a growing working set of columns.

    Args:
        linear_solver: For the Newton systems. "cg" is matrix-free, and "cholesky" factors them at
            any size. "auto" factors them for up to 2,304 columns, or fewer if n is small, and uses
            CG above that.
        method: "primal" takes the Newton steps in the coefficients. "dual" takes them in the
            scores, always by CG, as the paper's Algorithms 2 and 3 do. It is a slower baseline.
    """

    linear_solver: Literal["auto", "cholesky", "cg"] = eqx.field(default="auto", static=True)
    method: Literal["primal", "dual"] = eqx.field(default="primal", static=True, kw_only=True)
    rules: ClassVar[PPMMRules] = PPMMRules()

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
            # It holds the Gram matrix, its part on the support, its factor and a copy of X.
            check_fits(
                (3 * p + n) * p * dtype.itemsize,
                f'PPMM("cholesky") on {p:,} columns',
                "Use PPMM(), the default, which factors only a working set of them",
                X,
            )

    def _size_buckets(self, problem: Problem) -> SizeBuckets:
        p = problem.X.shape[1]
        buckets = size_buckets(problem.X, WORKING_SET_SIZES, problem.copy_share, factored=True)
        if self.linear_solver == "cholesky" and buckets.sizes[-1] < p:
            return buckets._replace(sizes=(*buckets.sizes, p))
        return buckets

    def for_small_lanes(self, problem: Problem) -> SmallSolver | None:
        return InteriorPoint().offer(problem)

    def presolve(
        self, problem: Problem, start: Start | None, limits: Limits
    ) -> tuple[Start | None, Count]:
        resumes = start is not None and start.scale is not None
        if resumes or (count := self.rules.rows.size(problem, start)) is None:
            return super().presolve(problem, start, limits)
        return self.rules.rows.start(Task(self, problem, start, limits), count)

    def _fresh_terms(self, dual_centre: Rows, step: Scalar) -> ProximalTerms:
        """A step the size of the loss ties a third of the rows, enough to determine a Hessian."""
        damping, slack = self.rules.first_damping / step, jnp.full_like(step, jnp.inf)
        return ProximalTerms(dual_centre, step, damping, jnp.int32(0), slack, jnp.bool_(False))

    def begin(self, problem: Problem, start: Start | None) -> tuple[CentredData, _PPMMState]:
        data, zeros = centre(problem), jnp.zeros(problem.width, problem.y.dtype)
        coef, score = (zeros, jnp.zeros_like(data.y)) if start is None else start[:2]
        coef = problem.geometry.feasible(coef)
        has_fit = start is not None or problem.separable.bounds
        # The exact score of the null model certifies it at once, if λ is large enough for that.
        blank = jnp.all(coef == 0) & jnp.all(score == 0)
        score = jnp.where(blank, problem.residual_loss.score(data.y, problem.weights), score)
        step = None if start is None else start.scale
        point = ProximalPoint(
            coef=coef,
            residual=data.y - data.design.times(coef) if has_fit else data.y,
            size=data.spread,
            proximal=self._fresh_terms(score, data.spread / 2 if step is None else step),
            relaxed=jnp.bool_(start is None and not problem.penalty.convex),
        )
        # With an infinite goal the first round takes no step. It only looks at the start.
        endless, none = jnp.full_like(data.spread, jnp.inf), jnp.int32(0)
        return data, _PPMMState(
            point=point,
            candidates=Candidates.of(zeros)._replace(least_size=none),
            goal=endless,
            violation=endless,
            rounds=none,
            resumed=~blank & (step is not None),
        )

    def _without_negligible(self, descent: ProximalDescent, end: NewtonState, tol: Scalar) -> Coefs:
        """Zero the coefficients at the size of the tolerance, if objective and certificate allow.

        Where more rows tie than a vertex needs, as with a discrete y, zeros are reached only in the
        limit.
        """
        problem, pair, geometry = descent.problem, end.pair, descent.problem.geometry
        coef, before = pair.coef, pair.fit.capped_value + problem.separable.value(pair.coef)
        bar = jnp.minimum(self.rules.negligible * tol, 1 / self.rules.negligible) * before
        kink_at_zero = geometry.penalized(pair.thresholds) | geometry.on_bound(0 * coef)
        may_vanish = kink_at_zero & (geometry.null(coef) == 0)
        negligible = jnp.where(may_vanish & (jnp.abs(coef) * pair.norm < bar), coef, 0)

        def zeroed() -> Coefs:
            residual = end.residual + descent.columns.times(negligible)
            fit = problem.residual_loss.fit(residual, pair.score, problem.weights, end.error.size)
            new = pair._replace(coef=coef - negligible, fit=fit)
            after = fit.capped_value + problem.separable.value(new.coef)
            certified = relative_error(problem, descent.spread, new).total <= tol
            return jnp.where(certified & (after <= before + rounding(before)), new.coef, coef)

        return when((end.error.total <= tol) & jnp.any(negligible != 0), zeroed, coef)

    def _next_terms(
        self, problem: Problem, state: _PPMMState, end: NewtonState, new: Iterate, restart: Flag
    ) -> ProximalTerms:
        """Go on with the proximal terms, or set them anew.

        They are set anew after the first round, which has measured the residuals. They also lose
        their centre on a `restart`, and if the start was `remote`.
        """
        first, step = state.rounds == 0, typical_scale(end.pair.fit, end.error.size)
        # Without its scores, a start of a nonconvex problem could be carried to another minimum.
        has_no_basin = problem.penalty.convex | jnp.all(new.coef == 0)
        remote = first & (new.error > self.rules.near_error) & ~state.resumed
        restart |= remote & has_no_basin
        step = jnp.where(first & ~restart, jnp.minimum(step, end.proximal.step), step)
        fresh = self._fresh_terms(jnp.where(restart, 0, end.proximal.dual_centre), step)
        return select(restart | first, fresh, end.proximal)

    def advance(
        self, problem: Problem, setup: CentredData, state: _PPMMState, limits: Limits
    ) -> tuple[_PPMMState, Report]:
        data, point, penalty, rules = setup, state.point, problem.separable, self.rules
        goal = Goal(state.goal, limits.within(ROUND_STEPS).steps, limits.live)

        def descend(columns: Columns, coef: Coefs) -> tuple[PrimalDual, NewtonState]:
            start, factorize = point._replace(coef=coef), self.linear_solver != "cg"
            descent = ProximalDescent(problem, data.spread, columns, start, goal, factorize)
            coef = self._without_negligible(descent, end := descent.run(), limits.tol)
            residual = data.y - columns.times(coef)  # This is free of the steps' rounding.
            score, size = end.pair.score, end.error.size
            fit = problem.residual_loss.fit(residual, score, problem.weights, size)
            pair = end.pair._replace(coef=coef, fit=fit)
            return pair, end._replace(pair=pair, residual=residual)

        buckets, relaxed = self._size_buckets(problem), point.relaxed
        thresholds = thresholds_at(problem, point.coef, relaxed)
        working = WorkingRound(problem, data.design, buckets, thresholds, limits.live)
        pair, end, candidates, member = working.run(point.coef, state.candidates, descend)
        true = pair._replace(thresholds=penalty.thresholds(pair.coef))
        error, size = relative_error(problem, data.spread, true).total, end.error.size
        intercept = data.intercept(pair.coef)
        new = pair.iterate(problem, intercept, end.residual, error, end.proximal.step)

        stage_tol = jnp.maximum(limits.tol, STAGE_ONE_ERROR)
        if not penalty.convex:  # Stage 1 goes on while it is unsolved, moves and has rounds left.
            relaxed &= relative_error(problem, data.spread, pair).total > stage_tol
            relaxed &= (state.rounds == 0) | (end.steps > 0)
            relaxed &= state.rounds < rules.stage_one_rounds
        violation = outside_violation(problem, member, pair.correlation, pair.thresholds)
        far_to_go = jnp.minimum(violation, state.violation) > rules.restart_violation
        restart = far_to_go | (relaxed != point.relaxed)
        proximal = self._next_terms(problem, state, end, new, restart)

        # Degenerate problems need columns with zero coefficients too, or the rounds cycle. Past the
        # last bucket a step is far dearer, so only a round that met its goal is evidence for that.
        members = jnp.sum(member, dtype=jnp.int32)
        may_grow = (members < buckets.sizes[-1]) | (end.error.total <= state.goal)
        cycling = (violation > rules.cycling * state.violation) & (state.rounds > 1) & may_grow
        assert candidates.least_size is not None
        least_size = jnp.where(cycling, members + 1, candidates.least_size)
        state = state._replace(
            point=ProximalPoint(pair.coef, end.residual - pair.fit.centre, size, proximal, relaxed),
            candidates=candidates._replace(least_size=least_size),
            goal=goal_error(jnp.where(relaxed, stage_tol, limits.tol), violation),
            violation=violation,
            rounds=state.rounds + 1,
        )
        return state, Report(new, end.steps, preparing=point.relaxed | cycling)
