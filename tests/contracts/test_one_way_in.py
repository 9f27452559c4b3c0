"""Every entry point takes the same inputs, and every result knows the call that made it."""

import pickle
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import regression

import robustreg_jax as rr
from robustreg_jax.backend import devices

X, Y = regression(0)
LASSO = rr.L1(0.1)
FUSION = rr.MCP(0.5, factor=10 / 1600)
CALLS = {
    "solve": lambda X, y, loss: rr.solve(X, y, loss, LASSO),
    "path": lambda X, y, loss: rr.path(X, y, loss, "l1", n_lams=6),
    "cross_validate": lambda X, y, loss: rr.cross_validate(X, y, loss, "l1", n_lams=6).solution,
    "fit": lambda X, y, loss: rr.fit(X, y, loss, LASSO),
    "bootstrap": lambda X, y, loss: rr.bootstrap(X, y, loss, LASSO, draws=5),
    "lambda_max": rr.lambda_max,
    "tune": lambda X, y, loss: rr.tune(X, y, loss, LASSO, steps=1).solution,
    "stability_selection": lambda X, y, loss: (
        rr.stability_selection(X, y, loss, "l1", draws=20).frequency
    ),
    "infer": lambda X, y, loss: rr.infer(rr.solve(X, y, loss), X, y).estimate,
}
SUBGROUP_CALLS = {
    "solve_subgroups": lambda X, y, loss: rr.solve_subgroups(X, y, loss, FUSION, rr.L1(0.05)),
    "subgroup_path": lambda X, y, loss: rr.subgroup_path(X, y, loss, FUSION, rr.L1(0.05)),
    "subgroup_lambda_max": lambda X, y, loss: np.array(rr.subgroup_lambda_max(X, y, loss)).T,
}
pytestmark = pytest.mark.filterwarnings("ignore:The halves select so many")


def numbers(name, *arguments):
    result = (CALLS | SUBGROUP_CALLS)[name](*arguments)
    return np.asarray(getattr(result, "coef", result))


@pytest.mark.quick_cases("solve", "path", "cross_validate", "bootstrap", "lambda_max", "infer")
@pytest.mark.parametrize("name", [name for name in CALLS | SUBGROUP_CALLS if name != "fit"])
def test_a_category_is_its_dummy_and_a_name_its_loss(name):
    flag = np.arange(40) % 3 == 0
    frame = pd.DataFrame(X[:, :7]).assign(kind=pd.Categorical(np.where(flag, 7, 3)))
    expected = numbers(name, np.c_[X[:, :7], flag], Y, rr.Huber())
    np.testing.assert_allclose(numbers(name, frame, Y, "Huber"), expected, atol=1e-9)


@pytest.mark.quick_cases("solve", "path", "cross_validate", "bootstrap", "lambda_max", "infer")
@pytest.mark.parametrize("name", CALLS | SUBGROUP_CALLS)
def test_many_responses_are_each_alone(name):
    responses = np.c_[Y, regression(1)[1]]
    expected = [numbers(name, X, y, "huber") for y in responses.T]
    np.testing.assert_allclose(numbers(name, X, responses, "huber"), expected, atol=1e-7)


@pytest.mark.quick_cases("solve", "path", "lambda_max")
@pytest.mark.parametrize("name", CALLS)
def test_any_two_labels_are_the_signs(name):
    high = Y + 3 * regression(1)[1] > 0
    expected = numbers(name, X[:, :3], np.where(high, 1, -1), "logistic")
    for labels in (
        high,
        1 * high,
        np.where(high, "yes", "no"),
        pd.Series(high + 1, dtype="category"),
    ):
        np.testing.assert_allclose(numbers(name, X[:, :3], labels, "logistic"), expected, atol=1e-9)


def test_the_result_says_which_label_is_positive():
    result = rr.solve(X, np.where(Y > 0, "yes", "no"), "logistic", LASSO)
    assert result.classes == ("no", "yes") and "'yes' is positive" in result.summary()
    with pytest.raises(ValueError, match="two labels for a loss that classifies"):
        rr.solve(X, np.arange(40) % 3, "logistic", LASSO)


@pytest.mark.slow
def test_a_batch_of_responses_far_from_zero_keeps_its_digits(patch):
    patch(devices, "AS_ACCELERATOR", True)
    with jax.enable_x64(False):
        near, far = (rr.fit(X, np.c_[Y, -Y] + origin, "squared", None) for origin in (0, 1.7e9))
    np.testing.assert_allclose(far.coef, near.coef, atol=1e-3)


PASSAGES = {
    "jit": jax.jit(lambda result: result),
    "pickle": lambda result: pickle.loads(pickle.dumps(result)),
    "tree.map": lambda result: jax.tree.map(np.asarray, result),
}


@pytest.mark.parametrize("passage", PASSAGES)
def test_a_result_keeps_its_terms_and_facts(passage):
    rows = {"weights": 1.0 + np.arange(40) % 3, "offset": X[:, 0]}
    first = rr.solve(X, Y, rr.Huber(2.0), **rows)
    result = PASSAGES[passage](first)
    assert (repr(result.loss), float(result.penalty.lam)) == ("Huber(delta=2)", 0)
    with pytest.raises(ValueError, match="the fit had offset"):
        result.predict(X)
    np.testing.assert_allclose(
        result.predict(X, offset=X[:, 0]) - result.predict(X, offset=0), X[:, 0]
    )
    with pytest.raises(ValueError, match="the fit had weights"):
        rr.infer(result, X, Y, offset=rows["offset"])
    tables = (rr.infer(fitted, X, Y, **rows) for fitted in (first, result))
    np.testing.assert_array_equal(*(table.std_error for table in tables))


def test_each_entry_of_a_path_holds_its_own_penalty():
    path = rr.path(X, Y, "huber", "l1", n_lams=6)
    np.testing.assert_array_equal(path.penalty.lam, path.lam)
    best = path.best()
    np.testing.assert_allclose(rr.solve(X, Y, best.loss, best.penalty).coef, best.coef, atol=1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda: rr.path(X, Y, "huber", "l1", n_lams=10**9),
        lambda: rr.bootstrap(X, Y, "huber", draws=10**9),
        lambda: rr.pivotal_lambda(X, draws=10**9),
        lambda: rr.cross_validate(X, Y, "huber", "l1", [0.1], folds=10**9),
        lambda: rr.solve(X, Y, "trimmed", solver=rr.MultiStart(starts=10**9)),
    ],
    ids=["lams", "draws", "permutations", "folds", "starts"],
)
def test_a_huge_count_is_refused_before_it_is_allocated(call):
    tracemalloc.start()
    with pytest.raises((ValueError, MemoryError), match=r"1,?000,?000,?000"):
        call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7
