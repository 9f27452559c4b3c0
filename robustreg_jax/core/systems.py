"""The Newton systems stiffness·AᵀM·contrast(A) + diag on a working set, factored or by CG."""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..backend.types import Rows, Scalar, Vector
from ..linalg.arithmetic import divide, jitter
from ..linalg.cg import conjugate_gradients
from ..linalg.groups import GroupMatrix
from ..linalg.hessians import TiedRows, Ties, WeightedRows, Weighting
from ..linalg.sums import dot
from .columns import Block
from .design import CentredDesign


class DenseSystem(NamedTuple):
    """The matrix itself, built from the active rows alone."""

    gram: Float[Array, "k k"]
    diagonal: Vector

    @staticmethod
    def build(
        view: Block, active: TiedRows | WeightedRows, stiffness: Scalar, diagonal: Vector
    ) -> "DenseSystem":
        gram = stiffness * active.gram(view.rows, diagonal.size)
        return DenseSystem(gram, diagonal + jitter(diagonal) * jnp.diagonal(gram))

    def plus(self, term: GroupMatrix) -> "DenseSystem":
        return DenseSystem(
            self.gram + term.matrix(), self.diagonal + jitter(self.diagonal) * term.diagonal
        )

    @property
    def multiplies_in_turn(self) -> bool:
        """Whether several vectors cost as much as each alone."""
        return False

    @property
    def approximate_diagonal(self) -> Vector:
        return jnp.diagonal(self.gram) + jnp.abs(self.diagonal)

    def times(self, vectors: Float[Array, "*b k"]) -> Float[Array, "*b k"]:
        return dot(vectors, self.gram) + jnp.broadcast_to(self.diagonal, vectors.shape) * vectors

    def restricted(self, mask: Bool[Array, " k"]) -> Float[Array, "k k"]:
        """The matrix on the masked coordinates, and the identity on the others."""
        matrix = jnp.where(mask[:, None] & mask[None], self.gram, 0)
        # Indices that depend on the mask keep XLA from storing an identity matrix for the loop.
        index = jnp.where(mask, 0, mask.size) + lax.iota(jnp.int32, mask.size)
        return matrix + jnp.where(
            index[:, None] == index[None], jnp.where(mask, self.diagonal, 1), 0
        )

    def solve_on(self, mask: Bool[Array, " k"], rhs: Vector) -> Vector:
        """NaN if the matrix is not positive definite. `rhs` is zero outside the mask."""
        # The matrix is symmetric, and its transpose has the layout that LAPACK wants.
        factor = lax.linalg.cholesky(self.restricted(mask).T, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), rhs)


class ImplicitSystem(NamedTuple):
    """The same map as two products with the columns, solved by conjugate gradients."""

    view: Block | CentredDesign
    ties: Ties | Weighting
    share: Rows
    stiffness: Scalar
    diagonal: Vector
    approximate_diagonal: Vector
    """Of the whole matrix, for the preconditioner."""
    rtol: float
    max_steps: int
    terms: tuple[GroupMatrix, ...] = ()
    """Further ones. The last is in the preconditioner too."""

    def plus(self, term: GroupMatrix) -> "ImplicitSystem":
        return self._replace(terms=(*self.terms, term))

    @property
    def multiplies_in_turn(self) -> bool:
        return isinstance(self.view, CentredDesign) and self.view.X.sparse

    def times(self, vectors: Float[Array, "*b k"]) -> Float[Array, "*b k"]:
        def curve(fitted: Rows) -> Rows:
            return self.stiffness * self.share * self.ties.contrast(fitted, self.share)

        rows = jnp.vectorize(curve, signature="(n)->(n)")(self.view.times(vectors))
        images = (
            self.view.correlate(rows) + jnp.broadcast_to(self.diagonal, vectors.shape) * vectors
        )
        return sum(
            (jnp.vectorize(own.times, signature="(k)->(k)")(vectors) for own in self.terms), images
        )

    def solve_on(self, mask: Bool[Array, " k"], rhs: Vector) -> Vector:
        inverse = partial(jnp.multiply, jnp.where(mask, divide(1, self.approximate_diagonal), 0))
        if self.terms:
            inverse = self.terms[-1].inverse(self.approximate_diagonal, mask)
        return conjugate_gradients(
            self.times, rhs, inverse, rtol=self.rtol, max_steps=self.max_steps
        ).solution


System: TypeAlias = DenseSystem | ImplicitSystem
