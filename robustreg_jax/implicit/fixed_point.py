"""Derivatives with a structure or a `ScaleLoss`, as the fixed point of a prox."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ..backend.types import LinearMap, Rows, Scalar, Vector
from ..core.majorizer import centred_copy, metric_of
from ..core.problem import Iterate, Problem
from ..linalg.arithmetic import divide, epsilon
from ..linalg.cg import split_conjugate_gradients
from ..losses import Differentiable, ScaleLoss
from .kkt import CG_STEPS, with_tangent_of


def fixed_point_near(fixed: Problem, best: Iterate) -> Callable[[Problem], Iterate]:
    """`best` as a function of the problem near `fixed`.

    The unknowns are the coefficients, and the changes in the level and in log τ. A collapse has no
    derivative, and gets zeros. They are NaN if conjugate gradients find no isolated minimum.
    """
    share, eps, scaled = fixed.share, epsilon(best.coef), isinstance(fixed.loss, ScaleLoss)
    at, origin = (
        fixed.loss_as(Differentiable).expand(best.residual, scale=best.scale),
        fixed.X.robust_origin(share),
    )
    design = centred_copy(fixed, origin := origin * float(fixed.intercept))
    metric = metric_of(fixed, design, share * at.safe_curvature)
    # A prox that can jump leaves the solution in place only if its step is short enough.
    width = 1 if fixed.X.identity else fixed.width
    diagonal = metric.diagonal * (1 if fixed.penalty.convex else 2 * width)
    aim = best.coef + design.correlate(share * at.score) / diagonal
    projector, sound = fixed.penalty.projector(), best.error < 1
    active = projector.project(aim, diagonal, projector.first_active_set(best.coef), sound)
    solution = jnp.append(best.coef, jnp.zeros(2, best.coef.dtype))
    others = jnp.stack([metric.mass, 1 / best.scale])
    curvatures = jnp.append(diagonal, others)
    # What the loss does not determine stays where it is.
    held = fixed.loss_as(ScaleLoss).is_at_bound(best.scale) if scaled else jnp.bool_(True)
    unused = jnp.stack([jnp.bool_(not fixed.intercept), held]).astype(others.dtype)
    ridge = jnp.append(eps**0.25 * metric.raised + eps**0.75 * metric.diagonal, unused * others)

    def level(x: Vector) -> Scalar:
        return (x[-2] - jnp.sum(metric.mean * (x[:-2] - best.coef))) * float(fixed.intercept)

    def residual(problem: Problem, x: Vector) -> Rows:
        def raw(problem: Problem, x: Vector) -> Rows:
            y = problem.response
            return jnp.where(
                share > 0, y - level(x) - centred_copy(problem, origin).times(x[:-2]), 0
            )

        return best.residual + (raw(problem, x) - raw(fixed, solution))

    def scale(problem: Problem, x: Vector) -> Scalar:
        bound = problem.loss_as(ScaleLoss).least_scale if scaled else None
        at_bound = best.scale if bound is None else bound
        return jnp.where(held, at_bound, best.scale * jnp.exp(-x[-1]))

    def loss(problem: Problem, x: Vector) -> Scalar:
        at = problem.loss_as(Differentiable).expand(residual(problem, x), scale=scale(problem, x))
        return jnp.sum(problem.share * at.value)

    def gradient(problem: Problem, x: Vector) -> Vector:
        return jax.grad(loss, 1)(problem, x) + ridge * (x - solution)

    def prox(problem: Problem, point: Vector) -> tuple[Vector, Scalar]:
        coef, value = problem.penalty.projector().on_active_set(active, point[:-2], diagonal)
        return jnp.append(coef, point[-2:]), value

    def step(problem: Problem, x: Vector) -> tuple[Vector, Scalar]:
        return prox(problem, x - gradient(problem, x) / curvatures)

    def solve_linearized(conditions: LinearMap, rhs: Vector) -> Vector:
        """With the prox's Jacobian J·M the map is I − J·(M − H), and J⁻¹ + H − M is symmetric."""
        slope, hessian = jax.linearize(lambda x: gradient(fixed, x), solution)
        jacobian = jax.linearize(lambda z: prox(fixed, z)[0], solution - slope / curvatures)[1]

        def remainder(move: Vector) -> Vector:
            return hessian(move) - curvatures * move

        def precondition(values: Vector) -> tuple[Vector, Vector]:
            move = jacobian(values / curvatures)
            own = fixed.penalty.tangential(values[:-2], move[:-2], diagonal)
            return move, jnp.append(own, values[-2:])

        def inverse(values: Vector) -> Vector:
            size = jnp.where(sound, jnp.max(jnp.abs(values) / jnp.sqrt(curvatures)), 0)
            move, _, converged = split_conjugate_gradients(
                remainder, precondition, divide(values, size), eps**0.75, CG_STEPS
            )
            return jnp.where(converged, size * move, jnp.nan)

        return lax.custom_linear_solve(
            conditions,
            rhs,
            lambda _, values: values - inverse(remainder(values)),
            lambda _, values: values - remainder(inverse(values)),
        )

    def near(problem: Problem) -> Iterate:
        problem = jax.tree.map(lambda own, same: jnp.where(sound, own, same), problem, fixed)
        x = lax.custom_root(
            lambda x: x - step(problem, x)[0], solution, lambda _, x: x, solve_linearized
        )
        return best._replace(
            coef=x[:-2],
            intercept=with_tangent_of(best.intercept, level(x) - jnp.sum(origin * x[:-2])),
            residual=with_tangent_of(best.residual, residual(problem, x)),
            objective=with_tangent_of(best.objective, loss(problem, x) + step(problem, x)[1]),
            scale=scale(problem, x),
        )

    return near
