"""`path`: the solutions along a grid of λ, or of any other hyperparameter."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float

from ..backend import EntryPoint
from ..backend.control_flow import take
from ..call import Call, Options
from ..data.data import shortened
from ..entry import Inputs, read_inputs
from ..losses import Loss
from ..penalties import Regularizer
from ..problem.linear import Problem
from ..results.base import Facts, Names
from ..results.solution import Solution, fields_of
from ..solvers import Solver
from ..terms import one_of
from .criteria import Criterion, along_path
from .grid import GRID_LENGTH, GridOptions, prepare_grid
from .table import Grid, RunOptions, WarmStart, sweep

S = TypeVar("S", bound=Solution)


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


@EntryPoint
def best_entry(path: S, criterion: Float[Array, "*batch m"]) -> S:
    """Return the converged solution with the lowest criterion."""
    if criterion.ndim > 1:
        return jax.vmap(best_entry)(path, criterion)
    most = jnp.finfo(criterion.dtype).max
    criterion = jnp.where(path.converged, jnp.minimum(criterion, most), jnp.inf)
    return take(path, lax.argmin(criterion, 0, jnp.uint32))


@EntryPoint
def _as_path(problem: Problem, values: Float[Array, " m"], cells: Solution) -> Path:
    solutions = take(cells, 0)
    bic, hbic = along_path(*lax.stop_gradient((problem, solutions)))
    return Path(**fields_of(solutions), lam=values, bic=bic, hbic=hbic)


def solve_path(call: Call, grid: Grid, run: RunOptions) -> Path:
    """Solve a prepared call along its grid. The result still has the padding of the grid."""
    result = _as_path(call.problem, grid.values, sweep(call, grid, None, run))
    status = shortened(result.status, grid.size)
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
    values, options = (
        GridOptions(lams, over, n_lams, lam_ratio),
        Options(solver, tol, max_steps, key),
    )

    def solved(inputs: Inputs) -> Path:
        call, grid = prepare_grid(inputs, values, options, run)
        result = call.padding.cropped(shortened(solve_path(call, grid, run), grid.size))
        return call.with_terms(result, {grid.name: result.lam})

    inputs = read_inputs(X, y, loss, penalty, weights, offset, intercept)
    return inputs.for_each_response(solved, mesh)
