"""Compiled programs, kept in memory and on disk so that none is compiled twice.

A file is named by a hash of everything that its program depends on, and starts with a hash of that
name and the rest. Loading a program runs its code, so only files that no other user could have
written are read. Whatever goes wrong here, the program is simply compiled.

On a CPU each kernel also holds memory mappings, and a process crashes at the system's limit on
those. Only the library's own programs are ever dropped.
"""

import contextlib
import functools
import gc
import hashlib
import io
import os
import pickle
import platform
import re
import stat
import sys
import tempfile
import threading
import types
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.extend.backend import register_backend_cache

from . import devices
from .arrays import is_placed
from .compiler import Program
from .devices import Device, device_of
from .host import cores

_CACHE_VARIABLE = "ROBUSTREG_JAX_CACHE"
_OFF = "", "0", "off", "false", "no", "none"
_MOST_BYTES = 2**29  # Some hundred large programs.
_LEAST_BYTES = 2**18  # What a small file counts for, which bounds their number too.
_OUR_FILE = re.compile(r"[0-9a-f]{64}\.(program|\w+\.partial)")
_DIGEST_BYTES = 32

_PACKAGE = __name__.partition(".")[0]
_LIBRARIES = "jax", "jaxlib", "equinox", "optax", "numpy", "scipy"
"""Those whose version is in the key. Code from anywhere else may have changed unseen."""
_VARIABLES = "XLA_FLAGS", "LIBTPU_INIT_ARGS", "PJRT_NPROC", "NPROC"
_WITHOUT_EFFECT = re.compile(r"_log|_explain|_transfer_guard|compilation_cache|persistent_cache")
"""Of JAX's settings, those that change no program. All others are in the key."""
T = TypeVar("T")

_MOST_OPERATIONS = 200_000  # About ten default fits.
_OVERHEAD = 500  # What the smallest program takes, in operations.
_UNCHECKED = 5_000  # Mappings are counted only after so many more, as that takes milliseconds.
_MAPPING_SHARE = 0.6  # Of the limit. The rest is room for the largest program, and for the user's.


def _source_hash() -> str | None:
    """Taken at import, so that it is that of the code in use. `None` without the sources."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    try:
        files = sorted(root.rglob("*.py"))
        for file in files:
            digest.update(file.relative_to(root).as_posix().encode() + file.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if files else None


_SOURCE = _source_hash()


@functools.cache
def _processor() -> list[str]:
    """Its model and instruction sets, which the machine code is made for."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        return re.findall(r"^(?:model|vendor|cpu family|flags|Features|CPU part).*", first, re.M)
    except OSError:
        features = sys.modules["numpy._core._multiarray_umath"].__cpu_features__
        return [platform.processor(), *(name for name, present in features.items() if present)]


def _environment(device: Device) -> list[Any]:
    import scipy  # noqa: F401  JAX takes LAPACK from it.

    settings = sorted(jax.config.values.items())
    return [
        _SOURCE,
        sys.version,
        [getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES],
        (platform.system(), platform.machine(), _processor(), cores()),
        (device.platform, device.device_kind, device.id, device.client.platform_version),
        device.client.device_count(),
        [os.environ.get(name) for name in _VARIABLES],
        devices.AS_ACCELERATOR,
        [(name, value) for name, value in settings if not _WITHOUT_EFFECT.search(name)],
    ]


class _KnownCodePickler(pickle.Pickler):
    """It refuses a user's classes and functions."""

    def reducer_override(self, value: Any) -> Any:
        own = value if isinstance(value, type | types.FunctionType) else type(value)
        library = own.__module__.partition(".")[0]
        if library not in ("builtins", _PACKAGE, *_LIBRARIES):
            raise pickle.PicklingError(f"{own!r} may differ in the next process")
        if own is value or library != "equinox":
            return NotImplemented
        # Equinox knows its sentinels by their identity, and so they are stored by name.
        names = vars(sys.modules[own.__module__]).items()
        return next((name for name, known in names if known is value), NotImplemented)


def _pickled(structure: Any) -> bytes:
    """Equal values give equal bytes."""
    pickler = _KnownCodePickler(buffer := io.BytesIO())
    pickler.fast = True  # With no references to earlier objects, whose identity is chance.
    pickler.dump(structure)
    return buffer.getvalue()


def _is_private(path: Path, status: os.stat_result) -> bool:
    """Whether only this user can write it. Windows has no modes, and guards the user's profile."""
    if not hasattr(os, "geteuid"):
        return path.resolve().is_relative_to(Path.home())
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _folder() -> Path | None:
    given = os.environ.get(_CACHE_VARIABLE)
    if given is not None and given.strip().lower() in _OFF:
        return None
    folder = Path(given or platformdirs.user_cache_dir(_PACKAGE, appauthor=False)).expanduser()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if _is_private(folder, folder.stat()) else None


