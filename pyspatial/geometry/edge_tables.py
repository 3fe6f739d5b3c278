"""The layouts in which a table can list neighbours: edges, neighbour lists, or a matrix."""

import re
from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.errors import InputError, listing, require_choice, warn
from pyspatial.geometry.labels import label_keys

_END_NAMES = (
    ("from", "to"),
    ("source", "target"),
    ("origin", "destination"),
    ("focal", "neighbor"),
    ("i", "j"),
)
_ROW_NUMBERS = re.compile(r"unnamed.*|column 1|x?")
_SUFFIX = re.compile(r"[\W_]*(\d+|(?<=[\W_])[abijxy])$")  # of id1 and id2, or fips_a and fips_b
_MAKESHIFT_NAME = re.compile(r"(column |v|x|unnamed: )?\d+", re.IGNORECASE)


def as_table(frame: Any, columns: Iterable[str] | None) -> pd.DataFrame:
    """Any pairs, table or dict of neighbours as a DataFrame, cut to `columns` if they are given."""
    if (
        columns is None
        and hasattr(frame, "total_bounds")
        and frame.geom_type.str.contains("Polygon").any()
    ):
        raise InputError("This table holds polygons, not edges. Use Graph.from_polygons.")
    if isinstance(frame, Mapping) and _lists_its_keys(frame):
        return pd.DataFrame({"area": list(frame), "neighbours": [*map(list, frame.values())]})
    if isinstance(frame, pd.Series):
        frame = frame.reset_index()
    table = (
        pd.DataFrame(frame) if isinstance(frame, Iterable) and not isinstance(frame, str) else None
    )
    if table is not None and table.shape == (0, 0):
        table = pd.DataFrame(columns=["from", "to"])
    if table is None or table.shape[1] < 2:
        table = _split_on_spaces(table)
    if columns is not None:
        if not pd.api.types.is_list_like(columns) or len(names := list(columns)) != 2:
            raise InputError("columns must name the two columns of ids, as in ['from', 'to'].")
        for name in names:
            require_choice("column of the edges", name, list(map(str, table.columns)))
        return table.rename(columns=str)[names]
    return table


def _lists_its_keys(neighbours: Mapping[Any, Any]) -> bool:
    if not all(isinstance(x, list | tuple | set | np.ndarray) for x in neighbours.values()):
        return False
    listed = [label for labels in neighbours.values() for label in labels]
    return bool(listed) and _keys(listed) <= _keys(neighbours)


def _split_on_spaces(table: pd.DataFrame | None) -> pd.DataFrame:
    """Lines of two words are read as one column."""
    if table is not None and table.shape[1] == 1:
        pairs = [str(line).split() for line in (table.columns[0], *table.iloc[:, 0])]
        if all(len(pair) == 2 for pair in pairs):
            return pd.DataFrame(pairs[1:], columns=pairs[0])
    raise InputError(
        "The edges must be a table with the ids of two neighbours in two columns. Read a CSV file "
        "with read_table first; for GAL, GWT, INLA and WinBUGS files use Graph.from_file."
    )


def _keys(labels: Iterable[object]) -> set[str]:
    return set(label_keys(pd.Series(list(labels), dtype=object).dropna().unique()))


def as_matrix(table: pd.DataFrame) -> pd.DataFrame | None:
    """The table with its ids as the index and the columns, if it is an adjacency matrix."""
    rows, width = table.shape
    if width < 3 or abs(rows - width) > 1:
        return None
    if rows > width:  # the ids were read as a row
        ids, cells = pd.Index(table.iloc[0].tolist()), table.iloc[1:]
    elif rows < width:
        ids, cells = pd.Index(table.iloc[:, 0]), table.iloc[:, 1:]
    else:
        ids, cells = table.columns, table
    if not all(dtype.kind in "biuf" for dtype in cells.dtypes) or ids.has_duplicates:
        return None
    weights = cells.astype(float).fillna(0)
    is_named = rows < width and _keys(cells.columns) == _keys(ids)
    linked = weights.to_numpy() != 0
    if is_named:
        return weights.set_axis(ids)
    if weights.max(axis=None) > 1 and (linked.diagonal().any() or (linked != linked.T).any()):
        return None
    if rows == width and not isinstance(table.index, pd.RangeIndex):
        return weights
    is_makeshift = all(re.fullmatch(r"(column |V)\d+", str(name)) for name in ids)
    ids = pd.RangeIndex(1, rows + 1) if is_makeshift and rows == width else ids
    return weights.set_axis(ids).set_axis(ids, axis=1)


def as_neighbour_lists(table: pd.DataFrame) -> pd.Series | None:
    """The list of each area's neighbours, if the table has one row for each area."""
    areas = table.iloc[:, 0]
    if areas.isna().any() or areas.astype(str).duplicated().any() or table.empty:
        return None
    if table.shape[1] > 2 and _named_ends(table):
        return None
    known = _keys(areas)
    for _, column in table.iloc[:, 1:].items():
        if (lists := _lists_in_cells(column, known)) is not None:
            return pd.Series(lists, areas.to_numpy())
    if table.shape[1] > 2:
        return _lists_across_columns(table, known)
    if areas.dtype.kind == "i" and any(map(_looks_like_pair, table.iloc[:, 1].dropna())):
        raise InputError(
            f"Column {table.columns[1]!r} seems to hold lists such as 2,3, read as decimal "
            f"numbers. Read the file with text=[{table.columns[1]!r}]."
        )
    return None


def _looks_like_pair(value: object) -> bool:
    return isinstance(value, float) and not value.is_integer()


