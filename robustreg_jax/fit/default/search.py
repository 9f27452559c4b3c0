"""The rounds of the default fit.

A round chooses a penalty and its λ, solves that problem exactly, and estimates the noise from its
held-out residuals. Later rounds know the scale of the noise, and the last is one that changes it
little. Every solve runs at one place in one loop, so the solver is compiled once.

Near its minimum Huber's loss is least squares on *pseudo-observations*: the fitted values plus the
clipped residuals over the share of rows that are not clipped (Huber 1981). Least squares needs only
the triangular factor of those data. Unlike a sample of the rows, that loses no weak effect.
"""

import enum
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve

from ...backend.arrays import Count, Flag, Matrix, Rows, Scalar, Vector
from ...backend.control_flow import select, when, while_loop
from ...call import Settings
from ...data.buckets import bucket
from ...data.design import Dense
from ...linalg.arithmetic import epsilon, huge, jitter
from ...linalg.sums import dot
from ...losses import LEAST_SCALE, Loss, Squared
from ...problem.linear import Outcome, Problem, Start, Status
from ...selection.criteria import varying_columns
from ...solvers import minimize
from ...solvers.loop import blank_iterate
from ..diagnosis import residuals
from .candidates import (
    Candidate,
    Family,
    PathSearch,
    follow_path,
    problem_of,
    selection_df,
    without_twins,
)
from .noise import HeavyTails, HeldOutScore, Noise, expansion
from .ridge import best_ridge

_SPARSE_BONUS = 0.3  # In log-likelihood. Between fits that predict alike, the shortest wins.

_MOST_ROUNDS = 5
_LARGE_CHANGE = 1.25  # A round that changes the scale or the rate by more is followed by another.
_TALL_ROWS, _TALL_RATIO = 4096, 16  # Below these the search itself is quick.
_MOST_REWEIGHTINGS = 20
_SETTLED = 0.05  # A step that moves the fitted values by this part of the scale is the last.


def _best_family(
    problem: Problem, noise: Noise, lasso: Candidate, scad: Candidate, columns: Scalar
) -> Candidate:
    """Return the fit with the least held-out error. The lasso's comes with its price."""
    n = jnp.sum(problem.weights)
    selection = selection_df(problem_of(problem, noise, scad), noise, scad, columns)
    scad = scad._replace(error=scad.error + (selection - _SPARSE_BONUS) / n)
    sparse = select(scad.error <= lasso.error, scad, lasso)
    ridge = best_ridge(problem, noise, sparse)
    return select(ridge.error < sparse.error, ridge, sparse)


class _Stage(enum.IntEnum):
    """The first two follow the path of their `Family`."""

    lasso = Family.lasso
    scad = Family.scad
    refit = 2


class Found(NamedTuple):
    """The chosen problem and its solve."""

    chosen: Candidate
    outcome: Outcome
    noise: Noise
    """The model that the choice was made with."""


class _Rounds(NamedTuple):
    found: Found
    """After the lasso's stage it has the best lasso, and after that of SCAD the winner."""
    stages: Count
    running: Flag


def choose_penalty(problem: Problem, noise: Noise, settings: Settings, valid: Flag) -> Found:
    """Run the rounds on a standardized problem. Nothing is differentiated."""
    nothing, columns = blank_iterate(problem, 0), varying_columns(problem)
    zero, none = nothing.error, jnp.int32(0)
    endless = zero + float(jnp.finfo(zero.dtype).max) ** 0.25
    null = Candidate(none, endless, nothing.coef, zero, zero, zero, zero)

    def advance(state: _Rounds) -> _Rounds:
        (chosen, outcome, noise), stage = state.found, state.stages % len(_Stage)
        begins, refits = stage == _Stage.lasso.value, stage == _Stage.refit.value
        first = select(begins, null._replace(level=noise.null_level()), chosen)
        first = first._replace(family=jnp.where(refits, chosen.family, stage))
        first = without_twins(problem, noise, first, state.running & (stage == _Stage.scad.value))
        start = outcome._replace(best=select(begins, nothing, outcome.best))
        path = follow_path(
            problem, noise, settings, columns, PathSearch.start(first, start, state.running), refits
        )
        sound = state.running & (path.outcome.status != Status.invalid_input.value)
        chosen = when(
            sound & (stage == _Stage.scad.value),
            lambda: _best_family(problem, noise, chosen, path.best, columns),
            path.best._replace(error=path.record),
        )

        def updated() -> Noise:
            residual = residuals(problem, chosen.coef, chosen.intercept)
            fitted = problem_of(problem, noise, chosen)
            return noise.updated(problem, noise.held_out(fitted, residual, chosen.df))

        following = when(sound & refits, updated, noise)
        levels = jnp.stack([following.known, noise.known])
        settled = jnp.max(levels) <= _LARGE_CHANGE * jnp.min(levels)
        is_last = state.stages + 1 == _MOST_ROUNDS * len(_Stage)
        running = sound & ~(refits & settled) & ~is_last
        found = Found(chosen, path.outcome, select(running, following, noise))
        return _Rounds(found, state.stages + 1, running)

    status = jnp.where(valid, none, Status.invalid_input.value)
    found = Found(null, Outcome(blank_iterate(problem, jnp.nan), status, none), noise)
    return while_loop(lambda state: state.running, advance, _Rounds(found, none, valid)).found


