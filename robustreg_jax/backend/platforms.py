"""Which form of a program a device gets.

Many steps have one form for a CPU and another for accelerators. With the environment variable
`ROBUSTREG_JAX_AS_ACCELERATOR=1` at import, a CPU gets the latter too, so that it can be tested and
timed without one.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from .compiler import device_of
from .types import Flag

R = TypeVar("R")

VARIABLE = "ROBUSTREG_JAX_AS_ACCELERATOR"
AS_ACCELERATOR = os.environ.get(VARIABLE, "") not in ("", "0")


def by_platform(*arguments: Any, cpu: Callable[..., R], default: Callable[..., R]) -> R:
    """The form for the device that the program is compiled for. Both are traced."""
    if AS_ACCELERATOR:
        return default(*arguments)
    return lax.platform_dependent(*arguments, cpu=cpu, default=default)


def on_cpu() -> Flag:
    """A constant of the compiled program."""
    return by_platform(cpu=lambda: jnp.bool_(True), default=lambda: jnp.bool_(False))


def runs_on_cpu(data: Any, mesh: Mesh | None = None) -> bool:
    """For choices made before tracing. A tracer does not show its device, so it has the default."""
    device = device_of(jax.tree.leaves(data)) if mesh is None else mesh.devices.flat[0]
    return device.platform == "cpu" and not AS_ACCELERATOR
