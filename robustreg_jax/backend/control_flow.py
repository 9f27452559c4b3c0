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
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, ArrayLike, Bool

from .arrays import Count, Flag
from .devices import by_platform, on_cpu, shared_mesh, varying

T = TypeVar("T")
R = TypeVar("R")


def repeated(step: Callable[[T], T], start: T, count: int) -> T:
    """Take so many steps. Such a loop needs no test, and so no accelerator waits in it."""
    return lax.scan(lambda state, _: (varying(step(state)), None), varying(start), length=count)[0]


def untested_steps(running: Callable[[T], Flag], step: Callable[[T], T], start: T, count: int) -> T:
    """Take so many steps with no wait for a test. Those that are not `running` change nothing."""
    return repeated(lambda state: select(running(state), varying(step(state)), state), start, count)


def while_loop(
    running: Callable[[T], Flag], step: Callable[[T], T], start: T, per_test: int = 1
) -> T:
    """Run `lax.while_loop`, which here may start from constants inside `shard_map`.

    The host waits for an accelerator at each test, so that takes `per_test` steps for each.
    """

    def body(state: T) -> T:
        return varying(step(state))

    if per_test == 1:
        return lax.while_loop(running, body, varying(start))
    once = jax.jit(body)  # Both forms then share one trace.
    several = partial(untested_steps, running, once, count=per_test)
    return lax.while_loop(running, partial(by_platform, cpu=once, default=several), varying(start))


def cond(flag: Flag, chosen: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """Run `lax.cond`, whose branches here may return constants inside `shard_map`."""
    return lax.cond(flag, lambda: varying(chosen()), lambda: varying(otherwise()))


@custom_vmap
def largest_over_lanes(value: Array) -> Array:
    """Return the largest of an integer or Boolean scalar over all enclosing `vmap` axes."""
    return value


@largest_over_lanes.def_vmap
def _reduce_lanes(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return largest_over_lanes(jnp.max(value, axis=0) if batched[0] else value), False


def select(flag: Flag, chosen: T, otherwise: T) -> T:
    """Return one of two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: a if a is b else lax.select(flag, a, b), chosen, otherwise)


def take(tree: T, index: Any) -> T:
    """Index each leaf along its leading axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


@custom_vmap
def _merge_lanes(flag: Flag, chosen: T, otherwise: T) -> T:
    """Do `select`, given that the flag holds in some lane. Without lanes there is no choice."""
    return chosen


@_merge_lanes.def_vmap
def _select_lanes(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(batched))
    result = jax.vmap(select, in_axes=axes, axis_size=size)(*arguments)
    return result, jax.tree.map(lambda _: True, result)


def when(flag: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """Return `compute()` in the lanes where `flag` holds. It does not run if there are none."""
    return cond(
        largest_over_lanes(flag),
        lambda: _merge_lanes(flag, *varying((compute(), otherwise))),
        lambda: otherwise,
    )


def when_on_cpu(flag: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """Do `when`, for work that is cheap or nearly always needed.

    An accelerator computes it in any case, which saves the wait for a test.
    """

    def computed() -> T:
        new, old = varying((compute(), otherwise))
        return select(flag | on_cpu(), _merge_lanes(flag, new, old), old)

    return cond(largest_over_lanes(flag) | ~on_cpu(), computed, lambda: otherwise)


def over_batches(function: Callable[[Array], R], count: int, batch_size: int) -> R:
    """Apply `function` to 0, ..., count − 1, which it takes as vectors of at most `batch_size`.

    Unlike `lax.map` this compiles no second copy for a last, short batch: that repeats an index.
    """
    batches = -(-count // batch_size)
    size = -(-count // batches)
    index = jnp.minimum(lax.iota(jnp.uint32, batches * size), count - 1).reshape(batches, size)
    results = lax.map(function, index)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def entry(values: Array, index: ArrayLike) -> Array:
    """Return `values[index]`, with the index held within range."""
    return lax.dynamic_index_in_dim(values, index, 0, False, allow_negative_indices=False)


def with_entry(values: Array, index: ArrayLike, new: Array) -> Array:
    """Return `values.at[index].set(new)` without a scatter, which would break up the kernel."""
    return lax.dynamic_update_index_in_dim(values, new, index, 0, allow_negative_indices=False)


def _scattered(values: Array, index: ArrayLike, new: Array) -> Array:
    return values.at[index].set(new)


class Lanes(NamedTuple, Generic[T]):
    """The argument of a batch, as the leaves that have a leading axis and those that do not."""

    batched: T
    shared: T
    size: int

    def _on(self, function: Callable[[T], R]) -> Callable[[T], R]:
        return lambda lane: function(eqx.combine(lane, self.shared))

    def part(self, index: Array) -> "Lanes[T]":
        return Lanes(take(self.batched, index), self.shared, index.size)

    def one(self, index: Array | int) -> T:
        return eqx.combine(take(self.batched, index), self.shared)

    def in_turn(self, function: Callable[[T], R]) -> R:
        return lax.map(self._on(function), self.batched)

    def at_once(self, function: Callable[[T], R], most: int | None = None) -> R:
        """Apply `function` by `vmap`, in blocks of at `most` so many lanes."""
        if most is None or self.size <= most:
            return jax.vmap(self._on(function))(self.batched)
        return over_batches(lambda index: self.part(index).at_once(function), self.size, most)

    def where(
        self, flags: Bool[Array, " m"], function: Callable[[T], R], block: int, otherwise: R
    ) -> R:
        """Apply `function` to the flagged lanes, gathered into blocks. The others cost nothing."""
        block = min(block, self.size)
        position, count = jnp.cumsum(flags, dtype=jnp.int32) - 1, jnp.sum(flags, dtype=jnp.int32)
        # Spare slots repeat the first flagged lane.
        order = jnp.full(self.size + block, lax.argmax(flags, 0, jnp.int32))
        slots = jnp.where(flags, position, order.size)
        order = order.at[slots].set(lax.iota(jnp.int32, self.size), mode="drop")

        def next_block(state: tuple[Count, R]) -> tuple[Count, R]:
            first, results = state
            if block == 1:
                index, store = order[first], with_entry
                new = function(self.one(index))
            else:
                index, store = lax.dynamic_slice_in_dim(order, first, block), _scattered
                new = self.part(index).at_once(function)
            return first + block, jax.tree.map(lambda a, b: store(a, index, b), results, new)

        return while_loop(lambda state: state[0] < count, next_block, (jnp.int32(0), otherwise))[1]


def with_batch_rule(function: Callable[[T], R], rule: Callable[[Lanes[T]], R]) -> Callable[[T], R]:
    """Make `rule` the `vmap` of `function`. Neither may close over a tracer or have derivatives."""
    call = custom_vmap(function)

    @call.def_vmap
    def batched_call(size: int, batched: list[Any], argument: T) -> tuple[R, Any]:
        varied, shared = eqx.partition(argument, batched[0])
        result = rule(Lanes(jax.tree.map(jnp.asarray, varied), shared, size))
        return result, jax.tree.map(lambda _: True, result)

    return call


def in_live_lanes(live: Flag, compute: Callable[[], R], block: int | None) -> R:
    """Return `compute()`. Under `vmap` the live lanes take turns in blocks, and others get zeros.

    With no `block` the lanes form an ordinary batch.
    """
    if block is None:
        return compute()
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def evaluate(argument: tuple[Flag, list[Any]]) -> R:
        leaves = jaxpr_as_fun(program.replace(consts=argument[1]))()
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
    """Join two forms of a function, which close over no tracer and have no derivatives.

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
