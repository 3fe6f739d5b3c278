"""A fit as ArviZ data: InferenceData under ArviZ 0.x, a DataTree under 1.x."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pyspatial.arrays import Array
from pyspatial.components.columns import plain_column
from pyspatial.results.prediction import Noise
from pyspatial.results.result import Result, variable_name

if TYPE_CHECKING:
    from pyspatial.models.base import Model

_ARVIZ_PANELS, _MOST_PANELS = 40, 500


def portable(labels: pd.Index | pd.Series) -> Array:
    """Labels as numbers, times or text, which netCDF can hold."""
    index = pd.Index(labels)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    if not isinstance(index, pd.MultiIndex | pd.CategoricalIndex):
        plain = plain_column(pd.Series(index))
        if plain.dtype.kind in "if":
            return plain.to_numpy()
    return np.array([str(label) for label in index], dtype=object)


def _dataset(
    variables: Mapping[str, tuple[tuple[str, ...], Array]], labels: Mapping[str, Any]
) -> xr.Dataset:
    used = {dim for dims, _ in variables.values() for dim in dims}
    dataset = xr.Dataset({variable_name(name, used): item for name, item in variables.items()})
    return dataset.assign_coords(
        {
            dim: portable(labels[dim]) if dim in labels else np.arange(size)
            for dim, size in dataset.sizes.items()
            if isinstance(dim, str)
        }
    )


def draws_dataset(model: "Model", draws: Mapping[str, Array]) -> xr.Dataset:
    variables = {
        name: (("chain", "draw", *model._dims.get(name, ())), values)
        for name, values in draws.items()
        if not name.startswith("_") and values.size
    }
    return _dataset(variables, model._labels)


def rows_dataset(model: "Model", values: Array, rows: Array) -> xr.Dataset:
    """The response's variable on some rows of the data, with or without (chain, draw)."""
    dims = ("chain", "draw", "observation")[-values.ndim :]
    labels = {"observation": model._labels["observation"][rows]}
    return _dataset({model._response.name: (dims, values)}, labels)


def groups(model: "Model", result: Result) -> dict[str, xr.Dataset]:
    observed = model._response.observed
    columns = [name for name in model._columns if name not in model._response.outcome.columns]
    made = {
        "observed_data": rows_dataset(model, model._response.values[observed], observed),
        "constant_data": _dataset(
            {name: (("row",), portable(model.data[name])) for name in columns},
            {"row": model._labels["observation"]},
        ),
    }
    if result.method != "ml":
        rng = Noise(int(result.attrs["seed"]), joint=True).stream("posterior_predictive")
        replicates = model._replicate(result, rng).reshape(*result.shape, -1)
        log_likelihood = model._log_likelihood(result).reshape(*result.shape, -1)
        made = {
            "posterior": draws_dataset(model, result.draws),
            "posterior_predictive": rows_dataset(model, replicates[..., observed], observed),
            "log_likelihood": rows_dataset(model, log_likelihood, observed),
        } | made
        if not observed.all():
            made["predictions"] = rows_dataset(model, replicates[..., ~observed], ~observed)
        made["posterior"].attrs = dict(result.attrs)
    if result.statistics:
        statistics = {name: (("chain", "draw"), x) for name, x in result.statistics.items()}
        made["sample_stats"] = _dataset(statistics, {})
    return made


def _allow_panels(posterior: xr.Dataset) -> None:
    """ArviZ 1.x refuses a plot of over 40 values where 0.x cut it short, so a short series would
    fail `plot_trace`. A limit that the user has set is left alone.
    """
    from arviz_base import rcParams

    values = sum(x.size for x in posterior.isel(chain=0, draw=0).data_vars.values())
    if rcParams["plot.max_subplots"] == _ARVIZ_PANELS < values <= _MOST_PANELS:
        rcParams["plot.max_subplots"] = _MOST_PANELS


def as_idata(datasets: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> Any:
    if version("arviz").startswith("0."):
        import arviz

        return arviz.InferenceData(attrs=dict(attrs), **datasets)  # type: ignore
    if "posterior" in datasets:
        _allow_panels(datasets["posterior"])
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **datasets})
