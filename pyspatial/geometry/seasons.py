"""The period of a season in steps of a time axis, where its steps are not all the days."""

import numpy as np
import pandas as pd

from pyspatial.errors import InputError, listing, warn
from pyspatial.geometry.calendars import week_text, weekday
from pyspatial.geometry.time_scales import MICROSECONDS_A_DAY, Days, Elapsed, Months, Scale

_YEAR = 365.25
_PARTS_OF_A_YEAR = (1, 2, 3, 4, 12)
_YEAR_SLACK = 0.0035  # 364 to 366.5 days, and 30.33 to 30.54
_WEEKS = (7, 14, 28)  # 21, 63 and 252 are also a trader's month, quarter and year
_ROUND_MONTH = 30  # whole working weeks too, so it could mean either
_RARE = 0.25  # of the rows on the commonest day of the week
_LEAST_DATES = 15


def _is_part_of_a_year(days: float) -> bool:
    return any(abs(days * parts / _YEAR - 1) < _YEAR_SLACK for parts in _PARTS_OF_A_YEAR)


def is_a_year(days: float) -> bool:
    return abs(days - _YEAR) < 0.5


def steps_in_cycle(scale: Scale, times: pd.Index, step: int) -> float | None:
    """In a day, for steps within days; in a year, for weeks and months."""
    if isinstance(scale, Elapsed):
        return float(MICROSECONDS_A_DAY / step) if step < MICROSECONDS_A_DAY else None
    if isinstance(scale, Months) or times.dtype == pd.PeriodDtype("M"):
        return float(12 / step)
    return float(_YEAR / step) if isinstance(scale, Days) else None


def counts_calendar_days(period: float, working_days: int) -> bool:
    """True for 7, 28 or 365.25, which mean nothing as numbers of working days."""
    return _is_part_of_a_year(period) or (period in _WEEKS and period % working_days != 0)


def _counts_working_days(period: float, working_days: int) -> bool:
    if counts_calendar_days(period, working_days) or period == _ROUND_MONTH:
        return False
    weeks = period / working_days
    return weeks.is_integer() or _is_part_of_a_year(7 * weeks)


def follows_the_day(period: float, step: int) -> bool:
    """Whether so many steps of microseconds are a whole part of a day, or whole days."""
    length = round(period * step)
    return length > 0 and 0 in (length % MICROSECONDS_A_DAY, MICROSECONDS_A_DAY % length)


def daily_period(period: float, scale: Days, name: str, stated: bool) -> float:
    """In steps. Unless the step was `stated`, a calendar week or year becomes a working one."""
    days, week = int(scale.week.sum()), week_text(scale.week)
    if days == 7 or _counts_working_days(period, days):
        return period
    of_calendar = counts_calendar_days(period, days)
    if of_calendar and not stated:
        return period * days / 7
    if of_calendar or not stated:
        warn(
            f"The period {period:g} counts the working days ({week}) of {name!r}, holidays "
            f"included. A week has {days} and a year {_YEAR * days / 7:.2f}. To count calendar "
            'days give time_step="day"' + ("." if stated else f'; to confirm, time_step="{week}".')
        )
    return period


def refuse_rare_weekdays(period: float, scale: Days, times: pd.Index, name: str) -> None:
    """One row on a Saturday must not turn a five-day season into five of six days."""
    times = times.unique()
    day = weekday(scale.dates(times))
    counts = np.bincount(day, minlength=7)
    usual = counts > _RARE * counts.max()
    if len(times) < _LEAST_DATES or usual.sum() < 2 or not (rare := ~usual[day]).any():
        return
    on_the_axis = period % scale.week.sum() == 0
    if _counts_working_days(period, int(usual.sum())) and not on_the_axis:
        raise InputError(
            f"The dates in {name!r} are {week_text(usual)} but for "
            f"{listing(times[rare].astype(str), 5)}, so the period {period:g} would fall out of "
            'step with the week. Remove these rows, or give time_step="day" and the period in days.'
        )
