"""Columns of text as numbers, dates or labels, however a locale spells them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from pyspatial.components.numerals import SPREADSHEET_ERROR, Numerals, in_ascii, is_numeral
from pyspatial.errors import listing, warn
from pyspatial.io.dates import read_dates

_MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "nat", ".", "..", "-", "—"}
SURELY_MISSING = {"", "NA", "N/A", "NaN", "nan", "NULL", "#N/A", "<NA>"}
_STARTS_OF_NO_VALUE = ["E", *(x[:1] for word in _MISSING for x in (word, word.upper()))]  # Err:502
_EVERY_DIGIT_MATTERS = re.compile(r"\n(?:0\d|\d{16}|\d+E\d+(?:\n|$))")  # 007, a bar code, well 1E2
_TWO_COUNTERS = re.compile(r"\d+\.([1-9]\d{0,2})")  # district 1.10 follows 1.9
_COUNTER_REACH = 20  # a counter passes this only in a column with as many different ids


class Cells:
    """One column. Each distinct spelling is looked at once."""

    def __init__(self, name: str, texts: Iterable[str], lines: Sequence[int] = ()) -> None:
        """`lines` has the line of each cell in its file, for messages."""
        self.name, self._lines = name, lines
        if isinstance(texts, pd.Series):
            self._codes, distinct = pd.factorize(texts)
        else:
            self._codes, distinct = pd.factorize(np.array(list(texts), dtype=object))
        self._texts: list[str] = [*map(str.strip, distinct.tolist())]
        self._is_ascii = "".join(self._texts).isascii()
        plain = self._texts if self._is_ascii else [*map(in_ascii, self._texts)]
        starts = np.array(plain, dtype="U1")
        doubtful = np.flatnonzero(np.isin(starts, _STARTS_OF_NO_VALUE)).tolist()
        self._errors = [i for i in doubtful if SPREADSHEET_ERROR.fullmatch(plain[i])]
        present = np.ones(len(plain), bool)
        present[self._errors + [i for i in doubtful if plain[i].lower() in _MISSING]] = False
        self._present = np.flatnonzero(present)
        self.spellings = list(compress(plain, present.tolist()))
        self.numerals = Numerals(self.spellings)
        self._merged: list[str] = []
        if self.numerals.marks and self._are_ids():
            self.numerals.marks = []

    @property
    def is_empty(self) -> bool:
        return not self.spellings

    @property
    def is_numeric(self) -> bool:
        return bool(self.spellings and self.numerals.marks)

    @property
    def could_be_counters(self) -> bool:
        return all(map(_TWO_COUNTERS.fullmatch, self.spellings))

    def _are_ids(self) -> bool:
        """Whether numbers would lose something that tells the values apart."""
        values = self.spellings
        if not self.numerals.has_marks:
            return bool(_EVERY_DIGIT_MATTERS.search("\n".join(["", *values])))
        if not self.could_be_counters:
            return False
        spellings = pd.Series(values).drop_duplicates()
        merged = spellings[spellings.astype(float).duplicated(keep=False)]
        reach = max(int(text.split(".")[1]) for text in values)
        self._merged = sorted(merged)
        return bool(self._merged) and reach <= max(_COUNTER_REACH, len(values))

    def read(self, decimal: str, dayfirst: bool | None) -> pd.Series:
        if self.numerals.marks:
            self._warn_of_losses()
            return self._spread(pd.Series(self.numerals.values(decimal)))
        if all(text.lower() in ("true", "false") for text in self.spellings):
            self._warn_of_losses()
            return self._spread(pd.Series([text.lower() == "true" for text in self.spellings]))
        dates = read_dates(self.spellings, self.name, dayfirst)
        if dates is None:
            return self.labels()
        self._warn_of_losses()
        return self._spread(dates)

    def labels(self) -> pd.Series:
        """The column as text. Codes and times get ASCII digits, and words one Unicode form."""
        if self.spellings and all(re.fullmatch(r"[\d ./:-]+", text) for text in self.spellings):
            self._warn_of_errors()
            return self._spread(pd.Series(self.spellings))
        texts = self._texts
        if not self._is_ascii:
            texts = [unicodedata.normalize("NFC", text).replace("\xa0", " ") for text in texts]
        country_codes = len(texts) > 3 and all(re.fullmatch("([A-Z]{2})?", x) for x in texts)
        labels = pd.Series(texts)
        absent = labels.isin({""} if country_codes else SURELY_MISSING)
        absent.iloc[self._errors] = True
        self._warn_of_errors()
        return labels.mask(absent).take(self._codes).reset_index(drop=True)

    def _spread(self, values: pd.Series) -> pd.Series:
        """From one value for each spelling that is not missing, one for each row."""
        distinct = values.set_axis(self._present).reindex(range(len(self._texts)))
        return distinct.take(self._codes).reset_index(drop=True)

    def _warn_of_losses(self) -> None:
        self._warn_of_errors()
        if self._merged:
            warn(
                f"Column {self.name!r} is read as numbers, so {listing(self._merged[:2])} are one "
                f"value. If they are ids, give text=[{self.name!r}]."
            )

    def _warn_of_errors(self) -> None:
        if self._errors:
            lines = np.asarray(self._lines)[np.isin(self._codes, self._errors)]
            warn(
                f"Column {self.name!r} has the spreadsheet error "
                f"{listing(self._texts[i] for i in self._errors)} in line {listing(lines)}. "
                "Such a cell is read as missing; correct it or empty it."
            )


def is_word(text: str) -> bool:
    """Whether this one cell proves its column to hold labels, and not country codes."""
    has_letter = bool(re.search("[a-z]", text, re.IGNORECASE)) and len(text) > 2
    if not has_letter or is_numeral(text) or text.lower() in ("true", "false"):
        return False
    return not Cells("", [text]).is_empty and read_dates([text], "", None) is None


def shared_ids(columns: Iterable[Cells]) -> list[str]:
    """Columns that are seen to hold ids only when taken together: 1.1 in one, 1.10 in another."""
    alike = [column for column in columns if not column.is_empty and column.could_be_counters]
    if len(alike) < 2 or Cells("", (x for column in alike for x in column.spellings)).is_numeric:
        return []
    return [column.name for column in alike]
