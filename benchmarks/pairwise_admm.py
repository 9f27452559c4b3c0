"""Whether the ADMM of Cheng (2021) converges with concave penalties, beside our default solver."""

import itertools
import warnings

import jax
import numpy as np
from timing import print_machine, print_table

import robustreg_jax as rr

SHAPES, SEEDS = ((100, 10), (200, 50)), range(6)
LOSSES = {"Squared": rr.Squared(), "Huber": rr.Huber(0.5), "Absolute": rr.Absolute()}


def row(shape: tuple[int, int], loss: str, kind: type[rr.Penalty]) -> list:
    samples, terms = [], (LOSSES[loss], kind(0.6, factor=10 / shape[0] ** 2), kind(0.15))
    for seed in SEEDS:
        X, y, coef, *_ = rr.datasets.subgroup_example(*shape, seed, groups=2 + seed % 2)
        admm, default = (
            rr.solve_subgroups(X, y, *terms, solver=solver, init=0.9 * coef)
            for solver in (rr.PairwiseADMM(), None)
        )
        samples.append([admm.converged, admm.steps, admm.error, admm.objective / default.objective])
    converged, steps, errors, ratios = np.array(samples, float).T
    figures = int(converged.sum()), int(np.median(steps)), errors.max(), ratios.max()
    return ["{} × {}".format(*shape), loss, kind.__name__, *figures]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rr.ConvergenceWarning)
    print_machine()
    header = "size", "loss", "penalties", "converged", "steps", "worst error", "worst objective"
    rows = [row(*setting) for setting in itertools.product(SHAPES, LOSSES, (rr.MCP, rr.SCAD))]
    print_table(f"Of {len(SEEDS)} samples", header, rows)
