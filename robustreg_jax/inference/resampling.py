"""`bootstrap` and `stability_selection`: solves for many resamples, as weights on one X.

Stability selection follows Meinshausen and Bühlmann (2010), with the complementary halves and the
bound of Shah and Samworth (2013).
"""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..backend import Compiled, StoredProgram
from ..backend.arrays import (
    CoefMask,
    Count,
    PerResult,
    Predictions,
    RowIndex,
    Rows,
    Scalar,
    cast,
    is_traced,
    on_host,
)
from ..backend.control_flow import take
from ..backend.devices import check_fits
from ..call import Call, Options, checked_penalty, prepare
from ..data.buckets import narrow_bucket
from ..data.data import Shift, scalar, shortened
from ..data.design import refuse_identity
from ..entry import Inputs, read_inputs
from ..fit.standardize import Units, in_units
from ..linalg.arithmetic import divide, rounding
from ..linalg.random import Key, Seed, branch, branches, gamma, heads, read_key, seed_of
from ..linalg.sums import dot, running_count
from ..losses import Loss, Squared
from ..penalties import Regularizer
from ..problem.linear import Problem, Status, solver_weights, weight_requirements
from ..results.base import MOST_VARIABLES, Facts, Names, Result, Solved, is_among, variables
from ..results.fit import FitResult
from ..results.solution import Solution
from ..selection.criteria import varying_columns
from ..selection.folds import Samples, random_masks
from ..selection.path import WIDE_RATIO, GridOptions, prepare_grid
from ..selection.table import Grid, RunOptions, next_start, sweep, zero_start
from ..solve import compiled_solve
from ..solvers import Solver
from ..terms import (
    above,
    all_hold,
    along,
    fields_of,
    positive_integer,
    probability,
    raise_unless,
    warn,
)
from .result import WHICH_WEIGHTS
from .sample import WeightKind, are_sampling, as_observations, cluster_numbers, read_kind

_BATCH_ENTRIES = 2**18  # The draws that are made at once hold at most so many weights.
_VALUES = 16  # An unset λ is chosen on a grid of so many values.
_HIGHEST_THRESHOLD = 0.9  # Nearer to 1, a true variable would be lost by one unlucky half.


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
        level = scalar("level", level)
        if not is_traced(level):
            raise_unless([probability("level", on_host(level))])
        return _percentiles(values, self.status, cast(level, values.dtype))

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
    tail, far = (
        jnp.where((level > 0) & (level < 1), (1 - level) / 2, jnp.nan),
        jnp.finfo(level.dtype).max,
    )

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
            drawn = math.prod(
                (gamma(branch(part, way), jnp.ones_like(given)) for part, way in ways), start=given
            )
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
        return prepare(inputs, options, clusters, bucket=narrow_bucket), None
    if (
        inputs.data.X.shape != (shape := (model.dual.shape[-1], model.coef.shape[-1]))
        or model.status.ndim
    ):
        raise ValueError(f"X and y must be those of the fit, whose X had the shape {shape}")
    inputs = inputs._replace(
        loss=Squared() if model._reweighted else model.loss, penalty=model.penalty
    )
    call = prepare(
        inputs, options, clusters, centres=inputs.source.has_intercept, bucket=narrow_bucket
    )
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

    inputs = read_inputs(
        X, y, loss, penalty, weights, offset, intercept, clusters=clusters, **known
    )
    return inputs.for_each_response(resampled, mesh)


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
            "frequencies": variables(chosen, self._names(names, len(chosen))),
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
    # The theorem starts at τ = ½ + 2/draws. Half a step less keeps the comparison safe from
    # rounding.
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
