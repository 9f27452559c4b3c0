"""The rounds of the default fit, from a problem in the units of the data to a penalty for any loss.

A round chooses a penalty and its λ, solves that problem exactly, and estimates the noise from its
held-out residuals. Later rounds know the scale of the noise, and the last is one that changes it
little. Every solve runs at one place in one loop, so the solver is compiled once. Tall data are
first compressed to one row for each column.
"""

import enum
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...backend import StoredProgram, in_trace
from ...backend.arrays import Count, Flag, Matrix, RowIndex, Rows, Scalar, Vector, cast
from ...backend.control_flow import select, take, when, while_loop
from ...backend.host import compiling_meanwhile
from ...call import Settings, is_valid
from ...data.buckets import AMPLE_ROWS_PER_COLUMN
from ...data.design import Dense
from ...linalg.arithmetic import divide, epsilon, huge, jittered_solve, to_ladder
from ...linalg.hessians import RowReader, triangular_factor, weighted_gram
from ...linalg.quantiles import quantile
from ...losses import LEAST_SCALE, Huber, Loss, Pinball, Squared
from ...penalties import SCAD, Penalty
from ...problem.linear import Outcome, Problem, Standing, Start, Status
from ...selection.criteria import score_size, varying_columns
from ...solve import summarize
from ...solvers import ProximalNewton, minimize
from ...solvers.free_columns import checked_on_free_columns
from ...solvers.loop import blank_iterate
from ..diagnosis import residuals
from ..plan import FitPlan
from ..standardize import FitTask, ScaledProblem, Scales, standardized
from .candidates import (
    Candidate,
    ChoiceRules,
    Family,
    Search,
    follow_path,
    problem_of,
    selection_df,
    without_twins,
)
from .noise import Deviances, HeavyTails, HeldOutScore, Noise, expansion, noise_for
from .ridge import best_ridge

_OCTAVES = np.linspace(3, -3, 13)
"""The grid to cross-validate lies this many octaves from the λ that was chosen."""
_DENSITY_WINDOW = 0.25
"""The density at a quantile is taken over this part of the way to the nearer end, on each side."""


def _best_family(search: Search, lasso: Candidate, scad: Candidate) -> Candidate:
    """Return the fit with the least held-out error. The lasso's error includes its price."""
    selection = selection_df(search, scad) - search.rules.sparse_bonus
    scad = scad._replace(error=scad.error + selection / search.n, search_df=selection)
    sparse = select(Standing(lasso.error).beats(Standing(scad.error)), lasso, scad)
    ridge = best_ridge(search.problem, search.noise, sparse)
    return select(Standing(ridge.error).beats(Standing(sparse.error)), ridge, sparse)


class _Stage(enum.IntEnum):
    """The stages of a round. The first two follow the path of their `Family`."""

    lasso = Family.lasso
    scad = Family.scad
    refit = 2


class _Rounds(NamedTuple):
    chosen: Candidate
    """The best lasso after the lasso's stage, and the winner after that of SCAD."""
    outcome: Outcome
    noise: Noise
    """The model that the choice was made with."""
    stages: Count
    running: Flag


Found: TypeAlias = tuple[Candidate, Outcome, Noise]


def _choose_penalty(problem: Problem, noise: Noise, settings: Settings, valid: Flag) -> Found:
    """Run the rounds on a standardized problem. Nothing is differentiated."""
    nothing, columns, rules = blank_iterate(problem, 0), varying_columns(problem), ChoiceRules()
    zero, none = nothing.error, jnp.int32(0)
    lam = zero + huge(zero) ** 0.5  # This λ leaves no variable, and its square does not overflow.
    null = Candidate(
        none, lam, nothing.coef, zero, df=zero, error=zero, noise_parameter=zero, search_df=zero
    )

    def advance(state: _Rounds) -> _Rounds:
        chosen, outcome, noise, stages, running = state
        search, stage = Search(problem, noise, settings, columns, rules), stages % len(_Stage)
        begins, prunes, refits = (stage == name.value for name in _Stage)
        first = select(begins, null._replace(noise_parameter=noise.null_parameter()), chosen)
        first = first._replace(family=jnp.where(refits, chosen.family, stage))
        first = without_twins(search, first, running & prunes)
        outcome = outcome._replace(best=select(begins, nothing, outcome.best))
        best, outcome = follow_path(search, first, outcome, running, once=refits)
        sound = running & (outcome.status != Status.invalid_input.value)
        winner = partial(_best_family, search, chosen, best.fit)
        chosen = when(sound & prunes, winner, best.fit._replace(error=best.value))

        def updated() -> Noise:
            residual = residuals(problem, chosen.coef, chosen.intercept)
            fitted = problem_of(problem, noise, chosen)
            return noise.updated(problem, noise.held_out(fitted, residual, chosen.df))

        following = when(sound & refits, updated, noise)
        estimates = jnp.stack([following.known, noise.known])
        settled = refits & (jnp.max(estimates) <= rules.large_change * jnp.min(estimates))
        running = sound & ~settled & (stages + 1 < rules.most_rounds * len(_Stage))
        return _Rounds(chosen, outcome, select(running, following, noise), stages + 1, running)

    status = jnp.where(valid, none, Status.invalid_input.value)
    unsolved = Outcome(blank_iterate(problem, jnp.nan), status, none)
    start = _Rounds(null, unsolved, noise, stages=none, running=valid)
    return while_loop(lambda state: state.running, advance, start)[:3]


