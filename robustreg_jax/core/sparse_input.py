"""Read the sparse matrices of SciPy and of JAX."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..backend.arrays import AnyArray, is_traced, on_host, real_array
from .sparse import SparseDesign


def is_sparse(X: Any) -> bool:
    """Whether it is a sparse matrix of SciPy or of JAX."""
    return hasattr(X, "tocsc") or (hasattr(X, "todense") and hasattr(X, "nse"))


def _design(
    values: AnyArray, row: AnyArray, column: AnyArray, starts: AnyArray, n: int
) -> SparseDesign:
    return SparseDesign(values, row, column, starts, starts[1:] - starts[:-1] == n, n)


def _from_traced(values: Array, indices: Array, n: int, p: int) -> SparseDesign:
    """Sorted, with repeated entries summed."""
    row, column = indices.astype(jnp.uint32).T
    column = jnp.where((row < n) & (column < p), column, p)
    column, row, order = lax.sort((column, row, lax.iota(jnp.uint32, row.size)), num_keys=2)
    new = ((column != jnp.roll(column, 1)) | (row != jnp.roll(row, 1))).at[0].set(True)
    slot = jnp.where(column < p, jnp.cumsum(new, dtype=jnp.uint32) - 1, row.size)
    values = jnp.zeros_like(values).at[slot].add(values[order], mode="drop")
    row, column = (
        jnp.full_like(own, end).at[slot].set(own, mode="drop")
        for own, end in ((row, n), (column, p))
    )
    counts = jnp.zeros(p + 1, jnp.uint32).at[column + 1].add(1, mode="drop")
    return _design(values, row, column, jnp.cumsum(counts, dtype=jnp.uint32), n)


def as_scipy(X: Any) -> Any:
    """A sparse matrix that is not traced, as one of SciPy's."""
    if hasattr(X, "tocsc"):
        return X
    import scipy.sparse  # JAX needs SciPy, but does not import this part of it.

    values, indices = on_host(_coordinates(X))
    inside = np.all(indices < X.shape, axis=1)
    return scipy.sparse.csc_array((values[inside], indices[inside].T), X.shape)


def _coordinates(X: Any) -> tuple[Array, Array]:
    X = X.to_bcoo() if hasattr(X, "to_bcoo") else X
    if getattr(X, "n_sparse", None) != 2:
        raise ValueError("a sparse X of JAX must be a BCOO with n_batch=0 and n_dense=0")
    return X.data, X.indices


def read_sparse(X: Any) -> SparseDesign:
    """From SciPy's matrices in any format, and from JAX's BCOO. Repeated entries are summed."""
    if len(X.shape) != 2:
        raise ValueError(f"X must be a matrix, but has shape {X.shape}")
    n, p = map(int, X.shape)
    if not n * p:
        raise ValueError(f"X has no {'columns' if n else 'rows'}: its shape is {X.shape}")
    if is_traced(X) and X.nse:
        values, indices = _coordinates(X)
        return _from_traced(jnp.asarray(real_array("X", values)), indices, n, p)
    X = as_scipy(X).tocsc()
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    if X.nnz >= 2**31:
        raise ValueError(f"X has {X.nnz:,} entries, but at most {2**31 - 1:,} can be indexed")
    if not X.nnz:  # Every gather needs something to read.
        X = type(X)(([0], [0], np.minimum(np.arange(p + 1), 1)), X.shape, X.dtype)
    column = np.repeat(np.arange(p, dtype=np.uint32), np.diff(X.indptr))
    row, starts = (
        np.asarray(own, np.int32).view(np.uint32) for own in (X.indices[: X.nnz], X.indptr)
    )
    return _design(real_array("X", X.data[: X.nnz]), row, column, starts, n)
