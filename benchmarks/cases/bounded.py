"""Smooth and quantile losses beside mpath, skglm and scikit-learn."""

import functools
from functools import partial
from typing import Any

import jax
import numpy as np
from peers import has_r_package, run_r
from timing import Cost

import robustreg_jax as rr

from .case import Case, Data, Group, Peer, Point, estimator_peer

PATHS = {
    "1,000 × 40": (3, (1000, 40), rr.Closs(0.9)),
    "100 × 3,000": (2, (100, 3000), rr.Closs(0.9)),
    "3,000 × 200": (1, (3000, 200), rr.ClossR(10.0)),
}
NCLREG = """
run <- timed(function() nclreg(X, y, rfamily = "{family}", s = sigma, penalty = "{penalty}",
  gamma = 3.7, iter = 10000, reltol = 1e-8, standardize = FALSE))
with(run$value, list(cost = run$cost, lam = lambda, level = as.vector(b0), coef = t(unname(beta))))
"""


@functools.cache
def nclreg(size: str, kind: type) -> tuple[Data, dict[str, np.ndarray] | None]:
    """The data with mpath's λ, and its result."""
    example, shape, loss = PATHS[size]
    X, y, _ = rr.datasets.bounded_example(example, *shape, outliers=0.1)
    X, bound, peer = (X - X.mean(axis=0)) / X.std(axis=0), float(loss.bound), None
    if has_r_package("mpath"):
        family = "closs" if loss.classifies else "clossR"
        code = NCLREG.format(family=family, penalty="enet" if kind is rr.L1 else "snet")
        peer = run_r("mpath", code, X=X, y=y, sigma=loss.sigma)
    lams = None if peer is None else peer["lam"] / bound
    return Data(X=X, y=y, loss=loss, kind=kind, bound=bound, lams=lams), peer


def path_objectives(data: Data, point: Point) -> np.ndarray:
    fitted, loss = point.intercept[:, None] + point.coef @ data.X.T, data.loss
    values = loss.profile(data.y * fitted if loss.classifies else data.y - fitted).mean(axis=1)
    penalty = jax.vmap(lambda lam, coef: data.kind(lam, factor=data.bound).value(coef))
    return np.asarray(values + penalty(point.lam, point.coef))


def path_case(size: str, kind: type, start: str | None) -> Case:
    def solve(data: Data) -> rr.Path:
        penalty = kind(factor=data.bound)
        return rr.path(data.X, data.y, data.loss, penalty, data.lams, n_lams=100, warm_start=start)

    def run(data: Data, _: float) -> tuple[Cost, Point]:
        outputs = nclreg(size, kind)[1]
        return Cost(*outputs["cost"]), Point(
            coef=outputs["coef"], intercept=outputs["level"], lam=data.lams
        )

    peer = Peer("mpath", partial(has_r_package, "mpath"), run)
    return Case(size, lambda: [nclreg(size, kind)[0]], solve, path_objectives, peer)


def lasso_case(example: int, shape: tuple[int, int], loss: Any, lam: float, peer: Peer) -> Case:
    def samples() -> list[Data]:
        X, y, _ = rr.datasets.rank_example(example, *shape)
        return [Data(X=X, y=y, loss=loss, lam=lam)]

    def objective(data: Data, point: Point) -> float:
        r = data.y - point.intercept - data.X @ point.coef
        values = loss.profile(r) if isinstance(loss, rr.Huber) else r * (loss.q - (r < 0))
        return float(values.mean() + lam * np.abs(point.coef).sum())

    def solve(data: Data) -> rr.Solution:
        return rr.solve(data.X, data.y, loss, rr.L1(lam))

    name = f"example {example}, {shape[0]:,} × {shape[1]:,}"
    return Case(name, samples, solve, objective, peer)


def huber_lasso(data: Data) -> Any:
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    solver = solvers.AndersonCD(tol=1e-6, max_iter=1000)
    return GeneralizedLinearEstimator(datafits.Huber(1.345), penalties.L1(data.lam), solver)


def quantile_lasso(data: Data) -> Any:
    from sklearn.linear_model import QuantileRegressor

    return QuantileRegressor(quantile=float(data.loss.q), alpha=data.lam)


SKGLM = estimator_peer("skglm", "skglm", huber_lasso, compiles=True)
SKLEARN = estimator_peer("scikit-learn", "sklearn", quantile_lasso, compiles=False)
GROUPS = [
    Group("Lasso path, mpath", [path_case(size, rr.L1, None) for size in PATHS]),
    Group("SCAD path backward, mpath", [path_case(size, rr.SCAD, "backward") for size in PATHS]),
    Group("SCAD path by default, mpath", [path_case(size, rr.SCAD, None) for size in PATHS]),
    Group(
        "Huber lasso, skglm", [lasso_case(k, (2000, 8000), rr.Huber(), 0.1, SKGLM) for k in (4, 10)]
    ),
    Group(
        "Quantile lasso, scikit-learn",
        [
            lasso_case(example, (2000, 500), rr.Quantile(q), lam, SKLEARN)
            for example, q, lam in ((5, 0.5, 0.02), (11, 0.9, 0.005))
        ],
    ),
]
