"""A derivative is right or NaN, also where the data or the terms sit at a special value.

Each family is one compiled program, which seeded problems of every kind share. A derivative is
compared with a one-sided finite difference, into the values that are allowed.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from oracles import regression

import robustreg_jax as rr

N, P, STEP = 40, 4, 1e-6
GROUPS = np.array([0, 0, 1, 1])


def lasso(point):
    return rr.L1(point["lam"], l1_ratio=point["ratio"], lower=point["lower"])


def scad(point):
    return rr.SCAD(point["lam"], l1_ratio=point["ratio"], lower=point["lower"])


def groups(point):
    return rr.Grouped(rr.L1(point["lam"], l1_ratio=point["ratio"]), GROUPS)


FAMILIES = {
    "huber": (rr.Huber(), lasso),
    "squared-groups": (rr.Squared(), groups),
    "quantile": (rr.Quantile(0.31), lasso),
    "rank": (rr.Rank(), lasso),
    "smooth-rank": (rr.Rank(1.0), scad),
    "tukey": (rr.Tukey(), scad),
    "logistic": (rr.Logistic(), lasso),
    "poisson": (rr.Poisson(), groups),
    "trimmed": (rr.Trimmed(0.8), lasso),
    "s": (rr.SScale(0.3), lasso),
    "l2e": (rr.L2E(), lasso),
    "trend": (rr.Huber(), lambda point: rr.TrendFilter(point["lam"], order=1)),
}
KINDS = "zero weights", "zero column", "zero y", "zero lam", "bound", "twins", "ties"


def special_point(loss, kind, seed):
    """Return the numbers of a problem, and those of them that it is to be moved in."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((N, P))
    y = X @ [1.0, -0.7, 0.5, 0.0] + 0.7 * rng.standard_normal(N)
    if not loss.has_units:
        noisy = y + 2 * rng.standard_normal(N)
        y = np.sign(noisy) if loss.classifies else rng.poisson(np.exp(y / 2)) * 1.0
    point = {"X": X, "y": y, "weights": rng.uniform(2, 3, N), "lam": 0.03, "ratio": 0.5}
    point["lower"], moved = -9.0, ["X", "lam", "weights"]
    match kind:
        case "zero weights":
            point["weights"][rng.choice(N, 5, replace=False)], moved = 0, ["weights", "X"]
        case "zero column":
            X[:, 1], point["ratio"] = 0, 0.0
        case "zero y":
            point["y"], point["ratio"], moved = 0 * y, 0.0, ["y", "lam"]
        case "zero lam":
            point["lam"] = 0.0
        case "bound":
            point["lower"], moved = -0.1, ["lower", "lam"]
        case "twins":
            X[:, 1], moved = X[:, 0], ["lam", "weights"]
        case "ties":
            point["X"], point["y"], moved = X.round(), y.round(), ["lam"]
    return jax.tree.map(np.asarray, point), moved


@functools.cache
def program(family):
    loss, penalty = FAMILIES[family]

    def outputs(point):
        data = point["X"], point["y"], loss, penalty(point)
        solution = rr.solve(*data, weights=point["weights"], tol=1e-13)
        scale = solution.scale if loss.rugged else 0.0
        return jnp.append(solution.coef, jnp.array([solution.objective, scale]))

    @jax.jit
    def both_modes(point, direction, cotangent):
        value, linear = jax.linearize(outputs, point)
        return value, linear(direction), jax.linear_transpose(linear, point)(cotangent)[0]

    return both_modes


