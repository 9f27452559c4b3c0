"""A new kind of design is one class, and needs no change elsewhere."""

import jax
import numpy as np
import pytest
from oracles import Factored, regression

import robustreg_jax as rr

LEFT, Y = regression(0)
RIGHT = np.random.default_rng(0).standard_normal((8, 12))


@pytest.mark.quick_cases("Huber*")
@pytest.mark.parametrize("loss", [rr.Huber(), rr.Rank()], ids=repr)
def test_a_design_of_products_gives_the_solution_and_its_derivative(loss):
    def least(right, X=Factored):
        return rr.solve(X(LEFT, right), Y, loss, rr.L1(0.3)).objective

    value, gradient = jax.value_and_grad(least)(RIGHT)
    assert value == pytest.approx(float(least(RIGHT, np.matmul)), rel=1e-6)
    direction = np.cos(np.arange(RIGHT.size)).reshape(RIGHT.shape)
    ends = [least(RIGHT + step * direction, np.matmul) for step in (-1e-4, 1e-4)]
    assert np.sum(gradient * direction) == pytest.approx(np.diff(ends)[0] / 2e-4, rel=2e-3)


def test_a_design_of_products_gives_the_default_fit():
    design, y = Factored(LEFT, np.triu(RIGHT[:, :8])), Y + 30 * (np.arange(40) < 3)
    model, expected = rr.fit(design, y), rr.fit(LEFT @ design.right, y)
    np.testing.assert_allclose(
        model.predict(design), expected.predict(LEFT @ design.right), atol=1e-5
    )
    assert (model.set_aside == expected.set_aside).all() and model.set_aside[:3].all()
