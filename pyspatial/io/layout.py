"""Where the table is among a file's rows: its header, and the titles and notes around it."""

import re
from collections import Counter
from itertools import compress
from typing import NamedTuple

from pyspatial.components.numerals import SPREADSHEET_ERROR, is_numeral
from pyspatial.errors import InputError, listing
from pyspatial.io.cells import Cells
from pyspatial.io.files import PathLike

SAMPLED_ROWS = 200  # enough to see a table's shape
_MOST_NOTES = 50  # lines below a table
_TOTAL = re.compile(r"(?i)(grand )?totals?:?|sum:?|average:?|mean:?")
_NOTE_WORD = re.compile(r"((data )?sources?|(foot)?notes?( \d+)?|quelle|fuente|fonte|منبع)\b", re.I)
_NOTE = re.compile(rf"{_NOTE_WORD.pattern} ?:.*|[*†‡©]+ ?\w.* .*", re.I | re.DOTALL)
_DIGITS_ONLY = re.compile(r"[-+.,\d]*(?:\d[eE][-+]\d+)?")


class Row(NamedTuple):
    line: int
    cells: list[str]
    starts_quoted: bool = False


class Table(NamedTuple):
    """`names` has the name of each column that is used, by its position in the rows."""

    names: dict[int, str]
    body: list[Row]
    doubts: list[str]  # to warn of


class NoHeaderError(InputError):
    """The first row holds numbers where names were expected."""


def find_table(rows: list[Row], path: PathLike, has_header: bool = True) -> Table:
    """All that is left out or unclear is among the `doubts`, but for titles and comments."""
    filled = _without_comments([row for row in rows if any(row.cells)], has_header)
    if len(filled) < 1 + has_header:
        raise InputError(f"{path} needs a header row and at least one row of data.")
    if has_header:
        start = _header_position(filled)
        header, body = filled[start], filled[start + 1 :]
    else:
        width = max(len(row.cells) for row in filled)
        header, body = Row(0, [f"column {j + 1}" for j in range(width)]), filled
    if len(header.cells) == 1:  # an empty line is then a missing value
        empty = [Row(row.line, [""]) for row in rows if not any(row.cells)]
        body = sorted(body + [x for x in empty if header.line < x.line < filled[-1].line])
    if not body:
        raise InputError(f"{path} has a header but no rows of data.")
    _require_names(header, path)
    doubts: list[str] = []
    body = _without_notes(body, path, doubts)
    cells, body = _with_row_names(header, body, path, doubts)
    names = _used_columns(cells, body, path)
    if _looks_like_units([[row.cells[j] for j in names] for row in body[:SAMPLED_ROWS]]):
        doubts.append(
            f"{path}, line {body[0].line}: the row under the header holds "
            f"{listing(filter(None, body[0].cells))} and no number, like a row of units. It is "
            "read as data; if not, remove it."
        )
    if label := next((cell for cell in body[-1].cells if _TOTAL.fullmatch(cell)), None):
        doubts.append(
            f"The last row of {path} says {label!r}. It is read as data; if not, remove it."
        )
    return Table(names, body, doubts)


def _without_comments(rows: list[Row], has_header: bool) -> list[Row]:
    """A row that starts with # is data if it fills the table as the others do."""
    marked = [row.cells[0].startswith(("#", "```")) and not row.starts_quoted for row in rows]
    plain = [row for row, mark in zip(rows, marked, strict=True) if not mark]
    if not any(marked) or not plain:
        return rows
    widths = Counter(len(row.cells) for row in plain[:SAMPLED_ROWS])
    width, top = widths.most_common(1)[0][0], marked.index(False)

    def is_data(cells: list[str]) -> bool:
        is_prose = cells[0].split(" ")[0].strip("#") == "" or cells[0].startswith("```")
        return len(cells) == width and (not is_prose or any(map(is_numeral, cells[1:])))

    def is_kept(row: Row) -> bool:
        is_error = SPREADSHEET_ERROR.fullmatch(row.cells[0]) or row.cells[0] == "#N/A"
        return bool(is_error) or is_data(row.cells)

    kept = [
        row for row, mark in zip(rows[top:], marked[top:], strict=True) if not mark or is_kept(row)
    ]
    if top and has_header:  # the header itself may start with #, as NumPy writes it
        line, cells, _ = rows[top - 1]
        cells = cells[1:] if cells[0] == "#" and len(cells) > width else cells
        if len(cells) == width and _is_commented_header(cells, kept):
            kept.insert(0, Row(line, [re.sub(r"^# (?!of )", "", cells[0]), *cells[1:]]))
    return kept if has_header else [row for row in rows[:top] if is_kept(row)] + kept


def _is_commented_header(cells: list[str], below: list[Row]) -> bool:
    if cells[0] == "#" or ":" in cells[0]:
        return cells[0] == "#"
    if _has_numbers(below[:1]):
        return True
    is_terse = " " not in "".join(cells).removeprefix("# ")
    return is_terse and not _has_numbers(below[1:SAMPLED_ROWS])


def _has_numbers(rows: list[Row]) -> bool:
    return any(is_numeral(cell) for row in rows for cell in row.cells)


def starts_as_r_table(rows: list[Row]) -> bool:
    """Quoted names, and then a row called "1" that has one cell more."""
    if len(rows) < 2 or not (rows[0].starts_quoted and rows[1].starts_quoted):
        return False
    return rows[1].cells[0] == "1" and len(rows[1].cells) == len(rows[0].cells) + 1


