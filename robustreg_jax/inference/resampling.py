"""`bootstrap`: solves for many random weightings of the rows, which all share one X."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..backend import Compiled, StoredProgram
from ..backend.arrays import Predictions, RowIndex, Rows, Scalar, cast, on_host
from ..backend.control_flow import take
from ..backend.devices import check_fits
from ..call import Call, Options, prepare
from ..data.buckets import narrow_bucket
from ..data.data import Shift
from ..entry import Inputs, read_inputs
from ..fit.standardize import Units, in_units
from ..linalg.arithmetic import divide, rounding
from ..linalg.random import Key, Seed, branch, branches, gamma, read_key, seed_of
from ..linalg.sums import dot, running_count
from ..losses import Loss, Squared
from ..penalties import Regularizer
from ..problem.linear import Problem, Status, solver_weights, weight_requirements
from ..results.base import MOST_VARIABLES, Facts, Names, Result, is_among
from ..results.fit import FitResult
from ..results.prediction import read_level
from ..results.solution import Solution
from ..selection.folds import Samples
from ..selection.table import Grid, RunOptions, next_start, sweep, zero_start
from ..solve import compiled_solve
from ..solvers import Solver
from ..terms import all_hold, fields_of, positive_integer
from .result import WHICH_WEIGHTS
from .sample import WeightKind, are_sampling, as_observations, cluster_numbers, read_kind

_BATCH_ENTRIES = 2**18  # The draws that are made at once hold at most so many weights.


class Bootstrap(Solution):
    """What `bootstrap` returns: a `Solution` in which every field has a leading axis of draws.

    So `coef.std(axis=0)` estimates the standard errors. `interval` and `fitted_interval` give
    percentile intervals. A draw that ended without an estimate counts as beyond both ends.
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

    def fitted_interval(
        self, X: ArrayLike | None, level: ArrayLike = 0.95, *, offset: ArrayLike | None = None
    ) -> tuple[Predictions, Predictions]:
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
        return _percentiles(values, self.status, read_level(level, values.dtype))

    def _summary_facts(self, names: Names) -> Facts:
        facts = super()._summary_facts(names)
        if self.status.ndim != 1:
            return facts
        labels = self._names(names, self.coef.shape[1])
        ends, width = on_host(self.interval()), max(map(len, labels))
        used = np.count_nonzero(self.coef, axis=0)
        shown = np.sort(np.argsort(-used, kind="stable")[:MOST_VARIABLES])
        lines = (f"{labels[j]:<{width}}  {ends[0][j]: .5g} to {ends[1][j]:.5g}" for j in shown)
        return facts | {"95% intervals": "\n".join(lines)}


@Compiled
def _percentiles(
    values: Float[Array, "*batch draws k"], status: Array, level: Scalar
) -> tuple[Array, Array]:
    """A draw that found no estimate might lie anywhere, so it counts as beyond both ends."""
    found = is_among(status, Status.converged, Status.stalled, Status.collapsed)[..., None]
    tail = jnp.where((level > 0) & (level < 1), (1 - level) / 2, jnp.nan)
    far = jnp.finfo(level.dtype).max

    def end(side: int) -> Array:
        least = jnp.quantile(jnp.where(found, side * values, -far), tail, axis=-2) + 0 * tail
        reached = jnp.min(jnp.where(found, side * values, jnp.inf), axis=-2)
        return side * jnp.where(least < reached - rounding(jnp.abs(reached)), -jnp.inf, least)

    return end(1), end(-1)


