"""The search behind `fit` with the rank or the trimmed loss: a sweep of λ judged by HBIC or BIC.

The trimmed loss gets a second sweep, without the rows that lie far out in X. A tight cluster of
leverage points is cheap to fit, and fitting it frees the trimming to drop good rows. So it can be
in the optimum, where no better solver would get rid of it.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..backend.arrays import Count, Flag, Rows, Scalar
from ..backend.control_flow import select, while_loop
from ..call import Settings
from ..linalg.quantiles import centre_and_spread
from ..losses import SubsetLoss, Trimmed
from ..problem.linear import Outcome, Problem, Start, Status
from ..selection.criteria import LEAST_SCALE, information, mean_price, residual_scale
from ..solvers import minimize
from ..solvers.loop import Limits, blank_iterate
from .diagnosis import residuals
from .reweighting import reweight

SWEEP = tuple(2 ** (3 - i / 3) for i in range(19))
"""The candidates for λ, in units of the pivotal one: from 8 down to 1/8."""
_ENTRY = SWEEP.index(2)  # Larger ones are tried only if the best model is still too large.
_FAR = 2.0**20  # Multiplying λ by this and dividing the factors by it turns SCAD or MCP into L1.
_HOPELESS = 20  # In variables: how far a model may trail the best, in its price or in its size.
_RUNAWAY = 100  # A solve is dropped at this many variables over twice the best model's.
_EDGE = (
    1e-3  # A smaller gain, as a part of one variable's price, is a tie that rounding would decide.
)

_FAR_ROW = 5.0  # In scaled median absolute deviations of the rows' distances from the centre.


class Candidates(NamedTuple):
    """What to try, and what a variable costs."""

    pivotal: Scalar
    lams: Float[Array, " m"]
    """Descending."""
    price: Scalar
    columns: Scalar
    """How many there are to choose from."""


class Choice(NamedTuple):
    """A solve of the problem with y divided by `unit`, at `lam`."""

    outcome: Outcome
    lam: Scalar
    unit: Scalar
    weights: Rows
    """The problem's, less the outliers if the solve was reweighted."""


class _SweepState(NamedTuple):
    best: Choice
    best_scale: Scalar
    last: Choice
    last_scale: Scalar
    position: Count
    """In the candidates; the lasso comes just before the entry."""
    descending: Flag
    steps: Count
    cut_short: Flag
    """Some solve reached the step limit."""
    running: Flag


def with_choice(problem: Problem, lam: Scalar, unit: Scalar) -> Problem:
    """The problem with y in that unit and the penalty at that λ."""
    y, location = jax.tree.map(lambda own: own / unit, (problem.y, problem.known_location))
    penalty = problem.penalty.in_units(1 / unit).replaced(lam=lam)
    return replace(problem, y=y, known_location=location, penalty=penalty)


def no_choice(problem: Problem) -> Choice:
    """No variables, for a loop to start from."""
    one, zero = jnp.ones((), problem.y.dtype), jnp.int32(0)
    return Choice(Outcome(blank_iterate(problem, 0), zero, zero), one, one, problem.weights)


def _residual_scale(problem: Problem, choice: Choice) -> Scalar:
    best = choice.outcome.best
    scale = residual_scale(best.residual, problem, problem.penalty.degrees_of_freedom(best.coef))
    return jnp.maximum(scale * choice.unit, LEAST_SCALE)


