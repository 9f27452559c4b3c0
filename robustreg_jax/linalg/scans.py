"""Recurrences whose next state is an affine function of the last."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

State: TypeAlias = list[Array]
"""A few scalars."""
Step: TypeAlias = Callable[[State, Any], tuple[State, Any]]
_Maps: TypeAlias = Float[Array, "n d d+1"]


def _composed(first: _Maps, second: _Maps) -> _Maps:
    product = jnp.sum(second[:, :, :-1, None] * first[:, None], axis=2)
    return product.at[:, :, -1].add(second[:, :, -1])


def by_doubling(step: Step, start: State, entries: Any, reverse: bool) -> tuple[State, Any]:
    """`lax.scan` in log₂ n rounds, which compose the steps' maps (Hillis and Steele 1986)."""
    order = slice(None, None, -1 if reverse else 1)
    entries, first = jax.tree.map(lambda leaf: leaf[order], entries), jnp.stack(start)

    def as_map(own: Any) -> Float[Array, "d d+1"]:
        def moved(state: Array) -> Array:
            return jnp.stack(step(list(state), own)[0])

        zero = jnp.zeros_like(first)
        return jnp.concatenate([jax.jacfwd(moved)(zero), moved(zero)[:, None]], axis=1)

    def double(maps: _Maps, stride: Array) -> tuple[_Maps, None]:
        later = lax.iota(jnp.int32, len(maps))[:, None, None] >= stride
        return jnp.where(later, _composed(jnp.roll(maps, stride, axis=0), maps), maps), None

    maps = jax.vmap(as_map)(entries)
    maps = lax.scan(double, maps, 1 << lax.iota(jnp.int32, (len(maps) - 1).bit_length()))[0]
    after = jnp.sum(maps[:, :, :-1] * first[None, None], axis=2) + maps[:, :, -1]
    results = jax.vmap(step)(list(jnp.concatenate([first[None], after[:-1]]).T), entries)[1]
    return list(after[-1]), jax.tree.map(lambda leaf: leaf[order], results)


def affine_scan(step: Step, start: State, entries: Any, reverse: bool = False) -> tuple[State, Any]:
    """`lax.scan`. Only a CPU takes the steps in turn."""
    return lax.platform_dependent(
        cpu=lambda: lax.scan(step, start, entries, reverse=reverse),
        default=lambda: by_doubling(step, start, entries, reverse),
    )
