"""The values that a path or a cross-validation runs over."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend import EntryPoint
from ..backend.arrays import AnyArray, Count, Scalar, cast, on_host
from ..call import Call, Options, checked_penalty, prepare
from ..data.data import scalar
from ..data.frames import numeric
from ..entry import Inputs
from ..linalg.arithmetic import divide, epsilon
from ..linalg.sequences import noise_scale
from ..penalties import Penalty, TrendFilter
from ..problem.hyperparameters import LAM, full_name, hyperparameters, terms_with, with_strength
from ..problem.linear import Problem
from ..prox.sorted import frequencies
from ..terms import Requirement, positive_integer, raise_unless
from .criteria import normal_score
from .lambda_max import largest_lambda
from .table import Grid, RunOptions, with_first_start

GRID_LENGTH = 50
WIDE_RATIO, _TALL_RATIO = 0.05, 1e-3  # Below the first, a wide problem is close to interpolation.
_STRETCH = 4  # At the last λ of a trend filter, noise makes a knot about every so many entries.
_ROWS_PER_VARIABLE, _ROWS_PER_KNOT = 4, 12  # At the last k. A knot's place is fitted too.
_LEAST_L1_RATIO = 1e-3  # Pure ridge has no λ_max, so its grid is that of this mix.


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


@EntryPoint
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
    call = prepare(inputs._replace(penalty=penalty), options, values, grid.lam_ratio, others)
    call = with_first_start(call, run)
    if values is None:
        return call, default_grid(call, grid, name)
    if not call.traced:
        for term in on_host(terms_with(loss, penalty, {name: values})):
            raise_unless(term.requirements())
    values = cast(on_host(values) if call.padding.active else values, call.problem.y.dtype)
    return call, Grid.of(values, name, call.padding)
