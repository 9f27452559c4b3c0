"""Structures with the convex losses against CVXPY and brute force, and their selection."""

import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest
from oracles import (
    FOLDS,
    POINTS,
    capped_error,
    differences,
    loss_expression,
    loss_value,
    minimum,
    regression,
    sequences,
    slack,
)

import robustreg_jax as rr

HUBER, EVEN = rr.Huber(0.6), np.arange(8.0)
CASES = {
    "isotonic": (True, rr.Isotonic(), lambda z: (0, [cp.diff(z) >= 0])),
    "convex": (True, rr.Convex(POINTS), lambda z: (0, [differences(2) @ z >= 0])),
    "trend": (
        True,
        rr.TrendFilter(0.02, 2, POINTS),
        lambda z: (0.02 * cp.norm1(differences(2) @ z), []),
    ),
    "nonnegative": (False, rr.NonNegative(), lambda z: (0, [z >= 0])),
    "ball": (False, rr.L1Ball(2.5), lambda z: (0, [cp.norm1(z) <= 2.5])),
    "fused": (False, rr.TrendFilter(0.1, 1), lambda z: (0.1 * cp.norm1(cp.diff(z)), [])),
}


def assert_is_optimal(case, X, y, weights, dtype=np.float64):
    identity, structure, stated = CASES[case]
    data = None if identity else X.astype(dtype), y.astype(dtype)
    solution = rr.solve(*data, HUBER, structure, weights=weights)
    z = cp.Variable(solution.coef.size)
    term, constraints = stated(z)
    fitted = z if identity else X @ z + cp.Variable()
    best = minimum(loss_expression(HUBER, y, fitted, weights) + term, *constraints)
    z.value = np.asarray(solution.coef, float)
    value = loss_value(HUBER, y, solution.predict(data[0]), weights) + getattr(term, "value", 0)
    assert solution.converged and not (identity and solution.intercept)
    np.testing.assert_allclose([solution.objective, value], best, rtol=slack(dtype))
    assert all(np.max(constraint.violation()) < slack(dtype) for constraint in constraints)


@pytest.mark.quick_cases("isotonic", "trend", "nonnegative", "ball", "convex")
@pytest.mark.parametrize("case", CASES)
def test_huber_under_each_convex_structure_is_optimal(case):
    for seed, (sequence, _) in enumerate(sequences()):
        X, y = regression(seed)
        weights = np.random.default_rng(seed).integers(0, 3, 40) * 1.0 if seed % 2 else np.ones(40)
        assert_is_optimal(case, X, sequence if CASES[case][0] else y, weights)


@pytest.mark.slow
def test_so_it_is_in_float32():
    for y, _ in sequences():
        assert_is_optimal("convex", None, y, np.ones(40), np.float32)


@pytest.mark.parametrize("case", ["isotonic", "trend", "nonnegative"])
def test_the_size_of_an_outlier_changes_nothing(case):
    (identity, structure, _), (X, y) = CASES[case], regression(0)
    X, wild = None if identity else X, np.arange(40) % 13 == 6
    mild, gross = (rr.solve(X, np.where(wild, size, y), HUBER, structure) for size in (50, 1e12))
    assert gross.converged
    np.testing.assert_allclose(gross.predict(X)[~wild], mild.predict(X)[~wild], atol=1e-5)


def test_sparse_least_squares_finds_the_best_subset():
    for seed, k in itertools.product(range(6), (1, 2, 4, 6)):
        X, y = regression(seed)
        X = X + 2 * X[:, 7:] - X[:, 6:7]
        solution = rr.solve(X, y, rr.Squared(), rr.Sparse(k))
        subsets = itertools.combinations(range(8), k)
        best = min(np.linalg.lstsq(np.c_[X[:, subset], np.ones(40)], y)[1][0] for subset in subsets)
        assert solution.converged and np.count_nonzero(solution.coef) == k
        assert solution.objective == pytest.approx(best / 80, rel=1e-9)


def test_cross_validation_interpolates_the_held_out_points():
    y, trend = next(sequences())[0], CASES["trend"][1]
    result = rr.cross_validate(None, y, HUBER, trend, folds=FOLDS, n_lams=4)
    assert result.converged.all()
    for fold, column in np.ndindex(5, 4):
        held, term = fold == FOLDS, rr.TrendFilter(result.lams[column], 2, POINTS)
        alone = rr.solve(None, np.where(held, 0, y), HUBER, term, weights=~held)
        coef, inner = np.asarray(alone.coef), held & (np.arange(40) % 39 > 0)
        np.testing.assert_allclose(
            coef[inner], np.interp(POINTS[inner], POINTS[~held], coef[~held])
        )
        assert result.objectives[fold, column] == pytest.approx(float(alone.objective), rel=1e-7)
        assert result.scores[fold, column] == pytest.approx(
            capped_error((y - coef)[held]), rel=1e-5
        )
    for part, knots in (1, False), (0.99, True):
        top = rr.solve(None, y, HUBER, rr.TrendFilter(part * result.lams[0], 2, POINTS))
        assert (np.abs(differences(2) @ top.coef).max() > 1e-7) == knots


