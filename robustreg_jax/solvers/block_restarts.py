"""The restart schedule of block descent: where each descent starts, and which end is kept.

A restart begins at a known point, such as the null model or a robust pilot, or goes on from an
earlier end. Some work on an easier problem, and only lead to the next. Of the other ends the one
with the best grade wins, and between equal grades the one with the lowest objective.
"""

import enum
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.arrays import Coefs, Count, Flag, Scalar
from ..backend.control_flow import select, when, while_loop
from ..linalg.arithmetic import epsilon, jitter
from ..linalg.quantiles import MAD_TO_SIGMA, median
from ..linalg.random import Seed
from ..linalg.sequences import running_median
from ..linalg.sorting import top_indices
from ..linalg.sums import dot
from ..losses import ScaleLoss
from ..penalties import Penalty, Structure
from ..problem.linear import CentredData, Problem, Standing
from ..prox.active_set import ActiveSet
from .block_iterate import (
    BlockIterate,
    BlockProblem,
    BlockStart,
    blank_point,
    objective_change,
    total_error,
)
from .block_steps import BlockSteps
from .loop import Limits
from .multistart import PILOT_COUNT, GivenStart, trimmed_starts


class StartKind(enum.IntEnum):
    """Where a restart starts. From `pilot` on, the numbers count the robust starts."""

    exchange = -3
    """The best end with one variable exchanged. The restart is repeated as long as it wins."""
    last = -2
    best = -1
    given = 0
    null = 1
    """The median of y and nothing else."""
    data = 2
    """With the identity design, the start is y itself."""
    pilot = 3
    """A running median of y or, with a matrix, the first of the trimmed fits."""


class Restart(NamedTuple):
    """A descent. Its end is a candidate if it was on the problem itself."""

    source: int
    relaxed: bool = False
    held_scale: float = 0.0
    """If it is positive, L2E's scale is held at this multiple of an estimate of the noise."""
    looseness: float = 0.0


def _has_pilot(problem: Problem) -> bool:
    """Whether X can have leverage points, and the loss can let go of them."""
    return problem.loss.has_units and not problem.loss.convex and not problem.X.identity


def _has_exchanges(problem: Problem) -> bool:
    """Whether the number of variables is limited, and they can stand in for each other."""
    penalty = problem.penalty
    limited = isinstance(penalty, Structure) and penalty.selects and not penalty.convex
    return limited and not problem.X.identity


class StartingPoints(NamedTuple):
    """The known points that restarts begin at, in the order of `StartKind`."""

    coef: Float[Array, "m p"]
    intercept: Float[Array, " m"]
    wanted: Bool[Array, " m"]


def gather_starts(problem: Problem, setup: GivenStart, seed: Seed, live: Flag) -> StartingPoints:
    """List the caller's start and the solver's, which are wanted only if they are `live`."""
    given, identity, penalty = setup.start, problem.X.identity, problem.penalty
    zeros, centre = jnp.zeros_like(given.coef), problem.location()[0]
    data = jnp.where(problem.weights > 0, problem.response, centre) if identity else zeros
    coefs = [given.coef, zeros + centre * float(identity and penalty.ordered), data]
    if identity:
        coefs.append(running_median(data, problem.weights))
    intercepts = jnp.array([given.intercept, centre * float(problem.intercept)])
    wanted = jnp.stack([setup.given, *[live] * (len(coefs) - 1)])
    starts = StartingPoints(jnp.stack(coefs), jnp.pad(intercepts, (0, len(coefs) - 2)), wanted)
    if not _has_pilot(problem) or given.explicit is not None:
        return starts
    selectable = jnp.full(problem.width, problem.wants_sparse_pilot)
    if isinstance(penalty, Penalty):
        selectable = penalty.column_slopes(zeros) > 0
    pilots, distinct = trimmed_starts(problem, selectable, seed, live)
    more = StartingPoints(pilots.coef, jnp.asarray(pilots.intercept), distinct & live)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), starts, more)


