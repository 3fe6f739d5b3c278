"""Numerical kernels on the panels of `symbolic.Layout`: factorisation and selected inversion.

A panel is [D; B], with D its lower-triangular diagonal block. What lies above that diagonal is
never read. Small panels use plain loops, and the others are taken in blocks of a few columns.
"""

import math
from typing import Any

from pyspatial.arrays import Array
from pyspatial.linalg.blas import pointer
from pyspatial.linalg.compilation import inner_kernel
from pyspatial.linalg.microkernel import multiply

SMALL_PANEL = 600  # width * height^2
BLOCK = 8  # columns: those of a tile
_DEPTH = 256  # terms of a product taken together, so that their factors stay in cache


@inner_kernel
def _factorise_panel(panel: Any, width: int, height: int) -> None:
    for first in range(0, width, BLOCK):
        count, rows = min(BLOCK, width - first), height - first
        left, block = pointer(panel, first), pointer(panel, first * height + first)
        if first:
            multiply(rows, count, first, -1, left, height, left, height, 1, 1, block, height, 0)
        for j in range(count):
            own, row = pointer(block, j * height + j), pointer(block, j)
            pivot = own[0]
            for k in range(j):
                pivot -= row[k * height] * row[k * height]
            scale = 1.0 / math.sqrt(pivot)
            multiply(rows - j, 1, j, -scale, row, height, row, height, 1, scale, own, height, 0)
            own[0] = pivot * scale


@inner_kernel
def factorise(
    column_starts: Array,
    row_starts: Array,
    panel_starts: Array,
    link_starts: Array,
    links: Array,
    slots: Array,
    values: Array,
    factor: Array,
    work: Array,
) -> float:
    """Fill the zeroed `factor`. Returns the log determinant, not finite on failure."""
    for p in range(len(slots)):
        pointer(factor, slots[p])[0] = values[p]
    log_det, product = 0.0, 1.0
    update = pointer(work, 0)
    for s in range(len(column_starts) - 1):
        width = column_starts[s + 1] - column_starts[s]
        height = row_starts[s + 1] - row_starts[s]
        below = height - width
        panel = pointer(factor, panel_starts[s])
        block = pointer(panel, width)
        small = width * height * height < SMALL_PANEL
        if small:
            for j in range(width):
                scale = 0.0
                for i in range(j, height):
                    total = panel[j * height + i]
                    for k in range(j):
                        total -= panel[k * height + i] * panel[k * height + j]
                    if i == j:
                        scale = 1.0 / math.sqrt(total)
                    panel[j * height + i] = total * scale
        else:
            _factorise_panel(panel, width, height)
        for j in range(width):
            product *= panel[j * height + j]
            if not 1e-100 < product < 1e100:
                if not 0.0 < product < math.inf:
                    return math.nan
                log_det += math.log(product)
                product = 1.0

        # Subtract B B' from the targets.
        link, done = pointer(links, link_starts[s]), 0
        while done < below:
            target, run, place = link[0], link[1], pointer(link, 2)
            rows, own = below - done, pointer(block, done)
            sink = pointer(factor, panel_starts[target])
            stride = row_starts[target + 1] - row_starts[target]
            if small:
                for j in range(run):
                    column = pointer(sink, place[j] * stride)
                    for i in range(j, rows):
                        total = 0.0
                        for k in range(width):
                            total += own[k * height + i] * own[k * height + j]
                        column[place[i]] -= total
            elif place[rows - 1] - place[0] == rows - 1:
                corner = pointer(sink, place[0] * (stride + 1))
                multiply(rows, run, width, -1, own, height, own, height, 1, 1, corner, stride, 1)
            else:
                multiply(rows, run, width, 1, own, height, own, height, 1, 0, update, rows, 1)
                for j in range(run):
                    column, source = pointer(sink, place[j] * stride), pointer(update, j * rows)
                    for i in range(j, rows):
                        column[place[i]] -= source[i]
            link = pointer(place, rows)
            done += run
    return 2.0 * (log_det + math.log(product))


@inner_kernel
def _mirror(square: Any, height: int, first: int, stop: int) -> None:
    """Copy some columns of a lower triangle into the rows of the upper one."""
    for start in range(first, stop, BLOCK):
        end = min(start + BLOCK, stop)
        for i in range(start + 1, height):
            source, sink = pointer(square, start * height + i), pointer(square, i * height + start)
            if end - start == BLOCK and i >= end:
                for j in range(BLOCK):
                    sink[j] = source[j * height]
            else:
                for j in range(min(end, i) - start):
                    sink[j] = source[j * height]


