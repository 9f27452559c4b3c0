"""Many responses, and each of the ways in which a batch of solves runs."""

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import regression
from scipy.optimize import linprog

import robustreg_jax as rr
from robustreg_jax.backend import control_flow, devices
from robustreg_jax.data.design import Dense
from robustreg_jax.fit.standardize import column_scales
from robustreg_jax.linalg import sums
from robustreg_jax.solvers import batches, ppmm

HUBER = rr.Huber()


def responses(count=3, shape=(40, 8)):
    X, y = regression(0, shape)
    noise = np.random.default_rng(1).standard_t(3, (len(y), count))
    return X, y[:, None] * np.linspace(0.2, 2, count) + noise


@pytest.mark.quick_cases("solve", "fit")
@pytest.mark.parametrize(
    "call",
    [
        lambda X, y: rr.solve(X, y, HUBER, rr.L1(0.1)),
        lambda X, y: rr.fit(X, y),
        lambda X, y: rr.path(X, y, HUBER, rr.L1(), n_lams=4),
        lambda X, y: rr.cross_validate(X, y, HUBER, rr.L1(), [0.3, 0.1], validation=(X + 1, y)),
    ],
    ids=["solve", "fit", "path", "cross_validate"],
)
def test_each_column_of_y_gets_the_result_of_its_own_call(call):
    X, Y = responses()
    together = jax.tree.leaves(call(X, Y))
    for k in range(3):
        for many, one in zip(together, jax.tree.leaves(call(X, Y[:, k])), strict=True):
            np.testing.assert_array_equal(many[k], one)


def test_many_responses_in_frames_and_in_the_estimator():
    X, Y = responses()
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    model = rr.sklearn.RobustRegressor().fit(frame, pd.DataFrame(Y))
    assert model.coef_.shape == (3, 8) and model.lam_.shape == model.intercept_.shape == (3,)
    expected = np.array([rr.fit(X, y).predict(X) for y in Y.T])
    np.testing.assert_allclose(model.predict(frame), expected.T, atol=1e-9)
    np.testing.assert_allclose(rr.fit(frame, Y).predict(frame.iloc[:, ::-1]), expected, atol=1e-9)
    assert "3 of 3 converged" in model.summary()


@pytest.mark.quick_cases("in turn")
@pytest.mark.parametrize("count", [3, 64], ids=["in turn", "as a batch"])
def test_errors_and_warnings_name_the_response(count):
    X, Y = responses(count, (40, 3))
    with pytest.warns(rr.ConvergenceWarning, match="Column . of y: |64 columns of y"):
        rr.solve(X, Y, HUBER, max_steps=1)
    with pytest.raises(ValueError, match=f"init has 2 rows, but y has {count} columns"):
        rr.solve(X, Y, HUBER, init=np.zeros((2, 3)))
    Y[5, 2] = np.nan
    with pytest.raises(ValueError, match=r"Column 2 of y: y .*y\[5\] is nan"):
        rr.solve(X, Y, HUBER)


@pytest.mark.quick_cases("as on a CPU-float32")
@pytest.mark.usefixtures("platform")
def test_small_problems_are_solved_together_and_odd_ones_by_the_full_solver(dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(70, 30, 2)) * [1, 50] + [1000, 0]
    y = X[..., 0] - 1000 + rng.standard_t(2, (70, 30))
    weights, lam = rng.integers(0, 3, y.shape), np.resize([0, 0.02, 0.3, 5], 70)
    X[0, :, 1], X[4, :, 1], X[2, 3, 0], lam[3] = 7, 2 * X[4, :, 0], np.nan, -1
    weights[2, 3] = 1

    def run(X, y, weights, lam):
        return rr.solve(X, y, HUBER, rr.L1(lam, l1_ratio=0.8), weights=weights)

    data = [part.astype(dtype) for part in (X, y, weights, lam)]
    batch = jax.device_get(jax.jit(jax.vmap(run))(*data))
    assert np.flatnonzero(~batch.converged).tolist() == [2, 3]
    assert (batch.status[2:4] == rr.Status.invalid_input).all()
    accuracy = 1e-7 if dtype == np.float64 else 1e-4
    for k in np.flatnonzero(batch.converged):
        alone = run(*(part[k] for part in data))
        assert batch.objective[k] == pytest.approx(float(alone.objective), rel=accuracy)
        np.testing.assert_array_equal(batch.coef[k] == 0, alone.coef == 0)


