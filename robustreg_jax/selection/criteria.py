"""Information criteria."""

import math

import jax.numpy as jnp

from ..linalg.types import Scalar

_CONSTANT = 0.7
"""The best of p useless columns takes about log p / n off the log of the loss. With this constant
the price passes that at n = 65 and then pulls away, so selection is consistent but not timid."""


def hbic_price(n: Scalar, p: int) -> Scalar:
    """What one more variable must take off the log of the rank loss.

    It is a multiple of log log n · log p / n (Wang, Peng, Bradic, Li and Wu 2020), and at least the
    BIC's price, which that falls below when there are very few columns.
    """
    return jnp.maximum(_CONSTANT * jnp.log(jnp.log(n)) * math.log(p), jnp.log(n) / 2) / n


def hbic(loss: Scalar, variables: Scalar, n: Scalar, p: int) -> Scalar:
    """log(loss) plus the price of the variables, which grows without bound as they near n."""
    crowding = n / jnp.maximum(n - variables, 0)
    return jnp.log(loss) + hbic_price(n, p) * variables * crowding
