"""The layout of a supernodal Cholesky factor.

A supernode is a run of columns of L stored as one dense column-major panel, whose first rows are
those columns themselves. The rows below fall into runs, each within the columns of one later
supernode, its target. A link holds the target, the length of the run, and the place in the
target's panel of every row from the start of the run down.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.linalg.compilation import compiled
from pyspatial.linalg.ordering import Elimination, invert

# Wider panels would move work from matrix products to the slower triangular routines.
MAX_WIDTH = 192


class Layout(NamedTuple):
    """Supernode s owns `[starts[s], starts[s + 1])` of the list that each `starts` indexes."""

    column_starts: Array
    row_starts: Array
    panel_starts: Array
    link_starts: Array
    rows: Array  # in the caller's numbering
    links: Array
    slots: Array  # where in the panels each entry of the matrix lies


def lay_out(graph: sparse.csr_array, tree: Elimination, rows: Array, cols: Array) -> Layout:
    """The layout for a pattern whose lower triangle has the entries (`rows`, `cols`)."""
    order, parent, counts = tree
    size, rank = len(order), invert(order)
    begins = np.zeros(size + 1, np.bool_)
    _amalgamate(parent, counts, begins)
    column_starts = np.flatnonzero(begins)
    last, width = column_starts[1:] - 1, np.diff(column_starts)
    height = width + counts[last] - 1
    owner = np.cumsum(begins) - 1
    row_starts, panel_starts = _starts(height), _starts(height * width)

    panel_rows = np.empty(row_starts[-1], np.int64)
    adjacency = graph.indptr.astype(np.int64), rank[graph.indices]
    marks = np.full(len(width) + 1, -1)
    _list_rows(*adjacency, order, owner, owner[parent[last]], marks, row_starts.copy(), panel_rows)

    # A link begins wherever the owner changes down the rows of a panel.
    target = owner[panel_rows]
    source = np.repeat(np.arange(len(width)), height)
    heads = np.flatnonzero((np.diff(target, prepend=-1) != 0) & (target != source))
    ends = row_starts[source[heads] + 1]
    run = np.minimum(np.append(heads[1:], len(target)), ends) - heads
    offsets = _starts(2 + ends - heads)
    links = np.empty(offsets[-1], np.int32)
    links[offsets[:-1]], links[offsets[:-1] + 1] = target[heads], run
    _find_rows(row_starts, panel_rows, target[heads], panel_rows, heads, ends, offsets + 2, links)
    link_starts = offsets[np.searchsorted(heads, row_starts)]

    rows, cols = rank[rows], rank[cols]
    rows, cols = np.maximum(rows, cols), np.minimum(rows, cols)
    panel, each = owner[cols], np.arange(len(rows) + 1)
    place = np.empty(len(rows), np.int32)
    _find_rows(row_starts, panel_rows, panel, rows, each[:-1], each[1:], each, place)
    origin = panel_starts[owner[:-1]] + height[owner[:-1]] * (
        np.arange(size) - column_starts[owner[:-1]]
    )
    starts = column_starts, row_starts, panel_starts, link_starts
    return Layout(*starts, order[panel_rows], links, origin[cols] + place)


def _starts(lengths: Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths)])


@compiled(nogil=True)
def _amalgamate(parent: Array, counts: Array, begins: Array) -> None:
    """Mark the first column of each supernode, storing a few zeros to get larger panels."""
    stop = end = len(parent)
    begins[end] = True
    entries = 0
    while stop > 0:
        # Columns start..stop have nested patterns. The open supernode is stop..end.
        start, added = stop - 1, counts[stop - 1]
        while start > 0 and stop - start < MAX_WIDTH and parent[start - 1] == start:
            if counts[start - 1] != counts[start] + 1:
                break
            start -= 1
            added += counts[start]
        width = end - start
        stored = width * (counts[end - 1] - 1) + width * (width + 1) // 2
        zeros = stored - entries - added
        share = 0.3 if width <= 16 else 0.15 if width <= 48 else 0.08
        cheap = zeros <= 4 or zeros <= share * stored
        if parent[stop - 1] < end and width <= MAX_WIDTH and cheap:
            begins[stop] = False
            entries += added
        else:
            end, entries = stop, added
        begins[start] = True
        stop = start


@compiled(nogil=True)
def _list_rows(
    starts: Array,
    neighbours: Array,
    order: Array,
    owner: Array,
    parent: Array,
    marks: Array,
    cursor: Array,
    rows: Array,
) -> None:
    """Append each row to the supernodes on the paths from its entries up to its diagonal."""
    for i in range(len(order)):
        s = owner[i]
        marks[s] = i
        rows[cursor[s]] = i
        cursor[s] += 1
        for p in range(starts[order[i]], starts[order[i] + 1]):
            if neighbours[p] < i:
                s = owner[neighbours[p]]
                while marks[s] != i:
                    marks[s] = i
                    rows[cursor[s]] = i
                    cursor[s] += 1
                    s = parent[s]


@compiled(nogil=True)
def _find_rows(
    row_starts: Array,
    rows: Array,
    panels: Array,
    wanted: Array,
    begins: Array,
    ends: Array,
    offsets: Array,
    places: Array,
) -> None:
    """Write from `offsets[q]` where the rows `wanted[begins[q]:ends[q]]` lie in `panels[q]`."""
    for q in range(len(panels)):
        top = low = row_starts[panels[q]]
        for p in range(begins[q], ends[q]):
            high = row_starts[panels[q] + 1]
            while rows[low] != wanted[p]:
                middle = (low + high) >> 1
                if rows[middle] <= wanted[p]:
                    low = middle
                else:
                    high = middle
            places[offsets[q] + p - begins[q]] = low - top
            low += 1


@compiled(nogil=True)
def find_entries(starts: Array, listed: Array, rows: Array, cols: Array, found: Array) -> None:
    """Write where each entry lies in a matrix of sorted columns. An absent one is passed over."""
    for q in range(len(rows)):
        if 0 <= cols[q] < len(starts) - 1:
            low, high = starts[cols[q]], starts[cols[q] + 1]
            while high - low > 1:
                middle = (low + high) >> 1
                low, high = (middle, high) if listed[middle] <= rows[q] else (low, middle)
            if low < high and listed[low] == rows[q]:
                found[q] = low
