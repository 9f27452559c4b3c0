"""Transfer guards, every kind of random key, and long sums in float32.

The whole suite runs with rank promotion and implicit type promotion refused: see conftest.py.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import regression

import robustreg_jax as rr
from robustreg_jax.linalg.random import read_key
from robustreg_jax.linalg.sums import dot, largest, segment_sums, together, total

LONG = 1_000_003
PLACES = pytest.mark.parametrize("place", [jax.device_put, np.asarray], ids=["device", "host"])


@PLACES
def test_a_solve_needs_no_implicit_transfer(place):
    X, y = map(place, regression(0))
    with jax.transfer_guard("disallow"):
        solution = rr.solve(X, y, rr.Rank(), rr.L1(0.1), key=place(np.uint32([0, 1])))
        converged, fitted, text = solution.converged, solution.predict(X), solution.summary()
    assert converged and "converged" in text
    np.testing.assert_allclose(fitted, solution.intercept + X @ solution.coef)


def test_nor_do_a_path_and_its_best_entry():
    X, y = map(jax.device_put, regression(0))
    with jax.transfer_guard("disallow"):
        best = rr.path(X, y, rr.Huber(), rr.L1(), [0.3, 0.1]).best()
    assert best.converged


@PLACES
def test_nor_do_the_proximal_operators(place):
    x = place(regression(0)[1])
    calls = [
        lambda: rr.prox.isotonic(x, increasing=False),
        lambda: rr.prox.rank(x, 0.5),
        lambda: rr.prox.trimmed(x),
        lambda: rr.prox.l1_ball(x, 2),
        lambda: rr.prox.soft_threshold(x, 0.5),
    ]
    with jax.transfer_guard("disallow"):
        results = [call() for call in calls]
    for call, result in zip(calls, results, strict=True):
        np.testing.assert_array_equal(result, call())


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_every_generator_gives_random_draws(impl):
    X = regression(0)[0]
    keys = [jax.random.key(seed, impl=impl) for seed in range(4)]
    lams = [float(rr.pivotal_lambda(X, key=key)) for key in keys]
    assert len(set(lams)) == 4
    np.testing.assert_allclose(lams, rr.pivotal_lambda(X), rtol=0.1)
    assert rr.pivotal_lambda(X, key=jax.random.key_data(keys[1])) == lams[1]
    batch = jax.vmap(read_key)(jnp.stack(keys))
    assert all((batch[k] == read_key(key)).all() for k, key in enumerate(keys))


def test_a_threefry_key_is_used_as_it_is():
    key, zero = jax.random.key(7), jax.random.key(0)
    assert (read_key(key) == jax.random.key_data(key)).all()
    with jax.default_prng_impl("rbg"):
        assert (read_key(None) == jax.random.key_data(zero)).all()


@pytest.fixture(scope="module")
def terms():
    """Few distinct values of one sign, whose rounding errors do not cancel."""
    return np.random.default_rng(0).choice(np.float32([0.1, 0.3]), (LONG, 2))


def test_long_products_and_reductions_keep_their_digits(terms):
    exact, ones = terms.sum(axis=0, dtype=float), np.ones(LONG, np.float32)
    np.testing.assert_allclose(jax.jit(dot)(ones, terms), exact, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(dot)(terms.T, ones), exact, rtol=1e-5)
    sums, most = jax.jit(lambda terms: together(total(terms), largest(terms), axis=0))(terms)
    np.testing.assert_allclose(sums, exact, rtol=1e-5)
    np.testing.assert_array_equal(most, terms.max(axis=0))


def test_so_do_segments_in_any_order(terms):
    segment = np.random.default_rng(1).choice(np.uint32([0, 2, 5]), LONG, p=[0.9, 1e-5, 0.09999])
    exact = np.bincount(segment, terms[:, 0], LONG)
    np.testing.assert_allclose(jax.jit(segment_sums)(terms[:, 0], segment), exact, rtol=1e-5)


def test_an_isotonic_fit_pools_many_rows_to_their_mean():
    falling = np.linspace(4, 2, LONG, dtype=np.float32)
    np.testing.assert_allclose(rr.prox.isotonic(falling), 3, rtol=1e-5)


def test_short_sums_are_taken_at_once():
    rows = jax.ShapeDtypeStruct((10_000,), np.float32)
    assert len(jax.make_jaxpr(dot)(rows, rows).eqns) == 1