def _lists_in_cells(column: pd.Series, known: set[str]) -> list[list[Any]] | None:
    cells = column.tolist()
    if any(isinstance(cell, list | tuple | set | np.ndarray) for cell in cells):
        return [list(cell) if np.iterable(cell) else [] for cell in cells]
    texts = ["" if pd.isna(x) else re.sub(r"^(c?\(|\[)(.*)[])]$", r"\2", str(x)) for x in cells]
    if _keys(filter(None, texts)) <= known and texts == [str(cell) for cell in cells]:
        return None
    for separator in ("[;|]", ",", r"\s+"):
        parts = ([x.strip(" '\"") for x in re.split(separator, text)] for text in texts)
        lists = [list(filter(None, each)) for each in parts]
        listed = _keys(label for labels in lists for label in labels)
        if any(len(each) > 1 for each in lists) and 2 * len(listed & known) > len(listed):
            return lists
    return None


def _lists_across_columns(table: pd.DataFrame, known: set[str]) -> pd.Series | None:
    """Each row has an area, perhaps a count, and then its neighbours, padded with blanks or 0."""
    if not _keys(table.iloc[:, 2:].to_numpy(object).ravel()) <= known | {"0"}:
        return None
    padding = [] if "0" in known else [0, "0"]
    rows = table.iloc[:, 1:].to_numpy(object)
    lists = [[x for x in row if not pd.isna(x) and x not in padding] for row in rows]
    after_count = [[x for x in row[1:] if not pd.isna(x) and x not in padding] for row in rows]
    areas = table.iloc[:, 0].to_numpy()
    is_counted = [len(each) for each in after_count] == list(rows[:, 0])
    for candidate in [after_count] * is_counted + [lists]:
        links = {
            (area, other)
            for area, others in zip(label_keys(areas), candidate, strict=True)
            for other in label_keys(others)
        }
        if links and links == {(b, a) for a, b in links}:
            return pd.Series(candidate, areas)
    stems = {_SUFFIX.sub("", str(name)) for name in table.columns[1 + is_counted :]}
    is_series = len(stems) == 1 and _SUFFIX.sub("", str(table.columns[0])) not in stems
    if is_series and (table.shape[1] > 3 or table.iloc[:, 1:].isna().any(axis=None)):
        return pd.Series(after_count if is_counted else lists, areas)
    return None


def edge_columns(table: pd.DataFrame) -> pd.DataFrame:
    """The two columns that hold the ends of each edge."""
    if table.shape[1] == 2:
        return table
    ends = list(_named_ends(table) or _end_positions(table))
    for position, (name, column) in enumerate(table.items()):
        is_weight = str(name).lower() in ("w", "weight", "weights") and position not in ends
        if is_weight and (column != 1).any():
            warn(f"Column {name!r} is ignored: every row of the table is an edge of weight 1.")
    return table.iloc[:, ends]


def _named_ends(table: pd.DataFrame) -> tuple[int, int] | None:
    names = [str(name).strip().lower() for name in table.columns]
    found = (tuple(map(names.index, pair)) for pair in _END_NAMES if set(pair) <= set(names))
    return next(((first, second) for first, second in found), None)


def _end_positions(table: pd.DataFrame) -> tuple[int, int]:
    names = [str(name).strip().lower() for name in table.columns]
    firsts = table.iloc[:, 0].tolist()
    counts_rows = any(firsts == list(range(x, len(table) + x)) for x in (0, 1))
    is_unnamed = bool(_ROW_NUMBERS.fullmatch(names[0])) and names[1] != "column 2"
    start = int(is_unnamed and (counts_rows or names[0] != "x"))
    pairs = list(combinations(range(start, len(names)), 2))
    keys = [_keys(column) for _, column in table.items()]
    shared = {(a, b): len(keys[a] & keys[b]) / max(len(keys[a] | keys[b]), 1) for a, b in pairs}
    stems = [None if _MAKESHIFT_NAME.fullmatch(name) else _SUFFIX.sub("", name) for name in names]
    twins = [(a, b) for a, b in pairs if stems[a] and stems[a] == stems[b] and shared[a, b]]
    if twins:
        return twins[0]
    best = max(pairs, key=shared.__getitem__)
    rivals = [
        pair for pair in pairs[1:] if start not in pair and shared[pair] > shared[pairs[0]] / 2
    ]
    if not shared[pairs[0]] and shared[best]:
        return best
    if counts_rows and not start and rivals:
        raise InputError(
            f"It is not clear which of the columns {listing(table.columns)} hold the two ends of "
            "each edge. Name the two columns of ids in columns=."
        )
    return pairs[0]


def with_header_edge(edges: pd.DataFrame, areas: Iterable[object]) -> pd.DataFrame:
    """If a file had no header, its first edge has become the names of the columns."""
    names = list(edges.columns)
    if not all(isinstance(name, str) for name in names):
        return edges
    header = tuple(label_keys(names))
    ids = _keys([*edges.iloc[:, 0], *edges.iloc[:, 1], *areas])
    known = [key in ids for key in header]
    if not any(known) or header in zip(*(label_keys(x) for _, x in edges.items()), strict=True):
        return edges
    if names == ["0", "1"] and not all(known):  # pandas names columns so
        warn(
            "The edges' first row, 0 and 1, is taken for a header. If it is not, give header=false."
        )
        return edges
    warn(
        f"The edges seem to have no header, so the names of their columns, {listing(names)}, count "
        "as an edge. To settle this, give the columns other names, or read with header=false."
    )
    are_numbers = all(x.kind == "i" for x in edges.dtypes) and list(header) == names
    first = [int(name) if are_numbers and name.isdecimal() else name for name in names]
    return pd.concat([pd.DataFrame([first], columns=names, dtype=object), edges.astype(object)])
