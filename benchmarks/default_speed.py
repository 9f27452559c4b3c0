"""The time of the default `fit` beside scikit-learn's `LassoCV(cv=5)`, in float64."""

import warnings

from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from timing import in_fresh_process, print_machine, print_table, seconds, warm_seconds

import robustreg_jax as rr

DATA = {
    "diabetes, 442 × 10": lambda: load_diabetes(return_X_y=True),
    "example 2, 500 × 5,000": lambda: rr.datasets.rank_example(2, 500, 5000)[:2],
}


def row(name: str) -> list:
    warnings.simplefilter("ignore")  # The peer does not converge on the wide data.
    X, y = DATA[name]()
    calls = lambda: rr.fit(X, y), lambda: LassoCV(cv=5).fit(X, y).coef_
    first = seconds(calls[0])
    assert calls[0]().converged
    if X.shape[1] < 100:
        ours, theirs = warm_seconds(*calls)
    else:
        ours, theirs = *warm_seconds(calls[0], repeats=3), seconds(calls[1])
    return [name, first, ours, theirs, ours / theirs]


if __name__ == "__main__":
    print_machine()
    header = "", "first call, s", "warm, s", "`LassoCV`, s", "ratio"
    print_table("The default fit", header, [in_fresh_process(row, name) for name in DATA])
