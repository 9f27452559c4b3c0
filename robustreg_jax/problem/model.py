"""In a `ModelProblem` an Equinox model gives the fitted values, from its arrays as coefficients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..backend.arrays import Coefs, Count, Rows
from ..backend.devices import varying
from ..linalg.sums import dot
from .linear import Problem

_JACOBIAN_ENTRIES = 2**20  # At most so many entries of the Jacobian are held at once.


class Skeleton(NamedTuple):
    """A skeleton is all of a model but its arrays, in a form that `jit` can hash."""

    leaves: tuple[Any, ...]
    structure: Any

    def around(self, arrays: PyTree) -> Any:
        """Return the model with these arrays."""
        return eqx.combine(arrays, jax.tree.unflatten(self.structure, self.leaves))

    def renewed(self, arrays: PyTree) -> "Skeleton":
        """Rebuild an unpickled skeleton, with its nodes taken from `arrays`.

        The nodes of a pickled structure hold copies of Equinox's sentinels, which it does not know.
        """

        def filled(node: Any) -> list[bool]:
            if node.children():
                return [flag for child in node.children() for flag in filled(child)]
            is_none = node == jax.tree.structure(None)
            return [bool(node.num_leaves)] * (node.num_leaves or is_none)

        outline, leaves = jax.tree.structure(arrays, lambda node: node is None), iter(self.leaves)
        rest = outline.unflatten([next(leaves) if has else None for has in filled(self.structure)])
        return Skeleton(self.leaves, jax.tree.structure(rest))


class Parameters(eqx.Module):
    """This says how the coefficients fill a model's floating arrays, in the order of its leaves."""

    integers: PyTree
    """These are the model's other arrays, which are not fitted."""
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    skeleton: Skeleton = eqx.field(static=True)

    @staticmethod
    def of(model: Any) -> tuple["Parameters", list[Array]]:
        """Return the layout of a model, and its floating arrays."""
        arrays, rest = eqx.partition(model, eqx.is_array)
        floats, integers = eqx.partition(arrays, eqx.is_inexact_array)
        (leaves, structure), (others, outline) = jax.tree.flatten(floats), jax.tree.flatten(rest)
        shapes = tuple(leaf.shape for leaf in leaves)
        return Parameters(integers, shapes, structure, Skeleton(tuple(others), outline)), leaves

    @property
    def sizes(self) -> list[int]:
        return [int(np.prod(shape)) for shape in self.shapes]

    def split(self, coef: Coefs) -> list[Float[Array, " k"]]:
        """Return one flat part for each leaf."""
        return jnp.split(coef, np.cumsum(self.sizes)[:-1].tolist())

    def arrays(self, coef: Coefs) -> PyTree:
        """Return the model with these coefficients, less its skeleton."""
        leaves = map(jnp.reshape, self.split(coef), self.shapes)
        return eqx.combine(jax.tree.unflatten(self.structure, leaves), self.integers)

    def function(self, coef: Coefs) -> Callable[[Array], Float[Array, ""]]:
        """Return the model with these coefficients, as a function from a row to a number."""
        return as_scalar_function(self.skeleton.around(self.arrays(coef)))


def as_scalar_function(model: Any) -> Callable[[Array], Float[Array, ""]]:
    """Wrap a model to run at full precision, and to return a scalar for a single entry."""

    def predict(row: Array) -> Float[Array, ""]:
        with jax.default_matmul_precision("highest"):
            value = model(row)
        if not eqx.is_array(value) or value.size != 1:
            got = f"shape {value.shape}" if eqx.is_array(value) else type(value).__name__
            raise ValueError(f"model must return one number for a row of X, but returned {got}")
        return jnp.reshape(value, ())

    return predict


class ModelProblem(Problem):
    """This problem has a model of the rows in place of intercept + X·coef. Rows have any shape."""

    parameters: Parameters = eqx.field(kw_only=True)

    @property
    def width(self) -> int:
        return sum(self.parameters.sizes)

    @property
    def convex(self) -> bool:
        return False

    def fitted(self, coef: Coefs) -> Rows:
        """Return the model's value for each row."""
        return jax.vmap(self.parameters.function(coef))(self.X.dense).astype(self.y.dtype)

    def sensitivities(self, coef: Coefs) -> Coefs:
        """Return the root mean square derivative of the fitted values in each coefficient."""
        n, share = self.y.size, self.share
        size = max(1, min(n, _JACOBIAN_ENTRIES // self.width))
        gradient = jax.grad(lambda coef, row: self.parameters.function(coef)(row))

        def add_rows(chunk: Count, squares: Coefs) -> Coefs:
            rows = chunk * size + lax.iota(jnp.uint32, size)
            part = share.at[rows].get(mode="fill", fill_value=0)
            jacobian = jax.vmap(gradient, (None, 0))(coef, self.X.dense[jnp.minimum(rows, n - 1)])
            return squares + dot(part, jnp.where(part[:, None] > 0, jacobian, 0) ** 2)

        chunks = jnp.uint32(-(-n // size))
        return jnp.sqrt(lax.fori_loop(jnp.uint32(0), chunks, add_rows, varying(0 * coef)))
