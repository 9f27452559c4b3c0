"""The default fit on untidy and real data. The estimator pads, so most tests share one program."""

import jax
import numpy as np
import pytest
from oracles import assert_solves, real, regression, standardized
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV, LinearRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import robustreg_jax as rr
from robustreg_jax.data.design import Dense
from robustreg_jax.fit.default.noise import noise_for
from robustreg_jax.problem.linear import Problem
from robustreg_jax.sklearn import RobustRegressor

LOSSES = [
    "auto",
    "tukey",
    *(pytest.param(name, marks=pytest.mark.slow) for name in ("huber", "rank")),
]


def rows(flags):
    return np.flatnonzero(flags).tolist()


def weak_effects(seed, n=150, p=30):
    rng = np.random.default_rng(seed)
    X, coef = rng.standard_normal((n, p)), rng.normal(0, 0.15, p)
    return X, X @ coef + rng.standard_normal(n), coef


@pytest.mark.parametrize("loss", LOSSES)
def test_hbk_loses_its_bad_leverage_points_and_keeps_the_good_ones(loss):
    """The data of Hawkins, Bradu and Kass (1984)."""
    model = RobustRegressor(loss).fit(*real("robustbase", "hbk", "Y"))
    assert rows(model.outliers_) == rows(model.result_.set_aside) == list(range(10))
    assert model.result_.row_weights[10:14].min() > 0.8
    assert "8, 9 (bad leverage" in model.summary()


@pytest.mark.parametrize("loss", LOSSES)
def test_the_giant_stars_do_not_turn_the_main_sequence(loss):
    """The MM-estimate is 2.25. Reweighted LTS, which also leaves out the seventh star, has 3.05."""
    model = RobustRegressor(loss).fit(*real("robustbase", "starsCYG", "log.light"))
    assert 2 < model.coef_[0] < 3.05
    assert rows(model.result_.set_aside) in ([10, 19, 29, 33], [6, 10, 19, 29, 33])


def test_the_summary_gives_the_choice_and_the_reason_for_each_row():
    X, y = regression(0, (200, 8))
    y[5] += 50
    X[9, 0] = 40
    weights = 1.0 * (np.arange(200) != 3)
    result = RobustRegressor().fit(X, y, weights).result_
    text = result.summary()
    assert "SCAD, for a few clear effects" in text and not result.set_aside[3]
    assert any("5" in line and "y is far from the fit" in line for line in text.splitlines())
    assert "rows 9 (bad leverage" in text
    assert "ridge" in RobustRegressor().fit(*weak_effects(0)[:2]).summary()


@pytest.mark.parametrize(
    "data", [regression(0, (150, 30)), weak_effects(0)[:2]], ids=["sparse", "ridge"]
)
def test_the_result_solves_the_problem_that_it_reports_on_the_rows_that_it_kept(data):
    X, y = data[0], data[1] + 30 * (np.arange(150) % 15 == 0)
    result = RobustRegressor().fit(X, y).result_
    scaled = standardized(result)
    assert result.set_aside[::15].all()
    assert_solves(
        scaled,
        X / scaled.x_scale,
        y / scaled.y_scale,
        scaled.loss,
        scaled.penalty,
        1.0 * ~result.set_aside,
    )


def test_held_out_residuals_are_those_of_leaving_a_row_out():
    """In a balanced design all rows have the same leverage, and the approximation is exact."""
    X = np.array(np.meshgrid(*[[-1.0, 1]] * 4)).reshape(4, -1).T
    y = np.random.default_rng(0).standard_normal(16)
    others = [np.arange(16) != row for row in range(16)]
    expected = [
        y[~rest] - LinearRegression().fit(X[rest], y[rest]).predict(X[~rest]) for rest in others
    ]
    problem = Problem(Dense(X), y, np.ones(16), rr.Squared(), rr.L1(0.0), True)
    residual = jax.numpy.asarray(y - LinearRegression().fit(X, y).predict(X))
    np.testing.assert_allclose(
        noise_for(problem, False).held_out(problem, residual, 4.0), np.ravel(expected)
    )


def test_many_weak_effects_are_predicted_as_well_as_by_ridge():
    ours, ridge = [], []
    for X, y, coef in map(weak_effects, range(10)):
        ours.append(np.linalg.norm(RobustRegressor().fit(X, y).coef_ - coef))
        ridge.append(np.linalg.norm(RidgeCV(np.logspace(-2, 4, 30)).fit(X, y).coef_ - coef))
    assert np.mean(ours) < 1.1 * np.mean(ridge)


