"""A feasible point of a structured problem, with its certificate.

A prox gives a subgradient v of the structure, at which its conjugate is known. So scores u with
⟨X, u⟩ = v are dual feasible for it. The scores ψ of the loss miss those by some δ.

For a sequence X is the identity, and δ is known. Write s·u = s·ψ + (1 − s)·w, with s so near 1
that no |wᵢ| exceeds the mean positive or negative part of ψ. Then ±w is less dispersed than ψ, so
the conjugate of the loss is no larger there. That in turn is at most the loss, if this grows no
faster than a square. It follows that the gap is at most 4·(1 − s) objectives, plus any slack of
the loss.

With a matrix, δ would take a factorization of X. The remainder is then charged as that of an
unpenalized column is in `certificate`. A sequence is charged in that way too where that is less, as
when the scores miss in only a few of many entries.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp

from ..backend.arrays import Coefs, Flag, Rows, Scalar
from ..data.design import CentredDesign
from ..linalg.arithmetic import divide, epsilon, or_one
from ..linalg.sums import largest, together, total
from ..losses.smooth import ROWWISE, Differentiable, Expansion, PrecisionSlopes, Rowwise, ScaleLoss
from ..problem.linear import Metric, Problem, metric_of
from ..prox.active_set import ActiveSet
from .certificate import remainder_gap
from .newton_steps import increase

_OBJECTIVES = 4
_COEF_ULPS = 2  # Of a coefficient and of a fitted value, in units in the last place.
_EXCUSED = 0.4  # A power of the precision.
_EXACT = 16  # Residuals of this many roundings of the fit are an exact one.
_ORDINARY = 3.0  # Normal entries have 1.9 times their geometric mean as their root mean square.
_COLLAPSED = 32  # A scale of this many roundings of the fit is none.


def duality_gap(problem: Problem, score: Rows, remainder: Coefs, error: Scalar) -> Scalar:
    """Relative to the objective, without the slack of the loss, and not cut off at 1.

    `remainder` is |⟨X, ψ⟩ − v| beyond its rounding, and `error` its length relative to the scores.
    """
    if not (problem.X.identity and problem.penalty.ordered and problem.loss.has_units):
        return remainder_gap(error, isinstance(problem.loss, ROWWISE))
    share = problem.share
    # An entry with no weight is interpolated, and moves about as far as an ordinary one.
    miss = remainder / jnp.where(share > 0, share, 1 / problem.given_shape[0])
    pulls = (total(share * jnp.maximum(sign * score, 0)) for sign in (1, -1))
    miss, whole, above, below = together(largest(miss), total(remainder), *pulls)
    scaled = _OBJECTIVES * divide(miss, miss + jnp.minimum(above, below))
    charged = remainder_gap(divide(whole, above + below, jnp.inf), False)
    return jnp.maximum(error, jnp.minimum(scaled, charged))


class BlockProblem(NamedTuple):
    """What stays fixed during a descent. y and the columns are centred."""

    problem: Problem
    design: CentredDesign
    y: Rows
    spread: Scalar
    magnitude: Scalar
    """Of a typical entry of `y`."""
    ordinary: Coefs
    """`ordinary_sizes`."""
    relaxed: Flag
    """Minimize the convex relaxation of the loss instead."""
    free_scale: Flag
    """Whether L2E's scale moves."""
    rough: Flag | bool = False
    """Whether a descent may stop on its `error`, even if there is a gap."""

    def residual(self, coef: Coefs, level: Scalar) -> Rows:
        return jnp.where(self.design.share > 0, self.y - level - self.design.times(coef), 0)

    def expand(self, residual: Rows, scale: Scalar) -> Expansion:
        return self.problem.loss_as(Differentiable).expand(residual, self.relaxed, scale)


class Slopes(NamedTuple):
    """The negative gradients of the loss, in the coordinates of the metric."""

    at: Expansion
    metric: Metric
    correlation: Coefs
    mean_score: Scalar


