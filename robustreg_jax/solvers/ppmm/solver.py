"""PPMM's outer round: choose a working set, take Newton steps on it, and read X once to check."""

from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...backend.memory import check_fits
from ...linalg.columns import Columns, Ladder, choose_columns, ladder
from ...linalg.lanes import select, when
from ...linalg.products import epsilon
from ...linalg.types import CoefMask, Coefs, Count, Flag, Rows, Scalar
from ...losses import Loss, PolyhedralLoss
from ...penalties import Regularizer
from ...problem import Iterate, Problem, Start
from ...terms import one_of
from ..certificate import Centred, Evidence, centre, relative_error
from ..loop import Limits, Report, Solver
from ..working_set import (
    ROUGHNESS,
    ROUND_STEPS,
    RUNGS,
    Goal,
    all_correlations,
    claims,
    outside_violation,
)
from .newton import Point, Progress, Schedule, newton_steps, thresholds_at, typical_scale

_MATRICES = 3  # Of p × p, held at once: the Gram matrix, its part on the support, and its factor.
_UPHEAVAL = 0.05  # While violations stay above this, the fit moves too far for old ties to help.
_GROWTH = 10.0  # So it does when the fitted values grow this much, as when outliers are fitted.
_NEAR = 1e-3  # From a start with a larger error, steps are fewer without its scores.
_CIRCLING = 0.7  # If a round leaves more than this of the violation, the working set must grow.
_CAUTIOUS_STEP = 0.01  # The smallest first step, in units of the usual one.
_DUST = 1e3  # A coefficient that should be zero can be left this many tolerances away.
_STAGE_ONE_ERROR = 1e-4  # As in the paper.
_STAGE_ONE_ROUNDS = 30  # It only gives a start, so it may be cut short.


class _State(NamedTuple):
    point: Point
    correlation: Coefs
    constant: CoefMask
    """Columns found to be constant. Their products are rounding errors."""
    goal: Scalar
    violation: Scalar
    """The largest relative violation outside the last working set."""
    least_size: Count
    rounds: Count


def _look_at_all_columns(
    problem: Problem, data: Centred, columns: Columns, constant: CoefMask, inner: Progress
) -> tuple[Rows, Evidence]:
    """The round's one pass over X. The residual is computed anew, free of the steps' rounding."""
    coef, score, _, own, *_ = inner.evidence
    residual = data.y - columns.times(coef)
    return residual, inner.evidence._replace(
        fit=problem.residual_loss.fit(residual, score, problem.weights, inner.error.size),
        correlation=all_correlations(columns, constant, score, own),
    )


def _without_dust(
    problem: Problem, data: Centred, columns: Columns, inner: Progress, tol: Scalar
) -> Progress:
    """Zero the coefficients at the level of the tolerance, if objective and certificate allow.

    Where more rows tie than a vertex needs, as with a discrete y, zeros are reached only in the
    limit.
    """
    coef, score, fit, _, norm, thresholds, _ = inner.evidence
    before = fit.capped_value + problem.separable.value(coef)
    level = jnp.minimum(_DUST * tol, 1 / _DUST) * before
    dust = jnp.where((jnp.abs(coef) * norm < level) & (thresholds > 0), coef, 0)

    def swept() -> Coefs:
        residual = inner.residual + columns.times(dust)
        fit = problem.residual_loss.fit(residual, score, problem.weights, inner.error.size)
        evidence = inner.evidence._replace(coef=coef - dust, fit=fit)
        after = fit.capped_value + problem.separable.value(evidence.coef)
        certified = relative_error(problem, data.spread, evidence).total <= tol
        return jnp.where(
            certified & (after <= before * (1 + 4 * epsilon(before))), evidence.coef, coef
        )

    coef = when((inner.error.total <= tol) & jnp.any(dust != 0), swept, coef)
    return inner._replace(evidence=inner.evidence._replace(coef=coef))


def _next_schedule(
    problem: Problem, state: _State, inner: Progress, error: Scalar, upheaval: Flag
) -> Schedule:
    """Go on with the proximal terms, or set them anew after the first round or an upheaval."""
    first, size = state.rounds == 0, inner.error.size
    upheaval |= ~first & (size > _GROWTH * state.point.size)
    scale = typical_scale(inner.evidence.fit, size)
    if not problem.penalty.convex:  # A large step could carry a good start to another minimum.
        scale *= jnp.where(first, jnp.clip(10 * jnp.sqrt(error), _CAUTIOUS_STEP, 1), 1)
    scale = jnp.where(first & ~upheaval, jnp.minimum(scale, inner.schedule.step), scale)
    fresh = Schedule.fresh(jnp.where(upheaval, 0, inner.schedule.anchor), scale)
    return select(upheaval | first, fresh, inner.schedule)


