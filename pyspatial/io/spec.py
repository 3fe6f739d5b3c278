"""Models as TOML: the format of model files, and of the model inside a saved fit."""

import dataclasses
import inspect
import re
import tomllib
import unicodedata
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import pyspatial
from pyspatial.arrays import Array
from pyspatial.components.formula import SavedFormula
from pyspatial.errors import InputError, require_choice
from pyspatial.io.files import PathLike, read_bytes
from pyspatial.io.geometry_files import graph_source, read_numbers, take_reading
from pyspatial.io.text import decode_text

if TYPE_CHECKING:
    from pyspatial.core.model import Model

MODELS = [name for name, home in pyspatial._HOME.items() if home.startswith("models.")]
_PARTS = [name for name, home in pyspatial._HOME.items() if home.startswith("components.")]
_LONGEST_LIST = 50


def read_toml(path: PathLike) -> dict[str, Any]:
    text = re.sub(r"\r\n?", "\n", decode_text(read_bytes(path), path))
    if not text.strip():
        raise InputError(f"{path} is empty.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_culprit(text, error)}") from None


def _culprit(text: str, error: Exception) -> str:
    """The line at fault, and any character there that only looks like a space or a quote."""
    if not (place := re.search(r"at line (\d+), column (\d+)", str(error))):
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    character, shown = line[int(place[2]) - 1 :][:1], f" The line is {line[:100]!r}."
    if character.isascii():
        return shown
    if character.isalnum():
        return f"{shown} Put a name that has {character!r} in quotes."
    name = unicodedata.name(character, "character").lower()
    return f"{shown} Replace its {name} with a plain character."


def describe(model: "Model", store: Callable[[Array], str]) -> dict[str, Any]:
    """The model without its data. `store` keeps a long array elsewhere and returns its name."""
    arguments = {name: x for name, x in model._saved_arguments().items() if name != "data"}
    return {"model": type(model).__name__} | _plain(arguments, store)


def outline(model: "Model") -> dict[str, Any]:
    """The description without its long arrays."""
    return describe(model, lambda array: "")


def formatted_times(description: Any) -> list[str]:
    """The columns for which a description states a `time_format`, which applies to their text."""
    if isinstance(description, list):
        return [name for part in description for name in formatted_times(part)]
    if not isinstance(description, dict):
        return []
    column = description.get("time", description.get("column"))
    own = [column] if "time_format" in description and isinstance(column, str) else []
    return own + formatted_times(list(description.values()))


def without_graph_crs(description: Any) -> Any:
    """A graph's CRS places its maps, and is no part of what a model is."""
    if isinstance(description, list):
        return [without_graph_crs(part) for part in description]
    if not isinstance(description, dict):
        return description
    if description.get("type") == "Graph":
        return {key: part for key, part in description.items() if key != "crs"}
    return {key: without_graph_crs(part) for key, part in description.items()}


def _plain(value: Any, store: Callable[[Array], str]) -> Any:
    if hasattr(value, "to_dict") and type(value).__name__ in ("Graph", "Mesh"):
        return {"type": type(value).__name__} | _plain(value.to_dict(), store)
    if dataclasses.is_dataclass(value):
        given = {x.name: getattr(value, x.name) for x in dataclasses.fields(value) if x.compare}
        return {"type": type(value).__name__} | _plain(given, store)
    if isinstance(value, Mapping):
        return {name: _plain(item, store) for name, item in value.items() if item is not None}
    if isinstance(value, list | tuple | np.ndarray):
        if len(value) > _LONGEST_LIST and (array := np.asarray(value)).dtype.kind in "if":
            return {"array": store(array)}
        return [_plain(item, store) for item in value]
    return value.item() if isinstance(value, np.generic) else value


class Builder:
    """Turns a description into objects. It can make only the types that pyspatial exports.

    Files that a description names are looked for in `folder`; with none, it may name no file.
    """

    def __init__(
        self, folder: Path | None = None, fetch: Callable[[str], Array] | None = None
    ) -> None:
        self._folder, self._fetch = folder, fetch

    def model(self, description: Mapping[str, Any], data: pd.DataFrame) -> "Model":
        arguments = dict(description)
        kind = arguments.pop("model", None)
        require_choice("model (the key 'model')", kind, MODELS)
        priors = arguments.pop("priors", {})
        if not isinstance(priors, dict):
            raise InputError("priors must be a table from parameter names to priors.")
        arguments = {name: self.value(item) for name, item in arguments.items()}
        for key in ("formula", "dispersion") if self._fetch else ():
            if isinstance(arguments.get(key), str):
                arguments[key] = SavedFormula(arguments[key])
                arguments[key].coefficients = frozenset(priors)
        arguments |= {"data": data, "priors": {name: self.value(x) for name, x in priors.items()}}
        return _call(getattr(pyspatial, kind), arguments, kind)

    def value(self, item: Any) -> Any:
        if isinstance(item, list):
            return [self.value(part) for part in item]
        if not isinstance(item, dict):
            return item
        if list(item) == ["array"] and self._fetch:
            return self._fetch(item["array"])
        arguments = {name: self.value(part) for name, part in item.items() if name != "type"}
        kind = item.get("type", "")
        require_choice("type", kind, [*_PARTS, "Graph", "Mesh", *pyspatial.priors.__all__])
        if kind in ("Graph", "Mesh"):
            return self._graph(arguments) if kind == "Graph" else self._mesh(arguments)
        home = pyspatial if kind in _PARTS else pyspatial.priors
        return _call(getattr(home, kind), arguments, kind)

    def _path(self, name: Any) -> Path:
        if self._folder is None or not isinstance(name, str):
            raise InputError(f"A file cannot be named here: {name!r}.")
        return self._folder / Path(name).expanduser()

    def _graph(self, arguments: dict[str, Any]) -> Any:
        if "file" not in arguments:
            return pyspatial.Graph.from_dict(
                {
                    name: np.asarray(x).tolist() if isinstance(x, np.ndarray) else x
                    for name, x in arguments.items()
                }
            )
        path = self._path(arguments.pop("file"))
        maker, source = graph_source(path, take_reading(arguments), arguments)
        return _call(maker, arguments | source, "Graph")

    def _mesh(self, arguments: dict[str, Any]) -> Any:
        reading = take_reading(arguments)
        for name in ("nodes", "triangles", "points"):
            if isinstance(arguments.get(name), str):
                arguments[name] = read_numbers(self._path(arguments[name]), reading)
        if "points" in arguments:
            return _call(
                pyspatial.Mesh.from_points, {"xy": arguments.pop("points")} | arguments, "Mesh"
            )
        return pyspatial.Mesh.from_dict({"lonlat": False} | arguments)


def _call(maker: Any, arguments: dict[str, Any], what: str) -> Any:
    signature = inspect.signature(maker.__init__ if inspect.isclass(maker) else maker)
    parameters = {x: p for x, p in signature.parameters.items() if x != "self" and x[0] != "_"}
    for name in arguments:
        require_choice(f"key for {what}", name, parameters)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise InputError(f"{what} needs the key {name!r}.")
    return maker(**arguments)