def loss_slopes(
    task: BlockProblem, residual: Rows, scale: Scalar, metric: Metric | None = None
) -> Slopes:
    """In the given metric, or in that of this point."""
    at, share = task.expand(residual, scale), task.design.share
    metric = metric or metric_of(task.problem, task.design, share * at.safe_curvature)
    mean_score = jnp.sum(share * at.score) * float(task.problem.intercept)
    return Slopes(
        at, metric, task.design.correlate(share * at.score) - metric.mean * mean_score, mean_score
    )


def precision_slopes(task: BlockProblem, residual: Rows, scale: Scalar) -> PrecisionSlopes:
    """If the scale is held, those of a parabola that is least there."""
    one = jnp.ones_like(scale)
    if not isinstance(task.problem.loss, ScaleLoss):
        return PrecisionSlopes(0 * one, one, one, jnp.zeros_like(residual))
    first, second, safe, growth = task.problem.loss.precision_slopes(
        residual, task.design.share, scale
    )
    # At its lower bound the scale is held as long as the loss would fall with it.
    free = task.free_scale & ~(task.problem.loss.is_at_bound(scale) & (first < 0))
    first, growth = jnp.where(free, first, 0), jnp.where(free, growth, 0)
    return PrecisionSlopes(first, jnp.where(free, second, safe), safe, growth)


class BlockIterate(NamedTuple):
    active: ActiveSet
    level: Scalar
    scale: Scalar
    residual: Rows
    slopes: Slopes
    """With a subgradient of the penalty taken from the correlation."""
    subgradient: Coefs
    """That subgradient."""
    precision: PrecisionSlopes
    objective: Scalar
    noise: Scalar
    """The part of a change in the objective that rounding can account for."""
    error: Scalar
    """The distance of zero from the subgradients, relative to the size of the scores."""
    gap: Scalar
    """The relative duality gap or, if the problem is not convex, `error` again."""
    scale_error: Scalar
    collapsed: Flag


class _Sizes(NamedTuple):
    """Scores are measured as residuals, to keep their squares in range."""

    fitted: Scalar
    """A fitted value in an ordinary row."""
    score: Scalar
    residual: Scalar


def _errors(
    task: BlockProblem, own: Slopes, active: ActiveSet, used: Coefs, sizes: _Sizes
) -> tuple[Scalar, Scalar]:
    """The gradient's length relative to the scores, less what rounding accounts for, and the gap.

    Each entry is measured by its column's ordinary rows, or a leverage point would hide the rest.
    """
    (_, metric, correlation, mean_score), size, eps = own, jnp.abs(active.coef), epsilon(used)
    norm = jnp.sqrt(metric.diagonal / metric.mass)
    if task.design.X.identity:
        blur = metric.diagonal * sizes.fitted
        norm = jnp.maximum(norm, task.problem.given_shape[1] ** -0.5)
    else:
        blur = metric.mass * norm * (sizes.fitted + sizes.score + jnp.sum(size * norm))
        norm = jnp.minimum(norm, task.ordinary)
    correlation = jnp.append(
        jnp.abs(correlation) / metric.mass / norm, jnp.abs(mean_score) / metric.mass
    )
    blur = jnp.append((blur + used * size) / metric.mass / norm, sizes.fitted + sizes.score)
    excess = jnp.maximum(correlation - _COEF_ULPS * eps * blur, 0)
    remainder = excess[:-1] * metric.mass * norm
    excess, correlation = map(
        jnp.sqrt, together(total(excess * excess), total(correlation * correlation))
    )
    # Rounding excuses no more than a small part of the scores, unless it is all that they are.
    most = jnp.maximum(eps**_EXCUSED, divide(_EXACT * eps * sizes.fitted, sizes.residual, 1.0))
    error = divide(
        jnp.maximum(excess, correlation - most * sizes.score), sizes.score, jnp.sign(excess)
    )
    error = jnp.maximum(jnp.minimum(error, 1), (~active.exact).astype(error.dtype))
    convex = task.problem.convex
    return error, duality_gap(task.problem, own.at.score, remainder, error) if convex else error


