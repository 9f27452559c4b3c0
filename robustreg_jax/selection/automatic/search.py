"""The rounds of the default fit.

A round chooses a penalty and its λ on the rows that are kept. It then refits, and keeps the rows
that agree with that fit, until they settle. The first round starts from the rows that are central
in X. Later ones know the scale of the noise, and the last is one that changes little.

Every solve runs at one place in one loop, so the solver is compiled once.
"""

import enum
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...linalg.devices import while_loop
from ...linalg.lanes import select, when
from ...linalg.types import Count, Flag, Scalar
from ...posing import Settings
from ...problem import Outcome, Problem
from ...solution import Status
from ...solvers.loop import blank_iterate
from ..reweighting import residuals
from .candidate import Candidate, Family, problem_of
from .choice import choose
from .leverage import Leverage
from .noise import Noise, Prediction, Uncertainty, held_out_residuals
from .sparse import Path, follow

_MOST_ROUNDS = 5
_MOST_REFITS = 3
_LARGE_CHANGE = 1.25  # A round that changes the scale or the rate by more is followed by another.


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


class _State(NamedTuple):
    found: Found
    """After the lasso's stage it has the best lasso, and after that of SCAD the winner."""
    variance: Uncertainty
    stage: Count
    refits: Count
    rounds: Count
    running: Flag


def _screened(
    problem: Problem, leverage: Leverage, state: _State, fit: Candidate
) -> tuple[Bool[Array, " n"], Noise]:
    noise, kept = state.found.noise, jnp.where(state.found.kept, problem.weights, 0)
    residual = residuals(problem, fit.coef, fit.intercept)
    held_out = held_out_residuals(
        problem_of(replace(problem, weights=kept), noise, fit), residual, fit.freedom
    )
    prediction = Prediction(kept, residual, held_out, state.variance, jnp.sum(kept) - fit.freedom)
    return noise.screen(problem, leverage.far, prediction)


def search(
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

    def advance(state: _State) -> _State:
        (chosen, kept, outcome, noise), stage = state.found, state.stage
        own = replace(problem, weights=jnp.where(kept, problem.weights, 0))
        begins, refits = stage == _Stage.lasso.value, stage == _Stage.refit.value
        first = select(begins, null._replace(level=noise.null_level()), chosen)
        first = first._replace(family=jnp.where(refits, chosen.family, stage))
        start = outcome._replace(best=select(begins, nothing, outcome.best))
        path = follow(
            own, noise, settings, columns, Path.start(first, start, state.running), refits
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
        return _State(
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
        lambda state: state.running, advance, _State(found, unknown, none, none, none, valid)
    ).found
