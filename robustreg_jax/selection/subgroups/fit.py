"""`fit_subgroups`: standardize, choose both λ by a modified BIC, and refit without penalties."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ...arrays import working_dtype
from ...backend import EntryPoint
from ...inputs import Data
from ...labelled import takes_frames
from ...linalg.products import or_one
from ...linalg.sorting import centre_and_spread
from ...linalg.types import Coefs, Count, Flag, Scalar
from ...losses import Absolute, Huber, Squared
from ...penalties import L1, MCP, SCAD, Penalty
from ...posing import Options, Settings, is_valid, prepared
from ...problem import FusedProblem, Start
from ...reporting import report
from ...solution import Status, SubgroupSolution, fields_of
from ...solvers import Limits, PairwiseADMM, SortedFusion, minimize
from ...solvers.fusion.pilot import Pilot, pilot
from ...subgroups import matrix_data, pose_fused, with_groups
from ...summaries import Facts, Names
from ...terms import positive_integer
from ..criteria import LEAST_SCALE, breadth
from ..fit_result import FitResult, unscaled
from ..numbers import unit_slopes
from ..reweighting import is_outlying, residuals
from ..scaling import Units, normal_score
from ..standardize import Shift, shifted_on_host, standardize
from .criterion import LEAST_ROWS, MOST_GROUPS, Appraisal, SizeLimits, appraised, unit_price
from .grid import falling, fusion_grid, largest_lambdas, over_cells, problem_at, with_lam
from .refit import refitted

_HUBER, _MCP, _SCAD = Huber(), MCP(), SCAD()
_GRIP = 10  # Over n². A group with a tenth of the rows then holds a row as hard as the loss pulls.
_FUSION_COUNT, _COUNT = 7, 6
_TOP, _END = 4.0, 0.6  # Of the penalty's grid, in units of the λ that noise alone reaches.


class SubgroupFit(SubgroupSolution, FitResult):
    """The groups and the unpenalized refit, in the units of the data.

    `loss`, `fusion` and `penalty` are the problem that chose the groups and the columns, for
    `X / x_scale` and `y / y_scale`. `objective` and `error` are the refit's.
    """

    fusion: L1 | SCAD | MCP
    bic: Float[Array, "*batch"]
    """The modified BIC of the choice."""

    def _facts(self, names: Names) -> Facts:
        facts = super()._facts(names)
        return (
            facts
            if self.status.ndim
            else {"data": "", "loss": "", "fusion": repr(self.fusion)} | facts
        )


class _Task(eqx.Module):
    raw: FusedProblem
    settings: Settings
    shifts: tuple[Shift, Shift]
    least_rows: Scalar
    most_groups: int = eqx.field(static=True)
    open_fusion: bool = eqx.field(static=True)
    open_penalty: bool = eqx.field(static=True)


class _Cell(NamedTuple):
    fusion_lam: Scalar
    lam: Scalar
    coef: Coefs
    appraisal: Appraisal
    status: Count
    steps: Count


def _standardized(task: _Task, valid: Flag) -> tuple[FusedProblem, Pilot, Units]:
    """The problem and its pilot, with y in units of the noise within a group."""
    problem = prepared(task.raw)
    weights, (X, x_centre, x_scale, _) = problem.weights, standardize(problem.X, problem.weights)
    y_centre, spread = centre_and_spread(problem.y, weights)
    spread = or_one(spread)
    y, one = jnp.where(weights > 0, problem.y - y_centre, 0) / spread, jnp.ones_like(spread)
    problem = replace(problem, X=X, y=y, known_location=(0 * one, one))
    first = pilot(problem, valid, thorough=True)
    unit = jnp.maximum(first.scale, LEAST_SCALE)
    problem = replace(problem, y=y / unit, known_location=(0 * one, 1 / unit))

    factor = problem.separable.factor
    if task.open_penalty and not problem.penalty.convex:
        factor *= jnp.asarray(problem.loss.normal_curvature, y.dtype)
    grip = problem.fusion.term.factor * _GRIP / lax.stop_gradient(jnp.sum(weights)) ** 2
    problem = eqx.tree_at(
        lambda p: (p.fusion.term.factor, p.penalty.factor), problem, (grip, factor)
    )
    first = Pilot(first.coef / unit, first.mu / unit, one)
    return problem, first, Units(x_centre, x_scale, y_centre, spread * unit)


def _penalty_grid(problem: FusedProblem) -> Float[Array, " m"]:
    slopes, ratio = unit_slopes(problem), problem.separable.l1_ratio
    typical = jnp.sum(slopes) / jnp.maximum(jnp.sum(slopes > 0, dtype=slopes.dtype), 1)
    noise = normal_score(problem, 1.0) * jnp.sqrt(2 * jnp.log(2 * breadth(problem)))
    noise /= jnp.sqrt(jnp.sum(problem.weights)) * or_one(typical * ratio)
    return falling(_TOP * noise, _END * noise, _COUNT)


def _chosen(task: _Task, problem: FusedProblem, first: Pilot, limits: Limits) -> _Cell:
    """The best cell that converged. It has the status of a clearly better one that did not."""
    fusion_lams, lams = problem.fusion.term.lam[None], problem.separable.lam[None]
    if task.open_fusion:
        fusion_lams = fusion_grid(
            problem,
            first,
            lambda: largest_lambdas(problem, limits.tol, limits.live)[0],
            _FUSION_COUNT,
        )
    if task.open_penalty:
        lams = _penalty_grid(problem)
    start, sizes = (
        Start(first.coef, jnp.zeros_like(problem.y)),
        SizeLimits(task.most_groups, task.least_rows),
    )

    each = unit_price(problem)

    def cell(fusion_lam: Scalar, lam: Scalar) -> _Cell:
        own = problem_at(problem, fusion_lam, lam)
        best, status, steps = minimize(task.settings.solver, own, start, limits)
        # A fusion that keeps a small group apart from a large one is too weak to hold it together.
        # So unless its λ was given, the pilot's groups compete with its own.
        partitions = jnp.stack([best.offset, first.mu] if task.open_fusion else [best.offset])
        appraisals = lax.map(lambda mu: appraised(own, best.coef, mu, sizes, each), partitions)
        better = lax.argmin(appraisals.bic, 0, jnp.uint32)
        appraisal = Appraisal(appraisals.bic[better], appraisals.centres[better])
        return _Cell(fusion_lam, lam, best.coef, appraisal, status, steps)

    cells = over_cells(problem, cell, fusion_lams, lams)
    bic = jnp.where(jnp.isnan(cells.appraisal.bic), jnp.inf, cells.appraisal.bic)
    bic += jnp.where(cells.status == Status.converged.value, 0, each)
    index = lax.argmin(bic, 0, jnp.uint32)
    return jax.tree.map(lambda leaf: leaf[index], cells)._replace(
        steps=jnp.sum(cells.steps, dtype=jnp.int32)
    )


@EntryPoint
def _fit(task: _Task) -> SubgroupFit:
    settings, valid = task.settings, is_valid(task.raw, task.settings)
    problem, first, units = _standardized(task, valid)
    limits = lax.stop_gradient(Limits(settings.tol, settings.max_steps, valid))
    cell = _chosen(*lax.stop_gradient((task, problem, first)), limits)
    limits = limits._replace(live=cell.status != Status.invalid_input.value)
    problem = problem_at(problem, cell.fusion_lam, cell.lam)
    solution, mu = refitted(problem, cell.coef, cell.appraisal.centres, limits)
    solution = replace(
        solution,
        status=jnp.maximum(solution.status, cell.status),
        steps=solution.steps + cell.steps,
    )
    groups = with_groups(problem, solution, mu)
    outliers = is_outlying(problem, residuals(problem, solution.coef, mu), solution.scale)
    result = unscaled(problem, groups, units, task.shifts, outliers)
    offsets = groups._offsets * units.y_scale
    centres = result.intercept + offsets
    own = {"mu": centres[groups.labels], "_centres": centres, "_offsets": offsets}
    fields: dict[str, Any] = fields_of(groups) | fields_of(result) | own
    return SubgroupFit(**fields, fusion=problem.fusion.term, bic=cell.appraisal.bic)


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
    weights: ArrayLike | None = None,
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

    The other arguments are those of `solve_subgroups`.
    """
    given, most = matrix_data(X, y, weights), positive_integer("max_groups", max_groups)
    dtype = working_dtype(given.X, given.y)
    least = np.asarray(positive_integer("min_group_size", min_group_size), dtype)
    X, x_shift = shifted_on_host(given.X, given.weights, dtype)
    y, y_shift = shifted_on_host(given.y, given.weights, dtype)
    terms: list[Any] = [fusion, penalty]
    opens = [isinstance(term, Penalty) and term.is_open for term in terms]
    terms = [with_lam(t, np.ones(())) if o else t for t, o in zip(terms, opens, strict=True)]
    options, shifted = Options(True, solver, tol, max_steps, None), Data(X, y, given.weights)
    posed = pose_fused(given, loss, *terms, options, shifted=shifted)
    x_shift = Shift(*map(posed.padding.columns, x_shift))
    result = _fit(_Task(posed.problem, posed.settings, (x_shift, y_shift), least, most, *opens))  # pyright: ignore[reportArgumentType]
    report(result, posed)
    return posed.padding.cropped(result)
