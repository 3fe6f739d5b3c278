"""Numerical kernels on the panels of `symbolic.Layout`: factorisation and selected inversion.

A panel is [D; B], with D its lower-triangular diagonal block. Small panels use plain loops, where a
BLAS call would cost more than the arithmetic.
"""

import math

from pyspatial.arrays import Array
from pyspatial.linalg.blas import (
    LEFT,
    LOWER,
    NON_UNIT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    gemm,
    pointer,
    potrf,
    potri,
    symm,
    syrk,
    trsm,
)
from pyspatial.linalg.compilation import kernel

SMALL_PANEL = 2000  # width * height^2


@kernel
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
            if potrf(LOWER, width, panel, height):
                return math.nan
            if below:
                trsm(
                    RIGHT,
                    LOWER,
                    TRANSPOSED,
                    NON_UNIT,
                    below,
                    width,
                    1.0,
                    panel,
                    height,
                    block,
                    height,
                )
                syrk(LOWER, PLAIN, below, width, 1.0, block, height, 0.0, update, below)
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
            target, run = link[0], link[1]
            place = pointer(link, 2 - done)
            stride = row_starts[target + 1] - row_starts[target]
            for j in range(done, done + run):
                column = pointer(factor, panel_starts[target] + place[j] * stride)
                if small:
                    for i in range(j, below):
                        total = 0.0
                        for k in range(width):
                            total += block[k * height + i] * block[k * height + j]
                        column[place[i]] -= total
                else:
                    for i in range(j, below):
                        column[place[i]] -= update[j * below + i]
            link = pointer(place, below)
            done += run
    return 2.0 * (log_det + math.log(product))


@kernel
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
        known = pointer(square, width * height + width)
        small = width * height * height < SMALL_PANEL

        link, done = pointer(links, link_starts[s]), 0
        while done < below:
            target, run = link[0], link[1]
            place = pointer(link, 2 - done)
            stride = row_starts[target + 1] - row_starts[target]
            for j in range(done, done + run):
                column = pointer(inverse, panel_starts[target] + place[j] * stride)
                if small:
                    for i in range(j, below):
                        known[j * height + i] = known[i * height + j] = column[place[i]]
                else:
                    for i in range(j, below):
                        known[j * height + i] = column[place[i]]
            link = pointer(place, below)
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
            continue

        for p in range(width * height):
            result[p] = square[p] = panel[p]
        potri(LOWER, width, result, height)
        if below:
            y, side = pointer(square, width), pointer(result, width)
            trsm(RIGHT, LOWER, PLAIN, NON_UNIT, below, width, 1.0, panel, height, y, height)
            symm(LEFT, LOWER, below, width, -1.0, known, height, y, height, 0.0, side, height)
            gemm(
                TRANSPOSED,
                PLAIN,
                width,
                width,
                below,
                -1.0,
                y,
                height,
                side,
                height,
                1.0,
                result,
                height,
            )
