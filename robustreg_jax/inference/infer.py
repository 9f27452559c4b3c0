"""`infer`: recover the problem behind a result, refit it without its penalty, and report."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..backend import StoredProgram
from ..backend.arrays import AnyArray, Coefs, Count, Rows, Scalar, cast, is_traced, on_host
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
from ..problem.linear import Problem, Start, Status, as_ended, normalized
from ..results.base import Result
from ..results.fit import FitResult
from ..results.solution import Solution
from ..selection.criteria import varying_columns
from ..solve import compiled_solve
from ..solvers import MultiStart
from ..terms import fields_of, one_of, positive_integer, probability, raise_unless
from .errors import Errors, Question, answer
from .result import REASONS, WHICH_WEIGHTS, Inference, Obstacle, refusal
from .sample import WeightKind, are_sampling, as_observations, cluster_numbers, read_kind
from .scores import quantile_width

_ROWS_TO_REFIT = (
    2  # With so many rows for each coefficient, a penalized fit is debiased by a refit.
)


class _Request(NamedTuple):
    """The keywords of `infer` that say what to report."""

    level: AnyArray
    errors: Errors
    clusters: Any
    lags: int
    weight_kind: WeightKind
    key: Any


def _has_few_rows(given: Data, penalty: Penalty, weight_kind: WeightKind) -> bool:
    """Whether the fit had a penalty, and the rows are too few to refit without it."""
    if not is_traced(penalty) and not np.any(on_host(penalty.lam) * on_host(penalty.factor)):
        return False
    rows = given.weighted_rows()
    if (
        not is_traced(given.weights)
        and not are_sampling(weights := on_host(given.weights), weight_kind)[0]
    ):
        rows = weights.sum()
    return bool(rows < _ROWS_TO_REFIT * (given.X.shape[1] + 1))


@StoredProgram
def _only_bounds(bounds: dict[str, Array], x_scale: Coefs) -> Penalty:
    """Return the penalty that keeps a fit's bounds, for the columns as they were given."""
    return L1(0.0).replaced(**bounds).in_units(1 / x_scale)


@StoredProgram
def _as_fitted(
    problem: Problem,
    fit: Solution,
    unit: Scalar,
    y_shift: Shift,
    at_origin: Array,
    aside: Array,
    reweighted: bool,
    weight_kind: WeightKind,
) -> tuple[Problem, Solution, Count, Rows, Rows]:
    """Return the `problem`, `solution`, `obstacle`, `mass` and `aside` of a `Question`."""
    weights, mass, is_unclear = as_observations(problem.weights, weight_kind)
    problem = replace(problem, y=problem.y / unit, weights=weights)
    intercept = (at_origin[0] - y_shift.high - y_shift.low) / unit * float(problem.centred)
    fit = replace(fit, coef=fit.coef / unit, intercept=intercept, scale=fit.scale / unit)
    residual, whole = residuals(problem, fit.coef, fit.intercept), normalized(problem)
    screened_out = jnp.where(aside, whole.weights, 0)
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
    has_ended = as_ended(fit.status) == Status.converged.value
    obstacle = jnp.where(has_ended, obstacle, Obstacle.unconverged.value)
    obstacle = jnp.where(is_unclear, Obstacle.weight_kind.value, obstacle)
    problem = replace(problem, weights=jnp.where(aside, 0, whole.weights))
    return problem, fit, obstacle, mass, screened_out


@StoredProgram
def _nearby_quantiles(problem: Problem) -> tuple[Problem, ...]:
    low, high = problem.loss_as(Pinball).slopes
    q = jnp.asarray(high / (high - low), problem.y.dtype)
    width = quantile_width(q, jnp.sum(problem.weights))
    return tuple(replace(problem, X=None, loss=Quantile(q + side * width)) for side in (-1, 1))


@StoredProgram
def _s_loss(problem: Problem) -> SScale:
    return s_loss(problem, varying_columns(problem))


