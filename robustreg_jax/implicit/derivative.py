"""Attach implicit derivatives, of any order and in both modes, to a solver's result."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..backend.types import LinearMap
from ..core.model_problem import ModelProblem
from ..core.problem import Iterate, Problem
from ..losses import ROWWISE, MScaleLoss, PolyhedralLoss, ScaleLoss, SubsetLoss
from .fixed_point import fixed_point_near
from .kkt import KKTSystem, Unknowns, with_tangent_of
from .polyhedral import PolyhedralKKT, StructureKKT
from .smooth import ModelKKT, MScaleKKT, SmoothKKT

Refine: TypeAlias = Callable[[Problem, Iterate], Iterate]
"""Takes a solution on to machine precision, so that its ties can be read."""
SystemAt: TypeAlias = Callable[[Any, Iterate], KKTSystem]


@eqx.filter_custom_jvp
def _saddle_point(problem: Problem, point: Unknowns, system: KKTSystem) -> Unknowns:
    del problem, system
    return point


@_saddle_point.def_jvp
def _saddle_point_jvp(
    primals: tuple[Problem, Unknowns, KKTSystem], tangents: tuple[Any, Any, Any]
) -> tuple[Unknowns, Unknowns]:
    problem, _, system = primals
    point = _saddle_point(*primals)  # The call to itself is what gives higher derivatives.

    def conditions(problem: Problem, point: Unknowns) -> Unknowns:
        return jax.grad(lambda x: system.lagrangian(problem, x))(point)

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
        return ravel_pytree(system.solve_hessian(fixed, unflatten(rhs)))[0]

    return point, unflatten(lax.custom_linear_solve(hessian, flat, solve, symmetric=True))


def _at_saddle_point(problem: Problem, best: Iterate, system: KKTSystem, rows: Problem) -> Iterate:
    """The values of `best`, with the derivatives of the saddle point. `rows` get residuals."""
    point = _saddle_point(problem, system.unknowns(), system)
    coef = system.coefficients(problem, point)

    return best._replace(
        coef=with_tangent_of(best.coef, coef),
        intercept=with_tangent_of(
            best.intercept, system.level(point) - jnp.sum(system.origin * coef)
        ),
        residual=with_tangent_of(best.residual, system.residual_near(rows, point)),
        objective=with_tangent_of(best.objective, system.lagrangian(problem, point)),
    )


def _smooth_system(problem: Problem, best: Iterate) -> KKTSystem:
    return (ModelKKT if isinstance(problem, ModelProblem) else SmoothKKT).at(problem, best)


def _trimmed_jvp(problem: Problem, tangent: Any, best: Iterate) -> tuple[Iterate, Any]:
    """Least squares on the kept rows, of which the last takes up any change in the weights."""

    def on_kept_rows(problem: Problem) -> Iterate:
        squares = problem.on_rows(problem.loss_as(SubsetLoss).kept(best.residual, problem.weights))
        system = _smooth_system(lax.stop_gradient(squares), best)
        return _at_saddle_point(squares, best, system, problem)

    return eqx.filter_jvp(on_kept_rows, (problem,), (tangent,))


@eqx.filter_custom_jvp
def _attach(
    problem: Problem, best: Iterate, *, refine: Refine, system_at: SystemAt | None
) -> Iterate:
    del problem, refine, system_at
    return best


@_attach.def_jvp
def _attach_jvp(
    primals: tuple[Problem, Iterate],
    tangents: tuple[Any, Any],
    *,
    refine: Refine,
    system_at: SystemAt | None,
) -> tuple[Iterate, Any]:
    fixed, best = lax.stop_gradient(primals)
    linear = isinstance(fixed.loss, PolyhedralLoss)
    if (fixed.structured and not linear) or isinstance(fixed.loss, ScaleLoss):
        return eqx.filter_jvp(fixed_point_near(fixed, best), (primals[0],), (tangents[0],))
    if isinstance(fixed.loss, SubsetLoss):
        return _trimmed_jvp(primals[0], tangents[0], best)
    if system_at is not None:
        system = system_at(fixed, best)
    elif isinstance(fixed.loss, ROWWISE):
        system = _smooth_system(fixed, best)
    elif isinstance(fixed.loss, MScaleLoss):
        system = MScaleKKT.at(fixed, best)
    elif linear:
        system = (StructureKKT if fixed.structured else PolyhedralKKT).at(
            fixed, refine(fixed, best)
        )
    else:
        raise TypeError(f"solutions with {type(fixed.loss).__name__} cannot be differentiated")
    return eqx.filter_jvp(
        lambda problem: _at_saddle_point(problem, best, system, problem),
        (primals[0],),
        (tangents[0],),
    )


def differentiable(
    problem: Problem, best: Iterate, refine: Refine, system_at: SystemAt | None
) -> Iterate:
    """`best`, as a differentiable function of `problem`.

    `system_at` is for a problem with conditions of its own. It and `refine` run only when a
    derivative is taken.
    """
    return _attach(problem, best, refine=refine, system_at=system_at)
