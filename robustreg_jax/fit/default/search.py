"""The rounds of the default fit.

A round chooses a penalty and its λ on the rows that are kept. It then refits, and keeps the rows
that agree with that fit, until they settle. The first round starts from the rows that are central
in X. Later ones know the scale of the noise, and the last is one that changes little.

Every solve runs at one place in one loop, so the solver is compiled once.
"""

import enum
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool

from ...backend.control_flow import select, when, while_loop
from ...backend.types import Count, Flag, Rows, Scalar, Vector
from ...core.problem import Outcome, Problem
from ...core.solution import Status
from ...linalg.arithmetic import jitter
from ...linalg.sorting import top_indices
from ...linalg.sums import dot
from ...penalties import GroupGeometry
from ...prepare import Settings
from ...selection.criteria import price
from ...solvers.loop import blank_iterate
from ..residuals import residuals
from .candidates import Candidate, Family, PathSearch, follow_path, problem_of
from .leverage import Leverage
from .noise import Noise, Prediction, Uncertainty
from .ridge import best_ridge, held_out_variance

_MOST_TESTED = 32  # Of a sparse fit's variables, the weakest first.
_SEARCH_PRICE = 2.0  # In thresholds, for a variable that barely got in. At 1, lucky subsets win.
_SPARSE_BONUS = 0.3  # In log-likelihood. Between fits that predict alike, the shortest wins.

_MOST_ROUNDS = 5
_MOST_REFITS = 3
_LARGE_CHANGE = 1.25  # A round that changes the scale or the rate by more is followed by another.


class _Support(NamedTuple):
    """What weighted least squares on a sparse fit's variables would report."""

    z: Vector
    """Each coefficient, or group, over its standard error. Spare slots are infinite."""
    variance: Rows


def _support(problem: Problem, noise: Noise, fit: Candidate) -> _Support:
    problem, n = problem_of(problem, noise, fit), jnp.sum(problem.weights)
    weakness = jnp.where(fit.coef != 0, -jnp.abs(fit.coef), -jnp.inf).astype(jnp.float32)
    index = top_indices(weakness, min(problem.width, _MOST_TESTED))
    coef, residual = fit.coef[index], residuals(problem, fit.coef, fit.intercept)
    weight = noise.working_weights(problem, residual)
    mass, A = (problem.share * weight, jnp.where(coef[None] != 0, problem.X.columns(index), 0))
    if problem.intercept:
        A -= dot(mass, A)[None] / jnp.sum(mass)
    gram, identity = dot(A.T * mass[None], A), jnp.eye(coef.size, dtype=n.dtype)
    diagonal = jnp.where(coef != 0, jitter(coef) * jnp.diagonal(gram), 1)
    inverse = cho_solve(cho_factor(gram + identity * diagonal[None]), identity)
    z = jnp.abs(coef) / (noise.unit(fit.level) * jnp.sqrt(jnp.diagonal(inverse) / n))
    variance = held_out_variance(problem, weight, jnp.sum(dot(A, inverse) * A, axis=1))
    z, counted = jnp.nan_to_num(z), coef != 0
    if isinstance(geometry := problem.geometry.taken(lambda own: own[index]), GroupGeometry):
        z = jnp.sqrt(jnp.maximum(geometry.lengths(z) ** 2 - (geometry.counts - 1), 0))
        counted &= geometry.groups == lax.iota(jnp.uint32, z.size)
    return _Support(jnp.where(counted, z, jnp.inf), variance)


def _selection_df(z: Vector, n: Scalar, columns: Scalar) -> Scalar:
    """The degrees of freedom that selection adds (after Tibshirani 2015).

    A variable near the threshold of the HBIC adds much, and one far above it adds none. So a
    truth that is plainly sparse wins against the dense fits, and a lucky subset does not.
    """
    threshold = jnp.sqrt(2 * n * price("hbic", n, columns))
    return _SEARCH_PRICE * threshold * jnp.sum(jnp.exp(-(jnp.maximum(z - threshold, 0) ** 2) / 4))


def choose(
    problem: Problem, noise: Noise, lasso: Candidate, scad: Candidate, columns: Scalar
) -> tuple[Candidate, Uncertainty]:
    """The one with the least held-out error. The lasso's comes with its price."""
    n, both = jnp.sum(problem.weights), jax.tree.map(lambda *pair: jnp.stack(pair), lasso, scad)
    z, variances = lax.map(lambda fit: _support(problem, noise, fit), both)
    scad = scad._replace(error=scad.error + (_selection_df(z[1], n, columns) - _SPARSE_BONUS) / n)
    sparse, variance = select(
        scad.error <= lasso.error, (scad, variances[1]), (lasso, variances[0])
    )
    ridge, dense = best_ridge(problem, noise, sparse)
    wins = ridge.error < sparse.error
    untested = (
        wins | (jnp.sum(sparse.coef != 0, dtype=jnp.int32) > _MOST_TESTED) | jnp.isnan(variance)
    )
    return select(wins, ridge, sparse), Uncertainty(jnp.where(untested, dense, variance), dense)


