"""The figures of a SkewSGLMM fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyspatial.plots.canvas import BLUE
from pyspatial.plots.general import panels
from pyspatial.plots.maps import site_map
from pyspatial.plots.surfaces import default_grid, draw_surface, plot_surface

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyspatial.assessment.skew import SkewFit


def field(fit: "SkewFit", new: pd.DataFrame | None = None, size: int = 40) -> "Figure":
    """The field's mean and sd, at `new` or on a grid."""
    new = default_grid(fit.model, size) if new is None else new
    return draw_surface(fit.model, new, fit.predict_field(new), "The field, without fixed effects")


def sites(fit: "SkewFit") -> "Figure":
    """The mean of the field at the data's sites."""
    model = fit.model
    mean = fit.effect("field")["mean"].to_numpy()[model._first_rows]
    return site_map(model._sites.xy, mean, names=model.coords, label="field", lonlat=model.lonlat)


def trace(fit: "SkewFit") -> "Figure":
    """The path of EM, in a band of one standard error about the final estimate."""
    table, summary = fit.trace(), fit.summary()
    figure, axes = panels([*summary.index[-23:], "draws"])
    for panel, (name, row) in zip(axes, summary[-23:].iterrows(), strict=False):
        panel.plot(np.arange(len(table) + 1), [*table[name], row["estimate"]], ".-")
        if np.isfinite(row["se"]):
            band = row["estimate"] - row["se"], row["estimate"] + row["se"]
            panel.axhspan(*band, color=BLUE, alpha=0.12, linewidth=0)
    axes[-1].bar(table.index, table.iloc[:, -3])
    for panel in axes:
        panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    figure.supxlabel("EM iteration", fontsize="medium")
    return figure


def figures(fit: "SkewFit") -> dict[str, Callable]:
    """`surface` comes first where a grid has all that it needs."""
    model = fit.model
    kinds: dict[str, Callable] = {"field": field, "surface": plot_surface, "sites": sites}
    if set(model._coefficients.design.columns) <= set(model.coords):
        kinds = {"surface": plot_surface} | kinds
    return kinds | ({"trace": trace} if fit.method == "ml" else {})
