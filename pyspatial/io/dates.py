"""Cells that are plainly dates. Other ways to write a time stay text, for a model to read."""

import re

import pandas as pd

from pyspatial.errors import InputError

_CLOCK = r"([ T]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"(1[5-9]|2\d)\d\d([-/.]\d\d?[-/.]\d\d?{_CLOCK}|-\d\d)")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?(?:1[5-9]|2\d)\d\d{_CLOCK}")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[.]?"
_NAMED_MONTH = re.compile(rf"((\d\d?[- ])?{_MONTH}|{_MONTH} \d\d?,?)[- ]\d{{4}}{_CLOCK}", re.I)
_OFFSET = re.compile(r":\d\d(?:[.]\d+)? ?(Z|[+-]\d\d:?\d\d)$", re.M)


def read_dates(texts: list[str], column: str, dayfirst: bool | None) -> pd.Series | None:
    """The date that each text spells, or None unless all do."""
    if all(map(_YEAR_LAST.fullmatch, texts)):
        dayfirst = _day_is_first(texts, column, dayfirst)
    elif all(map(_YEAR_FIRST.fullmatch, texts)) or all(map(_names_its_order, texts)):
        dayfirst = False
    else:
        return None
    if len(texts) > 1 and all(map(_is_fiscal_year, texts)):
        return None
    has_offset = bool(_OFFSET.search(texts[0]))
    if has_offset and len(set(_OFFSET.findall("\n".join(texts)))) > 1:
        return None  # one zone would lose the local clock, which seasons follow
    try:
        dates = pd.to_datetime(
            pd.Series(texts, dtype=object), format="mixed", dayfirst=dayfirst, cache=False
        )
    except ValueError:
        return None
    return dates if dates.dtype.kind == "M" else None


def _names_its_order(text: str) -> bool:
    return bool(_YEAR_FIRST.fullmatch(text) or _NAMED_MONTH.fullmatch(text))


def _is_fiscal_year(text: str) -> bool:
    """As 2001-02 is."""
    years = re.fullmatch(r"(\d{4})-(\d\d)", text)
    return years is not None and (int(years[1]) + 1) % 100 == int(years[2])


def _day_is_first(texts: list[str], column: str, stated: bool | None) -> bool:
    found = [parts for parts in map(_YEAR_LAST.fullmatch, texts) if parts]
    possible = [
        order
        for order, month in ((True, 3), (False, 1))
        if all(int(parts[month]) <= 12 for parts in found)
    ]
    unclear = [parts[0] for parts in found if int(parts[1]) != int(parts[3])]
    if stated is None and len(possible) == 2 and unclear:
        raise InputError(
            f"In column {column!r}, a date such as {unclear[0]!r} could have the day or "
            "the month first. Give dayfirst=true or false, or write year-month-day."
        )
    if not possible or (stated is not None and stated not in possible):
        raise InputError(
            f"The dates in column {column!r} do not all have the "
            f"{'month' if stated is False else 'day'} first. Write year-month-day."
        )
    return possible[0] if stated is None else stated
