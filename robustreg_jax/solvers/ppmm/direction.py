"""The semismooth Newton direction on the working set."""

from typing import NamedTuple

import jax.numpy as jnp

from ...linalg.columns import Block, Columns, Whole
from ...linalg.systems import DenseSystem, ImplicitSystem
from ...linalg.ties import Ties
from ...linalg.types import Coefs, Flag, Rows, Scalar
from .quadratic import Model, minimize_model

_CG_RTOL = 1e-2  # The Hessian changes from step to step, so more digits save no step.
_CG_STEPS = 500  # A truncated solve is still a descent direction.


class Curvature(NamedTuple):
    """The Hessian: stiffness·⟨X, contrast(X)⟩ + damping·diag(‖xⱼ‖²) + diag(ridge)."""

    ties: Ties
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
    tied = ties.tied_rows(share, live)
    typical = diagonal + stiffness * squares * jnp.sum(tied.share) / 2

    def on_rung(view: Block | Whole) -> tuple[Coefs, Rows]:
        own = view.take(diagonal)
        if factorize and isinstance(view, Block):
            system = DenseSystem.build(view, tied, stiffness, own)
        else:
            system = ImplicitSystem(
                view, ties, share, stiffness, own, view.take(typical), _CG_RTOL, _CG_STEPS
            )
        small = Model(*(view.take(part) for part in model))
        move = minimize_model(small, system.times, system.solve_on, live)
        return view.put(move), view.times(move)

    move, fitted = columns.on_rung(on_rung)
    sound = jnp.all(jnp.isfinite(fitted))
    return jnp.where(sound, move, 0), jnp.where(sound, fitted, 0)
