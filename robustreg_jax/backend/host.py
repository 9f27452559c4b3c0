"""What the host does while programs compile and run: threads, Ctrl-C, forks, and news of a wait.

XLA can cancel neither a compilation nor a running program, and it runs the launches of one thread
in their order. So the main thread leaves both to other threads and only waits for them. Ctrl-C ends
that wait, and the next call does not queue behind the work that was abandoned. That work runs to
its end or to that of the process, and meanwhile holds one thread of XLA's pool, which on a CPU has
one for each core.
"""

import atexit
import contextlib
import functools
import itertools
import os
import signal
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, as_completed
from contextvars import ContextVar, copy_context
from typing import TypeVar

import jax
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
_WATCH_DELAY = 1 / 64
"""The end of a program is noticed within this part of the time that it ran."""
_NOTICE = (
    "robustreg_jax: compiling, once for data of about this size. ROBUSTREG_JAX_QUIET=1 hides this."
)


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _blas_libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX takes LAPACK from SciPy, which must be loaded to be found.

    return ThreadpoolController().select(user_api="blas")


class _OneBlasThread(threading.local):
    """Holds BLAS to one thread, since for small factorizations its others spin on XLA's cores.

    A limit has to be lifted by the thread that set it, as threadpoolctl ignores any other. A
    library that already has one thread is left alone: that may be another thread's passing limit,
    which would last for good if it were restored.
    """

    _lock = threading.Lock()

    def __init__(self) -> None:
        self._undo: list[contextlib.ExitStack] = []

    def __enter__(self) -> None:
        libraries, undo = _blas_libraries(), contextlib.ExitStack()
        with self._lock:
            if paths := [lib.filepath for lib in libraries.lib_controllers if lib.num_threads > 1]:
                undo.enter_context(libraries.select(filepath=paths).limit(limits=1))
        self._undo.append(undo)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._undo.pop().close()


one_blas_thread = _OneBlasThread()


class _Fork:
    """Whether this process was forked from one in which JAX had started its threads."""

    jax_had_started = inherited = False

    def before(self) -> None:
        from jax._src.xla_bridge import backends_are_initialized  # JAX has no public name for it.

        self.jax_had_started = backends_are_initialized()

    def in_child(self) -> None:
        self.inherited = self.jax_had_started


_fork = _Fork()
if hasattr(os, "register_at_fork"):  # Windows cannot fork.
    os.register_at_fork(before=_fork.before, after_in_child=_fork.in_child)


def refuse_forked_child() -> None:
    """Raise an error where JAX would wait for ever for threads that a fork did not copy."""
    if _fork.inherited:
        raise RuntimeError(
            "JAX cannot run in a process that was forked after JAX had started. Start the workers "
            'with spawn, as in multiprocessing.get_context("spawn").Pool().'
        )


_blocking: weakref.WeakSet[threading.Thread] = weakref.WeakSet()
"""The threads that wait inside XLA. They crash the interpreter if it shuts down meanwhile."""

_stopped: ContextVar[threading.Event | None] = ContextVar("stopped", default=None)
"""In a worker of `in_threads`, the event that its caller no longer waits for it."""


_idle_launchers: list[ThreadPoolExecutor] = []
"""The thread that launches for the main one, unless it is busy or was abandoned."""


def _in_this_precision(work: Callable[[], T]) -> Callable[[], T]:
    """Carry `jax.enable_x64` to another thread, as it holds only in the one that entered it."""
    return jax.enable_x64(jax.config.jax_enable_x64)(work)  # pyright: ignore[reportAttributeAccessIssue]


def _in_thread(work: Callable[[], T], blocks: bool = True) -> Future[T]:
    """Start `work` in a thread that does not keep the process alive."""
    future: Future[T] = Future()
    work = _in_this_precision(work)

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=copy_context().run, args=(run,), daemon=True)
    if blocks:
        _blocking.add(thread)
    thread.start()
    return future


@atexit.register
def _leave_threads() -> None:
    """Let abandoned threads finish or, if Ctrl-C is ending the script, end it at once."""
    for thread in filter(threading.Thread.is_alive, list(_blocking)):
        if isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
            sys.stdout.flush()
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.raise_signal(signal.SIGINT)
        thread.join()


