"""Choose among the best lasso, SCAD and ridge fits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve

from ...linalg.devices import gather_columns
from ...linalg.lanes import select
from ...linalg.products import dot, jitter
from ...linalg.types import Rows, Scalar, Vector
from ...problem import Problem
from ..criteria import price
from ..reweighting import residuals
from .candidate import Candidate, problem_of
from .noise import Noise, Uncertainty
from .ridge import best_ridge, held_out_variance

_MOST_TESTED = 32  # Of a sparse fit's variables, the weakest first.
_SEARCH_PRICE = 2.0  # In thresholds, for a variable that barely got in. At 1, lucky subsets win.
_SPARSE_BONUS = 0.3  # In log-likelihood. Between fits that predict alike, the shortest wins.


class _Support(NamedTuple):
    """What weighted least squares on a sparse fit's variables would report."""

    z: Vector
    """Each coefficient over its standard error. Spare slots are infinite."""
    variance: Rows


def _support(problem: Problem, noise: Noise, fit: Candidate) -> _Support:
    problem, n = problem_of(problem, noise, fit), jnp.sum(problem.weights)
    weakness = jnp.where(fit.coef != 0, -jnp.abs(fit.coef), -jnp.inf).astype(jnp.float32)
    index = lax.top_k(weakness, min(problem.width, _MOST_TESTED))[1].astype(jnp.uint32)
    coef, residual = fit.coef[index], residuals(problem, fit.coef, fit.intercept)
    weight = noise.working_weights(problem, residual)
    mass, A = (
        problem.share * weight,
        jnp.where(coef[None] != 0, gather_columns(problem.X, index), 0),
    )
    if problem.intercept:
        A -= dot(mass, A)[None] / jnp.sum(mass)
    gram, identity = dot(A.T * mass[None], A), jnp.eye(coef.size, dtype=n.dtype)
    diagonal = jnp.where(coef != 0, jitter(coef) * jnp.diagonal(gram), 1)
    inverse = cho_solve(cho_factor(gram + identity * diagonal[None]), identity)
    z = jnp.abs(coef) / (noise.unit(fit.level) * jnp.sqrt(jnp.diagonal(inverse) / n))
    variance = held_out_variance(problem, weight, jnp.sum(dot(A, inverse) * A, axis=1))
    return _Support(jnp.where(coef != 0, jnp.nan_to_num(z), jnp.inf), variance)


def _search_freedom(z: Vector, n: Scalar, columns: Scalar) -> Scalar:
    """The degrees of freedom that selection adds (after Tibshirani 2015).

    A variable near the threshold of the HBIC adds much, and one far above it adds none. So a
    truth that is plainly sparse wins against the dense fits, and a lucky subset does not.
    """
    threshold = jnp.sqrt(2 * n * price("hbic", n, columns))
    return _SEARCH_PRICE * threshold * jnp.sum(jnp.exp(-(jnp.maximum(z - threshold, 0) ** 2) / 4))


def choose(
    problem: Problem, noise: Noise, lasso: Candidate, scad: Candidate, columns: Scalar
) -> tuple[Candidate, Uncertainty]:
    """The one with the least held-out error. The lasso's comes with its price."""
    n, both = jnp.sum(problem.weights), jax.tree.map(lambda *pair: jnp.stack(pair), lasso, scad)
    z, variances = lax.map(lambda fit: _support(problem, noise, fit), both)
    scad = scad._replace(error=scad.error + (_search_freedom(z[1], n, columns) - _SPARSE_BONUS) / n)
    sparse, variance = select(
        scad.error <= lasso.error, (scad, variances[1]), (lasso, variances[0])
    )
    ridge, dense = best_ridge(problem, noise, sparse)
    wins = ridge.error < sparse.error
    untested = wins | (sparse.freedom > _MOST_TESTED) | jnp.isnan(variance)
    return select(wins, ridge, sparse), Uncertainty(jnp.where(untested, dense, variance), dense)
