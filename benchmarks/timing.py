"""Timing and reporting shared by the benchmarks."""

import multiprocessing
import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax

ABSENT = "not measured"


class Cost(NamedTuple):
    """Of one call, in seconds. The peak is the resident size of the process, in MB."""

    warm: float
    cpu: float
    peak: float


def seconds(call: Callable[[], object]) -> float:
    """The wall time of one call, until its arrays are ready."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def warm_seconds(*calls: Callable[[], object], repeats: int = 7, rest: float = 0.2) -> list[float]:
    """The median time of each call, each time right after an untimed one.

    The calls take turns, so that a slow spell of the machine hits them alike.
    """
    rounds = []
    for _ in range(repeats):
        rounds.append([])
        for call in calls:
            time.sleep(rest)  # BLAS threads spin for a while after the other side's call.
            seconds(call)
            rounds[-1].append(seconds(call))
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def peak_megabytes() -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def cost(call: Callable[[], Any], compiles: bool = True) -> tuple[Cost, Any]:
    """The medians over calls that fill a second, at least three, and the result.

    A call that compiles nothing and is slower than that is made once.
    """

    def timed() -> tuple[float, float, Any]:
        wall, cpu = time.perf_counter(), time.process_time()
        result = jax.block_until_ready(call())
        return time.perf_counter() - wall, time.process_time() - cpu, result

    first, cpu, result = timed()
    runs = [] if compiles or first < 1 else [(first, cpu)]
    while len(runs) < 3 * compiles or sum(run[0] for run in runs) < 1:
        runs.append(timed()[:2])
    medians = map(statistics.median, zip(*runs, strict=True))
    return Cost(*medians, peak_megabytes()), result


def _start(double: bool) -> None:
    os.environ["ROBUSTREG_JAX_CACHE"] = "off"
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_x64", double)
    jax.block_until_ready(jax.device_put(0))  # Like the imports, the backend's start is not timed.


def in_fresh_process(
    function: Callable[..., Any],
    *arguments: Any,
    double: bool = True,
    as_accelerator: bool = False,
    **variables: str,
) -> Any:
    """The result from a new interpreter with no compilation cache, and these `variables`."""
    switch = {"ROBUSTREG_JAX_AS_ACCELERATOR": "1"} if as_accelerator else {}
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start, (double,))
    with mock.patch.dict(os.environ, switch | variables), pool:
        return pool.submit(function, *arguments).result()


def machine() -> str:
    """What the figures were measured on."""
    return (
        f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, {platform.machine()}"
    )


def print_machine() -> None:
    print(machine())


def text(cell: object) -> str:
    """A number to three digits."""
    if isinstance(cell, float):
        return f"{float(f'{cell:.3g}'):,.0f}" if abs(cell) >= 1000 else f"{cell:.3g}"
    return "" if cell is None else f"{cell:,}" if isinstance(cell, int) else str(cell)


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """In Markdown."""
    lines = header, ["---"] * len(header), *rows
    return "\n".join("| " + " | ".join(map(text, line)) + " |" for line in lines)


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n{table(header, rows)}", flush=True)
