"""Step on a few columns of a wide sample: those that some fit has, or is about to take in."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, UInt32

from ...linalg.devices import cond, gather_columns
from ...linalg.products import divide
from ...linalg.types import Count, Flag
from .population import Parabolas, Population, Touching, thresholds
from .sample import Matrix, Sample
from .steps import concentrate

_PER_ROW, _LEAST, _MOST = 4, 128, 1024  # The columns to work on. The fits differ in theirs.


def _narrowed(sample: Sample, index: UInt32[Array, " k"]) -> Sample:
    X = gather_columns(sample.design.X, index)
    penalty = jax.tree.map(lambda leaf: leaf[index] if leaf.ndim else leaf, sample.problem.penalty)
    return sample._replace(
        problem=replace(sample.problem, penalty=penalty),
        design=Matrix.of(X),
        squares=Matrix.of(X * X),
        x_origin=sample.x_origin[index],
        x_scale=sample.x_scale[index],
    )


def concentrate_screened(
    sample: Sample, fits: Population, first: Parabolas, phases: int, steps: Count, live: Flag
) -> tuple[Population, Touching]:
    """`concentrate`, on all columns only if there are few or the fits use many."""
    n, p = sample.bucket
    count = min(max(_PER_ROW * n, _LEAST), _MOST)

    def on_all() -> tuple[Population, Touching]:
        return concentrate(sample, fits, first, phases, steps, live)

    if 3 * count > 2 * p:
        return on_all()
    slopes = thresholds(sample, fits.coef)
    needed = jnp.any((fits.coef != 0) | (slopes == 0), axis=0)

    def on_few() -> tuple[Population, Touching]:
        mean = divide(jnp.sum(first.score, 1), jnp.sum(first.mass, 1))
        mean *= float(sample.problem.intercept)
        score = first.score - mean[:, None] * first.mass
        pull = divide(jnp.abs(sample.design.correlate(score)), slopes)
        # Relative to each fit's strongest, so that a new fit does not crowd out the others.
        claim = jnp.max(divide(pull, jnp.max(pull, axis=1, keepdims=True)), axis=0)
        index = lax.top_k(jnp.where(needed, 2, claim), count)[1].astype(jnp.uint32)
        few = fits._replace(coef=fits.coef[:, index])
        few, touching = concentrate(_narrowed(sample, index), few, first, phases, steps, live)
        return few._replace(coef=jnp.zeros_like(fits.coef).at[:, index].set(few.coef)), touching

    crowded = 5 * jnp.sum(needed, dtype=jnp.int32) > 4 * count
    return cond(crowded, on_all, on_few)
