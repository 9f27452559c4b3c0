"""The rounds of the default fit.

1. Choose a penalty and its λ on the rows that are central in X.
2. Keep the rows that agree with that fit, wherever they lie, and refit until they settle.
3. Choose and refit in the same way again, now on those rows.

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
from .sparse import Trail, follow

_ROUNDS = 2
_MOST_REFITS = 3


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


class _State(NamedTuple):
    found: Found
    variance: Uncertainty
    stage: Count
    refits: Count
    rounds: Count
    running: Flag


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
    null = Candidate(
        none, zero + jnp.finfo(zero.dtype).max ** 0.25, nothing.coef, zero, zero, zero, zero
    )

    def advance(state: _State) -> _State:
        (chosen, kept, outcome, model), stage = state.found, state.stage
        own = replace(problem, weights=jnp.where(kept, problem.weights, 0))
        refits = stage == _Stage.refit.value
        first = null._replace(family=stage, level=model.null_level())
        start = outcome._replace(best=select(refits, outcome.best, nothing))
        trail = Trail(select(refits, chosen, first), start, chosen, zero, none, state.running)
        _, outcome, best, record, _, _ = follow(own, model, settings, columns, trail, ~refits)
        sound = state.running & (outcome.status != Status.invalid_input.value)

        # After the lasso its best fit is held, after SCAD the winner, and after a refit that.
        following, variance = when(
            sound & (stage == _Stage.scad.value),
            lambda: choose(own, model, chosen, best, columns),
            (best._replace(error=record), state.variance),
        )

        def judged() -> tuple[Bool[Array, " n"], Noise]:
            residual = residuals(problem, best.coef, best.intercept)
            held_out = held_out_residuals(problem_of(own, model, chosen), residual, best.freedom)
            fit = Prediction(
                own.weights, residual, held_out, state.variance, jnp.sum(own.weights) - best.freedom
            )
            return model.screen(problem, leverage.far, fit)

        rows, model = when(sound & refits, judged, (kept, model))
        level = model.refit_level(following.level)
        changed = jnp.any((rows != kept) & (problem.weights > 0)) | (level != chosen.level)
        again = refits & changed & (state.refits + 1 < _MOST_REFITS)
        rounds = state.rounds + (refits & ~again).astype(jnp.int32)
        running = sound & (rounds < _ROUNDS)
        rows, level = select(running, (rows, level), (kept, following.level))
        return _State(
            found=Found(following._replace(level=level), rows, outcome, model),
            variance=variance,
            stage=jnp.where(again, stage, (stage + 1) % len(_Stage)),
            refits=jnp.where(again, state.refits + 1, 0),
            rounds=rounds,
            running=running,
        )

    status = jnp.where(valid, none, Status.invalid_input.value)
    outcome = Outcome(blank_iterate(problem, jnp.nan), status, none)
    found = Found(null, noise.first_rows(problem, leverage), outcome, noise)
    start = _State(found, Uncertainty(nothing.residual, nothing.residual), none, none, none, valid)
    return while_loop(lambda state: state.running, advance, start).found
