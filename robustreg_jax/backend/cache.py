"""Compiled programs, kept in memory by a `Store` and on disk as `ProgramFile`s.

A file is named by a hash of everything that its program depends on, and starts with a hash of that
name and the rest. Loading a program runs its code, so only files that no other user could have
written are read. If a file is unsound the program is simply compiled, and if the folder cannot be
used there is one warning too.

On a CPU each kernel also holds memory mappings, and a process crashes at the system's limit on
those. So the store drops programs, but only ever the library's.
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
import threading
import types
import uuid
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import numpy as np
import platformdirs
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.backend import register_backend_cache

from . import devices
from .arrays import is_placed
from .devices import Device, device_of
from .host import cores

_OFF = "", "0", "off", "false", "no", "none"
_OUR_FILE = re.compile(r"[0-9a-f]{64}\.(program|\w+\.partial)")

_PACKAGE = __name__.partition(".")[0]
_LIBRARIES = "jax", "jaxlib", "equinox", "optax", "numpy", "scipy"
"""The versions of these are in the key. Code from anywhere else may have changed unseen."""
_VARIABLES = "XLA_FLAGS", "LIBTPU_INIT_ARGS", "PJRT_NPROC", "NPROC"
_WITHOUT_EFFECT = re.compile(r"_log|_explain|_transfer_guard|compilation_cache|persistent_cache")
"""These settings of JAX change no program. All others are in the key."""
T = TypeVar("T")


class Program(NamedTuple):
    """A compiled function of arrays."""

    run: jax.stages.Compiled
    operations: int
    """The number of its operations, which measures the memory that its code takes."""


def _source_hash() -> str | None:
    """Hash the package's source, or return `None` if it was installed without."""
    root = Path(__file__).parents[1]
    files = sorted(filter(Path.is_file, root.rglob("*.py")))
    parts = [file.relative_to(root).as_posix().encode() + file.read_bytes() for file in files]
    return hashlib.sha256(b"".join(parts)).hexdigest() if parts else None


_SOURCE = _source_hash()  # It is taken at import, so that it describes the code in use.


@functools.cache
def _processor() -> list[str]:
    """Describe the CPU's model and instruction sets, which the machine code is made for."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        return re.findall(r"^(?:model|vendor|cpu family|flags|Features|CPU part).*", first, re.M)
    except OSError:
        features = sys.modules["numpy._core._multiarray_umath"].__cpu_features__
        return [platform.processor(), *(name for name, present in features.items() if present)]


def _environment(device: Device) -> list[Any]:
    """List all that a program depends on beside its function and its arguments."""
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


class _SentinelPickler(pickle.Pickler):
    """A pickler that stores Equinox's sentinels by name, as it knows them by their identity."""

    def reducer_override(self, value: Any) -> Any:
        module = type(value).__module__
        if isinstance(value, type) or module.partition(".")[0] != "equinox":
            return NotImplemented
        names = vars(sys.modules[module]).items()
        return next((name for name, known in names if known is value), NotImplemented)


class _KnownCodePickler(_SentinelPickler):
    """A pickler that refuses a user's classes and functions."""

    def reducer_override(self, value: Any) -> Any:
        code = value if isinstance(value, type | types.FunctionType) else type(value)
        if code.__module__.partition(".")[0] not in ("builtins", _PACKAGE, *_LIBRARIES):
            raise pickle.PicklingError(f"{code!r} may differ in the next process")
        return super().reducer_override(value)


def pickled(structure: Any, kind: type[pickle.Pickler] = _SentinelPickler) -> bytes:
    """Pickle in such a way that equal values give equal bytes."""
    pickler = kind(buffer := io.BytesIO())
    pickler.fast = True  # With no references to earlier objects, whose identity is chance.
    pickler.dump(structure)
    return buffer.getvalue()


def _is_private(path: Path, status: os.stat_result) -> bool:
    """Whether only this user can write it. Windows has no modes, and guards the user's profile."""
    if not hasattr(os, "geteuid"):
        return path.resolve().is_relative_to(Path.home())
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _warn_once(cause: str) -> None:
    warnings.warn(
        f"Compiled programs cannot be kept on disk, so each process compiles anew: {cause}. "
        "Set ROBUSTREG_JAX_CACHE to a folder of your own, or to off.",
        stacklevel=1,
    )


def _folder() -> Path | None:
    """Return a folder that only this user can write, or `None` if the cache is off or has none."""
    given = os.environ.get("ROBUSTREG_JAX_CACHE")
    if given is not None and given.strip().lower() in _OFF:
        return None
    root = Path(os.path.expanduser(given or platformdirs.user_cache_dir(_PACKAGE, appauthor=False)))
    # In a folder that others can write, each user gets a subfolder.
    user = os.geteuid() if hasattr(os, "geteuid") else "unknown"
    try:
        for folder in root, root / f"user-{user}":
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_private(folder, folder.stat()):
                return folder
        _warn_once(f"other users can write {root}, and also this user's subfolder of it")
    except OSError as error:
        _warn_once(f"{root} cannot be made a private folder ({error.strerror})")
    return None


@functools.cache
def _load_lapack() -> None:
    """Register LAPACK by lowering a factorization, a step that a loaded program has skipped."""
    factorization = jax.jit(jax.lax.linalg.cholesky).trace(np.ones((1, 1), np.float32))
    factorization.lower(lowering_platforms=("cpu",))


