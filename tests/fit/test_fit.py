import jax
import numpy as np
import pytest
from oracles import assert_stationary, central_difference, regression

import robustreg_jax as rr
from robustreg_jax.entry import read_inputs
from robustreg_jax.fit.plan import plan_fit

SHAPE = (60, 20)


@pytest.mark.parametrize("example", range(1, 7))
def test_fit_finds_exactly_the_true_variables(example):
    X, y, truth = rr.datasets.rank_example(example, 400, 600)
    with jax.enable_x64(False):
        model = rr.fit(X, y)
    assert np.flatnonzero(model.coef).tolist() == [0, 1, 2]
    assert np.abs(np.asarray(model.coef) - truth).max() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [rr.SCAD(), rr.MCP(), rr.L1()], ids=["scad", "mcp", "l1"])
def test_the_result_solves_the_problem_that_it_reports(penalty):
    X, y = regression(0, SHAPE)
    model = rr.fit(X, y, rr.Rank(), penalty, screen=False)
    x_scale, y_scale = np.asarray(model.x_scale), float(model.y_scale)
    standard = jax.tree.map(np.asarray, model)
    object.__setattr__(standard, "coef", standard.coef * x_scale / y_scale)
    object.__setattr__(standard, "objective", standard.objective / y_scale)
    assert_stationary(standard, X / x_scale, y / y_scale, standard.penalty)
    np.testing.assert_allclose(model.predict(X), model.intercept + X @ model.coef, atol=1e-12)
    assert np.median(y - model.predict(X)) == pytest.approx(0, abs=1e-12)
    if isinstance(penalty, rr.L1):
        assert 32 * np.log2(model.lam) == pytest.approx(
            round(32 * np.log2(float(rr.pivotal_lambda(X / x_scale))))
        )


