"""The largest useful λ of the fusion and of the penalty, and the grids below them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ...backend import EntryPoint
from ...labelled import takes_frames
from ...linalg.lanes import over_batches
from ...linalg.products import divide, dot, epsilon
from ...linalg.running import running_sum
from ...linalg.sorting import argsort, centre_and_spread
from ...linalg.types import Count, Flag, Scalar
from ...losses import Absolute, Huber, Squared
from ...penalties import L1, MCP, SCAD, Penalty
from ...posing import Options, Posed, Settings, is_valid, pick_solver, prepared
from ...problem import FusedProblem, Problem
from ...reporting import report_cells
from ...solution import Status
from ...solvers import Limits, minimize
from ...solvers.fusion.pilot import Pilot
from ...subgroups import matrix_data, pose_fused
from .. import layout
from ..lambda_max import endless, gradient_bound
from ..numbers import unit_slopes

R = TypeVar("R")

_LASSO = L1()
_NEAREST, _FARTHEST = 0.5, 4.0  # A concave fusion's λ, in scales of the noise.
_CONVEX_RATIO = 0.3  # Below this part of its largest λ, an L1 fusion leaves most rows alone.
_BATCH_ENTRIES = 2**24  # Of the lanes' working sets, on an accelerator.


def with_lam(term: Any, lam: Any) -> Any:
    """The penalty with this λ. Anything else is left for `pose_fused` to refuse."""
    if not isinstance(term, Penalty):
        return term
    return eqx.tree_at(lambda t: t.lam, term, lam, is_leaf=lambda leaf: leaf is None)


def problem_at(problem: FusedProblem, fusion_lam: Scalar, lam: Scalar) -> FusedProblem:
    """The problem with these two λ."""
    return eqx.tree_at(lambda p: (p.fusion.term.lam, p.penalty.lam), problem, (fusion_lam, lam))


def over_cells(
    problem: Problem,
    cell: Callable[[Scalar, Scalar], R],
    fusion_lams: Float[Array, " a"],
    lams: Float[Array, " b"],
) -> R:
    """`cell` for each pair, along one axis. A CPU takes them in turn, and others in batches."""
    count, (n, p) = fusion_lams.size * lams.size, problem.X.shape

    def at(index: Array) -> R:
        return cell(fusion_lams[index // lams.size], lams[index % lams.size])

    if layout.platform(problem, None) == "cpu":
        return lax.map(at, lax.iota(jnp.uint32, count))
    return over_batches(jax.vmap(at), count, max(_BATCH_ENTRIES // (n * p), 1))


def largest_lambdas(problem: FusedProblem, tol: Scalar, live: Flag) -> tuple[Scalar, Scalar, Count]:
    """For a `prepared` problem: the two λ, and the status of the null model's solve.

    One group is stationary if no set of rows pulls harder than the pairs that leave it can hold.
    For each size, the set with the largest scores pulls hardest.
    """
    problem, tol = lax.stop_gradient((problem, tol))
    slopes, weights, one = unit_slopes(problem), problem.weights, jnp.ones_like(tol)
    null = problem.slopes_only(problem.loss, one)
    null = replace(null, penalty=L1(endless(tol) * one, l1_ratio=one, factor=slopes))
    solver = pick_solver(None, null.X, null.loss, null.penalty)
    best, status, _ = minimize(
        solver, null, None, Limits(tol, jnp.int32(solver.default_max_steps), live)
    )
    order = argsort(jnp.where(weights > 0, best.score, jnp.inf))
    weights, score = weights[order], (best.score - jnp.sum(problem.share * best.score))[order]
    below, above = running_sum(weights), running_sum(weights[::-1])[::-1] - weights
    pulls = weights * score
    pull = jnp.where(below < above, -running_sum(pulls), running_sum(pulls[::-1])[::-1] - pulls)
    hold = jnp.max(divide(pull, below * above)) / below[-1]
    hold = divide(hold, problem.fusion.term.factor, jnp.inf)
    lam = divide(gradient_bound(null, slopes, best.score), problem.separable.l1_ratio, jnp.inf)
    margin = jnp.where(status == Status.invalid_input.value, jnp.nan, 1 + jnp.sqrt(tol))
    return margin * hold, margin * lam, status


def falling(top: Scalar, bottom: Scalar, count: int) -> Float[Array, " m"]:
    """Geometrically."""
    return top * (bottom / top) ** (lax.iota(top.dtype, count) / max(count - 1, 1))


def fusion_grid(
    problem: FusedProblem, start: Pilot, largest: Callable[[], Scalar], count: int
) -> Float[Array, " m"]:
    """From one group down to many. A concave fusion's λ is a distance, and follows the noise."""
    if problem.fusion.convex:
        top = largest()
        top = jnp.where((top > 0) & (top < jnp.inf), top, 1)
        return falling(top, _CONVEX_RATIO * top, count)
    problem = lax.stop_gradient(problem)
    remainder = jnp.where(problem.weights > 0, problem.y - dot(problem.X, start.coef), 0)
    scale = jnp.maximum(start.scale, epsilon(remainder))
    whole = jnp.maximum(centre_and_spread(remainder, problem.weights)[1], scale)
    lams = falling(_FARTHEST * scale, _NEAREST * scale, count - 1)
    return jnp.concatenate([2 * _FARTHEST * whole[None], lams])


@EntryPoint
def _largest(problem: FusedProblem, settings: Settings) -> tuple[Scalar, Scalar, Count]:
    return largest_lambdas(prepared(problem), settings.tol, is_valid(problem, settings))


def pose_open(
    X: Any, y: Any, weights: Any, terms: tuple[Any, Any, Any], options: Options, *others: Any
) -> Posed:
    """`pose_fused`, with 1 for each λ."""
    loss, *penalties = terms
    fusion, penalty = (with_lam(term, np.ones(())) for term in penalties)
    return pose_fused(matrix_data(X, y, weights), loss, fusion, penalty, options, others)


@takes_frames
def subgroup_lambda_max(
    X: ArrayLike,
    y: ArrayLike,
    loss: Absolute | Huber | Squared,
    fusion: L1 | SCAD | MCP = _LASSO,
    penalty: Penalty = _LASSO,
    *,
    weights: ArrayLike | None = None,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The least λ of `fusion` and of `penalty` at which one group with no slopes is stationary.

    The terms' own `lam` do not count. The first value is exact, and so at most the bound in A.5 of
    Cheng (2021). With `Absolute` and ties in y, smaller values may do too. A concave fusion can
    have other local minima there. Both are constants for `grad`.
    """
    posed = pose_open(X, y, weights, (loss, fusion, penalty), Options(True, *[None] * 4))
    fusion_lam, lam, status = _largest(posed.problem, posed.settings)
    report_cells(status, posed, "It fits the null model, so the result is not exact.")
    return fusion_lam, lam
