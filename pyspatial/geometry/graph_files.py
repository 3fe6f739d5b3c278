"""GAL and INLA graph files.

Both give the number of areas and then, for each area, its id, a count and that many neighbours.
A GAL header may instead read `0 <number of areas> <source> <id column>`.
"""

import codecs
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing
from pyspatial.geometry.labels import match_labels

_WORD = re.compile(r'"([^"]*)"|(\S+)')
_FORMAT = (
    "A GAL or INLA graph file gives the number of areas, then each area's id, its number of "
    "neighbours and their ids. For a table of edges use Graph.from_edges."
)


def read_neighbours(path: str | os.PathLike[str]) -> tuple[Array, Array, Array]:
    """The ids in the file's order, and the positions among them of the two ends of each link."""
    words = _words(_read_text(Path(path)))
    line = 1

    def take(what: str) -> str:
        nonlocal line
        line, word = next(words, (line, ""))
        if not word:
            raise InputError(f"{path} ends at line {line}, where {what} should follow. {_FORMAT}")
        return word

    def count(what: str) -> int:
        if not (word := take(what)).isdecimal():
            raise InputError(f"{path}, line {line}: expected {what}, not {word[:40]!r}. {_FORMAT}")
        return int(word)

    size = count("the number of areas")
    ids: list[str] = []
    first: list[int] = []
    neighbours: list[str] = []
    lines: list[int] = []
    for position in range(size):
        ids.append(take(f"area {position + 1} of {size}"))
        for _ in range(count(f"the number of neighbours of {ids[-1]!r}")):
            neighbours.append(take(f"a neighbour of {ids[-1]!r}"))
            first.append(position)
            lines.append(line)
    if extra := next(words, None):
        raise InputError(
            f"{path}, line {extra[0]}: there is more after the {size} areas that the header "
            "announces. Correct the header or the neighbour counts."
        )

    second = match_labels(neighbours, pd.Index(ids))
    if len(unknown := np.flatnonzero(second < 0)):
        raise InputError(
            f"{path}, line {lines[unknown[0]]}: the neighbours "
            f"{listing(dict.fromkeys(neighbours[i] for i in unknown))} have no entry of their own. "
            "Add their entries, or correct the ids or the neighbour counts."
        )
    numbers = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", label) for label in ids)
    labels = np.array([int(label) for label in ids] if numbers else ids, dtype=object)
    return labels, np.array(first, np.intp), second


def _words(text: str) -> Iterator[tuple[int, str]]:
    """Each word with its line number, without comment lines and the extras of a GAL header."""
    header = True
    for number, line in enumerate(text.splitlines(), 1):
        words = [quoted or bare for quoted, bare in _WORD.findall(line)]
        if not words or words[0].startswith("#"):
            continue
        if header and words[0] == "0" and len(words) > 1:
            words = words[1:2]
        header = False
        yield from ((number, word) for word in words)


def _read_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        return raw.decode(encoding).rstrip("\x1a\0")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: the text is not UTF-8 or UTF-16. Save the file as UTF-8."
        ) from error
