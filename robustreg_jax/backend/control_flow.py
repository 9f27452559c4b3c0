"""Control flow that suits `vmap` and `shard_map`. A *lane* is one problem of a batch.

With a batched predicate `lax.cond` runs both branches. So `when` reduces the predicate over the
lanes first, and skips a branch that none needs.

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
from jaxtyping import Array, ArrayLike, Bool

from .arrays import Count, Flag
from .devices import by_platform
from .sharding import shared_mesh, varying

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