def compiled_aside(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compile in another thread. Interrupting XLA's own wait would crash the process at exit."""
    return _in_thread(lowered.compile).result()


def _watched(results: T) -> T:
    """Wait for results in a thread that may outlive the script.

    A thread in `block_until_ready` would abort the interpreter when that shuts down. One that
    sleeps does not, and by holding the results it keeps JAX from waiting for them at exit.
    """
    start = time.perf_counter()
    for array in jax.tree.leaves(results):
        while not array.is_ready():
            time.sleep(_WATCH_DELAY * (time.perf_counter() - start))
    return results


def run_interruptibly(launch: Callable[[], T]) -> T:
    """Launch a program that may run for long, in such a way that Ctrl-C can abandon it."""
    if stopped := _stopped.get():
        results = jax.block_until_ready(launch())
        if stopped.is_set():
            raise CancelledError
        return results
    if threading.current_thread() is not threading.main_thread():
        return launch()  # No other thread receives Ctrl-C.
    launcher = _idle_launchers.pop() if _idle_launchers else ThreadPoolExecutor(1)
    launched = launcher.submit(_in_this_precision(launch))
    try:
        results = jax.block_until_ready(launched.result())
    except KeyboardInterrupt:
        # The launcher lives until its program ends, as a new thread could inherit its queue.
        _in_thread(lambda: (_watched(launched.result()), launcher.shutdown()), blocks=False)
        raise
    _idle_launchers.append(launcher)
    return results


def in_threads(work: Callable[[int], T], items: Sequence[int], threads: int) -> list[T]:
    """Return `work` of each item. XLA runs a loop on one core, so more cores take more launches.

    After Ctrl-C or an error the caller goes on at once, and each worker ends with its launch.
    """
    if threads == 1:
        return [work(item) for item in items]
    remaining, results, stopped = iter(items), {}, threading.Event()

    def worker() -> None:
        _stopped.set(stopped)
        for item in itertools.takewhile(lambda _: not stopped.is_set(), remaining):
            results[item] = work(item)

    try:
        for finished in as_completed([_in_thread(worker) for _ in range(threads)]):
            finished.result()
    finally:
        stopped.set()
    return [results[item] for item in items]


_on_miss: ContextVar[Callable[[], object] | None] = ContextVar("on_miss", default=None)


@contextlib.contextmanager
def compiling_meanwhile(prepare: Callable[[], object]) -> Iterator[None]:
    """If the block lacks a program, let a second thread prepare one that is needed after it.

    If `prepare` fails, the program's own call tries again and raises the error.
    """
    started: list[Future[object]] = []

    def start_once() -> None:
        _on_miss.set(None)
        started.append(_in_thread(prepare))

    token = _on_miss.set(start_once)
    try:
        yield
    finally:
        _on_miss.reset(token)
    for future in started:
        future.exception()


def program_is_missing() -> None:
    """Announce to `compiling_meanwhile` that a program has to be loaded or compiled."""
    if start := _on_miss.get():
        start()


class _Wait:
    """How long one call has compiled so far."""

    patience = 2.0
    """A person is told of a wait that has lasted this many seconds."""
    seconds, told = 0.0, False

    def tell(self) -> None:
        self.told = True
        in_notebook = "ipykernel" in sys.modules
        quiet = os.environ.get("ROBUSTREG_JAX_QUIET", "") not in ("", "0")
        with contextlib.suppress(AttributeError, OSError, ValueError):  # There is no open stream.
            if not quiet and (in_notebook or sys.stderr.isatty()):
                print(_NOTICE, file=sys.stderr, flush=True)


_wait: ContextVar[_Wait | None] = ContextVar("wait", default=None)


@contextlib.contextmanager
def one_call() -> Iterator[None]:
    """Add up the times of all compilations in the block, so that a person is told only once."""
    token = _wait.set(_wait.get() or _Wait())
    try:
        yield
    finally:
        _wait.reset(token)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Print a notice as soon as the block has made the wait a long one."""
    wait, start = _wait.get() or _Wait(), time.monotonic()
    timer = threading.Timer(max(wait.patience - wait.seconds, 0), lambda: wait.told or wait.tell())
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        wait.seconds += time.monotonic() - start


@contextlib.contextmanager
def progress_bar(shown: bool, total: int, unit: str) -> Iterator[Callable[[int], None]]:
    """Give a function that counts finished work, and that any thread may call."""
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
