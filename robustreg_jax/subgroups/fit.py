"""`fit_subgroups`: standardize, choose both λ by a modified BIC, and refit without penalties."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int8

from ..backend import EntryPoint
from ..backend.arrays import CoefMask, Coefs, Count, Flag, RowIndex, Scalar
from ..backend.control_flow import take, while_loop
from ..call import Options, Settings, is_valid, solve_by_default, takes_frames
from ..data.data import Shift
from ..data.design import Dense
from ..entry import by_columns_of, for_levels, takes_categories
from ..fit.diagnosis import Diagnosis, is_outlying, residuals
from ..fit.procedure import unscaled
from ..fit.screen import Purpose, all_rows, screened
from ..fit.standardize import Scales, Units, standardized
from ..linalg.arithmetic import or_one
from ..losses import Absolute, Huber, Squared
from ..penalties import L1, MCP, SCAD, Penalty, QuadraticSpline
from ..problem.hyperparameters import unit_thresholds
from ..problem.linear import Outcome, Problem, Start, Status
from ..results.base import Facts, Names, Reason, records_terms
from ..results.fit import FitResult
from ..results.solution import Solution, fields_of
from ..selection.criteria import LEAST_SCALE, normal_score, varying_columns
from ..solve import summarize
from ..solvers import minimize
from ..solvers.loop import Limits, blank_iterate
from ..terms import flag, positive_integer
from .pairwise_admm import PairwiseADMM
from .path import (
    LEAST_ROWS,
    MOST_GROUPS,
    GroupCriterion,
    SizeLimits,
    falling,
    fusion_grid,
    group_criterion,
    largest_lambdas,
    nearest_centre,
    over_cells,
    problem_at,
    unit_price,
    with_lam,
)
from .pilot import Pilot, mixture_pilot
from .problem import FusedProblem
from .solve import SubgroupSolution, matrix_data, prepare_subgroups, with_groups
from .sorted_fusion import SortedFusion

_MOST_PASSES = 50  # Each lowers the loss, and as a rule the first or second moves no row.

_HUBER, _MCP, _SCAD = Huber(), MCP(), SCAD()
_FUSION_FACTOR = 10  # Over n². A group of a tenth of the rows then balances one row's score.
_FUSION_COUNT, _COUNT = 7, 6
_TOP, _END = 4.0, 0.6  # Of the penalty's grid, in units of the λ that noise alone reaches.


class _Relabelling(NamedTuple):
    outcome: Outcome
    labels: RowIndex
    """Those that `outcome` was fitted to."""
    following: RowIndex
    number: Count
    running: Flag


def _with_dummies(
    problem: Problem, support: CoefMask, labels: RowIndex, kept: Bool[Array, " k"]
) -> Problem:
    """The first group is the intercept. Columns that are not in the model are zero."""
    dummies = labels[:, None] == lax.iota(jnp.uint32, kept.size)[1:][None]
    selected = problem.X.dense * support[None].astype(problem.y.dtype)
    X = jnp.concatenate([selected, dummies.astype(selected.dtype)], axis=1)
    one, absent = jnp.ones((), X.dtype), ~jnp.concatenate([support, kept[1:]])
    penalty = L1(one, l1_ratio=one, factor=absent.astype(X.dtype))
    rest = problem.copy_share, problem.known_location
    return Problem(Dense(X), problem.y, problem.weights, problem.loss, penalty, True, *rest)


def _centres(coef: Coefs, intercept: Array, p: int) -> Float[Array, " k"]:
    return intercept + jnp.concatenate([jnp.zeros_like(coef[:1]), coef[p:]])


def refitted(
    problem: Problem, coef: Coefs, centres: Float[Array, " k"], limits: Limits
) -> tuple[Solution, Float[Array, " n"]]:
    """The solution and each row's intercept. Rows change groups until each is in the nearest.

    Infinite centres stand for no group. Derivatives hold the labels fixed.
    """
    fixed, p, kept = lax.stop_gradient(problem), problem.width, jnp.isfinite(centres)
    support = (coef != 0) | (fixed.separable.column_slopes(jnp.zeros_like(coef)) == 0)

    def labelled(coef: Coefs, centres: Float[Array, " k"]) -> RowIndex:
        remainder = fixed.y - fixed.X.times(coef)
        return nearest_centre(remainder, jnp.where(kept, centres, jnp.inf))

    def refit(state: _Relabelling) -> _Relabelling:
        own, last = _with_dummies(fixed, support, state.following, kept), state.outcome.best
        start = Start(last.coef, jnp.zeros_like(own.y), last.intercept)
        best, status, steps = solve_by_default(own, start, limits.tol, state.running)
        labels = labelled(best.coef[:p], _centres(best.coef, best.intercept, p))
        moved = jnp.any((labels != state.following) & (own.weights > 0))
        running = moved & (status == Status.converged.value) & (state.number + 1 < _MOST_PASSES)
        outcome = Outcome(best, status, state.outcome.steps + steps)
        return _Relabelling(outcome, state.following, labels, state.number + 1, running)

    labels = labelled(coef, centres)
    first = blank_iterate(_with_dummies(fixed, support, labels, kept), jnp.nan)._replace(
        coef=jnp.concatenate([coef, jnp.where(kept, centres - centres[0], 0)[1:]]),
        intercept=centres[0],
    )
    outcome = Outcome(first, jnp.int32(Status.invalid_input), jnp.int32(0))
    start = _Relabelling(outcome, labels, labels, jnp.int32(0), limits.live)
    end = while_loop(lambda state: state.running, refit, start)
    solution = summarize(_with_dummies(problem, support, end.labels, kept), end.outcome)
    mu = _centres(solution.coef, solution.intercept, p)[end.labels]
    return replace(solution, coef=solution.coef[:p]), mu


class SubgroupFit(SubgroupSolution, FitResult):
    """What `fit_subgroups` returns: the groups and the unpenalized refit, in the units of the data.

    It has the fields of a `SubgroupSolution` and of a `FitResult`. `loss`, `fusion` and `penalty`
    are the problem that chose the groups and the columns, for `X / x_scale` and `y / y_scale`.
    `objective` and `error` are the refit's.

    Attributes:
        fusion: With its λ filled in.
        bic: The modified BIC of the choice.
    """

    fusion: QuadraticSpline
    bic: Float[Array, "*batch"]

    def _facts(self, names: Names) -> Facts:
        facts = super()._facts(names)
        return (
            facts
            if self.status.ndim
            else {"data": "", "loss": "", "fusion": repr(self.fusion)} | facts
        )


class _SubgroupTask(eqx.Module):
    raw: FusedProblem
    scales: Scales
    reasons: Int8[Array, " n"]
    settings: Settings
    shifts: tuple[Shift, Shift]
    least_rows: Scalar
    most_groups: int = eqx.field(static=True)
    chooses_fusion: bool = eqx.field(static=True)
    chooses_penalty: bool = eqx.field(static=True)


class _GridCell(NamedTuple):
    fusion_lam: Scalar
    lam: Scalar
    coef: Coefs
    criterion: GroupCriterion
    status: Count
    steps: Count


def _standardized(task: _SubgroupTask, valid: Flag) -> tuple[FusedProblem, Pilot, Units]:
    """The problem and its pilot, with y in units of the noise within a group."""
    problem, units = standardized(task.raw, task.scales)
    assert isinstance(problem, FusedProblem)
    y, weights, one = problem.y, problem.weights, jnp.ones_like(units.y_scale)
    problem = replace(problem, known_location=(0 * one, one))
    first = mixture_pilot(problem, valid, thorough=True)
    unit = jnp.maximum(first.scale, LEAST_SCALE)
    problem = replace(problem, y=y / unit, known_location=(0 * one, 1 / unit))

    factor = problem.separable.factor
    if task.chooses_penalty and not problem.penalty.convex:
        factor *= jnp.asarray(problem.loss.normal_curvature, y.dtype)
    fusion_factor = (
        problem.fusion.term.factor * _FUSION_FACTOR / lax.stop_gradient(jnp.sum(weights)) ** 2
    )
    problem = eqx.tree_at(
        lambda p: (p.fusion.term.factor, p.penalty.factor), problem, (fusion_factor, factor)
    )
    first = Pilot(first.coef / unit, first.mu / unit, one)
    return problem, first, units._replace(y_scale=units.y_scale * unit)


def _penalty_grid(problem: FusedProblem) -> Float[Array, " m"]:
    slopes, ratio = unit_thresholds(problem), problem.separable.l1_ratio
    typical = jnp.sum(slopes) / jnp.maximum(jnp.sum(slopes > 0, dtype=slopes.dtype), 1)
    noise = normal_score(problem, 1.0) * jnp.sqrt(2 * jnp.log(2 * varying_columns(problem)))
    noise /= jnp.sqrt(jnp.sum(problem.weights)) * or_one(typical * ratio)
    return falling(_TOP * noise, _END * noise, _COUNT)


def _chosen(task: _SubgroupTask, problem: FusedProblem, first: Pilot, limits: Limits) -> _GridCell:
    """The best cell that converged. It has the status of a clearly better one that did not."""
    fusion_lams, lams = problem.fusion.term.lam[None], problem.separable.lam[None]
    if task.chooses_fusion:
        fusion_lams = fusion_grid(
            problem,
            first,
            lambda: largest_lambdas(problem, limits.tol, limits.live)[0],
            _FUSION_COUNT,
        )
    if task.chooses_penalty:
        lams = _penalty_grid(problem)
    start, sizes = (
        Start(first.coef, jnp.zeros_like(problem.y)),
        SizeLimits(task.most_groups, task.least_rows),
    )

    each = unit_price(problem)

    def cell(fusion_lam: Scalar, lam: Scalar) -> _GridCell:
        own = problem_at(problem, fusion_lam, lam)
        best, status, steps = minimize(task.settings.solver, own, start, limits)
        # A fusion that keeps a small group apart from a large one is too weak to hold it together.
        # So unless its λ was given, the pilot's groups compete with its own.
        partitions = jnp.stack(
            [best.intercept, first.mu] if task.chooses_fusion else [best.intercept]
        )
        criteria = lax.map(lambda mu: group_criterion(own, best.coef, mu, sizes, each), partitions)
        better = lax.argmin(criteria.bic, 0, jnp.uint32)
        criterion = GroupCriterion(criteria.bic[better], criteria.centres[better])
        return _GridCell(fusion_lam, lam, best.coef, criterion, status, steps)

    cells = over_cells(problem, task.settings.solver, cell, fusion_lams, lams)
    bic = jnp.where(jnp.isnan(cells.criterion.bic), jnp.inf, cells.criterion.bic)
    bic += jnp.where(cells.status == Status.converged.value, 0, each)
    index = lax.argmin(bic, 0, jnp.uint32)
    return take(cells, index)._replace(steps=jnp.sum(cells.steps, dtype=jnp.int32))


@EntryPoint
def _fit(task: _SubgroupTask) -> SubgroupFit:
    settings, valid = task.settings, is_valid(task.raw, task.settings)
    problem, first, units = _standardized(task, valid)
    limits = lax.stop_gradient(settings.limits(valid))
    cell = _chosen(*lax.stop_gradient((task, problem, first)), limits)
    limits = limits._replace(live=cell.status != Status.invalid_input.value)
    problem = problem_at(problem, cell.fusion_lam, cell.lam)
    solution, mu = refitted(problem, cell.coef, cell.criterion.centres, limits)
    solution = replace(
        solution,
        status=jnp.maximum(solution.status, cell.status),
        steps=solution.steps + cell.steps,
    )
    groups = with_groups(problem, solution, mu)
    outliers = is_outlying(problem, residuals(problem, solution.coef, mu), solution.scale)
    outliers |= task.reasons != Reason.kept.value
    diagnosis = Diagnosis(outliers, task.reasons, jnp.zeros_like(units.y_scale), jnp.bool_(False))
    result = unscaled(problem, groups, units, task.shifts, diagnosis)
    offsets = groups._offsets * units.y_scale
    centres = result.intercept + offsets
    own = {"mu": centres[groups.labels], "_centres": centres, "_offsets": offsets}
    fields: dict[str, Any] = fields_of(groups) | fields_of(result) | own
    return SubgroupFit(**fields, fusion=problem.fusion.term, bic=cell.criterion.bic)


@records_terms
@takes_categories
@takes_frames
def fit_subgroups(
    X: ArrayLike,
    y: ArrayLike,
    loss: Absolute | Huber | Squared = _HUBER,
    fusion: L1 | SCAD | MCP = _MCP,
    penalty: Penalty | None = _SCAD,
    *,
    max_groups: int = MOST_GROUPS,
    min_group_size: int = LEAST_ROWS,
    screen: bool = True,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    solver: SortedFusion | PairwiseADMM | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> SubgroupFit:
    """Find groups of rows with different intercepts, and sparse slopes, with nothing to tune.

    The columns are scaled robustly, y by the noise within a group, and the fusion by 10/n². Each λ
    that is `None` is chosen by a modified BIC, which can answer one group. Rows that the fusion
    leaves astray join the nearest group. Then the loss alone is minimized on the chosen columns.
    Derivatives hold the columns, the labels and the scale of the noise fixed.

    Args:
        max_groups: The most groups to keep.
        min_group_size: A fused group with less weight than this counts as stray rows.
        screen: Whether to set bad leverage points aside first, as `fit` does. No row goes for its y
            alone, and `Squared` keeps every row.

    The other arguments are those of `solve_subgroups`.

    Returns:
        A `SubgroupFit` in the units of the data.

    Example:
        >>> X, y, truth, mu, labels = rr.datasets.subgroup_example(n=100, p=8)
        >>> model = rr.fit_subgroups(X, y)
        >>> int(model.n_groups), bool((np.asarray(model.labels) == labels).all())
        (2, True)
    """
    given, most = matrix_data(X, y, weights, offset), positive_integer("max_groups", max_groups)
    least = np.asarray(positive_integer("min_group_size", min_group_size), given.dtype)
    terms: list[Any] = [fusion, by_columns_of(for_levels(penalty, X), X)]
    unset = [isinstance(term, Penalty) and term.is_unset for term in terms]
    terms = [with_lam(t, np.ones(())) if o else t for t, o in zip(terms, unset, strict=True)]
    options = Options(True, solver, tol, max_steps, None)
    call = prepare_subgroups(given, loss, *terms, options, shift=True)
    purpose = Purpose.subgroups if flag("screen", screen) and loss.robust else None
    problem, reasons, scales, _ = screened(all_rows(call.problem), purpose)
    problem = replace(problem, copy_weight=None)
    task = _SubgroupTask(problem, scales, reasons, call.settings, call.shifts, least, most, *unset)  # pyright: ignore[reportArgumentType]
    return call.finished(_fit(task))
