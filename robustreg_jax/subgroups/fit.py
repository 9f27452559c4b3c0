"""`fit_subgroups`: standardize, choose both λ by a modified BIC, and refit without penalties."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int8

from ..backend import StoredProgram
from ..backend.arrays import CoefMask, Coefs, Count, Flag, PerResult, RowIndex, Scalar
from ..backend.control_flow import take, while_loop
from ..call import Options, Settings, is_valid, solve_by_default
from ..data.data import Shift
from ..data.design import Dense
from ..entry import Inputs, term_named
from ..fit.diagnosis import Diagnosis, is_outlying, residuals
from ..fit.procedure import unscaled
from ..fit.scaling import GRID_TOP
from ..fit.screen import Purpose, all_rows, screened
from ..fit.standardize import Scales, Units, standardized
from ..losses import LEAST_SCALE, Absolute, Huber, Squared
from ..penalties import L1, MCP, SCAD, Penalty, QuadraticSpline
from ..problem.hyperparameters import with_strength
from ..problem.linear import Outcome, Problem, Start, Status
from ..results.base import Facts, Names
from ..results.fit import FitResult
from ..results.migrations import Reason
from ..results.solution import Solution
from ..selection.criteria import noise_lambda, normal_score
from ..selection.path import falling
from ..solve import summarize
from ..solvers import minimize
from ..solvers.loop import Limits, blank_iterate
from ..terms import fields_of, flag, positive_integer
from .pairwise_admm import PairwiseADMM
from .path import (
    LEAST_ROWS,
    MOST_GROUPS,
    GroupChoice,
    GroupCriterion,
    fusion_grid,
    largest_lambdas,
    nearest_centre,
    over_cells,
    problem_at,
)
from .pilot import Pilot, mixture_pilot
from .problem import FusedProblem
from .solve import SubgroupSolution, prepare_subgroups, read_subgroup_inputs, with_groups
from .sorted_fusion import SortedFusion

_MOST_PASSES = 50  # Each lowers the loss, and as a rule the first or second moves no row.

_HUBER, _MCP, _SCAD = Huber(), MCP(), SCAD()
_FUSION_FACTOR = 10
"""With this over n², a group of a tenth of the rows balances one row's score."""
_FUSION_COUNT, _COUNT = 7, 6
_RATIO = 0.15  # The penalty's grid ends at this part of its top, a little below the noise's λ.


class _Relabelling(NamedTuple):
    outcome: Outcome
    labels: RowIndex
    """`outcome` was fitted to these labels."""
    following: RowIndex
    number: Count
    running: Flag


def _with_dummies(
    problem: Problem, support: CoefMask, labels: RowIndex, kept: Bool[Array, " k"]
) -> Problem:
    """Give each group but the first a dummy column. Columns outside the model become zero."""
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
        dummies, last = _with_dummies(fixed, support, state.following, kept), state.outcome.best
        start = Start(last.coef, jnp.zeros_like(dummies.y), last.intercept)
        best, status, steps = solve_by_default(dummies, start, limits.tol, state.running)
        labels = labelled(best.coef[:p], _centres(best.coef, best.intercept, p))
        moved = jnp.any((labels != state.following) & (dummies.weights > 0))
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
    bic: PerResult

    def _facts(self, names: Names) -> Facts:
        return {"data": "", "loss": "", "fusion": repr(self.fusion)} | super()._facts(names)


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
    criterion: GroupChoice
    status: Count
    steps: Count


def _standardized(task: _SubgroupTask, valid: Flag) -> tuple[FusedProblem, Pilot, Units]:
    """Return the problem and its pilot, with y in units of the noise within a group."""
    problem, units = standardized(task.raw, task.scales)
    assert isinstance(problem, FusedProblem)
    y, weights, one = problem.y, problem.weights, jnp.ones_like(units.y_scale)
    problem = replace(problem, known_location=(0 * one, one))
    first = mixture_pilot(problem.by_observations(), valid, thorough=True)
    unit = jnp.maximum(first.scale, LEAST_SCALE)
    problem = replace(problem, y=y / unit, known_location=(0 * one, 1 / unit))

    factor = problem.separable.factor
    if task.chooses_penalty and not problem.penalty.convex:
        factor *= jnp.asarray(problem.loss.normal_curvature, y.dtype)
    pairs = lax.stop_gradient(jnp.sum(weights)) ** 2
    factors = problem.fusion.term.factor * _FUSION_FACTOR / pairs, factor
    problem = eqx.tree_at(lambda p: (p.fusion.term.factor, p.penalty.factor), problem, factors)
    first = Pilot(first.coef / unit, first.mu / unit, one)
    return problem, first, units._replace(y_scale=units.y_scale * unit)


