"""Fit the diabetes data that scikit-learn ships, as recorded and with typing errors in y.

The data are those of Efron, Hastie, Johnstone and Tibshirani (2004).
"""

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import robustreg_jax as rr


def main() -> None:
    data = load_diabetes(scaled=False)
    X, y, rng = data.data, data.target, np.random.default_rng(0)
    train = rng.permutation(len(y)) < 330
    typos = train & (rng.random(len(y)) < 0.05)
    print(f"{train.sum()} patients to fit, {(~train).sum()} to test, {X.shape[1]} raw measurements")

    for title, response in (
        ("As recorded", y),
        (f"With a slipped decimal point in {typos.sum()} responses", np.where(typos, 10 * y, y)),
    ):
        model = rr.fit(X[train], response[train])
        lasso = make_pipeline(StandardScaler(), LassoCV()).fit(X[train], response[train])
        terms = zip(np.asarray(model.coef), data.feature_names, strict=True)
        formula = " ".join(f"{coef:+.3g}*{name}" for coef, name in terms if coef)
        flagged = np.asarray(model.row_weights) < 0.3
        errors = [np.mean(np.abs(y[~train] - m.predict(X[~train]))) for m in (model, lasso)]
        print(f"\n{title}")
        print(f"  y = {model.intercept:.4g} {formula}")
        print(f"  lam {model.lam:.3g}, converged {model.converged}, certificate {model.error:.0e}")
        print(f"  outliers flagged: {flagged.sum()}, of which typos: {typos[train][flagged].sum()}")
        print(f"  mean absolute test error: {errors[0]:.1f} (LassoCV: {errors[1]:.1f})")


if __name__ == "__main__":
    main()
