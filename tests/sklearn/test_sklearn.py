"""The estimators."""

import logging
import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracles import data_for, grouped_regression, regression
from sklearn import linear_model
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import robustreg_jax as rr
from robustreg_jax.sklearn import RobustClassifier, RobustRegressor, SubgroupRegressor

NAMES = list("abcdefgh")


@pytest.mark.quick_cases("RobustRegressor")
@pytest.mark.parametrize(
    "kind",
    [
        RobustRegressor,
        RobustClassifier,
        pytest.param(SubgroupRegressor, marks=pytest.mark.slow),
    ],
)
def test_scikit_learns_checks(kind):
    with jax.enable_x64(False):
        results = check_estimator(kind(), on_skip=None, on_fail=None)
    failed = {
        check["check_name"]: check["exception"] for check in results if check["status"] == "failed"
    }
    assert not failed and len(results) > 50


def test_the_padding_changes_nothing():
    X, y = regression(0)
    weights = np.resize([0, 1, 2], 40)
    model, plain = RobustRegressor().fit(X, y, weights), rr.fit(X, y, weights=weights)
    np.testing.assert_allclose(model.coef_, plain.coef, atol=1e-6)
    np.testing.assert_array_equal(model.outliers_, plain.outliers)
    np.testing.assert_allclose(model.predict(X), plain.predict(X), atol=1e-6)
    np.testing.assert_allclose(model.result_.predict(X), plain.predict(X), atol=1e-6)
    assert model.lam_ == pytest.approx(float(plain.lam))


@pytest.mark.slow
def test_a_grid_search_in_a_pipeline_compiles_nothing(caplog):
    X, y = regression(0, (103, 8))
    pipeline = make_pipeline(StandardScaler(), RobustRegressor(lam=0.1)).fit(X[:50, :5], y[:50])
    search = GridSearchCV(pipeline, {"robustregressor__lam": [0.05, 0.1, 30]}, error_score="raise")
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        search.fit(X, y, robustregressor__sample_weight=np.resize([1, 2], 103))
    assert "Compiling" not in caplog.text
    assert search.best_params_["robustregressor__lam"] < 1 and search.best_score_ > 0.8


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_names_timestamps_and_pickles(frame):
    X, y = regression(1)
    X[:, 0] += 1e12
    table = frame(dict(zip(NAMES, X.T, strict=True)))
    with jax.enable_x64(False):
        model = pickle.loads(pickle.dumps(RobustRegressor().fit(table, y)))
        assert model.feature_names_in_.tolist() == NAMES and model.score(table, y) > 0.8
        assert model.coef_[0] == pytest.approx(2, abs=0.3) and " a " in model.summary()
        np.testing.assert_allclose(model.result_.predict(X), model.predict(table), atol=1e-2)


@pytest.mark.parametrize("labels", [(0, 1), (False, True), ("no", "yes")])
def test_labels_of_any_kind(labels):
    X, y = data_for(rr.Closs(), 0, (200, 8))
    named = np.array(labels)[(y > 0).astype(int)]
    model = RobustClassifier("closs", lam=0.1).fit(X, named)
    assert model.classes_.tolist() == list(labels) and model.score(X, named) > 0.8
    assert model.outliers_[3::10].mean() > 5 * model.outliers_.mean() > 0
    np.testing.assert_array_equal(
        model.classes_[model.predict_proba(X).argmax(1)], model.predict(X)
    )


@pytest.mark.slow
def test_three_classes_with_probabilities_and_a_splitter():
    X, _ = regression(0, (200, 8))
    y = X[:, :3].argmax(axis=1)
    model = RobustClassifier("logistic", "l1", cv=KFold(5)).fit(X, y)
    chances = model.predict_proba(X)
    assert model.coef_.shape == (3, 8) and model.score(X, y) > 0.9
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    np.testing.assert_array_equal(chances.argmax(axis=1), model.predict(X))


def test_subgroups():
    model = pickle.loads(pickle.dumps(SubgroupRegressor().fit(*grouped_regression(0, (100, 8)))))
    np.testing.assert_array_equal(model.labels_, np.arange(100) % 2)
    X, y = grouped_regression(1)
    np.testing.assert_array_equal(model.assign(X, y), np.arange(40) % 2)
    assert np.std(y - model.predict(X, model.assign(X, y))) < 0.6 < np.std(y - model.predict(X))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (RobustRegressor("hubert"), "loss must be an instance or one of"),
        (RobustRegressor(rr.Closs()), "use RobustClassifier"),
        (RobustClassifier(rr.Huber()), "use RobustRegressor"),
        (RobustRegressor(penalty=None, lam=1), "has no lam to set"),
        (RobustRegressor("huber", cv=[([0, 1, 2], [3])], criterion="aic"), "criterion must be"),
    ],
)
def test_bad_parameters_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*data_for(rr.Closs(), 0))


