"""A working set of rows, which finds the start for a tall X (Portnoy and Koenker 1997).

The absolute and quantile losses are linear in the rows that lie clearly above the fit, so those act
as one row: their mean, with all their weight. So do those below. A first fit of a sample tells
which rows those are, and each later one keeps the rows nearest to the fit before. Once no merged
row has changed sides, that fit is the solution.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...backend.buckets import bucket, rounded_up
from ...backend.control_flow import select, while_loop
from ...backend.types import Count, Flag, RowIndex, Rows
from ...core.design import CentredDesign, Dense, leverage_shares
from ...core.problem import Outcome, Problem, Start, centre
from ...core.solution import Status
from ...linalg.arithmetic import divide, or_one
from ...linalg.hessians import flagged_positions
from ...linalg.quantiles import quantile
from ...linalg.random import branch, uniform
from ...linalg.scans import running_count
from ...linalg.sums import dot
from ...losses import Pinball
from ..loop import Limits

_BAND = 1.5  # A sample of m rows leaves about this times n·√(p/m) others in doubt.
_LEAST_ROWS, _LEAST_GAIN = 2048, 6  # With fewer rows, or a lesser cut, it saves no time.
_MOST_FITS = 6
_FIRST_ERROR, _ERROR_RATE = 1e-3, 1e-3  # A fit is only as exact as its choice of rows deserves.

Solve: TypeAlias = Callable[[Problem, Start, Limits], Outcome]


def working_rows(problem: Problem) -> int | None:
    """How many to keep, or `None` if the problem is not suited."""
    n, p = bucket(*problem.X.shape)
    count = rounded_up(max(int((_BAND * n * p**0.5) ** (2 / 3)), 10 * p, _LEAST_ROWS), 3)
    suited = isinstance(problem.loss, Pinball) and problem.penalty.convex
    suited &= not problem.X.sparse or p * count <= n * problem.X.most_dense_columns(1)
    return count if suited and _LEAST_GAIN * count <= n and problem.copy_share == 1 else None


def _reduced(
    problem: Problem,
    design: CentredDesign,
    rows: RowIndex,
    weights: Rows,
    others: Float[Array, "2 n"],
) -> Problem:
    """With these rows, and one more for each set of weights in `others`."""
    mass = jnp.sum(others, axis=1)
    parts = divide(others, mass[:, None])
    X = jnp.concatenate([design.X.rows(rows), design.origin[None] + design.correlate(parts)])
    y = jnp.append(problem.y[rows], dot(parts, jnp.where(problem.weights > 0, problem.y, 0)))
    return replace(problem, X=Dense(X), y=y, weights=jnp.append(weights, mass))


class _Fit(NamedTuple):
    start: Start
    residual: Rows
    fits: Count
    steps: Count
    running: Flag


def start_from_rows(
    problem: Problem, count: int, start: Start | None, solve: Solve, limits: Limits
) -> tuple[Start, Count]:
    """As a rule it is the solution with its scores, but nothing relies on that. And its steps."""
    data, loss = centre(problem), problem.loss_as(Pinball)
    design, weights, share, n = data.design, problem.weights, problem.share, len(problem.y)
    present, (low, high) = weights > 0, loss.slopes
    # Half of a row's chance is its leverage, so that a rare dummy keeps its rows.
    chance = share + leverage_shares(problem.X, share)
    draws = uniform(branch(jnp.uint32(0), running_count(present))).astype(share.dtype)
    doubt, counts = jnp.sqrt(divide(chance, share)), present.astype(share.dtype)
    level = jnp.minimum((count - 1) / jnp.sum(counts), 1)

    def refit(last: _Fit) -> _Fit:
        sampled = last.fits == 0
        size = jnp.where(sampled, divide(draws, chance), divide(jnp.abs(last.residual), doubt))
        edge = quantile(size, counts, level)
        kept = present & (size <= edge)
        kept &= running_count(kept) <= count
        rows, above = flagged_positions(kept, count)[0][:count], last.residual > 0
        own = jnp.where(sampled, weights / jnp.minimum(edge * or_one(chance), 1), weights)
        own, score = (v.at[rows].get(mode="fill", fill_value=0) for v in (own, last.start.score))
        others = jnp.where(jnp.stack([~above, above]) & (~kept & ~sampled)[None], weights[None], 0)
        slopes = jnp.stack([low, high]).astype(score.dtype)
        tol = jnp.maximum(
            limits.tol / 2, _FIRST_ERROR * _ERROR_RATE ** last.fits.astype(edge.dtype)
        )
        end, status, steps = solve(
            _reduced(problem, design, rows, own, others),
            last.start._replace(score=jnp.where(sampled, 0, jnp.append(score, slopes))),
            Limits(tol, limits.steps - last.steps, last.running),
        )
        residual = jnp.where(present, data.y - design.times(end.coef), 0)
        residual += data.intercept(end.coef) - end.intercept
        residual -= loss.centre(end.residual, jnp.append(own, jnp.sum(others, axis=1)))
        # The centre from which a proximal step leads to these scores.
        score = end.score[:count]
        inside = (score > slopes[0]) & (score < slopes[1]) & ~sampled
        score -= jnp.where(inside, residual[rows] / end.scale, 0)
        score = jnp.where(residual > 0, slopes[1], slopes[0]).at[rows].set(score, mode="drop")
        wrong = jnp.any(present & ~kept & jnp.where(above, residual < 0, residual > 0))
        solved = status == Status.converged.value
        found = Start(end.coef, jnp.where(present, score, 0), scale=end.scale)
        running = solved & (sampled | wrong | (tol > limits.tol)) & (last.fits + 1 < _MOST_FITS)
        return _Fit(
            select(solved, found, last.start), residual, last.fits + 1, last.steps + steps, running
        )

    zeros, none = jnp.zeros(problem.width, share.dtype), jnp.int32(0)
    first = Start(zeros, jnp.zeros(n, share.dtype), scale=data.spread / 2)
    first = first if start is None else first._replace(coef=start.coef, score=start.score)
    end = while_loop(lambda fit: fit.running, refit, _Fit(first, data.y, none, none, limits.live))
    return end.start, end.steps
