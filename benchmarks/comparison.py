"""The estimation error of each family's `fit` on four kinds of data, beside scikit-learn."""

import warnings

import numpy as np
from sklearn.linear_model import HuberRegressor, LassoCV, RANSACRegressor
from timing import print_machine, print_table

import robustreg_jax as rr

ROWS, COLUMNS, SEEDS = 200, 50, range(20)
KINDS = "clean", "heavy tails", "outlying y", "bad leverage", "clean, weak effects"
METHODS = {
    "`fit`": rr.fit,
    '`fit(criterion="cv")`': lambda X, y: rr.fit(X, y, criterion="cv"),
    '`fit(criterion="hbic")`': lambda X, y: rr.fit(X, y, criterion="hbic"),
    "`Rank`": lambda X, y: rr.fit(X, y, rr.Rank()),
    "`Huber`": lambda X, y: rr.fit(X, y, rr.Huber()),
    "`Tukey`": lambda X, y: rr.fit(X, y, rr.Tukey()),
    '`Tukey`, `pilot="trimmed"`': lambda X, y: rr.fit(X, y, rr.Tukey(), pilot="trimmed"),
    "`Trimmed`": lambda X, y: rr.fit(X, y, rr.Trimmed()),
    "`L2E`": lambda X, y: rr.fit(X, y, rr.L2E()),
    "`fit_subgroups`": rr.fit_subgroups,
    "`LassoCV`": lambda X, y: LassoCV().fit(X, y),
    "`HuberRegressor`": lambda X, y: HuberRegressor(max_iter=1000).fit(X, y),
    "`RANSACRegressor`": lambda X, y: RANSACRegressor(random_state=0).fit(X, y).estimator_,
}


def sample(kind: str, seed: int) -> rr.datasets.Simulation:
    rng, lags = np.random.default_rng(seed), np.arange(COLUMNS)
    X = rng.multivariate_normal(0 * lags, 0.5 ** abs(lags[:, None] - lags), ROWS, method="cholesky")
    coef = np.zeros(COLUMNS)
    if kind == KINDS[-1]:
        coef[::3] = 0.2
    else:
        coef[[0, 1, 4, 9, 19]] = 3, 1.5, 2, -1, 1
    noise = rng.standard_cauchy(ROWS) if kind == "heavy tails" else rng.standard_normal(ROWS)
    y, bad = 1 + X @ coef + noise, np.arange(ROWS) < 0.15 * ROWS
    y += 20 * bad * (kind == "outlying y")
    if kind == "bad leverage":
        X[bad] += 5 * rng.choice([-1, 1], COLUMNS)
        y[bad] += 20 * np.sign(np.mean(y[bad] - X[bad] @ coef))
    return rr.datasets.Simulation(X, y, coef)


def cell(name: str, kind: str) -> str:
    errors, failures = [], 0
    for X, y, coef in (sample(kind, seed) for seed in SEEDS):
        model = METHODS[name](X, y)
        ours = isinstance(model, rr.Solution)
        errors.append(np.linalg.norm((model.coef if ours else model.coef_) - coef))
        failures += ours and not model.converged
    return f"{np.mean(errors):.2f}" + f" ({failures} not converged)" * bool(failures)


if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore", rr.ConvergenceWarning)  # They are counted in the table.
    rows = []
    for name in METHODS:
        rows.append([name, *(cell(name, kind) for kind in KINDS)])
    print_table(f"Mean error of the coefficients in {len(SEEDS)} samples", ["", *KINDS], rows)
