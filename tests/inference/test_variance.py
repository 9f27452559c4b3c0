"""Errors with weights, clusters and time order, and the tests and contrasts that rest on them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracles import regression
from scipy import stats
from scipy.linalg import fractional_matrix_power
from statsmodels.stats.sandwich_covariance import cov_cluster, cov_hac

import robustreg_jax as rr

X, Y = regression(0, (40, 3))
A, ROWS, SQUARED = sm.add_constant(X), np.arange(40), rr.Squared()
OLS = sm.OLS(Y, A)


def inferred(X=X, y=Y, weights=None, **options):
    return rr.infer(rr.solve(X, y, SQUARED, weights=weights), X, y, weights=weights, **options)


def test_sampling_weights_give_the_errors_of_weighted_least_squares():
    weights = np.random.default_rng(0).uniform(500, 3000, 40)
    expected = sm.WLS(Y, A, weights).fit(cov_type="HC3").cov_params()[1:, 1:]
    np.testing.assert_allclose(inferred(weights=weights).covariance, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="pass weight_kind="):
        inferred(weights=weights.round())
    named = inferred(weights=weights.round(), weight_kind="sampling")
    np.testing.assert_allclose(named.covariance, expected, rtol=0.01)


def test_the_default_for_clusters_is_the_jackknife():
    clusters = np.floor(np.sqrt(2 * ROWS))
    left_out = [np.linalg.lstsq(A[clusters != g], Y[clusters != g])[0] for g in np.unique(clusters)]
    changes = (np.array(left_out) - OLS.fit().params)[:, 1:]
    table = inferred(clusters=clusters)
    np.testing.assert_allclose(table.covariance, changes.T @ changes, rtol=1e-5)
    assert (table.coef_df < table.df).all() and table.df == 8


def test_two_way_clusters_and_time_order_match_statsmodels():
    rng = np.random.default_rng(1)
    first, second = ROWS // 4, rng.permutation(ROWS % 8)
    X = rng.normal(size=(10, 3))[first] + rng.normal(size=(8, 3))[second]
    fitted = sm.OLS(y := Y + 9 * X[:, 0] ** 2 * X[:, 1], sm.add_constant(X)).fit()
    parts = [
        cov_cluster(fitted, way, use_correction=False) * len(set(way)) / (len(set(way)) - 1)
        for way in (first, second, np.unique(8 * first + second, return_inverse=True)[1])
    ]
    expected = parts[0] + parts[1] - parts[2]
    assert np.linalg.eigvalsh(expected)[0] > 0
    for ways in (first, second), pd.DataFrame({"firm": first.astype(str), "year": second}):
        table = inferred(X, y, clusters=ways, errors="sandwich")
        np.testing.assert_allclose(table.covariance, expected[1:, 1:], rtol=1e-5)
    expected = cov_hac(fitted, 3, use_correction=False)[1:, 1:]
    np.testing.assert_allclose(inferred(X, y, lags=3, errors="sandwich").covariance, expected, 1e-5)


@pytest.mark.slow
def test_corrected_two_way_errors_are_at_least_those_of_either_way():
    ways = ROWS // 4, ROWS % 7
    each = [inferred(clusters=way).std_error for way in ways]
    assert (inferred(clusters=ways).std_error >= np.max(each, axis=0) * (1 - 1e-9)).all()


@pytest.mark.parametrize(("errors", "kind"), [("iid", "nonrobust"), ("sandwich", "HC0")])
def test_tests_and_contrasts_match_statsmodels(errors, kind):
    table, fitted = inferred(errors=errors), OLS.fit(cov_type=kind, use_t=True)
    joint, expected = table.test([1, "x2"]), fitted.f_test(np.eye(4)[2:])
    np.testing.assert_allclose(joint[:2], (expected.fvalue, expected.pvalue), rtol=1e-5)
    matrix = np.array([[1, -1, 0], [0, 0.5, 2]])
    expected = fitted.t_test(np.c_[[0, 0], matrix]).summary_frame()
    found = table.contrast(matrix).to_frame()
    columns = ["estimate", "std_error", "statistic", "p_value", "lower", "upper"]
    np.testing.assert_allclose(found[columns], expected, rtol=1e-5)
    with pytest.raises(ValueError, match="not 'age'"):
        table.test("age")


def test_the_summary_tests_each_factor_and_an_estimator_gives_the_same_table():
    frame = pd.DataFrame(X[:, :1], columns=["dose"]).assign(site=np.array(list("abc"))[ROWS % 3])
    table = inferred(frame)
    expected = sm.OLS(Y, np.c_[A[:, :2], ROWS % 3 == 1, ROWS % 3 == 2]).fit(cov_type="HC3")
    statistic = expected.f_test(np.eye(4)[2:]).fvalue
    assert table.test("site").statistic == pytest.approx(statistic, rel=1e-5)
    assert f"site: F = {statistic:.3g}" in table.summary()
    estimator = rr.sklearn.RobustRegressor().fit(frame, Y)
    expected = rr.infer(estimator.result_, frame, Y).to_frame()
    pd.testing.assert_frame_equal(rr.infer(estimator, frame, Y).to_frame(), expected)


def test_a_coefficient_without_support_has_a_reason_and_leaves_the_others_their_errors():
    expected = sm.OLS(Y, A[:, :3]).fit(cov_type="HC3").bse[2]
    table = inferred(np.c_[X[:, :2], 2 * X[:, 0]])
    np.testing.assert_allclose(table.std_error, [np.nan, expected, np.nan], rtol=1e-5)
    assert list(table.reasons) == ["x0", "x2"] and "combination of others" in table.summary()
    assert np.isnan(table.contrast([[1, 1, 0], [0, 2, 0]]).std_error).tolist() == [True, False]
    for size, options in (1, {}), (4, {"clusters": ROWS // 4}):
        table = inferred(np.c_[X[:, :2], size > ROWS], **options)
        assert list(table.reasons) == ["x2"] and "single row or cluster" in table.reasons["x2"]
        assert np.isfinite(table.estimate).all() and np.isnan(table.lower).sum() == 1


@pytest.mark.slow
def test_bounds_hold_in_the_refit_and_in_the_intervals():
    table = rr.infer(rr.fit(10 * X, Y, penalty=rr.SCAD(lower=-0.05, upper=0.19)), 10 * X, Y)
    assert table.estimate[1] == pytest.approx(-0.05) and "bound" in table.reasons["x1"]
    assert np.nanmax(table.upper) <= 0.19 + 1e-9


def test_a_tiny_p_value_is_not_zero():
    table = inferred(y=X[:, 0] + 1e-4 * Y, errors="iid")
    expected = sm.OLS(X[:, 0] + 1e-4 * Y, A).fit().pvalues
    assert table.to_frame().p_value["x0"] == pytest.approx(expected[1], rel=1e-3, abs=0)


def test_the_default_covers_where_the_noise_grows_with_a_skewed_column():
    rng, covers = np.random.default_rng(0), []
    for _ in range(100):
        X = np.c_[rng.lognormal(size=40), rng.normal(size=(40, 2))]
        y = X[:, 0] * (1 + rng.normal(size=40))
        table = rr.infer(rr.fit(X, y), X, y)
        covers.append(table.lower[0] < 1 < table.upper[0])
    assert np.mean(covers) >= 0.88


@pytest.mark.parametrize(("size", "treated"), [(1, 3), (1, 6), (4, 8), (4, 16)])
def test_intervals_are_about_as_wide_as_those_of_bell_and_mccaffrey(size, treated):
    design = np.c_[A[:, :3], treated > ROWS]
    solver = np.linalg.pinv(design)
    remainder, parts = np.eye(40) - design @ solver, []
    for rows in ROWS.reshape(-1, size):
        correction = fractional_matrix_power(remainder[np.ix_(rows, rows)], -0.5).real
        parts.append(remainder[:, rows] @ correction @ solver[3, rows])
    sizes = np.linalg.eigvalsh(np.inner(parts, parts))
    table = inferred(design[:, 1:], clusters=ROWS // size if size > 1 else None)
    df, error = sizes.sum() ** 2 / (sizes**2).sum(), np.linalg.norm(np.array(parts) @ Y)
    assert 0.95 < (table.upper[2] - table.estimate[2]) / (stats.t.ppf(0.975, df) * error) < 1.5
