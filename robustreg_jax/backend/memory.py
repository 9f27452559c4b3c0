"""Refuse a request that cannot fit, before the system ends the process or XLA fails."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax

from .compiler import Device, device_of

_HARMLESS = 2**27  # In bytes. Less than JAX itself takes, and so not worth a look at the limits.
_GROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


class TooLargeError(MemoryError, ValueError):
    """The buffers of a request exceed the device's memory."""


def _host_limit() -> float:
    """The least of the machine's memory, its container's and the process's."""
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
    """The device's memory in bytes, or infinity if it does not say."""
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


def check_program(program: jax.stages.Compiled, arrays: list[Any]) -> None:
    """The same by the compiler's own count, for what could not be foreseen."""
    use = program.memory_analysis()
    if use is not None:
        check_fits(
            use.argument_size_in_bytes + use.temp_size_in_bytes + use.output_size_in_bytes,
            "This call",
            "Use float32, the default solver, a smaller batch_size or fewer columns",
            arrays,
        )
