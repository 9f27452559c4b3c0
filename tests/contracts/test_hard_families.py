"""Untidy data for every family, through `solve` and `fit` and in both precisions.

Small problems are masks on one shape, so that each family compiles once.
"""

import logging
import warnings
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from oracles import assert_solves, fused_objective, slack

import robustreg_jax as rr

N, P, LAM = 80, 6, 0.03
LOSSES = {
    "rank": rr.Rank(),
    "huber": rr.Huber(),
    "tukey": rr.Tukey(),
    "trimmed": rr.Trimmed(),
    "l2e": rr.L2E(),
    "subgroups": rr.Huber(),
    "closs": rr.Closs(),
    "default": rr.Huber(),
}
QUICK = "rank-solve-float32", "huber-solve-float32", "default-fit-float32"
TRUTH = np.array([2.0, -1.5, 0, 0, 0, 0])


class Method(NamedTuple):
    family: str
    fits: bool
    dtype: type

    @property
    def loss(self):
        return LOSSES[self.family]

    @property
    def close(self):
        return {"atol": 1e-4 if self.dtype == np.float64 else 1e-2}

    def fusion(self, weights):
        return rr.MCP(2.0, factor=10 / (N if weights is None else weights.sum()) ** 2)

    def call(self, X, y, penalty=None, **options):
        if self.family == "default":
            return rr.fit(X, y, penalty=penalty or "auto", **options)
        if self.fits:
            fit = rr.fit_subgroups if self.family == "subgroups" else rr.fit
            return fit(X, y, self.loss, penalty=penalty or rr.SCAD(), **options)
        if self.family == "subgroups":
            fusion = self.fusion(options.get("weights"))
            return rr.solve_subgroups(X, y, self.loss, fusion, penalty or rr.L1(LAM), **options)
        return rr.solve(X, y, self.loss, penalty or rr.L1(LAM), **options)

    def __call__(self, X, y, penalty=None, exact=False, **options):
        """On exact data the scale of L2E collapses, which it says."""
        with warnings.catch_warnings():
            if exact and self.family == "l2e":
                warnings.filterwarnings("ignore", ".*collapsed", rr.ConvergenceWarning)
            result = self.call(X.astype(self.dtype), y.astype(self.dtype), penalty, **options)
        for name in "coef", "intercept", "scale", "row_weights":
            assert np.isfinite(getattr(result, name)).all()
        return result

    def data(self, seed):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((N, P))
        y = X @ TRUTH + 0.5 * rng.standard_t(5, N)
        return X, np.sign(y) if self.loss.classifies else 1 + y

    def assert_optimal(self, result, X, y, penalty, weights=None):
        """By a conic solver or finite differences."""
        X, y = (part.astype(self.dtype).astype(float) for part in (X, y))
        if self.family != "subgroups":
            return assert_solves(result, X, y, self.loss, penalty, weights)
        terms = self.loss, self.fusion(weights), penalty
        value, best = fused_objective(
            result, X, y, *terms, np.ones(N) if weights is None else weights
        )
        np.testing.assert_allclose([result.objective, best], value, rtol=slack(self.dtype))


def methods(entries=(False, True), without=()):
    """Each `fit` with a pilot compiles for half a minute."""
    cases = []
    for family in LOSSES:
        for fits in entries if family not in without else ():
            if family == "default" and not fits:
                continue
            for dtype in np.float64, np.float32:
                name = f"{family}-{'fit' if fits else 'solve'}-{dtype.__name__}"
                marks = [] if name in QUICK else [pytest.mark.slow]
                cases.append(pytest.param(Method(family, fits, dtype), id=name, marks=marks))
    return cases


@pytest.fixture(scope="module", params=methods())
def method(request):
    return request.param


@pytest.fixture
def regressor(method):
    if method.loss.classifies:
        pytest.skip("labels have no units and no outlying size")
    return method


@pytest.fixture
def solver(method):
    if method.fits:
        pytest.skip("fit solves a standardized problem")
    return method


@pytest.fixture
def fitter(method):
    if not method.fits:
        pytest.skip("solve takes the data as they are")
    return method


@pytest.mark.quick_cases("huber-*")
def test_an_exact_line_with_one_wild_y(regressor):
    X, _ = regressor.data(0)
    y = 3 + X @ TRUTH
    y[7] = 1e6
    result = regressor(X, y, None if regressor.fits else rr.L1(0.0), exact=True)
    # At a fixed delta, Huber's loss lets the wild row pull by delta/n.
    reach = 0.06 if regressor.family == "huber" and not regressor.fits else 1e-3
    np.testing.assert_allclose(result.coef, TRUTH, atol=reach)
    if regressor.fits:
        assert np.flatnonzero(result.outliers).tolist() == [7]
    elif regressor.family == "subgroups":
        assert np.flatnonzero(result.labels).tolist() == [7]
    else:
        assert result.row_weights[7] < 1e-3


