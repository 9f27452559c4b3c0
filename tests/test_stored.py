"""What each release stored, as pickles and as Equinox leaf files, loads and predicts."""

import io
import operator
import pickle
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
import stored

import robustreg_jax as rr

X, Y = stored.X, stored.Y
CALLS = "fit", "solve", "path", "cross_validate", "solve_subgroups"
STORED = pickle.loads((stored.RELEASES / "0.1.0-results.pickle").read_bytes())


RELEASED = stored.released("0.2.0")
predictions = stored.predictions


@pytest.mark.parametrize("name", CALLS)
def test_a_stored_result_loads_and_is_what_the_call_gives_today(name):
    (pickled, leaves, expected), new = STORED[name], stored.RESULTS[name]()
    for result in pickled, eqx.tree_deserialise_leaves(io.BytesIO(leaves), new):
        assert jax.tree.structure(result) == jax.tree.structure(new) and result.summary()
        np.testing.assert_allclose(predictions(result), expected)
    np.testing.assert_allclose(predictions(new), expected, atol=1e-5)


def test_the_leaves_of_a_fit_load_into_a_default_fit_too():
    _, leaves, expected = STORED["fit"]
    result = eqx.tree_deserialise_leaves(io.BytesIO(leaves), rr.fit(X, Y))
    np.testing.assert_allclose(result.predict(X), expected)


def test_every_public_class_is_stored():
    objects = [pickle.loads(own[0]) for own in [*RELEASED["terms"], *RELEASED["results"].values()]]
    objects += [
        *pickle.loads(RELEASED["others"]),
        *(pickle.loads(m) for m, _ in RELEASED["estimators"]),
    ]
    public = map(pickle.loads, RELEASED["functions"].values())
    missing = {own for own in public if isinstance(own, type)} - set(map(type, objects))
    assert missing == {rr.Penalty, rr.SmoothLoss, rr.ConvergenceWarning}  # Those have no instances.


def test_functions_and_classes_load_as_themselves():
    for name, pickled in RELEASED["functions"].items():
        assert pickle.loads(pickled) is operator.attrgetter(name)(rr)


def test_terms_load_as_those_of_today():
    for new, (pickled, text, leaves) in zip(stored.TERMS, RELEASED["terms"], strict=True):
        for old in pickle.loads(pickled), eqx.tree_deserialise_leaves(io.BytesIO(leaves), new):
            assert eqx.tree_equal(old, new, typematch=True) and repr(old) == text


@pytest.mark.parametrize("name", stored.RESULTS)
def test_each_result_loads_and_predicts(name):
    pickled, leaves, expected = RELEASED["results"][name]
    template = jax.eval_shape(stored.RESULTS[name])
    for result in pickle.loads(pickled), eqx.tree_deserialise_leaves(io.BytesIO(leaves), template):
        assert jax.tree.structure(result) == jax.tree.structure(template) and result.summary()
        np.testing.assert_allclose(predictions(result), expected)


def test_each_estimator_loads_and_predicts():
    for pickled, expected in RELEASED["estimators"]:
        model = pickle.loads(pickled)
        np.testing.assert_allclose(predictions(model), expected)
        assert "converged" in model.summary() and repr(model)


def test_an_old_path_loads_before_the_library_is_imported():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).__module__)"
    pickled = RELEASED["functions"]["SubgroupFit"]
    run = subprocess.run(
        [sys.executable, "-c", code], input=pickled, capture_output=True, check=True
    )
    assert run.stdout.decode().strip() == rr.SubgroupFit.__module__
