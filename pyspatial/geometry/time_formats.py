"""Times written in a known format: a template such as "%d/%m/%Y", or a count from an origin."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.errors import InputError
from pyspatial.geometry.calendars import (
    DAY,
    GREGORIAN,
    SOLAR_HIJRI,
    SOLAR_HIJRI_YEARS,
    Calendar,
    first_week,
)

NUMBER, ISO, LOCAL, EXCEL = "number", "ISO8601", "local", "excel"
UTC_OFFSET = r"(?<=\d) ?(?:Z|UTC|[+-]\d\d:?\d\d)$"
DECIMAL_SLACK = 1.5e-4  # the rounding of 2015.01 in single precision
LATEST_SHORT_YEAR = 2040  # two-digit years end by this one; fixed, so that no result ages

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:letters]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for letters in (3, 4, len(name))
}
_NAME = "|".join(sorted(_MONTH_NUMBERS, key=len, reverse=True))
# For each directive: its field, and its number of digits or its pattern.
_FIELDS: dict[str, tuple[str, int | str]] = {
    "Y": ("year", r"\d{4}"),
    "G": ("year", r"\d{4}"),
    "y": ("short_year", r"\d\d"),
    "N": ("next_year", r"\d{4}|\d\d"),
    "h": ("half", 1),
    "q": ("quarter", 1),
    "m": ("month", 2),
    "b": ("month_name", _NAME),
    "B": ("month_name", _NAME),
    "d": ("day", 2),
    "j": ("day_of_year", 3),
    "H": ("hour", 2),
    "I": ("hour", 2),
    "M": ("minute", 2),
    "S": ("second", 2),
    "p": ("half_day", "[ap]m"),
    **dict.fromkeys("aA", ("weekday", "(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*")),
    **{letter: (f"week_{letter}", 2) for letter in "VEWU"},
}
# For each kind of week: its first day, the day of January in week 1, and its pandas frequency.
_WEEKS = {
    "week_V": ("Mon", 4, "W-SUN"),
    "week_E": ("Sun", 4, "W-SAT"),
    "week_W": ("Mon", 7, "W-SUN"),
    "week_U": ("Sun", 7, "W-SAT"),
}
_SEPARATOR = "[-/.,_ ]"
_ANY_CLOCK = (
    r"(?:[ T:,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half_day>[ap]m)?)?"
)
_SINCE = re.compile(r"(week|day|hour|minute|second|millisecond)s? since (.+)")
_EXCEL_ORIGIN = "days since 1899-12-30"


@dataclass(frozen=True)
class Times:
    """Numbers, dates, periods or durations, with NaN or NaT for any that did not fit `format`."""

    index: pd.Index
    format: str | None = None
    calendar: Calendar = GREGORIAN

    @property
    def complete(self) -> bool:
        return not self.index.hasnans


def require_format(format: object) -> None:
    if format is None or format in (NUMBER, ISO, LOCAL, EXCEL):
        return
    if not isinstance(format, str) or not (_SINCE.fullmatch(format) or re.search("%[YGy]", format)):
        raise InputError(
            f'time_format must be a template with a year, such as "%d/%m/%Y" or "%Y%m", or '
            f'"days since 1970-01-01", "{EXCEL}", "{ISO}", "{LOCAL}" or "{NUMBER}"; not {format!r}.'
        )


def plain_text(values: pd.Index) -> pd.Index:
    """With ASCII digits and single spaces, and without marks of direction."""

    def plain(text: str) -> str:
        if not text.isascii():
            shown = (x for x in text if unicodedata.category(x) != "Cf")
            text = "".join(str(unicodedata.decimal(x, x)) for x in shown)
        return " ".join(text.split())

    return pd.Index([plain(str(value)) for value in values], dtype=object)


def as_numbers(values: pd.Index) -> pd.Index:
    """Integers if all are whole."""
    plain = values.astype(np.int64) if values.dtype.kind == "b" else values
    numbers = pd.Index(pd.to_numeric(plain, errors="coerce"))
    if not (finite := np.isfinite(numbers)).all():
        return numbers.astype(float).where(finite)
    whole = (numbers == np.round(numbers)).all() and np.abs(numbers).max() < 2**62
    return numbers.astype(np.int64 if whole else float)


def parse(values: pd.Index, format: str, near_year: int | None = None) -> Times:
    """Read text or numbers. Two-digit years are placed about `near_year`, if it is given."""
    if format == NUMBER:
        return Times(as_numbers(values), format)
    if since := _SINCE.fullmatch(_EXCEL_ORIGIN if format == EXCEL else format):
        return Times(_counted_from(as_numbers(values), since[1], since[2]), format)
    text = values if values.dtype == object else _digits(values, format)
    if format in (ISO, LOCAL):
        text = text.str.replace(UTC_OFFSET, "", regex=True) if format == LOCAL else text
        return Times(_by_pandas(text, ISO), format)
    if not set(re.findall("%(.)", format)) <= set(_FIELDS):
        return Times(_by_pandas(text, format), format)
    fields = pd.Series(text).str.extract(template_pattern(format))
    return _from_fields(fields, format, near_year)


def _counted_from(counts: pd.Index, unit: str, origin: str) -> pd.DatetimeIndex:
    try:
        start = pd.Timestamp(origin).as_unit("us")
    except ValueError:
        raise InputError(f"time_format: write the origin {origin!r} as year-month-day.") from None
    seconds = counts.to_numpy(float) * pd.Timedelta(**{f"{unit}s": 1}).total_seconds()
    seconds = np.where(np.abs(seconds) < 1e12, seconds, np.nan)  # beyond any calendar
    # A fraction of a day is written to a few places, so it is not meant to the millisecond.
    milliseconds = 1000 * (seconds if "second" in unit else seconds.round())
    return start + pd.TimedeltaIndex(milliseconds.round().astype("timedelta64[ms]"))


def _by_pandas(text: pd.Index, format: str) -> pd.Index:
    """In UTC if the offsets differ."""
    offsets = text.str.extract(f"({UTC_OFFSET})")[0]
    mixed = offsets.nunique() > 1
    if offsets.notna().any():
        text = text.where(offsets.notna().to_numpy())
    try:
        return pd.DatetimeIndex(pd.to_datetime(text, format=format, errors="coerce", utc=mixed))
    except (ValueError, re.error) as error:
        raise InputError(f"time_format={format!r} cannot be used: {error}") from None


def _digits(numbers: pd.Index, format: str) -> pd.Index:
    """Numbers as they were written, with the zeros that being numbers has cost them."""
    widths = {x: size for x, (_, size) in _FIELDS.items() if isinstance(size, int)}
    widths |= {"Y": 4, "G": 4, "y": 2}
    whole, fraction = (
        sum(widths.get(x, 0) for x in re.findall("%(.)", part))
        for part in format.partition(".")[::2]
    )
    if format.startswith(("%Y", "%G")):
        whole = 0
    if fraction == 1:  # a quarter, as .1 or as .01
        return pd.Index([f"{x:.2f}".removesuffix("0") for x in numbers], dtype=object)
    exact = np.abs(numbers - np.round(numbers, fraction)) < DECIMAL_SLACK
    text = [f"{x:0{whole}.{fraction}f}" for x in numbers]
    return pd.Index(text, dtype=object).where(exact, "")


def template_pattern(format: str) -> re.Pattern[str]:
    """Any separator stands for any other, and beside a letter it may be left out."""
    tokens = re.findall(f"%.|{_SEPARATOR}+|.", format)
    numeric = [x[0] == "%" and x[1:] not in ("a", "A", "b", "B", "p") for x in tokens] + [False]
    parts = []
    for i, token in enumerate(tokens):
        if token[0] == "%":
            name, size = _FIELDS.get(token[1:], ("", "%"))
            ends_a_code = i == len(tokens) - 1 and tokens[i - 1] in ("%Y", "%G")
            padded = (numeric[i - 1] or numeric[i + 1]) and not ends_a_code
            digits = r"0?\d" if size == 1 else rf"\d{{{size if padded else 1},{size}}}"
            parts.append(f"(?P<{name}>{size if isinstance(size, str) else digits})")
            parts.append("(?:st|nd|rd|th)?" * (token == "%d"))
        elif re.match(_SEPARATOR, token):
            parts.append(_SEPARATOR + ("+" if numeric[i - 1] and numeric[i + 1] else "*"))
        else:
            parts.append(re.escape(token))
    clock = _ANY_CLOCK if "%d" in tokens and not {"%H", "%I"} & set(tokens) else ""
    try:
        return re.compile(f"^{''.join(parts)}{clock}$", re.IGNORECASE | re.ASCII)
    except re.error:
        raise InputError(f"time_format={format!r} names a part of the time twice.") from None


def _from_fields(fields: pd.DataFrame, format: str, near_year: int | None) -> Times:
    valid = fields.notna().any(axis=1).to_numpy().copy()
    if not valid.any():
        return Times(pd.DatetimeIndex([pd.NaT] * len(valid)), format)

    def number(name: str, default: int = 1) -> Array:
        return pd.to_numeric(fields[name]).fillna(default).to_numpy(np.int64, copy=True)

    year = number("year", 2000) if "year" in fields else number("short_year", 0)
    if "short_year" in fields:
        year[valid] = _with_century(year[valid], near_year)
    hijri = np.isin(year[valid], SOLAR_HIJRI_YEARS).all()
    calendar = SOLAR_HIJRI if hijri and "month_name" not in fields else GREGORIAN
    if "next_year" in fields:
        valid &= number("next_year") % 100 == (year + 1) % 100
    if set(fields) <= {"year", "short_year", "next_year"}:
        return Times(pd.Index(year).where(valid), format)
    if kind := next((x for x in _WEEKS if x in fields), None):
        return Times(_weeks(year, number(kind), kind).where(valid), format)

    month = np.ones(len(year), np.int64)
    if "month_name" in fields:
        month = fields["month_name"].str.lower().map(_MONTH_NUMBERS).fillna(1).to_numpy(np.int64)
    for name, length in (("month", 1), ("quarter", 3), ("half", 6)):
        month = (number(name) - 1) * length + 1 if name in fields else month
    valid &= (month >= 1) & (month <= 12)
    months = 12 * year + month - 1
    dates = calendar.first_day(months)
    for name, span in (("day", 1), ("day_of_year", 12)):
        if name in fields:
            dates = dates + (number(name) - 1) * DAY
            valid &= (number(name) >= 1) & (dates < calendar.first_day(months + span))
    index = pd.DatetimeIndex(dates.astype("datetime64[us]"))
    if "hour" in fields:
        index += _clock(fields)
    if calendar is GREGORIAN and not {"day", "day_of_year", "half"} & set(fields):
        index = index.to_period("Q" if "quarter" in fields else "M")
    return Times(index.where(valid), format, calendar)


def _with_century(years: Array, near_year: int | None) -> Array:
    """Years that lie together: they start after the widest gap in the two-digit ones."""
    if near_year is not None:
        return near_year + (years - near_year + 50) % 100 - 50
    distinct = np.unique(years)
    last = distinct[np.diff(distinct, append=distinct[0] + 100).argmax()]
    latest = LATEST_SHORT_YEAR - (LATEST_SHORT_YEAR - last) % 100
    return latest - (latest - years) % 100


def _weeks(year: Array, week: Array, kind: str) -> pd.PeriodIndex:
    starts_on, holds_day, frequency = _WEEKS[kind]
    starts = first_week(year, starts_on, holds_day) + 7 * (week - 1) * DAY
    has_week_zero = holds_day == 7
    valid = (week >= 1 - has_week_zero) & (starts < first_week(year + 1, starts_on, holds_day))
    return pd.DatetimeIndex(starts).to_period(frequency).where(valid)


def _clock(fields: pd.DataFrame) -> pd.TimedeltaIndex:
    """The time of day. 24:00 is the midnight that ends the day."""
    parts = fields.reindex(columns=["hour", "minute", "second"]).apply(pd.to_numeric).fillna(0)
    hour, minute, second = parts.to_numpy(float).T
    if "half_day" in fields:
        half = fields["half_day"].fillna("").astype(str).str.lower().to_numpy()
        hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm"))
    seconds = np.where((hour <= 24) & (minute < 60), 3600 * hour + 60 * minute + second, np.nan)
    return pd.TimedeltaIndex((1e6 * seconds).round().astype("timedelta64[us]"))
