"""Results that version 0.1.0 stored, as pickles and Equinox leaf files, with their predictions."""

import io
import pickle
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from oracles import grouped_regression, regression

import robustreg_jax as rr

X, Y = regression(0)
FUSED = rr.Huber(0.5), rr.MCP(0.5, factor=10 / 1600), rr.L1(0.05)
CALLS = {
    "fit": lambda: rr.fit(X, Y, criterion="hbic"),
    "solve": lambda: rr.solve(X, Y, rr.Rank(), rr.L1(0.1)),
    "path": lambda: rr.path(X, Y, rr.Rank(), rr.L1(), n_lams=6),
    "cross_validate": lambda: rr.cross_validate(X, Y, rr.Rank(), rr.L1(), n_lams=6),
    "solve_subgroups": lambda: rr.solve_subgroups(*grouped_regression(0), *FUSED),
}
STORED = pickle.loads(Path(__file__).with_name("results.pickle").read_bytes())


def predictions(result):
    return getattr(result, "solution", result).predict(X)


@pytest.mark.parametrize("name", CALLS)
def test_a_stored_result_loads_and_is_what_the_call_gives_today(name):
    (pickled, leaves, expected), new = STORED[name], CALLS[name]()
    for result in pickled, eqx.tree_deserialise_leaves(io.BytesIO(leaves), new):
        assert jax.tree.structure(result) == jax.tree.structure(new) and result.summary()
        np.testing.assert_allclose(predictions(result), expected)
    np.testing.assert_allclose(predictions(new), expected, atol=1e-5)


def test_the_leaves_of_a_fit_load_into_a_default_fit_too():
    _, leaves, expected = STORED["fit"]
    result = eqx.tree_deserialise_leaves(io.BytesIO(leaves), rr.fit(X, Y))
    np.testing.assert_allclose(result.predict(X), expected)