@StoredProgram
def _efficient_loss(scale: Scalar) -> Tukey:
    return Tukey(float(Tukey().c) * or_one(scale))


def _solved(problem: Problem, key: Any, start: Start | None) -> Solution:
    solver = pick_solver(None, problem.X, problem.loss, problem.penalty)
    if isinstance(solver, MultiStart):  # With a start, the search has been made.
        solver = MultiStart(finalists=S_FINALISTS) if start is None else solver.finisher(problem)
    settings = filled_settings(Options(key=key), solver, problem.y.dtype)
    return compiled_solve(problem, settings, start)


def _recovered(result: Solution, call: Call, weight_kind: WeightKind) -> tuple[Any, AnyArray]:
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
    fitted = _as_fitted(call.problem, fit, unit, y_shift, at_origin, aside, reweighted, weight_kind)
    return fitted, unit


def _start_at(fit: Solution, problem: Problem) -> Start:
    intercept = None if problem.residual_loss.shift_invariant else fit.intercept
    scale = fit.scale if isinstance(problem.loss, ScaleLoss) else None
    return Start(fit.coef, fit.dual, intercept, scale, explicit=True)


def _infer(inputs: Inputs, request: _Request) -> Inference:
    """Answer for one response, whose result is the `init` of the inputs."""
    result, loss, given = inputs.init, inputs.loss, inputs.data
    if result.status.ndim:
        raise ValueError("result is a batch: pass the y of all its responses, or pick one entry")
    if given.X.shape != (shape := (len(result.dual), len(result.coef))):
        raise ValueError(f"X must have the shape {shape} of the fit, but has {given.X.shape}")
    level, errors, clusters, lags, weight_kind, key = request
    wide, bounded = _has_few_rows(given, inputs.penalty, weight_kind), None
    if bounds := inputs.penalty.ungrouped.bounds:
        if wide:
            raise ValueError(
                refusal("the fit has bounds, and too few rows to refit it without its penalty")
            )
        bounded = _only_bounds(bounds, getattr(result, "x_scale", np.ones(1, result.coef.dtype)[0]))
    call = prepare(inputs._replace(penalty=bounded), Options(), level, clusters, centres=True)
    (problem, fit, obstacle, mass, aside), unit = _recovered(result, call, weight_kind)
    if call.traced:
        is_level = probability("level", level).holds
        obstacle = jnp.where(is_level, obstacle, Obstacle.invalid_input.value)
    else:
        raise_unless([probability("level", on_host(level))])
    key = getattr(result, "_key", None) if key is None else key
    neighbours, s_fit, mm_fit = (), None, None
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
    # A bounded fit is no minimum, so a step from it would say nothing of the screen.
    is_screened = isinstance(result, FitResult) and loss.robust and loss.has_units and not bounds
    allows_for_screen = is_screened and errors == "robust" and not wide and not loss.rugged
    question = Question(
        problem=problem,
        solution=fit,
        level=cast(level, problem.y.dtype),
        aside=aside if allows_for_screen else None,
        mass=mass,
        clusters=cluster_numbers(clusters, call),
        neighbours=neighbours,
        s_fit=s_fit,
        mm_fit=mm_fit,
        shifts=call.shifts,
        unit=unit,
        obstacle=obstacle,
        errors=errors,
        lags=lags,
        wide=wide,
        reweighted=isinstance(loss, SubsetLoss),
    )
    inference = answer(question)
    if not call.traced and (found := Obstacle(int(on_host(inference._obstacle)))):
        given.X.check_finite()
        raise ValueError(
            WHICH_WEIGHTS if found == Obstacle.weight_kind else refusal(REASONS[found])
        )
    return call.padding.cropped(inference)