@pytest.mark.slow
def test_a_given_lambda_is_kept():
    X, y = regression(0, SHAPE)
    model = rr.fit(X, y, rr.Rank(), rr.L1(0.05))
    assert model.lam == 0.05
    free, plain = rr.fit(X, y, rr.Rank(), None, screen=False), rr.solve(X, y, rr.Rank())
    assert free.objective == pytest.approx(float(plain.objective), rel=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_fit_ignores_units_origins_and_the_order_of_rows_and_columns(seed):
    X, y = regression(seed, SHAPE)
    rng = np.random.default_rng(seed)
    units = rng.choice([-1, 1], 20) * 10.0 ** rng.uniform(-8, 8, 20)
    rows, columns = rng.permutation(60), rng.permutation(20)
    moved = ((X + rng.uniform(-100, 100, 20)) * units)[rows][:, columns]
    plain, model = rr.fit(X, y), rr.fit(moved, -1e-8 * (y[rows] + 500))
    np.testing.assert_allclose(-1e8 * model.coef * units[columns], plain.coef[columns], atol=1e-5)
    np.testing.assert_allclose(-1e8 * model.predict(moved) - 500, plain.predict(X[rows]), atol=1e-4)


@pytest.mark.quick_cases("scad")
@pytest.mark.parametrize("penalty", [rr.SCAD(), rr.L1()], ids=["scad", "l1"])
def test_weights_are_repeats_in_the_tuning_too(penalty):
    X, y = regression(1, SHAPE)
    counts = np.resize([0, 1, 2, 1], 60)
    repeated = rr.fit(X.repeat(counts, axis=0), y.repeat(counts), rr.Rank(), penalty)
    X[counts == 0], y[counts == 0] = 1e200, -1e200
    weighted = rr.fit(X, y, rr.Rank(), penalty, weights=counts)
    assert weighted.lam == pytest.approx(float(repeated.lam), rel=1e-9)
    np.testing.assert_allclose(weighted.coef, repeated.coef, atol=1e-5)


def test_timestamps_survive_float32():
    X, y = regression(2, SHAPE)
    plain = rr.fit(X, y)
    X[:, 0] = 1.7e12 + 1000 * X[:, 0]
    with jax.enable_x64(False):
        model = rr.fit(X, y)
        predictions = np.asarray(model.predict(X))
    assert model.coef.dtype == np.float32
    assert 1000 * float(model.coef[0]) == pytest.approx(float(plain.coef[0]), rel=1e-2)
    assert np.median(np.abs(y - predictions)) < 0.6


@pytest.mark.parametrize("x64", [True, False])
def test_untidy_data(x64):
    X, y = regression(3, SHAPE)
    X[:, 3:6] = np.column_stack([np.full(60, 7.1), np.arange(60) % 4 == 0, np.arange(60) == 3])
    y += 3 * X[:, 4]
    wild = np.arange(60) == 9
    lever = np.where(wild[:, None] & (np.arange(20) == 0), 1e4, X)
    with jax.enable_x64(x64):
        mild, huge = (rr.fit(X, np.where(wild, size, y)) for size in (1e3, 1e12))
        exact = rr.fit(X, np.where(wild, 50, 1 + 2 * X[:, 1]))
        constant = rr.fit(X, np.full(60, 4.0))
        good_leverage = rr.fit(lever, y + 2 * (lever - X)[:, 0])
    assert np.flatnonzero(huge.coef).tolist() == [0, 1, 2, 4]
    np.testing.assert_allclose(huge.coef, mild.coef, atol=1e-2)
    np.testing.assert_allclose(exact.coef, 2 * np.eye(20)[1], atol=1e-4)
    assert np.flatnonzero(np.asarray(exact.row_weights) < 0.5).tolist() == [9]
    assert not np.any(constant.coef) and float(constant.intercept) == 4
    assert float(good_leverage.coef[0]) == pytest.approx(2, abs=0.01)


def test_fit_works_under_vmap_and_grad():
    X, y = regression(4, SHAPE)
    responses, direction = np.stack([y, y + X[:, 5]]), np.random.default_rng(0).standard_normal(60)

    def prediction(y):
        return rr.fit(X, y, tol=1e-12).predict(np.ones(20))[0]

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(prediction)))(responses)
    for y, value, gradient in zip(responses, values, gradients, strict=True):
        assert value == pytest.approx(float(prediction(y)))
        expected = central_difference(prediction, y, direction)
        assert gradient @ direction == pytest.approx(expected, rel=1e-4)


def test_the_pivotal_lambda_allows_for_the_ridge_share():
    X, y = regression(0, SHAPE)
    lasso, mixed = (rr.fit(X, y, rr.Rank(), rr.L1(l1_ratio=ratio)) for ratio in (1, 0.25))
    assert mixed.lam == pytest.approx(4 * float(lasso.lam))


def test_a_search_cut_short_says_so():
    with pytest.warns(rr.ConvergenceWarning, match="max_steps"):
        assert not rr.fit(*regression(0, SHAPE), max_steps=5).converged


@pytest.mark.slow
def test_fit_does_not_interpolate_when_there_are_too_few_rows():
    for seed in range(4):
        model = rr.fit(*rr.datasets.rank_example(8, 60, 200, seed)[:2], criterion="hbic")
        assert np.count_nonzero(model.coef) <= 30 and model.scale > 0.1


def test_fit_names_bad_input():
    X, y = regression(0, SHAPE)
    with pytest.raises(TypeError, match="key must be one JAX random key"):
        rr.fit(X, y, key=0)
    X[4, 11] = np.nan
    with pytest.raises(ValueError, match=r"X\[4, 11\] is nan"):
        rr.fit(X, y)


