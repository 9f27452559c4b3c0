"""L2E beside the R package of that name, and isotonic regression on long sequences."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from peers import has_r_package, run_r
from timing import print_machine, print_table, seconds, warm_seconds

import robustreg_jax as rr

SEEDS, L2E, KS = (1, 2, 3), rr.L2E(), np.arange(3.0, 16, 2)
RHO = 1e4 * (2 / np.pi) ** 0.5 / 200
"""The peer's last default ρ, which it weighs against a sum of squares, on our scale at τ = 1."""
CALL = """
invisible(capture.output(run <- timed(function() {}, 1)))
list(seconds = run$seconds, coef = as.numeric(run$value${}), tau = as.numeric(run$value${}))
"""
CURVE = CALL.format("{}(y, y, 1 / mad(y), Show.Time = FALSE)", "beta", "tau")
SPARSE = "L2E_sparse_dist(y, X, kSeq = {}, Show.Time = FALSE)"
KNOTS = "L2E_TF_dist(y, D = diff(diag(length(y)), 1, 2), kSeq = 3, Show.Time = FALSE)"
CHOSEN = "CV_L2E_sparse_dist(y, X, kSeq = seq(3, 15, 2), trace = FALSE)$k.min"


class Case(NamedTuple):
    """`ours` maps X and y to a solution, and `cost` the coefficients to the penalty."""

    data: Callable[[int], tuple]
    peer: str
    ours: Callable[..., rr.Solution]
    cost: Callable[[np.ndarray], float] = lambda _: 0.0


def curve(shape: str, n: int, seed: int) -> tuple:
    _, y, truth = rr.datasets.l2e_curve(shape, n, seed)
    return None, y, truth


def distance(values: np.ndarray, k: int) -> float:
    return RHO / 2 * float(np.sum(np.sort(values**2)[:-k]))


def solve(penalty: object, X: np.ndarray | None, y: np.ndarray) -> rr.Solution:
    return rr.solve(X, y, L2E, penalty, intercept=False)


def validated(X: np.ndarray, y: np.ndarray) -> rr.Solution:
    penalty = rr.Distance(rr.Sparse(), RHO)
    return rr.cross_validate(X, y, L2E, penalty, KS, intercept=False).solution


def example(seed: int) -> tuple:
    return rr.datasets.l2e_example(seed=seed)


CASES = {
    "Isotonic, n = 1,000": Case(
        partial(curve, "isotonic", 1000),
        CURVE.format("L2E_isotonic"),
        partial(solve, rr.Isotonic()),
    ),
    "Convex, n = 300": Case(
        partial(curve, "convex", 300), CURVE.format("L2E_convex"), partial(solve, rr.Convex())
    ),
    "Distance to 5 nonzeros, 200 × 50": Case(
        example,
        CALL.format(SPARSE.format(5), "Beta", "Tau"),
        partial(solve, rr.Distance(rr.Sparse(5), RHO)),
        lambda coef: distance(coef, 5),
    ),
    "Trend by distance to 3 knots, n = 200": Case(
        partial(curve, "trend", 200),
        CALL.format(KNOTS, "Beta", "Tau"),
        partial(solve, rr.Distance(rr.Sparse(3), RHO, rr.Difference(2))),
        lambda coef: distance(np.diff(coef, 2), 3),
    ),
    "Five-fold CV over 7 k and refit, 200 × 50": Case(
        example, CALL.format(SPARSE.format(CHOSEN), "Beta", "Tau"), validated
    ),
}


def loss(X: np.ndarray | None, y: np.ndarray, coef: np.ndarray, tau: float) -> float:
    residual = y - (coef if X is None else X @ coef)
    return tau * (
        0.5 / np.pi**0.5 - (2 / np.pi) ** 0.5 * np.exp(-((tau * residual) ** 2) / 2).mean()
    )


def row(case: Case, with_peer: bool) -> list:
    samples, first = [], None
    for seed in SEEDS:
        X, y, truth = case.data(seed)
        first = first or seconds(partial(case.ours, X, y))
        solution, (warm,) = case.ours(X, y), warm_seconds(partial(case.ours, X, y), repeats=3)
        assert solution.converged
        coef = np.asarray(solution.coef)
        own = loss(X, y, coef, 1 / float(solution.scale)) + case.cost(coef)
        samples.append([warm, own, np.mean((coef - truth) ** 2)])
        if with_peer:
            peer = run_r("L2E", case.peer, y=y, **({} if X is None else {"X": X}))
            value = loss(X, y, peer["coef"], float(peer["tau"])) + case.cost(peer["coef"])
            samples[-1] += [
                peer["seconds"],
                value,
                np.mean((peer["coef"] - truth) ** 2),
                own > value,
            ]
    warm, own, error, *peer = np.mean(samples, axis=0).tolist()
    if not with_peer:
        return [first, warm, "not measured", "", f"{own:.4f}", "", "", error, ""]
    values = f"{own:.4f}", f"{peer[1]:.4f}", round(peer[3] * len(SEEDS))
    return [first, warm, peer[0], peer[0] / warm, *values, error, peer[2]]


def long_row(n: int) -> list:
    y, run = curve("isotonic", n, 1)[1], partial(solve, rr.Isotonic(), None)
    memory = jax.jit(run).lower(y).compile().memory_analysis().temp_size_in_bytes
    solution = run(y)
    assert solution.converged
    return [n, *warm_seconds(partial(run, y), repeats=3), int(solution.steps), memory / 1e6]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_machine()
    with_peer = has_r_package("L2E")
    rows = [[name, *row(case, with_peer)] for name, case in CASES.items()]
    header = ["Problem", "First call, s", "Warm, s", "L2E, s", "Ratio", "Objective", "L2E's"]
    print_table("Beside L2E", [*header, "Samples where ours is higher", "MSE", "L2E's"], rows)
    if with_peer:
        print(f"\nGeometric mean: {statistics.geometric_mean(row[4] for row in rows):.0f}")
    rows = [long_row(n) for n in (1000, 10_000, 100_000)]
    print_table("Long sequences", ["n", "Warm, s", "Steps", "Working memory, MB"], rows)


if __name__ == "__main__":
    main()
