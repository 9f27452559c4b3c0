"""The rank lasso beside skglm's plain lasso, the paper's ADMM, and tfre."""

import functools
import importlib.util
from typing import Any

import jax.numpy as jnp
import numpy as np
from timing import Cost, cost, in_fresh_process

import robustreg_jax as rr

from .case import Case, Data, Group, Peer, Point, estimator_peer

TOL = 1e-6
PAPER_LAMBDA = {(2, 200): 0.282, (2, 2000): 0.094, (8, 2000): 0.093}  # Tables 1 and 2.


def example(number: int, n: int, p: int) -> list[Data]:
    X, y, _ = rr.datasets.rank_example(number, n, p)
    return [Data(X=X, y=y, lam=PAPER_LAMBDA[number, n])]


def solve(data: Data, penalty: type = rr.L1, solver: Any = None) -> rr.Solution:
    tol = TOL if data.y.dtype == np.float64 else None
    return rr.solve(data.X, data.y, rr.Rank(), penalty(data.lam), tol=tol, solver=solver)


def objective(data: Data, point: Point) -> float:
    residual, n = np.sort(data.y - data.X @ point.coef), len(data.y)
    return residual @ np.arange(1 - n, n, 2) / (n * (n - 1)) + data.lam * np.abs(point.coef).sum()


def plain_lasso(data: Data) -> Any:
    from skglm import Lasso

    n, p = data.X.shape
    return Lasso(alpha=1.1 * np.sqrt(2 * np.log(p) / n), tol=TOL)


def _admm(data: Data) -> tuple[Cost, Point]:
    data.X = jnp.asarray(data.X)
    spent, solution = cost(lambda: solve(data, solver=rr.ADMM()))
    return spent, Point(coef=np.asarray(solution.coef))


def _tfre() -> tuple[Cost, Point]:
    from TFRE import TFRE

    (data,), model = example(2, 200, 1000), TFRE()
    np.random.seed(0)
    spent, _ = cost(lambda: model.fit(data.X, data.y, second_stage="none") and None, compiles=False)
    lasso = model.TFRE_Lasso  # Its loss is twice ours.
    return spent, Point(coef=lasso.beta_TFRE_Lasso[1:], lam=lasso.tfre_lambda.item() / 2)


tfre = functools.cache(lambda: in_fresh_process(_tfre))
TFRE = Peer("tfre", lambda: importlib.util.find_spec("TFRE") is not None, lambda *_: tfre())


def at_its_lambda() -> list[Data]:
    (data,) = example(2, 200, 1000)
    data.lam = tfre()[1].lam if TFRE.is_present() else data.lam
    return [data]


def case(number: int, n: int, p: int, peer: Peer) -> Case:
    samples = at_its_lambda if peer is TFRE else functools.partial(example, number, n, p)
    return Case(f"example {number}, {n:,} × {p:,}", samples, solve, objective, peer)


SKGLM = estimator_peer("skglm", "skglm", plain_lasso, compiles=True, comparable=False)
ADMM = Peer("ADMM", lambda: True, lambda data, _: in_fresh_process(_admm, data))
GROUPS = [
    Group("Rank lasso, skglm's plain lasso", [case(k, 2000, 8000, SKGLM) for k in (2, 8)]),
    Group("Rank lasso, ADMM", [case(2, 200, 1000, ADMM)]),
    Group("Rank lasso, tfre", [case(2, 200, 1000, TFRE)]),
]