def _criterion(
    problem: Problem, choice: Choice, scale: Scalar, price: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """The criterion, the number of variables, and the sum of the penalty's slopes at them.

    Residuals are capped, or one outlier would flatten the criterion.
    """
    best = choice.outcome.best
    loss, unit = problem.residual_loss, choice.unit
    dispersion = unit * loss.dispersion(best.residual, best.score, problem.weights, scale / unit)
    variables = jnp.sum(best.coef != 0, dtype=scale.dtype)
    slopes = with_choice(problem, choice.lam, choice.unit).separable.column_slopes(best.coef)
    bias = jnp.sum(jnp.where(best.coef != 0, slopes, 0))
    n = problem.observations
    value = information(dispersion, variables, n, mean_price(problem, best.coef, n, price))
    return value, variables, bias


def criterion_search(
    problem: Problem,
    candidates: Candidates,
    settings: Settings,
    valid: Flag,
    reweights: bool = False,
) -> Choice:
    """The best of the candidates, for standardized data.

    The knots of SCAD and MCP are in the units of y, and belong at the scale of the noise. So each
    candidate has y divided by the residual scale of the fit before it, and starts from that fit.
    The first is the lasso at the pivotal λ. The sweep goes down until the model is clearly too
    large and then back up, which prunes the variables that got in while the scale was still
    inflated. All solves share one loop, to be compiled once. One that converged beats any other,
    and one that reached the step limit sets the status. If it `reweights`, each trimmed fit is
    judged after that step.
    """
    p, (pivotal, lams, price, columns) = problem.width, candidates
    total, entry = problem.observations, min(_ENTRY, lams.size - 1)

    def solve_next(sweep: _SweepState) -> Choice:
        last, unit, lasso = (
            sweep.last,
            sweep.last_scale,
            sweep.descending & (sweep.position < entry),
        )
        far = jnp.where(lasso, _FAR, jnp.ones_like(unit))
        lam = jnp.where(lasso, pivotal, lams[jnp.maximum(sweep.position, 0)])
        own = with_choice(problem, lam * far, unit)
        own = eqx.tree_at(lambda p: p.penalty.factor, own, own.separable.factor / far)
        start = Start(last.outcome.best.coef * (last.unit / unit), last.outcome.best.score)
        start = start._replace(tentative=settings.solver.searches or None)
        support = 2 * jnp.sum(sweep.best.outcome.best.coef != 0, dtype=jnp.int32) + _RUNAWAY
        support = jnp.where(sweep.descending & (sweep.position <= entry), p, support)
        limits = Limits(settings.tol, settings.max_steps, valid & sweep.running, support)
        outcome, weights = minimize(settings.solver, own, start, limits), problem.weights
        if reweights:
            outcome, weights = reweight(own, outcome, limits)
        return Choice(outcome, lam, unit, weights)

    def try_next(sweep: _SweepState) -> _SweepState:
        new, position = solve_next(sweep), sweep.position
        scale = _residual_scale(problem, new)
        both = jax.tree.map(lambda *pair: jnp.stack(pair), new, sweep.best)
        (value, record), (size, best_size), (bias, best_bias) = lax.map(
            lambda choice: _criterion(problem, choice, jnp.minimum(scale, sweep.best_scale), price),
            both,
        )
        sound, best_sound = both.outcome.status == Status.converged.value
        # The criterion chooses the variables. Between fits of the same ones, the less biased wins.
        same = jnp.all(jnp.equal(*(both.outcome.best.coef != 0)))
        better = jnp.where(same, bias < best_bias, value < record - _EDGE * price)
        better = jnp.where(sound == best_sound, better, sound)
        better |= sweep.descending & (position <= entry)
        trails = value > record + _HOPELESS * price
        bloated = ~better & (size > 1.5 * best_size + _HOPELESS)
        too_large = bloated | (trails & (size > best_size)) | (2 * size > total)
        complete = (size >= columns) & (bias == 0)  # No smaller λ can change such a fit.
        descending = sweep.descending & (
            (position < entry) | (~too_large & ~complete & (position + 1 < lams.size))
        )
        crowded = 2 * jnp.where(better, size, best_size) > total
        at_top = (position == 0) | ((position <= entry) & ~crowded)
        finished = ~descending & (at_top | (trails & (size < best_size) & ~crowded))
        return _SweepState(
            best=select(better, new, sweep.best),
            best_scale=jnp.where(better, scale, sweep.best_scale),
            last=new,
            last_scale=scale,
            position=jnp.where(descending, position + 1, position - 1),
            descending=descending,
            steps=sweep.steps + new.outcome.steps,
            cut_short=sweep.cut_short | (new.outcome.status == Status.max_steps.value),
            running=~finished & (new.outcome.status != Status.invalid_input.value),
        )

    nothing, zero, yes = no_choice(problem), jnp.int32(0), jnp.bool_(True)
    one = nothing.unit
    start = _SweepState(nothing, one, nothing, one, jnp.int32(entry - 1), yes, zero, ~yes, yes)
    end = while_loop(lambda sweep: sweep.running, try_next, start)
    best, status, _ = end.best.outcome
    status = jnp.where(end.cut_short, Status.max_steps.value, status)
    return end.best._replace(outcome=Outcome(best, status, end.steps))


def _without_far_rows(problem: Problem) -> Problem:
    """It keeps as many rows as before, so no more are left out than may be trimmed."""
    loss, weights = problem.loss_as(SubsetLoss), problem.weights
    distance = jnp.sqrt(jnp.maximum(problem.X.row_sums(jnp.square), 0))
    middle, spread = centre_and_spread(distance, weights)
    far = (distance > middle + _FAR_ROW * spread) & (loss.kept(distance, weights) == 0)
    near = jnp.where(far, 0, weights)
    keep = jnp.minimum((loss.count(weights) + 0.5) / jnp.sum(near), 1)
    return replace(problem, loss=Trimmed(keep), weights=near)


def _near_criterion(problem: Problem, near: Problem, choice: Choice, price: Scalar) -> Scalar:
    """The criterion on the near rows, plus one unit of log-likelihood for each far row left out.

    That is enough for good leverage points to be fitted, and too little to bend the fit to others.
    """
    best, n = choice.outcome.best, near.observations
    own = with_choice(problem, choice.lam, choice.unit)
    residual = residuals(own, best.coef, best.intercept)
    loss = near.residual_loss
    scale = jnp.maximum(loss.scale(residual, near.weights), LEAST_SCALE / choice.unit)
    fit = choice.unit * loss.dispersion(residual, best.score, near.weights, scale)
    missed = jnp.where(choice.weights > 0, 0, problem.weights - near.weights)
    each = mean_price(problem, best.coef, n, price)
    value = information(fit, jnp.sum(best.coef != 0, dtype=n.dtype), n, each)
    return value + jnp.sum(missed) / jnp.sum(near.weights)


class _Searches(NamedTuple):
    best: Choice
    value: Scalar
    searches: Count


def guarded_search(
    problem: Problem, candidates: Candidates, settings: Settings, valid: Flag
) -> Choice:
    """The better end of the reweighted searches with and, if there are any, without far rows."""
    near = _without_far_rows(problem)
    wanted = 1 + (valid & jnp.any(near.weights != problem.weights)).astype(jnp.int32)

    def next_search(state: _Searches) -> _Searches:
        first, live = state.searches == 0, valid & (state.searches < wanted)
        new = criterion_search(
            select(first, problem, near), candidates, settings, live, reweights=True
        )
        value = _near_criterion(problem, near, new, candidates.price)
        best, value = select(first | (value < state.value), (new, value), state[:2])
        before, now = state.best.outcome, new.outcome
        outcome = best.outcome._replace(steps=before.steps + now.steps)
        return _Searches(best._replace(outcome=outcome), value, state.searches + 1)

    start = _Searches(no_choice(problem), candidates.price, jnp.int32(0))
    return while_loop(lambda state: state.searches < wanted, next_search, start).best
