"""Running sums and maxima of a vector.

For a CPU, XLA compiles its own as five kernels. A loop over the entries is one, and runs faster.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Shaped

from .devices import varying
from .scalars import by_entries_on_cpu, entry, with_entry
from .types import Count

_State = tuple[Array, Array]
"""The result so far, and what rounding has taken from it."""


def _scanned(step: Callable[[_State, Array], _State], values: Array, start: Array) -> Array:
    def next_entry(index: Count, done: tuple[_State, Array]) -> tuple[_State, Array]:
        state = step(done[0], entry(values, index))
        return varying((state, with_entry(done[1], index, state[0])))

    first = varying(((start, jnp.zeros_like(start)), jnp.zeros_like(values)))
    return lax.fori_loop(jnp.int32(0), jnp.int32(values.size), next_entry, first)[1]


def _add(state: _State, value: Array) -> _State:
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
