"""The unpenalized fit on the chosen columns, with one intercept for each of a few groups."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...linalg.devices import replicated, while_loop
from ...linalg.products import dot
from ...linalg.types import CoefMask, Coefs, Count, Flag, RowIndex
from ...penalties import L1
from ...posing import pick_solver
from ...problem import Outcome, Problem, Start
from ...solution import Solution, Status
from ...solve import summarize
from ...solvers import Limits, minimize
from ...solvers.loop import blank_iterate
from .criterion import nearest_centre

_MOST_PASSES = 50  # Each lowers the loss, and as a rule the first or second moves no row.


class _Pass(NamedTuple):
    outcome: Outcome
    labels: RowIndex
    """Those that `outcome` was fitted to."""
    following: RowIndex
    number: Count
    running: Flag


def _with_dummies(
    problem: Problem, support: CoefMask, labels: RowIndex, kept: Bool[Array, " k"]
) -> Problem:
    """The first group is the intercept. Columns that are not in the model are zero."""
    dummies = labels[:, None] == lax.iota(jnp.uint32, kept.size)[1:][None]
    selected = problem.X * support[None].astype(problem.X.dtype)
    X = jnp.concatenate([selected, dummies.astype(selected.dtype)], axis=1)
    one, absent = jnp.ones((), X.dtype), ~jnp.concatenate([support, kept[1:]])
    penalty = L1(one, l1_ratio=one, factor=absent.astype(X.dtype))
    rest = problem.copy_share, problem.known_location
    return Problem(X, problem.y, problem.weights, problem.loss, penalty, True, *rest)


def _centres(coef: Coefs, intercept: Array, p: int) -> Float[Array, " k"]:
    return intercept + jnp.concatenate([jnp.zeros_like(coef[:1]), coef[p:]])


def refitted(
    problem: Problem, coef: Coefs, centres: Float[Array, " k"], limits: Limits
) -> tuple[Solution, Float[Array, " n"]]:
    """The solution and each row's intercept. Rows change groups until each is in the nearest.

    Infinite centres stand for no group. Derivatives hold the labels fixed.
    """
    fixed, p, kept = lax.stop_gradient(problem), problem.width, jnp.isfinite(centres)
    support = (coef != 0) | (fixed.separable.thresholds(jnp.zeros_like(coef)) == 0)

    def labelled(coef: Coefs, centres: Float[Array, " k"]) -> RowIndex:
        remainder = fixed.y - replicated(dot(fixed.X, coef))
        return nearest_centre(remainder, jnp.where(kept, centres, jnp.inf))

    def refit(state: _Pass) -> _Pass:
        own, last = _with_dummies(fixed, support, state.following, kept), state.outcome.best
        start = Start(last.coef, jnp.zeros_like(own.y), last.offset)
        solver = pick_solver(None, own.X, own.loss, own.penalty)
        steps = jnp.int32(solver.default_max_steps)
        best, status, steps = minimize(solver, own, start, Limits(limits.tol, steps, state.running))
        labels = labelled(best.coef[:p], _centres(best.coef, best.offset, p))
        moved = jnp.any((labels != state.following) & (own.weights > 0))
        running = moved & (status == Status.converged.value) & (state.number + 1 < _MOST_PASSES)
        outcome = Outcome(best, status, state.outcome.steps + steps)
        return _Pass(outcome, state.following, labels, state.number + 1, running)

    labels = labelled(coef, centres)
    first = blank_iterate(_with_dummies(fixed, support, labels, kept), jnp.nan)._replace(
        coef=jnp.concatenate([coef, jnp.where(kept, centres - centres[0], 0)[1:]]),
        offset=centres[0],
    )
    outcome = Outcome(first, jnp.int32(Status.invalid_input), jnp.int32(0))
    start = _Pass(outcome, labels, labels, jnp.int32(0), limits.live)
    end = while_loop(lambda state: state.running, refit, start)
    solution = summarize(_with_dummies(problem, support, end.labels, kept), end.outcome)
    mu = _centres(solution.coef, solution.intercept, p)[end.labels]
    return replace(solution, coef=solution.coef[:p]), mu
