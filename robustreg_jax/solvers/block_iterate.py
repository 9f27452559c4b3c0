"""A feasible point of block descent, with its certificate.

A prox gives a subgradient v of the structure at its result. The point is stationary if the scores ψ
of the loss have ⟨X, ψ⟩ = v, and `error` is the relative size of the remainder. For a convex problem
that remainder also bounds the duality gap, in one of two ways.

For a sequence X is the identity, so the scores u with ⟨X, u⟩ = v are known, and are dual feasible.
Write s·u = s·ψ + (1 − s)·w, with s so near 1 that no |wᵢ| exceeds the mean positive or negative
part of ψ. Then ±w is less dispersed than ψ, so the conjugate of the loss is no larger there. That
in turn is at most the loss, if this grows no faster than a square. It follows that the gap is at
most 4·(1 − s) objectives, plus any slack of the loss.

With a matrix, finding u would take a factorization of X. The remainder is then charged as that of
an unpenalized column is in `certificate`. A sequence is charged in that way too where that is less,
as when the scores miss in only a few of many entries.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..backend.arrays import Coefs, Flag, Rows, Scalar
from ..data.design import CentredDesign
from ..linalg.arithmetic import Ulps, divide, epsilon, or_one, rounding
from ..linalg.sums import largest, together, total
from ..losses.smooth import ROWWISE, Differentiable, Expansion, PrecisionSlopes, Rowwise, ScaleLoss
from ..problem.linear import Metric, Problem, metric_of
from ..prox.active_set import ActiveSet
from .certificate import remainder_gap
from .newton_steps import increase

_OBJECTIVES = 4
"""The factor in the bound on a sequence's gap, which is derived above."""
_EXCUSED_POWER = 0.4
"""Rounding may excuse a relative gradient of at most ε to this power."""
_ORDINARY = 3.0  # Normal entries have 1.9 times their geometric mean as their root mean square.


class BlockProblem(NamedTuple):
    """What stays fixed during a descent. y and the columns are centred."""

    problem: Problem
    design: CentredDesign
    y: Rows
    spread: Scalar
    magnitude: Scalar
    """The size of a typical entry of `y`."""
    ordinary_norm: Coefs
    """A bound on each column's size in ordinary rows, from `ordinary_norms`."""
    relaxed: Flag
    """Whether to minimize the convex relaxation of the loss instead."""
    free_scale: Flag
    """Whether L2E's scale moves."""
    rough: Flag | bool = False
    """Whether a descent may stop on its `error`, even if there is a gap."""

    def residual(self, coef: Coefs, intercept: Scalar) -> Rows:
        return jnp.where(self.design.share > 0, self.y - intercept - self.design.times(coef), 0)

    def expand(self, residual: Rows, scale: Scalar) -> Expansion:
        return self.problem.loss_as(Differentiable).expand(residual, self.relaxed, scale)

    def slopes(self, residual: Rows, scale: Scalar) -> "Slopes":
        """Differentiate the loss, in the metric of its majorizer at this point."""
        at, share = self.expand(residual, scale), self.design.share
        metric = metric_of(self.problem, self.design, share * at.safe_curvature)
        mean_score = jnp.sum(share * at.score) * float(self.problem.intercept)
        correlation = self.design.correlate(share * at.score) - metric.mean * mean_score
        return Slopes(at, metric, correlation, mean_score)

    def precision_slopes(self, residual: Rows, scale: Scalar) -> PrecisionSlopes:
        """Differentiate the loss in log τ. A scale that is held sits at the foot of a parabola."""
        loss, one = self.problem.loss, jnp.ones_like(scale)
        if not isinstance(loss, ScaleLoss):
            return PrecisionSlopes(0 * one, one, one, jnp.zeros_like(residual))
        first, second, safe, growth = loss.precision_slopes(residual, self.design.share, scale)
        # At its lower bound the scale is held as long as the loss would fall with it.
        free = self.free_scale & ~(loss.is_at_bound(scale) & (first < 0))
        first, growth = jnp.where(free, first, 0), jnp.where(free, growth, 0)
        return PrecisionSlopes(first, jnp.where(free, second, safe), safe, growth)


class Slopes(NamedTuple):
    """The negative gradients of the loss, in the coordinates of the metric."""

    at: Expansion
    metric: Metric
    correlation: Coefs
    mean_score: Scalar


class BlockStart(NamedTuple):
    """The unknowns of a descent. At its start they need not be feasible."""

    active: ActiveSet
    intercept: Scalar
    """The intercept of the centred data."""
    scale: Scalar
    """L2E's 1/τ. The other losses ignore it."""


