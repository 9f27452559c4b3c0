"""`infer`: recover the problem behind a result, refit it without its penalty, and report."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from ..backend import EntryPoint
from ..backend.arrays import AnyArray, Count, Scalar, cast, host_array, is_traced, on_host
from ..call import Call, Options, filled_settings, pick_solver, prepare
from ..data.data import Data, Shift, scalar
from ..entry import Inputs, read_inputs
from ..fit.diagnosis import is_outlying, residuals
from ..fit.reweighting import raw_scale
from ..fit.scaling import S_FINALISTS, s_loss
from ..linalg.arithmetic import epsilon, or_one
from ..linalg.quantiles import median
from ..losses import Loss, Pinball, Quantile, ScaleLoss, Squared, SubsetLoss, Tukey
from ..losses.high_breakdown import MScaleLoss, SScale
from ..penalties import L1, Penalty
from ..problem.linear import Problem, Start, Status, normalized
from ..results.base import Result
from ..results.fit import FitResult
from ..results.solution import Solution
from ..selection.criteria import varying_columns
from ..solve import compiled_solve
from ..solvers import MultiStart
from ..terms import fields_of, one_of, probability, raise_unless
from .errors import Errors, Question, answer
from .result import REASONS, Inference, Obstacle, refusal
from .scores import quantile_width

_TALL = 4  # With so many rows for each coefficient, a penalized fit is debiased by a refit.


def _cluster_numbers(clusters: Any, call: Call) -> Int[AnyArray, " n"]:
    n = call.padding.given[0]
    if np.shape(clusters) != (n,):
        raise ValueError(f"clusters must hold {n} labels, but has shape {np.shape(clusters)}")
    if is_traced(clusters):
        return jnp.unique(clusters, return_inverse=True, size=n)[1]
    labels = host_array(clusters)
    if any(label != label or label is None for label in labels.tolist()):
        raise ValueError("clusters must have no missing label")
    return call.padding.rows(np.unique(labels, return_inverse=True)[1].astype(np.int32))


def _has_few_rows(given: Data, penalty: Penalty) -> bool:
    """Whether the fit had a penalty, and the rows are too few to refit without it."""
    if not is_traced(penalty) and not np.any(on_host(penalty.lam) * on_host(penalty.factor)):
        return False
    total = 0 if is_traced(given.weights) else on_host(given.weights).sum()
    return bool(max(given.weighted_rows(), total) < _TALL * (given.X.shape[1] + 1))


@EntryPoint
def _as_fitted(
    problem: Problem,
    fit: Solution,
    unit: Scalar,
    y_shift: Shift,
    at_origin: Array,
    aside: Array,
    reweighted: bool,
) -> tuple[Problem, Solution, Count]:
    """Return the problem on the rows and in the unit of the fit, the fit, and any `Obstacle`."""
    problem = replace(problem, y=problem.y / unit)
    intercept = (at_origin[0] - y_shift.high - y_shift.low) / unit * float(problem.centred)
    fit = replace(fit, coef=fit.coef / unit, intercept=intercept, scale=fit.scale / unit)
    residual, whole = residuals(problem, fit.coef, fit.intercept), normalized(problem)
    if isinstance(problem.loss, SubsetLoss):
        flagged = is_outlying(whole, residual, raw_scale(whole, residual, fit.coef))
        aside = fit.row_weights == 0 if reweighted else flagged
        problem = replace(problem, loss=Squared())
    # A score has the sign of its residual, or of its rank. If many do not, these are other data.
    centred = residual - median(residual, problem.weights) * float(problem.loss.shift_invariant)
    least = jnp.maximum(fit.scale / 2, epsilon(centred) ** 0.25 * whole.location()[1])
    counts = jnp.where(jnp.abs(centred) > least, problem.weights * jnp.abs(fit.dual), 0)
    disagrees = jnp.sum(counts * jnp.sign(centred * fit.dual)) < jnp.sum(counts) / 2
    obstacle = jnp.where(disagrees & problem.loss.has_units, jnp.int32(Obstacle.other_data), 0)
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
    settings = filled_settings(Options(key=key), solver, problem.y.dtype)
    return compiled_solve(problem, settings, start)


def _recovered(result: Solution, call: Call) -> tuple[Problem, Solution, Count, AnyArray]:
    """Return the results of `_as_fitted` for the padded problem, and the unit of y."""
    padding, (x_shift, y_shift), dtype = call.padding, call.shifts, call.problem.y.dtype
    unit, aside, reweighted = np.ones(()), np.zeros(padding.given[0], bool), False
    if isinstance(result, FitResult):
        unit, aside, reweighted = result.y_scale, result._screened_out, result._reweighted
    origin = (x_shift.high.astype(float) + x_shift.low)[None, : padding.given[1]]
    unit, at_origin = cast((unit, result._linear(origin)), dtype)
    fields = fields_of(result, Solution) | {"coef": padding.columns(result.coef)}
    fields |= {name: padding.rows(fields[name]) for name in ("row_weights", "dual")}
    floats = "coef", "intercept", "scale", "row_weights", "objective", "error", "dual"
    fit = Solution(*cast([fields[name] for name in floats], dtype), result.status, result.steps)  # pyright: ignore[reportCallIssue]
    aside = padding.rows(aside)
    return *_as_fitted(call.problem, fit, unit, y_shift, at_origin, aside, reweighted), unit


def _start_at(fit: Solution, problem: Problem) -> Start:
    intercept = None if problem.residual_loss.shift_invariant else fit.intercept
    scale = fit.scale if isinstance(problem.loss, ScaleLoss) else None
    return Start(fit.coef, fit.dual, intercept, scale, explicit=True)


def _infer(inputs: Inputs, level: AnyArray, key: Any, errors: Errors, clusters: Any) -> Inference:
    """Answer for one response, whose result is the `init` of the inputs."""
    result, loss, given = inputs.init, inputs.loss, inputs.data
    if result.status.ndim:
        raise ValueError("result is a batch: pass the y of all its responses, or pick one entry")
    if given.X.shape != (shape := (len(result.dual), len(result.coef))):
        raise ValueError(f"X must have the shape {shape} of the fit, but has {given.X.shape}")
    call = prepare(inputs._replace(penalty=None), Options(), level, clusters, centres=True)
    problem, fit, obstacle, unit = _recovered(result, call)
    if call.traced:
        is_level = probability("level", level).holds
        obstacle = jnp.where(is_level, obstacle, Obstacle.invalid_input.value)
    else:
        raise_unless([probability("level", on_host(level))])
    key = getattr(result, "_key", None) if key is None else key
    neighbours, s_fit, mm_fit, wide = (), None, None, _has_few_rows(given, inputs.penalty)
    if not wide:
        fit = _solved(problem, key, _start_at(fit, problem))
        if errors == "sandwich" and isinstance(loss, Pinball):
            nearby = (replace(near, X=problem.X) for near in _nearby_quantiles(problem))
            neighbours = tuple(_solved(near, key, None) for near in nearby)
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
        given.X.check_finite()
        raise ValueError(refusal(REASONS[found]))
    return call.padding.cropped(inference)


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
        loss: Only for a `Solution` that 0.2.0 or an earlier release stored, which lacks its terms.
        penalty: Likewise.
        intercept: Whether the fit had one. `None` is what the result says.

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
    if not isinstance(result, Result):
        raise TypeError(f"result must be that of fit or solve, but got a {type(result).__name__}")
    if not isinstance(result, Solution) or hasattr(result, "mu"):
        raise TypeError(refusal(f"a {type(result).__name__} is not the fit of one linear model"))
    if one_of("errors", errors, "robust", "sandwich", "iid") == "iid" and clusters is not None:
        raise ValueError('errors="iid" takes the rows to be independent, and so takes no clusters')
    if X is None:
        raise ValueError(refusal("with X=None each row has a coefficient of its own"))
    terms = (result.loss, result.penalty) if loss is None else (loss, penalty)
    if terms[0] is None:
        raise TypeError(
            "this Solution was stored without its terms: pass loss=, and penalty= if it had one"
        )
    term = L1(0.0) if terms[1] is None else terms[1]
    if not isinstance(term, Penalty):
        raise ValueError(refusal(f"{type(term).__name__} constrains the shape of the fit"))
    source = result._source
    source.check_given_again(offset=offset, weights=weights)
    intercept = source.has_intercept if intercept is None else intercept
    known: dict[str, Any] = {"init": result, "like": source, "clusters": clusters}
    inputs = read_inputs(X, y, terms[0], None, weights, offset, intercept, **known)
    level = scalar("level", level)

    def answered(inputs: Inputs) -> Inference:
        fitted: Any = inputs.init
        terms = (fitted.loss, fitted.penalty) if loss is None else (inputs.loss, term)
        inputs = inputs._replace(loss=terms[0], penalty=terms[1])
        return _infer(inputs, level, key, errors, clusters)

    return inputs.for_each_response(answered)