def infer(
    result: Any,
    X: ArrayLike,
    y: ArrayLike,
    *,
    level: ArrayLike = 0.95,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    errors: Errors = "robust",
    clusters: Any = None,
    lags: int = 0,
    weight_kind: WeightKind = None,
    loss: Loss | None = None,
    penalty: Penalty | None = None,
    intercept: bool | None = None,
) -> Inference:
    """Standard errors, confidence intervals and p-values for the coefficients of a fit.

    After a penalized fit the estimates are debiased, and every column gets an interval, whether it
    was selected or not. With two rows for each coefficient that is a refit without the penalty.
    With fewer it is the debiased lasso, which takes the truth to be sparse. For `Trimmed` it is all
    about the reweighted fit. Rows that `fit` set aside stay aside.

    Args:
        result: That of `fit` or `solve`, or a fitted estimator of `rr.sklearn`.
        X: The design that was fitted.
        y: Its responses.
        level: The chance that an interval should cover.
        weights: Those of the fit.
        offset: That of the fit.
        key: For the S-estimate behind an MM-estimate, which is found again. `None` is the fit's.
        errors: "robust" holds if the noise depends on X, and is corrected for small samples.
            "sandwich" is the textbook form without that correction, and "iid" takes the noise to
            be independent of X.
        clusters: A label for each row. Rows with the same one may then be dependent. With two
            columns of labels, so may rows that share either one.
        lags: If the rows are in time order: how far apart dependent ones may be. That gives the
            errors of Newey and West (1987).
        weight_kind: "frequency" if a weight counts independent rows, and "sampling" for survey
            weights. `None` is "sampling" if a weight is not whole, "frequency" if whole ones
            average at most 10, and otherwise an error.
        loss: Only for a `Solution` that 0.2.0 or an earlier release stored, which lacks its terms.
        penalty: Likewise.
        intercept: Whether the fit had one. `None` is what the result says.

    Returns:
        An `Inference`.

    Raises:
        ValueError: Where the theory does not hold: for a structure, a fit that did not converge
            or too few rows. Inside a transformation `supported` is false instead.

    Example:
        >>> X, y, truth = rr.datasets.bounded_example(1)
        >>> table = rr.infer(rr.solve(X, y, rr.Huber(2.0)), X, y)
        >>> np.flatnonzero(table.p_value < 0.001).tolist()
        [0, 1, 4]
    """
    if hasattr(result, "_with_result"):
        options: dict[str, Any] = {"level": level, "weights": weights, "offset": offset, "key": key}
        options |= {"errors": errors, "weight_kind": weight_kind}
        options |= {"clusters": clusters, "lags": lags}
        return result._with_result(partial(infer, X=X, y=y, **options))
    if not isinstance(result, Result):
        raise TypeError(f"result must be that of fit or solve, but got a {type(result).__name__}")
    if not isinstance(result, Solution) or hasattr(result, "mu"):
        raise TypeError(refusal(f"a {type(result).__name__} is not the fit of one linear model"))
    lags = positive_integer("lags", lags, 0)
    is_iid = one_of("errors", errors, *get_args(Errors)) == "iid"
    if is_iid + (clusters is not None) + bool(lags) > 1:
        raise ValueError('errors="iid", clusters and lags each say how rows depend: pass only one')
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
    if lags >= np.shape(y)[0]:
        raise ValueError(f"lags must be less than the {np.shape(y)[0]} rows, but it is {lags}")
    known: dict[str, Any] = {"init": result, "like": source, "clusters": clusters}
    inputs = read_inputs(X, y, terms[0], None, weights, offset, intercept, **known)
    request = _Request(scalar("level", level), errors, clusters, lags, read_kind(weight_kind), key)

    def answered(inputs: Inputs) -> Inference:
        fitted: Any = inputs.init
        terms = (fitted.loss, fitted.penalty) if loss is None else (inputs.loss, term)
        inputs = inputs._replace(loss=terms[0], penalty=terms[1])
        return _infer(inputs, request)

    return inputs.for_each_response(answered)
