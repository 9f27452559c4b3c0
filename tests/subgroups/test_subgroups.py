"""`solve_subgroups` and its grid, against all pairs and a conic solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import WIDE, fused_objective, fusion_value, grouped_regression, slack, slope

import robustreg_jax as rr
from robustreg_jax.subgroups.problem import Fusion, grouped

ONES, LASSO, HUBER = np.ones(40), rr.L1(0.05), rr.Huber(0.5)
CONCAVE, CONVEX = rr.MCP(0.5, factor=10 / 1600), rr.L1(0.5, factor=1 / 1600)


@pytest.mark.parametrize("kind", [rr.L1, rr.SCAD, rr.MCP])
def test_sorted_sums_equal_those_over_all_pairs(kind, dtype):
    @jax.jit
    def sums(term, mu, weights):
        groups = grouped(mu, weights)
        return Fusion(term).value(groups), Fusion(term).pair_sums(groups, mu).mean_slope

    for seed in range(60):
        rng = np.random.default_rng(seed)
        mu = rng.standard_cauchy(40) + [0, 1e3][seed % 2] * rng.integers(0, 2, 40)
        mu = (mu.round(seed % 3) if seed % 4 else mu).astype(dtype)
        weights = [ONES, rng.integers(0, 3, 40), rng.uniform(1, 2, 40)][seed % 3].astype(dtype)
        term = kind(dtype(rng.choice([0.01, 0.3, 5])), factor=0.7)
        value, force = sums(jax.tree.map(dtype, term), mu, weights)
        mu, tol = mu.astype(float), 300 * float(np.finfo(dtype).eps)
        assert value == pytest.approx(fusion_value(term, mu, weights), rel=tol)
        apart, unit = mu[:, None] - mu, term.factor * weights.sum()
        expected = unit * (slope(term, np.abs(apart)) * np.sign(apart)) @ weights
        np.testing.assert_allclose(force, expected, atol=tol * unit * weights.sum() * term.lam)


def case(seed, kind, shape=(40, 8)):
    rng = np.random.default_rng(seed)
    X, y = grouped_regression(seed, shape, 1 + seed % 3)
    weights = [ONES, rng.integers(0, 3, 40) * 1.0, rng.uniform(1, 2, 40)][seed // 2 % 3]
    fusion = kind(rng.choice([0.2, 0.5, 1]), factor=rng.choice([1, 3, 10, 100]) / 1600)
    return X, y.round() if seed % 5 == 4 else y, weights, fusion


def assert_stationary(solution, X, y, loss, fusion, penalty, weights):
    value, best = fused_objective(solution, X, y, loss, fusion, penalty, weights)
    assert solution.converged
    np.testing.assert_allclose([solution.objective, best], value, rtol=slack(solution.mu.dtype))
    present = np.asarray(solution.mu)[weights > 0]
    np.testing.assert_array_equal(solution.centres, np.unique(present))
    np.testing.assert_array_equal(solution.centres[solution.labels], solution.mu)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.quick_cases("loss0-*")
@pytest.mark.parametrize(
    ("loss", "kind", "penalty", "shape", "dtype"),
    [
        (HUBER, rr.MCP, LASSO, (40, 8), np.float64),
        (HUBER, rr.L1, LASSO, (40, 8), np.float64),
        (rr.Absolute(), rr.SCAD, rr.SCAD(0.2), WIDE, np.float32),
        slow(rr.Absolute(), rr.L1, LASSO, (40, 8), np.float64),
        slow(rr.Squared(), rr.SCAD, rr.MCP(0.2), WIDE, np.float64),
        slow(rr.Squared(), rr.L1, LASSO, (40, 8), np.float32),
    ],
)
def test_a_conic_solver_cannot_better_the_solution(loss, kind, penalty, shape, dtype):
    for seed in range(10):
        X, y, weights, fusion = case(seed, kind, shape)
        X, y = X.astype(dtype), y.astype(dtype)
        solution = rr.solve_subgroups(X, y, loss, fusion, penalty, weights=weights)
        assert_stationary(solution, X, y, loss, fusion, penalty, weights)


@pytest.mark.quick_cases("*-joint")
@pytest.mark.parametrize(
    ("loss", "update"), [(HUBER, "joint"), (HUBER, "alternating"), slow(rr.Squared(), "joint")]
)
def test_both_solvers_agree_on_convex_problems(loss, update):
    for seed in range(6):
        X, y, weights, fusion = case(seed, rr.L1)
        ours, papers = (
            rr.solve_subgroups(X, y, loss, fusion, LASSO, weights=weights, solver=solver)
            for solver in (None, rr.PairwiseADMM(update))
        )
        assert papers.objective == pytest.approx(float(ours.objective), rel=2e-8)
        np.testing.assert_allclose(papers.coef, ours.coef, atol=1e-3)


def test_the_papers_solver_finds_the_groups_and_refuses_many_rows():
    X, y = grouped_regression(0)
    solution = rr.solve_subgroups(X, y, HUBER, CONCAVE, LASSO, solver=rr.PairwiseADMM())
    assert_stationary(solution, X, y, HUBER, CONCAVE, LASSO, ONES)
    np.testing.assert_array_equal(solution.labels, np.arange(40) % 2)
    with pytest.raises(ValueError, match=r"100,000 would need 320\.0 GB\. Use SortedFusion"):
        rr.solve_subgroups(*np.ones((2, 100_000)), HUBER, CONCAVE, solver=rr.PairwiseADMM())


def test_the_papers_parameters_give_its_steps():
    """Sections 1.1 to 1.5 of the paper with all their matrices, from the same start."""
    X, y = grouped_regression(0)
    X, (n, p), (r1, r2, r3) = X - X.mean(0), X.shape, (0.02, 0.001, 0.7)
    D = np.array([np.eye(n)[i] - np.eye(n)[j] for i in range(n) for j in range(i)])

    def soft(x, edge):
        return x - np.clip(x, -edge, edge)

    mu, w, z, q1, q3 = y.copy(), np.zeros(p), np.zeros(n), np.zeros(n), np.zeros(p)
    s = soft(D @ mu, CONVEX.factor * CONVEX.lam / r2)
    q2 = r2 * (D @ mu - s)
    for _ in range(50):
        rhs = X.T @ (r1 * (y - mu - z) + q1) + r3 * w - q3
        coef = np.linalg.solve(r1 * X.T @ X + r3 * np.eye(p), rhs)
        rhs = r1 * (y - X @ coef - z) + q1 + D.T @ (r2 * s - q2)
        mu = np.linalg.solve(r1 * np.eye(n) + r2 * D.T @ D, rhs)
        aim = y - mu - X @ coef + q1 / r1
        z = aim - np.clip(aim / (1 + n * r1), -0.5 / (n * r1), 0.5 / (n * r1))
        s = soft(D @ mu + q2 / r2, CONVEX.factor * CONVEX.lam / r2)
        w = soft(coef + q3 / r3, LASSO.lam / r3)
        q1, q2, q3 = r1 * (aim - z), q2 + r2 * (D @ mu - s), q3 + r3 * (coef - w)
    solver = rr.PairwiseADMM("alternating", r1=r1, r2=r2, r3=r3)
    with pytest.warns(rr.ConvergenceWarning):
        end = rr.solve_subgroups(
            X, y, HUBER, CONVEX, LASSO, solver=solver, init=(np.zeros(p), y), max_steps=50
        )
    np.testing.assert_allclose(end.coef, w, atol=1e-10)
    with pytest.raises(ValueError, match="r2 must be finite and greater than 0"):
        rr.solve_subgroups(X, y, HUBER, CONVEX, solver=rr.PairwiseADMM(r2=0))


def test_new_rows_are_assigned_and_predicted():
    X, y = grouped_regression(0)
    solution = rr.solve_subgroups(X, y, HUBER, CONCAVE, LASSO)
    X, y = grouped_regression(1)
    labels = solution.assign(X, np.where(np.arange(40) == 3, np.nan, y))
    np.testing.assert_array_equal(labels, np.where(np.arange(40) == 3, -1, np.arange(40) % 2))
    error = y - solution.predict(X, labels)
    assert np.isnan(error[3]) and np.nanstd(error) < 0.6
    np.testing.assert_allclose(solution.predict(X), solution.mu.mean() + X @ solution.coef)


def test_a_wild_y_and_weightless_rows_change_nothing():
    X, y = grouped_regression(0)
    weights = np.where(np.arange(40) < 4, 0, ONES)
    y[5] = 100
    mild = rr.solve_subgroups(X, y, HUBER, CONCAVE, LASSO, weights=weights)
    X[:4], y[:4], y[5] = 1e30, -1e30, 1e12
    wild = rr.solve_subgroups(X, y, HUBER, CONCAVE, LASSO, weights=weights)
    np.testing.assert_allclose(wild.coef, mild.coef, atol=1e-6)
    np.testing.assert_array_equal(wild.labels[4:], mild.labels[4:])
    assert wild.n_groups == 3


def test_lambda_max_is_where_groups_and_slopes_appear():
    for seed in range(4):
        X, y, weights, fusion = case(seed, rr.L1)
        first, second = rr.subgroup_lambda_max(X, y, HUBER, fusion, weights=weights)
        for a, b in (1, 1), (0.99, 1), (1, 0.99):
            terms = rr.L1(a * float(first), factor=fusion.factor), rr.L1(b * float(second))
            solution = rr.solve_subgroups(X, y, HUBER, *terms, weights=weights)
            assert a < 1 or b < 1 or (solution.n_groups == 1 and not solution.coef.any())
            assert (a == 1 or solution.n_groups > 1) and (b == 1 or solution.coef.any())
        assert first <= 1.001 * 2 * HUBER.delta / (fusion.factor * weights.sum() ** 2)  # A.5


def test_the_grid_holds_the_plain_solutions_and_its_best_has_the_groups():
    X, y = grouped_regression(0)
    grid = rr.subgroup_path(X, y, HUBER, CONCAVE, rr.L1(), lams=[0.5, 0.05, 0.01])
    assert grid.mu.shape == (8, 3, 40) and grid.centres.shape == (8, 3, 40)
    assert (grid.n_groups[0] == 1).all() and (grid.n_groups[-1] > 2).all()
    for cell in (0, 0), (3, 1), (5, 2):
        fusion = rr.MCP(float(grid.fusion_lam[cell]), factor=CONCAVE.factor)
        plain = rr.solve_subgroups(X, y, HUBER, fusion, rr.L1(float(grid.lam[cell])))
        assert grid.objective[cell] == pytest.approx(float(plain.objective), rel=1e-7)
    np.testing.assert_array_equal(grid.best().labels, np.arange(40) % 2)


@pytest.mark.slow
@pytest.mark.usefixtures("platform")
def test_lanes_are_the_plain_solves_and_bad_ones_stop():
    (X, y), lams = grouped_regression(0), np.array([0.2, 0.5, -1, 0.5, 3])
    ys = np.stack([y] * 5)
    ys[3, 0] = np.nan

    def run(y, lam):
        return rr.solve_subgroups(X, y, HUBER, rr.MCP(lam, factor=CONCAVE.factor), LASSO)

    batch = jax.jit(jax.vmap(run))(ys, lams)
    assert batch.status.tolist() == [0, 0, 3, 3, 0] and not batch.n_groups[2:4].any()
    assert jnp.isnan(batch.mu[2:4]).all() and batch.assign(X, y).shape == (5, 40)
    for lane in 0, 1, 4:
        solution = jax.tree.map(lambda leaf, lane=lane: leaf[lane], batch)
        fusion = rr.MCP(lams[lane], factor=CONCAVE.factor)
        assert_stationary(solution, X, y, HUBER, fusion, LASSO, ONES)


X0, Y0 = grouped_regression(0)
BAD = [
    ({"X": None}, "X must be a matrix"),
    ({"X": np.where(X0 > 2, np.nan, X0)}, r"X must be finite"),
    ({"loss": rr.Rank()}, "subgroups take Absolute, Huber or Squared"),
    ({"fusion": rr.Geman(0.1)}, "fusion must be an instance of L1, SCAD or MCP"),
    ({"fusion": rr.MCP()}, "fusion.lam is None"),
    ({"fusion": rr.MCP(-1)}, "fusion.lam must be finite and nonnegative"),
    ({"fusion": rr.MCP(1, l1_ratio=0.5)}, "fusion.l1_ratio must be 1"),
    ({"fusion": rr.MCP(1, factor=ONES)}, "fusion.factor must be a scalar"),
    ({"penalty": rr.Isotonic()}, "no solver handles"),
    ({"solver": rr.PPMM()}, "PPMM is not for subgroups"),
    ({"init": (np.zeros(8), np.zeros(3))}, "init has intercepts of shape"),
]


@pytest.mark.parametrize(("arguments", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_is_named(arguments, message):
    given = {"X": X0, "y": Y0, "loss": HUBER, "fusion": CONCAVE, "penalty": LASSO}
    with pytest.raises((ValueError, TypeError), match=message):
        rr.solve_subgroups(**given | arguments)


def test_a_group_of_gross_outliers_is_certified_in_float32():
    for seed in range(4):
        X, y = grouped_regression(seed)
        y[::9] += 1e6
        terms = rr.Huber(1.0), rr.MCP(1.0, factor=10 / 40**2), rr.L1(0.05)
        end = rr.solve_subgroups(X.astype(np.float32), y.astype(np.float32), *terms)
        assert end.converged and np.allclose(end.coef[:3], [2, -1.5, 1], atol=0.5)
