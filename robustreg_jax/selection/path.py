"""`path`: the solutions along a grid of λ or of any other hyperparameter, and the default grids."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float

from ..backend import StoredProgram
from ..backend.arrays import AnyArray, Count, Scalar, cast, on_host
from ..backend.control_flow import take
from ..call import Call, Options, checked_penalty, prepare
from ..data.data import scalar, shortened
from ..data.frames import numeric
from ..entry import Inputs, read_inputs
from ..linalg.arithmetic import divide, epsilon
from ..linalg.sequences import noise_scale
from ..losses import Loss
from ..penalties import Penalty, Regularizer, TrendFilter
from ..problem.hyperparameters import LAM, full_name, hyperparameters, terms_with, with_strength
from ..problem.linear import Problem, Status, as_ended
from ..prox.sorted import frequencies
from ..results.base import Facts, Names
from ..results.solution import Solution
from ..solvers import Solver
from ..terms import Requirement, fields_of, one_of, positive_integer, raise_unless
from .criteria import Criterion, along_path, normal_score
from .lambda_max import largest_lambda
from .table import Grid, RunOptions, WarmStart, sweep, with_first_start

GRID_LENGTH = 50
WIDE_RATIO, _TALL_RATIO = 0.05, 1e-3  # Below the first, a wide problem is close to interpolation.
_STRETCH = 4  # At the last λ of a trend filter, noise makes a knot about every so many entries.
_ROWS_PER_VARIABLE, _ROWS_PER_KNOT = 4, 12  # At the last k. A knot's place is fitted too.
_LEAST_L1_RATIO = 1e-3  # Pure ridge has no λ_max, so its grid is that of this mix.
S = TypeVar("S", bound=Solution)


class GridOptions(NamedTuple):
    """The values to run over, as the user gave them."""

    lams: Any = None
    over: Any = "lam"
    n_lams: Any = GRID_LENGTH
    lam_ratio: Any = None


def falling(
    top: Scalar, ratio: Scalar | float, count: int | Count, size: int | None = None
) -> Array:
    """Return the grid of `count` values that falls geometrically from `top` to `ratio` times that.

    Every default grid of λ is one of these. The last value is repeated to fill a larger `size`.
    """
    last = jnp.asarray(count - 1).astype(top.dtype)
    return top * ratio ** divide(jnp.minimum(lax.iota(top.dtype, size or int(count)), last), last)


def _default_ratio(problem: Problem, top: Scalar) -> Scalar:
    """Return the ratio of the last λ to the first."""
    rows, p = jnp.sum(frequencies(problem.weights)), problem.given_shape[1]
    # The useful λ of a trend filter span decades that grow with p.
    if not isinstance(problem.penalty, TrendFilter):
        return jnp.where(rows > problem.loss.rows_per_column * p, _TALL_RATIO, WIDE_RATIO)
    operator = problem.penalty.operator
    if not problem.X.identity or not problem.loss.has_units:
        return WIDE_RATIO * jnp.minimum(_STRETCH / p, 1) ** operator.order
    noise = normal_score(problem, noise_scale(problem.y, problem.weights))
    least = noise * _STRETCH ** (operator.order - 0.5) / (2 * rows * operator.unit(problem.y))
    return jnp.clip(least / top, epsilon(top) * _TALL_RATIO, WIDE_RATIO)


@StoredProgram
def _descending(problem: Problem, top: Scalar, ratio: Scalar | None, blank: Grid) -> Array:
    problem, top = lax.stop_gradient((problem, jnp.where(top == 0, 1, top)))
    ratio = (_default_ratio(problem, top) if ratio is None else ratio).astype(top.dtype)
    top = jnp.where((ratio > 0) & (ratio <= 1), top, jnp.nan)
    if isinstance(problem.penalty, Penalty):
        top /= jnp.maximum(problem.penalty.l1_ratio, _LEAST_L1_RATIO)
    return lax.stop_gradient(falling(top, ratio, blank.count, blank.values.size))


def _counts(call: Call, count: int) -> Float[np.ndarray, " m"]:
    """Return values of k from 0 on, each up to a fifth above the last."""
    problem, (n, p), counts = call.problem, call.padding.given, [0]
    penalty, rows_each = problem.penalty, _ROWS_PER_VARIABLE
    if penalty.compares_coefficients:
        p, rows_each = penalty.jump_count(p), _ROWS_PER_KNOT
    most = min(p, max(n // rows_each, 1))
    while len(counts) < count and counts[-1] < most:
        counts.append(min(counts[-1] + max(counts[-1] // 5, 1), most))
    return np.asarray(counts, problem.y.dtype)


def default_grid(call: Call, options: GridOptions, name: str) -> Grid:
    """Return the grid for the penalty's λ or k."""
    problem, ratio = call.problem, options.lam_ratio
    count = positive_integer("n_lams", options.n_lams)
    if problem.penalty.strength_field != "lam":
        return Grid.of(_counts(call, count), name, call.padding)
    if ratio is not None:
        ratio = cast(scalar("lam_ratio", ratio), problem.y.dtype)
        if not call.traced:
            value = on_host(ratio)
            holds = (value > 0) & (value <= 1)
            raise_unless([Requirement("lam_ratio", value, holds, "above 0 and at most 1")])
    blank = Grid.of(np.zeros(count, problem.y.dtype), name, call.padding)
    return replace(blank, values=_descending(problem, largest_lambda(call).lam, ratio, blank))


