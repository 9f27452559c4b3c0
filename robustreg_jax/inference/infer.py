"""`infer`: recover the problem behind a result, refit it without its penalty, and report."""

import dataclasses
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..backend import EntryPoint
from ..backend.arrays import AnyArray, Count, Scalar, cast, host_array, is_traced, on_host
from ..call import Call, Options, checked_penalty, filled_settings, pick_solver, prepare
from ..data.data import Data, Shift, read_data, scalar
from ..data.frames import check_rows, column_labels
from ..fit.diagnosis import is_outlying, residuals
from ..fit.reweighting import raw_scale
from ..fit.scaling import S_FINALISTS, s_loss
from ..linalg.arithmetic import epsilon, or_one
from ..linalg.quantiles import median
from ..losses.base import Loss, SubsetLoss
from ..losses.high_breakdown import MScaleLoss, SScale
from ..losses.polyhedral import Pinball, Quantile
from ..losses.regression import Squared, Tukey
from ..losses.smooth import ScaleLoss
from ..penalties import L1, Penalty
from ..problem.linear import Problem, Start, Status, normalized
from ..results.base import check_given_again, recorded_terms, with_labels
from ..results.fit import FitResult
from ..results.solution import Solution
from ..selection.criteria import varying_columns
from ..solve import compiled_solve
from ..solvers import MultiStart
from ..terms import one_of
from .errors import Errors, Question, answer
from .result import REASONS, Inference, Obstacle, level_requirement, refusal
from .scores import quantile_width

_TALL = 4  # Rows for each coefficient, from which a penalized fit is debiased by a refit.
_SAME_SCALE = 1e-3
_OTHER_DATA = 0.5  # Of the rows whose residual and score must agree in sign.


def _terms(result: Solution, loss: Any, penalty: Any, intercept: Any) -> tuple[Loss, Any, bool]:
    """The loss, the penalty if it is known, and whether there is an intercept."""
    known = recorded_terms(result)
    if isinstance(result, FitResult):
        loss, penalty = result.loss, result.penalty
    elif loss is None and "loss" in known:
        loss, penalty = (
            known["loss"],
            checked_penalty(known["loss"], known["penalty"], result.coef.size),
        )
    elif loss is None:
        raise TypeError(
            "this Solution does not hold its loss, as it did not come straight from solve: pass "
            "loss=, and penalty= if it had one"
        )
    checked_penalty(loss, penalty, result.coef.size)
    if penalty is not None and not isinstance(penalty, Penalty):
        raise ValueError(refusal(f"{type(penalty).__name__} constrains the shape of the fit"))
    if intercept is None:
        seen = is_traced(result.intercept) or on_host(result.intercept) != 0
        intercept = known.get("intercept", seen)
    return loss, penalty, bool(intercept)


def _is_wide(given: Data, penalty: Any) -> bool:
    """Whether there are too few rows to drop the penalty."""
    if (
        penalty is not None
        and not is_traced(penalty)
        and not np.any(on_host(penalty.lam) * on_host(penalty.factor))
    ):
        return False
    return given.row_count < _TALL * (given.X.shape[1] + 1)


def _cluster_numbers(clusters: Any, call: Call) -> Int[AnyArray, " n"]:
    n = call.padding.given[0]
    if np.shape(clusters) != (n,):
        raise ValueError(
            f"clusters must hold {n} labels, one for each row, but has shape {np.shape(clusters)}"
        )
    if is_traced(clusters):
        return jnp.unique(clusters, return_inverse=True, size=n)[1]
    labels = host_array(clusters)
    if any(label != label or label is None for label in labels.tolist()):
        raise ValueError("clusters must have no missing label")
    return call.padding.rows(np.unique(labels, return_inverse=True)[1].astype(np.int32))


