"""A column of times, however it is written, as numbers, dates, periods or durations."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing
from pyspatial.geometry.calendars import SOLAR_HIJRI_YEARS
from pyspatial.geometry.time_codes import DATE_CODES, PERIOD_CODES, best_weeks, read_numbers
from pyspatial.geometry.time_formats import (
    ISO,
    LOCAL,
    UTC_OFFSET,
    Times,
    as_numbers,
    parse,
    plain_text,
    require_format,
    template_pattern,
)

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T].*)?)?")
_DAY_AND_MONTH = ("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%y/%m/%d")
_FISCAL = ("%Y-%N", "FY %Y-%N", "FY %Y")
_TEMPLATES = (
    *("%Y/%m/%d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", *_DAY_AND_MONTH),
    *("%Y/%m", "%m/%Y", "%Y M %m", "%Y %b", "%b %Y", "%b %y", "%m/%y", "%G-%V"),
    *("%a %d %b %Y", "%a %b %d %Y", "%Y%m%d T %H%M", "%Y%m%d T %H%M%S", "%Y%m%d %H:%M"),
    *("%Y Q %q", "Q %q %Y", "%q Q %Y", "Q %q %y", "%q Q %y", "%Y H %h", "%Y S %h", "H %h %Y"),
    *("%G W %V", "W %V %G", "%G WK %V", "%G WEEK %V", "WEEK %V %G"),
)
_CLOCK_CHANGE = pd.Timedelta(hours=1)
_CALENDAR_KINDS = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex


class TimeColumn:
    """Each distinct value is read once."""

    def __init__(self, values: pd.Series, name: str) -> None:
        if values.isna().any():
            rows = listing(values.index[values.isna().to_numpy()])
            raise InputError(f"The time {name!r} is missing in rows {rows}. Fill it in.")
        self._name, self._rows = name, values.index
        self._codes, distinct = pd.factorize(values)
        self._distinct = _typed(distinct)

    def read(self, format: str | None = None, seasonal: bool = False) -> Times:
        """By the `format`, or else by the one reading that suits every value.

        Where UTC offsets differ, the times of a `seasonal` model keep their local clock.
        """
        require_format(format)
        if isinstance(self._distinct, _CALENDAR_KINDS):
            return self._spread(Times(self._distinct))
        times = self._inferred(seasonal) if format is None else parse(self._distinct, format)
        if not times.complete:
            raise self._misfits(times, stated=format is not None)
        if format is None and times.format in ("%Y%m", "%Y.%m", "%Y/%m"):
            self._refuse_possible_quarters(times)
        return self._spread(times)

    def readings(self, format: str | None, near_year: int | None) -> list[Times]:
        """For new rows: by the `format` of the fitted times, or else in every way that fits."""
        values = self._distinct
        if isinstance(values, _CALENDAR_KINDS):
            return [self._spread(Times(values))]
        if format is not None and (times := parse(values, format, near_year)).complete:
            return [self._spread(times)]
        if (numbers := as_numbers(values)).notna().all():
            found = [Times(numbers), *(parse(numbers, x) for x in (*PERIOD_CODES, *DATE_CODES))]
        else:
            found = list(_text_readings(plain_text(values), near_year))
        # A mistyped day must not turn the order of day and month round.
        other_orders = _DAY_AND_MONTH if re.match("%[dm]..[dm]", format or "") else ()
        found = [x for x in found if x.complete and x.format not in other_orders]
        return [self._spread(times) for times in found]

    def _spread(self, times: Times) -> Times:
        return replace(times, index=times.index[self._codes])

    def _inferred(self, seasonal: bool) -> Times:
        values = self._distinct
        numbers = as_numbers(values)
        if numbers.notna().all() and numbers.is_unique:
            return read_numbers(numbers, self._name)
        if numbers.notna().all():  # "7" beside "07", or "2015.1" beside "2015.10"
            months = parse(values, "%Y.%m")
            return months if months.complete and months.index.is_unique else Times(numbers)
        found = list(_text_readings(values)) if values.dtype == object else []
        whole = [times for times in found if times.complete]
        if not whole:
            return min([Times(numbers), *found], key=lambda times: times.index.isna().sum())
        times = whole[0]
        if times.format in _DAY_AND_MONTH:
            self._refuse_other_orders(whole)
        if times.format in ("%b %y", "%m/%y"):
            self._refuse_days_without_year(times)
        if times.format == ISO and values.str.extract(f"({UTC_OFFSET})")[0].nunique() > 1:
            instants = times.index.sort_values()
            if seasonal or (instants[1:] - instants[:-1]).min() > _CLOCK_CHANGE:
                return parse(values, LOCAL)
        return times

    def _refuse_other_orders(self, readings: list[Times]) -> None:
        first = readings[0]
        for other in readings[1:]:
            spans = [times.index.max() - times.index.min() for times in (first, other)]
            unlikely = other.format == "%y/%m/%d" and spans[1] > spans[0]
            if (differs := first.index != other.index).any() and not unlikely:
                raise InputError(
                    f"In {self._name!r}, a date such as {self._distinct[differs][0]!r} could have "
                    f'its day, month and year in more than one order. Give time_format="'
                    f'{first.format}" or time_format="{other.format}".'
                )

    def _refuse_possible_quarters(self, times: Times) -> None:
        if set(times.index.month) == {1, 2, 3, 4} and times.index.year.nunique() > 1:
            raise InputError(
                f"The times in {self._name!r}, such as {listing(self._distinct, 3)}, could be "
                f'quarters, or January to April. Give time_format="{str(times.format)[:-1]}q" or '
                f'time_format="{times.format}".'
            )

    def _refuse_days_without_year(self, times: Times) -> None:
        """Jan-19, Jan-20, Jan-21, ... may be days, as a spreadsheet shows them."""
        number, month = times.index.year % 100, times.index.month
        as_days = pd.Index(32 * month + number)
        daily = np.median(np.diff(as_days)) == 1 if len(as_days) > 1 else False
        if daily and number.max() <= 31 and number.min() >= 1 and month.nunique() > 1:
            raise InputError(
                f"The times in {self._name!r}, such as {listing(self._distinct, 3)}, could be days "
                f'with no year. Add the year, or give time_format="{times.format}" for months.'
            )

    def _misfits(self, times: Times, stated: bool) -> InputError:
        unread = times.index.isna()
        values, rows = listing(self._distinct[unread], 3), listing(self._rows[unread[self._codes]])
        if stated:
            return InputError(
                f"The time {self._name!r} has {values} in rows {rows}, which "
                f'time_format="{times.format}" does not read. Correct the values or the format.'
            )
        return InputError(
            f"The time {self._name!r} must hold finite numbers, dates or periods, all written in "
            f"one way, but has {values} in rows {rows}. Correct these values, or say how they are "
            'written, as in time_format="%d/%m/%Y" or time_format="number".'
        )


def only_reading(found: list[Array], values: pd.Series, name: str) -> Array:
    """The places on which every way to read the `values` agrees."""
    if not all(np.array_equal(found[0], other) for other in found[1:]):
        raise InputError(
            f"The times in {name!r}, such as {listing(values.iloc[:1])}, can be read in more than "
            "one way. Write them as year-month-day, or fit the model with a time_format=."
        )
    return found[0]


def _typed(distinct: pd.Index) -> pd.Index:
    """As dates, periods, durations or numbers if they are such, and otherwise as text."""
    native = isinstance(distinct.dtype, np.dtype | pd.PeriodDtype | pd.DatetimeTZDtype)
    values = distinct if native and distinct.dtype != object else pd.Index(distinct.tolist())
    if pd.api.types.infer_dtype(values) in ("date", "datetime"):
        zones = {str(getattr(value, "tzinfo", None)) for value in values}
        values = pd.DatetimeIndex(values) if len(zones) == 1 else values
    if isinstance(values, _CALENDAR_KINDS):
        return values
    return as_numbers(values) if values.dtype.kind in "biuf" else plain_text(values)


def _text_readings(text: pd.Index, near_year: int | None = None) -> Iterator[Times]:
    """By each usual format that suits the first or the middle value, the likeliest first."""
    samples = text[0], text[len(text) // 2]

    def suited(formats: tuple[str, ...]) -> list[str]:
        return [x for x in formats if any(map(template_pattern(x).match, samples))]

    for format in suited(_FISCAL):
        yield parse(text, format)
    if any(map(_ISO_DATE.fullmatch, samples)):
        dates = parse(text, ISO)
        if dates.complete and _is_solar_hijri(dates.index):
            yield parse(text, "%Y/%m/%d")
        yield dates
        if dates.complete:
            return
    for format in suited(_TEMPLATES):
        times = best_weeks(text, format) if "%V" in format else parse(text, format, near_year)
        if format != "%G-%V" or near_year or _mostly_beyond_months(text):
            yield times


def _mostly_beyond_months(text: pd.Index) -> bool:
    """2019-13 is a week among weeks, but a slip among months."""
    return parse(text, "%Y/%m").index.isna().mean() > 0.5


def _is_solar_hijri(dates: pd.DatetimeIndex) -> bool:
    """Daily data are not medieval, though yearly or monthly ones may be."""
    return bool(np.isin(dates.year, SOLAR_HIJRI_YEARS).all()) and dates.day.nunique() > 4
