"""A sparse X gives the answers of the dense one."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import robustreg_jax as rr
from robustreg_jax.data.design import CentredDesign, Dense, Design
from robustreg_jax.data.sparse import read_sparse
from robustreg_jax.fit.default import ridge
from robustreg_jax.fit.standardize import column_scales

slow = pytest.mark.slow


def data(n=60, p=30, density=0.25):
    """With an empty column, a constant one, a dummy, and a full one far from zero."""
    rng = np.random.default_rng(0)
    X = np.where(rng.random((n, p)) < density, rng.normal(1, 1, (n, p)), 0)
    X[:, 3], X[:, 4], X[:, 5], X[:, 6] = 0, 2, rng.random(n) < 0.7, 1e4 + rng.normal(size=n)
    return X, X[:, [0, 1, 5, 6]] @ [2, -2, 1, 1] - 1e4 + 0.3 * rng.standard_t(3, n)


def test_every_way_to_read_it_agrees_with_the_dense_one():
    X, rng = data()[0], np.random.default_rng(1)
    weights, coef, index = (
        rng.integers(0, 3, 60) * 1.0,
        rng.normal(size=(2, 30)),
        np.array([6, 2, 6, 29], np.uint32),
    )
    member = np.arange(30) % 3 != 2

    @jax.jit
    def read(X, weights):
        share = weights / weights.sum()
        origin, scaled = X.robust_origin(share), column_scales(X, weights)
        standard = X.rescaled(weights, *scaled[:2])
        some = CentredDesign(*X.only(member, origin), share)
        return (
            (X.times(coef), X.correlate(share), X.columns(index), X.rows(index), origin, X.dense),
            (X.norms(origin, share, True), X.row_sums(jnp.subtract, origin)),
            (
                scaled,
                standard.times(coef[0]) * weights,
                standard.columns(index).T * weights[None],
            ),
            (
                some.times(jnp.asarray(coef[0] * member)),
                [jnp.where(member, v, 0) for v in (some.correlate(share), some.norms(True))],
            ),
        )

    chex.assert_trees_all_close(
        read(read_sparse(sp.csr_array(X)), weights), read(Dense(X), weights), atol=1e-9, rtol=1e-9
    )


def test_all_formats_and_repeated_entries():
    X, y = data()
    coo = sp.coo_array(X)
    twice = np.tile(coo.data / 2, 2), np.tile(np.c_[coo.row, coo.col], (2, 1))
    forms = (
        sp.csr_matrix(X),
        sp.csc_array(X),
        BCOO.fromdense(X, nse=700),
        BCOO(twice, shape=X.shape),
    )
    dense = rr.solve(X, y, rr.Huber(), rr.L1(0.05))
    for form in forms:
        np.testing.assert_allclose(
            rr.solve(form, y, rr.Huber(), rr.L1(0.05)).coef, dense.coef, atol=1e-7
        )
        np.testing.assert_allclose(dense.predict(form), dense.predict(X))
    for form in forms[2:]:
        np.testing.assert_allclose(jax.jit(lambda X: read_sparse(X).dense)(form), X)
        np.testing.assert_allclose(jax.jit(lambda X: dense.predict(X))(form), dense.predict(X))
    with pytest.raises(ValueError, match=r"X\[7, 2\] is nan"):
        rr.solve(
            sp.csr_array(np.where(np.arange(1800).reshape(60, 30) == 212, np.nan, X)),
            y,
            rr.Huber(),
            rr.L1(0.05),
        )
    with pytest.raises(ValueError, match="must have 30 columns"):
        dense.predict(forms[0][:, :5])


@pytest.mark.slow
@pytest.mark.parametrize("loss", [rr.Huber(), pytest.param(rr.Quantile(0.4), marks=slow)], ids=repr)
@pytest.mark.parametrize("precision", [np.float64, pytest.param(np.float32, marks=slow)])
def test_a_large_one_is_never_dense(loss, precision):
    rng, n, p = np.random.default_rng(0), 3000, 4000
    X = sp.random_array(
        (n, p), density=0.004, rng=rng, dtype=precision, data_sampler=rng.standard_normal
    )
    y, weights = (
        (X @ np.where(np.arange(p) < 40, 3.0, 0) + rng.standard_t(3, n)).astype(precision),
        rng.integers(0, 3, n),
    )
    lam = 2e-3 if isinstance(loss, rr.Huber) else 1e-3
    solution = rr.solve(X, y, loss, rr.L1(lam), weights=weights)
    residual, share = (
        y - solution.intercept - X @ np.asarray(solution.coef),
        weights / weights.sum(),
    )
    residual, score, tol = (
        np.asarray(residual, float),
        np.asarray(solution.dual, float),
        1e-7 if precision == np.float64 else 1e-4,
    )
    value = float(loss.of_residuals(y, False).value(residual, weights * 1.0)) + lam * float(
        np.abs(solution.coef).sum()
    )
    bound = share @ (score * y - isinstance(loss, rr.Huber) * score**2 / 2)
    assert np.abs(X.T @ (share * score)).max() < lam * (1 + tol) and abs(share @ score) < tol
    assert value == pytest.approx(bound, rel=tol) and np.count_nonzero(solution.coef) > 20
    if isinstance(loss, rr.Huber):
        traced = jax.make_jaxpr(lambda X: rr.solve(X, y, loss, rr.L1(lam)))(
            BCOO.from_scipy_sparse(X)
        )
        assert f"{n},{p}]" not in str(traced) and f"{p},{n}]" not in str(traced)


CALLS = {
    "fit": rr.fit,
    "rank": lambda X, y, **options: rr.fit(X, y, penalty=rr.L1(), **options),
    "labels": lambda X, y, **options: rr.fit(X, np.sign(y - 1), rr.NoisyLogistic(), **options),
    "trimmed": lambda X, y, **options: rr.solve(X, y, rr.Trimmed(0.9), rr.L1(0.1), **options),
    "l2e": lambda X, y, **options: rr.solve(X, y, rr.L2E(), rr.Sparse(4), **options),
    "path": lambda X, y, **options: rr.path(
        X, y, rr.Huber(), rr.L1(), n_lams=5, lam_ratio=0.1, **options
    ),
    "cross_validate": lambda X, y, **options: (
        rr.cross_validate(X, y, rr.Huber(), rr.L1(), n_lams=5, lam_ratio=0.1, **options).solution
    ),
}


@pytest.mark.quick_cases("fit")
@pytest.mark.parametrize(
    "name",
    [key if key in ("fit", "cross_validate") else pytest.param(key, marks=slow) for key in CALLS],
)
def test_the_entry_points_give_the_dense_answer(name):
    (X, y), weights = data(), np.arange(60) % 7 > 0
    dense, sparse = (CALLS[name](form, y, weights=weights) for form in (X, sp.csr_array(X)))
    np.testing.assert_allclose(sparse.coef, dense.coef, atol=1e-6)
    np.testing.assert_allclose(sparse.predict(sp.csc_array(X)), dense.predict(X), atol=1e-5)


def test_an_estimator_takes_it():
    X, y = data()
    dense, sparse = (rr.sklearn.RobustRegressor().fit(form, y) for form in (X, sp.csc_array(X)))
    np.testing.assert_allclose(sparse.predict(BCOO.fromdense(X)), dense.predict(X), atol=1e-5)


@slow
def test_gradients_and_batches():
    X, y = data()
    stored = BCOO.fromdense(X)

    def outputs(X):
        fits = jax.vmap(lambda lam: rr.solve(X, y, rr.Huber(), rr.L1(lam)))(jnp.array([0.03, 0.1]))
        return jnp.sum(fits.coef**2)

    sparse = jax.jit(
        jax.grad(lambda values: outputs(BCOO((values, stored.indices), shape=X.shape)))
    )(stored.data)
    np.testing.assert_allclose(sparse, jax.jit(jax.grad(outputs))(X)[X != 0], atol=1e-6)


@slow
@pytest.mark.parametrize("limit", ["the kernel", "the leading components"])
def test_the_ridge_fits_of_a_large_one(limit, patch):
    rng = np.random.default_rng(0)
    X = sp.random_array((300, 400), density=0.1, rng=rng, data_sampler=rng.standard_normal)
    y = X @ rng.normal(size=400) + rng.normal(size=300)
    dense = rr.fit(X.toarray(), y)
    patch(Design, "cheap_block", 1)
    if limit != "the kernel":
        patch(ridge, "RidgeRules", partial(ridge.RidgeRules, most_scores=1))
    sparse = rr.fit(X, y)
    assert "ridge" in sparse.summary() and np.corrcoef(sparse.coef, dense.coef)[0, 1] > (
        0.999999 if limit == "the kernel" else 0.98
    )
