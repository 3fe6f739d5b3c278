"""Numbers that stand for calendar times: 201501, 2015.01, 20150131, a spreadsheet's 43466."""

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing
from pyspatial.geometry.calendars import SOLAR_HIJRI_YEARS
from pyspatial.geometry.time_formats import DECIMAL_SLACK, EXCEL, NUMBER, Times, parse
from pyspatial.geometry.time_scales import Months
from pyspatial.geometry.time_steps import LEAST_WORKING_DAYS, SHORTEST_MONTH_GAP

YEARS = range(SOLAR_HIJRI_YEARS.start, 2200)
ORIGINS = (
    EXCEL,
    "days since 1960-01-01",
    *(f"{unit} since 1970-01-01" for unit in ("milliseconds", "seconds", "days")),
)
DATE_CODES = ("%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%j")
PERIOD_CODES = ("%Y%m", "%Y%q", "%Y.%m", "%Y.%q", "%G%V")

_OTHER_CODES = {  # by the number of digits
    **dict.fromkeys((3, 4), ("%y%m", "%m%y")),
    **dict.fromkeys((5, 6), ("%m%Y", "%y%m%d", "%d%m%y", "%m%d%y")),
    **dict.fromkeys((7, 8), ("%d%m%Y", "%m%d%Y")),
}
_LEAST_JUMP = 70  # from 0131 to 0201
_SAMPLE = 100
_MOST_GAPS = 0.75
_LEAST_DAY_COUNT = 1000
_RECENT_YEARS = (*range(1370, 1430), *range(1900, 2100))  # Solar Hijri and Gregorian
_EXCEL_DAYS = range(20_000, 60_000)  # 1954 to 2064
_LEAST_MONTH_MARKS = 4  # so many counts are all month starts or ends by chance once in 100,000
_LEAST_LAST_WEEK = 45  # years that all run from 1 to less than this are not counted in weeks
_MOST_MISTYPED = 0.1


def read_numbers(numbers: pd.Index, name: str) -> Times:
    """Distinct numbers as the times that they code, or else as they are."""
    if numbers.dtype.kind == "i":
        times = _date_code(numbers)
        if times is None and not _could_be_months(numbers):
            times = _other_code(numbers, name)
        times = times or _period_code(numbers, name)
    else:
        times = _decimal_code(numbers, name)
    return times or _day_count(numbers) or Times(numbers, NUMBER)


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


def _other_code(numbers: pd.Index, name: str) -> Times | None:
    """Codes that do not start with the whole year, where they make an unbroken run of dates."""
    if len(numbers) <= 12 or np.diff(np.sort(numbers)).max() < _LEAST_JUMP or _even(numbers):
        return None
    formats = _OTHER_CODES.get(len(str(numbers.max())), ())
    found = [parse(numbers, x) for x in formats if parse(numbers[:_SAMPLE], x).complete]
    found = [times for times in found if times.complete and _unbroken(times.index)]
    with_century = [times for times in found if "%Y" in str(times.format)]
    if len(with_century) == 1:
        return with_century[0]
    if found:
        choices = " or ".join(f'"{times.format}"' for times in found)
        raise InputError(
            f"The times in {name!r}, such as {listing(numbers, 3)}, look like dates. "
            f'Give time_format={choices}, or "{NUMBER}" for plain counts.'
        )
    return None


def _could_be_months(numbers: pd.Index) -> bool:
    """Or weeks. 200101 to 200112 would also be the first days of 2020."""
    year, part = np.divmod(numbers.to_numpy(), 100)
    return bool(np.isin(year, YEARS).all() and (part.max() <= 12 or part.max() > 31))


def _unbroken(times: pd.Index) -> bool:
    """Whether most are one day, one week or one month apart."""
    periodic = isinstance(times, pd.PeriodIndex)
    counts = times.asi8 if periodic else times.to_numpy().astype("datetime64[D]").astype(int)
    gaps = np.diff(np.sort(counts))
    return np.isin(gaps, (1,) if periodic else (1, 7, 28, 29, 30, 31)).mean() > _MOST_GAPS


def _period_code(numbers: pd.Index, name: str) -> Times | None:
    if numbers.min() < 10**4 or numbers.max() >= 10**6:
        return None
    short = numbers.to_numpy() < 10**5
    year, part = np.divmod(numbers.to_numpy(), np.where(short, 10, 100))
    return _periods(numbers, name, year, part, "", quarterly=bool(short.all()))


def _decimal_code(numbers: pd.Index, name: str) -> Times | None:
    """2015.1 is October beside 2015.11, and the first quarter beside 2015.2."""
    if not np.isin(np.floor(numbers), YEARS).all():
        return None
    for scale in (10, 100):
        scaled = numbers.to_numpy() * scale
        if np.abs(scaled - scaled.round()).max() < scale * DECIMAL_SLACK:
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
    if len(numbers) < _LEAST_MONTH_MARKS or numbers.min() < _LEAST_DAY_COUNT or _even(numbers):
        return None
    from_excel = numbers.min() >= _EXCEL_DAYS.start and numbers.max() < _EXCEL_DAYS.stop
    if np.diff(np.sort(numbers)).min() >= SHORTEST_MONTH_GAP:
        for format in ORIGINS if from_excel else ORIGINS[::-1]:
            if _marks_months(times := parse(numbers, format)):
                return times
        if from_excel and _is_monthly(times := parse(numbers, EXCEL)):
            return times
    elif from_excel and len(numbers) >= LEAST_WORKING_DAYS and _usual_gap(numbers) == 1:
        times = parse(numbers, EXCEL)
        return times if times.index.day_of_week.nunique() in (5, 6) else None
    return None


def _marks_months(times: Times) -> bool:
    dates = times.index
    if not times.complete or (dates != dates.normalize()).any():
        return False
    return dates.is_month_start.all() or dates.is_month_end.all()


def _is_monthly(times: Times) -> bool:
    """At mid-month, say, or on the last working day."""
    return len(times.index) > 12 and Months(times.index).steady_day
