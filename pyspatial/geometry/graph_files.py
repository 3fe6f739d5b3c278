"""Text files of neighbours: GAL, INLA, GWT and WinBUGS.

GAL and INLA files give the number of areas and then, for each area, its id, a count and that many
neighbours. A GAL header may instead read `0 <number of areas> <source> <id column>`. A GWT file
has such a header, then two ids and a weight on each line. WinBUGS lists `num` and `adj`.
"""

import codecs
import os
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing, warn
from pyspatial.geometry.labels import match_labels

Links = tuple[Array, Array, Array]  # the ids, and the positions among them of each link's two ends
_WORD = re.compile(r'"([^"]*)"|(#.*)|(\d+(?=#)|\S+)')
_BUGS_VECTOR = r"\b{}\s*(?:=|<-)\s*c\(([^)]*)\)"
_GWT_SUFFIXES = (".gwt", ".kwt")
_SUFFIXES = (".gal", ".graph", ".adj", *_GWT_SUFFIXES)
_OTHER_FILES = (
    "For a table use Graph.from_edges(read_table(path)), and for polygons, as in GeoJSON or a "
    "shapefile, Graph.from_polygons(read_table(path), id=...)."
)
_FORMAT = (
    "A GAL or INLA graph file gives the number of areas, then each area's id, its number of "
    f"neighbours and their ids. {_OTHER_FILES}"
)


def is_neighbour_file(path: Path) -> bool:
    """Whether its name or its first line is that of one of these formats, and not of a table."""
    if path.suffix.lower() in _SUFFIXES:
        return True
    try:
        text = _read_text(path)
    except InputError:
        return False
    first = next(_lines(text), (0, [""]))[1]
    is_count = first[0].isdecimal() and path.suffix.lower() not in (".csv", ".tsv")
    is_one_line = next(islice(_lines(text), 1, None), None) is None
    return (is_count and (len(first) == 1 or is_one_line)) or _is_header(first) or _is_bugs(text)


def read_neighbours(path: str | os.PathLike[str]) -> Links:
    text = _read_text(Path(path).expanduser())
    if _is_bugs(text):
        return _read_bugs(text, path)
    lines = list(_lines(text))
    has_triples = len(lines) > 1 and all(len(words) == 3 for _, words in lines[1:])
    if Path(path).suffix.lower() in _GWT_SUFFIXES or (has_triples and _is_header(lines[0][1])):
        return _read_gwt(lines, path)
    if lines and lines[0][1][0] == "0" and len(lines[0][1]) > 1:
        lines[0] = lines[0][0], lines[0][1][1:2]
    return _read_counted(((line, word) for line, words in lines for word in words), path)


def _is_header(words: list[str]) -> bool:
    """As GeoDa writes it: a flag, the number of areas, a source and an id column."""
    is_counted = len(words) >= 4 and words[0] in ("0", "1") and words[1].isdecimal()
    return is_counted and not words[2].replace(".", "").isdecimal()


def _is_bugs(text: str) -> bool:
    return all(re.search(_BUGS_VECTOR.format(name), text) for name in ("num", "adj"))


def _read_bugs(text: str, path: object) -> Links:
    text = re.sub("#.*", "", text)
    vectors = (re.findall(_BUGS_VECTOR.format(name), text)[0] for name in ("num", "adj"))
    try:
        counts, ends = (np.array(re.findall(r"[^\s,L]+", each), np.intp) for each in vectors)
    except ValueError as error:
        raise InputError(
            f"In the WinBUGS file {path}, num and adj must be counts: {error}"
        ) from None
    if counts.sum() != len(ends) or (counts < 0).any() or ((ends < 1) | (ends > len(counts))).any():
        raise InputError(
            f"In the WinBUGS file {path}, adj must list {counts.sum()} neighbours, the sum of num, "
            f"each from 1 to {len(counts)}. It lists {len(ends)}: {listing(ends, 4)}."
        )
    positions = np.arange(len(counts))
    return (positions + 1).astype(object), positions.repeat(counts), ends - 1


def _read_gwt(lines: list[tuple[int, list[str]]], path: object) -> Links:
    header = lines[0][1] if lines and (len(lines[0][1]) != 3) else []
    size = int(count) if (count := "".join(header[1:2] or header)).isdecimal() else 0
    rows = lines[bool(header) :]
    for line, words in rows:
        if len(words) != 3 or not re.fullmatch(r"[-+.\deE]*\d\.?", words[2]):
            raise InputError(f"{path}, line {line}: a GWT file has two ids and a weight on a line.")
    if len({words[2] for _, words in rows}) > 1:
        warn(f"The weights in the GWT file {path} are ignored: each line is a link of weight 1.")
    ends = [label for _, words in rows for label in words[:2]]
    ids = list(dict.fromkeys(ends))
    if len(ids) < size and set(ids) <= set(counted := [str(x + 1) for x in range(size)]):
        ids = counted
    if size and len(ids) != size:
        raise InputError(
            f"The GWT file {path} announces {size} areas but links {len(ids)}, and cannot name "
            "islands. Save it as GAL, or correct its header."
        )
    first, second = match_labels(ends, pd.Index(ids)).reshape(-1, 2).T
    return _typed(ids), first, second


def _read_counted(words: Iterator[tuple[int, str]], path: object) -> Links:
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
    return _typed(ids), np.array(first, np.intp), second


def _typed(ids: list[str]) -> Array:
    numbers = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", label) for label in ids)
    return np.array([int(label) for label in ids] if numbers else ids, dtype=object)


def _lines(text: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line that has more than a comment."""
    for number, line in enumerate(text.splitlines(), 1):
        if words := [
            quoted or bare for quoted, comment, bare in _WORD.findall(line) if not comment
        ]:
            yield number, words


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
            f"{path}, line {line}: the text is not UTF-8 or UTF-16. Save the file as UTF-8. "
            + _OTHER_FILES
        ) from error
