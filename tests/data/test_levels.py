"""Frames as people save and type them: each gives the clean result, or an error that shows why."""

import datetime
import decimal
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracles import regression

import robustreg_jax as rr

X, Y = regression(0)
ROWS = [f"patient {k}" for k in range(40)]
FRAME = pd.DataFrame(X[:, :7], columns=list("abcdefg"), index=ROWS)
AGES = [str(20.5 + k) for k in range(40)]
DAYS = [datetime.date(2020, 1, 1) + datetime.timedelta(k) for k in range(40)]


def solved(column, library=pd):
    frame = FRAME.assign(last=column)
    if library is pl:
        frame = pl.DataFrame({name: FRAME[name].to_numpy() for name in FRAME} | {"last": column})
    return rr.solve(frame, Y, "huber", rr.L1(0.1))


@pytest.mark.parametrize("cell", ["?", "#DIV/0!", "1,5", "(3.2)", "years", "", "12 kg"])
def test_a_stray_cell_is_quoted_with_its_row(cell):
    column = [*AGES[:7], cell, *AGES[8:]]
    for library, row in (pd, "the row with the index 'patient 7'"), (pl, "row 7"):
        with pytest.raises(ValueError) as error:
            solved(column, library)
        assert all(part in str(error.value) for part in ("'last'", row, repr(cell)))


def test_a_stray_cell_among_few_distinct_numbers_is_no_level():
    with pytest.raises(ValueError, match=r"holds '\?'"):
        solved(["?", *["1.5", "2.5", "3.5"] * 13])


@pytest.mark.parametrize("kind", [str, decimal.Decimal, object])
def test_numbers_of_any_type_are_numbers(kind):
    ages = np.array(AGES, float)
    column = pd.Series(ages, ROWS, object) if kind is object else list(map(kind, AGES))
    np.testing.assert_allclose(solved(column).coef, solved(ages).coef)


@pytest.mark.parametrize("library", [pd, pl])
def test_text_of_digits_is_levels_if_they_are_few_and_otherwise_refused(library):
    names = solved(["02134", "10001"] * 20, library).feature_names
    assert names[-1] == "last[10001]"
    with pytest.raises(ValueError, match=r"text of digits with 40 values.*numeric.*categorical"):
        solved([f"{k:05}" for k in range(40)], library)


@pytest.mark.parametrize(
    "other", ["Café", "café ", "café\x7f", unicodedata.normalize("NFD", "café")]
)
def test_two_spellings_of_a_level_are_both_shown(other):
    column = ["café", "café", "tea", other] * 10
    with pytest.raises(ValueError) as error:
        solved(column)
    assert ascii(other) in str(error.value) and ascii("café") in str(error.value)
    assert len(solved(pd.Categorical(column)).feature_names) == 9


@pytest.mark.parametrize("other", ["iced\ttea", "iced\ntea", "iced  tea", "iced\u200b tea"])
def test_spaces_that_look_alike_make_no_new_level(other):
    with pytest.raises(ValueError, match="differ only in case, spaces"):
        solved(["iced tea", "iced tea", "coffee", other] * 10)


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize(
    "column",
    [DAYS, [datetime.datetime(2020, 1, 1, k % 24) for k in range(40)], [d - DAYS[0] for d in DAYS]],
    ids=["dates", "times", "durations"],
)
def test_dates_and_durations_are_refused_by_name(column, library):
    with pytest.raises((TypeError, ValueError), match="column 'last' of X"):
        solved(column, library)


def test_columns_with_numbers_as_names_are_matched_by_name():
    shuffled = pd.DataFrame(X)[[2, 0, 1, 3, 4, 5, 6, 7]]
    result = rr.solve(shuffled, Y, "huber", rr.L1(0.1))
    np.testing.assert_allclose(result.predict(pd.DataFrame(X)), result.predict(shuffled))


def test_a_missing_response_is_named_by_the_index():
    y = pd.Series(Y, ROWS).mask(np.arange(40) == 3)
    with pytest.raises(ValueError, match="the row with the index 'patient 3'"):
        rr.solve(FRAME, y, "huber")
