"""The losses other than the rank loss, and the solvers for the smooth ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import (
    FAMILIES,
    TALL,
    WIDE,
    assert_solves,
    at,
    data_for,
    majorized_optimum,
    objective_of,
    random_problem,
    regression,
    row_losses,
)

import robustreg_jax as rr

SMOOTH = [rr.Squared(), rr.Huber(0.5), rr.Tukey(3.0), rr.ClossR(2.0), rr.Logistic()]
SMOOTH += [rr.Closs(0.7), rr.Gloss(1.0), rr.Gloss(1.1), rr.Gloss(3.0), rr.Qloss(0.2)]
quiet = pytest.mark.filterwarnings("ignore::robustreg_jax.ConvergenceWarning")


def name(term):
    return type(term).__name__


@pytest.mark.parametrize("loss", SMOOTH, ids=name)
def test_profile_bound_and_convex_range_match_the_printed_formula(loss):
    u = np.linspace(-8, 8, 160_001)
    values = row_losses(loss, 1, u) if loss.classifies else row_losses(loss, u, 0)
    np.testing.assert_allclose(loss.profile(u), values, atol=1e-13)
    curvature = np.diff(values[::10], 2) / 1e-6
    assert loss.bound == pytest.approx(curvature.max(), rel=1e-4)
    assert rr.SmoothLoss.bound.fget(loss) == pytest.approx(curvature.max(), rel=5e-3)
    low, high = (-np.inf, np.inf) if loss.convex else loss.convex_range
    inner = u[::10][1:-1]
    assert np.all(curvature[(inner > low) & (inner < high)] > -1e-4)
    assert np.all(curvature[(inner < low - 0.01) | (inner > high + 0.01)] < 1e-7)


@pytest.mark.parametrize("family", [name for name in FAMILIES if "rank" not in name])
def test_every_loss_is_solved(family):
    loss, penalty = FAMILIES[family]
    for seed in range(6):
        X, y, weights, numbers = random_problem(seed, TALL, loss)
        penalty = type(penalty)(**{**numbers, "factor": 0.5})
        assert_solves(rr.solve(X, y, loss, penalty, weights=weights), X, y, loss, penalty, weights)


@pytest.mark.quick_cases("float32-huber")
@pytest.mark.filterwarnings("ignore:The solve found that the objective has no finite minimum")
@pytest.mark.parametrize(
    ("loss", "kind", "intercept"),
    [(rr.Huber(), rr.L1, True), (rr.Qloss(0.5), rr.SCAD, False), (rr.Quantile(0.8), rr.L1, False)],
    ids=["huber", "qloss", "quantile"],
)
def test_wide_problems_with_free_columns(loss, kind, intercept, dtype):
    for seed in range(8):
        X, y, weights, numbers = random_problem(seed, WIDE, loss)
        data, penalty = (X.astype(dtype), y.astype(dtype)), kind(**numbers)
        solution = rr.solve(*data, loss, penalty, weights=weights, intercept=intercept)
        assert solution.coef.dtype == dtype
        assert_solves(solution, X, y, loss, penalty, weights, intercept)


@quiet
@pytest.mark.parametrize("family", ["huber-lasso", "logistic-lasso", "absolute-lasso"])
def test_error_bounds_the_true_gap_at_every_step_limit(family):
    loss, penalty = FAMILIES[family][0], rr.L1(0.02)
    X, y = data_for(loss, 1)
    best = majorized_optimum(X, y, penalty, np.zeros(8), loss=loss)
    for max_steps in range(12):
        solution = rr.solve(X, y, loss, penalty, max_steps=max_steps)
        value = objective_of(solution, X, y, loss, penalty)
        assert (value - best) / value <= solution.error + 1e-9
        assert solution.steps <= max_steps and solution.converged <= (solution.error <= 1e-8)


@pytest.mark.quick_cases("newton", "mm")
@quiet
@pytest.mark.parametrize("solver", [None, rr.MM(), rr.MM("linear")], ids=["newton", "mm", "lla"])
def test_no_step_raises_the_objective_and_the_end_is_stationary(solver):
    loss, penalty = rr.ClossR(), rr.SCAD(0.3, factor=0.25)
    for seed in range(4):
        X, y = regression(seed)
        start = np.random.default_rng(seed).standard_normal(8)
        runs = [
            rr.solve(X, y, loss, penalty, solver=solver, init=start, max_steps=k) for k in range(25)
        ]
        values = np.array([objective_of(run, X, y, loss, penalty) for run in runs])
        # The best iterate is returned, so a step that raised the objective would repeat a value.
        unfinished = values[1:] > values[-1] * (1 + 1e-9)
        assert np.all(np.diff(values) <= 1e-14) and np.mean(np.diff(values)[unfinished] < 0) > 0.6
        assert_solves(rr.solve(X, y, loss, penalty, solver=solver, init=start), X, y, loss, penalty)


@quiet
def test_a_step_of_mm_is_the_papers_penalized_least_squares():
    (X, y), loss, penalty = regression(0), rr.ClossR(), rr.SCAD(0.3, factor=0.25)
    start = np.array([1.0, -1, 0.5, 0, 0, 0, 0.2, 0])
    before, after = (
        rr.solve(X, y, loss, penalty, solver=rr.MM("linear"), init=start, max_steps=k)
        for k in (0, 1)
    )
    fitted, bound = np.asarray(before.predict(X)), 1 / 2.11**2
    target = fitted + (y - fitted) * np.exp(-bound * (y - fitted) ** 2 / 2)
    slopes = np.clip((3.7 * 0.3 - np.abs(start)) / 2.7, 0, 0.3)
    lasso = rr.L1(0.25 / bound, factor=slopes)
    best = majorized_optimum(X, target, lasso, start, loss=rr.Squared())
    assert objective_of(after, X, target, rr.Squared(), lasso) == pytest.approx(best, rel=1e-5)


def test_a_backward_path_of_mm_starts_from_boosting():
    loss, penalty = rr.Closs(), rr.SCAD(factor=3.0)
    X, y = data_for(loss, 0)
    lams = np.geomspace(0.4, 0.01, 6)
    path = rr.path(X, y, loss, penalty, lams, solver=rr.MM(), warm_start="backward")
    assert path.lam.tolist() == lams.tolist() and path.coef[-1].any()
    entries = [jax.tree.map(lambda leaf, k=k: np.asarray(leaf)[k], path) for k in range(6)]
    for entry, before in zip(entries, [*entries[1:], entries[-1]], strict=True):
        term = at(penalty, entry.lam)
        assert_solves(entry, X, y, loss, term)
        assert entry.objective <= objective_of(before, X, y, loss, term) + 1e-12


@pytest.mark.slow
def test_a_narrow_loss_finds_the_fit_that_a_descent_from_zero_misses():
    loss, lams = rr.Tukey(2.0), np.geomspace(0.02, 0.002, 6)
    for seed in range(6):
        X, y = regression(seed)
        y = y + 9 * X[:, :3] @ [2.0, -1.5, 1.0] + 500 * (np.arange(40) < 6)
        path = rr.path(X, y, loss, rr.L1(), lams)
        for coef in rr.solve(X, y, loss, rr.L1(lams[-1])).coef, path.coef[-1]:
            np.testing.assert_allclose(coef[:3], [20, -15, 10], atol=0.7)


def test_lambda_max_of_a_bounded_loss():
    X, y = regression(0)
    loss, penalty = rr.ClossR(10.0), rr.SCAD(factor=0.01)
    r = y - float(rr.solve(X, y, loss, at(penalty, 1e3)).intercept)
    table_three = np.abs(X.T @ (r * np.exp(-(r**2) / 200))).max() / (40 * 100)
    assert rr.lambda_max(X, y, loss, penalty) == pytest.approx(table_three / 0.01, rel=1e-6)
    # The null model calls every row the larger class, and has no gradient at all.
    loss, labels = rr.Qloss(0.2), np.where(y > 0, 1.0, -1)
    top = float(rr.lambda_max(X, labels, loss))
    assert [rr.solve(X, labels, loss, rr.L1(k * top)).coef.any() for k in (1, 0.9)] == [False, True]


@pytest.mark.parametrize(
    "family", ["huber-lasso", "tukey-lasso", "quantile-geman", "trimmed-lasso"]
)
def test_a_huge_outlier_is_like_a_mild_one_and_is_marked(family):
    (X, y), (loss, penalty), wild = regression(0), FAMILIES[family], np.arange(40) == 5
    mild, huge = (rr.solve(X, y + far * wild, loss, at(penalty, 0.02)) for far in (1e3, 1e12))
    np.testing.assert_allclose(huge.predict(X), mild.predict(X), atol=1e-6)
    assert huge.row_weights[5] < 1e-6 and np.median(huge.row_weights) > 0.9


def test_a_quantile_has_its_share_of_the_rows_below_it():
    X, y = regression(0)
    for q in 0.1, 0.5, 0.83:
        residual = y - rr.solve(X, y, rr.Quantile(q), rr.Geman(0.01)).predict(X)
        assert np.mean(residual < -1e-6) <= q <= np.mean(residual < 1e-6)


@pytest.mark.parametrize("kind", [rr.HardThreshold, rr.Geman, rr.LogSum])
def test_a_penalty_prox_is_the_global_minimum(kind):
    rng, grid = np.random.default_rng(0), np.linspace(-6, 6, 24_001)[:, None]
    x, step = rng.uniform(-5, 5, 200), rng.uniform(0.05, 4, 200)
    penalty = kind(0.7) if kind is rr.HardThreshold else kind(0.7, 3.0)

    def value(z):
        return (z - x) ** 2 / 2 + step * np.asarray(penalty.profile(jnp.abs(z)))

    assert np.all(value(penalty.prox(x, step)) <= value(grid).min(axis=0) + 1e-12)


@pytest.mark.parametrize(
    ("loss", "penalty", "options", "message"),
    [
        (rr.Logistic(), None, {}, "y must hold two labels for a loss that classifies"),
        (rr.Huber(0.0), None, {}, "delta must be finite and greater than 0"),
        (rr.ClossR(-1.0), None, {}, "sigma must be"),
        (rr.Quantile(1.0), None, {}, "q must be strictly between 0 and 1"),
        (rr.Huber(), rr.Geman(0.1, 0.0), {}, "delta must be"),
        (
            rr.Huber(),
            None,
            {"solver": rr.PPMM()},
            "PPMM does not handle Huber.*ProximalNewton takes",
        ),
        (rr.Absolute(), None, {"solver": rr.MM()}, "MM does not handle Absolute"),
    ],
)
def test_bad_arguments_are_named(loss, penalty, options, message):
    with pytest.raises(ValueError, match=message):
        rr.solve(*regression(0), loss, penalty, **options)


def test_simulations_follow_the_paper():
    X, y, coef = rr.datasets.bounded_example(1, 40_000, outliers=0.1)
    clean = rr.datasets.bounded_example(1, 40_000).y
    assert np.count_nonzero(y == 1000 * clean) == 4000 == np.count_nonzero(y != clean)
    np.testing.assert_allclose(np.cov(X.T)[0], 0.5 ** np.arange(8), atol=0.02)
    assert np.mean((clean - 1 - X @ coef) ** 2) == pytest.approx(3, rel=0.02)
    for example, shape in (2, (200, 20)), (3, (1000, 40)):
        X, y, coef = rr.datasets.bounded_example(example, outliers=0.2)
        rule = X[:, 0] >= X[:, 1] if example == 2 else X[:, 0] ** 2 < X[:, 1] ** 2
        assert X.shape == shape and np.hypot(X[:, 0], X[:, 1]).max() <= 1
        assert np.mean((y > 0) != rule) == np.mean(y * (X @ coef) < 0) == 0.2
