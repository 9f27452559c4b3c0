"""Intervals for a new y, against the share of new rows that they cover."""

import pickle

import jax
import numpy as np
import pytest

import robustreg_jax as rr


def sample(seed, n):
    """The noise is skewed, and grows with a column that has no effect."""
    rng = np.random.default_rng(seed)
    X = 1000 + 5 * rng.normal(size=(n, 3))
    return X, X[:, 0] + np.exp((X[:, 2] - 1000) / 10) * rng.exponential(size=n)


def covers(ends, y):
    return (np.asarray(ends[0]) <= y) & (y <= np.asarray(ends[1]))


def test_they_cover_where_the_noise_is_small_and_where_it_is_large():
    (X, y), inside = sample(99, 4000), []
    for seed in range(10):
        model = pickle.loads(pickle.dumps(rr.fit(*sample(seed, 200))))
        inside.append(covers(model.predict_interval(X, 0.9), y))
    share = np.mean(inside, axis=0)
    assert share.mean() == pytest.approx(0.9, abs=0.02)
    quiet, noisy, width = (
        X[:, 2] < 995,
        X[:, 2] > 1005,
        np.diff(model.predict_interval(X), axis=0)[0],
    )
    assert min(share[quiet].mean(), share[noisy].mean()) > 0.84
    assert width[noisy].mean() > 2 * width[quiet].mean()
    with pytest.raises(ValueError, match="level must be strictly between"):
        model.predict_interval(X, 90)


def test_a_fit_with_no_variables_gives_the_quantiles_of_y():
    X, y = np.random.default_rng(0).normal(size=(200, 3)), np.random.default_rng(1).normal(size=200)
    ends = rr.fit(X, y, "huber", rr.L1(10.0)).predict_interval(X, 0.9)
    np.testing.assert_allclose(np.mean(ends, axis=1), np.quantile(y, [0.05, 0.95]), atol=0.15)


def test_each_response_has_its_own_under_jit():
    X, y = sample(0, 200)
    both = jax.jit(lambda model: model.predict_interval(X[:5]))(rr.fit(X, np.c_[y, -2 * y]))
    lower, upper = rr.fit(X, y).predict_interval(X[:5])
    np.testing.assert_allclose(both, [[lower, -2 * upper], [upper, -2 * lower]], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["auto", rr.L1(0.5, l1_ratio=0)], ids=["auto", "ridge"])
def test_they_cover_with_more_columns_than_rows(penalty):
    rng, shares = np.random.default_rng(0), []
    for _ in range(10):
        X = rng.normal(size=(2100, 150))
        y = X @ rng.normal(size=150) / 8 + rng.normal(size=2100)
        ends = rr.fit(X[:100], y[:100], penalty=penalty).predict_interval(X[100:], 0.9)
        shares.append(covers(ends, y[100:]).mean())
    assert np.mean(shares) == pytest.approx(0.9, abs=0.04)


@pytest.mark.slow
def test_for_counts_they_are_of_the_count_and_labels_have_none():
    rng = np.random.default_rng(0)
    X, offset = rng.normal(size=(3000, 3)), rng.normal(size=3000) / 2
    y = rng.poisson(np.exp(3 + X[:, 0] + offset) * rng.gamma(10, 0.1, 3000))
    model = rr.fit(X[:500], y[:500], "robustpoisson", offset=offset[:500])
    ends = model.predict_interval(X[500:], 0.9, offset=offset[500:])
    assert covers(ends, y[500:]).mean() == pytest.approx(0.9, abs=0.04) and ends[0].min() >= 0
    with pytest.raises(ValueError, match="not for labels"):
        rr.fit(X[:500], y[:500] > 20, "logistic").predict_interval(X)