@pytest.mark.quick_cases("50-1", "25-8")
@pytest.mark.parametrize(("n", "repeats"), [(50, 1), (1500, 1), (25, 8)])
def test_pivotal_lambda_matches_simulated_permutations(n, repeats):
    rng = np.random.default_rng(0)
    X = (rng.exponential(size=(n, 30)) + 5).repeat(repeats, axis=0)
    n, factor = len(X), np.resize([0, 1, 2], 30)
    ranks = rng.permuted(np.tile(np.arange(1, n + 1), (8000, 1)), axis=1)
    sizes = np.abs((2 * ranks - (n + 1)) @ X)[:, factor > 0] / factor[factor > 0] / (n * (n - 1))
    expected = 1.01 * np.quantile(sizes.max(axis=1), 0.9)
    assert rr.pivotal_lambda(X, factor=factor, draws=8000) == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
def test_pivotal_lambda_at_the_size_of_the_paper():
    designs = [rr.datasets.rank_example(example).X for example in range(1, 13)]
    lams = [rr.pivotal_lambda(X) for X in designs]
    assert np.mean(lams) == pytest.approx(0.270 / 2, rel=0.1)  # Table 1's λ is about twice ours.
    X, default = designs[0], lams[0]
    assert default == rr.pivotal_lambda(X) != rr.pivotal_lambda(X, key=jax.random.PRNGKey(1))
    with jax.enable_x64(False):
        stamped = float(rr.pivotal_lambda(1.7e12 + 1e4 * X))
    assert stamped == pytest.approx(1e4 * float(default), rel=0.02)
    with pytest.raises(ValueError, match="level must be strictly between 0 and 1"):
        rr.pivotal_lambda(X, level=1.5)


def test_simulations_follow_the_paper():
    X, y, truth = rr.datasets.rank_example(9, 20_000, 30)
    np.testing.assert_allclose(np.cov(X.T), 0.5 + 0.5 * np.eye(30), atol=0.04)
    assert np.std(y - X @ truth) == pytest.approx(2, rel=0.02)
    assert np.count_nonzero(truth) == 25 and truth.sum() == 29
    with pytest.raises(ValueError, match="from 1 to 12"):
        rr.datasets.rank_example(13)


@pytest.mark.parametrize("criterion", ["cv", "bic"])
@pytest.mark.slow
def test_a_lasso_can_be_chosen_by_another_criterion(criterion):
    X, y = regression(0, SHAPE)
    model, pivotal = (
        rr.fit(X, y, rr.Rank(), rr.L1(), criterion=name, screen=False) for name in (criterion, None)
    )
    assert model.converged and model.lam < pivotal.lam and model.coef[:3].all()
    assert model.y_scale == pivotal.y_scale
    alone = rr.solve(X / model.x_scale[None], y / model.y_scale, model.loss, model.penalty)
    np.testing.assert_allclose(model.coef * model.x_scale / model.y_scale, alone.coef, atol=1e-5)
    rescaled = rr.fit(1e3 * X + 5, 1e-4 * y, rr.Rank(), rr.L1(), criterion=criterion, screen=False)
    np.testing.assert_allclose(1e7 * rescaled.coef, model.coef, atol=1e-5)


def test_a_criterion_needs_an_open_lambda_and_a_known_name():
    for penalty, criterion, message in ((rr.L1(0.1), "cv", "leave"), (rr.L1(), "aic", "'hbic'")):
        with pytest.raises(ValueError, match=message):
            rr.fit(*regression(0, SHAPE), rr.Rank(), penalty, criterion=criterion)


@pytest.mark.parametrize("loss", [rr.Trimmed(), rr.SScale(), rr.Rank()], ids=repr)
def test_folds_are_used_whenever_the_penalty_is_left_open(loss):
    given = read_inputs(*regression(0), loss, "auto", None, None)
    assert plan_fit(given, has_folds=True).criterion == "cv"


def test_the_mm_estimator_needs_two_rows_with_weight_for_each_coefficient():
    def is_unpenalized(weights):
        given = read_inputs(*regression(0), "tukey", "auto", weights, None)
        return plan_fit(given, pilot="s").unpenalized

    assert is_unpenalized(None) and not is_unpenalized(np.arange(40) < 10)
    assert not is_unpenalized(2 * (np.arange(40) < 10)) and is_unpenalized(np.arange(40) < 18)
