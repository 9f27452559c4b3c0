"""The studies of Yagishita (2024), and how much a trimmed fit depends on its random key.

python benchmarks/trimmed_table.py [table] [convergence] [cost] [keys]
"""

import itertools
import statistics
import sys
import warnings
from functools import partial

import jax
import numpy as np
from cases.trimmed import PARTS, SHAPES, problem, solve
from timing import print_machine, print_table, warm_seconds

import robustreg_jax as rr

PAPER = {
    1: (0.007, 1.269),
    5: (0.048, 1.018),
    10: (0.08, 1.018),
    20: (0.154, 1.007),
    30: (0.226, 1.002),
}


def table_one() -> None:
    solvers = {
        "FAST-SLTS": rr.ConcentrationSteps(),
        **{k: rr.ProximalGradient(k) for k in PAPER},
        "MultiStart": rr.MultiStart(),
    }
    samples = []
    for seed in range(10):
        data = problem(SHAPES[0], PARTS[0], seed)
        calls = [partial(solve, data, solver) for solver in solvers.values()]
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


def convergence() -> None:
    """Figure 1 without its baseline: one descent from normal coefficients."""
    rows, limits = [], (100, 1000, 10_000)
    for shape in (100, 50), (100, 200), (100, 1000):
        data, init = problem(shape, PARTS[0], 0), np.random.default_rng(0).standard_normal(shape[1])
        descend = partial(solve, data, rr.ProximalGradient(), init=init)
        end = descend()
        excess = [float(descend(max_steps=k).objective / end.objective - 1) for k in limits]
        rows.append(["{} × {:,}".format(*shape), *excess, int(end.steps), bool(end.converged)])
    header = ["size", *(f"after {k:,}" for k in limits), "steps", "converged"]
    print_table("Figure 1: the relative excess over the last objective", header, rows)


def cost() -> None:
    """Figure 2. The paper's text gives no sizes, so these are ours."""
    rows = []
    for shape in (100, 200), (200, 400), (400, 800), (100, 50), (100, 100), (100, 1000):
        calls = [
            partial(solve, problem(shape, PARTS[0], s), rr.ProximalGradient(1)) for s in range(10)
        ]
        ends, times = [call() for call in calls], warm_seconds(*calls, repeats=1)
        steps, converged = np.mean([(end.steps, end.converged) for end in ends], axis=0)
        rows.append(["{} × {:,}".format(*shape), np.mean(times), np.std(times), steps, converged])
    print_table("Figure 2", ["size", "mean, s", "deviation, s", "steps", "converged"], rows)


def keys() -> None:
    rows = []
    for shape, leverage, part in itertools.product(((40, 60), (100, 200)), (0, 10), (0.01, 0.1)):
        spreads = []
        for seed in range(20, 24):
            data = problem(shape, part, seed, leverage)
            ends = [float(solve(data, key=jax.random.key(k)).objective) for k in range(5)]
            spreads.append(100 * (max(ends) / min(ends) - 1))
        rows.append(["{} × {}".format(*shape), leverage, part, np.mean(spreads), max(spreads)])
    title = "The highest objective of five keys over the lowest, in percent, for four samples"
    print_table(title, ["size", "leverage", "λ at", "mean", "worst"], rows)


STUDIES = {"table": table_one, "convergence": convergence, "cost": cost, "keys": keys}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rr.ConvergenceWarning)
    print_machine()
    for study in sys.argv[1:] or STUDIES:
        STUDIES[study]()
