"""From a problem in the units of the data to the search, and from its choice to any loss."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...backend import EntryPoint
from ...backend.arrays import cast
from ...backend.types import Scalar
from ...core.problem import Outcome, Problem
from ...linalg.arithmetic import divide
from ...losses import CountLoss, Huber
from ...penalties import SCAD, Penalty
from ...prepare import is_valid
from ...selection.criteria import varying_columns
from ...selection.score_size import score_size
from ...solve import summarize
from ...solvers import ProximalNewton
from ..task import FitTask, ScaledProblem, Screening, standardized
from .candidates import problem_of
from .counts import Counts
from .labels import KnownLabels, WrongLabels
from .leverage import leverage
from .noise import Noise
from .responses import HeavyTails
from .search import screen_and_select

_OCTAVES = np.linspace(3, -3, 13)  # A grid to cross-validate, about the λ that was chosen.


def _noise(problem: Problem, chooses_rate: bool) -> Noise:
    if problem.loss.has_units:
        return HeavyTails.of(problem)
    if isinstance(problem.loss, CountLoss):
        return Counts.of(problem)
    zero = jnp.zeros((), problem.y.dtype)
    return WrongLabels(zero + jnp.nan) if chooses_rate else KnownLabels(zero, problem.loss)  # pyright: ignore[reportArgumentType]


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
def chosen_fit(task: FitTask) -> ScaledProblem:
    """The default fit, with y in units of the noise and no weight on the rows set aside."""
    valid = is_valid(task.raw, task.settings)
    problem, units, columns = standardized(task.raw)
    # The choices are discrete, so derivatives hold them fixed.
    fixed, settings = lax.stop_gradient((problem, task.settings))
    fixed = replace(fixed, known_location=fixed.location())
    noise, rows = (
        _noise(fixed, task.chooses_rate),
        leverage(columns.X, columns.spread, fixed.weights),
    )
    chosen, kept, outcome, noise = screen_and_select(
        fixed, noise, rows, settings, varying_columns(fixed), valid
    )

    screening = Screening(problem.weights, rows.far)
    problem = replace(problem, weights=jnp.where(kept, problem.weights, 0))
    problem = problem_of(problem, noise, chosen)
    if isinstance(task.raw.loss, CountLoss):  # It has no level, and so keeps its derivatives.
        problem = replace(problem, loss=task.raw.loss)
    if problem.loss.has_units:
        unit = noise.unit(chosen.level)
        problem, outcome = _in_unit(problem, outcome, unit)
        units = units._replace(y_scale=units.y_scale * unit)
    solution, lams = summarize(problem, outcome), _grid(problem.separable)
    least = noise.least_precision / jnp.sum(fixed.weights)
    lams = jnp.where(problem.separable.l1_ratio == 0, jnp.maximum(lams, least), lams)
    return ScaledProblem(replace(problem, X=None), solution, units, chosen.lam, lams, screening)  # pyright: ignore[reportArgumentType]


@EntryPoint
def _for_loss(task: FitTask, pilot: ScaledProblem) -> ScaledProblem:
    raw, screening, huber = task.raw, pilot.screening, pilot.problem
    assert screening is not None and pilot.solution is not None
    residual = (
        huber.y - pilot.solution.intercept - pilot.with_design(raw.X).X.times(pilot.solution.coef)
    )
    # A bounded loss lets go of bad leverage points by itself, once it starts from the pilot.
    dropped = screening.far & (huber.weights == 0) & (raw.loss.convex and raw.loss.robust)
    y = jnp.where(is_valid(raw, task.settings), huber.y, jnp.nan)
    problem = replace(raw, X=None, y=y, weights=jnp.where(dropped, 0, screening.weights))
    problem = problem.allowing_for_ties()

    own, huber, residual = lax.stop_gradient(
        (replace(problem, weights=huber.weights), huber, residual)
    )
    curvature = jnp.asarray(own.loss.normal_curvature, y.dtype)
    ratio = divide(score_size(own, residual), score_size(huber, residual) * curvature)
    penalty = huber.separable.replaced(
        lam=huber.separable.lam * ratio, factor=huber.separable.factor * curvature
    )
    return pilot._replace(problem=replace(problem, penalty=penalty), lams=pilot.lams * ratio)


def chosen_for_loss(task: FitTask) -> ScaledProblem:
    """The problem with the task's own loss and the default fit's penalty, which is its pilot.

    λ keeps its ratio to the size of the scores, and so to what noise alone would reach.
    """
    raw, settings = task.raw, task.settings.for_pilot(ProximalNewton())
    loss, penalty = cast((Huber(), raw.separable.around(SCAD(1.0))), raw.y.dtype)
    huber = replace(raw, loss=loss, penalty=penalty, intercept=raw.centred)
    return _for_loss(task, chosen_fit(replace(task, raw=huber, settings=settings)))
