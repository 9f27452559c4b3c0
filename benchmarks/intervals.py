"""How often the 95% intervals of `infer` cover, and the speed of the MM fit and the bootstrap.

    python benchmarks/intervals.py [tall] [wide] [speed]

The last part needs R with robustbase and quantreg, and nothing else running.
"""

import sys
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from cases.classical import sample
from peers import has_r_package, run_r
from timing import ABSENT, print_machine, print_table, seconds, warm_seconds

import robustreg_jax as rr

NOISES = "normal", "t₃", "heteroscedastic"
TALL_SAMPLES, WIDE_SAMPLES = 150, 30


def simulated(seed: int, n: int, truth: np.ndarray, noise: str) -> tuple[np.ndarray, np.ndarray]:
    """Neighbouring columns have the correlation 0.5. Heteroscedastic noise follows the first."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, len(truth)))
    for j in range(1, len(truth)):
        X[:, j] = 0.5 * X[:, j - 1] + 0.75**0.5 * X[:, j]
    error = rng.standard_t(3, n) if noise == "t₃" else rng.standard_normal(n)
    return X, X @ truth + error * (0.5 + 0.6 * np.abs(X[:, 0]) if noise == "heteroscedastic" else 1)


def _cells(fit: Callable, n: int, truth: np.ndarray, samples: int, parts: list) -> list[str]:
    """For each kind of noise and part of the columns: the coverage, and the mean width."""
    cells = []
    for noise in NOISES:
        tables, refused = [], 0
        for seed in range(samples):
            X, y = simulated(seed, n, truth, noise)
            try:
                tables.append(rr.infer(fit(X, y), X, y))
            except ValueError:
                refused += 1
        lower, upper = np.array([[result.lower, result.upper] for result in tables]).swapaxes(0, 1)
        covers, width = (lower <= truth) & (truth <= upper), upper - lower
        text = " | ".join(f"{covers[:, k].mean():.1%} | {width[:, k].mean():.2f}" for k in parts)
        cells.append(text + f" ({refused} refused)" * bool(refused))
    return cells


def tall() -> None:
    solves = {
        type(loss).__name__: partial(rr.solve, loss=loss)
        for loss in (
            rr.Squared(),
            rr.Huber(),
            rr.Rank(),
            rr.Absolute(),
            rr.Quantile(0.75),
            rr.Trimmed(),
            rr.SScale(),
            rr.L2E(),
        )
    }
    fits = {"default `fit`": rr.fit, "MM": partial(rr.fit, loss=rr.Tukey(), pilot="s")}
    fits = solves | fits
    truth = np.array([1.0, -1, 0.5, 0, 0, 0])
    for name, fit in fits.items():
        print(
            "|",
            " | ".join([name, *_cells(fit, 120, truth, TALL_SAMPLES, [slice(None)])]),
            "|",
            flush=True,
        )


def wide() -> None:
    truth = np.zeros(300)
    truth[[0, 1, 4, 50, 100]] = 3, 1.5, 2, -1.5, 1
    for name, loss in {"default `fit`": "auto", "Rank": rr.Rank()}.items():
        fit = partial(rr.fit, loss=loss, penalty="auto" if loss == "auto" else rr.SCAD())
        print(
            "|",
            " | ".join([name, *_cells(fit, 150, truth, WIDE_SAMPLES, [truth != 0, truth == 0])]),
            "|",
            flush=True,
        )


def speed() -> None:
    big, small, rows = sample(10_000, 10, 0.1), sample(1000, 10), []
    for name, package, call, data, ours in (
        (
            "MM, 10,000 × 10",
            "robustbase",
            "lmrob(y ~ X)",
            big,
            partial(rr.fit, loss=rr.Tukey(), pilot="s"),
        ),
        (
            "1,000 draws, median, 1,000 × 10",
            "quantreg",
            'boot.rq(cbind(1, X), y, R = 1000, bsmethod = "xy")',
            small,
            partial(rr.bootstrap, loss=rr.Absolute(), draws=1000),
        ),
    ):
        run = partial(ours, data.X, data.y)
        first, (warm,), peer = seconds(run), warm_seconds(run, repeats=3), [ABSENT] * 2
        assert np.all(run().converged)
        if has_r_package(package):
            cost = run_r(package, f"timed(function() {call})[1]", **vars(data))["cost"][0]
            peer = [float(cost), float(cost / warm)]
        rows.append([name, first, warm, *peer])
    print_table("Speed", ("", "first call, s", "warm, s", "the peer's, s", "speed-up"), rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_machine()
    for part in tall, wide, speed:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
