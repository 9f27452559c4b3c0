"""The shapes of arrays, and how they move between the host and the devices.

Throughout, n counts rows, p counts columns and k counts working columns. Every transfer is
explicit, as a transfer guard demands.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.experimental import multihost_utils
from jaxtyping import Array, Bool, Float, Int, UInt32

T = TypeVar("T")

AnyArray: TypeAlias = Array | np.ndarray
_ALIGNMENT = 64
"""JAX's CPU backend takes over a buffer without a copy if it is aligned to this many bytes."""
Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
Rows: TypeAlias = Float[Array, " n"]
Predictions: TypeAlias = Float[Array, "*batch m"]
"""One value for each of m new rows, after the leading axes of a batch of results."""
PerResult: TypeAlias = Float[Array, "*batch"]
"""One number for each result of a batch."""
RowIndex: TypeAlias = UInt32[Array, " n"]
"""Positions are unsigned, so that indexing needs no test for negative ones."""
Coefs: TypeAlias = Float[Array, " p"]
CoefMask: TypeAlias = Bool[Array, " p"]
Matrix: TypeAlias = Float[Array, "n p"]
Vector: TypeAlias = Float[Array, " k"]
LinearMap: TypeAlias = Callable[[Array], Array]


def real_array(name: str, value: Any) -> AnyArray:
    """Convert to a real array. Anything that is not a JAX array stays on the host, uncast."""
    if hasattr(value, "toarray") or hasattr(value, "todense"):
        raise TypeError(
            f"{name} is sparse, which only the X of a linear model may be: pass a dense array"
        )
    if isinstance(value, list | tuple) and has_jax_arrays(value):
        value = jnp.asarray(value)
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    if not isinstance(value, jax.Array):
        try:
            value = np.asarray(value)
            if value.dtype == object:
                value = value.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from error
    if not (value.dtype.kind in "biuf" or jnp.issubdtype(value.dtype, jnp.floating)):
        raise TypeError(f"{name} must hold real numbers, but its type is {value.dtype}")
    return value


def host_array(value: Any) -> np.ndarray:
    """Do `np.asarray` by an explicit transfer, which `jax.transfer_guard` allows."""
    return np.asarray(jax.device_get(value) if isinstance(value, jax.Array) else value)


def device_array(value: Any, dtype: Any = None) -> Array:
    """Do `jnp.asarray` by an explicit transfer."""
    if has_jax_arrays(value):
        return jnp.asarray(value, dtype)
    return jax.device_put(np.asarray(value, dtype))


def extended(
    values: AnyArray, shape: tuple[int, ...], fill: Any = 0, dtype: np.dtype | None = None
) -> np.ndarray:
    """Add `fill` at the end of the leading axes to give them this shape, in one copy."""
    values = host_array(values)
    shape, dtype = shape + values.shape[len(shape) :], values.dtype if dtype is None else dtype
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    padded = memory[first : first + size].view(dtype).reshape(shape)
    with np.errstate(over="ignore"):  # An overflow becomes an infinity, which is reported.
        padded[tuple(map(slice, values.shape))] = values
    for axis, length in enumerate(values.shape):
        padded[(*[slice(None)] * axis, slice(length, None))] = fill
    return padded


def on_host(tree: T) -> T:
    """Return NumPy copies of the leaves, on which checks compile nothing."""

    def fetch(leaf: AnyArray) -> AnyArray:
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        if isinstance(leaf, jax.Array) and not (
            leaf.is_fully_addressable or leaf.is_fully_replicated
        ):
            return multihost_utils.process_allgather(leaf, tiled=True)
        return host_array(leaf)

    return jax.tree.map(fetch, tree)


def cast(tree: T, dtype: np.dtype) -> T:
    """Give every leaf one floating type that is not weak, so that equal shapes compile once."""

    def cast_leaf(leaf: AnyArray) -> AnyArray:
        if isinstance(leaf, jax.Array):
            exact = leaf.dtype == dtype and not jax.typeof(leaf).weak_type
            return leaf if exact else jax.lax.convert_element_type(leaf, dtype)
        with np.errstate(over="ignore"):  # An overflow becomes an infinity, which is reported.
            return np.asarray(leaf, dtype)

    return jax.tree.map(cast_leaf, tree)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def has_jax_arrays(tree: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def is_placed(array: Any) -> bool:
    """Whether it is committed to its devices, so that a program has to run there."""
    return isinstance(array, jax.Array) and not isinstance(array, Tracer) and array.committed


def placement(tree: Any) -> Any:
    """Return the sharding of the first leaf that is committed to the most devices, if any is."""
    placed = (leaf.sharding for leaf in jax.tree.leaves(tree) if is_placed(leaf))
    return max(placed, key=lambda sharding: sharding.num_devices, default=None)
