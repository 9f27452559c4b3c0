"""Tables 4 to 9 of Wang (2021), whose figures are in wang_2021.csv.

Usage: python benchmarks/bounded_tables.py [example ...]
"""

import csv
import functools
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits
from timing import print_machine, print_table

import robustreg_jax as rr

REPLICATIONS, TEST_ROWS, OUTLIERS = 100, 10_000, (0, 5, 10, 20)
GRID = {1: (50, 1e-3), 2: (30, 1e-2), 3: (20, 1e-2)}
"""The number of λ, and the last as a part of the first."""
LOSSES = {
    "LS": rr.Squared(),
    "Huber": rr.Huber(),
    "ClossR": rr.ClossR(10.0),
    "Logis": rr.Logistic(),
    "Closs": rr.Closs(0.9),
    "Gloss": rr.Gloss(1.1),
    "Qloss": rr.Qloss(0.2),
}
PENALTIES = {"": None, "LASSO": rr.L1, "SCAD": rr.SCAD, "MCP": rr.MCP}
METHODS = {loss + penalty: (loss, penalty) for loss in LOSSES for penalty in PENALTIES}


def published() -> dict[tuple[int, str, int], tuple[float, float]]:
    with Path(__file__).with_name("wang_2021.csv").open() as file:
        rows = list(csv.reader(file))[1:]
    return {(int(t), method, int(v)): (float(m), float(s)) for t, method, v, m, s in rows}


def sample(example: int, percent: int, replication: int, part: int) -> rr.datasets.Simulation:
    """Part 0 is for training, 1 for tuning and 2 for testing."""
    n, seed = TEST_ROWS if part == 2 else None, 3 * (100 * replication + percent) + part
    return rr.datasets.bounded_example(example, n, seed=seed, outliers=percent / 100)


def estimate(example: int, method: str, *data: jax.Array) -> tuple[jax.Array, ...]:
    """The intercept and coefficients that do best on the tuning rows, and how many converged."""
    (X, y, tuning_X, tuning_y), (name, penalty) = data, METHODS[method]
    loss, kind, intercept, scale = LOSSES[name], PENALTIES[penalty], example == 1, X.std(axis=0)
    if name == "Huber":  # The default of the method that the paper compares with.
        loss = rr.Huber(jnp.diff(jnp.quantile(y, jnp.array([0.25, 0.75])))[0] / 10)
    if kind is None:
        solution = rr.solve(X, y, loss, intercept=intercept)
        return solution.intercept, solution.coef, solution.converged
    count, ratio = GRID[example]
    terms = loss, kind(factor=loss.bound)
    path = rr.path(X / scale, y, *terms, n_lams=count, lam_ratio=ratio, intercept=intercept)
    fitted = path.predict(tuning_X / scale)
    errors = tuning_y * fitted <= 0 if loss.classifies else loss.profile(tuning_y - fitted)
    best = jnp.argmin(
        jnp.where(path.converged, errors.sum(axis=1), jnp.inf)
    )  # Ties go to the larger λ.
    return path.intercept[best], path.coef[best] / scale, path.converged.mean()


def prediction_errors(
    example: int, percent: int, level: np.ndarray, coef: np.ndarray
) -> np.ndarray:
    """For estimates by method and replication."""
    if example == 1:
        miss, index = coef - sample(1, 0, 0, 0).coef, np.arange(8)
        covariance = 0.5 ** np.abs(index[:, None] - index)
        return (level - 1) ** 2 + np.einsum("mri,ij,mrj->mr", miss, covariance, miss)
    tests = (sample(example, percent, replication, 2) for replication in range(REPLICATIONS))
    wrong = [np.mean(y * (coef[:, r] @ X.T) <= 0, axis=1) for r, (X, y, _) in enumerate(tests)]
    return np.transpose(wrong)


def cell(values: np.ndarray, paper: tuple[float, float] | None, digits: int) -> tuple[str, str]:
    """Ours beside the paper's, with a star if ours is higher by three standard errors."""
    mean = values.mean()
    if paper is None:
        return f"{mean:.0e}", "–"
    error = np.hypot(values.std(ddof=1) / len(values) ** 0.5, paper[1] / 10)
    # The paper's figure is rounded.
    worse = mean - paper[0] > 3 * error + 0.5 * 10.0**-digits
    return f"{mean:.{digits}f}" + " ★" * bool(worse), f"{paper[0]:.{digits}f}"


def reproduce(example: int) -> None:
    paper, table, start = published(), 2 + 2 * example, time.perf_counter()
    methods = list(dict.fromkeys(method for t, method, _ in paper if t == table))
    batched = {m: jax.jit(jax.vmap(functools.partial(estimate, example, m))) for m in methods}
    errors, counts, converged = {}, {}, []
    for percent in OUTLIERS:
        parts = [
            [sample(example, percent, r, part) for r in range(REPLICATIONS)] for part in (0, 1)
        ]
        data = [np.stack([one[k] for one in part]) for part in parts for k in (0, 1)]
        with ThreadPoolExecutor(2) as pool:
            results = pool.map(lambda m, data=data: jax.device_get(batched[m](*data)), methods)
            level, coef, sound = (np.stack(field) for field in zip(*results, strict=True))
        errors[percent] = prediction_errors(example, percent, level, coef)
        counts[percent] = np.count_nonzero(coef, axis=2)
        converged.append(sound)
    header = ["", *(name for percent in OUTLIERS for name in (f"{percent}%", "the paper's"))]
    for number, title, values, digits in (
        (table, "error", errors, 4),
        (table + 1, "variables", counts, 1),
    ):
        rows = [
            [
                m,
                *(
                    c
                    for v in OUTLIERS
                    for c in cell(values[v][i], paper.get((number, m, v)), digits)
                ),
            ]
            for i, m in enumerate(methods)
        ]
        print_table(f"Table {number}: example {example}, {title}", header, rows)
    seconds = time.perf_counter() - start
    print(f"\n{np.mean(converged):.3%} of the solves converged. {seconds:.0f} s in all.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_machine()
    import scipy.linalg  # noqa: F401  JAX takes LAPACK from SciPy, which must be loaded first.

    with threadpool_limits(1):
        for argument in sys.argv[1:] or "123":
            reproduce(int(argument))
