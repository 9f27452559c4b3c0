"""From a problem in the units of the data to the search, and from its choice to any loss."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...backend import EntryPoint
from ...backend.arrays import Scalar, cast
from ...call import Settings, is_valid
from ...linalg.arithmetic import divide
from ...losses import Huber, LogLinkLoss
from ...penalties import SCAD, Penalty
from ...problem.linear import Outcome, Problem
from ...selection.criteria import score_size
from ...solve import summarize
from ...solvers import ProximalNewton
from ..plan import FitPlan
from ..standardize import FitTask, ScaledProblem, Scales, standardized
from .candidates import problem_of
from .noise import noise_for
from .search import choose_on_tall_data, choose_penalty, is_tall

_OCTAVES = np.linspace(3, -3, 13)  # A grid to cross-validate, about the λ that was chosen.


def _in_unit(problem: Problem, outcome: Outcome, unit: Scalar) -> tuple[Problem, Outcome]:
    """Huber's problem and its solve, for y in this unit. A ridge λ has none."""
    best, penalty = outcome.best, problem.separable
    linear = {
        name: getattr(best, name) / unit for name in ("coef", "intercept", "residual", "score")
    }
    problem = replace(
        problem,
        y=problem.y / unit,
        loss=jax.tree.map(lambda delta: delta / unit, problem.loss),
        penalty=penalty.replaced(lam=penalty.lam / jnp.where(penalty.l1_ratio > 0, unit, 1)),
        known_location=None,
    )
    return problem, outcome._replace(
        best=best._replace(**linear, objective=best.objective / unit**2)
    )


def _grid(penalty: Penalty) -> Float[Array, " m"]:
    """A ridge fit changes half as fast with its λ."""
    return penalty.lam * jnp.exp2(jnp.asarray(_OCTAVES, penalty.lam.dtype) * (2 - penalty.l1_ratio))


@EntryPoint
def _default_fit(
    raw: Problem, scales: Scales, settings: Settings, chooses_rate: bool
) -> ScaledProblem:
    valid, (problem, units) = is_valid(raw, settings), standardized(raw, scales)
    # The choices are discrete, so derivatives hold them fixed. They count independent rows.
    fixed, settings = lax.stop_gradient((problem, settings))
    fixed = fixed.by_observations()
    fixed = replace(fixed, known_location=fixed.location())
    chosen, outcome, noise = (
        choose_on_tall_data(fixed, settings, valid)
        if is_tall(fixed)
        else choose_penalty(fixed, noise_for(fixed, chooses_rate), settings, valid)
    )

    problem = problem_of(problem, noise, chosen)
    if isinstance(raw.loss, LogLinkLoss):  # It has no level, and so keeps its derivatives.
        problem = replace(problem, loss=raw.loss)
    if problem.loss.has_units:
        unit = noise.unit(chosen.level)
        problem, outcome = _in_unit(problem, outcome, unit)
        units = units._replace(y_scale=units.y_scale * unit)
    solution, lams = summarize(problem, outcome), _grid(problem.separable)
    least = noise.least_precision / jnp.sum(fixed.weights)
    lams = jnp.where(problem.separable.l1_ratio == 0, jnp.maximum(lams, least), lams)
    return ScaledProblem(replace(problem, X=None), solution, units, lams)  # pyright: ignore[reportArgumentType]


def _arguments(task: FitTask, plan: FitPlan) -> tuple[Problem, Scales | None, Settings, bool]:
    """They are the same for most losses and penalties, which then share one program."""
    raw = task.raw
    penalty = raw.penalty.around(SCAD(1.0)) if isinstance(raw.penalty, Penalty) else SCAD(1.0)
    loss, penalty = cast((Huber() if raw.loss.has_units else raw.loss, penalty), raw.y.dtype)
    # The user's solver and limit on the steps do not apply to a pilot.
    settings = task.settings if plan.default_is_final else task.settings.for_pilot(ProximalNewton())
    problem = replace(raw, loss=loss, penalty=penalty, intercept=raw.centred)
    return problem, task.scales, settings, plan.chooses_loss and raw.loss.classifies


def default_fit(task: FitTask, plan: FitPlan) -> ScaledProblem:
    """Choose a penalty for Huber's loss or, for labels and counts, for the task's own.

    The result has y in units of the noise.
    """
    return _default_fit(*_arguments(task, plan))


def compile_default_fit(task: FitTask, plan: FitPlan) -> None:
    """Compile its program, which does not depend on the rows that the screen will keep."""
    _default_fit.prepared_for(*_arguments(task, plan))


@EntryPoint
def with_default_penalty(task: FitTask, pilot: ScaledProblem) -> ScaledProblem:
    """The problem with the task's own loss and the penalty of the default fit, its pilot.

    λ keeps its ratio to the size of the scores, and so to what noise alone would reach.
    """
    raw, huber, start = task.raw, pilot.problem, pilot.solution
    assert start is not None and pilot.lams is not None
    residual = huber.y - start.intercept - pilot.with_design(raw.X).X.times(start.coef)
    y = jnp.where(is_valid(raw, task.settings), huber.y, jnp.nan)
    problem = replace(raw, X=None, y=y, weights=huber.weights).allowing_for_ties()

    fixed, huber, residual = lax.stop_gradient((problem, huber, residual))
    curvature = jnp.asarray(fixed.loss.normal_curvature, y.dtype)
    ratio = divide(score_size(fixed, residual), score_size(huber, residual) * curvature)
    penalty = huber.separable.replaced(
        lam=huber.separable.lam * ratio, factor=huber.separable.factor * curvature
    )
    return pilot._replace(problem=replace(problem, penalty=penalty), lams=pilot.lams * ratio)