class _Normal(Noise):
    """The noise of pseudo-observations, whose parameter is their standard deviation."""

    reweightings: ClassVar[int] = 1

    def loss(self, parameter: Scalar) -> Loss:
        return Squared()

    def null_parameter(self) -> Scalar:
        return self.known

    def unit(self, parameter: Scalar) -> Scalar:
        return parameter

    def working_weights(self, problem: Problem, residual: Rows) -> Rows:
        return jnp.ones_like(residual)

    def score_held_out(self, problem: Problem, held_out: Rows) -> HeldOutScore:
        variance, least = jnp.sum(problem.share * held_out**2), 10 * epsilon(held_out)
        error, scale = jnp.log(jnp.maximum(variance, least)) / 2, jnp.sqrt(variance)
        return HeldOutScore(error, jnp.maximum(scale, LEAST_SCALE), variance <= least)

    def updated(self, problem: Problem, held_out: Rows) -> Self:
        return self


class _Reweighting(NamedTuple):
    coef: Vector
    residual: Rows
    noise: HeavyTails
    steps: Count
    running: Flag


def _with_constant(problem: Problem, *more: Rows) -> RowReader:
    """Read the rows of the intercept's column, of X and of these further columns."""

    def read(rows: RowIndex) -> Matrix:
        constant = jnp.full(rows.size, float(problem.intercept), problem.y.dtype)
        return jnp.column_stack([constant, problem.X.rows(rows), *take(more, rows)])

    return read


def _choose_for_squares(
    problem: Problem, pseudo: Rows, noise_scale: Scalar, settings: Settings, valid: Flag
) -> tuple[Candidate, Outcome]:
    """Run the rounds for least squares on this response, in one pass over a tall X.

    Near its minimum a loss is least squares on *pseudo-observations*: the fitted values plus the
    scores over the mean curvature (Huber 1981). Least squares needs only the triangular factor of
    those data. Unlike a sample, that loses no weak effect.
    """
    nothing = jnp.zeros((problem.width + 2,) * 2, pseudo.dtype)
    triangle = triangular_factor(_with_constant(problem, pseudo), problem.share, nothing)
    # The first row holds the means, and without it the others are centred.
    means = triangle[0] / triangle[0, 0] if problem.intercept else 0 * triangle[0]
    rows = triangle[int(problem.intercept) :]
    rows *= len(rows) ** 0.5
    small = replace(
        problem,
        X=Dense(rows[:, 1:-1]),
        y=rows[:, -1],
        weights=jnp.full(len(rows), jnp.sum(problem.weights) / len(rows)),
        intercept=False,
        known_location=(nothing[0, 0], 1 + nothing[0, 0]),
    )
    chosen, outcome, _ = _choose_penalty(small, _Normal(noise_scale), settings, valid)
    return chosen._replace(intercept=means[-1] - jnp.sum(means[1:-1] * chosen.coef)), outcome


