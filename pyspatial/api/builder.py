"""Models from their descriptions, in model files, study files and saved fits."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.api.mesh import Mesh
from pyspatial.api.model import Model
from pyspatial.api.registry import MODELS, PARTS
from pyspatial.arrays import Array
from pyspatial.components.formula import SavedFormula
from pyspatial.components.terms.barriers import Region
from pyspatial.errors import InputError, require_choice
from pyspatial.geometry.graph import Graph
from pyspatial.io.geometry_files import graph_source, read_numbers, take_reading
from pyspatial.io.model_file import DataSource, read_model_file
from pyspatial.io.tables import read_table


def model_from_file(path: Path, source: DataSource | None = None) -> tuple[Model, dict[str, Any]]:
    """The model, and the file's [fit] table."""
    description, data, settings = read_model_file(path, source or DataSource())
    return Builder(path.parent).model(description, data), settings


class Builder:
    """Turns a description into objects. It can make only the types of the registry.

    Files that a description names are looked for in `folder`; with none, it may name no file.
    """

    def __init__(
        self, folder: Path | None = None, fetch: Callable[[str], Array] | None = None
    ) -> None:
        self._folder, self._fetch = folder, fetch

    def model(self, description: Mapping[str, Any], data: pd.DataFrame) -> Model:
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
        return _call(MODELS[str(kind)], arguments, kind)

    def value(self, item: Any) -> Any:
        if isinstance(item, list):
            return [self.value(part) for part in item]
        if not isinstance(item, dict):
            return item
        if list(item) == ["array"] and self._fetch:
            return self._fetch(item["array"])
        arguments = {name: self.value(part) for name, part in item.items() if name != "type"}
        kind = item.get("type", "")
        require_choice("type", kind, PARTS)
        if kind in ("Graph", "Mesh"):
            return self._graph(arguments) if kind == "Graph" else self._mesh(arguments)
        if kind == "Region" and "file" in arguments:
            return Region.of(read_table(self._path(arguments.pop("file")), **arguments))
        return _call(PARTS[kind], arguments, kind)

    def _path(self, name: Any) -> Path:
        if self._folder is None or not isinstance(name, str):
            raise InputError(f"A file cannot be named here: {name!r}.")
        return self._folder / Path(name).expanduser()

    def _graph(self, arguments: dict[str, Any]) -> Any:
        if "file" not in arguments:
            lists = {name: x.tolist() for name, x in arguments.items() if isinstance(x, np.ndarray)}
            return Graph.from_dict(arguments | lists)
        path = self._path(arguments.pop("file"))
        maker, source = graph_source(path, take_reading(arguments), arguments)
        return _call(maker, arguments | source, "Graph")

    def _mesh(self, arguments: dict[str, Any]) -> Any:
        reading = take_reading(arguments)
        for name in ("nodes", "triangles", "points"):
            if isinstance(arguments.get(name), str):
                arguments[name] = read_numbers(self._path(arguments[name]), reading)
        if "points" in arguments:
            return _call(Mesh.from_points, {"xy": arguments.pop("points")} | arguments, "Mesh")
        return Mesh.from_dict({"lonlat": False} | arguments)


def _call(maker: Any, arguments: dict[str, Any], what: str) -> Any:
    signature = inspect.signature(maker.__init__ if inspect.isclass(maker) else maker)
    parameters = {x: p for x, p in signature.parameters.items() if x != "self" and x[0] != "_"}
    for name in arguments:
        require_choice(f"key for {what}", name, parameters)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise InputError(f"{what} needs the key {name!r}.")
    return maker(**arguments)
