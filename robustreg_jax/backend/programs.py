"""The library's `jax.jit`, for every function that the host calls.

Outside a trace, `Compiled` finds its program in memory or on disk (see `cache`), or else compiles
it with options that make that quick on a CPU. Inside a trace it is `jax.jit` itself.
`StoredProgram` also takes sharded arguments.
"""

import contextlib
import functools
import gc
import os
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import jaxprs_in_params
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from .arrays import is_placed, is_traced, placement
from .cache import PROGRAMS, Program, ProgramFile
from .devices import check_fits, device_of, partitioned
from .host import (
    compiled_aside,
    compiling,
    program_is_missing,
    refuse_forked_child,
    run_interruptibly,
)

R = TypeVar("R")

_ARRAY = jax.Array | np.ndarray | np.generic
_SMALL_ENTRIES, _SMALL_LENGTH = 2**16, 2**12
"""Data are small if no array has more entries, or a longer axis."""
_LEAST_SOLVER = 1000
"""A program with fewer operations holds no solver, and so ends after a few passes over its data."""


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """Whether XLA has this option. Its options come and go between releases."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _compiler_options(arrays: list[Any]) -> dict[str, Any]:
    """Choose the options for a CPU, except those that the user has set in `XLA_FLAGS`."""
    if device_of(arrays).platform != "cpu":
        return {}
    # This pass clones the whole nest of loops for each value that it moves, and gains nothing here.
    passes = ["while-loop-invariant-code-motion"]
    # The time goes into library calls and small kernels, which LLVM's passes do not speed up.
    options = {"xla_llvm_disable_expensive_passes": True, "xla_backend_optimization_level": 1}
    if all(a.size <= _SMALL_ENTRIES and max(a.shape, default=0) <= _SMALL_LENGTH for a in arrays):
        # A tree of partial sums takes several kernels, and only a long sum needs its digits.
        # Handing half of a short kernel to a thread gains nothing, and on a busy machine it waits.
        passes += "simplify-while-loops", "tree_reduction_rewriter", "cpu-parallel-task-assigner"
        # The older emitters put many kernels in one LLVM module, and the newer set up one for each.
        options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 8}
    options |= {"xla_disable_hlo_passes": ",".join(passes)}
    flags = os.environ.get("XLA_FLAGS", "")
    return {k: v for k, v in options.items() if k not in flags and _is_known(k, v)}


def _operations(traced: jax.stages.Traced) -> int:
    """Count the operations of a program, with each function counted wherever it is called."""

    @functools.cache
    def count(jaxpr: Any) -> int:
        inner = (part for step in jaxpr.eqns for part in jaxprs_in_params(step.params))
        return len(jaxpr.eqns) + sum(map(count, inner))

    return count(traced.jaxpr)


def compile_program(
    jit: Callable[..., jax.stages.Wrapped], arrays: list[Any], file: ProgramFile | None
) -> Program:
    """Compile the function that `jit` gives for the keywords of `jax.jit`, and store it."""
    events: list[str] = []

    def note(event: str, **_: Any) -> None:
        events.append(event.rpartition("/")[2])

    with compiling(), contextlib.ExitStack() as undo:
        # Tracing makes little garbage, and would spend a third of its time in the collector.
        if gc.isenabled():
            undo.callback(gc.enable)
            gc.disable()
        traced = jit(compiler_options=_compiler_options(arrays)).trace(*arrays)
        lowered = traced.lower()
        undo.close()
        jax.monitoring.register_event_listener(note)
        undo.callback(jax.monitoring.unregister_event_listener, note)
        program = Program(compiled_aside(lowered), _operations(traced))
    # A program that comes from JAX's own cache has lost the code to store again.
    if file and "cache_hits" not in events:
        file.save(program)
    return program


def _launch(program: Program, arrays: list[Any]) -> Any:
    if program.operations < _LEAST_SOLVER:
        return program.run(*arrays)
    return run_interruptibly(lambda: program.run(*arrays))


@jax.tree_util.register_static
class _Context:
    """A token for the settings under which it was traced, such as the precision and the mesh."""


@jax.jit
def _probe() -> tuple[Array, _Context]:
    """Return an array, which is a tracer inside a trace, and a token of the settings.

    JAX traces this anew, and so makes a new token, whenever it would trace any function anew.
    """
    return jnp.int32(0), _Context()


def in_trace(*arguments: Any) -> bool:
    """Whether a JAX transformation is watching, even if only closed-over constants were passed."""
    refuse_forked_child()
    leaves = jax.tree.leaves(arguments, lambda node: isinstance(node, Iterator))  # Such as folds.
    return is_traced(leaves) or is_traced(_probe())


def _guarded() -> bool:
    levels = (
        jax.config.jax_transfer_guard_host_to_device,  # pyright: ignore[reportAttributeAccessIssue]
        jax.config.jax_transfer_guard_device_to_device,  # pyright: ignore[reportAttributeAccessIssue]
    )
    return any(level not in (None, "allow") for level in levels)


def sent(arguments: R) -> R:
    """Move the arguments of a compiled program explicitly to the devices that will run it.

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
    refuse_forked_child()
    leaves, tree = jax.tree.flatten(arguments)
    arrays, constants = [], []
    for position, leaf in enumerate(leaves):
        if isinstance(leaf, _ARRAY):
            arrays.append(leaf)
        else:
            constants.append((position, leaf))
    return sent(arrays), _Structure(tree, tuple(constants))


