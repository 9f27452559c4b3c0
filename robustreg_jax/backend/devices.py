"""What the devices offer: the form of a program that each gets, its memory, and meshes of them.

Many steps have one form for a CPU and another for accelerators. With the environment variable
`ROBUSTREG_JAX_AS_ACCELERATOR=1` at import, a CPU gets the latter too, so that it can be tested and
timed without one.

The solvers are written for whole arrays, and the compiler partitions them. Within one solve only X
is split: what is read from it is made whole at once, so the steps in between need no communication.
"""

import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jax.extend.backend import get_default_device
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, UInt32

from .arrays import Flag, Matrix, placement

R = TypeVar("R")

AS_ACCELERATOR = os.environ.get("ROBUSTREG_JAX_AS_ACCELERATOR", "") not in ("", "0")
_UNCHECKED_BYTES = 2**27
"""JAX itself takes more bytes than this, so a smaller request is not checked."""
_GROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


Device: TypeAlias = Any  # JAX hides the class from type checkers.
T = TypeVar("T")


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
    """Whether the data are on a CPU. Traced data are taken to be on the default device."""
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
    if size > _UNCHECKED_BYTES and size > (most := limit(device_of(jax.tree.leaves(arrays)))):
        raise TooLargeError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, but there are {most / 1e9:,.1f} GB."
            f" {alternative}"
        )


def shared_mesh(tree: Any) -> AbstractMesh | None:
    """Return the mesh over which the compiler will partition work on these arrays, if any."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return next((mesh for mesh in meshes if mesh.auto_axes or mesh.explicit_axes), None)


def shard_count(design: Any) -> int:
    """Return into how many parts X may be split. In a trace every `Auto` axis might split it."""
    X = next(iter(jax.tree.leaves(design)), None)
    if not isinstance(X, jax.Array) or X.ndim < 2:
        return 1
    if not isinstance(X, Tracer):
        return X.size // math.prod(X.sharding.shard_shape(X.shape))
    sharding = jax.typeof(X).sharding
    named = jax.tree.leaves(tuple(sharding.spec))
    return math.prod(sharding.mesh.shape[axis] for axis in (*sharding.mesh.auto_axes, *named))


def replicated(tree: T, mesh: AbstractMesh | None = None) -> T:
    """Make the arrays whole on every device. Lanes of a `vmap` stay where they are.

    With explicit axes it returns its input, as `partitioned` does the work there.
    """
    mesh = mesh or shared_mesh(tree)
    if mesh is None or mesh.explicit_axes:
        return tree
    # Next to a product with X, the constraint alone would make the compiler gather X instead of the
    # product. The inner barrier prevents that, and the outer one does so in the backward pass.
    whole = NamedSharding(mesh, PartitionSpec())
    constrained = lax.with_sharding_constraint(lax.optimization_barrier(tree), whole)
    return lax.optimization_barrier(constrained)


def gather_columns(X: Matrix, index: UInt32[Array, " k"]) -> Float[Array, "n k"]:
    """Return `X[:, index]` in a form that keeps the compiler from gathering a sharded X whole."""
    mesh, (n, p) = shared_mesh(X), X.shape
    if mesh is None:
        return X[:, index]
    # Each equal block of columns is read at the same positions, and only the owner's copy survives
    # the sum. So n × k numbers travel, and not X.
    shards = math.gcd(p, mesh.size)
    shard, within = jnp.divmod(replicated(index, mesh), p // shards)
    candidates = X.reshape(n, shards, -1)[:, :, within]
    owner = lax.iota(jnp.uint32, shards)[:, None] == shard[None]
    return replicated(jnp.sum(jnp.where(owner, candidates, 0), axis=1), mesh)


def partitioned(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` with all mesh axes left to the compiler, and replicate its result."""
    mesh, arguments = shared_mesh(arguments), varying(arguments)
    if mesh is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        if not mesh.explicit_axes:
            return replicated(function(*arguments))
        automatic = jax.sharding.auto_axes(axes=mesh.explicit_axes, out_sharding=PartitionSpec())
        return automatic(function)(*arguments)


def map_over_devices(function: Callable[[Any, Any], T], shared: Any, parts: Any, mesh: Mesh) -> T:
    """Call `function(shared, parts)`, giving each device a slice of the leading axis of `parts`.

    That axis must be a multiple of `mesh.size`. The devices do not communicate until their results
    are gathered.
    """
    context, axes = jax.sharding.get_abstract_mesh(), mesh.axis_names
    if context.axis_names == axes:
        mesh = Mesh(mesh.devices, axes, axis_types=context.axis_types)

    def device_part(leaf: Array) -> Array:
        size = len(leaf) // mesh.size
        return lax.dynamic_slice_in_dim(leaf, lax.axis_index(axes) * size, size)

    def on_one_device(shared: Any, parts: Any) -> T:
        return lax.all_gather(function(shared, jax.tree.map(device_part, parts)), axes, tiled=True)

    whole = PartitionSpec()
    mapped = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
    )
    return mapped(shared, parts)


def varying(tree: T) -> T:
    """Inside `shard_map`, give the values the type of those that differ between the devices.

    A loop's state, and the results of two branches, must agree in that type.
    """
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if not axes:
        return tree
    anywhere = lax.pcast(jnp.bool_(True), tuple(axes), to="varying")

    def retyped(leaf: Array) -> Array:
        return lax.select(anywhere, leaf, leaf)

    return jax.tree.map(retyped, tree)
