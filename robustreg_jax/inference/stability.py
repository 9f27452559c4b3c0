"""`stability_selection`: the columns that most halves of the rows select.

It follows Meinshausen and Bühlmann (2010), with the complementary halves and the bound of Shah and
Samworth (2013).
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..backend import StoredProgram
from ..backend.arrays import CoefMask, Count, PerResult, Rows, Scalar, cast, on_host
from ..call import Options, checked_penalty
from ..data.data import scalar, shortened
from ..data.design import refuse_identity
from ..entry import Inputs, read_inputs
from ..linalg.random import Key, Seed, branches, heads, read_key, seed_of
from ..losses import Loss
from ..penalties import Regularizer
from ..problem.linear import Problem, Status, solver_weights
from ..results.base import Facts, Names, Solved, variables
from ..results.solution import Solution
from ..selection.criteria import varying_columns
from ..selection.folds import Samples, random_masks
from ..selection.path import WIDE_RATIO, GridOptions, prepare_grid
from ..selection.table import Grid, RunOptions, sweep
from ..solvers import Solver
from ..terms import above, along, positive_integer, raise_unless, warn
from .resampling import checked_draws

_VALUES = 16  # An unset λ is chosen on a grid of so many values.
_HIGHEST_THRESHOLD = 0.9  # Nearer to 1, a true variable would be lost by one unlucky half.


class StabilitySelection(Solved):
    """What `stability_selection` returns: the columns that most halves of the rows select.

    Attributes:
        frequency: For each column, the share of the halves that select it.
        selected: The columns whose `frequency` reaches the `threshold`.
        threshold: The least that keeps the `bound`. It is infinite if none does.
        bound: On the expected number of false selections.
        lam: The λ, or the k, that was given or chosen.
        status: That of the worst solve at this λ.
    """

    frequency: Float[Array, "*batch p"] = eqx.field(metadata=along("columns"))
    selected: Bool[Array, "*batch p"] = eqx.field(metadata=along("columns"))
    threshold: PerResult
    bound: PerResult
    lam: PerResult
    status: Int[Array, "*batch"]

    def _headline(self) -> list[str]:
        count = f"{np.sum(self.selected)} of {len(self.selected)} selected"
        return [count, f"at most {self.bound:.3g} false ones expected", self._ending()]

    def _facts(self, names: Names) -> Facts:
        chosen = np.where(self.selected, self.frequency, 0)
        return {
            "result": ", ".join(self._headline()),
            "lam": f"{self.lam:.4g}",
            "threshold": f"{self.threshold:.3g}",
            "frequencies": variables(chosen, self._names(names, len(chosen)), None),
        }


class _Halves(Samples):
    def cell(self, problem: Problem, solution: Solution, fold: Count) -> tuple[CoefMask, Count]:
        return solution.coef != 0, solution.status


@StoredProgram
def _halves(weights: Rows, key: Key, pairs: int) -> Float[Array, "draws n"]:
    """Draw halves and their complements.

    A weight below 2, or the fraction left of a larger one, goes whole to one half. Each whole copy
    of a repeated row goes by the toss of a coin.
    """
    weights = solver_weights(lax.stop_gradient(weights))
    copies = jnp.where(weights >= 2, jnp.floor(weights), 0)
    single = weights - copies

    def half(seed: Seed) -> Rows:
        (drawn,) = random_masks(single, None, seed[None], jnp.zeros(1, jnp.int32), jnp.int32(2))
        return jnp.where(drawn, single, 0) + heads(branches(seed, copies.size), copies)

    first = lax.map(half, branches(seed_of(key), pairs))
    return jnp.concatenate([first, weights[None] - first])


def _threshold(size: Scalar, columns: Scalar, bound: Scalar, draws: int) -> Scalar:
    """Return the least frequency τ that keeps the bound, if the halves select `size` on average.

    By Theorem 2 of Shah and Samworth (2013) the expected number of false selections is at most
    factor(τ)·size²/columns, for any τ above the least one that the theorem covers, if θ =
    size/columns is at most 1/√3.
    """
    tau, theta = lax.iota(size.dtype, draws + 1) / draws, size / columns
    up_to_three_quarters = 1 / (2 * (2 * tau - 1 - 1 / draws))
    beyond = 4 * (1 - tau + 1 / draws) / (1 + 2 / draws)
    factor = jnp.where(tau <= 0.75, up_to_three_quarters, beyond)
    # The theorem starts at τ = ½ + 2/draws. Half a step less makes that safe from rounding.
    least = 0.5 + jnp.maximum(jnp.minimum(theta**2, 1 / draws + 0.75 * theta**2), 1.5 / draws)
    is_covered = (tau > least) & (3 * theta**2 <= 1)
    return jnp.min(jnp.where(is_covered & (factor * size * theta <= bound), tau, jnp.inf))


@StoredProgram
def _chosen(
    problem: Problem, grid: Grid, cells: tuple[Array, Array], bound: Scalar
) -> StabilitySelection:
    """Select at the last value before any whose threshold is too high, or else at the first."""
    used, status = cells
    draws, columns = len(used), varying_columns(problem)
    counts = jnp.sum(used, axis=0, dtype=bound.dtype)
    sizes = jnp.sum(counts, axis=1) / draws
    thresholds = jax.vmap(lambda size: _threshold(size, columns, bound, draws))(sizes)
    suits = (thresholds <= _HIGHEST_THRESHOLD) & (lax.iota(jnp.int32, len(counts)) < grid.count)
    index = jnp.maximum(jnp.sum(jnp.cumprod(suits, dtype=jnp.int32), dtype=jnp.int32) - 1, 0)
    status = jnp.where(bound > 0, jnp.max(status[:, index]), Status.invalid_input.value)
    frequency = jnp.where(status == Status.invalid_input.value, jnp.nan, counts[index] / draws)
    selected = frequency >= thresholds[index] - 0.5 / draws
    lam = grid.values[index]
    return StabilitySelection(frequency, selected, thresholds[index], bound, lam, status)


def stability_selection(
    X: ArrayLike,
    y: ArrayLike,
    loss: Loss | str,
    penalty: Regularizer,
    *,
    draws: int = 100,
    key: PRNGKeyArray | None = None,
    bound: ArrayLike = 1.0,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    intercept: bool = True,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    solver: Solver[Any, Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> StabilitySelection:
    """Select the columns that `solve` keeps on most halves of the rows.

    The expected number of false selections is then at most `bound`, if the useless columns are
    about equally likely to be selected, and the share of the halves that select one has a single
    mode (Shah and Samworth 2013).

    Args:
        penalty: One that selects. If its λ or k is `None`, it is the weakest of 16 values that
            keeps the bound at a threshold of 0.9 or less. For λ they fall to a twentieth of
            `lambda_max`.
        draws: How many halves. They come in complementary pairs, so it must be even.
        key: For the halves. `None` is a fixed key.
        bound: On the expected number of false selections.

    The other arguments are those of `solve` and `cross_validate`.

    Returns:
        A `StabilitySelection`, with `frequency` and `selected` for each column.

    Warns:
        ConvergenceWarning: Outside a transformation, if any solve did not converge.
        UserWarning: There too, if the penalty is so weak that no threshold keeps the bound.

    Example:
        >>> X, y, truth = rr.datasets.bounded_example(1, p=30, outliers=0.1)
        >>> chosen = rr.stability_selection(X, y, rr.Huber(2.0), rr.L1(0.6), draws=40)
        >>> np.flatnonzero(chosen.selected).tolist()
        [0, 1, 4]
    """
    inputs = read_inputs(X, y, loss, penalty, weights, offset, intercept)
    bound = scalar("bound", bound)
    term = checked_penalty(inputs)
    if inputs.data.X.identity:
        refuse_identity()
    if not term.selects:
        raise ValueError(f"{type(term).__name__} does not select columns: use one such as L1()")
    if positive_integer("draws", draws) % 2 or draws < 4:
        raise ValueError(f"draws must be even and at least 4, but it is {draws}")
    run = RunOptions(None, batch_size, mesh, progress)
    options = Options(solver, tol, max_steps, key)
    lams = None if term.strength is None else term.strength[None]
    if lams is None and term.strength_field != "lam":
        # With a bound of 4, a half may select about √(8p) columns.
        n, p = inputs.data.X.shape
        lams = np.unique(np.geomspace(1, max(min(n / 4, p, (8 * p) ** 0.5), 1), _VALUES).round())
    values = GridOptions(lams, "lam", _VALUES, WIDE_RATIO)

    def selected(inputs: Inputs) -> StabilitySelection:
        call, grid = prepare_grid(inputs, values, options, run, bound)
        if not call.traced:
            raise_unless([above("bound", on_host(bound), 0)])
        problem, grid = call.problem, replace(grid, values=shortened(grid.values, grid.size))
        checked_draws(draws, call, grid.size * problem.width + len(problem.y))
        halves = _Halves(_halves(problem.weights, read_key(key), draws // 2), np.int32(draws))  # pyright: ignore[reportArgumentType]
        cells = sweep(call, grid, halves, run)
        call.report_cells(cells[1], "Their best iterates are counted.")
        result = _chosen(problem, grid, cells, cast(bound, problem.y.dtype))
        if not call.traced and np.isinf(on_host(result.threshold)):
            warn(
                "The halves select so many columns that no threshold keeps the bound: use a "
                "stronger penalty, or a greater bound.",
                UserWarning,
            )
        return call.padding.cropped(result)

    return inputs.for_each_response(selected, mesh)
