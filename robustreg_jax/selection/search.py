"""The search behind `fit`: the pivotal rank lasso, then a sweep of λ judged by HBIC."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..linalg.lanes import select
from ..linalg.products import epsilon
from ..linalg.sorting import centre_and_spread
from ..linalg.types import Count, Flag, Scalar
from ..problem import Iterate, Outcome, Problem, Start
from ..solution import Status
from ..solve import Settings
from ..solvers import Limits, minimize
from .criteria import hbic, hbic_price

SWEEP = tuple(2 ** (1 - i / 3) for i in range(16))
"""The candidates for λ, in units of the pivotal one: from 2 down to 1/16."""
_FAR = 2.0**20  # Multiplying λ by this and dividing the factors by it turns SCAD or MCP into L1.
_HOPELESS = 6  # The sweep ends once a larger model trails by the price of this many variables.
_EDGE = (
    1e-3  # A smaller gain, as a part of one variable's price, is a tie that rounding would decide.
)
_LEAST_UNIT = 1e-3  # Of the spread of y. An exact fit has no residual scale.


class Choice(NamedTuple):
    """A solve of the problem with y divided by `unit`, at `lam`."""

    outcome: Outcome
    lam: Scalar
    unit: Scalar


class _Sweep(NamedTuple):
    best: Choice
    unit: Scalar
    """The residual scale of `best`."""
    position: Count
    """In the candidates; −1 for the lasso."""
    steps: Count
    running: Flag


def with_choice(problem: Problem, lam: Scalar, unit: Scalar) -> Problem:
    """The problem with y in that unit and the penalty at that λ."""
    return eqx.tree_at(lambda p: (p.y, p.penalty.lam), problem, (problem.y / unit, lam))


def _residual_scale(problem: Problem, choice: Choice) -> Scalar:
    best = choice.outcome.best
    n, variables = jnp.sum(problem.weights), jnp.sum(best.coef != 0, dtype=best.coef.dtype)
    spread = centre_and_spread(best.residual, problem.weights)[1] * choice.unit
    return jnp.maximum(spread * jnp.sqrt(n / jnp.maximum(n - variables, 1)), _LEAST_UNIT)


def _criterion(problem: Problem, choice: Choice, scale: Scalar) -> tuple[Scalar, Scalar]:
    """HBIC and the number of variables. Residuals are capped, or one outlier would flatten it."""
    best: Iterate = choice.outcome.best
    fit = problem.loss.fit(best.residual, best.score, problem.weights, scale / choice.unit)
    loss = jnp.maximum(fit.capped_value * choice.unit, epsilon(scale) ** 0.5)
    variables = jnp.sum(best.coef != 0, dtype=scale.dtype)
    return hbic(loss, variables, jnp.sum(problem.weights), best.coef.size), variables


def search(
    problem: Problem, pivotal: Scalar, lams: Float[Array, " m"], settings: Settings, valid: Flag
) -> Choice:
    """The best of the descending `lams`, for standardized data.

    The knots of SCAD and MCP are in the units of y, and belong at the scale of the noise. So each
    candidate has y divided by the residual scale of the best fit so far, and starts from that fit.
    The first such fit is the lasso at the `pivotal` λ. All share one loop, to be compiled once.
    A converged candidate always beats one that is not.
    """
    (n, p), dtype = problem.X.shape, problem.y.dtype
    price = hbic_price(jnp.sum(problem.weights), p)

    def try_next(sweep: _Sweep) -> _Sweep:
        old, unit, lasso = sweep.best, sweep.unit, sweep.position < 0
        far = jnp.where(lasso, _FAR, jnp.ones_like(unit))
        lam = jnp.where(lasso, pivotal, lams[jnp.maximum(sweep.position, 0)])
        posed = with_choice(problem, lam * far, unit)
        posed = eqx.tree_at(lambda p: p.penalty.factor, posed, posed.penalty.factor / far)
        start = Start(old.outcome.best.coef * (old.unit / unit), old.outcome.best.score)
        limits = Limits(settings.tol, settings.max_steps, valid & sweep.running)
        new = Choice(minimize(settings.solver, posed, start, limits), lam, unit)

        new_unit = _residual_scale(problem, new)
        both = jax.tree.map(lambda *pair: jnp.stack(pair), new, old)
        (value, old_value), (size, old_size) = lax.map(
            lambda choice: _criterion(problem, choice, jnp.minimum(unit, new_unit)), both
        )
        sound, old_sound = both.outcome.status == Status.converged.value
        better = jnp.where(sound == old_sound, value < old_value - _EDGE * price, sound)
        better |= sweep.position <= 0
        hopeless = ~better & (size > old_size) & (value > old_value + _HOPELESS * price)
        usable = new.outcome.status != Status.invalid_input.value
        return _Sweep(
            best=select(better, new, old),
            unit=jnp.where(better, new_unit, unit),
            position=sweep.position + 1,
            steps=sweep.steps + new.outcome.steps,
            running=usable & ~hopeless & (sweep.position + 1 < lams.size),
        )

    one, rows, zero = jnp.ones((), dtype), jnp.zeros(n, dtype), jnp.int32(0)
    nothing = Outcome(Iterate(jnp.zeros(p, dtype), one, rows, rows, one, one), zero, zero)
    start = _Sweep(Choice(nothing, one, one), one, jnp.int32(-1), zero, jnp.bool_(True))
    end = lax.while_loop(lambda sweep: sweep.running, try_next, start)
    return end.best._replace(outcome=end.best.outcome._replace(steps=end.steps))