def checked_values(name: str, given: Any) -> AnyArray | None:
    """Read a grid from the user, if there is one."""
    values = None if given is None else numeric(name, given)
    if values is not None and (values.ndim != 1 or not values.size):
        raise ValueError(f"{name} must be a nonempty vector, but has shape {values.shape}")
    return values


def prepare_grid(
    inputs: Inputs, grid: GridOptions, options: Options, run: RunOptions, *others: Any
) -> tuple[Call, Grid]:
    """Check and cast a problem and its grid. The problem holds some valid value of the number."""
    loss, penalty = inputs.loss, checked_penalty(inputs)
    name = full_name(grid.over, loss, penalty)
    given = hyperparameters(loss, penalty)[name]
    if np.ndim(given):
        raise ValueError(f"over must name a single number, but {name} has shape {given.shape}")
    if grid.lams is None and name != LAM and not name.endswith(".k"):
        raise ValueError(f"only lam and k have a default grid: pass the values of {name} as lams")
    values = checked_values("lams", grid.lams)
    penalty = with_strength(penalty) if given is None or name == LAM else penalty
    inputs = inputs._replace(penalty=penalty)
    call = prepare(inputs, options, values, grid.lam_ratio, others, centres=None)
    call = with_first_start(call, run)
    if values is None:
        return call, default_grid(call, grid, name)
    if not call.traced:
        for term in on_host(terms_with(loss, penalty, {name: values})):
            raise_unless(term.requirements())
    values = cast(on_host(values) if call.padding.active else values, call.problem.y.dtype)
    return call, Grid.of(values, name, call.padding)


class Path(Solution):
    """What `path` returns: a `Solution` in which every field has a leading axis for the grid.

    So `coef[i]` belongs to `lam[i]`. `best()` picks an entry, and `rr.plot.path` draws them all.

    Attributes:
        lam: The grid, in the order given. With `over`, it holds that hyperparameter.
        bic: The Bayesian information criterion. Lower is better, and it is infinite if not
            `converged`.
        hbic: The same with a higher price for a variable, which suits many columns.
    """

    lam: Float[Array, "*batch m"]
    bic: Float[Array, "*batch m"]
    hbic: Float[Array, "*batch m"]

    def _terms(self) -> Facts:
        return {"at": f"lam {float(self.lam):.4g}"}

    def best(self, criterion: Criterion = "hbic") -> "Path":
        """The entry with the lowest information criterion. Of equal ones, the first wins.

        Args:
            criterion: "hbic" or "bic".

        Returns:
            A `Path` without the grid's axis. It has converged unless no entry has.
        """
        return best_entry(self, getattr(self, one_of("criterion", criterion, "bic", "hbic")))

    def _summary_facts(self, names: Names) -> Facts:
        if self.status.ndim != 1:
            return super()._summary_facts(names)
        grid = f"{len(self.lam)} from {float(self.lam[0]):.4g} to {float(self.lam[-1]):.4g}"
        best = jax.device_get(self.best())._facts(names)
        head = {"data": best.pop("data"), "values": grid, "solves": self._ending()}
        return head | {"best HBIC at": best.pop("at")} | best


