"""The restart schedule of block descent: where each descent starts, and which end is kept.

A restart begins at a fixed point, such as the null model or a robust pilot, or goes on from an
earlier end. Some work on an easier problem, and only lead to the next. The lowest end that did not
collapse wins.
"""

import enum
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.arrays import CoefMask, Coefs, Count, Flag, Scalar
from ..backend.control_flow import select, when, while_loop
from ..linalg.arithmetic import epsilon, jitter
from ..linalg.quantiles import MAD_TO_SIGMA, median
from ..linalg.random import Seed
from ..linalg.sequences import running_median
from ..linalg.sorting import top_indices
from ..linalg.sums import dot
from ..losses import ScaleLoss
from ..penalties import Penalty, Structure
from ..problem.linear import CentredData, Problem
from ..prox.active_set import ActiveSet
from .block_iterate import BlockIterate, BlockProblem, objective_change, total_error
from .block_steps import BlockStart, Method, blank_point, block_descent
from .loop import Limits
from .multistart import PILOT_COUNT, GivenStart, trimmed_starts

_MOST_EXCHANGED = 32  # Of the variables, the weakest so many may go or adjust. The others are held.
_RHO_STEPS, _K_STEPS = 10, 2  # Back from a loosened structure. ρ may have ten decades to go.

_ROUGH_ERROR, _ROUGH_STEPS = 3e-3, 30  # For a restart that only leads to another.
_RESTART_STEPS = 1000  # One that crawls must leave the others their turn.


def exchanged(task: BlockProblem, here: BlockIterate) -> tuple[Coefs, Scalar]:
    """The coefficients and the level after the exchange that the majorizer finds least bad.

    Each pair is judged after a refit, by the update formulas of least squares (Miller 2002).
    """
    (at, metric, _, _), design, coef = here.slopes, task.design, here.active.coef
    if isinstance(here.active.pattern, ActiveSet):  # A distance, whose nearest point has the zeros.
        coef = here.active.pattern.coef
    mass, norm = design.share * at.safe_curvature, jnp.sqrt(metric.diagonal)
    size = (jnp.abs(coef) * norm / jnp.max(jnp.abs(coef) * norm)).astype(jnp.float32)
    index = top_indices(jnp.where(coef != 0, -size, -2), min(_MOST_EXCHANGED, coef.size))
    member = coef[index] != 0
    columns = design.X.columns(index) - metric.mean[None, index]
    columns = jnp.where(member[None], columns, 0) / norm[None, index]
    products = design.correlate(columns.T * mass[None]) / norm[None]
    unit = (index[:, None] == index[None]).astype(coef.dtype)
    gram = jnp.where(member, products[:, index], 0)
    gram += unit * (jitter(mass) + (~member[None]).astype(coef.dtype))
    inverse = jax.scipy.linalg.cho_solve((lax.linalg.cholesky(gram), True), unit)
    loadings, variances = dot(inverse, products), jnp.diagonal(inverse)[:, None]

    own = (coef * norm)[index, None]
    correlation = ((here.slopes.correlation + here.subgradient) / norm)[
        None
    ] + own * loadings / variances
    rest = 1 - jnp.sum(products * loadings, axis=0, keepdims=True) + loadings * loadings / variances
    rest = jnp.maximum(rest, epsilon(rest) ** 0.5)
    gain = jnp.where(
        member[:, None] & (coef == 0)[None],
        correlation * correlation / rest - own * own / variances,
        -jnp.inf,
    )
    entering = lax.argmax(jnp.max(gain, axis=0), 0, jnp.uint32)
    leaving = lax.argmax(gain[:, entering], 0, jnp.uint32)

    new, column = (correlation / rest)[leaving, entering], loadings[:, entering]
    others = (
        -new * column
        - inverse[leaving] * (own[leaving] - new * column[leaving]) / variances[leaving]
    )
    move = jnp.zeros_like(coef).at[index].add(jnp.where(member, others, 0))
    move = move.at[entering].add(new) / norm
    moved = (coef + move).at[index[leaving]].set(0)
    moved = jnp.where(jnp.isfinite(gain[leaving, entering]), moved, coef)
    return moved, here.level - jnp.sum(metric.mean * (moved - coef))


class Source(enum.IntEnum):
    """Where a restart starts. From `pilot` on, the numbers count the robust starts."""

    exchange = -3
    """The best end with one variable exchanged. The restart is repeated as long as it wins."""
    last = -2
    best = -1
    given = 0
    null = 1
    """The median of y and nothing else."""
    data = 2
    """With the identity design, y itself."""
    pilot = 3
    """A running median of y or, with a matrix, the first of the trimmed fits."""


