"""Reading of data columns, with errors that name the column and the rows."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing, require_choice


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"{what} must be a pandas DataFrame, not {type(data).__name__}.")
    if data.columns.has_duplicates:
        repeated = listing(data.columns[data.columns.duplicated()].unique())
        raise InputError(f"{what} has more than one column called {repeated}. Rename them.")
    if len(data) == 0:
        raise InputError(f"{what} has no rows.")
    return data


def name_rows(frame: pd.DataFrame | pd.Series, mask: Any) -> str:
    """`row 3` or `rows 3, 7`, by the labels of the frame's index."""
    labels = frame.index[np.asarray(mask)]
    return f"row{'s' if len(labels) > 1 else ''} {listing(labels)}"


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        require_choice("column", name, [str(label) for label in frame.columns])
        raise InputError(f"Column names must be text. Rename the column {name}.")
    return frame[name]


def plain_column(series: pd.Series) -> pd.Series:
    """Nullable, Arrow and object columns as floats or Python objects; categories as they are."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if kind in ("integer", "boolean") and not series.isna().any():
        return series.astype("int64")
    if kind in ("integer", "boolean", "floating", "mixed-integer-float", "decimal", "empty"):
        values = (
            series.to_numpy(dtype=object, na_value=np.nan) if series.dtype == object else series
        )
        return pd.Series(pd.array(values, dtype="Float64"), series.index).astype(float)
    return series.astype(object)


def is_missing(series: pd.Series) -> Array:
    """True where a value is absent or infinite."""
    plain = plain_column(series)
    return ~np.isfinite(plain.to_numpy()) if plain.dtype.kind == "f" else plain.isna().to_numpy()


def require_complete(frame: pd.DataFrame, names: Iterable[str], remedy: str = "") -> None:
    for name in names:
        missing = is_missing(column(frame, name))
        if missing.any():
            raise InputError(
                f"Column {name!r} is missing or infinite in {name_rows(frame, missing)}. "
                + (remedy or "Fill these values in, or remove the rows.")
            )


def numbers(frame: pd.DataFrame, name: str) -> Array:
    """A numeric column as floats, with NaN where a value is missing."""
    series = column(frame, name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    series = plain_column(series)
    if series.dtype.kind not in "if":
        text = series.notna() & pd.to_numeric(series.astype(str), errors="coerce").isna()
        if text.any():
            raise InputError(
                f"Column {name!r} must hold numbers, but has {listing(series[text].unique(), 3)} "
                f"in {name_rows(frame, text)}. Correct these values."
            )
        series = pd.to_numeric(series)
    return series.to_numpy(dtype=float)


def complete_numbers(frame: pd.DataFrame, name: str) -> Array:
    require_complete(frame, [name])
    return numbers(frame, name)


def require_two_columns(coords: Any) -> None:
    if not isinstance(coords, tuple | list) or len(coords) != 2 or None in coords:
        raise InputError("coords must name two columns, such as coords=('x', 'y').")
