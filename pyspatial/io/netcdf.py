"""Saved fits: one netCDF file with ArviZ's groups, and the rest in a group called `pyspatial`."""

import json
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
import xarray as xr

from pyspatial.arrays import Array
from pyspatial.core.fitted import Fitted
from pyspatial.core.model import BoundModel
from pyspatial.core.result import Problem, Result, variable_name
from pyspatial.errors import InputError
from pyspatial.io import idata
from pyspatial.io.files import PathLike, replacing
from pyspatial.io.frames import decode_frame, encode_frame
from pyspatial.io.migration import name_the_design, name_the_drawn
from pyspatial.io.released import with_times_stated
from pyspatial.io.spec import describe

Build = Callable[[dict[str, Any], pd.DataFrame, Callable[[str], Array]], BoundModel]
FORMAT_VERSION = 3
_VERSION_KEY = "pyspatial_format_version"
_OWN = "pyspatial"
_ARRAY_FIELDS = ("draws", "marginals", "statistics", "internal")


def _attributes(attrs: dict[str, Any]) -> dict[str, Any]:
    """netCDF has no booleans and no null."""
    return {
        name: value
        if isinstance(value, int | float) and not isinstance(value, bool)
        else str(value)
        for name, value in attrs.items()
    }


def save(fit: Fitted, path: PathLike) -> None:
    model, result = fit.model, fit.result
    groups = {name: group.copy() for name, group in idata.groups(fit).items()}
    own: dict[str, Any] = {}

    def store(array: Array) -> str:
        name, array = f"array{len(own)}", np.asarray(array)
        own[name] = [f"{name}_{axis}" for axis in range(array.ndim)], array
        return f"{_OWN}/{name}"

    def store_draws(name: str, array: Array) -> str:
        posterior = groups.get("posterior", xr.Dataset())
        shown = variable_name(name, posterior.dims)
        return f"posterior/{shown}" if shown in posterior.data_vars else store(array)

    contents: dict[str, Any] = {
        field: {
            name: store_draws(name, array) if field == "draws" else store(array)
            for name, array in getattr(result, field).items()
        }
        for field in _ARRAY_FIELDS
    }
    contents |= {x: getattr(result, x) for x in ("criteria", "diagnostics", "problems", "attrs")}
    if (data := model.saved_data()) is not None:
        contents["data"] = encode_frame(data, store, spelled=True)
    contents["dropped_rows"] = model.dropped
    if result.estimates is not None:
        contents["estimates"] = encode_frame(result.estimates, store)
    description = tomli_w.dumps(describe(model, store) | ({"crs": model.crs} if model.crs else {}))
    text = json.dumps(contents, default=lambda value: value.item())
    groups[_OWN] = xr.Dataset(own, attrs={"model": description, "contents": text})
    for group in groups.values():
        group.attrs = _attributes(group.attrs)
        for variable in group.data_vars.values():
            if variable.dtype.kind in "if" and variable.ndim and variable.size:
                variable.encoding = {"fletcher32": True}  # so that damage is noticed
    root = xr.Dataset(attrs=_attributes(result.attrs) | {_VERSION_KEY: FORMAT_VERSION})
    with replacing(path) as draft:
        xr.DataTree.from_dict({"/": root, **groups}).to_netcdf(draft, engine="h5netcdf")


def load(path: PathLike, build: Build) -> Fitted:
    if not Path(path).expanduser().is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with xr.open_datatree(
            Path(path).expanduser(), engine="h5netcdf", decode_times=False, decode_timedelta=False
        ) as tree:
            version = _checked_version(tree.attrs.get(_VERSION_KEY), path)
            groups = {x: _with_times(node.to_dataset().load()) for x, node in tree.children.items()}
            return _read(groups, version, build)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is truncated, damaged or not a saved fit ({error}). "
            "Copy it again from its source, or fit the model again."
        ) from error


def _with_times(group: xr.Dataset) -> xr.Dataset:
    """By default xarray decodes to nanoseconds, which reach only from 1678 to 2262."""
    dated = [x.attrs["units"] for x in group.variables.values() if "units" in x.attrs]
    fine = any(units.startswith("nanoseconds") for units in dated)
    coder = xr.coders.CFDatetimeCoder(use_cftime=False, time_unit="ns" if fine else "us")
    return xr.decode_cf(group, decode_times=coder, decode_timedelta=False)


def _checked_version(found: Any, path: PathLike) -> int:
    if found is None:
        raise InputError(f"{path} is a netCDF file, but not a fit saved by pyspatial.")
    if int(found) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {found}, from a newer pyspatial; this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade pyspatial."
        )
    return int(found)


def _read(groups: dict[str, xr.Dataset], version: int, build: Build) -> Fitted:
    def fetch(address: str) -> Array:
        group, name = address.split("/")
        return groups[group][name].to_numpy()

    attrs = groups[_OWN].attrs
    contents = json.loads(attrs["contents"])
    data = decode_frame(contents["data"], fetch) if "data" in contents else None
    description = tomllib.loads(attrs["model"])
    if version == 1:
        description = with_times_stated(description, data)
    model = build(description, data, fetch)
    model.dropped = contents["dropped_rows"]
    arrays: Any = {x: {name: fetch(at) for name, at in contents[x].items()} for x in _ARRAY_FIELDS}
    result = Result(
        **arrays,
        **{field: contents[field] for field in ("criteria", "diagnostics", "attrs")},
        estimates=decode_frame(contents["estimates"], fetch) if "estimates" in contents else None,
        problems=[Problem(*problem) for problem in contents["problems"]],
    )
    if version == 1:
        name_the_design(result, [x for x in description["priors"] if x in model.parameters.names])
    if version < 3:
        name_the_drawn(result, model.family.names)
    fit = Fitted(model, result)
    fit.kept["groups"] = {name: group for name, group in groups.items() if name != _OWN}
    return fit
