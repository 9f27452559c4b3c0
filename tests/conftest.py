import gc
import os
from fnmatch import fnmatchcase
from pathlib import Path

import jax
import numpy as np
import pytest

from robustreg_jax.backend import devices

# These cut the compile time to about a third. The two-process test runs without them.
FLAGS = [
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops,"
    "cpu-parallel-task-assigner",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    *["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11)),
]
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
# The processes of a run share their programs, and leave the user's own cache alone.
os.environ.setdefault(
    "ROBUSTREG_JAX_CACHE", str(Path(__file__).parents[1] / ".pytest_cache/programs")
)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_num_cpu_devices", 4)  # Only the sharding tests use more than the first.
gc.set_threshold(100_000, 20, 50)  # Tracing makes many objects, and few of them are garbage.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        quick = item.get_closest_marker("quick_cases")
        if quick and not any(fnmatchcase(item.callspec.id, pattern) for pattern in quick.args):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    return request.param


@pytest.fixture(autouse=True)
def release_programs():
    """Each compiled kernel holds memory mappings, and a process crashes at the system's limit."""
    yield
    maps = Path("/proc/self/maps")
    # Linux allows 65,530 by default, and one test adds up to 15,000.
    if maps.exists() and maps.read_bytes().count(b"\n") > 42_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def patch(monkeypatch):
    """`setattr` for code that is compiled. No program from before is used, and none is left."""

    def set_attribute(*arguments):
        monkeypatch.setenv("ROBUSTREG_JAX_CACHE", "off")
        monkeypatch.setattr(*arguments)
        patched.append(arguments)
        jax.clear_caches()

    patched = []
    yield set_attribute
    if patched:
        jax.clear_caches()


@pytest.fixture(params=["as on a CPU", "as on an accelerator"])
def platform(request, patch):
    """Some steps have one form for a CPU and one for other devices. Both are run here."""
    if request.param == "as on an accelerator":
        patch(devices, "AS_ACCELERATOR", True)
