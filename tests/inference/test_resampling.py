"""The bootstrap and stability selection."""

import jax
import numpy as np
import pytest
from oracles import regression

import robustreg_jax as rr
from robustreg_jax.inference.resampling import _resampled
from robustreg_jax.inference.stability import _halves
from robustreg_jax.linalg.random import read_key

HUBER, SQUARED, KEY = rr.Huber(), rr.Squared(), read_key(None)


@pytest.mark.parametrize("most", [2, 5, 40])
def test_draws_and_halves_treat_weights_as_frequencies(most):
    weights = np.arange(40.0) % most
    drawn = np.asarray(_resampled(weights, (), KEY, 4000, "frequency"))
    halves = np.asarray(_halves(weights, KEY, 2000))
    assert ((drawn > 0) == (weights > 0)).all() and (most > 2 or (halves.sum(1) == 10).all())
    np.testing.assert_allclose(drawn.mean(0), weights, rtol=0.07)
    np.testing.assert_allclose(drawn.var(0), weights, rtol=0.25)
    np.testing.assert_array_equal(halves[:2000] + halves[2000:], np.tile(weights, (2000, 1)))
    np.testing.assert_allclose(halves.var(0), weights / 4, rtol=0.15)


def test_each_draw_is_the_fit_for_its_weights():
    X, y = regression(0, (40, 3))
    draws, A = rr.bootstrap(X, y, SQUARED, draws=30), np.c_[np.ones(40), X]
    drawn = np.asarray(_resampled(np.ones(40), (), KEY, 30, None))
    expected = np.array(
        [np.linalg.solve(A.T * weights @ A, A.T * weights @ y) for weights in drawn]
    )
    np.testing.assert_allclose(np.c_[draws.intercept, draws.coef], expected, atol=1e-6)
    ends = np.quantile(expected[:, 1:], [0.1, 0.9], axis=0)
    np.testing.assert_allclose(draws.interval(0.8), ends, atol=1e-6)
    ends = np.quantile(expected @ A[:5].T, [0.025, 0.975], axis=0)
    np.testing.assert_allclose(draws.fitted_interval(X[:5]), ends, atol=1e-6)
    assert "95% intervals" in draws.summary()
    with pytest.raises(ValueError, match="draws must be a positive integer"):
        rr.bootstrap(X, y, SQUARED, draws=0)


def test_a_rare_level_is_in_every_draw_and_a_failed_draw_only_widens_the_interval():
    X, y = regression(0, (40, 3))
    X[:, 2] = np.arange(40) < 2
    draws = rr.bootstrap(X, y + 50 * X[:, 2], SQUARED, draws=30)
    assert (draws.coef[:, 2] > 40).all()
    failed = draws.replaced(status=np.where(np.arange(30) < 2, rr.Status.max_steps, 0).astype("i"))
    assert np.isinf(failed.interval()).all()
    (low, high), (lower, higher) = draws.interval(0.5), failed.interval(0.5)
    assert (lower <= low).all() and (high <= higher).all() and np.isfinite(higher).all()


@pytest.mark.parametrize("kind", ["clusters", "sampling"])
def test_the_spread_of_the_draws_is_that_of_the_sandwich(kind):
    rng, clusters = np.random.default_rng(0), np.arange(400) // 4
    X, weights = rng.normal(size=(100, 3))[clusters], rng.uniform(500, 3000, 400)
    y = rng.normal(size=100)[clusters] + 0.2 * rng.normal(size=400)
    options = {"clusters": clusters} if kind == "clusters" else {"weights": weights}
    fitted = rr.solve(X, y, SQUARED, weights=options.get("weights"))
    expected = rr.infer(fitted, X, y, errors="sandwich", **options).std_error
    draws = rr.bootstrap(X, y, SQUARED, draws=600, **options)
    np.testing.assert_allclose(draws.coef.std(0), expected, rtol=0.12)


def test_the_draws_of_a_fit_are_in_the_units_of_the_data_and_without_its_bad_rows():
    X, y = regression(0)
    X[:3, 0], y[:3] = 30, 0
    X, y = 5000 + X * np.logspace(-2, 3, 8), 7 + 100 * y
    model = rr.fit(X, y)
    draws = rr.bootstrap(X, y, model, draws=30)
    kept = ~np.asarray(model.set_aside)
    weights = np.asarray(_resampled(1.0 * kept, (), KEY, 30, None))[0]
    scaled = X / model.x_scale[None], y / model.y_scale
    first = rr.solve(
        *scaled,
        model.loss,
        model.penalty,
        weights=weights,
        init=model.coef * model.x_scale / model.y_scale,
    )
    assert not kept[:3].any()
    np.testing.assert_allclose(
        draws.predict(X)[0], model.y_scale * first.predict(scaled[0]), atol=0.01
    )
    with pytest.raises(ValueError, match="must be those of the fit"):
        rr.bootstrap(X[1:], y[1:], model)


def test_coefficients_that_each_rest_on_one_row_are_refused():
    with pytest.raises(ValueError, match="each coefficient rests on one row"):
        rr.bootstrap(None, regression(0)[1], HUBER, rr.L1(0.01))


def test_a_slope_whose_optimum_is_infinite_is_refused():
    X, y = regression(0, (40, 3))
    X[:, 2] = (y > 0) & (np.arange(40) < 12)
    with pytest.raises(ValueError, match="separates the classes"):
        rr.bootstrap(X, (y > 0) ^ (np.arange(40) > 30), rr.Logistic(), draws=30)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["jit", "batch_size", "mesh"])
@pytest.mark.parametrize("function", [rr.bootstrap, rr.stability_selection])
def test_resampling_gives_the_same_however_it_runs(function, how):
    X, y = regression(0)
    options = {"batch_size": {"batch_size": 3}, "mesh": {"mesh": jax.make_mesh((4,), ("a",))}}

    def run(X, y, **options):
        options |= {"bound": 3} if function is rr.stability_selection else {}
        return jax.tree.leaves(function(X, y, HUBER, rr.L1(0.6), draws=10, **options))[0]

    other = jax.jit(run)(X, y) if how == "jit" else run(X, y, **options[how])
    np.testing.assert_allclose(other, run(X, y), atol=1e-6)


def test_stability_selection_keeps_its_bound_and_finds_strong_variables():
    false = 0
    for seed in range(4):
        X, y = regression(seed, (120, 16))
        chosen = rr.stability_selection(X, y, HUBER, rr.L1(), draws=20, bound=2)
        assert chosen.converged and chosen.selected[0] and 0.5 < chosen.threshold <= 0.9
        false += np.sum(chosen.selected[3:])
    assert false <= 8
    halves = np.asarray(_halves(np.ones(120), KEY, 10))
    used = [rr.solve(X, y, HUBER, rr.L1(chosen.lam), weights=half).coef != 0 for half in halves]
    np.testing.assert_allclose(chosen.frequency, np.mean(used, 0))
    with pytest.warns(UserWarning, match="no threshold keeps the bound"):
        assert not rr.stability_selection(X, y, HUBER, rr.L1(1e-4), draws=20).selected.any()