@inner_kernel
def _invert_panel(panel: Any, square: Any, width: int, height: int) -> None:
    """Fill the first `width` columns of `square`, given its last rows and columns."""
    below, side, h = height - width, pointer(square, width), height
    for start in range(width, height, _DEPTH):
        known, own = pointer(side, start * h), pointer(panel, start)
        depth = min(_DEPTH, height - start)
        multiply(below, width, depth, -1, known, h, own, 1, h, start > width, side, h, 0)
    for first in range((width - 1) // BLOCK * BLOCK, -1, -BLOCK):
        stop = min(first + BLOCK, width)
        count, later, rows = stop - first, width - stop, height - stop
        own, result = pointer(panel, first * h + stop), pointer(square, first * h + stop)
        if later:
            known = pointer(square, stop * h + stop)
            multiply(later, count, rows, -1, known, h, own, 1, h, 0, result, h, 0)
            known, lowest = pointer(known, later), pointer(result, later)
            multiply(below, count, later, -1, known, h, own, 1, h, 1, lowest, h, 0)
        for j in range(count - 1, -1, -1):
            diagonal = pointer(panel, (first + j) * (h + 1))
            scale, column = 1.0 / diagonal[0], pointer(result, j * h)
            after, weights = pointer(column, h), pointer(diagonal, 1)
            multiply(rows, 1, count - 1 - j, -scale, after, h, weights, 1, h, scale, column, h, 0)
        _mirror(square, h, first, stop)

        corner, mirrored = pointer(square, first * (h + 1)), pointer(square, stop * h + first)
        multiply(count, count, rows, -1, mirrored, h, own, 1, h, 0, corner, h, 0)
        for j in range(count - 1, -1, -1):
            weights = pointer(panel, (first + j) * h + first)
            scale = 1.0 / weights[j]
            for i in range(count - 1, j - 1, -1):
                total = corner[j * h + i] + (scale if i == j else 0.0)
                for k in range(j + 1, count):
                    total -= corner[i * h + k] * weights[k]
                corner[j * h + i] = corner[i * h + j] = total * scale


@inner_kernel
def invert_selected(
    column_starts: Array,
    row_starts: Array,
    panel_starts: Array,
    link_starts: Array,
    links: Array,
    factor: Array,
    inverse: Array,
    work: Array,
) -> None:
    """Takahashi's recursion, from the last panel to the first.

    With S the inverse on the rows of B and Y = B D^-1, a panel of the inverse is
    [(D D')^-1 + Y' S Y; -S Y].
    """
    for s in range(len(column_starts) - 2, -1, -1):
        width = column_starts[s + 1] - column_starts[s]
        height = row_starts[s + 1] - row_starts[s]
        below = height - width
        panel, result = pointer(factor, panel_starts[s]), pointer(inverse, panel_starts[s])
        square = pointer(work, 0)  # height x height, with S in its last rows and columns
        small = width * height * height < SMALL_PANEL

        link, done = pointer(links, link_starts[s]), 0
        while done < below:
            target, run, place = link[0], link[1], pointer(link, 2)
            rows, known = below - done, pointer(square, (width + done) * (height + 1))
            source = pointer(inverse, panel_starts[target])
            stride = row_starts[target + 1] - row_starts[target]
            for j in range(run):
                column, sink = pointer(source, place[j] * stride), pointer(known, j * height)
                if small:
                    for i in range(j, rows):
                        sink[i] = known[i * height + j] = column[place[i]]
                else:
                    for i in range(j, rows):
                        sink[i] = column[place[i]]
            link = pointer(place, rows)
            done += run

        if small:
            for j in range(width - 1, -1, -1):
                scale = 1.0 / panel[j * height + j]
                diagonal = scale
                for i in range(j + 1, height):
                    total = 0.0
                    for k in range(j + 1, height):
                        total -= square[i * height + k] * panel[j * height + k]
                    total *= scale
                    result[j * height + i] = total
                    square[j * height + i] = square[i * height + j] = total
                    diagonal -= total * panel[j * height + i]
                result[j * height + j] = square[j * height + j] = diagonal * scale
        else:
            _mirror(square, height, width, height)
            _invert_panel(panel, square, width, height)
            for p in range(width * height):
                result[p] = square[p]