class _TallHuber(NamedTuple):
    """The choice for Huber's loss and a tall X, from the pseudo-observations of a first fit."""

    most_steps: int = 20
    """That fit has no penalty, and is reweighted at most this many times."""
    tol: float = 0.05
    """It ends with a step that moves the fitted values by less than this part of the scale."""

    def _unpenalized(self, problem: Problem, valid: Flag) -> _Reweighting:
        """Find Huber's fit roughly, and its scale, by reweighting."""
        X, share = problem.X, problem.share

        def reweighted(state: _Reweighting) -> _Reweighting:
            noise = state.noise.updated(problem, state.residual)
            at = expansion(replace(problem, loss=noise.loss(noise.parameter)), state.residual)
            curvature = share * at.safe_curvature
            gram = weighted_gram(_with_constant(problem), curvature, problem.width + 1)
            mean_score = jnp.sum(share * at.score) * float(problem.intercept)
            gradient = jnp.append(mean_score, X.correlate(share * at.score))
            step = jittered_solve(gram, jnp.trace(gram), gradient)
            moved = jnp.sum(step * gradient) > (self.tol * noise.known) ** 2
            coef, steps = state.coef + step, state.steps + 1
            running = moved & (steps < self.most_steps)
            return _Reweighting(coef, residuals(problem, coef[1:], coef[0]), noise, steps, running)

        zeros, noise = jnp.zeros(problem.width + 1, share.dtype), HeavyTails.of(problem)
        start = _Reweighting(zeros, problem.y, noise, steps=jnp.int32(0), running=valid)
        return while_loop(lambda state: state.running, reweighted, start)

    def choose_penalty(self, problem: Problem, settings: Settings, valid: Flag) -> Found:
        """Make the choice, and solve for it on all rows."""
        _, residual, noise, steps, _ = self._unpenalized(problem, valid)
        # Zero weights or copies can leave so few observations that this fit says nothing of the
        # noise. The choice is then made for least squares, and gives the scale too.
        few = jnp.sum(problem.weights) < AMPLE_ROWS_PER_COLUMN * varying_columns(problem)
        loss = noise.loss(jnp.where(few, huge(noise.known), noise.parameter))
        at = expansion(replace(problem, loss=loss), residual)
        curvature = jnp.sum(problem.share * at.curvature)
        pseudo = problem.y - residual + at.score / curvature
        chosen, outcome = _choose_for_squares(problem, pseudo, noise.known, settings, valid)

        noise = select(few, replace(HeavyTails.of(problem), known=chosen.noise_parameter), noise)
        lam = to_ladder(curvature * chosen.lam)
        chosen = chosen._replace(lam=lam, noise_parameter=noise.parameter)
        start = Start(chosen.coef, jnp.zeros_like(problem.y), chosen.intercept, sole=True)
        problem = problem_of(problem, noise, chosen)
        end, status, last_steps = minimize(settings.solver, problem, start, settings.limits(valid))
        steps += outcome.steps + last_steps
        return chosen, Outcome(end, jnp.maximum(status, outcome.status), steps), noise


def _in_unit(problem: Problem, outcome: Outcome, unit: Scalar) -> tuple[Problem, Outcome]:
    """Express Huber's problem and its solve with y in this unit. A ridge λ has no unit."""
    best, penalty = outcome.best, problem.separable
    in_units_of_y = "coef", "intercept", "residual", "score"
    best = best._replace(**{name: getattr(best, name) / unit for name in in_units_of_y})
    problem = replace(
        problem,
        y=problem.y / unit,
        loss=jax.tree.map(lambda delta: delta / unit, problem.loss),
        penalty=penalty.replaced(lam=penalty.lam / jnp.where(penalty.l1_ratio > 0, unit, 1)),
        known_location=None,
    )
    return problem, outcome._replace(best=best._replace(objective=best.objective / unit**2))


def _grid(penalty: Penalty) -> Float[Array, " m"]:
    """Return the λ to cross-validate. A ridge fit changes half as fast with its λ."""
    return penalty.lam * jnp.exp2(jnp.asarray(_OCTAVES, penalty.lam.dtype) * (2 - penalty.l1_ratio))


@StoredProgram
def _default_fit(
    raw: Problem, scales: Scales, settings: Settings, chooses_rate: bool
) -> ScaledProblem:
    valid, (problem, units) = is_valid(raw, settings), standardized(raw, scales)
    # The choices are discrete, so derivatives hold them fixed. They count independent rows.
    fixed, settings = lax.stop_gradient((problem, settings))
    fixed = fixed.by_observations()
    fixed = replace(fixed, known_location=fixed.location())
    if fixed.X.is_tall and fixed.loss.has_units:
        chosen, outcome, noise = _TallHuber().choose_penalty(fixed, settings, valid)
    else:
        noise = noise_for(fixed, chooses_rate)
        chosen, outcome, noise = _choose_penalty(fixed, noise, settings, valid)
        outcome = checked_on_free_columns(problem_of(fixed, noise, chosen), outcome, settings.tol)

    problem = problem_of(problem, noise, chosen)
    if isinstance(noise, Deviances):  # The given loss has the derivatives.
        problem = replace(problem, loss=noise.for_last_solve(raw.loss))
    if problem.loss.has_units:
        unit = noise.unit(chosen.noise_parameter)
        problem, outcome = _in_unit(problem, outcome, unit)
        units = units._replace(y_scale=units.y_scale * unit)
    solution, lams = summarize(problem, outcome), _grid(problem.separable)
    least = noise.least_precision / jnp.sum(fixed.weights)
    lams = jnp.where(problem.separable.l1_ratio == 0, jnp.maximum(lams, least), lams)
    has_searched = chosen.family == Family.scad.value
    df = chosen.df + jnp.where(has_searched, jnp.maximum(chosen.search_df, 0), 0)
    # The winner among many fits has had luck in its held-out error, in proportion to √df.
    df += jnp.sqrt(chosen.df) / 2
    return ScaledProblem(replace(problem, X=None), solution, units, lams, df)  # pyright: ignore[reportArgumentType]


