"""Gaps, repeats, dates and vast spans, in every model and term that has a time."""

import numpy as np
import pandas as pd
import pytest

import pyspatial as ps
from pyspatial.priors import Fixed, Normal
from tests.models.inputs.cases import assert_same, quick, small
from tests.simulated import coarse_mesh

SITES = pd.DataFrame({"u": [0.2, 0.8, 0.4], "v": [0.3, 0.4, 0.9]})
TERMS = {
    "AR1": (ps.AR1("t", name="f"), {"f_rho": Fixed(0.7)}),
    "RW1": (ps.RW1("t", name="f"), {}),
    "RW2": (ps.RW2("t", name="f"), {"f_trend": Normal(0, 10)}),
    "SPDE": (
        ps.SPDE("u", "v", coarse_mesh(), time="t", name="f"),
        {"f_rho": Fixed(0.7), "f_range": Fixed(1.0)},
    ),
}
ON_AN_AXIS = ["AR1", "SPDE", "CopulaRegression"]
DATES = {
    "no frequency": pd.DatetimeIndex(pd.date_range("2020-01-06", periods=10, freq="7D").tolist()),
    "month ends": pd.date_range("2023-07-31", periods=10, freq="ME"),
    "periods": pd.period_range("2020Q1", periods=10, freq="Q"),
    "decimal years": pd.Index(2000 + np.arange(10) / 4),
}


def series(name, sigma=0.4):
    """A model at times 0 to 7: STAR with that term, or the class of that name."""
    if name not in TERMS:
        return small(name).replace(formula="y ~ 1", data=small(name).data.query("t < 8"))
    data = SITES.merge(pd.DataFrame({"t": range(8)}), how="cross")
    data["y"] = np.sin(data["t"]) + np.random.default_rng(1).normal(0, 0.4, len(data))
    term, priors = TERMS[name]
    priors = priors | {
        "sigma": Fixed(sigma),
        "Intercept": Normal(0, 1e3),
        "f_sd": ps.priors.PC(2, 0.05),
    }
    return ps.STAR("y ~ 1", data, terms=[term], priors=priors)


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
