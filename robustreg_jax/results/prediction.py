"""Intervals for a new y, from the held-out residuals of a fit.

The log of their size is regressed on two features of a row: its fitted value, and a sum of the
columns that the size is correlated with. The interval is the prediction plus that scale times two
quantiles of the residuals in their scales, as in locally weighted conformal prediction (Lei,
G'Sell, Rinaldo, Tibshirani and Wasserman 2018).
"""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from ..backend import Compiled, StoredProgram
from ..backend.arrays import Matrix, Predictions, Rows, Scalar, Vector, cast, is_traced, on_host
from ..data.data import scalar
from ..linalg.arithmetic import divide, or_one
from ..linalg.quantiles import ListWeights, centres_and_spreads, median, quantile
from ..linalg.sums import dot
from ..terms import along, probability, raise_unless

_LEAST_SIZE = 0.4
"""This part of a row's scale is added to its size, whose log would have no bound below."""
_PASSES = 4  # The scales that are added have then settled.
_PRIOR_ROWS = 10.0
"""The scale's slopes are shrunken as by so many rows that all have the same noise."""
_LEAST_MISSED = 0.25
"""However many rows were set aside, the others are missed at this part of the nominal rate."""


def read_level(level: Any, dtype: np.dtype) -> Any:
    """Read the chance that an interval should cover. A traced one is checked where it is used."""
    if not is_traced(level := scalar("level", level)):
        raise_unless([probability("level", on_host(level))])
    return cast(level, dtype)


class HeldOut(eqx.Module):
    """What a fit keeps of its rows, in the units of the data."""

    residual: Float[Array, "*batch n"] = eqx.field(metadata=along("rows"))
    """It is about what y less its prediction would be, had the row been left out."""
    weights: Float[Array, "*batch n"] = eqx.field(metadata=along("rows"))
    """They count independent rows, and include those that were set aside."""
    features: Float[Array, "*batch 2 n"] = eqx.field(metadata=along("rows"))
    """They are the fitted value, and the sum of columns measured from the fit's origin."""
    direction: Float[Array, "*batch p"] = eqx.field(metadata=along("columns"))
    """These are the coefficients of that sum."""


def _scales(held_out: HeldOut, weights: Rows, features: Float[Array, "2 m"]) -> tuple[Rows, Vector]:
    """Return the noise's scale in each row of the fit, from the others, and in each new row."""
    centre, spread = centres_and_spreads(held_out.features, ListWeights(weights))

    def basis(values: Matrix) -> Matrix:
        # Far from the centre this is the log, so the noise can grow as a power of a feature.
        bent = jnp.arcsinh(divide(values - centre[:, None], spread[:, None]))
        return jnp.concatenate([jnp.ones_like(bent[:1]), bent, jnp.hypot(bent, 1.0)]).T

    size = jnp.abs(held_out.residual - median(held_out.residual, weights))
    A = basis(held_out.features)
    prior = _PRIOR_ROWS * jnp.diag((lax.iota(jnp.int32, A.shape[1]) > 0).astype(A.dtype))
    solver = jnp.linalg.solve(dot(A.T * weights[None], A) + prior, A.T)
    leverage = jnp.minimum(weights, 1) * jnp.sum(A.T * solver, 0)
    mean_size = jnp.sum(weights * size) / jnp.sum(weights)
    coef = jnp.zeros_like(A[0]).at[0].set(jnp.log(or_one(mean_size)))
    log_size = size
    for _ in range(_PASSES):
        log_size = jnp.log(size + _LEAST_SIZE * jnp.exp(dot(A, coef)))
        coef = dot(solver, weights * log_size)
    left_out = log_size - (log_size - dot(A, coef)) / (1 - leverage)
    return jnp.exp(left_out), jnp.exp(dot(basis(features), coef))


def _ends(z: Rows, weights: Rows, missed: Scalar) -> Float[Array, " 2"]:
    """Return the ends that a new value falls outside of with the chance `missed`.

    It is below the k-th of n values with the chance k/(n + 1). Beyond the least and the largest,
    the tails are taken to be normal.
    """
    n, tail, z = jnp.sum(weights), missed / 2, jnp.where(weights > 0, z, 0)
    inner = jnp.maximum(((n + 1) * tail - 1) / (n - 1), 0)
    stretch = jnp.maximum(ndtri(tail) / ndtri(1 / (n + 1)), 1)
    ends = lax.map(partial(quantile, z, weights), jnp.stack([inner, 0.5 + 0 * inner, 1 - inner]))
    return ends[1] + stretch * (ends[::2] - ends[1])


@Compiled
def interval_offsets(
    held_out: HeldOut, aside: Array, fitted: Array, index: Array, level: Scalar
) -> Array:
    """Return what to add to the predictions for the two ends, along the last axis but one."""
    if aside.ndim > 1:
        return jax.vmap(interval_offsets, (0, 0, 0, 0, None))(held_out, aside, fitted, index, level)
    weights = jnp.where(aside, 0, held_out.weights)
    kept = replace(held_out, residual=jnp.where(weights > 0, held_out.residual, 0))
    scale, new_scale = _scales(kept, weights, jnp.stack([fitted, index]))
    z, missed = held_out.residual / scale, jnp.where((level > 0) & (level < 1), 1 - level, jnp.nan)
    # New rows like those set aside will come too, and the others make up for their misses.
    low, high = _ends(z, weights, missed)
    is_lost = aside & ~((low <= z) & (z <= high))
    lost = jnp.sum(jnp.where(is_lost, held_out.weights, 0)) / jnp.sum(held_out.weights)
    missed = jnp.maximum((missed - lost) / (1 - lost), _LEAST_MISSED * missed)
    return _ends(z, weights, missed)[:, None] * new_scale[None]


@StoredProgram
def interval_ends(
    fitted: Predictions, offsets: Array, has_link: bool
) -> tuple[Predictions, Predictions]:
    """Add the offsets to the predicted y. With a log link that is the mean, and y ≥ 0."""
    ends = (jnp.exp(fitted) if has_link else fitted)[..., None, :] + offsets
    ends = jnp.maximum(ends, 0) if has_link else ends
    return ends[..., 0, :], ends[..., 1, :]
