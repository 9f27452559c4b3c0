"""Control flow that suits `vmap`, `shard_map` and each platform.

A *lane* is one problem of a batch. With a batched predicate `lax.cond` runs both branches, so
`when` reduces the predicate over the lanes first, and skips a branch that none needs.

XLA's CPU backend compiles a loop that touches only a few numbers in each iteration as one kernel.
That is quicker to compile and to run than rounds over whole arrays. An accelerator would launch
every iteration, and a batch or a mesh would make each cost a whole array, so those get the rounds.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike

from .platforms import by_platform
from .sharding import shared_mesh, varying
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


def lane_by_lane_on_cpu(function: Callable[[T], R], in_batch: Callable[[T], R]) -> Callable[[T], R]:
    """Make `vmap(function)` a loop over the lanes on one CPU, and `vmap(in_batch)` elsewhere.

    A batch costs as much as its slowest lane times the number of lanes. An accelerator has the
    idle units to absorb that and a CPU does not. On a mesh only a batch lets the compiler spread
    the lanes. The functions must not close over traced values, and cannot be differentiated.
    """

    @custom_vmap
    def call(argument: T) -> R:
        return function(argument)

    @call.def_vmap
    def batched_call(size: int, batched: list[Any], argument: T) -> tuple[R, Any]:
        del size
        own, shared = eqx.partition(argument, batched[0])

        def in_turn(own: T) -> R:
            return lax.map(lambda lane: call(eqx.combine(lane, shared)), own)

        at_once = jax.vmap(lambda lane: in_batch(eqx.combine(lane, shared)))
        if shared_mesh(argument) is None:
            result = by_platform(own, cpu=in_turn, default=at_once)
        else:
            result = at_once(own)
        return result, jax.tree.map(lambda _: True, result)

    return call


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


def by_entries_on_cpu(
    by_entries: Callable[..., R], by_arrays: Callable[..., R]
) -> Callable[..., R]:
    """One function from two forms of it. They close over no tracer, and have no derivatives."""

    def alone(arguments: tuple[Array, ...]) -> R:
        if shared_mesh(arguments) is not None:
            return by_arrays(*arguments)
        return by_platform(*arguments, cpu=by_entries, default=by_arrays)

    call = lane_by_lane_on_cpu(alone, lambda arguments: by_arrays(*arguments))
    return lambda *arguments: call(varying(lax.stop_gradient(arguments)))
