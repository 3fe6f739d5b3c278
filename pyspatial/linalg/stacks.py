"""Kernels for a stack of matrices, one in each row of their arrays. A failure gives NaN."""

from pyspatial.arrays import Array
from pyspatial.linalg.blas import pointer
from pyspatial.linalg.compilation import kernel
from pyspatial.linalg.lanes import LANES, aligned, load, load_some, padded, store, store_some
from pyspatial.linalg.substitution import CHUNK, substitute_lanes, substitute_one
from pyspatial.linalg.supernodal import factorise, invert_selected

Layout = tuple[Array, ...]


@kernel
def factorise_each(
    layout: Layout, slots: Array, values: Array, panels: Array, work: Array, log_dets: Array
) -> None:
    columns, rows, starts, link_starts, links = layout
    for k in range(len(values)):
        log_dets[k] = factorise(
            columns, rows, starts, link_starts, links, slots, values[k], panels[k], work
        )


@kernel
def invert_each(
    layout: Layout, slots: Array, panels: Array, inverse: Array, work: Array, selected: Array
) -> None:
    columns, rows, starts, link_starts, links = layout
    for k in range(len(panels)):
        invert_selected(columns, rows, starts, link_starts, links, panels[k], inverse, work)
        for p in range(len(slots)):
            selected[k, p] = inverse[slots[p]]


@kernel
def substitute_vectors(layout: Layout, panels: Array, x: Array, work: Array, forward: bool) -> None:
    columns, row_starts, starts, rows = layout
    for k in range(len(panels)):
        substitute_one(columns, row_starts, starts, rows, panels[k], x[k], work, forward)


@kernel
def substitute_columns(
    layout: Layout, panels: Array, b: Array, order: Array, x: Array, work: Array, forward: bool
) -> None:
    """`b` and `x` have shape (matrices, size, right-hand sides). `b` is read in this `order`."""
    columns, row_starts, starts, rows = layout
    size, count = x.shape[1:]
    chunk = aligned(work)
    for k in range(len(panels)):
        for first in range(0, count, CHUNK):
            taken = min(CHUNK, count - first)
            width, source, sink = padded(taken), pointer(b[k], first), pointer(x[k], first)
            for c in range(0, width, LANES):
                for i in range(size):
                    store(chunk, i * width + c, load_some(source, order[i] * count + c, taken - c))
            spare = pointer(chunk, size * width)
            substitute_lanes(
                columns, row_starts, starts, rows, panels[k], chunk, width, spare, forward
            )
            for c in range(0, width, LANES):
                for i in range(size):
                    store_some(sink, i * count + c, taken - c, load(chunk, i * width + c))