class Restart(NamedTuple):
    """A descent. Its end is a candidate if it was on the problem itself."""

    source: int
    relaxed: bool = False
    width: float = 0.0
    """If it is positive, L2E's scale is held at this multiple of an estimate of the noise."""
    looseness: float = 0.0


def has_pilot(problem: Problem) -> bool:
    """Whether there can be leverage points, and the loss can let go of them."""
    loss = problem.loss
    return loss.has_units and not (loss.convex or problem.X.identity)


def has_exchanges(problem: Problem) -> bool:
    """Whether the number of variables is limited, and they can stand in for each other."""
    penalty = problem.penalty
    limited = isinstance(penalty, Structure) and penalty.selects and not penalty.convex
    return limited and not problem.X.identity


def restart_schedule(problem: Problem, alone: bool) -> list[Array]:
    """The fields of the restarts, each as an array. The first is from the caller's start.

    If that is known to be `alone`, the others are not even compiled.
    """
    restarts, penalty = [Restart(Source.given)], problem.penalty
    if problem.X.identity and isinstance(problem.loss, ScaleLoss):
        restarts += [Restart(Source.null, relaxed=True, width=1.0), Restart(Source.last)]
        restarts += [Restart(Source.data, width=2.0), Restart(Source.last), Restart(Source.pilot)]
    elif has_pilot(problem):
        restarts += [Restart(Source.null), *(Restart(Source.pilot + i) for i in range(PILOT_COUNT))]
    elif problem.loss.convex:
        restarts += [Restart(Source.null)]
    else:
        restarts += [Restart(Source.null, relaxed=True), Restart(Source.last)]
        if problem.X.identity and problem.loss.has_units:
            restarts += [Restart(Source.pilot)]
    if isinstance(penalty, Structure) and not penalty.convex:
        count = _RHO_STEPS if penalty.iterative else _K_STEPS
        restarts += [Restart(Source.best, looseness=1.0)]
        restarts += [
            Restart(Source.last, looseness=left / count) for left in reversed(range(count))
        ]
    if has_exchanges(problem):
        restarts += [Restart(Source.exchange)]
    restarts = restarts[:1] if alone else restarts
    dtypes = np.int32, bool, problem.y.dtype, problem.y.dtype
    columns = zip(zip(*restarts, strict=True), dtypes, strict=True)
    return [jnp.array(column, dtype) for column, dtype in columns]


class StartingPoints(NamedTuple):
    """By `Source`."""

    coef: Float[Array, "m p"]
    intercept: Float[Array, " m"]
    wanted: Bool[Array, " m"]


def _sparse(problem: Problem) -> CoefMask:
    """The columns that a pilot should choose among."""
    p, penalty = problem.width, problem.penalty
    if isinstance(penalty, Penalty):
        return penalty.column_slopes(jnp.zeros(p, problem.y.dtype)) > 0
    return jnp.full(p, problem.wants_sparse_pilot)


def gather_starts(
    problem: Problem, given_start: GivenStart, seed: Seed, live: Flag
) -> StartingPoints:
    """The caller's start, and the solver's own if it is `live`."""
    zeros, level = jnp.zeros_like(given_start.start.coef), problem.location()[0]
    identity = problem.X.identity
    null = zeros + level * float(identity and problem.penalty.ordered)
    data = jnp.where(problem.weights > 0, problem.response, level) if identity else zeros
    coefs = [given_start.start.coef, null, data]
    levels = [given_start.start.intercept, level * float(problem.intercept)]
    if identity:
        coefs.append(running_median(data, problem.weights))
    coef, wanted = jnp.stack(coefs), jnp.stack([given_start.given, *[live] * (len(coefs) - 1)])
    intercept = jnp.pad(jnp.array(levels), (0, len(coefs) - 2))
    if has_pilot(problem) and given_start.start.explicit is None:
        pilots, distinct = trimmed_starts(problem, _sparse(problem), seed, live)
        assert pilots.intercept is not None
        coef, intercept = (
            jnp.concatenate([coef, pilots.coef]),
            jnp.append(intercept, pilots.intercept),
        )
        wanted = jnp.append(wanted, distinct & live)
    return StartingPoints(coef, intercept, wanted)


class Restarts(NamedTuple):
    """The state between two restarts."""

    best: BlockIterate
    merit: Count
    """Of the best end. Between equal ones the objective decides."""
    last: BlockIterate
    restart: Count
    steps: Count


class RestartSetup(NamedTuple):
    """What the restarts share."""

    task: BlockProblem
    data: CentredData
    starts: StartingPoints
    given_scale: Scalar
    """That of the caller's start, or zero."""
    noise: Scalar
    searching: Flag
    """Whether the restarts after the first are wanted."""


