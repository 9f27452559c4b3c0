"""Untidy data and bad arguments, through `solve`."""

import itertools

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from oracles import assert_stationary, regression

import robustreg_jax as rr

RANK, LASSO = rr.Rank(), rr.L1(0.1)


def solve(X, y, dtype, penalty=LASSO, **options):
    return rr.solve(X.astype(dtype), y.astype(dtype), RANK, penalty, **options)


def close(dtype):
    return {"atol": 1e-5 if dtype == np.float64 else 1e-2}


def test_an_exact_line_with_one_wild_y(dtype):
    X, _ = regression(0)
    y = 3 + 2 * X[:, 0]
    y[7] = 1e6
    solution = solve(X, y, dtype, None)
    np.testing.assert_allclose(solution.coef, 2 * np.eye(8)[0], atol=1e-5)
    assert solution.intercept == pytest.approx(3, abs=1e-5)
    assert solution.row_weights[7] < 1e-3 and np.delete(solution.row_weights, 7).min() > 0.5


def test_a_small_outlier_is_marked_beside_a_large_signal(dtype):
    X, noise = regression(0)[0], np.random.default_rng(0).normal(0, 0.01, 40)
    noise[0] = 0.4
    assert solve(X, 1000 * X[:, 0] + noise, dtype, None).row_weights[0] < 0.1


def test_constant_y(dtype):
    solution = solve(regression(0)[0], np.full(40, 2.5), dtype)
    assert not solution.coef.any() and solution.intercept == 2.5 and solution.scale == 0
    assert (solution.row_weights == 1).all()


@pytest.mark.parametrize("kind", ["mostly equal", "binary", "few values"])
def test_tied_y(kind, dtype):
    X, y = regression(1)
    y = {"mostly equal": np.maximum(y, 2), "binary": 1.0 * (y > 1), "few values": y // 3}[kind]
    assert_stationary(solve(X, y, dtype, rr.L1(0.02)), X, y, rr.L1(0.02))


@pytest.mark.parametrize("lam", [0.0, 0.01])
def test_dummy_rare_constant_zero_and_duplicated_columns(lam, dtype):
    X, y = regression(2)
    X[:, 3:] = np.column_stack([y > 1, np.arange(40) == 5, np.full(40, 1e9 / 3), 0 * y, X[:, 0]])
    solution = solve(X, y, dtype, rr.L1(lam))
    assert solution.coef[5] == solution.coef[6] == 0
    X[:, 5] = 0
    assert_stationary(solution, X, y, rr.L1(lam))


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1, 1e-8), (1, 1e8), (1e-8, 1), (1e8, 1e-8)])
def test_units_do_not_matter(x_unit, y_unit, dtype):
    X, y = regression(3)
    scaled = solve(X * x_unit, y * y_unit, dtype, rr.L1(0.1 * x_unit))
    np.testing.assert_allclose(
        scaled.coef * x_unit / y_unit, solve(X, y, dtype).coef, **close(dtype)
    )


@pytest.mark.parametrize("rows", [[4], [4, 9, 11]], ids=["one", "several"])
@pytest.mark.parametrize("solver", [rr.PPMM(), rr.ADMM()], ids=["ppmm", "admm"])
def test_a_huge_outlier_is_like_a_mild_one(solver, rows, dtype):
    X, y = regression(4)
    mild, huge = y.copy(), y.copy()
    mild[rows], huge[rows] = 100 * np.arange(1, len(rows) + 1), 1e12 * np.arange(1, len(rows) + 1)
    expected, solution = solve(X, mild, np.float64), solve(X, huge, dtype, solver=solver)
    np.testing.assert_allclose(solution.coef, expected.coef, **close(dtype))
    np.testing.assert_allclose(solution.intercept, expected.intercept, **close(dtype))


def test_extreme_penalties(dtype):
    X, y = regression(5)
    above = solve(X, y, dtype, rr.L1(10.0))
    assert not above.coef.any() and above.intercept == pytest.approx(np.median(y), rel=1e-6)
    for penalty in (rr.L1(0.0), rr.L1(1e-12), rr.L1(0.1, factor=0.0)):
        assert_stationary(solve(X, y, dtype, penalty), X, y, rr.L1(0.0))


def test_more_columns_than_rows_without_a_penalty_interpolates(dtype):
    X, y = regression(5)
    solution = solve(X, y, dtype, None, weights=np.arange(40) < 5)
    np.testing.assert_allclose(solution.predict(X[:5]), y[:5], atol=1e-4)


def test_two_rows_and_one_column_given_as_lists():
    solution = rr.solve([0, 2], [[1], [7]], RANK)
    assert solution.error >= 0
    np.testing.assert_allclose(solution.predict([1, 10]), [4, 31])


def test_weights_are_repeats_and_weightless_rows_may_hold_anything(dtype):
    X, y = regression(6)
    counts = np.resize([0, 1, 2, 1], 40)
    repeated = solve(X.repeat(counts, axis=0), y.repeat(counts), dtype)
    X[counts == 0], y[counts == 0] = 1e30, -1e30
    weighted = solve(X, y, dtype, weights=counts)
    for name in ("coef", "intercept", "scale", "objective"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(repeated, name), **close(dtype))
    assert not weighted.row_weights[counts == 0].any()


