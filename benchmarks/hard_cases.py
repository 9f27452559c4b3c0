"""How often a solve fails to converge on random data that are made to be hard.

python benchmarks/hard_cases.py [part of a row's name ...]
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from timing import print_machine, print_table

import robustreg_jax as rr

N, P, CASES = 60, 8, 200


class Sample(NamedTuple):
    """A regression, a sequence with the same noise, and the numbers of a penalty and a loss."""

    X: np.ndarray
    y: np.ndarray
    curve: np.ndarray
    weights: np.ndarray
    lam: np.ndarray
    width: np.ndarray


def hard_data(seed: int, dtype: type) -> Sample:
    """Each difficulty is present in about a third of the samples."""
    rng = np.random.default_rng(seed)
    collinear, scaled, leverage, heavy, gross, tied, weighted = rng.random(7) < 1 / 3
    X, bad = rng.standard_normal((N, P)), rng.random(N) < 0.1
    if collinear:
        X[:, 4:] = X[:, :1] + 10.0 ** rng.integers(-3, 0, P - 4) * X[:, 4:]
    noise = rng.standard_cauchy(N) if heavy else rng.standard_normal(N)
    y = X[:, :3] @ [2.0, -1.5, 1.0] + noise + gross * bad * 10 ** rng.uniform(1, 8)
    curve = y - X[:, :3] @ [2.0, -1.5, 1.0] + np.linspace(-1, 2, N) ** 3
    if leverage:
        X[rng.random(N) < 0.1] *= 10 ** rng.uniform(1, 4)
    if scaled:
        X *= 10 ** rng.uniform(-3, 3, P)
    if tied:
        y, curve = y.round(), curve.round()
    weights = rng.integers(0, 3, N) * 1.0 if weighted else np.ones(N)
    lam, width = 10 ** rng.uniform(-3, -0.5), 10 ** rng.uniform(-2, 1)
    return Sample(*map(dtype, (X, y, curve, weights, lam, width)))


def regression(loss: Callable, penalty: Callable, sample: Sample) -> rr.Solution:
    X, y, _, weights, lam, width = sample
    term = loss(width)
    labels = np.where(y > 0, 1, -1).astype(y.dtype)
    return rr.solve(X, labels if term.classifies else y, term, penalty(lam), weights=weights)


def sequence(loss: Callable, structure: Callable, sample: Sample) -> rr.Solution:
    _, _, curve, weights, lam, width = sample
    return rr.solve(None, curve, loss(width), structure(lam), weights=weights)


def subgroups(sample: Sample) -> rr.Solution:
    X, y, _, weights, lam, width = sample
    y, fusion = y + 8 * (np.arange(N) % 2).astype(y.dtype), rr.MCP(2.0, factor=10 / N**2)
    return rr.solve_subgroups(X, y, rr.Huber(width), fusion, rr.L1(lam), weights=weights)


def fixed(term: object) -> Callable:
    return lambda _: term


RANK, QUANTILE = fixed(rr.Rank()), fixed(rr.Quantile(0.25))
PROBLEMS = {
    "Rank, lasso": partial(regression, RANK, rr.L1),
    "Quantile, SCAD": partial(regression, QUANTILE, rr.SCAD),
    "Huber, lasso": partial(regression, rr.Huber, rr.L1),
    "Tukey, SCAD": partial(regression, lambda width: rr.Tukey(2 + width), rr.SCAD),
    "Logistic, lasso": partial(regression, fixed(rr.Logistic()), rr.L1),
    "Trimmed, lasso": partial(regression, fixed(rr.Trimmed()), rr.L1),
    "L2E, lasso": partial(regression, fixed(rr.L2E()), rr.L1),
    "Huber, nonnegative": partial(regression, rr.Huber, fixed(rr.NonNegative())),
    "Huber, ball": partial(regression, rr.Huber, lambda lam: rr.L1Ball(0.1 / lam)),
    "Quantile, nonnegative": partial(regression, QUANTILE, fixed(rr.NonNegative())),
    "Huber, isotonic": partial(sequence, rr.Huber, fixed(rr.Isotonic())),
    "Huber, trend": partial(sequence, rr.Huber, rr.TrendFilter),
    "Quantile, convex": partial(sequence, QUANTILE, fixed(rr.Convex())),
    "Rank, isotonic": partial(sequence, RANK, fixed(rr.Isotonic())),
    "Subgroups": subgroups,
}


def failures(solve: Callable[..., rr.Solution], dtype: type) -> list[int]:
    """The seeds on which it gave up. A collapse of L2E's scale is a finding, and no failure."""
    ends = (solve(hard_data(seed, dtype)) for seed in range(CASES))
    gave_up = rr.Status.stalled, rr.Status.max_steps, rr.Status.invalid_input
    return [seed for seed, end in enumerate(ends) if int(end.status) in gave_up]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rr.ConvergenceWarning)
    print_machine()
    rows = [
        [name, *(len(failures(solve, dtype)) for dtype in (np.float64, np.float32))]
        for name, solve in PROBLEMS.items()
        if any(part in name for part in sys.argv[1:] or [""])
    ]
    print_table(f"Solves of {CASES} that did not converge", ["", "float64", "float32"], rows)
