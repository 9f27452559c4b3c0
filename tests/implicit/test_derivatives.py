"""Implicit derivatives against central differences of plain calls."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from oracles import (
    FAMILIES,
    POINTS,
    WIDE,
    at,
    central_difference,
    data_for,
    grouped_regression,
    regression,
)

import robustreg_jax as rr

WEIGHTS = np.random.default_rng(0).uniform(1, 2, 40)
REGIMES = {
    "vertex": (rr.Rank(0.0), rr.SCAD(0.1, 300.0, factor=np.ones(60))),
    "concave": (rr.Rank(0.0), rr.SCAD(0.6, factor=np.full(60, 0.25))),
    "elastic": (rr.Rank(0.0), rr.SCAD(0.3, l1_ratio=0.4, factor=np.linspace(0.5, 2, 60))),
    "smooth": (rr.Rank(0.5), rr.SCAD(0.6, l1_ratio=0.9, factor=np.full(60, 0.25))),
}
FIELDS = ("coef", "intercept", "scale", "objective", "mu")


def outputs(inputs, tol=None):
    X, y, weights, loss, *penalties = inputs
    solve = rr.solve if len(penalties) == 1 else rr.solve_subgroups
    solution = solve(X, y, loss, *penalties, weights=weights, tol=tol)
    return jnp.concatenate([jnp.ravel(getattr(solution, name, jnp.zeros(0))) for name in FIELDS])


@jax.jit
def forward(inputs, tangents):
    return jax.jvp(outputs, (inputs,), (tangents,))


@jax.jit
def reverse(inputs, cotangent):
    return jax.vjp(outputs, inputs)[1](cotangent)[0]


def inputs_for(regime):
    return jax.tree.map(jnp.asarray, (*regression(2, WIDE), WEIGHTS, *REGIMES[regime]))


@jax.jit
def both_modes(inputs, tangents, cotangent):
    """In one program, which holds the solver once."""
    value, linear = jax.linearize(outputs, inputs)
    return value, linear(tangents), jax.linear_transpose(linear, inputs)(cotangent)[0]


def assert_matches_finite_differences(inputs, differentiate):
    rng, (flat, unravel), plain = np.random.default_rng(1), ravel_pytree(inputs), outputs(inputs)
    cotangent = rng.standard_normal(plain.size)
    ends = np.cumsum([leaf.size for leaf in jax.tree.leaves(inputs)])
    for leaf, where in enumerate(np.split(np.arange(flat.size), ends[:-1])):
        if (where.size == 1 and flat[where[0]] in (0, 1)) or (leaf == 1 and inputs[3].classifies):
            continue  # Smoothing 0 and l1_ratio 1 are the ends of their ranges. Labels cannot move.
        direction = np.zeros(flat.size)
        direction[where] = rng.standard_normal(where.size)
        value, tangent, pulled_back = differentiate(inputs, unravel(direction), cotangent)
        expected = central_difference(lambda v: outputs(unravel(v), 1e-13), flat, direction)
        np.testing.assert_allclose(value, plain, atol=1e-10)
        np.testing.assert_allclose(tangent, expected, atol=2e-5)
        assert float(ravel_pytree(pulled_back)[0] @ direction) == pytest.approx(
            float(cotangent @ tangent), rel=1e-6, abs=1e-7
        )


@pytest.mark.parametrize("regime", REGIMES)
def test_both_modes_match_finite_differences_in_every_argument(regime):
    assert_matches_finite_differences(
        inputs_for(regime), lambda x, dx, dy: (*forward(x, dx), reverse(x, dy))
    )


@pytest.mark.quick_cases("huber-lasso", "trimmed-lasso", "l2e-lasso")
@pytest.mark.parametrize("family", [name for name in FAMILIES if "rank" not in name])
def test_so_they_do_for_every_other_loss(family):
    loss, penalty = FAMILIES[family]
    loss = jax.tree.map(lambda number: 1.01 * number, loss)
    inputs = jax.tree.map(jnp.asarray, (*data_for(loss, 2), WEIGHTS, loss, at(penalty, 0.07)))
    assert 0 < np.count_nonzero(outputs(inputs)[:8]) < 8
    assert_matches_finite_differences(inputs, both_modes)
    X, y, *rest = inputs
    for degenerate in (X / 1000, y), (X.at[:, 3].set(X[:, 0]).at[:, 4].set(1), y), (X, y * 0 + 1):
        gradient = both_modes((*degenerate, *rest), inputs, np.ones(11))[2]
        assert np.isfinite(ravel_pytree(gradient)[0]).all()


CURVE = rr.datasets.l2e_curve("convex", 40, 3, outliers=0.05).y
OPERATOR = np.random.default_rng(0).standard_normal((5, 8))
STRUCTURED = {
    "l2e-trend": (None, CURVE, rr.L2E(), rr.TrendFilter(0.05, 2, POINTS)),
    "huber-isotonic": (None, CURVE, rr.Huber(), rr.Distance(rr.Isotonic(), 0.5)),
    "huber-matrix": (*regression(2), rr.Huber(), rr.Distance(rr.L1Ball(1.5), 0.3, OPERATOR)),
}


@pytest.mark.quick_cases("huber-isotonic")
@pytest.mark.parametrize(
    "family", ["l2e-trend", "huber-isotonic", pytest.param("huber-matrix", marks=pytest.mark.slow)]
)
def test_so_they_do_for_structures(family):
    X, y, *terms = STRUCTURED[family]
    inputs = jax.tree.map(jnp.asarray, (X, y, WEIGHTS, *terms))
    assert_matches_finite_differences(inputs, both_modes)


FUSED = {
    "huber-mcp": (rr.Huber(0.5), rr.MCP(0.2, 6.0, factor=0.002), rr.L1(0.05)),
    "absolute-lasso": (rr.Absolute(), rr.L1(0.4, factor=0.001), rr.SCAD(0.07)),
    "absolute-scad": (rr.Absolute(), rr.SCAD(1.3, factor=0.001), rr.L1(0.05)),
    "squared-scad": (rr.Squared(), rr.SCAD(1.2, factor=0.0004), rr.MCP(0.1)),
}


@pytest.mark.quick_cases("huber-mcp")
@pytest.mark.parametrize(
    "family", ["huber-mcp", *(pytest.param(f, marks=pytest.mark.slow) for f in list(FUSED)[1:])]
)
def test_so_they_do_for_subgroups(family):
    inputs = jax.tree.map(jnp.asarray, (*grouped_regression(2), WEIGHTS, *FUSED[family]))
    assert_matches_finite_differences(inputs, both_modes)
    X, y, *rest = inputs
    for degenerate in (X, y.round()), (X.at[:, 3].set(X[:, 0]).at[:, 4].set(1), y), (X, y * 0 + 1):
        gradient = both_modes((*degenerate, *rest), inputs, np.ones(51))[2]
        assert np.isfinite(ravel_pytree(gradient)[0]).all()


def test_at_a_vertex_lambda_moves_the_objective_and_not_the_coefficients():
    inputs = inputs_for("vertex")
    inputs = eqx.tree_at(lambda t: (t[4].lam, t[4].factor), inputs, (100.0, jnp.full(60, 1e-3)))
    inputs = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), inputs)
    only_lam = eqx.tree_at(lambda t: t[4].lam, jax.tree.map(jnp.zeros_like, inputs), jnp.ones(()))
    value, tangent = forward(inputs, only_lam)
    np.testing.assert_allclose(tangent[:60], 0, atol=1e-12)
    assert tangent[-1] == pytest.approx(1e-3 * np.abs(value[:60]).sum(), rel=1e-6)


@pytest.mark.parametrize("kind", ["all zero", "exact fit", "constant", "ties", "twins", "masked"])
def test_gradients_are_finite_where_the_solution_is_degenerate(kind):
    X, y, weights, loss, penalty = inputs_for("vertex")
    X, y, weights = {
        "all zero": (X / 1000, y, weights),
        "exact fit": (X, X[:, 0] * 2, weights),
        "constant": (X, jnp.ones(40), weights),
        "ties": (X.round(), y.round(), jnp.ones(40)),
        "twins": (X.at[:, 3].set(X[:, 0]).at[:, 4].set(1).at[1].set(X[0]), y, weights),
        "masked": (X.at[0].set(1e100), y.at[0].set(-1e100), weights.at[:5].set(0)),
    }[kind]
    in_x, in_y, in_weights, *rest = reverse((X, y, weights, loss, penalty), np.ones(63))
    assert np.isnan(in_weights[0]) == (kind == "masked")  # No float holds that row's influence.
    assert np.isfinite(ravel_pytree((in_x, in_y, in_weights[1:], rest))[0]).all()


@pytest.mark.slow
@pytest.mark.parametrize("regime", ["vertex", "smooth"])
def test_float32_gradients_agree_with_float64(regime):
    inputs, cotangent = inputs_for(regime), np.random.default_rng(0).standard_normal(63)
    exact = reverse(inputs, cotangent)
    with jax.enable_x64(False):
        single = reverse(*jax.tree.map(np.float32, (inputs, cotangent)))
    for value, a, b in zip(*map(jax.tree.leaves, (inputs, exact, single)), strict=True):
        if np.any(value):  # At zero smoothing, which tied row is the median is up to rounding.
            assert np.linalg.norm(np.asarray(a) - np.asarray(b)) < 1e-3 * np.linalg.norm(a)


@pytest.mark.slow
def test_second_derivatives_compose_with_vmap():
    X, y = regression(0)

    def held_out(numbers):
        loss, penalty = rr.Rank(numbers[0]), rr.L1(numbers[1], l1_ratio=0.7)
        solution = rr.solve(X, y, loss, penalty, weights=np.arange(40) < 30, tol=1e-12)
        return jnp.mean((y - solution.predict(X))[30:] ** 2) + solution.objective

    def gradient_twice(numbers):
        return (jax.grad(held_out)(numbers),) * 2

    points, step = np.array([[0.5, 0.1], [1.0, 0.05]]), 1e-6
    run = jax.jit(jax.vmap(jax.jacfwd(gradient_twice, has_aux=True)))
    hessians = run(points)[0]
    for axis, direction in enumerate(np.eye(2)):
        expected = central_difference(lambda v: run(v)[1], points, direction, step)
        np.testing.assert_allclose(hessians[..., axis], expected, rtol=1e-4, atol=1e-5)
    expected = [central_difference(held_out, points[0], axis) for axis in np.eye(2)]
    np.testing.assert_allclose(run(points)[1][0], expected, rtol=1e-4)


@pytest.mark.slow
def test_a_support_too_large_to_factor_is_differentiated_by_cg():
    X, y = regression(0, (40, 230))

    def size(lam):
        return jnp.sum(rr.solve(X, y, rr.Rank(), rr.L1(lam, l1_ratio=0.0), tol=1e-13).coef ** 2)

    assert jax.grad(size)(2.0) == pytest.approx(central_difference(size, 2.0, 1, 1e-4), rel=1e-4)
