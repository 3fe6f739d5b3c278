"""Long, plain CSV files, whose numbers pandas' parser reads. The result is that of the slow way.

The first rows give the layout. One pass over the bytes then proves that the rest is as regular,
and finds the columns whose spelling matters, such as ids with leading zeros. Those go to `Cells`.
"""

import csv
import io
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.io.cells import SURELY_MISSING, Cells, is_word
from pyspatial.io.delimited import text_rows
from pyspatial.io.files import PathLike
from pyspatial.io.layout import Table, find_table

_SAMPLE_BYTES = 2**17
_CHUNK_BYTES = 2**20  # small enough to stay in the processor's cache
_CHUNK_CELLS = 2**18
_LARGEST_WHOLE = 10**14  # `Cells` decides whether larger whole numbers are ids
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
# Older versions may miss a float's last digit unless asked not to.
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_ISO_STAMP = re.compile(r"(?:19|20)\d\d-\d\d-\d\d(?:([ T])\d\d:\d\d(:\d\d)?)?")
_NEWLINE, _QUOTE, _SPACE, _HASH, _ZERO, _NINE = b'\n" #09'


@dataclass(frozen=True)
class Parsed:
    """A column whose type is sure. `mark` is its decimal mark, if it shows one."""

    name: str
    values: pd.Series
    mark: str | None


def read_large_csv(
    raw: bytes, path: PathLike, delimiter: str | None, text: Collection[str]
) -> tuple[list[Cells | Parsed], str] | None:
    """The columns of UTF-8 text and its delimiter, or None if it is short or not plain."""
    if len(raw) < 2 * _SAMPLE_BYTES or b"\0" in raw:
        return None
    head = raw[: raw.rfind(b"\n", 0, _SAMPLE_BYTES) + 1]
    end = len(raw) - _SAMPLE_BYTES + len(raw[-_SAMPLE_BYTES:].rstrip(b"\r\n"))
    last_line = raw[raw.rfind(b"\n", 0, end) + 1 : end]
    try:
        rows, delimiter = text_rows((head + last_line).decode("utf-8-sig"), path, delimiter)
        table = find_table(rows, path)
        if table.doubts or table.body[-1].line != rows[-1].line or delimiter not in ",;|\t":
            return None
        start = sum(map(len, head.splitlines(keepends=True)[: table.body[0].line - 1]))
        body = _Body(raw, start, end, delimiter, len(table.body[0].cells))
        return _columns(body, table, text), delimiter
    except (ValueError, csv.Error):  # the slow way says what is wrong, or copes with it
        return None


