"""Gaps, repeats, dates and vast spans, in every model and term that has a time."""

import numpy as np
import pandas as pd
import pytest

import pyspatial as ps
from tests.models.inputs.cases import SITES, TERMS, assert_same, quick, series

ON_AN_AXIS = ["AR1", "SPDE", "CopulaRegression"]
DATES = {
    "no frequency": pd.DatetimeIndex(pd.date_range("2020-01-06", periods=10, freq="7D").tolist()),
    "month ends": pd.date_range("2023-07-31", periods=10, freq="ME"),
    "periods": pd.period_range("2020Q1", periods=10, freq="Q"),
    "decimal years": pd.Index(2000 + np.arange(10) / 4),
}


@pytest.mark.parametrize("name", TERMS)
def test_a_gap_is_the_same_as_missing_responses(name):
    model = series(name)
    gap = model.data["t"].between(3, 5)
    absent = quick(model.replace(data=model.data[~gap]))
    missing = quick(model.replace(data=model.data.assign(y=model.data["y"].mask(gap))))
    assert_same(absent.summary().loc[["f_sd"]], missing.summary().loc[["f_sd"]], 1e-3)
    found, expected = (fit.predict(model.data, "mean") for fit in (absent, missing))
    assert_same(found[["mean"]].assign(sd=expected["sd"]), expected[["mean", "sd"]], 1e-3)
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=4 / np.sqrt(100))


@pytest.mark.parametrize("name", TERMS)
def test_rows_at_one_time_share_the_state(name):
    once, doubled = series(name), series(name, 0.4 * np.sqrt(2))
    twice = pd.concat([once.data.assign(y=once.data["y"] + shift) for shift in (-1, 1)])
    assert_same(quick(doubled.replace(data=twice)).effect("f"), quick(once).effect("f"), 1e-3)


@pytest.mark.parametrize("kind", DATES)
@pytest.mark.parametrize("name", ON_AN_AXIS)
def test_the_step_is_inferred_and_forecasts_are_labelled(name, kind):
    model, times = series(name), DATES[kind]
    model = model.replace(data=model.data.query("t != 4"))
    dated = quick(model.replace(data=model.data.assign(t=times[model.data["t"]])))
    table = dated.forecast(2, SITES[:2])
    assert table.index.tolist() == times[8:].tolist()
    assert_same(table, quick(model).forecast(2, SITES[:2]))


@pytest.mark.parametrize("name", [*ON_AN_AXIS, "DLM", "SpaceTimeDLM"])
@pytest.mark.parametrize(
    ("last", "message"),
    [(7.37, "not equally spaced: see '7.37'"), (10**9, "limit is 5,000,000.*STAR with an RW1")],
    ids=["irregular", "vast"],
)
def test_unusable_times_are_named(name, last, message):
    model = series(name)
    with pytest.raises(ps.InputError, match=message):
        model.replace(data=model.data.assign(t=[last if t == 7 else t for t in model.data["t"]]))
