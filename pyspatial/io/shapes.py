"""Tables of results as GeoDataFrames, ready to map or write."""

from contextlib import suppress
from typing import Any

import pandas as pd
import shapely

from pyspatial.components.terms.fields import Field
from pyspatial.errors import InputError
from pyspatial.geometry.coordinates import read_coordinates
from pyspatial.geometry.crs import crs_of, shapes_of, with_shapes
from pyspatial.geometry.labels import match_labels


def rows_on_map(model: Any, rows: pd.DataFrame, table: pd.DataFrame) -> Any:
    """With the rows' own geometry, or else their sites, or else their areas."""
    layout = model.layout
    if (shapes := shapes_of(rows)) is not None:
        return with_shapes(table, shapes, crs_of(rows))
    if layout.coords is not None:
        x, y = layout.coords
        points = shapely.points(read_coordinates(rows, x, y, layout.lonlat))
        return with_shapes(table, points, model.georeference.system)
    if layout.graph is None:
        raise InputError("geometry=True needs a GeoDataFrame, or a model with sites or areas.")
    return _areas_on_map(model, layout.graph, layout.area, rows[layout.area], table)


def effect_on_map(model: Any, name: str, table: pd.DataFrame) -> Any:
    """By area, by node of a mesh or by row. A level of a factor has the shape of its rows."""
    if model.dims[name] == ("observation",):
        return rows_on_map(model, model.data, table)
    terms = getattr(model, "terms", ())
    term = next((x for x in terms if name in getattr(x, "effects", ())), model.layout)
    index = table.index
    for part in getattr(term, "leaves", [term]):
        if isinstance(part, Field):
            reference = model.georeference
            same = (part.term.x, part.term.y) == reference.coords
            mesh = getattr(part, "mesh", None)
            nodes = part.nodes[
                index.get_level_values(index.names.index("node" if mesh else "site"))
            ]
            system = reference.system if same else getattr(mesh, "crs", None)
            return with_shapes(table, shapely.points(nodes), system)
        if (graph := getattr(part, "graph", None)) is not None:
            labels = index.get_level_values(getattr(part, "column", -1))
            return _areas_on_map(model, graph, labels.name, labels, table)
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    levels = [labels for labels in levels if labels.name in model.data.columns] or levels
    *others, last = sorted(levels, key=lambda labels: labels.name != model.layout.area)
    for labels in others:
        with suppress(InputError):
            return _areas_on_map(model, None, labels.name, labels, table)
    return _areas_on_map(model, None, last.name, last, table)


def _areas_on_map(model: Any, graph: Any, column: str, labels: Any, table: pd.DataFrame) -> Any:
    if graph is None and column == model.layout.area:
        graph = model.layout.graph
    if graph is not None and graph.polygons is not None:
        return with_shapes(table, graph.polygons[graph.locate(labels, column)], graph.crs)
    if column in model.data.columns and (shapes := shapes_of(model.data)) is not None:
        pairs = pd.DataFrame({"label": model.data[column].array, "shape": shapely.to_wkb(shapes)})
        pairs = pairs.dropna().drop_duplicates()
        if pairs["label"].is_unique:
            found = match_labels(labels, pd.Index(pairs["label"]))
            shapes = pd.Series(shapes[pairs.index]).reindex(found).to_numpy(na_value=None)
            return with_shapes(table, shapes, crs_of(model.data))
    raise InputError(
        f"geometry=True needs one shape for each value of {column!r}. Make the graph with "
        "Graph.from_polygons, or give the data as a GeoDataFrame."
    )