def _arguments(task: FitTask, plan: FitPlan) -> tuple[Problem, Scales | None, Settings, bool]:
    """Return arguments that are alike for most losses and penalties, which then share a program."""
    raw = task.raw
    penalty = raw.penalty.around(SCAD(1.0)) if isinstance(raw.penalty, Penalty) else SCAD(1.0)
    loss, penalty = cast((Huber() if raw.loss.has_units else raw.loss, penalty), raw.y.dtype)
    # The user's solver and limit on the steps do not apply to a pilot.
    settings = task.settings if plan.default_is_final else task.settings.for_pilot(ProximalNewton())
    problem = replace(raw, loss=loss, penalty=penalty, intercept=raw.centred)
    return problem, task.scales, settings, plan.chooses_loss and raw.loss.classifies


def default_fit(task: FitTask, plan: FitPlan) -> ScaledProblem:
    """Choose a penalty for Huber's loss or, for labels and counts, for the task's own.

    The result has y in units of the noise.
    """
    return _default_fit(*_arguments(task, plan))


def compiling_default_fit(
    task: FitTask, plan: FitPlan, wanted: bool
) -> AbstractContextManager[None]:
    """Compile `default_fit` beside the block. Its program does not depend on the rows kept."""
    if not wanted or in_trace(task):
        return nullcontext()
    return compiling_meanwhile(lambda: _default_fit.prepared_for(*_arguments(task, plan)))


@StoredProgram
def with_default_penalty(task: FitTask, pilot: ScaledProblem) -> ScaledProblem:
    """Pair the task's own loss with the penalty of the default fit, which is its pilot.

    λ keeps its ratio to the size of the scores, and so to what noise alone would reach.
    """
    raw, huber, start = task.raw, pilot.problem, pilot.solution
    assert start is not None and pilot.lams is not None
    residual = huber.y - start.intercept - pilot.with_design(raw.X).X.times(start.coef)
    y = jnp.where(is_valid(raw, task.settings), huber.y, jnp.nan)
    problem = replace(raw, X=None, y=y, weights=huber.weights).allowing_for_ties()

    fixed, huber, residual = lax.stop_gradient((problem, huber, residual))
    curvature = jnp.asarray(fixed.loss.normal_curvature, y.dtype)
    ratio = to_ladder(divide(score_size(fixed, residual), score_size(huber, residual) * curvature))
    penalty = huber.separable.replaced(
        lam=huber.separable.lam * ratio, factor=huber.separable.factor * curvature
    )
    return pilot._replace(problem=replace(problem, penalty=penalty), lams=pilot.lams * ratio)


@StoredProgram
def with_quantile_penalty(task: FitTask, pilot: ScaledProblem) -> ScaledProblem:
    """Choose a penalty for a quantile of y and a tall X, from the pilot's pseudo-observations.

    Those are one Newton step from the pilot, so they show a column that moves only the tail. The
    curvature is the density of the residuals at their quantile (Siddiqui 1960).
    """
    raw, start, valid = task.raw, pilot.solution, is_valid(task.raw, task.settings)
    assert start is not None
    problem = replace(pilot.with_design(raw.X), loss=raw.loss)
    fixed, residual = lax.stop_gradient((problem.by_observations(), pilot.residuals(raw.X)))
    settings = lax.stop_gradient(task.settings.for_pilot(ProximalNewton()))
    loss, weights = fixed.loss_as(Pinball), fixed.weights
    low, high = loss.slopes
    q = high / (high - low)
    window = _DENSITY_WINDOW * jnp.minimum(q, 1 - q)
    ends = lax.map(partial(quantile, residual, weights), jnp.stack([q - window, q + window]))
    curvature = to_ladder((high - low) * 2 * window / jnp.maximum(ends[1] - ends[0], LEAST_SCALE))
    pseudo = fixed.y - residual + loss.score(residual, weights) / curvature
    noise = _Normal(jnp.sqrt(-low * high) / curvature)
    chosen, _ = _choose_for_squares(fixed, pseudo, noise.known, settings, valid)

    penalty = problem_of(fixed, noise, chosen).separable
    penalty = penalty.replaced(factor=penalty.factor * curvature)
    problem = replace(problem, X=None, y=jnp.where(valid, problem.y, jnp.nan), penalty=penalty)
    return pilot._replace(problem=problem, solution=replace(start, coef=chosen.coef), df=chosen.df)
