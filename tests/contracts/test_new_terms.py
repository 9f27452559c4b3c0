"""A new kind of design is one class, and needs no change elsewhere."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import regression

import robustreg_jax as rr
from robustreg_jax.call import Options, prepare
from robustreg_jax.data.data import read_data
from robustreg_jax.data.design import Design
from robustreg_jax.solve import compiled_solve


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


@pytest.mark.slow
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