@pytest.mark.slow
def test_small_quantile_fits_are_solved_together_unless_they_have_a_penalty():
    (X, y), q = regression(0, (40, 3)), 0.7
    weights, lam = np.random.default_rng(0).poisson(1.5, (64, 40)), 0.1 * (np.arange(64) == 5)
    X[:, 2], weights[1, :3] = np.arange(40) < 3, 0

    def run(weights, lam):
        return rr.solve(X, y, rr.Quantile(q), rr.L1(lam), weights=weights)

    batch = jax.device_get(jax.jit(jax.vmap(run))(weights, lam))
    assert batch.converged.all() and np.median(batch.steps) < 12
    for lane_X, strength, objective, intercept, coef in zip(
        weights / weights.sum(1, keepdims=True),
        lam,
        batch.objective,
        batch.intercept,
        batch.coef,
        strict=True,
    ):
        limits = {
            "A_ub": np.r_[X.T, -X.T],
            "b_ub": np.full(6, strength),
            "bounds": np.c_[q - 1, q] * lane_X[:, None],
        }
        best, r = (
            -linprog(-y, A_eq=np.ones((1, 40)), b_eq=[0], **limits).fun,
            y - intercept - X @ coef,
        )
        value = lane_X @ (r * (q - (r < 0))) + strength * np.abs(coef).sum()
        assert objective == pytest.approx(best, rel=2e-8) and value == pytest.approx(best, rel=2e-8)


def test_only_live_lanes_work():
    seen = []

    def lane(live, value, block):
        return control_flow.in_live_lanes(
            live, lambda: jax.debug.callback(seen.append, value) or 2 * value, block
        )

    live, values = np.arange(9) % 4 == 1, np.arange(9.0)
    for block in 1, 2, 4:
        seen.clear()
        doubled = jax.vmap(lane, (0, 0, None))(live, values, block)
        np.testing.assert_array_equal(doubled, np.where(live, 2 * values, 0))
        assert set(map(float, seen)) == {1, 5}


@pytest.mark.quick_cases("as on a CPU-*")
@pytest.mark.usefixtures("platform")
@pytest.mark.parametrize("loss", [HUBER, pytest.param(rr.Rank(), marks=pytest.mark.slow)], ids=str)
def test_lanes_that_share_a_wide_x_read_it_together(loss, patch):
    patch(batches, "_WIDE", 0)
    patch(batches, "_LEAST_BLOCK", 2)
    X, Y = responses(5, (40, 230))
    Y[0, 1] = np.inf
    program = jax.jit(lambda X, Y: rr.solve(X, Y, loss, rr.L1(0.3))).lower(X, Y)
    assert "(tensor<5x40xf64>, tensor<40x230xf64>) -> tensor<5x230xf64>" in program.as_text()
    batch = program.compile()(X, Y)
    assert batch.converged.tolist() == [True, False, True, True, True]
    for k in 0, 2, 3, 4:  # Each lane's scores are feasible, and leave no duality gap.
        score = np.asarray(batch.dual[k]) / 40
        bound = score @ Y[:, k] - (20 * score @ score if loss is HUBER else 0)
        assert np.abs(score @ X).max() < 0.3 * (1 + 1e-7) and abs(score.sum()) < 1e-8
        assert batch.objective[k] == pytest.approx(bound, rel=1e-6)


