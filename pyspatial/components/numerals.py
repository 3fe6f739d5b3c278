"""Numbers written as text, however a locale or a spreadsheet spells them."""

import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from pyspatial.arrays import Array

MARKS = (".", ",")
SPREADSHEET_ERROR = re.compile(
    r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|ERROR!|#{2,})|Err:5\d\d"
)
_TO_ASCII = (
    {start + digit: str(digit) for start in (0x660, 0x6F0, 0xFF10) for digit in range(10)}
    | dict.fromkeys((0x2212, 0x2013, 0xFF0D), "-")
    | dict.fromkeys((0xA0, 0x202F, 0x2009, 0x66C, 0x2019), " ")
    | dict.fromkeys((0x200E, 0x200F, 0x61C, 0x200B), "")
    | {0x66A: "%", 0xFF05: "%", 0x66B: ".", 0xFF0E: ".", 0xFF0C: ","}
)
_BARE = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[ '{group}]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|[+-]?inf(?:inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, group in (MARKS, MARKS[::-1])
}
_CURRENCY = "(?:US|[ACR])?[$]|[£¥€₹₩₽₺₪﷼]"
_DECORATED = re.compile(
    rf"(?P<sign>[+-]?)(?P<before>{_CURRENCY})? ?(?P<open>\()?(?P<inside>{_CURRENCY})?"
    rf"(?P<digits>[+-]?[\d.,][\d.,' ]*?)(?P<minus>-)? ?(?P<after>%|{_CURRENCY})?(?(open)\))"
)


def in_ascii(text: str) -> str:
    """With plain digits, signs and spaces."""
    return (text if text.isascii() else text.translate(_TO_ASCII)).strip()


def undecorated(text: str) -> tuple[str, str]:
    """The bare number in `15%`, `$7`, `(2.7)` or `2.7-`, and its unit. Other text is unchanged."""
    if not (parts := _DECORATED.fullmatch(text)):
        return text, ""
    sign = parts["sign"] + "-" * bool(parts["open"]) + (parts["minus"] or "")
    return sign + parts["digits"], "".join(parts[x] or "" for x in ("before", "inside", "after"))


def is_numeral(text: str) -> bool:
    bare = undecorated(in_ascii(text))[0]
    return any(pattern.fullmatch(bare) for pattern in _BARE.values())


class Numerals:
    """Texts in ASCII, taken together: they are numbers if one decimal mark and unit suit them all.

    `marks` lists the decimal marks that do, and is empty if the texts are not numbers.
    """

    def __init__(self, texts: Sequence[str]) -> None:
        self._bare, self._unit = texts, ""
        joined = "".join(texts)
        self.has_marks = "." in joined or "," in joined
        self.marks = self._possible_marks()
        if not self.marks and all(map(is_numeral, texts)):
            self._bare, units = zip(*map(undecorated, texts), strict=True)
            # Zero is the same in any unit. Beside 15%, any other bare number is in doubt.
            kinds = {x for x, bare in zip(units, self._bare, strict=True) if bare.strip("0.,")}
            self._unit = max(units)
            if len(kinds if "%" in kinds else kinds - {""}) < 2:
                self.marks = self._possible_marks()

    def _possible_marks(self) -> list[str]:
        marks = [x for x in MARKS[: 1 + self.has_marks] if all(map(_BARE[x].fullmatch, self._bare))]
        return marks if self.has_marks or not marks else list(MARKS)

    @property
    def depends_on_mark(self) -> bool:
        return self.has_marks and len(self.marks) == 2

    def example(self) -> str:
        """A text with a mark in it."""
        return next(text for text in self._bare if "." in text or "," in text)

    def values(self, decimal: str = ".") -> Array:
        """Integers if all are written so, else floats. 15% is 0.15, as in a spreadsheet."""
        mark = decimal if decimal in self.marks else self.marks[0]
        clean = str.maketrans(dict.fromkeys(" '.,", "") | {mark: "."})
        joined = "\n".join(self._bare).translate(clean)
        digits = joined.split()
        if self._unit == "%":
            return np.array([float(Decimal(x) / 100) for x in digits])  # rounded only once
        whole = digits and not re.search(r"[^\d\n+-]", joined) and max(map(len, digits)) < 16
        return np.array([*map(float, digits)]).astype(np.int64 if whole else float)
