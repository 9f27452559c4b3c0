"""A solve on nearly collinear columns reaches the optimum, or says that it has not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import TALL, WIDE, loss_value, regression

import robustreg_jax as rr

LOSSES = [
    rr.Squared(),
    rr.Rank(),
    pytest.param(rr.Quantile(0.31), marks=pytest.mark.slow),
    pytest.param(rr.Tukey(), marks=pytest.mark.slow),
]


def single(*arrays):
    return [array.astype(np.float32) for array in arrays]


def polynomial(degree):
    """Powers of the year, padded with zero columns, and a y that needs the highest."""
    year, X = np.linspace(1990, 2020, TALL[0]), np.zeros(TALL)
    X[:, :degree] = year[:, None] ** np.arange(1, degree + 1)
    noise = 0.1 * np.random.default_rng(0).standard_normal(TALL[0])
    return single(X, ((year - 2005) / 9) ** degree + noise)


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_a_direction_that_is_out_of_reach_is_reported(loss):
    with pytest.warns(rr.ConvergenceWarning, match="did not converge"):
        solution = rr.solve(*polynomial(3), loss)
    # PPMM's own certificate may notice first, and it then runs out of steps.
    kinked = isinstance(loss, rr.Rank | rr.Quantile)
    assert solution.status == rr.Status.stalled or (kinked and not solution.converged)


@pytest.mark.slow
def test_so_it_is_by_fit():
    with pytest.warns(rr.ConvergenceWarning, match="more precision"):
        assert not rr.fit(*polynomial(3), rr.Squared(), None).converged


@pytest.mark.slow
@pytest.mark.parametrize("loss", [rr.L2E(), rr.Logistic()], ids=repr)
def test_one_that_only_orthogonal_columns_reach_is_solved_or_in_a_trace_reported(loss):
    X, y = polynomial(3)
    if loss.classifies:
        y = np.repeat(np.float32([-1, 1, -1, 1]), 10)
        y[2::7] *= -1
    assert not jax.jit(lambda X, y: rr.solve(X, y, loss).converged)(X, y)
    Q = np.zeros(TALL)
    Q[:, :3] = np.linalg.qr(X[:, :3] - X[:, :3].mean(axis=0, dtype=float))[0]
    solution, best = rr.solve(X, y, loss), rr.solve(Q, y.astype(float), loss)
    assert solution.converged
    assert solution.objective == pytest.approx(float(best.objective), rel=1e-3)
    fitted = float(solution.intercept) + X @ np.asarray(solution.coef, float)
    np.testing.assert_allclose(fitted - fitted.mean(), Q @ best.coef, atol=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::robustreg_jax.ConvergenceWarning")
def test_a_trimmed_fit_at_the_edge_of_the_precision_converges_only_at_the_optimum():
    (X, y), loss, Q = polynomial(3), rr.Trimmed(0.81), np.zeros(TALL)
    Q[:, :3] = np.linalg.qr(X[:, :3] - X[:, :3].mean(axis=0, dtype=float))[0]
    best = float(rr.solve(Q, y.astype(float), loss).objective)
    for solution in rr.solve(X, y, loss), jax.jit(rr.solve)(X, y, loss):
        assert solution.status == rr.Status.stalled or solution.objective < 1.001 * best


def test_one_within_reach_is_solved():
    X, y = polynomial(2)
    solution = rr.solve(X, y, rr.Squared())
    A = np.column_stack([np.ones(len(y)), X[:, :2] - X[0, :2].astype(float)])
    best = A @ np.linalg.lstsq(A, y)[0]
    fitted = float(solution.intercept) + X @ np.asarray(solution.coef, float)
    assert loss_value(rr.Squared(), y, fitted) < 1.005 * loss_value(rr.Squared(), y, best)


@pytest.mark.parametrize(
    "loss", [*LOSSES, pytest.param(rr.Trimmed(0.81), marks=pytest.mark.slow)], ids=repr
)
def test_exact_dependence_and_exact_fits_converge(loss):
    X, y = regression(0)
    assert rr.solve(*single(X, X[:, 0] - X[:, 1]), loss).converged
    X[:, 3], X[:, 4:] = X[:, 0], np.eye(4)[np.arange(len(y)) % 4]
    assert rr.solve(*single(X, y), loss).converged


def test_so_do_more_columns_than_rows():
    assert rr.solve(*single(*regression(0, WIDE)), rr.Squared()).converged


@pytest.mark.parametrize("loss", [*LOSSES[:3], rr.Logistic()], ids=repr)
def test_in_float64_it_is_solved_as_on_orthogonal_columns(loss):
    x, X = np.linspace(-9, -3, TALL[0]), np.zeros(TALL)
    X[:] = (x[:, None] - 12) ** np.arange(1, 9)
    Q = np.polynomial.chebyshev.chebvander((x + 6) / 3, 8)[:, 1:]
    y = Q[:, -1] + np.random.default_rng(0).standard_normal(TALL[0])
    y = np.sign(y) if loss.classifies else y
    solution, best = rr.solve(X, y, loss), rr.solve(Q, y, loss)
    assert solution.converged
    assert solution.objective == pytest.approx(float(best.objective), rel=1e-4)
    np.testing.assert_allclose(solution.predict(X), best.predict(Q), atol=1e-2)


def test_an_origin_is_taken_out_before_the_cast():
    X, y = regression(0)
    expected = rr.solve(X, y, rr.Squared())
    with jax.enable_x64(False):
        solution = rr.solve(X + 1.7e9 * np.eye(8)[0], y + 1e7, rr.Squared())
    np.testing.assert_allclose(solution.coef, expected.coef, atol=1e-4)
    moved = float(expected.intercept + 1e7 - 1.7e9 * expected.coef[0])
    assert float(solution.intercept) == pytest.approx(moved, rel=1e-4)


@pytest.mark.quick_cases("path", "validation")
@pytest.mark.parametrize("name", ["path", "validation", "tune", "bootstrap"])
def test_so_it_is_in_the_other_entry_points(name):
    def squared_error_of_large_y(y, prediction, weights):
        return jnp.where(y > 1e4, (y - prediction) ** 2, 0)

    def run(origin):
        (X, y), (new_x, new_y) = regression(0), regression(1)
        data = X + origin * np.eye(8)[0], y + 1e5, rr.Squared(), rr.L1(0.1)
        held_out = {"validation": (new_x + origin * np.eye(8)[0], new_y + 1e5)}
        if name == "validation":
            result = rr.cross_validate(
                *data, [0.3, 0.01], score=squared_error_of_large_y, **held_out
            )
            return result.solution, result.scores
        if name == "tune":
            result = rr.tune(*data, steps=2, **held_out)
            return result.solution, result.scores
        result = rr.path(*data, [0.3, 0.01]) if name == "path" else rr.bootstrap(*data, draws=3)
        return result, result.objective

    expected, values = jax.device_get(run(0.0))
    with jax.enable_x64(False):
        solution, found = jax.device_get(run(1.7e9))
    np.testing.assert_allclose(solution.coef, expected.coef, atol=1e-3)
    np.testing.assert_allclose(found, values, rtol=5e-3)
    moved = expected.intercept - 1.7e9 * expected.coef[..., 0]
    np.testing.assert_allclose(solution.intercept, moved, rtol=1e-3)
