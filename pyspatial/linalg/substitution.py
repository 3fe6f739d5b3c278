"""Triangular solves with the panels of `symbolic.Layout`, in place and in the caller's order."""

from typing import Any

from pyspatial.arrays import Array
from pyspatial.linalg.blas import pointer
from pyspatial.linalg.compilation import inner_kernel
from pyspatial.linalg.lanes import LANES, load, store
from pyspatial.linalg.microkernel import multiply
from pyspatial.linalg.supernodal import BLOCK

CHUNK = 6 * LANES  # right-hand sides taken together, so that a panel's share stays in cache
_NARROW, _SHORT = 4, 12  # panels up to this width, or this height, are not worth gathering


@inner_kernel
def substitute_one(
    column_starts: Array,
    row_starts: Array,
    panel_starts: Array,
    rows: Array,
    factor: Array,
    vector: Array,
    work: Array,
    forward: bool,
) -> None:
    """Apply L^-1 if `forward`, then L^-T, to a vector."""
    count = len(column_starts) - 1
    x, local = pointer(vector, 0), pointer(work, 0)
    for step in range(-count if forward else 0, count):
        s = count + step if step < 0 else count - 1 - step
        width = column_starts[s + 1] - column_starts[s]
        height = row_starts[s + 1] - row_starts[s]
        panel, row = pointer(factor, panel_starts[s]), pointer(rows, row_starts[s])
        if height <= _SHORT:
            if step < 0:
                for j in range(width):
                    value = x[row[j]] = x[row[j]] * (1.0 / panel[j * height + j])
                    for i in range(j + 1, height):
                        x[row[i]] -= panel[j * height + i] * value
            else:
                for j in range(width - 1, -1, -1):
                    total = x[row[j]]
                    for i in range(height - 1, j, -1):
                        total -= panel[j * height + i] * x[row[i]]
                    x[row[j]] = total * (1.0 / panel[j * height + j])
            continue
        for i in range(height):
            local[i] = x[row[i]]
        if step < 0:
            for j in range(width):
                value = local[j] = local[j] * (1.0 / panel[j * height + j])
                for i in range(j + 1, height):
                    local[i] -= panel[j * height + i] * value
            for i in range(height):
                x[row[i]] = local[i]
        else:
            for j in range(width - 1, -1, -1):
                total = 0.0
                for i in range(j + 1, height):
                    total += panel[j * height + i] * local[i]
                x[row[j]] = local[j] = (local[j] - total) * (1.0 / panel[j * height + j])


@inner_kernel
def _solve_gathered(panel: Any, width: int, height: int, x: Any, k: int, down: bool) -> None:
    """`x` has the panel's rows in turn, of `k` numbers each."""
    blocks, h = (width + BLOCK - 1) // BLOCK, height
    lowest, side = pointer(x, width * k), pointer(panel, width)
    if not down:
        multiply(k, width, height - width, -1, lowest, k, side, 1, h, 1, x, k, 0)
    for turn in range(blocks):
        first = BLOCK * (turn if down else blocks - 1 - turn)
        count = min(BLOCK, width - first)
        own, corner = pointer(x, first * k), pointer(panel, first * (h + 1))
        if down and turn:
            multiply(k, count, first, -1, x, k, pointer(panel, first), h, 1, 1, own, k, 0)
        elif turn:
            later, weights = pointer(own, count * k), pointer(corner, count)
            multiply(k, count, width - first - count, -1, later, k, weights, 1, h, 1, own, k, 0)
        for step in range(count):
            j = step if down else count - 1 - step
            scale = 1.0 / corner[j * (h + 1)]
            for c in range(0, k, LANES):
                total = load(own, j * k + c)
                if down:
                    for i in range(j):
                        total -= corner[i * h + j] * load(own, i * k + c)
                else:
                    for i in range(count - 1, j, -1):
                        total -= corner[j * h + i] * load(own, i * k + c)
                store(own, j * k + c, scale * total)
    if down:
        multiply(k, height - width, width, -1, x, k, side, h, 1, 1, lowest, k, 0)


@inner_kernel
def substitute_lanes(
    column_starts: Array,
    row_starts: Array,
    panel_starts: Array,
    rows: Array,
    factor: Array,
    x: Any,
    k: int,
    work: Any,
    forward: bool,
) -> None:
    """The same for a row-major matrix whose `k` columns are a multiple of `LANES`."""
    count = len(column_starts) - 1
    for step in range(-count if forward else 0, count):
        down = step < 0
        s = count + step if down else count - 1 - step
        width = column_starts[s + 1] - column_starts[s]
        height = row_starts[s + 1] - row_starts[s]
        panel, row = pointer(factor, panel_starts[s]), pointer(rows, row_starts[s])
        if width > _NARROW and height > _SHORT:
            for c in range(0, k, LANES):
                for i in range(height):
                    store(work, i * k + c, load(x, row[i] * k + c))
            _solve_gathered(panel, width, height, work, k, down)
            for c in range(0, k, LANES):
                for i in range(height if down else width):
                    store(x, row[i] * k + c, load(work, i * k + c))
            continue
        for turn in range(width):
            j = turn if down else width - 1 - turn
            column = pointer(panel, j * height)
            scale = 1.0 / column[j]
            for c in range(0, k, LANES):
                own = load(x, row[j] * k + c)
                if down:
                    own *= scale
                    for i in range(j + 1, height):
                        place = row[i] * k + c
                        store(x, place, load(x, place) - column[i] * own)
                else:
                    for i in range(height - 1, j, -1):
                        own -= column[i] * load(x, row[i] * k + c)
                    own *= scale
                store(x, row[j] * k + c, own)