def test_a_working_set_of_rows_reaches_the_optimum_of_the_linear_program():
    class FewRows(rr.PPMM):
        rules = ppmm.PPMMRules(rows=ppmm.RowWorkingSet(least_rows=64, least_cut=2))

    solver = FewRows()
    rng, q = np.random.default_rng(0), 0.8
    X = np.c_[rng.lognormal(size=2000), np.arange(2000) < 4]
    weights = rng.integers(0, 3, 2000)
    A = np.c_[np.ones(2000), X].T
    noisy = X @ [1, 9] + X[:, 0] * rng.standard_t(1, 2000)
    for y in noisy, rng.poisson(2, 2000) * 1.0, np.sort(noisy):
        solution = rr.solve(X, y, rr.Quantile(q), weights=weights, solver=solver)
        bounds = np.c_[(q - 1) * weights, q * weights]
        best = -linprog(-y, A_eq=A, b_eq=np.zeros(3), bounds=bounds).fun / weights.sum()
        assert solution.converged and solution.objective == pytest.approx(best, rel=2e-8)
    X[1500, 0] = np.nan
    with pytest.raises(ValueError, match=r"X\[1500, 0\]"):
        rr.solve(X, y, rr.Quantile(q), weights=weights, solver=solver)


@pytest.mark.slow
def test_an_isotonic_fit_ascends_in_whatever_order_sums_are_added(patch):
    exact, rng = sums.segment_sums, np.random.default_rng(0)

    def shuffled(values, segment):
        order = rng.permutation(len(segment))
        return exact(values[order], segment[order])

    patch(devices, "AS_ACCELERATOR", True)
    patch(sums, "segment_sums", shuffled)
    # Every run of eight descends, and all have the same mean but for rounding.
    x = -np.sort(rng.normal(size=(50, 8)))
    x = (x - x.mean(axis=1, keepdims=True) + 0.3).ravel().astype(np.float32)
    assert np.diff(rr.prox.isotonic(x)).min() >= 0
    assert np.diff(rr.solve(None, -x, rr.Squared(), rr.Isotonic(False)).coef).max() <= 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "shape"),
    [
        (lambda X, y: rr.path(X, y, rr.Rank(), rr.L1(), np.ones(50)).coef, (2_000_000, 2)),
        pytest.param(
            lambda X, y: (
                rr.subgroup_path(X, y, HUBER, rr.MCP(), rr.L1(), solver=rr.PairwiseADMM()).coef
            ),
            (5000, 2),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["rank path", "pairs"],
)
def test_an_accelerators_default_batch_holds_at_most_a_gigabyte(call, shape, patch):
    patch(devices, "AS_ACCELERATOR", True)
    X, y = (jax.ShapeDtypeStruct(size, np.float32) for size in (shape, shape[:1]))
    assert jax.jit(call).lower(X, y).compile().memory_analysis().temp_size_in_bytes < 2**30


def test_an_accelerator_standardizes_a_few_columns_at_a_time(patch):

    patch(devices, "AS_ACCELERATOR", True)
    X, weights = (jax.ShapeDtypeStruct(size, np.float32) for size in ((20_000, 5000), (20_000,)))
    program = jax.jit(lambda X, w: column_scales(Dense(X), w)[1]).lower(X, weights).compile()
    assert program.memory_analysis().temp_size_in_bytes < 20_000 * 5000 * 4 / 2


def test_the_schedule_follows_the_data_and_the_default_device(monkeypatch):

    placed = jax.device_put(np.ones(3), jax.devices()[2])
    with jax.default_device(jax.devices()[1]):
        assert [devices.device_of([array]).id for array in (np.ones(3), placed)] == [1, 2]
    monkeypatch.setattr(devices, "get_default_device", lambda: type("GPU", (), {"platform": "gpu"}))
    assert devices.runs_on_cpu(placed) and not devices.runs_on_cpu(np.ones(3))
