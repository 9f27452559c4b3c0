"""The warm time of `fit` beside the peers, and its growth, in float64 on NumPy data.

pyfixest is run by the interpreter in FIXEST_PYTHON, if that is set.
"""

import os
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from cases.classical import sample
from peers import has_r_package, run_r
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from timing import ABSENT, cost, in_fresh_process, peak_megabytes, seconds, table

import robustreg_jax as rr

FIXEST = """
import time, pandas, pyfixest
data, times = pandas.read_csv("data.csv"), []
for _ in range(3):
    start = time.perf_counter()
    pyfixest.feols("y ~ a + b + c | level", data)
    times.append(time.perf_counter() - start)
print(min(times))
"""


def in_r(package: str, call: str, X: np.ndarray, y: np.ndarray) -> float | None:
    if not has_r_package(package):
        return None
    code = f"set.seed(1); list(cost = timed(function() {call})$cost)"
    return float(run_r(package, code, X=X, y=y)["cost"][0])


def lasso_cv(X: np.ndarray, y: np.ndarray) -> float:
    with warnings.catch_warnings(action="ignore"):  # It does not converge on the wide data.
        return cost(lambda: LassoCV(cv=5).fit(X, y).coef_, compiles=False)[0].warm


def fixest(frame: pd.DataFrame, y: np.ndarray) -> float | None:
    if "FIXEST_PYTHON" not in os.environ:
        return None
    with tempfile.TemporaryDirectory() as folder:
        frame.assign(y=y).to_csv(Path(folder, "data.csv"))
        command = [os.environ["FIXEST_PYTHON"], "-c", FIXEST]
        return float(subprocess.check_output(command, cwd=folder).split()[-1])


def plain(n: int, p: int, leverage: float = 0) -> tuple[np.ndarray, np.ndarray]:
    data = sample(n, p, leverage)
    return data.X, data.y


def panel(n: int, levels: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Three numeric columns, and a factor whose levels have normal effects."""
    (X, y), rng = plain(n, 3), np.random.default_rng(1)
    codes = rng.integers(0, levels, n)
    frame = pd.DataFrame(X, columns=list("abc")).assign(level=pd.Categorical(codes))
    return frame, y + rng.standard_normal(levels)[codes]


_LEVERAGE = partial(plain, 100_000, 20, 0.05)
JOBS: dict[str, tuple[Callable[[], Any], Any, str, Callable[..., float | None]]] = {
    "100,000 × 20, 5% bad leverage": (
        _LEVERAGE,
        "auto",
        "`lmrob`",
        partial(in_r, "robustbase", "lmrob(y ~ X)"),
    ),
    "The same with `Trimmed`": (
        _LEVERAGE,
        rr.Trimmed(),
        "`ltsReg`",
        partial(in_r, "robustbase", "ltsReg(X, y, alpha = 0.75, mcd = FALSE)"),
    ),
    "100,000 × 20 with `Quantile(0.75)`": (
        partial(plain, 100_000, 20),
        rr.Quantile(0.75),
        "`rq`, `fn`",
        partial(in_r, "quantreg", 'rq(y ~ X, 0.75, method = "fn")'),
    ),
    "200,000 rows, a factor of 5,000 levels": (
        partial(panel, 200_000, 5000),
        "auto",
        "pyfixest",
        fixest,
    ),
    "Diabetes, 442 × 10": (partial(load_diabetes, return_X_y=True), "auto", "`LassoCV`", lasso_cv),
    "Example 2, 500 × 5,000": (
        lambda: rr.datasets.rank_example(2, 500, 5000)[:2],
        "auto",
        "`LassoCV`",
        lasso_cv,
    ),
}
GROWTH = {
    "`fit`, 100,000 × 50": (partial(plain, p=50), 100_000, "auto"),
    "`Trimmed`, 10,000 × 20": (partial(plain, p=20, leverage=0.05), 10_000, rr.Trimmed()),
    "A factor of 500 levels, 20,000 rows": (lambda n: panel(n, n // 40), 20_000, "auto"),
}


def _measured(data: tuple[Any, np.ndarray], loss: Any) -> tuple[float, float, int]:
    """The first and the warm time, and the peak of the process."""
    call = partial(rr.fit, *data, loss)
    start, converged = time.perf_counter(), bool(call().converged)
    first = time.perf_counter() - start
    assert converged
    runs = [seconds(call)]
    runs += [seconds(call) for _ in range(4 * (runs[0] < 1))]
    return first, float(np.median(runs)), round(peak_megabytes())


def _beside_peer(name: str) -> list[Any]:
    make, loss, peer, run_peer = JOBS[name]
    first, warm, peak = _measured(data := make(), loss)
    theirs = run_peer(*data)
    return [name, first, warm, peak, peer, theirs, theirs / warm if theirs else ABSENT]


def fits() -> str:
    header = "", "first call, s", "warm, s", "peak, MB", "peer", "its time, s", "speed-up"
    return table(header, [in_fresh_process(_beside_peer, name) for name in JOBS])


def _grown(name: str, factor: int) -> tuple[float, int]:
    make, n, loss = GROWTH[name]
    return _measured(make(factor * n), loss)[1:]


def large() -> str:
    header = "", "warm, s", "peak, MB", "with ten times the rows, s", "its peak, MB"
    sizes = (
        [name, *in_fresh_process(_grown, name, 1), *in_fresh_process(_grown, name, 10)]
        for name in GROWTH
    )
    return table(header, list(sizes))
