"""The group lasso beside skglm and adelie, and a Huber lasso on a sparse X beside skglm."""

import os
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from timing import Cost

import robustreg_jax as rr

from .bounded import SKGLM
from .case import Case, Data, Group, Peer, Point, estimator_peer
from .lasso import run_adelie

SIZE = 10


def grouped(part: float, loss: Any) -> list[Data]:
    """Ten true groups and t₃ noise. λ is a part of the loss's own λ_max."""
    rng, X = np.random.default_rng(0), rr.datasets.rank_example(2, 2000, 8000).X
    y = X[:, : 10 * SIZE] @ rng.standard_normal(10 * SIZE) + rng.standard_t(3, len(X))
    ranks = (2 * y.argsort().argsort() - len(y) + 1) / (len(y) - 1)
    squared, rank = (
        part * np.sqrt(np.mean((scores @ X).reshape(-1, SIZE) ** 2, axis=1)).max() / len(y)
        for scores in (y - y.mean(), ranks)
    )
    return [
        Data(
            X=X,
            y=y,
            loss=loss,
            squared_lam=squared,
            lam=rank if isinstance(loss, rr.Rank) else squared,
        )
    ]


def solve(data: Data) -> rr.Solution:
    return rr.solve(
        data.X, data.y, data.loss, rr.Grouped(rr.L1(data.lam), np.arange(data.X.shape[1]) // SIZE)
    )


def objective(data: Data, point: Point) -> float:
    residual = data.y - point.intercept - data.X @ point.coef
    lengths = np.linalg.norm(point.coef.reshape(-1, SIZE), axis=1)
    return np.mean(residual**2) / 2 + data.lam * SIZE**0.5 * lengths.sum()


def group_lasso(data: Data) -> Any:
    from skglm import GroupLasso

    return GroupLasso(SIZE, data.squared_lam * SIZE**0.5, tol=1e-6)


def adelie(data: Data, _: float) -> tuple[Cost, Point]:
    spent, point = run_adelie(Data(X=data.X, y=data.y, lams=np.array([data.lam]), size=SIZE))
    return spent, Point(coef=point.coef[-1], intercept=point.intercept[-1])


def group_cases(loss: Any, peer: Peer) -> list[Case]:
    return [
        Case(f"2,000 × 8,000, λ at {part}", partial(grouped, part, loss), solve, objective, peer)
        for part in (0.2, 0.04)
    ]


def sparse_sample(part: float, size: int = 50_000, entries: int = 5_000_000) -> list[Data]:
    """Normal entries at random places, 100 true slopes and t₃ noise. λ is a part of λ_max."""
    rng = np.random.default_rng(0)
    starts = np.arange(size + 1, dtype=np.int32) * (entries // size)
    X = scipy.sparse.csc_matrix(
        (rng.standard_normal(entries), rng.integers(0, size, entries, np.int32), starts),
        (size, size),
    )
    X.sum_duplicates()
    y = X[:, :100] @ rng.normal(0, 3, 100) + rng.standard_t(3, size)
    return [
        Data(
            X=X, y=y, lam=part * np.abs(X.T @ np.clip(y - np.median(y), -1.345, 1.345)).max() / size
        )
    ]


def huber_lasso(data: Data) -> rr.Solution:
    return rr.solve(data.X, data.y, rr.Huber(), rr.L1(data.lam))


def huber_objective(data: Data, point: Point) -> float:
    size = np.abs(data.y - point.intercept - data.X @ point.coef)
    within = np.minimum(size, 1.345)
    return np.mean(within * (size - within / 2)) + data.lam * np.abs(point.coef).sum()


skglm = partial(estimator_peer, "skglm", "skglm", group_lasso, compiles=True)
ADELIE = Peer("adelie", lambda: "ADELIE_PYTHON" in os.environ, adelie)
GROUPS = [
    Group("Group lasso, skglm", group_cases(rr.Squared(), skglm())),
    Group("Group lasso, adelie", group_cases(rr.Squared(), ADELIE)),
    Group("Rank group lasso, skglm's plain one", group_cases(rr.Rank(), skglm(comparable=False))),
    Group(
        "Huber lasso on a sparse X, skglm",
        [
            Case(
                f"50,000 × 50,000, λ at {part}",
                partial(sparse_sample, part),
                huber_lasso,
                huber_objective,
                SKGLM,
            )
            for part in (0.3, 0.15)
        ],
    ),
]