@pytest.mark.quick_cases("*-huber", "*-quantile")
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", KINDS)
def test_both_modes_match_one_sided_differences(family, kind):
    loss, run = FAMILIES[family][0], program(family)
    if kind == "zero y" and family not in ("huber", "squared-groups", "tukey"):
        pytest.skip("with all residuals at a kink or with no scale, there is no derivative")
    if (family, kind) == ("trend", "zero column"):
        point, _ = special_point(loss, kind, 0)
        direction = jax.tree.map(np.zeros_like, point) | {"X": np.ones_like(point["X"])}
        _, tangent, pulled_back = run(point, direction, np.eye(P + 2)[P])
        is_empty = ~np.any(point["X"], axis=0)
        assert np.isnan(tangent[P]) and np.isnan(pulled_back["X"][:, is_empty]).all()
        assert np.isfinite(pulled_back["X"][:, ~is_empty]).all()
        return
    for seed in range(4):
        (point, moved), rng = special_point(loss, kind, seed), np.random.default_rng(seed)
        for name in moved:
            change = rng.standard_normal(point[name].shape)
            change = np.abs(change) if name in ("weights", "lam") else change
            direction = jax.tree.map(np.zeros_like, point) | {name: np.asarray(change)}
            cotangent = rng.standard_normal(P + 2)
            value, tangent, pulled_back = run(point, direction, cotangent)
            ahead = run(point | {name: point[name] + STEP * change}, direction, cotangent)[0]
            expected, note = (ahead - value) / STEP, f"in {name}, with seed {seed}"
            np.testing.assert_allclose(tangent, expected, rtol=2e-3, atol=2e-4, err_msg=note)
            reverse = float(jnp.sum(pulled_back[name] * change))
            assert reverse == pytest.approx(float(cotangent @ tangent), abs=1e-6), note


@pytest.mark.quick_cases("huber", "quantile")
@pytest.mark.parametrize("family", ["huber", "quantile", "l2e"])
def test_a_minimum_that_is_not_isolated_has_no_derivative(family):
    point, _ = special_point(rr.Huber(), "twins", 0)
    point["lam"] = np.zeros(())
    zeros, run = jax.tree.map(np.zeros_like, point), program(family)
    of_one, of_both = (run(point, zeros, np.eye(P + 2)[:k].sum(0))[2]["y"] for k in (1, 2))
    assert np.isnan(of_one).any() and not np.nan_to_num(of_one).any()  # Outliers have no influence.
    change = np.random.default_rng(0).standard_normal(N)
    value, ahead = (
        run(point | {"y": point["y"] + h * change}, zeros, np.ones(6))[0] for h in (0, STEP)
    )
    assert of_both @ change == pytest.approx(float((ahead - value)[:2].sum() / STEP), rel=1e-3)


def test_an_unfinished_solve_has_no_derivative_and_spoils_no_other():
    X, y = regression(0)

    def slopes(lam):
        def slope(steps):
            return rr.solve(X, y, rr.Huber(0.2), rr.L1(lam), max_steps=steps).coef[0]

        return jax.vmap(slope)(jnp.array([0, 1, 2000]))

    @jax.jit
    def both_modes(lam):
        value, linear = jax.linearize(slopes, lam)
        return value, linear(1.0), jax.vmap(jax.linear_transpose(linear, lam))(jnp.eye(3))[0]

    value, *derivatives = both_modes(0.02)
    expected = (both_modes(0.02 + STEP)[0] - value)[2] / STEP
    for derivative in derivatives:
        np.testing.assert_allclose(derivative, [np.nan, np.nan, expected], rtol=1e-3)


def test_a_prox_holds_zero_only_at_a_kink():
    def group(x, lam):
        return rr.prox.group_threshold(x, lam, [0, 0])

    shrunk = jax.jacrev(group)(jnp.array([3.0, 0.0]), 1.0)
    np.testing.assert_allclose(shrunk, np.diag([1, 1 - 2**0.5 / 3]))
    for prox in group, rr.prox.soft_threshold, rr.prox.scad_threshold, rr.prox.mcp_threshold:
        for lam, slope in (0.0, 1), (1.0, 0):
            np.testing.assert_array_equal(jax.jacfwd(prox)(jnp.zeros(2), lam), slope * np.eye(2))


