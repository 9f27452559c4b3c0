"""The modified BIC of a solution with groups.

A fusion leaves rows in the tails as small groups of their own, and more groups always fit better.
So only the largest groups are kept, and each row joins the nearest. The criterion is then the mean
negative log-likelihood of the rows *and their labels*, with Student's t₅ for the noise, plus a
price for each group and slope. The labels' entropy makes it refuse to cut one group in two. A tail
can pay for its label all the same, so neighbouring groups must also have a valley between them.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from ..backend.control_flow import while_loop
from ..backend.types import Coefs, Flag, RowIndex, Rows, Scalar
from ..core.problem import Problem, centre
from ..linalg.arithmetic import epsilon, or_one
from ..linalg.sorting import top_indices
from ..linalg.sums import together, total
from ..selection.criteria import price, variables_cost, varying_columns
from .groups import grouped
from .pilot import ENTROPY_WEIGHT

MOST_GROUPS = 10
LEAST_ROWS = 5
_T_DF = 5
_CAP, _CAPPED_MEAN = 3.0, 0.9  # The mean of min(|t₅|, 3) is 0.9.
_SCALE_STEPS = 8
_FARTHEST = 1e3  # In scales. A row beyond it costs every model the same.
_WINDOW = 0.2  # The reach of a peak or a valley from its middle, as a part of the gap.
_PEAK = 2.0  # In scales. A peak reaches no farther, or a wide gap would dilute it.
_DEPTH = 1.5  # Of a valley, in standard errors. It only has to catch what the likelihood lets by.
_STRICTNESS = 0.75  # At n = 200 and p = 50 it lets in a useless column once in 100 samples.


class SizeLimits(NamedTuple):
    """On the groups that are kept. `most` sets shapes, and so is a Python number."""

    most: int
    least_rows: Scalar | float


class GroupCriterion(NamedTuple):
    """The criterion, and the centres of the groups that give it."""

    bic: Scalar
    centres: Float[Array, " k"]
    """From the largest group down, and infinite for those that are not kept."""


def unit_price(problem: Problem) -> Scalar:
    """Of a group or a slope: a multiple of log log(n + p) · log n / n, and at least HBIC's."""
    n, p = jnp.sum(problem.weights), varying_columns(problem)
    own = _STRICTNESS * jnp.log(jnp.log(n + p + math.e)) * jnp.log(n) / n
    return jnp.maximum(own, price("hbic", n, p))


def nearest_centre(remainder: Rows, centres: Float[Array, " k"]) -> RowIndex:
    """For a few centres in any order."""
    return lax.argmin(jnp.abs(remainder[None] - centres[:, None]), 0, jnp.uint32)


def _noise_scale(size: Rows, share: Rows, spread: Scalar) -> Scalar:
    def rescaled(_: Array, scale: Scalar) -> Scalar:
        scale = jnp.sum(share * jnp.minimum(size, _CAP * scale)) / _CAPPED_MEAN
        return jnp.maximum(scale, epsilon(scale) ** 0.5 * spread)

    return lax.fori_loop(jnp.int32(0), jnp.int32(_SCALE_STEPS), rescaled, spread)


def _misfit(size: Rows, share: Rows, scale: Scalar, spread: Scalar) -> Scalar:
    z = jnp.minimum(size / scale, _FARTHEST)
    tails = (_T_DF + 1) / 2 * jnp.sum(share * jnp.log1p(z * z / _T_DF))
    return jnp.log(scale / spread) + tails


def _has_valleys(
    remainder: Rows, weights: Rows, centres: Float[Array, " k"], scale: Scalar
) -> Flag:
    """Whether rows are sparser midway between neighbouring centres than at either of them.

    That holds for no density with one mode. Infinite centres stand for no group.
    """
    own = centres[:, None]
    above = jnp.min(jnp.where(centres[None] > own, centres[None], jnp.inf), axis=1, keepdims=True)
    gap = above - own
    place, reach = (remainder[None] - own) / gap, jnp.minimum(_WINDOW, _PEAK * scale / gap)
    windows = (0, reach), (0.5, _WINDOW), (1, reach)
    lower, valley, upper = together(
        *(total(jnp.where(jnp.abs(place - at) < half, weights[None], 0)) for at, half in windows)
    )
    # The score test of equal densities, given the number of rows in the two windows.
    peak, ratio = jnp.minimum(lower, upper), reach[:, 0] / _WINDOW
    deep = peak - ratio * valley > _DEPTH * jnp.sqrt(ratio * (peak + valley))
    return jnp.all(deep | jnp.isinf(above[:, 0]))


def group_criterion(
    problem: Problem, coef: Coefs, mu: Rows, limits: SizeLimits, each: Scalar
) -> GroupCriterion:
    """The best of the models that keep the 1, 2, ... largest groups. `each` is `unit_price`."""
    data, share, n = centre(problem), problem.share, jnp.sum(problem.weights)
    groups, most = grouped(mu, problem.weights), min(limits.most, mu.size)
    largest = top_indices(groups.mass, most)
    centres, position = groups.centre[largest], lax.iota(jnp.uint32, most)
    remainder = data.y - data.design.centred_times(coef) + data.intercept(coef)
    variables = problem.penalty.degrees_of_freedom(coef)

    def kept(last: UInt32[Array, ""]) -> Float[Array, " k"]:
        return jnp.where(position <= last, centres, jnp.inf)

    def criterion(last: UInt32[Array, ""]) -> Scalar:
        labels = nearest_centre(remainder, kept(last))
        parts = jnp.zeros_like(centres).at[labels].add(share)
        entropy = -jnp.sum(parts * jnp.log(or_one(parts)))
        size = jnp.where(share > 0, jnp.abs(remainder - centres[labels]), 0)
        used = variables + last.astype(n.dtype)
        scale = _noise_scale(size, share, data.spread)
        value = _misfit(size, share, scale, data.spread) + ENTROPY_WEIGHT * entropy
        apart = _has_valleys(remainder, problem.weights, kept(last), scale)
        return jnp.where(apart, value + variables_cost(used, n, each), jnp.inf)

    def keep_one_more(state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, last = state
        return values.at[last].set(criterion(last)), last + 1

    mass = groups.mass[largest]
    count = jnp.maximum(jnp.sum((mass >= limits.least_rows) & (mass > 0), dtype=jnp.uint32), 1)
    start = jnp.full_like(centres, jnp.inf), jnp.uint32(0)
    values = while_loop(lambda state: state[1] < count, keep_one_more, start)[0]
    return GroupCriterion(jnp.min(values), kept(lax.argmin(values, 0, jnp.uint32)))
