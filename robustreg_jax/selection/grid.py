"""The values that a path or a cross-validation runs over."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backend import EntryPoint
from ..backend.arrays import AnyArray, Scalar, cast, on_host
from ..backend.devices import check_fits
from ..call import Call, Options, checked_penalty, prepare
from ..data.data import Data, numeric, scalar
from ..linalg.arithmetic import epsilon
from ..linalg.sequences import noise_scale
from ..losses import Loss
from ..penalties import Penalty, TrendFilter
from ..problem.hyperparameters import LAM, full_name, hyperparameters, terms_with
from ..problem.linear import Problem
from ..prox.sorted import frequencies
from ..terms import Requirement, positive_integer, raise_unless
from .criteria import normal_score
from .lambda_max import largest_lambda
from .table import Grid, RunOptions, with_first_start

GRID_LENGTH = 50
_WIDE_RATIO, _TALL_RATIO = 0.05, 1e-3  # Below the first, a wide problem is close to interpolation.
_STRETCH = 4  # At the last λ of a trend filter, noise makes a knot about every so many entries.
_ROWS_PER_VARIABLE, _ROWS_PER_KNOT = 4, 12  # At the last k. A knot's place is fitted too.
_LEAST_L1_RATIO = 1e-3  # Pure ridge has no λ_max, so its grid is that of this mix.


class GridOptions(NamedTuple):
    """As the user gave them."""

    lams: Any
    over: Any
    n_lams: Any
    lam_ratio: Any


def _default_ratio(problem: Problem, top: Scalar) -> Scalar:
    """Of the last λ to the first."""
    rows, p, penalty = (
        jnp.sum(frequencies(problem.weights)),
        problem.given_shape[1],
        problem.penalty,
    )
    if not isinstance(penalty, TrendFilter):  # Its useful λ span decades that grow with p.
        tall = rows > problem.loss.rows_per_column * p
        return jnp.where(tall, _TALL_RATIO, _WIDE_RATIO)
    order = penalty.operator.order
    if not problem.X.identity or not problem.loss.has_units:
        return _WIDE_RATIO * jnp.minimum(_STRETCH / p, 1) ** order
    noise = normal_score(problem, noise_scale(problem.y, problem.weights))
    least = noise * _STRETCH ** (order - 0.5) / (2 * rows * penalty.operator.unit(problem.y))
    return jnp.clip(least / top, epsilon(top) * _TALL_RATIO, _WIDE_RATIO)


@EntryPoint
def _descending(
    problem: Problem, top: Scalar, ratio: Scalar | None, where: Float[Array, " m"]
) -> Float[Array, " m"]:
    problem, top = lax.stop_gradient((problem, jnp.where(top == 0, 1, top)))
    ratio = _default_ratio(problem, top) if ratio is None else ratio
    ratio = jnp.where((ratio > 0) & (ratio <= 1), ratio, jnp.nan).astype(top.dtype)
    if isinstance(problem.penalty, Penalty):
        top /= jnp.maximum(problem.penalty.l1_ratio, _LEAST_L1_RATIO)
    return lax.stop_gradient(top * ratio**where + 0 * ratio)


def _counts(call: Call, count: int) -> Float[np.ndarray, " m"]:
    """Values of k from 0 on. Each is up to a fifth above the last."""
    problem, (n, p), counts = call.problem, call.padding.given, [0]
    penalty, rows_each = problem.penalty, _ROWS_PER_VARIABLE
    if penalty.compares_coefficients:
        p, rows_each = penalty.jump_count(p), _ROWS_PER_KNOT
    most = min(p, max(n // rows_each, 1))
    while len(counts) < count and counts[-1] < most:
        counts.append(min(counts[-1] + max(counts[-1] // 5, 1), most))
    return np.asarray(counts, problem.y.dtype)


def default_grid(call: Call, options: GridOptions, name: str) -> Grid:
    """The grid for the penalty's λ or k."""
    problem, ratio = call.problem, options.lam_ratio
    count = positive_integer("n_lams", options.n_lams)
    check_fits(8 * count, f"A grid of {count:,} values", "Use a smaller n_lams")
    if problem.penalty.strength_field != "lam":
        return Grid.of(_counts(call, count), name, call.padding)
    if ratio is not None:
        ratio = scalar("lam_ratio", ratio)
        if not call.traced:
            value = on_host(ratio)
            holds = (value > 0) & (value <= 1)
            raise_unless([Requirement("lam_ratio", value, holds, "above 0 and at most 1")])
    top = largest_lambda(call).lam
    where = Grid.of(np.linspace(0, 1, count), name, call.padding)
    values = _descending(problem, top, *cast((ratio, where.values), problem.y.dtype))
    return replace(where, values=values)


def checked_values(name: str, given: Any) -> AnyArray | None:
    """A grid from the user, if there is one."""
    values = None if given is None else numeric(name, given)
    if values is not None and (values.ndim != 1 or not values.size):
        raise ValueError(f"{name} must be a nonempty vector, but has shape {values.shape}")
    return values


def prepare_grid(
    given: Data,
    loss: Loss,
    penalty: Any,
    grid: GridOptions,
    options: Options,
    run: RunOptions,
    *others: Any,
) -> tuple[Call, Grid]:
    """Check and cast a problem and its grid. The problem holds some valid value of the number."""
    penalty = checked_penalty(loss, penalty, given.X.shape[1])
    name = full_name(grid.over, loss, penalty)
    own = hyperparameters(loss, penalty)[name]
    if np.ndim(own):
        raise ValueError(f"over must name a single number, but {name} has shape {own.shape}")
    if grid.lams is None and name != LAM and not name.endswith(".k"):
        raise ValueError(f"only lam and k have a default grid: pass the values of {name} as lams")
    values = checked_values("lams", grid.lams)
    if own is None or name == LAM:
        loss, penalty = terms_with(loss, penalty, {name: np.ones(())})
    call = prepare(given, loss, penalty, options, values, grid.lam_ratio, others)
    call = with_first_start(call, run)
    if values is None:
        return call, default_grid(call, grid, name)
    if not call.traced:
        for term in on_host(terms_with(loss, penalty, {name: values})):
            raise_unless(term.requirements())
    values = on_host(values) if call.padding.active else values
    return call, Grid.of(cast(values, call.problem.y.dtype), name, call.padding)
