"""Speed and memory of cross-validation and tuning, in float64 at the default tolerance.

    python benchmarks/selection_speed.py [validation] [memory] [tuning]

Run it with nothing else running.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from threadpoolctl import threadpool_limits
from timing import (
    in_fresh_process,
    peak_megabytes,
    print_machine,
    print_table,
    seconds,
    warm_seconds,
)

import robustreg_jax as rr

RANK, LASSO = rr.Rank(), rr.L1()


def table(n: int = 200, p: int = 1000) -> tuple[Array, Array, np.ndarray, np.ndarray]:
    """Example 2 with five folds, and 30 λ from the largest down to a tenth of it."""
    X, y, _ = map(jnp.asarray, rr.datasets.rank_example(2, n, p))
    return X, y, float(rr.lambda_max(X, y, RANK)) * np.geomspace(1, 0.1, 30), np.arange(n) % 5


def validation() -> None:
    X, y, lams, folds = table()

    def separate() -> list[rr.Solution]:
        return [
            rr.solve(X, y, RANK, rr.L1(lam), weights=folds != k) for k in range(5) for lam in lams
        ]

    def run(X: Array, y: Array) -> rr.CrossValidation:
        return rr.cross_validate(X, y, RANK, LASSO, lams, folds=folds)

    def one_blas_thread() -> list[rr.Solution]:
        with threadpool_limits(1):
            return jax.block_until_ready(separate())

    calls = {
        "150 solves": separate,
        "150 solves, one BLAS thread": one_blas_thread,
        "cross_validate": partial(run, X, y),
        "cross_validate inside jit": partial(jax.jit(run), X, y),
    }
    first = [seconds(call) for call in calls.values()]
    times = warm_seconds(*calls.values(), repeats=5)
    result, alone = run(X, y), separate()
    assert result.converged.all()
    steps = [sum(solution.steps for solution in alone)] * 2 + [result.steps.sum()] * 2
    rows = [
        (name, count, cold, time, times[0] / time)
        for name, count, cold, time in zip(calls, steps, first, times, strict=True)
    ]
    header = ("", "Newton steps", "first call, s", "warm, s", "speed-up")
    print_table("5 folds × 30 λ at 200 × 1,000", header, rows)
    worst = np.abs(result.objectives.ravel() / np.array([s.objective for s in alone]) - 1).max()
    print(f"\nThe largest relative difference between the objectives is {worst:.0e}.")


def peak(n: int, p: int, batch_size: int) -> tuple[float, ...]:
    X, y, lams, folds = table(n, p)
    lams = lams[: 30 if n <= 200 else 4]

    def run(X: Array, y: Array) -> rr.CrossValidation:
        return rr.cross_validate(
            X, y, RANK, LASSO, lams, folds=folds, batch_size=batch_size or None
        )

    jax.block_until_ready(run(X, y))
    whole = peak_megabytes()
    buffers = jax.jit(run).lower(X, y).compile().memory_analysis()
    return X.nbytes / 1e6, (buffers.temp_size_in_bytes + buffers.output_size_in_bytes) / 1e6, whole


def memory() -> None:
    rows = [
        (
            f"{n:,} × {p:,}",
            size or "default",
            *in_fresh_process(peak, n, p, size),
        )
        for n, p, size in ((200, 1000, 0), (2000, 8000, 0), (2000, 8000, 1))
    ]
    header = ("size", "batch_size", "X, MB", "buffers of one launch, MB", "peak of the process, MB")
    print_table("Memory of five-fold cross-validation", header, rows)


def tuning() -> None:
    def sample(seed: int, n: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((n, 100))
        return X, X[:, :8] @ np.tile([3.0, -2.0], 4) + rng.standard_t(3, n)

    loss, rows = rr.Rank(1.0), []
    for seed in range(5):
        train, held_out, (X, y) = (sample(3 * seed + k, n) for k, n in enumerate((60, 200, 5000)))
        single = np.abs(y - rr.path(*train, loss, LASSO).predict(X)).mean(axis=1).min()
        tune = partial(rr.tune, *train, loss, LASSO, over="factor", validation=held_out)
        tuned = np.abs(y - tune().solution.predict(X)).mean()
        rows.append((seed, float(single), float(tuned), seconds(tune)))
    header = ("seed", "best single λ", "tuned factors", "warm, s")
    print_table("Mean absolute test error with 100 features", header, rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_machine()
    for part in (validation, memory, tuning):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
