"""The scale and the step of a time axis: as the user states them, or as the times show them."""

import math
import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.errors import InputError
from pyspatial.geometry.calendars import DAY, WEEKDAYS, Calendar, weekday
from pyspatial.geometry.seasons import counts_calendar_days, follows_the_day
from pyspatial.geometry.time_formats import Times
from pyspatial.geometry.time_scales import (
    EVERY_DAY,
    MICROSECONDS_A_DAY,
    Clock,
    Days,
    Elapsed,
    Months,
    Numbers,
    Periods,
    Scale,
)

_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_DAYS = {"day": 1, "week": 7}
_MICROSECONDS = {
    "microsecond": 1,
    "millisecond": 10**3,
    "second": 10**6,
    "minute": 60 * 10**6,
    "hour": 3600 * 10**6,
} | {unit: days * MICROSECONDS_A_DAY for unit, days in _DAYS.items()}
_STEP = re.compile(rf"([1-9]\d*)? ?(elapsed )?({'|'.join([*_MICROSECONDS, *_MONTHS])})s?")
_DAY_NAMES = [name.lower() for name in WEEKDAYS]
_DAY_RUN = re.compile(f"({'|'.join(_DAY_NAMES)})(?:-({'|'.join(_DAY_NAMES)}))?")

_MONDAY_TO_FRIDAY = np.arange(7) < 5
SHORTEST_MONTH_GAP = 25  # days, as between the last working days of January and February
LEAST_WORKING_DAYS = 15
_SURELY_WORKING_DAYS = 60  # so many random dates lack a day of the week once in 1,000
_FILLED = 0.6  # of the working days in their span, for fewer dates than that


def require_step(step: object) -> None:
    if isinstance(step, str):
        valid = bool(_STEP.fullmatch(step.lower())) or _working_week(step) is not None
    else:
        number = isinstance(step, Real) and not isinstance(step, bool)
        valid = step is None or (number and 0 < step < math.inf)  # type: ignore[operator]
    if not valid:
        raise InputError(
            'time_step must be a positive number, a length such as "15 minutes", "day", "2 weeks", '
            f'"month", "quarter" or "year", or a working week such as "Sun-Thu"; not {step!r}.'
        )


def _working_week(text: str) -> Array | None:
    week = np.zeros(7, bool)
    for part in re.split("[ ,]+", text.strip().lower()):
        if not (run := _DAY_RUN.fullmatch(part)):
            return None
        first, last = (_DAY_NAMES.index(day) for day in (run[1], run[2] or run[1]))
        week[(first + np.arange((last - first) % 7 + 1)) % 7] = True
    return week


def stated_scale(
    times: Times, step: Any, name: str, periods: Sequence[float]
) -> tuple[Times, Scale, Any]:
    """Also the times, of which periods become dates if they are not the unit of the step."""
    index = times.index
    numeric, periodic = index.dtype.kind in "if", isinstance(index, pd.PeriodIndex)
    if not isinstance(step, str):
        step = int(step) if step == int(step) else float(step)
        if numeric or (periodic and isinstance(step, int)):
            return times, Numbers() if numeric else Periods(index), step
        raise InputError(f'{name!r} holds dates, so time_step needs a unit, as in "{step} days".')
    length = _STEP.fullmatch(step.lower())
    count, elapsed, unit = (int(length[1] or 1), length[2], length[3]) if length else (1, None, "")
    if numeric and unit in _MONTHS:  # years, whole or decimal
        years, months = divmod(count * _MONTHS[unit], 12)
        return times, Numbers(), years + months / 12 if months else years
    if numeric or (isinstance(index, pd.TimedeltaIndex) and unit not in _MICROSECONDS):
        raise InputError(
            f'{name!r} holds no dates, so time_step cannot be "{step}". Give the step in the '
            "column's own units, or a time_format that reads it as dates."
        )
    if periodic and unit in (*_DAYS, *_MONTHS) and index.freqstr[0] == unit[0].upper():
        return times, Periods(index), count
    if periodic:
        index = index.to_timestamp()
        times = Times(index, times.format)
    if (week := _working_week(step)) is not None:
        return times, Days(index, week), 1
    if unit in _MONTHS:
        return times, Months(index, times.calendar), count * _MONTHS[unit]
    if unit in _DAYS and not elapsed and isinstance(index, pd.DatetimeIndex):
        return times, Days(index), count * _DAYS[unit]
    step = count * _MICROSECONDS[unit]
    by_clock = not elapsed and _by_the_clock(index.unique(), periods, step)
    return times, Clock(index) if by_clock else Elapsed(index), step


def with_working_days_as_dates(times: Times, periods: Sequence[float]) -> Times:
    """Daily periods have no working week."""
    if times.index.dtype != pd.PeriodDtype("D"):
        return times
    dates = times.index.to_timestamp()
    week = _week_of(np.unique(dates.to_numpy().astype("datetime64[D]")), periods)
    return times if week.all() else Times(dates)


def inferred_scale(times: Times, periods: Sequence[float]) -> Scale:
    index = times.index.unique().sort_values()
    if isinstance(index, pd.PeriodIndex):
        return Periods(index)
    if not isinstance(index, pd.DatetimeIndex):
        return Elapsed(index) if isinstance(index, pd.TimedeltaIndex) else Numbers()
    if len(index) > 1 and (scale := _dated_scale(index, times.calendar, periods)):
        return scale
    return Clock(index) if _by_the_clock(index, periods) else Elapsed(index)


def _dated_scale(
    times: pd.DatetimeIndex, calendar: Calendar, periods: Sequence[float]
) -> Scale | None:
    """Months or days, for distinct times in order; None for times within days."""
    months = Months(times, calendar)
    dates = months.dates(times)
    gaps = np.diff(dates) // DAY
    elapsed = np.diff(Elapsed(times).count(times))
    evenly_elapsed = np.gcd.reduce(elapsed) == elapsed.min()
    if not months.same_clock and (evenly_elapsed or gaps.min() == 0):
        return None
    evenly_daily = months.same_clock and np.gcd.reduce(gaps) == gaps.min()
    nearly_monthly = months.steady_day and gaps.min() >= SHORTEST_MONTH_GAP and not evenly_daily
    if months.same_day or nearly_monthly:
        return months
    return Days(times, _week_of(dates, periods)) if months.steady_clock else None


def _week_of(dates: Array, periods: Sequence[float]) -> Array:
    """The working week of distinct dates in order."""
    week = np.bincount(weekday(dates), minlength=7) > 0
    days = int(week.sum())
    if days in periods and days > 1 and len(dates) >= 2 * days:
        return week
    if len(dates) < LEAST_WORKING_DAYS or np.diff(dates).min() > DAY:
        return EVERY_DAY
    if not (week & ~_MONDAY_TO_FRIDAY).any():
        return _MONDAY_TO_FRIDAY
    if days < 5 or (periods and all(counts_calendar_days(x, days) for x in periods)):
        return EVERY_DAY
    filled = len(dates) / (np.busday_count(dates[0], dates[-1], weekmask=week) + 1)
    return week if filled >= _FILLED or len(dates) >= _SURELY_WORKING_DAYS else EVERY_DAY


def _by_the_clock(times: pd.Index, periods: Sequence[float], step: int | None = None) -> bool:
    """Whether the times keep to the local clock, or a daily or weekly season should."""
    if getattr(times, "tz", None) is None:
        return False
    shown, elapsed = (int(np.gcd.reduce(x(times).count(times))) for x in (Clock, Elapsed))
    if shown != elapsed:
        return shown > elapsed
    return any(follows_the_day(period, step or shown) for period in periods)
