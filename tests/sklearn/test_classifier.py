"""`RobustClassifier` and `NoisyLogistic`, beside scikit-learn's logistic regression."""

import numpy as np
import pytest
from oracles import data_for
from scipy.optimize import minimize
from scipy.special import expit, softmax
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, recall_score
from sklearn.model_selection import cross_val_score

import robustreg_jax as rr
from robustreg_jax.sklearn import RobustClassifier
from robustreg_jax.sklearn.calibration import calibrate

LOSSES = ["auto", *(pytest.param(name, marks=pytest.mark.slow) for name in ("closs", "logistic"))]


def normal(seed, p=6):
    return np.random.default_rng(seed).standard_normal((5300, p))


@pytest.mark.parametrize("loss", LOSSES)
def test_iris(loss):
    assert cross_val_score(RobustClassifier(loss), *load_iris(return_X_y=True), cv=3).mean() > 0.93


def test_classes_between_others_are_not_masked():
    X = normal(0)
    y = np.digitize(X[:, 0] + X[:, 1] + 0.2 * normal(1)[:, 0], [-1.5, -0.5, 0.5, 1.5])
    model, peer = (
        estimator.fit(X[:300], y[:300]) for estimator in (RobustClassifier(), LogisticRegression())
    )
    chances = model.predict_proba(X[300:])
    assert recall_score(y[300:], model.predict(X[300:]), average=None).min() > 0.75
    assert log_loss(y[300:], chances) < log_loss(y[300:], peer.predict_proba(X[300:]))
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    np.testing.assert_array_equal(chances.argmax(axis=1), model.predict(X[300:]))
    np.testing.assert_allclose(model.decision_function(X), X @ model.coef_.T + model.intercept_)


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
def test_a_rare_separable_class_is_found_with_finite_slopes(loss):
    for seed in range(3):
        X = normal(seed)
        y = 2 * X[:, 0] - X[:, 1] > 2.8
        model, peer = (
            estimator.fit(X[:300], y[:300])
            for estimator in (RobustClassifier(loss), LogisticRegression())
        )
        ours, theirs = (
            recall_score(y[300:], estimator.predict(X[300:])) for estimator in (model, peer)
        )
        assert ours > theirs and model.score(X[300:], y[300:]) > 0.96
        assert np.abs(model.coef_).max() < 100


def test_the_share_of_wrong_labels_is_estimated_and_they_are_marked():
    X = normal(0)
    truth, wrong = X[:, 0] > X[:, 1], np.arange(300) % 7 == 0
    model = RobustClassifier().fit(X[:300], truth[:300] ^ wrong)
    assert model.results_[0].loss.rate == pytest.approx(1 / 7, abs=0.04)
    peer = LogisticRegression().fit(X[:300], truth[:300] ^ wrong)
    assert model.score(X[300:], truth[300:]) > max(peer.score(X[300:], truth[300:]), 0.95)
    assert model.outliers_[wrong].mean() > 0.8 and model.outliers_[~wrong].mean() < 0.03
    assert model.predict_proba(X).min() == pytest.approx(1 / 7, abs=0.04)


def test_clean_labels_give_the_chances_of_logistic_regression():
    X = normal(2)
    chance = expit(X[:, 0] - X[:, 1] - 1)
    y = np.random.default_rng(0).random(5300) < chance
    model = RobustClassifier().fit(X[:380], y[:380])
    assert model.results_[0].loss.rate == 0
    assert np.abs(model.predict_proba(X)[:, 1] - chance).mean() < 0.04


def test_wild_cells_do_not_flatten_the_boundary():
    X = normal(3)
    y, training_X = X[:, 0] + X[:, 1] > 0, X[:300].copy()
    training_X[::10, 0] *= 100
    assert RobustClassifier().fit(training_X, y[:300]).score(X[300:], y[300:]) > 0.96


def test_the_noisy_logistic_loss_is_the_likelihood_of_switched_labels():
    X, y = data_for(rr.Logistic(), 0)

    def deviance(estimator):
        chance = 0.1 + 0.8 * expit(y * (estimator[0] + X @ estimator[1:]))
        return -np.mean(np.log(chance / 0.9)) + 0.05 * estimator[1:] @ estimator[1:] / 2

    solution = rr.solve(X, y, rr.NoisyLogistic(0.1), rr.L1(0.05, l1_ratio=0))
    expected = minimize(deviance, np.zeros(9), tol=1e-10)
    np.testing.assert_allclose([solution.intercept, *solution.coef], expected.x, atol=1e-4)
    assert solution.objective == pytest.approx(expected.fun)
    for loss, message in (
        (rr.NoisyLogistic(), "lacks a number"),
        (rr.NoisyLogistic(0.5), "rate must"),
    ):
        with pytest.raises(ValueError, match=message):
            rr.solve(X, y, loss)


def test_calibration_recovers_a_multinomial_model_with_random_labels():
    rng = np.random.default_rng(0)
    scores, matrix = rng.normal(0, 2, (20_000, 3)), np.array([[2, 0, 0], [-1, 0, -1], [0, 0, 1.5]])
    chances = 0.8 * softmax(scores @ matrix.T, axis=1) + 0.2 / 3
    labels = (rng.random((20_000, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    found, shift, link = calibrate(scores, labels, np.ones(20_000), 1.0, True)
    assert link.noise == 0.2
    assert np.abs(np.exp(link.log_chances(scores @ found.T + shift)) - chances).max() < 0.06


def test_a_penalty_does_not_change_the_loss():
    X = normal(0)[:300]
    y = (X[:, 0] > X[:, 1]) ^ (np.arange(300) % 7 == 0)
    loss = RobustClassifier(penalty="l1").fit(X, y).results_[0].loss
    assert isinstance(loss, rr.NoisyLogistic) and loss.rate == pytest.approx(1 / 7, abs=0.04)
