"""Coded times, working weeks and local clocks, through the models that have a time."""

import numpy as np
import pandas as pd
import pytest

import pyspatial as ps
from pyspatial.api.builder import Builder, model_from_file
from pyspatial.io.spec import describe
from pyspatial.priors import Fixed
from tests.models.inputs.cases import WITH_TIMES, assert_same, quick, series, with_time_options

pytestmark = pytest.mark.filterwarnings("error::pyspatial.InputWarning")
MONTHS = pd.date_range("2019-09-01", periods=10, freq="MS")
FIXED = {"sigma": Fixed(0.1), "level_sd": Fixed(0.001)}


@pytest.mark.parametrize("name", WITH_TIMES)
def test_coded_and_stated_times_give_the_fit_of_dates(name):
    model = series(name)
    t = model.data["t"]
    dated = quick(model.replace(data=model.data.assign(t=MONTHS[t])))
    expected = dated.predict(model.data.assign(t=MONTHS[t + 2]), "mean")
    codes, days = MONTHS.strftime("%Y%m").astype(int), MONTHS.strftime("%d/%m/%Y")
    with pytest.raises(ps.InputError, match='time_format="%d/%m/%Y"'):
        model.replace(data=model.data.assign(t=days[t]))
    stated = with_time_options(model, model.data.assign(t=days[t]), {"time_format": "%d/%m/%Y"})
    coded = model.replace(data=model.data.assign(t=codes[t]))
    rebuilt = Builder(fetch=np.array).model(describe(stated._bound, np.ndarray.tolist), stated.data)
    for times, other in ((codes, coded), (days, rebuilt)):
        assert_same(quick(other).predict(model.data.assign(t=times[t + 2]), "mean"), expected)


def test_a_model_file_states_the_format_and_the_step(tmp_path):
    (tmp_path / "d.csv").write_text("t,y\n43470,1\n43510,2\n43560,4\n")
    (tmp_path / "m.toml").write_text(
        'model = "DLM"\nformula = "y ~ 1"\ndata = "d.csv"\ntime = "t"\n'
        'time_format = "excel"\ntime_step = "month"\n'
    )
    fit = quick(model_from_file(tmp_path / "m.toml")[0])
    assert fit.forecast(1).index[0] == pd.Timestamp("2019-05-01")


def test_surveys_in_some_years_are_yearly():
    years = [2003, 2004, 2005, *range(2007, 2019, 2)]
    data = pd.DataFrame({"year": years, "y": np.sin(years)})
    fit = quick(
        ps.STAR(
            "y ~ 1",
            data,
            terms=[ps.AR1("year")],
            priors={"sigma": Fixed(1), "ar1_year_sd": Fixed(1)},
        )
    )
    assert fit.effect("ar1_year").index.tolist() == list(range(2003, 2018))


@pytest.mark.parametrize("week", ["Mon Tue Wed Thu Fri", "Sat Sun Mon Tue Wed Thu"])
@pytest.mark.parametrize("calendar_week", [False, True])
def test_the_seasons_of_working_days_follow_the_calendar(week, calendar_week):
    days = pd.bdate_range("2021-01-01", "2022-06-30", freq="C", weekmask=week)

    def truth(dates):
        return 10 * np.cos(2 * np.pi * dates.day_of_year / 365.25) + 5 * (dates.day_of_week == 1)

    terms = [
        ps.Trend(),
        ps.Seasonal(7 if calendar_week else len(week.split())),
        ps.Harmonic(365.25),
    ]
    priors = FIXED | {"seasonal_sd": Fixed(0), "harmonic_sd": Fixed(0)}
    data = pd.DataFrame({"t": days, "y": truth(days)})
    table = quick(ps.DLM("y ~ 1", data, time="t", terms=terms, priors=priors)).forecast(100)
    table = table[table.index.day_of_week.isin(days.day_of_week)]
    np.testing.assert_allclose(table["mean"], truth(table.index), atol=0.3)


@pytest.mark.parametrize(
    ("start", "method"),
    [
        ("2023-03-22", "laplace"),
        ("2023-03-19", "ml"),
        ("2023-10-25", "ml"),
        ("2023-10-22", "laplace"),
    ],
)
def test_a_daily_peak_keeps_its_hour_when_the_clocks_change(start, method):
    hours = pd.date_range(start, periods=24 * 9, freq="h", tz="Europe/Berlin")
    data = pd.DataFrame({"t": hours, "y": 10.0 * (hours.hour == 8)})[:144]
    terms, priors = [ps.Trend(), ps.Seasonal(24)], FIXED | {"seasonal_sd": Fixed(0)}
    fit = ps.DLM("y ~ 1", data, time="t", terms=terms, priors=priors).fit(method, seed=1)
    table = fit.forecast(72)
    assert table.index.tolist() == hours[144:].tolist()
    np.testing.assert_allclose(table["mean"], 10.0 * (table.index.hour == 8), atol=0.1)
    assert fit.effect("level").index.is_unique
    assert fit.forecast(72, pd.DataFrame({"t": hours[144:]})).equals(table)


@pytest.fixture(scope="module")
def regression():
    x = np.tile([-1.0, 1.0], 4)
    data = pd.DataFrame({"t": MONTHS[:8], "x": x, "y": 5 * x})
    return quick(ps.DLM("y ~ x", data, time="t", priors=FIXED))


@pytest.mark.parametrize(
    "index",
    [MONTHS[8:], MONTHS[8:].rename("t"), MONTHS[8:].to_period(), MONTHS[8:].astype(str)],
    ids=["unnamed", "named", "periods", "text"],
)
def test_future_covariates_are_matched_by_the_dates_in_their_index(regression, index):
    table = regression.forecast(2, pd.DataFrame({"x": [-2.0, 2.0]}, index)[::-1])
    np.testing.assert_allclose(table.loc[MONTHS[8:], "mean"], [-10, 10], atol=0.2)


def test_future_covariates_at_other_dates_are_named(regression):
    with pytest.raises(ps.InputError, match="has '2020-04-01' and lacks '2020-06-01'"):
        regression.forecast(2, pd.DataFrame({"x": [1, 2]}, MONTHS[7:9]))
    by_position = regression.forecast(2, pd.DataFrame({"x": [-2.0, 2.0]}, [17, 4]))
    np.testing.assert_allclose(by_position["mean"], [-10, 10], atol=0.2)
