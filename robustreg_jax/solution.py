"""What a solve returns."""

import enum

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .arrays import numeric, prediction_rows


class ConvergenceWarning(UserWarning):
    """A solve ended without its certificate."""


class Status(enum.IntEnum):
    """Why a solver stopped. `Solution.status` holds these as integers."""

    converged = 0
    """The certificate holds: `error <= tol`."""
    max_steps = 1
    """The step limit came first. The result is the best iterate."""
    stalled = 2
    """Neither objective nor certificate improved any more. The result is the best iterate."""
    invalid_input = 3
    """Inside a trace, an argument that would have raised outside one. The result is NaN."""
    collapsed = 4
    """The scale of `L2E` fell to zero, on rows that the result fits exactly."""


class Solution(eqx.Module):
    """The result of a solve, as a pytree. Under `vmap` every field gains a leading axis."""

    coef: Float[Array, "*batch p"]
    """The coefficients, with exact zeros."""
    intercept: Float[Array, "*batch"]
    """For the rank loss, the median residual. Zero with `intercept=False`."""
    scale: Float[Array, "*batch"]
    """A robust σ of the residuals, as a rule by their median absolute deviation; 1/τ for L2E."""
    row_weights: Float[Array, "*batch n"]
    """From 0 to 1. A low one marks an outlier, and a row of weight zero has zero."""
    objective: Float[Array, "*batch"]
    """Loss plus penalty at `coef`."""
    error: Float[Array, "*batch"]
    """The certificate: a relative duality gap if the problem is convex, else a residual."""
    dual: Float[Array, "*batch n"]
    """The rows' scores ψ, from which the certificate follows. It carries no derivative."""
    status: Int[Array, "*batch"]
    """A `Status`."""
    steps: Int[Array, "*batch"]
    """The solver's own steps, such as Newton steps for `PPMM` and iterations for `ADMM`."""

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Whether the certificate holds."""
        return self.status == Status.converged.value

    def predict(self, X: ArrayLike | None) -> Float[Array, "*batch m"]:
        """`intercept + X @ coef` for the m rows of X. `None` is the identity design."""
        if X is None:
            return self.intercept[..., None] + self.coef
        rows = prediction_rows(numeric("X", X), self.coef.shape[-1])
        # With X on the left, XLA stores no transposed copy of it.
        fitted = jnp.tensordot(
            jnp.asarray(rows, self.coef.dtype), self.coef, (1, -1), precision="highest"
        )
        return self.intercept[..., None] + jnp.moveaxis(fitted, 0, -1)
