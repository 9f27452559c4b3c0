"""lambda_max and path, against separate solves, conic solves and scikit-learn."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import (
    FAMILIES,
    assert_solves,
    at,
    data_for,
    majorized_optimum,
    minimum,
    pairs,
    rank_loss,
    regression,
)
from sklearn.linear_model import lasso_path

import robustreg_jax as rr
from robustreg_jax.call import Settings
from robustreg_jax.data.design import Dense
from robustreg_jax.losses import ResidualLoss
from robustreg_jax.problem.linear import Problem
from robustreg_jax.selection import table as layout

RANK, LASSO = rr.Rank(), rr.L1()
WEIGHTS = np.random.default_rng(0).integers(0, 3, 40)


def least_lambda(X, y, weights, factor):
    """A linear program over the subgradients of the pairs, which are free where a pair is tied."""
    i, j, mass = pairs(weights)
    sign = cp.Variable(len(i), bounds=[-1, 1])
    gradient, lam = (X[i] - X[j]).T @ cp.multiply(mass, sign), cp.Variable()
    null = majorized_optimum(X, y, rr.L1(100.0, factor=factor), np.zeros(len(factor)), weights)
    optimal = (mass * (y[i] - y[j])) @ sign >= null * (1 - 1e-9)
    return minimum(lam, optimal, cp.abs(gradient) <= lam * factor)


@pytest.mark.parametrize("kind", ["plain", "rounded", "binary", "unpenalized"])
def test_lambda_max_is_the_least_lambda_with_no_variables(kind):
    X, y = regression(1)
    y = {"rounded": np.round(y / 3), "binary": 1.0 * (y > 1)}.get(kind, y)
    factor = np.linspace(0.5, 2, 8) * (np.arange(8) > 0 if kind == "unpenalized" else 1)
    top = float(rr.lambda_max(X, y, RANK, rr.L1(factor=factor), weights=WEIGHTS))
    exact = least_lambda(X, y, WEIGHTS, factor)
    assert exact * (1 - 1e-5) <= top <= exact * (1 + (1e-5 if kind == "plain" else 3e-3))
    assert (
        not rr.solve(X, y, RANK, rr.L1(top, factor=factor), weights=WEIGHTS).coef[factor > 0].any()
    )


def test_lambda_max_follows_the_mix_the_smoothing_and_repeated_rows():
    X, y = regression(0)
    top = float(rr.lambda_max(X, y, RANK, weights=WEIGHTS))
    rows = np.repeat(np.arange(40), WEIGHTS)
    ranks = np.argsort(np.argsort(y[rows], kind="stable"))
    pull = X[rows].T @ (2 * ranks + 1 - len(rows)) / (len(rows) * (len(rows) - 1))
    assert top == pytest.approx(np.abs(pull).max(), rel=1e-12)
    assert rr.lambda_max(X, y, RANK, rr.L1(l1_ratio=0.25), weights=WEIGHTS) == 4 * top
    assert rr.lambda_max(X, y, RANK, rr.L1(l1_ratio=0.0)) == np.inf
    smooth = rr.Rank(3.0)
    top = float(rr.lambda_max(X, y, smooth))
    counts = [np.count_nonzero(rr.solve(X, y, smooth, rr.L1(k * top)).coef) for k in (1, 0.999)]
    assert counts == [0, 1]


def assert_equals_separate_solves(path, X, y, loss, penalty, **options):
    # Without a penalty, a bounded loss of labels may fall for ever.
    endless = (path.status == rr.Status.unbounded) & (path.lam == 0) & loss.classifies
    assert (path.converged | endless).all()
    for k in np.flatnonzero(~endless):
        lam = path.lam[k]
        alone = rr.solve(X, y, loss, at(penalty, lam), **options)
        assert path.objective[k] == pytest.approx(float(alone.objective), rel=1e-7)
        # With a median the optimum can be a whole segment.
        if not isinstance(loss, rr.Absolute):
            np.testing.assert_allclose(path.predict(X)[k], alone.predict(X), atol=1e-3)


@pytest.mark.quick_cases("rank-lasso", "huber-lasso")
@pytest.mark.parametrize("family", FAMILIES)
def test_a_path_equals_separate_solves_in_any_order(family):
    terms = FAMILIES[family]
    X, y = data_for(terms[0], 0)
    path = rr.path(X, y, *terms, n_lams=6, weights=WEIGHTS)
    top = float(rr.lambda_max(X, y, *terms, weights=WEIGHTS))
    least = top / (20 if family == "l2e-lasso" else 1000)
    np.testing.assert_allclose(path.lam, np.geomspace(top, least, 6))
    assert not path.coef[0].any() and path.coef[1].any()
    assert_equals_separate_solves(path, X, y, *terms, weights=WEIGHTS)
    entry = jax.tree.map(lambda leaf: np.asarray(leaf)[2], path)
    assert_solves(entry, X, y, terms[0], at(terms[1], entry.lam), WEIGHTS)
    lams = [0.1, 0.0, 9.0, 0.3, 0.1, 0.02]
    path = rr.path(X, y, *terms, lams)
    assert path.lam.tolist() == lams
    assert_equals_separate_solves(path, X, y, *terms)


def test_a_path_over_another_number():
    X, y = regression(0)
    values = np.array([0.0, 0.1, 3.0, 1.0, 0.3, 10.0])
    path = rr.path(X, y, RANK, rr.L1(0.1), values, over="smoothing")
    expected = [rr.solve(X, y, rr.Rank(s), rr.L1(0.1)).objective for s in values]
    np.testing.assert_allclose(path.objective, expected, rtol=1e-7)


class Squares(ResidualLoss):
    def value(self, residual, weights):
        return jnp.sum(weights * residual**2) / (2 * jnp.sum(weights))

    def prox(self, point, step, weights):
        return point / (1 + step)


@pytest.mark.quick_cases("continuation", "at once")
@pytest.mark.parametrize("batch_size", [1, 2, 5], ids=["continuation", "blocks", "at once"])
def test_any_loss_gets_a_path_and_it_is_that_of_scikit_learn(batch_size, capsys):
    X, y = regression(0)
    path = rr.path(
        X, y, Squares(), LASSO, n_lams=5, batch_size=batch_size, progress=batch_size == 2
    )
    lams, coef, _ = lasso_path(X - X.mean(0), y - y.mean(), alphas=np.asarray(path.lam), tol=1e-12)
    assert lams[0] == pytest.approx(np.abs((X - X.mean(0)).T @ y).max() / 40, rel=2e-4)
    np.testing.assert_allclose(path.coef, coef.T, atol=1e-6)
    assert ("100%" in capsys.readouterr().err) == (batch_size == 2)


def test_criteria_match_their_formulas_and_ignore_the_size_of_an_outlier():
    X, y = regression(5)
    lams = np.geomspace(0.5, 0.01, 6)
    y = X[:, :3] @ [2.0, -1.5, 1.0] + np.random.default_rng(0).uniform(-1, 1, 40)
    path = rr.path(X, y, RANK, rr.SCAD(), lams)
    k = np.count_nonzero(path.coef, axis=1)
    fit = np.log([rank_loss(y - prediction) for prediction in np.asarray(path.predict(X))])
    prices = np.log(40) / 2, 0.7 * np.log(np.log(40)) * np.log(8)
    for values, price in zip((path.bic, path.hbic), (prices[0], max(prices)), strict=True):
        assert np.ptp((values - fit - price * k / (40 - k))[k >= 3]) < 1e-9
    assert path.best("bic").lam == lams[path.bic.argmin()]
    assert path.best().hbic == path.hbic.min() and path.best().coef.shape == (8,)
    mild, wild = (
        rr.path(X, y + far * (np.arange(40) == 0), RANK, rr.SCAD(), lams) for far in (1e3, 1e12)
    )
    np.testing.assert_allclose(mild.hbic, wild.hbic, atol=1e-4)


def test_an_entry_that_did_not_converge_is_reported_and_never_best():
    X, y = regression(0)
    with pytest.warns(rr.ConvergenceWarning, match="5 of 6 solves .* max_steps") as caught:
        path = rr.path(X, y, RANK, LASSO, n_lams=6, max_steps=1)
    assert caught[0].filename == __file__
    assert path.best().converged and path.best().lam == path.lam[0]


@pytest.mark.slow
def test_float32():
    X, y = regression(0)
    exact = rr.path(X, y, RANK, LASSO, n_lams=6)
    single = rr.path(np.float32(X), np.float32(y), RANK, LASSO, n_lams=6)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(single)} == {"float32", "int32"}
    assert not single.coef[0].any()
    np.testing.assert_allclose(single.objective, exact.objective, rtol=1e-4)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_every_layout_covers_the_table_within_its_batch_size(platform, monkeypatch):
    monkeypatch.setattr(layout, "runs_on_cpu", lambda *_: platform == "cpu")
    X, y = regression(0)
    problem = Problem(Dense(X), y, WEIGHTS, RANK, rr.L1(1.0), True)
    meshes = None, jax.make_mesh((4,), ("cells",))
    for folds, count, warm, size, mesh in itertools.product(
        (1, 2, 5, 13), (1, 3, 30), ("cold", "tentative"), (None, 1, 4, 7, 1000), meshes
    ):
        table = layout.Table(problem, Settings(rr.PPMM(), 0, 0), None, None, warm, mesh)
        slots, threads = layout.LayoutRules().lay_out(table, (folds, count), size)
        index = slots.first_of_each_cell()
        found = slots.fold.ravel()[index], slots.position.ravel()[index]
        np.testing.assert_array_equal(found, np.indices((folds, count)))
        assert (slots.fold == slots.fold[:, :1, :, :1]).all()  # A chain keeps to one fold.
        assert threads * slots.fold[0, 0].size <= (size or 64)
        assert len(slots.fold) % (1 if mesh is None else 4) == 0
        if size == 1000:
            assert slots.fold.shape[1] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lams": [0.1, -1.0]}, r"lam\[1\] is -1"),
        ({"lams": []}, "lams must be a nonempty vector"),
        ({"lams": 0.1}, "lams must be a nonempty vector"),
        ({"over": "sigma"}, "over must name one of loss.smoothing, penalty.lam"),
        ({"over": "smoothing"}, "only lam and k have a default grid"),
        ({"over": "smoothing", "lams": [1.0]}, "penalty.lam is None"),
        ({"n_lams": 0}, "n_lams must be a positive integer"),
        ({"lam_ratio": 2.0}, "lam_ratio must be above 0 and at most 1"),
        ({"batch_size": 0}, "batch_size must be a positive integer"),
        ({"warm_start": "up"}, "warm_start must be a boolean, 'forward' or 'backward'"),
        ({"mesh": 4}, "mesh must be a jax.sharding.Mesh"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rr.path(*regression(0), RANK, LASSO, **{"n_lams": 6, **options})


def test_a_nan_in_x_is_located():
    X, y = regression(0)
    X[3, 2] = np.nan
    for call in (rr.lambda_max, lambda *arguments: rr.path(*arguments, n_lams=6)):
        with pytest.raises(ValueError, match=r"X\[3, 2\] is nan"):
            call(jnp.asarray(X), y, RANK, LASSO)


@pytest.mark.slow
def test_a_long_path_has_the_entries_of_a_short_one():
    X, y, lams = *regression(0), np.geomspace(1, 0.01, 70)
    long, short = (rr.path(X, y, rr.Huber(), LASSO, grid) for grid in (lams, lams[::10]))
    assert long.converged.all() and long.coef.shape == (70, 8)
    np.testing.assert_allclose(long.coef[::10], short.coef, atol=1e-6)
