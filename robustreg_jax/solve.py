"""`solve`: check the input, pick a solver, run it and attach derivatives."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .arrays import AnyArray, numeric, working_dtype
from .compilation import EntryPoint, in_trace
from .implicit import differentiable
from .inputs import (
    Data,
    all_hold,
    cast,
    cast_data,
    check_terms,
    finite,
    on_host,
    raise_unless,
    shaped_data,
    solver_weights,
    weight_requirements,
)
from .linalg.products import epsilon
from .linalg.sorting import MAD_TO_SIGMA, centre_and_spread, median
from .linalg.types import Count, Flag, Scalar
from .losses import Loss
from .penalties import L1, Penalty
from .problem import Iterate, Outcome, Problem, Start
from .solution import ConvergenceWarning, Solution, Status
from .solvers import ADMM, PPMM, Limits, Solver, minimize
from .terms import Requirement, nonnegative

_SOLVERS: tuple[Solver[Any, Any], ...] = (PPMM(), ADMM())  # The best comes first.
_DEFAULT_TOL = {4: 2e-5, 8: 1e-8}  # By bytes per float. Solves reach these with room to spare.
_SHARPENING_STEPS = 500
_GAP_REACH = 10  # A solve that is off by a gap can leave residuals of several times that gap.
_ROUNDING = 16  # A residual within this many units in the last place of y is no outlier.


class Settings(NamedTuple):
    """How to solve."""

    solver: Solver[Any, Any]
    tol: Scalar
    max_steps: Count

    def requirements(self) -> list[Requirement]:
        own = [nonnegative("tol", self.tol), nonnegative("max_steps", self.max_steps)]
        return own + self.solver.requirements()


def _pick_solver(solver: Any, loss: Loss, penalty: Penalty) -> Solver[Any, Any]:
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as PPMM(), but got {solver!r}")
    for candidate in _SOLVERS if solver is None else (solver,):
        if candidate.handles(loss, penalty):
            return candidate
    who = "no solver handles" if solver is None else f"{type(solver).__name__} does not handle"
    options = "; ".join(f"{type(known).__name__} takes {known.accepts}" for known in _SOLVERS)
    raise ValueError(f"{who} {type(loss).__name__} with {type(penalty).__name__}. {options}")


def make_settings(
    solver: Any, loss: Loss, penalty: Penalty, tol: Any, max_steps: Any, dtype: np.dtype
) -> Settings:
    """Fill in the defaults, and make the numbers arrays so that new values compile nothing."""
    solver = _pick_solver(solver, loss, penalty)
    tol = numeric("tol", _DEFAULT_TOL[dtype.itemsize] if tol is None else tol)
    steps = numeric("max_steps", solver.default_max_steps if max_steps is None else max_steps)
    if tol.ndim:
        raise ValueError(f"tol must be a scalar, but has shape {tol.shape}")
    if steps.ndim or steps.dtype.kind not in "iu":
        raise TypeError(f"max_steps must be an integer, but got {max_steps!r}")
    if isinstance(steps, np.ndarray):
        steps = np.clip(steps, None, np.iinfo(np.int32).max)
    return Settings(cast(solver, dtype), cast(tol, dtype), cast(steps, np.dtype(np.int32)))  # pyright: ignore[reportArgumentType]


def _warm_start(init: Any, data: Data) -> Start | None:
    if init is None:
        return None
    n, p = data.X.shape
    coef = init.coef if isinstance(init, Solution) else numeric("init", init)
    if coef.shape != (p,):
        raise ValueError(f"init has coefficients of shape {coef.shape}, but X has {p} columns")
    same_rows = isinstance(init, Solution) and init.dual.shape == (n,)
    return cast(Start(coef, init.dual if same_rows else np.zeros(n)), data.y.dtype)  # pyright: ignore[reportArgumentType]


def requirements(
    y: AnyArray, weights: AnyArray, loss: Loss, penalty: Penalty, settings: Settings
) -> list[Requirement]:
    """All conditions on values except that X is finite, which the solvers find out for free."""
    terms = loss.requirements() + penalty.requirements() + settings.requirements()
    return [finite("y", y), *weight_requirements(weights), *terms]


def _sharpen(problem: Problem, best: Iterate) -> Iterate:
    tol = jnp.full_like(best.error, 4 * epsilon(best.error))
    limits = Limits(tol, jnp.int32(_SHARPENING_STEPS), jnp.isfinite(best.objective))
    solver = _pick_solver(None, problem.loss, problem.penalty)
    return minimize(solver, problem, Start(best.coef, best.score, best.step), limits).best


def summarize(problem: Problem, outcome: Outcome) -> Solution:
    """Attach derivatives to a solver's outcome, and add what follows from the residuals."""
    best = differentiable(problem, outcome.best, _sharpen)
    weights = problem.weights
    middle = median(best.residual, weights) if problem.loss.shift_invariant else 0
    residual = best.residual - middle
    # Without an intercept it is zero, or NaN like the rest.
    intercept = best.offset + middle if problem.intercept else lax.stop_gradient(0 * best.error)
    scale = MAD_TO_SIGMA * median(jnp.abs(residual), weights)
    # In an exact fit, residuals at the level of rounding or of the tolerance mark no outlier.
    magnitude = lax.stop_gradient(jnp.abs(problem.y) + jnp.abs(best.offset))
    noise = _ROUNDING * epsilon(scale) * jnp.where(weights > 0, magnitude, 0)
    spread = centre_and_spread(problem.y, weights)[1]
    noise += lax.stop_gradient(_GAP_REACH * best.error * jnp.minimum(best.objective, spread))
    trust = problem.loss.row_weights(residual, jnp.maximum(scale, noise))
    return Solution(
        coef=best.coef,
        intercept=intercept,
        scale=scale,
        row_weights=jnp.where(weights > 0, trust, 0),
        objective=best.objective,
        error=best.error,
        dual=best.score,
        status=outcome.status,
        steps=outcome.steps,
    )