class _Body:
    """The bytes below the header. Raises a ValueError unless all lines have `width` cells."""

    def __init__(self, raw: bytes, start: int, end: int, delimiter: str, width: int) -> None:
        self._raw, self._start, self._delimiter, self._width = raw, start, delimiter, width
        self.rows, self.padded = 0, np.zeros(width, bool)  # padded: as 007 is
        while start < end:
            stop = raw.find(b"\n", start + _CHUNK_BYTES, end)
            stop = end if stop < 0 else stop
            self._scan(np.frombuffer(raw[start:stop] + b"\n", np.uint8))
            start = stop + 1

    def _scan(self, chunk: Array) -> None:
        ends = np.flatnonzero((chunk == ord(self._delimiter)) | (chunk == _NEWLINE))
        if len(quotes := np.flatnonzero(chunk == _QUOTE)):
            ends = ends[np.searchsorted(quotes, ends) % 2 == 0]
        ends_line = (chunk[ends] == _NEWLINE).reshape(-1, self._width)
        if len(quotes) % 2 or not ends_line[:, -1].all() or ends_line[:, :-1].any():
            raise ValueError("the lines differ in their number of cells")
        starts = np.append(0, ends[:-1] + 1)
        if (chunk[starts[:: self._width]] == _HASH).any():
            raise ValueError("a line may be a comment")
        first = chunk[starts]
        starts += (first == _QUOTE) | (first == _SPACE)
        first, second = chunk[starts], chunk.take(starts + 1, mode="clip")
        padded = (first == _ZERO) & (second >= _ZERO) & (second <= _NINE)
        padded |= (first == _SPACE) | (first == _QUOTE)
        self.padded |= padded.reshape(-1, self._width).any(axis=0)
        self.rows += len(ends_line)

    def parse(self, numbers: list[int], texts: dict[int, Any], mark: str) -> dict[int, Any]:
        """The columns at these positions, `texts` with types. Leaves out `numbers` that are not."""
        stream = io.BytesIO(self._raw)
        stream.seek(self._start)
        with pd.read_csv(
            stream,
            sep=self._delimiter,
            names=range(self._width),
            usecols=[*numbers, *texts],
            dtype=texts,
            decimal=mark,
            keep_default_na=False,
            na_values=dict.fromkeys(numbers, SURELY_MISSING),
            skipinitialspace=self._delimiter != "\t",
            low_memory=False,
            chunksize=max(_CHUNK_CELLS // self._width, 1),
            **_EXACT_FLOATS,
        ) as reader:
            chunks = list(reader)
        if sum(map(len, chunks)) != self.rows:
            raise ValueError("a line is empty, or has a stray quote")
        numeric = [j for j in numbers if all(chunk[j].dtype.kind in "if" for chunk in chunks)]
        return {j: _joined([chunk[j] for chunk in chunks]) for j in [*numeric, *texts]}


def _joined(parts: list[pd.Series]) -> pd.Series:
    if isinstance(parts[0].dtype, pd.CategoricalDtype):
        return pd.Series(pd.api.types.union_categoricals(parts))
    return pd.concat(parts, ignore_index=True)


def _storage(sample: list[str]) -> Any:
    """The type in which pandas parses such text fastest."""
    if 2 * len(set(sample)) < len(sample):
        return "category"
    return str if is_word(sample[0]) else object


def _columns(body: _Body, table: Table, text: Collection[str]) -> list[Cells | Parsed]:
    names = table.names
    samples = {j: [row.cells[j] for row in table.body] for j in names if names[j] not in text}
    cells = {j: Cells("", sample) for j, sample in samples.items()}
    numerals = {j: column.numerals for j, column in cells.items() if column.is_numeric}
    whole = [j for j in numerals if not numerals[j].has_marks and not body.padded[j]]
    # One cell such as 0.25 proves that no later one can make the column ids or thousands.
    marks = {
        j: numerals[j].marks[0]
        for j in numerals
        if len(numerals[j].marks) == 1 and not cells[j].could_be_counters
    }
    mark = next(iter(marks.values()), ".")
    measured = [j for j in marks if marks[j] == mark]
    others = [j for j in range(len(table.body[0].cells)) if j not in whole + measured]
    texts = {j: _storage([row.cells[j] for row in table.body]) for j in others}
    found = body.parse(whole + measured, texts, mark)
    parsed = [j for j in measured if j in found] + [j for j in whole if _is_whole(found.get(j))]
    if again := [j for j in whole + measured if j not in parsed]:
        found |= body.parse([], dict.fromkeys(again, object), mark)
    if any(found[j].str.strip().ne("").any() for j in others if j not in names):
        raise ValueError("a column without a name has values")
    if _has_empty_row([found[j] for j in sorted(names, key=lambda j: j not in parsed)]):
        raise ValueError("a row may be empty")
    for j in [j for j in others if j in samples and texts[j] != "category"]:
        convert = _as_words if is_word(samples[j][0]) else _as_times
        if (values := convert(found[j])) is not None:
            found[j] = values
            parsed.append(j)
    lines = range(table.body[0].line, table.body[0].line + body.rows)
    return [
        Parsed(name, found[j], marks.get(j)) if j in parsed else Cells(name, found[j], lines)
        for j, name in names.items()
    ]


def _is_whole(values: pd.Series | None) -> bool:
    return values is not None and values.dtype.kind == "i" and values.abs().max() < _LARGEST_WHOLE


def _as_words(texts: pd.Series) -> pd.Series | None:
    """Labels that are too many to look at one by one, if none needs a closer look."""
    if texts.str.contains(r"[^ -~]|#|Err:").any():
        return None
    texts = texts.str.strip()
    return texts.mask(texts.isin(SURELY_MISSING))


def _as_times(texts: pd.Series) -> pd.Series | None:
    """Stamps all in one ISO form, which are too many to look at one by one."""
    if not (first := _ISO_STAMP.fullmatch(texts[0])):
        return None
    form = "%Y-%m-%d" + (f"{first[1]}%H:%M" if first[1] else "") + (":%S" if first[2] else "")
    try:
        return pd.to_datetime(texts, format=form, cache=False)
    except ValueError:
        return None


def _has_empty_row(columns: list[pd.Series]) -> bool:
    rows = np.arange(len(columns[0]))
    for column in columns:
        values = column.iloc[rows]
        is_empty = values.isna() if values.dtype.kind in "if" else values.str.strip().eq("")
        rows = rows[is_empty.to_numpy()]
    return bool(len(rows))
