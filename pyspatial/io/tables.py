"""Tables in files, as people and spreadsheets save them."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections import Counter
from itertools import compress, islice
from typing import Any

import pandas as pd

from pyspatial.errors import InputError, InputWarning, listing, require_choice
from pyspatial.io.cells import Cells
from pyspatial.io.files import PathLike, read_bytes
from pyspatial.io.text import decode_text

Rows = list[tuple[int, list[str]]]  # each with its line number
_TOTAL = re.compile(r"(?i)(grand )?totals?:?|sum:?|average:?|mean:?")
_DELIMITERS = ("\t", ";", ",", "|")


def read_table(
    path: PathLike,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file with a header row.

    The encoding, delimiter, decimal mark and date order are found from the file; where it is
    ambiguous, the error names the keyword to give. Title rows and empty rows are skipped, and ids
    with leading zeros stay text.
    """
    if decimal is not None:
        require_choice("decimal mark", decimal, (".", ","))
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"The delimiter must be one character, not {delimiter!r}.")
    raw = read_bytes(path)
    if raw.startswith(b"PK\x03\x04"):
        rows, decimal = _sheet_rows(raw, path, sheet), decimal or "."
    else:
        rows, delimiter = _text_rows(decode_text(raw, path, encoding), path, delimiter)
    names, body = _header_and_body(rows, path)
    if label := next((cell for cell in body[-1] if _TOTAL.fullmatch(cell)), None):
        message = f"The last row of {path} says {label!r}. It is read as data; if not, remove it."
        warnings.warn(message, InputWarning, stacklevel=2)
    columns = [Cells(name, (cells[j] for cells in body)) for j, name in names.items()]
    decimal = decimal or _decimal_mark(columns, delimiter, path)
    return pd.DataFrame({column.name: column.read(decimal, dayfirst) for column in columns})


def _text_rows(text: str, path: PathLike, delimiter: str | None) -> tuple[Rows, str]:
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    if declared:
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]

    def reader(separator: str) -> Any:
        return csv.reader(
            io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=separator != "\t"
        )

    def regularity(separator: str) -> int:
        widths = Counter(len(cells) for cells in islice(reader(separator), 200) if cells)
        width, count = max(widths.items(), key=lambda item: item[::-1], default=(1, 0))
        in_header = any(
            len(x) == width and re.search(r"[^\W\d]", "".join(x[1:]))
            for x in islice(reader(separator), 20)
        )
        return count if width > 1 and in_header else 0

    try:
        delimiter = delimiter or max(_DELIMITERS, key=regularity)
        lines = reader(delimiter)
        rows = [(lines.line_num, [cell.strip() for cell in cells]) for cells in lines]
    except csv.Error as error:
        raise InputError(f"Cannot read {path}: {error}. Look for an unclosed quote.") from None
    if text.count('"') % 2 and rows and any("\n" in cell for cell in rows[-1][1]):
        raise InputError(f"{path} has a quote that is never closed. Remove it, or close it.")
    return rows, delimiter


def _sheet_rows(raw: bytes, path: PathLike, sheet: str | None) -> Rows:
    try:
        import openpyxl
    except ImportError:
        raise InputError(f"Reading {path} needs openpyxl: pip install openpyxl.") from None
    try:
        book = openpyxl.load_workbook(io.BytesIO(raw), data_only=True)
    except (zipfile.BadZipFile, KeyError, ValueError, OSError) as error:
        raise InputError(f"{path} is damaged, or is not an xlsx workbook ({error}).") from None
    filled = [page.title for page in book.worksheets if page.max_row > 1]
    if sheet is None and len(filled) > 1:
        raise InputError(f"{path} has the sheets {listing(filled)}. Choose one with sheet=.")
    name = sheet or (filled or book.sheetnames)[0]
    require_choice("sheet", name, book.sheetnames)

    def text(cell: Any) -> str:
        if isinstance(cell.value, datetime.date):
            return cell.value.isoformat()
        if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format):
            return str(cell.value).zfill(len(cell.number_format))
        return "" if cell.value is None else str(cell.value).strip()

    return [(line, [*map(text, cells)]) for line, cells in enumerate(book[name].iter_rows(), 1)]


