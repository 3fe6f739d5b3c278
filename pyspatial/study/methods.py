"""The ways of fitting that a study compares."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyspatial.api.model import Model, bound_of
from pyspatial.errors import InputError, require_choice, require_count


@dataclass(frozen=True)
class Method:
    """`engine` and `options` go to `fit`, for the first `replicates` and the named `models`."""

    engine: str
    options: dict[str, Any]
    replicates: int
    models: list[str]


def checked_options(model: Model, engine: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Refuse now what would make every fit fail. The options come back as plain JSON."""
    bound_of(model).engine(engine, options)
    try:
        return json.loads(json.dumps(dict(options), default=np.generic.item))
    except TypeError:
        raise InputError(f"The options of {engine!r} must be numbers, text or tables.") from None


def read_methods(given: Any, models: Mapping[str, Model], replicates: int) -> dict[str, Method]:
    given = [given] if isinstance(given, str) else given
    if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        given = {name: {} for name in given}
    if not given or not isinstance(given, Mapping):
        raise InputError(
            "methods takes a list such as ['hmc', 'laplace'], or a dict from labels to options."
        )
    methods = {}
    for label, entry in given.items():
        if not isinstance(label, str) or not isinstance(entry, Mapping):
            raise InputError(f"The method {label!r} needs a text label and a dict of options.")
        options = dict(entry)
        engine, count = options.pop("method", label), options.pop("replicates", replicates)
        require_count(f"The replicates of {label!r}", count)
        names = options.pop("models", list(models))
        if not names or not isinstance(names, list | tuple):
            raise InputError(f"The models of {label!r} must be a list of the study's labels.")
        for name in names:
            require_choice("model", name, models)
            options = checked_options(models[name], engine, options)
        methods[label] = Method(engine, options, min(int(count), replicates), list(names))
    return methods
