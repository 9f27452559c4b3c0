"""Use all cores outside a trace: XLA runs a loop on only one."""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

T = TypeVar("T")


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX takes LAPACK from SciPy, which must be loaded to be found.

    return ThreadpoolController()


class _OneBlasThread:
    """Holds BLAS to one thread, from the first of any overlapping uses to the last.

    Its own threads would spin on the cores that XLA's products need, for small factorizations.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


one_blas_thread = _OneBlasThread()


def _in_this_precision(work: Callable[..., T]) -> Callable[..., T]:
    """`jax.enable_x64` holds only in the thread that entered it."""
    double = jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]

    def in_other_thread(*arguments: Any) -> T:
        with jax.enable_x64(double):
            return work(*arguments)

    return in_other_thread


def in_threads(work: Callable[[int], T], items: Sequence[int], threads: int) -> list[T]:
    """`work` for each item. XLA runs a loop on one core, so using more takes several launches."""
    if threads == 1:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(_in_this_precision(work), items))
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def compiling_meanwhile(prepare: Callable[[], object]) -> Iterator[None]:
    """Let a second thread compile a program that is needed after the block.

    If that fails, the program's own call tries again and raises the error.
    """
    with ThreadPoolExecutor(1) as pool:
        pool.submit(contextvars.copy_context().run, _in_this_precision(prepare))
        yield