@EntryPoint
def _as_fitted(
    problem: Problem,
    fit: Solution,
    unit: Scalar,
    y_shift: Shift,
    level: Float[Array, " 1"],
    aside: Bool[Array, " n"],
) -> tuple[Problem, Solution, Count]:
    """The problem with no penalty, on the rows and in the unit of the fit, and the fit."""
    problem = replace(problem, y=problem.y / unit)
    coef, intercept = fit.coef / unit, (level[0] - y_shift.high - y_shift.low) / unit
    fit = replace(
        fit, coef=coef, intercept=intercept * float(problem.centred), scale=fit.scale / unit
    )
    residual, whole = residuals(problem, coef, fit.intercept), normalized(problem)
    if isinstance(problem.loss, SubsetLoss):
        own = problem.loss.scale(residual, whole.untied)
        raw = jnp.abs(own - fit.scale) <= _SAME_SCALE * own
        flagged = is_outlying(whole, residual, raw_scale(whole, residual, coef))
        aside = jnp.where(raw, flagged, fit.row_weights == 0)
        problem = replace(problem, loss=Squared())
    # A score has the sign of its residual, or of its rank.
    centred = residual - median(residual, problem.weights) * float(problem.loss.shift_invariant)
    least = jnp.maximum(fit.scale / 2, epsilon(centred) ** 0.25 * whole.location()[1])
    counts = jnp.where(jnp.abs(centred) > least, problem.weights * jnp.abs(fit.dual), 0)
    other = jnp.sum(counts * jnp.sign(centred * fit.dual)) < _OTHER_DATA * jnp.sum(counts)
    obstacle = jnp.where(
        other & problem.loss.has_units, jnp.int32(Obstacle.other_data), Obstacle.none.value
    )
    obstacle = jnp.where(fit.status != Status.converged.value, Obstacle.unconverged.value, obstacle)
    return replace(problem, weights=jnp.where(aside, 0, whole.weights)), fit, obstacle


@EntryPoint
def _nearby_quantiles(problem: Problem) -> tuple[Problem, ...]:
    low, high = problem.loss_as(Pinball).slopes
    q = jnp.asarray(high / (high - low), problem.y.dtype)
    width = quantile_width(q, jnp.sum(problem.weights))
    return tuple(replace(problem, X=None, loss=Quantile(q + side * width)) for side in (-1, 1))


@EntryPoint
def _s_loss(problem: Problem) -> SScale:
    return s_loss(problem, varying_columns(problem))


@EntryPoint
def _efficient_loss(scale: Scalar) -> Tukey:
    return Tukey(float(Tukey().c) * or_one(scale))


def _solved(problem: Problem, key: Any, start: Start | None) -> Solution:
    solver = pick_solver(None, problem.X, problem.loss, problem.penalty)
    if isinstance(solver, MultiStart):  # With a start, the search has been made.
        solver = MultiStart(finalists=S_FINALISTS) if start is None else solver.finisher(problem)
    settings = filled_settings(Options(True, solver, None, None, key), solver, problem.y.dtype)
    return compiled_solve(problem, settings, start)


def _padded(result: Solution, call: Call) -> Solution:
    """As a plain solution of the padded problem."""
    fields, padding = (
        {
            field.name: getattr(result, field.name)
            for field in dataclasses.fields(Solution)
            if field.repr
        },
        call.padding,
    )
    fields |= {name: padding.rows(fields[name]) for name in ("row_weights", "dual")}
    fields["coef"] = padding.columns(result.coef)
    counts = {name: fields.pop(name) for name in ("status", "steps")}
    return Solution(**cast(fields, call.problem.y.dtype), **counts)


def _recovered(result: Solution, call: Call) -> tuple[Problem, Solution, AnyArray, Count]:
    """The results of `_as_fitted`, with the unit of y before the last."""
    (n, p), (high, low), dtype = call.padding.given, call.shifts[0], call.problem.y.dtype
    unit, aside = np.ones((), dtype), np.zeros(n, bool)
    if isinstance(result, FitResult):
        unit, aside = result.y_scale, result._screened_out
    at_origin = result.predict((high.astype(float) + low)[None, :p])
    unit, at_origin = cast((unit, at_origin), dtype)
    problem, fit, obstacle = _as_fitted(
        call.problem,
        _padded(result, call),
        unit,
        call.shifts[1],
        at_origin,
        call.padding.rows(aside),
    )
    return problem, fit, unit, obstacle


def _start_at(fit: Solution, problem: Problem) -> Start:
    level = None if problem.residual_loss.shift_invariant else fit.intercept
    scale = fit.scale if isinstance(problem.loss, ScaleLoss) else None
    return Start(fit.coef, fit.dual, level, scale, explicit=True)


def _check_result(result: Any) -> None:
    if not isinstance(result, Solution) or hasattr(result, "mu"):
        if hasattr(result, "status"):
            raise TypeError(
                refusal(f"a {type(result).__name__} is not the fit of one linear model")
            )
        raise TypeError(f"result must be that of fit or solve, but got a {type(result).__name__}")
    if result.status.ndim:
        raise ValueError("result is a batch: use jax.vmap, or pick one entry")


