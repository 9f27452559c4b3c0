"""How often `fit_subgroups` finds the groups and the support, with nothing tuned."""

import numpy as np
from sklearn.metrics import rand_score
from timing import print_machine, print_table

import robustreg_jax as rr

SEEDS = range(20)
SETTINGS = [(1, 4), (2, 4), (3, 4), (2, 2), (3, 1.6), (5, 4)]


def row(groups: int, gap: float) -> list:
    samples = []
    for seed in SEEDS:
        X, y, coef, _, labels = rr.datasets.subgroup_example(seed=seed, groups=groups, gap=gap)
        result = rr.fit_subgroups(X, y)
        right = result.n_groups == groups, np.array_equal(result.coef != 0, coef != 0)
        samples.append([rand_score(labels, result.labels), *right, all(right)])
    rand = np.median(samples, axis=0)[0]
    return [groups, gap, f"{rand:.3f}", *np.sum(samples, axis=0)[1:].astype(int)]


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