@pytest.mark.quick_cases("huber")
@pytest.mark.parametrize("family", ["huber", "smooth-rank", "l2e", "trimmed"])
def test_both_modes_work_under_shard_map(family):
    (loss, penalty), lanes = FAMILIES[family], PartitionSpec("devices")
    points = [special_point(loss, "zero weights", seed)[0] for seed in range(2)]
    mesh = jax.make_mesh((2,), ("devices",), devices=jax.devices()[:2])

    def mean_slope(lam, point):
        point = jax.tree.map(lambda leaf: leaf[0], point)
        terms = loss, penalty(point | {"lam": lam})
        solution = rr.solve(point["X"], point["y"], *terms, weights=point["weights"])
        return jax.lax.pmean(solution.coef[0], "devices")

    @jax.jit
    def both_modes(lam, points):
        specs = {"in_specs": (PartitionSpec(), lanes), "out_specs": PartitionSpec()}
        mapped = jax.shard_map(mean_slope, mesh=mesh, **specs)
        value, forward = jax.jvp(lambda lam: mapped(lam, points), (lam,), (jnp.ones_like(lam),))
        return value, forward, jax.grad(mapped)(lam, points)

    with jax.set_mesh(mesh):
        stacked = jax.device_put(jax.tree.map(lambda *parts: np.stack(parts), *points), lanes)
        value, *derivatives = map(float, both_modes(0.03, stacked))
        expected = (float(both_modes(0.03 + 1e-4, stacked)[0]) - value) / 1e-4
    np.testing.assert_allclose(derivatives, expected, rtol=1e-2)


ENTRY_POINTS = {
    "smooth rank": lambda X, y: rr.fit(X, y, rr.Rank(1.0), rr.L1(0.1)).coef,
    "rank and ridge": lambda X, y: (
        rr.fit(X, y, rr.Rank(), rr.L1(0.3, l1_ratio=0.2), tol=1e-13).coef
    ),
    "rank pilot": lambda X, y: rr.fit(X, y, rr.Huber(), rr.L1(0.2), pilot="rank").coef,
    "default pilot": lambda X, y: rr.fit(X, y, rr.Huber(), rr.L1(0.2)).coef,
    "trimmed": lambda X, y: rr.fit(X, y, rr.Trimmed(), rr.L1(0.2)).coef,
    "rank search": lambda X, y: rr.fit(X, y, rr.Rank(1.0), rr.SCAD(), criterion="hbic").coef,
    "grid": lambda X, y: rr.fit(X, y, rr.Huber(), rr.L1()).coef,
    "other loss": lambda X, y: rr.fit(X, y, rr.Tukey()).coef,
    "sequence": lambda X, y: rr.fit(None, y, rr.Huber(), rr.TrendFilter(0.02, order=1)).coef,
    "path": lambda X, y: rr.path(X, y, rr.Huber(), rr.L1(), [0.1, 0.0]).coef,
    "folds": lambda X, y: rr.cross_validate(X, y, rr.Huber(), rr.L1(), [0.1, 0.0]).mean_score,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_other_entry_points_match_finite_differences(name):
    run = jax.jit(
        lambda X, y, change: jax.jvp(functools.partial(ENTRY_POINTS[name], X), (y,), (change,))
    )
    for seed in range(3):
        (X, y), change = regression(seed), np.random.default_rng(seed).standard_normal(N)
        X[:, 5] = 0
        ahead, behind = (run(X, y + h * change, change)[0] for h in (1e-5, -1e-5))
        np.testing.assert_allclose(run(X, y, change)[1], (ahead - behind) / 2e-5, atol=2e-3)


@jax.jit
def rank_derivative(X, y, change):
    return jax.jvp(lambda y: rr.solve(X, y, rr.Rank()).coef, (y,), (change,))[1]


@pytest.mark.parametrize("correlation", [0.5, 0.999])
def test_float32_finds_the_vertex_of_a_rank_fit_that_float64_does(correlation):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = (1 - correlation) ** 0.5 * rng.standard_normal((80, 5))
        X += correlation**0.5 * rng.standard_normal((80, 1))
        y = X @ rng.standard_normal(5) + rng.standard_t(3, 80)
        single = [values.astype(np.float32) for values in (X, y, rng.standard_normal(80))]
        exact = rank_derivative(*(values.astype(float) for values in single))
        np.testing.assert_allclose(rank_derivative(*single), exact, atol=1e-3 * abs(exact).max())
