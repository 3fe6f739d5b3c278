"""Times as users write them, and what must not depend on units or on the order of rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyspatial as ps
from pyspatial.geometry.time_axis import TimeAxis
from pyspatial.priors import Fixed
from tests.simulated import local_level, rows

SERIES = local_level().data[:30]


def fitted(data, formula="y ~ 1", method="laplace", **options):
    return ps.DLM(formula, data, time="t", **options).fit(method, seed=1)


@pytest.mark.parametrize("method", ["laplace", "ml"])
def test_a_gap_is_the_same_as_missing_responses(method):
    gap = SERIES["t"].isin([4, 5, 6])
    absent, missing = (
        fitted(x, method=method) for x in (SERIES[~gap], SERIES.assign(y=SERIES["y"].mask(gap)))
    )
    pd.testing.assert_frame_equal(absent.summary(), missing.summary())
    pd.testing.assert_frame_equal(absent.effect("level"), missing.effect("level"))
    assert missing.predict()["sd"][5] > missing.predict()["sd"][15]


@pytest.mark.parametrize(
    ("times", "following"),
    [
        ([1, 2, 3, 7, 8], 9),
        (np.arange(1900, 2000, 10), 2000),
        (
            pd.to_datetime(["2020-01-01", "2020-04-01", "2020-10-01", "2021-01-01"]),
            pd.Timestamp("2021-04-01"),
        ),
        (
            pd.to_datetime(["2023-10-31", "2023-11-30", "2023-12-31", "2024-01-31"]),
            pd.Timestamp("2024-02-29"),
        ),
        (pd.date_range("2024-03-04", periods=5, freq="7D").tolist(), pd.Timestamp("2024-04-08")),
        (pd.bdate_range("2024-03-04", periods=20).tolist(), pd.Timestamp("2024-04-01")),
        (
            pd.date_range("2024-03-30 22:00", periods=6, freq="h", tz="Europe/Berlin"),
            pd.Timestamp("2024-03-31 05:00", tz="Europe/Berlin"),
        ),
        (pd.period_range("2020Q1", periods=4, freq="Q"), pd.Period("2021Q1")),
        (["2020-11", "2020-12", "2021-02"], pd.Timestamp("2021-03-01")),
        (np.round(2001 + np.arange(24) / 12, 2), 2003.0),
    ],
)
def test_the_step_is_inferred_and_forecasts_are_labelled(times, following):
    data = pd.DataFrame({"t": times, "y": np.sin(np.arange(len(times)))})
    fit = fitted(data, priors={"sigma": Fixed(1), "level_sd": Fixed(1)})
    assert fit.forecast(1).index.tolist() == [following]
    assert fit.forecast(1).index.name == "t"


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0.0, 1.0, 2.0, 3.37, 4.0, 5.0, 6.0], r"not equally spaced: see '3.37'"),
        (pd.to_datetime(["2020-01-01", "2020-01-08", "2020-01-17", "2020-01-22"]), "2020-01-17"),
        ([0, 1, 2, 2.3456, 3, 5, 6, 8, 9, 10, 12, 13, 15, 16], "see '2.3456'"),
        ([1, 2, 3, 10**9], "limit is 5,000,000.*STAR"),
        (["spring", "summer"], "numbers, dates or periods"),
        ([5, 5], "two different times"),
    ],
)
def test_unusable_times_are_named(times, message):
    with pytest.raises(ps.InputError, match=message):
        TimeAxis(pd.Series(times), "t")


def test_rows_at_one_time_share_the_state():
    twice = pd.concat([SERIES.assign(y=SERIES["y"] + shift) for shift in (-1, 1)])
    both = fitted(twice, priors={"sigma": Fixed(np.sqrt(2)), "level_sd": Fixed(0.5)}, method="ml")
    means = fitted(SERIES, priors={"sigma": Fixed(1), "level_sd": Fixed(0.5)}, method="ml")
    pd.testing.assert_frame_equal(both.effect("level"), means.effect("level"))


@settings(max_examples=4)
@given(
    st.integers(0, 99),
    st.sampled_from([1e-6, 1e6]),
    st.sampled_from([0, 1e6]),
    st.sampled_from(["laplace", "ml"]),
)
def test_row_order_and_units_change_nothing(seed, factor, shift, method):
    data = SERIES.assign(x=rows(30)["x"], w=rows(30)["east"])
    changed = data.assign(
        y=(data["y"] + shift) * factor, x=1000 * data["x"] + 5e5, w=data["w"] / 1e3
    )
    changed = changed.sample(frac=1, random_state=seed)
    terms = [ps.Trend(), ps.Dynamic("w")]
    a, b = (fitted(x, "y ~ x", method, terms=terms).predict(kind="mean") for x in (data, changed))
    assert b.index.equals(changed.index)
    assert np.abs((b["mean"] / factor - shift - a["mean"]) / a["sd"]).max() < 0.02
    assert np.abs(b["sd"] / factor / a["sd"] - 1).max() < 0.05


@pytest.mark.parametrize("method", ["laplace", "hmc", "ml"])
def test_an_observation_sd_near_zero_gives_no_negative_variance(method):
    fit = fitted(SERIES, priors={"sigma": Fixed(1e-6)}, method=method)
    level = fit.effect("level")
    assert level["mean"].to_numpy() == pytest.approx(SERIES["y"].to_numpy(), abs=1e-6)
    assert level["sd"].between(0, 2e-6).all()
    assert fit.summary().iloc[0, 0] == pytest.approx(
        SERIES["y"].diff().pow(2).mean() ** 0.5, rel=0.1
    )


def test_a_forecast_does_not_depend_on_its_length_and_needs_its_covariates():
    fit = fitted(SERIES.assign(x=rows(30)["x"]), "y ~ x")
    future = pd.DataFrame({"x": [0.3, -1, 2]})
    pd.testing.assert_frame_equal(fit.forecast(3, future)[:2], fit.forecast(2, future[:2]))
    with pytest.raises(ps.InputError, match="future values of 'x'"):
        fit.forecast(3)
    with pytest.raises(ps.InputError, match="before the model's first"):
        fit.predict(future.assign(t=-1))


def test_a_dynamic_coefficient_replaces_the_fixed_one_and_the_level_the_intercept():
    model = ps.DLM("y ~ x + east", rows(), time="t", terms=[ps.Trend(), ps.Dynamic("x")])
    assert list(model.priors) == [
        "east",
        "sigma",
        "level_sd",
        "level_initial",
        "dynamic_x_sd",
        "dynamic_x_initial",
    ]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ps.Trend(3), "order 1 or 2"),
        (lambda: ps.Seasonal(52.18), "Harmonic takes any other"),
        (lambda: ps.Harmonic(4, 3), "at least 6"),
        (lambda: ps.StateBlock([1, 0], [[1]]), "square matrix"),
        (
            lambda: ps.DLM("y ~ 1", SERIES, time="t", terms=[ps.ARMA(1, 0)]),
            "ARMA.* is none of them",
        ),
        (
            lambda: ps.DLM("y ~ 1", SERIES, time="t", terms=[ps.Seasonal(2), ps.Seasonal(3)]),
            "give a term a name=",
        ),
        (
            lambda: ps.DLM("y ~ 1", SERIES, time="t", priors={"level": Fixed(1)}),
            "Valid choices: 'sigma', 'level_sd'",
        ),
        (lambda: ps.DLM("y ~ 1", SERIES, time="time"), "Unknown column 'time'"),
    ],
)
def test_impossible_models_are_refused(make, message):
    with pytest.raises(ps.InputError, match=message):
        make()


@pytest.mark.parametrize("method", ["laplace", "hmc", "ml"])
def test_a_forecast_does_not_depend_on_the_origin_of_a_covariate(method):
    x = 10 + rows(30)["x"]
    data = SERIES.assign(x=x, y=5 * x + 0.1 * SERIES["y"])
    fit = fitted(data, "y ~ x", method)
    now, ahead = fit.predict(pd.DataFrame({"t": data["t"].max() + np.arange(2), "x": 10}))["mean"]
    assert ahead == pytest.approx(now, abs=0.05)
