"""The values that a path or a cross-validation runs over."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..arrays import numeric
from ..compilation import EntryPoint
from ..inputs import Data, cast, checked_penalty, on_host, raise_unless
from ..linalg.types import Scalar
from ..losses import Loss
from ..posing import Options, Posed, pose
from ..problem import Problem
from ..prox.rank import frequencies
from ..terms import Requirement, positive_integer
from .lambda_max import largest_lambda
from .numbers import LAM, full_name, numbers, terms_with

COUNT = 50
_WIDE_RATIO, _TALL_RATIO = 0.05, 1e-3  # Below the first, a wide problem is close to interpolation.
_LEAST_L1_RATIO = 1e-3  # Pure ridge has no λ_max, so its grid is that of this mix.


class GridOptions(NamedTuple):
    """As the user gave them."""

    lams: Any
    over: Any
    n_lams: Any
    lam_ratio: Any


class Grid(eqx.Module):
    """Values for the number with this full name."""

    values: Float[Array, " m"]
    name: str = eqx.field(static=True)


@EntryPoint
def _descending(
    problem: Problem, top: Scalar, ratio: Scalar | None, where: Float[Array, " m"]
) -> Float[Array, " m"]:
    weights, p, l1_ratio = problem.weights, problem.X.shape[1], problem.penalty.l1_ratio
    if ratio is None:
        ratio = jnp.where(jnp.sum(frequencies(weights)) > p, _TALL_RATIO, _WIDE_RATIO)
    ratio = jnp.where((ratio > 0) & (ratio <= 1), ratio, jnp.nan).astype(top.dtype)
    top = jnp.where(top == 0, 1, top) / jnp.maximum(l1_ratio, _LEAST_L1_RATIO)
    return lax.stop_gradient(top * ratio**where + 0 * ratio)


def _default_values(posed: Posed, options: GridOptions) -> Float[Array, " m"]:
    problem, ratio = posed.problem, options.lam_ratio
    count = positive_integer("n_lams", options.n_lams)
    if ratio is not None:
        ratio = numeric("lam_ratio", ratio)
        if ratio.ndim:
            raise ValueError(f"lam_ratio must be a scalar, but has shape {ratio.shape}")
        if not posed.traced:
            value = on_host(ratio)
            holds = (value > 0) & (value <= 1)
            raise_unless([Requirement("lam_ratio", value, holds, "above 0 and at most 1")])
    top = largest_lambda(problem, posed.settings).lam
    return _descending(problem, top, *cast((ratio, np.linspace(0, 1, count)), problem.y.dtype))


def pose_grid(
    given: Data, loss: Loss, penalty: Any, grid: GridOptions, options: Options, *others: Any
) -> tuple[Posed, Grid]:
    """Check and cast a problem and its grid. The problem holds some valid value of the number."""
    penalty = checked_penalty(loss, penalty, given.X.shape[1])
    name = full_name(grid.over, loss, penalty)
    own = numbers(loss, penalty)[name]
    if np.ndim(own):
        raise ValueError(f"over must name a single number, but {name} has shape {own.shape}")
    if grid.lams is None and name != LAM:
        raise ValueError(f"only lam has a default grid: pass the values of {name} as lams")
    values = None if grid.lams is None else numeric("lams", grid.lams)
    if values is not None and (values.ndim != 1 or not values.size):
        raise ValueError(f"lams must be a nonempty vector, but has shape {values.shape}")
    if own is None or name == LAM:
        loss, penalty = terms_with(loss, penalty, {name: np.ones(())})
    posed = pose(given, loss, penalty, options, values, grid.lam_ratio, others)
    if values is None:
        return posed, Grid(_default_values(posed, grid), name)
    if not posed.traced:
        for term in on_host(terms_with(loss, penalty, {name: values})):
            raise_unless(term.requirements())
    return posed, Grid(cast(values, posed.problem.y.dtype), name)  # pyright: ignore[reportArgumentType]
