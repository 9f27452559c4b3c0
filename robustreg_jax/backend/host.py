"""What the host does while programs compile and run: use its cores, and tell a person who waits."""

import contextlib
import contextvars
import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
_QUIET_VARIABLE = "ROBUSTREG_JAX_QUIET"
_PATIENCE = 2.0  # In seconds.
_LINE = (
    f"robustreg_jax: compiling, once for data of about this size. {_QUIET_VARIABLE}=1 hides this."
)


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


class _Wait:
    """How long one call has compiled so far."""

    def __init__(self) -> None:
        self.seconds, self.told = 0.0, False

    def tell(self) -> None:
        self.told = True
        with contextlib.suppress(OSError, ValueError):  # The stream was closed.
            print(_LINE, file=sys.stderr, flush=True)


_wait: contextvars.ContextVar[_Wait | None] = contextvars.ContextVar("wait", default=None)


def _has_reader() -> bool:
    if os.environ.get(_QUIET_VARIABLE, "0") not in ("", "0"):
        return False
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    try:
        return hasattr(shell, "kernel") or sys.stderr.isatty()
    except (AttributeError, ValueError):  # There is no stream, or it was closed.
        return False


@contextlib.contextmanager
def one_call() -> Iterator[None]:
    """Within it, the times of all compilations add up."""
    token = _wait.set(_wait.get() or _Wait())
    try:
        yield
    finally:
        _wait.reset(token)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Within it, the line is printed as soon as the wait has become long."""
    wait, start = _wait.get() or _Wait(), time.monotonic()
    if wait.told or not _has_reader():
        yield
        return
    timer = threading.Timer(max(_PATIENCE - wait.seconds, 0), wait.tell)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        wait.seconds += time.monotonic() - start


@contextlib.contextmanager
def progress_bar(shown: bool, total: int, unit: str) -> Iterator[Callable[[int], None]]:
    """A function that counts finished work, from any thread."""
    if not shown:
        yield lambda _: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    lock = threading.Lock()
    with tqdm(total=total, unit=unit) as bar:

        def count(done: int) -> None:
            with lock:
                bar.update(done)

        yield count
