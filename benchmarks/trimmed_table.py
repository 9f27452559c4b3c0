"""Table 1 of Yagishita (2024)."""

import statistics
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


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_machine()
    table_one()