def test_constant_y(regressor):
    result = regressor(regressor.data(0)[0], np.full(N, 2.5), exact=True)
    assert not result.coef.any() and result.intercept == pytest.approx(2.5)


@pytest.mark.parametrize("kind", ["mostly equal", "few values"])
def test_tied_y(regressor, kind):
    X, y = regressor.data(1)
    y = np.maximum(y, np.quantile(y, 0.6)) if kind == "mostly equal" else np.round(y / 2)
    result = regressor(X, y, exact=True)
    assert result.converged or result.status == rr.Status.collapsed
    if not regressor.fits and result.converged:
        regressor.assert_optimal(result, X, y, rr.L1(LAM))


def test_dummy_rare_constant_zero_and_duplicated_columns(method):
    X, y = method.data(2)
    X[:, 1] = 2 * (X[:, 1] > 0)
    X[:, 2:] = np.column_stack([np.arange(N) == 5, np.full(N, 1e6 / 3), np.zeros(N), X[:, 0]])
    result = method(X, y)
    assert result.coef[3] == result.coef[4] == 0 and result.coef[1] < 0
    assert result.coef[0] + result.coef[5] > 0
    if not method.fits:
        X[:, 3] = 0
        method.assert_optimal(result, X, y, rr.L1(LAM))


@pytest.mark.quick_cases("default-*")
def test_timestamps_keep_their_digits_in_float32(fitter):
    X, y = fitter.data(3)
    expected, stamps = fitter(X, y), X * [60, 1, 1, 1, 1, 1] + [1e12, 0, 0, 0, 0, 0]
    with jax.enable_x64(fitter.dtype == np.float64):
        result = fitter.call(stamps, y)
        np.testing.assert_allclose(result.predict(stamps), expected.predict(X), atol=0.02)
    assert 60 * result.coef[0] == pytest.approx(float(expected.coef[0]), abs=0.01)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_and_origins_do_not_matter(method, unit):
    X, y = method.data(4)
    expected, y_unit, units = method(X, y), 1, np.full(P, unit)
    if method.fits:
        y_unit, units = 1 if method.loss.classifies else unit, unit ** np.resize([-1, 0, 1], P)
    y = y if method.loss.classifies else (y + 5) * y_unit
    result = method((X + 3) * units, y, None if method.fits else rr.L1(LAM * unit))
    np.testing.assert_allclose(
        np.asarray(result.coef) * units / y_unit, expected.coef, **method.close
    )


def test_a_huge_outlier_is_like_a_mild_one(regressor):
    X, y = regressor.data(5)
    mild, huge = (regressor(X, np.where(np.arange(N) == 4, size, y)) for size in (100, 1e12))
    np.testing.assert_allclose(huge.coef, mild.coef, **regressor.close)


def test_extreme_penalties(solver):
    X, y = solver.data(6)
    assert not solver(X, y, rr.L1(1e4)).coef.any()
    for penalty in rr.L1(0.0), rr.L1(0.1, factor=0.0):
        solver.assert_optimal(solver(X, y, penalty), X, y, rr.L1(0.0))


def test_one_column(method):
    X, y = method.data(7)
    X[:, 1:] = 0
    result = method(X, y)
    assert result.coef[0] > 0 and not result.coef[1:].any()


@pytest.mark.parametrize("rows", [2, 4])
def test_fewer_rows_than_columns_give_a_fit_or_a_message(method, rows):
    X, y = method.data(8)
    y[:2], weights = (1, -1), 1.0 * (np.arange(N) < rows)
    try:
        result = method(X, y, weights=weights, exact=True)
    except ValueError as error:
        assert "rows" in str(error)
    else:
        assert result.converged or result.status == rr.Status.collapsed
        assert np.abs(result.predict(X[:rows])).max() <= 2 * np.abs(y[:rows]).max()


def test_weights_are_repeats_and_order_does_not_matter(method):
    X, y = method.data(9)
    counts = np.resize([0, 1, 2, 1], N)
    rows, options = np.random.default_rng(0).permutation(np.arange(N).repeat(counts)), {}
    by_folds = method.fits and method.family in ("huber", "tukey", "l2e", "closs")
    folds = np.arange(N) % 5
    repeated = method(X[rows], y[rows], **{"folds": folds[rows]} if by_folds else {})
    X[counts == 0], options = 1e30, {"folds": folds} if by_folds else {}
    y[counts == 0] = 1 if method.loss.classifies else -1e30
    weighted = method(X, y, weights=counts, **options)
    np.testing.assert_allclose(weighted.coef, repeated.coef, **method.close)
    assert not weighted.row_weights[counts == 0].any()


def test_weights_that_sum_to_one_are_scaled_up(method):
    X, y = method.data(10)
    shares = np.full(N, 1 / N)
    if method.family == "subgroups" and not method.fits:
        terms = method.loss, method.fusion(None), rr.L1(LAM)
        result = rr.solve_subgroups(method.dtype(X), method.dtype(y), *terms, weights=shares)
    else:
        result = method(X, y, weights=shares)
    np.testing.assert_allclose(result.coef, method(X, y).coef, **method.close)