def _exchanged(task: BlockProblem, here: BlockIterate, candidates: int) -> tuple[Coefs, Scalar]:
    """Exchange one variable for another, choosing the pair that the majorizer finds least bad.

    Each pair is judged after a refit, by the update formulas of least squares (Miller 2002). Only
    the weakest `candidates` among the variables may leave or adjust. The result is the coefficients
    and the intercept.
    """
    (at, metric, correlation, _), design, coef = here.slopes, task.design, here.active.coef
    if isinstance(here.active.pattern, ActiveSet):  # A distance's nearest point has the zeros.
        coef = here.active.pattern.coef
    mass, norm = design.share * at.safe_curvature, jnp.sqrt(metric.diagonal)
    size = jnp.abs(coef) * norm
    index = top_indices(jnp.where(coef != 0, -size / jnp.max(size), -2), min(candidates, coef.size))
    member = coef[index] != 0

    # Regress every column on the members, all scaled to a length of 1.
    columns = design.X.columns(index) - metric.mean[None, index]
    columns = jnp.where(member[None], columns, 0) / norm[None, index]
    products = design.correlate(columns.T * mass[None]) / norm[None]
    unit = (index[:, None] == index[None]).astype(coef.dtype)
    gram = jnp.where(member, products[:, index], 0)
    gram += unit * (jitter(mass) + (~member[None]).astype(coef.dtype))
    inverse = jax.scipy.linalg.cho_solve((lax.linalg.cholesky(gram), True), unit)
    loadings, variances = dot(inverse, products), jnp.diagonal(inverse)[:, None]

    # Entry (i, j) is about column j once member i has left: its correlation with the residual, the
    # part of its square that the other members leave, and twice the fall in the majorizer.
    held = (coef * norm)[index, None]
    pull = ((correlation + here.subgradient) / norm)[None] + held * loadings / variances
    unexplained = 1 - jnp.sum(products * loadings, axis=0, keepdims=True) + loadings**2 / variances
    unexplained = jnp.maximum(unexplained, epsilon(coef) ** 0.5)
    gain = pull * pull / unexplained - held * held / variances
    gain = jnp.where(member[:, None] & (coef == 0)[None], gain, -jnp.inf)

    entering = lax.argmax(jnp.max(gain, axis=0), 0, jnp.uint32)
    leaving = lax.argmax(gain[:, entering], 0, jnp.uint32)
    new, column = (pull / unexplained)[leaving, entering], loadings[:, entering]
    removed = (held[leaving] - new * column[leaving]) / variances[leaving]
    refit = jnp.where(member, -new * column - inverse[leaving] * removed, 0)
    move = jnp.zeros_like(coef).at[index].add(refit).at[entering].add(new) / norm
    moved = (coef + move).at[index[leaving]].set(0)
    moved = jnp.where(jnp.isfinite(gain[leaving, entering]), moved, coef)
    return moved, here.intercept - jnp.sum(metric.mean * (moved - coef))


def _grade(task: BlockProblem, end: BlockIterate, tol: Scalar) -> Count:
    """Grade an end: 2 with a certificate, 1 without one, and 0 for a collapse.

    But a collapse on more rows than the coefficients account for gets 3. Those rows do lie on a
    plane, and that is the finding.
    """
    grade = 1 + (total_error(task, end) <= tol).astype(jnp.int32)
    if not isinstance(loss := task.problem.loss, ScaleLoss):
        return grade
    weights, used = task.problem.weights, task.problem.penalty.degrees_of_freedom(end.active.coef)
    exact = jnp.sum(jnp.where(jnp.abs(end.residual) <= end.scale, weights, 0))
    planar = exact - used - float(task.problem.intercept) > loss.collapse_share * jnp.sum(weights)
    return jnp.where(end.collapsed, 3 * planar.astype(jnp.int32), grade)


def _first_scale(task: BlockProblem, coef: Coefs, intercept: Scalar) -> Scalar:
    """Return the scale of a start's residuals or, if most are zero, that of y, as in the paper."""
    if not isinstance(task.problem.loss, ScaleLoss):
        return task.spread
    size = MAD_TO_SIGMA * median(jnp.abs(task.residual(coef, intercept)), task.problem.weights)
    return jnp.where(size > 0, jnp.maximum(size, epsilon(size) ** 0.5 * task.spread), task.spread)


class RestartState(NamedTuple):
    """The state between two restarts."""

    best: BlockIterate
    grade: Count
    """The `_grade` of the best end, or −1 while there is none."""
    last: BlockIterate
    restart: Count
    steps: Count