def infer(
    result: Solution,
    X: ArrayLike,
    y: ArrayLike,
    *,
    level: ArrayLike = 0.95,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    errors: Errors = "robust",
    clusters: Any = None,
    loss: Loss | None = None,
    penalty: Penalty | None = None,
    intercept: bool | None = None,
) -> Inference:
    """Standard errors, confidence intervals and p-values for the coefficients of a fit.

    After a penalized fit the estimates are debiased, and every column gets an interval, whether it
    was selected or not. With four rows for each coefficient that is a refit without the penalty.
    With fewer it is the debiased lasso, which takes the truth to be sparse. For `Trimmed` it is all
    about the reweighted fit. Rows that `fit` set aside stay aside.

    Args:
        result: That of `fit` or `solve`.
        X: The design that was fitted.
        y: Its responses.
        level: The chance that an interval should cover.
        weights: Those of the fit, as frequencies.
        offset: That of the fit.
        key: For the S-estimate behind an MM-estimate, which is found again. `None` is the fit's.
        errors: "robust" holds if the noise depends on X, and is corrected for small samples.
            "sandwich" is the textbook form without that correction, and "iid" takes the noise to
            be independent of X.
        clusters: A label for each row. Rows with the same one may then be dependent.
        loss: That of a `Solution` which did not come straight from `solve`, such as an entry of a
            path or one that has left a `jit`. A `FitResult` holds its own.
        penalty: Likewise.
        intercept: Whether the fit had one. It is needed only if it had none and is a tracer.

    Returns:
        An `Inference`.

    Raises:
        ValueError: Where the theory does not hold: for a structure, a singular design, a fit that
            did not converge or too few rows. Inside a transformation `supported` is false instead.

    Example:
        >>> X, y, truth = rr.datasets.bounded_example(1)
        >>> table = rr.infer(rr.solve(X, y, rr.Huber(2.0)), X, y)
        >>> np.flatnonzero(table.p_value < 0.001).tolist()
        [0, 1, 4]
    """
    _check_result(result)
    one_of("errors", errors, "robust", "sandwich", "iid")
    if errors == "iid" and clusters is not None:
        raise ValueError('errors="iid" takes the rows to be independent, and so takes no clusters')
    if X is None:
        raise ValueError(refusal("with X=None each row has a coefficient of its own"))
    check_rows(X=X, y=y, weights=weights, offset=offset, clusters=clusters)
    given = read_data(result._matched(X), y, weights, offset)
    check_given_again(result, offset=offset, weights=weights)
    if given.X.shape != (shape := (len(result.dual), len(result.coef))):
        raise ValueError(f"X must have the shape {shape} of the fit, but has {given.X.shape}")
    loss, penalty, intercept = _terms(result, loss, penalty, intercept)
    level, centred = scalar("level", level), intercept or loss.shift_invariant
    options = Options(intercept, None, None, None, None)
    call = prepare(
        given,
        loss,
        L1(0.0),
        options,
        result,
        level,
        clusters,
        shift=(centred, centred and loss.has_units),
    )
    valid = level_requirement(level, call.traced)

    problem, fit, unit, obstacle = _recovered(result, call)
    if call.traced:
        obstacle = jnp.where(valid, obstacle, Obstacle.invalid_input.value)

    key = recorded_terms(result).get("key") if key is None else key
    neighbours, s_fit, mm_fit, wide = (), None, None, _is_wide(given, penalty)
    if not wide:
        fit = _solved(problem, key, _start_at(fit, problem))
        if errors == "sandwich" and isinstance(loss, Pinball):
            nearby = (replace(own, X=problem.X) for own in _nearby_quantiles(problem))
            neighbours = tuple(_solved(own, key, None) for own in nearby)
        if errors != "iid" and isinstance(result, FitResult) and result._is_mm:
            s_fit = _solved(replace(problem, loss=_s_loss(problem)), key, None)
        if isinstance(loss, MScaleLoss):
            efficient = replace(problem, loss=_efficient_loss(fit.scale))
            mm_fit = _solved(efficient, key, _start_at(fit, efficient))
    question = Question(
        problem=problem,
        solution=fit,
        level=cast(level, problem.y.dtype),
        clusters=None if clusters is None else _cluster_numbers(clusters, call),
        neighbours=neighbours,
        s_fit=s_fit,
        mm_fit=mm_fit,
        shifts=call.shifts,
        unit=unit,
        obstacle=obstacle,
        errors=errors,
        wide=wide,
        reweighted=isinstance(loss, SubsetLoss),
    )
    inference = answer(question)
    if not call.traced and (found := Obstacle(int(on_host(inference._obstacle)))):
        call.given_X.check_finite()
        raise ValueError(refusal(REASONS[found]))
    return with_labels(call.padding.cropped(inference), result._labels or column_labels(X))
