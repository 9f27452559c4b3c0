"""The path of the ordinary lasso beside glmnet and adelie.

adelie needs NumPy 1, and so an environment of its own. Set ADELIE_PYTHON to its interpreter.
"""

import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from peers import has_r_package, run_r
from timing import Cost

import robustreg_jax as rr

from .case import Case, Data, Group, Peer, Point

GLMNET = """
run <- timed(function() glmnet(X, y, lambda = lams, standardize = FALSE, thresh = 1e-10))
list(cost = run$cost, level = as.numeric(run$value$a0), coef = t(unname(as.matrix(run$value$beta))))
"""
ADELIE = """
import resource, time, adelie, numpy as np
data = np.load("data.npz")
X, y, lams, times = np.asfortranarray(data["X"]), data["y"], data["lams"], []
for _ in range(3):
    start = time.perf_counter(), time.process_time()
    state = adelie.grpnet(
        X, adelie.glm.gaussian(y), groups=np.arange(0, X.shape[1], data.get("size", 1)),
        lmda_path=lams, tol=1e-10, early_exit=False, progress_bar=False
    )
    times.append(np.subtract((time.perf_counter(), time.process_time()), start))
cost = [*np.median(times, axis=0), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3]
np.savez("result.npz", cost=cost, level=state.intercepts, coef=state.betas.toarray())
"""


def samples() -> list[Data]:
    X, y, _ = rr.datasets.rank_example(2, 1000, 5000)
    top = np.abs((y - y.mean()) @ X).max() / len(y)
    return [Data(X=X, y=y, lams=top * np.logspace(0, -2.5, 100))]


def solve(data: Data) -> rr.Path:
    return rr.path(data.X, data.y, rr.Squared(), rr.L1(), data.lams)


def objectives(data: Data, point: Point) -> np.ndarray:
    residuals = data.y - point.intercept[:, None] - point.coef @ data.X.T
    return np.mean(residuals**2, axis=1) / 2 + data.lams * np.abs(point.coef).sum(axis=1)


def _result(outputs: dict[str, np.ndarray]) -> tuple[Cost, Point]:
    return Cost(*outputs["cost"]), Point(coef=outputs["coef"], intercept=outputs["level"])


def glmnet(data: Data, _: float) -> tuple[Cost, Point]:
    return _result(run_r("glmnet", GLMNET, **vars(data)))


def run_adelie(data: Data, _: float = 0) -> tuple[Cost, Point]:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "data.npz"), **vars(data))
        subprocess.run([os.environ["ADELIE_PYTHON"], "-c", ADELIE], cwd=folder, check=True)
        return _result(dict(np.load(Path(folder, "result.npz"))))


GROUPS = [
    Group(f"Lasso path, {peer.name}", [Case("1,000 × 5,000", samples, solve, objectives, peer)])
    for peer in (
        Peer("glmnet", partial(has_r_package, "glmnet"), glmnet),
        Peer("adelie", lambda: "ADELIE_PYTHON" in os.environ, run_adelie),
    )
]