@StoredProgram
def _resampled(
    weights: Rows, clusters: tuple[RowIndex, ...], key: Key, draws: int, weight_kind: WeightKind
) -> Float[Array, "draws n"]:
    """Give each independent observation or cluster an exponential weight of mean 1 (Rubin 1981).

    Those have the mean and the variance of the counts in a resample, and are never zero. With two
    ways a row gets the product of its two clusters' weights (Owen and Eckles 2012).
    """
    given, mass, is_unclear = as_observations(lax.stop_gradient(weights), weight_kind)
    given = solver_weights(given)

    def draw(seed: Seed) -> Rows:
        drawn = mass * gamma(branch(seed, running_count(given > 0)), divide(given, mass))
        if clusters:
            ways = zip(branches(seed, 2), clusters[:2], strict=False)
            factors = (gamma(branch(part, way), jnp.ones_like(given)) for part, way in ways)
            drawn = math.prod(factors, start=given)
        return drawn * (jnp.sum(given) / jnp.sum(drawn))

    batch = max(_BATCH_ENTRIES // weights.size, 1)
    drawn = lax.map(draw, branches(seed_of(key), draws), batch_size=batch)
    return jnp.where(all_hold(weight_requirements(weights)) & ~is_unclear, drawn, jnp.nan)


@StoredProgram
def _as_bootstrap(cells: Solution, units: Units | None, shifts: tuple[Shift, Shift]) -> Bootstrap:
    """Return the draws in the units of the data, if those of a fit were used."""
    draws = Bootstrap(**fields_of(take(cells, (slice(None), 0))))
    if units is None:
        return draws
    x_origin, y_origin = (shift.high + shift.low for shift in shifts)
    coef = draws.coef * (units.y_scale / units.x_scale)[None]
    intercept = y_origin + units.y_scale * draws.intercept - dot(coef, jnp.asarray(x_origin))
    return replace(draws, coef=coef, intercept=intercept, scale=units.y_scale * draws.scale)


@StoredProgram
def _as_fitted(problem: Problem, units: Units, aside: Bool[Array, " n"]) -> Problem:
    """Return the standardized problem that a fit solved. Its penalty has those units already."""
    scaled = in_units(problem, units)
    return replace(scaled, penalty=problem.penalty, weights=jnp.where(aside, 0, problem.weights))


def _prepared(inputs: Inputs, options: Options, clusters: Any) -> tuple[Call, Units | None]:
    """Prepare the problem to resample, which is that of `inputs.init` if that is a fit."""
    if (model := inputs.init) is None:
        return prepare(inputs, options, clusters, centres=None, bucket=narrow_bucket), None
    shape = model.dual.shape[-1], model.coef.shape[-1]
    if inputs.data.X.shape != shape or model.status.ndim:
        raise ValueError(f"X and y must be those of the fit, whose X had the shape {shape}")
    loss = Squared() if model._reweighted else model.loss
    inputs = inputs._replace(loss=loss, penalty=model.penalty)
    centres = inputs.source.has_intercept
    call = prepare(inputs, options, clusters, centres=centres, bucket=narrow_bucket)
    padding, origin = call.padding, np.zeros(call.padding.shape[1])
    scales: Any = origin, padding.columns(model.x_scale, 1), np.zeros(()), model.y_scale
    units = cast(Units(*scales), call.problem.y.dtype)
    aside = padding.rows(model.set_aside if model._reweighted else model._screened_out)
    return call._replace(problem=_as_fitted(call.problem, units, aside)), units


def checked_draws(draws: Any, call: Call, each: int) -> int:
    """Return the number of draws, after checking that so many numbers for `each` fit in memory."""
    draws, y = positive_integer("draws", draws), call.problem.y
    check_fits(draws * each * y.dtype.itemsize, f"{draws:,} draws", "Use fewer draws", y)
    return draws


def bootstrap(
    X: ArrayLike | None,
    y: ArrayLike,
    loss: Loss | str | FitResult,
    penalty: Regularizer | None = None,
    *,
    draws: int = 200,
    clusters: Any = None,
    weight_kind: WeightKind = None,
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
    """`solve` again for many random weightings of the rows: the bootstrap of Rubin (1981).

    It needs no theory of the loss, and so also serves where `infer` does not, as with a structure.
    No draw loses a row, so a rare level is in all of them. Each starts from the solution for all
    rows.

    Args:
        loss: A loss, or the result of `fit`. The draws then repeat its last solve, with its λ and
            on the rows that it kept, and are in the units of the data.
        clusters: As in `infer`, like `weight_kind`. The rows of a cluster are weighted together.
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
    if hasattr(loss, "_with_result"):
        loss = loss._with_result(lambda result: result)  # pyright: ignore[reportAttributeAccessIssue]
    weight_kind, known = read_kind(weight_kind), {}
    if isinstance(loss, Result):
        if type(loss) is not FitResult or penalty is not None:
            raise TypeError(
                "only the result of fit can take the place of loss, and then of penalty too"
            )
        loss._source.check_given_again(weights=weights, offset=offset)
        known: dict[str, Any] = {"init": loss, "like": loss._source}
        loss, intercept = loss.loss, loss._source.has_intercept

    def resampled(inputs: Inputs) -> Bootstrap:
        call, units = _prepared(inputs, Options(solver, tol, max_steps, key), clusters)
        problem, ways = call.problem, cluster_numbers(clusters, call)
        count = checked_draws(draws, call, problem.width + 3 * len(problem.y))
        if problem.X.identity and not problem.penalty.ordered:
            raise ValueError(
                f"with X=None and {type(problem.penalty).__name__}, each coefficient rests on one "
                "row, and so has no interval: use a structure that ties neighbours together"
            )
        if not call.traced and are_sampling(on_host(inputs.data.weights), weight_kind)[1]:
            raise ValueError(WHICH_WEIGHTS)
        # The solution for all rows is the start of every draw, which the solver may overrule.
        first = zero_start(problem)._replace(tentative=True)
        whole = compiled_solve(problem, call.settings, first)
        if not call.traced and on_host(whole.status) == Status.unbounded:
            raise ValueError(
                "the objective has no minimum, as when a column separates the classes or a level "
                "has only counts of zero: drop that column, or add a penalty"
            )
        call.report(whole)
        start = next_start(first, lax.stop_gradient(whole))._replace(tentative=True)
        call = call._replace(settings=call.settings._replace(default_start=start))
        drawn = _resampled(problem.weights, ways, read_key(key), count, weight_kind)
        samples = Samples(drawn, np.int32(count))  # pyright: ignore[reportArgumentType]
        # `sweep` needs a grid, and gets one value that names no hyperparameter.
        nothing = Grid(np.zeros(1, problem.y.dtype), "", np.int32(1))  # pyright: ignore[reportArgumentType]
        run = RunOptions(warm_start=False, batch_size=batch_size, mesh=mesh, progress=progress)
        result = _as_bootstrap(sweep(call, nothing, samples, run), units, call.shifts)
        call.report_cells(result.status, "The intervals allow for that, and may have no end.")
        return call.with_terms(call.padding.cropped(result))

    known["clusters"] = clusters
    inputs = read_inputs(X, y, loss, penalty, weights, offset, intercept, **known)
    return inputs.for_each_response(resampled, mesh)