@EntryPoint
def _solve(problem: Problem, settings: Settings, start: Start | None) -> Solution:
    rules = requirements(problem.y, problem.weights, problem.loss, problem.penalty, settings)
    valid: Flag = all_hold(rules + ([] if start is None else [finite("init", start.coef)]))
    problem = eqx.tree_at(lambda p: p.weights, problem, solver_weights(problem.weights))
    limits = Limits(settings.tol, settings.max_steps, valid)
    return summarize(problem, minimize(settings.solver, problem, start, limits))


def report(solution: Solution, X: AnyArray, settings: Settings) -> None:
    """Outside a trace, turn a status into an error or a warning for the caller's caller."""
    status = Status(int(solution.status))
    if status == Status.invalid_input:
        raise_unless([finite("X", np.asarray(X))])
        raise ValueError(
            f"X, y or a parameter is too large or small for {solution.coef.dtype}: rescale the "
            "data, use fit, which does, or set jax_enable_x64"
        )
    if status == Status.max_steps and solution.error <= settings.tol:
        message = "A candidate in the search reached max_steps, so a better model may be missed."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    elif status != Status.converged:
        cause = {
            Status.max_steps: "reached max_steps. Raise it",
            Status.stalled: "stopped making progress. Raise tol or use more precision",
        }[status]
        warnings.warn(
            f"{type(settings.solver).__name__} did not converge: its error is "
            f"{float(solution.error):.1e} against tol {float(settings.tol):.1e} after "
            f"{int(solution.steps)} steps, when it {cause}. The result is its best iterate.",
            ConvergenceWarning,
            stacklevel=3,
        )


def solve(
    X: ArrayLike,
    y: ArrayLike,
    loss: Loss,
    penalty: Penalty | None = None,
    *,
    solver: Solver[Any, Any] | None = None,
    intercept: bool = True,
    weights: ArrayLike | None = None,
    init: Solution | ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> Solution:
    """Minimize loss(y − intercept − X·coef) + penalty(coef), exactly as written.

    The result is differentiable in X, y, the weights and the numbers in `loss` and `penalty`.

    Args:
        X: The n × p design. A vector is one column.
        y: The n responses.
        loss: For example `Rank()`.
        penalty: For example `L1(0.1)`. `None` is no penalty.
        solver: `None` picks the best one for the loss and penalty.
        intercept: Whether to estimate one. It is never penalized.
        weights: Frequencies: 0 deletes a row and 2 repeats it. If they sum to less than the number
            of positive ones they are scaled up to it.
        init: An earlier `Solution`, or coefficients, to start from.
        key: For solvers with random starts. `PPMM` and `ADMM` draw nothing.
        tol: The `error` to reach. The default is 1e-8 in float64 and 2e-5 in float32.
        max_steps: The limit on the solver's steps.

    Raises:
        ValueError, TypeError: For bad input. Inside a JAX transformation, a bad value gives the
            status `invalid_input` instead.

    Warns:
        ConvergenceWarning: Outside a transformation, if the certificate does not hold.
    """
    del key
    given = shaped_data(X, y, weights)
    penalty = L1(0.0) if penalty is None else penalty
    check_terms(loss, penalty, given.X.shape[1])
    if penalty.lam is None:
        raise ValueError("penalty.lam is None: give solve a number, or let fit choose it")
    dtype = working_dtype(given.X, given.y)
    data = cast_data(given, dtype)
    settings = make_settings(solver, loss, penalty, tol, max_steps, dtype)
    start = _warm_start(init, data)
    traced = in_trace(data, loss, penalty, settings, start)
    if not traced:
        rules = requirements(*on_host((given.y, given.weights, loss, penalty, settings)))
        raise_unless(rules + ([] if start is None else [finite("init", np.asarray(start.coef))]))
    problem = Problem(*data, *cast((loss, penalty), dtype), intercept=bool(intercept))  # pyright: ignore[reportArgumentType]
    solution = _solve(problem, settings, start)
    if not traced:
        report(solution, given.X, settings)
    return solution
