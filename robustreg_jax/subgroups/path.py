"""The solutions on a grid of both λ, and the modified BIC that chooses among them.

A fusion leaves rows in the tails as small groups of their own, and more groups always fit better.
So only the largest groups are kept, and each row joins the nearest. The criterion is then the mean
negative log-likelihood of the rows *and their labels*, with Student's t₅ for the noise, plus a
price for each group and slope. The labels' entropy makes it refuse to cut one group in two. A tail
can pay for its label all the same, so neighbouring groups must also have a valley between them.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..backend import StoredProgram
from ..backend.arrays import Coefs, Count, Flag, RowIndex, Rows, Scalar, Vector, cast, on_host
from ..backend.control_flow import over_batches, repeated, while_loop
from ..backend.devices import runs_on_cpu
from ..call import Call, Options, Settings, is_valid, solve_by_default
from ..entry import Inputs
from ..linalg.arithmetic import divide, epsilon, huge, or_one
from ..linalg.quantiles import centre_and_spread
from ..linalg.sorting import argsort, top_indices
from ..linalg.sums import balanced_running_sum, dot, together, total, weights_around
from ..losses import Absolute, Huber, Squared
from ..penalties import L1, MCP, SCAD, Penalty
from ..problem.hyperparameters import LAM, unit_thresholds, with_strength
from ..problem.linear import Problem, Start, Status, centre, normalized
from ..results.base import Facts
from ..selection.criteria import price, variables_cost, varying_columns
from ..selection.lambda_max import gradient_bound
from ..selection.path import best_entry, checked_values, falling
from ..selection.table import LayoutRules
from ..solvers import Solver
from ..terms import all_hold, fields_of, nonnegative, raise_unless
from .pairwise_admm import PairwiseADMM
from .pilot import ENTROPY_WEIGHT, Pilot, mixture_pilot
from .problem import FusedProblem, grouped
from .solve import SubgroupSolution, prepare_subgroups, read_subgroup_inputs, solved
from .sorted_fusion import SortedFusion

MOST_GROUPS = 10
LEAST_ROWS = 5
R = TypeVar("R")

_LASSO = L1()
_NEAREST, _WIDEST = 0.5, 4.0  # A concave fusion's λ runs between so many scales of the noise.
_CONVEX_RATIO = 0.3  # Below this part of its largest λ, an L1 fusion leaves most rows alone.

_PATH_COUNT = 8
_RATIO = 0.02  # The penalty's last λ is this part of its first.


class GroupChoice(NamedTuple):
    """The criterion, and the centres of the groups that give it."""

    bic: Scalar
    centres: Float[Array, " k"]
    """They run from the largest group down, and are infinite for the groups that are not kept."""


def nearest_centre(remainder: Rows, centres: Float[Array, " k"]) -> RowIndex:
    """Return the nearest of a few centres, in any order, for each row."""
    return lax.argmin(jnp.abs(remainder[None] - centres[:, None]), 0, jnp.uint32)


class GroupCriterion(NamedTuple):
    """The modified BIC of a solution with groups, and the limits on the groups that it keeps."""

    most: int = MOST_GROUPS
    least_rows: Scalar | float = LEAST_ROWS
    t_df: int = 5
    """The noise is taken to be Student's t with so many degrees of freedom."""
    cap: float = 3.0
    capped_mean: float = 0.9
    """The scale is that at which the mean of min(|residual|, `cap`) is this, as it is for t₅."""
    scale_steps: int = 8
    farthest: float = 1e3
    """A row beyond so many scales costs every model the same."""
    window: float = 0.2
    """A peak or a valley reaches this part of the gap to each side of its middle."""
    peak: float = 2.0
    """A peak reaches at most so many scales, or a wide gap would dilute it."""
    depth: float = 1.5
    """A valley is so many standard errors deep. The likelihood catches the other cases."""
    strictness: float = 0.75
    """With this factor on the price, a useless column gets in once in 100 samples of 200 × 50."""

    def unit_price(self, problem: Problem) -> Scalar:
        """Price a group or a slope by log log(n + p) · log n / n, and at least as HBIC does."""
        n, p = jnp.sum(problem.weights), varying_columns(problem)
        modified = self.strictness * jnp.log(jnp.log(n + p + math.e)) * jnp.log(n) / n
        return jnp.maximum(modified, price("hbic", n, p))

    def _misfit(self, size: Rows, share: Rows, spread: Scalar) -> tuple[Scalar, Scalar]:
        """Return the mean negative log-likelihood of residuals of these sizes, and their scale."""

        def rescaled(scale: Scalar) -> Scalar:
            scale = jnp.sum(share * jnp.minimum(size, self.cap * scale)) / self.capped_mean
            return jnp.maximum(scale, epsilon(scale) ** 0.5 * spread)

        scale = repeated(rescaled, spread, self.scale_steps)
        z = jnp.minimum(size / scale, self.farthest)
        tails = (self.t_df + 1) / 2 * jnp.sum(share * jnp.log1p(z * z / self.t_df))
        return jnp.log(scale / spread) + tails, scale

    def _has_valleys(self, remainder: Rows, weights: Rows, centres: Vector, scale: Scalar) -> Flag:
        """Whether rows are sparser midway between neighbouring centres than at either of them.

        That holds for no density with one mode. Infinite centres stand for no group.
        """
        below = centres[:, None]
        above = jnp.min(jnp.where(centres[None] > below, centres[None], jnp.inf), 1, keepdims=True)
        place = (remainder[None] - below) / (above - below)
        reach = jnp.minimum(self.window, self.peak * scale / (above - below))
        windows = (0, reach), (0.5, self.window), (1, reach)
        inside = (jnp.where(jnp.abs(place - at) < half, weights[None], 0) for at, half in windows)
        lower, valley, upper = together(*map(total, inside))
        # This is the score test of equal densities, given the number of rows in the two windows.
        peak, ratio = jnp.minimum(lower, upper), reach[:, 0] / self.window
        deep = peak - ratio * valley > self.depth * jnp.sqrt(ratio * (peak + valley))
        return jnp.all(deep | jnp.isinf(above[:, 0]))

    def choose(self, problem: Problem, coef: Coefs, mu: Rows, each: Scalar) -> GroupChoice:
        """Return the best model that keeps the 1, 2, ... largest groups, at this unit price."""
        data, share, n = centre(problem), problem.share, jnp.sum(problem.weights)
        groups, most = grouped(mu, problem.weights), min(self.most, mu.size)
        largest = top_indices(groups.mass, most)
        centres, position = groups.centre[largest], lax.iota(jnp.uint32, most)
        remainder = data.y - data.design.centred_times(coef) + data.intercept(coef)
        variables = problem.penalty.degrees_of_freedom(coef)

        def keep_one_more(state: tuple[Vector, Count]) -> tuple[Vector, Count]:
            values, last = state
            kept = jnp.where(position <= last, centres, jnp.inf)
            labels = nearest_centre(remainder, kept)
            parts = jnp.zeros_like(centres).at[labels].add(share)
            size = jnp.where(share > 0, jnp.abs(remainder - centres[labels]), 0)
            value, scale = self._misfit(size, share, data.spread)
            value -= ENTROPY_WEIGHT * jnp.sum(parts * jnp.log(or_one(parts)))
            value += variables_cost(variables + last.astype(n.dtype), n, each)
            apart = self._has_valleys(remainder, problem.weights, kept, scale)
            return values.at[last].set(jnp.where(apart, value, jnp.inf)), last + 1

        mass = groups.mass[largest]
        count = jnp.maximum(jnp.sum((mass >= self.least_rows) & (mass > 0), dtype=jnp.uint32), 1)
        start = jnp.full_like(centres, jnp.inf), jnp.uint32(0)
        values = while_loop(lambda state: state[1] < count, keep_one_more, start)[0]
        kept = jnp.where(position <= lax.argmin(values, 0, jnp.uint32), centres, jnp.inf)
        return GroupChoice(jnp.min(values), kept)


