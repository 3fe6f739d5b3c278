"""Every usual way to write times gives the calendar's axis, or a refusal whose remedy works."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyspatial as ps
from pyspatial.geometry.calendars import SOLAR_HIJRI
from pyspatial.geometry.time_axis import TimeAxis

pytestmark = pytest.mark.filterwarnings("error")

MONTHS = pd.date_range("2018-01-01", periods=37, freq="MS")
QUARTERS = pd.period_range("2015Q1", periods=13, freq="Q")
DAYS = pd.date_range("2019-12-10", periods=91)
MONDAYS = pd.date_range("2019-11-04", periods=70, freq="7D")  # 2020 has 53 weeks
HOURS = pd.date_range("2021-01-12", periods=61, freq="h")
PERSIAN = str.maketrans("0123456789", "۰۱۲۳۴۵۶۷۸۹")


def axis_of(values, *stated, **options):
    return TimeAxis(pd.Series(values), "t", *stated, **options)


def serials(dates, origin="1899-12-30"):
    return (dates - pd.Timestamp(origin)).days


def written(times, templates, numbers=()):
    cases = {x: (times.strftime(x), times) for x in templates}
    return cases | {f"number {x}": (pd.to_numeric(times.strftime(x)), times) for x in numbers}


WRITTEN = (
    written(
        MONTHS,
        ["%b-%y", "%d-%b-%y", "%m/%Y", "%YM%m", "%Y %b", "%B %Y", "%d%b%Y", "%Y/%m", "%Y%m"],
        ["%Y%m", "%Y.%m", "%Y%m%d", "%m%Y"],
    )
    | written(MONTHS, ["%b %d, %Y", "%Y-%b", "%m-%Y", "%m/%y", "%b%y", "%Y_%m", "%b. %Y"])
    | written(QUARTERS, ["%YQ%q", "Q%q %Y", "%Y-q%q", "%qQ%y"], ["%Y%q", "%Y.%q"])
    | written(
        DAYS, ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y/%m/%d", "%a, %d %b %Y"], ["%Y%j", "%d%m%Y"]
    )
    | written(MONDAYS, ["%G-W%V", "%GW%V", "%G-%V", "%G week %V"], ["%G%V", "%G.%V"])
    | written(HOURS, ["%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d%b%Y:%H:%M:%S"], ["%Y%m%d%H"])
    | {
        "unpadded year.month": ([f"{x.year}.{x.month}" for x in MONTHS], MONTHS),
        "unpadded code": ([int(f"{x.year}{x.month}") for x in MONTHS], MONTHS),
        "single precision": (MONTHS.strftime("%Y.%m").astype("float32"), MONTHS),
        "Unix milliseconds": (MONTHS.as_unit("ms").asi8, MONTHS),
        "daily periods": ((x := pd.bdate_range("2020-01-01", periods=41)).to_period("D"), x),
        "Stata's months": ([f"{x.year}m{x.month}" for x in MONTHS], MONTHS),
        "Persian digits": (MONTHS.strftime("%Y/%m").str.translate(PERSIAN), MONTHS),
        "Excel's months": (serials(MONTHS), MONTHS),
        "R's month ends": (serials(MONTHS, "1970-01-01") - 1, MONTHS - pd.Timedelta(days=1)),
        "Excel's weekdays": (serials(x := pd.bdate_range("2020-01-01", periods=41)), x),
        "last century": ((x := pd.date_range("1949", "1975", freq="MS")).strftime("%b-%y"), x),
        "dates": (DAYS.date, DAYS),
        "categories": (pd.Categorical(MONTHS.strftime("%b-%y")), MONTHS),
        "floats": (MONTHS.strftime("%Y%m").astype(float), MONTHS),
        "nullable": (pd.array(MONTHS.strftime("%Y%m").astype(int), "Int64"), MONTHS),
        "half years": ([f"{x.year}H{1 + x.month // 7}" for x in MONTHS[::6]], MONTHS[::6]),
    }
)


def start_of(time):
    return time.start_time if isinstance(time, pd.Period) else time


@pytest.mark.parametrize("kind", WRITTEN)
def test_a_written_time_is_read_in_the_data_and_in_new_rows(kind):
    values, truth = pd.Series(WRITTEN[kind][0]), WRITTEN[kind][1]
    kept = np.delete(np.arange(len(values) - 1), 3)[::-1]
    axis = axis_of(values.iloc[kept])
    assert axis.positions.tolist() == kept.tolist()
    assert start_of(axis.following(1)[0]) == start_of(truth[-1])
    for last in (values[-1:], pd.Series(axis.following(1))):
        assert axis.locate(last).tolist() == [len(values) - 1]


@pytest.mark.parametrize(
    ("values", "following"),
    [
        ([200001, 200002, 200003, *range(200004, 200100)], 200100),
        (np.arange(150000, 160000, 1000), 160000),
        (43466 + np.array([0, 1, 2, 5]), 43472),
        (1_577_836_800 + 3600 * np.arange(10), 1_577_872_800),
        ([2015.0, 2015.25, 2015.5, 2016.25], 2016.5),
        (2015 + np.arange(12) / 10, 2016.2),
        (["2000-01", "2001-02", "2002-03"], 2003),
        (["1998/99", "1999/00", "2000/01"], 2001),
        ([2003, 2004, 2005, *range(2007, 2019, 2)], 2018),
        ([1990, 1991, *range(1995, 2040, 5)], 2036),
        (pd.to_datetime(["2003", "2005", "2008", "2010"]), pd.Timestamp("2011")),
        (pd.to_timedelta([0, 30, 60, 120], unit="min"), pd.Timedelta(minutes=150)),
        ([datetime.timedelta(days=x) for x in (0, 2, 5)], pd.Timedelta(days=6)),
        (MONTHS + pd.to_timedelta(MONTHS.days_in_month / 2, unit="D"), pd.Timestamp("2021-02-16")),
        (pd.date_range("2020-01-01", periods=12, freq="WOM-1MON"), pd.Timestamp("2021-01-06")),
        ([201452, 201453, 201501], pd.Period("2015-01-11", "W-SAT")),  # no such ISO week
    ],
)
def test_the_next_time(values, following):
    assert axis_of(values).following(1)[0] == following


def test_solar_hijri_dates_and_months():
    new_years = SOLAR_HIJRI.first_day(12 * np.array([1300, 1357, 1398, 1399, 1403, 1404]))
    known = ["1921-03-21", "1978-03-21", "2019-03-21", "2020-03-20", "2024-03-20", "2025-03-21"]
    assert new_years.astype(str).tolist() == known
    for template in ("{}/{:02}/01", "{}/{}", "{}{:02}", "{}{:02}01"):
        axis = axis_of([template.format(1398 + i // 12, 1 + i % 12) for i in range(24)])
        assert axis.size == 24 and axis.following(1)[0] == pd.Timestamp("2021-03-21")
        assert axis.locate(pd.Series([template.format(1400, 7)])).tolist() == [30]
    for mark in "/-":
        days = ["1398/02/29", "1398/02/30", "1398/02/31", "1398/03/01"]
        assert axis_of([x.replace("/", mark) for x in days]).positions.tolist() == [0, 1, 2, 3]


@given(st.integers(-20_000, 50_000))
def test_a_date_lies_within_its_solar_hijri_month(day):
    dates = (day + np.arange(400)).astype("datetime64[D]")
    days = SOLAR_HIJRI.day_of(dates)
    assert ((days >= 1) & (days <= SOLAR_HIJRI.length(SOLAR_HIJRI.month_of(dates)))).all()


@pytest.mark.parametrize(
    ("values", "message", "remedy", "size"),
    [
        (MONTHS.strftime("%d/%m/%Y"), "more than one order", ("%d/%m/%Y", None), 37),
        (DAYS[30:].strftime("%y/%m/%d"), "more than one order", ("%y/%m/%d", None), 61),
        ([20151, 20152, 20161, 20162], "half years", ("%Y%h", None), 4),
        ([y + x for y in (201500, 201600) for x in range(1, 27)], "numbered", ("number", 1), 126),
        ([*MONTHS.strftime("%Y%m").astype(int), 202013], "202013 in rows 37", ("number", 1), 301),
        (MONTHS.strftime("%y%m").astype(int), "look like dates", ("%y%m", None), 37),
        (DAYS.strftime("%y%m%d").astype(int), "look like dates", ("%y%m%d", None), 91),
        (QUARTERS.strftime("%Y0%q").astype(int), "could be quarters", ("%Y%q", None), 13),
        (QUARTERS.strftime("%Y-%q"), "could be quarters", ("%Y/%q", None), 13),
        ([*MONTHS.strftime("%Y-%m"), "2020-13"], "'2020-13' in rows 37", None, None),
        (DAYS.strftime("%b-%d"), "days with no year", None, None),
        ([*MONTHS.strftime("%b-%y"), "Total"], "'Total' in rows 37", None, None),
        (["2020-01-01", "2020-02-30", "2020-03-01"], "'2020-02-30' in rows 1", None, None),
        (["2020-01-06", "2020-01-14", "2020-01-19"], "not equally", (None, "week"), 2),
        (["2020-01-20", "2020-02-03", "2020-04-11"], "not equally", (None, "month"), 4),
        (["2003-07-20", "2004-08-03", "2007-06-11"], "not equally", (None, "year"), 5),
        (["2020-01-06", "2020-01-08", "2020-01-13"], "not equally", (None, "Mon Wed Fri"), 4),
        (["2020-01-06 08:00", "2020-01-06 08:58", "2020-01-06 11:01"], "not", (None, "hour"), 4),
        ([0, 1.07, 1.9, 3.3], "not equally", (None, 1), 4),
        ([2015.04, 2015.11, 2015.21, 2015.3, 2015.96], "not equally", (None, "month"), 12),
        (["M1 of 2020", "M3 of 2020", "M4 of 2020"], "time_format", ("M%m of %Y", None), 4),
    ],
)
def test_a_refusal_has_a_remedy(values, message, remedy, size):
    with pytest.raises(ps.InputError, match=message):
        axis_of(values)
    assert remedy is None or axis_of(values, *remedy).size == size


@pytest.mark.parametrize(
    ("values", "stated", "following"),
    [
        ([43466, 43467], ("excel", None), "2019-01-03"),
        (43466 + np.round(np.arange(30) / 24, 5), ("excel", None), "2019-01-02 06:00"),
        ([0, 6, 12], ("hours since 2000-01-01", None), "2000-01-01 18:00"),
        ([10119, 20119], ("%d%m%y", None), "2019-01-03"),
        (["2020-02-11", "2020-05-30"], (None, "quarter"), "2020-07-01"),
        (["2020-01-08", "2020-01-15"], (None, "week"), "2020-01-22"),
        (["2020-01-08", "2020-01-15"], (None, "day"), "2020-01-16"),
        (QUARTERS[:6], (None, "year"), "2017-01-01"),
    ],
)
def test_a_stated_format_or_step(values, stated, following):
    assert axis_of(values, *stated).following(1)[0] == pd.Timestamp(following)


@pytest.mark.parametrize(
    ("values", "stated", "message"),
    [
        (DAYS, (None, 7), "needs a unit"),
        ([1, 2], (None, "day"), "holds no dates"),
        ([1, 2], (None, 0), "time_step must be"),
        ([1, 2], (None, "fortnightly"), "time_step must be"),
        ([1, 2], ("yyyymm", None), "time_format must be"),
        ([1, 2], (12, None), "time_format must be"),
        ([201501, 201513], ("%Y%m", None), "201513 in rows 1"),
        (DAYS, (None, "Mon-Fri"), "'2019-12-14'.*fall between"),
    ],
)
def test_a_wrong_statement_is_named(values, stated, message):
    with pytest.raises(ps.InputError, match=message):
        axis_of(values, *stated)


def test_new_rows_may_be_written_in_another_way():
    quarters = axis_of(MONTHS[::3])
    assert quarters.locate(pd.Series(["01/04/2021", "01/07/2021"])).tolist() == [13, 14]
    month_ends = axis_of(MONTHS + pd.offsets.MonthEnd())
    for text in ("Mar-21", "2021M03", 202103, "31 March 2021"):
        assert month_ends.locate(pd.Series([text])).tolist() == [38]
    with pytest.raises(ps.InputError, match="more than one way"):
        axis_of(DAYS).locate(pd.Series(["01/04/2020"]))
    with pytest.raises(ps.InputError, match="must all be like"):
        axis_of(DAYS.strftime("%d/%m/%Y")).locate(pd.Series(["01/04/2020", "04/13/2020"]))


@pytest.mark.parametrize(
    "week", ["Mon Tue Wed Thu Fri Sat", "Sun Mon Tue Wed Thu", "Sat Sun Mon Tue Wed"]
)
def test_any_working_week_is_found(week):
    dates = pd.bdate_range("2022-01-01", periods=50, freq="C", weekmask=week)
    axis = axis_of(dates[:40].delete(7))
    assert axis.size == 40 and axis.following(10).tolist() == dates[40:].tolist()


def test_a_period_keeps_its_unit_when_a_row_is_added():
    weekdays = pd.bdate_range("2024-01-01", periods=60)
    for count in (10, 14, 15, 60):
        axis = axis_of(weekdays[:count], periods=[5])
        assert (axis.size, axis.period_in_steps(5)) == (count, 5)
    assert axis.period_in_steps(7) == 5
    assert axis.period_in_steps(365.25) == pytest.approx(260.89, abs=0.01)
    with pytest.warns(ps.InputWarning, match="252 counts the working days"):
        axis.period_in_steps(252)
    for extra in (["2024-01-06"], ["2024-01-06", "2024-01-07"]):
        axis = axis_of(weekdays.append(pd.DatetimeIndex(extra)), periods=[5])
        with pytest.raises(ps.InputError, match="Mon-Fri but for '2024-01-06'"):
            axis.period_in_steps(5)
    with pytest.warns(ps.InputWarning, match="set by '2018-02-01'"):
        axis = axis_of([*MONTHS[::3], MONTHS[1]], periods=[4])
    with pytest.raises(ps.InputError, match="2018-02-01.*period 4"):
        axis.period_in_steps(4)


@pytest.mark.parametrize(
    ("times", "period", "cycle"),
    [
        (pd.date_range("2019-01-01 09:00", periods=80, freq="bh"), 8, 24),
        (MONTHS[MONTHS.month.isin([6, 7, 8])], 3, 12),
        (MONDAYS, 365.25, 52.18),
    ],
)
def test_a_period_that_seems_to_count_something_else_warns(times, period, cycle):
    with pytest.warns(ps.InputWarning, match=f"has {cycle}"):
        axis_of(times).period_in_steps(period)
    assert axis_of(times).period_in_steps(cycle) == cycle


@given(st.sets(st.integers(0, 3000), min_size=20, max_size=200), st.sampled_from([0, 10**4, 10**7]))
def test_counts_with_gaps_are_not_taken_for_codes(counts, start):
    counts = np.array(sorted({0, 1, *counts}))
    assert axis_of(start + counts, None, 1).positions.tolist() == counts.tolist()


@pytest.mark.parametrize("start", ["2023-03-23", "2023-10-26"])
def test_seasons_keep_to_the_local_clock(start):
    hours = pd.date_range(start, periods=200, freq="h", tz="Europe/Berlin")
    for known in (24, 74, 75, 76, 150):
        axis = axis_of(hours[:known], periods=[24])
        assert axis.labels.is_unique and axis.labels.is_monotonic_increasing
        assert axis.following(200 - known).tolist() == hours[known:].tolist()
        assert (axis.locate(pd.Series(hours)) % 24 == hours.hour).all()
    assert (axis_of(hours.astype(str), periods=[24]).positions % 24 == hours.hour).all()
    for values in (hours, hours.astype(str)):
        assert axis_of(values).positions.tolist() == list(range(200))
    assert axis_of(hours, None, "elapsed hour", periods=[24]).size == 200
    assert axis_of(hours[hours.hour % 6 == 0]).positions.tolist() == list(range(34))
    with pytest.warns(ps.InputWarning, match="clocks change"):
        axis_of(hours[::3], periods=[8]).period_in_steps(8)


@pytest.mark.parametrize("zone", ["Europe/London", "America/New_York", "America/Sao_Paulo"])
@pytest.mark.parametrize("frequency", ["D", "MS"])
def test_local_midnights_are_regular_in_any_zone(zone, frequency):
    local = pd.date_range("2017-01-01", "2018-12-01", freq=frequency)
    local = local.tz_localize(zone, nonexistent="shift_forward")
    for values in (local, local.tz_convert("UTC"), local.astype(str)):
        assert axis_of(values).positions.tolist() == list(range(len(local)))
