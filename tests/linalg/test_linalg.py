import jax
import jax.numpy as jnp
import numpy as np
import pytest

from robustreg_jax.backend.control_flow import over_batches, when
from robustreg_jax.data.design import CentredDesign, Dense
from robustreg_jax.linalg import quantiles, sums
from robustreg_jax.linalg.hessians import Ties, Weighting
from robustreg_jax.linalg.iterative import conjugate_gradients
from robustreg_jax.linalg.quantiles import (
    MAD_TO_SIGMA,
    ListWeights,
    centres_and_spreads,
    least_rows,
    median,
)
from robustreg_jax.linalg.sorting import argsort
from robustreg_jax.problem.columns import Block


@pytest.mark.parametrize("n", [1, 2, 257, 70_000])
def test_argsort_is_stable_and_exact(n, dtype):
    rng = np.random.default_rng(n)
    base = rng.choice([-np.inf, -1e20, -3.0, 1e-20, 1.0, 7.0, np.inf], n).astype(dtype)
    values = base * (1 + rng.integers(0, 50, n).astype(dtype) * np.finfo(dtype).eps)
    np.testing.assert_array_equal(argsort(values), np.argsort(values, kind="stable"))
    for entries in values, rng.standard_normal(n).astype(dtype):  # The hint may be wrong or right.
        np.testing.assert_array_equal(
            argsort(entries, apart=True), np.argsort(entries, kind="stable")
        )


def test_weighted_median_is_that_of_the_repeated_rows():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        values, counts = rng.standard_normal(9), rng.integers(0, 3, 9) + (np.arange(9) == 4)
        expected = np.median(np.repeat(values, counts))
        assert median(values, counts * 1.0) == pytest.approx(expected)
        assert median(values, counts * 1.1) == pytest.approx(expected)


@pytest.mark.usefixtures("platform")
def test_medians_by_counting_are_those_of_the_repeated_rows(dtype):
    rng, describe = (
        np.random.default_rng(0),
        jax.jit(lambda lists, weights: centres_and_spreads(lists, ListWeights(weights))),
    )
    for _ in range(30):
        normal, counts = rng.standard_normal(12), rng.integers(0, 4, 12) + (np.arange(12) == 4)
        close = 1.7e9 * (1 + np.finfo(dtype).eps * rng.integers(0, 9, 12))
        lists = [normal, normal * 1e-30, normal**21, normal.round(), normal > 1, 0 * normal, close]
        lists = np.array([*lists, -close]).astype(dtype)
        for weights in counts * 1.0, counts * 1.1:
            for entries, centre, spread in zip(lists, *describe(lists, weights), strict=True):
                entries = np.repeat(entries, counts)
                sizes = abs(entries - np.median(entries))
                typical = np.median(sizes[sizes > 0]) if sizes.any() else 0
                assert centre == np.median(entries)
                assert spread == pytest.approx(MAD_TO_SIGMA * typical, rel=1e-6, abs=0)


def test_medians_by_counting_take_weights_of_any_size():
    rng = np.random.default_rng(0)
    lists = np.stack([np.full(301, 2.0), rng.standard_normal(301)])
    for size in 1e9, 1e60:
        centre, spread = centres_and_spreads(lists, ListWeights(np.full(301, size / 3)))
        np.testing.assert_array_equal(centre, np.median(lists, axis=1))
        assert spread[0] == 0 and 0.8 < spread[1] < 1.2


@pytest.mark.usefixtures("platform")
def test_least_rows_are_the_first_of_a_sort():
    rng = np.random.default_rng(0)
    sizes = np.array([rng.permutation(1.1 ** np.arange(-20, 20)) for _ in range(4)], "f4")
    weights, amounts = rng.integers(0, 3, 40).astype("f4"), np.array([0.5, 7, 20.25, 99], "f4")
    below = (sizes[:, None] < sizes[..., None]) @ weights
    expected = np.clip(amounts[:, None] - below, 0, weights)
    np.testing.assert_allclose(
        least_rows(sizes, weights, amounts) * weights[None], expected, atol=1e-5
    )


def test_cg_solves_a_masked_badly_scaled_system(dtype):
    rng = np.random.default_rng(0)
    root = rng.standard_normal((80, 20)) * 10.0 ** rng.uniform(-3, 3, 20)
    matrix, mask = (root.T @ root).astype(dtype), rng.random(20) < 0.7
    truth = (mask * rng.standard_normal(20) / np.sqrt(matrix.diagonal())).astype(dtype)
    tol = np.finfo(dtype).eps ** 0.75

    def run(rhs, max_steps):
        return conjugate_gradients(
            lambda v: matrix @ v,
            jnp.asarray(rhs),
            lambda v: jnp.where(mask, v, 0) / matrix.diagonal(),
            rtol=tol,
            max_steps=max_steps,
        )

    result = run(matrix @ truth, 100)
    assert result.converged and 2 < result.steps <= 20
    assert np.max(np.abs(result.solution - truth) * np.sqrt(matrix.diagonal())) < 20 * tol
    assert not run(matrix @ truth, 2).converged
    assert run(0 * truth, 100).steps == 0