def _header_position(rows: list[Row]) -> int:
    """The first row that is about as full as those of the table."""
    if starts_as_r_table(rows):
        return 0
    counts = [sum(map(bool, row.cells)) for row in rows[:SAMPLED_ROWS]]
    usual = sorted(counts)[len(counts) // 2]
    enough = max(usual - 1, min(usual, 2))
    start = next(i for i, count in enumerate(counts) if count >= enough)
    if counts[start] < usual and rows[start].cells[0] and usual in counts[start + 1 : start + 2]:
        # A title with commas, if what follows is a row of names above numbers.
        below = rows[start + 1].cells
        is_data = any(cell and _DIGITS_ONLY.fullmatch(cell) for cell in below)
        is_padded = len(rows[start].cells) == len(below)
        start += not is_data and (is_padded or _has_numbers(rows[start + 2 : SAMPLED_ROWS]))
    return start


def _require_names(header: Row, path: PathLike) -> None:
    cells = header.cells
    numbers_columns = cells == ["0", "1"] or (not cells[0] and len(cells) > 2 and all(cells[1:]))
    if all(map(_DIGITS_ONLY.fullmatch, cells)) and not numbers_columns:
        raise NoHeaderError(
            f"{path}, line {header.line}: expected column names. Add a header row, or give "
            "header=false."
        )


def _without_notes(body: list[Row], path: PathLike, doubts: list[str]) -> list[Row]:
    """Notes are the last rows, of words without numbers, from one that cannot be data."""
    end = len(body)
    leftmost = next((j for j, cell in enumerate(body[0].cells) if cell), 0)
    has_labels = bool(re.search(r"[^\W\d]", body[0].cells[leftmost]))
    notes_are_data = bool(_NOTE.fullmatch(body[0].cells[leftmost]))
    for position in range(len(body) - 1, max(len(body) - _MOST_NOTES, 0), -1):
        row, above = body[position], body[position - 1]
        first, *others = [cell for cell in row.cells if cell] or [""]
        is_leftmost, follows_gap = first in row.cells[: leftmost + 1], row.line > above.line + 1
        heading = _NOTE.fullmatch(first) or (follows_gap and _NOTE_WORD.match(first))
        labelled = is_leftmost and bool(heading) and not notes_are_data
        words = len(re.findall(r"[^\W\d]{2,}", " ".join(row.cells)))
        if not labelled and (not words or any(map(is_numeral, others))):
            break
        alone = is_leftmost and not others and len(body[0].cells) > 1
        # A label with no values is data, unless two of these say otherwise.
        signs = [follows_gap, len(row.cells) == 1, words > 2, not has_labels]
        if labelled or (alone and sum(signs) > 1):
            end = position
    if end < len(body):
        notes = [" ".join(filter(None, row.cells))[:60] for row in body[end:]]
        doubts.append(f"{path}, from line {body[end].line}: notes left out: {listing(notes, 3)}.")
    return body[:end]


def _with_row_names(
    header: Row, body: list[Row], path: PathLike, doubts: list[str]
) -> tuple[list[str], list[Row]]:
    """R's write.table gives no name to its first column, which holds the names of the rows."""
    names = header.cells
    one_more = all(len(row.cells) == len(names) + 1 for row in body)
    if not one_more or not any(row.cells[-1] for row in body):
        return names, body
    firsts = [row.cells[0] for row in body]
    counted = firsts == [str(number + 1) for number in range(len(body))]
    quoted = header.starts_quoted and body[0].starts_quoted and len(set(firsts)) == len(firsts)
    if not counted and not quoted:
        raise InputError(
            f"{path}, line {header.line}: the header has {len(names)} names, but every row has "
            f"{len(names) + 1} cells. Add the missing name: at the start, if the first column "
            "holds row names from R."
        )
    if not quoted:
        doubts.append(
            f"The header of {path} is one name short, so the first column (1, 2, ...) is taken "
            "for row numbers and left out. If it is data, add the missing name."
        )
    if counted:
        return names, [row._replace(cells=row.cells[1:]) for row in body]
    return ["", *names], body


def _used_columns(header: list[str], body: list[Row], path: PathLike) -> dict[int, str]:
    header = header[: max(j for j, name in enumerate(header) if name) + 1]
    for line, cells, _ in body:
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}: there are {len(cells)} cells under a header of "
                f"{len(header)}: {listing(cells)}. Remove notes, mark missing values with NA, and "
                "quote cells that hold the delimiter."
            )
    used = [j for j, name in enumerate(header) if name or any(row.cells[j] for row in body)]
    names = {j: header[j] or f"column {j + 1}" for j in used}
    if repeated := [name for name, count in Counter(names.values()).items() if count > 1]:
        raise InputError(f"{path} has more than one column called {listing(repeated)}.")
    return names


def _looks_like_units(body: list[list[str]]) -> bool:
    """Whether the first row has words above the numbers, or nothing but marks such as "-"."""
    first = [Cells("", [cell]) for cell in body[0]]
    below = (Cells("", cells).is_numeric for cells in zip(*body[1:], strict=True))
    above_numbers = list(compress(first, below))
    if not above_numbers or any(cell.is_numeric for cell in above_numbers):
        return False
    blank = len(first) > 1 and all(cell.is_empty for cell in first)
    return blank or not all(cell.is_empty for cell in above_numbers)
