"""Attach implicit derivatives, of any order and in both modes, to a solver's result.

There are two rules. Most solutions are the saddle point of a `KKTSystem`. One with a smooth loss
and a structure, or with a loss that estimates its scale, is the fixed point of a proximal step.

A derivative is right, or it is NaN: so it is if the solve has not ended at a minimum, or if the
linear solve behind it fails. In reverse mode a result that is not used spreads no NaN.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..backend.arrays import LinearMap, Rows, Scalar, Vector
from ..backend.devices import varying
from ..data.design import Dense
from ..linalg.arithmetic import divide, epsilon, or_one
from ..linalg.iterative import split_conjugate_gradients
from ..losses import MScaleLoss, PolyhedralLoss, SubsetLoss
from ..losses.smooth import ROWWISE, Differentiable, Rowwise, ScaleLoss
from ..penalties import Penalty
from ..problem.linear import Iterate, Outcome, Problem, Status, centred_copy, metric_of
from ..problem.model import ModelProblem
from .kkt import CG_STEPS, KKTSystem, ModelKKT, MScaleKKT, SmoothKKT, Unknowns, with_tangent_of
from .polyhedral import PolyhedralKKT, StructureKKT

T = TypeVar("T")

Refine: TypeAlias = Callable[[Problem, Iterate], Iterate]
"""This takes a solution on to machine precision, so that its ties can be read."""
SystemAt: TypeAlias = Callable[[Any, Iterate], KKTSystem]
_NEAR_MINIMUM = 0.4
"""A solve that has missed its tolerance still has derivatives if its error is below ε to this."""
_MOST_BIAS = 0.05  # A ridge that is only there for safety may change a derivative by this part.


def fixed_point_near(fixed: Problem, best: Iterate) -> Callable[[Problem], Iterate]:
    """Return `best` as a function of the problem near `fixed`.

    The unknowns are the coefficients, and the changes in the intercept and in log τ. The
    derivatives are NaN if conjugate gradients find no isolated minimum.
    """
    share, eps, scaled = fixed.share, epsilon(best.coef), isinstance(fixed.loss, ScaleLoss)
    at = fixed.loss_as(Differentiable).expand(best.residual, scale=best.scale)
    design = centred_copy(fixed, origin := KKTSystem.origin_for(fixed))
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
    has_ridge = isinstance(fixed.penalty, Penalty) and fixed.penalty.ridge > 0
    raised = jnp.where(has_ridge, 0, metric.raised)
    ridge = jnp.append(eps**0.25 * raised + eps**0.75 * metric.diagonal, unused * others)

    def intercept(x: Vector) -> Scalar:
        return (x[-2] - jnp.sum(metric.mean * (x[:-2] - best.coef))) * float(fixed.intercept)

    def residual(problem: Problem, x: Vector) -> Rows:
        def raw(problem: Problem, x: Vector) -> Rows:
            fitted = centred_copy(problem, origin).times(x[:-2])
            return jnp.where(share > 0, problem.response - intercept(x) - fitted, 0)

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
            image = fixed.penalty.tangential(values[:-2], move[:-2], diagonal)
            return move, jnp.append(image, values[-2:])

        def inverse(values: Vector) -> Vector:
            size = jnp.where(sound, jnp.max(jnp.abs(values) / jnp.sqrt(curvatures)), 0)
            move, _, converged = split_conjugate_gradients(
                remainder, precondition, divide(values, size), eps**0.75, CG_STEPS
            )
            # Where the Hessian is singular, it is the tiny ridge that balances the values.
            isolated = eps**0.75 * jnp.max(jnp.abs(move) * jnp.sqrt(curvatures)) < _MOST_BIAS
            return jnp.where(converged & isolated, size * move, jnp.nan)

        return lax.custom_linear_solve(
            conditions,
            rhs,
            lambda _, values: values - inverse(remainder(values)),
            lambda _, values: values - remainder(inverse(values)),
        )

    def near(problem: Problem) -> Iterate:
        problem = jax.tree.map(partial(jnp.where, sound), problem, fixed)
        x = lax.custom_root(
            lambda x: x - step(problem, x)[0], solution, lambda _, x: x, solve_linearized
        )
        return best._replace(
            coef=x[:-2],
            intercept=with_tangent_of(best.intercept, intercept(x) - jnp.sum(origin * x[:-2])),
            residual=with_tangent_of(best.residual, residual(problem, x)),
            objective=with_tangent_of(best.objective, loss(problem, x) + step(problem, x)[1]),
            scale=scale(problem, x),
        )

    return near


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
    drift = jax.tree.map(lambda x, d: jnp.zeros_like(x) if d is None else -d, point, drift)
    # It is one vector, since the solve cannot be transposed if a part of it is constant.
    flat, unflatten = ravel_pytree(drift)
    fixed = lax.stop_gradient(problem)

    def hessian(move: Array) -> Array:
        image = jax.jvp(lambda x: conditions(problem, x), (point,), (unflatten(move),))[1]
        return ravel_pytree(image)[0]

    def solve(_: LinearMap, rhs: Array) -> Array:
        return ravel_pytree(system.solve_hessian(fixed, unflatten(rhs)))[0]

    return point, unflatten(lax.custom_linear_solve(hessian, flat, solve, symmetric=True))


def _at_saddle_point(problem: Problem, best: Iterate, system: KKTSystem, rows: Problem) -> Iterate:
    """Give `best` the derivatives of the saddle point. The residuals are those of `rows`."""
    point = _saddle_point(problem, varying(system.unknowns()), system)
    coef = system.coefficients(problem, point)
    intercept = system.intercept_change(point) - jnp.sum(system.origin * coef)
    return best._replace(
        coef=with_tangent_of(best.coef, coef),
        intercept=with_tangent_of(best.intercept, intercept),
        residual=with_tangent_of(best.residual, system.residual_near(rows, point)),
        objective=with_tangent_of(best.objective, system.lagrangian(problem, point)),
    )


def _system_at(problem: Problem, best: Iterate) -> KKTSystem:
    """Choose the conditions by the kind of the loss."""
    if isinstance(problem.loss, ROWWISE):
        return (ModelKKT if isinstance(problem, ModelProblem) else SmoothKKT).at(problem, best)
    if isinstance(problem.loss, MScaleLoss):
        return MScaleKKT.at(problem, best)
    if isinstance(problem.loss, PolyhedralLoss):
        return (StructureKKT if problem.structured else PolyhedralKKT).at(problem, best)
    raise TypeError(f"solutions with {type(problem.loss).__name__} cannot be differentiated")


def _spoiled(tangent: T, flags: Array, is_input: bool) -> T:
    """Make the flagged entries of a tangent NaN, by a map that can be transposed.

    For an input that happens only if one of them moves, and for a result only if one is used.
    """

    def always(_: LinearMap, values: Array) -> Array:
        return jnp.where(flags, jnp.nan, values)

    def if_nonzero(_: LinearMap, values: Array) -> Array:
        return jnp.where(flags & jnp.any(flags & (values != 0)), jnp.nan, values)

    flat, unflatten = ravel_pytree(tangent)
    maps = (if_nonzero, always) if is_input else (always, if_nonzero)
    return unflatten(lax.custom_linear_solve(lambda values: values, flat, *maps))


@jax.custom_jvp
def without_derivative_at_zero(weights: Rows) -> Rows:
    """Return the weights, so that the derivative of anything in one that is zero is NaN."""
    return weights


without_derivative_at_zero.defjvps(
    lambda tangent, _, weights: _spoiled(tangent, weights == 0, True)
)


def _with_absent_rows(problem: Problem, best: Iterate) -> tuple[Rows, Iterate]:
    """Return weights to add to those of zero, and the solution with those rows filled in.

    They are far too small to change anything, but with them the rows have their residuals and their
    ranks, and so their weights have derivatives. A row that is wild enough to matter gets none.
    """
    loss, present = problem.residual_loss, problem.weights > 0
    spread = or_one(problem.location()[1])
    polyhedral = isinstance(loss, PolyhedralLoss)  # Its derivatives divide by powers of a share.
    share = float(jnp.finfo(spread.dtype).tiny) ** (0.3 if polyhedral else 0.8)
    predict = problem.fitted if isinstance(problem, ModelProblem) else problem.X.times
    fitted = best.intercept + predict(best.coef)
    residual = jnp.where(present, best.residual, problem.response - fitted)
    size = jnp.abs(fitted - jnp.sum(jnp.where(present, problem.share * fitted, 0))) / spread
    if isinstance(loss, Rowwise):
        size += jnp.abs(loss.expand(residual).score) / or_one(jnp.max(jnp.abs(best.score)))
    joins = ~present & (size < (epsilon(spread) / share) ** 0.5)
    added = jnp.where(joins, share * jnp.sum(problem.weights), 0)
    residual, score = jnp.where(joins, residual, best.residual), best.score
    if isinstance(loss, PolyhedralLoss):
        step = epsilon(spread) ** 0.5 * spread
        point = residual + step * score
        score = jnp.where(joins, loss.smoothed_score(point, step, problem.weights + added), score)
    return added, best._replace(residual=residual, score=score)


@eqx.filter_custom_jvp
def differentiable(
    problem: Problem, outcome: Outcome, *, refine: Refine, system_at: SystemAt | None
) -> tuple[Iterate, Rows]:
    """Return the best iterate as a differentiable function of `problem`, and weights to go with it.

    Those are the problem's, but under a derivative in them the zeros are not quite zero.
    `system_at` is for a problem that brings its conditions. It and `refine` run only when a
    derivative is taken.
    """
    del refine, system_at
    return outcome.best, problem.weights


@differentiable.def_jvp
def _differentiable_jvp(
    primals: tuple[Problem, Outcome], tangents: Any, *, refine: Refine, system_at: SystemAt | None
) -> tuple[tuple[Iterate, Rows], Any]:
    fixed, (best, status, _) = lax.stop_gradient(primals)
    polyhedral, added = isinstance(fixed.loss, PolyhedralLoss), None
    exact = refine(fixed, best) if polyhedral and not system_at else best
    if tangents[0].weights is not None:
        added = jnp.zeros_like(fixed.weights)
        if not (fixed.X.identity or system_at):  # There the fit of such a row is not determined.
            added, exact = _with_absent_rows(fixed, exact)
            best = best._replace(residual=jnp.where(added > 0, exact.residual, best.residual))

    def weighted(problem: Problem) -> Problem:
        if added is None:
            return problem
        return replace(problem, weights=without_derivative_at_zero(problem.weights + added))

    def as_solved(problem: Problem) -> Problem:
        """A trimmed loss is least squares on the kept rows. The last takes up changes of weight."""
        if not isinstance(problem.loss, SubsetLoss):
            return problem
        return problem.on_rows(problem.loss.kept(best.residual, problem.weights))

    if (fixed.structured and not polyhedral) or isinstance(fixed.loss, ScaleLoss):
        solution_for = fixed_point_near(weighted(fixed), best)
    else:
        system = (system_at or _system_at)(as_solved(weighted(fixed)), exact)

        def solution_for(problem: Problem, /) -> Iterate:
            return _at_saddle_point(as_solved(problem), best, system, problem)

    def near(problem: Problem) -> tuple[Iterate, Rows]:
        return solution_for(problem := weighted(problem)), problem.weights

    moves = tangents[0]
    if (
        fixed.penalty.compares_coefficients
        and isinstance(fixed.X, Dense)
        and jax.tree.leaves(moves.X)
    ):
        # The coefficient of a column of zeros may lie anywhere between its neighbours, and jumps to
        # one of them as soon as the column moves.
        is_empty = jnp.all((fixed.X.dense == 0) | (fixed.weights[:, None] == 0), axis=0)
        flags = jnp.tile(is_empty, len(fixed.y))
        moves = eqx.tree_at(lambda problem: problem.X, moves, _spoiled(moves.X, flags, True))
    result, (tangent, of_weights) = eqx.filter_jvp(near, primals[:1], (moves,))
    gave_up = (status == Status.max_steps.value) | (status == Status.stalled.value)
    is_near = gave_up & (best.error <= epsilon(best.error) ** _NEAR_MINIMUM)
    at_minimum = is_near | (status == Status.converged.value)
    return result, (_spoiled(tangent, ~at_minimum, False), of_weights)