def is_tall(problem: Problem) -> bool:
    """Whether the choice is to be made on compressed rows."""
    n, p = bucket(*problem.X.shape)
    suits = problem.loss.has_units and not problem.X.sparse
    return suits and n > max(_TALL_ROWS, _TALL_RATIO * p)


class _Normal(Noise):
    """That of pseudo-observations. The level is their standard deviation about the fit."""

    reweightings: ClassVar[int] = 1

    def loss(self, level: Scalar) -> Loss:
        return Squared()

    def null_level(self) -> Scalar:
        return self.known

    def unit(self, level: Scalar) -> Scalar:
        return level

    def working_weights(self, problem: Problem, residual: Rows) -> Rows:
        return jnp.ones_like(residual)

    def score_held_out(self, problem: Problem, held_out: Rows) -> HeldOutScore:
        variance, rounding = jnp.sum(problem.share * held_out**2), 10 * epsilon(held_out)
        level = jnp.maximum(jnp.sqrt(variance), LEAST_SCALE)
        return HeldOutScore(
            jnp.log(jnp.maximum(variance, rounding)) / 2, level, variance <= rounding
        )

    def updated(self, problem: Problem, held_out: Rows) -> Self:
        return self


class _Reweighting(NamedTuple):
    coef: Vector
    residual: Rows
    noise: HeavyTails
    steps: Count
    running: Flag


def _unpenalized(problem: Problem, A: Matrix, valid: Flag) -> _Reweighting:
    """Find Huber's fit on the columns A roughly, with its scale, by reweighted least squares."""
    identity = jnp.eye(A.shape[1], dtype=A.dtype)

    def reweighted(state: _Reweighting) -> _Reweighting:
        noise = state.noise.updated(problem, state.residual)
        at = expansion(replace(problem, loss=noise.loss(noise.level)), state.residual)
        gram = dot(A.T * (problem.share * at.safe_curvature)[None], A)
        ridge = jitter(state.coef) * jnp.trace(gram)
        gradient = dot(problem.share * at.score, A)
        step = cho_solve(cho_factor(gram + ridge * identity), gradient)
        moved = jnp.sum(step * gradient) > (_SETTLED * noise.known) ** 2
        coef, steps = state.coef + step, state.steps + 1
        residual = problem.y - dot(A, coef)
        return _Reweighting(coef, residual, noise, steps, moved & (steps < _MOST_REWEIGHTINGS))

    start = _Reweighting(identity[0] * 0, problem.y, HeavyTails.of(problem), jnp.int32(0), valid)
    return while_loop(lambda state: state.running, reweighted, start)


def choose_on_tall_data(problem: Problem, settings: Settings, valid: Flag) -> Found:
    """`choose_penalty` for a numeric y, with one pass over X in place of each solve."""
    constant = jnp.full_like(problem.y, float(problem.intercept))
    A = jnp.column_stack([constant, problem.X.whole()])
    _, residual, noise, steps, _ = _unpenalized(problem, A, valid)
    # Zero weights or copies can leave so few observations that this fit says nothing of the noise.
    # The choice is then made for least squares, and gives the scale too.
    few = jnp.sum(problem.weights) < _TALL_RATIO * varying_columns(problem)
    at = expansion(
        replace(problem, loss=noise.loss(jnp.where(few, huge(noise.known), noise.level))), residual
    )
    curvature = jnp.sum(problem.share * at.curvature)
    pseudo = jnp.where(problem.weights > 0, problem.y - residual + at.score / curvature, 0)
    root = jnp.sqrt(problem.share)[:, None]
    triangle = jnp.linalg.qr(root * jnp.column_stack([A, pseudo]), "r")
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
        known_location=(0 * curvature, 1 + 0 * curvature),
    )
    chosen, outcome, _ = choose_penalty(small, _Normal(noise.known), settings, valid)

    intercept = means[-1] - jnp.sum(means[1:-1] * chosen.coef)
    noise = select(few, replace(HeavyTails.of(problem), known=chosen.level), noise)
    chosen = chosen._replace(lam=curvature * chosen.lam, level=noise.level)
    start = Start(chosen.coef, jnp.zeros_like(problem.y), intercept, sole=True)
    end = minimize(
        settings.solver, problem_of(problem, noise, chosen), start, settings.limits(valid)
    )
    status = jnp.maximum(end.status, outcome.status)
    return Found(
        chosen, end._replace(status=status, steps=steps + outcome.steps + end.steps), noise
    )
