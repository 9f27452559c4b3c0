"""Check the arguments of a solve.

Shapes and types are known while tracing, so mistakes in them always raise. Values are described by
`Requirement`s, which raise outside a trace and become the status `invalid_input` inside one.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.experimental import multihost_utils
from jaxtyping import Array, PRNGKeyArray

from .arrays import AnyArray, host_array, numeric, one_per_row
from .backend import EntryPoint, sent
from .frames import CellError
from .linalg.columns import Identity
from .linalg.random import as_threefry
from .linalg.types import Design, Flag, Rows
from .losses import Loss
from .penalties import L1, Regularizer
from .prox.rank import frequencies
from .terms import Requirement, nonnegative

T = TypeVar("T")

_ARRAYS = ".factor", ".gaps", ".operator"  # The fields of a term that need not be scalars.


class Data(NamedTuple):
    """X of shape (n, p) or an `Identity`, and y and the weights of shape (n,)."""

    X: AnyArray
    y: AnyArray
    weights: AnyArray


def shaped_design(X: Any, weights: Any) -> tuple[AnyArray, AnyArray]:
    """X and the weights in their proper shapes, not yet cast."""
    if X is None:
        raise TypeError("X must be a matrix here, not the identity design None")
    X = numeric("X", X)
    if X.ndim == 1:
        X = X.reshape(-1, 1)
    if X.ndim != 2:
        raise ValueError(f"X must be a matrix, but has shape {X.shape}")
    if 0 in X.shape:
        raise ValueError(f"X has no {'rows' if len(X) == 0 else 'columns'}: its shape is {X.shape}")
    return X, np.ones(len(X)) if weights is None else one_per_row("weights", weights, len(X))


def shaped_data(X: Any, y: Any, weights: Any) -> Data:
    """The data in their proper shapes, not yet cast."""
    if X is None:
        y = numeric("y", y)
        if not y.size:
            raise ValueError(f"y has no entries: its shape is {y.shape}")
        y = one_per_row("y", y, y.size)
        weights = np.ones(len(y)) if weights is None else one_per_row("weights", weights, len(y))
        return Data(Identity(len(y)), y, weights)  # pyright: ignore[reportArgumentType]
    X, weights = shaped_design(X, weights)
    return Data(X, one_per_row("y", y, len(X)), weights)


def check_scalars(name: str, term: Any, arrays: tuple[str, ...] = _ARRAYS) -> None:
    """Raise unless all of a term's numbers are scalars, but for those with these names."""
    for path, leaf in jax.tree.leaves_with_path(term):
        field, shape = jax.tree_util.keystr(path), np.shape(leaf)
        if shape != () and not field.endswith(arrays):
            raise ValueError(
                f"{name}{field} must be a scalar, but has shape {shape} (use jax.vmap for several)"
            )


def checked_penalty(loss: Any, penalty: Any, p: int) -> Regularizer:
    """The penalty, `None` being none. Raise unless the terms' types and shapes are right."""
    penalty = L1(0.0) if penalty is None else penalty
    for name, term, kind, example in (
        ("loss", loss, Loss, "Rank()"),
        ("penalty", penalty, Regularizer, "L1(0.1)"),
    ):
        if not isinstance(term, kind):
            raise TypeError(f"{name} must be an instance such as {example}, but got {term!r}")
        check_scalars(name, term)
    if loss.is_open:
        raise ValueError(f"{loss!r} lacks a number: give it one, or let fit choose the penalty too")
    penalty.check_width(p)
    return penalty


def finite(name: str, values: AnyArray) -> Requirement:
    """No NaN and no infinity."""
    return Requirement(name, values, abs(values) < np.inf, "finite")


def weight_requirements(weights: AnyArray) -> list[Requirement]:
    """Frequencies that stand for at least two rows, since ranks compare pairs."""
    count, total = (weights > 0).sum(), weights.sum()
    enough = (count >= 2) | (total >= 2)
    return [
        nonnegative("weights", weights),
        Requirement("the number of rows with positive weight", count, enough, "at least 2"),
    ]


