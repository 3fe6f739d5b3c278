"""Fits saved before coded times, working weeks and local clocks were read as such.

Their draws belong to the axis of that time, so its format and step are stated for them.
"""

from typing import Any

import numpy as np
import pandas as pd

from pyspatial.geometry.time_formats import ISO, NUMBER, as_numbers, parse
from pyspatial.geometry.time_reading import TimeColumn

_TIME_KEYS = dict.fromkeys(("DLM", "SpaceTimeDLM", "SPDE", "ARMA", "Clustered"), "time")
_TIME_KEYS |= dict.fromkeys(("AR1", "RW1", "RW2"), "column")
_WITHOUT_STEPS = ("RW1", "RW2")


def with_times_stated(description: Any, data: pd.DataFrame) -> Any:
    """A model's description, or any part of it, with `time_format` and `time_step` added."""
    if isinstance(description, list):
        return [with_times_stated(part, data) for part in description]
    if not isinstance(description, dict):
        return description
    stated = {
        key: with_times_stated(part, data) if key in ("terms", "correlation") else part
        for key, part in description.items()
    }
    kind = stated.get("type", stated.get("model"))
    column = stated.get(_TIME_KEYS.get(str(kind), ""))
    if column is None or stated.get("structure", "ar1") not in ("ar1", "ma1"):
        return stated
    if format := _format(data[column]):
        stated["time_format"] = format
    if kind not in _WITHOUT_STEPS:
        times = TimeColumn(data[column], column).read(format).index
        if isinstance(times, pd.DatetimeIndex):
            stated["time_step"] = _step(times.unique().sort_values())
        elif times.dtype == pd.PeriodDtype("D"):
            stated["time_step"] = _divisor(np.unique(times.asi8))
    return stated


def _format(values: pd.Series) -> str | None:
    distinct = pd.Index(values.unique().tolist())
    if pd.api.types.infer_dtype(distinct) in ("datetime64", "datetime", "date", "period"):
        return None
    text = pd.Index([str(value).strip() for value in distinct], dtype=object)
    if distinct.dtype.kind == "b" or as_numbers(text).notna().all():
        return NUMBER
    quarters = text.str.upper().str.contains("Q").any()
    return ISO if not quarters and parse(text, ISO).complete else None


def _divisor(counts: Any) -> int:
    return int(np.gcd.reduce(np.diff(counts)))


def _step(times: pd.DatetimeIndex) -> str:
    dates = times.tz_localize(None)
    if (dates - dates.normalize()).nunique() > 1:
        return f"{_divisor(times.as_unit('us').asi8)} elapsed microseconds"
    days = np.unique(dates.to_numpy().astype("datetime64[D]").astype(np.int64))
    same_day = (dates.day == np.minimum(dates.day.max(), dates.days_in_month)).all()
    nearly = np.diff(days).min() >= 25 and _divisor(days) < 7 and np.ptp(dates.day) <= 5
    if same_day or nearly:
        return f"{_divisor(12 * dates.year + dates.month)} months"
    if len(dates) >= 15 and np.diff(days).min() == 1 and (dates.day_of_week < 5).all():
        return "Mon-Fri"
    return f"{_divisor(days)} days"
