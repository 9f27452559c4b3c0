"""A design that gives only its products can be read in every way that an array can."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import Factored

from robustreg_jax.data.design import Dense


def test_the_defaults_agree_with_an_array():
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(20, 3)), rng.normal(size=(3, 7))
    index = np.array([6, 2, 6], np.uint32)

    @jax.jit
    def read(X, weights):
        share = weights / weights.sum()
        origin = X.robust_origin(share)
        standard = X.rescaled(weights, origin, X.norms(origin, share, True))
        return (
            (X.dense, X.columns(index), X.rows(index), X.entries(index[:2], index)),
            (X.centred_times(origin, origin), X.centred_correlate(origin, share)),
            X.row_sums(jnp.subtract, origin),
            (standard.dense, standard.rows(index), standard.column_sums(share, lambda x: [x])),
        )

    weights = rng.integers(0, 3, 20) * 1.0
    chex.assert_trees_all_close(
        read(Factored(left, right), weights), read(Dense(left @ right), weights), atol=1e-9
    )


def test_the_defaults_for_solvers_form_no_array_of_all_entries():
    n, p = 4000, 5000

    def read(X, share):
        origin, index = X.robust_origin(share), jnp.arange(8, dtype=jnp.uint32)
        centred = X.rescaled(share, origin)
        return centred.norms(origin, share, True), X.columns(index), X.entries(index, index)

    program = jax.jit(read).lower(Factored(np.ones((n, 2)), np.ones((2, p))), np.ones(n)).compile()
    assert program.memory_analysis().temp_size_in_bytes < n * p / 2


def test_its_arrays_are_cast_and_checked():
    X = Factored(np.ones((4, 2), int), np.full((2, 3), np.nan))
    cast = X.with_values(lambda values, _: values.astype(np.float32))
    assert (cast.left.dtype, cast.right.dtype) == (int, np.float32)
    with pytest.raises(ValueError, match="X must be finite"):
        X.check_finite()