@dataclass
class ProgramFile:
    """Where one program is on disk, or would be."""

    path: Path
    device: Device

    most_bytes: ClassVar[int] = 2**29
    """The folder is trimmed to this size, which holds some hundred large programs."""
    least_bytes: ClassVar[int] = 2**18
    """A smaller file counts as this large, which bounds the number of files too."""

    @staticmethod
    def of(
        function: Callable[..., Any], structure: Any, kinds: tuple[Any, ...], arrays: list[Any]
    ) -> "ProgramFile | None":
        """Return `None` if there is no folder, for a mesh, and if a user's code takes part."""
        placed = list(filter(is_placed, arrays))
        meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in placed)
        on_mesh = any(not m.empty for m in meshes) or any(len(a.devices()) > 1 for a in placed)
        if _SOURCE is None or on_mesh or not (folder := _folder()):
            return None
        device = device_of(arrays)
        facts = function.__module__, function.__qualname__, kinds, _environment(device)
        with contextlib.suppress(Exception):  # Pickling a user's object may fail in any way.
            description = repr(facts).encode() + pickled(structure, _KnownCodePickler)
            key = hashlib.sha256(description).hexdigest()
            return ProgramFile(folder / f"{key}.program", device)

    def _digest(self, content: bytes) -> bytes:
        return hashlib.sha256(self.path.name.encode() + content).digest()

    def load(self) -> Program | None:
        """Return the program, if a sound file of this user's is there."""
        if not os.path.isfile(self.path):
            return None
        with contextlib.suppress(Exception), self.path.open("rb") as file:
            if not _is_private(self.path, os.fstat(file.fileno())):
                return None
            digest, content = file.read(hashlib.sha256().digest_size), file.read()
            if digest != self._digest(content):
                return None
            with contextlib.suppress(OSError):  # A folder that is only readable still serves.
                os.utime(self.path)
            parts, operations = pickle.loads(content)
            if b"lapack_" in parts[0]:
                _load_lapack()
            run = deserialize_and_load(*parts, self.device.client, [self.device])  # pyright: ignore[reportCallIssue]
            return Program(run, operations)

    def save(self, program: Program) -> None:
        """Write the file in such a way that other processes see either all of it or none."""
        try:
            parts = serialize(program.run)
            content = pickled((parts, program.operations), _KnownCodePickler)
            if pickle.loads(content)[0] != parts:
                return
        except Exception:  # Not every program can be stored, as one that returns a user's class.
            return
        partial = self.path.with_suffix(f".{uuid.uuid4().hex}.partial")
        try:
            partial.touch(0o600, exist_ok=False)
            partial.write_bytes(self._digest(content) + content)
            partial.replace(self.path)
        except OSError as error:
            _warn_once(f"{self.path.parent} cannot be written ({error.strerror})")
            with contextlib.suppress(OSError):
                partial.unlink()
        self._trim_folder()

    def _trim_folder(self) -> None:
        """Delete the files that were used longest ago, and none that is not the library's."""
        with contextlib.suppress(OSError):  # Another process is trimming it too.
            paths = self.path.parent.iterdir()
            files = {path: path.stat() for path in paths if _OUR_FILE.fullmatch(path.name)}
            total = 0
            for path in sorted(files, key=lambda path: -files[path].st_mtime):
                total += max(files[path].st_size, self.least_bytes)
                if total > self.most_bytes:
                    path.unlink()


def _used_mappings() -> float:
    """Return the part of its memory mappings that the process uses. Only Linux limits them."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0


def _forget_traces() -> None:
    """Clear the library's inner `jax.jit` functions, which would keep a trace for every shape.

    The backend's functions keep theirs, as the keys of the programs hold one.
    """
    modules = [m for name, m in list(sys.modules.items()) if name.partition(".")[0] == _PACKAGE]
    for function in (value for module in modules for value in vars(module).values()):
        home = function.__module__ if hasattr(function, "clear_cache") else ""
        if home.startswith(_PACKAGE) and not home.startswith(f"{_PACKAGE}.backend"):
            function.clear_cache()


class Store:
    """Values by key, up to a total size in operations. The least recently used go first."""

    overhead = 500
    """The smallest program takes as much memory as this many operations."""
    unchecked = 5_000
    """Counting the mappings takes milliseconds, and is done only after so many more operations."""
    most_mappings = 0.6
    """The rest of the limit on mappings is room for the largest program, and for the user's."""

    def __init__(self, capacity: int = 200_000) -> None:
        """The default capacity holds the programs of about ten default fits."""
        self.capacity = capacity
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._lock, self._unchecked = threading.RLock(), 0

    def get(self, key: Hashable, make: Callable[[], tuple[T, int]]) -> T:
        """Return the stored value, or else the one that `make` gives along with its size."""
        with self._lock:
            entry = self._entries.get(key)
            if entry is not None:
                self._entries.move_to_end(key)
                return entry[0]
        value, size = make()
        with self._lock:
            self._make_room(size + self.overhead)
            self._entries[key] = value, size + self.overhead
        return value

    def _make_room(self, needed: int) -> None:
        """Free a quarter of the capacity at once, as each garbage collection takes a while."""
        used = sum(size for _, size in self._entries.values())
        due, self._unchecked = divmod(self._unchecked + needed, self.unchecked)
        if used + needed > self.capacity:
            goal = 3 * self.capacity // 4 - needed
        elif due and used and _used_mappings() > self.most_mappings:
            goal = used // 2
        else:
            return
        while self._entries and used > goal:
            used -= self._entries.popitem(last=False)[1][1]
        _forget_traces()
        gc.collect()

    def cache_clear(self) -> None:
        """Drop all values. `jax.clear_caches` calls this."""
        with self._lock:
            self._entries.clear()


PROGRAMS = Store()
register_backend_cache(PROGRAMS, "the programs of robustreg_jax")
