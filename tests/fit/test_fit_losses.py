"""fit with the losses other than the rank loss."""

import jax
import numpy as np
import pytest
from oracles import assert_solves, regression, standardized

import robustreg_jax as rr

SHAPE = (60, 20)


def assert_solves_what_it_reports(model, X, y, intercept=True):
    scaled, kept = standardized(model), 1.0 * ~np.asarray(model._screened_out)
    assert_solves(
        scaled, X / scaled.x_scale, y / scaled.y_scale, scaled.loss, scaled.penalty, kept, intercept
    )


def test_a_bounded_loss_finds_the_truth_the_scale_and_the_outliers():
    for seed in range(3):
        (X, y), wild = regression(seed, SHAPE), np.arange(60) % 6 == 0
        model = rr.fit(X, y + 300 * wild, rr.Tukey())
        assert np.linalg.norm(model.coef - np.pad([2, -1.5, 1], (0, 17))) < 0.6
        assert 0.4 < model.y_scale < 1.2
        assert not model.row_weights[wild].any() and np.median(model.row_weights[~wild]) > 0.9
        assert_solves_what_it_reports(model, X, y + 300 * wild)


def test_it_ignores_units_and_origins():
    X, y = regression(1, SHAPE)
    units = 10.0 ** np.random.default_rng(0).uniform(-8, 8, 20)
    plain, moved = rr.fit(X, y, rr.Tukey()), rr.fit((X + 50) * units, -1e8 * (y + 9), rr.Tukey())
    np.testing.assert_allclose(-1e-8 * moved.coef * units, plain.coef, atol=1e-5)
    np.testing.assert_allclose(
        -1e-8 * moved.predict((X + 50) * units) - 9, plain.predict(X), atol=1e-5
    )


def test_exact_and_constant_responses():
    X, _ = regression(3, SHAPE)
    exact = rr.fit(X, np.where(np.arange(60) == 9, 50, 1 + 2 * X[:, 1]), rr.Tukey())
    np.testing.assert_allclose(exact.coef, 2 * np.eye(20)[1], atol=1e-6)
    assert np.flatnonzero(np.asarray(exact.row_weights) < 0.5).tolist() == [9]
    constant = rr.fit(X, np.full(60, 4.0), rr.Tukey())
    assert not constant.coef.any() and constant.intercept == 4


@pytest.mark.slow
def test_a_given_lambda_is_kept_and_without_an_intercept_nothing_is_centred():
    X, y = regression(0, SHAPE)
    X[:, 5], y = 3.0, y + 10
    model = rr.fit(X, y, rr.Quantile(0.3), rr.L1(0.02), intercept=False)
    assert model.lam == 0.02 and model.coef[5] > 3
    np.testing.assert_allclose(model.predict(X), X @ model.coef, atol=1e-12)
    assert_solves_what_it_reports(model, X, y, intercept=False)


def test_a_classifier_survives_wrong_labels_and_keeps_the_concavity_in_proportion():
    X, y, _ = rr.datasets.bounded_example(2, outliers=0.15)
    new_X, new_y, _ = rr.datasets.bounded_example(2, 5000, seed=9)
    with jax.enable_x64(False):
        model = rr.fit(X, y, rr.Qloss())
        assert np.mean(new_y * np.asarray(model.predict(new_X)) < 0) < 0.025
    assert model.y_scale == 1 and model.penalty.factor == pytest.approx(float(rr.Qloss().bound))
    assert np.mean(np.asarray(model.row_weights) < 0.5) == pytest.approx(0.15, abs=0.02)
    with pytest.raises(ValueError, match="labels"):
        rr.fit(X, np.arange(len(y)) % 3, rr.Qloss())


@pytest.mark.slow
def test_the_rank_fit_allows_for_a_penalty_with_another_slope():
    X, y = regression(0, SHAPE)
    model = rr.fit(X, y, rr.Rank(), rr.LogSum(delta=20.0))
    assert np.flatnonzero(model.coef).tolist() == [0, 1, 2]


@pytest.mark.slow
def test_an_ordered_structure_holds_in_the_units_of_the_data():
    X, y = regression(0, SHAPE)
    X = X * np.logspace(0, 1, 20)
    model = rr.fit(X, y, rr.Huber(), rr.Isotonic(False), screen=False)
    plain = rr.solve(X, y, rr.Huber(1.345 * model.y_scale), rr.Isotonic(False))
    np.testing.assert_allclose(model.coef, plain.coef, atol=1e-6)
    assert model.lam is None and np.diff(model.coef).max() <= 0 < np.ptp(model.coef)
