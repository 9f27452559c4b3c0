"""The rank, absolute and quantile losses under structures, and repeated points."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from oracles import (
    POINTS,
    central_difference,
    loss_expression,
    loss_value,
    minimum,
    regression,
    slack,
)

import robustreg_jax as rr

slow = pytest.mark.slow
REPEATED = np.round(POINTS / 2)


def differences(points, order):
    """Of the distinct points, as a matrix."""
    D = np.diff(np.eye(len(points)), axis=0)
    for k in range(1, order):
        D = np.diff(D * (k / (points[k:] - points[:-k]))[:, None], axis=0)
    return D


def least(X, y, loss, structure, points, weights):
    distinct, index = np.unique(points, return_inverse=True)
    free = cp.Variable(len(distinct))
    fitted = free[index] if X is None else cp.Variable() + X @ free[index]
    value = loss_expression(loss, y, fitted, weights)
    if isinstance(structure, rr.TrendFilter):
        return minimum(
            value
            + float(structure.lam)
            * cp.norm1(differences(distinct, structure.operator.order) @ free)
        )
    return minimum(value, differences(distinct, 1 + isinstance(structure, rr.Convex)) @ free >= 0)


STRUCTURES = {
    "isotonic": lambda points: rr.Isotonic(points=points),
    "convex": rr.Convex,
    "trend": lambda points: rr.TrendFilter(0.02, 2, points),
    "steps": lambda points: rr.TrendFilter(0.02, 1, points),
}
LOSSES = {
    "rank": rr.Rank(),
    "quantile": rr.Quantile(0.3),
    "absolute": rr.Absolute(),
    "huber": rr.Huber(0.5),
}
QUICK = [
    ("rank", "isotonic", "repeated", np.float64),
    ("quantile", "trend", "repeated", np.float32),
]
OTHERS = [
    ("rank", "convex", "distinct", np.float32),
    ("rank", "trend", "distinct", np.float64),
    ("absolute", "isotonic", "distinct", np.float32),
    ("quantile", "convex", "repeated", np.float64),
    ("absolute", "steps", "distinct", np.float64),
    ("huber", "convex", "repeated", np.float64),
    ("rank", "isotonic", "matrix", np.float32),
    ("quantile", "trend", "matrix", np.float64),
]


@pytest.mark.parametrize(
    ("loss", "name", "form", "precision"),
    QUICK + [pytest.param(*case, marks=slow) for case in OTHERS],
)
def test_a_conic_solver_finds_nothing_lower(loss, name, form, precision):
    loss, points = (
        LOSSES[loss],
        {"repeated": REPEATED, "distinct": POINTS, "matrix": POINTS[:8]}[form],
    )
    for seed in range(6):
        rng, structure = np.random.default_rng(seed), STRUCTURES[name](points)
        X, y = (
            regression(seed)
            if form == "matrix"
            else (None, (POINTS / 20) ** 2 + 0.4 * rng.standard_t(2, 40))
        )
        y, weights = (
            y.round() if seed == 3 else y,
            rng.integers(0, 3, 40) * 1.0 if seed % 2 else np.ones(40),
        )
        solution = rr.solve(
            X if X is None else X.astype(precision),
            y.astype(precision),
            loss,
            structure,
            weights=weights,
        )
        np.testing.assert_allclose(
            solution.objective, least(X, y, loss, structure, points, weights), rtol=slack(precision)
        )
        coef = np.asarray(solution.coef)
        assert (np.diff(coef)[np.diff(points) == 0] == 0).all()
        if name in ("isotonic", "convex"):
            value = loss_value(loss, y, solution.predict(X), weights)
            np.testing.assert_allclose(solution.objective, value, rtol=slack(precision))


@pytest.mark.quick_cases("quantile-isotonic-*")
@pytest.mark.parametrize(
    ("loss", "name", "matrix"),
    [
        ("quantile", "isotonic", False),
        *(
            pytest.param(*case, marks=slow)
            for case in [("rank", "trend", False), ("quantile", "convex", True)]
        ),
    ],
)
def test_derivatives_are_the_finite_differences(loss, name, matrix):
    rng = np.random.default_rng(0)
    X, y = regression(0) if matrix else (None, (POINTS / 20) ** 2 + 0.4 * rng.standard_t(3, 40))
    loss, structure = (
        rr.Quantile(0.317) if loss == "quantile" else LOSSES[loss],
        STRUCTURES[name](POINTS[:8] if matrix else POINTS),
    )
    direction, mix = rng.normal(size=(2, 40))

    def output(y):
        solution = rr.solve(X, y, loss, structure, tol=1e-11)
        return solution.predict(X) @ mix + solution.objective

    assert jax.jit(jax.grad(output))(y) @ direction == pytest.approx(
        central_difference(output, y, direction, 1e-5), rel=1e-3
    )


@pytest.mark.parametrize(
    "structure", [rr.Isotonic(), pytest.param(rr.TrendFilter(), marks=slow)], ids=repr
)
def test_fit_needs_no_loss(structure):
    rng, truth = np.random.default_rng(0), 100 + 5 * np.tanh(np.linspace(-3, 3, 200))
    model = rr.fit(None, truth + 0.5 * rng.standard_cauchy(200), penalty=structure)
    assert np.mean(np.abs(model.predict(None) - truth)[5:-5]) < 0.35 and isinstance(
        model.loss, rr.Huber
    )


def test_a_prox_takes_repeated_points():
    x = np.random.default_rng(0).normal(size=40)
    value = np.mean((rr.prox.convex(x, points=REPEATED) - x) ** 2) / 2
    assert value == pytest.approx(least(None, x, rr.Squared(), rr.Convex(), REPEATED, np.ones(40)))
    with pytest.raises(ValueError, match="sort the points"):
        rr.Isotonic(points=REPEATED[::-1])
