"""Study files: the arguments of a `Study` as TOML. Nothing in them is executed."""

from pathlib import Path
from typing import Any

from pyspatial.api.builder import Builder, model_from_file
from pyspatial.api.model import Model, bound_of
from pyspatial.errors import InputError, require_choice
from pyspatial.io.model_file import DataSource, read_data
from pyspatial.io.spec import outline, read_toml
from pyspatial.study.scenario import Scenario

_KEYS = ("data", "models", "scenarios", "methods", "replicates", "seed", "criteria")
_SCENARIO_KEYS = ("parameters", "model", "data", "holdout")


def read_study_file(path: Path, source: DataSource, **changes: int | None) -> dict[str, Any]:
    """The `changes` that are not None replace the file's own values."""
    arguments = read_toml(path)
    for key in arguments:
        require_choice("key of a study", key, _KEYS)
    data, folder = arguments.pop("data", None), path.parent
    models: dict[str, Model] = {}
    scenarios: dict[str, Scenario] = {}
    for section in ("models", "scenarios"):
        entries = arguments.get(section)
        if not isinstance(entries, dict) or not entries:
            raise InputError(f"{path} needs at least one table [{section}.LABEL].")
        for label, entry in entries.items():
            try:
                if not isinstance(entry, dict):
                    raise InputError("Expected a table.")
                if section == "models":
                    models[label] = _model(entry, data, folder, source)
                else:
                    scenarios[label] = _scenario(entry, models, data, folder, source)
            except InputError as error:
                raise InputError(f"In [{section}.{label}]: {error}") from None
    given = {name: value for name, value in changes.items() if value is not None}
    return arguments | given | {"models": models, "scenarios": scenarios}


def _model(entry: dict[str, Any], data: Any, folder: Path, source: DataSource) -> Model:
    """As in a model file, with the study's data unless it names its own; or `file` names one."""
    if "file" in entry:
        if len(entry) > 1 or not isinstance(entry["file"], str):
            raise InputError("file is the name of a model file, and goes with no other key.")
        return model_from_file(folder / entry["file"], source)[0]
    description = dict(entry)
    if (data := description.pop("data", data)) is None:
        raise InputError('There are no data. Add data = "FILE.csv" at the top of the study file.')
    return Builder(folder).model(description, read_data(data, folder, source, description))


def _scenario(
    entry: dict[str, Any], models: dict[str, Model], data: Any, folder: Path, source: DataSource
) -> Scenario:
    for key in entry:
        require_choice("key of a scenario", key, _SCENARIO_KEYS)
    chosen = entry.get("model", next(iter(models)))
    if isinstance(chosen, dict):
        model = _model(chosen, entry.get("data", data), folder, source)
    else:
        require_choice("model", chosen, models)
        model = models[chosen]
    if "data" in entry:
        model = model.replace(
            data=read_data(entry["data"], folder, source, outline(bound_of(model)))
        )
    return Scenario(entry.get("parameters", {}), model, entry.get("holdout", 0.0))