def certified_iterate(
    task: BlockProblem,
    active: ActiveSet,
    level: Scalar,
    scale: Scalar,
    residual: Rows,
    subgradient: Coefs,
    used: Coefs,
) -> BlockIterate:
    """The iterate, given the `subgradient` of the penalty from a prox in the metric `used`."""
    problem, share, eps = task.problem, task.design.share, epsilon(scale)
    own, precision = loss_slopes(task, residual, scale), precision_slopes(task, residual, scale)
    own, mass = own._replace(correlation=own.correlation - subgradient), own.metric.mass
    reach, capped = own.at.score / mass, jnp.minimum(jnp.abs(residual), task.spread)
    terms = jnp.stack([own.at.value, jnp.abs(reach), reach * reach, capped])
    loss, absolute, square, capped = jnp.sum(share[None] * terms, axis=1)
    unit, fitted = jnp.sqrt(square), task.magnitude + jnp.abs(level)
    if isinstance(rowwise := problem.residual_loss, Rowwise):
        unit = jnp.maximum(unit, rowwise.least_score(unit) / mass)
    if not task.design.X.identity:
        norm = jnp.minimum(jnp.sqrt(own.metric.diagonal / mass), task.ordinary)
        fitted += jnp.sum(jnp.abs(active.coef) * norm)
    error, gap = _errors(
        task, own, active, used, _Sizes(fitted, unit, capped if problem.loss.convex else unit)
    )
    blurred, noise = eps * fitted / scale, eps * (8 * active.value + mass * absolute * fitted)
    collapsed = (_COLLAPSED * blurred > 1) & task.free_scale
    if isinstance(problem.loss, ScaleLoss):
        noise += 4 * eps / scale
        # The curvatures are of order τ³, and say nothing if that is out of range.
        in_range = 3 * jnp.abs(jnp.log(scale)) < math.log(eps / float(jnp.finfo(scale).tiny))
        error = gap = jnp.where(collapsed | in_range, error, jnp.nan)
    return BlockIterate(
        active=active,
        level=level,
        scale=scale,
        residual=residual,
        slopes=own,
        subgradient=subgradient,
        precision=precision,
        objective=loss + active.value,
        noise=noise,
        error=error,
        gap=gap,
        scale_error=jnp.abs(precision.first) / precision.safe_second - blurred,
        collapsed=collapsed,
    )


def total_error(task: BlockProblem, point: BlockIterate) -> Scalar:
    """The certificate. A gap may exceed 1, and so shows progress from the start."""
    error = jnp.where(task.rough, point.error, point.gap)
    return jnp.where(point.collapsed, 1, jnp.maximum(error, point.scale_error))


def objective_change(task: BlockProblem, old: BlockIterate, new: BlockIterate) -> Scalar:
    """The change in the objective, with the digits that a gross outlier would take from it."""
    if isinstance(task.problem.loss, ScaleLoss):
        return new.objective - old.objective
    change = task.design.times(old.active.coef - new.active.coef) + (old.level - new.level)
    before = old.slopes.at
    noise = jnp.abs(before.score) * (jnp.abs(old.residual) + task.magnitude)
    rows = increase(before, new.slopes.at, change, noise)
    return jnp.sum(task.design.share * rows) + (new.active.value - old.active.value)


def ordinary_sizes(design: CentredDesign) -> Coefs:
    """A bound on each column's size in ordinary rows, from a geometric mean of its nonzeros."""
    if design.X.identity:
        return jnp.ones_like(design.share)
    logs, share = design.X.column_sums(
        design.share, lambda x: [jnp.log(or_one(jnp.abs(x))), x != 0]
    )
    return _ORDINARY * jnp.exp(divide(logs, share))
