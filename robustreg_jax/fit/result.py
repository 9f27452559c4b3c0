"""What `fit` returns: a solution of the standardized problem, put back in the data's units."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend import EntryPoint, in_trace
from ..backend.arrays import AnyArray, device_array, on_host
from ..core.data import Shift
from ..core.design import Design
from ..core.problem import Problem
from ..core.solution import Solution
from ..core.summaries import Facts, Names, marked
from ..linalg.quantiles import median
from ..losses import Loss
from ..penalties import Penalty, Regularizer
from .default import Family, family_of
from .residuals import is_outlying, residuals
from .task import ScaledProblem, Units

_FAMILIES = {
    Family.scad: "SCAD, for a few clear effects",
    Family.lasso: "the lasso (SCAD that never bends), for several weak effects",
    Family.ridge: "ridge (l1_ratio=0), for many weak or correlated effects",
}


class FitResult(Solution):
    """What `fit` returns: a `Solution` in the units of the data, with what was chosen.

    `coef * x_scale / y_scale` solves `loss` with `penalty` for `X / x_scale` and `y / y_scale`.
    `objective` is `y_scale` times that problem's or, as L2E is a density, that over `y_scale`.
    `steps` counts the whole search. `set_aside` marks the rows that have no part in the fit.

    Attributes:
        loss: That of the standardized problem.
        penalty: Likewise, with its λ or k filled in. `lam` gives that number.
        x_scale: What each column was divided by.
        y_scale: What y was divided by.
        outliers: The rows with a residual beyond 2.24 scales or, for labels and counts, a row
            weight below a half.
    """

    loss: Loss
    penalty: Regularizer
    x_scale: Float[Array, "*batch p"]
    y_scale: Float[Array, "*batch"]
    outliers: Bool[Array, "*batch n"]
    _origin: Shift
    _level: Float[Array, "*batch"]
    """The prediction at `_origin`. Measured from there, predictions keep their digits."""
    _screened: bool = eqx.field(default=False, static=True, kw_only=True, repr=False)
    """Whether the default fit chose the penalty and the rows. Stored results fix the number of
    arrays, so a row that it set aside as far out in X is marked by a `dual` of −0."""
    _is_mm: bool = eqx.field(default=False, static=True, kw_only=True, repr=False)
    """Whether `y_scale` is that of an S-estimator with no penalty."""

    @property
    def lam(self) -> Float[Array, "*batch"] | None:
        """The λ that was chosen or given, or a structure's k, radius or rho if it has one."""
        return self.penalty.strength

    @property
    def set_aside(self) -> Bool[Array, "*batch n"]:
        """The rows that were given weight but have no part in the fit."""
        if in_trace(self):
            return _set_aside(self, jnp)
        aside = _set_aside(on_host(self), np)
        return aside if isinstance(self.dual, np.ndarray) else jax.device_put(aside)

    def _terms(self) -> Facts:
        return {"loss": repr(self.loss), "penalty": repr(self.penalty)}

    def _facts(self, names: Names) -> Facts:
        facts = super()._facts(names)
        if not self._screened or self.status.ndim:
            return facts
        assert isinstance(self.penalty, Penalty)
        family = _FAMILIES[family_of(self.penalty.ungrouped)]
        return {"data": "", "chosen": f"{family}: it predicts left-out rows best"} | facts

    def _outlier_facts(self) -> Facts:
        facts, aside = {"outliers": marked(self, self.outliers)}, np.asarray(self.set_aside)
        if not self._screened:
            return facts
        far, outlying = np.signbit(np.asarray(self.dual)), np.asarray(self.outliers)
        reasons = {
            "y is far from the fit": aside & ~far,
            "bad leverage, X is far out and y does not follow": aside & far & outlying,
            "X is so far out that y cannot be checked": aside & far & ~outlying,
        }
        lines = [f"{marked(self, rows)} ({why})" for why, rows in reasons.items() if rows.any()]
        return facts | {"set aside": "\n".join(lines) or "no row"}

    def _about_origin(self, rows: AnyArray) -> tuple[Float[Array, "*batch"], AnyArray]:
        origin = self._origin
        if origin.high.ndim > 1:
            origin = Shift(*(jnp.expand_dims(device_array(part), -2) for part in origin))
        return self._level, origin.remove(rows)


def _set_aside(result: FitResult, arrays: Any) -> Bool[Array, "*batch n"]:
    far = arrays.signbit(result.dual) & result._screened
    return (result.row_weights == 0) & (result.outliers | far)


def _outliers(problem: Problem, solution: Solution) -> Bool[Array, " n"]:
    if not problem.loss.has_units:
        return (problem.weights > 0) & (solution.row_weights < 0.5)
    residual = residuals(problem, solution.coef, solution.intercept)
    if problem.residual_loss.off_centre or (not problem.intercept and problem.centred):
        residual -= median(residual, problem.weights)
    return is_outlying(problem, residual, solution.scale)


def unscaled(
    problem: Problem,
    solution: Solution,
    units: Units,
    shifts: tuple[Shift, Shift],
    outliers: Bool[Array, " n"],
    given: Regularizer | None = None,
) -> FitResult:
    """The solution of a standardized problem, in the units of the data.

    It keeps to the bounds of the penalty as it was `given`, whatever the rounding.
    """
    x_centre, x_scale, y_centre, y_scale = units
    x_shift, y_shift = shifts
    coef = solution.coef * (y_scale / x_scale)
    if isinstance(given, Penalty) and (box := given.geometry(coef).box):
        coef = box.snapped(coef)
    level = jnp.asarray(y_shift.low + y_centre + y_scale * solution.intercept) + y_shift.high
    origin = Shift(x_shift.high, x_shift.low + x_centre)
    intercept = level - jnp.sum(coef * origin.high) - jnp.sum(coef * origin.low)
    if not problem.intercept:
        intercept = level = solution.intercept
        origin = Shift(jnp.zeros_like(coef), jnp.zeros_like(coef))
    return FitResult(
        coef=coef,
        intercept=intercept,
        scale=solution.scale * y_scale,
        row_weights=solution.row_weights,
        objective=solution.objective * y_scale**problem.loss.objective_degree,
        error=solution.error,
        dual=solution.dual,
        status=solution.status,
        steps=solution.steps,
        loss=problem.loss,
        penalty=problem.penalty,
        x_scale=x_scale,
        y_scale=y_scale,
        outliers=outliers,
        _origin=origin,
        _level=level,
    )


@EntryPoint
def in_data_units(
    scaled: ScaledProblem, X: Design, given: Regularizer, shifts: tuple[Shift, Shift]
) -> FitResult:
    """The result of `fit`, for the X and the penalty that it was given."""
    problem, solution, units = scaled[:3]
    assert solution is not None
    screening = scaled.screening
    weights = problem.weights if screening is None else screening.weights
    whole = scaled._replace(problem=replace(problem, weights=weights)).with_design(X)
    outliers = _outliers(*lax.stop_gradient((whole, solution)))
    result = unscaled(problem, solution, units, shifts, outliers, given)
    if screening is None:
        return result
    aside = (weights > 0) & ((problem.weights == 0) | (outliers & (solution.row_weights == 0)))
    zero = jnp.zeros_like(result.dual)
    far = aside & (screening.far | ~outliers)
    dual = jnp.where(far, -zero, jnp.where(result.dual == 0, zero, result.dual))
    return replace(result, dual=dual, _screened=True)
