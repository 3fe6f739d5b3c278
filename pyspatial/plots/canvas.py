"""What every figure shares: its making, its colours and the handling of users' text."""

from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure

from pyspatial.arrays import Array

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, RED, SKY = "#0072B2", "#E69F00", "#D55E00", "#56B4E9"
PALETTE = BLUE, ORANGE, "#009E73", RED, "#CC79A7", SKY
GREY = "#777777"


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] | None = None, **subplot_kw: Any
) -> tuple[Figure, Array]:
    """A figure of `size` inches and its (rows, columns) array of axes.

    Keywords go to `pyplot.subplots` (`sharex`, `height_ratios`), so `pyplot.show()` shows it.
    """
    size = size or (2.4 + 4.0 * columns, 1.2 + 2.6 * rows)
    figure, axes = pyplot.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **subplot_kw
    )
    for panel in axes.flat:
        panel.set_prop_cycle(color=PALETTE)
    return figure, axes


def plain(text: object) -> str:
    """A label that matplotlib draws as it is, rather than as mathematics."""
    return str(text).replace("$", r"\$")
