"""The minimizer of a quadratic model of the loss plus a weighted ℓ₁ norm, on the working set."""

from typing import NamedTuple

import jax.numpy as jnp

from ..linalg.columns import Block, Columns, Whole
from ..linalg.systems import DenseSystem, ImplicitSystem
from ..linalg.ties import Ties
from ..linalg.types import Coefs, Flag, Rows, Scalar
from ..linalg.weighting import Weighting
from .quadratic import Model, minimize_model

_CG_RTOL = 1e-2  # The Hessian changes from step to step, so more digits save no step.
_CG_STEPS = 500  # A truncated solve is still a descent direction.


class Curvature(NamedTuple):
    """The Hessian: stiffness·⟨X, contrast(X)⟩ + damping·diag(‖xⱼ‖²) + diag(ridge)."""

    ties: Ties | Weighting
    stiffness: Scalar
    damping: Scalar
    ridge: Coefs


def newton_direction(
    columns: Columns, model: Model, curvature: Curvature, factorize: bool, live: Flag
) -> tuple[Coefs, Rows]:
    """The change in the coefficients that minimizes the model, and in the fitted values.

    Both are zero if a factorization breaks down.
    """
    share, ties, stiffness = columns.whole.share, curvature.ties, curvature.stiffness
    squares = columns.norm * columns.norm
    model = model._replace(thresholds=jnp.where(squares > 0, model.thresholds, jnp.inf))
    diagonal = curvature.damping * squares + curvature.ridge
    active = ties.active_rows(share, live)
    typical = diagonal + stiffness * squares * active.fraction
    vectors = jnp.stack([*model, diagonal])

    def on_rung(view: Block | Whole) -> Coefs:
        *small, own = view.take(vectors)
        if factorize and isinstance(view, Block):
            system = DenseSystem.build(view, active, stiffness, own)
        else:
            system = ImplicitSystem(
                view, ties, share, stiffness, own, view.take(typical), _CG_RTOL, _CG_STEPS
            )
        return view.put(minimize_model(Model(*small), system.times, system.solve_on, live))

    move = columns.on_rung(on_rung)
    move = jnp.where(jnp.all(jnp.isfinite(move)), move, 0)
    return move, columns.times(move)
