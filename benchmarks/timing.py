"""Timing and reporting shared by the benchmarks."""

import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence

import jax


def seconds(call: Callable[[], object]) -> float:
    """The wall time of one call, until its arrays are ready."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def warm_seconds(*calls: Callable[[], object], repeats: int = 7) -> list[float]:
    """The median time of each call, each time right after an untimed one.

    The calls take turns, so that a slow spell of the machine hits them alike.
    """
    rounds = []
    for _ in range(repeats):
        rounds.append([])
        for call in calls:
            time.sleep(0.2)  # BLAS threads spin for a while after the other side's call.
            seconds(call)
            rounds[-1].append(seconds(call))
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def in_fresh_process(script: str, *arguments: str) -> list[float]:
    """The numbers that a script prints, in a new interpreter with no compilation cache."""
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, script, *arguments]
    result = subprocess.run(command, env=environment, check=True, capture_output=True, text=True)
    return [float(word) for word in result.stdout.split()]


def print_machine() -> None:
    """Say what the figures were measured on."""
    print(
        f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, {platform.machine()}"
    )


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
