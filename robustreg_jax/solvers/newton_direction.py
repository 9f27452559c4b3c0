"""The direction of a Newton step: the minimizer of a quadratic model plus a weighted ℓ₁ norm.

It is an active-set method on the working set, which `PPMM` and the smooth solvers share.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.control_flow import when, while_loop
from ..backend.types import Coefs, Count, Flag, LinearMap, Rows, Scalar, Vector
from ..core.columns import Block, Columns
from ..core.design import CentredDesign
from ..core.systems import DenseSystem, ImplicitSystem
from ..linalg.arithmetic import epsilon, or_one
from ..linalg.hessians import Ties, Weighting
from ..linalg.sums import anywhere, smallest, together, total

_MOST_SOLVES = 20  # Each solve lowers the model, so stopping early still gives a descent direction.
_TRIAL_LENGTHS = 8  # They are compared in one matrix product.

_CG_RTOL = 1e-2  # The Hessian changes from step to step, so more digits save no step.
_CG_STEPS = 500  # A truncated solve is still a descent direction.


class QuadraticModel(NamedTuple):
    """dᵀHd/2 + gradient·d + Σ thresholds·|coef + d|. An infinite threshold holds a zero fixed."""

    coef: Vector
    gradient: Vector
    thresholds: Vector


def growth(coef: Vector, move: Vector) -> Vector:
    """|coef + move| − |coef| without cancellation. Its chord bounds the ℓ₁ part along the line."""
    aim = coef + move
    same_sign = jnp.sign(aim) * jnp.sign(coef) > 0
    return jnp.where(same_sign, jnp.sign(coef) * move, jnp.abs(aim) - jnp.abs(coef))


class _OrthantSearch(NamedTuple):
    vectors: Float[Array, "3 k"]
    """The move, the gradient there, and the signs of the orthant being searched, which are zero
    for coordinates held at zero. Stacked, they compile to one kernel for each bucket."""
    solves: Count
    unfinished: Flag


def minimize_model(
    model: QuadraticModel,
    hessian: LinearMap,
    solve_on: Callable[[Bool[Array, " k"], Vector], Vector],
    live: Flag,
) -> Vector:
    """The minimizing d. `solve_on(mask, b)` solves H x = b on the masked coordinates.

    Each pass takes a Newton step within one orthant. If the step leaves the orthant, the best
    point on its projection is taken and the coordinates that reached zero are held there. If not,
    all zero coordinates that violate optimality are released.
    """
    coef, thresholds = model.coef, model.thresholds
    entry = thresholds * (1 + 4 * epsilon(coef))

    def released(sign: Vector, gradient: Vector) -> Vector:
        return jnp.where((sign == 0) & (jnp.abs(gradient) > entry), -jnp.sign(gradient), sign)

    def one_pass(state: _OrthantSearch) -> _OrthantSearch:
        move, gradient, sign = state.vectors
        slope = jnp.where((sign != 0) & state.unfinished, gradient + thresholds * sign, 0)
        newton = solve_on(sign != 0, -slope)
        crosses = (newton * sign < 0) & (thresholds > 0)
        reach = jnp.where(crosses, -(coef + move) / newton, jnp.inf)
        nearest, first = together(smallest(reach, 2), smallest(or_one(reach), 1))
        # From the full step down to the first crossing. The last is sure to lower the model.
        trial = lax.iota(coef.dtype, _TRIAL_LENGTHS)
        lengths = jnp.where(
            trial < _TRIAL_LENGTHS - 2, first ** (trial / (_TRIAL_LENGTHS - 2)), first
        )
        lengths = jnp.where(trial < _TRIAL_LENGTHS - 1, lengths, jnp.minimum(nearest, 1))[:, None]
        trials = jnp.where(reach[None] <= lengths, -(coef + move), lengths * newton[None])
        images = hessian(trials)
        linear, quadratic = together(total(trials * slope[None]), total(trials * images))
        best = lax.argmin(linear + quadratic / 2, 0, jnp.uint32)
        stopped, blocked = reach <= lengths[best], nearest <= 1
        move = jnp.where(stopped, -coef, move + trials[best])
        gradient += images[best]
        held = jnp.where(stopped, 0, sign)
        vectors = jnp.stack([move, gradient, jnp.where(blocked, held, released(held, gradient))])
        changed, broken = together(anywhere(vectors[2] != sign), anywhere(jnp.isnan(vectors[0])))
        unfinished = (blocked | changed) & ~broken & (state.solves + 1 < _MOST_SOLVES)
        return _OrthantSearch(vectors, state.solves + 1, unfinished)

    sign = released(jnp.sign(coef), model.gradient)
    start = _OrthantSearch(
        jnp.stack([jnp.zeros_like(coef), model.gradient, sign]), jnp.int32(0), live
    )
    return while_loop(lambda state: state.unfinished, one_pass, start).vectors[0]


class Curvature(NamedTuple):
    """The Hessian: stiffness·⟨X, contrast(X)⟩ + damping·diag(‖xⱼ‖²) + diag(ridge)."""

    ties: Ties | Weighting
    stiffness: Scalar
    damping: Scalar
    ridge: Coefs


def newton_direction(
    columns: Columns, model: QuadraticModel, curvature: Curvature, factorize: bool, live: Flag
) -> tuple[Coefs, Rows]:
    """The change in the coefficients that minimizes the model, and in the fitted values.

    Both are zero if a factorization breaks down.
    """
    share, ties, stiffness = columns.design.share, curvature.ties, curvature.stiffness
    squares = columns.norm * columns.norm
    model = model._replace(thresholds=jnp.where(squares > 0, model.thresholds, jnp.inf))
    diagonal = curvature.damping * squares + curvature.ridge
    active = ties.active_rows(share, live)
    typical = diagonal + stiffness * squares * active.fraction
    vectors = jnp.stack([*model, diagonal])

    def on_bucket(view: Block | CentredDesign) -> Coefs:
        *small, own = view.take(vectors)
        if factorize and isinstance(view, Block):
            system = DenseSystem.build(view, active, stiffness, own)
        else:
            system = ImplicitSystem(
                view, ties, share, stiffness, own, view.take(typical), _CG_RTOL, _CG_STEPS
            )
        return view.put(minimize_model(QuadraticModel(*small), system.times, system.solve_on, live))

    # At the null model only the intercept moves, and that needs no Gram matrix.
    movable = jnp.any((model.coef != 0) | (jnp.abs(model.gradient) > model.thresholds))
    move = when(live & movable, lambda: columns.on_bucket(on_bucket), jnp.zeros_like(squares))
    move = jnp.where(jnp.all(jnp.isfinite(move)), move, 0)
    return move, columns.times(move)