@StoredProgram
def best_entry(path: S, criterion: Float[Array, "*batch m"]) -> S:
    """Return the converged solution with the lowest criterion."""
    if criterion.ndim > 1:
        return jax.vmap(best_entry)(path, criterion)
    most = jnp.finfo(criterion.dtype).max
    ended = as_ended(path.status) == Status.converged.value
    criterion = jnp.where(ended, jnp.minimum(criterion, most), jnp.inf)
    return take(path, lax.argmin(criterion, 0, jnp.uint32))


@StoredProgram
def _as_path(problem: Problem, values: Float[Array, " m"], cells: Solution) -> Path:
    solutions = take(cells, 0)
    bic, hbic = along_path(*lax.stop_gradient((problem, solutions)))
    return Path(**fields_of(solutions), lam=values, bic=bic, hbic=hbic)


def solve_path(call: Call, grid: Grid, run: RunOptions) -> Path:
    """Solve a prepared call along its grid. The result still has the padding of the grid."""
    result = _as_path(call.problem, grid.values, sweep(call, grid, None, run))
    status = shortened(result.status, grid.size)
    # A small λ may well separate the classes. Its entry has the status, and so has a fit from it.
    status = status if call.traced else as_ended(on_host(status))
    call.report_cells(status, "Those entries are best iterates: see `status`.")
    return result


def path(
    X: ArrayLike | None,
    y: ArrayLike,
    loss: Loss | str,
    penalty: Regularizer | str | None,
    lams: ArrayLike | None = None,
    *,
    over: str = "lam",
    n_lams: int = GRID_LENGTH,
    lam_ratio: ArrayLike | None = None,
    warm_start: WarmStart = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    intercept: bool = True,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    key: Array | None = None,
    solver: Solver[Any, Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> Path:
    """`solve` for each λ. The result is differentiable, with a default grid held fixed.

    Args:
        penalty: Its own `lam` is not used, unless `over` names another number.
        lams: The values, in any order. The default is `n_lams` of them, falling geometrically from
            `lambda_max` to `lam_ratio` times that: 0.001 if n > p (4p for `SScale`, 10p for `L2E`),
            and otherwise 0.05. With `Sparse` they are values of k, by default from 0 up.
        over: The number to vary, such as "l1_ratio", "a" or "loss.smoothing".
        warm_start: Whether a solve starts from the one before: `True` or "forward" from the largest
            λ down, and "backward" from the smallest up. By default it does with `L1`, except for
            `Gloss`, `Qloss` and `L2E`, and always with `MultiStart`. In a nonconvex problem it can
            then end in another local minimum than `solve`.
        batch_size: The most solves that a device holds at once. 1 is plain continuation, the
            length of the grid is all at once, and between them blocks of λ start from the block
            before. The default is continuation on a CPU, and blocks of up to 64 elsewhere.
        mesh: Spread the solves over all devices of this mesh. Each holds the whole X.
        progress: Show a bar, outside a transformation. It needs tqdm.

    The other arguments are those of `solve`.

    Returns:
        A `Path`, whose fields have a leading axis for the grid.

    Warns:
        ConvergenceWarning: Outside a transformation, if any solve did not converge.

    Example:
        >>> X, y, truth = rr.datasets.bounded_example(1, outliers=0.1)
        >>> rr.path(X, y, rr.Huber(2.0), rr.L1(), n_lams=10).coef.shape
        (10, 8)
    """
    run = RunOptions(warm_start, batch_size, mesh, progress)
    values = GridOptions(lams, over, n_lams, lam_ratio)
    options = Options(solver, tol, max_steps, key)

    def solved(inputs: Inputs) -> Path:
        call, grid = prepare_grid(inputs, values, options, run)
        result = call.padding.cropped(shortened(solve_path(call, grid, run), grid.size))
        return call.with_terms(result, {grid.name: result.lam})

    inputs = read_inputs(X, y, loss, penalty, weights, offset, intercept, matrix_free=True)
    return inputs.for_each_response(solved, mesh)
