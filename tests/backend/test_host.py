"""Threads, Ctrl-C and forks."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

from robustreg_jax.backend import Compiled, host

PRELUDE = """
import os, signal, threading, time
import jax, jax.numpy as jnp, numpy as np
from robustreg_jax.backend import Compiled, programs, host

programs._LEAST_SOLVER = 0
A = np.ones((100, 100), np.float32)
loop = Compiled(lambda A, n: jax.lax.fori_loop(0, n, lambda _, x: jnp.tanh(A @ x), A[0]))
short, endless = np.int32(1), np.int32(2**31 - 1)

def interrupt_soon():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
"""
ENDLESS = {
    "a launch": "loop(A, endless)",
    "workers": "host.in_threads(lambda _: launch(A, endless), range(4), 2)",
    "a second compiler": (
        "with host.compiling_meanwhile(lambda: time.sleep(1000)): Compiled(jnp.flip)(A)"
    ),
}
posix_only = pytest.mark.skipif(os.name != "posix", reason="It needs signals and fork.")


def run(script):
    command = [sys.executable, "-c", PRELUDE + script]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


@posix_only
@pytest.mark.parametrize("work", ENDLESS)
def test_ctrl_c_ends_a_script(work):
    ended = run(f"launch = loop.prepared_for(A, short)\ninterrupt_soon()\n{ENDLESS[work]}")
    assert ended.returncode == -signal.SIGINT, ended.stderr


@posix_only
@pytest.mark.skipif(host.cores() < 2, reason="An abandoned program keeps a thread of XLA's pool.")
def test_after_ctrl_c_the_next_call_works_and_the_script_ends_as_usual():
    ended = run("""
loop(A, short)
try:
    interrupt_soon()
    loop(A, endless)
except KeyboardInterrupt:
    print(loop(A, short)[0], int(jnp.sum(A @ A)))
""")
    assert (ended.returncode, ended.stdout) == (0, "1.0 1000000\n"), ended.stderr


@posix_only
def test_a_forked_child_works_or_names_spawn():
    ended = run("""
for _ in range(2):
    if not os.fork():
        try:
            print(loop(A, short)[0], flush=True)
        except RuntimeError as error:
            print(error, flush=True)
        os._exit(0)
    os.wait()
    loop(A, short)
""")
    before, after = ended.stdout.splitlines()
    assert before == "1.0" and "spawn" in after


def test_other_threads_take_the_precision_of_the_caller():
    def one(*_):
        return jnp.asarray(1.0)

    for double in False, True:
        with jax.enable_x64(double):
            results = host.run_interruptibly(one), *host.in_threads(one, range(2), 2)
        assert {result.dtype.itemsize for result in results} == {8 if double else 4}


def test_an_error_in_one_worker_reaches_the_caller():
    assert host.in_threads(lambda item: item**2, range(5), 2) == [0, 1, 4, 9, 16]
    with pytest.raises(ZeroDivisionError):
        host.in_threads(lambda item: 1 / item, range(5), 2)


def test_a_second_compiler_starts_only_if_a_program_is_missing():
    flip, threads = Compiled(lambda x: x[::-1]), []
    for _ in range(2):
        with host.compiling_meanwhile(lambda: threads.append(threading.current_thread())):
            flip(np.ones(3))
    assert len(threads) == 1 and threads[0] is not threading.current_thread()


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


def test_blas_gets_its_threads_back_after_overlapping_limits():
    host._blas_libraries.cache_clear()
    host._blas_libraries()
    with threadpoolctl.threadpool_limits(2):
        before = blas_threads()
        with host.one_blas_thread:
            with host.one_blas_thread:
                assert blas_threads() == {1}
            assert blas_threads() == {1}
        assert blas_threads() == before and 2 in before

        # The limit of another thread begins before the solve, and ends during it.
        other = threadpoolctl.threadpool_limits(1)
        with host.one_blas_thread:
            other.restore_original_limits()
        assert blas_threads() == before


def test_blas_gets_its_threads_back_if_the_first_thread_to_solve_ends_first():
    host._blas_libraries()
    with ThreadPoolExecutor(1) as setup:  # It ends, and so gives up its control of the limits.
        limits = setup.submit(threadpoolctl.threadpool_limits, 2).result()
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        for step in host.one_blas_thread.__enter__, host.one_blas_thread.__exit__:
            for thread in first, second:
                thread.submit(step).result()
        counts = blas_threads()
    limits.restore_original_limits()
    assert counts == {2}
