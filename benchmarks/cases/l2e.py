"""L2E beside the R package of that name."""

from collections.abc import Callable
from functools import partial

import numpy as np
from peers import has_r_package, run_r
from timing import Cost

import robustreg_jax as rr

from .case import Case, Data, Group, Peer, Point

SEEDS, L2E, KS = (1, 2, 3), rr.L2E(), np.arange(3.0, 16, 2)
RHO = 1e4 * (2 / np.pi) ** 0.5 / 200
"""The peer's last default ρ, which it weighs against a sum of squares, on our scale at τ = 1."""
CALL = """
invisible(capture.output(run <- timed(function() {}, 1)))
list(cost = run$cost, coef = as.numeric(run$value${}), tau = as.numeric(run$value${}))
"""
CURVE = CALL.format("{}(y, y, 1 / mad(y), Show.Time = FALSE)", "beta", "tau")
SPARSE = "L2E_sparse_dist(y, X, kSeq = {}, Show.Time = FALSE)"
KNOTS = "L2E_TF_dist(y, D = diff(diag(length(y)), 1, 2), kSeq = 3, Show.Time = FALSE)"
CHOSEN = "CV_L2E_sparse_dist(y, X, kSeq = seq(3, 15, 2), trace = FALSE)$k.min"


def curves(shape: str, n: int, seeds: tuple[int, ...] = SEEDS) -> list[Data]:
    return [Data(X=None, y=rr.datasets.l2e_curve(shape, n, seed).y) for seed in seeds]


def examples(seeds: tuple[int, ...] = SEEDS) -> list[Data]:
    return [Data(X=X, y=y) for X, y, _ in (rr.datasets.l2e_example(seed=seed) for seed in seeds)]


def distance(k: int, order: int, coef: np.ndarray) -> float:
    return RHO / 2 * np.sum(np.sort(np.diff(coef, order) ** 2)[:-k])


def solve(penalty: object, data: Data) -> rr.Solution:
    return rr.solve(data.X, data.y, L2E, penalty, intercept=False)


def validated(data: Data) -> rr.Solution:
    penalty = rr.Distance(rr.Sparse(), RHO)
    return rr.cross_validate(data.X, data.y, L2E, penalty, KS, intercept=False).solution


def case(
    name: str,
    samples: Callable[[], list[Data]],
    ours: Callable[[Data], rr.Solution],
    code: str,
    penalty: Callable[[np.ndarray], float] = lambda _: 0.0,
) -> Case:
    def objective(data: Data, point: Point) -> float:
        z = (data.y - (point.coef if data.X is None else data.X @ point.coef)) / point.scale
        loss = 0.5 / np.pi**0.5 - (2 / np.pi) ** 0.5 * np.exp(-z * z / 2).mean()
        return loss / point.scale + penalty(point.coef)

    def run(data: Data, _: float) -> tuple[Cost, Point]:
        outputs = run_r("L2E", code, y=data.y, **({} if data.X is None else {"X": data.X}))
        return Cost(*outputs["cost"]), Point(coef=outputs["coef"], scale=1 / outputs["tau"])

    return Case(name, samples, ours, objective, Peer("L2E", partial(has_r_package, "L2E"), run))


CASES = [
    case(
        "isotonic, 1,000",
        partial(curves, "isotonic", 1000),
        partial(solve, rr.Isotonic()),
        CURVE.format("L2E_isotonic"),
    ),
    case(
        "convex, 300",
        partial(curves, "convex", 300),
        partial(solve, rr.Convex()),
        CURVE.format("L2E_convex"),
    ),
    case(
        "5 nonzeros, 200 × 50",
        examples,
        partial(solve, rr.Distance(rr.Sparse(5), RHO)),
        CALL.format(SPARSE.format(5), "Beta", "Tau"),
        partial(distance, 5, 0),
    ),
    case(
        "3 knots, 200",
        partial(curves, "trend", 200, SEEDS[:1]),
        partial(solve, rr.Distance(rr.Sparse(3), RHO, rr.Difference(2))),
        CALL.format(KNOTS, "Beta", "Tau"),
        partial(distance, 3, 2),
    ),
    case(
        "5 folds × 7 k, 200 × 50",
        partial(examples, SEEDS[:1]),
        validated,
        CALL.format(SPARSE.format(CHOSEN), "Beta", "Tau"),
    ),
]
GROUPS = [Group("L2E, R's L2E", CASES)]
