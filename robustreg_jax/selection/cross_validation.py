"""`cross_validate`: choose a hyperparameter by its error on held-out rows."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..backend import StoredProgram
from ..backend.arrays import Count, PerResult, on_host
from ..call import Call, Options
from ..data.data import shortened
from ..entry import Inputs, read_inputs
from ..linalg.arithmetic import root
from ..losses import LEAST_SCALE, Loss
from ..penalties import Regularizer
from ..problem.hyperparameters import problem_with
from ..problem.linear import Status, as_ended
from ..results.base import Facts, Names, Solved
from ..results.solution import Solution
from ..solve import compiled_solve
from ..solvers import Solver
from .folds import CellScore, FoldOptions, Folds, Scorer, make_folds, mean_over_folds
from .path import GRID_LENGTH, GridOptions, prepare_grid
from .table import Grid, RunOptions, WarmStart, sweep


class CrossValidation(Solved):
    """What `cross_validate` returns: a table of folds × values, and the solution at the best value.

    With `over`, the `lam` fields hold that hyperparameter. `rr.plot.cross_validation` draws it.

    Attributes:
        lams: The grid.
        scores: The held-out errors. Lower is better. A degenerate fold has NaN, and is left out
            below.
        objectives: On the training rows.
        status: Of each solve.
        steps: Of each solve.
        mean_score: Over the folds.
        standard_error: Of `mean_score`. It is zero for a single fold.
        lam_min: The value with the lowest `mean_score`, among those that converged in every fold.
        lam_1se: The largest of those within one standard error of it, or the least k or radius.
        solution: For all rows at `lam_min`. If no λ converged in every fold, its status is a
            fold's.
    """

    lams: Float[Array, "*batch m"]
    scores: Float[Array, "*batch folds m"]
    objectives: Float[Array, "*batch folds m"]
    status: Int[Array, "*batch folds m"]
    steps: Int[Array, "*batch folds m"]
    mean_score: Float[Array, "*batch m"]
    standard_error: Float[Array, "*batch m"]
    lam_min: PerResult
    lam_1se: PerResult
    solution: Solution

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.lam_min.shape

    def _headline(self) -> list[str]:
        chosen = f"lam_min {float(self.lam_min):.4g}, lam_1se {float(self.lam_1se):.4g}"
        return [chosen, "{} folds × {} values".format(*self.scores.shape), self._ending()]

    def _facts(self, names: Names) -> Facts:
        (chosen, *table), best = self._headline(), np.argmax(self.lams == self.lam_min)
        error = f"{self.mean_score[best]:.4g} ± {self.standard_error[best]:.2g}"
        facts = {"table": ", ".join(table), "chosen": chosen, "held-out error": error}
        return facts | self.solution._facts(names)


def column_status(cells: CellScore, usable: Bool[Array, " folds"]) -> Int[Array, " m"]:
    """The worst status over the usable folds. A score that is not finite counts as invalid."""
    has_score = jnp.isfinite(cells.value)
    status = jnp.where(has_score, as_ended(cells.status), Status.invalid_input.value)
    return jnp.max(jnp.where(usable[:, None] | ~jnp.any(usable), status, 0), axis=0)


@StoredProgram
def _choose(grid: Grid, cells: CellScore, usable: Array) -> tuple[tuple[Array, ...], ...]:
    lams = grid.values
    mean, status = mean_over_folds(cells.value, usable), column_status(cells, usable)
    variance = mean_over_folds((cells.value - mean[None]) ** 2, usable)
    variance /= jnp.maximum(jnp.sum(usable, dtype=mean.dtype) - 1, 1)
    error = root(variance)
    sound = status == Status.converged.value
    # A collapse of the scale is the truth if it predicts the held-out rows all but exactly.
    exact = mean < LEAST_SCALE * jnp.min(jnp.where(sound, mean, jnp.inf))
    sound |= exact & (status == Status.collapsed.value) & jnp.any(sound)
    fixed = jnp.where((sound | ~jnp.any(sound)) & ~jnp.isnan(mean), mean, jnp.inf)

    def simplest(within: Array) -> Count:
        simplicity = jnp.where(within & ~jnp.isnan(lams), grid.simplicity, -jnp.inf)
        return lax.argmax(simplicity, 0, jnp.uint32)

    best = simplest(fixed == jnp.min(fixed))
    sparser = simplest((fixed == fixed[best]) | (fixed <= fixed[best] + error[best]))
    failed = status[best] == Status.invalid_input.value
    lam_min, lam_1se = (jnp.where(failed, jnp.nan, lams[i]) for i in (best, sparser))
    return cells, (lams, mean, error), (lam_min, lam_1se, status[best])


@StoredProgram
def _worse(status: Count, other: Count) -> Count:
    return jnp.maximum(status, other)


def solve_as_chosen(call: Call, chosen: dict[str, Array], status: Count) -> Solution:
    """Solve on all rows. The result has not converged if the solves behind the choice have not."""
    solution = compiled_solve(problem_with(call.problem, chosen), call.settings, None)
    return replace(solution, status=_worse(solution.status, status))


def report_scores(cells: CellScore, folds: Folds, call: Call, consequence: str) -> None:
    """Outside a trace, raise or warn for solves that failed and for scores that are all NaN."""
    if call.traced:
        return
    cells, usable = on_host(cells), on_host(folds.usable)[: folds.size]
    # A grid may well run on until the scale collapses. If all of it does, the result says so.
    status = np.where(cells.status == Status.collapsed, Status.converged, as_ended(cells.status))
    call.report_cells(status, consequence)  # pyright: ignore[reportArgumentType]
    if not (abs(cells.value[usable]) < float("inf")).all(axis=0).any():
        raise ValueError("score gave NaN or infinity in some fold for every candidate")


def validate(
    call: Call, grid: Grid, folds: Folds, run: RunOptions, cautious: bool = False
) -> CrossValidation:
    """Cross-validate a prepared call. The caller reports the final solve.

    That solve is at `lam_1se` if it is to be `cautious`.
    """
    cells = sweep(call, grid, folds, run)
    consequence = "A λ with such a fold is chosen only if all have one."
    report_scores(shortened(cells, folds.size, grid.size), folds, call, consequence)
    cells, by_value, (lam_min, lam_1se, status) = _choose(grid, cells, folds.usable)
    lams, *errors = shortened(by_value, grid.size)
    solution = solve_as_chosen(call, {grid.name: lam_1se if cautious else lam_min}, status)
    cells = shortened(cells, folds.size, grid.size)
    return CrossValidation(lams, *cells, *errors, lam_min, lam_1se, solution)  # pyright: ignore[reportCallIssue]


def cross_validate(
    X: ArrayLike | None,
    y: ArrayLike,
    loss: Loss | str,
    penalty: Regularizer | str | None,
    lams: ArrayLike | None = None,
    *,
    folds: Any = None,
    key: PRNGKeyArray | None = None,
    validation: tuple[ArrayLike, ...] | ArrayLike | None = None,
    score: Scorer | None = None,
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
    solver: Solver[Any, Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> CrossValidation:
    """Solve for every fold and λ, score on the held-out rows, and solve on all rows at the best λ.

    A fold is a weight mask, so all solves share one X. With `X=None` the held-out entries are
    interpolated. The scores are differentiable.

    Args:
        folds: A count of random folds, which are stratified for labels. `None` is 5, or one for
            each row if there are fewer. Or one fold number for each row, a negative one being never
            held out; boolean masks of the held-out rows, of shape (folds, n); a scikit-learn
            splitter; or pairs of training and held-out rows, as a splitter's `split` gives them.
        key: For random folds. `None` is a fixed key.
        validation: In place of `folds`, one held-out set: `(X, y)`, `(X, y, weights)`,
            `(X, y, weights, offset)`, or a boolean mask of the rows to hold out.
        score: `score(y, prediction, weights)` gives the error to minimize, as one number or as one
            for each row. Rows that are not held out are zero in all three. The default is the
            loss's own robust measure.

    The other arguments are those of `path` and `solve`.

    Returns:
        A `CrossValidation`, whose `solution` is the one at the best λ.

    Warns:
        ConvergenceWarning: Outside a transformation, if any cell did not converge. A collapse of
            L2E's scale only rules its λ out.

    Example:
        >>> X, y, truth = rr.datasets.bounded_example(1, outliers=0.1)
        >>> result = rr.cross_validate(X, y, rr.Huber(2.0), rr.L1(), n_lams=10)
        >>> result.scores.shape, bool(result.lam_min <= result.lam_1se)
        ((5, 10), True)
    """
    splitting = FoldOptions.of(folds, key, score)
    run = RunOptions(warm_start, batch_size, mesh, progress)
    values = GridOptions(lams, over, n_lams, lam_ratio)
    options = Options(solver, tol, max_steps, key)

    def validated(inputs: Inputs) -> CrossValidation:
        call, grid = prepare_grid(inputs, values, options, run, splitting)
        result = call.finished(validate(call, grid, make_folds(call, splitting), run))
        solution = call.with_terms(result.solution, {grid.name: result.lam_min})
        return result.replaced(solution=solution)

    arguments = X, y, loss, penalty, weights, offset, intercept
    inputs = read_inputs(*arguments, validation=validation, folds=folds, matrix_free=True)
    return inputs.for_each_response(validated, mesh)
