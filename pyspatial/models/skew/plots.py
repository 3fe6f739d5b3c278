"""The figures of a SkewSGLMM fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyspatial.errors import InputError, listing
from pyspatial.geometry.grids import grid
from pyspatial.results.canvas import BLUE, plain
from pyspatial.results.maps import site_map, surface_map
from pyspatial.results.plots import panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyspatial.models.skew.fit import SkewFit


def _map(fit: "SkewFit", new: pd.DataFrame, table: pd.DataFrame, title: str) -> "Figure":
    model = fit.model
    columns = [name for name in ("mean", "sd", "exceeds") if name in table]
    figure = surface_map(
        new, table, *model.coords, columns=columns, lonlat=model.lonlat, observed=model._sites.xy
    )
    figure.suptitle(plain(title))
    return figure


def field(fit: "SkewFit", new: pd.DataFrame | None = None, *, size: int = 40) -> "Figure":
    """The field's mean and sd, at `new` or on a grid."""
    model = fit.model
    new = grid(model.data, *model.coords, size, lonlat=model.lonlat) if new is None else new
    return _map(fit, new, fit.predict_field(new), "The field, without fixed effects")


def surface(
    fit: "SkewFit", new: pd.DataFrame | None = None, *, size: int = 40, exceeds: float | None = None
) -> "Figure":
    """The mean response, its sd and its chance to exceed a level, at `new` or on a grid.

    On a grid the exposure and the number of trials are 1.
    """
    model, response = fit.model, fit.model._response
    title = f"Mean of {response.name}"
    if new is None:
        if needed := [x for x in model._coefficients.design.columns if x not in model.coords]:
            raise InputError(f"A grid has no {listing(needed)}. Give new=, or plot('field').")
        new = grid(model.data, *model.coords, size, lonlat=model.lonlat)
        if per := response.exposure_column or response.trials_column:
            new[per], title = 1, f"{title} per unit of {per}"
    return _map(fit, new, fit.predict(new, "mean", exceeds=exceeds), title)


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
    kinds: dict[str, Callable] = {"field": field, "surface": surface, "sites": sites}
    if set(model._coefficients.design.columns) <= set(model.coords):
        kinds = {"surface": surface} | kinds
    return kinds | ({"trace": trace} if fit.method == "ml" else {})
