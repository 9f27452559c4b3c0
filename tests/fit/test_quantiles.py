"""Several quantiles in one call are the single fits, on a leading axis."""

import pickle

import jax
import matplotlib
import numpy as np
import pytest
from oracles import regression

import robustreg_jax as rr
from robustreg_jax.fit import procedure

matplotlib.use("Agg")
X, Y = regression(0)
LEVELS = [0.6, 0.4, 0.5]
SEVERAL = rr.Quantile(LEVELS)


def test_each_level_is_its_own_solve_and_predictions_do_not_cross():
    batch, far = rr.solve(X, Y, SEVERAL), 20 * X
    alone = [rr.solve(X, Y, rr.Quantile(q)) for q in LEVELS]
    np.testing.assert_allclose(batch.coef, [solution.coef for solution in alone])
    raw = np.array([solution.predict(far) for solution in alone])
    assert np.any(raw[0] < raw[1])
    for result in batch, pickle.loads(pickle.dumps(batch)):
        np.testing.assert_allclose(result.predict(far), np.sort(raw, axis=0)[[2, 0, 1]])
    np.testing.assert_allclose(jax.tree.map(lambda leaf: leaf[0], batch).predict(far), raw[0])
    assert "Solution at the quantile 0.4" in batch.summary()


def test_each_level_gets_its_errors_and_its_band():
    table = rr.infer(rr.solve(X, Y, SEVERAL), X, Y)
    alone = rr.infer(rr.solve(X, Y, rr.Quantile(0.4)), X, Y)
    np.testing.assert_allclose(table.to_frame().loc[0.4], alone.to_frame())
    assert table.test([0, 1]).p_value[1] == pytest.approx(alone.test([0, 1]).p_value)
    ax = rr.plot.quantiles(table, "x1")
    np.testing.assert_allclose(
        ax.lines[1].get_xydata().T, [sorted(LEVELS), table.estimate[[1, 2, 0], 1]]
    )
    band = ax.collections[0].get_paths()[0].vertices
    assert band[band[:, 0] == 0.4, 1].max() == pytest.approx(alone.upper[1])
    with pytest.raises(ValueError, match="columns must be among x0"):
        rr.plot.quantiles(table, "age")
    with pytest.raises(ValueError, match="a list of levels"):
        rr.plot.quantiles(alone)


@pytest.mark.slow
def test_the_levels_of_a_fit_share_one_screen(monkeypatch):
    rows, purposes, screened = X.copy(), [], procedure.screened
    rows[3, 0] = 50

    def counted(kept, purpose):
        purposes.extend([purpose] * (not kept.reasons.any()))
        return screened(kept, purpose)

    monkeypatch.setattr(procedure, "screened", counted)
    estimator = rr.sklearn.RobustRegressor(SEVERAL).fit(rows, Y)
    model = estimator.result_
    assert len(purposes) == 1 and model.set_aside[:, 3].all()
    np.testing.assert_allclose(model.coef[2], rr.fit(rows, Y, rr.Quantile(0.5)).coef, atol=1e-8)
    np.testing.assert_allclose(estimator.predict(20 * X), np.transpose(model.predict(20 * X)))


@pytest.mark.slow
def test_traced_levels_and_paths():
    def intercepts(levels):
        return rr.solve(X, Y, rr.Quantile(levels), rr.L1(0.1)).predict(X)

    np.testing.assert_allclose(jax.jit(intercepts)(np.array(LEVELS)), intercepts(LEVELS), atol=1e-5)
    path = rr.path(X, Y, SEVERAL, rr.L1(), [0.3, 0.1])
    np.testing.assert_allclose(path.predict(X)[:, 1], intercepts(LEVELS), atol=1e-5)


def test_bad_levels_are_named():
    for q, y, message in [
        ([0.5, 1.0], Y, "Quantile 1: q must be strictly between 0 and 1"),
        ([], Y, "a number or a list of numbers"),
        (LEVELS, np.c_[Y, Y], "a single response"),
    ]:
        with pytest.raises(ValueError, match=message):
            rr.solve(X, y, rr.Quantile(q))
