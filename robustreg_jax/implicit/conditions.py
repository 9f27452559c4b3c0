"""The optimality conditions near a solution, as the gradient of one smooth function.

Fix the support, the signs and the groups of tied residuals. The scores on that face are
ψ = centre + contrast(ν) for a free ν, and the solution is a saddle point in (β, ν) of

    L = ⟨ψ, y − Xβ⟩ − smoothing·⟨ψ, ψ⟩/2 + penalty(β).

The value of L there is the objective. Its Hessian is the linear system for all derivatives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..linalg.columns import Block, Whole, choose_columns, ladder, robust_origin
from ..linalg.devices import while_loop
from ..linalg.products import divide, epsilon
from ..linalg.systems import DenseSystem, ImplicitSystem
from ..linalg.ties import Ties
from ..linalg.types import CoefMask, Coefs, Count, LinearMap, Rows, Scalar, Vector
from ..losses import PolyhedralLoss
from ..problem import Iterate, Problem

_RUNGS = (64, 256, 1024)  # One solve for each derivative, so padding costs little.
_MOST_REFINEMENTS = 12
_CG_STEPS = 2000


class Unknowns(NamedTuple):
    """β and ν."""

    coef: Coefs
    multiplier: Rows


class Face(NamedTuple):
    """What is held fixed, and the point from which changes are measured."""

    support: CoefMask
    ties: Ties
    origin: Coefs
    coef: Coefs
    residual: Rows
    scale: Scalar


def polyhedral(problem: Problem) -> PolyhedralLoss:
    """The problem's loss, if there are derivative rules for it."""
    if not (isinstance(problem.loss, PolyhedralLoss) and problem.loss.shift_invariant):
        raise TypeError(f"solutions with {type(problem.loss).__name__} cannot be differentiated")
    return problem.loss


def find_face(problem: Problem, best: Iterate, spread: Scalar) -> Face:
    """Read the ties off the prox at r + step·ψ. At a solution they are the same for any step."""
    loss, weights = polyhedral(problem), problem.weights
    scale = loss.fit(best.residual, best.score, weights, spread).capped_value
    scale = jnp.maximum(scale, epsilon(spread) ** 0.5 * spread)
    point = best.residual + scale * best.score
    ties = loss.envelope(point, scale, weights, jnp.isfinite(scale)).ties
    origin = robust_origin(problem.X, problem.share)
    return Face(best.coef != 0, ties, origin, best.coef, best.residual, scale)


def residual_near(problem: Problem, coef: Coefs, face: Face) -> Rows:
    """y − Xβ up to a constant, with the value that the solver found and all its derivatives."""
    design = Whole(problem.X, face.origin, problem.share)
    raw = jnp.where(problem.share > 0, problem.y, 0) - design.times(coef)
    return face.residual + (raw - lax.stop_gradient(raw))


def lagrangian(problem: Problem, unknowns: Unknowns, face: Face) -> Scalar:
    """L."""
    loss, share = polyhedral(problem), problem.share
    coef = jnp.where(face.support, unknowns.coef, 0)
    score = loss.face_centre(face.ties, problem.weights)
    score += face.ties.contrast(unknowns.multiplier, share)
    residual = residual_near(problem, coef, face)
    saddle = jnp.sum(share * score * (residual - loss.dual_curvature * score / 2))
    return saddle + problem.penalty.value(coef)


class _Refinement(NamedTuple):
    coef: Vector
    multiplier: Rows
    change: Scalar
    rounds: Count


def solve_hessian(problem: Problem, face: Face, rhs: Unknowns) -> Unknowns:
    """Solve ∇²L·x = rhs, that is [[D, −XᵀMC], [−MCX, −smoothing·MC]] with C the contrast.

    Eliminating ν divides by the smoothing, which may be zero. So the elimination uses a small
    positive value, and iterative refinement removes its effect. Where there are more ties than
    coefficients, the solution has no derivative, and this gives the least-squares one.
    """
    share, ties, coef = problem.share, face.ties, face.coef
    smoothing, eps = polyhedral(problem).dual_curvature, epsilon(coef)
    columns = choose_columns(
        Whole(problem.X, face.origin, share),
        face.support.astype(coef.dtype),
        jnp.sum(face.support, dtype=jnp.int32),
        ladder(share.size, coef.size, _RUNGS, problem.in_batch().copy_share),
        jnp.isfinite(face.scale),
    )
    squares = columns.norm * columns.norm
    support = face.support & (squares > 0)
    bend = jax.jvp(jax.grad(problem.penalty.value), (coef,), (jnp.ones_like(coef),))[1]
    bend = jnp.where(support, bend, 0)
    # Small beside the curvature of one tie over that of the penalty, for fast refinement, but
    # large enough that the penalty's curvature survives rounding.
    softness = divide(1, jnp.max(divide(jnp.abs(bend), squares)), face.scale)
    stiffness = 1 / jnp.maximum(smoothing, eps ** (1 / 3) * softness / share.size)
    tied = ties.tied_rows(share, jnp.bool_(True))
    typical = stiffness * squares / share.size
    pull = ties.contrast(divide(rhs.multiplier, share), share)

    def on_rung(view: Block | Whole) -> Unknowns:
        mask, own_bend = view.take(support), view.take(bend)
        diagonal = own_bend + eps * view.take(typical)
        solve = _inverse(view, mask, diagonal, view.take(typical + jnp.abs(bend)))
        push, norm = view.take(rhs.coef), view.take(columns.norm)

        def refine(state: _Refinement) -> _Refinement:
            def rows_left(coef: Vector) -> Rows:
                return pull + ties.contrast(view.times(coef), share) + smoothing * state.multiplier

            rows = share * (state.multiplier - stiffness * rows_left(state.coef))
            move = solve(jnp.where(mask, push - own_bend * state.coef + view.correlate(rows), 0))
            coef = state.coef + move
            change = divide(jnp.max(jnp.abs(move) * norm), jnp.max(jnp.abs(coef) * norm))
            multiplier = state.multiplier - stiffness * rows_left(coef)
            return _Refinement(coef, multiplier, change, state.rounds + 1)

        start = _Refinement(
            jnp.zeros_like(push), jnp.zeros_like(pull), jnp.ones_like(stiffness), jnp.int32(0)
        )
        end = while_loop(
            lambda state: (state.change > eps**0.75) & (state.rounds < _MOST_REFINEMENTS),
            refine,
            start,
        )
        return Unknowns(view.put(end.coef), end.multiplier)

    def _inverse(view: Block | Whole, mask: CoefMask, diagonal: Vector, size: Vector) -> LinearMap:
        if isinstance(view, Whole):
            system = ImplicitSystem(
                view, ties, share, stiffness, diagonal, size, eps**0.5, _CG_STEPS
            )
            return lambda values: system.solve_on(mask, values)
        # LU, because SCAD and MCP can make the matrix indefinite. Its pivots depend on the scaling.
        unit = jnp.where(mask, divide(1, jnp.sqrt(size)), 1)
        matrix = DenseSystem.build(view, tied, stiffness, diagonal).restricted(mask)
        factors = jax.scipy.linalg.lu_factor(unit[:, None] * matrix * unit)
        return lambda values: unit * jax.scipy.linalg.lu_solve(factors, unit * values)

    return columns.on_rung(on_rung)
