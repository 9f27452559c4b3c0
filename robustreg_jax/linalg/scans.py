"""Running sums and affine recurrences.

A CPU takes the entries in turn, in one kernel where XLA's own running sum has five. Other devices
take log₂ n steps over the whole sequence.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped

from ..backend.arrays import Count, RowIndex
from ..backend.control_flow import by_entries_on_cpu, entry, with_entry
from ..backend.devices import by_platform
from ..backend.sharding import varying

T = TypeVar("T")


_Running = tuple[Array, Array]
"""The result so far, and what rounding has taken from it."""

AffineState: TypeAlias = list[Array]
"""A few scalars."""
Step: TypeAlias = Callable[[AffineState, Any], tuple[AffineState, Any]]
_Maps: TypeAlias = Float[Array, "n d d+1"]


def _scanned(step: Callable[[_Running, Array], _Running], values: Array, start: Array) -> Array:
    def next_entry(index: Count, done: tuple[_Running, Array]) -> tuple[_Running, Array]:
        state = step(done[0], entry(values, index))
        return varying((state, with_entry(done[1], index, state[0])))

    first = varying(((start, jnp.zeros_like(start)), jnp.zeros_like(values)))
    return lax.fori_loop(jnp.int32(0), jnp.int32(values.size), next_entry, first)[1]


def _add(state: _Running, value: Array) -> _Running:
    """With Kahan's compensation, so that a long sum keeps its digits."""
    before, term = state[0], value + state[1]
    after = before + term
    return after, jnp.where(jnp.isfinite(after), term - (after - before), 0)


_sums = by_entries_on_cpu(
    lambda values: _scanned(_add, values, jnp.zeros((), values.dtype)), lax.cumsum
)
_maxima = by_entries_on_cpu(
    lambda values: _scanned(lambda state, new: (lax.max(state[0], new), new), values, values[0]),
    lax.cummax,
)


_differentiable_sums = jax.custom_jvp(_sums)
_differentiable_sums.defjvps(lambda tangent, *_: lax.cumsum(tangent))


@jax.jit
def running_sum(values: Shaped[Array, " n"]) -> Shaped[Array, " n"]:
    """`jnp.cumsum`."""
    floats = jnp.issubdtype(values.dtype, jnp.floating)
    return (_differentiable_sums if floats else _sums)(values)


@jax.jit
def running_max(values: Shaped[Array, " n"]) -> Shaped[Array, " n"]:
    """`lax.cummax`, with no derivative."""
    return _maxima(values)


@jax.jit
def running_count(flags: Bool[Array, " n"]) -> RowIndex:
    """How many flags are set up to and including each position."""
    return running_sum(flags.astype(jnp.uint32))


def prefixes(combine: Callable[[T, T], T], entries: T, doublings: int) -> T:
    """For each position, all entries up to it joined by an associative `combine(earlier, later)`.

    Each doubling joins stretches twice as long as before (Hillis and Steele 1986). A round holds so
    many of them. More give the compiler more to fuse, and take it longer.
    """
    n = len(jax.tree.leaves(entries)[0])

    @jax.jit
    def doubled(entries: T, stride: Count) -> T:
        joined = combine(jax.tree.map(lambda leaf: jnp.roll(leaf, stride, 0), entries), entries)

        def where_joined(new: Array, old: Array) -> Array:
            return jnp.where(lax.broadcasted_iota(jnp.int32, new.shape, 0) >= stride, new, old)

        return jax.tree.map(where_joined, joined, entries)

    def one_round(entries: T, stride: Count) -> tuple[T, None]:
        for doubling in range(doublings):
            entries = doubled(entries, stride << doubling)
        return varying(entries), None

    strides = 1 << jnp.arange(0, (n - 1).bit_length(), doublings, jnp.int32)
    return lax.scan(one_round, varying(entries), strides)[0]


def _composed(first: _Maps, second: _Maps) -> _Maps:
    shift = jnp.where(lax.broadcasted_iota(jnp.int32, second.shape, 2) < first.shape[1], 0, second)
    return sum((second[:, :, k, None] * first[:, None, k] for k in range(first.shape[1])), shift)


def by_doubling(
    step: Step, start: AffineState, entries: Any, reverse: bool
) -> tuple[AffineState, Any]:
    """`lax.scan` of affine steps in a few rounds, which compose their maps."""
    order = slice(None, None, -1 if reverse else 1)
    entries, first = jax.tree.map(lambda leaf: leaf[order], entries), jnp.stack(start)

    def as_map(own: Any) -> Float[Array, "d d+1"]:
        def moved(state: Array) -> Array:
            return jnp.stack(step(list(state), own)[0])

        zero = jnp.zeros_like(first)
        return jnp.concatenate([jax.jacfwd(moved)(zero), moved(zero)[:, None]], axis=1)

    maps = prefixes(_composed, jax.vmap(as_map)(entries), doublings=5)
    after = jnp.sum(maps[:, :, :-1] * first[None, None], axis=2) + maps[:, :, -1]
    results = jax.vmap(step)(list(jnp.concatenate([first[None], after[:-1]]).T), entries)[1]
    return list(after[-1]), jax.tree.map(lambda leaf: leaf[order], results)


def affine_scan(
    step: Step, start: AffineState, entries: Any, reverse: bool = False
) -> tuple[AffineState, Any]:
    """`lax.scan`. Only a CPU takes the steps in turn."""
    return by_platform(
        cpu=lambda: lax.scan(step, start, entries, reverse=reverse),
        default=lambda: by_doubling(step, start, entries, reverse),
    )


def weights_around(weights: Float[Array, " n"]) -> tuple[Array, Array]:
    """The weight up to and including each position, and that beyond it."""
    return running_sum(weights), running_sum(weights[::-1])[::-1] - weights


def balanced_running_sum(terms: Float[Array, " n"], early: Bool[Array, " n"]) -> Array:
    """Of terms that add to zero: from the start where it is `early`, and otherwise from the end."""
    return jnp.where(early, running_sum(terms), terms - running_sum(terms[::-1])[::-1])
