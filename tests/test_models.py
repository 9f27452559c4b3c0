"""solve_model, against solve, SciPy and finite differences."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import Line, assert_solves, central_difference, data_for, kept_weights, regression
from scipy.optimize import least_squares

import robustreg_jax as rr

ZERO = Line(np.zeros(8), np.zeros(()))
WEIGHTS = np.random.default_rng(0).uniform(1, 2, 40)


class Growth(eqx.Module):
    numbers: jax.Array

    def __call__(self, time):
        return self.numbers[0] * jnp.exp(self.numbers[1] * time)


def growth_data():
    time = np.linspace(0, 200, 40)
    y = 50 * np.exp(0.01 * time) + np.random.default_rng(0).standard_normal(40)
    return time, y + 100 * (np.arange(40) % 7 == 3)


@pytest.mark.parametrize(
    "loss", [rr.Huber(), rr.Logistic(), rr.Trimmed()], ids=lambda loss: type(loss).__name__
)
def test_a_linear_model_ends_where_a_conic_solver_does(loss):
    (X, y), penalty = data_for(loss, 0), rr.MCP(0.1, l1_ratio=0.8)
    end = rr.solve_model(
        ZERO, X, y, loss, penalty, penalized=lambda m: m.coef, weights=WEIGHTS, tol=1e-8
    )
    linear = rr.Solution(
        end.model.coef,
        end.model.level,
        end.scale,
        end.row_weights,
        end.objective,
        end.error,
        y,
        end.status,
        end.steps,
    )
    assert 0 < np.count_nonzero(linear.coef) < 8
    assert_solves(linear, X, y, loss, penalty, WEIGHTS)
    np.testing.assert_allclose(end.predict(X), linear.predict(X), atol=1e-12)


def test_a_curve_and_its_derivatives_under_vmap():
    (time, y), loss = growth_data(), rr.Trimmed(34 / 40)

    def numbers(y):
        end = rr.solve_model(Growth(np.array([30, 0.012])), time, y, loss, tol=1e-11)
        return end.model.numbers, end

    direction = np.random.default_rng(1).standard_normal(40)
    run = jax.jit(jax.vmap(jax.jacrev(numbers, has_aux=True)))
    jacobians, ends = run(np.stack([y, y + 1e-4 * direction, y - 1e-4 * direction, y * np.nan]))
    assert ends.status.tolist() == [0, 0, 0, rr.Status.invalid_input]
    found, ahead, behind, _ = ends.model.numbers
    np.testing.assert_allclose(jacobians[0] @ direction, (ahead - behind) / 2e-4, rtol=1e-4)
    kept = kept_weights(loss, y - np.asarray(ends.predict(time))[0])
    best = least_squares(lambda v: kept * (y - v[0] * np.exp(v[1] * time)), [50, 0.01], xtol=1e-15)
    np.testing.assert_allclose(found, best.x, rtol=1e-6)
    assert not kept[3::7].any()


@pytest.mark.slow
def test_the_derivative_in_lambda_is_that_of_solve():
    X, y = regression(0)

    def size(lam):
        options = {"penalized": lambda m: m.coef, "tol": 1e-10}
        return jnp.sum(
            rr.solve_model(ZERO, X, y, rr.Huber(), rr.L1(lam), **options).model.coef ** 2
        )

    expected = central_difference(
        lambda lam: np.sum(rr.solve(X, y, rr.Huber(), rr.L1(lam), tol=1e-13).coef ** 2), 0.1, 1
    )
    assert jax.grad(size)(0.1) == pytest.approx(expected, rel=1e-5)


def test_a_network_with_a_fifth_of_its_targets_corrupted_comes_close_to_the_clean_one():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1.5, 1.5, (1400, 4))
    y = np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] + 0.2 * rng.standard_normal(1400)
    corrupted = y[:400] + (np.arange(400) < 80) * rng.normal(5, 1, 400)
    with jax.enable_x64(False):
        net = eqx.nn.MLP(4, 1, 10, 1, jnp.tanh, key=jax.random.key(0))
        ends = [
            rr.solve_model(net, X[:400], response, rr.Trimmed(keep), rr.L1(5e-4), tol=1e-2)
            for response, keep in ((y[:400], 1.0), (corrupted, 0.78), (corrupted, 1.0))
        ]
        clean, trimmed, plain = (np.std(y[400:] - end.predict(X[400:])) for end in ends)
    assert trimmed < 1.2 * clean and plain > 2 * clean and not ends[1].row_weights[:80].any()
    first = ends[1].model.layers[0]
    assert (np.asarray(first.weight) == 0).any() and np.asarray(first.bias).all()


class Table(eqx.Module):
    values: jax.Array
    group: jax.Array

    def __call__(self, item):
        return self.values[self.group[item]]


def test_integers_in_the_model_and_in_x_stay_integers_and_an_exact_fit_converges():
    items, model = np.arange(40) % 4, Table(jnp.zeros(2), jnp.array([0, 1, 1, 0]))
    y = np.where(np.arange(40) == 3, 1e9, np.array([1.0, 3, 3, 1])[items])
    end = rr.solve_model(model, items, y, rr.Squared(), weights=np.arange(40) != 3)
    np.testing.assert_allclose(end.predict([0, 1]), [1, 3], rtol=1e-6)
    with pytest.warns(rr.ConvergenceWarning, match="solve_model did not converge"):
        assert not rr.solve_model(model, items, y, rr.Squared(), max_steps=0).converged


def test_bad_arguments_are_named():
    X, y = regression(0)
    wide, nan = eqx.nn.Linear(8, 2, key=jax.random.key(0)), np.where(X > 2, np.nan, X)
    for arguments, options, message in [
        ((np.sin, X, y, rr.Huber()), {}, "callable module with floating arrays"),
        ((wide, X, y, rr.Huber()), {}, r"one number for a row of X, but returned shape \(2,\)"),
        ((ZERO, X, y, rr.Rank()), {}, "takes Trimmed and every smooth loss"),
        ((ZERO, X, y, rr.Huber(), rr.L1(0.1)), {}, "applies to no array"),
        ((ZERO, X, y, rr.Huber(), rr.L1(0.1)), {"penalized": "coef"}, "must be a function"),
        ((wide, X, y, rr.Huber(), rr.L1(0.1, factor=[1, 2, 3])), {}, "factor has shape"),
        ((wide, X, y, rr.Huber(), rr.L1()), {}, "lam is None"),
        ((ZERO, nan, y, rr.Huber()), {}, r"X\[\d+, \d\] is nan"),
        ((ZERO, X, y[:9], rr.Huber()), {}, "y has 9 entries"),
        ((Line(np.full(8, np.inf), np.zeros(())), X, y, rr.Huber()), {}, r"model.coef\[0\] is inf"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            rr.solve_model(*arguments, **options)


def test_a_pickled_network_is_the_same_network():
    X, y = regression(0)
    network = eqx.nn.MLP(8, "scalar", 3, 1, abs, abs, use_final_bias=False, key=jax.random.key(0))
    result = rr.solve_model(network, X, y, rr.Huber(), tol=0.5)
    loaded = pickle.loads(pickle.dumps(result))
    assert jax.tree.structure(loaded._arrays) == jax.tree.structure(result._arrays)
    np.testing.assert_array_equal(loaded.predict(X), result.predict(X))
