"""Sparse least trimmed squares beside robustHD, and Table 1 of Yagishita (2024)."""

import itertools
import statistics
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from peers import has_r_package, run_r
from timing import print_machine, print_table, seconds, warm_seconds

import robustreg_jax as rr

SHAPES, PARTS, SEEDS = ((100, 200), (500, 100), (100, 1000)), (0.1, 0.4), (11, 12, 13)
PAPER = {
    1: (0.007, 1.269),
    5: (0.048, 1.018),
    10: (0.08, 1.018),
    20: (0.154, 1.007),
    30: (0.226, 1.002),
}
SPARSE_LTS = """
set.seed(1)
run <- timed(function() sparseLTS(X, y, lambda = 2 * lam, mode = "lambda", alpha = alpha,
  normalize = FALSE, use.Gram = gram > 0, ncores = cores, model = FALSE), 1)
list(seconds = run$seconds, coef = as.numeric(run$value$raw.coefficients))
"""


def problem(shape: tuple[int, int], part: float, seed: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The data, and a part of the λ that empties the lasso of the 75% most central y."""
    X, y, _ = rr.datasets.trimmed_example(*shape, seed)
    rows = np.argsort(np.abs(y))[: 3 * len(y) // 4]
    return X, y, part * np.abs(X[rows].T @ (y[rows] - y[rows].mean())).max() / len(rows)


def objective(X: np.ndarray, y: np.ndarray, lam: float, level: float, coef: np.ndarray) -> float:
    squares = np.sort((y - level - X @ coef) ** 2)[: 3 * len(y) // 4]
    return float(squares.mean() / 2 + lam * np.abs(coef).sum())


def solve(X: jax.Array, y: np.ndarray, lam: float, solver: object = None) -> rr.Solution:
    solution = rr.solve(X, y, rr.Trimmed(), rr.L1(lam), solver=solver)
    assert solution.converged
    return solution


def speed_row(shape: tuple[int, int], part: float) -> list:
    """The peer's settings are the quickest of four on the first sample."""
    settings, samples = list(itertools.product((0, 1), (1, 2))), []
    for seed in SEEDS:
        X, y, lam = problem(shape, part, seed)
        data = {"X": X, "y": y, "lam": lam, "alpha": (3 * len(y) // 4 - 0.5) / len(y)}
        runs = {
            own: run_r("robustHD", SPARSE_LTS, **data, gram=own[0], cores=own[1])
            for own in settings
        }
        settings = [min(runs, key=lambda own: runs[own]["seconds"])]
        peer, ours = runs[settings[0]], partial(solve, jnp.asarray(X), y, lam)
        first, (warm,), end = seconds(ours), warm_seconds(ours, repeats=3), ours()
        ratio = objective(X, y, lam, end.intercept, np.asarray(end.coef)) / objective(
            X, y, lam, peer["coef"][0], peer["coef"][1:]
        )
        samples.append((first, warm, float(peer["seconds"]), ratio - 1, int((end.coef != 0).sum())))
    first, warm, other, excess, sizes = np.array(samples).T
    warm, other = statistics.geometric_mean(warm), statistics.geometric_mean(other)
    return [
        f"{shape[0]} × {shape[1]}",
        part,
        round(sizes.mean()),
        settings[0],
        first[0],
        warm,
        other,
        other / warm,
        excess.mean(),
        excess.max(),
    ]


def beside_robusthd() -> None:
    if not has_r_package("robustHD"):
        return print("\nrobustHD: not measured")
    rows = [speed_row(shape, part) for shape in SHAPES for part in PARTS]
    header = [
        "size",
        "λ, part",
        "nonzeros",
        "Gram, cores",
        "first call, s",
        "warm, s",
        "robustHD, s",
        "speed-up",
        "objective, mean",
        "worst",
    ]
    print_table("Beside sparseLTS", header, rows)
    print(f"\nSpeed-up, geometric mean: {statistics.geometric_mean(row[7] for row in rows):.1f}")
    print(f"Mean of ours / the peer's objective − 1: {statistics.mean(row[8] for row in rows):.4f}")


def table_one() -> None:
    solvers = {
        "FAST-SLTS": rr.ConcentrationSteps(),
        **{k: rr.ProximalGradient(k) for k in PAPER},
        "MultiStart": rr.MultiStart(),
    }
    samples = []
    for seed in range(10):
        X, y, lam = problem(SHAPES[0], PARTS[0], seed)
        calls = [partial(solve, jnp.asarray(X), y, lam, solver) for solver in solvers.values()]
        samples.append(
            [warm_seconds(*calls, repeats=1), [float(call().objective) for call in calls]]
        )
    samples = np.array(samples)
    ratios = samples / samples[..., :1]

    def summary(values: np.ndarray) -> str:
        return f"{statistics.geometric_mean(values):.3f} ({values.min():.3f}, {values.max():.3f})"

    rows = [
        [
            name,
            summary(ratios[:, 0, k]),
            summary(ratios[:, 1, k]),
            *map(str, PAPER.get(name, ("", ""))),
        ]
        for k, name in enumerate(solvers)
        if k
    ]
    print_table(
        "Table 1",
        ["starts", "time ratio", "objective ratio", "paper's time", "paper's objective"],
        rows,
    )
    print(f"\nConcentrationSteps takes {statistics.geometric_mean(samples[:, 0, 0]):.2f} s")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_machine()
    beside_robusthd()
    table_one()
