"""Run the legs of a route, and keep the lowest end that did not collapse."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp

from ...linalg.devices import while_loop
from ...linalg.lanes import select, when
from ...linalg.products import epsilon
from ...linalg.sorting import MAD_TO_SIGMA, median
from ...linalg.types import Coefs, Count, Flag, Scalar
from ...losses import L2E
from ...losses.l2e import COLLAPSE
from ...penalties import Structure
from ..certificate import Centred
from ..loop import Limits
from .descent import Method, Position, blank_point, descend
from .exchange import exchanged
from .point import Point, Task, rise, total_error
from .routes import Source, has_exchanges, route
from .starts import Starts

_ROUGH_ERROR, _ROUGH_STEPS = 3e-3, 30  # For a leg that only leads to another.
_LEG_STEPS = 1000  # One that crawls must leave the others their turn.


class Tour(NamedTuple):
    """The state between two legs."""

    best: Point
    standing: Count
    """Of the best end. Between equal ones the objective decides."""
    last: Point
    leg: Count
    steps: Count


class Setting(NamedTuple):
    """What the legs share."""

    task: Task
    data: Centred
    starts: Starts
    given_scale: Scalar
    """That of the caller's start, or zero."""
    noise: Scalar
    searching: Flag
    """Whether the legs after the first are wanted."""


def _standing(task: Task, end: Point, tol: Scalar) -> Count:
    """2 for a certificate, 1 without one, and 0 for a collapse.

    But if the collapse is on more rows than the coefficients account for, those rows do lie on a
    plane, and that is the finding.
    """
    weights, used = task.problem.weights, task.problem.penalty.freedom(end.face.coef)
    exact = jnp.sum(jnp.where(jnp.abs(end.residual) <= end.scale, weights, 0))
    rows = jnp.sum(weights)
    planar = exact - used - float(task.problem.intercept) > COLLAPSE * rows
    certified = (total_error(end) <= tol).astype(jnp.int32)
    return jnp.where(end.collapsed, 3 * planar.astype(jnp.int32), 1 + certified)


def _first_scale(task: Task, coef: Coefs, level: Scalar) -> Scalar:
    """The scale of a start's residuals or, if most are zero, of y, as in the paper."""
    if not isinstance(task.problem.loss, L2E):
        return task.spread
    size = MAD_TO_SIGMA * median(jnp.abs(task.residual(coef, level)), task.problem.weights)
    return jnp.where(size > 0, jnp.maximum(size, epsilon(size) ** 0.5 * task.spread), task.spread)


def _position(setting: Setting, tour: Tour, source: Count) -> Position:
    task, index, swaps = setting.task, jnp.maximum(source, 0), source == Source.exchange
    coef = jnp.nan_to_num(setting.starts.coef[index])
    level = setting.starts.offset[index] - setting.data.offset(coef)
    level *= float(task.problem.intercept)
    known = (source == Source.given) & (setting.given_scale > 0)
    scale = jnp.where(known, setting.given_scale, _first_scale(task, coef, level))
    earlier = select(source == Source.last, Position(*tour.last[:3]), Position(*tour.best[:3]))
    if has_exchanges(task.problem):
        coef, level = when(swaps, lambda: exchanged(task, tour.best), (coef, level))
        scale = jnp.where(swaps, earlier.scale, scale)
    own = Position(task.problem.penalty.projector().first_face(coef), level, scale)
    return select((source < 0) & ~swaps, earlier, own)


def run_route(setting: Setting, method: Method, alone: bool, limits: Limits) -> Tour:
    """The objective of the best end is NaN if no leg had a finite one."""
    true, problem = setting.task, setting.task.problem
    legs, most = route(problem, alone), limits.steps
    if method == "newton" and not problem.convex:
        most = jnp.where(setting.searching, _LEG_STEPS, most)

    def next_leg(tour: Tour) -> Tour:
        source, relaxed, width, ease = (column[tour.leg] for column in legs)
        free = (width == 0) & (ease == 0)
        task = true._replace(relaxed=relaxed, free_scale=free & true.free_scale)
        if isinstance(problem.penalty, Structure) and not problem.penalty.convex:
            eased = problem.penalty.eased(ease, jnp.mean(tour.best.slopes.metric.diagonal))
            task = task._replace(problem=replace(problem, penalty=eased))
        start, counts, left = (
            _position(setting, tour, source),
            free & ~relaxed,
            limits.steps - tour.steps,
        )
        start = start._replace(scale=jnp.where(width > 0, width * setting.noise, start.scale))
        live = jnp.where(
            source < 0, setting.searching, setting.starts.wanted[jnp.maximum(source, 0)]
        )
        live &= limits.live & ((left > 0) | (tour.standing < 0))
        tol = jnp.where(counts, limits.tol, _ROUGH_ERROR)
        own = Limits(tol, jnp.minimum(left, jnp.where(counts, most, _ROUGH_STEPS)), live)
        progress = descend(task, method, start, own)
        end, standing = progress.here, _standing(true, progress.here, limits.tol)
        lower = rise(true, tour.best, end) < -end.noise
        wins = (standing > tour.standing) | ((standing == tour.standing) & lower)
        wins &= live & counts & jnp.isfinite(end.objective + end.error)
        best, standing = select(wins, (end, standing), (tour.best, tour.standing))
        again = wins & (source == Source.exchange)
        steps = tour.steps + jnp.maximum(progress.steps, again.astype(jnp.int32))
        return Tour(best, standing, end, jnp.where(again, tour.leg, tour.leg + 1), steps)

    face = problem.penalty.projector().first_face(setting.starts.coef[Source.null])
    blank, zero = blank_point(true, Position(face, 0 * true.spread, true.spread)), jnp.int32(0)
    blank = blank._replace(objective=blank.objective + jnp.nan)
    start = Tour(blank, zero - 1, blank, zero, zero)
    return while_loop(lambda tour: tour.leg < len(legs[0]), next_leg, start)
