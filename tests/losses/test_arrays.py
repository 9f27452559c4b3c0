"""Losses whose fields are arrays."""

from typing import ClassVar

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import central_difference, data_for, minimum, regression
from scipy.optimize import minimize

import robustreg_jax as rr

X, Y = regression(0)
DELTA = np.geomspace(0.1, 3, 40)


def huber_lasso(X, y, delta, lam):
    coef, intercept = cp.Variable(8), cp.Variable()
    losses = [cp.huber(y[i] - intercept - X[i] @ coef, delta[i]) / 2 for i in range(len(y))]
    return minimum(sum(losses) / len(y) + lam * cp.norm1(coef))


def test_each_row_has_its_own_delta_also_in_folds():
    solution, folds = rr.solve(X, Y, rr.Huber(DELTA), rr.L1(0.1)), np.arange(40) % 2
    assert solution.objective == pytest.approx(huber_lasso(X, Y, DELTA, 0.1), rel=1e-6)
    np.testing.assert_array_equal(solution.loss.delta, DELTA)
    table = rr.cross_validate(X, Y, rr.Huber(DELTA), rr.L1(), [0.1], folds=folds)
    expected = [
        huber_lasso(X[rows], Y[rows], DELTA[rows], 0.1) for rows in (folds != 0, folds != 1)
    ]
    np.testing.assert_allclose(table.objectives[:, 0], expected, rtol=1e-6)


class BySensor(rr.SmoothLoss):
    """Each row has the width of its sensor, in a mixture of three losses."""

    widths: jax.Array
    sensor: jax.Array
    mixture: jax.Array
    convex: ClassVar[bool] = True

    def profile(self, r):
        u = r / self.widths[self.sensor]
        return sum(part * (jnp.hypot(u, k + 1) - k - 1) for k, part in enumerate(self.mixture))


def test_a_loss_of_the_user_holds_any_arrays_and_has_derivatives_in_them():
    widths, sensor, mixture = np.array([0.5, 2.0]), np.arange(40) % 2, np.array([0.5, 0.3, 0.2])

    def reference(widths):
        def value(vector):
            u = (Y - vector[0] - X @ vector[1:]) / widths[sensor]
            return np.mean((np.sqrt(u[:, None] ** 2 + [1, 4, 9]) - [1, 2, 3]) @ mixture)

        return minimize(value, np.zeros(9), jac="cs", options={"gtol": 1e-12}).x[1]

    def first(widths):
        return rr.solve(X, Y, BySensor(widths, sensor, mixture)).coef[0]

    (value, slope), direction = jax.value_and_grad(first)(widths), np.array([1.0, -1.0])
    assert value == pytest.approx(reference(widths), rel=1e-6)
    expected = central_difference(reference, widths, direction, 1e-3)
    assert slope @ direction == pytest.approx(expected, rel=1e-3)


class Cauchy(rr.SmoothLoss):
    c: jax.Array

    def profile(self, r):
        return self.c**2 / 2 * jnp.log1p((r / self.c) ** 2)


def test_the_numerical_convex_range_is_that_of_each_row():
    np.testing.assert_allclose(Cauchy(DELTA).convex_range, [-DELTA, DELTA], rtol=0.03)
    np.testing.assert_allclose(Cauchy(DELTA).bound, np.ones(40))


CALLS = {
    "solve": lambda *given: rr.solve(*given, rr.SCAD(0.05)).coef,
    "mm": lambda *given: rr.solve(*given, rr.L1(0.05), solver=rr.MM()).coef,
    "structure": lambda *given: rr.solve(*given, rr.L1Ball(2.0)).coef,
    "curve": lambda X, *given: rr.path(None, *given, rr.TrendFilter(), n_lams=3).objective,
    "tune": lambda *given: rr.tune(*given, rr.L1(0.05), steps=1).scores,
    "fit": lambda *given: rr.fit(*given).coef,
    "fit_lasso": lambda *given: rr.fit(*given, rr.L1()).coef,
    "infer": lambda X, y, loss: rr.infer(rr.solve(X, y, loss), X, y).std_error,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "number", "call"),
    [
        *((rr.Huber, 1.0, call) for call in ("curve", "tune", "fit", "infer")),
        *((Cauchy, 2.0, call) for call in ("solve", "structure")),
        *((rr.Closs, 0.9, call) for call in ("mm", "fit_lasso")),
        (rr.NoisyLogistic, 0.05, "fit"),
    ],
)
def test_equal_numbers_for_the_rows_act_as_one(kind, number, call):
    one, many = (kind(np.full(shape, number)) for shape in ((), 40))
    results = [CALLS[call](*data_for(one, 0), loss) for loss in (one, many)]
    np.testing.assert_allclose(*results, atol=1e-5)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (rr.Huber(DELTA[:3]), r"loss.delta must be .* each of the 40 rows, but has shape \(3,\)"),
        (rr.Huber(DELTA[:, None]), r"loss.delta must be .* but has shape \(40, 1\)"),
        (rr.Huber(DELTA - 0.1), r"delta\[0\] is 0"),
        (rr.Rank(DELTA), "loss.smoothing must be a scalar"),
        (rr.RobustPoisson(DELTA), "loss.c must be a scalar"),
    ],
)
def test_arrays_that_do_not_suit_are_refused(loss, message):
    with pytest.raises(ValueError, match=message):
        rr.solve(X, Y, loss)


def test_numbers_of_the_training_rows_do_not_score_other_rows():
    data = data_for(rr.Closs(), 0)
    with pytest.raises(ValueError, match="cannot score a validation set"):
        rr.tune(*data, rr.Closs(DELTA), rr.L1(0.1), validation=data)