def solver_weights(weights: Rows) -> Rows:
    """The weights as frequencies, hidden from XLA's constant folding.

    Under a user's `jit` the default weights are constants, and folding their sums takes seconds.
    """
    return frequencies(jax.lax.optimization_barrier(weights))


def all_hold(requirements: list[Requirement]) -> Flag:
    """Whether every requirement holds, as a traced value."""
    return jnp.all(jnp.stack([jnp.all(requirement.holds) for requirement in requirements]))


def raise_unless(requirements: list[Requirement]) -> None:
    """Raise for the first requirement that fails, naming its first bad position."""
    for name, values, holds, rule, _ in requirements:
        if not np.all(holds):
            position = tuple(int(i) for i in np.unravel_index(np.argmin(holds), np.shape(holds)))
            entry = f"{name}[{', '.join(map(str, position))}]" if position else "it"
            raise ValueError(
                f"{name} must be {rule}, but {entry} is {np.asarray(values)[position]}"
            )


def random_key(key: Any) -> PRNGKeyArray:
    """A typed Threefry key, from a key of any generator. `None` is a fixed one."""
    if key is None:
        key = np.zeros(2, np.uint32)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape == ():
            return as_threefry(jax.random.key_data(key))
    elif getattr(key, "dtype", None) == np.uint32 and key.shape in ((2,), (4,)):
        return as_threefry(sent(key))
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), but got {key!r}")


def on_host(tree: T) -> T:
    """NumPy copies of the leaves, on which checks compile nothing."""

    def fetch(leaf: AnyArray) -> AnyArray:
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        if isinstance(leaf, jax.Array) and not (
            leaf.is_fully_addressable or leaf.is_fully_replicated
        ):
            return multihost_utils.process_allgather(leaf, tiled=True)
        return host_array(leaf)

    return jax.tree.map(fetch, tree)


@EntryPoint
def _first_fault(X: Design) -> tuple[Array, Array, Array]:
    row = jnp.argmin(jnp.all(jnp.isfinite(X), axis=1))
    column = jnp.argmin(jnp.isfinite(X[row]))
    return row, column, X[row, column]


def raise_unless_finite(X: AnyArray) -> None:
    """Name the first NaN or infinity in X, without fetching it whole from its devices."""
    if isinstance(X, Identity):
        return None
    if isinstance(X, np.ndarray):
        row, column = np.unravel_index(np.argmin(np.isfinite(X)), X.shape)
        value = X[row, column]
    else:
        row, column, value = on_host(_first_fault(X))
    if not np.isfinite(value):
        raise CellError(int(row), int(column), float(value))


def cast(tree: T, dtype: np.dtype) -> T:
    """Every leaf in one floating type, with no weak types, so that equal shapes compile once."""

    def cast_leaf(leaf: AnyArray) -> AnyArray:
        if isinstance(leaf, jax.Array):
            exact = leaf.dtype == dtype and not jax.typeof(leaf).weak_type
            return leaf if exact else jax.lax.convert_element_type(leaf, dtype)
        with np.errstate(over="ignore"):  # An overflow becomes an infinity, which is reported.
            return np.asarray(leaf, dtype)

    return jax.tree.map(cast_leaf, tree)


def cast_data(data: Data, dtype: np.dtype) -> Data:
    """The data in the working precision."""
    return cast(castable(data, dtype), dtype)


def castable(data: Data, dtype: np.dtype) -> Data:
    """Ready to be cast. Rows of weight zero may hold values that do not fit the precision."""
    X, y, weights = data

    def emptied(values: AnyArray) -> AnyArray:
        if not isinstance(values, np.ndarray) or values.dtype.itemsize <= dtype.itemsize:
            return values
        if isinstance(weights, Tracer) or host_array(weights).all():
            return values
        absent = (host_array(weights) == 0).reshape(-1, *[1] * (values.ndim - 1))
        return np.where(absent & np.isfinite(values), 0, values)

    if isinstance(weights, np.ndarray) and 0 < weights.sum() < np.count_nonzero(weights):
        weights = weights / weights.sum()  # Tiny weights would not survive the cast.
    return Data(emptied(X), emptied(y), weights)
