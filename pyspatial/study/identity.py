"""Fingerprints, by which a folder knows the study that made it."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.api.model import Model, bound_of
from pyspatial.arrays import Array
from pyspatial.io.frames import encode_frame
from pyspatial.io.spec import describe, without_graph_crs
from pyspatial.study.job import digest


def _array_digest(array: Array) -> str:
    array = np.ascontiguousarray(array)
    return digest([array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).hexdigest()])


def frame_digest(frame: pd.DataFrame) -> str:
    return digest(encode_frame(frame, _array_digest))


def model_identity(model: Model) -> dict[str, Any]:
    """Priors that were given stay as they are on new data and defaults do not, so both count."""
    bound = bound_of(model)
    return {
        "class": type(model).__name__,
        "formula": model.formula,
        "arguments": digest(
            [without_graph_crs(describe(bound, _array_digest)), sorted(bound.book.given)]
        ),
    }


def differences(old: Any, new: Any, path: str = "") -> list[str]:
    """The places at which two nested tables differ, as dotted paths."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [path]
    return [
        place
        for name in old | new
        for place in differences(old.get(name), new.get(name), f"{path}.{name}" if path else name)
    ]