def _kind(array: Any) -> tuple[Any, ...]:
    """Return what a program is specific to: the shape, the type and the place of an array."""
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
        """Jit a new function each time, since JAX holds a program as long as its function lives."""

        def flat(*arrays: Array) -> R:
            return self._call(*structure.around(arrays))

        flat.__name__ = flat.__qualname__ = self._function.__name__
        return jax.jit(flat, **options)

    def _program(self, arrays: list[Any], structure: _Structure, context: _Context) -> Program:
        kinds = tuple(map(_kind, arrays))

        def find() -> tuple[Program, int]:
            program_is_missing()
            file = ProgramFile.of(self._function, structure, kinds, arrays)
            jit = functools.partial(self._jitted, structure)
            program = (file and file.load()) or compile_program(jit, arrays, file)
            if use := program.run.memory_analysis():
                buffers = use.temp_size_in_bytes + use.output_size_in_bytes
                size = use.argument_size_in_bytes + buffers
                advice = "Use float32, the default solver, a smaller batch_size or fewer columns"
                check_fits(size, "This call", advice, arrays)
            return program, program.operations

        return PROGRAMS.get((self, structure, kinds, context), find)

    def _nested(self, arrays: list[Any], structure: _Structure) -> jax.stages.Wrapped:
        """Return the function for use in a trace.

        Under `vmap` or `grad` alone it compiles too, and so it counts against the store.
        """

        def trace() -> tuple[jax.stages.Wrapped, int]:
            jitted = self._jitted(structure)
            return jitted, _operations(jitted.trace(*arrays))

        shapes = tuple((array.shape, array.dtype) for array in arrays)
        return PROGRAMS.get((self, structure, shapes), trace)

    def __call__(self, *arguments: Any) -> R:
        (arrays, structure), (zero, context) = _flatten(arguments), _probe()
        if is_traced((zero, arrays)) or jax.config.jax_disable_jit:  # pyright: ignore[reportAttributeAccessIssue]
            return self._nested(arrays, structure)(*arrays)
        return _launch(self._program(arrays, structure, context), arrays)

    def prepared_for(self, *arguments: Any) -> Callable[..., R]:
        """Return the program for arguments just like these, to launch quickly from any thread."""
        program = self._program(*_flatten(arguments), _probe()[1])
        return lambda *arguments: _launch(program, _flatten(arguments)[0])


class StoredProgram(Compiled[R]):
    """A `Compiled` function whose arguments may be sharded. Its results are replicated."""

    def _call(self, *arguments: Any) -> R:
        arrays, structure = _flatten(arguments)
        return partitioned(lambda *leaves: self._function(*structure.around(leaves)), *arrays)