@pytest.mark.filterwarnings("ignore:'C' was deprecated")
def test_the_conversions_in_the_manual_give_scikit_learns_fits():
    X, y = regression(0)
    huber, signs = linear_model.HuberRegressor(alpha=3, tol=1e-10).fit(X, y), np.sign(y - 1)
    for model, target, loss, penalty in [
        (linear_model.ElasticNet(0.1, tol=1e-10), y, rr.Squared(), rr.L1(0.1, l1_ratio=0.5)),
        (linear_model.Ridge(3), y, rr.Squared(), rr.L1(3 / 40, l1_ratio=0)),
        (
            linear_model.QuantileRegressor(quantile=0.31, alpha=0.1),
            y,
            rr.Quantile(0.31),
            rr.L1(0.1),
        ),
        (huber, y, rr.Huber(1.35 * huber.scale_), rr.L1(3 * huber.scale_ / 40, l1_ratio=0)),
        (
            linear_model.LogisticRegression(C=2, tol=1e-10),
            signs,
            rr.Logistic(),
            rr.L1(1 / 80, l1_ratio=0),
        ),
    ]:
        expected = model.fit(X, target).coef_.ravel()
        np.testing.assert_allclose(rr.solve(X, target, loss, penalty).coef, expected, atol=1e-3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_stored_estimators_still_load():
    """They were fitted to `grouped_regression(0)`, and stored with their predictions."""
    X, _ = grouped_regression(0)
    stored = pickle.loads(
        (Path(__file__).parents[1] / "releases/0.1.0-estimators.pickle").read_bytes()
    )
    assert {type(model) for model, _ in stored} == {
        RobustRegressor,
        RobustClassifier,
        SubgroupRegressor,
    }
    for model, expected in stored:
        assert clone(model).get_params().keys() == model.get_params().keys()
        np.testing.assert_allclose(model.predict(X), expected)
        assert "converged" in model.summary() and repr(model)


def test_a_splitter_chooses_lambda_from_just_the_rows_that_it_lists():
    X, y = regression(0, (120, 8))
    splits, groups = list(TimeSeriesSplit(3).split(X[:80])), np.arange(120) // 8
    model = RobustRegressor("huber", cv=TimeSeriesSplit(3)).fit(X, y)
    assert model.coef_[0] == pytest.approx(2, abs=0.3)
    listed = RobustRegressor("huber", cv=list(GroupKFold(3).split(X, y, groups))).fit(X, y)
    assert RobustRegressor("huber", cv=GroupKFold(3)).fit(X, y, groups=groups).lam_ == listed.lam_
    assert RobustRegressor("huber", cv=splits).fit(X, y).result_.steps > 3 * 13
    with pytest.raises(ValueError, match="groups needs a cv"):
        RobustRegressor().fit(X, y, groups=groups)


def test_the_numbers_of_a_term_are_nested_parameters():
    model = RobustRegressor("huber").set_params(loss__delta=2, penalty="mcp", penalty__a=2.5)
    assert repr((model.loss, model.penalty)) == "(Huber(delta=2), MCP(lam=None, a=2.5))"
    assert model.get_params()["loss__delta"] == 2 and "loss__delta" not in model.get_params(False)
    fused = SubgroupRegressor().set_params(fusion__lam=1)
    assert fused.fusion.lam == 1
    with pytest.raises(ValueError, match="has no 'sigma'"):
        model.set_params(loss__sigma=1)

    X, y = regression(0, (120, 8))
    y[::4] += 30
    grid = {"robustregressor__loss__delta": [1e3, 1]}
    pipeline = make_pipeline(RobustRegressor(rr.Huber()))
    search = GridSearchCV(pipeline, grid, scoring="neg_median_absolute_error", error_score="raise")
    assert search.fit(X, y).best_estimator_[0].result_.loss.delta == 1


def test_the_intercept_and_the_seed_reach_the_fit():
    X, y = regression(0)
    model = RobustRegressor(fit_intercept=False, cv=3, random_state=5).fit(X, y + 3)
    again = clone(model).fit(X, y + 3)
    assert model.intercept_ == 0 and model.lam_ == again.lam_
    np.testing.assert_allclose(model.predict(X), X @ model.coef_, atol=1e-10)
