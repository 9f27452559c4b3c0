"""Control flow that stays cheap under `vmap`.

A lane is one problem of a batch. With a batched predicate `lax.cond` and `lax.switch` run every
branch. The helpers here reduce the predicate over the lanes first, so a branch that no lane needs
is skipped.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from .devices import cond, shared_mesh
from .types import Flag

T = TypeVar("T")
R = TypeVar("R")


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
            result = lax.platform_dependent(own, cpu=in_turn, default=at_once)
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
