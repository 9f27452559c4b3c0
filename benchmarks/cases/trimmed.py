"""Sparse least trimmed squares beside robustHD."""

import itertools
from functools import partial

import numpy as np
from peers import has_r_package, run_r
from timing import Cost

import robustreg_jax as rr

from .case import Case, Data, Group, Peer, Point

SHAPES, PARTS, SEEDS = ((100, 200), (500, 100), (100, 1000)), (0.1, 0.4), (11, 12, 13)
SPARSE_LTS = """
set.seed(1)
run <- timed(function() sparseLTS(X, y, lambda = 2 * lam, mode = "lambda", alpha = alpha,
  normalize = FALSE, use.Gram = gram > 0, ncores = cores, model = FALSE), 1)
list(cost = run$cost, coef = as.numeric(run$value$raw.coefficients))
"""


def problem(shape: tuple[int, int], part: float, seed: int, leverage: float = 0) -> Data:
    """λ is a part of the one that empties the lasso of the 75% most central y."""
    X, y, _ = rr.datasets.trimmed_example(*shape, seed, leverage=leverage)
    rows = np.argsort(np.abs(y))[: 3 * len(y) // 4]
    return Data(
        X=X, y=y, lam=part * np.abs(X[rows].T @ (y[rows] - y[rows].mean())).max() / len(rows)
    )


def objective(data: Data, point: Point) -> float:
    squares = np.sort((data.y - point.intercept - data.X @ point.coef) ** 2)[: 3 * len(data.y) // 4]
    return squares.mean() / 2 + data.lam * np.abs(point.coef).sum()


def solve(data: Data, solver: object = None, **options: object) -> rr.Solution:
    return rr.solve(data.X, data.y, rr.Trimmed(), rr.L1(data.lam), solver=solver, **options)


def case(shape: tuple[int, int], part: float) -> Case:
    settings = list(itertools.product((0, 1), (1, 2)))

    def run(data: Data, _: float) -> tuple[Cost, Point]:
        """With the settings that are quickest on the first sample."""
        given = vars(data) | {"alpha": (3 * len(data.y) // 4 - 0.5) / len(data.y)}
        runs = {s: run_r("robustHD", SPARSE_LTS, **given, gram=s[0], cores=s[1]) for s in settings}
        settings[:] = [min(runs, key=lambda setting: runs[setting]["cost"][0])]
        outputs = runs[settings[0]]
        return Cost(*outputs["cost"]), Point(intercept=outputs["coef"][0], coef=outputs["coef"][1:])

    peer = Peer("robustHD", partial(has_r_package, "robustHD"), run)
    name = f"{shape[0]} × {shape[1]:,}, λ at {part}"
    return Case(
        name, lambda: [problem(shape, part, seed) for seed in SEEDS], solve, objective, peer
    )


GROUPS = [
    Group("Trimmed lasso, robustHD", [case(shape, part) for shape in SHAPES for part in PARTS])
]
