"""`objective` is the value that `solve` minimizes."""

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import FAMILIES, at, data_for, loss_value, penalty_value, regression
from scipy.optimize import isotonic_regression

import robustreg_jax as rr

X, Y = regression(0)
COEF, WEIGHTS = np.cos(np.arange(8)) * (np.arange(8) != 3), np.arange(40) % 3 * 1.0


@pytest.mark.quick_cases("rank-scad", "quantile*", "closs-*", "trimmed*")
@pytest.mark.parametrize("name", [name for name in FAMILIES if "l2e" not in name])
def test_it_is_the_formula(name):
    loss, penalty = FAMILIES[name][0], at(FAMILIES[name][1], 0.3)
    (X, y), offset = data_for(loss, 0), np.sin(np.arange(40))
    point = {"coef": COEF, "intercept": 0.4, "weights": WEIGHTS, "offset": offset}
    expected = loss_value(loss, y, X @ COEF + 0.4 + offset, WEIGHTS) + penalty_value(penalty, COEF)
    assert rr.objective(X, y, loss, penalty, **point) == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "y", "loss", "penalty"),
    [
        (X[:, :3], Y, rr.L2E(), rr.L1(0.01)),
        (X, Y, rr.SScale(), None),
        (X, np.round(abs(Y)), rr.RobustPoisson(), rr.L1(0.1, lower=0.0)),
        (X, np.round(abs(Y)), rr.Poisson(), rr.L1Ball(0.3)),
        (None, Y, rr.Quantile(0.3), rr.TrendFilter(0.02, 2, np.arange(40) // 2 * 1.5)),
        (None, Y, rr.Huber(), rr.Convex()),
        (None, Y, rr.Huber(), rr.Distance(rr.Sparse(2), 10.0, rr.Difference(2))),
    ],
)
def test_at_a_solution_it_is_that_of_the_solution(design, y, loss, penalty):
    end = rr.solve(design, y, loss, penalty)
    value = rr.objective(design, y, loss, penalty, coef=end.coef, intercept=end.intercept)
    assert value == pytest.approx(float(end.objective), rel=1e-7)


def test_structures_and_bounds():
    def of(penalty, coef=COEF):
        return (
            rr.objective(X, Y, rr.Squared(), penalty, coef=coef) - np.mean((Y - X @ coef) ** 2) / 2
        )

    assert of(rr.Isotonic()) == of(rr.L1(0.0, lower=0.0)) == np.inf
    assert of(rr.Isotonic(), np.sort(COEF)) == pytest.approx(0, abs=1e-12)
    assert of(rr.TrendFilter(0.3)) == pytest.approx(0.3 * abs(np.diff(COEF, 2)).sum())
    distance = np.sum((COEF - isotonic_regression(COEF).x) ** 2)
    assert of(rr.Distance(rr.Isotonic(), 4.0)) == pytest.approx(2 * distance)


def test_its_gradient_and_bad_values_in_a_trace():
    def value(coef, intercept, lam):
        return rr.objective(X, Y, rr.Huber(1.0), rr.L1(lam), coef=coef, intercept=intercept)

    both, coef = jax.jit(jax.value_and_grad(value, (0, 1, 2))), COEF + 0.1
    score = np.clip(Y - 0.4 - X @ coef, -1, 1) / 40
    expected = np.r_[0.3 * np.sign(coef) - score @ X, -score.sum(), abs(coef).sum()]
    np.testing.assert_allclose(np.hstack(both(coef, 0.4, 0.3)[1]), expected)
    assert np.isnan(both(coef, 0.4, -0.3)[0])


def test_many_responses_and_levels():
    y, coef, intercept = np.c_[Y, -Y], np.stack([COEF, 2 * COEF]), np.array([1.0, 2.0])
    values = rr.objective(X, y, "squared", coef=coef, intercept=intercept)
    np.testing.assert_allclose(values, np.mean((y - intercept - X @ coef.T) ** 2, axis=0) / 2)
    frame = pd.DataFrame({"site": np.resize([*"ab"], 40)})
    for coef, intercept in ([1.0], 1), ([1.0, 2.0], 0):
        value = rr.objective(frame, Y, "squared", coef=coef, intercept=intercept)
        assert value == pytest.approx(np.mean((Y - np.resize([1, 2], 40)) ** 2) / 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"coef": COEF[:3]}, r"coef has shape \(3,\), but X has 8 columns"),
        ({"coef": COEF * np.nan}, "coef must be finite"),
        ({"intercept": [1, 2]}, "intercept has shape"),
        ({"intercept": np.inf}, "intercept must be finite"),
        ({"X": np.where(X[2, 1] == X, np.nan, X)}, r"X\[2, 1\] is nan"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        rr.objective(**{"X": X, "y": Y, "loss": "squared", "coef": COEF} | change)
