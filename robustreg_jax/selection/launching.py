"""What the host does around compiled programs outside a trace: threads and progress bars."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_blas_in_use = threading.Lock()  # Two overlapping limits would restore each other's values.


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX takes LAPACK from SciPy, which must be loaded to be found.

    return ThreadpoolController()


def in_threads(work: Callable[[int], T], items: Sequence[int], threads: int) -> list[T]:
    """`work` for each item. XLA runs a loop on one core, so using more takes several launches.

    BLAS is held to one thread meanwhile, as its own threads would wait for the busy cores.
    """
    if threads == 1:
        return [work(item) for item in items]
    double = jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]

    def in_this_precision(item: int) -> T:
        with jax.enable_x64(double):
            return work(item)

    with _blas_in_use, _libraries().limit(limits=1, user_api="blas"):
        pool = ThreadPoolExecutor(threads)
        try:
            return list(pool.map(in_this_precision, items))
        finally:
            pool.shutdown(cancel_futures=True)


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
