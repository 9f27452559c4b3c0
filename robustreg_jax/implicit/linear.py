"""What the derivative rules share: the support's columns, and solves with a Hessian on them."""

import jax
import jax.numpy as jnp

from ..linalg.columns import Block, Columns, Whole, choose_columns, ladder
from ..linalg.products import divide, epsilon
from ..linalg.systems import DenseSystem, ImplicitSystem
from ..linalg.ties import Ties
from ..linalg.types import CoefMask, Coefs, Flag, LinearMap, Scalar, Vector
from ..linalg.weighting import Weighting
from ..problem import Problem

_RUNGS = (64, 256, 1024)  # One solve for each derivative, so padding costs little.
CG_STEPS = 2000


def support_columns(problem: Problem, origin: Coefs, support: CoefMask, live: Flag) -> Columns:
    """The columns of the support, and some more to fill a rung."""
    return choose_columns(
        Whole(problem.X, origin, problem.share),
        support.astype(origin.dtype),
        jnp.sum(support, dtype=jnp.int32),
        ladder(problem.X.shape, _RUNGS, problem.in_batch().copy_share),
        problem.centred,
        live,
    )


def penalty_curvature(problem: Problem, coef: Coefs) -> Coefs:
    """The second derivatives of the penalty in the nonzero coefficients."""
    return jax.jvp(jax.grad(problem.separable.value), (coef,), (jnp.ones_like(coef),))[1]


class Hessian:
    """stiffness·⟨X, contrast(X)⟩, to be completed by a diagonal on each rung."""

    def __init__(self, ties: Ties | Weighting, share: Vector, stiffness: Scalar) -> None:
        self._ties, self._share, self._stiffness = ties, share, stiffness
        self._active = ties.active_rows(share, jnp.bool_(True))

    def inverse(
        self, view: Block | Whole, mask: CoefMask, diagonal: Vector, size: Vector
    ) -> LinearMap:
        """A solve on the masked coordinates. `size` is about the whole diagonal."""
        if isinstance(view, Whole):
            rtol = epsilon(size) ** 0.5
            system = ImplicitSystem(
                view, self._ties, self._share, self._stiffness, diagonal, size, rtol, CG_STEPS
            )
            return lambda values: system.solve_on(mask, values)
        # LU, because a concave term can make the matrix indefinite. Its pivots depend on scaling.
        unit = jnp.where(mask, divide(1, jnp.sqrt(size)), 1)
        matrix = DenseSystem.build(view, self._active, self._stiffness, diagonal).restricted(mask)
        factors = jax.scipy.linalg.lu_factor(unit[:, None] * matrix * unit[None])
        return lambda values: unit * jax.scipy.linalg.lu_solve(factors, unit * values)
