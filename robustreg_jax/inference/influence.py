"""How each row's score moves the estimates.

With few columns that is X(XᵀHX)⁻¹. With many, column j of it is estimated from the residuals of a
lasso of column j on the others (Zhang and Zhang 2014; van de Geer, Bühlmann, Ritov and Dezeure
2014). The columns of the fit's support are not penalized there, so their shrinkage causes no bias.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from ..backend.arrays import Count, Flag, Matrix, Rows, Scalar
from ..backend.control_flow import over_batches
from ..call import solve_by_default
from ..data.design import Dense
from ..fit.screen.thresholds import CUTOFF
from ..linalg.arithmetic import divide, epsilon, huge, jitter, root
from ..linalg.quantiles import median
from ..linalg.sums import dot
from ..losses import Expansion, Squared
from ..penalties import L1
from ..problem.linear import Problem, Status

_NODE_LAMBDA = 0.5
"""It multiplies the λ that noise reaches. A small one trades width for less bias."""
_NODE_ERROR = 1e-3
"""Any residuals give a valid interval, if they are nearly orthogonal to the other columns."""
_NODE_ENTRIES = 2**22  # The regressions of one batch have at most so many rows and columns.
_FLAT = 1e-3  # A direction is flat if it has less than this part of the usual curvature.
_SMOOTHING_PASSES = 4
"""With many rows the errors have then settled. With very few they would grow on and on."""


class Influence(NamedTuple):
    """How each row moves the intercept at the centre of the columns, and then each coefficient."""

    rows: Float[Array, "n k"]
    """The error of the estimates is the weighted sum of these times the scores."""
    plain: Float[Array, "n k"]
    """It is what `rows` would be with a curvature of 1 in every row."""
    free: Float[Array, "k d"]
    """Each column is zero, or a change in the estimates that moves no fitted value."""
    flat: Float[Array, "k d"]
    """Each column is zero, or a change along which the loss has no curvature."""


class Whitened(NamedTuple):
    """A basis of the columns, orthonormal for the weights, with zeros for each redundant one."""

    basis: Float[Array, "n k"]
    to_coef: Float[Array, "k k"]
    """The basis is the columns times this matrix."""
    free: Float[Array, "k k"]
    weights: Rows

    @staticmethod
    def of(A: Matrix, weights: Rows) -> "Whitened":
        """Whiten columns of unit size. The errors do not depend on the choice of basis."""
        n, k = jnp.sum(weights), A.shape[1]
        scaled = lax.stop_gradient(jnp.sqrt(weights / n)[:, None] * A)
        triangle = jnp.linalg.qr(jnp.pad(scaled, [(0, max(k - len(A), 0)), (0, 0)]), mode="r")
        _, sizes, directions = jnp.linalg.svd(triangle)
        is_used = sizes > epsilon(n) ** 0.5 / 3
        lengths = sizes * jnp.sqrt(lax.stop_gradient(n))
        to_coef = directions.T * jnp.where(is_used, divide(1, lengths), 0)[None]
        redundant = jnp.where(is_used[None], 0, directions.T)
        return Whitened(dot(A, to_coef), to_coef, redundant, weights)

    @property
    def rank(self) -> Scalar:
        return jnp.sum(jnp.any(self.to_coef != 0, axis=0), dtype=self.basis.dtype)

    def inverse(self, curvature: Rows, usual: Scalar) -> tuple[Matrix, Matrix]:
        """Invert the Hessian in this basis, but for its flat directions. Return those too."""
        hessian = dot(self.basis.T * (self.weights * curvature)[None], self.basis)
        sizes, directions = jnp.linalg.eigh(lax.stop_gradient(hessian))
        flat = jnp.where((sizes > _FLAT * usual)[None], 0, directions)
        onto_flat = dot(flat, flat.T)
        inverse = jnp.linalg.inv(hessian + (jnp.abs(sizes).max() * 2 + usual) * onto_flat)
        return inverse - dot(onto_flat, inverse), flat

    def influence(self, curvature: Rows, usual: Scalar) -> Influence:
        inverse, flat = self.inverse(curvature, usual)
        plain = self.inverse(jnp.ones_like(curvature), jnp.ones_like(usual))[0]
        rows = (dot(self.basis, dot(part, self.to_coef.T)) for part in (inverse, plain))
        return Influence(*rows, free=self.free, flat=dot(self.to_coef, flat))

    def could_be_noise(self, residual: Rows, A: Matrix) -> Bool[Array, " n"]:
        """Whether each row of A would be ordinary, if the noise grew towards it.

        The sizes of the residuals in the rows with weight are regressed on the columns (Glejser
        1969). That line is taken at the upper end of its interval.
        """
        size, rows = jnp.where(self.weights > 0, jnp.abs(residual), 0), dot(A, self.to_coef)
        coef = dot(self.weights * size, self.basis)
        terms = self.basis * (root(self.weights) * (size - dot(self.basis, coef)))[:, None]
        error = root(jnp.sum(dot(rows, dot(terms.T, terms)) * rows, axis=1))
        largest_mean_size = dot(rows, coef) + CUTOFF * error
        return jnp.abs(residual) < CUTOFF * math.sqrt(math.pi / 2) * largest_mean_size

    def hat_root(self, curvature: Rows) -> Matrix:
        """Return the Q for which the hat matrix of least squares with these row weights is QQᵀ."""
        Q = root(self.weights * curvature)[:, None] * self.basis
        gram = dot(Q.T, Q)
        shift = jitter(gram[0]) * jnp.max(jnp.diagonal(gram)) * jnp.eye(len(gram), dtype=Q.dtype)
        return solve_triangular(jnp.linalg.cholesky(gram + shift), Q.T, lower=True).T

    def smoothed_curvature(
        self, expand: Callable[[Rows], Expansion], residual: Rows, mass: Rows
    ) -> Rows:
        """Return each row's mean curvature over the residuals that it might as well have had.

        That is induced smoothing (Brown and Wang 2005). Where a coefficient rests on few rows, the
        second derivative at the fit depends on which of them happen to lie near it. So it is
        replaced by a secant of the score, across three standard errors of the row's fitted value to
        each side. A row that holds the fit by itself keeps the curvature of reweighted least
        squares.
        """
        at, plain_leverage = expand(residual), jnp.minimum(mass * jnp.sum(self.basis**2, axis=1), 1)
        # A row that the fit passes through by chance counts as one with a typical residual.
        size = jnp.maximum(jnp.abs(residual), median(jnp.abs(residual), self.weights))
        reweighted = expand(jnp.where(residual < 0, -size, size)).safe_curvature
        usual = median(reweighted, self.weights)

        def smoothed(_: Array, curvature: Rows) -> Rows:
            moved = dot(self.basis, self.inverse(curvature, _FLAT * usual)[0])
            leverage = mass * jnp.maximum(curvature, 0) * jnp.sum(moved * self.basis, axis=1)
            terms = moved * (at.score / jnp.maximum(1 - leverage, _FLAT))[:, None]
            covariance = dot(terms.T * (self.weights * mass)[None], terms)
            reach = CUTOFF * root(jnp.sum(dot(self.basis, covariance) * self.basis, axis=1))
            reach = jnp.maximum(reach, epsilon(reach) ** 0.5 * jnp.abs(residual))
            rise = expand(residual + reach).score - expand(residual - reach).score
            secant = jnp.where(reach > 0, divide(rise, 2 * reach), at.curvature)
            return secant + plain_leverage * (reweighted - secant)

        return lax.fori_loop(jnp.int32(0), jnp.int32(_SMOOTHING_PASSES), smoothed, reweighted)


def by_lassos(
    A: Matrix,
    weights: Rows,
    curvature: Rows,
    mass: Rows,
    real: Bool[Array, " k"],
    support: Bool[Array, " k"],
) -> tuple[Influence, Flag]:
    """Find the influence by one batch of lassos, and say if they converged.

    Their rows have the weights `mass`.
    The `support` includes the intercept.
    """
    A, mass, n = *lax.stop_gradient((A, mass)), jnp.sum(weights)
    one, index = jnp.ones_like(n), lax.iota(jnp.uint32, real.size)
    lam = _NODE_LAMBDA * jnp.sqrt(2 * jnp.log(jnp.sum(real, dtype=n.dtype)) / n)

    def residuals(j: Array) -> tuple[Rows, Count]:
        factor = jnp.where(index == j, huge(one), jnp.where(support, 0, one))
        terms = Squared(), L1(lam, l1_ratio=one, factor=factor)
        problem = Problem(Dense(A), A[:, j], mass, *terms, False, known_location=(0 * one, one))
        best, status, _ = solve_by_default(problem, None, _NODE_ERROR * one, real[j])
        return jnp.where(real[j], A[:, j] - dot(A, best.coef), 0), jnp.where(real[j], status, 0)

    size = max(_NODE_ENTRIES // sum(A.shape), 1)
    left, status = over_batches(jax.vmap(residuals), real.size, size)
    left = jnp.where(weights[:, None] > 0, left.T, 0)
    plain, curved = (dot(rows, left * A) for rows in (weights, weights * curvature))
    # A column that the support explains has no estimate. The others keep theirs.
    is_known = (plain > epsilon(n) ** 0.5 * n) & (curved > 0)
    totals = curved, plain
    rows, plain = (jnp.where(is_known[None], divide(left, total[None]), 0) for total in totals)
    free = jnp.diag((real & ~is_known).astype(n.dtype))
    return Influence(rows, plain, free, 0 * free[:, :1]), jnp.all(status == Status.converged.value)
