"""The wait for a first answer, beside skglm's first `Lasso` fit. Imports are not timed.

    python benchmarks/first_call.py [first] [shapes] [memory] [padding] [--float64]

Every call runs in a fresh process: once with an empty cache, and once with what that one stored.
"""

import argparse
import os
import re
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.backend import get_backend
from sklearn.datasets import load_diabetes
from timing import ABSENT, in_fresh_process, print_machine, print_table, seconds, warm_seconds

import robustreg_jax as rr

CALLS: dict[str, Callable[[Any, Any], Any]] = {
    "`fit`": rr.fit,
    **{
        f"`fit`, `{loss.__name__}`": lambda X, y, loss=loss: rr.fit(X, y, loss())
        for loss in (rr.Huber, rr.Tukey, rr.Absolute, rr.Rank, rr.Trimmed, rr.L2E)
    },
    "`fit`, `NoisyLogistic`": lambda X, y: rr.fit(X, np.sign(y - 140.5), rr.NoisyLogistic()),
    "`fit_subgroups`": rr.fit_subgroups,
    "`cross_validate`, `Huber`": lambda X, y: rr.cross_validate(X, y, rr.Huber(50.0), rr.L1()),
    "`cross_validate`, `Rank`": lambda X, y: rr.cross_validate(X, y, rr.Rank(), rr.L1()),
    "`solve`, `Huber`": lambda X, y: rr.solve(X, y, rr.Huber(50.0), rr.L1(0.1)),
    "`solve`, `Absolute`": lambda X, y: rr.solve(X, y, rr.Absolute(), rr.L1(0.002)),
    "`solve`, `Rank`": lambda X, y: rr.solve(X, y, rr.Rank(), rr.L1(0.002)),
    "`fit` in your own `jit`": lambda X, y: jax.jit(rr.fit)(X, y),
}


def skglm_seconds() -> float | None:
    try:
        from skglm import Lasso
    except ImportError:
        return None
    X, y = load_diabetes(return_X_y=True)
    return seconds(lambda: Lasso(0.1).fit(X, y).coef_)


def ratio(ours: float, theirs: float | None) -> float | str:
    return ABSENT if theirs is None else ours / theirs


def kernels() -> int:
    """The fused kernels of all programs that this process holds."""
    programs = get_backend().live_executables()
    return sum(
        m.to_string().count(" fusion(") for program in programs for m in program.hlo_modules()
    )


def first_call(name: str, cache: str) -> tuple[float, int]:
    os.environ["ROBUSTREG_JAX_CACHE"] = cache
    X, y = load_diabetes(return_X_y=True)
    return seconds(lambda: CALLS[name](X, y)), kernels()


def first(double: bool) -> None:
    """The peer is timed before each call, and its median is taken."""
    peer, times = [], []
    for name in CALLS:
        peer.append(in_fresh_process(skglm_seconds))
        with tempfile.TemporaryDirectory() as cache:
            empty, count = in_fresh_process(first_call, name, cache, double=double)
            stored, _ = in_fresh_process(first_call, name, cache, double=double)
        times.append((name, count, empty, stored))
    theirs = None if None in peer else statistics.median(peer)
    rows = [[name, k, a, ratio(a, theirs), b, ratio(b, theirs)] for name, k, a, b in times]
    header = "", "kernels", "empty cache, s", "/ skglm", "next process, s", "/ skglm"
    print_table("The first call", header, [*rows, ["skglm's `Lasso`", None, theirs or ABSENT]])


def sample(rng: np.random.Generator, n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    X = rng.normal(size=(n, p))
    return X, X[:, :2].sum(axis=1) + rng.standard_t(3, n)


def many_shapes() -> float:
    rng = np.random.default_rng(0)
    data = [sample(rng, rng.integers(30, 1001), rng.integers(2, 31)) for _ in range(100)]
    return seconds(lambda: [rr.fit(X, y) for X, y in data])


def shapes(double: bool) -> None:
    theirs, ours = in_fresh_process(skglm_seconds), in_fresh_process(many_shapes, double=double)
    rows = [["30 to 1,000 rows, 2 to 30 columns", ours, ratio(ours, theirs)]]
    print_table("100 default fits of random shapes", ("", "empty cache, s", "/ skglm"), rows)


def footprints() -> list[list[Any]]:
    """Sizes are drawn on a log scale, so that most shapes are in a bucket of their own."""
    rng, rows = np.random.default_rng(0), []
    for done in range(1, 301):
        n, p = (int(2 ** rng.uniform(*span)) for span in ((5, 13), (1, 8)))
        rr.solve(*sample(rng, n, p), rr.Huber(), rr.L1(0.1))
        if done % 50 == 0:
            resident = re.findall(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[0]
            mappings = Path("/proc/self/maps").read_text().count("\n")
            rows.append([done, int(resident) // 1000, mappings])
    return rows


def memory(double: bool) -> None:
    rows = in_fresh_process(footprints, double=double)
    print_table("Huber lassos of up to 8,192 × 256", ("shapes", "resident, MB", "mappings"), rows)


def padded_and_exact(n: int, p: int) -> list[Any]:
    """A large X that is put on the device first keeps its shape. That copy is timed too."""
    X, y = sample(np.random.default_rng(0), n, p)

    def solve(X: Any) -> Any:
        return rr.solve(X, y, rr.Rank(), rr.L1(0.05))

    ours, theirs = warm_seconds(lambda: solve(X), lambda: solve(jax.device_put(X)))
    return [f"{n:,} × {p:,}", ours, theirs, ours / theirs]


def padding(double: bool) -> None:
    sizes = (2049, 8193), (65_537, 65), (4097, 513)  # Each just over a bucket, so padded the most.
    rows = [in_fresh_process(padded_and_exact, *size, double=double) for size in sizes]
    print_table("A warm rank lasso on NumPy arrays", ("", "padded, s", "exact, s", "ratio"), rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (first, shapes, memory, padding)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--float64", action="store_true")
    arguments = parser.parse_args()
    print_machine()
    for part in arguments.parts:
        parts[part](arguments.float64)
