"""The shortcuts for many rows or many levels give what the plain way does."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import robustreg_jax as rr
from robustreg_jax.linalg.quantiles import quantile
from robustreg_jax.sklearn import RobustRegressor

ROWS = 15_000


def tall(seed=0, n=ROWS, p=4):
    rng = np.random.default_rng(seed)
    return rng, rng.standard_normal((n, p))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_quantiles_of_long_lists_are_those_of_the_repeated_values(dtype):
    rng, X = tall()
    lists = X[:, 0], np.round(X[:, 1]), np.exp(30 * np.tanh(X[:, 2])), 1e6 + X[:, 3], 0 * X[:, 0]
    for values in (np.asarray(values, dtype) for values in lists):
        for weights in np.ones(ROWS, int), rng.integers(0, 4, ROWS):
            for q in 0.5, 0.25, 1 / 128:
                expected = np.quantile(
                    np.repeat(values, weights), q, method="averaged_inverted_cdf"
                )
                found = quantile(values, weights.astype(dtype), dtype(q))
                assert float(found) == pytest.approx(expected, rel=2e-7, abs=0)


def test_a_sampled_hessian_leads_to_the_minimum_even_if_it_lacks_a_dummy():
    rng, X = tall(n=27_000, p=40)
    rare = X.copy()
    rare[:, 0] = np.isin(np.arange(len(X)), [1500, 2500, 3500])
    for design in X + 1000, rare:
        y = design.sum(axis=1) + rng.standard_t(3, len(X))
        solution = rr.solve(design, y, rr.Huber(1.0))
        score = np.clip(y - solution.intercept - design @ np.asarray(solution.coef), -1, 1)
        assert solution.converged and abs(score.mean()) < 1e-7
        np.testing.assert_allclose(score @ (design - design.mean(axis=0)) / len(y), 0, atol=1e-7)


def test_the_pivotal_lambda_of_a_tall_x_is_that_of_permutations():
    rng, X = tall()
    X[:, 1], X[:, 3] = 3 * X[:, 0] + X[:, 1] + 50, X[:, 2]
    scores = (2 * np.arange(ROWS) + 1 - ROWS) / (ROWS * (ROWS - 1))
    sizes = [np.abs(rng.permutation(scores) @ X).max() for _ in range(2000)]
    found = rr.pivotal_lambda(X, margin=1.0, draws=4000)
    assert float(found) == pytest.approx(np.quantile(sizes, 0.9), rel=0.06)


def test_a_tall_quantile_fit_finds_a_column_that_moves_only_the_tail():
    rng, X = tall()
    X[:, 1] = rng.random(ROWS)
    y = 2 * X[:, 0] + (1 + X[:, 1]) * rng.standard_normal(ROWS)
    model = rr.fit(X, y, rr.Quantile(0.9))
    assert model.converged and np.mean(y < model.predict(X)) == pytest.approx(0.9, abs=0.002)
    np.testing.assert_allclose(model.coef, [2, 1.28, 0, 0], atol=0.15)


@pytest.mark.slow
def test_a_tall_trimmed_fit_is_least_squares_on_the_good_rows():
    rng, X = tall()
    X[:, 3] = np.arange(ROWS) % 700 == 699
    y, bad = X @ [1, -1, 0.05, 8] + rng.standard_normal(ROWS), np.arange(ROWS) < 3000
    X[bad, :3], y[bad] = X[bad, :3] + 6, y[bad] + 30
    model = rr.fit(X, y, rr.Trimmed())
    expected = np.linalg.lstsq(np.c_[X, np.ones(ROWS)][~bad], y[~bad])[0][:-1]
    assert model.converged and model.set_aside[bad].all() and model.set_aside[~bad].mean() < 0.04
    np.testing.assert_allclose(model.coef[:3], expected[:3], atol=0.02)
    assert abs(model.coef[3] - expected[3]) < 0.5


def frame_of_levels(levels=600, n=6000):
    rng = np.random.default_rng(0)
    x, codes = rng.standard_normal(n), rng.permutation(np.arange(n) % levels)
    mean = 2 * x + rng.standard_normal(levels)[codes]
    return pd.DataFrame({"x": x, "g": pd.Categorical(codes)}), mean, rng.standard_normal(n)


def test_a_factor_of_many_levels_gives_the_within_estimator():
    frame, mean, noise = frame_of_levels()
    both = frame.assign(y=mean + noise)
    within = both[["x", "y"]] - both.groupby("g", observed=True).transform("mean")
    slope = within.x @ within.y / (within.x @ within.x)
    for data in (frame, both.y), ("y ~ x + g", both):
        solution = rr.solve(*data, rr.Squared())
        assert solution.converged and float(solution.coef[0]) == pytest.approx(slope, abs=1e-7)
        residual = both.y - np.asarray(solution.predict(frame))
        np.testing.assert_allclose(residual, within.y - slope * within.x, atol=1e-5)
        np.testing.assert_allclose(solution.predict(frame[:3]), solution.predict(frame)[:3])
    frame.loc[17, "x"] = np.inf
    with pytest.raises(ValueError, match=r"X\[17, 0\], in column 'x', is inf"):
        rr.solve(frame, both.y, rr.Squared())


@pytest.mark.slow
def test_the_default_fit_shrinks_many_levels_and_beats_their_means():
    frame, mean, noise = frame_of_levels()
    estimator = RobustRegressor().fit(frame, mean + noise)
    assert np.mean((estimator.predict(frame) - mean) ** 2) < 0.11  # The means miss by 0.1.


@pytest.mark.slow
def test_a_median_fit_with_more_variables_than_are_copied_is_that_of_a_linear_program():
    rng, X = tall(n=1250, p=1080)
    y = X.sum(axis=1) + rng.standard_t(3, len(X))
    solution = rr.solve(X, y, rr.Absolute(), intercept=False)
    dual = scipy.optimize.linprog(
        -y, A_eq=X.T, b_eq=np.zeros(X.shape[1]), bounds=(-1, 1), method="highs-ipm"
    )
    assert solution.converged and float(solution.objective) == pytest.approx(-dual.fun / len(y))
