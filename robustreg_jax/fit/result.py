"""What `fit` returns: a solution of the standardized problem, put back in the data's units."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int8

from ..backend import Compiled, EntryPoint
from ..backend.arrays import AnyArray, device_array
from ..core.data import Shift
from ..core.problem import Problem
from ..core.solution import Solution
from ..core.summaries import Facts, Names, marked
from ..losses import Loss
from ..penalties import Penalty, Regularizer
from .diagnosis import Diagnosis, diagnose
from .migrations import upgraded
from .reasons import EXPLANATIONS, Reason
from .summary import describe_choice, describe_penalty, notes
from .task import ScaledProblem, Units, in_units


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
            weight below a half. A count must also lie far out for the dispersion.
        dispersion: For counts, how many times Poisson's variance they have: Pearson's χ² over its
            degrees of freedom, without gross outliers. Otherwise it is `None`.
    """

    loss: Loss
    penalty: Regularizer
    x_scale: Float[Array, "*batch p"]
    y_scale: Float[Array, "*batch"]
    outliers: Bool[Array, "*batch n"]
    _origin: Shift
    _level: Float[Array, "*batch"]
    """The prediction at `_origin`. Measured from there, predictions keep their digits."""
    _reasons: Int8[Array, "*batch n"]
    """For each row, its `Reason`."""
    _mean_residual: Float[Array, "*batch"]
    """It is zero unless the residuals are clearly skewed."""
    _two_valued: Bool[Array, "*batch"]
    """Whether y has two values, and was fitted as a number."""
    dispersion: Float[Array, "*batch"] | None
    _chose_penalty: bool = eqx.field(default=False, static=True, kw_only=True, repr=False)
    """Whether the default fit chose among ridge, the lasso and SCAD."""
    _is_mm: bool = eqx.field(default=False, static=True, kw_only=True, repr=False)
    """Whether `y_scale` is that of an S-estimator with no penalty."""

    @property
    def lam(self) -> Float[Array, "*batch"] | None:
        """The λ that was chosen or given, or a structure's k, radius or rho if it has one."""
        return self.penalty.strength

    @property
    def set_aside(self) -> Bool[Array, "*batch n"]:
        """The rows that were given weight but have no part in the fit."""
        return self._rows_with(*EXPLANATIONS)

    @property
    def _screened_out(self) -> Bool[Array, "*batch n"]:
        """Those of them that the loss never saw."""
        return self._rows_with(*(reason for reason in EXPLANATIONS if reason != Reason.by_loss))

    def _rows_with(self, *reasons: Reason) -> Any:
        codes = np.array(reasons, np.int8)
        return (_is_in if isinstance(self._reasons, jax.Array) else np.isin)(self._reasons, codes)

    def _upgraded(self, state: dict[str, Any], number: int) -> dict[str, Any]:
        return upgraded(state, number)

    def _terms(self) -> Facts:
        penalty = describe_penalty(self.penalty, self._chose_penalty)
        return {"loss": repr(self.loss), "penalty": penalty}

    def _facts(self, names: Names) -> Facts:
        facts = super()._facts(names)
        if self.status.ndim:
            return facts
        if self._chose_penalty:
            assert isinstance(self.penalty, Penalty)
            facts = {"data": "", "chosen": describe_choice(self.penalty)} | facts
        if not self.loss.has_units:
            del facts["scale"]
        reasons = np.asarray(self._reasons)
        return facts | notes(reasons, float(self._mean_residual), bool(self._two_valued))

    def _outlier_facts(self) -> Facts:
        facts = {}
        if self.dispersion is not None and not np.isnan(self.dispersion):
            facts["dispersion"] = f"{float(self.dispersion):.3g} times Poisson's variance"
        by_reason = {why: self._rows_with(reason) for reason, why in EXPLANATIONS.items()}
        lines = [f"{marked(self, rows)} ({why})" for why, rows in by_reason.items() if rows.any()]
        outliers = marked(self, self.outliers)
        return facts | {"outliers": outliers, "set aside": "\n".join(lines) or "no row"}

    def _about_origin(self, rows: AnyArray) -> tuple[Float[Array, "*batch"], AnyArray]:
        origin = self._origin
        if origin.high.ndim > 1:
            origin = Shift(*(jnp.expand_dims(device_array(part), -2) for part in origin))
        return self._level, origin.remove(rows)


@Compiled
def _is_in(reasons: Int8[Array, "*batch n"], codes: Int8[Array, " k"]) -> Bool[Array, "*batch n"]:
    return jnp.isin(reasons, codes)


def unscaled(
    problem: Problem,
    solution: Solution,
    units: Units,
    shifts: tuple[Shift, Shift],
    diagnosis: Diagnosis,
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
        outliers=diagnosis.outliers,
        _origin=origin,
        _level=level,
        _reasons=diagnosis.reasons,
        _mean_residual=diagnosis.mean_residual * lax.stop_gradient(y_scale),
        _two_valued=diagnosis.two_valued,
        dispersion=diagnosis.dispersion,
    )


@EntryPoint
def in_data_units(
    scaled: ScaledProblem, raw: Problem, shifts: tuple[Shift, Shift], reasons: Int8[Array, " n"]
) -> FitResult:
    """The result of `fit`. `raw` is the problem as it was given, with all of its rows."""
    problem, solution, units, _ = scaled
    assert solution is not None
    whole = replace(in_units(raw, units), loss=problem.loss, copy_weight=problem.copy_weight)
    diagnosis = diagnose(*lax.stop_gradient((whole, solution)), reasons)
    return unscaled(problem, solution, units, shifts, diagnosis, raw.penalty)
