"""How often `fit_subgroups` finds the groups and the support, with nothing tuned."""

from collections.abc import Callable

import numpy as np
from sklearn.metrics import rand_score
from timing import print_machine, print_table

import robustreg_jax as rr

SEEDS = range(20)
SETTINGS = [(1, 4), (2, 4), (3, 4), (2, 2), (3, 1.6), (4, 4), (5, 4), (6, 4), (8, 4)]
NOISES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "t₂": lambda rng, n: rng.standard_t(2, n),
    "uniform": lambda rng, n: rng.uniform(-1, 1, n),
    "exponential": lambda rng, n: rng.exponential(1, n),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
}


def row(groups: int, gap: float) -> list:
    samples = []
    for seed in SEEDS:
        X, y, coef, _, labels = rr.datasets.subgroup_example(seed=seed, groups=groups, gap=gap)
        result = rr.fit_subgroups(X, y)
        right = result.n_groups == groups, np.array_equal(result.coef != 0, coef != 0)
        samples.append([rand_score(labels, result.labels), *right, all(right)])
    rand = np.median(samples, axis=0)[0]
    return [groups, gap, f"{rand:.3f}", *np.sum(samples, axis=0)[1:].astype(int)]


def noise_row(name: str) -> list:
    samples = []
    for seed in SEEDS:
        X, _, coef, *_ = rr.datasets.subgroup_example(seed=seed, groups=1)
        result = rr.fit_subgroups(X, X @ coef + NOISES[name](np.random.default_rng([seed, 1]), 200))
        samples.append([result.n_groups > 1, np.array_equal(result.coef != 0, coef != 0)])
    return [name, *np.sum(samples, axis=0)]


if __name__ == "__main__":
    print_machine()
    header = [
        "Groups",
        "Gap",
        "Median Rand index",
        "Right number",
        "Right support",
        "Both",
    ]
    print_table(f"Of {len(SEEDS)} samples", header, [row(*setting) for setting in SETTINGS])
    header = ["Noise", "Split", "Right support"]
    print_table(f"One group, of {len(SEEDS)} samples", header, [noise_row(name) for name in NOISES])
