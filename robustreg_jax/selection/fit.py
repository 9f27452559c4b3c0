"""`fit`: standardize robustly, choose what was left open, solve, and return in the data's units."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..arrays import numeric, prediction_rows, working_dtype
from ..compilation import EntryPoint, in_trace
from ..inputs import (
    Data,
    all_hold,
    cast,
    cast_data,
    check_terms,
    on_host,
    raise_unless,
    random_key,
    shaped_data,
    solver_weights,
)
from ..linalg.products import dot
from ..linalg.sorting import centre_and_spread
from ..losses import Loss, Rank
from ..penalties import L1, SCAD, Penalty
from ..problem import Problem
from ..solution import Solution
from ..solve import Settings, make_settings, report, requirements, summarize
from ..solvers import Solver
from .pivotal import DRAWS, LEVEL, MARGIN, simulate_lambda
from .search import SWEEP, search, with_choice
from .standardize import Shift, shifted_on_host, standardize

_RANK, _SCAD = Rank(), SCAD()


class FitResult(Solution):
    """A `Solution` in the units of the data, with what `fit` chose.

    `coef * x_scale / y_scale` solves `loss` with `penalty` for `X / x_scale` and `y / y_scale`.
    `objective` is `y_scale` times that problem's, and `steps` counts the whole search.
    """

    loss: Loss
    penalty: Penalty
    """With `lam` filled in."""
    x_scale: Float[Array, "*batch p"]
    y_scale: Float[Array, "*batch"]
    _origin: Shift
    _level: Float[Array, "*batch"]
    """The prediction at `_origin`. Measured from there, predictions keep their digits."""

    @property
    def lam(self) -> Float[Array, "*batch"]:
        """The λ that was chosen or given."""
        return self.penalty.lam

    def predict(self, X: ArrayLike) -> Float[Array, "*batch m"]:
        """`intercept + X @ coef`, computed about the centre of the training data."""
        rows = prediction_rows(numeric("X", X), self.coef.shape[-1])
        origin = self._origin
        if origin.high.ndim > 1:
            origin = Shift(*(part[..., None, :] for part in origin))
        rows = origin.remove(rows)
        fitted = dot(jnp.asarray(rows, self.coef.dtype), self.coef[..., None])[..., 0]
        return self._level[..., None] + fitted


def _filled(penalty: Penalty, lam: Any) -> Penalty:
    if penalty.lam is not None:
        return penalty
    return eqx.tree_at(lambda p: p.lam, penalty, lam, is_leaf=lambda node: node is None)


@EntryPoint
def _fit(raw: Problem, shifts: tuple[Shift, Shift], settings: Settings, key: Array) -> FitResult:
    loss, penalty = raw.loss, _filled(raw.penalty, jnp.ones((), raw.y.dtype))
    valid = all_hold(requirements(raw.y, raw.weights, loss, penalty, settings))
    weights = solver_weights(raw.weights)
    X, x_centre, x_scale, edge = standardize(raw.X, weights)
    y_centre, y_scale = centre_and_spread(raw.y, weights)
    y_scale = jnp.where(y_scale > 0, y_scale, 1)
    y = jnp.where(weights > 0, raw.y - y_centre, 0) / y_scale
    problem = Problem(X, y, weights, loss, penalty, raw.intercept)

    # The choices are discrete or simulated, so derivatives hold them fixed.
    fixed, edge = lax.stop_gradient((problem, edge))
    clipped = jnp.clip(fixed.X, -edge, edge)  # Or one wild entry would raise λ for every column.
    ratio = fixed.penalty.l1_ratio
    factor = fixed.penalty.factor * jnp.where(ratio > 0, ratio, 1)
    pivotal = MARGIN * simulate_lambda(clipped, fixed.weights, factor, key, LEVEL, DRAWS)
    if raw.penalty.lam is None:
        lams = pivotal * jnp.array((1,) if penalty.convex else SWEEP, y.dtype)
    else:
        lams = fixed.penalty.lam[None]
    outcome, lam, unit = search(fixed, pivotal, lams, lax.stop_gradient(settings), valid)
    problem = with_choice(problem, lam if raw.penalty.lam is None else penalty.lam, unit)
    solution = summarize(problem, outcome)

    y_scale, (x_shift, y_shift) = y_scale * unit, shifts
    coef = solution.coef * (y_scale / x_scale)
    level = jnp.asarray(y_shift.low + y_centre + y_scale * solution.intercept) + y_shift.high
    origin = Shift(x_shift.high, x_shift.low + x_centre)
    intercept = level - jnp.sum(coef * origin.high) - jnp.sum(coef * origin.low)
    if not raw.intercept:
        intercept = level = solution.intercept
        origin = Shift(jnp.zeros_like(coef), jnp.zeros_like(coef))
    return FitResult(
        coef=coef,
        intercept=intercept,
        scale=solution.scale * y_scale,
        row_weights=solution.row_weights,
        objective=solution.objective * y_scale,
        error=solution.error,
        dual=solution.dual,
        status=solution.status,
        steps=solution.steps,
        loss=loss,
        penalty=problem.penalty,
        x_scale=x_scale,
        y_scale=y_scale,
        _origin=origin,
        _level=level,
    )


def fit(
    X: ArrayLike,
    y: ArrayLike,
    loss: Loss = _RANK,
    penalty: Penalty | None = _SCAD,
    *,
    intercept: bool = True,
    weights: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    solver: Solver[Any, Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> FitResult:
    """Robust sparse regression with nothing to tune.

    The result does not depend on the units or origin of y or of any column. The columns are scaled
    robustly, and y by the scale of the residuals. The numbers in `loss` and `penalty` refer to
    those scales. If `penalty.lam` is `None`, `L1` gets the pivotal λ, and `SCAD` and `MCP` start
    from that lasso and get the λ with the lowest HBIC. Derivatives hold these choices fixed.

    Args:
        X: The n × p design. A vector is one column.
        y: The n responses.
        loss: `Rank`, with or without smoothing.
        penalty: `None` is no penalty.
        intercept: Whether to estimate one.
        weights: Frequencies, as in `solve`.
        key: For the simulation of the pivotal λ. `None` is a fixed key.
        solver: As in `solve`, like `tol` and `max_steps`, which apply to each candidate.

    Raises:
        ValueError, TypeError: As `solve` does.
    """
    given = shaped_data(X, y, weights)
    penalty = L1(0.0) if penalty is None else penalty
    check_terms(loss, penalty, given.X.shape[1])
    if not isinstance(loss, Rank):
        raise TypeError(f"fit can tune Rank, but not {type(loss).__name__}: use solve")
    dtype = working_dtype(given.X, given.y)
    settings = make_settings(solver, loss, penalty, tol, max_steps, dtype)
    traced = in_trace(given, loss, penalty, settings, key)
    if not traced:
        checked = given.y, given.weights, loss, _filled(penalty, np.ones(())), settings
        raise_unless(requirements(*on_host(checked)))
    (X, x_shift), (y, y_shift) = (shifted_on_host(v, given.weights, dtype) for v in given[:2])
    data = cast_data(Data(X, y, given.weights), dtype)
    problem = Problem(*data, *cast((loss, penalty), dtype), intercept=bool(intercept))  # pyright: ignore[reportArgumentType]
    result = _fit(problem, (x_shift, y_shift), settings, random_key(key))
    if not traced:
        report(result, given.X, settings)
    return result
