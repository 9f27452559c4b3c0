"""Compile the library's entry points, quickly where the library controls the compiler."""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from .linalg.devices import partitioned

R = TypeVar("R")

_CPU_OPTIONS = {
    # It clones the whole nest of loops for each value that it moves, and gains nothing here.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
    # The time goes into library calls and small kernels, which these passes do not speed up.
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
}


def _zero() -> Array:
    return jnp.int32(0)


_probe = jax.jit(_zero)


def in_trace(*arguments: Any) -> bool:
    """Whether a JAX transformation is watching, even if only closed-over constants were passed."""
    leaves = jax.tree.leaves(arguments, lambda node: isinstance(node, Iterator))  # Such as folds.
    traced = any(isinstance(leaf, Tracer) for leaf in leaves)
    return traced or isinstance(_probe(), Tracer)


def _guarded() -> bool:
    levels = (
        jax.config.jax_transfer_guard_host_to_device,  # pyright: ignore[reportAttributeAccessIssue]
        jax.config.jax_transfer_guard_device_to_device,  # pyright: ignore[reportAttributeAccessIssue]
    )
    return any(level not in (None, "allow") for level in levels)


def sent(arguments: R) -> R:
    """The arguments of a compiled program, moved explicitly to the devices that will run it.

    Without a transfer guard that is left to the call itself, which does it faster.
    """
    if not _guarded() or isinstance(_probe(), Tracer):
        return arguments
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    placed = [a.sharding for a in arrays if not isinstance(a, Tracer) and a.committed]
    target = max(placed, key=lambda sharding: sharding.num_devices, default=None)
    if isinstance(target, NamedSharding):
        target = NamedSharding(target.mesh, PartitionSpec())

    def send(leaf: Any) -> Any:
        if isinstance(leaf, Tracer) or (isinstance(leaf, jax.Array) and leaf.committed):
            return leaf
        return jax.device_put(leaf, target)

    return jax.tree.map(send, arguments)


@functools.cache
def _compiler_options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    flags = os.environ.get("XLA_FLAGS", "")  # What the user set there stands.
    options = {name: value for name, value in _CPU_OPTIONS.items() if name not in flags}
    try:
        jax.jit(_zero, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's option names are not a stable interface.
        return {}
    return options


class EntryPoint(Generic[R]):
    """`jax.jit`, with compiler options when it is the outermost transformation.

    The arguments may be sharded in any way. The results are replicated.
    """

    def __init__(self, function: Callable[..., R]) -> None:
        @functools.wraps(function)
        def on_any_mesh(*arguments: Any) -> R:
            return partitioned(function, *arguments)

        self._function = on_any_mesh
        self._nested = jax.jit(on_any_mesh)

    @functools.cached_property
    def _outermost(self) -> jax.stages.Wrapped:
        return jax.jit(self._function, compiler_options=_compiler_options())

    def __call__(self, *arguments: Any) -> R:
        return (self._nested if in_trace(arguments) else self._outermost)(*sent(arguments))

    def compiled(self, *arguments: Any) -> Callable[..., R]:
        """The program for arguments like these, which any thread can then launch."""
        program = self._outermost.lower(*sent(arguments)).compile()
        return lambda *arguments: program(*sent(arguments))
