"""A new loss or a new kind of design is one class, and needs no change elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from oracles import Factored, regression

import robustreg_jax as rr
from robustreg_jax.losses import LogLinkLoss


class Gamma(LogLinkLoss):
    convex, robust = True, False

    def half_deviance(self, y, mean):
        return y / mean - 1 - jnp.log(y / mean)


def amounts(unit=1.0, n=200):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 8))
    return X, unit * rng.gamma(4, np.exp(1 + X[:, 0] - 0.5 * X[:, 1]) / 4)


def glm(X, y):
    family = sm.families.Gamma(sm.families.links.Log())
    return sm.GLM(y, sm.add_constant(X), family).fit(tol=1e-13)


def test_a_gamma_loss_gives_the_generalized_linear_model_and_its_derivative():
    X, y = amounts()
    result, direction = rr.solve(X, y, Gamma()), np.cos(np.arange(200)) * y
    np.testing.assert_allclose(np.r_[result.intercept, result.coef], glm(X, y).params, atol=1e-6)
    slope = jax.grad(lambda y: rr.solve(X, y, Gamma()).coef[0])(y) @ direction
    ends = [glm(X, y + step * direction).params[1] for step in (-1e-4, 1e-4)]
    assert slope == pytest.approx(np.diff(ends)[0] / 2e-4, rel=1e-4)


def test_the_default_fit_of_a_gamma_loss_has_the_noise_of_amounts():
    X, y = amounts()
    model, tiny = (rr.fit(*amounts(unit), Gamma()) for unit in (1, 1e-6))
    expected = glm(X[:, :2], y)
    np.testing.assert_allclose(model.coef, np.r_[expected.params[1:], [0] * 6], atol=0.03)
    assert model.dispersion == pytest.approx(expected.scale, rel=0.05)
    np.testing.assert_allclose(tiny.coef, model.coef, atol=1e-4)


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
