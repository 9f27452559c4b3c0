"""Control flow that suits `vmap` and `shard_map`.

With a batched predicate `lax.cond` runs both branches. So `when` reduces the predicate over the
lanes first, and skips a branch that none needs.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike

from .sharding import varying
from .types import Flag

T = TypeVar("T")
R = TypeVar("R")


def while_loop(running: Callable[[T], Flag], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop` that may start from constants inside `shard_map`."""
    return lax.while_loop(running, lambda state: varying(step(state)), varying(start))


def cond(flag: Flag, chosen: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`lax.cond` whose branches may return constants inside `shard_map`."""
    return lax.cond(flag, lambda: varying(chosen()), lambda: varying(otherwise()))


@custom_vmap
def largest_over_lanes(value: Array) -> Array:
    """The largest of an integer or boolean scalar over all enclosing `vmap` axes."""
    return value


@largest_over_lanes.def_vmap
def _reduce_lanes(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    del size
    return largest_over_lanes(jnp.max(value, axis=0) if batched[0] else value), False


def select(flag: Flag, chosen: T, otherwise: T) -> T:
    """One of two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: a if a is b else lax.select(flag, a, b), chosen, otherwise)


def take(tree: T, index: Any) -> T:
    """Each leaf at this index of its leading axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


@custom_vmap
def _merge_lanes(flag: Flag, chosen: T, otherwise: T) -> T:
    """`select`, given that the flag holds in some lane: without lanes there is nothing to do."""
    del flag, otherwise
    return chosen


@_merge_lanes.def_vmap
def _select_lanes(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(batched))
    result = jax.vmap(select, in_axes=axes, axis_size=size)(*arguments)
    return result, jax.tree.map(lambda _: True, result)


def when(flag: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` in the lanes where `flag` holds. It does not run if there are none."""
    return cond(
        largest_over_lanes(flag),
        lambda: _merge_lanes(flag, compute(), otherwise),
        lambda: otherwise,
    )


def over_batches(function: Callable[[Array], R], count: int, batch_size: int) -> R:
    """`function` of 0, ..., count − 1, which it takes as vectors of at most `batch_size`.

    Unlike `lax.map` it compiles no second copy for a last, short batch: that one repeats an index.
    """
    batches = -(-count // batch_size)
    size = -(-count // batches)
    index = jnp.minimum(lax.iota(jnp.uint32, batches * size), count - 1).reshape(batches, size)
    results = lax.map(function, index)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def entry(values: Array, index: ArrayLike) -> Array:
    """`values[index]`, with the index held within range."""
    return lax.dynamic_index_in_dim(values, index, 0, False, allow_negative_indices=False)


def with_entry(values: Array, index: ArrayLike, new: Array) -> Array:
    """`values.at[index].set(new)` without a scatter, which would break up the kernel."""
    return lax.dynamic_update_index_in_dim(values, new, index, 0, allow_negative_indices=False)
