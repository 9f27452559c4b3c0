"""Random numbers that depend neither on the precision nor on how many are drawn."""

from functools import partial, reduce
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from ..backend import Compiled

Seed: TypeAlias = UInt32[Array, "..."]
_EXACT_COUNT = 32  # The bits of a seed. Beyond it a count is close enough to normal.


@Compiled
def as_threefry(words: UInt32[Array, " k"]) -> PRNGKeyArray:
    """The Threefry key with this data or, for the longer data of other generators, their hash.

    Everything here needs Threefry, whose derived keys are random bits, the same under `vmap`.
    """
    key = jax.random.wrap_key_data(words[:2], impl="threefry2x32")
    return reduce(jax.random.fold_in, words[2:], key)


def stable_keys(key: PRNGKeyArray, count: int) -> PRNGKeyArray:
    """Unlike those of `split`, the first keys do not depend on `count`."""
    return jax.vmap(partial(jax.random.fold_in, key))(lax.iota(jnp.uint32, count))


def stable_uniform(keys: PRNGKeyArray, dtype: np.dtype) -> Float[Array, " m"]:
    """One draw in (0, 1) from each key: the same in both precisions, and with no 64-bit counter."""
    return ((jax.random.key_data(keys)[:, 0] >> 9).astype(dtype) + 0.5) / 2**23


def _mixed(bits: Seed) -> Seed:
    """A bijection in which each bit of the input flips about half of the output."""
    for shift, odd in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):  # The constants of MurmurHash3.
        bits = (bits ^ (bits >> shift)) * np.uint32(odd)
    return bits ^ (bits >> 16)


def branch(seed: Seed, label: ArrayLike) -> Seed:
    """A new seed for each label: far quicker to compile than `fold_in`, and enough for starts."""
    seed, label = jnp.broadcast_arrays(seed, jnp.asarray(label, jnp.uint32))
    return _mixed(seed + np.uint32(0x9E3779B9) * (label + 1))


def uniform(seed: Seed) -> Float[Array, "..."]:
    """The float32 in (0, 1) that a seed stands for."""
    return ((seed >> 9).astype(jnp.float32) + 0.5) / 2**23


def seed_of(words: UInt32[Array, " k"]) -> Seed:
    """One word that depends on all of a key's data."""
    return reduce(branch, words, jnp.uint32(0))


def row_seeds(key: PRNGKeyArray, count: int) -> Seed:
    """One for each of so many rows."""
    return branch(seed_of(jax.random.key_data(key)), lax.iota(jnp.uint32, count))


def _rounded_normal(seeds: Seed, mean: Array, variance: Array) -> Array:
    noise = jax.scipy.special.ndtri(uniform(seeds)).astype(mean.dtype)
    return jnp.round(mean + jnp.sqrt(variance) * noise)


def poisson(seeds: Seed, rate: Float[Array, " n"]) -> Float[Array, " n"]:
    """Counts, with no 64-bit counter as in JAX's own. For a large rate they are normal."""
    draws, small = uniform(seeds).astype(rate.dtype), jnp.minimum(rate, _EXACT_COUNT)

    def next_term(state: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
        chance, below, count = state
        below += chance
        return (chance * small / k, below, count + (below < draws).astype(k.dtype)), None

    terms, zero = lax.iota(rate.dtype, 2 * _EXACT_COUNT) + 1, jnp.zeros_like(rate)
    count = lax.scan(next_term, (jnp.exp(-small), zero, zero), terms)[0][2]
    return jnp.where(rate > _EXACT_COUNT, _rounded_normal(seeds, rate, rate), count)


def heads(seeds: Seed, tosses: Float[Array, " n"]) -> Float[Array, " n"]:
    """Of so many fair coins, likewise."""
    few = jnp.clip(tosses, 1, _EXACT_COUNT).astype(jnp.uint32)
    count = lax.population_count(seeds >> (_EXACT_COUNT - few)).astype(tosses.dtype)
    many = _rounded_normal(seeds, tosses / 2, tosses / 4)
    return jnp.minimum(jnp.where(tosses > _EXACT_COUNT, many, count), tosses)
