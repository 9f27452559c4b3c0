"""Random numbers that depend neither on the precision nor on how many are drawn."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray


def stable_keys(key: PRNGKeyArray, count: int) -> PRNGKeyArray:
    """Unlike those of `split`, the first keys do not depend on `count`."""
    return jax.vmap(partial(jax.random.fold_in, key))(lax.iota(jnp.uint32, count))


def stable_uniform(keys: PRNGKeyArray, dtype: np.dtype) -> Float[Array, " m"]:
    """One draw in (0, 1) from each key: the same in both precisions, and with no 64-bit counter."""
    return ((jax.random.key_data(keys)[:, 0] >> 9).astype(dtype) + 0.5) / 2**23
