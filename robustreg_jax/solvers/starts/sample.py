"""The data that a search for starts works on: standardized, in float32, and not too many rows."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...backend.arrays import cast
from ...backend.buckets import Shape, narrow_bucket, rounded_up
from ...backend.control_flow import take
from ...backend.sharding import replicated
from ...backend.types import Coefs, Rows, Scalar
from ...core.design import Dense, Design, leverage_shares
from ...core.problem import Problem
from ...linalg.arithmetic import divide, or_one
from ...linalg.random import Seed, branch, uniform
from ...linalg.scans import running_count
from ...linalg.sorting import top_indices
from ...linalg.sums import dot
from ...losses import HighBreakdownLoss, MScaleLoss, SubsetLoss
from ...penalties import Geometry, Penalty

_ROWS, _ROWS_PER_COLUMN = 1536, 10  # Enough to tell the basins of a loss apart.
_FEW = 31  # The median of this many rows lies in the bulk of a column that is a quarter wild.
_FRACTION = 0.75  # For a loss that does not say how many rows it suits.
_WILD = 1e8  # In scales. Clipped there, an entry is still an outlier and its square still fits.


class WithTranspose(Dense):
    """A matrix that is multiplied from both sides. A CPU would transpose it for each product."""

    transposed: Float[Array, "p n"]

    @staticmethod
    def of(X: Design) -> Design:
        return X if X.sparse else WithTranspose(X.dense, lax.optimization_barrier(X.dense.T))

    def times(self, coef: Float[Array, "m p"]) -> Float[Array, "m n"]:
        return replicated(dot(replicated(coef), self.transposed))


class Sample(NamedTuple):
    """X = x_origin + x_scale·`design`, and so for y."""

    problem: Problem
    """With the y and weights of these rows, in the units of the data, and no X."""
    design: Design
    """Zero in rows of weight zero."""
    squares: Design
    share: Rows
    y: Rows
    distance: Rows
    """The root mean square of each row of the design."""
    columns: Scalar
    """Their number, without the padding."""
    seeds: Seed
    """One for each row. Rows of weight zero change nothing for the others."""
    x_origin: Coefs
    x_scale: Coefs
    y_origin: Scalar
    y_scale: Scalar
    fraction: Scalar
    """The share of the rows that a fit is expected to suit."""

    @property
    def bucket(self) -> Shape:
        """The shape to choose a method by."""
        return narrow_bucket(*self.design.shape)

    @property
    def geometry(self) -> Geometry:
        """That of the penalty, in these units."""
        penalty = self.problem.separable.in_units(self.x_scale / self.y_scale)
        return cast(penalty, np.dtype(np.float32)).geometry(self.x_scale.astype(jnp.float32))

    @property
    def trimmed(self) -> bool:
        return isinstance(self.problem.loss, SubsetLoss)


def _some_rows(problem: Problem, draws: Rows, count: int) -> Problem:
    """A priority sample (Duffield, Lund and Thorup 2007), weighted to stand for all the rows.

    Half of a row's importance is its leverage, so that a rare dummy keeps its rows.
    """
    X, share = problem.X, problem.share
    importance = (share + leverage_shares(X, share)).astype(draws.dtype)
    priority, rows = lax.top_k(importance / draws, count + 1)
    rows = rows[:count].astype(jnp.uint32)
    inflation = jnp.maximum(1, divide(priority[count], importance[rows]))
    weights = problem.weights[rows] * inflation.astype(problem.weights.dtype)
    y, offset = take((problem.y, problem.offset), rows)
    return replace(problem, X=Dense(X.rows(rows)), y=y, weights=weights, offset=offset)


def _low_median(values: Float[Array, "k p"], counts: Array) -> Coefs:
    """Of the entries of each column that count. Infinite if none does."""
    below = jnp.sum((values[:, None] <= values[None]) & counts[:, None], axis=0, dtype=jnp.int32)
    enough = counts & (2 * below >= jnp.sum(counts, axis=0, dtype=jnp.int32)[None])
    return jnp.min(jnp.where(enough, values, jnp.inf), axis=0)


def _origin_and_scale(problem: Problem, draws: Rows) -> tuple[Coefs, Coefs]:
    X, present = problem.X, problem.weights > 0
    rows = top_indices(jnp.where(present, draws, 0), min(_FEW, len(X)))
    few, counts = X.rows(rows), present[rows, None]
    origin = _low_median(few, counts) if problem.centred else jnp.zeros_like(few[0])
    scale = _low_median(jnp.abs(few - origin[None]), counts & (few != origin[None]))
    widest = X.widest(origin, problem.weights)
    return origin, jnp.where(scale < jnp.inf, scale, or_one(widest))


def sample_rows(n: int, p: int) -> int:
    """The most rows in a sample. It is the edge of a bucket, so padding takes no n across it."""
    return rounded_up(max(_ROWS, _ROWS_PER_COLUMN * narrow_bucket(n, p)[1]), 3)


def take_sample(problem: Problem, seed: Seed) -> Sample:
    """All rows if they are few enough. Values that are not finite are left for the solver."""
    (n, p), (y_origin, y_scale) = problem.X.shape, problem.location()
    y_origin, y_scale = y_origin * float(problem.centred), or_one(y_scale)
    loss = problem.loss
    fraction = (
        loss.fitted_share(problem.weights) if isinstance(loss, HighBreakdownLoss) else _FRACTION
    )
    if isinstance(loss, MScaleLoss):  # The search takes a loss to be in squares of the unit of y.
        problem = replace(
            problem,
            penalty=eqx.tree_at(
                lambda own: own.factor, problem.separable, problem.separable.factor * y_scale
            ),
        )
    given_columns = problem.given_shape[1]
    seeds = branch(seed, running_count(problem.weights > 0))
    count = sample_rows(n, p)
    if n > count and (not problem.X.sparse or p * count <= n * problem.X.most_dense_columns(1)):
        problem = _some_rows(problem, uniform(seeds), count)
        seeds = branch(seeds[0], lax.iota(jnp.uint32, count))
    origin, scale = _origin_and_scale(problem, uniform(seeds))
    if isinstance(problem.penalty, Penalty):  # The length of a group needs one unit.
        scale = problem.geometry.group_largest(scale)
    present, share = problem.weights > 0, problem.share.astype(jnp.float32)

    def tamed(values: Array) -> Array:
        return jnp.clip(values, -_WILD, _WILD)

    columns = jnp.asarray(given_columns, jnp.float32)
    X = problem.X.rescaled(problem.weights, origin, scale).mapped(tamed)
    X = X.with_values(lambda values, _: values.astype(jnp.float32))
    return Sample(
        problem=replace(problem, X=None),
        design=WithTranspose.of(X),
        squares=WithTranspose.of(X.mapped(jnp.square)),
        share=share,
        y=jnp.where(present, tamed((problem.response - y_origin) / y_scale), 0).astype(jnp.float32),
        distance=jnp.sqrt(jnp.where(present, jnp.maximum(X.row_sums(jnp.square), 0), 0) / columns),
        columns=columns,
        seeds=seeds,
        x_origin=origin,
        x_scale=scale,
        y_origin=y_origin,
        y_scale=y_scale,
        fraction=jnp.asarray(fraction, jnp.float32),
    )
