"""`bootstrap`: the solutions for many resamples of the rows, each given as weights on one X."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..backend import Compiled, EntryPoint
from ..backend.arrays import cast, is_traced, on_host
from ..backend.buckets import narrow_bucket
from ..backend.control_flow import take, when
from ..backend.memory import check_fits
from ..backend.types import Rows, Scalar
from ..core.data import read_data, scalar
from ..core.problem import solver_weights, weight_requirements
from ..core.solution import Solution, fields_of, has_converged
from ..core.summaries import MOST_VARIABLES, Facts, Names, column_names
from ..linalg.random import poisson, row_seeds, stable_keys, stable_uniform
from ..linalg.scans import running_sum
from ..linalg.sorting import count_below
from ..losses import Loss
from ..penalties import Regularizer
from ..prepare import Call, Options, checked_penalty, prepare, random_key, takes_frames
from ..selection.folds import Samples
from ..selection.grid import Grid
from ..selection.layout import RunOptions, zero_start
from ..selection.table import next_start, sweep
from ..solve import compiled_solve
from ..solvers import Solver
from ..terms import all_hold, positive_integer
from .result import level_requirement

_BATCH_ENTRIES = 2**18  # Of the draws that are made at once.


class Bootstrap(Solution):
    """What `bootstrap` returns: a `Solution` in which every field has a leading axis of draws.

    So `coef.std(axis=0)` estimates the standard errors. `interval` and `predict_interval` give
    percentile intervals, from the draws that converged.
    """

    def interval(
        self, level: ArrayLike = 0.95
    ) -> tuple[Float[Array, "*batch p"], Float[Array, "*batch p"]]:
        """Percentile intervals for the coefficients.

        Args:
            level: The chance that an interval should cover.

        Returns:
            Their lower and their upper ends.
        """
        return self._percentiles(self.coef, level)

    def predict_interval(
        self, X: ArrayLike | None, level: ArrayLike = 0.95, *, offset: ArrayLike | None = None
    ) -> tuple[Float[Array, "*batch m"], Float[Array, "*batch m"]]:
        """Percentile intervals for the predictions. They leave out the noise of a new response.

        Args:
            X: m rows, as in `predict`. A row of zeros gives the interval of the intercept.
            offset: As in `predict`.
            level: The chance that an interval should cover.

        Returns:
            Their lower and their upper ends.
        """
        return self._percentiles(self.predict(X, offset=offset), level)

    def _percentiles(self, values: Array, level: Any) -> tuple[Array, Array]:
        level = scalar("level", level)
        level_requirement(level, is_traced(level))
        return _percentiles(values, self.status, cast(level, values.dtype))

    def _facts(self, names: Names) -> Facts:
        facts = super()._facts(names)
        if self.status.ndim != 1:
            return facts
        labels = column_names(self.feature_names if names is None else names, self.coef.shape[1])
        ends, width = on_host(self.interval()), max(map(len, labels))
        shown = np.sort(
            np.argsort(-np.count_nonzero(self.coef, axis=0), kind="stable")[:MOST_VARIABLES]
        )
        lines = (f"{labels[j]:<{width}}  {ends[0][j]: .5g} to {ends[1][j]:.5g}" for j in shown)
        return facts | {"95% intervals": "\n".join(lines)}


@Compiled
def _percentiles(
    values: Float[Array, "*batch draws k"], status: Array, level: Scalar
) -> tuple[Array, Array]:
    values = jnp.where(has_converged(status)[..., None], values, jnp.nan)
    tail = jnp.where((level > 0) & (level < 1), (1 - level) / 2, jnp.nan)
    lower, upper = jnp.nanquantile(values, jnp.stack([tail, 1 - tail]), axis=-2) + 0 * tail
    return lower, upper


@EntryPoint
def _resampled(weights: Rows, key: PRNGKeyArray, draws: int) -> Float[Array, "draws n"]:
    """How often each row is drawn. As many are picked as there are rows of positive weight.

    Where the weights stand for more rows than that, the others are added as Poisson counts.
    """
    weights, n = solver_weights(lax.stop_gradient(weights)), weights.size
    present, running = jnp.sum(weights > 0, dtype=weights.dtype), running_sum(weights)
    picks, rest = (
        (lax.iota(weights.dtype, n) < present).astype(weights.dtype),
        weights * (1 - present / running[-1]),
    )
    rest, last = (
        jnp.where(running[-1] < present + 0.5, 0, rest),
        n - 1 - lax.argmax(weights[::-1] > 0, 0, jnp.uint32),
    )

    def draw(key: PRNGKeyArray) -> Rows:
        places = stable_uniform(stable_keys(key, n), weights.dtype) * running[-1]
        rows = jnp.minimum(count_below(running, jnp.uint32(n), places), last)
        more = when(
            jnp.any(rest > 0), lambda: poisson(row_seeds(key, n), rest), jnp.zeros_like(rest)
        )
        return more.at[rows].add(picks)

    return jnp.where(
        all_hold(weight_requirements(weights)),
        lax.map(draw, stable_keys(key, draws), batch_size=max(_BATCH_ENTRIES // n, 1)),
        jnp.nan,
    )


@EntryPoint
def _as_bootstrap(cells: Solution) -> Bootstrap:
    return Bootstrap(**fields_of(take(cells, (slice(None), 0))))


def checked_draws(draws: Any, call: Call, each: int) -> int:
    """Their number, if so many numbers for `each` fit in memory."""
    draws, y = positive_integer("draws", draws), call.problem.y
    check_fits(draws * each * y.dtype.itemsize, f"{draws:,} draws", "Use fewer draws", y)
    return draws


@takes_frames
def bootstrap(
    X: ArrayLike | None,
    y: ArrayLike,
    loss: Loss,
    penalty: Regularizer | None = None,
    *,
    draws: int = 200,
    key: PRNGKeyArray | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    intercept: bool = True,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    solver: Solver[Any, Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | Array | None = None,
) -> Bootstrap:
    """`solve` for resamples of the rows, drawn with replacement (Efron 1979).

    It needs no theory of the loss, and so also serves where `infer` does not, as with a structure.
    A draw is a vector of weights, so all share one X. Each starts from the solution for all rows.

    Args:
        draws: How many resamples. Intervals at 95% are steadier with 1,000.
        key: For the draws. `None` is a fixed key.

    The other arguments are those of `solve` and `cross_validate`.

    Returns:
        A `Bootstrap`, which is a `Solution` with a leading axis of draws.

    Warns:
        ConvergenceWarning: Outside a transformation, if any draw did not converge.

    Example:
        >>> X, y, truth = rr.datasets.bounded_example(1)
        >>> lower, upper = rr.bootstrap(X, y, rr.Huber(2.0), draws=100).interval(0.99)
        >>> np.flatnonzero(lower > 0.5).tolist()
        [0, 1, 4]
    """
    given = read_data(X, y, weights, offset)
    penalty = checked_penalty(loss, penalty, given.X.shape[1])
    call = prepare(
        given, loss, penalty, Options(intercept, solver, tol, max_steps, key), bucket=narrow_bucket
    )
    problem = call.problem
    draws = checked_draws(draws, call, problem.width + 3 * len(problem.y))
    if problem.X.identity and not problem.penalty.ordered:
        raise ValueError(
            f"with X=None, {type(penalty).__name__} says nothing about a row that is not drawn"
        )
    first = zero_start(problem)._replace(tentative=True)
    whole = compiled_solve(problem, call.settings, first)
    call.report(whole)
    start = next_start(first, lax.stop_gradient(whole))._replace(tentative=True)
    call = call._replace(settings=call.settings._replace(default_start=start))
    samples = Samples(_resampled(problem.weights, random_key(key), draws), np.int32(draws))  # pyright: ignore[reportArgumentType]
    result = _as_bootstrap(
        sweep(
            call,
            Grid.single(problem.y.dtype),
            samples,
            RunOptions(False, batch_size, mesh, progress),
        )
    )
    call.report_cells(result.status, "The intervals leave those draws out.")
    return call.padding.cropped(result)
