"""Trimmed fits with a sparse penalty, as the robust starts of block descent."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax

from ...backend.control_flow import take
from ...backend.sharding import varying
from ...backend.types import CoefMask, Flag, Scalar
from ...core.problem import Problem, Start
from ...linalg.quantiles import MAD_TO_SIGMA
from ...linalg.random import Seed, branch
from ...losses import Trimmed
from ...losses.trimmed import normal_part
from ...penalties import MCP
from .population import Population, as_starts, fit_residuals, majorize, null_fits
from .sample import take_sample
from .search import SearchBudget, search_starts

_KEEPS = 0.75, 0.75, 0.5
_FINALISTS = 2
_PILOT_SIZE, _GENERATIONS, _PILOT_PATIENCE = 16, 8, 2
_KNOT = 1.5  # MCP's a. The lasso's bias would make it pay to bend towards a cluster of outliers.
_FIRST_SCALE = 0.5  # Of the spread of y.
PILOT_COUNT = len(_KEEPS) * _FINALISTS


def trimmed_starts(
    problem: Problem, sparse: CoefMask, seed: Seed, live: Flag
) -> tuple[Start, Flag]:
    """Starts that withstand bad leverage points, for a loss whose own scale is not known yet.

    They are `PILOT_COUNT` trimmed fits, with flags for those that differ from the earlier ones. The
    `sparse` columns get MCP at the λ that the noise alone would reach, which each search takes from
    the residuals of the one before.
    """
    dtype, p = problem.y.dtype, problem.width
    one = jnp.ones((), dtype)
    sample = take_sample(replace(problem, loss=Trimmed(_KEEPS[0] * one)), branch(seed, 0))
    # The search keeps the columns' units only for the penalty, which is to be blind to them.
    unitless = sample._replace(x_scale=jnp.full(p, 1 / MAD_TO_SIGMA, dtype))
    rows = jnp.sum(problem.weights)
    plan = SearchBudget(_PILOT_SIZE, _GENERATIONS, jnp.int32(_PILOT_PATIENCE), _PILOT_SIZE // 8)

    def search(last: tuple[Population, Scalar], stage: tuple[Scalar, Seed]) -> tuple[tuple, tuple]:
        (first, scale), (keep, number) = last, stage
        lam = (
            scale.astype(dtype)
            * sample.y_scale
            * jnp.sqrt(jnp.log(2 * sample.columns).astype(dtype) / rows)
        )
        own = replace(
            sample.problem,
            penalty=MCP(lam, _KNOT * one, l1_ratio=one, factor=sparse.astype(one.dtype)),
        )
        own = unitless._replace(problem=own, fraction=keep)
        ranked = search_starts(own, branch(seed, number), plan, first, number > 1, live)
        fits, values = take(ranked, slice(_FINALISTS))
        best = take(fits, slice(1))
        scale = jnp.sqrt(2 * majorize(own, fit_residuals(own, best)).loss[0, 0] / normal_part(keep))
        return varying((best, scale)), (fits, jnp.isfinite(values))

    stages = jnp.array(_KEEPS, jnp.float32), lax.iota(jnp.uint32, len(_KEEPS)) + 1
    found = lax.scan(search, varying((null_fits(sample, 1), jnp.float32(_FIRST_SCALE))), stages)[1]
    fits, distinct = jax.tree.map(lambda leaf: leaf.reshape(PILOT_COUNT, *leaf.shape[2:]), found)
    return as_starts(sample, fits, problem.y), distinct
