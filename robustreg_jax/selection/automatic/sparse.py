"""Follow the lasso or SCAD down a grid of λ, and keep the best fit on the way."""

from typing import NamedTuple

import jax.numpy as jnp

from ...linalg.columns import Whole
from ...linalg.devices import while_loop
from ...linalg.lanes import select, when
from ...linalg.products import epsilon
from ...linalg.types import Count, Flag, Scalar
from ...posing import Settings
from ...problem import Outcome, Problem, Start
from ...solution import Status
from ...solvers import Limits, minimize
from ..criteria import price, variables_cost
from .candidate import Candidate, Family, problem_of
from .noise import Noise, held_out_residuals

_LASSO_STEP, _SCAD_STEP = 0.75, 0.4  # In octaves. SCAD has to hit the λ that parts off the noise.
_ROUGH = 1e-3  # The tolerance of a candidate. Its held-out error then has twice as many digits.
_FLOOR = 0.05  # Of the gradient that noise gives a column. The ridge fits cover what lies below.
_HOPELESS = 12.0  # In log-likelihood, behind the best fit and with more variables than that.
_TIE = 1e-2  # In log-likelihood. A smaller gain does not earn a weaker penalty.
_SLACK = 0.5  # In log-likelihood.
_MOST_SOLVES = 100


class Trail(NamedTuple):
    """Where a sequence of solves has got to."""

    last: Candidate
    outcome: Outcome
    """That of the last solve, with the steps of all and the worst way in which one was stopped."""
    best: Candidate
    record: Scalar
    """The best one's error with the price of its variables."""
    solves: Count
    running: Flag


def _price(candidate: Candidate, n: Scalar, columns: Scalar) -> Scalar:
    """For choosing the variables, which held-out residuals on a fixed support do not show.

    SCAD leaves a chosen variable unshrunken, and pays up to the HBIC. The lasso's degrees of
    freedom count its search, but jump about along the path, and so pay one standard deviation.
    """
    k = candidate.freedom
    hbic = variables_cost(k, n, jnp.maximum(price("hbic", n, columns) - 1 / n, 0))
    return jnp.where(candidate.family == Family.scad.value, hbic, jnp.sqrt(k) / n)


def follow(
    problem: Problem,
    noise: Noise,
    settings: Settings,
    columns: Scalar,
    first: Trail,
    descends: Flag,
) -> Trail:
    """Solve for `first.last`, and if it `descends` go on to smaller λ, each from the fit before.

    The grid is fixed, so that small changes in the data leave the chosen λ as it is.
    """
    n, p = jnp.sum(problem.weights), problem.width
    tol = jnp.where(descends, jnp.maximum(settings.tol, _ROUGH), settings.tol)
    octaves = jnp.where(first.last.family == Family.scad.value, _SCAD_STEP, _LASSO_STEP)
    octaves = octaves.astype(n.dtype)

    def below_entry(outcome: Outcome) -> Scalar:
        """The first λ of the grid at which a variable enters the null model."""
        design = Whole(problem.X, jnp.zeros(p, n.dtype), problem.share)
        largest = jnp.max(jnp.abs(design.correlate(problem.share * outcome.best.score)))
        return jnp.exp2(
            octaves * jnp.floor(jnp.log2(jnp.maximum(largest, epsilon(n) ** 2)) / octaves)
        )

    def solve_next(trail: Trail) -> Trail:
        own, before = problem_of(problem, noise, trail.last), trail.outcome
        start = Start(trail.last.coef, before.best.score, trail.last.intercept)
        limits = Limits(tol, settings.max_steps, trail.running)
        outcome = minimize(settings.solver, own, start, limits)
        coef, k = outcome.best.coef, jnp.sum(outcome.best.coef != 0, dtype=n.dtype)
        freedom = jnp.where(trail.last.family == Family.ridge.value, trail.last.freedom, k)
        held_out = held_out_residuals(own, outcome.best.residual, freedom)
        error, level, exact = noise.appraise(own, held_out)
        new = Candidate(
            trail.last.family,
            trail.last.lam,
            coef,
            outcome.best.offset,
            freedom,
            error,
            trail.last.level,
        )

        lam = new.lam * jnp.exp2(-octaves)
        lam = jnp.minimum(lam, when(descends & (k == 0), lambda: below_entry(outcome), lam))
        new = new._replace(lam=jnp.where(descends, lam * jnp.exp2(octaves), new.lam))

        value, crowded = error + _price(new, n, columns), (2 * k > n) & (k > 1)
        # With the same variables, a loss that has caught up with the noise may cost a little.
        sharper = (k == trail.best.freedom) & (new.level < trail.best.level)
        gain = jnp.where(sharper, -_SLACK, _TIE) / n
        better = (trail.solves == 0) | (~crowded & (value < trail.record - gain))
        best, record = select(better, (new, value), (trail.best, trail.record))
        hopeless = (value > record + _HOPELESS / n) & (k > 2 * best.freedom + 2)
        finished = hopeless | crowded | (lam < _FLOOR * noise.unit(level) / jnp.sqrt(n))
        finished |= exact | ~(error < jnp.inf)

        stopped = (before.status == Status.max_steps.value) | (
            before.status == Status.invalid_input.value
        )
        status = jnp.where(
            stopped & (outcome.status < before.status), before.status, outcome.status
        )
        return Trail(
            last=new._replace(lam=lam, level=level),
            outcome=Outcome(outcome.best, status, before.steps + outcome.steps),
            best=best,
            record=record,
            solves=trail.solves + 1,
            running=descends & ~finished & (trail.solves + 1 < _MOST_SOLVES),
        )

    return while_loop(lambda trail: trail.running, solve_next, first)
