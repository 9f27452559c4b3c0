"""`fit`'s scales for a structure, or for the identity design."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..backend import EntryPoint
from ..inputs import cast, on_host, solver_weights
from ..linalg.columns import Identity
from ..linalg.products import or_one
from ..linalg.sorting import centre_and_spread
from ..penalties import L1, Distance, Regularizer
from ..problem import Problem
from ..solvers.blocks.sequences import noise_scale
from .scaling import Scaled, Task, Units, scaled_by_pilot


@EntryPoint
def _sequence(raw: Problem) -> Scaled:
    """y in units of the noise, which the differences of neighbours show without any fit."""
    weights, one = solver_weights(raw.weights), jnp.ones((), raw.y.dtype)
    y, scale = jnp.where(weights > 0, raw.y, 0 * raw.y), one
    if not raw.loss.classifies:
        scale = lax.stop_gradient(noise_scale(y, weights, or_one(centre_and_spread(y, weights)[1])))
    units = Units(jnp.zeros_like(y), jnp.ones_like(y), 0 * one, scale)
    return Scaled(replace(raw, y=y / scale), None, units, one, one[None])


@EntryPoint
def _with_structure(scaled: Scaled, structure: Regularizer) -> Scaled:
    """A structure that compares the coefficients needs all columns on one scale."""
    units, start = scaled.units, scaled.solution
    if structure.ordered or (isinstance(structure, Distance) and structure.operator is not None):
        common = jnp.exp(jnp.mean(jnp.log(units.x_scale)))
        start = start and replace(start, coef=start.coef * (common / units.x_scale))
        units = units._replace(x_scale=jnp.full_like(units.x_scale, common))
    problem = replace(scaled.problem, penalty=structure)
    return scaled._replace(problem=problem, solution=start, units=units)


def scaled_for_structure(task: Task, trims: bool) -> Scaled:
    """The result has no grid. With a matrix, the scale of y is that of a pilot's residuals."""
    raw = task.raw
    if isinstance(raw.X, Identity):
        return _sequence(raw)
    shape_only = replace(raw, unpadded=on_host(raw.unpadded))
    lasso = cast(L1(np.float64(shape_only.wants_sparse_pilot)), raw.y.dtype)
    plain = replace(task, raw=replace(raw, penalty=lasso), open_lam=False)
    return _with_structure(scaled_by_pilot(plain, trims), raw.penalty)
