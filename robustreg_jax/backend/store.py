"""The programs in memory. The least recently used make way, so that no loop can exhaust it.

On a CPU each kernel also holds memory mappings, and a process crashes at the system's limit on
those. Only the library's own programs are ever dropped.
"""

import gc
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

from jax.extend.backend import register_backend_cache

T = TypeVar("T")

_MOST_OPERATIONS = 200_000  # About ten default fits.
_OVERHEAD = 500  # What the smallest program takes, in operations.
_UNCHECKED = 5_000  # Mappings are counted only after so many more, as that takes milliseconds.
_MAPPING_SHARE = 0.6  # Of the limit. The rest is room for the largest program, and for the user's.
_PACKAGE = __name__.partition(".")[0]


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
