"""The rounds of the default fit.

A round chooses a penalty and its λ, solves that problem exactly, and estimates the noise from its
held-out residuals. Later rounds know the scale of the noise, and the last is one that changes it
little. Every solve runs at one place in one loop, so the solver is compiled once.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from ...backend.control_flow import select, when, while_loop
from ...backend.types import Count, Flag, Scalar
from ...core.problem import Outcome, Problem
from ...core.solution import Status
from ...prepare import Settings
from ...selection.criteria import varying_columns
from ...solvers.loop import blank_iterate
from ..residuals import residuals
from .candidates import Candidate, Family, PathSearch, follow_path, problem_of
from .noise import Noise
from .ridge import best_ridge
from .support import selection_df, without_twins

_SPARSE_BONUS = 0.3  # In log-likelihood. Between fits that predict alike, the shortest wins.

_MOST_ROUNDS = 5
_LARGE_CHANGE = 1.25  # A round that changes the scale or the rate by more is followed by another.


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
