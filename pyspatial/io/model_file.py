"""Model files: a model's description, with its data and the options of its fits."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from pyspatial import datasets
from pyspatial.errors import InputError, require_choice
from pyspatial.io.spec import formatted_times, read_toml
from pyspatial.io.tables import READING_OPTIONS, Reading

_METHODS = ("hmc", "laplace", "ml")


@dataclass(frozen=True)
class DataSource:
    """What the command line says of the data: another file, and options that replace the file's."""

    file: Path | None = None
    options: Mapping[str, Any] = field(default_factory=dict)


def read_data(entry: Any, folder: Path, source: DataSource, models: Any) -> pd.DataFrame:
    """`entry` is a file's name, or a table with `file` and `read_table`'s options, or `dataset`.

    `models` describes the models that will use the data.
    """
    options: Any = {"file": entry} if isinstance(entry, str) else {} if entry is None else entry
    if not isinstance(options, dict):
        raise InputError("data must be the name of a file, or a table with the key 'file'.")
    for key in options:
        require_choice("key for data", key, ("file", "dataset", *READING_OPTIONS))
    options = {**options, **source.options}
    name, dataset = options.pop("file", None), options.pop("dataset", None)
    if source.file is None and dataset is not None:
        return datasets.load(dataset)
    if source.file is None and not isinstance(name, str):
        raise InputError('There are no data. Add data = "FILE.csv" to the model file, or --data.')
    path = source.file or folder / Path(name).expanduser()
    return Reading(**options).read(path, formatted_times(models))


def read_model_file(
    path: Path, source: DataSource
) -> tuple[dict, pd.DataFrame | None, dict[str, Any]]:
    """The description, the data, and the [fit] table, with a table for each method."""
    description = read_toml(path)
    settings = description.pop("fit", {})
    if not isinstance(settings, dict):
        raise InputError("fit must be a table, with keys such as method and seed.")
    for key, value in settings.items():
        require_choice("key in [fit]", key, ("method", "seed", *_METHODS))
        if key in _METHODS and (not isinstance(value, dict) or {"seed", "method"} & set(value)):
            raise InputError(f"[fit.{key}] must be a table of that method's own options.")
    entry = description.pop("data", None)
    if entry is None and source.file is None and "parts" in description:
        return description, None, settings
    return description, read_data(entry, path.parent, source, description), settings
