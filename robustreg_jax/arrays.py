"""Turn what users pass into arrays, and say clearly why when that is not possible."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .frames import frame_values

AnyArray: TypeAlias = Array | np.ndarray


def numeric(name: str, value: Any) -> AnyArray:
    """A real array. Anything that is not already a JAX array stays on the host, uncast."""
    if hasattr(value, "toarray") or hasattr(value, "todense"):
        raise TypeError(f"{name} is a sparse matrix, which is not supported: pass a dense array")
    if isinstance(value, list | tuple) and any(
        isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)
    ):
        value = jnp.asarray(value)
    value = frame_values(name, value)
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
    """`np.asarray`, by an explicit transfer, which `jax.transfer_guard` allows."""
    return np.asarray(jax.device_get(value) if isinstance(value, jax.Array) else value)


def device_array(value: Any, dtype: Any = None) -> Array:
    """`jnp.asarray`, by an explicit transfer."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, dtype)
    return jax.device_put(np.asarray(value, dtype))


def one_per_row(name: str, value: Any, n: int) -> AnyArray:
    """A vector of n numbers. A column is taken as one."""
    array = numeric(name, value)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array.squeeze(1)
    if array.ndim != 1:
        hint = " (use jax.vmap for several)" if array.ndim == 2 else ""
        raise ValueError(f"{name} must be a vector, but has shape {array.shape}{hint}")
    if len(array) != n:
        raise ValueError(f"{name} has {len(array)} entries, but X has {n} rows")
    return array


def working_dtype(*arrays: AnyArray) -> np.dtype:
    """The widest floating type among the arrays that JAX allows, and at least float32."""
    widths = [
        a.dtype.itemsize for a in jax.tree.leaves(arrays) if jnp.issubdtype(a.dtype, jnp.floating)
    ]
    return jax.dtypes.canonicalize_dtype(np.float32 if widths and max(widths) <= 4 else np.float64)


def prediction_rows(X: AnyArray, p: int) -> AnyArray:
    """X as a matrix of p columns. A vector is one column if p is 1, and otherwise one row."""
    if X.ndim == 1:
        X = X.reshape((-1, 1) if p == 1 else (1, -1))
    if X.ndim != 2 or X.shape[1] != p:
        raise ValueError(f"X must have {p} columns, as in the fit, but has shape {X.shape}")
    return X