class BlockIterate(NamedTuple):
    """A feasible point with its derivatives and its certificate."""

    active: ActiveSet
    intercept: Scalar
    scale: Scalar
    residual: Rows
    slopes: Slopes
    """The slopes of the loss, with `subgradient` taken from their correlation."""
    subgradient: Coefs
    """The subgradient of the penalty that the last prox gave."""
    precision: PrecisionSlopes
    objective: Scalar
    noise: Scalar
    """The part of a change in the objective that rounding can account for."""
    error: Scalar
    """The distance of zero from the subgradients, relative to the size of the scores."""
    gap: Scalar
    """The relative duality gap or, if the problem is not convex, `error` again."""
    scale_error: Scalar
    """The length of the next step in log τ, beyond its rounding."""
    collapsed: Flag
    """Whether L2E's scale has fallen to the rounding of the fitted values."""

    @property
    def as_start(self) -> BlockStart:
        return BlockStart(self.active, self.intercept, self.scale)


def _duality_gap(problem: Problem, score: Rows, remainder: Coefs, error: Scalar) -> Scalar:
    """Bound the gap relative to the objective, without the slack of the loss. It may exceed 1.

    `remainder` is |⟨X, ψ⟩ − v| beyond its rounding, and `error` its length relative to the scores.
    """
    is_sequence = problem.X.identity and problem.penalty.ordered and problem.loss.has_units
    if not is_sequence:
        return remainder_gap(error, isinstance(problem.loss, ROWWISE))
    share = problem.share
    # An entry with no weight is interpolated, and moves about as far as an ordinary one.
    miss = remainder / jnp.where(share > 0, share, 1 / problem.given_shape[0])
    pulls = (total(share * jnp.maximum(sign * score, 0)) for sign in (1, -1))
    miss, whole, above, below = together(largest(miss), total(remainder), *pulls)
    scaled = _OBJECTIVES * divide(miss, miss + jnp.minimum(above, below))
    charged = remainder_gap(divide(whole, above + below, jnp.inf), False)
    return jnp.maximum(error, jnp.minimum(scaled, charged))


class _Sizes(NamedTuple):
    """Typical sizes in an ordinary row. Scores count as residuals, to keep squares in range."""

    fitted: Scalar
    score: Scalar
    residual: Scalar


def _stationarity(
    task: BlockProblem, slopes: Slopes, coef: Coefs, prox_metric: Coefs, sizes: _Sizes
) -> tuple[Scalar, Coefs]:
    """Return ‖gradient‖/‖scores‖ and each |gradientⱼ|, both less what rounding accounts for.

    Each entry is measured by its column's ordinary rows, or a leverage point would hide the rest.
    """
    (_, metric, correlation, mean_score), size = slopes, jnp.abs(coef)
    norm = jnp.sqrt(metric.diagonal / metric.mass)
    # `blur` is the size of the terms whose rounding ends up in each entry of the gradient.
    if task.design.X.identity:
        blur = metric.diagonal * sizes.fitted
        norm = jnp.maximum(norm, task.problem.given_shape[1] ** -0.5)
    else:
        blur = metric.mass * norm * (sizes.fitted + sizes.score + jnp.sum(size * norm))
        norm = jnp.minimum(norm, task.ordinary_norm)
    gradient = jnp.abs(jnp.append(correlation / norm, mean_score)) / metric.mass
    blur = jnp.append((blur + prox_metric * size) / metric.mass / norm, sizes.fitted + sizes.score)
    excess = jnp.maximum(gradient - rounding(blur, Ulps.operation), 0)
    beyond_rounding, length = map(jnp.sqrt, together(total(excess**2), total(gradient**2)))
    # Gross outliers can make `blur` so large that it would excuse any gradient. So the error is
    # also at least ‖gradient‖/‖scores‖ − excused. That part is small, but grows to 1 as the
    # residuals shrink to the rounding of the fitted values, where the scores are only noise.
    noise_part = divide(rounding(sizes.fitted, Ulps.sum), sizes.residual, 1.0)
    excused = jnp.maximum(epsilon(coef) ** _EXCUSED_POWER, noise_part)
    error = jnp.maximum(beyond_rounding, length - excused * sizes.score)
    error = jnp.minimum(divide(error, sizes.score, jnp.sign(beyond_rounding)), 1)
    return error, excess[:-1] * metric.mass * norm


def _where_scores_are(task: BlockProblem, score: Rows) -> Coefs:
    """Raise each column's ordinary size to its mean size in the rows, weighted by their scores.

    A column that fades away, as those of a blur do, has a geometric mean of almost zero. A leverage
    point that is fitted has almost no score, and so still does not count.
    """
    if task.design.X.matrix_free:  # Its ordinary sizes are root mean squares, which do not fade.
        return task.ordinary_norm
    pull = task.design.share * jnp.abs(score)
    (size,) = task.design.X.column_sums(divide(pull, jnp.sum(pull)), lambda x: [jnp.abs(x)])
    return jnp.maximum(task.ordinary_norm, _ORDINARY * size)