def _merit(task: BlockProblem, end: BlockIterate, tol: Scalar) -> Count:
    """2 for a certificate, 1 without one, and 0 for a collapse.

    But if the collapse is on more rows than the coefficients account for, those rows do lie on a
    plane, and that is the finding.
    """
    certified = (total_error(task, end) <= tol).astype(jnp.int32)
    if not isinstance(loss := task.problem.loss, ScaleLoss):
        return 1 + certified
    weights, used = task.problem.weights, task.problem.penalty.degrees_of_freedom(end.active.coef)
    exact = jnp.sum(jnp.where(jnp.abs(end.residual) <= end.scale, weights, 0))
    rows = jnp.sum(weights)
    planar = exact - used - float(task.problem.intercept) > loss.collapse_share * rows
    return jnp.where(end.collapsed, 3 * planar.astype(jnp.int32), 1 + certified)


def _first_scale(task: BlockProblem, coef: Coefs, level: Scalar) -> Scalar:
    """The scale of a start's residuals or, if most are zero, of y, as in the paper."""
    if not isinstance(task.problem.loss, ScaleLoss):
        return task.spread
    size = MAD_TO_SIGMA * median(jnp.abs(task.residual(coef, level)), task.problem.weights)
    return jnp.where(size > 0, jnp.maximum(size, epsilon(size) ** 0.5 * task.spread), task.spread)


def _position(setting: RestartSetup, state: Restarts, source: Count) -> BlockStart:
    task, index, swaps = setting.task, jnp.maximum(source, 0), source == Source.exchange
    coef = jnp.nan_to_num(setting.starts.coef[index])
    level = setting.starts.intercept[index] - setting.data.intercept(coef)
    level *= float(task.problem.intercept)
    known = (source == Source.given) & (setting.given_scale > 0)
    scale = jnp.where(known, setting.given_scale, _first_scale(task, coef, level))
    earlier = select(
        source == Source.last, BlockStart(*state.last[:3]), BlockStart(*state.best[:3])
    )
    if has_exchanges(task.problem):
        coef, level = when(swaps, lambda: exchanged(task, state.best), (coef, level))
        scale = jnp.where(swaps, earlier.scale, scale)
    own = BlockStart(task.problem.penalty.projector().first_active_set(coef), level, scale)
    return select((source < 0) & ~swaps, earlier, own)


def run_restarts(setting: RestartSetup, method: Method, alone: bool, limits: Limits) -> Restarts:
    """The objective of the best end is NaN if no restart had a finite one."""
    true, problem = setting.task, setting.task.problem
    restarts, most = restart_schedule(problem, alone), limits.steps
    if method == "newton" and not problem.convex:
        most = jnp.where(setting.searching, _RESTART_STEPS, most)

    def next_restart(state: Restarts) -> Restarts:
        source, relaxed, width, looseness = (column[state.restart] for column in restarts)
        free = (width == 0) & (looseness == 0)
        task = true._replace(relaxed=relaxed, free_scale=free & true.free_scale)
        if isinstance(problem.penalty, Structure) and not problem.penalty.convex:
            loosened = problem.penalty.loosened(
                looseness, jnp.mean(state.best.slopes.metric.diagonal)
            )
            task = task._replace(problem=replace(problem, penalty=loosened))
        start, counts, left = (
            _position(setting, state, source),
            free & ~relaxed,
            limits.steps - state.steps,
        )
        start = start._replace(scale=jnp.where(width > 0, width * setting.noise, start.scale))
        live = jnp.where(
            source < 0, setting.searching, setting.starts.wanted[jnp.maximum(source, 0)]
        )
        live &= limits.live & ((left > 0) | (state.merit < 0))
        tol = jnp.where(counts, limits.tol, _ROUGH_ERROR)
        own = Limits(tol, jnp.minimum(left, jnp.where(counts, most, _ROUGH_STEPS)), live)
        progress = block_descent(task, method, start, own)
        end, merit = progress.here, _merit(true, progress.here, limits.tol)
        lower = objective_change(true, state.best, end) < -end.noise
        wins = (merit > state.merit) | ((merit == state.merit) & lower)
        wins &= live & counts & jnp.isfinite(end.objective + end.error)
        best, merit = select(wins, (end, merit), (state.best, state.merit))
        again = wins & (source == Source.exchange)
        steps = state.steps + jnp.maximum(progress.steps, again.astype(jnp.int32))
        return Restarts(best, merit, end, jnp.where(again, state.restart, state.restart + 1), steps)

    active = problem.penalty.projector().first_active_set(setting.starts.coef[Source.null])
    blank, zero = blank_point(true, BlockStart(active, 0 * true.spread, true.spread)), jnp.int32(0)
    blank = blank._replace(objective=blank.objective + jnp.nan)
    start = Restarts(blank, zero - 1, blank, zero, zero)
    return while_loop(lambda state: state.restart < len(restarts[0]), next_restart, start)