def problem_at(problem: FusedProblem, fusion_lam: Scalar, lam: Scalar) -> FusedProblem:
    """Return the problem with these two λ."""
    return eqx.tree_at(lambda p: (p.fusion.term.lam, p.penalty.lam), problem, (fusion_lam, lam))


def over_cells(
    problem: Problem,
    solver: Solver[Any, Any],
    cell: Callable[[Scalar, Scalar], R],
    fusion_lams: Float[Array, " a"],
    lams: Float[Array, " b"],
) -> R:
    """Run `cell` for each pair, along one axis: in turn on a CPU, and in batches elsewhere."""
    count = fusion_lams.size * lams.size

    def at(index: Array) -> R:
        return cell(fusion_lams[index // lams.size], lams[index % lams.size])

    if runs_on_cpu(problem):
        return lax.map(at, lax.iota(jnp.uint32, count))
    return over_batches(jax.vmap(at), count, LayoutRules().default_lanes(problem, solver))


def largest_lambdas(problem: FusedProblem, tol: Scalar, live: Flag) -> tuple[Scalar, Scalar, Count]:
    """Return the two λ of a `normalized` problem, and the status of the null model's solve.

    One group is stationary if no set of rows has a larger sum of scores than the slopes of the
    pairs that leave it. For each size, the set to test is that of the largest scores.
    """
    problem, tol = lax.stop_gradient((problem, tol))
    slopes, weights, one = unit_thresholds(problem), problem.weights, jnp.ones_like(tol)
    null = problem.slopes_only(problem.loss, one)
    null = replace(null, penalty=L1(huge(tol) * one, l1_ratio=one, factor=slopes))
    best, status, _ = solve_by_default(null, None, tol, live)
    order = argsort(jnp.where(weights > 0, best.score, jnp.inf))
    weights, score = weights[order], (best.score - jnp.sum(problem.share * best.score))[order]
    below, above = weights_around(weights)
    partial_sums = -balanced_running_sum(weights * score, below < above)
    fusion_lam = jnp.max(divide(partial_sums, below * above)) / below[-1]
    fusion_lam = divide(fusion_lam, problem.fusion.term.factor, jnp.inf)
    lam = divide(gradient_bound(problem, best.score), problem.separable.l1_ratio, jnp.inf)
    margin = jnp.where(status == Status.invalid_input.value, jnp.nan, 1 + jnp.sqrt(tol))
    return margin * fusion_lam, margin * lam, status


def fusion_grid(
    problem: FusedProblem, start: Pilot, largest: Callable[[], Scalar], count: int
) -> Float[Array, " m"]:
    """Return λ from one group down to many. For a concave fusion it follows the noise."""
    if problem.fusion.convex:
        top = largest()
        top = jnp.where((top > 0) & (top < jnp.inf), top, 1)
        return falling(top, _CONVEX_RATIO, count)
    problem = lax.stop_gradient(problem)
    remainder = jnp.where(problem.weights > 0, problem.y - dot(problem.X.dense, start.coef), 0)
    scale = jnp.maximum(start.scale, epsilon(remainder))
    whole = jnp.maximum(centre_and_spread(remainder, problem.weights)[1], scale)
    lams = falling(_WIDEST * scale, _NEAREST / _WIDEST, count - 1)
    return jnp.concatenate([2 * _WIDEST * whole[None], lams])


@StoredProgram
def _largest(problem: FusedProblem, settings: Settings) -> tuple[Scalar, Scalar, Count]:
    return largest_lambdas(normalized(problem), settings.tol, is_valid(problem, settings))


def subgroup_lambda_max(
    X: ArrayLike,
    y: ArrayLike,
    loss: Absolute | Huber | Squared | str,
    fusion: L1 | SCAD | MCP = _LASSO,
    penalty: Penalty = _LASSO,
    *,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The least λ of `fusion` and of `penalty` at which one group with no slopes is stationary.

    The terms' own `lam` do not count. The first value is exact, and so at most the bound in A.5 of
    Cheng (2021). With `Absolute` and ties in y, smaller values may do too. A concave fusion can
    have other local minima there. Both are constants for `grad`.

    The arguments are those of `solve_subgroups`.

    Returns:
        The λ of the fusion and that of the penalty.
    """

    def largest(inputs: Inputs) -> tuple[Scalar, Scalar]:
        call = prepare_subgroups(inputs, with_strength(fusion), Options())
        fusion_lam, lam, status = _largest(call.problem, call.settings)
        call.report_cells(status, "It fits the null model, so the result is not exact.")
        return fusion_lam, lam

    inputs = read_subgroup_inputs(X, y, loss, penalty, weights, offset)
    return inputs._replace(penalty=with_strength(inputs.penalty)).for_each_response(largest)


class SubgroupPath(SubgroupSolution):
    """What `subgroup_path` returns: a `SubgroupSolution` with two leading axes.

    The first is for the fusion's λ, and the second for the penalty's. `best()` picks an entry.

    Attributes:
        fusion_lam: The fusion's λ in each entry.
        lam: The penalty's.
        bic: The criterion of `fit_subgroups`. Lower is better, and it is infinite if not
            `converged`.
    """

    fusion_lam: Float[Array, "*batch a b"]
    lam: Float[Array, "*batch a b"]
    bic: Float[Array, "*batch a b"]

    def _terms(self) -> Facts:
        chosen = f"fusion_lam {float(self.fusion_lam):.4g}, lam {float(self.lam):.4g}"
        return {"at": chosen} | super()._terms()

    def best(self) -> "SubgroupPath":
        """The entry with the lowest `bic`, without the two axes. Stray rows are still apart."""
        axis, count = self.bic.ndim - 2, self.bic.shape[-2] * self.bic.shape[-1]
        flat = jax.tree.map(lambda a: a.reshape(*a.shape[:axis], count, *a.shape[axis + 2 :]), self)
        return best_entry(flat, flat.bic)


@StoredProgram
def _path(
    problem: FusedProblem, settings: Settings, fusion_lams: Array | None, lams: Array | None
) -> SubgroupPath:
    valid = is_valid(problem, settings)
    problem = normalized(problem)
    first = mixture_pilot(problem, valid & (not problem.convex))
    tops = largest_lambdas(problem, settings.tol, valid)  # Unused, it is not compiled.
    if fusion_lams is None:
        fusion_lams = fusion_grid(problem, first, lambda: tops[0], _PATH_COUNT)
    if lams is None:
        top = jnp.where((tops[1] > 0) & (tops[1] < jnp.inf), tops[1], 1)
        lams = falling(top, _RATIO, _PATH_COUNT)
    start = Start(first.coef, jnp.zeros_like(problem.y))

    each = GroupCriterion().unit_price(lax.stop_gradient(problem))

    def cell(fusion_lam: Scalar, lam: Scalar) -> SubgroupPath:
        live = valid & all_hold([nonnegative("lams", jnp.stack([fusion_lam, lam]))])
        at_lams = problem_at(problem, fusion_lam, lam)
        solution = solved(at_lams, settings, start, settings.limits(live))
        fixed = lax.stop_gradient((problem, solution.coef, solution.mu))
        bic = GroupCriterion().choose(*fixed, each).bic
        bic = jnp.where(solution.converged, bic, jnp.inf)
        return SubgroupPath(**fields_of(solution), fusion_lam=fusion_lam, lam=lam, bic=bic)

    cells = over_cells(problem, settings.solver, cell, fusion_lams, lams)
    shape = fusion_lams.size, lams.size
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), cells)


def _checked(name: str, given: Any, call: Call) -> Any:
    values = checked_values(name, given)
    if values is not None and not call.traced:
        raise_unless([nonnegative(name, on_host(values))])
    return cast(values, call.problem.y.dtype)


def subgroup_path(
    X: ArrayLike,
    y: ArrayLike,
    loss: Absolute | Huber | Squared | str,
    fusion: L1 | SCAD | MCP,
    penalty: Penalty | None = None,
    fusion_lams: ArrayLike | None = None,
    lams: ArrayLike | None = None,
    *,
    solver: SortedFusion | PairwiseADMM | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> SubgroupPath:
    """`solve_subgroups` for each pair of λ, in one program and from one pilot.

    Args:
        fusion_lams: By default 8 values that fall from one group to many: for `L1` from
            `subgroup_lambda_max`, and otherwise to half the scale of the noise.
        lams: For the penalty. By default 8 values that fall from `subgroup_lambda_max` to a
            fiftieth of it, or just zero if there is no penalty.

    The terms' own `lam` are not used. The other arguments are those of `solve_subgroups`.

    Returns:
        A `SubgroupPath`, whose fields have two leading axes.
    """
    if penalty is None and lams is not None:
        raise ValueError("lams is for the penalty, but penalty is None")
    values = {"fusion_lams": fusion_lams, "lams": [0.0] if penalty is None else lams}

    def solutions(inputs: Inputs) -> SubgroupPath:
        options = Options(solver, tol, max_steps)
        call = prepare_subgroups(inputs, with_strength(fusion), options, values)
        grids = (_checked(*grid, call) for grid in values.items())
        result = _path(call.problem, call.settings, *grids)
        call.report_cells(result.status, "Those entries are best iterates: see `status`.")
        return call.with_terms(call.padding.cropped(result), {LAM: result.lam})

    inputs = read_subgroup_inputs(X, y, loss, penalty, weights, offset)
    return inputs._replace(penalty=with_strength(inputs.penalty)).for_each_response(solutions)