def _chosen(task: _SubgroupTask, problem: FusedProblem, first: Pilot, limits: Limits) -> _GridCell:
    """Return the best cell that converged, or a clearly better one that did not."""
    fusion_lams, lams = problem.fusion.term.lam[None], problem.separable.lam[None]
    if task.chooses_fusion:
        largest = partial(largest_lambdas, problem, limits.tol, limits.live)
        fusion_lams = fusion_grid(problem, first, lambda: largest()[0], _FUSION_COUNT)
    if task.chooses_penalty:
        lams = falling(GRID_TOP * noise_lambda(problem, normal_score(problem, 1.0)), _RATIO, _COUNT)
    start = Start(first.coef, jnp.zeros_like(problem.y))
    judge = GroupCriterion(task.most_groups, task.least_rows)
    each = judge.unit_price(counted := problem.by_observations())

    def cell(fusion_lam: Scalar, lam: Scalar) -> _GridCell:
        at_lams = problem_at(problem, fusion_lam, lam)
        best, status, steps = minimize(task.settings.solver, at_lams, start, limits)
        # A fusion that keeps a small group apart from a large one is too weak to hold it together.
        # So unless its λ was given, the pilot's groups compete with its own.
        partitions = jnp.stack([best.intercept, first.mu][: 1 + task.chooses_fusion])
        choices = lax.map(lambda mu: judge.choose(counted, best.coef, mu, each), partitions)
        criterion = take(choices, lax.argmin(choices.bic, 0, jnp.uint32))
        return _GridCell(fusion_lam, lam, best.coef, criterion, status, steps)

    cells = over_cells(problem, task.settings.solver, cell, fusion_lams, lams)
    bic = jnp.where(jnp.isnan(cells.criterion.bic), jnp.inf, cells.criterion.bic)
    bic += jnp.where(cells.status == Status.converged.value, 0, each)
    index = lax.argmin(bic, 0, jnp.uint32)
    return take(cells, index)._replace(steps=jnp.sum(cells.steps, dtype=jnp.int32))


@StoredProgram
def _fit(task: _SubgroupTask) -> SubgroupFit:
    settings, valid = task.settings, is_valid(task.raw, task.settings)
    problem, first, units = _standardized(task, valid)
    limits = lax.stop_gradient(settings.limits(valid))
    cell = _chosen(*lax.stop_gradient((task, problem, first)), limits)
    limits = limits._replace(live=cell.status != Status.invalid_input.value)
    problem = problem_at(problem, cell.fusion_lam, cell.lam)
    solution, mu = refitted(problem, cell.coef, cell.criterion.centres, limits)
    status = jnp.maximum(solution.status, cell.status)
    solution = replace(solution, status=status, steps=solution.steps + cell.steps)
    groups = with_groups(problem, solution, mu)
    outliers = is_outlying(problem, residuals(problem, solution.coef, mu), solution.scale)
    outliers |= task.reasons != Reason.kept.value
    diagnosis = Diagnosis(outliers, task.reasons, jnp.zeros_like(units.y_scale), jnp.bool_(False))
    result = unscaled(problem, groups, units, task.shifts, diagnosis)
    offsets = groups._offsets * units.y_scale
    centres = result.intercept + offsets
    rescaled = {"mu": centres[groups.labels], "_centres": centres, "_offsets": offsets}
    fields: dict[str, Any] = fields_of(groups) | fields_of(result) | rescaled
    return SubgroupFit(**fields, fusion=problem.fusion.term, bic=cell.criterion.bic)


def fit_subgroups(
    X: ArrayLike,
    y: ArrayLike,
    loss: Absolute | Huber | Squared | str = _HUBER,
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
        min_group_size: A fused group of fewer rows counts as stray rows. Copies count once.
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
    inputs = read_subgroup_inputs(X, y, loss, penalty, weights, offset)
    most = positive_integer("max_groups", max_groups)
    least: Any = np.asarray(positive_integer("min_group_size", min_group_size), inputs.data.dtype)
    terms = term_named("fusion", fusion), inputs.grouping_levels(inputs.penalty)
    unset = [isinstance(term, Penalty) and term.is_unset for term in terms]
    pairs = zip(terms, unset, strict=True)
    fusion, penalty = (with_strength(term) if is_unset else term for term, is_unset in pairs)

    def fitted(inputs: Inputs) -> SubgroupFit:
        call = prepare_subgroups(inputs, fusion, Options(solver, tol, max_steps), centres=True)
        purpose = Purpose.subgroups if flag("screen", screen) and inputs.loss.robust else None
        problem, reasons, scales, _ = screened(all_rows(call.problem), purpose)
        assert isinstance(problem, FusedProblem) and scales is not None
        choices = least, most, *unset
        task = _SubgroupTask(problem, scales, reasons, call.settings, call.shifts, *choices)
        return call.finished(_fit(task))

    return inputs._replace(penalty=penalty).for_each_response(fitted)
