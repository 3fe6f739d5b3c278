"""Any times, zones and index that a model accepts come back from its saved fit."""

import datetime
import zoneinfo
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

import pyspatial as ps
from pyspatial.io.frames import decode_frame, encode_frame
from pyspatial.priors import Fixed

HOURS = pd.date_range("2023-03-25 20:00", periods=5, freq="h")
ZONES = {
    "zoneinfo": zoneinfo.ZoneInfo("Europe/Berlin"),
    "dateutil": tz.gettz("Europe/Berlin"),
    "dateutil's UTC": tz.tzutc(),
    "offset": tz.tzoffset("IRST", 12600),
    "local": tz.tzlocal(),
    "fixed": datetime.timezone(-datetime.timedelta(hours=3, minutes=30)),
    "misnamed": datetime.timezone(datetime.timedelta(hours=1), "CET"),
}
TIMES = {
    "dateutil": HOURS.tz_localize(ZONES["dateutil"]),
    "across 1678": [f"{year}-01-01" for year in range(1600, 1725, 25)],
    "after 2262": pd.date_range("2300", periods=5, freq="MS", unit="s"),
    "before 1582": [datetime.date(year, 1, 1) for year in range(1000, 1005)],
    "early periods": pd.period_range("1659-01", periods=5, freq="M"),
    "milliseconds": pd.date_range("2020", periods=5, freq="250ms", unit="ns"),
    "durations": pd.to_timedelta(range(5), unit="h"),
    "duration objects": pd.Index([datetime.timedelta(days=x) for x in range(5)], dtype=object),
    "zoned objects": HOURS.tz_localize("Europe/Berlin").astype(object),
    "zoned categories": pd.Categorical(HOURS.tz_localize(ZONES["dateutil"])),
    "Arrow": pd.array(
        HOURS.tz_localize("Europe/Berlin"), "timestamp[s, tz=Europe/Berlin][pyarrow]"
    ),
}


@pytest.mark.parametrize("zone", ZONES)
def test_a_zone_comes_back_with_its_later_clock_changes(zone):
    times = pd.Series(HOURS[:2].tz_localize(ZONES[zone]), name="t")
    loaded = decode_frame(encode_frame(times.to_frame(), np.ndarray.tolist), np.array)["t"]
    for later in pd.to_timedelta([0, 100, 250], unit="D"):
        assert (loaded + later).astype(str).equals((times + later).astype(str))


@pytest.mark.parametrize("kind", TIMES)
def test_times_as_a_column_and_as_the_index(kind, tmp_path):
    data = pd.DataFrame({"t": TIMES[kind], "y": np.sin(np.arange(5))})
    data.index = pd.Index(data["t"], name="when")
    model = ps.DLM("y ~ 1", data, time="t", priors={"sigma": Fixed(1), "level_sd": Fixed(1)})
    fit = model.fit("laplace", seed=1, draws=10)
    fit.save(tmp_path / "fit.nc")
    loaded = ps.load(tmp_path / "fit.nc")
    for read in (lambda x: x.forecast(9), lambda x: x.effect("level"), lambda x: x.predict()):
        found, expected = read(loaded), read(fit)
        np.testing.assert_array_equal(found, expected)
        assert [*map(str, found.index.infer_objects())] == [
            *map(str, expected.index.infer_objects())
        ]
    np.testing.assert_array_equal(loaded.idata["posterior"]["t"], fit.idata["posterior"]["t"])


@pytest.mark.parametrize(
    "labels",
    [
        [Decimal("1.50") + x for x in range(4)],
        pd.interval_range(HOURS[0].tz_localize("Asia/Tehran"), periods=4),
        pd.date_range("1500", periods=4, unit="s"),
    ],
    ids=["decimals", "zoned intervals", "early dates"],
)
def test_levels_are_still_known(labels, tmp_path):
    data = pd.DataFrame({"g": labels, "y": [1.0, 5, 2, 9]})
    priors = {"sigma": Fixed(1), "iid_g_sd": Fixed(3)}
    fit = ps.STAR("y ~ 1", data, terms=[ps.IID("g")], priors=priors).fit(
        "laplace", draws=10, seed=1
    )
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(ps.load(tmp_path / "fit.nc").predict(data), fit.predict(data))
