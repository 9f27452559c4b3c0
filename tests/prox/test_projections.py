"""The structures' proximal operators against CVXPY, SciPy, brute force and finite differences."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import POINTS, central_difference, differences, minimum, sequences
from scipy.optimize import isotonic_regression

import robustreg_jax as rr
from robustreg_jax.linalg.sequences import interpolated
from robustreg_jax.prox.active_set import proximal_point


def trend(order):
    def stated(z):
        return 0.7 * cp.norm1(differences(order) @ z), []

    return lambda x, w: rr.prox.trend_filter(x, 0.7, order, w, points=POINTS), stated


def distance(constraint, rho, operator, holds):
    matrix = differences(2) if isinstance(operator, rr.Difference) else operator
    matrix = np.eye(40) if operator is None else matrix

    def stated(z):
        nearest = cp.Variable(len(matrix))
        return rho / 2 * cp.sum_squares(matrix @ z - nearest), [holds(nearest)]

    def prox(x, w):
        term = rr.Distance(constraint, rho, operator)
        return proximal_point(
            jax.tree.map(lambda a: jnp.asarray(a, x.dtype), term).projector(), x, w
        )

    return prox, stated


SECOND = rr.Difference(2, POINTS)
CASES = {
    "ball": (lambda x, w: rr.prox.l1_ball(x, 3.0, w), lambda z: (0, [cp.norm1(z) <= 3])),
    "concave": (
        lambda x, w: rr.prox.convex(x, w, points=POINTS, concave=True),
        lambda z: (0, [differences(2) @ z <= 0]),
    ),
    **{f"trend {order}": trend(order) for order in (1, 2, 3)},
    "near convex": distance(rr.Convex(POINTS), 2.0, None, lambda u: differences(2) @ u >= 0),
    "differences": distance(rr.NonNegative(), 50.0, SECOND, lambda u: u >= 0),
    "matrix": distance(rr.Isotonic(), 1e4, differences(1), lambda u: cp.diff(u) >= 0),
}


@pytest.mark.parametrize("case", CASES)
def test_each_prox_is_that_of_a_conic_solver_and_has_its_derivatives(case):
    prox, stated = CASES[case]
    moved = jax.jit(lambda both, way: jax.jvp(lambda v: prox(*v), (both,), (way,)))
    for x, w in sequences():
        z, way = cp.Variable(40), np.random.default_rng(0).standard_normal((2, 40)) * [0 * w + 1, w]
        term, constraints = stated(z)
        objective = w @ cp.square(z - x) / 2 + term
        best = minimum(objective, *constraints)
        ours, slope = moved(np.stack([x, w]), way)
        if "trend" in case:  # No variable but z, so ours can be judged by the objective itself.
            z.value = np.asarray(ours)
            assert objective.value <= best * (1 + 1e-11)
        else:
            np.testing.assert_allclose(ours, z.value, atol=2e-5)
        if np.any(x % 1):  # With ties the prox has a kink.
            expected = central_difference(
                lambda v, way=way: moved(v, way)[0], np.stack([x, w]), way
            )
            np.testing.assert_allclose(slope, expected, atol=1e-5)


@pytest.mark.quick_cases("as on a CPU")
@pytest.mark.usefixtures("platform")
def test_long_stretches_without_a_knot_keep_their_digits_in_float32():
    t, y, _ = rr.datasets.l2e_curve("convex", 20_000, outliers=0)
    fitted = np.asarray(jax.jit(rr.prox.convex)(y.astype(np.float32)), float)
    # The conditions for a projection on a cone, whose generators are lines and hinges.
    pull = np.cumsum(np.cumsum(y - fitted))
    assert np.diff(fitted, 2).min() > -1e-5 and pull.max() < 1e-3 * -pull.min()
    assert abs(np.mean((y - fitted) * fitted)) < 1e-4 and np.std(fitted - t**4 - t) < 0.06


def test_simple_projections():
    for x, w in sequences():
        x, w = x[:8], w[:8]
        costs = [np.delete(w * x * x, kept).sum() for kept in itertools.combinations(range(8), 3)]
        z = rr.prox.sparse(x, 3, w)
        assert np.count_nonzero(z) <= 3 and w @ (z - x) ** 2 == pytest.approx(min(costs))
    np.testing.assert_array_equal(rr.prox.sparse(np.ones(8), 2), np.arange(8) < 2)
    np.testing.assert_array_equal(rr.prox.nonnegative(x), np.maximum(x, 0))
    ball = jax.jit(rr.prox.l1_ball)
    np.testing.assert_array_equal([ball(x, 0.0), ball(x, 99.0)], [0 * x, x])
    assert np.abs(ball(1e12 * x, 1.0)).sum() == pytest.approx(1, rel=1e-12)
    assert np.isnan(ball(x, -1.0)).all()
    falling = proximal_point(rr.Isotonic(False).projector(), x, w)
    np.testing.assert_allclose(falling, isotonic_regression(x, weights=w, increasing=False).x)


def test_no_single_knot_has_a_better_place():
    projector = jax.tree.map(jnp.asarray, rr.Distance(rr.Sparse(2), 1e12, SECOND)).projector()
    prox = jax.jit(lambda x, w: proximal_point(projector, x, w))

    def cost(x, w, knots):
        basis = np.c_[np.ones(40), POINTS, np.maximum(POINTS[:, None] - POINTS[1:][knots], 0)]
        return np.linalg.lstsq(basis * w[:, None] ** 0.5, x * w**0.5)[1][0]

    for x, w in sequences():
        z = np.asarray(prox(x, w))
        knots = np.argsort(-np.abs(differences(2) @ z))[:2]
        assert w @ (z - x) ** 2 == pytest.approx(cost(x, w, knots))
        others = [cost(x, w, [a, b]) for a in knots for b in range(38) if a != b]
        assert cost(x, w, knots) <= min(others) * (1 + 1e-3)


def test_gaps_are_filled_by_lines():
    fill = jax.jit(interpolated, static_argnames="extend")
    for x, w in sequences():
        known = (w >= 1) & (np.arange(40) % 39 > 0)
        filled = fill(np.where(known, x, np.nan), known, np.diff(POINTS), extend=False)
        np.testing.assert_allclose(filled, np.interp(POINTS, POINTS[known], x[known]), atol=1e-12)
        line = fill(np.where(known, 2 * POINTS, 0), known, np.diff(POINTS), extend=True)
        np.testing.assert_allclose(line, 2 * POINTS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rr.prox.convex([1.0, 2.0]), "more than 2 coefficients"),
        (
            lambda: rr.prox.convex(POINTS, points=-POINTS),
            r"diff\(points\) must be finite and greater than 0",
        ),
        (lambda: rr.prox.convex(POINTS, 0 * POINTS), "weights must be finite and greater than 0"),
        (lambda: rr.prox.trend_filter(POINTS, -1), "lam must be finite and nonnegative"),
        (lambda: rr.prox.trend_filter(POINTS, 1, 5), "order must be at most 4"),
        (lambda: rr.prox.l1_ball(POINTS, POINTS), "radius must be a scalar"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
