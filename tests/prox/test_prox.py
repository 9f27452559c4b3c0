import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax.test_util import check_grads
from oracles import minimum, profile, rank_expression
from scipy.optimize import isotonic_regression

import robustreg_jax as rr
from robustreg_jax import prox
from robustreg_jax.backend import devices
from robustreg_jax.prox import projections

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)

THRESHOLDS = {
    "soft": (rr.L1(0.7), lambda x, lam, a, step: prox.soft_threshold(x, lam, step)),
    "scad": (rr.SCAD(0.7, 3.2), prox.scad_threshold),
    "mcp": (rr.MCP(0.7, 3.2), prox.mcp_threshold),
}


@pytest.mark.parametrize("step", [0, 0.3, 1, 2.2, 3, 3.2, 4, 4.2, 9, 40])
@pytest.mark.parametrize("name", THRESHOLDS)
def test_thresholding_is_the_global_minimum_for_every_step(name, step):
    penalty, operator = THRESHOLDS[name]
    x, grid = np.linspace(-12, 12, 481), np.linspace(-12, 12, 9601)[:, None]
    z = np.asarray(operator(x, 0.7, 3.2, step))
    brute = np.min((grid - x) ** 2 / 2 + step * profile(penalty, np.abs(grid)), axis=0)
    assert np.all((z - x) ** 2 / 2 + step * profile(penalty, np.abs(z)) <= brute + 1e-12)


@pytest.mark.parametrize("step", [0.4, 2.9, 7.0])
@pytest.mark.parametrize("name", THRESHOLDS)
def test_thresholding_derivatives_cover_the_parameters(name, step):
    x = np.random.default_rng(0).uniform(-6, 6, 40)
    check_grads(THRESHOLDS[name][1], (x, 0.7, 3.2, step), order=2, eps=1e-6)


@pytest.mark.parametrize("name", THRESHOLDS)
def test_thresholding_derivatives_are_finite_at_the_kinks(name):
    x = jnp.array([0, 0.7, 0.7 * 3.2, -0.7])
    for step in (1.0, 2.2, 3.2):
        jacobians = jax.jacrev(THRESHOLDS[name][1], range(4))(x, 0.7, 3.2, step)
        assert all(np.isfinite(j).all() for j in jacobians)


@pytest.mark.parametrize("penalty", [rr.L1, rr.SCAD, rr.MCP])
def test_a_penalty_prox_includes_its_ridge_part_and_factors(penalty):
    x, grid = np.linspace(-6, 6, 25), np.linspace(-6, 6, 12001)[:, None]
    factor = np.linspace(0, 9, 25)
    term = penalty(0.7, l1_ratio=0.8, factor=factor)

    def cost(z):
        return (z - x) ** 2 / 2 + factor * (0.8 * profile(term, np.abs(z)) + 0.07 * z**2)

    assert np.all(cost(np.asarray(term.prox(x, np.ones(25)))) <= cost(grid).min(axis=0) + 1e-12)


@seeded
@given(
    arrays(float, 30, elements=st.integers(-40, 40).map(lambda k: k / 8)),
    arrays(float, 30, elements=st.floats(0.01, 10)),
    st.booleans(),
)
def test_isotonic_matches_scipy(x, weights, increasing):
    expected = isotonic_regression(x, weights=weights, increasing=increasing).x
    np.testing.assert_allclose(
        prox.isotonic(x, weights, increasing=increasing), expected, atol=1e-12
    )


def slow_to_merge(kind, n=3000):
    ramp, rng = np.linspace(0, 1, n), np.random.default_rng(0)
    return {
        "low last": np.append(ramp[:-1], -300),
        "high first": np.append(300, ramp[1:]),
        "walk": np.cumsum(rng.standard_normal(n)) / 30,
        "teeth": np.where(np.arange(n) % 500 == 499, -20, ramp),
        "outliers": np.concatenate([[-1e12], ramp[:-3], [-300, 1e12]]),
    }[kind]


@pytest.mark.usefixtures("platform")
@pytest.mark.parametrize("kind", ["low last", "high first", "walk", "teeth", "outliers"])
def test_isotonic_is_exact_where_merging_is_slow(kind, dtype):
    x = slow_to_merge(kind).astype(dtype)
    weights = np.random.default_rng(1).integers(0, 3, x.size).astype(dtype)
    weights[[0, -2, -1]] = 1
    kept, tol = weights > 0, 1e-11 if dtype == np.float64 else 2e-4
    fit = np.asarray(prox.isotonic(x, weights))
    expected = isotonic_regression(x[kept].astype(float), weights=weights[kept].astype(float)).x
    np.testing.assert_allclose(fit[kept], expected, rtol=tol, atol=tol)
    assert np.all(np.diff(fit) >= 0)


