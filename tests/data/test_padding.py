"""Padding to a bucket changes no result, and lets similar shapes share their programs."""

import tracemalloc

import jax
import numpy as np
import pytest
from oracles import data_for, regression

import robustreg_jax as rr
from robustreg_jax import call as prepare
from robustreg_jax.data import buckets
from robustreg_jax.entry import read_inputs

CALLS = {
    "solve": lambda X, y: rr.solve(X, y, rr.Rank(), rr.L1(0.05, factor=np.arange(X.shape[1]))),
    "trimmed": lambda X, y: rr.solve(X, y, rr.Trimmed(), rr.L1(0.05)),
    "isotonic": lambda X, y: rr.solve(None, y, rr.Huber(), rr.Isotonic()),
    "fit": rr.fit,
    "cross_validate": lambda X, y: rr.cross_validate(
        X, y, rr.Huber(), rr.L1(), folds=len(y) % 4 + 2, n_lams=len(y) % 5 + 5
    ),
    "subgroups": lambda X, y: rr.solve_subgroups(X, y, rr.Huber(), rr.L1(0.01), rr.L1(0.05)),
}


@pytest.mark.quick_cases("solve")
@pytest.mark.parametrize("name", CALLS)
def test_results_are_those_without_padding(name, monkeypatch):
    X, y = data_for(rr.Rank(), 1)
    padded = CALLS[name](X, y)
    monkeypatch.setattr(prepare, "can_pad", lambda data: False)
    exact = jax.tree.leaves_with_path(CALLS[name](X, y))
    for (path, theirs), ours in zip(exact, jax.tree.leaves(padded), strict=True):
        assert np.shape(ours) == np.shape(theirs), path
        if not jax.tree_util.keystr(path).endswith(("steps", "dual")):  # Neither is unique.
            np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6, err_msg=str(path))


@pytest.mark.quick_cases("solve", "trimmed", "isotonic", "fit", "cross_validate")
@pytest.mark.parametrize("name", CALLS)
def test_a_loop_over_groups_of_rows_compiles_once(name, monkeypatch):
    CALLS[name](*regression(0))
    events = []

    def record(event, seconds, **_):
        events.append(event)

    monkeypatch.setenv("ROBUSTREG_JAX_CACHE", "off")
    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        for n in range(41, 47):
            result = CALLS[name](*regression(n, (n, 3 + n % 6)))
            solution = getattr(result, "solution", result)
            assert solution.row_weights.shape == (n,) and solution.summary()
    finally:
        jax.monitoring.unregister_event_duration_listener(record)
    assert not [event for event in events if "backend_compile" in event]


def test_buckets_hold_the_data_are_their_own_and_are_close_for_large_data():
    shapes = np.exp2(np.random.default_rng(0).uniform(0, (24, 17), (3000, 2))).astype(int).tolist()
    for n, p in shapes:
        for rule in buckets.bucket, buckets.narrow_bucket, buckets.close_bucket:
            rows, columns = rule(n, p)
            assert rows >= n and columns >= p and rule(rows, columns) == (rows, columns)
            assert n * p < 2**18 or rows * columns <= 1.13 * n * p
    assert len({buckets.bucket(n, p) for n in range(1, 1001) for p in range(1, 31)}) == 5


def test_a_large_x_is_copied_once_from_the_host_and_never_on_its_device():
    X, y = regression(0, (4099, 301))

    def call(X):
        return prepare.prepare(
            read_inputs(X, y, "huber", rr.L1(0.1), None, None), prepare.Options()
        )

    for double in True, False:
        tracemalloc.start()
        with jax.enable_x64(double):
            padded = call(X).problem.X.dense
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert padded.shape == (4352, 304) and peak < 1.1 * padded.nbytes
    on_device = jax.device_put(X)
    assert (
        call(on_device).problem.X.dense.unsafe_buffer_pointer() == on_device.unsafe_buffer_pointer()
    )