def test_weights_that_sum_to_one_are_scaled_up():
    X, y = regression(6)
    expected = float(rr.solve(X, y, RANK, LASSO).objective)
    for weight in (1 / 40, 1e-60):
        shares = solve(X, y, np.float32, weights=np.full(40, weight))
        assert shares.objective == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("container", [np.ndarray.tolist, pd.DataFrame, pl.DataFrame, np.int16])
def test_containers(container):
    X, y = (part.round() for part in regression(7))
    expected = rr.solve(X, y, RANK, LASSO)
    solution = rr.solve(container(X), container(y[:, None]), RANK, LASSO)
    np.testing.assert_array_equal(solution.predict(container(X)), expected.predict(X))


def test_the_step_limit_warns_and_returns_the_best_iterate():
    X, y = regression(8)
    with pytest.warns(rr.ConvergenceWarning, match="max_steps") as caught:
        early, later = (rr.solve(X, y, RANK, LASSO, max_steps=k) for k in (0, 3))
    assert caught[0].filename == __file__
    assert later.status == rr.Status.max_steps and not later.converged
    assert later.objective < early.objective


@pytest.mark.slow
def test_a_hundred_thousand_rows_need_memory_in_proportion():
    X, y, truth = rr.datasets.rank_example(6, 100_000, 100)
    program = jax.jit(lambda X, y: rr.solve(X, y, RANK, rr.L1(0.005))).lower(X, y)
    program = program.compile({"xla_disable_hlo_passes": ""})  # As under a user's jit.
    assert program.memory_analysis().temp_size_in_bytes < 2 * X.nbytes
    solution = program(X, y)
    assert solution.converged and np.abs(solution.coef - truth).max() < 0.1


def changed(array, index, value):
    array = array.astype(float)
    array[index] = value
    return array


X0, Y0 = regression(0)


def test_only_lam_may_be_left_open():
    with pytest.raises(TypeError, match="got None"):
        rr.SCAD(0.1, None)


BAD = [
    ({"X": changed(X0, (3, 2), np.nan)}, r"X must be finite, but X\[3, 2\] is nan"),
    ({"X": changed(X0, (0, 7), np.inf), "weights": np.arange(40)}, r"X\[0, 7\] is inf"),
    ({"X": X0 * 1e200}, "too large or small for float64"),
    ({"X": X0 * 1e-170}, "too large or small"),
    ({"X": changed(X0, 0, np.nan), "weights": np.arange(40), "solver": rr.ADMM()}, "is nan"),
    ({"y": changed(Y0, 5, -np.inf)}, r"y must be finite, but y\[5\] is -inf"),
    ({"y": Y0[:-1]}, "y has 39 entries, but X has 40 rows"),
    ({"y": X0[..., None]}, "y must be a vector"),
    ({"X": X0[:0], "y": Y0[:0]}, "X has no rows"),
    ({"X": X0[:1], "y": Y0[:1]}, "at least 2"),
    ({"X": X0[None]}, "X must be a matrix"),
    ({"X": scipy.sparse.csr_array((0, 3))}, "X has no rows"),
    ({"X": X0.astype(str)}, "X must hold real numbers"),
    ({"X": X0 * 1j}, "X must hold real numbers"),
    ({"X": None}, "no solver handles Rank with .* and X=None"),
    ({"weights": changed(np.ones(40), 6, -1)}, r"weights\[6\] is -1"),
    ({"weights": np.zeros(40)}, "positive weight"),
    ({"penalty": rr.L1(-0.1)}, "lam must be finite and nonnegative"),
    ({"penalty": rr.L1()}, "lam is None"),
    ({"penalty": rr.L1([0.1, 0.2])}, "lam must be a scalar"),
    ({"penalty": rr.L1(0.1, l1_ratio=1.5)}, "l1_ratio must be between 0 and 1"),
    ({"penalty": rr.L1(0.1, factor=np.ones(3))}, "factor has shape"),
    ({"penalty": rr.SCAD(0.1, a=2)}, "a must be finite and greater than 2"),
    ({"penalty": 0.1}, "penalty must be an instance"),
    ({"loss": rr.Rank}, "loss must be an instance"),
    ({"loss": rr.Rank(-1)}, "smoothing must be"),
    ({"solver": "admm"}, "solver must be an instance"),
    ({"solver": rr.ADMM(0)}, "sigma must be"),
    ({"init": np.zeros(3)}, "init has coefficients of shape"),
    ({"init": np.full(8, np.nan)}, r"init\[0\] is nan"),
    ({"tol": -1}, "tol must be"),
    ({"max_steps": 2.5}, "max_steps must be an integer"),
]


@pytest.mark.parametrize(("arguments", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rr.solve(**{"X": X0, "y": Y0, "loss": RANK, "penalty": LASSO, **arguments})


def test_zeros_are_exact_where_y_is_discrete(dtype):
    for seed in range(8):
        X, y = regression(seed)
        for discrete, lam in itertools.product((np.round(y / 3), 1.0 * (y > 1)), (0.15, 0.2, 0.25)):
            solution = rr.solve(X.astype(dtype), discrete.astype(dtype), RANK, rr.L1(lam))
            size = np.abs(solution.coef) / solution.objective
            assert not np.any((size > 0) & (size < 1e-4))
