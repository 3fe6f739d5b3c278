"""Triangular solves with the panels of `symbolic.Layout`, in place and in the caller's order."""

from pyspatial.arrays import Array
from pyspatial.linalg.blas import LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, gemm, pointer, trsm
from pyspatial.linalg.compilation import kernel

CHUNK = 256  # right-hand sides taken together, so that a panel's share stays in cache
NARROW = 4  # panels narrower than this use plain loops


@kernel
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
        for i in range(height):
            local[i] = x[row[i]]
        if step < 0:
            for j in range(width):
                value = local[j] = local[j] / panel[j * height + j]
                for i in range(j + 1, height):
                    local[i] -= panel[j * height + i] * value
            for i in range(height):
                x[row[i]] = local[i]
        else:
            for j in range(width - 1, -1, -1):
                total = 0.0
                for i in range(j + 1, height):
                    total += panel[j * height + i] * local[i]
                x[row[j]] = local[j] = (local[j] - total) / panel[j * height + j]


@kernel
def substitute_many(
    column_starts: Array,
    row_starts: Array,
    panel_starts: Array,
    rows: Array,
    factor: Array,
    matrix: Array,
    work: Array,
    forward: bool,
) -> None:
    """The same for a row-major matrix. BLAS sees its transpose, so L acts from the right."""
    count, stride = len(column_starts) - 1, matrix.shape[1]
    for begin in range(0, stride, CHUNK):
        k = stride - begin if stride - begin < CHUNK else CHUNK
        x, top = pointer(matrix, begin), pointer(work, 0)
        for step in range(-count if forward else 0, count):
            down = step < 0
            s = count + step if down else count - 1 - step
            width = column_starts[s + 1] - column_starts[s]
            height = row_starts[s + 1] - row_starts[s]
            panel, row = pointer(factor, panel_starts[s]), pointer(rows, row_starts[s])

            if width < NARROW:
                for turn in range(width):
                    j = turn if down else width - 1 - turn
                    own = pointer(x, row[j] * stride)
                    scale = 1.0 / panel[j * height + j]
                    for c in range(k):
                        own[c] *= scale
                    for i in range(j + 1, height):
                        other = pointer(x, row[i] * stride)
                        source, sink = (own, other) if down else (other, own)
                        weight = panel[j * height + i] * (1.0 if down else scale)
                        for c in range(k):
                            sink[c] -= weight * source[c]
                continue

            for i in range(height):
                source, sink = pointer(x, row[i] * stride), pointer(top, i * k)
                for c in range(k):
                    sink[c] = source[c]
            below, block, rest = height - width, pointer(panel, width), pointer(top, width * k)
            if down:
                trsm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, k, width, 1.0, panel, height, top, k)
                gemm(PLAIN, TRANSPOSED, k, below, width, -1.0, top, k, block, height, 1.0, rest, k)
            else:
                gemm(PLAIN, PLAIN, k, width, below, -1.0, rest, k, block, height, 1.0, top, k)
                trsm(RIGHT, LOWER, PLAIN, NON_UNIT, k, width, 1.0, panel, height, top, k)
            for i in range(height if down else width):
                source, sink = pointer(top, i * k), pointer(x, row[i] * stride)
                for c in range(k):
                    sink[c] = source[c]
