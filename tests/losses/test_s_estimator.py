"""`SScale` and the MM-estimator."""

import jax
import numpy as np
import pytest
from oracles import central_difference, m_scale, real, regression
from scipy.optimize import minimize

import robustreg_jax as rr

S = rr.SScale()


@pytest.mark.parametrize("breakdown", [0.5, 0.25, 0.02])
def test_the_loss_is_the_m_scale_of_repeated_rows(breakdown, dtype):
    rng = np.random.default_rng(0)
    residual, weights = rng.standard_t(1, 40), rng.integers(0, 3, 40)
    value = jax.jit(rr.SScale.value)
    loss = jax.tree.map(lambda leaf: leaf.astype(dtype), rr.SScale(breakdown))
    for unit in 1, 1e-12, 1e12:
        ours = value(loss, (unit * residual).astype(dtype), weights.astype(dtype))
        expected = unit * m_scale(np.repeat(residual, weights), breakdown)
        assert ours == pytest.approx(expected, rel=1e-9 if dtype == np.float64 else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("lam", [0, 0.1])
def test_no_descent_from_a_random_start_ends_lower(lam):
    X, y = regression(1, (40, 3))
    X[:8], y[:8] = X[:8] + 3, -y[:8]
    solution, rng = rr.solve(X, y, S, rr.L1(lam)), np.random.default_rng(0)

    def objective(v):
        return m_scale(y - v[0] - X @ v[1:], 0.5) + lam * np.abs(v[1:]).sum()

    ours = np.append(solution.intercept, solution.coef)
    assert solution.converged and solution.objective == pytest.approx(objective(ours), rel=1e-9)
    assert solution.scale == pytest.approx(objective(ours) - lam * np.abs(ours[1:]).sum())
    rows = (rng.choice(40, 4, replace=False) for _ in range(8))
    starts = [ours, *(np.linalg.solve(np.c_[np.ones(4), X[subset]], y[subset]) for subset in rows)]
    ends = [minimize(objective, start, method="Nelder-Mead").fun for start in starts]
    assert solution.objective <= min(ends) * (1 + 1e-8)


@pytest.mark.slow
def test_a_path_and_its_cross_validation():
    X, y = regression(1, (40, 3))
    y[:8] += 30
    path = rr.path(X, y, S, rr.L1(), n_lams=4, lam_ratio=0.02)
    assert path.converged.all() and not path.coef[0].any() and path.best().coef.all()
    assert path.objective[-1] == pytest.approx(
        float(rr.solve(X, y, S, rr.L1(path.lam[-1])).objective)
    )
    chosen = rr.cross_validate(X, y, S, rr.L1(), path.lam, folds=4)
    np.testing.assert_allclose(chosen.solution.coef, [2, -1.5, 1], atol=0.5)


def test_a_penalized_descent_does_not_swing_about_its_minimum():
    for seed in range(6):
        X, y = regression(seed, (40, 3))
        y[:8] += 30
        assert rr.cross_validate(X, y, S, rr.L1(), [1.8, 0.5, 0.13], folds=4).converged.all()


def test_an_exact_fit_of_most_rows_has_a_scale_of_zero():
    X, noisy = regression(0, (40, 3))
    y = np.where(np.arange(40) < 15, noisy + 9, X @ [1.0, 2, 3])
    solution = rr.solve(X, y, S)
    assert solution.converged and solution.scale < 1e-12
    np.testing.assert_allclose(solution.coef, [1, 2, 3], atol=1e-9)
    assert (np.asarray(solution.row_weights) > 0.5).tolist() == [False] * 15 + [True] * 25
    with pytest.raises(ValueError, match="breakdown must be above 0"):
        rr.solve(X, y, rr.SScale(0.6))


def test_the_mm_estimator_is_that_of_lmrob():
    for data, coef, scale in (
        (
            ("datasets", "stackloss", "stack.loss"),
            [-41.52462, 0.93885, 0.57955, -0.11292],
            1.912354,
        ),
        (("robustbase", "starsCYG", "log.light"), [-4.969388, 2.253161], 0.4714579),
    ):
        model = rr.sklearn.RobustRegressor("tukey", pilot="s").fit(*real(*data))
        np.testing.assert_allclose(np.append(model.intercept_, model.coef_), coef, rtol=1e-4)
        assert model.scale_ == pytest.approx(scale, rel=1e-4)


def test_it_withstands_two_fifths_of_bad_leverage_points_and_finds_a_rare_dummy():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = np.c_[rng.normal(size=(60, 3)), np.arange(60) >= 57]
        y = X @ [1, 1, 1, 30] + 0.3 * rng.normal(size=60)
        X[:24, :3], y[:24] = rng.normal(10, 2, (24, 3)), rng.normal(-30, 5, 24)
        model = rr.fit(X, y, rr.Tukey(), pilot="s")
        np.testing.assert_allclose(model.coef, [1, 1, 1, 30], atol=0.6)
        assert not np.asarray(model.row_weights)[:24].any()


@pytest.mark.slow
def test_derivatives_of_the_s_and_the_mm_estimate():
    X, y = regression(0, (40, 3))
    way = np.random.default_rng(0).normal(size=40)
    for estimate in (
        lambda y: rr.solve(X, y, rr.SScale(0.3 + y[0] / 99), rr.L1(0.1 + y[1] / 99), tol=1e-12),
        lambda y: rr.fit(X, y, rr.Tukey(), pilot="s", tol=1e-12),
    ):
        expected = central_difference(lambda y, fitter=estimate: fitter(y).coef[0], y, way)
        slopes = jax.jit(jax.grad(lambda y, fitter=estimate: fitter(y).coef[0]))(y)
        assert slopes @ way == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "pilot"), [(S, None), (rr.Tukey(), "s")], ids=["S", "MM"])
def test_with_a_penalty_they_find_the_variables_among_bad_leverage_points(loss, pilot):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 30))
    y = X[:, :3] @ [3, -2, 2] + 0.5 * rng.normal(size=100)
    X[:25], y[:25] = rng.normal(5, 2, (25, 30)), rng.normal(-40, 9, 25)
    model = rr.fit(X, y, loss, rr.SCAD(), pilot=pilot)
    assert np.linalg.norm(model.coef - np.pad([3.0, -2, 2], (0, 27))) < 0.5
