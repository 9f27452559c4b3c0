"""A certificate holds only near a minimum, and a solve says so if there is none."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from oracles import TALL, regression
from scipy.optimize import linprog, minimize

import robustreg_jax as rr

pytestmark = pytest.mark.filterwarnings("ignore:.*no finite minimum")
LEVEL = np.arange(TALL[0]) % 4


def with_levels(loss, seed, empty):
    """One slope and three dummies. The `empty` level has one label, or only counts of zero."""
    rng, X = np.random.default_rng(seed), np.zeros(TALL)
    X[:, 0], X[:, 1:4] = rng.standard_normal(TALL[0]), np.eye(4)[LEVEL, 1:]
    if not loss.classifies:
        return X, np.where(empty == LEVEL, 0.0, rng.poisson(np.exp(1 + X[:, 0] / 2)))
    return X, np.where(empty == LEVEL, -1, np.sign(X[:, 0] + 2 * rng.standard_normal(TALL[0])))


def are_separated(X, labels):
    """Whether some direction raises a margin and lowers none, by a linear program."""
    margins = labels[:, None] * np.column_stack([X, np.ones(len(X))])
    return linprog(-margins.sum(0), -margins, np.zeros(len(X)), bounds=(-1, 1)).fun < -1e-6


@pytest.mark.parametrize("loss", [rr.Logistic(), rr.Poisson()], ids=repr)
def test_a_level_without_a_limit_is_unbounded_and_the_slope_is_at_its_limit(loss, dtype):
    for seed, empty in enumerate([0, 1, 2]):
        X, y = (values.astype(dtype) for values in with_levels(loss, seed, empty))
        with pytest.warns(rr.ConvergenceWarning, match="no finite minimum"):
            solution = rr.solve(X, y, loss)
        others = rr.solve(X, y, loss, weights=empty != LEVEL)
        assert solution.status == rr.Status.unbounded
        assert solution.coef[0] == pytest.approx(float(others.coef[0]), abs=1e-3)
        assert rr.solve(X, y, loss, rr.L1(1e-3)).converged


def test_the_status_agrees_with_a_linear_program(dtype):
    found = []
    for seed in range(40):
        X, y = regression(seed)
        noise = seed % 4 * np.random.default_rng(seed).standard_normal(len(y))
        X, labels = X.round(seed % 3).astype(dtype), np.sign(y - 1 + noise).astype(dtype)
        found.append(are_separated(X, labels))
        expected = rr.Status.unbounded if found[-1] else rr.Status.converged
        assert rr.solve(X, labels, rr.Logistic()).status == expected, seed
    assert 5 < sum(found) < 35


@pytest.mark.slow
def test_so_it_does_in_a_batch_of_small_problems():
    X, y = map(
        np.stack, zip(*(with_levels(rr.Logistic(), k, k % 8) for k in range(64)), strict=True)
    )
    status = jax.jit(jax.vmap(lambda X, y: rr.solve(X[:, :4], y, rr.Logistic()).status))(X, y)
    np.testing.assert_array_equal(status, 5 * np.array(list(map(are_separated, X, y))))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "penalty"),
    [(rr.Qloss(), None), (rr.Logistic(), rr.SCAD(0.01)), (rr.Logistic(), rr.NonNegative())],
    ids=repr,
)
def test_other_terms_separate_the_classes_too(loss, penalty):
    X, _ = regression(0)
    y = np.sign(X[:, 0] + X[:, 1])
    solution = rr.solve(X, y, loss, penalty)
    assert solution.status == rr.Status.unbounded and np.all(y * solution.predict(X) > 0)


@pytest.mark.quick_cases("Logistic*")
@pytest.mark.parametrize("loss", [rr.Logistic(), rr.Poisson()], ids=repr)
def test_a_monotone_curve_is_unbounded_if_it_starts_with_the_least_response(loss):
    y = (np.random.default_rng(0).random(60) < np.linspace(0.2, 0.8, 60)).astype(float)
    y[-1] = 0
    for first, expected in (0, rr.Status.unbounded), (1, rr.Status.converged):
        y[0] = first
        assert rr.solve(None, y, loss, rr.Isotonic()).status == expected


@pytest.mark.slow
def test_structures_and_models_separate_the_classes_too():
    X, line = regression(0)[0], eqx.nn.Linear(8, "scalar", key=jax.random.key(0))
    apart, loss = np.sign(X @ np.arange(8.0)), rr.Logistic()
    mixed = np.where(LEVEL == 0, -apart, apart)
    for y, expected in (apart, rr.Status.unbounded), (mixed, rr.Status.converged):
        in_order = y[np.argsort(X @ np.arange(8.0))]
        assert rr.solve(X, y, loss, rr.Isotonic()).status == expected
        assert rr.solve(None, in_order, loss, rr.TrendFilter(0.01)).status == expected
        assert rr.solve_model(line, X, y, loss).status == expected
    assert rr.solve(X, apart, loss, rr.L1Ball(5.0)).converged


@pytest.mark.slow
def test_a_search_goes_on_among_fits_without_a_minimum():
    X, y = with_levels(loss := rr.Poisson(), 0, 1)
    penalty, limit = rr.L1(factor=np.arange(8) != 1), rr.solve(X, y, loss).coef[0]
    chosen = rr.cross_validate(X, y, loss, penalty).solution, rr.path(X, y, loss, penalty).best()
    for solution in chosen:
        assert solution.status == rr.Status.unbounded
        assert solution.coef[0] == pytest.approx(float(limit), abs=0.15)


class Power(rr.SmoothLoss):
    convex: ClassVar[bool] = True

    def profile(self, u):
        return jnp.abs(u) ** 1.5


def test_a_pole_of_the_curvature_certifies_nothing():
    X, y = (values[:39] for values in regression(0))  # The median leaves a residual of zero.
    X[:, 7] = np.arange(39) == 5  # So does this dummy, at the minimum.
    best = minimize(lambda b: np.mean(abs(y - X @ b[1:] - b[0]) ** 1.5), np.ones(9), tol=1e-12)
    solution = rr.solve(X, y, Power())
    assert solution.converged and solution.objective == pytest.approx(best.fun, rel=1e-6)


@pytest.mark.slow
def test_a_blur_converges_and_has_a_derivative():
    rng, kernel = np.random.default_rng(0), np.exp(-((np.arange(64) / 2) ** 2))
    X, truth = scipy.linalg.toeplitz(kernel), np.repeat(rng.standard_normal(4), 16)
    y = X @ truth + 0.05 * rng.standard_normal(64) + 5 * (rng.random(64) < 0.1)

    @jax.jit
    @jax.value_and_grad
    def error(lam):
        terms = rr.Huber(0.1), rr.TrendFilter(lam, order=1)
        return jnp.sum((rr.solve(X, y, *terms, intercept=False, tol=1e-12).coef - truth) ** 2)

    (value, slope), (ahead, _) = error(1e-3), error(1.0001e-3)
    np.testing.assert_allclose(slope, (ahead - value) / 1e-7, rtol=1e-2)


def test_a_failed_window_does_not_spoil_the_warm_starts_after_it():
    X, y = regression(0)

    def window(coef, y):
        solution = rr.solve(X, y, rr.Huber(), init=coef)
        return solution.coef, (solution.status, solution.coef)

    status, coef = jax.lax.scan(window, np.zeros(8), np.stack([y, y * np.nan, y]))[1]
    assert status.tolist() == [0, rr.Status.invalid_input, 0]
    np.testing.assert_allclose(coef[2], coef[0], atol=1e-6)