@pytest.mark.parametrize("damage", ["none", "y", "X"])
def test_damage_to_real_data_costs_little(damage):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    lasso = make_pipeline(StandardScaler(), LassoCV()).fit(X[:300], y[:300])
    damaged, target, bad = X[:300].copy(), y[:300].copy(), np.arange(0, 300, 10)
    target[bad] += 800 * (damage == "y")
    damaged[bad, np.arange(30) % 10] *= 100 if damage == "X" else 1
    errors = [
        np.abs(m.predict(X[300:]) - y[300:]).mean()
        for m in (RobustRegressor().fit(damaged, target), lasso)
    ]
    assert errors[0] < 1.04 * errors[1]


def test_the_long_tail_of_a_skewed_column_is_not_set_aside():
    """Its effect levels off, so a fit without the tail would predict the tail wildly."""
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = np.c_[rng.lognormal(0, 1.3, 3300), rng.standard_normal((3300, 3))]
        y = 0.4 * np.log(X[:, 0]) + X[:, 1] + rng.standard_normal(3300)
        fits = (model.fit(X[:300], y[:300]) for model in (RobustRegressor(), LinearRegression()))
        ours, plain = (np.abs(model.predict(X[300:]) - y[300:]).mean() for model in fits)
        assert ours < 1.05 * plain


@pytest.mark.slow
def test_three_leverage_points_among_26_rows_do_not_flatten_a_clear_slope():
    slopes, rng = [], np.random.default_rng(0)
    for _ in range(400):
        x = rng.standard_normal(26)
        y = x + 0.4 * rng.standard_normal(26)
        x[:3], y[:3] = 2.5, -0.5
        slopes.append(RobustRegressor().fit(x[:, None], y).coef_[0])
    assert min(slopes) > 0.6 and np.mean(slopes) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("loss", ["auto", pytest.param("trimmed", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("count", "effect"), [(25, 4), (6, 60)])
def test_a_small_category_is_an_effect_and_no_outlier(count, effect, loss):
    if loss == "trimmed" and count < 10:
        pytest.skip("trimming drops so few rows by design")
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X, coef = np.c_[rng.standard_normal((140, 3)), np.arange(140) < count], [2.5, -2, 1, effect]
        model = RobustRegressor(loss).fit(X, X @ coef + 0.3 * rng.standard_t(3, 140))
        np.testing.assert_allclose(model.coef_, coef, atol=0.5)


@pytest.mark.quick_cases("{}")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"penalty": None},
        {"criterion": "hbic"},
        *(
            pytest.param(case, marks=pytest.mark.slow)
            for case in (
                {"criterion": "cv"},
                {"loss": "rank"},
                {"loss": "tukey"},
                {"loss": "trimmed"},
                {"loss": "huber", "penalty": "l1"},
                {"penalty": "l1", "criterion": "cv"},
            )
        ),
    ],
    ids=str,
)
def test_a_response_that_is_mostly_zero_has_slopes_and_a_scale(options):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((300, 6))
        for y in rng.poisson(np.exp(X[:, 0] - 1)), np.maximum(X[:, 0] - 0.4 + 0.3 * X[::-1, 5], 0):
            model, slope = RobustRegressor(**options).fit(X, y), np.polyfit(X[:, 0], y, 1)[0]
            assert 0.3 * slope < model.coef_[0] < 1.3 * slope
            assert model.scale_ > 0.1 and model.outliers_.mean() < 0.15


def test_solve_gives_such_a_response_a_scale_too():
    X, y = regression(0)
    solution = rr.solve(X, np.maximum(y, np.quantile(y, 0.6)), rr.Rank(), rr.L1(10.0))
    assert solution.scale > 0.5 and solution.row_weights.min() > 0.2


def test_nearly_collinear_columns_are_both_used():
    year = np.linspace(1990, 2020, 100)
    truth, X = ((year - 2010) / 9) ** 2, np.c_[year, year**2]
    y = truth + 0.1 * np.random.default_rng(0).standard_normal(100)
    assert np.std(RobustRegressor().fit(X, y).predict(X) - truth) < 0.04


@pytest.mark.parametrize("n", [3, 4, 6])
def test_a_line_through_a_few_rows(n):
    x = np.arange(n)[:, None] ** 2 * 10.0
    assert RobustRegressor().fit(x, 1 + x[:, 0] / 50).coef_[0] == pytest.approx(0.02, rel=1e-4)


@pytest.mark.slow
def test_without_an_intercept_a_constant_column_takes_its_place():
    X, y = regression(0)
    X[:, 5], y[7] = 2.0, 500
    model = rr.fit(X, y + 20, intercept=False)
    np.testing.assert_allclose(model.coef[:6], [2, -1.5, 1, 0, 0, 10.5], atol=0.4)
    assert model.intercept == 0 and model.set_aside[7]


def test_a_loss_that_is_not_robust_keeps_every_row():
    X, y = real("robustbase", "starsCYG", "log.light")
    model = RobustRegressor("squared").fit(X, y)
    assert not model.result_.set_aside.any() and model.coef_[0] <= 0
