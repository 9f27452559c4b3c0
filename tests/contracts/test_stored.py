"""What each release stored, as pickles and as Equinox leaf files, opens whole."""

import functools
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
from stored import X, Y, predictions

import robustreg_jax as rr

VERSIONS = "0.1.0", "0.2.0", "0.3.0"
RELEASED = {version: stored.released(version) for version in VERSIONS}
NEWEST = RELEASED[VERSIONS[-1]]
FIRST_RESULTS = pickle.loads((stored.RELEASES / "0.1.0-results.pickle").read_bytes())


@functools.cache
def template(name):
    return jax.eval_shape(stored.RESULTS[name])


@pytest.mark.parametrize("name", ["solve", "path", "cross_validate", "solve_subgroups"])
def test_a_stored_result_is_what_the_call_gives_today(name):
    (pickled, leaves, expected), new = FIRST_RESULTS[name], stored.RESULTS[name]()
    loaded = rr.load_leaves(io.BytesIO(leaves), new)
    assert jax.tree.structure(loaded) == jax.tree.structure(new)
    for result in pickled, loaded:
        assert type(result) is type(new) and result.summary()
        np.testing.assert_allclose(predictions(result), expected)
    np.testing.assert_allclose(predictions(new), expected, atol=1e-5)


def test_without_the_screen_the_rank_procedure_is_that_of_the_first_release():
    new = rr.fit(X, Y, criterion="hbic", screen=False)
    np.testing.assert_allclose(predictions(new), FIRST_RESULTS["fit"][2], atol=1e-5)


def test_the_first_default_fit_loads_into_that_of_today_and_keeps_its_loss():
    _, leaves, expected = FIRST_RESULTS["fit"]
    result = rr.load_leaves(io.BytesIO(leaves), rr.fit(X, Y))
    np.testing.assert_allclose(result.predict(X), expected)
    assert isinstance(result.loss, rr.Rank) and "chosen" not in result.summary()


def test_every_public_class_is_stored():
    pickles = [*NEWEST["terms"], *NEWEST["results"].values(), *NEWEST["estimators"]]
    objects = [*(pickle.loads(entry[0]) for entry in pickles), *pickle.loads(NEWEST["others"])]
    modules = rr, rr.datasets, rr.sklearn
    public = [getattr(module, name) for module in modules for name in module.__all__]
    missing = {kind for kind in public if isinstance(kind, type)} - set(map(type, objects))
    assert missing == {rr.Penalty, rr.SmoothLoss, rr.ConvergenceWarning}


@pytest.mark.parametrize("version", VERSIONS)
def test_functions_and_classes_load_as_themselves(version):
    for name, pickled in RELEASED[version]["functions"].items():
        assert pickle.loads(pickled) is operator.attrgetter(name)(rr)


@pytest.mark.parametrize("version", VERSIONS)
def test_terms_load_as_those_of_today(version):
    for new, (pickled, text, leaves) in zip(stored.TERMS, RELEASED[version]["terms"], strict=False):
        for old in pickle.loads(pickled), rr.load_leaves(io.BytesIO(leaves), new):
            assert eqx.tree_equal(old, new, typematch=True) and repr(old) == text


@pytest.mark.parametrize(
    ("version", "name"), [(v, name) for v in VERSIONS for name in RELEASED[v]["results"]]
)
def test_each_result_opens_whole(version, name):
    pickled, leaves, expected = RELEASED[version]["results"][name]
    readings = RELEASED[version].get("readings", {}).get(name, {})
    results = pickle.loads(pickled), rr.load_leaves(io.BytesIO(leaves), template(name))
    for result in results:
        np.testing.assert_allclose(predictions(result), expected)
        found = stored.readings(result)
        for field, value in readings.items():
            np.testing.assert_array_equal(found[field], value, field)
    # A leaf file cannot say that it holds a curve.
    assert results[0].summary() == results[1].summary() or name == "fit with a structure"


def test_a_screened_fit_keeps_the_reason_for_each_row():
    format_2 = RELEASED["0.2.0"]
    pickled = format_2["results"]["screened fit"][0]
    lines = [line for line in format_2["summaries"]["screened fit"].splitlines() if "(" in line]
    assert sum("of 40" in line for line in lines) == 2
    assert all(line in pickle.loads(pickled).summary() for line in lines)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", VERSIONS)
def test_each_estimator_loads_and_predicts(version):
    for pickled, expected in RELEASED[version]["estimators"]:
        model = pickle.loads(pickled)
        np.testing.assert_allclose(predictions(model), expected)
        assert "converged" in model.summary() and repr(model) and model.get_params()["screen"]


def test_leaf_files_of_today_load_from_a_path_and_within_a_pytree(tmp_path):
    model = rr.fit(stored.BAD_X, stored.BAD_Y)
    tree = {"fits": [model, rr.fit(X, Y)], "term": rr.Huber(2.0)}
    eqx.tree_serialise_leaves(tmp_path / "fits", tree)
    like = {"fits": [model, model], "term": rr.Huber()}
    assert eqx.tree_equal(rr.load_leaves(tmp_path / "fits", like), tree)
    with pytest.raises(ValueError, match=r"the file holds float64\[8\] for .coef"):
        rr.load_leaves(tmp_path / "fits.eqx", rr.fit(X[:, :5], Y))
    with pytest.raises(ValueError, match="the file ends before"):
        rr.load_leaves(io.BytesIO(), model)


def test_a_pickle_from_a_later_release_is_refused():
    with pytest.raises(ValueError, match="stored by a later release"):
        object.__new__(rr.Huber).__setstate__({"delta": np.ones(()), "format": 1000})


def test_an_old_path_loads_before_the_library_is_imported():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).__module__)"
    pickled = RELEASED["0.1.0"]["functions"]["SubgroupFit"]
    run = subprocess.run(
        [sys.executable, "-c", code], input=pickled, capture_output=True, check=True
    )
    assert run.stdout.decode().strip() == rr.SubgroupFit.__module__
