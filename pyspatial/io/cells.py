"""Columns of text as numbers, dates or labels, however a locale spells them."""

import re
from collections.abc import Iterable

import pandas as pd

from pyspatial.errors import InputError

_MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "nat", ".", "-"}
_SURELY_MISSING = {"", "NA", "N/A", "NaN", "nan", "NULL", "#N/A", "<NA>"}
_TO_ASCII = (
    {start + digit: str(digit) for start in (0x660, 0x6F0, 0xFF10) for digit in range(10)}
    | dict.fromkeys((0x2212, 0x2013), "-")
    | dict.fromkeys((0xA0, 0x202F, 0x2009, 0x66C, 0x2019, ord("'")), " ")
    | dict.fromkeys((0x200E, 0x200F, 0x61C, 0x200B), "")
    | {0x66B: "."}
)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([ {group}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?"
        r"|[+-]?inf(inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, group in ((".", ","), (",", "."))
}
_CLOCK = r"([ T]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"(1[5-9]|2\d)\d\d([-/.]\d\d?[-/.]\d\d?{_CLOCK}|-\d\d)")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{{4}}|\d\d){_CLOCK}")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[.]?"
_NAMED_MONTH = re.compile(rf"((\d\d?[- ])?{_MONTH}|{_MONTH} \d\d?,?)[- ]\d{{4}}{_CLOCK}", re.I)


class Cells:
    """One column. Each distinct spelling is looked at once."""

    def __init__(self, name: str, texts: Iterable[str]) -> None:
        self.name = name
        self._codes, distinct = pd.factorize(pd.Series(list(texts), dtype=object))
        self._texts: list[str] = list(distinct)
        plain = (text.translate(_TO_ASCII).strip() for text in self._texts)
        self._values = {i: text for i, text in enumerate(plain) if text.lower() not in _MISSING}
        values = self._values.values()
        has_marks = any("." in text or "," in text for text in values)
        # The decimal marks under which every value is a number.
        self.marks = [mark for mark in ".," if all(map(_NUMBER[mark].fullmatch, values))]
        self.depends_on_mark = has_marks and len(self.marks) == 2
        if not has_marks and any(re.match(r"0\d|\d{16}", text) for text in values):
            self.marks = []  # ids, whose every digit matters

    @property
    def is_empty(self) -> bool:
        return not self._values

    @property
    def is_numeric(self) -> bool:
        return bool(self._values and self.marks)

    def example(self) -> str:
        return next(text for text in self._values.values() if "." in text or "," in text)

    def read(self, decimal: str, dayfirst: bool | None) -> pd.Series:
        values = pd.Series(self._values, dtype=object)
        if self.marks:
            mark = decimal if decimal in self.marks else self.marks[0]
            clean = str.maketrans({" ": "", ".": "", ",": ""} | {mark: "."})
            digits = [text.translate(clean) for text in values]
            whole = all(text.lstrip("+-").isdigit() and len(text) < 16 for text in digits)
            return self._spread(
                pd.Series([*map(float, digits)], values.index, int if whole and digits else float)
            )
        if values.str.lower().isin(["true", "false"]).all():
            return self._spread(values.str.lower() == "true")
        dates = self._dates(values, dayfirst)
        return self._labels() if dates is None else self._spread(dates)

    def _spread(self, distinct: pd.Series) -> pd.Series:
        return distinct.reindex(self._codes).reset_index(drop=True)

    def _labels(self) -> pd.Series:
        labels = pd.Series(self._texts)
        if all(text.isdigit() for text in self._values.values()):
            return self._spread(pd.Series(self._values))
        country_codes = labels.str.fullmatch("([A-Z]{2})?").all() and len(labels) > 3
        return self._spread(labels[~labels.isin({""} if country_codes else _SURELY_MISSING)])

    def _dates(self, values: pd.Series, dayfirst: bool | None) -> pd.Series | None:
        parts = [_YEAR_LAST.fullmatch(text) for text in values]
        if found := [part for part in parts if part]:
            if len(found) < len(parts) or any(len(part[4]) < 4 for part in found):
                return None  # a two-digit year has no century, so it stays text
            possible = [
                order
                for order, month in ((True, 3), (False, 1))
                if all(int(part[month]) <= 12 for part in found)
            ]
            unclear = [part[0] for part in found if int(part[1]) != int(part[3])]
            if dayfirst is None and len(possible) == 2 and unclear:
                raise InputError(
                    f"In column {self.name!r}, a date such as {unclear[0]!r} could have the day or "
                    "the month first. Give dayfirst=true or false, or write year-month-day."
                )
            if not possible or (dayfirst is not None and dayfirst not in possible):
                raise InputError(
                    f"The dates in column {self.name!r} do not all have the "
                    f"{'month' if dayfirst is False else 'day'} first. Write year-month-day."
                )
            dayfirst = possible[0] if dayfirst is None else dayfirst
        elif all(_YEAR_FIRST.fullmatch(text) or _NAMED_MONTH.fullmatch(text) for text in values):
            dayfirst = False
        else:
            return None
        zoned = values.str.contains(r":\d\d(?:[.]\d+)? ?(?:Z|[+-]\d\d:?\d\d)$").all()
        try:
            return pd.to_datetime(values, format="mixed", dayfirst=dayfirst, utc=bool(zoned))
        except ValueError:
            return None
