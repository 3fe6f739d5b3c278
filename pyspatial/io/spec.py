"""Models as TOML: the format of model files, and of the model inside a saved fit."""

import dataclasses
import re
import tomllib
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.core.model import BoundModel
from pyspatial.errors import InputError
from pyspatial.io.files import PathLike, read_bytes
from pyspatial.io.text import decode_text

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


def describe(model: BoundModel, store: Callable[[Array], str]) -> dict[str, Any]:
    """The model without its data. `store` keeps a long array elsewhere and returns its name."""
    arguments = {name: x for name, x in model.saved_arguments().items() if name != "data"}
    return {"model": model.name} | _plain(arguments, store)


def outline(model: BoundModel) -> dict[str, Any]:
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
        for each in dataclasses.fields(value):
            if each.metadata.get("omit_default") and given[each.name] == each.default:
                del given[each.name]
        return {"type": type(value).__name__} | _plain(given, store)
    if isinstance(value, Mapping):
        return {name: _plain(item, store) for name, item in value.items() if item is not None}
    if isinstance(value, list | tuple | np.ndarray):
        if len(value) > _LONGEST_LIST and (array := np.asarray(value)).dtype.kind in "if":
            return {"array": store(array)}
        return [_plain(item, store) for item in value]
    return value.item() if isinstance(value, np.generic) else value
