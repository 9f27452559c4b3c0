"""A new kind of loss or of design is one class, and needs no change elsewhere."""

from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from oracles import regression
from sklearn.linear_model import PoissonRegressor

import robustreg_jax as rr
from robustreg_jax.core.data import read_data
from robustreg_jax.core.design import Design
from robustreg_jax.losses import Expansion, Rowwise
from robustreg_jax.prepare import Options, prepare
from robustreg_jax.solve import compiled_solve


class Poisson(Rowwise):
    """Half the deviance of counts with the mean exp(f)."""

    y: jax.Array | None = eqx.field(default=None, repr=False)

    convex: ClassVar[bool] = True
    has_units: ClassVar[bool] = False

    def of_residuals(self, y, intercept):
        return Poisson(y)

    def working_response(self, y):
        return jnp.log(jnp.maximum(y, 1))

    def expand(self, residual, relaxed=None, scale=None):
        y, base = self.y, jnp.maximum(self.y, 1)
        excess = base * jnp.expm1(-residual) + (base - y)
        return Expansion(
            excess + y * residual + xlogy(y, y / base), -excess, y + excess, y + excess
        )

    def held_out_error(self, y, prediction, weights):
        return Poisson(y).value(self.working_response(y) - prediction, weights)


def counts(level=1):
    X, _ = regression(0, (120, 8))
    return X, np.random.default_rng(0).poisson(np.exp(level + X[:, :2] @ [0.5, -0.4])).astype(float)


def test_a_loss_of_counts_is_solved_and_differentiated():
    X, y = counts()

    def ridge(lam):
        return rr.solve(X, y, Poisson(), rr.L1(lam, l1_ratio=0))

    peer = PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(X, y)
    np.testing.assert_allclose(ridge(0.1).coef, peer.coef_, atol=1e-5)
    assert ridge(0.1).intercept == pytest.approx(peer.intercept_, abs=1e-5)
    slope = float(ridge(0.11).coef[0] - ridge(0.09).coef[0]) / 0.02
    assert jax.grad(lambda lam: ridge(lam).coef[0])(0.1) == pytest.approx(slope, rel=1e-2)


def test_large_counts_keep_their_digits_in_float32():
    X, y = counts(level=11)
    single, double = (rr.solve(X.astype(own), y.astype(own), Poisson()) for own in ("f4", "f8"))
    np.testing.assert_allclose(single.coef, double.coef, atol=1e-5)


def test_fit_chooses_its_lambda():
    result = rr.fit(*counts(), Poisson())
    np.testing.assert_allclose(result.coef, [0.5, -0.4, *[0] * 6], atol=0.12)


class Factored(Design):
    """X = left @ right, which has no `dense` form."""

    left: jax.Array
    right: jax.Array

    @property
    def shape(self):
        return len(self.left), self.right.shape[1]

    def times(self, coef):
        return coef @ self.right.T @ self.left.T

    def correlate(self, rows):
        return rows @ self.left @ self.right

    def centred_times(self, origin, coef):
        return self.times(coef) - origin @ coef

    def centred_correlate(self, origin, rows):
        return self.correlate(rows) - origin * rows.sum()

    def columns(self, index):
        return self.left @ self.right[:, index]

    def rows(self, index):
        return self.left[index] @ self.right

    def entries(self, rows, columns):
        return self.left[rows] @ self.right[:, columns]

    def norms(self, origin, share, centred):
        left = self.left - float(centred) * (share @ self.left)[None]
        gram = (left.T * share[None]) @ left
        return jnp.sqrt(jnp.sum(self.right * (gram @ self.right), axis=0))


@pytest.mark.parametrize("loss", [rr.Huber(), pytest.param(rr.Rank(), marks=pytest.mark.slow)])
def test_a_design_that_is_never_dense_gives_the_solution_and_its_derivative(loss):
    left, y = regression(0)
    right = np.random.default_rng(0).standard_normal((8, 300))

    @jax.jit
    @jax.value_and_grad
    def least(lam):
        call = prepare(
            read_data(left @ right, y, None), loss, rr.L1(lam), Options(True, *[None] * 4)
        )
        problem = replace(call.problem, X=Factored(left, right))
        return compiled_solve(problem, call.settings, None).objective

    dense = rr.solve(left @ right, y, loss, rr.L1(0.3))
    np.testing.assert_allclose(least(0.3), (dense.objective, abs(dense.coef).sum()), rtol=1e-4)
