"""One object of every public class, for `test_stored.py`.

`releases/` holds them as each release made them. `python tests/stored.py VERSION` writes the file
of a new release. Never write an older one again. The lists here may gain entries and lose none.
"""

import io
import lzma
import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from oracles import Line, grouped_regression, regression

import robustreg_jax as rr

RELEASES = Path(__file__).with_name("releases")
X, Y = regression(0)
GROUPED = grouped_regression(0)
SIGNS = np.where(Y > 1, 1.0, -1.0)
POINTS = np.sqrt(np.arange(len(Y)) ** 3)  # Unlike a power, a root rounds alike on every processor.
COUNTS = np.round(np.exp(np.clip(Y, -3, 6) / 2))
FUSED = rr.Huber(0.5), rr.MCP(0.5, factor=10 / 1600), rr.L1(0.05)

# One wild y, one bad leverage point, and one row that is too far out to check.
BAD_X, BAD_Y = X.copy(), Y.copy()
BAD_Y[5], BAD_X[9, 0], BAD_X[12, 6] = 60, 40, 1e3
FRAME = pd.DataFrame({"dose": X[:, 0], "age": X[:, 1], "site": np.resize([*"abca"], len(Y))})
BY_SITE = BAD_Y + 4 * (FRAME.site == "b").to_numpy()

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
    *(rr.NoisyLogistic(0.1), rr.Poisson(), rr.RobustPoisson(2.0), rr.SScale(0.4)),
    *(rr.Grouped(rr.MCP(0.1), [0, 0, 1], 0.5), rr.L1(0.1, lower=0.0, upper=np.arange(3.0))),
    *(rr.Gamma(2.0), rr.Tweedie(1.4), rr.NegativeBinomial(0.5, 2.0), rr.Quantile([0.1, 0.9])),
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
    "screened fit": lambda: rr.fit(BAD_X, BAD_Y),
    "screened fit with a loss": lambda: rr.fit(BAD_X, BAD_Y, rr.Tukey()),
    "fit with a penalty": lambda: rr.fit(X, Y, penalty=rr.L1(0.1)),
    "fit of a response with ties": lambda: rr.fit(X, np.maximum(Y, 2), penalty=rr.L1(0.1)),
    "fit of two responses": lambda: rr.fit(BAD_X, np.c_[BAD_Y, Y]),
    "fit of categories": lambda: rr.fit(FRAME, BY_SITE),
    "fit of labels": lambda: rr.fit(BAD_X, SIGNS, rr.NoisyLogistic()),
    "fit of counts": lambda: rr.fit(BAD_X, COUNTS, rr.RobustPoisson()),
    "MM fit": lambda: rr.fit(BAD_X, BAD_Y, rr.Tukey(), pilot="s"),
    "MM fit of few rows": lambda: rr.fit(X[:30], Y[:30], rr.Tukey(), pilot="s"),
    "infer": lambda: rr.infer(rr.solve(X, Y, rr.Huber()), X, Y),
    "bootstrap": lambda: rr.bootstrap(X, Y, rr.Huber(), draws=20),
    "fit of a formula": lambda: rr.fit("y ~ bs(dose, df=4) + age * site", FRAME.assign(y=BY_SITE)),
    "fit of quantiles": lambda: rr.fit(X, Y, rr.Quantile([0.25, 0.75]), None),
    "fit of amounts": lambda: rr.fit(BAD_X, COUNTS + 0.5, rr.Gamma(2.0)),
    "stability_selection": lambda: rr.stability_selection(X, Y, rr.Huber(), rr.L1()),
}
ESTIMATORS = [
    lambda: rr.sklearn.RobustRegressor(solver=rr.PPMM()).fit(X, Y),
    lambda: rr.sklearn.RobustClassifier(rr.Logistic(), lam=0.05).fit(X, SIGNS),
    lambda: rr.sklearn.SubgroupRegressor().fit(*GROUPED),
    lambda: rr.sklearn.RobustRegressor().fit(BAD_X, BAD_Y),
    lambda: rr.sklearn.RobustRegressor().fit(FRAME, BY_SITE),
    lambda: rr.sklearn.RobustClassifier().fit(BAD_X, np.digitize(Y, [0, 2])),
]


def released(version):
    return pickle.loads(lzma.decompress((RELEASES / f"{version}.pickle.xz").read_bytes()))


def predictions(stored):
    """Of a result or an estimator. A result that predicts nothing gives its first array."""
    fitted = getattr(stored, "solution", stored)
    if not hasattr(fitted, "predict"):
        return np.asarray(jax.tree.leaves(fitted)[0])
    if fitted._source.encoding and fitted._source.encoding.has_levels:
        return np.asarray(fitted.predict(FRAME))
    return np.asarray(fitted.predict(None if np.size(getattr(fitted, "coef", 0)) == len(Y) else X))


def readings(result):
    """Every public array of a result, and its terms as text."""
    values = {name: getattr(result, name) for name in dir(result) if name[0] != "_"}
    arrays = {name: np.asarray(value) for name, value in values.items() if eqx.is_array(value)}
    return arrays | {name: repr(values[name]) for name in ("loss", "penalty") if name in values}


def leaf_file(result):
    eqx.tree_serialise_leaves(file := io.BytesIO(), result)
    return file.getvalue()


def write(version):
    estimators = [call() for call in ESTIMATORS]
    results = {name: call() for name, call in RESULTS.items()}
    samples = rr.datasets.rank_example(1, 4, 3), rr.datasets.l2e_curve(n=4)
    samples += rr.datasets.subgroup_example(4, 5), results["infer"].test([0, 1])
    contents = {
        "terms": [(pickle.dumps(term), repr(term), leaf_file(term)) for term in TERMS],
        "results": {k: (pickle.dumps(r), leaf_file(r), predictions(r)) for k, r in results.items()},
        "readings": {name: readings(result) for name, result in results.items()},
        "summaries": {name: str(result.summary()) for name, result in results.items()},
        "estimators": [(pickle.dumps(model), predictions(model)) for model in estimators],
        "others": pickle.dumps([*samples, rr.Status.stalled, rr.ConvergenceWarning]),
        "functions": {
            name: pickle.dumps(value)
            for module in (rr, rr.prox, rr.plot, rr.datasets)
            for short_name in module.__all__
            if callable(value := getattr(module, short_name))
            for name in [f"{module.__name__}.{short_name}".partition(".")[2]]
        },
    }
    (RELEASES / f"{version}.pickle.xz").write_bytes(lzma.compress(pickle.dumps(contents)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(sys.argv[1])