@functools.cache
def _load_lapack() -> None:
    """JAX does this when it lowers a factorization, which a loaded program has not gone through."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.ones((1, 1), np.float32)).lower(
        lowering_platforms=("cpu",)
    )


def _trim(folder: Path) -> None:
    """Delete the files that were used longest ago, and none that is not the library's."""
    files = []
    for path in folder.iterdir():
        with contextlib.suppress(OSError):
            if _OUR_FILE.fullmatch(path.name):
                status = path.stat()
                files.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += max(size, _LEAST_BYTES)
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)


class Entry(NamedTuple):
    """Where one program is, or would be."""

    path: Path
    device: Device

    def _digest(self, content: bytes) -> bytes:
        return hashlib.sha256(self.path.name.encode() + content).digest()

    def _read(self) -> bytes | None:
        if not self.path.is_file():
            return None
        with self.path.open("rb") as file:
            if not _is_private(self.path, os.fstat(file.fileno())):
                return None
            digest, content = file.read(_DIGEST_BYTES), file.read()
        with contextlib.suppress(OSError):
            os.utime(self.path)
        return content if digest == self._digest(content) else None

    def load(self) -> Program | None:
        """The program, if a sound one is there."""
        with contextlib.suppress(Exception):
            if content := self._read():
                (code, arguments, results), operations = pickle.loads(content)
                if b"lapack_" in code:
                    _load_lapack()
                run = serialize_executable.deserialize_and_load(
                    code, arguments, results, self.device.client, [self.device]
                )
                return Program(run, operations)
        return None

    def save(self, program: Program) -> None:
        """Other processes see either the whole file or none."""
        folder = self.path.parent
        with contextlib.suppress(Exception):
            parts = serialize_executable.serialize(program.run)
            content = _pickled((parts, program.operations))
            if pickle.loads(content)[0] != parts:
                return
            handle, partial = tempfile.mkstemp(".partial", f"{self.path.stem}.", folder)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(self._digest(content) + content)
                os.replace(partial, self.path)
            finally:
                Path(partial).unlink(missing_ok=True)
            _trim(folder)


def entry_for(
    function: Callable[..., Any], structure: Any, kinds: tuple[Any, ...], arrays: list[Any]
) -> Entry | None:
    """`None` if the cache is off or unsafe, for a mesh, and if a user's code takes part."""
    single = all(
        isinstance(a.sharding, jax.sharding.SingleDeviceSharding) for a in arrays if is_placed(a)
    )
    if _SOURCE is None or not single or not jax.sharding.get_abstract_mesh().empty:
        return None
    with contextlib.suppress(Exception):
        if folder := _folder():
            device = device_of(arrays)
            facts = function.__module__, function.__qualname__, kinds, _environment(device)
            key = hashlib.sha256(repr(facts).encode() + _pickled(structure)).hexdigest()
            return Entry(folder / f"{key}.program", device)
    return None


def _short_of_mappings() -> bool:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _MAPPING_SHARE * limit
    except (OSError, ValueError):  # Only Linux has the limit.
        return False


def _forget_traces() -> None:
    """Of the library's inner `jax.jit` functions, which would keep one for every shape.

    Those of the backend stay, as the keys of the programs hold one.
    """
    modules = [m for name, m in list(sys.modules.items()) if name.partition(".")[0] == _PACKAGE]
    for function in (value for module in modules for value in vars(module).values()):
        home = function.__module__ if hasattr(function, "clear_cache") else ""
        if home.startswith(_PACKAGE) and not home.startswith(f"{_PACKAGE}.backend"):
            function.clear_cache()


class Store:
    """Values by key, up to a total size."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._lock, self._unchecked = threading.RLock(), 0

    def get(self, key: Hashable, make: Callable[[], tuple[T, int]]) -> T:
        """The stored value, or else the one that `make` gives along with its size."""
        with self._lock:
            entry = self._entries.get(key)
            if entry is not None:
                self._entries.move_to_end(key)
                return entry[0]
        value, size = make()
        with self._lock:
            self._make_room(size + _OVERHEAD)
            self._entries[key] = value, size + _OVERHEAD
        return value

    def _make_room(self, needed: int) -> None:
        """A quarter is freed at once, as each collection takes a while."""
        used = sum(size for _, size in self._entries.values())
        due, self._unchecked = divmod(self._unchecked + needed, _UNCHECKED)
        if used + needed > self.capacity:
            goal = 3 * self.capacity // 4 - needed
        elif due and used and _short_of_mappings():
            goal = used // 2
        else:
            return
        while self._entries and used > goal:
            used -= self._entries.popitem(last=False)[1][1]
        _forget_traces()
        gc.collect()

    def cache_clear(self) -> None:
        """`jax.clear_caches` calls this."""
        with self._lock:
            self._entries.clear()


PROGRAMS = Store(_MOST_OPERATIONS)
register_backend_cache(PROGRAMS, "the programs of robustreg_jax")