class PPMM(Solver[Centred, _State]):
    """Proximal-proximal majorization-minimization (Tang, Wang and Jiang 2021).

    Stage 1 solves the lasso with the penalty's slope at zero. For SCAD and MCP, stage 2 goes on
    from there to a d-stationary point; with `init` it starts there instead. Both are a proximal
    point method with semismooth Newton steps on a growing working set of columns.

    `linear_solver` says how Newton systems are solved. `"cg"` is matrix-free. `"cholesky"` factors
    them at any size. `"auto"` factors them for up to 1,024 columns, or fewer if n is small, and
    uses CG above that.
    """

    linear_solver: Literal["auto", "cholesky", "cg"] = eqx.field(default="auto", static=True)

    default_max_steps: ClassVar[int] = 2000
    patience: ClassVar[int] = 240
    accepts: ClassVar[str] = "Rank, Absolute and Quantile"

    def __check_init__(self) -> None:
        one_of("linear_solver", self.linear_solver, "auto", "cholesky", "cg")

    def handles(self, loss: Loss, penalty: Regularizer) -> bool:
        return isinstance(loss, PolyhedralLoss)

    def _check_memory(self, X: Any, dtype: np.dtype) -> None:
        n, p = X.shape
        if self.linear_solver == "cholesky":
            check_fits(
                (_MATRICES * p + n) * p * dtype.itemsize,
                f'PPMM("cholesky") on {p:,} columns',
                "Use PPMM(), the default, which factors only a working set of them",
                X,
            )

    def _ladder(self, problem: Problem) -> Ladder:
        p = problem.X.shape[1]
        rungs = ladder(problem.X.shape, RUNGS, problem.copy_share)
        if self.linear_solver == "cholesky" and rungs.sizes[-1] < p:
            return Ladder((*rungs.sizes, p), problem.copy_share == 1)
        return rungs

    def begin(self, problem: Problem, start: Start | None) -> tuple[Centred, _State]:
        data, nothing = centre(problem), jnp.zeros(problem.X.shape[1], problem.y.dtype)
        coef, anchor = (nothing, jnp.zeros_like(data.y)) if start is None else start[:2]
        # The exact score of the null model certifies it at once, if λ is large enough for that.
        blank = jnp.all(coef == 0) & jnp.all(anchor == 0)
        anchor = jnp.where(blank, problem.residual_loss.score(data.y, problem.weights), anchor)
        resumed = None if start is None else start.step
        point = Point(
            coef=coef,
            residual=data.y if start is None else data.y - data.design.times(coef),
            size=data.spread,
            schedule=Schedule.fresh(anchor, data.spread / 2 if resumed is None else resumed),
            relaxed=jnp.bool_(start is None and not problem.penalty.convex),
        )
        # With no goal the first round takes no step. It only looks at the start.
        goal = jnp.full_like(data.spread, jnp.inf)
        return data, _State(point, nothing, nothing != 0, goal, goal, jnp.int32(0), jnp.int32(0))

    def advance(
        self, problem: Problem, setup: Centred, state: _State, limits: Limits
    ) -> tuple[_State, Report]:
        data, point, penalty = setup, state.point, problem.separable
        thresholds = thresholds_at(problem, point.coef, point.relaxed)
        rungs = self._ladder(problem)
        priority, wanted = claims(point.coef, state.correlation, thresholds, rungs.sizes)
        wanted = jnp.maximum(wanted, state.least_size)
        columns = choose_columns(data.design, priority, wanted, rungs, problem.centred, limits.live)
        constant = state.constant | (columns.member & (columns.norm == 0))
        point = point._replace(coef=jnp.where(constant, 0, point.coef))
        goal = Goal(state.goal, limits.within(ROUND_STEPS).steps, limits.live)
        inner = newton_steps(problem, data.spread, columns, point, goal, self.linear_solver != "cg")
        inner = _without_dust(problem, data, columns, inner, limits.tol)

        residual, evidence = _look_at_all_columns(problem, data, columns, constant, inner)
        coef, true = evidence.coef, evidence._replace(thresholds=penalty.thresholds(evidence.coef))
        iterate = Iterate(
            coef=coef,
            offset=data.offset(coef),
            residual=residual,
            score=evidence.score,
            objective=evidence.fit.value + penalty.value(coef),
            error=relative_error(problem, data.spread, true).total,
            step=inner.schedule.step,
        )

        relaxed, stage_tol = point.relaxed, jnp.maximum(limits.tol, _STAGE_ONE_ERROR)
        if not penalty.convex:
            relaxed &= relative_error(problem, data.spread, evidence).total > stage_tol
            relaxed &= (state.rounds == 0) | (inner.steps > 0)
            relaxed &= state.rounds < _STAGE_ONE_ROUNDS
        violation = outside_violation(columns, evidence.correlation, evidence.thresholds)
        upheaval = jnp.minimum(violation, state.violation) > _UPHEAVAL
        upheaval |= relaxed != point.relaxed
        remote = (state.rounds == 0) & (iterate.error > _NEAR)
        upheaval |= remote & (penalty.convex | jnp.all(coef == 0))
        schedule = _next_schedule(problem, state, inner, iterate.error, upheaval)

        # Degenerate problems need columns with zero coefficients too, or the rounds go in circles.
        circling = (violation > _CIRCLING * state.violation) & (state.rounds > 1)
        members = jnp.sum(columns.member, dtype=jnp.int32)
        # Past the last rung a step is far dearer, so that takes more evidence.
        circling &= (members < rungs.sizes[-1]) | (inner.error.total <= state.goal)
        tol = jnp.where(relaxed, stage_tol, limits.tol)
        state = _State(
            point=Point(coef, residual - evidence.fit.centre, inner.error.size, schedule, relaxed),
            correlation=evidence.correlation,
            constant=constant,
            goal=jnp.maximum(tol / 2, ROUGHNESS * violation),
            violation=violation,
            least_size=jnp.where(circling, members + 1, state.least_size),
            rounds=state.rounds + 1,
        )
        return state, Report(iterate, inner.steps, point.relaxed | circling)
