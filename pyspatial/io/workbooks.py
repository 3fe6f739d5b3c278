"""The rows of an xlsx workbook."""

import datetime
import io
import re
import zipfile
from typing import Any

from pyspatial.errors import InputError, warn
from pyspatial.io.files import PathLike, choose_part, optional_module
from pyspatial.io.layout import Row

_EMPTY_FORMULA = re.compile(rb"<c [^>]*><f[^<]*</f>(?:<v ?/>|<v></v>)?</c>")
_LIKE_THOUSANDS = re.compile(r"-?\d{1,3}\.\d{3}")


def sheet_rows(raw: bytes, path: PathLike, sheet: str | None) -> list[Row]:
    openpyxl = optional_module("openpyxl", path)
    try:
        book = openpyxl.load_workbook(io.BytesIO(raw), data_only=True)
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError) as error:
        raise InputError(f"{path} is damaged, or is not an xlsx workbook ({error}).") from None
    filled = [page for page in book.worksheets if page.max_row > 1]
    tables = [page for page in filled if page.max_column > 1 or _has_numbers(page)] or filled
    names = [page.title for page in tables] or book.sheetnames[:1]
    page = book[choose_part(book.sheetnames if sheet else names, sheet, path, "sheets")]
    if _has_uncalculated_formulas(raw):
        warn(
            f"{path} has formulas whose values were never saved, and such cells are read as "
            "missing. Open it in a spreadsheet and save it."
        )
    return [Row(line, [*map(_text, cells)]) for line, cells in enumerate(page.iter_rows(), 1)]


def _has_numbers(page: Any) -> bool:
    """A single column of words is a page of notes."""
    return any(not isinstance(value, str | None) for (value,) in page.values)


def _has_uncalculated_formulas(raw: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        sheets = [name for name in archive.namelist() if name.startswith("xl/worksheets/sheet")]
        cells = (x for name in sheets for x in _EMPTY_FORMULA.findall(archive.read(name)))
        return any(b't="str"' not in cell for cell in cells)  # these gave empty text


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, float) and _LIKE_THOUSANDS.fullmatch(str(value)):
        return f"{value}0"  # so that no decimal mark can make 1.234 a thousand
    return "" if value is None else str(value).strip()
