"""The library's one generator of random numbers: a hash of a seed and of labels.

A draw depends neither on the precision, nor on how many are drawn, nor on JAX's generator. It also
compiles far more quickly than `jax.random` does.
"""

from functools import reduce
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, UInt32

from ..backend import Compiled
from ..backend.arrays import AnyArray

Seed: TypeAlias = UInt32[Array, "..."]
Key: TypeAlias = UInt32[AnyArray, " 2"]
"""What the library keeps of the user's random key."""
_EXACT_COUNT = 32  # The bits of a seed. Beyond it a count is close enough to normal.


def _mixed(bits: Seed) -> Seed:
    """Scramble the bits by a bijection in which each bit of the input flips half of the output."""
    for shift, odd in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):  # The constants of MurmurHash3.
        bits = (bits ^ (bits >> shift)) * np.uint32(odd)
    return bits ^ (bits >> 16)


def branch(seed: Seed, label: ArrayLike) -> Seed:
    """Derive a new seed for each label."""
    seed, label = jnp.broadcast_arrays(seed, jnp.asarray(label, jnp.uint32))
    return _mixed(seed + np.uint32(0x9E3779B9) * (label + 1))


def uniform(seed: Seed) -> Float[Array, "..."]:
    """Return the float32 in (0, 1) that each seed stands for."""
    return ((seed >> 9).astype(jnp.float32) + 0.5) / 2**23


def branches(seed: Seed, count: int) -> Seed:
    """Derive so many seeds. The first ones do not depend on `count`."""
    return branch(seed, lax.iota(jnp.uint32, count))


def white_noise(label: Array | int, size: int, dtype: np.dtype) -> Float[Array, " size"]:
    """Draw uniform numbers of mean 0 and variance 1. Unlike signs, a few never cancel exactly."""
    draws = uniform(branches(branch(jnp.uint32(0), label), size))
    return 3**0.5 * (2 * draws.astype(dtype) - 1)


def seed_of(words: UInt32[AnyArray, " k"]) -> Seed:
    """Return one seed that depends on all of a key's words."""
    return reduce(branch, jnp.asarray(words), jnp.uint32(0))


@Compiled
def _two_words(words: UInt32[Array, " k"]) -> Key:
    return jnp.stack([seed_of(half) for half in jnp.split(words, 2)])


def read_key(key: Any) -> Key:
    """Read a JAX random key of any generator. `None` is a fixed one."""
    words = np.zeros(2, np.uint32) if key is None else key
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(key)
    if getattr(words, "dtype", None) != np.uint32 or words.shape not in ((2,), (4,)):
        raise TypeError(
            f"key must be one JAX random key, such as jax.random.key(0), but got {key!r}"
        )
    return words if words.size == 2 else _two_words(words)


def _rounded_normal(seeds: Seed, mean: Array, variance: Array) -> Array:
    noise = jax.scipy.special.ndtri(uniform(seeds)).astype(mean.dtype)
    return jnp.round(mean + jnp.sqrt(variance) * noise)


def gamma(seeds: Seed, shape: Float[Array, " n"]) -> Float[Array, " n"]:
    """Draw sums of so many exponential numbers, for several as Wilson and Hilferty (1931) do."""
    draws, several = uniform(seeds).astype(shape.dtype), jnp.maximum(shape, 2)
    base = 1 - 1 / (9 * several) + jax.scipy.special.ndtri(draws) / (3 * jnp.sqrt(several))
    return shape * jnp.where(shape < 2, -jnp.log(draws), jnp.abs(base) ** 3)


def heads(seeds: Seed, tosses: Float[Array, " n"]) -> Float[Array, " n"]:
    """Draw the number of heads in so many fair tosses. For many it is a rounded normal number."""
    few = jnp.clip(tosses, 1, _EXACT_COUNT).astype(jnp.uint32)
    count = lax.population_count(seeds >> (_EXACT_COUNT - few)).astype(tosses.dtype)
    many = _rounded_normal(seeds, tosses / 2, tosses / 4)
    return jnp.minimum(jnp.where(tosses > _EXACT_COUNT, many, count), tosses)
