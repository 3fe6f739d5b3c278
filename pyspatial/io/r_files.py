"""Tables in R's .rda and .rds files. They are parsed as data: no R code runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pyspatial.errors import InputError
from pyspatial.io.files import PathLike, choose_part, optional_module
from pyspatial.threads import warnings_ignored

Attributes = Mapping[str, Any]


def read_r_file(
    raw: bytes, path: PathLike, sheet: str | None, encoding: str | None
) -> pd.DataFrame:
    """A data frame, sf table, time series, matrix or spdep neighbour list, as a table."""
    rdata = optional_module("rdata", path)
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP) | _CLASSES
    classes["sf"] = lambda columns, attrs: _with_shapes(columns, attrs, path)
    with warnings_ignored():  # of every class that has no constructor
        parsed = rdata.parser.parse_data(raw, extension=".rda" if raw[:2] == b"RD" else ".rds")
        found = rdata.conversion.convert(parsed, classes, default_encoding=encoding or "utf-8")
    tables = dict(_tables(found, ""))
    if not tables:
        raise InputError(f"{path} holds no data frame. In R, convert it with as.data.frame.")
    return tables[choose_part(list(tables), None if "" in tables else sheet, path, "tables")]


def _tables(item: Any, name: str) -> list[tuple[str, pd.DataFrame]]:
    if isinstance(item, pd.DataFrame):
        return [(name, item)]
    if isinstance(item, dict):
        prefix = f"{name}$" if name else ""
        return [found for key, part in item.items() for found in _tables(part, f"{prefix}{key}")]
    if getattr(item, "ndim", 0) != 2:
        return []
    if isinstance(item, np.ndarray):
        return [(name, pd.DataFrame(item).rename(columns=lambda j: f"V{j + 1}"))]
    return [(name, _plain_index(item.to_pandas().rename(columns=str).rename_axis(columns=None)))]


def _plain_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Names of rows become the first column, as in a file from write.csv, unless 1 to n."""
    counts = pd.RangeIndex(len(frame))
    from_one = list(map(str, frame.index)) == list(map(str, counts + 1))
    numbered = from_one or frame.index.equals(counts)
    return frame.rename_axis("column 1").reset_index(drop=numbered)


def _column(values: Any) -> Any:
    if np.ma.is_masked(values):
        return values.astype(float).filled(np.nan)
    if getattr(values, "ndim", 1) == 2 and values.shape[1] == 1:  # as scale() returns
        return np.asarray(values)[:, 0]
    if isinstance(values, pd.DataFrame):  # a time series
        return values["value"].to_numpy()
    return values.array if isinstance(values, pd.Series) else getattr(values, "values", values)


def _frame(columns: Mapping[str, Any], attrs: Attributes) -> pd.DataFrame:
    plain: dict[str, Any] = {}
    for name, values in columns.items():
        values = _column(values)
        if getattr(values, "ndim", 1) == 2:
            plain |= {f"{name}.{j + 1}": part for j, part in enumerate(values.T)}
        else:
            plain[str(name)] = values
    frame, names = pd.DataFrame(plain), attrs["row.names"]
    return _plain_index(frame if np.ma.is_masked(names) else frame.set_axis(names))


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(getattr(values, "values", values), float), np.nan)


def _factor(codes: Any, attrs: Attributes) -> pd.Categorical:
    levels = pd.Index(attrs["levels"].tolist())
    labels = pd.Series(levels, index=np.arange(1.0, len(levels) + 1)).reindex(_floats(codes))
    return pd.Categorical(labels, levels.dropna(), ordered="ordered" in attrs["class"])


def _instants(seconds: Any, attrs: Attributes) -> pd.DatetimeIndex:
    zone = str(attrs.get("tzone", [""])[0]) or "UTC"
    return pd.to_datetime(_floats(seconds), unit="s", utc=True).round("us").tz_convert(zone)


def _series(values: Any, attrs: Attributes) -> pd.DataFrame:
    """With R's decimal years in the column `time`."""
    start, _, frequency = attrs["tsp"]
    numbers = _floats(values).reshape(len(values), -1)
    names = attrs["dimnames"][1] if numbers.shape[1] > 1 else ["value"]
    frame = pd.DataFrame(numbers, columns=list(map(str, names)))
    frame.insert(0, "time", start + np.arange(len(frame)) / frequency)
    return frame


def _neighbours(lists: Any, attrs: Attributes) -> pd.DataFrame:
    """spdep counts areas from 1, and gives an island the neighbour 0."""
    ids = np.asarray(attrs.get("region.id", np.arange(1, len(lists) + 1))).tolist()
    neighbours = [[ids[int(at) - 1] for at in positions if at] for positions in lists]
    return pd.DataFrame({"area": ids, "neighbours": neighbours})


def _polygon(rings: Any, attrs: Attributes | None = None) -> shapely.Polygon:
    outlines = [np.asarray(ring)[:, :2] for ring in rings]
    return shapely.Polygon(outlines[0], outlines[1:]) if outlines else shapely.Polygon()


def _shapes(shapes: Any, attrs: Attributes) -> pd.Series:
    """sf has written its CRS in two ways."""
    series = pd.Series(list(shapes.values() if isinstance(shapes, dict) else shapes), dtype=object)
    texts = (attrs.get("crs", {}).get(key, [None])[0] for key in ("wkt", "proj4string"))
    series.attrs["crs"] = next((str(text) for text in texts if text), None)
    return series


def _with_shapes(columns: Mapping[str, Any], attrs: Attributes, path: PathLike) -> pd.DataFrame:
    name = str(np.asarray(attrs["sf_column"])[0])
    geopandas = optional_module("geopandas", path)
    return geopandas.GeoDataFrame(
        _frame(columns, attrs), geometry=name, crs=columns[name].attrs["crs"]
    )


_CLASSES = {
    "data.frame": _frame,
    "factor": _factor,
    "ordered": _factor,
    "Date": lambda days, attrs: pd.to_datetime(_floats(days), unit="D"),
    "POSIXct": _instants,
    "integer64": lambda bits, attrs: np.ma.masked_equal(bits.view(np.int64), -(2**63)),
    "ts": _series,
    "nb": _neighbours,
    "listw": lambda parts, attrs: parts["neighbours"],
    "sfc": _shapes,
    "POINT": lambda xy, attrs: shapely.Point(np.asarray(xy)[:2]),
    "MULTIPOINT": lambda xy, attrs: shapely.MultiPoint(np.asarray(xy)[:, :2]),
    "MULTILINESTRING": lambda lines, attrs: shapely.MultiLineString([*map(np.asarray, lines)]),
    "LINESTRING": lambda xy, attrs: shapely.LineString(np.asarray(xy)[:, :2]),
    "POLYGON": _polygon,
    "MULTIPOLYGON": lambda parts, attrs: shapely.MultiPolygon([*map(_polygon, parts)]),
}
