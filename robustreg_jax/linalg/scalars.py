"""Loops over single entries, for a CPU.

XLA compiles a loop that touches only a few numbers in each iteration as one kernel. That is quicker
to compile and to run than rounds over whole arrays. An accelerator would launch every iteration,
and a batch or a mesh would make each cost a whole array, so those get the rounds.
"""

from collections.abc import Callable
from typing import TypeVar

from jax import lax
from jaxtyping import Array, ArrayLike

from .devices import shared_mesh, varying
from .lanes import lane_by_lane_on_cpu

R = TypeVar("R")


def entry(values: Array, index: ArrayLike) -> Array:
    """`values[index]`, with the index held within range."""
    return lax.dynamic_index_in_dim(values, index, 0, False, allow_negative_indices=False)


def with_entry(values: Array, index: ArrayLike, new: Array) -> Array:
    """`values.at[index].set(new)` without a scatter, which would break up the kernel."""
    return lax.dynamic_update_index_in_dim(values, new, index, 0, allow_negative_indices=False)


def by_entries_on_cpu(
    by_entries: Callable[..., R], by_arrays: Callable[..., R]
) -> Callable[..., R]:
    """One function from two forms of it. They close over no tracer, and have no derivatives."""

    def alone(arguments: tuple[Array, ...]) -> R:
        if shared_mesh(arguments) is not None:
            return by_arrays(*arguments)
        return lax.platform_dependent(*arguments, cpu=by_entries, default=by_arrays)

    call = lane_by_lane_on_cpu(alone, lambda arguments: by_arrays(*arguments))
    return lambda *arguments: call(varying(lax.stop_gradient(arguments)))
