"""The library's `jax.jit`, for every function that the host calls.

Outside a trace it finds the program in memory (`store`), on disk (`disk`) or by compiling it
(`compiler`). Inside one it is `jax.jit` itself.
"""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from .arrays import is_placed, is_traced, placement
from .cache import PROGRAMS, entry_for
from .compiler import Program, compile_program, operations
from .devices import check_program
from .host import compiling
from .sharding import partitioned

R = TypeVar("R")

_ARRAY = jax.Array | np.ndarray | np.generic


@jax.tree_util.register_static
class _Context:
    """Stands for the settings under which it was traced, such as the precision and the mesh."""


@jax.jit
def _probe() -> tuple[Array, _Context]:
    """JAX traces it anew whenever it would trace any function anew."""
    return jnp.int32(0), _Context()


def in_trace(*arguments: Any) -> bool:
    """Whether a JAX transformation is watching, even if only closed-over constants were passed."""
    leaves = jax.tree.leaves(arguments, lambda node: isinstance(node, Iterator))  # Such as folds.
    return any(isinstance(leaf, Tracer) for leaf in leaves) or isinstance(_probe()[0], Tracer)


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
    if not _guarded() or in_trace():
        return arguments
    target = placement(arguments)
    if isinstance(target, NamedSharding):
        target = NamedSharding(target.mesh, PartitionSpec())

    def send(leaf: Any) -> Any:
        return leaf if isinstance(leaf, Tracer) or is_placed(leaf) else jax.device_put(leaf, target)

    return jax.tree.map(send, arguments)


class _Structure(NamedTuple):
    """All of a call's arguments but their arrays."""

    tree: Any
    constants: tuple[tuple[int, Hashable], ...]
    """The leaves that are no arrays, with their positions."""

    def around(self, arrays: tuple[Array, ...]) -> Any:
        leaves: list[Any] = list(arrays)
        for position, constant in self.constants:
            leaves.insert(position, constant)
        return self.tree.unflatten(leaves)


def _flatten(arguments: tuple[Any, ...]) -> tuple[list[Any], _Structure]:
    leaves, tree = jax.tree.flatten(arguments)
    arrays, constants = [], []
    for position, leaf in enumerate(leaves):
        if isinstance(leaf, _ARRAY):
            arrays.append(leaf)
        else:
            constants.append((position, leaf))
    return sent(arrays), _Structure(tree, tuple(constants))


def _kind(array: Any) -> tuple[Any, ...]:
    """What a program is specific to: the shape, the type and the place."""
    if isinstance(array, np.ndarray | np.generic):
        return array.shape, array.dtype, False, None
    place = getattr(array, "format", array.sharding) if array.committed else None
    return array.shape, array.dtype, array.aval.weak_type, place


class Compiled(Generic[R]):
    """A compiled function of pytrees. Leaves that are no arrays are constants of the program."""

    def __init__(self, function: Callable[..., R]) -> None:
        self._function = function
        functools.update_wrapper(self, function)

    def _call(self, *arguments: Any) -> R:
        return self._function(*arguments)

    def _jitted(self, structure: _Structure, **options: Any) -> jax.stages.Wrapped:
        """A new function each time, since JAX holds a program as long as its function lives."""

        def flat(*arrays: Array) -> R:
            return self._call(*structure.around(arrays))

        flat.__name__ = flat.__qualname__ = self._function.__name__
        return jax.jit(flat, **options)

    def _program(self, arrays: list[Any], structure: _Structure, context: _Context) -> Program:
        kinds = tuple(map(_kind, arrays))

        def find() -> tuple[Program, int]:
            entry = entry_for(self._function, structure, kinds, arrays)
            program = entry and entry.load()
            if program is None:
                with compiling():
                    program = compile_program(functools.partial(self._jitted, structure), arrays)
                if entry and program.fresh:
                    entry.save(program)
            check_program(program.run, arrays)
            return program, program.operations

        return PROGRAMS.get((self, structure, kinds, context), find)

    def _nested(self, arrays: list[Any], structure: _Structure) -> jax.stages.Wrapped:
        """Under `vmap` or `grad` alone this compiles too, and so counts against the store."""

        def trace() -> tuple[jax.stages.Wrapped, int]:
            jitted = self._jitted(structure)
            return jitted, operations(jitted.trace(*arrays).jaxpr.jaxpr)

        shapes = tuple((array.shape, array.dtype) for array in arrays)
        return PROGRAMS.get((self, structure, shapes), trace)

    def __call__(self, *arguments: Any) -> R:
        (arrays, structure), (zero, context) = _flatten(arguments), _probe()
        if is_traced((zero, arrays)) or jax.config.jax_disable_jit:  # pyright: ignore[reportAttributeAccessIssue]
            return self._nested(arrays, structure)(*arrays)
        return self._program(arrays, structure, context).run(*arrays)

    def prepared_for(self, *arguments: Any) -> Callable[..., R]:
        """The program for arguments just like these, to launch quickly and from any thread."""
        run = self._program(*_flatten(arguments), _probe()[1]).run
        return lambda *arguments: run(*_flatten(arguments)[0])


class EntryPoint(Compiled[R]):
    """The same for arguments that may be sharded in any way. The results are replicated."""

    def _call(self, *arguments: Any) -> R:
        arrays, structure = _flatten(arguments)
        return partitioned(lambda *own: self._function(*structure.around(own)), *arrays)
