"""Attach implicit derivatives, of any order and in both modes, to a solver's result."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..linalg.types import LinearMap
from ..losses import L2E, PolyhedralLoss, SmoothLoss, Trimmed
from ..problem import FusedProblem, Iterate, ModelProblem, Problem
from .face import Face, Unknowns, moving
from .fused import FusedFace
from .model import ModelFace
from .polyhedral import PolyhedralFace
from .smooth import SmoothFace
from .structured import following

Sharpen: TypeAlias = Callable[[Problem, Iterate], Iterate]
"""Takes a solution on to machine precision, so that its ties can be read."""


@eqx.filter_custom_jvp
def _saddle_point(problem: Problem, point: Unknowns, face: Face) -> Unknowns:
    del problem, face
    return point


@_saddle_point.def_jvp
def _saddle_point_jvp(
    primals: tuple[Problem, Unknowns, Face], tangents: tuple[Any, Any, Any]
) -> tuple[Unknowns, Unknowns]:
    problem, _, face = primals
    point = _saddle_point(*primals)  # The call to itself is what gives higher derivatives.

    def conditions(problem: Problem, point: Unknowns) -> Unknowns:
        return jax.grad(lambda x: face.lagrangian(problem, x))(point)

    drift = eqx.filter_jvp(lambda moved: conditions(moved, point), (problem,), (tangents[0],))[1]
    if not jax.tree.leaves(drift):
        return point, jax.tree.map(jnp.zeros_like, point)
    drift = Unknowns(
        *(jnp.zeros_like(x) if d is None else -d for x, d in zip(point, drift, strict=True))
    )
    # As one vector, since the solve cannot be transposed if a part of its input is constant.
    flat, unflatten = ravel_pytree(drift)
    fixed = lax.stop_gradient(problem)

    def hessian(move: Array) -> Array:
        image = jax.jvp(lambda x: conditions(problem, x), (point,), (unflatten(move),))[1]
        return ravel_pytree(image)[0]

    def solve(_: LinearMap, rhs: Array) -> Array:
        return ravel_pytree(face.solve_hessian(fixed, unflatten(rhs)))[0]

    return point, unflatten(lax.custom_linear_solve(hessian, flat, solve, symmetric=True))


def _following(problem: Problem, best: Iterate, face: Face, rows: Problem) -> Iterate:
    """The values of `best`, with the derivatives of the saddle point. `rows` get residuals."""
    point = _saddle_point(problem, face.unknowns(), face)
    coef = jnp.where(face.support, point.coef, 0)

    return best._replace(
        coef=moving(best.coef, coef),
        offset=moving(best.offset, face.level(point) - jnp.sum(face.origin * coef)),
        residual=moving(best.residual, face.residual_near(rows, point)),
        objective=moving(best.objective, face.lagrangian(problem, point)),
    )


def _smooth_face(problem: Problem, best: Iterate) -> Face:
    return (ModelFace if isinstance(problem, ModelProblem) else SmoothFace).at(problem, best)


def _trimmed_jvp(problem: Problem, tangent: Any, best: Iterate) -> tuple[Iterate, Any]:
    """Least squares on the kept rows, of which the last takes up any change in the weights."""

    def on_kept_rows(problem: Problem) -> Iterate:
        assert isinstance(problem.loss, Trimmed)
        squares = problem.on_rows(problem.loss.kept(best.residual, problem.weights))
        face = _smooth_face(lax.stop_gradient(squares), best)
        return _following(squares, best, face, problem)

    return eqx.filter_jvp(on_kept_rows, (problem,), (tangent,))


@eqx.filter_custom_jvp
def _attach(problem: Problem, best: Iterate, *, sharpen: Sharpen) -> Iterate:
    del problem, sharpen
    return best


@_attach.def_jvp
def _attach_jvp(
    primals: tuple[Problem, Iterate], tangents: tuple[Any, Any], *, sharpen: Sharpen
) -> tuple[Iterate, Any]:
    fixed, best = lax.stop_gradient(primals)
    if fixed.structured or isinstance(fixed.loss, L2E):
        return eqx.filter_jvp(following(fixed, best), (primals[0],), (tangents[0],))
    if isinstance(fixed.loss, Trimmed):
        return _trimmed_jvp(primals[0], tangents[0], best)
    if isinstance(fixed, FusedProblem):
        face = FusedFace.at(fixed, best)
    elif isinstance(fixed.loss, SmoothLoss):
        face = _smooth_face(fixed, best)
    elif isinstance(fixed.loss, PolyhedralLoss):
        face = PolyhedralFace.at(fixed, sharpen(fixed, best))
    else:
        raise TypeError(f"solutions with {type(fixed.loss).__name__} cannot be differentiated")
    return eqx.filter_jvp(
        lambda problem: _following(problem, best, face, problem), (primals[0],), (tangents[0],)
    )


def differentiable(problem: Problem, best: Iterate, sharpen: Sharpen) -> Iterate:
    """`best`, as a differentiable function of `problem`. `sharpen` runs only for a derivative."""
    return _attach(problem, best, sharpen=sharpen)