def test_a_path_over_k_counts_variables():
    X, y = regression(0)
    path = rr.path(X, y, rr.Squared(), rr.Sparse())
    assert path.converged.all() and path.lam.tolist() == list(range(9))
    np.testing.assert_array_equal(np.count_nonzero(path.coef, axis=1), path.lam)
    assert np.flatnonzero(path.best().coef).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: rr.solve(X, y, HUBER, rr.Sparse()), "penalty.k is None"),
        (lambda X, y: rr.solve(X, y, HUBER, rr.Sparse(1.5)), "k must be a whole number"),
        (lambda X, y: rr.solve(X, y, HUBER, rr.L1Ball(-1)), "radius must be finite and nonneg"),
        (lambda X, y: rr.solve(X, y, HUBER, rr.Convex(POINTS)), "40 points, but 8 coefficients"),
        (lambda X, y: rr.solve(X, y, HUBER, rr.Convex(-EVEN)), r"diff\(points\)\[0\] is -1"),
        (lambda X, y: rr.solve(X, y, HUBER, rr.Distance(rr.Sparse(1), 0)), "rho must be finite"),
        (lambda X, y: rr.solve(X, y, HUBER, rr.Distance(rr.Sparse(1), 1, X.T)), "8 coefficients"),
        (lambda X, y: rr.solve(X, y, rr.Trimmed(), rr.Isotonic()), "BlockDescent takes"),
        (lambda X, y: rr.solve(None, y, HUBER, solver=rr.MM()), "MM does not handle .* X=None"),
        (lambda X, y: rr.solve(X * [1, np.nan, *EVEN[2:]], y, HUBER, rr.NonNegative()), r"X\[0, 1"),
        (lambda X, y: rr.solve(None, X[None], HUBER, rr.Isotonic()), "y must be a vector"),
        (lambda X, y: rr.path(X, y, rr.L2E(), rr.Isotonic()), "no number to vary"),
        (lambda X, y: rr.cross_validate(None, y, HUBER, rr.L1(), [1.0]), "nothing about a held"),
        (lambda X, y: rr.lambda_max(X, y, HUBER, rr.Sparse(2)), "Sparse has no lam"),
        (lambda X, y: rr.tune(X, y, HUBER, rr.Sparse(2)), "cannot be tuned"),
        (lambda X, y: rr.Distance(rr.L1(1), 1), "constraint must be one such as"),
        (lambda X, y: rr.Isotonic("down"), "increasing must"),
        (lambda X, y: rr.BlockDescent("pg"), "method must be"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(*regression(0))


@pytest.mark.filterwarnings("ignore::robustreg_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    "loss",
    [rr.Huber(0.05), pytest.param(rr.Quantile(0.3), marks=pytest.mark.slow)],
    ids=["huber", "quantile"],
)
@pytest.mark.parametrize("case", ["isotonic", "trend", "nonnegative"])
def test_the_error_bounds_the_excess_over_the_optimum_after_any_step(case, loss):
    (identity, structure, stated), (X, y) = CASES[case], regression(1)
    X[:, 3:] = X[:, :1] + 0.01 * X[:, 3:]  # Here a small gradient says little about the excess.
    X, y = (None, next(sequences())[0]) if identity else (X, y)
    z = cp.Variable(40 if identity else 8)
    term, constraints = stated(z)
    fitted = z if identity else X @ z + cp.Variable()
    best = minimum(loss_expression(loss, y, fitted, np.ones(40)) + term, *constraints)
    ends = [rr.solve(X, y, loss, structure, max_steps=k) for k in (*range(20), 1000)]
    for end in [*ends, *(rr.solve(X, y, loss, structure, tol=tol) for tol in (0.1, 1e-3))]:
        assert 1 - best / end.objective <= end.error + 1e-9
    assert ends[-1].converged and not ends[0].converged


@pytest.mark.parametrize("case", ["isotonic", "trend"])
def test_an_entry_without_weight_does_not_hold_back_a_gross_outlier(case):
    y, weights = next(sequences())[0].copy(), np.where(np.arange(40) == 38, 0, 2.0)
    y[39] = 1e7
    structure = rr.TrendFilter(1e-3, 2, POINTS) if case == "trend" else rr.Isotonic()
    solution = rr.solve(None, y, HUBER, structure, weights=weights)
    assert solution.converged and solution.steps < 100
    assert solution.coef[39] == pytest.approx(1e7, abs=1)


def test_a_narrow_huber_loss_converges_in_float32():
    for seed in range(20):
        X, y = regression(seed)
        loss = rr.Huber(0.02)
        solution = rr.solve(X.astype(np.float32), y.astype(np.float32), loss, rr.NonNegative())
        z = cp.Variable(8, nonneg=True)
        best = minimum(loss_expression(loss, y, X @ z + cp.Variable(), np.ones(40)))
        assert solution.converged and solution.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::robustreg_jax.ConvergenceWarning")
def test_a_solve_that_is_cut_short_has_no_derivative():
    X, y = regression(0)

    def slope(y, steps):
        end = rr.solve(X, y, HUBER, rr.NonNegative(), max_steps=steps)
        return end.coef[0], end.error

    gradient = jax.jit(jax.grad(slope, has_aux=True))
    (rough, error), (exact, _) = gradient(y, 3), gradient(y, 100)
    assert error > 0.5 and np.isnan(rough).all() and np.isfinite(exact).all() and exact.any()
