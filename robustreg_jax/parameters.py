"""An Equinox model as one vector of coefficients, and back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .linalg.types import Coefs


class Skeleton(NamedTuple):
    """All of a model but its arrays, in a form that `jit` can hash."""

    leaves: tuple[Any, ...]
    structure: Any

    def around(self, arrays: PyTree) -> Any:
        """The model with these arrays."""
        return eqx.combine(arrays, jax.tree.unflatten(self.structure, self.leaves))


class Parameters(eqx.Module):
    """How the coefficients fill a model's floating arrays, in the order of its leaves."""

    integers: PyTree
    """The model's other arrays, which are not fitted."""
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    skeleton: Skeleton = eqx.field(static=True)

    @staticmethod
    def of(model: Any) -> tuple["Parameters", list[Array]]:
        """The layout of a model, and its floating arrays."""
        arrays, rest = eqx.partition(model, eqx.is_array)
        floats, integers = eqx.partition(arrays, eqx.is_inexact_array)
        (leaves, structure), (others, outline) = jax.tree.flatten(floats), jax.tree.flatten(rest)
        shapes = tuple(leaf.shape for leaf in leaves)
        return Parameters(integers, shapes, structure, Skeleton(tuple(others), outline)), leaves

    @property
    def sizes(self) -> list[int]:
        return [int(np.prod(shape)) for shape in self.shapes]

    def split(self, coef: Coefs) -> list[Float[Array, " k"]]:
        """One flat part for each leaf."""
        return jnp.split(coef, np.cumsum(self.sizes)[:-1].tolist())

    def arrays(self, coef: Coefs) -> PyTree:
        """The model with these coefficients, less its skeleton."""
        leaves = map(jnp.reshape, self.split(coef), self.shapes)
        return eqx.combine(jax.tree.unflatten(self.structure, leaves), self.integers)

    def function(self, coef: Coefs) -> Callable[[Array], Float[Array, ""]]:
        """The model with these coefficients, as a function from a row to a number."""
        return as_scalar_function(self.skeleton.around(self.arrays(coef)))


def as_scalar_function(model: Any) -> Callable[[Array], Float[Array, ""]]:
    """The model at full precision, whether it returns a scalar or an array of one entry."""

    def predict(row: Array) -> Float[Array, ""]:
        with jax.default_matmul_precision("highest"):
            value = model(row)
        if not eqx.is_array(value) or value.size != 1:
            got = f"shape {value.shape}" if eqx.is_array(value) else type(value).__name__
            raise ValueError(f"model must return one number for a row of X, but returned {got}")
        return jnp.reshape(value, ())

    return predict
