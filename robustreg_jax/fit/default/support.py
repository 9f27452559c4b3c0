"""What weighted least squares on a sparse fit's variables would report of them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float, UInt32

from ...backend.control_flow import while_loop
from ...backend.types import Coefs, Flag, Rows, Scalar, Vector
from ...core.problem import Problem
from ...linalg.arithmetic import jitter
from ...linalg.sorting import top_indices
from ...linalg.sums import dot
from ...penalties import GroupGeometry
from ...selection.criteria import price
from ..residuals import residuals
from .candidates import Candidate
from .noise import Noise

_MOST_TESTED = 32  # Of a sparse fit's variables.
_SEARCH_PRICE = 2.0  # In thresholds, for a variable that barely got in. At 1, lucky subsets win.
_TWIN = 100.0  # A variance inflation factor: the other variables explain 99% of such a column.


class _Support(NamedTuple):
    """Some of the variables. Spare slots have a coefficient of zero."""

    positions: UInt32[Array, " k"]
    coef: Vector
    inverse: Float[Array, "k k"]
    """That of their Gram matrix."""
    inflation: Vector
    """The variance inflation factors."""

    def z_scores(self, noise_scale: Scalar, n: Scalar) -> Vector:
        errors = noise_scale * jnp.sqrt(jnp.diagonal(self.inverse) / n)
        return jnp.nan_to_num(jnp.abs(self.coef) / errors)


def _support(problem: Problem, coef: Coefs, mass: Rows, priority: Coefs) -> _Support:
    index = top_indices(jnp.where(coef != 0, priority, -jnp.inf), min(coef.size, _MOST_TESTED))
    coef = coef[index]
    A = jnp.where(coef[None] != 0, problem.X.columns(index), 0)
    if problem.intercept:
        A -= dot(mass, A)[None] / jnp.sum(mass)
    gram, identity = dot(A.T * mass[None], A), jnp.eye(coef.size, dtype=coef.dtype)
    diagonal = jnp.where(coef != 0, jitter(coef) * jnp.diagonal(gram), 1)
    inverse = cho_solve(cho_factor(gram + identity * diagonal[None]), identity)
    return _Support(index, coef, inverse, jnp.diagonal(inverse) * jnp.diagonal(gram))


def without_twins(problem: Problem, noise: Noise, fit: Candidate, live: Flag) -> Candidate:
    """Move the coefficient of each column that adds nothing to its near copies, and drop it.

    The lasso shares an effect between a length in inches and the same in centimetres. SCAD would
    keep both, and then pay for two variables that are each insignificant.
    """
    n, geometry = jnp.sum(problem.weights), problem.geometry
    alone = geometry.counts == 1 if isinstance(geometry, GroupGeometry) else True
    alone = jnp.broadcast_to(alone, fit.coef.shape)

    def drop_one(state: tuple[Coefs, Flag]) -> tuple[Coefs, Flag]:
        coef = state[0]
        support = _support(problem, coef, problem.share, jnp.abs(coef))
        z = support.z_scores(noise.unit(fit.level) / jnp.sqrt(noise.curvature), n)
        is_twin = (support.inflation > _TWIN) & (z < 1) & alone[support.positions]
        # The last one goes. Between exact copies any other choice would be left to rounding.
        twin = lax.argmax(jnp.where(is_twin, support.positions + 1, 0), 0, jnp.uint32)
        # Of all changes that empty this coefficient, this one moves the fitted values least.
        change = support.coef[twin] * support.inverse[twin] / support.inverse[twin, twin]
        moved = coef.at[support.positions].add(-change).at[support.positions[twin]].set(0)
        return jnp.where(jnp.any(is_twin), moved, coef), jnp.any(is_twin)

    return fit._replace(coef=while_loop(lambda state: state[1], drop_one, (fit.coef, live))[0])


def selection_df(problem: Problem, noise: Noise, fit: Candidate, columns: Scalar) -> Scalar:
    """The degrees of freedom that selection adds (after Tibshirani 2015).

    A variable near the threshold of the HBIC adds much, and one far above it adds none. So a
    truth that is plainly sparse wins against the dense fits, and a lucky subset does not.
    """
    n, residual = jnp.sum(problem.weights), residuals(problem, fit.coef, fit.intercept)
    mass = problem.share * noise.working_weights(problem, residual)
    support = _support(problem, fit.coef, mass, -jnp.abs(fit.coef))
    z, counted = support.z_scores(noise.unit(fit.level), n), support.coef != 0
    geometry = problem.geometry.taken(lambda values: values[support.positions])
    if isinstance(geometry, GroupGeometry):  # A group counts once, by its χ² less the mean of that.
        z = jnp.sqrt(jnp.maximum(geometry.lengths(z) ** 2 - (geometry.counts - 1), 0))
        counted &= geometry.groups == lax.iota(jnp.uint32, z.size)
    threshold = jnp.sqrt(2 * n * price("hbic", n, columns))
    nearness = jnp.exp(-(jnp.maximum(z - threshold, 0) ** 2) / 4)
    return _SEARCH_PRICE * threshold * jnp.sum(jnp.where(counted, nearness, 0))
