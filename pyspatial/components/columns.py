"""Reading of data columns, with errors that name the column and the rows."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.numerals import Numerals, in_ascii, is_numeral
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
    if series.dtype in (np.int64, np.float64):
        return series.copy()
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
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "if":
        return ~np.isfinite(series.to_numpy())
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
        return _from_text(series, name)
    return series.to_numpy(dtype=float)


def _from_text(series: pd.Series, name: str) -> Array:
    codes, distinct = pd.factorize(series)
    texts = [in_ascii(str(value)) for value in distinct]
    numerals = Numerals(texts)
    if len(stray := distinct[[not is_numeral(text) for text in texts]]):
        raise InputError(
            f"Column {name!r} must hold numbers, but has {listing(map(str, stray), 3)} "
            f"in {name_rows(series, series.isin(stray))}. Correct these values."
        )
    if not numerals.marks or (numerals.depends_on_mark and "," in numerals.example()):
        raise InputError(
            f"Column {name!r} has numbers as text, whose units or decimal marks are mixed or "
            f"unclear: {listing(distinct, 4)}. Write them in one way, with a decimal point."
        )
    return np.append(numerals.values(), np.nan)[codes]


def holds_times(series: pd.Series) -> bool:
    kinds = ("datetime", "datetime64", "date", "period", "timedelta", "timedelta64")
    return pd.api.types.infer_dtype(series, skipna=True) in kinds


def as_numbers(series: pd.Series) -> pd.Series:
    """What `number()` is in a formula: text as numbers, and times as days, dates from 1970."""
    if all(isinstance(x, str) and re.match(r"\d{4}-\d\d-\d\d", x) for x in series.unique()):
        with suppress(ValueError):
            series = pd.to_datetime(series.astype(object), format="ISO8601", utc=True)
    if not holds_times(series):
        return pd.Series(numbers(series.to_frame(str(series.name)), str(series.name)), series.index)
    times = pd.Index(series.tolist())
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if not isinstance(times, pd.TimedeltaIndex):
        times = pd.to_datetime(times, utc=True) - pd.Timestamp("1970-01-01", tz="UTC")
    return pd.Series(times / pd.Timedelta(days=1), series.index)


def complete_numbers(frame: pd.DataFrame, name: str) -> Array:
    require_complete(frame, [name])
    return numbers(frame, name)