@pytest.mark.usefixtures("platform")
def test_rounding_on_a_plateau_is_pooled_in_few_rounds(patch):
    rounds, numbers = [], projections._block_numbers

    def counted(starts):
        jax.debug.callback(lambda: rounds.append(1))
        return numbers(starts)

    patch(projections, "_block_numbers", counted)
    x = np.repeat([0.3, 0.7, 1.9], 1334)
    for seed in range(5):
        weights = np.random.default_rng(seed).uniform(0.1, 1, x.size)
        fit = np.asarray(prox.isotonic(x, weights))
        np.testing.assert_allclose(fit, x, rtol=1e-12)
        assert np.all(np.diff(fit) >= 0)
    jax.effects_barrier()
    assert 5 * devices.AS_ACCELERATOR <= len(rounds) <= 5 * 2 * np.log2(x.size)


def test_isotonic_lanes_do_not_disturb_each_other():
    rows = np.stack([slow_to_merge("low last"), np.arange(3000.0), slow_to_merge("walk")])
    expected = [isotonic_regression(row).x for row in rows]
    np.testing.assert_allclose(jax.vmap(prox.isotonic)(rows), expected, atol=1e-11)


@pytest.mark.parametrize("seed", range(4))
def test_rank_prox_matches_a_conic_solver(seed):
    rng = np.random.default_rng(seed)
    x, step = rng.standard_normal(15).round(1), 10.0 ** (seed - 1)
    weights, z = rng.integers(0, 4, 15).astype(float), cp.Variable(15)
    minimum(step * rank_expression(z, weights) + weights @ cp.square(z - x) / 2)
    expected = np.where(weights > 0, z.value, x)
    np.testing.assert_allclose(prox.rank(x, step, weights), expected, atol=1e-6)


@seeded
@given(
    arrays(float, 12, elements=st.floats(-5, 5, allow_subnormal=False)),
    st.permutations([0, 0, 1, 1, 1, 1, 2, 2, 2, 3, 3, 4]),
    st.floats(0, 50),
)
def test_rank_prox_takes_weights_as_repeats(x, counts, step):
    repeated = prox.rank(np.repeat(x, counts), step)
    np.testing.assert_allclose(np.repeat(prox.rank(x, step, counts), counts), repeated, atol=1e-12)


@pytest.mark.slow
def test_pooling_derivatives_cover_the_parameters():
    rng = np.random.default_rng(0)
    x, weights = rng.standard_normal(20), rng.uniform(1, 3, 20)
    check_grads(jax.jit(prox.isotonic), (x, weights), order=2, eps=1e-6)
    check_grads(jax.jit(prox.rank), (x, 15.0, weights), order=2, eps=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: prox.soft_threshold(1.0, -1.0), "lam must be finite and nonnegative"),
        (lambda: prox.scad_threshold(1.0, 1.0, a=2.0), "a must be finite and greater than 2"),
        (lambda: prox.isotonic(np.ones((2, 2))), "nonempty vector"),
        (lambda: prox.isotonic([1, 2], [1, -1]), "weights must be finite and nonnegative"),
        (lambda: prox.rank([1, 2], weights=[1]), "weights has shape"),
    ],
)
def test_bad_arguments_raise(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("call", [prox.soft_threshold, prox.l1_ball, prox.trend_filter, prox.rank])
def test_complex_numbers_are_refused(call):
    for x, number in ([3 + 4j, 1, 2], 1.0), ([3, 1, 2], 1j):
        with pytest.raises(TypeError, match="complex"):
            call(jnp.array(x), number)


def test_bad_arguments_give_nan_in_a_trace():
    assert np.isnan(jax.jit(prox.soft_threshold)(1.0, -1.0))
    assert np.isnan(jax.jit(prox.isotonic)(jnp.arange(3.0), jnp.array([1.0, -1, 1]))).all()
    assert np.isnan(jax.jit(prox.rank)(jnp.arange(3.0), 1.0, jnp.array([1.0, -1, 1]))).all()


class TestOperators(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_each_keeps_the_shape_and_precision_and_moves_no_two_points_apart(self):
        a, b = np.random.default_rng(0).normal(size=(2, 9)).astype(np.float32)
        for operator, numbers in [
            (prox.soft_threshold, [0.5]),
            (prox.isotonic, []),
            (prox.nonnegative, []),
            (prox.l1_ball, [2.0]),
            (prox.rank, [3.0]),
        ]:
            call = self.variant(operator)
            near_a, near_b = (call(x, *np.float32(numbers)) for x in (a, b))
            chex.assert_trees_all_equal_shapes_and_dtypes(near_a, a)
            assert 0 < np.sum((near_a - near_b) ** 2) <= np.sum((near_a - near_b) * (a - b)) + 1e-5
