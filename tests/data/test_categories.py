"""Categorical, text and boolean columns, against least squares on dummies made by hand."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import cross_val_score

import robustreg_jax as rr
from robustreg_jax.sklearn import RobustClassifier, RobustRegressor, SubgroupRegressor

RNG, N = np.random.default_rng(0), 120
COLUMNS = {
    "dose": RNG.normal(size=N),
    "colour": RNG.choice(["red", "green", "blue", "grey"], N, p=[0.4, 0.2, 0.2, 0.2]),
    "site": RNG.choice(list("abcde"), N),
    "treated": RNG.random(N) < 0.5,
}
FRAME = pd.DataFrame(COLUMNS).astype({"site": "category"})
POLARS = pl.DataFrame(COLUMNS).with_columns(pl.col("site").cast(pl.Categorical))
Y = (
    2 * FRAME.dose
    + FRAME.colour.map({"red": 0, "green": 3, "blue": -2, "grey": 0.05})
    + FRAME.treated
)
Y = Y.to_numpy(float) + 0.4 * RNG.standard_t(4, N)


@pytest.mark.parametrize("frame", [FRAME, POLARS], ids=["pandas", "polars"])
def test_the_levels_of_a_column_are_selected_together_and_named(frame):
    model = pickle.loads(pickle.dumps(rr.fit(frame, Y)))
    coef = {
        name: float(value)
        for name, value in zip(model.feature_names, model.coef, strict=True)
        if value
    }
    expected = {
        "dose": 2,
        "colour[blue]": -2,
        "colour[green]": 3,
        "colour[grey]": 0.05,
        "treated": 1,
    }
    assert coef == pytest.approx(expected, abs=0.25)
    assert "colour[green]" in model.summary() and "colour[red]" in model.summary()
    for other in FRAME[FRAME.columns[::-1]], POLARS, FRAME.astype({"site": str}):
        np.testing.assert_allclose(model.predict(other[:7]), model.predict(frame)[:7])
    np.testing.assert_allclose(model.predict(FRAME.iloc[3]), model.predict(frame)[3:4])
    table = rr.infer(model, frame, Y)
    assert table.p_value[table.feature_names.index("colour[green]")] < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("intercept", [True, False])
def test_with_no_penalty_it_is_least_squares_on_all_dummies(intercept):
    A = pd.get_dummies(FRAME).to_numpy(float)
    model = rr.fit(FRAME, Y, rr.Squared(), None, intercept=intercept)
    np.testing.assert_allclose(model.predict(FRAME), A @ np.linalg.lstsq(A, Y)[0], atol=1e-6)


@pytest.mark.slow
def test_factors_and_bounds_are_given_for_the_columns_of_the_frame():
    model = rr.fit(FRAME, Y, penalty=rr.SCAD(factor=[1, 1, 0, 1], lower=[-9, -1, -9, -9]))
    coef = dict(zip(model.feature_names, np.asarray(model.coef), strict=True))
    assert coef["colour[blue]"] == -1 and all(
        value for name, value in coef.items() if "site" in name
    )


def test_the_regressor_takes_them():
    model = RobustRegressor().fit(FRAME, Y)
    np.testing.assert_allclose(model.predict(FRAME), rr.fit(FRAME, Y).predict(FRAME), atol=1e-9)
    assert list(model.feature_names_in_) == list(FRAME) and model.n_features_in_ == 4
    assert "colour[green]" in model.summary()


@pytest.mark.slow
def test_so_do_the_other_estimators():
    model = RobustClassifier().fit(POLARS, np.where(Y > 1, "high", "low"))
    assert (
        model.score(POLARS, np.where(Y > 1, "high", "low")) > 0.9
        and "colour[green]" in model.summary()
    )
    model = SubgroupRegressor().fit(FRAME, Y + 5 * (np.arange(N) % 2))
    assert model.n_groups_ == 2 and np.mean(model.labels_ == np.arange(N) % 2) > 0.95


@pytest.mark.parametrize("fit", [rr.fit, RobustRegressor().fit], ids=["fit", "estimator"])
def test_what_cannot_be_a_level_is_named(fit):
    with pytest.raises(ValueError, match="levels that the fit has not seen: 'Red'"):
        fit(FRAME, Y).predict(FRAME.assign(colour="Red"))
    for column, message in [
        ([None, *FRAME.colour[1:]], "column 'colour' of X has a missing value in row 0"),
        ([f"name {i % 110}" for i in range(N)], "column 'colour' of X has 110 levels in 120 rows"),
        (pd.date_range("2020-01-01", periods=N), "column 'colour' of X must hold real numbers"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            fit(FRAME.assign(colour=column), Y)
    with pytest.raises(ValueError, match=r"in column 'dose', is nan"):
        fit(FRAME.assign(dose=np.nan), Y)
    with pytest.raises(ValueError, match="y has another index than X"):
        fit(FRAME, pd.Series(Y)[::-1])


def test_a_new_level_is_an_error_of_a_result_and_the_usual_level_to_an_estimator():
    new, message = FRAME.assign(colour="pink"), "levels that the fit has not seen: 'pink'"
    with pytest.raises(ValueError, match=message):
        rr.fit(FRAME, Y).predict(new)
    model = RobustRegressor().fit(FRAME, Y)
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_allclose(model.predict(new), model.predict(FRAME.assign(colour="red")))


@pytest.mark.filterwarnings("ignore:.*levels that the fit has not seen")
def test_a_rare_level_leaves_every_fold_with_a_score():
    frame = FRAME.assign(colour=["pink", *FRAME.colour[1:]])
    assert (cross_val_score(RobustRegressor(), frame, Y, cv=3) > 0.8).all()


def test_select_from_model_keeps_or_drops_a_factor_as_one_feature():
    selector = SelectFromModel(RobustRegressor(), threshold=1e-9).fit(FRAME, Y)
    assert list(selector.get_feature_names_out()) == ["dose", "colour", "treated"]
    model = selector.estimator_
    assert model.coef_.shape == (model.n_features_in_,) and model.encoded_coef_.shape == (9,)