class RestartSearch(NamedTuple):
    """What the restarts share, and the constants of their schedule."""

    task: BlockProblem
    data: CentredData
    starts: StartingPoints
    given_scale: Scalar
    """The scale of the caller's start, or zero."""
    noise_scale: Scalar
    searching: Flag
    """Whether the restarts after the first are wanted."""
    exchange_candidates: int = 32
    """In an exchange, this many of the weakest variables may go or adjust. The others are held."""
    rho_stages: int = 10
    """A loosened ρ returns in this many restarts, as it may have ten decades to go."""
    k_stages: int = 2
    """A loosened k returns in this many restarts."""
    rough_tol: float = 3e-3
    """A restart that only leads to another is solved to this tolerance."""
    rough_steps: int = 30
    """Such a restart takes at most this many steps."""

    def _schedule(self) -> list[Restart]:
        """List the restarts that follow the one from the caller's start."""
        problem, go_on = self.task.problem, Restart(StartKind.last)
        penalty, has_scale = problem.penalty, isinstance(problem.loss, ScaleLoss)
        from_relaxation = [Restart(StartKind.null, relaxed=True), go_on]
        if problem.X.identity and has_scale:
            restarts = [Restart(StartKind.null, relaxed=True, held_scale=1.0), go_on]
            restarts += [Restart(StartKind.data, held_scale=2.0), go_on, Restart(StartKind.pilot)]
        elif _has_pilot(problem):
            pilots = [Restart(StartKind.pilot + i) for i in range(PILOT_COUNT)]
            # Trimmed fits are poor starts where each column touches few rows, as in a blur. There
            # L2E collapses in any case, unless the structure ties the columns together.
            relaxes = penalty.ordered or not has_scale
            restarts = [Restart(StartKind.null), *pilots, *from_relaxation * relaxes]
        elif problem.loss.convex:
            restarts = [Restart(StartKind.null)]
        else:
            has_running_median = problem.X.identity and problem.loss.has_units
            restarts = from_relaxation + [Restart(StartKind.pilot)] * has_running_median
        if isinstance(penalty, Structure) and not penalty.convex:
            stages = self.rho_stages if penalty.iterative else self.k_stages
            restarts += [Restart(StartKind.best, looseness=1.0)]
            restarts += [Restart(StartKind.last, looseness=k / stages) for k in range(stages)[::-1]]
        return [*restarts, Restart(StartKind.exchange)] if _has_exchanges(problem) else restarts

    def _start(self, state: RestartState, source: Count) -> BlockStart:
        """Find the point that a restart from this source begins at."""
        task, index, exchanges = self.task, jnp.maximum(source, 0), source == StartKind.exchange
        coef = jnp.nan_to_num(self.starts.coef[index])
        intercept = self.starts.intercept[index] - self.data.intercept(coef)
        intercept *= float(task.problem.intercept)
        has_scale = (source == StartKind.given) & (self.given_scale > 0)
        scale = jnp.where(has_scale, self.given_scale, _first_scale(task, coef, intercept))
        earlier = select(source == StartKind.last, state.last.as_start, state.best.as_start)
        if _has_exchanges(task.problem):
            exchange = partial(_exchanged, task, state.best, self.exchange_candidates)
            coef, intercept = when(exchanges, exchange, (coef, intercept))
            scale = jnp.where(exchanges, earlier.scale, scale)
        new = BlockStart(task.problem.penalty.projector().first_active_set(coef), intercept, scale)
        return select((source < 0) & ~exchanges, earlier, new)

    def run(self, method: BlockSteps, given_only: bool, limits: Limits) -> RestartState:
        """Run the restarts in turn. The best objective is NaN if none had a finite one.

        If the caller's start is known to be the only one, the others are not even compiled.
        """
        problem, penalty, max_steps = self.task.problem, self.task.problem.penalty, limits.steps
        restarts = [Restart(StartKind.given), *([] if given_only else self._schedule())]
        dtypes = np.int32, bool, problem.y.dtype, problem.y.dtype
        columns = list(map(jnp.array, zip(*restarts, strict=True), dtypes))
        if not problem.convex:
            max_steps = jnp.where(self.searching, method.restart_steps, max_steps)

        def next_restart(state: RestartState) -> RestartState:
            source, relaxed, held_scale, looseness = (column[state.restart] for column in columns)
            free = (held_scale == 0) & (looseness == 0)
            task = self.task._replace(relaxed=relaxed, free_scale=free & self.task.free_scale)
            if isinstance(penalty, Structure) and not penalty.convex:
                loosened = penalty.loosened(looseness, jnp.mean(state.best.slopes.metric.diagonal))
                task = task._replace(problem=replace(problem, penalty=loosened))
            start = self._start(state, source)
            scale = jnp.where(held_scale > 0, held_scale * self.noise_scale, start.scale)

            is_candidate, steps_left = free & ~relaxed, limits.steps - state.steps
            is_listed = self.starts.wanted[jnp.maximum(source, 0)]
            wanted = jnp.where(source < 0, self.searching, is_listed)
            # Even with no steps left, some start has to be made feasible.
            live = limits.live & wanted & ((steps_left > 0) | (state.grade < 0))
            tol = jnp.where(is_candidate, limits.tol, self.rough_tol)
            steps = jnp.minimum(steps_left, jnp.where(is_candidate, max_steps, self.rough_steps))
            descent = method.descend(task, start._replace(scale=scale), Limits(tol, steps, live))

            end, grade = descent.here, _grade(self.task, descent.here, limits.tol)
            # Objectives count from the best one, as their difference has more digits than they do.
            change = jnp.nan_to_num(objective_change(self.task, state.best, end))
            wins = Standing(change, grade).beats(Standing(0 * change, state.grade), end.noise)
            wins &= live & is_candidate & jnp.isfinite(end.objective + end.error)
            best, grade = select(wins, (end, grade), (state.best, state.grade))
            repeats = (wins & (source == StartKind.exchange)).astype(jnp.int32)
            steps = state.steps + jnp.maximum(descent.steps, repeats)
            return RestartState(best, grade, end, state.restart + 1 - repeats, steps)

        spread, zero = self.task.spread, jnp.int32(0)
        active = penalty.projector().first_active_set(self.starts.coef[StartKind.null])
        blank = blank_point(self.task, BlockStart(active, 0 * spread, spread))
        blank = blank._replace(objective=blank.objective + jnp.nan)
        first = RestartState(best=blank, grade=zero - 1, last=blank, restart=zero, steps=zero)
        return while_loop(lambda state: state.restart < len(restarts), next_restart, first)