def test_cg_reports_an_indefinite_operator():
    result = conjugate_gradients(lambda v: -v, jnp.ones(3), lambda v: v, rtol=1e-8, max_steps=50)
    assert not result.converged and np.isfinite(result.solution).all()


@pytest.mark.parametrize("chance_of_a_new_group", [0.003, 0.3, 0.9])
def test_gram_of_tied_rows_matches_the_dense_formula(chance_of_a_new_group):
    rng, n = np.random.default_rng(0), 700
    order, group = rng.permutation(n), np.cumsum(rng.random(n) < chance_of_a_new_group)
    share, A = rng.uniform(0.1, 1, n), jnp.asarray(rng.standard_normal((n, 5)))
    share[order[-20:]], group[-20:] = 0, group[-21]
    ties = Ties(jnp.uint32(order), jnp.uint32(group - group[0]))
    mates = np.equal.outer(*[group[np.argsort(order)]] * 2) * share
    contrast = A - mates / mates.sum(axis=1, keepdims=True) @ A
    gram = ties.active_rows(jnp.asarray(share), jnp.bool_(True)).gram(lambda rows: A[rows], 5)
    np.testing.assert_allclose(gram, contrast.T @ (share[:, None] * contrast), atol=1e-10)


def test_when_stays_a_branch_under_nested_vmap():
    batched = jax.vmap(jax.vmap(lambda x: when(x > 0, lambda: jnp.sqrt(x), x)))
    x = jnp.array([[4.0, -1.0], [-2.0, -3.0]])
    np.testing.assert_array_equal(batched(x), [[2, -1], [-2, -3]])
    assert "stablehlo.case" in jax.jit(batched).lower(x).as_text()


def test_over_batches_handles_a_short_last_batch():
    np.testing.assert_array_equal(over_batches(lambda i: 2 * i, 11, 4), 2 * np.arange(11))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("copied", [False, True])
def test_weighted_gram_counts_each_row_once_across_chunks(sparse, copied):
    rng, n = np.random.default_rng(0), 2051
    A, share = jnp.asarray(rng.standard_normal((n, 5))), jnp.full(n, 1 / n)
    curvature = jnp.asarray(rng.random(n) * (rng.random(n) < 0.5))
    index = jnp.arange(5, dtype=jnp.uint32)
    view = Block(
        CentredDesign(Dense(A), jnp.zeros(5), share), A.T if copied else None, index, index, 5
    )
    active = Weighting(curvature, True, sparse).active_rows(share, jnp.bool_(True))
    expected = np.cov(A.T, aweights=curvature, bias=True) * curvature.mean()
    np.testing.assert_allclose(active.gram(view.rows, 5), expected, atol=1e-12)


@pytest.mark.usefixtures("platform")
def test_running_sums_keep_their_digits_and_have_derivatives():
    values = np.random.default_rng(0).uniform(0, 1, 100_000).astype(np.float32)
    np.testing.assert_allclose(sums.running_sum(values), values.cumsum(dtype=float), rtol=2e-6)
    np.testing.assert_array_equal(sums.running_max(values), np.maximum.accumulate(values))
    assert sums.running_sum(np.array([1, np.inf, 2])).tolist() == [1, np.inf, np.inf]
    np.testing.assert_array_equal(jax.jacrev(sums.running_sum)(np.ones(4)), np.tri(4))


@pytest.mark.usefixtures("platform")
def test_a_weighted_quantile_is_that_of_the_repeated_values(dtype):
    rng = np.random.default_rng(0)
    for seed in range(200):
        values = (rng.standard_cauchy(12) * 10.0 ** rng.integers(-9, 9)).round(seed % 9)
        values, counts = values.astype(dtype), rng.integers(0, 3, 12) + (np.arange(12) == 5)
        level = (0.5, 0.25, 0.875)[seed % 3]
        expected = np.quantile(values.repeat(counts), level, method="averaged_inverted_cdf")
        weights = (counts * (1, 2.3)[seed % 2]).astype(dtype)
        found = quantiles.quantile(np.where(counts, values, dtype(np.nan)), weights, level)
        assert found == pytest.approx(
            float(expected), rel=1e-6, abs=1e-7 * float(abs(values).max())
        )
