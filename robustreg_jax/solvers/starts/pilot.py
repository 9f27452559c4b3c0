"""Starts that withstand bad leverage points, for a loss whose own scale is not known yet.

They are trimmed fits. If the coefficients are to be sparse, they have MCP at the λ that the
noise alone would reach, which each search takes from the residuals of the one before.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax

from ...linalg.devices import varying
from ...linalg.random import Seed, branch
from ...linalg.sorting import MAD_TO_SIGMA
from ...linalg.types import CoefMask, Flag, Scalar
from ...losses import Trimmed
from ...losses.trimmed import normal_part
from ...penalties import MCP
from ...problem import Problem, Start
from .evolution import Plan, evolve
from .population import Population, as_starts, empty, majorize, residuals
from .sample import take_sample

_KEEPS = 0.75, 0.75, 0.5
_FINALISTS = 2
_SIZE, _GENERATIONS, _PATIENCE = 16, 8, 2
_KNOT = 1.5  # MCP's a. The lasso's bias would make it pay to bend towards a cluster of outliers.
_FIRST_SCALE = 0.5  # Of the spread of y.
COUNT = len(_KEEPS) * _FINALISTS


def trimmed_starts(
    problem: Problem, sparse: CoefMask, seed: Seed, live: Flag
) -> tuple[Start, Flag]:
    """`COUNT` starts with their intercepts, and which of them differ from the earlier ones."""
    dtype, p = problem.y.dtype, problem.width
    one = jnp.ones((), dtype)
    sample = take_sample(replace(problem, loss=Trimmed(_KEEPS[0] * one)), branch(seed, 0))
    # The search keeps the columns' units only for the penalty, which is to be blind to them.
    unitless = sample._replace(x_scale=jnp.full(p, 1 / MAD_TO_SIGMA, dtype))
    rows = jnp.sum(problem.weights)
    plan = Plan(_SIZE, _GENERATIONS, jnp.int32(_PATIENCE))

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
        ranked = evolve(own, branch(seed, number), plan, first, number > 1, live)
        fits, values = jax.tree.map(lambda leaf: leaf[:_FINALISTS], ranked)
        best = jax.tree.map(lambda leaf: leaf[:1], fits)
        scale = jnp.sqrt(2 * majorize(own, residuals(own, best)).loss[0, 0] / normal_part(keep))
        return varying((best, scale)), (fits, jnp.isfinite(values))

    stages = jnp.array(_KEEPS, jnp.float32), lax.iota(jnp.uint32, len(_KEEPS)) + 1
    found = lax.scan(search, varying((empty(sample, 1), jnp.float32(_FIRST_SCALE))), stages)[1]
    fits, distinct = jax.tree.map(lambda leaf: leaf.reshape(COUNT, *leaf.shape[2:]), found)
    return as_starts(sample, fits, problem.y), distinct
