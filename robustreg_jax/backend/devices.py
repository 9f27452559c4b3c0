"""What a device offers: which form of a program it gets, and how much memory it has.

Many steps have one form for a CPU and another for accelerators. With the environment variable
`ROBUSTREG_JAX_AS_ACCELERATOR=1` at import, a CPU gets the latter too, so that it can be tested and
timed without one.
"""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.backend import get_default_device
from jax.sharding import Mesh

from .arrays import Flag, placement

R = TypeVar("R")

AS_ACCELERATOR = os.environ.get("ROBUSTREG_JAX_AS_ACCELERATOR", "") not in ("", "0")
_HARMLESS = 2**27
"""JAX itself takes more bytes than this, so a smaller request is not checked."""
_GROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


Device: TypeAlias = Any  # JAX hides the class from type checkers.


def device_of(arrays: list[Any]) -> Device:
    """Return a device of this process that a program for these arrays runs on.

    A mesh may also hold the devices of other hosts, which cannot be asked for their memory.
    """
    place = placement(arrays)
    local = () if place is None else place.addressable_devices
    return min(local, key=lambda device: device.id, default=None) or get_default_device()


def by_platform(*arguments: Any, cpu: Callable[..., R], default: Callable[..., R]) -> R:
    """Apply the form that suits the device that the program is compiled for. Both are traced."""
    if AS_ACCELERATOR:
        return default(*arguments)
    return lax.platform_dependent(*arguments, cpu=cpu, default=default)


def on_cpu() -> Flag:
    """Whether the program runs on a CPU, as a constant that is known when it compiles."""
    return by_platform(cpu=lambda: jnp.bool_(True), default=lambda: jnp.bool_(False))


def runs_on_cpu(data: Any, mesh: Mesh | None = None) -> bool:
    """Whether the data are on a CPU, for a choice before tracing. A tracer has the default."""
    device = device_of(jax.tree.leaves(data)) if mesh is None else mesh.devices.flat[0]
    return device.platform == "cpu" and not AS_ACCELERATOR


class TooLargeError(MemoryError, ValueError):
    """The buffers of a request exceed the device's memory."""


def _host_limit() -> float:
    """Return the least of the machine's memory, its container's and the process's, in bytes."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _GROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def limit(device: Device) -> float:
    """Return the device's memory in bytes, or infinity if it does not say."""
    if device.platform == "cpu":
        return _host_limit()
    return (device.memory_stats() or {}).get("bytes_limit", float("inf"))


def check_fits(size: float, what: str, alternative: str, arrays: Any = ()) -> None:
    """Raise if `size` bytes exceed the memory of the device that has the arrays."""
    if size > _HARMLESS and size > (most := limit(device_of(jax.tree.leaves(arrays)))):
        raise TooLargeError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, but there are {most / 1e9:,.1f} GB."
            f" {alternative}"
        )
