"""One object of every public class, for `test_stored.py`.

`stored.pickle.xz` holds them as version 0.1.0 made them. Running this file writes it anew, so run
it only with that version on the path, and give a later release a file of its own.
"""

import io
import lzma
import pickle
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
from oracles import Line, grouped_regression, regression

import robustreg_jax as rr

FILE = Path(__file__).with_name("stored.pickle.xz")
X, Y = regression(0)
GROUPED = grouped_regression(0)
SIGNS = np.where(Y > 1, 1.0, -1.0)
POINTS = np.sqrt(np.arange(len(Y)) ** 3)  # Unlike a power, a root rounds alike on every processor.
FUSED = rr.Huber(0.5), rr.MCP(0.5, factor=10 / 1600), rr.L1(0.05)

TERMS = [
    *(rr.Absolute(), rr.Quantile(0.3), rr.Rank(0.2), rr.Trimmed(0.8), rr.L2E()),
    *(rr.Squared(), rr.Huber(1.1), rr.Tukey(4.0), rr.ClossR(1.5)),
    *(rr.Logistic(), rr.Closs(0.8), rr.Gloss(1.2), rr.Qloss(0.3)),
    *(rr.L1(0.1, l1_ratio=0.5), rr.SCAD(), rr.MCP(0.2, 2.0, factor=np.arange(3.0))),
    *(rr.HardThreshold(0.1), rr.Geman(0.1, 2.0), rr.LogSum(0.1, 3.0)),
    *(rr.NonNegative(), rr.Sparse(3), rr.L1Ball(2.0), rr.Isotonic(False), rr.Convex(POINTS)),
    *(rr.TrendFilter(0.1, 3), rr.Difference(2, POINTS)),
    rr.Distance(rr.Sparse(2), 10.0, rr.Difference(2)),
    *(rr.PPMM("cg"), rr.ADMM(2.0), rr.ProximalNewton(), rr.MM("linear", 10), rr.BlockDescent("mm")),
    *(rr.MultiStart(8), rr.ConcentrationSteps(50, 2), rr.ProximalGradient(2)),
    *(rr.SortedFusion(), rr.PairwiseADMM("alternating")),
]
RESULTS = {
    "solve": lambda: rr.solve(X, Y, rr.Rank(), rr.L1(0.1)),
    "path": lambda: rr.path(X, Y, rr.Rank(), rr.L1(), n_lams=6),
    "cross_validate": lambda: rr.cross_validate(X, Y, rr.Rank(), rr.L1(), n_lams=6),
    "tune": lambda: rr.tune(X, Y, rr.Huber(), rr.L1(0.1), steps=2),
    "fit": lambda: rr.fit(X, Y, criterion="hbic"),
    "fit with a structure": lambda: rr.fit(None, Y, rr.Huber(), rr.Convex(POINTS)),
    "solve_model": lambda: rr.solve_model(
        Line(np.zeros(X.shape[1]), np.zeros(())), X, Y, rr.Huber()
    ),
    "solve_subgroups": lambda: rr.solve_subgroups(*GROUPED, *FUSED),
    "subgroup_path": lambda: rr.subgroup_path(*GROUPED, *FUSED, [1.0, 0.5], [0.05]),
    "fit_subgroups": lambda: rr.fit_subgroups(*GROUPED),
}


def predictions(stored):
    fitted = getattr(stored, "solution", stored)
    return np.asarray(fitted.predict(None if np.size(getattr(fitted, "coef", 0)) == len(Y) else X))


def leaf_file(result):
    eqx.tree_serialise_leaves(file := io.BytesIO(), result)
    return file.getvalue()


def write():
    estimators = [
        rr.sklearn.RobustRegressor(solver=rr.PPMM()).fit(X, Y),
        rr.sklearn.RobustClassifier(rr.Logistic(), lam=0.05).fit(X, SIGNS),
        rr.sklearn.SubgroupRegressor().fit(*GROUPED),
    ]
    results = {name: call() for name, call in RESULTS.items()}
    samples = rr.datasets.rank_example(1, 4, 3), rr.datasets.l2e_curve(n=4)
    contents = {
        "terms": [(pickle.dumps(term), repr(term), leaf_file(term)) for term in TERMS],
        "results": {k: (pickle.dumps(r), leaf_file(r), predictions(r)) for k, r in results.items()},
        "estimators": [(pickle.dumps(model), model.predict(X)) for model in estimators],
        "others": pickle.dumps(
            [*samples, rr.datasets.subgroup_example(4, 5), rr.Status.stalled, rr.ConvergenceWarning]
        ),
        "functions": {
            name: pickle.dumps(value)
            for module in (rr, rr.prox, rr.plot, rr.datasets)
            for own in module.__all__
            if callable(value := getattr(module, own))
            for name in [f"{module.__name__}.{own}".partition(".")[2]]
        },
    }
    FILE.write_bytes(lzma.compress(pickle.dumps(contents)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write()
