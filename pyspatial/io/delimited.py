"""The rows of delimited text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from pyspatial.components.numerals import is_numeral
from pyspatial.errors import InputError
from pyspatial.io.files import PathLike
from pyspatial.io.layout import SAMPLED_ROWS, Row, starts_as_r_table

_DELIMITERS = ("\t", ";", ",", "|")
_WORD = re.compile(r'"((?:[^"\\]|\\.)*)"|(\S+)')
_LINES_FOR_HEADER = 40  # a header comes within this many lines, comments aside


def text_rows(text: str, path: PathLike, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows, and the delimiter that was given or found. A space stands for any run of blanks."""
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    if declared:
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    try:
        delimiter = delimiter or _find_delimiter(text)
        rows = list(_split(text, delimiter))
    except csv.Error as error:
        raise InputError(f"Cannot read {path}: {error}. Look for an unclosed quote.") from None
    if text.count('"') % 2 and rows and any("\n" in cell for cell in rows[-1].cells):
        raise InputError(f"{path} has a quote that is never closed. Remove it, or close it.")
    return rows, delimiter


def _split(text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline="")
    if delimiter == " ":
        for number, line in enumerate(lines, 1):
            words = [quoted.replace('\\"', '"') or bare for quoted, bare in _WORD.findall(line)]
            yield Row(number, words, line.startswith('"'))
        return
    last = ""

    def source() -> Iterator[str]:
        nonlocal last
        in_preamble = True
        for last in lines:
            in_preamble = in_preamble and last[0] in "#\r\n"
            # A lone quote in an opening comment must not swallow the table.
            yield last.replace('"', "") if in_preamble and last.count('"') % 2 else last

    reader = csv.reader(source(), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    for cells in reader:
        yield Row(reader.line_num, [cell.strip() for cell in cells], last.startswith('"'))


def _sample(text: str, delimiter: str) -> list[list[str]]:
    """The first rows, without comments unless there is little else."""
    rows = [row.cells for row in islice(_split(text, delimiter), 5 * SAMPLED_ROWS) if row.cells]
    plain = [cells for cells in rows if not cells[0].startswith("#")]
    return (plain if len(plain) > 1 else rows)[:SAMPLED_ROWS]


def _find_delimiter(text: str) -> str:
    def regularity(delimiter: str) -> int:
        """How many rows have the usual number of cells, if that is several."""
        if starts_as_r_table(list(islice(_split(text, delimiter), 2))):
            return SAMPLED_ROWS
        rows = _sample(text, delimiter)
        widths = Counter(map(len, rows))
        width, count = max(widths.items(), key=lambda item: item[::-1], default=(1, 0))
        if width < 2:
            return 0
        # Under one name, "1,5" has a decimal comma, and "1 500" a gap between thousands.
        is_split = len(rows[0]) == width or any(_heads(x, width) for x in rows[:_LINES_FOR_HEADER])
        if delimiter == " ":  # words alone may be one column of names
            return count * (is_split and any(map(is_numeral, rows[len(rows) // 2])))
        return count * (is_split or delimiter != ",")

    best = max(_DELIMITERS, key=regularity)
    return " " if not regularity(best) and regularity(" ") else best


def _heads(cells: list[str], width: int) -> bool:
    """Whether the cells could name so many columns, or nearly."""
    return len(cells) >= width - 1 and bool(re.search(r"[^\W\d]", "".join(cells[1:])))
