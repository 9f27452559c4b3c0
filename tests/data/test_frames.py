"""Column names, row indexes and masks, through every entry point."""

import io
import pickle

import jax
import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracles import grouped_regression, regression

import robustreg_jax as rr
from robustreg_jax.sklearn import RobustClassifier, RobustRegressor, SubgroupRegressor

matplotlib.use("Agg")
NAMES = ["cost_$_per_$", "_id", *"cdefgh"]
X, Y = regression(0)
FRAME = pd.DataFrame(X, columns=NAMES)
TERMS = rr.Rank(), rr.L1(0.1)
FUSED = rr.Huber(0.5), rr.MCP(0.5, factor=10 / 1600), rr.L1(0.05)
CALLS = {
    "solve": lambda X, y, **options: rr.solve(X, y, *TERMS, **options),
    "fit": rr.fit,
    "path": lambda X, y, **options: rr.path(X, y, rr.Rank(), rr.L1(), n_lams=6, **options).best(),
    "cross_validate": lambda X, y, **options: (
        rr.cross_validate(X, y, rr.Rank(), rr.L1(), n_lams=6, **options).solution
    ),
    "solve_subgroups": lambda X, y, **options: rr.solve_subgroups(X, y, *FUSED, **options),
}
OTHERS = {
    "tune": lambda X, y, **options: (
        rr.tune(X, y, rr.Huber(), rr.L1(0.1), steps=0, **options).solution
    ),
    "fit_subgroups": rr.fit_subgroups,
    "subgroup_path": lambda X, y, **options: rr.subgroup_path(X, y, *FUSED, **options).best(),
}
ESTIMATORS = RobustRegressor, RobustClassifier, SubgroupRegressor


@pytest.mark.quick_cases("solve-*", "fit-*", "path-*", "cross_validate-*")
@pytest.mark.parametrize(
    "frame", [FRAME, pl.from_dict(dict(zip(NAMES, X.T, strict=True)))], ids=["pandas", "polars"]
)
@pytest.mark.parametrize(
    "name", [*CALLS, *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)]
)
def test_results_keep_the_names_and_match_them(name, frame):
    y = grouped_regression(0)[1] if "subgroup" in name else Y
    result = pickle.loads(pickle.dumps((CALLS | OTHERS)[name](frame, y)))
    assert result.feature_names == tuple(NAMES) and NAMES[0] in result.summary()
    expected = result.predict(X)
    for other in frame[NAMES[::-1]], FRAME.assign(extra="text"), pd.DataFrame(X):
        np.testing.assert_allclose(result.predict(other), expected)
    np.testing.assert_allclose(result.predict(FRAME.iloc[3][::-1]), expected[3:4])
    with pytest.raises(ValueError, match="lacks columns that the fit had: '_id'"):
        result.predict(FRAME.rename(columns={"_id": "id"}))


def test_names_are_no_arrays_and_compile_nothing(caplog):
    plain = rr.solve(X, Y, *TERMS)
    with jax.log_compiles():
        named = rr.solve(FRAME, Y, *TERMS)
    assert "Compiling" not in caplog.text and plain.feature_names is None
    assert len(jax.tree.leaves(named)) == len(jax.tree.leaves(plain))
    assert jax.jit(lambda result: result)(named).feature_names == tuple(NAMES)


def test_numbers_and_repeats_as_names():
    numbered = pd.DataFrame(X)
    for model in rr.solve(numbered, Y, *TERMS), RobustRegressor().fit(numbered, Y):
        np.testing.assert_allclose(model.predict(numbered.iloc[:, ::-1]), model.predict(X))
    repeated = pd.DataFrame(X, columns=list("aabcdefg"))
    result = rr.solve(repeated, Y, *TERMS)
    np.testing.assert_allclose(result.predict(repeated), result.predict(X))
    with pytest.raises(ValueError, match="names repeat: 'a'"):
        result.predict(repeated.iloc[:, ::-1])


def test_a_validation_set_is_matched_too():
    def scores(other):
        return rr.cross_validate(FRAME, Y, *TERMS, [0.1], validation=(other, Y)).scores

    np.testing.assert_allclose(scores(FRAME[NAMES[::-1]]), scores(X))


def entry_points():
    fits = {
        kind.__name__: lambda X, y, weights=None, kind=kind: kind().fit(X, y, weights)
        for kind in ESTIMATORS
    }
    others = {
        "lambda_max": lambda X, y, **options: rr.lambda_max(X, y, rr.Rank(), **options),
        "subgroup_lambda_max": lambda X, y, **options: rr.subgroup_lambda_max(
            X, y, rr.Huber(), **options
        ),
        "solve_model": lambda X, y, **options: rr.solve_model(None, X, y, rr.Huber(), **options),
    }
    return [pytest.param(call, id=name) for name, call in (CALLS | OTHERS | fits | others).items()]


@pytest.mark.parametrize("call", entry_points())
def test_rows_in_another_order_and_masks_are_refused(call):
    with pytest.raises(ValueError, match="y has another index than X"):
        call(FRAME, pd.Series(Y).sort_values())
    with pytest.raises(ValueError, match=r"weights? has another index than y"):
        call(X, pd.Series(Y), weights=pd.Series(np.ones(40))[::-1])
    with pytest.raises(ValueError, match=r"y\[7\] is masked"):
        call(X, np.ma.masked_array(Y, np.arange(40) == 7))


@pytest.mark.parametrize(
    "call", [CALLS["solve"], rr.fit, RobustRegressor().fit], ids=["solve", "fit", "estimator"]
)
def test_errors_name_the_column(call):
    holed = pl.from_dict(dict(zip(NAMES, X.T, strict=True)) | {"e": [None, *X[1:, 4]]})
    for frame in FRAME.assign(e=pd.array([None, *range(39)], "Int64")), holed:
        with pytest.raises(ValueError, match=r"X\[0, 4\], in column 'e', is nan"):
            call(frame, Y)
    with pytest.raises(TypeError, match="column 'f' of X must hold real numbers"):
        call(FRAME.assign(f=pd.Timestamp("2020-01-01")), Y)


@pytest.mark.parametrize("labels", [Y > 0, np.sign(Y)], ids=["booleans", "signs"])
def test_labels_that_are_fitted_as_numbers_are_warned_of(labels):
    with pytest.warns(UserWarning, match="looks like labels"):
        rr.fit(X, labels)


def test_an_estimator_passes_the_names_on_to_its_result():
    model = RobustRegressor().fit(FRAME, Y)
    np.testing.assert_allclose(model.result_.predict(FRAME[NAMES[::-1]]), model.predict(FRAME))
    with pytest.raises(ValueError, match="same order"):
        model.predict(FRAME[NAMES[::-1]])
    with pytest.raises(ValueError, match="masked"):
        model.predict(np.ma.masked_less(X, 0))


def test_a_plot_shows_the_names_as_they_are():
    ax = rr.plot.path(rr.path(FRAME, Y, rr.Rank(), rr.L1(), n_lams=6))
    ax.figure.savefig(io.BytesIO())  # Mathematical text would fail only here.
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == NAMES[:2]
    matplotlib.pyplot.close(ax.figure)
