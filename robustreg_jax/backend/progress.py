"""Tell a person who is waiting: one line for the compiler, and a bar for a long run."""

import contextlib
import contextvars
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator

VARIABLE = "ROBUSTREG_JAX_QUIET"
_PATIENCE = 2.0  # In seconds.
_LINE = f"robustreg_jax: compiling, once for data of about this size. {VARIABLE}=1 hides this."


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
    if os.environ.get(VARIABLE, "0") not in ("", "0"):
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
