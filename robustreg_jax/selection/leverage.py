"""A second search with the trimmed loss, without the rows that lie far out in X.

A tight cluster of leverage points is cheap to fit, and fitting it frees the trimming to drop good
rows. So it can be in the optimum, where no better solver would get rid of it.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp

from ..linalg.columns import fused_sums
from ..linalg.devices import while_loop
from ..linalg.lanes import select
from ..linalg.sorting import centre_and_spread
from ..linalg.types import Count, Flag, Scalar
from ..losses import Trimmed
from ..posing import Settings
from ..problem import Problem
from ..solvers.concentration import trimmed
from .criteria import LEAST_SCALE, information
from .reweighting import residuals
from .search import Candidates, Choice, no_choice, search, with_choice

_FAR = 5.0  # In scaled median absolute deviations of the rows' distances from the centre.


def _without_far_rows(problem: Problem) -> Problem:
    """It keeps as many rows as before, so no more are left out than may be trimmed."""
    loss, weights = trimmed(problem), problem.weights
    distance = jnp.sqrt(fused_sums(problem.X * problem.X, 1))
    middle, spread = centre_and_spread(distance, weights)
    far = (distance > middle + _FAR * spread) & (loss.kept(distance, weights) == 0)
    near = jnp.where(far, 0, weights)
    keep = jnp.minimum((loss.count(weights) + 0.5) / jnp.sum(near), 1)
    return replace(problem, loss=Trimmed(keep), weights=near)


def _judge(problem: Problem, near: Problem, choice: Choice, price: Scalar) -> Scalar:
    """The criterion on the near rows, plus one unit of log-likelihood for each far row left out.

    That is enough for good leverage points to be fitted, and too little to bend the fit to others.
    """
    best, n = choice.outcome.best, jnp.sum(near.weights)
    own = with_choice(problem, choice.lam, choice.unit)
    residual = residuals(own, best.coef, best.offset)
    scale = jnp.maximum(trimmed(near).scale(residual, near.weights), LEAST_SCALE / choice.unit)
    fit = choice.unit * trimmed(near).dispersion(residual, best.score, near.weights, scale)
    missed = jnp.where(choice.weights > 0, 0, problem.weights - near.weights)
    return information(fit, jnp.sum(best.coef != 0, dtype=n.dtype), n, price) + missed.sum() / n


class _State(NamedTuple):
    best: Choice
    value: Scalar
    searches: Count


def guarded_search(
    problem: Problem, candidates: Candidates, settings: Settings, valid: Flag
) -> Choice:
    """The better end of the reweighted searches with and, if there are any, without far rows."""
    near = _without_far_rows(problem)
    wanted = 1 + (valid & jnp.any(near.weights != problem.weights)).astype(jnp.int32)

    def next_search(state: _State) -> _State:
        first, live = state.searches == 0, valid & (state.searches < wanted)
        new = search(select(first, problem, near), candidates, settings, live, reweights=True)
        value = _judge(problem, near, new, candidates.price)
        best, value = select(first | (value < state.value), (new, value), state[:2])
        before, now = state.best.outcome, new.outcome
        outcome = best.outcome._replace(steps=before.steps + now.steps)
        return _State(best._replace(outcome=outcome), value, state.searches + 1)

    start = _State(no_choice(problem), candidates.price, jnp.int32(0))
    return while_loop(lambda state: state.searches < wanted, next_search, start).best
