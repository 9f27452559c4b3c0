"""`fit_subgroups`, against the truth of a simulation."""

import jax
import numpy as np
import pytest
from oracles import central_difference, grouped_regression
from scipy.optimize import least_squares
from sklearn.metrics import rand_score

import robustreg_jax as rr


def example(seed, groups):
    X, y, *truth = rr.datasets.subgroup_example(seed=seed, groups=groups)
    return X.astype(np.float32), y.astype(np.float32), *truth


@pytest.mark.quick_cases("2")
@pytest.mark.parametrize("groups", [1, 2, 3])
def test_groups_and_support_are_found_with_no_tuning(groups):
    for seed in range(3):
        X, y, coef, _, labels = example(seed, groups)
        result = rr.fit_subgroups(X, y)
        assert result.n_groups == groups and rand_score(labels, result.labels) >= 0.98
        np.testing.assert_array_equal(result.coef != 0, coef != 0)
        np.testing.assert_array_equal(result.assign(X, y), result.labels)
        np.testing.assert_allclose(
            result.centres, 4 * np.arange(groups) - 2 * (groups - 1), atol=0.2
        )


def simulated(seed, shares, noise):
    """Five slopes of 1 among 50, and groups 4 apart that have these shares of the rows."""
    rng = np.random.default_rng(seed)
    X, labels = rng.standard_normal((200, 50)), rng.choice(len(shares), 200, p=shares)
    y = 4 * labels + X[:, :5].sum(axis=1) + noise(rng)
    return X.astype(np.float32), y.astype(np.float32), labels


@pytest.mark.slow
@pytest.mark.parametrize(
    "shares", [[0.2] * 5, [0.5, 0.08, 0.2, 0.08, 0.14]], ids=["equal", "unequal"]
)
def test_five_groups_are_found(shares):
    for seed in range(3):
        X, y, labels = simulated(seed, shares, lambda rng: 0.3 * rng.standard_t(5, 200))
        result = rr.fit_subgroups(X, y)
        assert result.n_groups == 5 and rand_score(labels, result.labels) >= 0.98


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["uniform", "exponential", "lognormal"])
def test_flat_or_skewed_noise_is_one_group(noise):
    samples = (simulated(seed, [1], lambda rng: getattr(rng, noise)(size=200)) for seed in range(4))
    assert [int(rr.fit_subgroups(X, y).n_groups) for X, y, _ in samples] == [1] * 4


def test_the_result_is_the_unpenalized_refit():
    X, y, *_ = example(0, 3)
    result = rr.fit_subgroups(X, y)
    A = np.column_stack([X[:, :5], np.eye(3)[result.labels]])
    edge = 1.345 * float(result.y_scale)
    expected = least_squares(lambda v: A @ v - y, np.zeros(8), loss="huber", f_scale=edge).x
    np.testing.assert_allclose([*result.coef[:5], *result.centres], expected, atol=1e-3)
    np.testing.assert_allclose(result.predict(X, result.labels), A @ expected, atol=5e-3)


def test_wild_rows_are_flagged_and_form_no_group():
    X, y, coef, _, labels = example(1, 2)
    y[:10] = 1e3 * np.random.default_rng(0).standard_normal(10)
    y[0] = 1e12
    result = rr.fit_subgroups(X, y)
    assert result.n_groups == 2 and result.outliers[:10].all()
    np.testing.assert_array_equal(result.labels[10:], labels[10:])
    np.testing.assert_allclose(result.coef, coef, atol=0.12)


def test_units_origins_order_and_repeats_do_not_matter():
    X, y, *_ = example(2, 2)
    rng, counts = np.random.default_rng(0), np.resize([0, 1, 2, 1], 200)
    plain = rr.fit_subgroups(X, y, weights=counts)
    rows, units = rng.permutation(np.arange(200).repeat(counts)), 10.0 ** rng.integers(-6, 7, 50)
    moved = (X[rows] + 3) * units, -1e4 * y[rows] + 5e4
    other = rr.fit_subgroups(*(part.astype(np.float32) for part in moved))
    np.testing.assert_allclose(np.asarray(other.coef) * units / -1e4, plain.coef, atol=2e-3)
    np.testing.assert_array_equal(1 - other.labels, plain.labels[rows])


def test_copies_of_the_rows_make_no_groups():
    rng = np.random.default_rng(2)
    X = rng.normal(size=(40, 50))
    y = X[:, 0] + rng.normal(size=40)
    model = rr.fit_subgroups(np.tile(X, (5, 1)), np.tile(y, 5))
    assert model.n_groups == 1 and np.flatnonzero(model.coef).tolist() == [0]


def test_degenerate_responses():
    X, _, coef, mu, labels = example(0, 2)
    constant = rr.fit_subgroups(X, np.full(200, 2.5, np.float32))
    assert constant.centres.tolist() == [2.5] and not constant.coef.any()
    exact = rr.fit_subgroups(X, (mu + X @ coef).astype(np.float32))
    np.testing.assert_array_equal(exact.labels, labels)
    np.testing.assert_allclose(exact.coef, coef, atol=1e-4)
    assert not exact.outliers.any()


def test_a_group_that_is_too_small_counts_as_stray():
    X, y, *_ = example(0, 1)
    y[:12] += 10
    assert np.bincount(rr.fit_subgroups(X, y).labels).tolist() == [188, 12]
    strict = rr.fit_subgroups(X, y, min_group_size=20)
    assert strict.n_groups == 1 and strict.outliers[:12].all()
    with pytest.raises(ValueError, match="max_groups must be a positive integer"):
        rr.fit_subgroups(X, y, max_groups=0)


@pytest.mark.slow
def test_the_refit_has_derivatives_under_jit():
    X, y = grouped_regression(0)

    def size(y):
        result = rr.fit_subgroups(X, y, rr.Squared())
        return result.coef @ result.coef + result.mu @ result.mu

    direction, run = np.cos(np.arange(40)), jax.jit(jax.value_and_grad(size))
    expected = central_difference(lambda y: run(y)[0], y, direction, 1e-4)
    assert run(y)[1] @ direction == pytest.approx(expected, rel=1e-4)


def test_bad_leverage_points_are_set_aside_and_a_group_is_not():
    X, y, truth, _, labels = rr.datasets.subgroup_example(n=100, p=8)
    X[:6, 0] = 30
    model = rr.fit_subgroups(X, y)
    assert np.flatnonzero(model.set_aside).tolist() == list(range(6))
    np.testing.assert_array_equal(model.labels[6:], labels[6:])
    np.testing.assert_allclose(model.coef, truth, atol=0.3)