def _header_and_body(rows: Rows, path: PathLike) -> tuple[dict[int, str], list[list[str]]]:
    """The name of each column that is used, by position, and the rows below the header."""
    filled = [(line, cells) for line, cells in rows if any(cells)]
    counts = [sum(map(bool, cells)) for _, cells in filled[:200]]
    if len(filled) < 2:
        raise InputError(f"{path} needs a header row and at least one row of data.")
    usual = sorted(counts)[len(counts) // 2]
    enough = max(usual - 1, min(usual, 2))
    start = next(i for i, count in enumerate(counts) if count >= enough)
    if counts[start] < usual and filled[start][1][0] and usual in counts[start + 1 : start + 2]:
        below = filled[start + 1][1]  # a title with commas, unless what follows is data
        start += not any(re.fullmatch(r"[-+.,\d]+", cell) for cell in below)
    (header_line, header), body = filled[start], filled[start + 1 :]
    if len(header) == 1:  # an empty line is then a missing value
        body = [
            (line, cells or [""]) for line, cells in rows if header_line < line <= filled[-1][0]
        ]
    if not body:
        raise InputError(f"{path} has a header but no rows of data.")
    if all(re.fullmatch(r"[-+.,\d]*", cell) for cell in header) and header != ["0", "1"]:
        raise InputError(f"{path}, line {header_line}: expected column names. Add a header row.")
    header = header[: max(j for j, name in enumerate(header) if name) + 1]
    for line, cells in body:
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}: there are {len(cells)} cells under a header of "
                f"{len(header)}. Remove notes below the table, and quote cells that hold the "
                "delimiter."
            )
    used = [j for j, name in enumerate(header) if name or any(cells[j] for _, cells in body)]
    names = {j: header[j] or f"column {j + 1}" for j in used}
    if repeated := [name for name, count in Counter(names.values()).items() if count > 1]:
        raise InputError(f"{path} has more than one column called {listing(repeated)}.")
    if _looks_like_units([[cells[j] for j in used] for _, cells in body[:200]]):
        line, cells = body[0]
        message = (
            f"{path}, line {line}: the row under the header holds {listing(filter(None, cells))} "
            "and no number, like a row of units. It is read as data; if not, remove it."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    return names, [cells for _, cells in body]


def _looks_like_units(body: list[list[str]]) -> bool:
    """Whether the first row has words above the numbers, or nothing but marks such as "-"."""
    first = [Cells("", [cell]) for cell in body[0]]
    below = (Cells("", cells).is_numeric for cells in zip(*body[1:], strict=True))
    above_numbers = list(compress(first, below))
    if not above_numbers or any(cell.is_numeric for cell in above_numbers):
        return False
    blank = len(first) > 1 and all(cell.is_empty for cell in first)
    return blank or not all(cell.is_empty for cell in above_numbers)


def _decimal_mark(columns: list[Cells], delimiter: str | None, path: PathLike) -> str:
    certain = {column.marks[0] for column in columns if len(column.marks) == 1}
    if len(certain) == 1:
        return certain.pop()
    for column in columns:
        if column.depends_on_mark and ("," in column.example() or delimiter == ";"):
            raise InputError(
                f"In column {column.name!r} of {path}, the mark in {column.example()!r} could be a "
                "decimal mark or separate thousands. Give decimal='.' or decimal=','."
            )
    return "."


def as_csv(table: pd.DataFrame, index: bool = True) -> str:
    """CSV in which a label that a spreadsheet would run as a formula starts with an apostrophe."""

    def guarded(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    table = table.reset_index(allow_duplicates=True) if index else table.copy()
    for j, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufmM":
            table.isetitem(j, table.iloc[:, j].astype(object).map(guarded))
    return table.rename(columns=guarded).to_csv(index=False, lineterminator="\n")
