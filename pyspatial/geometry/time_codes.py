"""Numbers that stand for calendar times: 201501, 2015.01, 20150131, a spreadsheet's 43466."""

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing
from pyspatial.geometry.calendars import SOLAR_HIJRI_YEARS, weekday
from pyspatial.geometry.time_formats import EXCEL, NUMBER, Times, parse

YEARS = range(SOLAR_HIJRI_YEARS.start, 2200)
ORIGINS = (EXCEL, "days since 1970-01-01", "days since 1960-01-01", "seconds since 1970-01-01")
DATE_CODES = ("%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%j")
PERIOD_CODES = ("%Y%m", "%Y%q", "%Y.%m", "%Y.%q", "%G%V")

_RECENT_YEARS = (*range(1370, 1430), *range(1900, 2100))  # Solar Hijri and Gregorian
_EXCEL_DAYS = range(20_000, 60_000)  # 1954 to 2064
_LEAST_MONTH_MARKS = 4  # so many counts are all month starts or ends by chance once in 100,000
_LEAST_WORKING_DAYS = 15
_LEAST_LAST_WEEK = 45  # years that all run from 1 to less than this are not counted in weeks
_MOST_MISTYPED = 0.1


def read_numbers(numbers: pd.Index, name: str) -> Times:
    """Distinct numbers as the times that they code, or else as they are."""
    times = None
    if numbers.dtype.kind == "i":
        times = _date_code(numbers) or _period_code(numbers, name) or _day_count(numbers)
    elif np.isin(np.floor(numbers), YEARS).all():
        times = _decimal_code(numbers, name)
    return times or Times(numbers, NUMBER)


def best_weeks(values: pd.Index, format: str) -> Times:
    """ISO weeks, or the Sunday weeks of epidemiology if their 53rd weeks suit the data better."""

    def unfitness(times: Times) -> tuple[int, int]:
        known = times.index.dropna()
        return int(times.index.isna().sum()), int(np.ptp(known.asi8)) if len(known) else 0

    return min(parse(values, format), parse(values, format.replace("%V", "%E")), key=unfitness)


def _date_code(numbers: pd.Index) -> Times | None:
    digits = len(str(numbers.min()))
    if not np.isin(numbers // 10 ** max(digits - 4, 0), YEARS).all():
        return None
    format = dict(zip((8, 10, 12, 14, 7), DATE_CODES, strict=True)).get(digits)
    # Seven digits within one thousand may be any count, and ten or more may count seconds.
    one_thousand = digits == 7 and np.ptp(numbers // 1000) == 0
    if format is None or one_thousand or (digits >= 10 and str(numbers.min()) < "19"):
        return None
    times = parse(numbers, format)
    if times.index.isna().mean() > _MOST_MISTYPED or (_even(numbers) and not times.complete):
        return None
    return times


def _even(numbers: pd.Index) -> bool:
    return len(np.unique(np.diff(np.sort(numbers)))) <= 1


def _usual_gap(numbers: Array | pd.Index) -> float:
    gaps = np.sort(np.diff(np.sort(numbers)))
    return gaps[(len(gaps) - 1) // 2] if len(gaps) else 0


def _period_code(numbers: pd.Index, name: str) -> Times | None:
    digits = len(str(numbers.min()))
    if digits not in (5, 6):
        return None
    year, part = np.divmod(numbers.to_numpy(), 10 ** (digits - 4))
    return _periods(numbers, name, year, part, "", quarterly=digits == 5)


def _decimal_code(numbers: pd.Index, name: str) -> Times | None:
    """2015.1 is October beside 2015.11, and the first quarter beside 2015.2."""
    for scale in (10, 100):
        scaled = numbers.to_numpy() * scale
        if np.abs(scaled - scaled.round()).max() < 1e-6:
            codes = scaled.round().astype(np.int64)
            year, part = np.divmod(codes, scale)
            if part.max() > 12 and _usual_gap(codes) > 1:
                return None  # decimal years
            return _periods(numbers, name, year, part, ".", quarterly=scale == 10)
    return None


def _periods(
    numbers: pd.Index, name: str, year: Array, part: Array, mark: str, quarterly: bool
) -> Times | None:
    """Years, each followed by the number of a quarter, or else of a month or week."""
    years = np.unique(year)
    if not np.isin(years, YEARS).all() or np.ptp(part) == 0:
        return None
    several = len(years) > 1
    if several and _even(numbers):
        return None
    if not several and (part.min() == 0 or years[0] not in _RECENT_YEARS):
        return None
    if quarterly:
        if part.max() > 4 or part.min() == 0:
            return None
        if several and part.max() < 4:
            choices = f'"%Y{mark}%q" for quarters or "%Y{mark}%h" for half years'
            raise _unclear(numbers, name, choices)
        return parse(numbers, f"%Y{mark}%q")
    beyond_months = (part < 1) | (part > 12)
    if not beyond_months.any() or (several and beyond_months.mean() <= _MOST_MISTYPED):
        return parse(numbers, f"%Y{mark}%m")
    if part.max() > 53 or _usual_gap(100 * year + part) > 4:
        return None
    short_years = several and part.min() == 1 and part.max() < _LEAST_LAST_WEEK
    if part.min() == 0 or short_years or years[0] in SOLAR_HIJRI_YEARS:
        choices = f'"%G{mark}%V" for ISO weeks, "%Y{mark}%W" or "%Y{mark}%U" for weeks from 0'
        raise _unclear(numbers, name, choices)
    return best_weeks(numbers, f"%G{mark}%V")


def _unclear(numbers: pd.Index, name: str, choices: str) -> InputError:
    return InputError(
        f"The times in {name!r}, such as {listing(numbers.sort_values(), 3)}, look like years "
        f"with a numbered part, but not like months or quarters. Give time_format={choices}, "
        f'or "{NUMBER}" for plain counts. Number any other parts 1, 2, 3, ... across the years.'
    )


def _day_count(numbers: pd.Index) -> Times | None:
    """Only where plain numbers would give a wrong axis: for months, and for working days."""
    if len(numbers) < _LEAST_MONTH_MARKS or _even(numbers):
        return None
    from_excel = np.isin(numbers, _EXCEL_DAYS).all()
    if np.diff(np.sort(numbers)).min() >= 28:
        for format in ORIGINS:
            times = parse(numbers, format)
            dates = times.index
            if not times.complete or (dates != dates.normalize()).any():
                continue
            same_day = dates.day.nunique() == 1 and (dates.day[0] == 1 or format == EXCEL)
            if (same_day or dates.is_month_end.all()) and (from_excel or format != EXCEL):
                return times
    elif from_excel and len(numbers) >= _LEAST_WORKING_DAYS:
        times = parse(numbers, EXCEL)
        days = np.unique(weekday(times.index.to_numpy().astype("datetime64[D]")))
        if len(days) in (5, 6) and _usual_gap(numbers) == 1:
            return times
    return None
