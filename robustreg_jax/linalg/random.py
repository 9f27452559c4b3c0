"""Random numbers that depend neither on the precision nor on how many are drawn."""

from functools import partial, reduce
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

Seed: TypeAlias = UInt32[Array, "..."]


@jax.jit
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
