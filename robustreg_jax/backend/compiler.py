"""Trace and compile one program, with the options that make that quick on a CPU."""

import contextlib
import functools
import gc
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

from .devices import device_of

# This pass clones the whole nest of loops for each value that it moves, and gains nothing here.
_NO_MOTION = "while-loop-invariant-code-motion"
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": _NO_MOTION,
    # The time goes into library calls and small kernels, which these passes do not speed up.
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
}
# A tree of partial sums takes several kernels, and only a long sum needs its digits.
_NO_TREES = "tree_reduction_rewriter"
# Handing half of a short kernel to a thread gains nothing, and on a busy machine it has to wait.
_NO_THREADS = "cpu-parallel-task-assigner"
_SMALL_DATA_OPTIONS = {
    "xla_disable_hlo_passes": f"{_NO_MOTION},simplify-while-loops,{_NO_TREES},{_NO_THREADS}",
    # The older emitters put many kernels in one LLVM module, where the newer set up one for each.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 8,
}
_SMALL_ENTRIES, _SMALL_LENGTH = 2**16, 2**12


class Program(NamedTuple):
    """A compiled function of arrays, and a measure of the memory that its code takes."""

    run: jax.stages.Compiled
    operations: int
    fresh: bool = False
    """Whether it was compiled just now. One that was loaded has lost the code to store again."""


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """XLA's option names are not a stable interface."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(arrays: list[Any]) -> dict[str, Any]:
    if device_of(arrays).platform != "cpu":
        return {}
    small = all(
        a.size <= _SMALL_ENTRIES and max(a.shape, default=0) <= _SMALL_LENGTH for a in arrays
    )
    options = _CPU_OPTIONS | (_SMALL_DATA_OPTIONS if small else {})
    flags = os.environ.get("XLA_FLAGS", "")  # What the user set there stands.
    return {k: v for k, v in options.items() if k not in flags and _is_known(k, v)}


def operations(jaxpr: Jaxpr) -> int:
    """How many it holds, with each function counted wherever it is called."""
    counts: dict[int, int] = {}

    def count(own: Jaxpr) -> int:
        if id(own) not in counts:
            inner = (part for step in own.eqns for part in jaxprs_in_params(step.params))
            counts[id(own)] = len(own.eqns) + sum(map(count, inner))
        return counts[id(own)]

    return count(jaxpr)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects and little garbage, and a third of its time would go to that."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextlib.contextmanager
def _events() -> Iterator[set[str]]:
    """The names of those that JAX records meanwhile."""
    names: set[str] = set()

    def note(event: str, **_: Any) -> None:
        names.add(event.rpartition("/")[2])

    jax.monitoring.register_event_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_listener(note)


def compile_program(jit: Callable[..., jax.stages.Wrapped], arrays: list[Any]) -> Program:
    """`jit` takes the keywords of `jax.jit`, and gives the function to compile."""
    with _without_collection():
        traced = jit(compiler_options=_options(arrays)).trace(*arrays)
        lowered, size = traced.lower(), operations(traced.jaxpr.jaxpr)
    with _events() as events:
        run = lowered.compile()
    # With JAX's own cache in use, it takes a lookup that found nothing.
    cached = jax.config.jax_enable_compilation_cache and jax.config.jax_compilation_cache_dir  # pyright: ignore[reportAttributeAccessIssue]
    missed = "compile_requests_use_cache" in events and "cache_hits" not in events
    return Program(run, size, missed or not cached)
