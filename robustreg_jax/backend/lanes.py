"""Rules for how `vmap` runs a function. A *lane* is one problem of a batch.

A plain batch costs as much as its slowest lane times the number of lanes. An accelerator has the
idle units to absorb that, and a CPU does not.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Bool

from .control_flow import over_batches, take, while_loop, with_entry
from .platforms import by_platform
from .sharding import shared_mesh, varying
from .types import Count, Flag

T = TypeVar("T")
R = TypeVar("R")


class Lanes(NamedTuple, Generic[T]):
    """The argument of a batch, as the leaves that have a leading axis and those that do not."""

    own: T
    shared: T
    size: int

    def _on(self, function: Callable[[T], R]) -> Callable[[T], R]:
        return lambda own: function(eqx.combine(own, self.shared))

    def part(self, index: Array) -> "Lanes[T]":
        return Lanes(take(self.own, index), self.shared, index.size)

    def one(self, index: Array | int) -> T:
        return eqx.combine(take(self.own, index), self.shared)

    def in_turn(self, function: Callable[[T], R]) -> R:
        return lax.map(self._on(function), self.own)

    def at_once(self, function: Callable[[T], R], most: int | None = None) -> R:
        """`vmap`, in blocks of at `most` so many lanes."""
        if most is None or self.size <= most:
            return jax.vmap(self._on(function))(self.own)
        return over_batches(lambda index: self.part(index).at_once(function), self.size, most)

    def where(
        self, flags: Bool[Array, " m"], function: Callable[[T], R], block: int, otherwise: R
    ) -> R:
        """`function` in the flagged lanes, gathered into blocks. The others cost nothing."""
        block = min(block, self.size)
        position, count = jnp.cumsum(flags, dtype=jnp.int32) - 1, jnp.sum(flags, dtype=jnp.int32)
        # Spare slots repeat the first flagged lane.
        order = jnp.full(self.size + block, lax.argmax(flags, 0, jnp.int32))
        order = order.at[jnp.where(flags, position, order.size)].set(
            lax.iota(jnp.int32, self.size), mode="drop"
        )

        def next_block(state: tuple[Count, R]) -> tuple[Count, R]:
            first, results = state
            if block == 1:
                index = order[first]
                new = function(self.one(index))
                return first + 1, jax.tree.map(
                    lambda old, own: with_entry(old, index, own), results, new
                )
            index = lax.dynamic_slice_in_dim(order, first, block)
            new = self.part(index).at_once(function)
            return first + block, jax.tree.map(
                lambda old, own: old.at[index].set(own), results, new
            )

        return while_loop(lambda state: state[0] < count, next_block, (jnp.int32(0), otherwise))[1]


def with_batch_rule(function: Callable[[T], R], rule: Callable[[Lanes[T]], R]) -> Callable[[T], R]:
    """`function`, whose `vmap` is the `rule`. Neither closes over a tracer or has derivatives."""
    call = custom_vmap(function)

    @call.def_vmap
    def batched_call(size: int, batched: list[Any], argument: T) -> tuple[R, Any]:
        own, shared = eqx.partition(argument, batched[0])
        result = rule(Lanes(jax.tree.map(jnp.asarray, own), shared, size))
        return result, jax.tree.map(lambda _: True, result)

    return call


def in_live_lanes(live: Flag, compute: Callable[[], R], block: int | None) -> R:
    """`compute()`. Under `vmap` the live lanes take turns in blocks, and the others get zeros.

    With no `block` it is an ordinary batch.
    """
    if block is None:
        return compute()
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def evaluate(argument: tuple[Flag, list[Any]]) -> R:
        leaves = jaxpr_as_fun(ClosedJaxpr(program.jaxpr, argument[1]))()
        return jax.tree.structure(shapes).unflatten(leaves)

    def in_blocks(lanes: Lanes[tuple[Flag, list[Any]]]) -> R:
        zeros = jax.tree.map(lambda leaf: jnp.zeros((lanes.size, *leaf.shape), leaf.dtype), shapes)
        flags = lanes.at_once(lambda argument: argument[0])
        return lanes.where(flags, call if block == 1 else evaluate, block, zeros)

    call = with_batch_rule(evaluate, in_blocks)
    return call((live, list(program.consts)))


def by_entries_on_cpu(
    by_entries: Callable[..., R], by_arrays: Callable[..., R]
) -> Callable[..., R]:
    """One function from two forms of it. They close over no tracer, and have no derivatives.

    XLA's CPU backend compiles a loop that touches only a few numbers in each iteration as one
    kernel. That is quicker to compile and to run than rounds over whole arrays. An accelerator
    would launch every iteration, and a mesh would make each cost a whole array.
    """

    def alone(arguments: tuple[Array, ...]) -> R:
        if shared_mesh(arguments) is not None:
            return by_arrays(*arguments)
        return by_platform(*arguments, cpu=by_entries, default=by_arrays)

    def in_batch(lanes: Lanes[tuple[Array, ...]]) -> R:
        at_once = partial(lanes.at_once, lambda arguments: by_arrays(*arguments))
        if shared_mesh(lanes) is not None:
            return at_once()
        return by_platform(cpu=lambda: lanes.in_turn(call), default=at_once)

    call = with_batch_rule(alone, in_batch)
    return lambda *arguments: call(varying(lax.stop_gradient(arguments)))