def certified_iterate(
    task: BlockProblem, point: BlockStart, residual: Rows, subgradient: Coefs, prox_metric: Coefs
) -> BlockIterate:
    """Evaluate a point that a prox in `prox_metric` gave, along with this `subgradient`."""
    (active, intercept, scale), problem, eps = point, task.problem, epsilon(residual)
    slopes, precision = task.slopes(residual, scale), task.precision_slopes(residual, scale)
    slopes, mass = slopes._replace(correlation=slopes.correlation - subgradient), slopes.metric.mass
    pull, capped = slopes.at.score / mass, jnp.minimum(jnp.abs(residual), task.spread)
    terms = jnp.stack([slopes.at.value, jnp.abs(pull), pull * pull, capped])
    loss, mean_pull, square_pull, mean_residual = jnp.sum(task.design.share[None] * terms, axis=1)
    score_size, fitted_size = jnp.sqrt(square_pull), task.magnitude + jnp.abs(intercept)
    if isinstance(rowwise := problem.residual_loss, Rowwise):
        score_size = jnp.maximum(score_size, rowwise.least_score(score_size) / mass)
    if not task.design.X.identity:
        task = task._replace(ordinary_norm=_where_scores_are(task, slopes.at.score))
        norm = jnp.minimum(jnp.sqrt(slopes.metric.diagonal / mass), task.ordinary_norm)
        fitted_size += jnp.sum(jnp.abs(active.coef) * norm)
    sizes = _Sizes(fitted_size, score_size, mean_residual if problem.loss.convex else score_size)
    error, remainder = _stationarity(task, slopes, active.coef, prox_metric, sizes)
    error = jnp.maximum(error, (~active.exact).astype(error.dtype))
    gap = _duality_gap(problem, slopes.at.score, remainder, error) if problem.convex else error

    noise = rounding(active.value) + eps * mass * mean_pull * fitted_size
    collapsed = task.free_scale & (scale < 2 * rounding(fitted_size, Ulps.sum))
    if isinstance(problem.loss, ScaleLoss):
        noise += scale_loss_rounding(scale)
        # The curvatures are of order τ³, and say nothing if that is out of range.
        in_range = 3 * jnp.abs(jnp.log(scale)) < math.log(eps / float(jnp.finfo(scale).tiny))
        error = gap = jnp.where(collapsed | in_range, error, jnp.nan)
    return BlockIterate(
        *point,
        residual=residual,
        slopes=slopes,
        subgradient=subgradient,
        precision=precision,
        objective=loss + active.value,
        noise=noise,
        error=error,
        gap=gap,
        scale_error=jnp.abs(precision.first) / precision.safe_second - eps * fitted_size / scale,
        collapsed=collapsed,
    )


def scale_loss_rounding(scale: Scalar) -> Scalar:
    """Return the rounding of L2E, which is the difference of two terms of order τ."""
    return 2 * rounding(1 / scale, Ulps.operation)


def blank_point(task: BlockProblem, start: BlockStart) -> BlockIterate:
    """Make an iterate for a loop to start from, with zeros for all that is not known yet."""
    coef = start.active.coef
    shapes = jax.eval_shape(lambda: certified_iterate(task, start, task.y, coef, coef))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return blank._replace(**start._asdict())


def total_error(task: BlockProblem, point: BlockIterate) -> Scalar:
    """Return the number that must meet the tolerance.

    A gap may exceed 1, and so shows early progress.
    """
    error = jnp.where(task.rough, point.error, point.gap)
    return jnp.where(point.collapsed, 1, jnp.maximum(error, point.scale_error))


def objective_change(task: BlockProblem, old: BlockIterate, new: BlockIterate) -> Scalar:
    """Return the change in the objective, with the digits that a gross outlier would cost."""
    if isinstance(task.problem.loss, ScaleLoss):
        return new.objective - old.objective
    change = task.design.times(old.active.coef - new.active.coef) + (old.intercept - new.intercept)
    before = old.slopes.at
    noise = jnp.abs(before.score) * (jnp.abs(old.residual) + task.magnitude)
    rows = increase(before, new.slopes.at, change, noise)
    return jnp.sum(task.design.share * rows) + (new.active.value - old.active.value)


def ordinary_norms(design: CentredDesign) -> Coefs:
    """Bound each column's size in ordinary rows, by a geometric mean of its nonzeros."""
    if design.X.identity:
        return jnp.ones_like(design.share)
    if design.X.matrix_free:
        return _ORDINARY * or_one(design.norms(False))
    logs, share = design.X.column_sums(design.share, lambda x: [jnp.log(or_one(abs(x))), x != 0])
    return _ORDINARY * jnp.exp(divide(logs, share))
