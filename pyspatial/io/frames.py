"""A DataFrame as JSON and numeric arrays, so that a saved fit keeps its data's types."""

import datetime
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.io.zones import named_zone, zone_name

Store = Callable[[Array], str]
Fetch = Callable[[str], Array]
_FIXED_ZONES = datetime.timezone | None


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, tuple):
        return [_plain(part) for part in value]
    if pd.isna(value):
        return None
    if isinstance(value, datetime.datetime) and not isinstance(value.tzinfo, _FIXED_ZONES):
        return {"time": value.isoformat(), "zone": zone_name(pd.DatetimeIndex([value]))}
    if isinstance(value, datetime.timedelta):
        return {"duration": pd.Timedelta(value).isoformat()}
    if isinstance(value, datetime.date):
        return {"time" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    if isinstance(value, pd.Period):
        return {"period": str(value), "freq": value.freqstr}
    if isinstance(value, pd.Interval):
        return {"interval": [_plain(value.left), _plain(value.right), value.closed]}
    if isinstance(value, Decimal):
        return float(value)
    return value if isinstance(value, bool | int | float) else str(value)


def _restored(value: Any) -> Any:
    match value:
        case list():
            return tuple(map(_restored, value))
        case {"time": text, "zone": zone}:
            return pd.Timestamp(text).tz_convert(named_zone(zone))
        case {"decimal": text}:
            return Decimal(text)
        case {"duration": text}:
            return pd.Timedelta(text)
        case {"time": text}:
            return pd.Timestamp(text)
        case {"date": text}:
            return datetime.date.fromisoformat(text)
        case {"period": text, "freq": freq}:
            return pd.Period(text, freq)
        case {"interval": parts}:
            return pd.Interval(*map(_restored, parts))
    return value


def _encode(values: pd.Index | pd.Series, store: Store) -> dict[str, Any]:
    if isinstance(values, pd.MultiIndex):
        levels = map(values.get_level_values, range(values.nlevels))
        return {"levels": [_encode(level, store) for level in levels]}
    values = values.astype(np.float32) if values.dtype == np.float16 else values
    dtype, data = values.dtype, values.array
    head = {"name": _plain(values.name), "dtype": str(dtype)}
    if isinstance(dtype, pd.CategoricalDtype):
        categories = _encode(dtype.categories, store)
        codes = store(data.codes)
        return head | {"codes": codes, "categories": categories, "ordered": dtype.ordered}
    if isinstance(dtype, pd.PeriodDtype):
        return head | {"ordinals": store(data.asi8)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        zone = zone_name(pd.DatetimeIndex(values))
        return head | {"utc": store(data.asi8), "unit": dtype.unit, "zone": zone}
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        raw = values.to_numpy()
        return head | {"array": store(raw if dtype.kind in "iuf" else raw.astype(np.int64))}
    return head | {"items": [_plain(value) for value in values]}


def _decode(entry: dict[str, Any], fetch: Fetch) -> pd.Index:
    if "levels" in entry:
        return pd.MultiIndex.from_arrays([_decode(level, fetch) for level in entry["levels"]])
    if "codes" in entry:
        categories = _decode(entry["categories"], fetch)
        codes = fetch(entry["codes"])
        index = pd.Index(pd.Categorical.from_codes(codes, categories, entry["ordered"]))
    elif "ordinals" in entry:
        freq = pd.api.types.pandas_dtype(entry["dtype"]).freq
        index = pd.PeriodIndex.from_ordinals(fetch(entry["ordinals"]), freq=freq)
    elif "utc" in entry:
        instants = fetch(entry["utc"]).astype(f"datetime64[{entry['unit']}]")
        index = pd.DatetimeIndex(instants, tz="UTC").tz_convert(named_zone(entry["zone"]))
    elif "array" in entry:
        index = pd.Index(fetch(entry["array"]).astype(entry["dtype"]))
    else:
        index = pd.Index([*map(_restored, entry["items"])], dtype=object, tupleize_cols=False)
        # Another installation may lack Arrow or the "str" type; objects mean the same.
        known = entry["dtype"] != "str" or pd.api.types.pandas_dtype("str") != np.dtype(str)
        try:
            index = index.astype(entry["dtype"]) if known else index
        except (ImportError, TypeError, ValueError, NotImplementedError):
            index = index.astype(object)
    return index.set_names([_restored(entry["name"])])


def encode_frame(frame: pd.DataFrame, store: Store, spelled: bool = False) -> dict[str, Any]:
    """With `spelled`, decimals keep their digits, since a label 1.50 is not the label 1.5."""
    columns = [_encode(frame[name], store) for name in frame.columns]
    for entry, (_, values) in zip(columns, frame.items(), strict=True):
        if spelled and pd.api.types.infer_dtype(values) == "decimal":
            entry["items"] = [None if pd.isna(x) else {"decimal": str(x)} for x in values]
    return {"index": _encode(frame.index, store), "columns": columns}


def decode_frame(entry: dict[str, Any], fetch: Fetch) -> pd.DataFrame:
    columns = [_decode(column, fetch) for column in entry["columns"]]
    frame = pd.DataFrame({column.name: pd.Series(column, dtype=column.dtype) for column in columns})
    return frame.set_axis(_decode(entry["index"], fetch))