class _Stage(enum.IntEnum):
    """The first two follow the path of their `Family`."""

    lasso = Family.lasso
    scad = Family.scad
    refit = 2


class Found(NamedTuple):
    """The chosen problem and its solve."""

    chosen: Candidate
    kept: Bool[Array, " n"]
    outcome: Outcome
    noise: Noise
    """The model that the choice was made with."""


class _Rounds(NamedTuple):
    found: Found
    """After the lasso's stage it has the best lasso, and after that of SCAD the winner."""
    variance: Uncertainty
    stage: Count
    refits: Count
    rounds: Count
    running: Flag


def _screened(
    problem: Problem, leverage: Leverage, state: _Rounds, fit: Candidate
) -> tuple[Bool[Array, " n"], Noise]:
    noise, kept = state.found.noise, jnp.where(state.found.kept, problem.weights, 0)
    residual = residuals(problem, fit.coef, fit.intercept)
    held_out = noise.held_out(
        problem_of(replace(problem, weights=kept), noise, fit), residual, fit.df
    )
    prediction = Prediction(kept, residual, held_out, state.variance, jnp.sum(kept) - fit.df)
    return noise.screen(problem, leverage.far, prediction)


def screen_and_select(
    problem: Problem,
    noise: Noise,
    leverage: Leverage,
    settings: Settings,
    columns: Scalar,
    valid: Flag,
) -> Found:
    """For a standardized problem with so many `columns` that vary. Nothing is differentiated."""
    nothing = blank_iterate(problem, 0)
    zero, none = nothing.error, jnp.int32(0)
    endless = zero + float(jnp.finfo(zero.dtype).max) ** 0.25
    null = Candidate(none, endless, nothing.coef, zero, zero, zero, zero)

    def advance(state: _Rounds) -> _Rounds:
        (chosen, kept, outcome, noise), stage = state.found, state.stage
        own = replace(problem, weights=jnp.where(kept, problem.weights, 0))
        begins, refits = stage == _Stage.lasso.value, stage == _Stage.refit.value
        first = select(begins, null._replace(level=noise.null_level()), chosen)
        first = first._replace(family=jnp.where(refits, chosen.family, stage))
        start = outcome._replace(best=select(begins, nothing, outcome.best))
        path = follow_path(
            own, noise, settings, columns, PathSearch.start(first, start, state.running), refits
        )
        sound = state.running & (path.outcome.status != Status.invalid_input.value)
        chosen, variance = when(
            sound & (stage == _Stage.scad.value),
            lambda: choose(own, noise, chosen, path.best, columns),
            (path.best._replace(error=path.record), state.variance),
        )

        rows, model = when(
            sound & refits, lambda: _screened(problem, leverage, state, path.best), (kept, noise)
        )
        level = model.refit_level(chosen.level)
        changed = jnp.any((rows != kept) & (problem.weights > 0)) | (level != chosen.level)
        again = refits & changed & (state.refits + 1 < _MOST_REFITS)
        ends, rounds = refits & ~again, state.rounds + (refits & ~again).astype(jnp.int32)
        settled = jnp.maximum(model.known, noise.known) <= _LARGE_CHANGE * jnp.minimum(
            model.known, noise.known
        )
        running = sound & ~(ends & (settled | (rounds == _MOST_ROUNDS)))
        rows, level = select(running, (rows, level), (kept, chosen.level))
        return _Rounds(
            found=Found(
                chosen._replace(level=level),
                rows,
                path.outcome,
                select(ends & running, model, noise),
            ),
            variance=variance,
            stage=jnp.where(again, stage, (stage + 1) % len(_Stage)),
            refits=jnp.where(again, state.refits + 1, 0),
            rounds=rounds,
            running=running,
        )

    status = jnp.where(valid, none, Status.invalid_input.value)
    outcome = Outcome(blank_iterate(problem, jnp.nan), status, none)
    found = Found(null, noise.first_rows(problem, leverage), outcome, noise)
    unknown = Uncertainty(nothing.residual, nothing.residual)
    return while_loop(
        lambda state: state.running, advance, _Rounds(found, unknown, none, none, none, valid)
    ).found
