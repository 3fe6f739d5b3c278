"""A fit as ArviZ data: InferenceData under ArviZ 0.x, a DataTree under 1.x."""

from collections.abc import Mapping
from importlib.metadata import version
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pyspatial.arrays import Array
from pyspatial.components.columns import plain_column
from pyspatial.core import log_prior
from pyspatial.core.fitted import Fitted, once
from pyspatial.core.model import BoundModel
from pyspatial.core.prediction import Noise
from pyspatial.core.result import Result, variable_name

_LARGEST_COUNT = 2**63  # of int64


def portable(labels: pd.Index | pd.Series) -> Array:
    """Labels as numbers, times or text, which netCDF can hold."""
    index = pd.Index(labels)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    if isinstance(index, pd.TimedeltaIndex):
        return (index / pd.Timedelta(days=1)).to_numpy()
    if not isinstance(index, pd.MultiIndex | pd.CategoricalIndex):
        plain = plain_column(pd.Series(index))
        if plain.dtype.kind in "if":
            return plain.to_numpy()
    return np.array([str(label) for label in index], dtype=object)


def _unambiguous(labels: pd.Index) -> pd.Index:
    """ArviZ needs distinct labels, so times are in UTC where the clock shows an hour twice."""
    if isinstance(labels, pd.DatetimeIndex) and labels.tz is not None:
        return labels if labels.tz_localize(None).is_unique else labels.tz_convert("UTC")
    return labels


def _row_labels(model: BoundModel, rows: Array) -> dict[str, pd.Index]:
    return {"observation": _unambiguous(model.labels["observation"])[rows]}


def _dataset(
    variables: Mapping[str, tuple[tuple[str, ...], Array]], labels: Mapping[str, Any]
) -> xr.Dataset:
    used = {dim for dims, _ in variables.values() for dim in dims}
    dataset = xr.Dataset({variable_name(name, used): item for name, item in variables.items()})
    return dataset.assign_coords(
        {
            dim: portable(_unambiguous(labels[dim])) if dim in labels else np.arange(size)
            for dim, size in dataset.sizes.items()
            if isinstance(dim, str)
        }
    )


def draws_dataset(model: BoundModel, draws: Mapping[str, Array]) -> xr.Dataset:
    variables = {
        name: (("chain", "draw", *model.dims.get(name, ())), values)
        for name, values in draws.items()
        if not name.startswith("_") and values.size
    }
    return _dataset(variables, model.labels)


def _by_row(model: BoundModel, values: Array, rows: Array) -> xr.Dataset:
    dims = ("chain", "draw", "observation")[-values.ndim :]
    return _dataset({model.response.name: (dims, values)}, _row_labels(model, rows))


def rows_dataset(model: BoundModel, values: Array, rows: Array) -> xr.Dataset:
    """Responses on some rows of the data, with or without (chain, draw).

    Counts are integers, since ArviZ knows discrete data by their type.
    """
    if model.family.discrete and np.all(values < _LARGEST_COUNT):
        values = values.astype(np.int64)
    return _by_row(model, values, rows)


def _covariates(model: BoundModel, rows: Array) -> xr.Dataset:
    names = [name for name in model.columns if name not in model.response.outcome.columns]
    variables = {name: (("observation",), portable(model.data[name])[rows]) for name in names}
    if model.censored[rows].any():  # their observed_data are only a value from each interval
        variables[variable_name("is_censored", names)] = ("observation",), 1 * model.censored[rows]
    return _dataset(variables, _row_labels(model, rows))


def _log_prior(model: BoundModel, result: Result) -> xr.Dataset:
    """Under the posterior's names. The latent terms are left out, as power-scaling requires."""
    values = model.prior_values(result)
    logs = log_prior.of_scalars(model.parameters, values)
    variables: dict[str, tuple[tuple[str, ...], Array]] = {
        name: (("chain", "draw"), x.reshape(result.shape)) for name, x in logs.items()
    }
    coefficients = log_prior.of_coefficients(model.coefficient_sets, values["coefficients"])
    if coefficients:
        stacked = np.stack([*coefficients.values()], axis=-1).reshape(*result.shape, -1)
        variables = {"coefficients": (("chain", "draw", "coefficient"), stacked)} | variables
    return _dataset(variables, {"coefficient": pd.Index(coefficients, dtype=object)})


def _attribute(value: Any) -> int | float | str:
    """netCDF holds numbers and text, so a flag is 0 or 1."""
    if isinstance(value, Integral | np.bool_):
        return int(value)
    return float(value) if isinstance(value, Real) else str(value)


def _attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _attribute(value) for name, value in attrs.items() if value is not None}


@once
def groups(fit: Fitted) -> dict[str, xr.Dataset]:
    model, result = fit.model, fit.result
    observed = model.response.observed
    made = {
        "observed_data": rows_dataset(model, model.response.values[observed], observed),
        "constant_data": _covariates(model, observed),
    }
    if not observed.all():
        made["predictions_constant_data"] = _covariates(model, ~observed)
    if result.method != "ml":
        rng = Noise(int(result.attrs["seed"]), joint=True).stream("posterior_predictive")
        replicates = model.replicate(result, rng).reshape(*result.shape, -1)
        log_likelihood = model.log_likelihood(result).reshape(*result.shape, -1)
        made = {
            "posterior": draws_dataset(model, result.draws),
            "posterior_predictive": rows_dataset(model, replicates[..., observed], observed),
            "log_likelihood": _by_row(model, log_likelihood, observed),
            "log_prior": _log_prior(model, result),
        } | made
        if not observed.all():
            made["predictions"] = rows_dataset(model, replicates[..., ~observed], ~observed)
        made["posterior"].attrs = _attributes(result.attrs)
    if result.statistics:
        statistics = {name: (("chain", "draw"), x) for name, x in result.statistics.items()}
        made["sample_stats"] = _dataset(statistics, {})
    return made


def add_prior(fit: Fitted, draws: int, seed: int | None) -> None:
    model, observed = fit.model, fit.model.response.observed
    prior, responses = model.sample_prior(draws, fit.noise(seed).stream("prior"))
    groups(fit)["prior"] = draws_dataset(model, prior)
    groups(fit)["prior_predictive"] = rows_dataset(model, responses[None, :, observed], observed)


def labelled_draws(draws: Array, chains: int, index: pd.Index, name: str) -> xr.DataArray:
    values = draws.reshape(chains, -1, len(index))
    chain, draw = map(np.arange, values.shape[:2])
    coords = {"chain": chain, "draw": draw, "observation": portable(index)}
    return xr.DataArray(values, coords=coords, dims=list(coords), name=name)


def as_idata(datasets: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> Any:
    if version("arviz").startswith("0."):
        import arviz

        return arviz.InferenceData(attrs=_attributes(attrs), **datasets)  # type: ignore
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=_attributes(attrs)), **datasets})
