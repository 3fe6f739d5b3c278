"""Tables in files, as people, spreadsheets and other programs save them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from typing import Any

import pandas as pd

from pyspatial.components.numerals import MARKS
from pyspatial.errors import InputError, require_choice, require_flags, warn
from pyspatial.io.cells import Cells, shared_ids
from pyspatial.io.delimited import text_rows
from pyspatial.io.files import PathLike, read_bytes
from pyspatial.io.formats import TEXT, WORKBOOK, identify, read_typed
from pyspatial.io.large_csv import Parsed, read_large_csv
from pyspatial.io.layout import find_table
from pyspatial.io.text import decode_text
from pyspatial.io.workbooks import sheet_rows

_DELIMITER_NAMES = {"tab": "\t", r"\t": "\t", "space": " "}


def read_table(
    path: PathLike,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    header: bool = True,
    text: Sequence[str] = (),
) -> pd.DataFrame:
    """Read delimited text, xlsx, Parquet, Stata or R data; or shapes, as a GeoDataFrame.

    The format, encoding, delimiter, decimal mark and date order are found from the file; where it
    is ambiguous, the error names the keyword to give. Titles, comments and empty rows are skipped,
    and ids such as 01001 stay text.

    Parameters
    ----------
    path : str or Path
        The file, which may be compressed.
    encoding : str, optional
        Such as "cp1252".
    delimiter : str, optional
        One character, "tab", or "space" for any run of blanks.
    decimal : {".", ","}, optional
        The decimal mark.
    dayfirst : bool, optional
        Whether 01/02/2020 is the first of February.
    sheet : str, optional
        The sheet of a workbook, the layer of a GeoPackage or the object of an R file.
    header : bool
        If False, the columns are called "column 1", "column 2" and so on.
    text : list of str
        Columns of delimited text or a workbook to keep as they are written.

    Returns
    -------
    DataFrame or GeoDataFrame

    Examples
    --------
    >>> with open("rates.csv", "w") as file:
    ...     print("county;rate", "01001;2,5", "01003;0,75", sep="\\n", file=file)
    >>> ps.read_table("rates.csv").to_dict("list")
    {'county': ['01001', '01003'], 'rate': [2.5, 0.75]}
    """
    reading = Reading(encoding, delimiter, decimal, dayfirst, sheet, header, text)
    return reading.read(path)


@dataclass
class Reading:
    """The options of `read_table`, checked."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    sheet: str | None = None
    header: bool = True
    text: Sequence[str] = ()

    def __post_init__(self) -> None:
        self.encoding = _as_text("encoding", self.encoding)
        self.sheet = _as_text("sheet", self.sheet)
        self.delimiter = _checked_delimiter(_as_text("delimiter", self.delimiter))
        require_flags(header=self.header, dayfirst=self.dayfirst or False)
        if self.decimal is not None:
            require_choice("decimal mark", self.decimal, MARKS)
        self.text = [self.text] if isinstance(self.text, str) else self.text
        if not isinstance(self.text, list | tuple):
            raise InputError(f"text must be a list of column names, not {self.text!r}.")

    def read(self, path: PathLike, more_text: Collection[str] = ()) -> pd.DataFrame:
        """`more_text` names further columns to keep as written, which the file need not have."""
        kind, raw = identify(read_bytes(path), path)
        if kind not in (TEXT, WORKBOOK):
            return read_typed(kind, raw, path, self.sheet, self.encoding)
        columns, delimiter = self._columns(kind, raw, path, [*self.text, *more_text])
        for name in self.text:
            require_choice(f"column of {path}", name, [column.name for column in columns])
        text = {*self.text, *more_text, *shared_ids(x for x in columns if isinstance(x, Cells))}
        typed = [column for column in columns if column.name not in text]
        decimal = self.decimal or _decimal_mark(typed, delimiter, path)

        def values(column: Cells | Parsed) -> pd.Series:
            if isinstance(column, Parsed):
                return column.values
            return column.labels() if column.name in text else column.read(decimal, self.dayfirst)

        return pd.DataFrame({column.name: values(column) for column in columns})

    def _columns(
        self, kind: str, raw: bytes, path: PathLike, text: Collection[str]
    ) -> tuple[list[Cells | Parsed], str | None]:
        delimiter = self.delimiter
        may_be_plain = kind == TEXT and self.header and self.encoding in (None, "utf-8")
        if may_be_plain and (large := read_large_csv(raw, path, delimiter, text)):
            return large
        if kind == WORKBOOK:
            rows = sheet_rows(raw, path, self.sheet)
        else:
            rows, delimiter = text_rows(decode_text(raw, path, self.encoding), path, delimiter)
        names, body, doubts = find_table(rows, path, self.header)
        for doubt in doubts:
            warn(doubt)
        lines = [row.line for row in body]
        return [
            Cells(x, (row.cells[j] for row in body), lines) for j, x in names.items()
        ], delimiter


READING_OPTIONS = tuple(field.name for field in fields(Reading))


def _as_text(option: str, value: object) -> str | None:
    """A code page or a sheet called 2020 is easily written without its quotes."""
    if isinstance(value, bool) or not isinstance(value, str | int | None):
        raise InputError(f"{option} must be text, not {value!r}.")
    return None if value is None else str(value)


def _checked_delimiter(delimiter: str | None) -> str | None:
    if delimiter is None or (len(delimiter) == 1 and delimiter not in '"\r\n'):
        return delimiter
    if delimiter not in _DELIMITER_NAMES:
        raise InputError(f"The delimiter must be one character, tab or space, not {delimiter!r}.")
    return _DELIMITER_NAMES[delimiter]


def _decimal_mark(columns: list[Cells | Parsed], delimiter: str | None, path: PathLike) -> str:
    numerals = {x.name: x.numerals for x in columns if isinstance(x, Cells)}
    certain = {each.marks[0] for each in numerals.values() if len(each.marks) == 1}
    certain |= {x.mark for x in columns if isinstance(x, Parsed) and x.mark}
    if len(certain) == 1:
        return certain.pop()
    for name, each in numerals.items():
        if each.depends_on_mark and ("," in each.example() or delimiter == ";"):
            raise InputError(
                f"In column {name!r} of {path}, the mark in {each.example()!r} could be a "
                "decimal mark or separate thousands. Give decimal='.' or decimal=','."
            )
    return "."


def as_csv(table: pd.DataFrame, index: bool = True, delimiter: str = ",") -> str:
    """CSV in which a label that a spreadsheet would run as a formula starts with an apostrophe."""

    def guarded(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    table = pd.DataFrame(table).reset_index(allow_duplicates=True, drop=not index)
    for j, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufmM":
            table.isetitem(j, table.iloc[:, j].astype(object).map(guarded))
    return table.rename(columns=guarded).to_csv(index=False, sep=delimiter, lineterminator="\n")
