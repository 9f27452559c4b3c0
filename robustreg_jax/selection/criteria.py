"""Information criteria."""

import jax.numpy as jnp

from ..linalg.types import Scalar


def hbic_price(n: Scalar, p: int) -> Scalar:
    """What one more variable must take off the log of the rank loss.

    It is log log n · log p / n (Wang, Peng, Bradic, Li and Wu 2020), and at least the BIC's price,
    which that falls below when there are very few columns.
    """
    return jnp.maximum(jnp.log(jnp.log(n)) * jnp.log(float(p)), jnp.log(n) / 2) / n


def hbic(loss: Scalar, variables: Scalar, n: Scalar, p: int) -> Scalar:
    """log(loss) plus the price of the variables, which grows without bound as they near n."""
    crowding = n / jnp.maximum(n - variables, 0)
    return jnp.log(loss) + hbic_price(n, p) * variables * crowding