@pytest.mark.quick_cases("default-*")
@pytest.mark.parametrize("container", [np.ndarray.tolist, pd.DataFrame, pl.DataFrame, np.int16])
def test_containers(method, container):
    X, y = method.data(11)
    X, y = np.round(10 * X), y if method.loss.classifies else np.round(10 * y)
    with jax.enable_x64(method.dtype == np.float64):
        result = method.call(container(X), container(y[:, None]))
        np.testing.assert_allclose(result.predict(container(X)), method(X, y).predict(X), atol=0.01)


def test_bad_input_is_named(method):
    X, y = (part.astype(method.dtype) for part in method.data(12))
    holed = X.copy()
    holed[3, 2] = np.nan
    for arguments, message in [
        ({"X": holed}, r"X\[3, 2\] is nan"),
        ({"y": np.where(np.arange(N) == 5, np.inf, y)}, r"y\[5\] is inf"),
        ({"y": y[1:]}, "y has 79 entries, but X has 80 rows"),
        ({"X": X[:0], "y": y[:0]}, "X has no rows"),
        ({"weights": 1.0 - 2 * (np.arange(N) == 6)}, r"weights\[6\] is -1"),
        ({"penalty": rr.L1(-1)}, "lam must be finite and nonnegative"),
        ({"penalty": rr.SCAD(0.1, a=2)}, "a must be finite and greater than 2"),
        ({"X": scipy.sparse.csr_array(holed)}, r"X\[3, 2\] is nan"),
        *[({"y": np.arange(N) % 3}, "two labels")] * method.loss.classifies,
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            method.call(**{"X": X, "y": y, **arguments})


def test_the_step_limit_warns_and_is_never_converged(method, recwarn):
    X, y = method.data(13)
    result = method(X, y, max_steps=0)
    if method.family == "trimmed" and not method.fits and result.converged:
        return method.assert_optimal(result, X, y, rr.L1(LAM))  # Its search counts no steps.
    assert not result.converged and "max_steps" in str(recwarn.pop(rr.ConvergenceWarning).message)


@pytest.mark.parametrize("seed", range(6))
def test_converged_is_never_false(solver, seed):
    """On hostile data and at any step limit, a solve may give up but may not claim too much."""
    rng, (X, y) = np.random.default_rng(seed), solver.data(seed)
    X[:, 2:] = X[:, :1] + 10.0 ** rng.integers(-3, 1, P - 2) * rng.standard_t(3, (N, P - 2))
    if not solver.loss.classifies:
        y += rng.standard_cauchy(N)
    weights, penalty = rng.integers(0, 3, N) * 1.0, rr.L1(rng.choice([0.01, 0.1]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rr.ConvergenceWarning)
        results = [solver(X, y, penalty, weights=weights, max_steps=k) for k in (2, 6, 20, 5000)]
    assert results[-1].converged
    for result in {
        int(solution.steps): solution for solution in results if solution.converged
    }.values():
        solver.assert_optimal(result, X, y, penalty, weights)


def test_calls_in_a_loop_compile_nothing_and_hold_nothing(method, caplog):
    method(*method.data(0))
    before = len(jax.live_arrays())
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for seed in range(1, 4):
            method.call(*(part.astype(method.dtype) for part in method.data(seed)))
    assert "Compiling" not in caplog.text and len(jax.live_arrays()) <= before


@pytest.mark.slow
@pytest.mark.parametrize("method", methods([False]))
def test_a_hundred_thousand_rows_form_no_pairs(method):
    X, y = (jax.ShapeDtypeStruct(shape, method.dtype) for shape in ((100_000, P), (100_000,)))
    sizes = jax.jit(method.call).lower(X, y).as_text()
    assert "100000x" in sizes and "100000x100000" not in sizes and "<4999950000" not in sizes


@pytest.mark.slow
def test_a_bad_lane_is_a_status_and_gradients_are_finite(solver):
    X, y = solver.data(14)
    ys = np.stack([y, np.where(np.arange(N) == 0, np.nan, y), np.sign(y), np.sign(X[:, 0])])

    def size(X, y):
        result = solver.call(X, y)
        return result.coef @ result.coef, result

    run = jax.jit(jax.vmap(jax.grad(size, has_aux=True), (None, 0)))
    gradient, batch = run(X.astype(solver.dtype), ys.astype(solver.dtype))
    assert batch.converged[0] and batch.status[1] == rr.Status.invalid_input
    np.testing.assert_allclose(batch.coef[0], solver(X, y).coef, **solver.close)
    has_minimum = ~np.isin(batch.status, [rr.Status.invalid_input, rr.Status.collapsed])
    assert np.isfinite(gradient[has_minimum]).all()
